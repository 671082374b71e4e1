"""Listings of folders, with one interface for a disk and for an object store.

The daemon finds its scenes with these. An address is a path or a URL, as text.
"""

import os
import stat
from collections.abc import Iterator, Mapping
from datetime import datetime
from pathlib import Path
from typing import IO, Any, Literal, NamedTuple

from tilestream.io.storage.allowed_roots import Roots
from tilestream.io.storage.locations import is_url
from tilestream.io.storage.remote import AbsentError, DeniedError, Remote, etag_of
from tilestream.model.text import MAX_TEXT

MAX_NESTING = 12  # of folders within one scene

# The errors which mean that an entry no longer exists, and that it cannot be read.
GONE = (FileNotFoundError, NotADirectoryError, AbsentError)
UNREADABLE = (OSError, DeniedError, AbsentError)


class FolderEntry(NamedTuple):
    """A file, folder or link in a listing."""

    name: str
    address: str
    kind: Literal["file", "folder", "link"]  # a link is one that must not be followed
    size: int = 0  # bytes
    time: float = 0.0  # of the last modification, in seconds since 1970
    etag: str = ""  # only in an object store
    # When its inode last changed. That is a reason to look closer, but no proof of new content.
    ctime_ns: int = 0


def open_file(address: str) -> IO[bytes]:
    """Open a regular file for reading, and raise `OSError` for anything else.

    A plain `open` would wait for a writer if a FIFO had taken the file's place.
    """
    descriptor = os.open(address, os.O_RDONLY | os.O_NONBLOCK)
    if not stat.S_ISREG(os.fstat(descriptor).st_mode):
        os.close(descriptor)
        raise OSError(f"{address} is not a regular file")
    return os.fdopen(descriptor, "rb")


class Disk:
    """The folders of this machine, in which links are followed only within `roots`.

    A link to a folder is addressed by its real path. A link to a file keeps its own path, since
    its name tells its format.
    """

    def __init__(self, roots: Roots) -> None:
        self.roots = roots

    def entry(self, address: str) -> FolderEntry | None:
        """Describe what is at an address; return None for nothing, a FIFO, a socket or a device.

        A link that leads out of the roots, loops or dangles is described as a link. Any other is
        described as its target is.
        """
        folder, _, name = address.rpartition("/")
        try:
            status = os.lstat(address)
        except GONE:
            return None

        if stat.S_ISLNK(status.st_mode):
            link = FolderEntry(name, address, "link", size=status.st_size, time=status.st_mtime)
            target = os.path.realpath(address)
            if not self.roots.contains(target) or Path(folder).is_relative_to(target):
                return link
            try:
                status = Path(address).stat()
            except OSError:  # it dangles or loops
                return link
            if stat.S_ISDIR(status.st_mode):
                address = target

        if stat.S_ISDIR(status.st_mode):
            return FolderEntry(
                name, address, "folder", time=status.st_mtime, ctime_ns=status.st_ctime_ns
            )
        if stat.S_ISREG(status.st_mode):
            return FolderEntry(
                name,
                address,
                "file",
                size=status.st_size,
                time=status.st_mtime,
                ctime_ns=status.st_ctime_ns,
            )
        return None

    def refreshed(self, entry: FolderEntry) -> FolderEntry | None:
        """Return an entry as it is now, or None if it has gone."""
        return self.entry(entry.address)

    def entries(self, folder: str) -> list[FolderEntry]:
        """Return what is directly within a folder, sorted by name."""
        names = sorted(os.listdir(folder))  # noqa: PTH208 (Path objects would triple the cost)
        parent = folder.rstrip("/")
        entries = []
        for name in names:
            address = f"{parent}/{name}"
            try:
                entry = self.entry(address)
            except OSError:  # this should fail one scene, and not the listing of its folder
                entry = FolderEntry(name, address, "file")
            if entry:
                entries.append(entry)
        return entries

    def below(self, folder: str) -> Iterator[tuple[str, FolderEntry]]:
        """Yield every file and link under a folder, with its path relative to that folder."""
        visited = {folder}
        unlisted = [("", folder)]  # each folder's relative path, ending in a slash, and its address
        while unlisted:
            prefix, address = unlisted.pop()
            try:
                entries = self.entries(address)
            except GONE:  # it was removed after its parent was listed
                continue
            for entry in entries:
                if entry.kind != "folder":
                    yield prefix + entry.name, entry
                elif entry.address not in visited and prefix.count("/") < MAX_NESTING:
                    visited.add(entry.address)
                    unlisted.append((f"{prefix}{entry.name}/", entry.address))

    def text(self, entry: FolderEntry) -> bytes:
        """Return a metadata file's bytes; none for a link, or a file too long to be metadata."""
        if entry.kind != "file" or entry.size > MAX_TEXT:
            return b""
        with open_file(entry.address) as file:
            return file.read(MAX_TEXT)


class Bucket:
    """The folders of an object store, with the same methods as `Disk`.

    These folders have no times, so only listing one shows that it has changed.
    """

    def __init__(self, roots: Roots) -> None:
        self.roots = roots

    def entry(self, address: str) -> FolderEntry | None:
        """Describe what is at an address, or return None if there is nothing."""
        remote = Remote.at(address)
        try:
            return _entry_from_info(remote.name, remote.url, remote.info())
        except AbsentError:
            return None

    def refreshed(self, entry: FolderEntry) -> FolderEntry | None:
        """Return the entry without a request, since any version of an object is complete."""
        return entry

    def entries(self, folder: str) -> list[FolderEntry]:
        """Return what is directly within a folder, sorted by name."""
        remote = Remote.at(folder)
        listing = sorted(remote.entries().items())
        return [_entry_from_info(name, (remote / name).url, info) for name, info in listing]

    def below(self, folder: str) -> Iterator[tuple[str, FolderEntry]]:
        """Yield every object under a folder, with its path relative to that folder."""
        remote = Remote.at(folder)
        for path, info in sorted(remote.below().items()):
            key = path.removeprefix(remote.path).lstrip("/")
            name = key.rpartition("/")[2]  # empty for the object that marks a folder
            if info["type"] == "file" and name:
                yield key, _entry_from_info(name, (remote / key).url, info)

    def text(self, entry: FolderEntry) -> bytes:
        """Return a metadata file's bytes; none for an object too long to be metadata."""
        if not 0 < entry.size <= MAX_TEXT:
            return b""
        return Remote.at(entry.address).read(0, MAX_TEXT)


Tree = Disk | Bucket


def tree_of(address: str, roots: Roots) -> Tree:
    """Return the `Bucket` or `Disk` with which to list an address."""
    return Bucket(roots) if is_url(address) else Disk(roots)


def _entry_from_info(name: str, address: str, info: Mapping[str, Any]) -> FolderEntry:
    """Convert fsspec's description of an object or a folder to an entry."""
    if info["type"] == "directory":
        return FolderEntry(name, address, "folder")
    modified = info.get("LastModified") or info.get("mtime") or info.get("last_modified")
    if isinstance(modified, datetime):
        modified = modified.timestamp()
    # A listing may give milliseconds, where an object's headers give whole seconds.
    seconds = float(int(modified)) if isinstance(modified, int | float) else 0.0
    return FolderEntry(
        name, address, "file", size=info.get("size") or 0, time=seconds, etag=etag_of(info) or ""
    )
