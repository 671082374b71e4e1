"""The map routes, over stores of known values. No worker runs; test_page.py has a whole daemon."""

import asyncio
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from datetime import date, datetime
from io import BytesIO
from pathlib import Path

import matplotlib
import numpy as np
import pytest
import rasterio
import xarray as xr
import zarr
from PIL import Image
from pyproj import CRS, Transformer
from rasterio.transform import Affine, from_bounds
from rasterio.warp import reproject
from rasterio.windows import Window

from tests import servers
from tests.server.daemons import Daemon, configure, until
from tilestream.model.layer import Layer
from tilestream.mosaics.storage.catalog import Catalog
from tilestream.mosaics.storage.metadata import zarr_metadata_files
from tilestream.mosaics.storage.overviews import halved, levels
from tilestream.mosaics.storage.records import MosaicSpec, SceneRecord
from tilestream.server.config import read_config
from tilestream.server.http.app import listening
from tilestream.server.http.service import Service
from tilestream.server.maps.cache import ArrayCache
from tilestream.server.pipeline.ledger import Ledger

HALF = 20037508.342789244  # of Web Mercator's side
FILL, SHAPE = -32768, (1100, 1300)
UTM = "EPSG:32633", 30, 400000, 5600000
PLACES = {  # a grid's CRS, pixel and corner; a point that it holds, and a zoom to see every pixel
    "utm": (UTM, (13.65, 50.5), 12),
    "seam": (("EPSG:4326", 0.01, 174, -12), (-179.9, -17), 8),
    "pacific": (("EPSG:32660", 500, 400000, 6000000), (-179.9, 52), 8),
    "pole": (("EPSG:3413", 2000, -1300000, 1100000), (179.9, 84.9), 5),
}
LAYERS = {
    "lst_mean": ("i2", FILL, {"units": "K", "scale_factor": 0.01, "add_offset": 300.0}),
    "cover_mode": ("i2", FILL, {"flag_values": [1, 2], "flag_meanings": "water soil"}),
    "ndvi_std": ("f4", np.nan, {"units": "1"}),
    "count": ("u2", 0, {}),
}


def pattern():
    """Stored temperatures in which neighbours differ, with a gap and an absent chunk."""
    rows, cols = np.indices(SHAPE)
    stored = (rows * 7 + cols * 31) % 250 * 10
    stored[100:140, 100:200] = stored[1024:, 1024:] = FILL
    return stored.astype("i2")


def write(path, place=UTM, months=(3, 5), zarr_format=3, stored=None):
    """One scene in each month from March 2020 on, and each month a kelvin warmer."""
    (crs, pixel, west, north), stored = place, pattern() if stored is None else stored
    design = MosaicSpec(
        **{"recipe": {"name": "lst"}, "settings": {}, "dtype": "packed", "resampling": None},
        **{"reduce": ["mean"], "period": "month", "start": date(2020, 3, 1), "variables": []},
        **{"crs": CRS(crs).to_wkt(), "transform": (pixel, 0, west, 0, -pixel, north)},
        **{"shape": stored.shape, "zarr_format": zarr_format},
    )
    scenes = [
        SceneRecord(
            id=str(n), datetime=datetime(2020, n, 9), source=str(n), identity="", footprint=[]
        )
        for n in months
    ]
    catalog = Catalog.empty(design, str(path))
    for scene in scenes:
        catalog.put(scene)
    revised = catalog.revised()
    layers = [
        Layer(name, design.grid, np.dtype(kind), fill, attrs | {"long_name": name}, kind != "u2")
        for name, (kind, fill, attrs) in LAYERS.items()
    ]
    for key, data in (zarr_metadata_files(revised.root, layers) | revised.added).items():
        (path / key).parent.mkdir(parents=True, exist_ok=True)
        (path / key).write_bytes(data)
    for month in months:
        planes = stored + 100 * (month - 3), 1 + stored // 10 % 2, 0.25, 1
        for layer, plane in zip(layers, planes, strict=True):
            values = np.where(stored == FILL, layer.fill, plane).astype(layer.dtype)
            for level in range(len(levels(design.grid))):
                zarr.open_array(path / str(level or "") / layer.name)[month - 3] = values
                values = halved(layer, values)
    (path / "catalog/scenes.json").write_text(revised.root.model_dump_json())
    return path


