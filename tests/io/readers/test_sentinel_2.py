"""Sentinel-2 Level 2A and HLS, and STAC items of other sensors than Landsat."""

import shutil
from contextlib import ExitStack

import numpy as np
import pytest
import rasterio

from tests.io.readers.bands.test_exported_bands import computed, stack
from tests.io.readers.test_stac import counts, first_values, item, relinked
from tilestream import InputError
from tilestream.io.readers.open_scene import open_scene

NDVI = {"recipe": "indices", "outputs": ["ndvi"]}
HLS = "HLS.{}.T15UWP.2024283T165135.v2.0"


def folder(path, dtype="u2", **bands):
    path.mkdir()
    for name, value in bands.items():
        stack(path / f"{name}.tif", {"#": value}, dtype)
    return path


@pytest.mark.parametrize(
    ("properties", "stated", "red"),
    [
        ({"s2:processing_baseline": "05.09"}, {}, 0.05),
        ({"s2:processing_baseline": "04.00"}, {"raster:scale": 1e-4}, 0.05),
        ({"s2:processing_baseline": "03.01"}, {}, 0.15),
        ({"earthsearch:boa_offset_applied": True}, {"scale": 1e-4, "offset": -0.1}, 0.15),
        ({"earthsearch:boa_offset_applied": False}, {"scale": 1e-4, "offset": -0.1}, 0.05),
    ],
)
def test_an_items_offset_goes_by_its_baseline(tmp_path, properties, stated, red):
    assets = {"B04": {"href": counts(tmp_path / "a.tif", 1500), **stated}}
    path = item(tmp_path / "a.json", assets, platform="Sentinel-2B", **properties)
    assert first_values(path) == {"red": pytest.approx(red)}


@pytest.mark.parametrize(("baseline", "red"), [("N0212", 0.15), ("N0509", 0.05)])
def test_a_folders_offset_is_in_esas_metadata_or_its_name(data, tmp_path, baseline, red):
    metadata = data.scene(f"sentinel2-l2a/metadata/*{baseline}*/MTD_MSIL2A.xml")
    named = folder(tmp_path / metadata.parent.name, B04_10m=1500, B04_20m=9)
    described = folder(tmp_path / "scene", B04=1500)
    shutil.copy(metadata, described)
    for scene in (named, described):
        assert first_values(scene) == {"red": pytest.approx(red)}
        assert open_scene(scene, ExitStack()).datetime


def test_a_dark_band_rules_out_the_offset_for_all(tmp_path):
    path = stack(tmp_path / "ee.tif", {"B4": 300, "B8": 3000, "SCL": 4}, "u2")
    result, warned = computed(path, **NDVI)
    assert result.ndvi.values == pytest.approx(2700 / 3300, abs=1e-3)
    assert "without the offset" in warned


def test_an_unknown_offset_is_refused_with_advice_that_works(tmp_path):
    path = stack(tmp_path / "ee.tif", {"B4": 1500, "B8": 5000, "SCL": 4}, "u2")
    with pytest.raises(InputError, match="offset of 1000"):
        computed(path, **NDVI)
    bands = {"red": "B4,scale=0.0001,offset=-0.1", "nir": "B8,scale=0.0001,offset=-0.1"}
    assert computed(path, bands=bands, **NDVI)[0].ndvi.values == pytest.approx(7 / 9, abs=1e-3)


@pytest.mark.slow
def test_a_real_tile_keeps_its_finest_grid_and_loses_its_clouds(data, tmp_path):
    scene = data.scene("sentinel2-l2a/S2A_29RKH_*")
    layers = {}
    for name in ("B04", "B08", "SCL"):
        (tmp_path / f"{name}.tif").symlink_to(scene / f"{name}.tif")
        with rasterio.open(scene / f"{name}.tif") as file:
            layers[name] = file.read(1).astype(float)
    classes = layers["SCL"].repeat(2, 0).repeat(2, 1)
    expected = (layers["B08"] - layers["B04"]) / (layers["B08"] + layers["B04"])
    expected[np.isin(classes, (0, 1, 3, 8, 9, 10))] = np.nan
    path = relinked(next(scene.glob("*.json")), tmp_path / "a.json", lambda n: str(scene / n))
    for source in (tmp_path, path):
        np.testing.assert_allclose(computed(source, **NDVI)[0].ndvi, expected, atol=2e-4)


