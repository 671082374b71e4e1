"""Each temperature method against check values computed apart from it, and at its limits."""

from dataclasses import replace

import numpy as np
import pytest

import tilestream
from tests.scenes import flagged, image, kelvin, kernel, scene
from tilestream import InputError
from tilestream.kernels.coefficient_sets import COEFFICIENTS, read_sets
from tilestream.kernels.temperature.single_channel import at_wavelength

ROLES = {"aster": ("tir4", "tir5"), "dais": ("tir4", "tir5")}
THESIS = {"t": (300, 298.5), "e": (0.97, 0.98), "water_vapour": 1.5}
GENERAL = {"method": "generalised_single_channel"}


def planck(wavelength, t):
    return 1.19104e8 / (wavelength**5 * np.expm1(14387.7 / (wavelength * t)))


def row(values, **attrs):
    return image(np.float32(values), **attrs)


def run(source, outputs="lst,quality", **settings):
    return tilestream.compute(source, outputs=outputs, settings=settings, dtype="float32")


def lst(source, **settings):
    return run(source, **settings).lst.values[0]


def two_bands(sensor, t=(300, 298), e=(0.9775, 0.9825), water_vapour=2, **settings):
    roles, size = ROLES.get(sensor, ("tir1", "tir2")), np.size(water_vapour)
    bands = {role: kelvin([value] * size) for role, value in zip(roles, t, strict=True)}
    settings |= {f"emissivity_{role}": value for role, value in zip(roles, e, strict=True)}
    return run(scene(sensor, **bands), water_vapour=water_vapour, **settings)


def published(method, name):
    return read_sets(COEFFICIENTS / f"{method}.toml")[name].for_band("tir1")


@pytest.mark.parametrize(
    ("sensor", "settings", "expected"),
    [
        ("aatsr", {}, 304.361),
        ("atsr-2", {}, 304.657),
        ("terra-modis", {}, 308.511),
        ("aqua-modis", {}, 308.474),
        ("slstr", {}, 304.339),
        ("slstr", {"split_window_coefficients": "sen4lst-2013"}, 304.585),
        ("noaa-14", THESIS | {"split_window_coefficients": "generic"}, 305.495),
        ("aster", THESIS | {"band_11um": "tir4", "band_12um": "tir5"}, 310.574),
        ("dais", THESIS, 304.206),
        ("spectra", THESIS, 304.944),
    ],
)
def test_split_window_sets(sensor, settings, expected):
    assert two_bands(sensor, **settings).lst.item() == pytest.approx(expected, abs=1e-3)


def test_asters_split_window_is_refused_for_another_pair():
    with pytest.raises(InputError, match="no coefficients"):
        two_bands("aster", method="split_window", band_12um="tir5")


def test_angular_split_window_follows_the_sets_for_fixed_angles():
    angles = [0, 30, 45, 60]
    case = THESIS | {"water_vapour": row([1.5] * 5), "view_zenith": row([*angles, 61])}
    got = two_bands("spectra", method="angular_split_window", **case)
    fixed = [
        two_bands("spectra", split_window_coefficients=f"spectra-{angle}", **THESIS).lst.item()
        for angle in angles
    ]
    np.testing.assert_allclose(got.lst[0, :4], fixed, atol=0.05, rtol=0)
    assert list(flagged(got, "outside_validity")[0]) == [False] * 4 + [True]
    laws = np.reshape(published("angular_split_window", "spectra")["laws"], (7, 4))
    np.testing.assert_allclose(laws[:3].sum(axis=1), [0.323, 1.754, 0.031], atol=1e-3)
    at_60 = laws[3:6] @ [2, 1, 0.5, 0.25]
    np.testing.assert_allclose(at_60, [44.716, -2.659, -125.417], atol=1e-3)


def test_du_averages_where_ranges_overlap():
    case = {"method": "du_split_window", "water_vapour": row([1, 2.2, 2.7, 6.3, 7])}
    got = two_bands("landsat-8", **case)
    expected = [306.470, (306.470 + 306.437) / 2, 306.437]
    np.testing.assert_allclose(got.lst[0, :3], expected, atol=1e-3, rtol=0)
    assert got.lst[0, 4] == got.lst[0, 3]
    assert list(flagged(got, "outside_validity")[0]) == [False] * 4 + [True]
    got = two_bands("landsat-8", du_split_window_coefficients="landsat-8-any-vapour", **case)
    np.testing.assert_allclose(got.lst, 306.461, atol=1e-3, rtol=0)


