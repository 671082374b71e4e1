"""Keeps what passes over scenes leave for later passes: statistics and arrays."""

from collections.abc import Hashable
from typing import Any

from tilestream.io.formats.zarr.chunks import COMPRESSOR
from tilestream.io.storage.spool import Spool
from tilestream.model.grid import Window
from tilestream.model.scene import Array


class Intermediates:
    """The intermediates of any number of scenes, for use by any number of threads.

    Arrays are compressed into a temporary file, which goes when this object does. `statistics`
    lets a scene that is warped several times make its earlier passes only once. It is keyed by
    the scene's name and tile size, and has the values in the order of `SceneRun.statistic_nodes`.
    """

    def __init__(self) -> None:
        self.statistics: dict[Hashable, list[Any]] = {}
        self._arrays = Spool("a pass's results")

    def put(self, scene: str | None, name: str, window: Window, values: Array) -> None:
        """Save one window of a scene's array. `scene` is None in a run of a single scene."""
        self._arrays.put((scene, name, window), COMPRESSOR.encode(values))

    def get(self, scene: str | None, name: str, window: Window, out: Array) -> None:
        """Read into `out` a window that was saved. It must be just the same window."""
        COMPRESSOR.decode(self._arrays.get((scene, name, window)), out)
