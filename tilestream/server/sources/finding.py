"""Asks the readers which of the entries of a listing are scenes."""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from tilestream.io.readers.base import Reader
from tilestream.io.readers.registry import installed_readers
from tilestream.io.storage.file_names import is_ignored
from tilestream.io.storage.listing import FolderEntry, Tree


class FoundScene(NamedTuple):
    """Entries that are a scene by their names. Their contents may yet say otherwise.

    Attributes
    ----------
    entries
        One folder, or a group of files. The first gives the scene its address.
    reader
        The reader that grouped the files. A folder has none, since it is asked about again each
        time that it is listed; nor has a link that leads nowhere or out of the allowed roots.
    lacks_files
        Whether the reader named files of the group that are not there.
    """

    entries: tuple[FolderEntry, ...]
    reader: Reader | None = None
    lacks_files: bool = False

    @property
    def top(self) -> FolderEntry:
        return self.entries[0]

    @property
    def is_folder(self) -> bool:
        return self.top.kind == "folder"


def readers_with(preferred: Reader | None) -> list[Reader]:
    """Return the installed readers, behind one that a pipeline has configured for itself."""
    return [preferred, *installed_readers()] if preferred else list(installed_readers())


def scenes_among(entries: Iterable[FolderEntry], readers: Sequence[Reader]) -> Iterator[FoundScene]:
    """Group files into scenes. Each reader is offered those that no earlier one has taken."""
    untaken = {entry.address: entry for entry in entries if entry.kind != "folder"}
    for reader in readers:
        offered = dict(untaken)
        for group in reader.find(list(offered)):
            present = [offered[path] for path in group if path in offered]
            for entry in present:
                untaken.pop(entry.address, None)
            if group[0] in offered and not is_ignored(present[0].name):
                yield FoundScene(tuple(present), reader, lacks_files=len(present) < len(group))
    for entry in untaken.values():
        if entry.kind == "link" and not is_ignored(entry.name):
            yield FoundScene((entry,))  # its job will say what is wrong


def reader_of_folder(
    tree: Tree, folder: FolderEntry, entries: Sequence[FolderEntry]
) -> Reader | None:
    """Return the reader to which a folder is one scene; None if it is a place for scenes."""
    readers = installed_readers()
    names = [f"{entry.name}/" if entry.kind == "folder" else entry.name for entry in entries]
    reader = readers.of_folder(folder.name, []) or readers.of_folder(folder.name, names)
    if reader and tree.roots.is_root(folder.address):
        # More scenes will come to a root, so its files are taken one by one if they can be.
        paths = [entry.address for entry in entries if entry.kind != "folder"]
        if any(reader.find(paths)):
            return None
    return reader
