import json
from pathlib import Path

import jsonschema
import pytest
from PIL import Image

from tests.scenes import command
from tilestream.checks import golden
from tilestream.checks.benchmark import measure, tune
from tilestream.checks.catalog import CheckCatalog
from tilestream.checks.recipes import EXPRESSIONS
from tilestream.cli import main
from tilestream.device.tuning import read_tuning
from tilestream.model.expression import FUNCTIONS, parse
from tilestream.model.recipe import RECIPE_FOLDER
from tilestream.plan.resolve import expressions

SCHEMA = json.loads((Path(__file__).parents[2] / "schemas/bench.schema.json").read_text())
PLUGINS = """from pathlib import Path
from tilestream import Input, Output, Parameter, PixelKernel
def declare(name, **more):
    return PixelKernel(name=name, version=2, source=Path(__file__).with_name(f"{name}.cl"),
                       inputs=[Input("red")], outputs=[Output(f"{name}_value")], **more)
right, wrong = (declare(name, reference=lambda red: 2 * red) for name in ("right", "wrong"))
crash, needy = declare("crash"), declare("needy", parameters=[Parameter("gain")])
"""


def test_every_kernel_and_recipe_has_golden_values():
    catalog = CheckCatalog()
    tried = {name.partition("+")[0] for name in catalog.recipes}
    # landsat-standard includes the first, and the second only adds to its outputs.
    assert {path.stem for path in RECIPE_FOLDER.glob("*.toml")} - tried == {
        "masks",
        "landsat-delivery",
    }
    assert sorted(golden.recorded_values()) == sorted(
        [*catalog.recipes, *catalog.registry.built_in]
    )
    results = catalog.case("tes", "cpu").results(golden.SHAPE)
    assert "is known" in golden.discrepancy("tes", {n: 1.01 * v for n, v in results.items()})


@pytest.mark.parametrize("name", golden.recorded_values())
def test_the_golden_values_are_current(name):
    results = CheckCatalog().case(name, "cpu").results(golden.shape_for(name))
    assert golden.discrepancy(name, results) is None, "python -m tilestream.checks.golden"
    assert all(
        each.count(None) <= golden.PIXELS // 2 for each in golden.recorded_values()[name].values()
    )


def test_the_test_case_of_expressions_has_every_operation():
    used = {term.operation for text in EXPRESSIONS.values() for term in parse(text)}
    assert used >= {*expressions._CODE, *FUNCTIONS} - {"column_distance"}  # a step of `distance`


@pytest.mark.slow
def test_only_what_passes_its_check_is_timed(tmp_path):
    (tmp_path / "mine.py").write_text(PLUGINS)
    bodies = {"right": "return red + red;", "wrong": "return red;", "needy": "return gain * red;"}
    for name, body in (bodies | {"crash": "return *(volatile __global float *)8;"}).items():
        arguments = "float red" + ", float gain" * (name == "needy")
        (tmp_path / f"{name}.cl").write_text(f"float {name}({arguments}) {{ {body} }}")
    names = "right", "wrong", "needy", "crash"
    options = "--plugins", tmp_path, "--json", tmp_path / "a.json"
    done = command("bench", *names, *options, afresh=True)
    assert done.returncode == 1 and "wrong failed its check" in done.stdout, done.stderr
    results = json.loads((tmp_path / "a.json").read_text())
    jsonschema.validate(results, SCHEMA)
    right, *others = results["devices"][0]["measurements"]
    assert [(m["check"], m["mpx_per_s"]) for m in others] == [
        (check, None) for check in ("failed", "skipped", "failed")
    ]
    assert (right["detail"], right["bytes_per_pixel"]) == ("its reference", pytest.approx(10, 0.01))
    assert right["gb_per_s"] == pytest.approx(right["mpx_per_s"] / 100, 0.01)


@pytest.mark.slow
def test_results_are_compared_and_only_a_slower_same_device_is_a_regression(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(measure, "SWEEP", (1, 2))
    assert main(["bench", "lst", "middle", "--json", "a.json", "-q"]) == 0
    results = json.loads(Path("a.json").read_text())
    device = results["devices"][0]
    assert [round(size["pixels"], -5) for size in device["sweep"]] == [1e6, 2e6]
    device["measurements"][0]["mpx_per_s"] /= 2
    Path("slower.json").write_text(json.dumps(results), "utf-16")
    device["name"] = "another $^$"
    Path("other.json").write_text(json.dumps(results))
    Path("later.json").write_text(json.dumps(results | {"format": 2}))
    capsys.readouterr()
    for files, status, words in (
        (["a.json", "other.json", "--chart", "c.png"], 0, "(0.50x)"),
        (["a.json", "slower.json", "--chart", "c.png"], 1, "lst is 50% slower"),
        (["slower.json", "a.json"], 0, "(2.00x)"),
        (["a.json", "later.json"], 2, "format 2; upgrade"),
        (["a.json", "c.png"], 2, "not valid JSON"),
    ):
        assert main(["bench", "--compare", *files]) == status
        assert words in "".join(capsys.readouterr())
    with Image.open("c.png") as chart:
        assert len(chart.getcolors(1 << 16)) > 20


@pytest.mark.slow
def test_tuning_keeps_only_a_clear_gain(tmp_path, monkeypatch, context, capsys):
    """The runs are real, but their times are dictated, since a test cannot trust a clock."""
    run = tune.run

    def dictated(*given, **options):
        product, tuning = run(*given, **options), context.tuning
        product.stats.seconds = (0.8 if tuning.tile == 512 else 1) * (0.97 if tuning.group else 1)
        return product

    for name, value in {"SHAPE": (40, 50), "ROUNDS": 2, "run": dictated}.items():
        monkeypatch.setattr(tune, name, value)
    monkeypatch.setattr(context, "tuning", context.tuning)
    monkeypatch.setenv("TILESTREAM_CACHE", str(tmp_path))
    assert main(["bench", "--tune", "--device", "0"]) == 0
    assert "512: 1.25" in capsys.readouterr().out
    assert vars(read_tuning(context.device)) == {"tile": 512, "group": None, "threads": None}