@pytest.mark.parametrize(("product", "nir"), [("L30", 0.2), ("S30", 0.4)])
def test_hls_bands_go_by_the_product(tmp_path, product, nir):
    values = {"B04": 500, "B05": 2000, "B08": 3000, "B8A": 4000, "B10": 2500, "Fmask": 64}
    named = {f"{HLS.format(product)}.{name}": value for name, value in values.items()}
    expected = {"red": 0.05, "nir": nir, "qa": 64} | ({"tir1": 298.15} if product == "L30" else {})
    assert first_values(folder(tmp_path / "a", "i2", **named)) == pytest.approx(expected)


def test_fmask_masks_clouds_their_edges_shadows_and_fill(tmp_path):
    fmask = np.tile([64, 192, 66, 68, 72, 255, 128, 0], (8, 1))
    path = stack(tmp_path / "ee.tif", {"B4": 500, "B5": 2000, "Fmask": fmask}, "i2")
    ndvi = computed(path, sensor="hls-l30", **NDVI)[0].ndvi.values[0]
    np.testing.assert_allclose(ndvi, [0.6, 0.6, *[np.nan] * 4, 0.6, 0.6], atol=1e-3)
    with pytest.raises(InputError, match="hls-l30"):
        computed(path, sensor="landsat-8", **NDVI)


def test_a_real_hls_item_is_not_taken_for_landsat(data, tmp_path):
    counts(tmp_path / "a.tif", 2500)
    path = relinked(data.scene("hls/*.json"), tmp_path / "a.json", lambda name: "a.tif")
    values = first_values(path)
    assert [values[role] for role in ("nir", "swir2", "tir1")] == pytest.approx(
        [0.25, 0.25, 298.15]
    )
    assert open_scene(path, ExitStack()).bands["qa"].flag_scheme == "hls-fmask"


def test_a_stated_wavelength_overrules_a_common_name(tmp_path):
    band = {"eo:common_name": "lwir12", "eo:center_wavelength": 1.24, "scale": 1e-4}
    assets = {"five": {"href": counts(tmp_path / "a.tif", 3000), **band}}
    assert first_values(item(tmp_path / "a.json", assets)) == {"nir2": pytest.approx(0.3)}


def test_asters_band_11_needs_no_common_name(tmp_path):
    bands = [{"center_wavelength": value} for value in (8.3, 8.65, 9.1, 10.6, 11.3)]
    href = counts(tmp_path / "a.tif", 1001, 1001, 1001, 1001, 1001)
    path = item(tmp_path / "a.json", {"TIR": {"href": href, "eo:bands": bands}}, platform="aster")
    assert first_values(path)["tir2"] == pytest.approx(6.78)


@pytest.mark.parametrize(
    ("key", "platform", "gains", "kelvin"),
    [
        ("LST_Day_1km", "terra", {"scale": 0.02}, 300),
        ("lwir11", "landsat-8", {"scale": 0.00341802, "offset": 149}, 200.2703),
        ("ST_B10", "landsat-8", {"scale": 0.00341802, "offset": 149}, 200.2703),
    ],
)
def test_a_finished_temperature_is_lst(tmp_path, key, platform, gains, kelvin):
    assets = {key: {"href": counts(tmp_path / "a.tif", 15000), **gains}}
    path = item(tmp_path / "a.json", assets, platform=platform)
    assert first_values(path) == {"lst": pytest.approx(kelvin)}


def test_an_item_of_netcdf_files_says_what_to_give(tmp_path):
    path = item(tmp_path / "a.json", {"S8": "S8_BT_in.nc"}, instruments=["slstr"])
    with pytest.raises(InputError, match=r"netCDF.*\.SEN3"):
        first_values(path)


def test_counts_too_low_for_the_offset_overrule_esas_metadata(data, tmp_path):
    scene = folder(tmp_path / "scene", B04=300, B08=3000)
    shutil.copy(data.scene("sentinel2-l2a/metadata/*N0509*/MTD_MSIL2A.xml"), scene)
    assert first_values(scene) == pytest.approx({"red": 0.03, "nir": 0.3})


def test_a_real_fmask_gives_its_scene_an_id_and_a_time(data, tmp_path):
    mask = data.scene("hls/*.Fmask.tif")
    (tmp_path / mask.name).symlink_to(mask)
    scene = open_scene(tmp_path, ExitStack())
    assert (scene.id, scene.sensor) == (HLS.format("L30"), "hls-l30")
    assert scene.datetime == "2024-10-09T16:51:35Z"
    assert scene.bands["qa"].flag_scheme == "hls-fmask"
