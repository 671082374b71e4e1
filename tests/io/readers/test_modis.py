"""Real 8-day, LST and swath files against pyhdf and PROJ; daily pairs on simulated files."""

import shutil
from contextlib import ExitStack

import numpy as np
import pytest
from pyhdf.SD import SD, SDC, SDS
from pyproj import Geod, Transformer

import tilestream
from tests.io.readers.granules import values
from tests.io.readers.modis_files import BANDS, CLEAR_LAND, GRASS, daily
from tests.mosaics.made import centres, entries, read
from tests.scenes import recipe
from tests.servers import http
from tilestream import InputError
from tilestream.io.readers.open_scene import open_scene
from tilestream.io.storage.allowed_roots import OutsideError, confined
from tilestream.model.grid import Window

RADIUS = 6371007.181
SIDE = np.pi * RADIUS / 18
NDVI = '[[steps]]\nkernel = "ndvi"'


def real(data, product):
    return next(data.glob(f"modis/{product}.*"))


def layer(path, name):
    file = SD(str(path))
    try:
        return file.select(name)[:]
    finally:
        file.end()


def edit(path, attribute, old, new):
    file = SD(str(path), SDC.WRITE)
    text = file.attributes()[attribute]
    assert old in text
    file.attr(attribute).set(SDC.CHAR8, text.replace(old, new))
    file.end()
    return path


def sizes(source, **options):
    bands = tilestream.info(source, **options)["bands"]
    return {role: round(band["pixel_size"]) for role, band in bands.items()}


def test_eight_day_reflectance_is_read_under_any_name(data, tmp_path):
    path = real(data, "MOD09A1")
    (tmp_path / "alps.HDF").symlink_to(path)
    bands, scene = values(tmp_path / "alps.HDF")
    assert (scene.id, scene.sensor) == ("MOD09A1.A2017193.h18v04", "terra-modis")
    assert (scene.datetime, scene.constants) == ("2017-07-12T00:00:00Z", {"surface_reflectance": 1})
    for number, role in enumerate(BANDS, 1):
        np.testing.assert_allclose(bands[role], layer(path, f"sur_refl_b0{number}") / 1e4)
    np.testing.assert_allclose(bands["sun_zenith"], layer(path, "sur_refl_szen") / 100)
    np.testing.assert_array_equal(bands["qa"], layer(path, "sur_refl_state_500m"))
    qa, qc = scene.bands["qa"], scene.bands["qc"]
    assert (qa.flag_scheme, qc.flag_scheme, qc.raster.dtype) == (
        "mod09-state",
        "mod09-qc-500m",
        "u4",
    )


@pytest.mark.parametrize(
    ("product", "size", "h", "v"), [("MOD11A1", "1km", 20, 3), ("MOD11B2", "6km", 14, 4)]
)
def test_temperature_tiles(data, product, size, h, v):
    bands, scene = values(path := real(data, product))
    for role, name, scale, offset, fill in (
        ("lst", f"LST_Day_{size}", 0.02, 0, 0),
        ("lst_night", f"LST_Night_{size}", 0.02, 0, 0),
        ("emissivity_tir1", "Emis_31", 0.002, 0.49, 0),
        ("emissivity_tir2", "Emis_32", 0.002, 0.49, 0),
        ("view_angle_night", "Night_view_angl", 1, -65, 255),
        ("view_time", "Day_view_time", 0.1, 0, 255),
        ("qc_night", "QC_Night", 1, 0, -1),  # 0 is the best quality, though MOD11B2 calls it fill
    ):
        counts = layer(path, name).astype("f8")
        expected = np.where(counts == fill, np.nan, counts * scale + offset)
        np.testing.assert_allclose(bands[role], expected, 1e-6, err_msg=role)
    assert "qa" not in bands and scene.bands["qc"].flag_scheme == "mod11-qc"
    assert scene.id.endswith(f"h{h}v0{v}") and not scene.constants
    grid = scene.bands["lst"].grid
    pixel = SIDE / grid.shape[0]
    corner = pixel, 0, (h - 18) * SIDE, 0, -pixel, (9 - v) * SIDE
    assert grid.transform == pytest.approx(corner, abs=0.01)