@contextmanager
def serving(folder, **outputs):
    pipelines = [
        {"name": name, "products": f"{name}-products", "mosaic": output and {"output": output}}
        for name, output in outputs.items()
    ]
    client, stop = Daemon(configure(folder, *pipelines)), threading.Event()
    config = read_config(client.config)

    async def serve():
        with closing(Ledger(Path(folder, "ledger.sqlite"), id)) as ledger:
            async with listening(Service(config, ledger)):
                await asyncio.to_thread(stop.wait)

    def heard(message, *about):
        if message.startswith("listening"):
            client.port, client.url = about[1], message.split()[-1] % about

    with pytest.MonkeyPatch.context() as patch, ThreadPoolExecutor(1) as thread:
        patch.setattr("tilestream.server.http.app.log.info", heard)
        server = thread.submit(asyncio.run, serve())
        try:
            until(lambda: hasattr(client, "url") or (server.done() and server.result()))
            yield client
        finally:
            stop.set()


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("maps")


@pytest.fixture(scope="module")
def daemon(folder):
    for name, (place, *_) in PLACES.items():
        write(folder / name, place, months=(3, 5) if name == "utm" else (3,))
    write(folder / "v2", zarr_format=2)
    names = [*PLACES, "v2", "none", "changing", "linked", "sparse"]
    with serving(folder, bare=None, **{name: name for name in names}) as client:
        yield client


def at(pipeline, rest=""):
    return f"/v1/pipelines/{pipeline}/mosaic{rest and '/'}{rest}"


def tile_of(lon, lat, z):
    x, y = Transformer.from_crs(4326, 3857, always_xy=True).transform(lon, lat)
    return z, int((x + HALF) / (2 * HALF) * 2**z), int((HALF - y) / (2 * HALF) * 2**z)


def picture(daemon, pipeline, tile, layer="lst_mean/2020-03", query=""):
    z, x, y = tile
    answer = daemon.request("GET", at(pipeline, f"tiles/{layer}/{z}/{x}/{y}.png?{query}"))
    assert (answer.status, answer.headers["Content-Type"]) == (200, "image/png"), answer.body
    pixels = np.asarray(Image.open(BytesIO(answer.body)))
    assert pixels.shape == (256, 256, 4)
    return pixels


def by_gdal(stored, place, tile, level=0):
    (crs, pixel, west, north), (z, x, y) = place, tile
    side, pixel, warped = 2 * HALF / 2**z, pixel * 2**level, np.full((256, 256), FILL, "i2")
    left, top = x * side - HALF, HALF - y * side
    target = from_bounds(left, top - side, left + side, top, 256, 256)
    source = Affine(pixel, 0, west, 0, -pixel, north)
    reproject(stored, warped, source, None, None, crs, FILL, target, "EPSG:3857", FILL)
    colours = matplotlib.colormaps["viridis"]((warped + 5.0) / 2560, bytes=True)
    return np.where(warped[..., None] == FILL, 0, colours)


SPAN = "min=299.95&max=325.55&colormap=viridis"  # a colour for each value of the pattern


def pixel_at(row, col):
    to_degrees = Transformer.from_crs(UTM[0], 4326, always_xy=True)
    lon, lat = to_degrees.transform(400015 + 30 * col, 5599985 - 30 * row)
    return f"point?lon={lon}&lat={lat}"


def test_the_description_has_what_a_map_needs(daemon):
    about = daemon.get(at("utm"))
    periods = [(period["id"], period["scenes"]) for period in about["periods"]]
    assert periods == [("2020-03", 1), ("2020-04", 0), ("2020-05", 1)] and about["scenes"] == 2
    box = rasterio.warp.transform_bounds(UTM[0], "EPSG:4326", 400000, 5567000, 439000, 5600000)
    assert about["bounds"] == pytest.approx(box, abs=1e-4) and about["zooms"] == [9, 12]
    lst, cover, *_ = about["variables"]
    assert (lst["name"], lst["units"], lst["colormap"]) == ("lst_mean", "K", "inferno")
    assert 300 <= lst["limits"][0] < lst["limits"][1] <= 327
    assert [(c["name"], c["value"]) for c in cover["classes"]] == [("water", 1), ("soil", 2)]
    assert daemon.get(at("seam"))["bounds"] == pytest.approx([174, -23, -173, -12])
    assert [daemon.get(at("pole"))["bounds"][n] for n in (0, 2, 3)] == [-180, 180, 90]


