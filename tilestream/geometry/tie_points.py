"""Tie points: a grid's pixels located on a raster, exactly on a lattice and bilinearly between.

The lattice is anchored to the whole target grid and its spacing is chosen once, so a pixel's
position does not depend on the tile that it is in.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from pyproj.exceptions import ProjError

from tilestream.geometry.inverse_geolocation import InverseGeolocation
from tilestream.geometry.projection import transformer
from tilestream.model.errors import InputError
from tilestream.model.grid import (
    NOTHING,
    Floats,
    Grid,
    Window,
    is_geographic,
    same_crs,
)
from tilestream.model.swath import Geometry, Swath

TOLERANCE = 0.005  # source pixels
SWATH_TOLERANCE = 0.02  # since geolocation is rounded, and tie points of its own leave kinks
WIDEST_SPACING = 32  # target pixels
WIDEST_CELL = 512  # source pixels; keeps float32 offsets fine, and small tiles' windows small
CELL_WORDS = 10  # column and row of a cell's origin, then four terms each for x and y
KEPT_TABLES = 8 << 20  # bytes
NOWHERE = -(1 << 30)
Memo = dict[Any, Any]
_ENDS = slice(None, -1), slice(1, None)


class TiePoints:
    """If `source` lies `within` a window of the target, only that is looked at.

    `memo` keeps what is slow to find and small, for later ties between the same two.
    """

    def __init__(
        self,
        target: Geometry,
        source: Geometry,
        name: str,
        within: Window | None = None,
        widest: int = WIDEST_SPACING,
        memo: Memo | None = None,
    ) -> None:
        if isinstance(source, Swath) and isinstance(target, Swath) and target.lat is source.lat:
            target, source = target.frame, source.frame
        self._target, self._source = target, source
        self._position = (
            InverseGeolocation(source).position if isinstance(source, Swath) else source.position
        )
        self._transformer = None
        if not same_crs(target.crs, source.crs):
            if target.crs is None or source.crs is None:
                lacking = name if source.crs is None else "the band that sets the grid"
                raise InputError(f"{name} cannot be placed on the scene: {lacking} has no CRS")
            try:
                self._transformer = transformer(target.crs, source.crs)
            except ProjError as error:
                raise InputError(f"{name} cannot be placed on the scene: {error}") from error
        self._turn = None  # columns in 360 degrees
        if isinstance(source, Grid) and source.crs and is_geographic(source.crs):
            a, b, _, d, _, _ = source.transform
            self._turn = 360 / abs(a) if b == d == 0 else None
        self.wraps = self._turn is not None and abs(self._turn - source.shape[1]) < 0.01
        self._tables: dict[tuple[Window, int], NDArray[np.int32]] = {}
        self._room = KEPT_TABLES
        self._memo = {} if memo is None else memo
        if "spacing" not in self._memo:
            self._memo["spacing"] = self._choose_spacing(within or target.window, widest)
        self.spacing: int = self._memo["spacing"]

    def _exact(self, cols: Floats, rows: Floats) -> Floats:
        """Source positions (x, y) of the centres of target pixels; NaN where there are none."""
        x, y = self._target.locate(cols + 0.5, rows + 0.5)
        if self._transformer:
            x, y = self._transformer.transform(x, y)
        if not (known := np.isfinite(x) & np.isfinite(y)).all():
            x, y = np.where(known, x, np.nan), np.where(known, y, np.nan)
        return np.array(self._position(x, y))

    def _unwrap(self, points: Floats) -> Floats:
        """Brings the points (axis 1) of each cell to one side of the seam in longitude."""
        if self._turn:
            x = points[0]
            x -= np.nan_to_num(np.round((x - x[0]) / self._turn)) * self._turn
            middle = (np.fmin.reduce(x) + np.fmax.reduce(x) - self._source.shape[1]) / 2
            x -= np.nan_to_num(np.round(middle / self._turn)) * self._turn
        return points

    def _touches(self, low: Floats, high: Floats) -> NDArray[np.bool_]:
        height, width = self._source.shape
        across = self.wraps | ((high[0] >= 0) & (low[0] <= width))
        return np.asarray(across & (high[1] >= 0) & (low[1] <= height))

    def _choose_spacing(self, within: Window, widest: int) -> int:
        """Halves cells where interpolation is worst, until it is good enough everywhere.

        A swath can be rough anywhere, so every cell of the widest spacing is tried on one.
        """
        height, width = self._target.shape
        swath = isinstance(self._source, Swath)
        tolerance = SWATH_TOLERANCE if swath or isinstance(self._target, Swath) else TOLERANCE
        spacing = widest
        while max(within.shape) > 32 * spacing:
            spacing *= 2
        spans = (slice(s.start // spacing * spacing, s.stop, spacing) for s in within.slices)
        rows, cols = (a.ravel() for a in np.mgrid[tuple(spans)].astype("f8"))
        u, v = np.array([[0, 1, 0, 1, 0.5, 0.5, 0], [0, 0, 1, 1, 0.5, 0, 0.5]])[:, :, None]
        weights = np.hstack([(1 - u) * (1 - v), u * (1 - v), (1 - u) * v, u * v])
        while spacing > 1 and len(rows):
            points = self._unwrap(self._exact(cols + u * spacing, rows + v * spacing))
            low, high = np.fmin.reduce(points, axis=1), np.fmax.reduce(points, axis=1)
            error = np.abs(weights @ points[:, :4] - points).max(axis=0)
            if swath:  # beyond its edge, positions are extrapolated and need not be smooth
                error = np.where(self._touches(points, points) | np.isnan(error), error, 0)
            fault = error.max(axis=0) / tolerance
            fault = np.maximum(fault, (high - low).max(axis=0) / WIDEST_CELL)
            touches = self._touches(low, high)
            fault = np.where(touches, np.nan_to_num(fault, nan=np.inf), 0)
            if spacing <= widest and fault.max() <= 1:
                break
            worst = np.argsort(-fault, kind="stable")[:256]
            if swath and spacing > widest:
                worst = np.flatnonzero(touches | np.isnan(error).any(axis=0) & np.isfinite(low[0]))
            spacing //= 2
            cols = np.minimum((cols[worst] + u[:4] * spacing).ravel(), width - 1)
            rows = np.minimum((rows[worst] + v[:4] * spacing).ravel(), height - 1)
        return spacing if len(rows) else 1

    def lattice(self, region: Window) -> Window:
        """The lattice cells that hold the pixels of `region`."""
        row, col = region.row // self.spacing, region.col // self.spacing
        bottom, right = (-(-span.stop // self.spacing) for span in region.slices)
        return Window(row, col, bottom - row, right - col)

    def window(self, region: Window, reach: int) -> Window:
        """The source window under `region`. Its table is kept for `locate`, while there is room."""
        if (region, reach) not in self._memo:
            window, table = self._locate(region, reach)
            self._memo[region, reach] = window
            if table.nbytes <= self._room:
                self._room -= table.nbytes
                self._tables[region, reach] = table
        return Window(*self._memo[region, reach])

    def locate(self, region: Window, reach: int) -> tuple[Window, NDArray[np.int32]]:
        """The source window under `region`, and the table that places each pixel within it.

        The window of a raster that circles the globe may run past its last column.
        """
        if (region, reach) in self._tables:
            return self._memo[region, reach], self._tables[region, reach]
        return self._locate(region, reach)

    def _locate(self, region: Window, reach: int) -> tuple[Window, NDArray[np.int32]]:
        cells, step = self.lattice(region), self.spacing
        rows, cols = (np.arange(span.start, span.stop + 1.0) * step for span in cells.slices)
        nodes = self._exact(cols, rows[:, None])
        first, right, below, far = (nodes[:, r, c] for r in _ENDS for c in _ENDS)
        height, width = self._source.shape
        if self._turn and not (np.abs(nodes[0] - width / 2) < self._turn / 4).all():
            corners = np.stack([first, right, below, far], axis=1)
            first, right, below, far = self._unwrap(corners).swapaxes(0, 1)
        origin = np.floor(first)
        terms = np.empty((4, *first.shape), "f4")
        start, along, down, twist = terms
        start[...], along[...], down[...] = first - origin, right - first, below - first
        twist[...] = (far - right - below + first) / step
        terms[1:] /= step
        if step == 1:  # the pixel is on its tie point, and needs no neighbour
            np.nan_to_num(terms[1:], copy=False)

        # Around the outer edges of the cell's pixels.
        half = (step - 1) / 2
        turn = half * twist
        centre = start + half * (along + down + turn)
        radius = step / 2 * (abs(along + turn) + abs(down + turn) + step / 2 * abs(twist)) + 0.01
        low, high = (
            origin + (np.floor(centre - radius) - reach),
            origin + (np.floor(centre + radius) + (reach + 1)),
        )
        used = self._touches(low, high)
        table = np.zeros((*cells.shape, CELL_WORDS), "i4")
        if not used.any():
            table[..., :2] = NOWHERE
            return NOTHING, table

        def extent(axis: int, shift: Floats | int = 0) -> tuple[int, int]:
            least = (low[axis] + shift).min(where=used, initial=np.inf)
            return int(least), int((high[axis] + shift).max(where=used, initial=-np.inf) - least)

        (col, across), (row, rows_under) = extent(0), extent(1)
        if (
            self.wraps
            and extent(0, turned := np.where(origin[0] < width / 2, width, 0))[1] < across
        ):
            col, across = extent(0, turned)
            origin[0] += turned
        window = Window(row, col, rows_under, across)
        window = window.overlap(
            Window(0, col, height, across) if self.wraps else self._source.window
        )
        for axis, corner in enumerate((window.col, window.row)):
            table[..., axis] = np.where(
                used, np.clip(origin[axis] - corner, NOWHERE, -NOWHERE), NOWHERE
            )
        np.copyto(terms, 0, where=~used)
        for word, (axis, term) in enumerate(np.ndindex(2, 4), 2):
            table[..., word] = terms[term, axis].view("i4")
        return window, table


def steps_of(table: NDArray[np.int32]) -> list[float]:
    """How many cells a pixel usually spans: in x per column and per row, and then in y."""
    used = table[table[..., 0] != NOWHERE]
    if not len(used):
        return [0.0] * 4
    steps = np.abs(used.view("f4")[:, [3, 4, 7, 8]])
    return [float(step) for step in np.median(steps, axis=0)]
