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

Shape = tuple[int, int]  # the numbers of rows and columns
Index = tuple[int, int]  # the row and column of one tile, block or chunk of a Tiling
Floats = NDArray[np.float64]

_EARTH_RADIUS = 6371e3  # m
_COINCIDENCE_TOLERANCE = 1e-3  # pixels


class Margin(NamedTuple):
    """A border around a window, as the number of pixels beyond each side. False if all are 0."""

    up: int = 0
    down: int = 0
    left: int = 0
    right: int = 0

    @classmethod
    def of(cls, sides: int | Iterable[int]) -> Margin:
        """Make a margin from one width for all four sides, or from a width for each."""
        if not isinstance(sides, Iterable):
            sides = [sides] * 4
        return cls(*map(int, sides))

    def plus(self, other: Margin) -> Margin:
        """Return the margin that results from putting one around the other."""
        return Margin(*map(sum, zip(self, other, strict=True)))

    def union(self, other: Margin) -> Margin:
        """Return the smallest margin that holds both."""
        return Margin(*map(max, self, other))

    def __bool__(self) -> bool:
        return any(self)


NO_MARGIN = Margin()


class Window(NamedTuple):
    """A rectangle of pixels, such as the one that a `Raster` is asked to read.

    Attributes
    ----------
    row, col : int
        Its first row and its first column, counted from 0.
    height, width : int
        Its numbers of rows and of columns.
    shape : (int, int)
        The height and the width.
    slices : (slice, slice)
        The index that takes its pixels from an array.

    Examples
    --------
    >>> import numpy as np
    >>> from tilestream import Window
    >>> window = Window(row=1, col=2, height=2, width=3)
    >>> window.shape
    (2, 3)
    >>> np.arange(20).reshape(4, 5)[window.slices]
    array([[ 7,  8,  9],
           [12, 13, 14]])
    """

    # Members that the docstring leaves out are tilestream's own, and may change. Within
    # tilestream a window may reach beyond its grid, as one with a margin does.

    row: int
    col: int
    height: int
    width: int

    @property
    def shape(self) -> Shape:
        return self.height, self.width

    @property
    def slices(self) -> tuple[slice, slice]:
        return slice(self.row, self.row + self.height), slice(self.col, self.col + self.width)

    @property
    def size(self) -> int:
        """The number of its pixels."""
        return self.height * self.width

    def grown(self, by: int | Margin) -> Window:
        """Return the window with a margin added. A number is added on all four sides."""
        up, down, left, right = by if isinstance(by, Margin) else [by] * 4
        height = self.height + up + down
        width = self.width + left + right
        return Window(self.row - up, self.col - left, height, width)

    def overlap(self, other: Window) -> Window:
        """Return the pixels that are in both windows. Its size is 0 if there are none."""
        top = max(self.row, other.row)
        left = max(self.col, other.col)
        bottom = min(self.row + self.height, other.row + other.height)
        right = min(self.col + self.width, other.col + other.width)
        return Window(top, left, max(bottom - top, 0), max(right - left, 0))

    def meets(self, other: Window) -> bool:
        """Return whether the two windows share a pixel."""
        return self.overlap(other).size > 0

    def moved(self, down: int = 0, right: int = 0) -> Window:
        """Return the window shifted by a number of rows and of columns."""
        return Window(self.row + down, self.col + right, self.height, self.width)

    def halves(self, across: bool) -> tuple[Window, Window]:
        """Split the window into left and right if `across`, or else into top and bottom.

        The first half gets the odd row or column.
        """
        if across:
            left = self._replace(width=(self.width + 1) // 2)
            right = self._replace(col=self.col + left.width, width=self.width // 2)
            return left, right
        top = self._replace(height=(self.height + 1) // 2)
        bottom = self._replace(row=self.row + top.height, height=self.height // 2)
        return top, bottom

    def tiles(self, side: int) -> Iterator[Window]:
        """Split the window into tiles of at most `side` by `side` pixels, in reading order."""
        rows, cols = self.slices
        for row in range(rows.start, rows.stop, side):
            for col in range(cols.start, cols.stop, side):
                yield Window(row, col, side, side).overlap(self)

    def within(self, outer: Window) -> Window:
        """Return the same pixels, counted from the corner of `outer`."""
        return Window(self.row - outer.row, self.col - outer.col, self.height, self.width)


EMPTY_WINDOW = Window(0, 0, 0, 0)


def bounding_window(windows: Iterable[Window]) -> Window:
    """Return the smallest window that holds all of these. There must be at least one."""
    edges = ((row, col, row + height, col + width) for row, col, height, width in windows)
    tops, lefts, bottoms, rights = zip(*edges, strict=True)
    top = min(tops)
    left = min(lefts)
    return Window(top, left, max(bottoms) - top, max(rights) - left)


@cache
def parse_crs(wkt: str) -> CRS:
    """Parse a CRS that is given in any form that PROJ takes, such as WKT or `EPSG:4326`."""
    return CRS.from_user_input(wkt)


# pyproj parses a CRS again in each thread that uses it, so the usual answers are cached too.
@cache
def is_geographic(crs: str) -> bool:
    """Return whether the coordinates of a CRS are longitudes and latitudes."""
    return parse_crs(crs).is_geographic


@cache
def wkt_of(crs: str) -> str:
    """Return the WKT of a CRS that is given in any form that PROJ takes."""
    return parse_crs(crs).to_wkt()


@cache
def metres_per_unit(crs: str) -> float:
    """Return the length of the unit of a CRS. A degree is measured along a meridian."""
    factor = parse_crs(crs).axis_info[0].unit_conversion_factor  # to metres, or to radians
    return factor * _EARTH_RADIUS if is_geographic(crs) else factor


@cache
def same_crs(first: str | None, second: str | None) -> bool:
    """Return whether two texts describe one CRS, in whatever order they have its axes."""
    if first is None or second is None or first == second:
        return first == second
    return parse_crs(first).equals(parse_crs(second), ignore_axis_order=True)


@dataclass(frozen=True)
class Grid:
    """Pixels that are placed on a map by a coordinate reference system and an affine transform.

    Parameters
    ----------
    crs : str or None
        The coordinate reference system, in any form that PROJ takes, such as ``"EPSG:32633"`` or
        WKT. None if it is unknown.
    transform : tuple of six floats
        ``(a, b, c, d, e, f)``, in rasterio's order, which give ``x = a * col + b * row + c`` and
        ``y = d * col + e * row + f``. Rows and columns count from the outer corner of the first
        pixel, whose centre is therefore at 0.5, 0.5.
    shape : (int, int)
        The numbers of rows and of columns.

    Examples
    --------
    480 rows of 640 pixels, 30 m wide, with north up:

    >>> from tilestream import Grid
    >>> west, north = 400000, 5600000
    >>> grid = Grid("EPSG:32633", (30, 0, west, 0, -30, north), (480, 640))
    >>> grid.shape
    (480, 640)
    """

    # Members that the docstring leaves out are tilestream's own, and may change.

    crs: str | None
    transform: tuple[float, float, float, float, float, float]
    shape: Shape

    @property
    def window(self) -> Window:
        """The window of all its pixels."""
        return Window(0, 0, *self.shape)

    def locate(self, cols: Floats, rows: Floats) -> tuple[Floats, Floats]:
        """Return the map's x and y at pixel positions. The first pixel's centre is (0.5, 0.5)."""
        a, b, c, d, e, f = self.transform
        x = a * cols + b * rows + c
        y = d * cols + e * rows + f
        return x, y

    def position(self, x: Floats, y: Floats) -> tuple[Floats, Floats]:
        """Return the columns and rows at map coordinates. This is the inverse of `locate`."""
        a, b, c, d, e, f = self.transform
        determinant = a * e - b * d
        cols = (e * (x - c) - b * (y - f)) / determinant
        rows = (a * (y - f) - d * (x - c)) / determinant
        return cols, rows

    @property
    def pixel_size(self) -> float:
        """The side of a square as large as a pixel: in metres, unless the grid has no CRS.

        Degrees are measured along a meridian.
        """
        a, b, _, d, e, _ = self.transform
        side = float(abs(a * e - b * d) ** 0.5)
        if self.crs is None:
            return side
        return side * metres_per_unit(self.crs)

    def coincides(self, other: object) -> bool:
        """Return whether another grid has the same pixels, to a thousandth of one."""
        if self == other:
            return True
        if not isinstance(other, Grid) or self.shape != other.shape:
            return False
        if not same_crs(self.crs, other.crs):
            return False
        # The columns and the rows of three corners, which is enough to fix an affine transform.
        height, width = self.shape
        corners = np.array([[0.0, width, 0.0], [0.0, 0.0, height]])
        corners_on_other = other.position(*self.locate(*corners))
        return bool(np.abs(corners_on_other - corners).max() < _COINCIDENCE_TOLERANCE)


@dataclass(frozen=True)
class Tiling:
    """A shape that is cut into rectangular pieces, such as tiles, blocks or chunks.

    `rows` and `cols` are the edges of the pieces, from 0 to the height and to the width. Iterating
    gives the index of each piece in reading order, and `tiling[index]` is its window.
    """

    rows: tuple[int, ...]
    cols: tuple[int, ...]

    @classmethod
    def regular(cls, shape: Shape, piece: Shape) -> Tiling:
        """Cut a shape into pieces of one size. The last in a row or a column may be smaller."""
        height, width = shape
        piece_height, piece_width = piece
        rows = (*range(0, height, piece_height), height)
        cols = (*range(0, width, piece_width), width)
        return cls(rows, cols)

    @classmethod
    def nested(cls, shape: Shape, side: int, chunk: int) -> Tiling:
        """Cut a shape into tiles, each of which is part of one chunk or is made of whole chunks.

        A tile has at most `side` pixels a side, and a chunk has `chunk`.
        """
        height, width = shape
        return cls(_nested_edges(height, side, chunk), _nested_edges(width, side, chunk))

    def cut_around(self, window: Window) -> Tiling:
        """Return this tiling with further cuts along the four sides of a window."""
        rows, cols = self._clipped(window).slices
        return Tiling(
            tuple(sorted({*self.rows, rows.start, rows.stop})),
            tuple(sorted({*self.cols, cols.start, cols.stop})),
        )

    @property
    def counts(self) -> Shape:
        """The numbers of pieces down and across."""
        return len(self.rows) - 1, len(self.cols) - 1

    @cached_property
    def largest(self) -> Window:
        """A window at the origin that is as high as the highest piece and as wide as the widest."""
        height = max(bottom - top for top, bottom in pairwise(self.rows))
        width = max(right - left for left, right in pairwise(self.cols))
        return Window(0, 0, height, width)

    def __len__(self) -> int:
        down, across = self.counts
        return down * across

    def __getitem__(self, index: Index) -> Window:
        i, j = index
        top = self.rows[i]
        left = self.cols[j]
        return Window(top, left, self.rows[i + 1] - top, self.cols[j + 1] - left)

    def __iter__(self) -> Iterator[Index]:
        down, across = self.counts
        return product(range(down), range(across))

    def covering(self, window: Window) -> Iterator[Index]:
        """Return the indices of the pieces that share a pixel with a window."""
        window = self._clipped(window)
        if not window.size:
            return iter(())
        rows, cols = window.slices
        return product(_pieces_under(rows, self.rows), _pieces_under(cols, self.cols))

    def _clipped(self, window: Window) -> Window:
        return window.overlap(Window(0, 0, self.rows[-1], self.cols[-1]))


def _nested_edges(size: int, side: int, chunk: int) -> tuple[int, ...]:
    """Return the edges of `Tiling.nested` along one axis, which is `size` pixels long."""
    chunks_per_group = max(side // chunk, 1)
    group = chunks_per_group * chunk
    edges: list[int] = []
    for start in range(0, size, group):
        edges.extend(range(start, min(start + group, size), side))
    return (*edges, size)


def _pieces_under(span: slice, edges: tuple[int, ...]) -> range:
    """Return the numbers of the pieces along one axis that share a pixel with a span."""
    return range(bisect_right(edges, span.start) - 1, bisect_left(edges, span.stop))
