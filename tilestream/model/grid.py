"""Where pixels are: grids, windows on them, and their division into tiles."""

from __future__ import annotations

from bisect import bisect_left, bisect_right
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from pyproj import CRS

Shape = tuple[int, int]
Index = tuple[int, int]
Floats = NDArray[np.float64]


class Margin(NamedTuple):
    """Pixels beyond each side of a window."""

    up: int = 0
    down: int = 0
    left: int = 0
    right: int = 0

    @classmethod
    def of(cls, sides: int | Iterable[int]) -> Margin:
        return cls(*map(int, sides if isinstance(sides, Iterable) else [sides] * 4))

    def plus(self, other: Margin) -> Margin:
        return Margin(*map(sum, zip(self, other, strict=True)))

    def union(self, other: Margin) -> Margin:
        return Margin(*map(max, self, other))

    def __bool__(self) -> bool:
        return any(self)


NO_MARGIN = Margin()


class Window(NamedTuple):
    """A rectangle of pixels. It may reach beyond its grid."""

    row: int
    col: int
    height: int
    width: int

    @property
    def shape(self) -> Shape:
        return self.height, self.width

    @property
    def size(self) -> int:
        return self.height * self.width

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.row, self.row + self.height), slice(self.col, self.col + self.width)

    def grown(self, by: int | Margin) -> Window:
        up, down, left, right = by if isinstance(by, Margin) else [by] * 4
        return Window(
            self.row - up, self.col - left, self.height + up + down, self.width + left + right
        )

    def overlap(self, other: Window) -> Window:
        row, col = max(self.row, other.row), max(self.col, other.col)
        bottom = min(self.row + self.height, other.row + other.height)
        right = min(self.col + self.width, other.col + other.width)
        return Window(row, col, max(bottom - row, 0), max(right - col, 0))

    def meets(self, other: Window) -> bool:
        return self.overlap(other).size > 0

    def moved(self, down: int = 0, right: int = 0) -> Window:
        return Window(self.row + down, self.col + right, self.height, self.width)

    def halves(self, across: bool) -> tuple[Window, Window]:
        """Left and right, or else top and bottom."""
        if across:
            first = self._replace(width=(self.width + 1) // 2)
            return first, self._replace(col=self.col + first.width, width=self.width // 2)
        first = self._replace(height=(self.height + 1) // 2)
        return first, self._replace(row=self.row + first.height, height=self.height // 2)

    def tiles(self, side: int) -> Iterator[Window]:
        """The window in squares of at most `side` pixels, in reading order."""
        rows, cols = self.slices
        for row in range(rows.start, rows.stop, side):
            for col in range(cols.start, cols.stop, side):
                yield Window(row, col, side, side).overlap(self)

    def within(self, outer: Window) -> Window:
        """The same pixels, counted from the corner of `outer`."""
        return Window(self.row - outer.row, self.col - outer.col, self.height, self.width)


NOTHING = Window(0, 0, 0, 0)


def bounding(windows: Iterable[Window]) -> Window:
    rows, cols, bottoms, rights = zip(
        *((w.row, w.col, w.row + w.height, w.col + w.width) for w in windows), strict=True
    )
    return Window(min(rows), min(cols), max(bottoms) - min(rows), max(rights) - min(cols))


@cache
def parse_crs(wkt: str) -> CRS:
    return CRS.from_user_input(wkt)


# pyproj parses a CRS again in each thread that uses it, so the usual questions are asked only once.
@cache
def is_geographic(crs: str) -> bool:
    """Whether its coordinates are longitudes and latitudes."""
    return parse_crs(crs).is_geographic


@cache
def wkt_of(crs: str) -> str:
    """The WKT of a CRS that is given in any form that PROJ takes."""
    return parse_crs(crs).to_wkt()


@cache
def metres_per_unit(crs: str) -> float:
    """The length of its unit; for degrees, along a meridian."""
    factor = parse_crs(crs).axis_info[0].unit_conversion_factor
    return factor * 6371e3 if is_geographic(crs) else factor


@cache
def same_crs(first: str | None, second: str | None) -> bool:
    if first is None or second is None or first == second:
        return first == second
    return parse_crs(first).equals(parse_crs(second), ignore_axis_order=True)


@dataclass(frozen=True)
class Grid:
    """Pixels placed by x = a col + b row + c, y = d col + e row + f, from their outer corner."""

    crs: str | None
    transform: tuple[float, float, float, float, float, float]
    shape: Shape

    @property
    def window(self) -> Window:
        return Window(0, 0, *self.shape)

    def locate(self, cols: Floats, rows: Floats) -> tuple[Floats, Floats]:
        """Map coordinates of pixel positions; the first pixel's centre is (0.5, 0.5)."""
        a, b, c, d, e, f = self.transform
        return a * cols + b * rows + c, d * cols + e * rows + f

    def position(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """The inverse of `locate`."""
        a, b, c, d, e, f = self.transform
        area = a * e - b * d
        return (e * (x - c) - b * (y - f)) / area, (a * (y - f) - d * (x - c)) / area

    @property
    def pixel_size(self) -> float:
        """Side of a square as large as a pixel, in metres (along a meridian, for degrees)."""
        a, b, _, d, e, _ = self.transform
        side = float(abs(a * e - b * d) ** 0.5)
        if self.crs is None:
            return side
        return side * metres_per_unit(self.crs)

    def coincides(self, other: object) -> bool:
        """Whether both have the same pixels, to a thousandth of one."""
        if self == other:
            return True
        if (
            not isinstance(other, Grid)
            or self.shape != other.shape
            or not same_crs(self.crs, other.crs)
        ):
            return False
        corners = np.array([[0.0, self.shape[1], 0.0], [0.0, 0.0, self.shape[0]]])
        return bool(np.abs(other.position(*self.locate(*corners)) - corners).max() < 1e-3)


@dataclass(frozen=True)
class Tiling:
    """A shape cut along rows and columns, given as the edges of the cuts."""

    rows: tuple[int, ...]
    cols: tuple[int, ...]

    @classmethod
    def regular(cls, shape: Shape, piece: Shape) -> Tiling:
        rows, cols = ((*range(0, n, step), n) for n, step in zip(shape, piece, strict=True))
        return cls(rows, cols)

    @classmethod
    def nested(cls, shape: Shape, side: int, chunk: int) -> Tiling:
        """Tiles no larger than `side`, each either part of one chunk or a block of whole chunks."""
        outer = max(chunk, side // chunk * chunk)
        rows, cols = (
            (*(e for at in range(0, n, outer) for e in range(at, min(at + outer, n), side)), n)
            for n in shape
        )
        return cls(rows, cols)

    def cut_around(self, window: Window) -> Tiling:
        """This tiling with further cuts along the four sides of a window."""
        window = window.overlap(Window(0, 0, self.rows[-1], self.cols[-1]))
        rows, cols = window.slices
        return Tiling(
            tuple(sorted({*self.rows, rows.start, rows.stop})),
            tuple(sorted({*self.cols, cols.start, cols.stop})),
        )

    @property
    def counts(self) -> Shape:
        return len(self.rows) - 1, len(self.cols) - 1

    def __len__(self) -> int:
        return self.counts[0] * self.counts[1]

    @cached_property
    def largest(self) -> Window:
        height, width = (max(b - a for a, b in pairwise(e)) for e in (self.rows, self.cols))
        return Window(0, 0, height, width)

    def __getitem__(self, index: Index) -> Window:
        i, j = index
        row, col = self.rows[i], self.cols[j]
        return Window(row, col, self.rows[i + 1] - row, self.cols[j + 1] - col)

    def __iter__(self) -> Iterator[Index]:
        return product(range(self.counts[0]), range(self.counts[1]))

    def covering(self, window: Window) -> Iterator[Index]:
        """The pieces that share a pixel with `window`."""
        window = window.overlap(Window(0, 0, self.rows[-1], self.cols[-1]))
        if not window.size:
            return iter(())
        rows, cols = (
            range(bisect_right(edges, span.start) - 1, bisect_left(edges, span.stop))
            for edges, span in zip((self.rows, self.cols), window.slices, strict=True)
        )
        return product(rows, cols)
