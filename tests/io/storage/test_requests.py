"""How many requests and bytes a remote scene takes, and which of them are in flight together."""

import gc
import json
import shutil
import time
import warnings
import weakref
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import fsspec
import numpy as np
import pytest
import rasterio

from tests.scenes import geotiff, image, scene, store
from tilestream import InputError, TilestreamError
from tilestream.io.formats import prefetch
from tilestream.io.formats.quiet import ignoring
from tilestream.io.readers.open_scene import open_scene
from tilestream.io.readers.rasters.open_raster import open_raster
from tilestream.io.storage import background
from tilestream.io.storage.allowed_roots import OutsideError, confined
from tilestream.io.storage.files import File, path_or_url
from tilestream.io.storage.locations import filesystem
from tilestream.model.grid import Window

COUNTS = np.random.default_rng(0).integers(1, 60000, (700, 900)).astype("u2")
TILED = {"tiled": True, "blockxsize": 64, "blockysize": 64, "compress": "deflate"}
BANDS = {"red": "B4", "nir08": "B5", "lwir11": "B10", "lwir12": "B11", "qa_pixel": "QA_PIXEL"}
WINDOW = Window(130, 200, 150, 170)  # on 3 rows of 3 tiles

pytestmark = pytest.mark.usefixtures("no_pauses")


@pytest.fixture
def download(data, tmp_path):
    """A Landsat scene without the catalogue's item, whose links lead elsewhere."""
    (source,) = data.glob("landsat-c2-l1/LC08_L1GT*")
    return shutil.copytree(source, tmp_path / source.name, ignore=shutil.ignore_patterns("*stac*"))


@pytest.fixture(params=["tiff", "zarr"])
def stored(request, tmp_path):
    """COUNTS in blocks of 64 pixels, and how many requests WINDOW takes."""
    if request.param == "tiff":
        return geotiff(tmp_path / "a.tif", COUNTS, **TILED), 3
    return store(scene(red=image(COUNTS)), tmp_path / "a.zarr", (64, 64), 2), 9


def opened(server, path, options=""):
    band = open_raster("red", server.upload(path) + options, ExitStack())
    server.requests.clear()
    return band.raster


def read(raster, window):
    out = np.empty(window.shape, raster.dtype)
    raster.read(window, out)
    return out


def check(raster, window):
    np.testing.assert_array_equal(read(raster, window), COUNTS[window.slices])


def asked_bytes(server):
    ranges = (request.range.removeprefix("bytes=").split("-") for request in server.requests)
    return sum(int(last) - int(first) + 1 for first, last in ranges)


def tile_bytes(path, rows, cols):
    with rasterio.open(path) as file:
        return sum(file.block_size(1, row, col) for row in rows for col in cols)


@contextmanager
def held(server):
    """Within it, requests arrive and none is answered."""
    server.gate.clear()
    try:
        yield
    finally:
        server.gate.set()


def wait_for(server, count):
    deadline = time.monotonic() + 60
    while len(server.requests) < count:
        assert time.monotonic() < deadline, server.requests
        time.sleep(0.005)


def item_of(folder, base):
    assets = {key: {"href": f"{base}/{folder.name}_{end}.TIF"} for key, end in BANDS.items()}
    assets["mtl.txt"] = {"href": f"{base}/{folder.name}_MTL.txt"}
    about = {"datetime": "2022-05-06T23:39:59Z", "platform": "landsat-8"}
    return json.dumps({"stac_version": "1.0.0", "id": "a", "properties": about, "assets": assets})


@pytest.mark.parametrize("name", ["item.json", "collections/landsat/items/a"])
def test_an_item_takes_one_request_for_each_file(server, download, tmp_path, name):
    path = tmp_path / name
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(item_of(download, server.upload(download)))
    url = server.upload(path)
    server.requests.clear()
    bands = open_scene(url, ExitStack()).bands
    assert len(bands) == 5 and all(band.raster.identity() for band in bands.values())
    if url.startswith("http") or name == "item.json":
        assert [request.method for request in server.requests] == ["GET"] * 7


def test_the_headers_and_the_mtl_of_an_item_are_in_flight_together(web, download, tmp_path):
    (tmp_path / "item.json").write_text(item_of(download, web.upload(download)))
    with ThreadPoolExecutor(1) as thread, held(web):
        opening = thread.submit(open_scene, tmp_path / "item.json", ExitStack())
        wait_for(web, 6)
    assert len(opening.result().bands) == 5 and len(web.requests) == 6