def test_other_layers_are_mapped_by_name(data):
    path = real(data, "MOD11B2")
    about = tilestream.info(path, bands={"emissivity_29": "Emis_29", "tir1": "LST_Day_6km"})
    assert about["bands"]["emissivity_29"]["offset"] == pytest.approx(0.49)
    assert "corrected already" in about["unusable"]["tir1"]


def test_a_swath_is_placed_scan_by_scan(data):
    with ExitStack() as stack:
        scene = open_scene(path := real(data, "MOD11_L2"), stack)
    assert (scene.id, scene.datetime) == ("MOD11_L2.A2020048.1915", "2020-02-17T19:15:00Z")
    lon, lat = scene.bands["lst"].grid.centres
    np.testing.assert_allclose(lat[2::5, 2::5], layer(path, "Latitude"), atol=5e-5)
    np.testing.assert_allclose(lon[2::5, 2::5], layer(path, "Longitude"), atol=5e-5)
    # At the edge, rows are 2 km apart, and each scan starts back in the middle of the last.
    steps = Geod(ellps="WGS84").line_lengths(lon[:11, 0], lat[:11, 0])
    assert steps[:9] == pytest.approx([2000] * 9, rel=0.1) and steps[9] > 6000


@pytest.mark.parametrize(
    ("product", "output", "crs", "resolution"),
    [("MOD09A1", "ndvi", 32632, 300), ("MOD11B2", "lst", 32621, 5000)],
)
def test_real_tiles_land_on_utm_where_the_sphere_puts_them(
    data, tmp_path, product, output, crs, resolution
):
    path = real(data, product)
    if output == "ndvi":
        red, nir = (layer(path, f"sur_refl_b0{n}").astype("f8") for n in (1, 2))
        own, west, north, pixel = (nir - red) / (nir + red), 753346.477, 5132114.961, SIDE / 2400
    else:
        counts = layer(path, "LST_Day_6km")
        own = np.where(counts, counts * 0.02, np.nan)
        west, north, pixel = -4 * SIDE, 5 * SIDE, SIDE / 200
    steps = recipe(tmp_path, [output, "quality"], NDVI * (output == "ndvi"))
    options = {"recipe": steps, "resampling": "nearest", "settings": {"mask": "none"}}
    tilestream.mosaic(path, tmp_path / "out", crs=crs, resolution=resolution, **options)
    mosaic = read(tmp_path / "out")
    lon, lat = np.radians(centres(mosaic, 4326))
    cols, rows = (RADIUS * lon * np.cos(lat) - west) / pixel, (north - RADIUS * lat) / pixel
    sure = (abs(cols % 1 - 0.5) < 0.4) & (abs(rows % 1 - 0.5) < 0.4)
    rows, cols = (
        np.clip(np.floor(at), -1, n).astype(int) + 1
        for at, n in zip((rows, cols), own.shape, strict=True)
    )
    expected = np.pad(own, 1, constant_values=np.nan)[rows, cols][sure]
    assert np.isfinite(expected).sum() > 2000
    got = mosaic[f"{output}_mean"].values[0][sure]
    np.testing.assert_allclose(got, expected, atol=0.011 if output == "lst" else 2e-4)


