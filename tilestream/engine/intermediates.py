"""What passes over scenes leave for later ones: statistics, and planes in a temporary file."""

from collections.abc import Hashable
from typing import Any

from tilestream.io.storage.spool import Spool
from tilestream.io.writers.zarr_metadata import COMPRESSOR
from tilestream.model.grid import Window
from tilestream.model.scene import Array


class Intermediates:
    """Of any number of scenes, and for any number of threads. The file goes when this does."""

    def __init__(self) -> None:
        self.statistics: dict[Hashable, list[Any]] = {}
        self._planes = Spool("a pass's results")

    def put(self, scene: str | None, name: str, window: Window, values: Array) -> None:
        self._planes.put((scene, name, window), COMPRESSOR.encode(values))

    def get(self, scene: str | None, name: str, window: Window, out: Array) -> None:
        COMPRESSOR.decode(self._planes.get((scene, name, window)), out)