def test_dual_angle(tmp_path):
    bands = {"tir1": kelvin([300]), "tir2": kelvin([297]), "tir1_oblique": kelvin([298])}
    case = {"method": "dual_angle", "water_vapour": 1.5, "emissivity": 0.97}
    case |= {"emissivity_tir1_oblique": 0.95, "emissivity_tir2_oblique": 0.96}
    assert lst(scene("spectra", **bands), **case) == pytest.approx(302.904, abs=1e-3)
    air, surface = -0.441 + 1.790 * 2 + 0.221 * 4, 52.86 * 0.045 + 25.47 * 0.01
    for sensor in ("slstr", "aatsr"):
        assert lst(scene(sensor, **bands), **case) == pytest.approx(300 + air + surface, abs=1e-3)

    with pytest.raises(InputError, match="dual_angle_coefficients"):
        lst(scene("atsr-2", **bands), **case)
    mine = tmp_path / "mine.toml"
    mine.write_text(
        '[mine]\ncitation = "A test"\nvalues = { c0 = 1, c1 = 2, c2 = 0, c3 = 50, c4 = 0, '
        "c5 = -100, c6 = 0 }"
    )
    got = lst(scene("aatsr", **bands), dual_angle_coefficients=mine, **case)
    assert got == pytest.approx(304.5, abs=1e-3)


def test_single_channel_sets_of_the_thesis():
    case = {"emissivity": 0.98, "water_vapour": row([1.6, 0.4, 3.1])}
    bands = {f"tir{n}": kelvin([300] * 3) for n in range(1, 5)}
    bands["tir5"] = row([300] * 3, units="K", wavelength=11.267)  # as the thesis has it
    got = run(scene("aster", **bands), **case)
    assert got.lst[0, 0] == pytest.approx(305.785, abs=1e-3)
    assert list(flagged(got, "outside_validity")[0]) == [False, True, True]
    case |= {"single_channel_coefficients": "landsat-5-2004", "radiance_tir1": planck(11.457, 300)}
    got = lst(scene("landsat-5", tir1=kelvin([300] * 3)), **case)
    assert got[0] == pytest.approx(306.183, abs=1e-3)


def test_generalised_single_channel_check_cases():
    got = lst(scene("noaa-14", tir1=kelvin([300])), emissivity=0.98, water_vapour=1.6, **GENERAL)
    assert got == pytest.approx(305.780, abs=1e-3)
    source = scene("none", tir1=row([297.96, 297.96, 298.26], units="K", wavelength=11.0))
    got = lst(source, emissivity=row([0.969, 0.979, 0.969]), water_vapour=1.6, **GENERAL)
    np.testing.assert_allclose([got[0], *(got[1:] - got[0])], [303.118, -0.577, 0.369], atol=1e-3)
    given = published("generalised_single_channel", "jimenez-munoz-2004")
    factors = at_wavelength(given | {"wavelength": 11.0})
    np.testing.assert_allclose(factors["psi1"], [0.01223, 0.00484, 0.10694, 0.99999], atol=1e-5)
    np.testing.assert_allclose(factors["psi2"], [-0.07284, -0.43815, -1.63205, 0.16428], atol=1e-5)


def test_generalised_single_channel_is_refused_outside_its_wavelengths():
    source = scene("aster", tir1=kelvin([300]))
    with pytest.raises(InputError, match=r"wavelength=8\.279 is outside"):
        lst(source, band_11um="tir1", emissivity=0.98, water_vapour=1, **GENERAL)


def test_cristobal_check_case():
    case = {"emissivity": 0.98, "water_vapour": 2, "air_temperature": 295}
    got = lst(scene(tir1=kelvin([300])), method="cristobal", **case)
    assert got == pytest.approx(304.44, abs=5e-3)