@pytest.mark.parametrize("scale_factor", [10000.0, 0.0001])
def test_either_daily_file_opens_the_pair(tmp_path, scale_factor):
    red = np.full((32, 32), 0.05)
    red[0, :3] = np.nan, 1.7, -0.01
    about = {"scale_factor": scale_factor, "platform": "MYD", "collection": "005"}
    for path in daily(tmp_path, reflectance={"red": red}, **about):
        bands, scene = values(path)
        assert (scene.id, scene.sensor) == ("MYD09G.A2020153.h17v04", "aqua-modis")
        np.testing.assert_allclose(bands["red"][0, :4], [np.nan, np.nan, -0.01, 0.05])
        assert {role: bands[role][5, 5] for role in BANDS} == pytest.approx(GRASS)
        found = [len(bands[role]) for role in ("nir", "qc", "swir1", "qa", "view_zenith")]
        assert found == [32, 32, 16, 8, 8] and scene.bands["qc"].flag_scheme == "mod09-qc-250m"
    grid = scene.bands["qa"].grid
    to_degrees = Transformer.from_crs(grid.crs, 4326, always_xy=True)
    corner = to_degrees.transform(*grid.transform[2::3])
    assert corner == pytest.approx((-10 / np.cos(np.radians(50)), 50))


def test_a_cloud_of_1_km_masks_sixteen_pixels_of_250_m(tmp_path):
    state = np.full((8, 8), CLEAR_LAND)
    state[2, 3] |= 1
    ga, gq = daily(tmp_path, state=state)
    options = {"recipe": recipe(tmp_path, ["ndvi"], NDVI), "settings": {"mask": "cloud"}}
    expected = np.full((32, 32), 0.75)
    expected[8:12, 12:16] = np.nan
    tilestream.ingest(gq, tmp_path / "scene.zarr")
    for source in (gq, tmp_path / "scene.zarr"):
        np.testing.assert_allclose(tilestream.compute(source, **options).ndvi, expected, 1e-3)
    assert values(tmp_path / "scene.zarr")[1].constants == {"surface_reflectance": 1}
    ga.unlink()
    with pytest.warns(tilestream.TilestreamWarning, match="no QA band"):
        tilestream.compute(gq, **options)


def test_the_sibling_is_the_latest_of_the_same_day_tile_platform_and_collection(tmp_path):
    ga = daily(tmp_path, only="GA")
    for other in ("day", "2020-06-02"), ("tile", "h17v05"), ("platform", "MYD"), ("nrt", True):
        daily(tmp_path, only="GQ", **dict([other]))
    daily(tmp_path, only="GQ", collection="006")
    assert sizes(ga)["red"] == 463
    daily(tmp_path, only="GQ")
    daily(tmp_path, only="GQ", produced="2021001000000", reflectance={"red": 0.1})
    assert values(ga)[0]["red"][31, 31] == pytest.approx(0.1)


def test_the_pair_can_be_named_or_declined(tmp_path):
    ga, gq = daily(tmp_path, nrt=True)
    assert sizes(ga)["red"] == 232 and sizes(ga, bands={"pair": "none"})["red"] == 463
    assert sizes(gq, bands={"red": "ga_sur_refl_b01_1"})["red"] == 463
    assert sizes(ga, bands={"pair": gq.rename(tmp_path / "fine.hdf")})["red"] == 232
    with pytest.raises(InputError, match="not the GA and GQ of one platform, day and tile"):
        sizes(ga, bands={"pair": daily(tmp_path, "h18v04", only="GQ")})


def test_a_pair_is_found_across_an_archive_but_within_the_roots(tmp_path):
    ga, gq = daily(tmp_path, archive=True)
    with http(tmp_path) as server:
        assert {*sizes(f"{server.url}/{gq.relative_to(tmp_path)}").values()} == {232, 463, 927}
    with http(tmp_path, listings=False) as server:
        assert sizes(f"{server.url}/{ga.relative_to(tmp_path)}")["red"] == 463
    with confined([ga.parent]):
        assert sizes(ga)["red"] == 463
        ga.with_name(gq.name).symlink_to(gq)
        with pytest.raises(OutsideError):
            sizes(ga)