def test_an_mtl_takes_no_listing_unless_every_band_was_renamed(server, download):
    url = f"{server.upload(download)}/{download.name}_MTL.txt"
    server.requests.clear()
    roles = set(open_scene(url, ExitStack()).bands)
    assert len(server.requests) == 2 + len(roles) == 11  # with the MTL and QA_RADSAT
    assert all(request.method == "GET" and request.range for request in server.requests)

    renamed = download.rename(download.with_name("renamed"))
    for path in list(renamed.glob("*.TIF")):
        path.rename(path.with_name(f"{path.stem}_clip.TIF"))
    url = f"{server.upload(renamed)}/{download.name}_MTL.txt"
    assert set(open_scene(url, ExitStack()).bands) == roles


def test_a_header_takes_one_request_and_gives_the_identity_that_a_head_does(server, tmp_path):
    path = geotiff(tmp_path / "a.tif", COUNTS, **TILED)
    url = server.upload(path)
    server.requests.clear()
    identity = open_raster("red", url, ExitStack()).raster.identity()
    assert len(server.requests) == 1 and asked_bytes(server) == 16384
    etag = filesystem(url)[0].info(url)["ETag"].strip('"')
    assert identity == f"{path.stat().st_size} bytes, changed {etag}"


def test_an_empty_object_has_no_text(server, tmp_path):
    (tmp_path / "a.txt").touch()
    assert File.at(path_or_url(server.upload(tmp_path / "a.txt"))).text() == ""


def test_only_the_tiles_under_a_window_are_fetched(server, tmp_path):
    path = geotiff(tmp_path / "a.tif", COUNTS, **TILED)
    check(opened(server, path), WINDOW)
    assert len(server.requests) == 3
    assert asked_bytes(server) == tile_bytes(path, range(2, 5), range(3, 6))


def test_small_tiles_are_not_joined_over_wide_gaps(web, tmp_path):
    path = geotiff(tmp_path / "a.tif", COUNTS % 2, **TILED)
    read(opened(web, path), Window(384, 0, 256, 640))
    assert asked_bytes(web) <= 1.2 * tile_bytes(path, range(6, 10), range(10))


@pytest.mark.slow
def test_a_prefetch_returns_before_any_answer_and_the_read_asks_for_no_more(server, stored):
    path, requests = stored
    raster = opened(server, path)
    with held(server):
        raster.prefetch(WINDOW)
        wait_for(server, requests)
    check(raster, WINDOW)
    assert len(server.requests) == requests and not raster._prefetched


def test_a_read_has_all_its_requests_in_flight_together(web, stored):
    path, requests = stored
    raster = opened(web, path)
    with ThreadPoolExecutor(1) as thread, held(web):
        reading = thread.submit(check, raster, WINDOW)
        wait_for(web, requests)
    reading.result()


def test_a_block_that_windows_share_is_fetched_once(web, stored):
    path, _ = stored
    raster = opened(web, path)
    windows = [*WINDOW.halves(across=True), WINDOW, Window(192, 256, 64, 64)]
    for window in windows:
        raster.prefetch(window)
    with ThreadPoolExecutor(3) as threads:
        list(threads.map(check, [raster] * 4, windows))
    if path.suffix == ".tif":
        assert asked_bytes(web) == tile_bytes(path, range(2, 5), range(3, 6))
    else:
        assert len(web.requests) == 9
    assert not raster._prefetched


def test_a_failed_prefetch_is_raised_by_the_read_and_then_forgotten(web, stored):
    raster = opened(web, stored[0], "?sig=hunter2")
    web.fail(status=403)
    raster.prefetch(WINDOW)
    wait_for(web, stored[1])
    with pytest.raises(TilestreamError, match="cannot fetch .*status 403") as caught:
        read(raster, WINDOW)
    assert "hunter2" not in str(caught.value)
    web.heal()
    web.fail(1, status=503)
    raster.prefetch(WINDOW)
    check(raster, WINDOW)


def test_a_prefetch_is_confined(web, stored):
    raster = opened(web, stored[0])
    with confined([f"{web.url}/other"]):
        raster.prefetch(WINDOW)
        with pytest.raises(OutsideError):
            read(raster, WINDOW)
    assert not web.requests


