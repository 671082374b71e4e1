"""Tie points: a grid's pixels located on a raster, exactly on a lattice and bilinearly between.

The *target* is the grid that is being computed, and the *source* is that of the raster that is
read. The lattice is anchored to the whole target grid and its spacing is chosen once, so a pixel's
position does not depend on the tile that it is in.

A kernel gets a *table* of `CELL_WORDS` 32-bit words for each cell of the lattice:

    0, 1    the cell's origin: a whole column and row in the source window, or `NOWHERE`
    2 - 5   the terms of x, as float32: start, across, down and twist
    6 - 9   the same terms of y

The pixel that is u columns and v rows into the cell lies `start + u across + v down + u v twist`
source pixels from the origin. `ts_place` in plan/codegen/frame.cl works that out.

In an array of source positions, axis 0 is x (the column) and y (the row).
"""

from collections.abc import Hashable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyproj.exceptions import ProjError

from tilestream.geometry.inverse_geolocation import InverseGeolocation
from tilestream.geometry.projection import Projection, transformer
from tilestream.model.errors import InputError
from tilestream.model.grid import (
    EMPTY_WINDOW,
    Floats,
    Grid,
    Window,
    is_geographic,
    same_crs,
)
from tilestream.model.swath import Geometry, Swath

TOLERANCE = 0.005  # source pixels, by which an interpolated position may be off
SWATH_TOLERANCE = 0.02  # looser, since geolocation is rounded and may itself be interpolated
WIDEST_SPACING = 32  # target pixels
WIDEST_CELL = 512  # source pixels; keeps float32 offsets fine, and small tiles' windows small
FIRST_TRIAL_CELLS = 32  # along the longer side, at most, when the search for a spacing starts
WORST_CELLS_KEPT = 256  # in each round of that search
ROUNDING_MARGIN = 0.01  # source pixels, added around a cell for the device's rounding
CELL_WORDS = 10
NOWHERE = -(1 << 30)  # the origin of a cell that does not touch the source
MAX_CACHED_TABLE_BYTES = 8 << 20

WRAP_TOLERANCE = 0.01  # columns, by which a source that circles the globe may miss a whole turn

# A *memo* is a cache of what is slow to find about the tie points between two grids, and is small.
# The caller keeps it, so that planning the same scene again is quick. It starts empty. `TiePoints`
# stores its spacing under the key "spacing", and each source window under (region, reach).
TiePointMemo = dict[Hashable, Any]

# Where interpolation is tried in a cell, as shares of its width and height: at its four corners,
# its centre, and the middles of its top and left sides.
_TRIAL_U = np.array([0, 1, 0, 1, 0.5, 0.5, 0])[:, None]
_TRIAL_V = np.array([0, 0, 1, 1, 0.5, 0, 0.5])[:, None]
# The bilinear weights of the four corners (axis 1) at each of those points (axis 0).
_TRIAL_WEIGHTS = np.hstack(
    [
        (1 - _TRIAL_U) * (1 - _TRIAL_V),
        _TRIAL_U * (1 - _TRIAL_V),
        (1 - _TRIAL_U) * _TRIAL_V,
        _TRIAL_U * _TRIAL_V,
    ]
)
_STEP_WORDS = [3, 4, 7, 8]  # of a cell in a table: across and down, of x and then of y


