"""Bytes that are needed again later in a run, and may be too many to keep in memory."""

import threading
import weakref
from collections.abc import Hashable
from tempfile import TemporaryFile, gettempdir
from typing import IO

from tilestream.model.errors import TilestreamError


class Spool:
    """Keeps bytes by key, for any number of threads.

    The first `in_memory` bytes stay in memory. The rest go to a temporary file, which is removed
    when the spool is. `what` names them in a message.
    """

    def __init__(self, what: str, in_memory: int = 0) -> None:
        self._what = what
        self._room = in_memory
        self._held: dict[Hashable, bytes] = {}
        self._places: dict[Hashable, tuple[int, int]] = {}
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def put(self, key: Hashable, data: bytes) -> None:
        with self._lock:
            if len(data) <= self._room:
                self._room -= len(data)
                self._held[key] = data
                return
            try:
                self._append(key, data)
            except OSError as error:
                raise TilestreamError(
                    f"cannot keep {self._what} in {gettempdir()}: {error.strerror}; make room "
                    "there, or set TMPDIR"
                ) from error

    def _append(self, key: Hashable, data: bytes) -> None:
        if not self._file:
            self._file = TemporaryFile(buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        self._places[key] = self._file.seek(0, 2), len(data)
        while data:
            data = data[self._file.write(data) :]

    def get(self, key: Hashable) -> bytes:
        with self._lock:
            if key in self._held:
                return self._held[key]
            assert self._file
            start, size = self._places[key]
            self._file.seek(start)
            return self._file.read(size)