def test_unread_bytes_are_bounded_and_go_with_the_raster(web, stored, monkeypatch):
    monkeypatch.setattr(prefetch, "MAX_PREFETCHED_BYTES", 30_000)
    raster = opened(web, stored[0])
    raster.prefetch(Window(128, 0, 500, 900))
    answers = [answer for entry in raster._prefetched.values() for answer in entry.answers]
    assert 0 < sum(len(answer.result()) for answer in answers) <= 30_000
    check(raster, WINDOW)
    gone = weakref.ref(raster)
    del raster
    gc.collect()
    assert gone() is None


@pytest.mark.slow
def test_requests_in_flight_are_bounded_and_s3_has_a_connection_for_each(bucket, tmp_path):
    path = store(scene(red=image(COUNTS[:160, :160])), tmp_path / "a.zarr", (16, 16), 2)
    raster = opened(bucket, path)
    with held(bucket):
        raster.prefetch(Window(0, 0, 160, 160))
        wait_for(bucket, background.MAX_IN_FLIGHT)
        assert len(bucket.requests) == background.MAX_IN_FLIGHT
    check(raster, Window(0, 0, 160, 160))
    assert len(bucket.requests) == 100


def test_a_users_s3_settings_are_kept(bucket, monkeypatch):
    monkeypatch.setitem(fsspec.config.conf, "s3", {"config_kwargs": {"read_timeout": 7}})
    settings = filesystem(bucket.url)[0].config_kwargs
    assert settings["read_timeout"] == 7 and settings["max_pool_connections"] > 64


def test_shards_are_prefetched_too(bucket, tmp_path):
    path = store(scene(red=image(COUNTS)), tmp_path / "a.zarr", (64, 64), shards=(704, 960))
    raster = opened(bucket, path)
    with held(bucket):
        raster.prefetch(WINDOW)
        wait_for(bucket, 1)
    check(raster, WINDOW)


@pytest.mark.parametrize("dtype", ["u1", "i2", "f4", "f8", "i8"])
@pytest.mark.parametrize(
    "layout",
    [
        TILED,
        TILED | {"predictor": 2},
        TILED | {"predictor": 2, "endianness": "big"},
        TILED | {"predictor": 2, "interleave": "pixel"},
        TILED | {"sparse_ok": True, "nodata": 7},
        TILED | {"compress": "zstd", "sparse_ok": True, "nodata": 7},
        {"compress": "deflate", "predictor": 2, "blockysize": 48},
        {"compress": "lzw", "endianness": "big", "blockysize": 3},
    ],
)
def test_a_remote_tiff_gives_the_values_that_were_written(web, tmp_path, dtype, layout):
    values = (np.random.default_rng(1).normal(0, 3000, (2, 200, 150)) // 1).astype("i8")
    values = values.astype(dtype)
    values[:, 64:128, :64] = 7
    path = geotiff(tmp_path / "a.tif", values, **{"interleave": "band", **layout})
    raster = opened(web, path, ",band=2")
    for window in (Window(30, 20, 170, 130), Window(0, 0, 200, 150)):
        np.testing.assert_array_equal(read(raster, window), values[1][window.slices])


@pytest.mark.parametrize(
    "layout",
    [
        {"compress": "jpeg", "photometric": "ycbcr"},
        {"nbits": 7},
        {"photometric": "rgb", "alpha": "yes", "interleave": "band"},
    ],
)
def test_what_only_gdal_decodes_is_as_in_the_local_file(web, tmp_path, layout):
    values = np.stack([COUNTS[:200, :150] % n for n in (100, 50, 20, 2)]).astype("u1")
    path = geotiff(tmp_path / "a.tif", values[: 4 if "alpha" in layout else 3], **TILED | layout)
    local = open_raster("red", f"{path},band=2", ExitStack()).raster
    window = Window(30, 20, 170, 130)
    np.testing.assert_array_equal(read(opened(web, path, ",band=2"), window), read(local, window))


def test_a_damaged_tile_is_named(web, tmp_path):
    path = geotiff(tmp_path / "a.tif", COUNTS, **TILED)
    with rasterio.open(path) as file:
        offset = int(file.get_tag_item("BLOCK_OFFSET_4_3", "TIFF", 1))
    with path.open("r+b") as file:
        file.seek(offset)
        file.write(bytes(100))
    with pytest.raises(InputError, match="a.tif is damaged"):
        read(opened(web, path), WINDOW)


def test_a_warning_stays_hidden_until_the_last_opener_has_left():
    before = list(warnings.filters)
    with ExitStack() as second:
        with ignoring(FutureWarning):
            second.enter_context(ignoring(FutureWarning))
        warnings.warn("hidden", FutureWarning, stacklevel=1)
    assert warnings.filters == before
