"""Imports run one way, through every module of the package."""

import ast
from functools import cache
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import tilestream

PACKAGE = Path(tilestream.__file__).parent

# From the bottom up. A name stands for a module, or for all in a folder that no longer name takes.
# A module may import what has its own name here, and what is on an earlier line.
LAYERS = """
    _version
    model
    kernels geometry
    plan.bundle plan.resampling io.storage device
    plan.graph io.formats
    plan.resolve plan.schedule io.writers
    plan.codegen io.readers
    plan.memory io.settings
    plan.planner
    plan.mosaic
    engine
    products exports mosaics.storage
    mosaics.request mosaics.notes zonal describe demo.simulation
    mosaics.scenes checks
    mosaics.compute
    mosaics
    server.config server.events server.log
    server.sources
    server.pipeline
    server.http
    server.maps
    server.http.app
    server
    demo
    __init__
    cli
    __main__
"""
HEIGHT = {name: n for n, line in enumerate(LAYERS.split("\n")) for name in line.split()}


def module_of(path):
    return ".".join(path.relative_to(PACKAGE).with_suffix("").parts)


def layer_of(module):
    names = [name for name in HEIGHT if f"{module}.".startswith(f"{name}.")]
    assert names, f"{module} is in no layer; add it to LAYERS"
    return max(names, key=len)


def resolved(name):
    """The module that a dotted name of the package is, or is defined in."""
    parts = name.split(".")[1:]
    if parts and PACKAGE.joinpath(*parts).with_suffix(".py").exists():
        return ".".join(parts)
    if PACKAGE.joinpath(*parts, "__init__.py").exists():
        return ".".join([*parts, "__init__"])
    return resolved(name.rpartition(".")[0])


def imported_names(nodes):
    for node in nodes:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def own_modules(nodes):
    return {resolved(name) for name in imported_names(nodes) if name.split(".")[0] == "tilestream"}


def upward_imports(module, tree):
    own = layer_of(module)
    return [
        other
        for other in sorted(own_modules(ast.walk(tree)))
        if layer_of(other) != own and HEIGHT[layer_of(other)] >= HEIGHT[own]
    ]


@cache
def trees():
    """Every module that has more than a docstring."""
    parsed = {module_of(path): ast.parse(path.read_text()) for path in PACKAGE.rglob("*.py")}
    return {
        module: tree
        for module, tree in parsed.items()
        if len(tree.body) > bool(ast.get_docstring(tree))
    }


def test_no_module_imports_from_a_higher_layer():
    upward = {module: upward_imports(module, tree) for module, tree in trees().items()}
    assert {module: others for module, others in upward.items() if others} == {}


@pytest.mark.parametrize(
    "line",
    [
        "import tilestream",
        "import tilestream.cli.commands",
        "from tilestream import run",
        "from tilestream import describe",
        "from tilestream.plan import planner",
        "def later():\n    from tilestream.engine.tiles import Tile",
    ],
)
def test_every_spelling_of_an_upward_import_is_seen(line):
    assert upward_imports("plan.graph", ast.parse(line))


def test_imports_at_the_top_of_modules_make_no_circle():
    graph = {module: own_modules(tree.body) for module, tree in trees().items()}
    assert len(list(TopologicalSorter(graph).static_order())) >= len(graph)


def test_only_the_device_layer_imports_pyopencl():
    for module, tree in trees().items():
        if any(name.startswith("pyopencl") for name in imported_names(ast.walk(tree))):
            assert layer_of(module) == "device", module


def test_no_layer_above_io_imports_a_formats_reader():
    """The daemon's configuration is the exception, since `modis` is one of its keys."""
    formats = [path.parent.name for path in PACKAGE.glob("io/readers/*/reader.py")]
    readers = tuple(f"io.readers.{name}." for name in formats)
    for module, tree in trees().items():
        if not module.startswith(("io.", "server.config")):
            assert not any(m.startswith(readers) for m in own_modules(ast.walk(tree))), module


def test_no_module_hides_a_public_name():
    """Importing `tilestream.export` as a module would replace the function of that name."""
    assert not {path.stem for path in PACKAGE.iterdir()} & set(tilestream.__all__)


def test_a_class_name_has_one_meaning():
    homes = {}
    for module, tree in trees().items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef):
                homes.setdefault(node.name.lstrip("_"), []).append(module)
    assert {name: modules for name, modules in homes.items() if len(modules) > 1} == {}
