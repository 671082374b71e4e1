"""This cache keeps scenes open between their survey and their warps, as far as memory allows."""

import threading
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field

from tilestream.device.host import return_freed_memory
from tilestream.geometry.tie_points import TiePointMemo
from tilestream.model.scene import Band
from tilestream.model.swath import Geometry, Swath
from tilestream.model.variable import Variable
from tilestream.mosaics.storage.records import SceneRecord
from tilestream.plan.graph import Graph

MAX_OPEN_BYTES = 128 << 20  # of host memory, beyond which scenes that are not in use are closed

# What an open scene counts as. A local one may hold files open, so it counts as more than it takes,
# which bounds the number of open files too.
LOCAL_SCENE_BYTES = 4 << 20
REMOTE_SCENE_BYTES = 512 << 10


@dataclass(frozen=True, eq=False)
class OpenedSource:
    """A scene or a product that is open, and ready to be warped.

    Attributes
    ----------
    record
        What the mosaic will record of it, but without a footprint.
    grid
        Where the pixels of its variables are.
    variables
        The variables that its stored observation will have.
    bands
        A product's band for each of those variables, by name. It is empty for another scene.
    graph
        What computes the variables. It is None for a product.
    warnings
        Those of its reader and of the planner.
    host_bytes
        About how much memory it holds while it is open.
    tie_point_caches
        What has been computed of its tie points, which later plans use again. The recipe's plan
        keeps a cache under each raster's name, and a swath's warp one under the mosaic's grid.
    """

    record: SceneRecord
    grid: Geometry
    variables: Sequence[Variable]
    bands: Mapping[str, Band]
    graph: Graph | None
    warnings: Sequence[str]
    host_bytes: int
    tie_point_caches: TiePointMemo = field(default_factory=dict)


def estimate_host_bytes(grid: Geometry, inputs: Mapping[str, Band]) -> int:
    """Estimate the memory that a scene holds while it is open, from its grid and its rasters."""
    if isinstance(grid, Swath):
        return LOCAL_SCENE_BYTES + grid.lat.nbytes + grid.lon.nbytes
    # Only a raster that is read over a network can prefetch.
    is_remote = any(getattr(band.raster, "prefetch", None) for band in inputs.values())
    return REMOTE_SCENE_BYTES if is_remote else LOCAL_SCENE_BYTES


@dataclass
class _CachedSource:
    """An open scene, the stack that closes it, and the number of users that have it now."""

    opened: OpenedSource
    stack: ExitStack
    users: int = 1
    is_needed_again: bool = True


class OpenSourceCache:
    """The scenes that are open, by source. Several threads may use it at once.

    Each `add`, and each `acquire` that finds its scene, must be followed by a `release`.
    """

    def __init__(self) -> None:
        self._lock = threading.RLock()
        self._cached: dict[str, _CachedSource] = {}
        self._closed_bytes = 0  # since freed memory was last returned to the system

    def acquire(self, source: str) -> OpenedSource | None:
        """Return a scene, and keep it open until it is released. Return None if it is not open."""
        with self._lock:
            cached = self._cached.get(source)
            if cached is None:
                return None
            cached.users += 1
            return cached.opened

    def add(self, source: str, opened: OpenedSource, stack: ExitStack) -> None:
        """Take over a scene that the caller has opened and is using. `stack` closes it."""
        with self._lock:
            self._cached[source] = _CachedSource(opened, stack)

    def release(self, source: str) -> None:
        """End one use of a scene. It stays open if there is room and it may be needed again."""
        with self._lock:
            self._cached[source].users -= 1
            self._close_unless_kept(source)

    def forget(self, source: str) -> None:
        """Close a scene as soon as it is not in use, if it is open at all."""
        with self._lock:
            if source in self._cached:
                self._cached[source].is_needed_again = False
                self._close_unless_kept(source)

    def _close_unless_kept(self, source: str) -> None:
        """Close a scene without users, if the cache is full or the scene is not needed again.

        So a full cache evicts the scene that was used last. Scenes are gone through in cycles, and
        evicting the oldest would close each one just before its next turn.
        """
        cached = self._cached[source]
        open_bytes = sum(other.opened.host_bytes for other in self._cached.values())
        is_full = open_bytes > MAX_OPEN_BYTES
        if cached.users == 0 and (is_full or not cached.is_needed_again):
            del self._cached[source]
            cached.stack.close()
            self._closed_bytes += cached.opened.host_bytes
        if self._closed_bytes > MAX_OPEN_BYTES:
            self._closed_bytes = 0
            return_freed_memory()

    def close(self) -> None:
        """Close every scene, whether or not it is in use."""
        while self._cached:
            _, cached = self._cached.popitem()
            cached.stack.close()