class TiePoints:
    """The positions of a target grid's pixels on a source grid or swath.

    Parameters
    ----------
    name
        The name of the source's raster, for messages.
    within
        A window of the target that holds all of the source. Only there is the spacing tried.
    widest
        The widest spacing to use, a power of two.
    memo
        A cache that is shared with other `TiePoints` between the same two grids.

    Attributes
    ----------
    spacing
        The target pixels from one tie point to the next, a power of two.
    wraps
        Whether the source circles the globe, so that its first column follows its last.
    """

    def __init__(
        self,
        target: Geometry,
        source: Geometry,
        name: str,
        within: Window | None = None,
        widest: int = WIDEST_SPACING,
        memo: TiePointMemo | None = None,
    ) -> None:
        if isinstance(source, Swath) and isinstance(target, Swath) and target.lat is source.lat:
            # Both lie on one lattice of latitudes and longitudes, so their frames relate them.
            target = target.frame
            source = source.frame
        self._target = target
        self._source = source
        self._position_on_source = (
            InverseGeolocation(source).position if isinstance(source, Swath) else source.position
        )
        self._projection = _projection_between(target, source, name)
        self._columns_per_turn = _columns_per_turn(source)
        self.wraps = (
            self._columns_per_turn is not None
            and abs(self._columns_per_turn - source.shape[1]) < WRAP_TOLERANCE
        )
        self._tables: dict[tuple[Window, int], NDArray[np.int32]] = {}  # by region and reach
        self._table_bytes_left = MAX_CACHED_TABLE_BYTES
        self._memo = {} if memo is None else memo
        if "spacing" not in self._memo:
            self._memo["spacing"] = self._choose_spacing(within or target.window, widest)
        self.spacing: int = self._memo["spacing"]

    def _exact_positions(self, cols: Floats, rows: Floats) -> Floats:
        """Return the source positions of the centres of target pixels, or NaN if they have none."""
        x, y = self._target.locate(cols + 0.5, rows + 0.5)
        if self._projection:
            x, y = self._projection.transform(x, y)
        is_known = np.isfinite(x) & np.isfinite(y)
        if not is_known.all():
            x = np.where(is_known, x, np.nan)
            y = np.where(is_known, y, np.nan)
        return np.array(self._position_on_source(x, y))

    def _unwrap(self, positions: Floats) -> Floats:
        """Bring the points (axis 1) of each cell to one side of the seam in longitude, in place.

        Each cell is then moved by whole turns, to lie as near the source's middle as it can.
        """
        turn = self._columns_per_turn
        if turn:
            x = positions[0]
            x -= np.nan_to_num(np.round((x - x[0]) / turn)) * turn
            from_middle = (np.fmin.reduce(x) + np.fmax.reduce(x) - self._source.shape[1]) / 2
            x -= np.nan_to_num(np.round(from_middle / turn)) * turn
        return positions

    def _touches_source(self, low: Floats, high: Floats) -> NDArray[np.bool_]:
        """Return whether each box, from the positions `low` to `high`, touches the source."""
        height, width = self._source.shape
        meets_columns = self.wraps | ((high[0] >= 0) & (low[0] <= width))
        return np.asarray(meets_columns & (high[1] >= 0) & (low[1] <= height))

    def _choose_spacing(self, within: Window, widest: int) -> int:
        """Return the widest spacing, up to `widest`, at which interpolation is good enough.

        It starts with a few large cells. In each round the worst ones are quartered and tried
        again. A swath can be rough anywhere, so on one every cell of the widest spacing is tried.
        """
        height, width = self._target.shape
        spacing = widest
        while max(within.shape) > FIRST_TRIAL_CELLS * spacing:
            spacing *= 2
        top = within.row // spacing * spacing
        left = within.col // spacing * spacing
        bottom = within.row + within.height
        right = within.col + within.width
        # The first pixel of each cell that is to be tried.
        rows, cols = np.mgrid[top:bottom:spacing, left:right:spacing].astype("f8").reshape(2, -1)

        while spacing > 1 and len(rows):
            badness, may_touch = self._try_cells(cols, rows, spacing)
            if spacing <= widest and badness.max() <= 1:  # every cell is good enough
                break
            if isinstance(self._source, Swath) and spacing > widest:
                kept = np.flatnonzero(may_touch)
            else:
                kept = np.argsort(-badness, kind="stable")[:WORST_CELLS_KEPT]
            spacing //= 2
            # Each cell that is kept gives its four quarters to the next round.
            cols = np.minimum((cols[kept] + _TRIAL_U[:4] * spacing).ravel(), width - 1)
            rows = np.minimum((rows[kept] + _TRIAL_V[:4] * spacing).ravel(), height - 1)
        # With no cell left to try, no spacing is known to be safe, so every pixel is exact.
        return spacing if len(rows) else 1

    def _try_cells(
        self, cols: Floats, rows: Floats, spacing: int
    ) -> tuple[Floats, NDArray[np.bool_]]:
        """Compare interpolated with exact positions, in the cells that start at these pixels.

        Return each cell's badness, and whether it may touch the source. The badness is the larger
        of its error and its size, each over what is allowed, so up to 1 is good enough. It is 0
        off the source, and infinite on it if some of the cell's points have no position.
        """
        source_is_swath = isinstance(self._source, Swath)
        has_swath = source_is_swath or isinstance(self._target, Swath)
        tolerance = SWATH_TOLERANCE if has_swath else TOLERANCE

        exact = self._exact_positions(cols + _TRIAL_U * spacing, rows + _TRIAL_V * spacing)
        exact = self._unwrap(exact)
        interpolated = _TRIAL_WEIGHTS @ exact[:, :4]
        errors = np.abs(interpolated - exact).max(axis=0)  # by trial point and cell
        if source_is_swath:  # beyond its edge, positions are extrapolated and need not be smooth
            errors = np.where(self._touches_source(exact, exact) | np.isnan(errors), errors, 0)

        low = np.fmin.reduce(exact, axis=1)
        high = np.fmax.reduce(exact, axis=1)
        sizes = (high - low).max(axis=0)
        badness = np.maximum(errors.max(axis=0) / tolerance, sizes / WIDEST_CELL)
        touches = self._touches_source(low, high)
        badness = np.where(touches, np.nan_to_num(badness, nan=np.inf), 0)
        is_partly_placed = np.isnan(errors).any(axis=0) & np.isfinite(low[0])
        return badness, touches | is_partly_placed

    def lattice(self, region: Window) -> Window:
        """Return the cells of the lattice that hold the pixels of a region of the target."""
        top = region.row // self.spacing
        left = region.col // self.spacing
        bottom = (region.row + region.height + self.spacing - 1) // self.spacing
        right = (region.col + region.width + self.spacing - 1) // self.spacing
        return Window(top, left, bottom - top, right - left)

    def window(self, region: Window, reach: int) -> Window:
        """Return the source window under a region, as `locate` does.

        The table is found as well, and is kept for `locate` while there is room.
        """
        key = (region, reach)
        if key not in self._memo:
            window, table = self._locate(region, reach)
            self._memo[key] = window
            if table.nbytes <= self._table_bytes_left:
                self._table_bytes_left -= table.nbytes
                self._tables[key] = table
        return Window(*self._memo[key])

    def locate(self, region: Window, reach: int) -> tuple[Window, NDArray[np.int32]]:
        """Return the source window under a region, and the table that places each pixel in it.

        `reach` is the number of source pixels that a kernel reads beyond those under a pixel. The
        window is empty if the region misses the source. That of a raster that circles the globe
        may run past its last column. The table may be a cached one, and must not be changed.
        """
        key = (region, reach)
        if key in self._tables:
            return self._memo[key], self._tables[key]
        return self._locate(region, reach)

    def _locate(self, region: Window, reach: int) -> tuple[Window, NDArray[np.int32]]:
        """Work out what `locate` returns, without the cache."""
        cells = self.lattice(region)
        origins, terms = self._bilinear_terms(cells)
        low, high = _cell_bounds(origins, terms, self.spacing, reach)
        is_used = self._touches_source(low, high)
        table = np.zeros((*cells.shape, CELL_WORDS), "i4")
        if not is_used.any():
            table[..., :2] = NOWHERE  # the origins
            return EMPTY_WINDOW, table

        source_height, source_width = self._source.shape
        col, width = _extent(low[0], high[0], is_used)
        row, height = _extent(low[1], high[1], is_used)
        readable = self._source.window
        if self.wraps:
            # Across the seam, the window is narrower if the western half is put a turn further on.
            shifts = np.where(origins[0] < source_width / 2, source_width, 0)
            shifted_col, shifted_width = _extent(low[0] + shifts, high[0] + shifts, is_used)
            if shifted_width < width:
                col = shifted_col
                width = shifted_width
                origins[0] += shifts
            readable = Window(0, col, source_height, width)
        window = Window(row, col, height, width).overlap(readable)

        # Fill in the words of each cell, as the head of this module lists them.
        for axis, window_start in enumerate((window.col, window.row)):
            origins_in_window = np.clip(origins[axis] - window_start, NOWHERE, -NOWHERE)
            table[..., axis] = np.where(is_used, origins_in_window, NOWHERE)
        np.copyto(terms, 0, where=~is_used)
        for axis in range(2):
            for term in range(4):
                table[..., 2 + 4 * axis + term] = terms[term, axis].view("i4")
        return window, table

    def _bilinear_terms(self, cells: Window) -> tuple[Floats, NDArray[np.float32]]:
        """Return the origin of each cell on the source, and the terms that place its pixels.

        Axis 0 of the terms is start, across, down and twist. Each is shaped like the origins.
        """
        spacing = self.spacing
        rows = np.arange(cells.row, cells.row + cells.height + 1.0) * spacing
        cols = np.arange(cells.col, cells.col + cells.width + 1.0) * spacing
        nodes = self._exact_positions(cols, rows[:, None])
        top_left = nodes[:, :-1, :-1]
        top_right = nodes[:, :-1, 1:]
        bottom_left = nodes[:, 1:, :-1]
        bottom_right = nodes[:, 1:, 1:]
        turn = self._columns_per_turn
        # Within a quarter turn of the source's middle, no cell can cross the seam.
        if turn and not (np.abs(nodes[0] - self._source.shape[1] / 2) < turn / 4).all():
            corners = np.stack([top_left, top_right, bottom_left, bottom_right], axis=1)
            top_left, top_right, bottom_left, bottom_right = self._unwrap(corners).swapaxes(0, 1)

        origins = np.floor(top_left)
        terms = np.empty((4, *origins.shape), "f4")
        terms[0] = top_left - origins
        terms[1] = top_right - top_left
        terms[2] = bottom_left - top_left
        terms[3] = (bottom_right - top_right - bottom_left + top_left) / spacing
        terms[1:] /= spacing  # from per cell to per pixel; the twist is divided twice
        if spacing == 1:  # the pixel is on its tie point, and needs no neighbour
            np.nan_to_num(terms[1:], copy=False)
        return origins, terms


