"""Whatever the code imports is declared in pyproject.toml, and not left to come with another."""

import ast
import re
import sys
import tomllib
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]

# The extra that must be enough for each folder's code.
EXTRAS = {"tilestream": "all", "schemas": "all", "tests": "test", "bench": "bench"}
# Modules whose distribution has another name.
DISTRIBUTIONS = {"PIL": "pillow", "epr": "pyepr", "xstatic": "XStatic-Leaflet"}
# Packages that several distributions share, as odc.geo of odc-geo and odc.stac of odc-stac.
NAMESPACES = {"odc"}
OUR_MODULES = {"tilestream", "schemas", "tests", "network_guard"}


def normalised(distribution):
    return re.sub(r"[-_.]+", "-", distribution).lower()


def declared(extra):
    """Return the distributions that installing tilestream with an extra asks for by name."""
    names = set()
    for requirement in [*PROJECT["dependencies"], *PROJECT["optional-dependencies"][extra]]:
        name, extras = re.match(r"([\w.-]+)(?:\[(.*?)\])?", requirement).groups()
        if name == "tilestream":
            names.update(*map(declared, extras.split(",")))
        else:
            names.add(normalised(name))
    return names


def imported_modules(source):
    """Yield the modules that source code imports anywhere, by statement or by `import_module`."""
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Import(names=names):
                yield from (alias.name for alias in names)
            case ast.ImportFrom(module=module, level=0):
                yield module
            case ast.Call(
                func=ast.Name(id="import_module") | ast.Attribute(attr="import_module"),
                args=[ast.Constant(value=module)],
            ):
                yield module


def needed_distributions(source, local_modules=()):
    """Return the distributions that source code needs, beside Python and the project itself."""
    needed = set()
    for module in imported_modules(source):
        top, *below = module.split(".")
        if top in sys.stdlib_module_names or top in OUR_MODULES or top in local_modules:
            continue
        if top in NAMESPACES:
            top = "-".join([top, *below[:1]])
        needed.add(normalised(DISTRIBUTIONS.get(top, top)))
    return needed


@pytest.mark.parametrize(("folder", "extra"), EXTRAS.items())
def test_every_import_is_declared(folder, extra):
    available = declared(extra)
    # The benchmarks are scripts, which import what lies beside them by its own name.
    local_modules = {path.stem for path in ROOT.glob("bench/*")} if folder == "bench" else ()
    undeclared = {}
    for path in (ROOT / folder).rglob("*.py"):
        for name in needed_distributions(path.read_text(), local_modules) - available:
            undeclared[name] = str(path.relative_to(ROOT))
    assert not undeclared, f"add these to pyproject.toml, so that [{extra}] brings them"


def test_imports_are_found_in_every_form():
    source = """
import os, numpy.linalg
from odc.geo.xr import assign_crs
def later():
    from PIL import Image
    return import_module("google_crc32c")
"""
    assert needed_distributions(source) == {"numpy", "odc-geo", "pillow", "google-crc32c"}