def test_a_mosaic_counts_a_pair_once_and_keeps_its_latest_processing(tmp_path):
    options = {"crs": 32629, "resolution": 250, "recipe": recipe(tmp_path, ["ndvi"], NDVI)}

    def add(scenes):
        made = tilestream.mosaic(scenes, tmp_path / "out", **options)
        mosaic = read(tmp_path / "out")
        assert len(entries(tmp_path / "out")) == mosaic["count"].max() == 1
        return round(float(mosaic.ndvi_mean.mean()), 3), made.up_to_date

    first = daily(tmp_path / "a", collection="006", produced="2022001000000")
    assert [add(first), add(first)] == [(0.75, False), (0.75, True)]
    later = daily(tmp_path / "b", reflectance={"red": 0.15})
    assert add(later) == (0.4, False) and add(first) == (0.4, True)
    again = daily(tmp_path / "b", produced="2020200000000", reflectance={"red": 0.35}, only="GQ")
    assert add([*later, again]) == (0, False)
    assert add(daily(tmp_path / "c", nrt=True, produced="2023001000000")) == (0, True)


def test_a_compressed_layer_is_unpacked_once_whatever_the_order(tmp_path, monkeypatch):
    red = np.random.default_rng(0).integers(0, 9000, (600, 600)) / 1e4
    path = daily(tmp_path, size=150, reflectance={"red": red}, only="GQ")
    asked, get = [], SDS.get
    monkeypatch.setattr(SDS, "get", lambda *given: asked.append(given[1:]) or get(*given))
    with ExitStack() as stack:
        bands = open_scene(path, stack).bands
        for row, col in (100, 300), (400, 0), (0, 0), (400, 400), (200, 100):
            window = Window(row, col, 200, 200)
            np.testing.assert_allclose(bands["red"].values(window), red[window.slices])
            np.testing.assert_allclose(bands["nir"].values(window), 0.35)
    assert sum(height * width for _, (height, width) in asked) == 2 * red.size


@pytest.mark.parametrize(
    ("attribute", "old", "new", "why"),
    [
        ("CoreMetadata.0", '"MOD09GA"', '"MOD13Q1"', "is MOD13Q1; the MODIS products"),
        ("CoreMetadata.0", "RANGEBEGINNINGDATE", "OTHER", "no valid RANGEBEGINNINGDATE"),
        ("StructMetadata.0", "GCTP_SNSOID", "GCTP_UTM", "not on the MODIS sinusoidal grid"),
        ("StructMetadata.0", "LowerRightMtrs", "Other", "no valid LowerRightMtrs"),
        ("StructMetadata.0", "XDim=", "XDim=1", "does not have the size"),
        ("StructMetadata.0", "GRID_", "OTHER_", "no StructMetadata"),
    ],
)
def test_what_cannot_be_read_is_refused(tmp_path, attribute, old, new, why):
    with pytest.raises(InputError, match=why):
        tilestream.info(edit(daily(tmp_path, only="GA"), attribute, old, new))


def test_a_file_that_is_cut_short_is_named(tmp_path):
    ga, gq = daily(tmp_path)
    whole = shutil.copy(gq, tmp_path / "whole").read_bytes()
    for size in (0, 100, len(whole) // 2, len(whole) - 200):
        gq.write_bytes(whole[:size])
        with pytest.raises(InputError, match=f"{gq.name} is damaged or incomplete.*pair=none"):
            values(ga)


def test_a_damaged_layer_is_named(tmp_path):
    path = daily(tmp_path, only="GQ")
    path.write_bytes(path.read_bytes().replace(b"\x78\x01", b"\xff\xff"))  # zlib's header
    with pytest.raises(InputError, match=f"^{path} is damaged or incomplete, or not an HDF4 file"):
        values(path)


def test_a_file_that_is_downloaded_again_is_read_afresh(tmp_path):
    path = daily(tmp_path, only="GQ")
    path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(InputError, match="damaged or incomplete"):
        values(path)
    assert values(daily(tmp_path, only="GQ"))[0]["red"] == pytest.approx(0.05)