def _projection_between(target: Geometry, source: Geometry, name: str) -> Projection | None:
    """Return the transformation from the target's CRS to the source's, or None if they are one."""
    if same_crs(target.crs, source.crs):
        return None
    if target.crs is None or source.crs is None:
        lacking = name if source.crs is None else "the band that sets the grid"
        raise InputError(f"{name} cannot be placed on the scene: {lacking} has no CRS")
    try:
        return transformer(target.crs, source.crs)
    except ProjError as error:
        raise InputError(f"{name} cannot be placed on the scene: {error}") from error


def _columns_per_turn(source: Geometry) -> float | None:
    """Return the columns in 360 degrees of an unrotated grid in degrees, and otherwise None."""
    if not (isinstance(source, Grid) and source.crs and is_geographic(source.crs)):
        return None
    x_per_column, x_per_row, _, y_per_column, _, _ = source.transform
    if x_per_row != 0 or y_per_column != 0:
        return None
    return 360 / abs(x_per_column)


def _cell_bounds(
    origins: Floats, terms: NDArray[np.float32], spacing: int, reach: int
) -> tuple[Floats, Floats]:
    """Return the first source pixel that each cell reads, and the one past its last.

    They lie around the outer edges of the cell's pixels, and `reach` source pixels beyond.
    """
    start, across, down, twist = terms
    to_centre = (spacing - 1) / 2  # target pixels, from the centre of the cell's first
    to_edge = spacing / 2  # from the cell's centre
    twist_at_centre = to_centre * twist
    centre = start + to_centre * (across + down + twist_at_centre)
    slopes = abs(across + twist_at_centre) + abs(down + twist_at_centre)
    radius = to_edge * (slopes + to_edge * abs(twist)) + ROUNDING_MARGIN
    low = origins + (np.floor(centre - radius) - reach)
    high = origins + (np.floor(centre + radius) + (reach + 1))
    return low, high


def _extent(low: Floats, high: Floats, is_used: NDArray[np.bool_]) -> tuple[int, int]:
    """Return the start and length, along one axis, of the range that holds all the used cells."""
    start = low.min(where=is_used, initial=np.inf)
    stop = high.max(where=is_used, initial=-np.inf)
    return int(start), int(stop - start)


def median_steps(table: NDArray[np.int32]) -> list[float]:
    """Return how many source pixels one target pixel usually spans, as the medians of a table.

    The four numbers are x per column, x per row, y per column and y per row, without their signs.
    They are 0 if no cell touches the source.
    """
    used_cells = table[table[..., 0] != NOWHERE]
    if not len(used_cells):
        return [0.0] * 4
    steps = np.abs(used_cells.view("f4")[:, _STEP_WORDS])
    return [float(step) for step in np.median(steps, axis=0)]
