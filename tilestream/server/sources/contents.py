"""The files of one scene that has been found: their signature, and whether all have arrived."""

import posixpath
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import islice

from tilestream.io.readers.base import Reader
from tilestream.io.readers.listed_files import ListedFiles
from tilestream.io.storage.file_names import is_temporary
from tilestream.io.storage.listing import FolderEntry, Tree
from tilestream.server.sources.base import FileSignature
from tilestream.server.sources.finding import FoundScene, reader_of_folder

MAX_FILES = 200_000


@dataclass
class Contents:
    """What a scene consists of at one moment.

    Attributes
    ----------
    top
        The file or folder that names it.
    reader
        Its reader; None if it could not be looked at.
    files
        Its files, by their paths from its folder. There are none if it only has a scene's name,
        as a mosaic, an array or any JSON file may.
    temporary
        Unfinished downloads. They are no part of the scene, but a sign that more is coming.
    linked
        The addresses of the files and folders that it links to, which are not scenes of their own.
    lacks_files
        Whether it names files that are not there.
    listed
        The files as the reader was shown them, with the texts that it read.
    """

    top: FolderEntry
    reader: Reader | None
    files: dict[str, FolderEntry] = field(default_factory=dict)
    temporary: list[FolderEntry] = field(default_factory=list)
    linked: list[str] = field(default_factory=list)
    lacks_files: bool = False
    listed: ListedFiles | None = None

    @property
    def is_scene(self) -> bool:
        return bool(self.files) or self.lacks_files

    @property
    def signature(self) -> FileSignature:
        stamps = ((path, file.size, file.time, file.etag) for path, file in self.files.items())
        return FileSignature.of(stamps)

    def is_complete(self) -> bool:
        """Return whether the scene looks as if all of it has arrived."""
        if any(file.kind == "link" for file in self.files.values()):
            return True  # so that it is refused at once
        if self.lacks_files or self.reader is None or self.listed is None:
            return False
        return self.reader.is_complete(self.listed.with_entries(self.files))

    def other_addresses(self) -> list[str]:
        """Return the addresses under which the scene may have been taken before."""
        if self.reader is None or self.listed is None:
            return []
        files = self.listed.with_entries(self.files)
        return [f"{files.folder_address}/{name}" for name in self.reader._other_addresses(files)]

    def add(self, listed: Iterable[tuple[str, FolderEntry]]) -> None:
        """Add files, up to the limit, by their paths from the scene's folder."""
        for path, entry in islice(listed, max(MAX_FILES - len(self.files), 0)):
            if is_temporary(entry.name) and entry != self.top:
                self.temporary.append(entry)
            else:
                self.files[path] = entry


def contents_of(tree: Tree, found: FoundScene) -> Contents | None:
    """Look at a scene's files again. Return None if it has gone, or is a folder but no scene."""
    if found.is_folder:
        entries = tree.entries(found.top.address)
        reader = reader_of_folder(tree, found.top, entries)
        return contents_for(reader, tree, found.top, entries) if reader else None

    entries = [entry for entry in map(tree.refreshed, found.entries) if entry]
    if not entries or entries[0].address != found.top.address:
        return None
    top = entries[0]
    if found.reader is None or top.kind == "link":
        return Contents(top, found.reader, {entry.name: entry for entry in entries})
    contents = contents_for(found.reader, tree, top, entries)
    contents.lacks_files |= found.lacks_files
    return contents


def contents_for(
    reader: Reader, tree: Tree, top: FolderEntry, entries: Sequence[FolderEntry]
) -> Contents:
    """Ask a reader which files make up the scene that `top` names, and look them up."""
    contents = Contents(top, reader)
    temporary = [entry for entry in entries if is_temporary(entry.name) and entry != top]
    left_out = {entry.name for entry in temporary}
    listed = {
        entry.name: entry
        for entry in entries
        if entry.kind != "folder" and entry.name not in left_out
    }
    files = ListedFiles(tree, top, listed)
    contents.listed = files
    members = reader.members(files)
    if members is None:
        return contents

    contents.temporary += temporary
    for path in members:
        if path == ".":
            contents.add(tree.below(files.folder_address))
        elif path in listed:
            contents.add([(path, listed[path])])
        else:
            _add_linked(contents, tree, files, path)
    return contents


def _add_linked(contents: Contents, tree: Tree, files: ListedFiles, path: str) -> None:
    """Add a file or folder that a scene links to, as a STAC item does to its assets."""
    address = files.address_of(path)
    if address is None or len(contents.files) >= MAX_FILES:
        return
    entry = tree.entry(address)
    if entry is None:
        contents.lacks_files = True
        return
    addresses = (entry.address, posixpath.dirname(entry.address))
    contents.linked += [address for address in addresses if address != contents.top.address]
    if entry.kind == "folder":
        contents.add((f"{entry.name}/{inner}", file) for inner, file in tree.below(entry.address))
    else:
        contents.files[posixpath.relpath(address, files.folder_address)] = entry
