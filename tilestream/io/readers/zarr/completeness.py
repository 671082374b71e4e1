"""Whether a Zarr store has all of its metadata and chunks."""

import math
import posixpath
import re
from collections import Counter
from collections.abc import Mapping
from typing import Any

from tilestream.io.readers.scene_files import SceneFiles, as_object
from tilestream.io.storage.file_names import ZARR_DOCUMENTS
from tilestream.io.storage.locations import UNFINISHED
from tilestream.io.storage.store_keys import is_chunk

MAX_NODES = 256  # groups and arrays, whose metadata is read
MAX_DIMENSIONS = 32
# The key of a chunk in Zarr v3 or v2: red/c/0/1, red/c.0.1, red/0.1, red/0/1 or spatial_ref/c.
_CHUNK_KEY = re.compile(r"(.+?)/(?:c|(?:c[/.])?\d+(?:[/.]\d+)*)")

Metadata = Mapping[str, Any]


def metadata(files: SceneFiles, key: str) -> dict[str, Any]:
    """Return one of a store's JSON documents; an empty one if it is absent or cut short."""
    return files.json_object(key) if key in files.names else {}


def provenance(files: SceneFiles) -> dict[str, Any]:
    """Return what tilestream recorded in a store, if it wrote it."""
    attributes = as_object(metadata(files, "zarr.json").get("attributes"))
    attributes = attributes or metadata(files, ".zattrs")
    return as_object(attributes.get("tilestream"))


def is_complete_store(files: SceneFiles) -> bool:
    """Return whether a store has the metadata and the chunks that its own metadata promises."""
    sizes = {key: files.size(key) for key in files.names}
    node_keys = [key for key in sizes if posixpath.basename(key) in ("zarr.json", ".zarray")]
    # A journal or an empty file shows that it is still being written. A store with too many groups
    # and arrays is not checked.
    if UNFINISHED in sizes or len(node_keys) > MAX_NODES or not all(sizes.values()):
        return False

    nodes = {posixpath.dirname(key): files.json_object(key) for key in node_keys}
    arrays = {path: node for path, node in nodes.items() if "shape" in node}
    has_root = "zarr.json" in sizes or sizes.keys() >= {".zgroup", ".zattrs"}
    if not (has_root and arrays and all(nodes.values())):
        return False
    if not _consolidated_keys(files, nodes.get("", {})) <= sizes.keys():
        return False

    chunk_counts = Counter(_array_of(key, arrays) for key in sizes if _is_chunk_key(key))
    if chunk_counts[None]:
        return False  # chunks of an array whose metadata is yet to come

    # tilestream stores no chunk that is all no-data, so its images are checked by their bytes.
    record = provenance(files)
    if "chunk_bytes" in record:
        if not _matches_record(record, sizes, arrays):
            return False
        arrays = {path: array for path, array in arrays.items() if _dimension_count(array) < 2}

    # A scalar that equals its fill value, as a grid mapping does, is commonly not stored.
    return all(
        chunk_counts[path] >= _chunk_count(array)
        for path, array in arrays.items()
        if _dimension_count(array)
    )


def _consolidated_keys(files: SceneFiles, root: Metadata) -> set[str]:
    """Return the documents that a store's consolidated metadata lists, in Zarr v3 or v2."""
    in_v3 = as_object(as_object(root.get("consolidated_metadata")).get("metadata"))
    in_v2 = as_object(metadata(files, ".zmetadata").get("metadata"))
    return {f"{path}/zarr.json" for path in in_v3} | set(in_v2)


def _matches_record(
    record: Metadata, sizes: Mapping[str, int], arrays: Mapping[str, Metadata]
) -> bool:
    """Return whether a store of tilestream's has the arrays and the bytes that it records."""
    if record["chunk_bytes"] != sum(size for key, size in sizes.items() if is_chunk(key)):
        return False
    names = record.get("arrays")
    if isinstance(names, list) and not all(str(name) in arrays for name in names):
        return False
    is_v3 = "zarr.json" in sizes
    return is_v3 or all(f"{path}/.zattrs" in sizes for path in arrays)


def _is_chunk_key(key: str) -> bool:
    is_document = posixpath.basename(key) in ZARR_DOCUMENTS
    return not is_document and _CHUNK_KEY.fullmatch(key) is not None


def _array_of(key: str, arrays: Mapping[str, Metadata]) -> str | None:
    """Return the path of the array that a chunk belongs to, or None if there is none."""
    path = posixpath.dirname(key)
    while path and path not in arrays:
        path = posixpath.dirname(path)
    return path or None


def _dimension_count(array: Metadata) -> int:
    return len(array["shape"]) if isinstance(array["shape"], list) else 0


def _chunk_count(array: Metadata) -> int:
    """Return how many chunks a full array has; 0 if its metadata makes no sense."""
    try:
        chunk_shape = array.get("chunks") or array["chunk_grid"]["configuration"]["chunk_shape"]
        sides = zip(array["shape"][:MAX_DIMENSIONS], chunk_shape, strict=True)
        return math.prod(math.ceil(side / chunk_side) for side, chunk_side in sides)
    except (LookupError, TypeError, ValueError, ArithmeticError):
        return 0
