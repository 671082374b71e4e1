"""This module cuts the windows of a mosaic's grid into the regions that a warp's launches fill."""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray

from tilestream.geometry.tie_points import TiePoints, median_steps
from tilestream.model.errors import InputError
from tilestream.model.grid import Shape, Window
from tilestream.plan.memory import MAX_TILES


def tiles_of(windows: Sequence[Window], side: int) -> Iterator[Window]:
    """Yield the windows in squares of at most `side` pixels, unless those would be too many."""
    if sum(window.size for window in windows) > MAX_TILES * side**2:
        raise InputError(f"tiles of {side} pixels would be over {MAX_TILES}; use larger ones")
    for window in windows:
        yield from window.tiles(side)


def halves_of(region: Window, ties: TiePoints, side_by_side: bool) -> list[Window]:
    """Cut a region along the lattice of tie points: into left and right, or into top and bottom."""
    halves = []
    for cells in ties.lattice(region).halves(side_by_side):
        pixels = Window(*(number * ties.spacing for number in cells))
        halves.append(pixels.overlap(region))
    return halves


def parts_within(
    region: Window, ties: TiePoints, window: Window, table: NDArray[np.int32], largest: Shape
) -> list[Window]:
    """Cut a region into parts whose windows on the scene should be no larger than `largest`.

    `window` and `table` are the region's own window on the scene and its tie points. The windows of
    the parts are only estimated, from the usual size of a pixel on the scene. That spares asking
    PROJ again after each halving. The region is always cut at least once.
    """
    most_rows, most_cols = largest
    x_per_col, x_per_row, y_per_col, y_per_row = median_steps(table)
    parts = []
    waiting = [region]
    while waiting:
        part = waiting.pop()
        cells = ties.lattice(part)
        rows = min(y_per_col * part.width + y_per_row * part.height, window.height)
        cols = min(x_per_col * part.width + x_per_row * part.height, window.width)
        is_small_enough = rows <= most_rows and cols <= most_cols
        if part != region and (is_small_enough or cells.size == 1):
            parts.append(part)
            continue

        # Halve the side of the part that adds more to the excess, if that side can be halved.
        if rows > most_rows:
            width_adds_more = y_per_col * part.width > y_per_row * part.height
        else:
            width_adds_more = x_per_col * part.width > x_per_row * part.height
        side_by_side = cells.height == 1 or (width_adds_more and cells.width > 1)
        waiting += halves_of(part, ties, side_by_side)
    return parts
