"""A survey opens scenes before any is computed, to find what each is and where it lies."""

from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from pyproj.exceptions import ProjError

from tilestream.geometry.footprint import enclosing_box, footprint, lattice_boxes
from tilestream.io.storage.locations import is_url
from tilestream.model.errors import SceneError
from tilestream.model.grid import Floats, Grid, Window
from tilestream.model.swath import Geometry
from tilestream.mosaics.scenes.sources import Sources
from tilestream.mosaics.storage.records import SceneRecord

# How many scenes are surveyed at once. Even on a disk, some can open while others wait for PROJ.
LOCAL_SURVEY_THREADS = 8
REMOTE_SURVEY_THREADS = 32

# A mosaic's grid, or only its CRS while the scenes have yet to give its bounds.
GridOrCrs = Grid | str


class SceneToSurvey(NamedTuple):
    """A scene to survey. `reading` has the sensor and the bands to read it with, if any."""

    source: str
    reading: Mapping[str, Any]


class _Coverage(NamedTuple):
    """A scene's footprint on a mosaic's grid, and whether only part of the scene is on the grid."""

    footprint: Sequence[Window]
    is_clipped: bool


@dataclass(frozen=True)
class NewScene:
    """What a survey has found of a scene, as its source is now.

    Attributes
    ----------
    record
        What the mosaic would record of it. Until the mosaic has a grid, this has no footprint.
    boxes
        Until then, the boxes that the scene covers in the mosaic's CRS. Afterwards it is None.
    pixel_size
        The side of its pixels, in metres.
    kernels
        The version of each kernel that the recipe calls for it. It is empty for a product.
    warnings
        Those of its reader and of the planner.
    is_clipped
        Whether it lies partly on the mosaic's grid and partly outside.
    """

    record: SceneRecord
    boxes: Floats | None
    pixel_size: float
    kernels: Mapping[str, int]
    warnings: Sequence[str]
    is_clipped: bool = False

    def placed_on(self, grid: Grid) -> "NewScene":
        """Return the scene with its footprint on the mosaic's grid, which it may have already."""
        if self.boxes is None:
            return self
        return _with_coverage(self, _coverage_of_boxes(self.boxes, grid))


SurveyResult = NewScene | SceneError


def survey(
    sources: Sources, scenes: Sequence[SceneToSurvey], onto: GridOrCrs
) -> Iterator[SurveyResult]:
    """Open scenes, several at a time, and find where each lies on a grid or in a CRS.

    Yield a result for each, in their order. A scene that is at fault gives its error as its result,
    so that the caller may go on without it.
    """

    def result_or_error(scene: SceneToSurvey) -> SurveyResult:
        try:
            return _survey_scene(sources, scene, onto)
        except SceneError as error:
            return error

    is_remote = any(is_url(scene.source) for scene in scenes)
    thread_count = REMOTE_SURVEY_THREADS if is_remote else LOCAL_SURVEY_THREADS
    threads = ThreadPoolExecutor(thread_count, "tilestream")
    try:
        yield from threads.map(result_or_error, scenes)
    finally:
        threads.shutdown(cancel_futures=True)


def _survey_scene(sources: Sources, scene: SceneToSurvey, onto: GridOrCrs) -> NewScene:
    """Open one scene, and find its footprint on a grid or its boxes in a CRS."""
    with ExitStack() as stack:
        opened = sources.open(scene.source, scene.reading, stack)
    steps = opened.graph.record["steps"] if opened.graph else ()
    unplaced = NewScene(
        record=opened.record,
        boxes=None,
        pixel_size=opened.grid.pixel_size,
        kernels={step["kernel"]: step["version"] for step in steps},
        warnings=opened.warnings,
    )
    try:
        if isinstance(onto, str):  # only a CRS, since the mosaic has no grid yet
            return replace(unplaced, boxes=lattice_boxes(opened.grid, onto))
        if isinstance(opened.grid, Grid):
            return _with_coverage(unplaced, _cached_coverage(opened.grid, onto))
        return _with_coverage(unplaced, _coverage(opened.grid, onto))  # a swath
    except ProjError as error:
        raise SceneError(scene.source, f"it cannot be placed on the map: {error}") from error


def _with_coverage(scene: NewScene, coverage: _Coverage) -> NewScene:
    record = scene.record.replaced(footprint=list(coverage.footprint))
    return replace(scene, record=record, boxes=None, is_clipped=coverage.is_clipped)


def _coverage(scene_grid: Geometry, mosaic_grid: Grid) -> _Coverage:
    """Return what a scene covers of a mosaic's grid."""
    assert mosaic_grid.crs
    return _coverage_of_boxes(lattice_boxes(scene_grid, mosaic_grid.crs), mosaic_grid)


# This is for regular grids, which many scenes share. A swath is never met twice, and is large.
_cached_coverage = lru_cache(maxsize=256)(_coverage)


def _coverage_of_boxes(boxes: Floats, grid: Grid) -> _Coverage:
    """Return what some boxes cover of a mosaic's grid. They are in its CRS.

    They count as clipped if they reach beyond it by more than a hundredth of a pixel.
    """
    windows = footprint(boxes, grid)
    if not windows:
        return _Coverage(windows, is_clipped=False)
    assert grid.crs
    resolution, _, west, _, _, north = grid.transform
    height, width = grid.shape
    grid_box = np.array([[west, north - resolution * height, west + resolution * width, north]])
    around_both = enclosing_box([grid_box, boxes], grid.crs)
    around_grid = enclosing_box([grid_box], grid.crs)
    overhang = np.abs(np.subtract(around_both, around_grid)).max()
    return _Coverage(windows, is_clipped=bool(overhang > resolution / 100))
