"""The `tes` recipe, against published values and the algorithm as printed, in float64."""

import warnings

import numpy as np
import pytest

import tilestream
from tests.scenes import flagged, image, kelvin, scene
from tilestream import InputError
from tilestream.kernels.coefficient_sets import read_sets
from tilestream.kernels.temperature.tes import CURVES
from tilestream.model.sensor import load_sensor

ASTER = np.array([[8.279, 8.635, 9.074, 10.659, 11.293]]).T
DAIS = np.array([[8.747, 9.648, 10.482, 11.266, 11.997, 12.668]]).T
SKY = np.array([[2.697, 2.078, 1.828, 2.241, 2.480]]).T
ALFISOL = np.array([[8.7259, 9.0001, 9.1185, 9.4909, 9.2137]]).T
SOIL = np.array([[0.90, 0.91, 0.90, 0.96, 0.965]]).T
PUBLISHED = {
    "aster": (0.994, 0.687, 0.737),
    "aster-299": (1.000, 0.706, 0.694),
    "aster-274": (0.997, 0.650, 0.688),
    "aster-natural": (0.986, 0.711, 0.810),
    "cimel-299": (1.000, 0.676, 0.684),
    "cimel-266": (0.996, 0.659, 0.713),
    "cimel-natural": (0.985, 0.738, 0.856),
    "dais-barrax": (0.984, 1.062, 1),
    "ecostress": (0.9950, 0.7264, 0.8002),
    "sbg": (0.9929, 0.7453, 0.8149),
}


def planck(t, lam=ASTER):
    return 1.19104e8 / (lam**5 * np.expm1(14387.7 / (lam * t)))


def brightness(radiance, lam=ASTER):
    return 14387.7 / (lam * np.log1p(1.19104e8 / (lam**5 * radiance)))


def leaving(e, t, sky=SKY, lam=ASTER):
    return e * planck(t, lam) + (1 - e) * sky


def nem(radiance, maximum, sky=SKY, lam=ASTER, rounds=60):
    """By rounds; also gives the last one's change."""
    emitted = radiance - (1 - maximum) * sky
    for _ in range(rounds):
        t = brightness(emitted / maximum, lam).max(0)
        e = emitted / planck(t, lam)
        emitted, before = radiance - (1 - e) * sky, emitted
    return t, e, np.abs(emitted - before).max(0)


def choose_maximum(radiance, sky=SKY, lam=ASTER):
    trials = [0.92, 0.95, 0.97, 0.99]
    spectra = [nem(radiance, trial, sky, lam)[1] for trial in trials]
    a, b, _ = np.polyfit(trials, [e.var(0) / e.mean(0) ** 2 for e in spectra], 2)
    vertex = -b / (2 * a)
    flattest = np.where((a > 0) & (vertex >= 0.9) & (vertex <= 1), vertex, 0.99)
    return np.where(spectra[-1].var(0) >= 1.7e-4, 0.96, flattest)


def oracle(radiance, sky=SKY, lam=ASTER, curve="aster", grey=False, passes=2, maximum=None):
    a, b, c = PUBLISHED[curve]
    spectrum = nem(radiance, maximum or choose_maximum(radiance, sky, lam), sky, lam)[1]
    for _ in range(passes):
        beta = spectrum / spectrum.mean(0)
        mmd = np.ptp(beta, axis=0)
        e = beta * np.where(grey & (mmd < 0.032), 0.983, a - b * mmd**c) / beta.min(0)
        emitted = radiance - (1 - e) * sky
        t = np.choose(e.argmax(0), brightness(emitted / e, lam))
        spectrum = emitted / planck(t, lam)
    return t, e, mmd


def per_band(prefix, rows):
    return {f"{prefix}tir{n}": row for n, row in enumerate(rows, 1)}


def run(radiance, sky=SKY, settings=(), name="aster", **options):
    given = per_band("downwelling_", sky[:, 0].tolist()) | dict(settings)
    source = scene(name, **per_band("", radiance))
    return tilestream.compute(source, recipe="tes", settings=given, **options)


def emissivities(product):
    return np.array([v[0] for name, v in product.items() if name.startswith("emissivity_tir")])


def assert_agrees(product, expected):
    np.testing.assert_allclose(product.lst[0], expected[0], atol=2e-3, rtol=0)
    np.testing.assert_allclose(emissivities(product), expected[1], atol=3e-5, rtol=0)
    np.testing.assert_allclose(product.mmd[0], expected[2], atol=3e-5, rtol=0)


@pytest.fixture(scope="module")
def urban(data):
    table = np.loadtxt(data / "spectra/slum/LUMA_SLUM_IR.csv", delimiter=",", skiprows=1)
    bands = []
    for number in range(10, 15):
        nm, response = np.loadtxt(data / f"band-responses/Terra/ASTER/band_{number}", unpack=True)
        spectra = [np.interp(nm / 1000, table[:, 0], e) for e in table[:, 1:].T]
        bands.append(np.trapezoid(spectra * response, nm) / np.trapezoid(response, nm))
    return np.array(bands)[:, np.max(bands, 0) > 0.9]


