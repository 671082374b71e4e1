"""Pixels placed by their own latitude and longitude, as a scanner leaves them.

A swath's lattice is its pair of 2-D arrays of latitudes and longitudes. Its pixels may be the cells
of the lattice, or may be finer or coarser than those, and are then placed by interpolation.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilestream.model.grid import Floats, Grid, Shape, Window, wkt_of

_IDENTITY = (1.0, 0.0, 0.0, 0.0, 1.0, 0.0)  # the transform that puts a pixel on each lattice cell
_METRES_PER_DEGREE = 111195  # along a meridian
_STRIP_ROWS = 64
_DIGEST_POINTS = 100_000  # roughly how many points of a large lattice are hashed


@dataclass(frozen=True, eq=False, repr=False)
class Swath:
    """Pixels that are placed by their own latitudes and longitudes, and not on a map's grid.

    Make one with `Swath.of`, and give it to a `Band` in place of a `Grid`. Bands that have the
    same pixels should be given the same swath.

    Examples
    --------
    >>> import numpy as np
    >>> from tilestream import Swath
    >>> lat = np.array([[50.01, 50.02, 50.03], [50.00, 50.01, 50.02]])
    >>> lon = np.array([[10.00, 10.01, 10.02], [10.01, 10.02, 10.03]])
    >>> swath = Swath.of(lat, lon)
    """

    # Members that the docstring leaves out are tilestream's own, and may change.

    # The lattice: degrees (WGS 84) at the centres of its cells, or NaN where they are unknown.
    # Swaths that share their `lat` array can be read onto one another, as an instrument's finer
    # bands must be.
    lat: NDArray[Any]
    lon: NDArray[Any]
    # Lays the pixels on the lattice, whose first cell spans 0 to 1. It has no CRS.
    frame: Grid

    @classmethod
    def of(cls, lat: Floats, lon: Floats) -> Swath:
        """Make a swath with one pixel for each latitude and longitude.

        Parameters
        ----------
        lat, lon : numpy.ndarray
            Two arrays of one shape (rows, columns), with the degrees (WGS 84) of each pixel's
            centre. A pixel has no place if either is NaN, or if its latitude is beyond 90 degrees
            or its longitude beyond 360.

        Returns
        -------
        Swath
        """
        lat = _as_floats(lat)
        lon = _as_floats(lon)
        frame = Grid(crs=None, transform=_IDENTITY, shape=(lat.shape[0], lat.shape[1]))
        if _is_within(lat, 90) and _is_within(lon, 360):
            return cls(lat, lon, frame)
        known = (np.abs(lat) <= 90) & (np.abs(lon) <= 360)
        return cls(np.where(known, lat, np.nan), np.where(known, lon, np.nan), frame)

    def regridded(
        self, shape: Shape, step: tuple[float, float], corner: tuple[float, float] = (0, 0)
    ) -> Swath:
        """Return a swath of other pixels on the same lattice.

        `step` is the height and width of a pixel, and `corner` the row and column of the first
        pixel's outer corner. Both are in cells of the lattice.
        """
        pixel_height, pixel_width = step
        top, left = corner
        transform = (pixel_width, 0.0, left, 0.0, pixel_height, top)
        return Swath(self.lat, self.lon, Grid(crs=None, transform=transform, shape=shape))

    @cached_property
    def crs(self) -> str:
        """The CRS of the coordinates that `locate` gives."""
        return wkt_of("EPSG:4326")

    @property
    def shape(self) -> Shape:
        return self.frame.shape

    @property
    def window(self) -> Window:
        """The window of all its pixels."""
        return self.frame.window

    def locate(self, cols: Floats, rows: Floats) -> tuple[Floats, Floats]:
        """Return the longitudes and latitudes at pixel positions.

        They are interpolated bilinearly within the lattice, and extrapolated beyond it. The first
        pixel's centre is (0.5, 0.5).
        """
        lattice_height, lattice_width = self.lat.shape
        # The axes are kept apart, so that one row of `cols` and one column of `rows` stay cheap.
        a, _, c, _, e, f = self.frame.transform
        left, right, u = _neighbours(a * cols + (c - 0.5), lattice_width)
        top, bottom, v = _neighbours(e * rows + (f - 0.5), lattice_height)
        top_left = top * lattice_width + left

        # A position on a point of the lattice takes that point. Only the others are interpolated.
        is_between = (u != 0) | (v != 0)
        top, bottom, left, right, u, v = (
            np.broadcast_to(array, is_between.shape)[is_between]
            for array in (top, bottom, left, right, u, v)
        )
        other_corners = (
            (top, right, u * (1 - v)),
            (bottom, left, (1 - u) * v),
            (bottom, right, u * v),
        )

        def interpolate(degrees: NDArray[Any]) -> Floats:
            """Start from the top left point, and add a share of the step to each other corner."""
            located = np.array(degrees.take(top_left), "f8")
            start = located[is_between]
            total = start
            for row, col, weight in other_corners:
                step = degrees[row, col] - start
                step -= 360 * np.rint(step / 360)  # the short way across the antimeridian
                total = total + np.where(weight == 0, 0, weight * step)  # an unused NaN is harmless
            located[is_between] = total
            return located

        return interpolate(self.lon), interpolate(self.lat)

    @cached_property
    def centres(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """The longitude and the latitude of every pixel's centre."""
        if self.frame == Grid(crs=None, transform=_IDENTITY, shape=self.lat.shape):
            return self.lon, self.lat
        height, width = self.shape
        rows = np.arange(height) + 0.5
        cols = np.arange(width) + 0.5
        lon = np.empty(self.shape)
        lat = np.empty(self.shape)
        # In strips, since `locate` makes a dozen temporary arrays.
        for top in range(0, height, _STRIP_ROWS):
            strip = slice(top, top + _STRIP_ROWS)
            lon[strip], lat[strip] = self.locate(*np.meshgrid(cols, rows[strip]))
        return lon, lat

    @cached_property
    def pixel_size(self) -> float:
        """The side of a typical pixel in metres, from the median area of 9 by 9 lattice cells."""
        height, width = self.lat.shape
        rows, cols = np.meshgrid(
            np.linspace(0.5, height - 0.5, 9), np.linspace(0.5, width - 0.5, 9)
        )
        lattice = self.regridded(self.shape, step=(1, 1))
        lon, lat = lattice.locate(cols, rows)
        lon_right, lat_right = lattice.locate(cols + 1, rows)
        lon_below, lat_below = lattice.locate(cols, rows + 1)

        cross = (lon_right - lon) * (lat_below - lat) - (lon_below - lon) * (lat_right - lat)
        areas = np.abs(cross) * np.cos(np.radians(lat))  # in square degrees of a meridian
        known_areas = areas[np.isfinite(areas)]
        cell_area = np.median(known_areas) if known_areas.size else 1.0
        return float(np.sqrt(cell_area) * _METRES_PER_DEGREE * self.frame.pixel_size)

    def coincides(self, other: object) -> bool:
        """Return whether another swath has the same pixels, on the very same lattice."""
        if not isinstance(other, Swath):
            return False
        return other.lat is self.lat and other.frame.coincides(self.frame)

    @cached_property
    def _digest(self) -> str:
        """A hash of the lattice, or of a sample of a large one."""
        step = max(1, self.lat.size // _DIGEST_POINTS)
        sample = np.concatenate([self.lat.ravel()[::step], self.lon.ravel()[::step]])
        return sha256(sample.data).hexdigest()

    def __repr__(self) -> str:
        # Products store a hash of this, so its form must not change.
        return f"Swath({self._digest[:16]}, {self.frame})"


def _as_floats(degrees: NDArray[Any]) -> NDArray[Any]:
    """Return a contiguous array of float64, or of float32 if it is that already."""
    return np.ascontiguousarray(degrees, "f4" if degrees.dtype == "f4" else "f8")


def _is_within(degrees: NDArray[Any], limit: float) -> bool:
    """Return whether no value is NaN, or further from zero than a limit."""
    return bool(-limit <= degrees.min() and degrees.max() <= limit)


def _neighbours(position: Floats, size: int) -> tuple[np.ndarray, np.ndarray, Floats]:
    """Find the two points on either side of each position, along an axis of `size` points.

    Returns the index of each, and the position's distance from the first. Beyond an end of the
    axis they are the two points at that end, and the distance is outside 0 to 1.
    """
    before = np.clip(np.floor(position), 0, max(size - 2, 0)).astype(np.intp)
    after = np.minimum(before + 1, size - 1)
    return before, after, position - before


Geometry = Grid | Swath  # the two ways to say where a band's pixels are
