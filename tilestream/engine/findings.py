"""What passes over scenes leave for later ones: statistics, and planes in a temporary file."""

import threading
import weakref
from collections.abc import Hashable
from tempfile import TemporaryFile, gettempdir
from typing import IO, Any

from tilestream.io.metadata import COMPRESSOR
from tilestream.model.errors import TilestreamError
from tilestream.model.grid import Window
from tilestream.model.scene import Array


class Findings:
    """Of any number of scenes, and for any number of threads. The file goes when this does."""

    def __init__(self) -> None:
        self.statistics: dict[Hashable, list[Any]] = {}
        self._places: dict[Hashable, tuple[int, int]] = {}
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def put(self, scene: str | None, name: str, window: Window, values: Array) -> None:
        data = COMPRESSOR.encode(values)
        try:
            with self._lock:
                if not self._file:
                    self._file = TemporaryFile(buffering=0)  # noqa: SIM115
                    weakref.finalize(self, self._file.close)
                self._places[scene, name, window] = self._file.seek(0, 2), len(data)
                while data:
                    data = data[self._file.write(data) :]
        except OSError as error:
            raise TilestreamError(
                f"cannot keep a pass's results in {gettempdir()}: {error.strerror}; make room "
                "there, or set TMPDIR"
            ) from error

    def get(self, scene: str | None, name: str, window: Window, out: Array) -> None:
        with self._lock:
            assert self._file
            start, size = self._places[scene, name, window]
            self._file.seek(start)
            data = self._file.read(size)
        COMPRESSOR.decode(data, out)
