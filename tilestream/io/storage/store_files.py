"""Reads single files of a store that another process may be changing, on a disk or at a URL.

None always means that a file is absent. An outage raises an error instead, because readers of Zarr
take an absent chunk for no-data.
"""

import os
import stat
from pathlib import Path
from typing import Protocol

from tilestream.io.storage.locations import is_url
from tilestream.io.storage.remote import AbsentError, Remote, etag_of
from tilestream.model.errors import TilestreamError


class LinkInStoreError(TilestreamError):
    """A key leads through a symbolic link, which might point out of the store."""


class StoreFiles(Protocol):
    """The files of one store. A key is a file's path within it, such as `lst/zarr.json`."""

    def fingerprint(self, key: str) -> str | None:
        """Return a text that changes whenever the file does, or None if there is no such file."""

    def read(self, key: str) -> bytes | None:
        """Return the file's content, or None if there is no such file."""


def store_files(location: str) -> StoreFiles:
    """Return the files of the store at a path or a URL."""
    return RemoteStoreFiles(location) if is_url(location) else LocalStoreFiles(location)


class LocalStoreFiles:
    """The files of a store on a disk. The store itself may be a link, but nothing within it."""

    def __init__(self, location: str) -> None:
        self._location = location

    def fingerprint(self, key: str) -> str | None:
        """Return a regular file's inode, size and time of change."""
        try:
            status = self._path(key).stat()
        except (FileNotFoundError, NotADirectoryError):
            return None
        if not stat.S_ISREG(status.st_mode):
            return None
        return f"{status.st_ino} {status.st_size} {status.st_mtime_ns}"

    def read(self, key: str) -> bytes | None:
        """Return the content of a regular file."""
        if self.fingerprint(key) is None:
            return None
        try:
            return self._path(key).read_bytes()
        except FileNotFoundError:  # it was removed just now
            return None

    def _path(self, key: str) -> Path:
        """Return the path of a key, or raise LinkInStoreError."""
        path = Path(os.path.realpath(self._location), key)
        if os.path.realpath(path) != str(path):
            raise LinkInStoreError(f"{key} is a link, and links in a store are not followed")
        return path


class RemoteStoreFiles:
    """The files of a store at a URL, as in a bucket."""

    def __init__(self, location: str) -> None:
        self._root = Remote.at(location)

    def fingerprint(self, key: str) -> str | None:
        """Return an object's size and ETag."""
        try:
            info = (self._root / key).info()
        except AbsentError:
            return None
        if info.get("type") != "file":
            return None
        return f"{info.get('size')} {etag_of(info)}"

    def read(self, key: str) -> bytes | None:
        """Return the content of an object."""
        try:
            return (self._root / key).read()
        except AbsentError:
            return None
