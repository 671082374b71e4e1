"""Temporary storage for bytes that a run needs again later, and that may not fit in memory."""

import os
import threading
import weakref
from collections.abc import Hashable
from tempfile import TemporaryFile, gettempdir
from typing import IO

from tilestream.model.errors import TilestreamError


class Spool:
    """A store of bytes by key, which any number of threads may use.

    Up to `in_memory` bytes stay in memory. The rest go to a temporary file, which is removed when
    the spool is. `what` describes the contents, for messages.
    """

    def __init__(self, what: str, in_memory: int = 0) -> None:
        self._what = what
        self._free_memory = in_memory
        self._in_memory: dict[Hashable, bytes] = {}
        self._in_file: dict[Hashable, tuple[int, int]] = {}  # the offset and the size
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def put(self, key: Hashable, data: bytes) -> None:
        """Keep `data` under a new key: in memory if it fits, and otherwise in the file."""
        with self._lock:
            if len(data) <= self._free_memory:
                self._free_memory -= len(data)
                self._in_memory[key] = data
                return
            try:
                self._append_to_file(key, data)
            except OSError as error:
                raise TilestreamError(
                    f"cannot keep {self._what} in {gettempdir()}: {error.strerror}; make room "
                    "there, or set TMPDIR"
                ) from error

    def _append_to_file(self, key: Hashable, data: bytes) -> None:
        """Write `data` at the end of the temporary file, which is created on first use."""
        if self._file is None:
            self._file = TemporaryFile(buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        offset = self._file.seek(0, os.SEEK_END)
        self._in_file[key] = offset, len(data)
        while data:  # an unbuffered write may take only a part
            written = self._file.write(data)
            data = data[written:]

    def get(self, key: Hashable) -> bytes:
        """Return the bytes that were put under a key."""
        with self._lock:
            if key in self._in_memory:
                return self._in_memory[key]
            assert self._file
            offset, size = self._in_file[key]
            self._file.seek(offset)
            return self._file.read(size)
