"""The packages of `tilestream.io` import only those below them."""

import ast
from pathlib import Path

import tilestream.io

LAYERS = ["storage", "formats", "writers", "readers"]


def imported_names(path):
    """Yield the full name of all that a module imports, within its functions too."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_within_io_run_one_way():
    folder = Path(tilestream.io.__file__).parent
    for level, layer in enumerate(LAYERS):
        higher = tuple(f"tilestream.io.{name}" for name in LAYERS[level + 1 :])
        for path in (folder / layer).rglob("*.py"):
            upward = [name for name in imported_names(path) if name.startswith(higher)]
            assert not upward, path