@pytest.mark.parametrize(
    ("t", "in_kelvin", "in_emissivity"), [(280, 0.75, 0.021), (300, 1.0, 0.021), (320, 1.2, 0.021)]
)
def test_errors_on_urban_spectra(urban, t, in_kelvin, in_emissivity):
    assert urban.shape == (5, 71)
    product = run(leaving(urban, t))
    errors = product.lst.values - t, emissivities(product) - urban
    rmse = [np.sqrt(np.mean(error**2)) for error in errors]
    print(f"{t} K: RMSE {rmse[0]:.3f} K and {rmse[1]:.4f}; bias {errors[0].mean():+.2f} K")
    assert rmse[0] <= in_kelvin and rmse[1] <= in_emissivity
    assert_agrees(product, oracle(leaving(urban, t)))


def test_alfisol_check_case():
    # The case's radiances were worked out with the thesis's wavelength for band 14.
    bands = per_band("", ALFISOL) | {"tir5": image(np.float32(ALFISOL[4]), wavelength=11.267)}
    sky = per_band("downwelling_", SKY[:, 0].tolist())
    product = tilestream.compute(scene("aster", **bands), recipe="tes", settings=sky)
    assert product.lst[0, 0] == pytest.approx(300.38, abs=0.15)
    expected = [0.8963, 0.9074, 0.9010, 0.9609, 0.9619]
    np.testing.assert_allclose(emissivities(product)[:, 0], expected, atol=0.004)
    assert list(product) == ["lst", *per_band("emissivity_", expected), "mmd", "quality"]
    assert product.quality[0, 0] == 0


def test_a_gpu_gives_the_same(as_gpu):
    assert_agrees(run(ALFISOL), oracle(ALFISOL))


def test_the_maximum_is_chosen_by_variance_and_parabola():
    random = np.random.default_rng(0)
    e = random.uniform(0.88, 0.98, 500) + random.uniform(-0.02, 0.02, (5, 500))
    radiance = leaving(e, random.uniform(270, 340, 500)).astype("f4").astype("f8")
    expected = choose_maximum(radiance)
    assert {0.96, 0.99} < set(expected) and len(set(expected)) > 100
    got = run(radiance, outputs="emissivity_max").emissivity_max[0]
    np.testing.assert_allclose(got, expected, atol=1e-4)


def test_every_published_curve():
    assert set(read_sets(CURVES)) == set(PUBLISHED)
    for curve in PUBLISHED:
        product = run(ALFISOL, settings={"tes_curve_coefficients": curve})
        assert_agrees(product, oracle(ALFISOL, curve=curve))


@pytest.mark.parametrize(
    ("curve", "mmd", "lowest", "within"),
    [
        ("aster", 0.1, 0.8681, 1e-4),
        ("ecostress", 0.1, 0.8799, 1e-4),
        ("sbg", 0.1, 0.8788, 1e-4),
        ("aster", 0.032, 0.940, 5e-4),
    ],
)
def test_curve_check_cases(curve, mmd, lowest, within):
    e = 0.9 * (1 + mmd * np.array([[-0.5, 0, 0, 0, 0.5]]).T)
    settings = {"tes_curve_coefficients": curve, "emissivity_max": e.max(), "refinement": "none"}
    product = run(leaving(e, 300), settings=settings)
    assert emissivities(product).min() == pytest.approx(lowest, abs=within)
    assert_agrees(product, oracle(leaving(e, 300), curve=curve, passes=1, maximum=e.max()))


def test_the_grey_body_rule_is_off_and_flags_what_it_lifts_above_one():
    radiance = leaving(np.array([[0.95, 0.955, 0.952, 0.97, 0.972]]).T, 300)
    plain, grey = run(radiance), run(radiance, settings={"grey_body": 1})
    assert_agrees(plain, oracle(radiance))
    assert_agrees(grey, oracle(radiance, grey=True))
    assert emissivities(grey).max() > 1 and flagged(grey, "outside_validity").all()
    assert plain.quality[0, 0] == 0


def test_nem_alone_takes_a_maximum_for_each_pixel():
    e = SOIL * [1, 1.02]
    settings = {"method": "nem", "emissivity_max": image(np.float32(e.max(0)))}
    assert_agrees(run(leaving(e, 305), settings=settings), (305, e, np.ptp(SOIL) / SOIL.mean()))
    assert emissivities(run(ALFISOL, settings={"method": "nem"})).max() == pytest.approx(0.99)


