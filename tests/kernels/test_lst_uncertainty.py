"""`lst_uncertainty` against the spread of `lst` itself when its inputs are drawn at random."""

import warnings

import numpy as np
import pytest

import tilestream
from tests.scenes import image, kelvin, scene

DRAWS = 20000
# One row per case: values, one sigma, units.
INPUTS = {
    "tir1": ([285, 300, 315, 295], 0.1, "K"),
    "tir2": ([284.5, 298.5, 312, 293], 0.1, "K"),
    "tir1_oblique": ([284, 298, 311.5, 293.5], 0.1, "K"),
    "emissivity_tir1": ([0.96, 0.95, 0.93, 0.96], 0.01, "1"),
    "emissivity_tir2": ([0.96, 0.96, 0.95, 0.955], 0.01, "1"),
    "emissivity_tir1_oblique": ([0.95, 0.94, 0.91, 0.95], 0.01, "1"),
    "emissivity_tir2_oblique": ([0.95, 0.95, 0.93, 0.95], 0.01, "1"),
    "water_vapour": ([1.3, 1.8, 2.5, 2.9], 0.5, "g/cm2"),
    "air_temperature": ([283, 295, 303, 296], 2, "K"),
    "transmittance_tir1": ([0.9, 0.8, 0.7, 0.65], 0.02, "1"),
    "upwelling_tir1": ([0.7, 1.5, 2.4, 2.8], 0.1, "W m-2 sr-1 um-1"),
    "downwelling_tir1": ([1.2, 2.4, 3.7, 4.2], 0.2, "W m-2 sr-1 um-1"),
}
STATED = {"air_temperature": 2, "transmittance": 0.02, "upwelling": 0.1, "downwelling": 0.2}


def compute(source, outputs, **settings):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return tilestream.compute(source, outputs=outputs, settings=settings, dtype="float32")


@pytest.mark.parametrize(
    ("method", "sensor", "fit"),
    [
        ("radiative_transfer", "landsat-8", 0),
        ("split_window", "slstr", 0),
        ("split_window", "spectra", 0.65),
        ("single_channel", "landsat-8", 0),
        ("single_channel", "spectra", 0),
        ("generalised_single_channel", "noaa-14", 1.13),
        ("cristobal", "landsat-8", 0),
        ("mono_window", "landsat-5", 0.82),
        ("statistical_mono_window", "landsat-8", 0),
        ("du_split_window", "landsat-8", [0.34, 0.34, 0.47, 0.6]),
        ("angular_split_window", "spectra", 0),
        ("dual_angle", "slstr", 0),
        ("dual_angle", "spectra", 0.16),
    ],
)
def test_one_sigma_is_within_a_tenth_of_monte_carlo(method, sensor, fit):
    random, bands = np.random.default_rng(0), {}
    for name, (values, sigma, units) in INPUTS.items():
        errors = random.normal(0, sigma, (len(values), DRAWS))
        errors[:, 0] = 0
        bands[name] = image(np.float32(np.array(values)[:, None] + errors), units=units)
    settings = {f"{name}_uncertainty": sigma for name, sigma in STATED.items()}
    if method == "mono_window":  # it follows from water vapour
        del settings["transmittance_uncertainty"]
    settings |= {"method": method, "view_zenith": 40}
    got = compute(scene(sensor, **bands), "lst,lst_uncertainty", **settings)
    propagated = np.sqrt(got.lst_uncertainty.values[:, 0] ** 2 - np.square(fit))
    ratio = propagated / np.nanstd(got.lst.values.astype("f8"), axis=1)
    print(method, sensor, ratio.round(3))
    np.testing.assert_allclose(ratio, 1, atol=0.1)


def test_the_published_error_budget_follows_the_chosen_set():
    source = scene("aster", tir4=kelvin([300]), tir5=kelvin([299]))
    case = {"band_11um": "tir4", "band_12um": "tir5", "emissivity": 0.98, "water_vapour": 2}
    for name, (k1, k2, k3, k4, k5, k6), fit in (
        ("aster", (4.516, 0.128, 34.125, -0.142, -282.298, 61.051), 0.83),
        ("generic", (2.041, 0.2543, 59.008, -8.561, -116.965, 22.3), 0.47),
    ):
        g = k1 + 2 * k2
        terms = [fit, 0.3 * (1 + g), 0.3 * g, k4 * 0.02 * 0.5]
        terms += [(k3 + 2 * k4) * 0.01 / 2**0.5, (k5 + 2 * k6) * 0.01 * 2**0.5]
        got = compute(source, "lst_uncertainty", split_window_coefficients=name, **case)
        assert got.lst_uncertainty.item() == pytest.approx(np.linalg.norm(terms), abs=1e-4)


def test_an_unknown_fit_error_is_reported_and_emissivity_has_its_default():
    source = scene(red=[0.1], nir=[0.3], tir1=kelvin([300]), tir2=kelvin([298]))
    outputs = "lst_uncertainty,emissivity_uncertainty,emissivity_uncertainty_tir2"
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        got = tilestream.compute(source, outputs=outputs, settings={"water_vapour": 2})
    assert "--set fit_error" in str([w.message for w in caught]) + str(got.attrs)
    assert got.emissivity_uncertainty.item() == pytest.approx(0.01)
    assert got.emissivity_uncertainty_tir2.item() == pytest.approx(0.01)


def test_land_cover_passes_on_its_own_uncertainty():
    source = scene("slstr", red=[0.2], nir=[0.25], tir1=kelvin([300]), tir2=kelvin([298]))
    rock = {"landcover": 200, "legend": "globcover", "end_members": "fixed", "water_vapour": 2}
    rock |= {"red_soil": 0.2, "nir_soil": 0.25, "red_vegetation": 0.04, "nir_vegetation": 0.4}
    got = compute(source, "lst_uncertainty,emissivity_uncertainty_tir1", **rock)
    assert got.emissivity_uncertainty_tir1.item() == pytest.approx(0.05, abs=1e-4)
    assert 6 < got.lst_uncertainty.item() < 7
