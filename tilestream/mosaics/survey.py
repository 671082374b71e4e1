"""Looks at scenes before any is computed: what each is, and where it lies on the mosaic."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
from pyproj.exceptions import ProjError

from tilestream.geometry.footprint import enclosing_box, footprint, lattice_boxes
from tilestream.io.storage.locations import is_url
from tilestream.model.errors import SceneError
from tilestream.model.grid import Floats, Grid, Window
from tilestream.model.swath import Geometry
from tilestream.mosaics.open_scenes import Sources
from tilestream.mosaics.storage.records import SceneRecord

REMOTE_AT_ONCE, LOCAL_AT_ONCE = 32, 8  # scenes; some open while others wait for PROJ

Asked = tuple[str, Mapping[str, Any]]  # a source, and the sensor and bands to read it with
Map = Grid | str  # a mosaic's grid, or only its CRS while the scenes have yet to give its bounds


@dataclass(frozen=True)
class NewScene:
    """A scene that has been looked at.

    Until the mosaic has a grid, `boxes` says where the scene lies, and its entry has no footprint.
    `kernels` are those that its recipe calls.
    """

    entry: SceneRecord
    boxes: Floats | None
    pixel_size: float
    kernels: Mapping[str, int]
    warnings: Sequence[str]
    is_clipped: bool = False

    def on(self, grid: Grid) -> "NewScene":
        """The same, with its footprint."""
        if self.boxes is None:
            return self
        return self._placed(*_placement(self.boxes, grid))

    def _placed(self, windows: Sequence[Window], is_clipped: bool) -> "NewScene":
        entry = self.entry.replaced(footprint=list(windows))
        return replace(self, entry=entry, boxes=None, is_clipped=is_clipped)


def survey(sources: Sources, scenes: Sequence[Asked], onto: Map) -> Iterator[NewScene | SceneError]:
    """What is found of each scene, in their order. Remote ones are opened many at a time."""

    def attempt(asked: Asked) -> NewScene | SceneError:
        try:
            return _look_at(sources, *asked, onto)
        except SceneError as error:
            return error

    is_remote = any(is_url(source) for source, _ in scenes)
    threads = ThreadPoolExecutor(REMOTE_AT_ONCE if is_remote else LOCAL_AT_ONCE, "tilestream")
    try:
        yield from threads.map(attempt, scenes)
    finally:
        threads.shutdown(cancel_futures=True)


def _look_at(sources: Sources, source: str, reading: Mapping[str, Any], onto: Map) -> NewScene:
    with ExitStack() as stack:
        opened = sources.open(source, reading, stack)
    steps = opened.graph.record["steps"] if opened.graph else ()
    kernels = {step["kernel"]: step["version"] for step in steps}
    arrival = NewScene(opened.entry, None, opened.grid.pixel_size, kernels, opened.warnings)
    try:
        if isinstance(onto, str):
            return replace(arrival, boxes=lattice_boxes(opened.grid, onto))
        place = _place_grid if isinstance(opened.grid, Grid) else _place
        return arrival._placed(*place(opened.grid, onto))
    except ProjError as error:
        raise SceneError(source, f"it cannot be placed on the map: {error}") from error


def _place(scene: Geometry, grid: Grid) -> tuple[Sequence[Window], bool]:
    assert grid.crs
    return _placement(lattice_boxes(scene, grid.crs), grid)


_place_grid = lru_cache(maxsize=256)(_place)  # a swath is never met twice, and is large


def _placement(found: Floats, grid: Grid) -> tuple[Sequence[Window], bool]:
    """The footprint of some boxes on a grid, and whether they reach beyond it."""
    windows = footprint(found, grid)
    if not windows:
        return windows, False
    assert grid.crs
    size, _, west, _, _, north = grid.transform
    height, width = grid.shape
    own = np.array([[west, north - size * height, west + size * width, north]])
    reach = np.subtract(enclosing_box([own, found], grid.crs), enclosing_box([own], grid.crs))
    return windows, bool(np.abs(reach).max() > size / 100)
