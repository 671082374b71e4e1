import re

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import tilestream
from tests.scenes import CLEAR, CLOUD, command, flagged, image, landsat, scene, store
from tilestream import InputError
from tilestream.kernels.declarations import Output
from tilestream.model.expression import FUNCTIONS, parse
from tilestream.plan.resolve.expressions import expression_steps

RANDOM = np.random.default_rng(0)
A, B = RANDOM.uniform(-1, 1, (2, 30, 40)).astype("f4")
A[0, :3], B[0, 2:5] = np.nan, (np.nan, 0, 0)
a, b = A.astype("f8"), B.astype("f8")
either = np.where(np.isnan(a + b), np.nan, 1)
with np.errstate(all="ignore"):
    CASES = {
        "a + b*2 - -a/4": a + b * 2 + a / 4,
        "-a**2 + 2^b^2 + a**3 - abs(a)**0.5 + 2**-a": -(a**2)
        + 2 ** (b**2)
        + a**3
        - abs(a) ** 0.5
        + 2**-a,
        "a/b": np.where(b == 0, np.nan, a / b),
        "A % .25 + fmod(b, 0.25)": a % 0.25 + np.fmod(b, 0.25),
        "(a < b) + 2*(a >= 0.5) + 4*(a == a) + 8*(b != 0)": either
        * ((a < b) + 2 * (a >= 0.5) + 4 + 8 * (b != 0)),
        "a > 0 and not b > 0 or a < -0.5": either * ((a > 0) & ~(b > 0) | (a < -0.5)),
        "a > 0 & !(b > 0) | a < -0.5": either * ((a > 0) & ~(b > 0) | (a < -0.5)),
        "a if b > 0 else 2 if a > 0 else nan": np.where(
            b > 0, a, np.where((a > 0) & (b <= 0), 2, np.nan)
        ),
        "where(isnan(a), 7, sqrt(a))": np.where(np.isnan(a) & ~np.isnan(b), 7, np.sqrt(a)),
        "exp(a) + log(a) + log2(a) + log10(a) + pow(a, b)": np.exp(a)
        + np.log(a)
        + np.log2(a)
        + np.log10(a)
        + a**b,
        "sin(a) + cos(pi*b) + tan(a) + degrees(a) + radians(b)": np.sin(a)
        + np.cos(np.pi * b)
        + np.tan(a)
        + np.degrees(a)
        + np.radians(b),
        "asin(a) + acos(b) + atan(9*a) + atan2(a, b)": np.arcsin(a)
        + np.arccos(b)
        + np.arctan(9 * a)
        + np.arctan2(a, b),
        "floor(4*a) + 10*ceil(4*a) + 100*trunc(4*b) + round(4*b)/8": np.floor(4 * a)
        + 10 * np.ceil(4 * a)
        + 100 * np.trunc(4 * b)
        + np.rint(4 * b) / 8,
        "min(a, b, 0.3) + max(a, b) + clamp(a, -0.1, b*b)": np.minimum(np.minimum(a, b), 0.3)
        + np.maximum(a, b)
        + np.minimum(np.maximum(a, -0.1), b * b),
        "(a - min(a))/(max(a) - min(a))": (a - np.nanmin(a)) / (np.nanmax(a) - np.nanmin(a)),
        "(a - mean(a))/std(a - mean(b))": (a - np.nanmean(a)) / np.nanstd(a),
        "a + mean(1/a)": a + np.nanmean(1 / a),
    }


@pytest.fixture(scope="module")
def computed():
    formulas = {f"e{n}": text for n, text in enumerate(CASES)}
    return tilestream.compute(scene(a=A, b=B), expressions=formulas, tile=16)


@pytest.mark.parametrize("text", CASES)
def test_operations_agree_with_numpy(computed, text):
    got = computed[f"e{list(CASES).index(text)}"]
    np.testing.assert_allclose(got, CASES[text], rtol=3e-6, atol=3e-6)


def test_statistics_are_recorded_under_their_formulas(computed):
    assert computed.attrs["tilestream"]["statistics"]["max(a)"] == np.nanmax(A)


def test_a_mean_is_exact_beside_outliers():
    values = np.full((50, 50), 1e-3, "f4")
    values[0, :2] = 1e12, -1e12
    got = tilestream.compute(scene(a=values), expressions={"m": "mean(a)"})
    assert got.m[0, 0] == pytest.approx(1e-3 * 2498 / 2500, rel=1e-6)


def test_the_command_takes_an_expression_and_no_text_reaches_the_kernel(tmp_path):
    source = store(landsat(), tmp_path / "scene.zarr")
    done = command(
        "plan", source, "--source", "--expr", "my_index=(NIR - red)*0.123456/(nir + red)"
    )
    code = done.stdout[done.stdout.index("float formula_") :]
    assert "0.123456" not in done.stdout and "nir" not in code[: code.index('"generated"')]
    assert len(re.findall("__kernel void", done.stdout)) == 1


