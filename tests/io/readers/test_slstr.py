import netCDF4
import numpy as np
import pytest

import tilestream
from tests.io.readers.granules import assert_ingest_changes_nothing, emissivity, sen3, values
from tests.scenes import flagged, kernel, recipe
from tilestream import InputError


@pytest.fixture
def export(data):
    return next(data.glob("aatsr-slstr/S3A*.nc"))


@pytest.fixture
def landcover(data):
    return str(next(data.glob("landcover/MCD12C1*.tif")))


def test_export_gives_kelvin_reflectance_and_water_vapour(export):
    bands, scene = values(export)
    with netCDF4.Dataset(export) as file:
        tir1, radiance, zenith, vapour = (
            file[name][:].filled(np.nan)
            for name in (
                "S8_BT_in",
                "S2_radiance_an",
                "solar_zenith_tn",
                "total_column_water_vapour_tx",
            )
        )
    np.testing.assert_allclose(bands["tir1"], tir1)
    np.testing.assert_allclose(bands["water_vapour"], vapour)
    # The sun is 0.9940 AU away on 13 March.
    expected = 0.98 * np.pi * radiance * 0.9940**2 / 1525.94 / np.cos(np.radians(zenith))
    np.testing.assert_allclose(bands["red"], expected, rtol=1e-3)
    assert {*scene.wavelengths} == {"tir1", "tir2"} and not scene.warnings


def test_real_scene_gives_emissivity_on_its_swath(export, landcover):
    product = emissivity(export, landcover)
    with netCDF4.Dataset(export) as file:
        words, lat = file["confidence_in"][:], file["latitude_in"][:]
    filled = (words & 32) == 0
    np.testing.assert_array_equal(flagged(product, "fill"), ~filled)
    np.testing.assert_array_equal(flagged(product, "cloud"), filled & ((words & 16384) != 0))
    assert np.isfinite(product.emissivity.values[words == 1032]).mean() > 0.95
    assert 0.93 < product.emissivity.min() < product.emissivity.max() < 1
    np.testing.assert_allclose(product.lat, lat)


def test_pixels_that_repeat_a_neighbours_place_keep_their_emissivity(landcover, tmp_path):
    product = emissivity(sen3(tmp_path), landcover)
    rows = np.arange(40)[:, None] / 2 - 0.25  # optical bands alone keep their 500 m
    assert np.abs(product.lat - (40 - 0.009 * rows)).max() < 0.003
    np.testing.assert_array_equal(np.isnan(product.emissivity), flagged(product, "cloud"))


def test_ingest_then_run_equals_a_direct_run(export, landcover, tmp_path):
    assert_ingest_changes_nothing(export, tmp_path / "export", landcover=landcover)
    assert_ingest_changes_nothing(sen3(tmp_path), tmp_path / "native", landcover=landcover)


@pytest.mark.parametrize(("baseline", "red", "swir1"), [("004", 0.98, 1.11), ("005", 1, 1)])
def test_radiance_is_adjusted_only_before_baseline_005(tmp_path, baseline, red, swir1):
    bands, _ = values(sen3(tmp_path, baseline))
    sunlight = np.cos(np.radians(60 + 0.1 * (np.arange(80) / 2 - 0.25))) / np.pi  # 1 AU on 4 April
    np.testing.assert_allclose(bands["red"][7], red * 20 / 1525.94 / sunlight, rtol=1e-3)
    np.testing.assert_allclose(bands["swir1"][7], swir1 * 8 / 248.33 / sunlight, rtol=1e-3)


def test_a_renamed_export_warns_of_its_unknown_baseline(export, tmp_path):
    (tmp_path / "mine.nc").symlink_to(export)
    assert "baseline" in tilestream.info(tmp_path / "mine.nc")["warnings"][0]


def test_oblique_view_and_water_vapour_land_on_the_nadir_pixels(tmp_path):
    code = "float mine(float bt_tir1, float tir1_oblique) { return bt_tir1 - tir1_oblique; }"
    product = tilestream.compute(
        sen3(tmp_path),
        recipe=recipe(tmp_path, ["mine_value", "water_vapour"], '[[steps]]\nkernel = "mine"'),
        plugins=[kernel(tmp_path, code, inputs=("bt_tir1", "tir1_oblique"))],
        settings={"mask": "cloud"},
    )
    expected = np.full((20, 40), np.nan)
    expected[:, 12:36] = 2
    expected[[3, 5, 10], [20, 20, 30]] = np.nan  # cloud in each view, and an exception
    np.testing.assert_allclose(product.mine_value, expected, atol=1e-3)
    vapour = product.water_vapour[0, 12:36]
    np.testing.assert_allclose(vapour, 15 + 0.25 * np.arange(12, 36), atol=0.02)


def test_night_is_refused_where_reflectance_is_needed(tmp_path):
    path = sen3(tmp_path, zenith=120.0)
    with pytest.raises(InputError, match="at night"):
        emissivity(path)
    with pytest.raises(InputError, match="--band green=none --band red=none"):
        tilestream.ingest(path, tmp_path / "scene.zarr")


def test_missing_and_damaged_files_are_named(export, tmp_path):
    path = sen3(tmp_path)
    (path / "S3_radiance_an.nc").unlink()
    with pytest.raises(InputError, match="S3_radiance_an.nc is missing"):
        emissivity(path)
    with pytest.raises(InputError, match="give its folder"):
        tilestream.info(path / "S8_BT_in.nc")
    (tmp_path / "cut.nc").write_bytes(export.read_bytes()[:-2000])
    with pytest.raises(InputError, match="cut.nc is damaged or incomplete"):
        tilestream.info(tmp_path / "cut.nc")
