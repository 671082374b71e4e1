"""Pixels placed by their own latitude and longitude, as a scanner leaves them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from hashlib import sha256
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilestream.model.grid import Floats, Grid, Shape, Window, wkt_of


@dataclass(frozen=True, eq=False, repr=False)
class Swath:
    """`lat` and `lon` are the degrees (WGS 84) of the centres of a lattice; NaN where unknown.

    `frame` lays the pixels on that lattice, whose first cell spans 0 to 1. Swaths that share
    their `lat` array can be read onto one another, as an instrument's finer bands must be.
    """

    lat: NDArray[Any]
    lon: NDArray[Any]
    frame: Grid

    @classmethod
    def of(cls, lat: Floats, lon: Floats) -> Swath:
        """One pixel for each latitude and longitude."""
        lat, lon = (np.ascontiguousarray(a, "f4" if a.dtype == "f4" else "f8") for a in (lat, lon))
        frame = Grid(None, (1.0, 0.0, 0.0, 0.0, 1.0, 0.0), (lat.shape[0], lat.shape[1]))
        if all(-most <= a.min() and a.max() <= most for a, most in ((lat, 90), (lon, 360))):
            return cls(lat, lon, frame)
        known = (np.abs(lat) <= 90) & (np.abs(lon) <= 360)
        return cls(np.where(known, lat, np.nan), np.where(known, lon, np.nan), frame)

    def regridded(
        self, shape: Shape, step: tuple[float, float], corner: tuple[float, float] = (0, 0)
    ) -> Swath:
        """Other pixels, `step` lattice cells high and wide, from a `corner` (row, column) on it."""
        transform = (step[1], 0.0, corner[1], 0.0, step[0], corner[0])
        return Swath(self.lat, self.lon, Grid(None, transform, shape))

    @cached_property
    def crs(self) -> str:
        return wkt_of("EPSG:4326")

    @property
    def shape(self) -> Shape:
        return self.frame.shape

    @property
    def window(self) -> Window:
        return self.frame.window

    def locate(self, cols: Floats, rows: Floats) -> tuple[Floats, Floats]:
        """Longitude and latitude, interpolated within the lattice and extrapolated beyond it."""
        a, _, c, _, e, f = self.frame.transform  # apart, so that a row and a column stay cheap
        left, right, u = _neighbours(a * cols + (c - 0.5), self.lat.shape[1])
        top, bottom, v = _neighbours(e * rows + (f - 0.5), self.lat.shape[0])
        located, between, corner = [], (u != 0) | (v != 0), top * self.lat.shape[1] + left
        top, bottom, left, right, u, v = (
            np.broadcast_to(each, between.shape)[between]
            for each in (top, bottom, left, right, u, v)
        )
        for degrees in (self.lon, self.lat):
            located.append(values := np.array(degrees.take(corner), "f8"))
            first = value = values[between]
            for row, col, weight in (
                (top, right, u * (1 - v)),
                (bottom, left, (1 - u) * v),
                (bottom, right, u * v),
            ):
                step = degrees[row, col] - first
                value = value + np.where(
                    weight == 0, 0, weight * (step - 360 * np.rint(step / 360))
                )
            values[between] = value
        return located[0], located[1]

    @cached_property
    def centres(self) -> tuple[NDArray[Any], NDArray[Any]]:
        """Longitude and latitude of every pixel."""
        if self.frame == Grid(None, (1.0, 0.0, 0.0, 0.0, 1.0, 0.0), self.lat.shape):
            return self.lon, self.lat
        lon, lat = np.empty(self.shape), np.empty(self.shape)
        rows, cols = (np.arange(size) + 0.5 for size in self.shape)
        for top in range(0, len(rows), 64):  # in strips, since `locate` makes a dozen temporaries
            strip = slice(top, top + 64)
            lon[strip], lat[strip] = self.locate(*np.meshgrid(cols, rows[strip]))
        return lon, lat

    @cached_property
    def pixel_size(self) -> float:
        """A typical pixel's side, in metres."""
        rows, cols = np.meshgrid(*(np.linspace(0.5, n - 0.5, 9) for n in self.lat.shape))
        lattice = self.regridded(self.shape, (1, 1))
        (x, y), (x1, y1), (x2, y2) = (
            lattice.locate(cols + i, rows + j) for i, j in ((0, 0), (1, 0), (0, 1))
        )
        areas = np.abs((x1 - x) * (y2 - y) - (x2 - x) * (y1 - y)) * np.cos(np.radians(y))
        cell = np.median(areas[np.isfinite(areas)]) if np.isfinite(areas).any() else 1.0
        return float(np.sqrt(cell) * 111195 * self.frame.pixel_size)

    def coincides(self, other: object) -> bool:
        return (
            isinstance(other, Swath) and other.lat is self.lat and other.frame.coincides(self.frame)
        )

    @cached_property
    def _digest(self) -> str:
        step = max(1, self.lat.size // 100_000)
        return sha256(np.r_[self.lat.ravel()[::step], self.lon.ravel()[::step]].data).hexdigest()

    def __repr__(self) -> str:
        return f"Swath({self._digest[:16]}, {self.frame})"


def _neighbours(at: Floats, size: int) -> tuple[np.ndarray, np.ndarray, Floats]:
    before = np.clip(np.floor(at), 0, max(size - 2, 0)).astype(np.intp)
    return before, np.minimum(before + 1, size - 1), at - before


Geometry = Grid | Swath
