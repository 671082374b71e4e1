"""The files of a scene as a listing of their folder shows them, for the daemon's questions."""

import posixpath
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path

from tilestream.io.formats.truncation import is_complete_file
from tilestream.io.readers.scene_files import SceneFiles
from tilestream.io.storage.listing import Disk, FolderEntry, Tree, open_file
from tilestream.io.storage.locations import is_url, redact
from tilestream.model.errors import InputError
from tilestream.model.text import decode

MAX_CHECKED = 256  # files of one scene that are looked at for truncation


class ListedFiles(SceneFiles):
    """A scene that was found in a watched folder, and may still be arriving.

    Sizes are those of the listing, and no link is followed out of the allowed roots. `top` is the
    file or folder that names the scene, and `entries` has its files by their names.
    """

    def __init__(self, tree: Tree, top: FolderEntry, entries: Mapping[str, FolderEntry]) -> None:
        super().__init__(top.address, ExitStack(), {})
        self._tree = tree
        self._top = top
        self._entries = entries
        self._names = list(entries)
        self._checked = 0

    @property
    def name(self) -> str:
        return self._top.name

    @property
    def is_folder(self) -> bool:
        return self._top.kind == "folder"

    @property
    def names(self) -> Sequence[str]:
        return self._names

    @property
    def folder_address(self) -> str:
        """The scene's folder, or the folder of its file."""
        return self.location if self.is_folder else posixpath.dirname(self.location)

    def address_of(self, path: str) -> str | None:
        """Return the address of a path from the scene's folder; None if it may not be read."""
        if path in self._entries:
            return self._entries[path].address
        if path.startswith("/") and not isinstance(self._tree, Disk):
            return None
        scheme = ""
        folder = self.folder_address
        if is_url(folder):
            scheme, separator, folder = folder.rpartition("://")
            scheme += separator
        address = scheme + posixpath.normpath(posixpath.join(folder, path))
        return address if self._tree.roots.contains(address) else None

    def size(self, name: str) -> int:
        return self._entry(name).size

    def text(self, name: str) -> str:
        return self._once(("text", name), lambda: decode(self._tree.text(self._entry(name)), name))

    def path(self, name: str) -> Path:
        """Return the path of a local file. A remote one is not downloaded just to look at it."""
        entry = self._entry(name)
        if entry.kind != "file" or not isinstance(self._tree, Disk):
            raise InputError(f"{redact(entry.address)} has no local path until it is opened")
        return Path(entry.address)

    def is_truncated(self, name: str) -> bool:
        """Look at a local file, unless very many of this scene have been looked at already."""
        self._checked += 1
        if self._checked > MAX_CHECKED or not isinstance(self._tree, Disk):
            return False
        with open_file(str(self.path(name))) as stream:
            return not is_complete_file(stream)

    def identity(self, name: str) -> str:
        entry = self._entry(name)
        return f"{entry.size} bytes, changed {entry.etag or entry.time}"

    def with_entries(self, entries: Mapping[str, FolderEntry]) -> "ListedFiles":
        """Return the same scene with other files. What has been read is not read again."""
        files = ListedFiles(self._tree, self._top, entries)
        files._opened = self._opened
        return files

    def _entry(self, name: str) -> FolderEntry:
        """Return a file's entry, looking it up if it was not listed with the scene."""
        if name in self._entries:
            return self._entries[name]
        address = self.address_of(name)
        entry = self._tree.entry(address) if address else None
        if entry is None:
            raise FileNotFoundError(name)
        return entry