@pytest.mark.parametrize("name", PLACES)
@pytest.mark.parametrize("side", [1, -1])
def test_tiles_lie_where_gdal_puts_them(daemon, name, side):
    place, (lon, lat), z = PLACES[name]
    tile = tile_of(lon if name == "utm" else side * lon, lat, z + (name == "utm" and side < 0))
    expected, found = by_gdal(pattern(), place, tile), picture(daemon, name, tile, query=SPAN)
    assert expected[..., 3].mean() > 100
    # GDAL approximates by up to 1/8 pixel; a shift of half a pixel would spoil half of them.
    assert (found == expected).all(axis=2).mean() > 0.85


def test_a_wide_tile_comes_from_the_overview_of_its_scale(daemon, folder):
    tile = tile_of(13.8, 50.4, 9)  # 195 m a pixel, so level 2, of 120 m
    expected = by_gdal(zarr.open_array(folder / "utm/2/lst_mean")[0], UTM, tile, level=2)
    found, drawn = picture(daemon, "utm", tile, query=SPAN), expected[..., 3] > 0
    assert drawn.sum() > 5000 and (found[..., 3] != expected[..., 3]).mean() < 0.002
    assert (np.abs(found.astype(int) - expected) <= 3).all(axis=2)[drawn].mean() > 0.85


def test_gdal_reads_the_tiles_as_an_xyz_layer(daemon):
    z, x, y = tile = tile_of(13.65, 50.5, 12)
    url = daemon.url + at("utm", "tiles/lst_mean/2020-03/${z}/${x}/${y}.png")
    service = f"""<GDAL_WMS><Service name="TMS"><ServerUrl>{url}</ServerUrl></Service><DataWindow>
        <UpperLeftX>{-HALF}</UpperLeftX><UpperLeftY>{HALF}</UpperLeftY>
        <LowerRightX>{HALF}</LowerRightX><LowerRightY>{-HALF}</LowerRightY>
        <TileLevel>{z}</TileLevel><TileCountX>1</TileCountX><TileCountY>1</TileCountY>
        <YOrigin>top</YOrigin></DataWindow><Projection>EPSG:3857</Projection>
        <BlockSizeX>256</BlockSizeX><BlockSizeY>256</BlockSizeY><BandsCount>4</BandsCount>
        </GDAL_WMS>"""
    with rasterio.open(service) as layer:
        read = layer.read(window=Window(256 * x, 256 * y, 256, 256))
    np.testing.assert_array_equal(np.moveaxis(read, 0, 2), picture(daemon, "utm", tile))


def test_what_has_no_data_is_transparent(daemon):
    tile = tile_of(13.65, 50.5, 12)
    assert not picture(daemon, "utm", tile, "lst_mean/2020-04").any()
    assert not picture(daemon, "utm", tile, "count/2020-04").any()
    assert not picture(daemon, "utm", tile_of(-166.35, -50.5, 12)).any()
    assert picture(daemon, "pole", (0, 0, 0))[:10, :, 3].all()
    assert not picture(daemon, "pole", (0, 0, 0))[100:].any()


def test_tiles_have_the_colours_of_the_bar(daemon):
    bar, tile = daemon.get(at("utm", "colours/lst_mean")), tile_of(13.65, 50.5, 12)
    assert bar == daemon.get(at("utm"))["variables"][0] and len(bar["colours"]) == 256
    stated = "min={}&max={}&colormap=inferno".format(*bar["limits"])
    for each in (tile, tile_of(14, 50.3, 16)):
        usual = picture(daemon, "utm", each, "lst_mean/latest")
        assert (usual == picture(daemon, "utm", each, "lst_mean/2020-05-17", stated)).all()
    pixels = picture(daemon, "utm", tile, "cover_mode/latest").reshape(-1, 4)
    classes = daemon.get(at("utm", "colours/cover_mode"))["classes"]
    assert {f"#{bytes(p[:3]).hex()}" for p in pixels if p[3]} == {c["colour"] for c in classes}


def test_a_small_scene_in_a_large_grid_has_its_own_limits(daemon, folder):
    stored = np.full(SHAPE, FILL, "i2")
    stored[:8, :8] = np.arange(64).reshape(8, 8) % 2 * 1000
    write(folder / "sparse", months=(3,), stored=stored)
    assert daemon.get(at("sparse", "colours/lst_mean"))["limits"] == [300, 310]


