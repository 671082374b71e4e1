"""A disk and an object store, listed alike."""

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
GONE = (FileNotFoundError, NotADirectoryError, AbsentError)
UNREADABLE = (OSError, DeniedError, AbsentError)


class FolderEntry(NamedTuple):
    name: str
    address: str
    kind: Literal["file", "folder", "link"]  # a link is one that must not be followed
    size: int = 0
    time: float = 0.0
    etag: str = ""
    touched: int = 0  # ctime: a reason to look closer, but no part of a signature


def open_file(address: str) -> IO[bytes]:
    """Does not wait for a writer, should a FIFO have taken the file's place."""
    handle = os.open(address, os.O_RDONLY | os.O_NONBLOCK)
    if not stat.S_ISREG(os.fstat(handle).st_mode):
        os.close(handle)
        raise OSError(f"{address} is not a regular file")
    return os.fdopen(handle, "rb")


class Disk:
    """Folders go by their real paths. A link to a file keeps its name, which tells its format."""

    def __init__(self, roots: Roots) -> None:
        self.roots = roots

    def entry(self, address: str) -> FolderEntry | None:
        """None for what is absent, or is a FIFO, a socket or a device."""
        folder, _, name = address.rpartition("/")
        try:
            status = os.lstat(address)
        except GONE:
            return None
        if stat.S_ISLNK(status.st_mode):
            link = FolderEntry(name, address, "link", status.st_size, status.st_mtime)
            target = os.path.realpath(address)
            if not self.roots.holds(target) or Path(folder).is_relative_to(target):
                return link
            try:
                status = Path(address).stat()
            except OSError:
                return link
            address = target if stat.S_ISDIR(status.st_mode) else address
        if stat.S_ISDIR(status.st_mode):
            return FolderEntry(name, address, "folder", 0, status.st_mtime, "", status.st_ctime_ns)
        if stat.S_ISREG(status.st_mode):
            size, time = status.st_size, status.st_mtime
            return FolderEntry(name, address, "file", size, time, "", status.st_ctime_ns)
        return None

    def again(self, entry: FolderEntry) -> FolderEntry | None:
        return self.entry(entry.address)

    def entries(self, folder: str) -> list[FolderEntry]:
        names = sorted(os.listdir(folder))  # noqa: PTH208 (Path objects would triple the cost)
        start, entries = folder.rstrip("/"), []
        for name in names:
            try:
                entry = self.entry(f"{start}/{name}")
            except OSError:  # this fault is one scene's, not the folder's
                entry = FolderEntry(name, f"{start}/{name}", "file")
            if entry:
                entries.append(entry)
        return entries

    def below(self, folder: str) -> Iterator[tuple[str, FolderEntry]]:
        """Every file, by its path from `folder`."""
        seen, waiting = {folder}, [("", folder)]
        while waiting:
            start, current = waiting.pop()
            try:
                entries = self.entries(current)
            except GONE:
                continue
            for entry in entries:
                if entry.kind != "folder":
                    yield start + entry.name, entry
                elif entry.address not in seen and start.count("/") < MAX_NESTING:
                    seen.add(entry.address)
                    waiting.append((f"{start}{entry.name}/", entry.address))

    def text(self, entry: FolderEntry) -> bytes:
        """Nothing, of a link or of a file too long to be metadata."""
        if entry.kind != "file" or entry.size > MAX_TEXT:
            return b""
        with open_file(entry.address) as file:
            return file.read(MAX_TEXT)


class Bucket:
    """Its folders have no times, so only listing one shows that it has changed."""

    def __init__(self, roots: Roots) -> None:
        self.roots = roots

    def entry(self, address: str) -> FolderEntry | None:
        remote = Remote.at(address)
        try:
            return _described(remote.name, remote.url, remote.about())
        except AbsentError:
            return None

    def again(self, entry: FolderEntry) -> FolderEntry | None:
        return entry  # an object is whole in any version, so this is not worth a request

    def entries(self, folder: str) -> list[FolderEntry]:
        remote = Remote.at(folder)
        listed = sorted(remote.entries().items())
        return [_described(name, (remote / name).url, about) for name, about in listed]

    def below(self, folder: str) -> Iterator[tuple[str, FolderEntry]]:
        remote = Remote.at(folder)
        found = remote.below()
        for path, about in sorted(found.items()):
            key = path.removeprefix(remote.path).lstrip("/")
            if about["type"] == "file" and (name := key.rpartition("/")[2]):
                yield key, _described(name, (remote / key).url, about)

    def text(self, entry: FolderEntry) -> bytes:
        return Remote.at(entry.address).read(0, MAX_TEXT) if 0 < entry.size <= MAX_TEXT else b""


Tree = Disk | Bucket


def tree_of(address: str, roots: Roots) -> Tree:
    return Bucket(roots) if is_url(address) else Disk(roots)


def _described(name: str, address: str, about: Mapping[str, Any]) -> FolderEntry:
    if about["type"] == "directory":
        return FolderEntry(name, address, "folder")
    time = about.get("LastModified") or about.get("mtime") or about.get("last_modified")
    time = time.timestamp() if isinstance(time, datetime) else time
    # A listing may give milliseconds, where an object's headers give seconds.
    seconds = float(int(time)) if isinstance(time, int | float) else 0.0
    return FolderEntry(name, address, "file", about.get("size") or 0, seconds, etag_of(about) or "")
