"""Finds what a scene covers of another grid. It may err on the large side, never on the small.

The scene is cut into a lattice of cells, and a bounding box is found for each cell in the other
grid's CRS. An array of boxes has one row for each: west, south, east and north.
"""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from tilestream.geometry.projection import transformer
from tilestream.model.grid import (
    Floats,
    Grid,
    Index,
    Window,
    bounding_window,
    is_geographic,
    same_crs,
)
from tilestream.model.layer import CHUNK
from tilestream.model.swath import Geometry

CURVATURE = 0.25  # of a box's size, by which its cell may bulge beyond its corners
POLAR_WIDTH = 60  # degrees of longitude; a cell wider than this is taken to hold the pole
# A large scene gets more cells than were asked for: up to so many a side, of about so many pixels.
MAX_CELLS = 256
CELL_PIXELS = 256

_WEST, _SOUTH, _EAST, _NORTH = range(4)  # the columns of an array of boxes
_CHUNK_INDEX_BITS = 15  # enough for a chunk's row or column
_ROUNDING_DEGREES = 1e-9  # a narrower gap in longitude is only rounding


def lattice_boxes(
    source: Geometry, crs: str, window: Window | None = None, cells: int = 64
) -> Floats:
    """Return the boxes in `crs` around the cells of a lattice on `source`, or on a window of it.

    The lattice has at least `cells` cells a side. A cell that has no corner with a place in `crs`
    is left out. Longitudes run on past 180 degrees, so that a box across the seam stays small.
    """
    x, y = _cell_corners(source, crs, window or source.window, cells)
    in_degrees = is_geographic(crs)
    if in_degrees:  # each cell's corners go to the same side of the seam as its westernmost
        x -= np.round((x - np.fmin.reduce(x)) / 360) * 360
    cell_boxes = np.array(
        [np.fmin.reduce(x), np.fmin.reduce(y), np.fmax.reduce(x), np.fmax.reduce(y)]
    ).T

    known_corners = np.isfinite(x).sum(axis=0)
    is_complete = known_corners == 4
    if is_complete.any():  # a cell that lacks a corner reaches about as far as the others do
        usual_size = np.median(_sizes(cell_boxes)[is_complete], axis=0)
        cell_boxes[~is_complete] += np.concatenate([-usual_size, usual_size])
    cell_boxes = cell_boxes[known_corners > 0]

    if in_degrees:
        # A cell that holds a pole covers every longitude, and reaches up to that pole.
        is_polar = cell_boxes[:, _EAST] - cell_boxes[:, _WEST] > POLAR_WIDTH
        cell_boxes[is_polar, _WEST] = -180
        cell_boxes[is_polar, _EAST] = 180
        cell_boxes[is_polar & (cell_boxes[:, _NORTH] > 0), _NORTH] = 90
        cell_boxes[is_polar & (cell_boxes[:, _SOUTH] < 0), _SOUTH] = -90
    return np.asarray(cell_boxes)


def _cell_corners(source: Geometry, crs: str, window: Window, cells: int) -> tuple[Floats, Floats]:
    """Return x and y in `crs` of the corners of a lattice's cells, or NaN where they have none.

    Both have four rows, one for each corner, and a column for each cell.
    """
    rows = _cell_edges(window.row, window.height, cells)
    cols = _cell_edges(window.col, window.width, cells)
    x, y = source.locate(*np.meshgrid(cols, rows))
    assert source.crs
    if not same_crs(source.crs, crs):
        x, y = transformer(crs, source.crs).transform(x, y, direction="INVERSE")
    nodes = np.where(np.isfinite(x) & np.isfinite(y), [x, y], np.nan)
    corners = [nodes[:, :-1, :-1], nodes[:, :-1, 1:], nodes[:, 1:, :-1], nodes[:, 1:, 1:]]
    x, y = np.reshape(corners, (4, 2, -1)).swapaxes(0, 1)
    return x, y


