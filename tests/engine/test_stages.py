"""Reduce and window kernels, alone and in chains, through the plugin API."""

import numpy as np
import pytest

import tilestream
from tests.scenes import image, kernel, landsat, recipe, scene
from tilestream import Output, Parameter, ReduceKernel, Total, WindowKernel

STRETCH = """
[[steps]]
kernel = "ndvi"
[[steps]]
kernel = "extrema"
takes.value = "ndvi"
gives = { minimum = "ndvi_soil", maximum = "ndvi_vegetation" }
[[steps]]
kernel = "vegetation_cover"
"""


def test_tiles_stay_on_the_device_across_a_reduce_or_are_streamed_again(tmp_path):
    source, path = landsat((300, 300)), recipe(tmp_path, ["ndvi", "pv"], STRETCH)
    options = {"recipe": path, "dtype": "float32", "transfer": "copy", "tile": 64}
    roomy = tilestream.run(source, tmp_path / "a", **options)
    tight = tilestream.run(source, tmp_path / "b", memory="300KiB", **options)
    whole = 300 * 300 * 3 * 2
    assert roomy.stats.bytes_to_device < whole + 1000 < tight.stats.bytes_to_device < 1.8 * whole
    assert tight.stats.peak_device_bytes <= 300 << 10
    product = roomy.open()
    low, high = float(product.ndvi.min()), float(product.ndvi.max())
    assert product.attrs["tilestream"]["statistics"] == {"ndvi_soil": low, "ndvi_vegetation": high}
    np.testing.assert_allclose(product.pv, ((product.ndvi - low) / (high - low)) ** 2, atol=1e-6)
    np.testing.assert_array_equal(product.pv, tight.open().pv)


@pytest.mark.parametrize("form", ["cpu", "gpu"])
def test_totals_by_zone_are_exact_and_independent_of_tiles(tmp_path, request, form):
    if form == "gpu":
        request.getfixturevalue("as_gpu")
    seen = []
    zones = kernel(
        tmp_path,
        "void mine(float red, float nir, int *bin, float *sum, float *low, float *high) {"
        " *bin = nir >= 0 ? (int)nir : -1; *sum = *low = *high = red; }",
        ReduceKernel,
        inputs=("red", "nir"),
        bins=7,
        totals=[Total("sum", bound=100), Total("low", "min"), Total("high", "max")],
        finish=lambda totals, _: seen.append(totals) or {"mine_value": 1},
    )
    random = np.random.default_rng(0)
    values, zone = (
        random.uniform(-100, 100, (90, 110)).astype("f4"),
        random.choice([0, 1, 2, 4, 9], (90, 110)),
    )
    values[::7] = np.nan
    for tile in (16, 50, 1024):
        tilestream.compute(
            scene(red=image(values, units="1"), nir=zone),
            outputs="mine_value",
            plugins=[zones],
            tile=tile,
        )
    np.testing.assert_equal(seen[0], seen[1])
    np.testing.assert_equal(seen[0], seen[2])
    for n in range(7):
        own = values[(zone == n) & np.isfinite(values)].astype("f8")
        expected = (
            (own.size, own.sum(), own.min(), own.max()) if own.size else (0, 0, np.nan, np.nan)
        )
        np.testing.assert_allclose(
            [seen[0][k][n] for k in ("count", "sum", "low", "high")], expected, atol=1e-5, rtol=0
        )
    with pytest.raises(tilestream.InputError, match="exceed the bounds"):
        tilestream.compute(
            scene(red=image(np.float32([101]), units="1"), nir=[0]),
            outputs="mine_value",
            plugins=[zones],
        )


def test_a_statistic_may_need_an_earlier_one(tmp_path):
    moment = kernel(
        tmp_path,
        (
            "float moment(float red, float about, int power) { return power > 1 ? "
            "(red - about) * (red - about) : red; }"
        ),
        ReduceKernel,
        "moment",
        parameters=[Parameter("about", 0), Parameter("power", 1, type=int)],
        totals=[Total("sum")],
        finish=lambda totals, _: {"mean": totals["sum"][0] / totals["count"][0]},
        outputs=[Output("mean")],
    )
    steps = (
        '[[steps]]\nkernel = "moment"\n' * 2
        + 'takes = {about = "mean", power = 2}\ngives.mean = "variance"'
    )
    values = np.random.default_rng(0).random((50, 60), "f4")
    got = tilestream.compute(
        scene(red=values), recipe=recipe(tmp_path, ["variance"], steps), plugins=[moment], tile=16
    )
    np.testing.assert_allclose(got.variance, values.astype("f8").var(), rtol=1e-6)


@pytest.mark.parametrize("tile", [8, 37, 1024])
def test_windows_chain_and_may_be_wider_than_a_tile(tmp_path, tile):
    shift = kernel(
        tmp_path,
        "float mine(window red, float nir, int by) { return neighbour(red, by, -1) + nir; }",
        WindowKernel,
        inputs=("red", "nir"),
        parameters=[Parameter("by", type=int)],
        halo=lambda given: abs(given["by"]),
    )
    steps = '[[steps]]\nkernel = "mine"\ntakes.by = 25\ngives.mine_value = "once"\n'
    steps += '[[steps]]\nkernel = "mine"\ntakes = {red = "once", by = -3}'
    red, nir = np.random.default_rng(0).random((2, 45, 80), "f4")

    def moved(values, by):
        return np.pad(values, 30, constant_values=np.nan)[29:74, 30 + by : 110 + by] + nir

    path = recipe(tmp_path, ["mine_value"], steps)
    got = tilestream.compute(scene(red=red, nir=nir), recipe=path, plugins=[shift], tile=tile)
    np.testing.assert_array_equal(got.mine_value, moved(moved(red, 25), -3))
