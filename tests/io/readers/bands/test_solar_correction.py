"""AATSR and SLSTR counts are divided by the sun on the device.

The oracles are the formula in float64, and the same run on a scene store, which holds quotients.
"""

from contextlib import ExitStack

import netCDF4
import numpy as np
import pytest

import tilestream
from tests.io.readers.granules import netcdf, sen3, values
from tests.scenes import flagged, kernel, recipe
from tilestream.io.readers.open_scene import open_scene
from tilestream.model.scene import SunCorrectedRaster
from tilestream.products import run as jobs

SHAPE = (40, 50)
ROUNDING = 1e-6  # a few steps of float32
MINE = '[[steps]]\nkernel = "mine"'


@pytest.fixture
def dawn(tmp_path):
    """An AATSR export across the terminator, and its reflectances."""
    rows, cols = np.indices(SHAPE)
    elevation = (1.1 * cols + 0.3 * rows - 10.05).astype("f4")
    elevation[30, 30] = np.nan
    variables = {
        "lat": (40 - 0.009 * rows, {}),
        "lon": (-4 + 0.0117 * cols, {}),
        "sun_elev_nadir": (elevation, {}),
    }
    expected = {}
    for seed, (role, name) in enumerate({"red": "0670", "nir": "0870"}.items()):
        counts = np.random.default_rng(seed).integers(0, 800, SHAPE).astype("i2")
        counts[20, 20:24] = -1, -2, -5, 0
        packing = {"scale_factor": 0.01, "add_offset": 0.125 * seed, "units": "%"}
        variables[f"reflec_nadir_{name}"] = counts, packing
        reflectance = (
            (counts * 0.01 + 0.125 * seed) / 100 / np.sin(np.radians(elevation, dtype="f8"))
        )
        expected[role] = np.where((counts >= 0) & (elevation >= 5), reflectance, np.nan)
    return netcdf(tmp_path / "dawn.nc", variables, start_date="2003-05-04T06:00:00"), expected


def on_device(source, **options):
    """A product, in making which nothing was divided on the host."""
    with pytest.MonkeyPatch.context() as patch:
        patch.delattr(SunCorrectedRaster, "read")
        return tilestream.compute(source, dtype="float32", **options)


def assert_like_its_store(source, folder, **options):
    tilestream.ingest(source, folder / "scene.zarr")
    expected = tilestream.compute(folder / "scene.zarr", dtype="float32", **options)
    whole = on_device(source, **options)
    tiled = on_device(source, tile=8, **options)
    for name in expected.data_vars:
        assert np.isfinite(whole[name]).any()
        np.testing.assert_allclose(whole[name], expected[name], rtol=ROUNDING, atol=2e-7)
        np.testing.assert_array_equal(tiled[name], whole[name])


@pytest.mark.parametrize("gpu", [False, True])
def test_reflectance_is_the_count_over_the_sine_of_the_elevation(dawn, tmp_path, request, gpu):
    if gpu:
        request.getfixturevalue("as_gpu")
    path, expected = dawn
    product = on_device(path, recipe=recipe(tmp_path, ["red", "nir", "quality"], ""))
    for role in expected:
        np.testing.assert_allclose(product[role], expected[role], rtol=ROUNDING)
    np.testing.assert_array_equal(flagged(product, "fill"), np.isnan(expected["red"]))


def test_the_host_sees_the_same_reflectance(dawn):
    path, expected = dawn
    with ExitStack() as stack:
        for role, band in open_scene(path, stack).bands.items():
            np.testing.assert_allclose(band.values(band.grid.window), expected[role], rtol=ROUNDING)


def test_counts_go_up_with_one_elevation_that_is_no_input_of_its_own(dawn, tmp_path):
    options = jobs.Options(recipe=recipe(tmp_path, ["red", "nir"], ""))
    with ExitStack() as stack:
        plan = jobs.prepare(dawn[0], options, stack).plan
    (phase,) = plan.program.passes
    assert [feed.array.dtype for feed in phase.tile_inputs.values()] == ["i2", "i2", "f4"]
    assert {read.name for read in plan.graph.reads} == {"red", "nir"}


NEIGHBOUR = "float mine(window red, float nir) { return neighbour(red, 2, 0) + nir; }"
GATHERED = """float mine(raster red, float nir) {
    return cell(red, (int)floor(red.x) + 2, (int)floor(red.y)) + nir;
}"""


@pytest.mark.parametrize(
    ("code", "kind", "extent"),
    [
        (NEIGHBOUR, tilestream.WindowKernel, {"halo": 2}),
        (GATHERED, tilestream.GatherKernel, {"reach": 2}),
    ],
    ids=["neighbour", "gathered"],
)
def test_another_cell_is_divided_by_its_own_sun(dawn, tmp_path, code, kind, extent):
    path, expected = dawn
    plugin = kernel(tmp_path, code, kind, inputs=("red", "nir"), **extent)
    product = on_device(
        path, recipe=recipe(tmp_path, ["mine_value"], MINE), plugins=[plugin], tile=8
    )
    total = expected["red"][:, 2:] + expected["nir"][:, :-2]
    np.testing.assert_allclose(product.mine_value[:, :-2], total, rtol=ROUNDING)


def test_bands_with_other_reaches_and_halos_share_the_sun(dawn, tmp_path):
    code = "float mine(window red, float nir) { return neighbour(red, 3, -3) + nir; }"
    plugin = kernel(tmp_path, code, tilestream.WindowKernel, inputs=("red", "nir"), halo=3)
    inputs = '[inputs]\nred.resampling = "average"\nnir.resampling = "cubic"\n'
    assert_like_its_store(
        dawn[0],
        tmp_path,
        recipe=recipe(tmp_path, ["mine_value", "quality"], inputs + MINE),
        plugins=[plugin],
        settings={"crs": "EPSG:32630", "resolution": 1300},
    )


def test_slstr_is_averaged_onto_its_thermal_pixels(tmp_path):
    path = sen3(tmp_path, zenith=82.02)  # the sun is too low in the last quarter
    with netCDF4.Dataset(path / "S2_radiance_an.nc", "a") as file:
        radiance = np.random.default_rng(0).uniform(5, 30, (40, 80))
        file["S2_radiance_an"][:] = np.ma.masked_less(radiance, 6)
    assert_like_its_store(
        path, tmp_path, recipe=recipe(tmp_path, ["red", "bt_tir1", "quality"], "")
    )


def test_another_scene_is_divided_by_its_own_sun(tmp_path):
    (tmp_path / "other").mkdir()
    other = sen3(tmp_path / "other", zenith=30.0)
    text = '[scenes]\nbefore = "an earlier scene"'
    own = sen3(tmp_path)
    product = on_device(
        own,
        recipe=recipe(tmp_path, ["ratio"], text),
        expressions={"ratio": "before_red / red"},
        settings={"before": str(other)},
    )
    ratio = values(other)[0]["red"] / values(own)[0]["red"]
    assert ratio[0, 0] == pytest.approx(np.cos(np.radians(60)) / np.cos(np.radians(30)), rel=1e-3)
    ratio[6:8, 40:42] = np.nan  # the one cloud
    np.testing.assert_allclose(product.ratio, ratio, rtol=ROUNDING)
