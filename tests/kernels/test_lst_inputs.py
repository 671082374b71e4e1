"""Emissivity by NDVI thresholds, cover without NDVI, and water vapour from the scene."""

import numpy as np
import pytest

import tilestream
from tests.scenes import flagged, image, kelvin, scene


def run(source, outputs, **settings):
    return tilestream.compute(source, outputs=outputs, settings=settings, dtype="float32")


@pytest.mark.parametrize(
    ("sensor", "mixed", "bare"),
    [
        (
            "aster",
            [0.97775, 0.978, 0.9765, 0.98525, 0.987],
            [0.9274, 0.9338, 0.9262, 0.9688, 0.9694],
        ),
        (
            "dais",
            [0.96925, 0.976, 0.984, 0.9865, 0.988, 0.9885],
            [0.9264, 0.9442, 0.9652, 0.9718, 0.9754, 0.9778],
        ),
    ],
)
def test_ndvi_thresholds(sensor, mixed, bare):
    ndvi, roles = np.array([0.35, 0.1, 0.6]), [f"tir{n + 1}" for n in range(len(bare))]
    thermal = {role: kelvin([300] * 3) for role in roles}
    source = scene(sensor, red=[0.2] * 3, nir=0.2 * (1 + ndvi) / (1 - ndvi), **thermal)
    names = [f"emissivity_{role}" for role in roles]
    product = run(source, names)
    got = np.transpose([product[name][0] for name in names])
    np.testing.assert_allclose(got, [mixed, bare, [0.99] * len(bare)], atol=1e-6)


def test_cover_from_vari_and_mtvi2():
    blue, green, red, nir = np.array([(0.04, 0.09, 0.06, 0.4), (0.1, 0.12, 0.25, 0.3)]).T
    source = scene(blue=blue, green=green, red=red, nir=nir)
    got = run(source, "pv", cover_method="vari").pv[0]
    np.testing.assert_allclose(got, [(84.75 * 0.03 / 0.11 + 22.78) / 100, 0], atol=1e-6)
    soil = np.sqrt((2 * nir + 1) ** 2 - (6 * nir - 5 * np.sqrt(red)) - 0.5)
    lai = 0.2227 * np.exp(3.6566 * 1.5 * (1.2 * (nir - green) - 2.5 * (red - green)) / soil)
    got = run(source, "lai,pv", cover_method="mtvi2")
    np.testing.assert_allclose([got.lai[0], got.pv[0]], [lai, 1 - np.exp(-lai / 2)], rtol=1e-5)


def test_water_vapour_from_one_dais_pixel():
    source = scene("dais", tir4=kelvin([300, 300]), tir5=kelvin([298.5, 302]))
    got = run(source, "water_vapour,quality", water_vapour_method="difference")
    np.testing.assert_allclose(got.water_vapour[0], [0.24 + 0.503 * 1.5, np.nan], rtol=1e-6)
    assert list(flagged(got, "out_of_range")[0]) == [False, True]
    bands = {"radiance_868": image(np.float32([80, 80])), "radiance_939": 40, "radiance_1037": 60}
    got = run(source, "water_vapour", water_vapour_method="band_ratio", **bands)
    np.testing.assert_allclose(got.water_vapour, 1.64 * 71.6 / 40 - 1.95, rtol=1e-6)


X = np.cos(np.radians(30)) * np.log(0.9)


@pytest.mark.parametrize(
    ("sensor", "roles", "settings", "expected"),
    [
        ("dais", ("tir4", "tir5"), {}, 12.969 - 12.974 * 0.9),
        (
            "noaa-14",
            ("tir1", "tir2"),
            {"water_vapour_method": "log_covariance", "view_zenith": 30},
            0.08 - 14.15 * X - 13.17 * X**2,
        ),
    ],
)
def test_water_vapour_from_covariance(sensor, roles, settings, expected):
    contrast = np.random.default_rng(0).normal(0, 3, (25, 60))
    contrast[:, 30:] = 0
    bands = {roles[0]: kelvin(300 + contrast), roles[1]: kelvin(298 + 0.9 * contrast)}
    got = run(scene(sensor, **bands), "water_vapour,quality", **settings)
    without_contrast = expected if settings else 2  # AVHRR's gaps are interpolated
    np.testing.assert_allclose(
        got.water_vapour[12, [12, 48]], [expected, without_contrast], atol=1e-3
    )
    assert list(flagged(got, "water_vapour_assumed")[12, [12, 48]]) == [False, True]
