"""What users have stored must open in every later version. The fixtures are never made again."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import tilestream
from tests.scenes import VAPOUR, image, landsat, store
from tilestream.checks.recipes import CASES
from tilestream.server.config import read_config

FIXTURES = Path(__file__).with_name("fixtures")


@pytest.fixture(scope="module")
def kept(tmp_path_factory):
    shutil.unpack_archive(
        FIXTURES / "user-files-format-1.zip", folder := tmp_path_factory.mktemp("kept")
    )
    return folder


@pytest.mark.parametrize(
    ("recipe", "case", "output"),
    [
        ("lst", "lst", "lst"),
        ("tes", "tes", "emissivity_tir5"),
        ("emissivity", "emissivity+area", "emissivity_tir1"),
        ("indices", "indices", "ndvi"),
        ("blocks", "blocks", "red_entropy"),
        ("fusion", "fusion+pairs", "reflectance_nir"),
        ("masks", "landsat-standard", "shadow_level"),
        ("landsat-standard", "landsat-standard", "reflectance_swir2"),
        ("landsat-delivery", "landsat-standard", "toa_blue"),
    ],
)
def test_copies_of_the_recipes_are_planned(kept, recipe, case, output):
    source, settings = CASES[case]((12, 15))
    if recipe in ("indices", "masks"):
        settings = {
            name: settings[name] for name in settings.keys() & {"reference", "grid_latitude"}
        }
    plan = tilestream.explain(source, recipe=kept / f"recipes/{recipe}.toml", settings=settings)
    assert f" {output} (int16)" in plan


def test_a_product_is_made_again_from_its_recipe_sensor_and_layout(kept):
    stored = xr.open_zarr(kept / "product.zarr")
    again = tilestream.compute(
        kept / "scene.zarr",
        recipe=kept / "recipes/indices.toml",
        expressions={"excess": "savi - mean(savi)"},
        outputs="savi,excess,quality",
        sensor=kept / "sensor.toml",
        settings={"flag_scheme": str(kept / "layout.toml")},
    )
    for name in ("savi", "excess", "quality"):
        np.testing.assert_allclose(again[name], stored[name], atol=1e-4)


def test_a_mosaic_with_formulas_is_tabulated(kept):
    zones = image(np.ones((3, 3), "u1"), west=399000, north=5601000, pixel=(900, -900))
    stored = xr.open_zarr(kept / "mosaic.zarr").savi_mean.values
    table = tilestream.zone_statistics(kept / "mosaic.zarr", zones, variables="savi_mean")
    assert table["mean"].item() == pytest.approx(np.nanmean(stored), abs=1e-6)


def test_coefficients_and_a_configuration_are_read(kept):
    settings = VAPOUR | {"method": "single_channel"}
    settings["single_channel_coefficients"] = str(kept / "coefficients.toml")
    assert "single_channel" in tilestream.explain(kept / "scene.zarr", settings=settings)
    (pipeline,) = read_config(kept / "daemon.toml").pipeline
    assert pipeline.modis.tiles[0] == "h17v04" and pipeline.zones[0].field == "name"


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_stores_of_format_1_still_open(tmp_path, zarr_format):
    shutil.unpack_archive(FIXTURES / "format-1.zip", tmp_path)
    stored = xr.open_zarr(tmp_path / f"product-v{zarr_format}")
    assert tilestream.info(tmp_path / f"product-v{zarr_format}")["provenance"]["format"] == 1
    for source in (tmp_path / f"scene-v{zarr_format}", landsat((12, 15))):
        again = tilestream.compute(source, recipe=tmp_path / "lst.toml", settings=VAPOUR)
        np.testing.assert_allclose(again["lst"], stored["lst"], atol=0.0101)
        np.testing.assert_array_equal(again["quality"], stored["quality"])


def test_a_store_of_a_later_format_is_refused(tmp_path):
    path = store(landsat().assign_attrs(tilestream={"format": 2}), tmp_path / "scene.zarr")
    with pytest.raises(tilestream.InputError, match="format 2; upgrade"):
        tilestream.info(path)
