import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import tilestream
from tests.scenes import WATER, command, image, kernel, scene
from tilestream import InputError, Output, Parameter, Table, TilestreamWarning, WindowKernel
from tilestream.kernels.registry import Registry

EXAMPLE = Path(__file__).parents[2] / "plugins/chlorophyll"
DECLARATION = """
from pathlib import Path
from tilestream import Input, Output, PixelKernel
k = PixelKernel(name="{0}", version=1, source=Path(__file__).with_suffix(".cl"),
                inputs=[Input("red")], outputs=[Output("{0}_value")])
"""


def plugin(folder, name, body="return 2 * red;"):
    (folder / f"{name}.py").write_text(DECLARATION.format(name))
    (folder / f"{name}.cl").write_text(
        f"// A comment.\nfloat {name}(float red) {{\n    {body}\n}}\n"
    )


def run(declared, source=None, **options):
    outputs = [output.name for output in declared.outputs]
    return tilestream.compute(
        source or scene(red=[0.25]), outputs=outputs, plugins=[declared], **options
    )


@pytest.mark.slow
def test_the_example_installs_and_is_found_by_its_entry_point(tmp_path, monkeypatch):
    line = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-build-isolation"]
    subprocess.run([*line, "--target", tmp_path, EXAMPLE], check=True, capture_output=True)
    monkeypatch.syspath_prepend(tmp_path)
    assert Registry().origins["ndvi"] == "built in" and Registry()["oc2"].version == 1
    assert all(check.passed is not False for check in tilestream.check_kernel("oc2"))
    qa = image(np.uint16([WATER, WATER, 21824]), flag_scheme="landsat-c2")
    lake = scene(blue=[0.02, 0.16, 0.02], green=[0.02] * 3, qa=qa)
    got = tilestream.compute(lake, outputs="chlorophyll")["chlorophyll"][0]
    np.testing.assert_allclose(got, [10**0.319 - 0.071, np.nan, np.nan], rtol=1e-6)


@pytest.mark.slow
def test_broken_plugins_do_not_stop_the_others(tmp_path):
    plugin(tmp_path, "good")
    plugin(tmp_path, "ndvi")
    plugin(tmp_path, "uncompilable", "return oops;")
    (tmp_path / "raises.py").write_text("import numpy\nraise SystemExit('no')")
    (tmp_path / "unparsable.py").write_text("def (")
    with pytest.warns(TilestreamWarning) as said:
        result = tilestream.compute(
            scene(red=[0.1], nir=[0.3]), outputs="good_value,ndvi", plugins=tmp_path
        )
    assert (result.good_value, result.ndvi) == pytest.approx((0.2, 0.5))
    text = "\n".join(str(warning.message) for warning in said)
    assert "raises.py:2" in text and "unparsable.py" in text and "name is taken" in text
    checked = command("kernels", "--check", "--plugins", tmp_path)
    assert (
        checked.returncode == 1
        and "uncompilable.cl:3" in checked.stdout
        and "Mpx/s" in checked.stdout
    )


def test_a_compile_error_points_at_the_authors_line(tmp_path):
    (folder := tmp_path / "mis núcleos").mkdir()
    plugin(folder, "typo", "return 2 * rde;")
    with pytest.raises(InputError, match=r"mis núcleos/typo\.cl:3:\d+.*rde"):
        tilestream.compute(scene(red=[0.1]), outputs="typo_value", plugins=folder)


def test_arguments_are_matched_by_name_not_by_order(tmp_path):
    code = (
        "void mine(float *b, int n, float nir, table t, float red, float *a) { "
        "*a = red - nir; *b = lookup(t, n); }"
    )
    more = {
        "parameters": [Parameter("n", 1, type=int), Table("t", [5, 6])],
        "outputs": [Output("a"), Output("b")],
    }
    declared, source = (
        kernel(tmp_path, code, inputs=("red", "nir"), **more),
        scene(red=[3], nir=[1]),
    )
    assert [float(v[0, 0]) for v in run(declared, source).values()] == [2, 6]
    assert run(declared, source, settings={"n": 2, "t": "1,2,3"}).b == 3
    assert np.isnan(run(declared, source, settings={"n": 9}).b)
    with pytest.raises(InputError, match="whole number"):
        run(declared, source, settings={"n": 1.5})


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("float other(float red) { return red; }", "no float or void function called mine"),
        ("\nfloat mine(float rouge) { return rouge; }", "mine.cl:2: mine takes 'rouge'"),
        ("float mine(int red) { return red; }", "must take red as float"),
        ("void mine(float red) {}", "no argument for mine_value"),
    ],
)
def test_a_function_that_does_not_match_its_declaration_is_refused(tmp_path, code, message):
    with pytest.raises(InputError, match=message):
        run(kernel(tmp_path, code))


def test_values_that_packing_cannot_hold_are_flagged_not_wrapped(tmp_path):
    declared = kernel(
        tmp_path,
        "float mine(float red) { return 1000 + red; }",
        outputs=[Output("v", range=(1000, 1010))],
    )
    options = {"outputs": "v,quality", "plugins": [declared]}
    product = tilestream.run(
        scene(red=[0, 3.3, 10, 17, -1e30]), tmp_path / "o.zarr", **options
    ).open()
    np.testing.assert_allclose(
        product.v[0], [1000, 1003.3, 1010, np.nan, np.nan], atol=1e-4, rtol=0
    )
    assert list(product.quality[0]) == [0, 0, 0, 64, 64] and product.v.encoding["dtype"] == "i2"


@pytest.mark.parametrize(
    ("fault", "body", "more"),
    [
        ("no-data", "(float red) { return fmax(red, 0.5f); }", {}),
        (
            "no-data",
            "(float red, float nir) { return nir > 0.9f ? 1 : red + nir; }",
            {"inputs": ("red", "nir")},
        ),
        ("tiles", "(float red) { return red + get_global_id(1); }", {}),
        (
            "tiles",
            "(window red) { return neighbour(red, 0, 0) + fmax(neighbour(red, 2, 0), 0); }",
            {"kind": WindowKernel, "halo": 1},
        ),
        ("reference", "(float red) { return red * 1.001f; }", {"reference": lambda red: red}),
    ],
)
def test_the_check_catches_a_planted_fault(tmp_path, fault, body, more):
    checks = tilestream.check_kernel(kernel(tmp_path, f"float mine{body}", **more))
    assert [check.name for check in checks if check.passed is False] == [fault]