def test_convergence_flags_follow_the_rounds():
    sky, t = np.full((5, 1), 6.0), np.arange(265, 300, 0.25)
    radiance = leaving(np.array([[0.6, 0.8, 0.9, 0.95, 0.99]]).T, t, sky)
    product = run(radiance, sky, {"method": "nem"})
    diverged = (planck(t) <= sky).any(0)
    assert (flagged(product, "nem_diverged")[0] == diverged).all() and diverged.any()
    assert (np.isnan(product.lst[0]) == diverged).all()
    slow = nem(radiance[:, ~diverged], 0.99, sky, rounds=12)[2] >= 0.05
    assert (flagged(product, "nem_unconverged")[0, ~diverged] == slow).all() and slow.any()
    separated = run(radiance[:, diverged][:, :20], sky)
    assert separated.lst.isnull().all() and flagged(separated, "nem_diverged").all()


def test_reference_channel_recovers_the_truth():
    settings = {"method": "reference_channel", "reference_band": "tir4"}
    product = run(leaving(SOIL, 295), settings=settings | {"reference_emissivity": 0.96})
    assert_agrees(product, (295, SOIL, np.ptp(SOIL) / SOIL.mean()))
    with pytest.raises(InputError, match="--set reference_emissivity"):
        run(ALFISOL, settings=settings)


def test_brightness_temperatures_under_an_atmosphere_of_rasters_and_constants():
    tau = np.linspace(0.6, 0.9, 10).reshape(5, 2)
    bands = per_band("", map(kelvin, brightness(ALFISOL * tau + 1.3)))
    settings = per_band("transmittance_", map(image, tau)) | per_band("upwelling_", [1.3] * 5)
    settings |= per_band("downwelling_", map(image, SKY.repeat(2, 1)))
    product = tilestream.compute(scene("aster", **bands), recipe="tes", settings=settings)
    assert_agrees(product, oracle(ALFISOL.repeat(2, 1)))
    assert not any("assumed" in text for text in product.tilestream["warnings"])


def test_each_absent_atmospheric_term_is_warned_of():
    with warnings.catch_warnings(record=True, action="always") as said:
        product = run(ALFISOL, SKY[:4])
    for term in ("transmittance_tirN, so 1", "upwelling_tirN, so 0", "downwelling_tirN, so 0"):
        assert any(term in str(warning.message) for warning in said)
    assert_agrees(product, oracle(ALFISOL, SKY * [[1], [1], [1], [1], [0]]))


def test_a_bad_band_gives_flagged_no_data():
    radiance = ALFISOL.repeat(15, 1)
    radiance[np.arange(15) % 5, np.arange(15)] = np.repeat([np.nan, 0, -1], 5)
    product = run(radiance)
    assert product.lst.isnull().all() and np.isnan(emissivities(product)).all()
    assert product.quality.all()


def test_too_few_thermal_bands_are_refused():
    with pytest.raises(InputError, match="at least 3 thermal bands .* only tir1, tir2"):
        run(ALFISOL[:2], SKY[:2], name="landsat-8")
    with pytest.raises(InputError, match="no thermal band"):
        tilestream.compute(scene(red=[0.1]), recipe="tes")


def test_dais_takes_the_original_curve():
    sky, e = np.full((6, 1), 2.0), np.array([[0.9, 0.92, 0.95, 0.96, 0.97, 0.975]]).T
    radiance = leaving(e, 310, sky, DAIS)
    assert_agrees(run(radiance, sky, name="dais"), oracle(radiance, sky, DAIS))


def test_a_sensor_from_a_users_file(tmp_path):
    lam = np.array([[8.6, 10.5, 12.0]]).T
    rows = (f"{role} = {{ wavelength = {w} }}" for role, w in per_band("", lam[:, 0]).items())
    (tmp_path / "mine.toml").write_text('name = "mine"\n[bands]\n' + "\n".join(rows))
    radiance = leaving(SOIL[2:], 300, SKY[:3], lam)
    product = run(radiance, SKY[:3], name="mine", sensor=tmp_path / "mine.toml")
    assert_agrees(product, oracle(radiance, SKY[:3], lam))


def test_ecostress_follows_its_radiance_table(data):
    table = np.loadtxt(data / "band-responses/ECOSTRESS/ECOSTRESS_Rad_LUT_v4.txt")[5000:22001:100].T
    for band, radiance in zip(load_sensor("ecostress").bands.values(), table[1:], strict=True):
        np.testing.assert_allclose(band.k2 / np.log1p(band.k1 / radiance), table[0], atol=0.06)
        np.testing.assert_allclose(brightness(radiance, band.wavelength), table[0], atol=0.2)
    black = run(table[1:], 0 * SKY, {"method": "nem", "emissivity_max": 1}, "ecostress")
    np.testing.assert_allclose(black.lst[0], table[0], atol=0.06)