@pytest.mark.parametrize("method", ["cristobal", "generalised_single_channel"])
def test_coefficients_that_cancel_survive_float32(method):
    spans = np.array([(260, 330), (0.9, 1), (0.1, 5), (250, 315)]).T
    t, e, w, ta = np.random.default_rng(0).uniform(*spans, (5000, 4)).astype("f4").astype("f8").T
    radiance, settings = 774.8853 / np.expm1(1321.0789 / t), {}
    if method == "cristobal":
        given, b, settings = published(method, "landsat-8"), 1324, {"air_temperature": row(ta)}
        terms = [w**0, ta**2 * w**2, ta * w**2, ta * w, ta**2 * w, ta, w, ta**2, w**2]
    else:
        given = published(method, "jimenez-munoz-2004")
        b = 14387.7 * (10.904**4 * radiance / 1.19104e8 + 1 / 10.904)
        terms = [w**i * 10.904**j for i in (3, 2, 1, 0) for j in (3, 2, 1, 0)]
    p1, p2, p3 = (np.dot(given[f"psi{k}"], terms) for k in (1, 2, 3))
    expected = t**2 / (b * radiance) * ((p1 * radiance + p2) / e + p3) + t - t**2 / b
    settings |= {"method": method, "emissivity": row(e), "water_vapour": row(w)}
    in_range = (expected > 151) & (expected < 499)
    error = np.abs(lst(scene(tir1=kelvin(t)), **settings) - expected)[in_range].max()
    print(f"{method}: {error:.1e} K")
    assert error < 1e-3


def test_qin_check_case_and_limits():
    source = scene("landsat-5", tir1=kelvin([300, 300, 300, 270]))
    case = {"emissivity": 0.97, "water_vapour": row([2, 0.3, 3.1, 2]), "air_temperature": 298.15}
    got = run(source, "lst,transmittance_tir1,quality", method="mono_window", **case)
    assert got.lst[0, 0] == pytest.approx(303.799, abs=1e-3)
    assert got.transmittance_tir1[0, 0] == pytest.approx(0.8007, abs=1e-4)
    assert list(flagged(got, "outside_validity")[0]) == [False, True, True, True]
    known = {"transmittance_tir1": 0.800692, "atmosphere_temperature": 292.1605}
    got = lst(source, method="mono_window", emissivity=0.97, **known)
    assert got[0] == pytest.approx(303.799, abs=1e-3)


def test_a_class_of_the_statistical_mono_window_includes_its_upper_limit():
    case = {"emissivity": 0.98, "water_vapour": row([2, 1.8, 0, 8])}
    got = lst(scene(tir1=kelvin([300] * 4)), method="statistical_mono_window", **case)
    ends = [
        (0.9751 * 300 - 205.8929) / 0.98 + 212.7173,
        (1.9403 * 300 - 547.2681) / 0.98 + 277.9953,
    ]
    np.testing.assert_allclose(got, [304.32, 303.28, *ends], atol=5e-3, rtol=0)


@pytest.mark.parametrize("settings", [{}, {"method": "auto"}])
def test_a_method_for_any_sensor_is_taken_only_by_name(settings):
    source = scene("none", tir1=row([300], units="K", wavelength=11.0))
    with pytest.raises(InputError, match=r"^single_channel has no coefficients"):
        lst(source, emissivity=0.98, water_vapour=2, **settings)


@pytest.mark.parametrize("sensor", ["terra-modis", "aqua-modis"])
def test_a_sensor_without_ndvi_thresholds_asks_for_emissivity_or_land_cover(sensor):
    source = scene(sensor, red=[0.1], nir=[0.3], tir1=kelvin([300]), tir2=kelvin([298]))
    with pytest.raises(InputError, match="give emissivity, or give landcover"):
        tilestream.compute(source)


def test_a_plugin_prepares_its_parameters_in_float64(tmp_path):
    mine = kernel(
        tmp_path,
        "float mine(float red, float gain) { return red * gain; }",
        parameters=[tilestream.Parameter("gain", 1e9 + 2)],
        prepare=lambda given: {"gain": given["gain"] - 1e9},
    )
    got = tilestream.compute(scene(red=[0.25]), outputs="mine_value", plugins=[mine])
    assert got.mine_value.item() == 0.5
    wrong = replace(mine, prepare=lambda given: {"grain": 1})
    with pytest.raises(InputError, match="grain"):
        tilestream.compute(scene(red=[0.25]), outputs="mine_value", plugins=[wrong])
