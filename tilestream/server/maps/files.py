"""The files of a store, on a disk or at a URL. None means that one is absent, never an outage."""

import os
import stat
from pathlib import Path
from typing import Protocol

from tilestream.io.storage.locations import is_url
from tilestream.io.storage.remote import AbsentError, Remote, etag_of
from tilestream.server.http.service import Refusal

CATALOG = "catalog/scenes.json"  # an update writes it last


class Files(Protocol):
    def mark(self, key: str) -> str | None:
        """What changes when the file does."""

    def read(self, key: str) -> bytes | None: ...


class Folder:
    def __init__(self, location: str) -> None:
        self._location = location

    def _path(self, key: str) -> Path:
        path = Path(os.path.realpath(self._location), key)
        if os.path.realpath(path) != str(path):
            raise Refusal(403, f"{key} is a link, and links in a store are not followed")
        return path

    def mark(self, key: str) -> str | None:
        try:
            about = self._path(key).stat()
        except (FileNotFoundError, NotADirectoryError):
            return None
        found = f"{about.st_ino} {about.st_size} {about.st_mtime_ns}"
        return found if stat.S_ISREG(about.st_mode) else None

    def read(self, key: str) -> bytes | None:
        try:
            return self._path(key).read_bytes() if self.mark(key) else None
        except FileNotFoundError:
            return None


class Objects:
    def __init__(self, location: str) -> None:
        self._root = Remote.at(location)

    def mark(self, key: str) -> str | None:
        try:
            about = (self._root / key).about()
        except AbsentError:
            return None
        return f"{about.get('size')} {etag_of(about)}" if about.get("type") == "file" else None

    def read(self, key: str) -> bytes | None:
        try:
            return (self._root / key).read()
        except AbsentError:
            return None


def files_at(location: str) -> Files:
    return Objects(location) if is_url(location) else Folder(location)
