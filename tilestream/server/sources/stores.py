"""Whether a Zarr store has all of its metadata and chunks."""

import math
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from tilestream.io.storage.destination import is_chunk
from tilestream.io.storage.listing import FolderEntry, Tree
from tilestream.io.storage.locations import UNFINISHED
from tilestream.server.sources.contents import document, provenance, table
from tilestream.server.sources.names import ZARR_DOCUMENTS

MAX_NODES = 256
_CHUNK = re.compile(r"(.+?)/(?:c|(?:c[/.])?\d+(?:[/.]\d+)*)")


def is_whole_store(tree: Tree, files: Mapping[str, FolderEntry]) -> bool:
    keys = [key for key, file in files.items() if file.name in ("zarr.json", ".zarray")]
    if UNFINISHED in files or len(keys) > MAX_NODES or not all(f.size for f in files.values()):
        return False
    nodes = {key.rpartition("/")[0]: document(tree, files[key]) for key in keys}
    arrays = {path: about for path, about in nodes.items() if "shape" in about}
    has_root = "zarr.json" in files or files.keys() >= {".zgroup", ".zattrs"}
    if not (has_root and arrays and all(nodes.values())):
        return False

    listed = table(table(nodes.get("", {}).get("consolidated_metadata")).get("metadata"))
    promised = {f"{path}/zarr.json" for path in listed}
    promised |= {*table(document(tree, files.get(".zmetadata")).get("metadata"))}
    stored = Counter(_owner(key, arrays) for key, file in files.items() if _is_data(key, file))
    if not promised <= files.keys() or stored[None]:
        return False

    made = provenance(tree, files)
    if "chunk_bytes" in made:
        if made["chunk_bytes"] != sum(file.size for key, file in files.items() if is_chunk(key)):
            return False
        named = made.get("arrays")
        if isinstance(named, list) and not all(str(name) in arrays for name in named):
            return False
        if "zarr.json" not in files and not all(f"{path}/.zattrs" in files for path in arrays):
            return False
        arrays = {path: about for path, about in arrays.items() if _rank(about) < 2}
    # A scalar that equals its fill value, as a grid mapping does, is commonly not stored.
    return all(stored[path] >= _chunks(about) for path, about in arrays.items() if _rank(about))


def _is_data(key: str, file: FolderEntry) -> bool:
    return file.name not in ZARR_DOCUMENTS and _CHUNK.fullmatch(key) is not None


def _owner(key: str, arrays: Mapping[str, Any]) -> str | None:
    while key := key.rpartition("/")[0]:
        if key in arrays:
            return key
    return None


def _rank(about: Mapping[str, Any]) -> int:
    return len(about["shape"]) if isinstance(about["shape"], list) else 0


def _chunks(about: Mapping[str, Any]) -> int:
    """How many a full array has; none if its metadata makes no sense."""
    try:
        chunk = about.get("chunks") or about["chunk_grid"]["configuration"]["chunk_shape"]
        sides = zip(about["shape"][:32], chunk, strict=True)
        return math.prod(math.ceil(side / step) for side, step in sides)
    except (LookupError, TypeError, ValueError, ArithmeticError):
        return 0