def test_an_expression_can_amend_a_band_and_raise_a_flag(tmp_path):
    source = scene(red=[0.1, 0.2, 0.4], nir=[0.3, 0.3, 0.3])
    formulas = {"red": "2*original_red", "cloud": "red > 0.5"}
    got = tilestream.compute(source, expressions=formulas, outputs="ndvi,quality")
    np.testing.assert_allclose(got.ndvi[0], [0.2, -1 / 7, np.nan], atol=1e-6)
    assert flagged(got, "cloud").tolist() == [[False, False, True]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("(nir - red", r"column 11: expected '\)'"),
        ("nir - * red", r"column 7: expected a number.*\n  nir - \* red\n {8}\^$"),
        ("nir red", "column 5: expected an operator"),
        ("nir + rde", "column 7: unknown name 'rde'; did you mean 'red'"),
        ("sqr(nir)", "column 1: unknown function 'sqr'; did you mean 'sqrt'"),
        ("pow(nir)", "pow takes 2, not 1"),
        ("nir = 1", "column 5.*compare with =="),
        ("0 < nir < 1", "column 9: join two comparisons"),
        ("nir * 0,5", "column 8"),
        ("1e39 * nir", "too large"),
        ("__import__('os')", "column 1"),
        ("nir; }", "column 4"),
        ("nir.real", "column 4"),
        ("", "column 1"),
        ("(" * 40 + "nir" + ")" * 40, "nested over 32 deep"),
        ("+".join(["nir"] * 200), "over 200 terms"),
        (" " * 2001, "longer than 2000"),
        ("v + 1", "goes in a circle"),
        ("swir1", "has no swir1 band"),
    ],
)
def test_errors_point_at_their_cause(text, message):
    with pytest.raises(InputError, match=message):
        tilestream.explain(landsat(), expressions={"v": text})


PIECES = [*FUNCTIONS, *"ab1(()),+-*/%<!={\0é", "2.5", ".5e3", "nan", "**", "=="]
PIECES += ["and", "or", "not", "if", "else"]


@given(st.lists(st.sampled_from(PIECES), max_size=12).map(" ".join) | st.text(max_size=20))
def test_any_text_parses_or_is_refused(text):
    try:
        term = parse(text)
    except InputError as error:
        assert str(error).startswith("at column")
    else:
        assert list(expression_steps("x", term, Output("value")))[-1][2] == {"value": "x"}


@pytest.mark.parametrize(
    ("count", "pixel", "tile"), [(1, (30, -30), 90), (40, (20, -50), 1024), (0, (30, -30), 90)]
)
def test_distances_are_exact(count, pixel, tile):
    marks = np.zeros((170, 230), "u1")
    marks.flat[np.random.default_rng(count).choice(marks.size, count)] = 5
    qa = np.where(np.arange(230) % 80 < 35, 1, CLEAR).astype("u2") + 0 * marks  # bands of fill
    qa[marks > 0] = CLEAR
    source = scene(
        marks=image(marks, pixel=pixel), qa=image(qa, pixel=pixel, flag_scheme="landsat-c2")
    )
    formulas = {
        "any": "distance(marks)",
        "across": "row_distance(marks)",
        "down": "column_distance(marks)",
    }
    got = tilestream.compute(source, expressions=formulas, tile=tile)
    width, height = abs(np.array(pixel))
    for name, steps in (
        ("any", (height, width)),
        ("across", (1e9, width)),
        ("down", (height, 1e9)),
    ):
        expected = ndimage.distance_transform_edt(marks == 0, steps) + (0 if count else 1e9)
        np.testing.assert_allclose(
            got[name], np.where((expected < 1e8) & (qa != 1), expected, np.nan), rtol=1e-6
        )
    near = tilestream.compute(source, expressions=formulas, settings={"max_distance": 1000})
    np.testing.assert_array_equal(near["any"], got["any"].where(got["any"] <= 1000))


def test_distance_to_the_clouds_that_are_masked():
    qa = image(np.uint16([CLOUD, CLEAR, CLEAR]), flag_scheme="landsat-c2")
    got = tilestream.compute(scene(red=[1, 1, 1], qa=qa), expressions={"d": "distance(cloud)"})
    np.testing.assert_array_equal(got.d[0], [np.nan, 30, 60])


@pytest.mark.parametrize("name", ["x", "spatial_ref", "quality", "mask"])
def test_names_that_every_product_has_are_refused(name):
    with pytest.raises(InputError, match=f"the name {name} is taken"):
        tilestream.explain(landsat(), expressions={name: "nir - red"})


def test_a_flag_that_masks_leaves_the_recipes_outputs_as_they_are():
    source = scene(red=[0.1, 0.6], nir=[0.3, 0.3])
    got = tilestream.compute(source, recipe="indices", expressions={"cloud": "red > 0.5"})
    np.testing.assert_allclose(got.ndvi[0], [0.5, np.nan], atol=1e-6)
    assert not got.attrs["tilestream"]["warnings"]


def test_a_mosaic_does_not_mix_formulas(tmp_path):
    def made(name, formula):
        formulas = {"v": "2 * w", "w": formula}
        return tilestream.run(landsat(), tmp_path / name, expressions=formulas).location

    one, other = made("one.zarr", "nir - red"), made("other.zarr", "nir / red")
    place = {"crs": "EPSG:32633", "resolution": 30, "outputs": "v"}
    with pytest.raises(InputError, match="its w is nir / red, and the mosaic's is nir - red"):
        tilestream.mosaic([one, other], tmp_path / "m.zarr", **place)
    with pytest.raises(InputError, match=r"its v is 2 \* w, and the mosaic's is nir"):
        tilestream.mosaic([one], tmp_path / "m.zarr", expressions={"v": "nir"}, **place)
