"""The files of one scene, and their signature."""

import json
import posixpath
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any, Literal
from urllib.parse import unquote

from tilestream.io.storage.listing import Disk, FolderEntry, Tree
from tilestream.io.storage.locations import is_url
from tilestream.model.text import decode
from tilestream.server.sources import names
from tilestream.server.sources.base import FileSignature
from tilestream.server.sources.grouping import Found, Layout, layout

MAX_FILES = 200_000
MAX_ASSETS = 256


@dataclass(frozen=True)
class Contents:
    """`other` is what has a scene's name but is none: a mosaic, an array, or any other JSON."""

    kind: Layout | Literal["file", "item", "other"]
    files: Mapping[str, FolderEntry]
    temporary: tuple[FolderEntry, ...] = ()  # no part of the scene, but a sign that more is coming
    assets: tuple[str, ...] = ()  # of an item: addresses that are not scenes of their own
    lacking: bool = False

    @property
    def signature(self) -> FileSignature:
        return FileSignature.of((key, e.size, e.time, e.etag) for key, e in self.files.items())


def contents(tree: Tree, found: Found) -> Contents | None:
    """None if it has gone, or is a folder that is not one scene."""
    if found.kind == "folder":
        return _of_folder(tree, found.top)
    entries = [entry for entry in map(tree.again, found.entries) if entry]
    if not entries or entries[0].address != found.top.address:
        return None
    if found.kind == "item":
        return _of_item(tree, entries[0])
    if found.kind == "pair":
        return Contents("file", {e.name: e for e in entries}, lacking=len(entries) < 2)
    return gathered("file" if found.kind == "file" else "landsat", ((e.name, e) for e in entries))


def gathered(kind: Layout | Literal["file"], listed: Iterable[tuple[str, FolderEntry]]) -> Contents:
    files, temporary = {}, []
    for key, entry in islice(listed, MAX_FILES):
        if kind != "file" and names.is_temporary(entry.name):
            temporary.append(entry)
        elif entry.kind != "folder" and _is_read(kind, entry.name):
            files[key] = entry
    return Contents(kind, files, tuple(temporary))


def _is_read(kind: str, name: str) -> bool:
    """A thumbnail or a checksum that comes late does not make a new version."""
    if kind in ("landsat", "bands"):
        return name.lower().endswith(names.TIFF) or names.mtl_of(name) is not None
    return kind != "sen3" or name == names.MANIFEST or name.endswith(".nc")


def _of_folder(tree: Tree, folder: FolderEntry) -> Contents | None:
    entries = tree.entries(folder.address)
    kind = layout(tree, folder, entries)
    if kind is None:
        return None
    if kind != "zarr":
        return gathered(kind, ((entry.name, entry) for entry in entries))
    root = {entry.name: entry for entry in entries}
    is_array = ".zarray" in root or "shape" in document(tree, root.get("zarr.json"))
    if is_array or provenance(tree, root).get("kind") == "mosaic":
        return Contents("other", {})
    return gathered(kind, tree.below(folder.address))


def document(tree: Tree, entry: FolderEntry | None) -> dict[str, Any]:
    """Empty if it is absent, cut short, or not a JSON object."""
    return _parsed(tree.text(entry)) if entry else {}


def _parsed(text: str | bytes) -> dict[str, Any]:
    try:
        return table(json.loads(text))
    except (ValueError, RecursionError):
        return {}


def table(value: Any) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}


def provenance(tree: Tree, files: Mapping[str, FolderEntry]) -> dict[str, Any]:
    """What tilestream recorded in a store, if it wrote it."""
    attrs = table(document(tree, files.get("zarr.json")).get("attributes"))
    return table((attrs or document(tree, files.get(".zattrs"))).get("tilestream"))


def _of_item(tree: Tree, file: FolderEntry) -> Contents:
    text = decode(tree.text(file), file.name)
    item, files = _parsed(text), {file.name: file}
    from tilestream.io.readers.stac.assets import is_stac  # which brings GDAL

    if not is_stac(text) or str(item.get("type", "Feature")).lower() != "feature":
        return Contents("other", files)
    assets, lacking = [], not item
    for asset in islice(table(item.get("assets")).values(), MAX_ASSETS):
        if not (address := _beside(tree, file, str(table(asset).get("href")))):
            continue
        if not (entry := tree.entry(address)):
            lacking = True
            continue
        assets += [entry.address, posixpath.dirname(entry.address)]
        if entry.kind == "folder":
            inner = gathered("zarr", tree.below(entry.address)).files
            files |= {f"{entry.name}/{key}": part for key, part in inner.items()}
        else:
            files[posixpath.relpath(address, posixpath.dirname(file.address))] = entry
        if len(files) > MAX_FILES:
            break
    return Contents("item", files, assets=tuple(assets), lacking=lacking)


def _beside(tree: Tree, item: FolderEntry, href: str) -> str | None:
    """The address of an asset that is read and that travels with its item."""
    href = unquote(href).removeprefix("file://").rstrip("/")
    is_read = href.lower().endswith((*names.TIFF, ".zarr")) or names.mtl_of(href[-255:])
    if not is_read or is_url(href) or len(href) > 255 or not href.isprintable():
        return None
    if href.startswith("/") and not isinstance(tree, Disk):
        return None
    scheme, separator, path = item.address.rpartition("://" if is_url(item.address) else "\0")
    address = scheme + separator + posixpath.normpath(posixpath.join(posixpath.dirname(path), href))
    return address if tree.roots.holds(address) else None
