"""What a scene covers of another grid. It may err on the large side, never on the small."""

from collections.abc import Iterable

import numpy as np

from tilestream.geometry.projection import transformer
from tilestream.model.grid import (
    Floats,
    Grid,
    Index,
    Window,
    bounding,
    is_geographic,
    same_crs,
)
from tilestream.model.layer import CHUNK
from tilestream.model.swath import Geometry

CURVATURE = 0.25  # of a box's size, by which its cell may bulge beyond its corners
POLAR = 60  # degrees of longitude; a cell wider than this is taken to hold the pole


def boxes(source: Geometry, crs: str, window: Window | None = None, cells: int = 64) -> Floats:
    """Rows of west, south, east and north in `crs`, around the cells of a lattice on `source`.

    Longitudes run on past 180 degrees, so that a box across the seam stays small.
    """
    rows, cols = (
        np.linspace(s.start, s.stop, max(cells, min(256, (s.stop - s.start) // 256)) + 1)
        for s in (window or source.window).slices
    )
    x, y = source.locate(*np.meshgrid(cols, rows))
    assert source.crs
    if not same_crs(source.crs, crs):
        x, y = transformer(crs, source.crs).transform(x, y, direction="INVERSE")
    nodes = np.where(np.isfinite(x) & np.isfinite(y), [x, y], np.nan)
    corners = [nodes[:, :-1, :-1], nodes[:, :-1, 1:], nodes[:, 1:, :-1], nodes[:, 1:, 1:]]
    x, y = np.reshape(corners, (4, 2, -1)).swapaxes(0, 1)
    in_degrees = is_geographic(crs)
    if in_degrees:
        x -= np.round((x - np.fmin.reduce(x)) / 360) * 360
    found = np.array([np.fmin.reduce(x), np.fmin.reduce(y), np.fmax.reduce(x), np.fmax.reduce(y)]).T
    known = np.isfinite(x).sum(axis=0)
    if (known == 4).any():  # a cell that lacks a corner reaches about as far as the others do
        size = np.median((found[:, 2:] - found[:, :2])[known == 4], axis=0)
        found[known < 4] += np.r_[-size, size]
    found = found[known > 0]
    if in_degrees:
        polar = found[:, 2] - found[:, 0] > POLAR
        found[polar, ::2] = -180, 180
        found[polar & (found[:, 3] > 0), 3], found[polar & (found[:, 1] < 0), 1] = 90, -90
    return np.asarray(found)


def union(found: Iterable[Floats], crs: str) -> tuple[float, float, float, float]:
    """The box around all. In degrees it leaves out the widest gap in longitude."""
    west, south, east, north = np.concatenate(list(found)).T
    if not is_geographic(crs):
        return west.min(), south.min(), east.max(), north.max()
    turns = np.floor((west + 180) / 360) * 360
    order = np.argsort(west - turns)
    west, east = (west - turns)[order], (east - turns)[order]
    reached = np.maximum(np.maximum.accumulate(east), east.max() - 360)
    following = np.r_[west[1:], west[0] + 360]
    widest = np.argmax(following - reached)
    first, last = following[widest], reached[widest] + 360
    if last - first > 360 - 1e-9:
        first, last = -180, 180
    turn = 360 * (first >= 180)
    return first - turn, max(south.min(), -90), last - turn, min(north.max(), 90)


def footprint(found: Floats, grid: Grid, curvature: float = CURVATURE) -> list[Window]:
    """One window for each chunk of the north-up `grid` that the boxes touch."""
    size = found[:, 2:] - found[:, :2]
    found = found + curvature * np.hstack([-size, size])
    if grid.crs and is_geographic(grid.crs):
        found = np.concatenate([found + np.multiply([360, 0, 360, 0], n) for n in range(-2, 3)])
    left, top = grid.position(found[:, 0], found[:, 3])
    right, bottom = grid.position(found[:, 2], found[:, 1])
    edges = np.array([np.floor(top), np.floor(left), np.ceil(bottom), np.ceil(right)]).T
    edges = np.clip(edges, 0, grid.shape * 2).astype("i8")
    edges = edges[(edges[:, 2:] > edges[:, :2]).all(axis=1)]
    # Boxes that span the same chunks are merged first, which leaves few to go through.
    spans = (edges - [0, 0, 1, 1]) // CHUNK
    _, first, which = np.unique(spans @ (1 << 15 * np.arange(4)), True, True)
    spans = spans[first]
    low, high = np.full((len(spans), 2), 1 << 40), np.zeros((len(spans), 2), "i8")
    np.minimum.at(low, which, edges[:, :2])
    np.maximum.at(high, which, edges[:, 2:])
    parts: dict[Index, list[Window]] = {}
    for (i0, j0, i1, j1), start, stop in zip(spans.tolist(), low, high, strict=True):
        box = Window(*start.tolist(), *(stop - start).tolist())
        for index in ((i, j) for i in range(i0, i1 + 1) for j in range(j0, j1 + 1)):
            chunk = Window(index[0] * CHUNK, index[1] * CHUNK, CHUNK, CHUNK)
            parts.setdefault(index, []).append(box.overlap(chunk))
    return [bounding(parts[index]) for index in sorted(parts)]
