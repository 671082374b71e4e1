"""Which of a folder's entries make which scenes, from their names alone."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Literal, NamedTuple

from tilestream.io.readers.band_roles import is_role
from tilestream.io.storage.listing import FolderEntry, Tree
from tilestream.io.storage.locations import UNFINISHED
from tilestream.server.sources import names

Layout = Literal["zarr", "sen3", "landsat", "bands"]
_SINGLE = (*names.TAR, *names.GRANULE, ".zip")
_ACQUISITION = len("LC08_L1TP_014031_20180106")  # some copies cut their bands' names here


class Found(NamedTuple):
    """A scene, unless its contents say otherwise. The first entry gives its address."""

    kind: Literal["file", "item", "loose", "pair", "folder"]
    entries: tuple[FolderEntry, ...]

    @property
    def top(self) -> FolderEntry:
        return self.entries[0]


def layout_by_name(name: str) -> Layout | None:
    name = name.lower()
    return "zarr" if name.endswith(".zarr") else "sen3" if name.endswith(".sen3") else None


def layout(tree: Tree, folder: FolderEntry, entries: Sequence[FolderEntry]) -> Layout | None:
    """The kind of scene that a folder is; None if it is only a place where scenes may be."""
    if named := layout_by_name(folder.name):
        return named
    present = {entry.name for entry in entries}
    if not present.isdisjoint((*names.ZARR_DOCUMENTS, UNFINISHED)):
        return "zarr"
    if names.MANIFEST in present:
        return "sen3"
    found = _of_images(folder.name, [e for e in entries if not names.is_ignored(e.name)])
    return None if found and tree.roots.includes(folder.address) else found


def _of_images(name: str, entries: Sequence[FolderEntry]) -> Layout | None:
    groups = _landsat_groups(entries)
    described = {key for key, group in groups.items() if mtls(group)}
    scenes = {key for key in groups if key in described or names.product(key)} or set(groups)
    if len(scenes) > 1:
        return None
    if described and names.product(name):
        return "landsat"
    # A folder named for a date is likely to get more scenes, and would then stop being one.
    if re.fullmatch(r"[\d_.-]+", name):
        return None
    lowered = [entry.name.lower() for entry in entries]
    if any(e.kind == "folder" for e in entries) or any(n.endswith(_SINGLE) for n in lowered):
        return None
    if not described and any(n.endswith(names.JSON) and "_stac." not in n for n in lowered):
        return None
    stems = (n.rpartition(".")[0] for n in lowered if n.endswith(names.TIFF))
    return "landsat" if scenes else "bands" if any(map(is_role, stems)) else None


def mtls(entries: Sequence[FolderEntry]) -> list[FolderEntry]:
    """The one that the reader prefers comes first."""
    found = (e for e in entries if e.kind != "folder" and names.mtl_of(e.name) is not None)
    order = ("txt", "xml", "json")
    return sorted(found, key=lambda e: (order.index(e.name.lower().split(".")[-1]), len(e.name)))


def _landsat_groups(entries: Sequence[FolderEntry]) -> dict[str, list[FolderEntry]]:
    groups: dict[str, list[FolderEntry]] = defaultdict(list)
    for mtl in mtls(entries):
        groups[names.mtl_of(mtl.name) or ""].append(mtl)
    longer = {key[:_ACQUISITION]: key for key in groups}
    for entry in entries:
        if entry.kind != "folder" and (key := names.band_of(entry.name)) is not None:
            groups[key if key in groups else longer.get(key, key)].append(entry)
    return dict(groups)


def scenes_among(entries: Sequence[FolderEntry]) -> Iterator[Found]:
    """Those made of files, in a folder that is not itself a scene."""
    files = [entry for entry in entries if entry.kind != "folder"]
    groups = _landsat_groups([file for file in files if not names.is_ignored(file.name)])
    grouped = {entry.name for group in groups.values() for entry in group}
    described = {key: group for key, group in groups.items() if mtls(group[:1])}
    for file in files:
        if file.name in grouped:
            continue
        name = file.name.lower()
        key = names.product(name) if groups else None
        if names.is_ignored(file.name):
            if key and key in described:
                described[key].append(file)  # a band on its way
        elif file.kind == "link" or name.endswith((*_SINGLE, *names.TIFF)):
            yield Found("file", (file,))
        elif name.endswith(names.JSON):
            sidecar = key in described or (key in groups and name.endswith("_stac.json"))
            if not sidecar:
                yield Found("item", (file,))
    for group in described.values():
        yield Found("loose", tuple(group))