@pytest.mark.parametrize("name", ["utm", "v2"])
def test_a_point_has_its_values_through_time(daemon, name):
    point, kelvin = daemon.get(at(name, pixel_at(1050, 7))), 300 + pattern()[1050, 7] / 100
    assert point["pixel"] == [1050, 7] and point["periods"][2]["start"] == "2020-05-01"
    assert point["variables"] == {
        "lst_mean": {"units": "K", "values": [kelvin, None, kelvin + 2]},
        "cover_mode": {"units": None, "values": [2, None, 2]},
        "ndvi_std": {"units": "1", "values": [0.25, None, 0.25]},
        "count": {"units": None, "values": [1, 0, 1]},
    }
    for query in (pixel_at(120, 150), pixel_at(1050, 1050), pixel_at(-1, 5), "point?lon=0&lat=-90"):
        found = daemon.get(at(name, f"{query}&variable=lst_mean&start=2020-04&end=2021"))
        assert found["variables"] == {"lst_mean": {"units": "K", "values": [None, None]}}


def test_points_beyond_the_seam_and_at_the_pole(daemon):
    for lon in (-179.995, 180.005):
        assert daemon.get(at("seam", f"point?lon={lon}&lat=-12.005"))["pixel"] == [0, 600]
    assert daemon.get(at("pole", "point?lon=0&lat=89.999"))["pixel"] == [550, 650]


def test_a_long_series_is_refused(daemon, monkeypatch):
    monkeypatch.setattr("tilestream.server.maps.points.MAX_VALUES", 5)
    assert "narrow them" in daemon.request("GET", at("utm", pixel_at(0, 0))).json["error"]


@pytest.mark.parametrize(
    ("path", "status", "words"),
    [
        (at("none"), 404, "no mosaic yet"),
        (at("none", "zarr/zarr.json"), 404, "no mosaic yet"),
        (at("none", "zarr/lst_mean/c/0/0/0"), 503, "not there"),
        (at("bare"), 404, "makes no mosaic"),
        (at("other"), 404, "unknown pipeline"),
        (at("utm", "tiles/lst_men/latest/0/0/0.png"), 404, "did you mean 'lst_mean'"),
        (at("utm", "tiles/count/2019/0/0/0.png"), 404, "outside the mosaic"),
        (at("utm", "tiles/count/2020/0/0/0.png"), 400, "choose one"),
        (at("utm", "tiles/count/june/0/0/0.png"), 400, "not a year, month or day"),
        (at("utm", "tiles/count/latest/25/0/0.png"), 400, "z:"),
        (at("utm", "tiles/count/latest/1/2/0.png"), 400, "end at 1"),
        (at("utm", "tiles/count/latest/0/0/0.png?min=3&max=3"), 400, "less than"),
        (at("utm", "tiles/count/latest/0/0/0.png?min=nan"), 400, "min:"),
        (at("utm", "colours/count?colormap=virdis"), 400, "viridis"),
        (at("utm", "point?lon=0&lat=91"), 400, "lat:"),
        ("/static/..%2Fpage.py", 404, "no file"),
    ],
)
def test_refusals_say_why(daemon, path, status, words):
    answer = daemon.request("GET", path)
    assert answer.status == status and words in answer.json["error"]


@pytest.mark.parametrize("name", ["utm", "v2"])
@pytest.mark.parametrize("group", [None, "1"])
def test_xarray_opens_the_store(daemon, folder, name, group):
    served = xr.open_zarr(daemon.url + at(name, "zarr"), group=group, chunks=None)
    local = xr.open_zarr(folder / name, group=group, chunks=None)
    assert set(served.data_vars) == set(LAYERS)
    xr.testing.assert_identical(served.load(), local.load())


def test_files_come_by_range_and_by_head(daemon, folder):
    path, data = (
        at("utm", "zarr/lst_mean/c/0/0/0"),
        (folder / "utm/lst_mean/c/0/0/0").read_bytes(),
    )
    head = daemon.request("HEAD", path)
    assert (head.status, head.headers["Content-Length"], head.body) == (200, str(len(data)), b"")
    for span, part in {"2-9": data[2:10], "-5": data[-5:], "7-": data[7:]}.items():
        assert daemon.request("GET", path, Range=f"bytes={span}")[::2] == (206, part)
    assert daemon.request("GET", path, Range=f"bytes={len(data)}-").status == 416
    assert daemon.request("GET", path, Range="bytes=0-1", If_Range='"old"').body == data
    assert daemon.request("GET", path, If_None_Match=head.headers["ETag"]).status == 304
    assert daemon.request("GET", at("utm", "zarr/lst_mean/c/0/1/1")).status == 404
    assert {daemon.request(method, path).status for method in ("PUT", "DELETE")} == {405}


