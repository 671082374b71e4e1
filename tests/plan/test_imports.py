"""The parts of `tilestream.plan` import one another in one direction only."""

import ast
from pathlib import Path

import tilestream.plan

FOLDER = Path(tilestream.plan.__file__).parent
ORDER = [
    "bundle",
    "resampling",
    "graph",
    "resolve",
    "schedule",
    "codegen",
    "memory",
    "planner",
    "mosaic",
]


def imported_parts(path):
    for node in ast.walk(ast.parse(path.read_text())):
        if not isinstance(node, ast.ImportFrom):
            continue
        if node.module == "tilestream.plan":
            yield from (alias.name for alias in node.names)
        elif node.module.startswith("tilestream.plan."):
            yield node.module.split(".")[2]


def test_each_part_imports_only_those_before_it():
    for path in FOLDER.rglob("*.py"):
        importer = path.relative_to(FOLDER).parts[0].removesuffix(".py")
        for imported in imported_parts(path):
            assert ORDER.index(imported) <= ORDER.index(importer), (path, imported)
