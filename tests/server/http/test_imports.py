"""The maps lie between the base of the HTTP interface and its server."""

import ast
from pathlib import Path

import tilestream.server

SERVER = Path(tilestream.server.__file__).parent
BASE = {"models", "routing", "service"}


def imported(path, package):
    """The first part of each name that a file imports from a package of the server."""
    prefix = f"tilestream.server.{package}."
    names = []
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            names += [f"{node.module}.{alias.name}." for alias in node.names]
        elif isinstance(node, ast.Import):
            names += [f"{alias.name}." for alias in node.names]
    return {name.removeprefix(prefix).split(".")[0] for name in names if name.startswith(prefix)}


def test_the_maps_and_the_base_import_only_the_base():
    for path in [*SERVER.glob("maps/*.py"), *(SERVER / f"http/{name}.py" for name in BASE)]:
        assert imported(path, "http") <= BASE, path


def test_only_the_app_imports_the_maps():
    assert [path.name for path in SERVER.glob("http/*.py") if imported(path, "maps")] == ["app.py"]
