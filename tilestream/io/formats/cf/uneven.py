"""Bands whose coordinates are slightly uneven, such as Gaussian latitudes, on an even grid."""

from dataclasses import replace

import numpy as np

from tilestream.model.grid import Floats, Window
from tilestream.model.scene import Array, Band


def on_even_grid(band: Band, rows: Floats | None, cols: Floats | None) -> Band:
    """Return a band with its values moved to the centres of its grid's pixels.

    `rows` has the fractional position of each row of the grid among the stored rows, and is None
    if they are the same. So has `cols` for columns. Quantities are interpolated linearly. Integers
    with neither scale nor units may be classes or flags, so the nearest is taken.
    """
    height, width = band.grid.shape
    rows = np.arange(height, dtype="f8") if rows is None else rows
    cols = np.arange(width, dtype="f8") if cols is None else cols
    is_flags = band.flag_scheme or "flag_meanings" in band.cf_attributes
    is_quantity = band.raster.dtype.kind == "f" or band.scale != 1 or band.units not in (None, "1")
    if is_quantity and not is_flags:
        return replace(band, raster=_Interpolated(band, rows, cols), nodata=())
    return replace(band, raster=_Nearest(band, rows, cols))


class _Nearest:
    """A band's stored values that are nearest to fractional rows and columns."""

    def __init__(self, band: Band, rows: Floats, cols: Floats) -> None:
        self.name = band.raster.name
        self.dtype = band.raster.dtype
        self._band = band
        self._rows = rows
        self._cols = cols

    def read(self, window: Window, out: Array) -> None:
        """Fill `out` with the values under a window."""
        row_slice, col_slice = window.slices
        rows = self._rows[row_slice]
        cols = self._cols[col_slice]
        top = int(rows[0])
        left = int(cols[0])
        height = int(np.ceil(rows[-1])) + 1 - top
        width = int(np.ceil(cols[-1])) + 1 - left
        stored = np.empty((height, width), self._band.raster.dtype)
        self._band.raster.read(Window(top, left, height, width), stored)
        out[...] = self._resampled(stored, rows - top, cols - left)

    def _resampled(self, stored: Array, rows: Floats, cols: Floats) -> Array:
        return stored.take(np.rint(rows).astype(int), 0).take(np.rint(cols).astype(int), 1)

    def identity(self) -> str | None:
        """Return the identity of the stored values."""
        return self._band.raster.identity()


class _Interpolated(_Nearest):
    """A band's stored values interpolated linearly, with NaN for no-data."""

    def __init__(self, band: Band, rows: Floats, cols: Floats) -> None:
        super().__init__(band, rows, cols)
        self.dtype = np.dtype("f4")

    def _resampled(self, stored: Array, rows: Floats, cols: Floats) -> Array:
        lowest, highest = self._band.stored_range
        is_missing = (stored < lowest) | (stored > highest)
        for nodata in self._band.nodata:
            is_missing |= stored == nodata
        values = np.where(is_missing, np.nan, stored)
        return _between_rows(_between_rows(values, rows).T, cols).T


def _between_rows(values: Array, at: Floats) -> Array:
    """Interpolate between rows. Beside no-data the nearest row is taken, so that gaps stay."""
    before = values[np.floor(at).astype(int)]
    after = values[np.ceil(at).astype(int)]
    nearest = values[np.rint(at).astype(int)]
    with np.errstate(invalid="ignore"):
        linear = before + (after - before) * (at % 1)[:, None]
    return np.asarray(np.where(np.isnan(linear), nearest, linear))
