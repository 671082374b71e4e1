"""Published check values, and the cases that users of similar software have met."""

import numpy as np
import pytest

import tilestream
from tests import oracle
from tests.scenes import VAPOUR, WATER, flagged, image, kelvin, scene
from tilestream.checks import kernel, stack
from tilestream.kernels.registry import Registry


def value(source, name="lst", **settings):
    return float(tilestream.compute(source, outputs=[name], settings=settings)[name][0, 0])


def test_split_window_check_case():
    source = scene(tir1=kelvin([300]), tir2=kelvin([298]))
    got = value(source, emissivity_tir1=0.9775, emissivity_tir2=0.9825, water_vapour=2)
    assert got == pytest.approx(304.698, abs=1e-3)


def test_single_channel_check_cases():
    got = value(scene(tir1=kelvin([300])), emissivity=0.98, water_vapour=2)
    assert got == pytest.approx(303.89, abs=5e-3)
    for number, expected in ((4, 300.896), (5, 302.774), (7, 301.362)):
        got = value(scene(f"landsat-{number}", tir1=[9]), emissivity=0.98, water_vapour=1.5)
        assert got == pytest.approx(expected, abs=1e-3)


def test_radiative_transfer_check_case():
    source = scene("none", tir1=image(np.float32([9]), wavelength=11.0))
    air = {"transmittance_tir1": 0.8, "upwelling_tir1": 1.3, "downwelling_tir1": 2.2}
    assert value(source, emissivity=0.97, **air) == pytest.approx(301.980, abs=1e-3)


@pytest.mark.parametrize(
    ("number", "role", "response"),
    [
        (5, "tir1", "TM/band_6"),
        (7, "tir1", "ETM+/band_6L"),
        (8, "tir1", "OLI_TIRS/band_10"),
        (8, "tir2", "OLI_TIRS/band_11"),
        (9, "tir1", "OLI_TIRS/band_10"),
        (9, "tir2", "OLI_TIRS/band_11"),
    ],
)
def test_inversion_follows_planck_over_the_band_response(data, number, role, response):
    radiance = np.linspace(1.3, 19, 40)
    settings = {f"transmittance_{role}": 1, f"upwelling_{role}": 0, f"downwelling_{role}": 0}
    settings |= {"emissivity": 1, "band_11um": role}
    got = tilestream.compute(
        scene(f"landsat-{number}", **{role: radiance}), outputs="lst", settings=settings
    )
    expected = oracle.band_temperature(
        data / f"band-responses/Landsat-{number}/{response}", radiance
    )
    np.testing.assert_allclose(got.lst[0], expected, atol=0.007, rtol=0)


def test_unsigned_counts_do_not_wrap():
    source = scene(red=image(np.uint16([2])), nir=image(np.uint16([1])))
    assert value(source, "ndvi") == pytest.approx(-1 / 3)


def test_negative_ndvi_has_no_cover():
    assert value(scene(red=[0.13], nir=[0.07]), "pv") == 0


def test_a_hot_desert_is_kept(tmp_path):
    source = scene(red=[0.35], nir=[0.4], tir1=kelvin([331]), tir2=kelvin([330.5]))
    product = tilestream.run(source, tmp_path / "out.zarr", settings=VAPOUR).open()
    assert 333 < product.lst[0, 0] < 337 and product.quality[0, 0] == 0


def test_every_gap_has_a_reason():
    nan = np.nan
    bands = {"red": [nan, nan, -0.01, 0, 0.1], "nir": [nan, 0.3, 0.3, 0, 0.3]}
    product = tilestream.compute(scene(**bands), outputs="ndvi,quality")
    assert list(np.isnan(product.ndvi[0])) == [True, True, True, True, False]
    for pixel, flag in enumerate(["fill", "missing_input", "out_of_range", "undefined"]):
        assert list(np.flatnonzero(flagged(product, flag))) == [pixel]


def test_pixels_outside_a_methods_validity_are_kept_and_flagged():
    qa = image(np.uint16([WATER, 21824]), flag_scheme="landsat-c2")
    source = scene(red=[0.1, 0.1], nir=[0.3, 0.3], tir1=kelvin([300, 300]), qa=qa)
    for vapour, expected in ((2, [True, False]), (4, [True, True])):
        product = tilestream.compute(source, settings={"water_vapour": vapour})
        assert list(flagged(product, "outside_validity")[0]) == expected
        assert np.isfinite(product.lst).all()


@pytest.mark.slow
@pytest.mark.parametrize("name", Registry().built_in)
def test_every_built_in_kernel_passes_the_authors_check(name, monkeypatch):
    monkeypatch.setattr(kernel, "TIMED_SHAPE", (2048, 8))
    monkeypatch.setattr(stack, "SPEED_SHAPE", (128, 256))
    monkeypatch.setattr(stack, "REPEATS", 1)
    checks = tilestream.check_kernel(name)
    assert [check.passed for check in checks[:2]] == [True, True], checks
    assert checks[2].passed is not False, checks
