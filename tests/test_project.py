"""What must hold for the project as a whole: schemas, stored formats, the docs."""

import json
import re
import tomllib
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import xarray as xr

import tilestream
from schemas.generate import schemas
from tests.scenes import command, landsat, store

ROOT = Path(__file__).parents[1]


def test_schemas_are_current_and_accept_what_ships():
    generated = schemas()
    for name, schema in generated.items():
        assert json.loads((ROOT / "schemas" / name).read_text()) == schema, (
            "run schemas/generate.py"
        )
    for pattern, name in (
        ("recipes/*", "recipe"),
        ("model/sensors/*", "sensor"),
        ("model/layouts/*", "layout"),
    ):
        schema = generated[f"{name}.schema.json"]
        jsonschema.Draft202012Validator.check_schema(schema)
        for path in (ROOT / "tilestream").glob(pattern):
            jsonschema.Draft202012Validator(schema).validate(tomllib.loads(path.read_text()))


def test_every_public_name_exists_and_is_documented():
    docs = "".join(path.read_text() for path in (ROOT / "docs").glob("*.md"))
    for name in tilestream.__all__:
        assert getattr(tilestream, name) and re.search(rf"`{name}\b", docs), name


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (ROOT / "docs" / page).read_text(), re.S)


def test_the_python_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store(landsat(), "scene.zarr")
    names = {}
    exec("\n".join(blocks("python.md", "python")), names)
    assert 290 < names["result"]["lst"].mean() < 310


@pytest.mark.slow
def test_the_kernel_page_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    store(landsat(), "scene.zarr")
    Path("mine").mkdir()
    Path("mine/savi.cl").write_text(blocks("kernels.md", "c")[0])
    Path("mine/savi.py").write_text(blocks("kernels.md", "python")[0])
    for line in blocks("kernels.md", "sh")[0].splitlines():
        done = command(*line.split()[1:])
        assert done.returncode == 0, done.stdout + done.stderr
    assert np.isfinite(xr.open_zarr("savi.zarr")["savi"]).any()


def test_the_recipe_page_runs(tmp_path):
    (tmp_path / "cover.toml").write_text(blocks("recipes.md", "toml")[0])
    result = tilestream.compute(landsat(), recipe=tmp_path / "cover.toml")
    assert (result["pv"].min(), result["pv"].max()) == (0, 1)
