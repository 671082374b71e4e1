"""Chooses among MODIS files by their names, and makes a day's GA and GQ one scene."""

import posixpath
from collections.abc import Iterable

from tilestream.io.readers.modis.filenames import Name, parse
from tilestream.io.storage.listing import FolderEntry, Tree
from tilestream.server.config import Modis
from tilestream.server.sources.grouping import Found


def chosen(listed: Iterable[Found], wanted: Modis | None) -> list[Found]:
    """With `wanted`, nothing else is a scene."""
    scenes, daily = [], []
    for found in listed:
        name = parse(found.top.name) if found.kind == "file" else None
        if wanted and not (name and wanted.takes(name)):
            continue
        if name and found.top.kind == "file" and is_paired(name, wanted):
            daily.append((name, found.top))
        else:
            scenes.append(found)
    return scenes + _pairs(daily)


def is_paired(name: Name, wanted: Modis | None) -> bool:
    return name.sibling is not None and not (wanted and wanted.leaves_out(name.sibling.product))


def pair_of(tree: Tree, entry: FolderEntry, name: Name) -> Found:
    """The scene of one daily file, as a watch would find it."""
    files = [(name, entry)]
    for folder in name.sibling_folders(posixpath.dirname(entry.address)):
        if tree.roots.holds(folder) and tree.entry(folder):
            listed = ((parse(e.name), e) for e in tree.entries(folder) if e.kind == "file")
            files += [(other, e) for other, e in listed if other and other.series == name.sibling]
    return next(found for found in _pairs(files) if entry in found.entries)


def _pairs(files: Iterable[tuple[Name, FolderEntry]]) -> list[Found]:
    """As the reader pairs them. GA comes first, and of each only the latest counts."""
    latest = {
        (posixpath.dirname(entry.address), name.series): entry
        for name, entry in sorted(files, key=lambda file: (file[0].product, file[0].produced))
    }
    scenes, taken = [], set()
    for (folder, name), entry in latest.items():
        if entry.address not in taken:
            assert name.sibling
            near = (latest.get((each, name.sibling)) for each in name.sibling_folders(folder))
            others = [other for other in near if other][: name.product.endswith("GA")]
            taken |= {other.address for other in others}
            scenes.append(Found("pair", (entry, *others)))
    return scenes