def _cell_edges(start: int, length: int, min_cells: int) -> Floats:
    """Return the pixel positions of a lattice's lines along one axis."""
    cells = max(min_cells, min(MAX_CELLS, length // CELL_PIXELS))
    return np.linspace(start, start + length, cells + 1)


def _sizes(cell_boxes: Floats) -> Floats:
    """Return the width and the height of each box."""
    return cell_boxes[:, 2:] - cell_boxes[:, :2]


def enclosing_box(box_arrays: Iterable[Floats], crs: str) -> tuple[float, float, float, float]:
    """Return the west, south, east and north of the box around all the boxes of some arrays.

    In degrees, it leaves out the widest gap in longitude. Its west is then from -180 to under
    180, and its east may lie beyond 180.
    """
    west, south, east, north = np.concatenate(list(box_arrays)).T
    if not is_geographic(crs):
        return west.min(), south.min(), east.max(), north.max()
    westmost, eastmost = _longitude_range(west, east)
    return westmost, max(south.min(), -90), eastmost, min(north.max(), 90)


def _longitude_range(west: Floats, east: Floats) -> tuple[float, float]:
    """Return the ends of the shortest range of longitude that holds all the given ranges."""
    whole_turns = np.floor((west + 180) / 360) * 360
    order = np.argsort(west - whole_turns)
    west = (west - whole_turns)[order]
    east = (east - whole_turns)[order]

    # A gap runs from the furthest east reached so far to the next range's west. A range that
    # runs on past 180 degrees also covers the start of the circle.
    gap_starts = np.maximum(np.maximum.accumulate(east), east.max() - 360)
    gap_ends = np.append(west[1:], west[0] + 360)
    widest = np.argmax(gap_ends - gap_starts)
    westmost = gap_ends[widest]
    eastmost = gap_starts[widest] + 360
    if eastmost - westmost > 360 - _ROUNDING_DEGREES:  # there is no gap
        return -180, 180
    if westmost >= 180:
        return westmost - 360, eastmost - 360
    return westmost, eastmost


def footprint(cell_boxes: Floats, grid: Grid, curvature: float = CURVATURE) -> list[Window]:
    """Return one window for each chunk of a north-up grid that the boxes touch, in reading order.

    Each box is first grown on every side by `curvature` times its size.
    """
    edges = _pixel_edges(cell_boxes, grid, curvature)

    # Boxes that span the same chunks are merged first, which leaves few to go through. A span is
    # the row and column of the first chunk and of the last, and its key packs those four.
    chunk_spans = (edges - [0, 0, 1, 1]) // CHUNK
    keys = chunk_spans @ (1 << (_CHUNK_INDEX_BITS * np.arange(4)))
    _, first_of_group, group_of_box = np.unique(keys, return_index=True, return_inverse=True)
    chunk_spans = chunk_spans[first_of_group]
    starts = np.full((len(chunk_spans), 2), 1 << 40)  # beyond any grid
    stops = np.zeros((len(chunk_spans), 2), "i8")
    np.minimum.at(starts, group_of_box, edges[:, :2])
    np.maximum.at(stops, group_of_box, edges[:, 2:])

    parts_by_chunk: dict[Index, list[Window]] = {}
    for span, start, stop in zip(chunk_spans.tolist(), starts, stops, strict=True):
        first_row, first_col, last_row, last_col = span
        merged = Window(*start.tolist(), *(stop - start).tolist())
        for row in range(first_row, last_row + 1):
            for col in range(first_col, last_col + 1):
                chunk = Window(row * CHUNK, col * CHUNK, CHUNK, CHUNK)
                parts_by_chunk.setdefault((row, col), []).append(merged.overlap(chunk))
    return [bounding_window(parts_by_chunk[index]) for index in sorted(parts_by_chunk)]


def _pixel_edges(cell_boxes: Floats, grid: Grid, curvature: float) -> NDArray[np.int64]:
    """Return the top, left, bottom and right, in whole pixels, of each grown box on the grid.

    Boxes are cut at the grid's edges, and those that miss it are left out.
    """
    sizes = _sizes(cell_boxes)
    grown = cell_boxes + curvature * np.hstack([-sizes, sizes])
    if grid.crs and is_geographic(grid.crs):  # the grid's longitudes may be whole turns away
        one_turn = np.array([360, 0, 360, 0])
        grown = np.concatenate([grown + turns * one_turn for turns in range(-2, 3)])
    left, top = grid.position(grown[:, _WEST], grown[:, _NORTH])
    right, bottom = grid.position(grown[:, _EAST], grown[:, _SOUTH])
    edges = np.array([np.floor(top), np.floor(left), np.ceil(bottom), np.ceil(right)]).T
    height, width = grid.shape
    edges = np.clip(edges, 0, (height, width, height, width)).astype("i8")
    has_pixels = (edges[:, 2:] > edges[:, :2]).all(axis=1)
    return np.asarray(edges[has_pixels])