def test_no_path_leaves_the_store(daemon, folder):
    store = shutil.copytree(folder / "utm", folder / "linked")
    (folder / "zarr.json").write_text("private")
    (store / "unfinished.json").write_text("private")
    (store / "out").symlink_to(folder)
    (store / "count/7").symlink_to(folder / "zarr.json")
    (store / "count/8").symlink_to(store / "unfinished.json")
    keys = ["../zarr.json", "%2e%2e/zarr.json", "..%2Fzarr.json", "%252e%252e/zarr.json"]
    keys += ["count/../../zarr.json", "..%5Czarr.json", f"{folder}/zarr.json", "zarr.json%00"]
    keys += ["out/zarr.json", "count/7", "count/8", "unfinished.json", "count/c", "count/", ""]
    for key in keys:
        answer = daemon.request("GET", at("linked", f"zarr/{key}"))
        assert answer.status in (403, 404) and b"private" not in answer.body, key


def test_a_change_in_place_is_seen_at_once(daemon, folder):
    store, tile = write(folder / "changing", months=(3,)), tile_of(13.65, 50.5, 12)
    before, old = daemon.get(at("changing")), picture(daemon, "changing", tile, query=SPAN)
    zarr.open_array(store / "lst_mean")[0] = 2000  # as in an update that has not reached its end
    assert (picture(daemon, "changing", tile, query=SPAN) != old).any()
    write(store, months=(3, 4))
    after = daemon.get(at("changing"))
    assert after["version"] != before["version"] and len(after["periods"]) == 2
    (store / "lst_mean/c/0/0/0").write_bytes(b"cut short")
    answer = daemon.request("GET", at("changing", pixel_at(0, 0)))
    assert answer.status == 503 and "corrupt" in answer.json["error"]
    shutil.rmtree(store)
    assert daemon.request("GET", at("changing")).status == 404


@pytest.mark.slow
def test_on_s3_an_outage_is_never_taken_for_no_data(tmp_path):
    tile, stored = tile_of(13.65, 50.5, 12), pattern()[:200, :250]
    store = write(tmp_path / "small", months=(3, 5), stored=stored)
    with servers.s3() as bucket, serving(tmp_path, far=bucket.upload(store)) as far:
        served = xr.open_zarr(far.url + at("far", "zarr"), chunks=None)
        xr.testing.assert_identical(served.load(), xr.open_zarr(store, chunks=None).load())
        assert picture(far, "far", tile).any()
        absent, drawn = "zarr/lst_mean/c/1/0/0", "tiles/lst_mean/latest/{}/{}/{}.png".format(*tile)
        assert far.request("GET", at("far", absent)).status == 404
        for fault in ({"status": 403}, {"status": 400, "path": "lst_mean/c"}):
            bucket.fail(**fault)
            for rest in (absent, "zarr/lst_mean/c/0/0/0", drawn, pixel_at(0, 0)):
                assert far.request("GET", at("far", rest)).status == 503, (fault, rest)
            bucket.heal()
        bucket.fail(status=500)
        assert far.request("GET", at("far", absent)).status == 503
        bucket.heal()

        bucket.delay = 3
        with ThreadPoolExecutor(8) as threads:
            slow = [threads.submit(far.request, "GET", at("far", drawn)) for _ in range(8)]
            time.sleep(0.1)
            assert far.get("/healthz") and far.get("/v1/jobs") and far.request("GET", "/").body
            assert not any(each.done() for each in slow)
            bucket.heal()
        assert {each.result().status for each in slow} == {200}
        bucket.fs.rm(bucket.url, recursive=True)
        assert far.request("GET", at("far", absent)).status == 503


def test_the_cache_keeps_the_latest_within_its_bound():
    cache = ArrayCache(50_000)
    for key in range(100):
        cache.get("used", lambda: np.zeros(10_000, "u1"))
        cache.get(key, lambda: np.zeros(10_000, "u1"))
        assert cache.size <= cache.limit
    kept = [key for key in ("used", *range(100)) if cache.get(key, lambda: None) is not None]
    assert kept == ["used", 97, 98, 99]
