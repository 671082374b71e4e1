"""Rasters that are read through the optional libraries for netCDF, HDF4 and Envisat files."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from typing import Any

import numpy as np

from tilestream.io.storage.files import File
from tilestream.model.errors import InputError
from tilestream.model.grid import Floats, Shape, Window
from tilestream.model.scene import Array

# These libraries keep global state, so a lock for each file would not do.
_LOCK = threading.RLock()


def import_library(module: str, extra: str, file: File) -> Any:
    """Import the optional module that reads a file, or say which `extra` installs it."""
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"reading {file.label} needs {module}; pip install 'tilestream[{extra}]'"
        ) from error


@contextmanager
def library_call(file: File, kind: str, *failures: type[Exception]) -> Iterator[None]:
    """Hold the libraries' lock, and report a library's error in the block as a damaged file.

    Every call into one of the libraries must be within this. `kind` says what the file should be,
    such as "an HDF4 file", and `failures` are the library's own classes of error.
    """
    failures += (OSError, RuntimeError, ValueError)
    try:
        with _LOCK:
            yield
    except failures as error:
        raise InputError(
            f"{file.label} is damaged or incomplete, or not {kind} ({error})"
        ) from error


@dataclass
class LibraryRaster:
    """A raster whose windows come from a function, usually one that calls a library."""

    name: str
    dtype: np.dtype[Any]
    shape: Shape
    files: tuple[File, ...]  # those that the values come from, which give the raster its identity
    fetch: Callable[[Window], Array]  # returns the values under a window

    def read(self, window: Window, out: Array) -> None:
        """Fill `out` with the values under a window."""
        out[...] = self.fetch(window)

    def identity(self) -> str | None:
        """Return the identities of all the files together, or None if any file has none."""
        identities = [file.identity() for file in dict.fromkeys(self.files)]
        if not all(identities):
            return None
        return "; ".join(map(str, identities))

    def read_all(self) -> Array:
        """Read all of the raster."""
        return self.fetch(Window(0, 0, *self.shape))

    def check_shape(self, shape: Shape) -> None:
        """Raise `InputError` unless the raster has this shape."""
        if self.shape != shape:
            raise InputError(
                f"{self.name} is {self.shape[0]} x {self.shape[1]}, where {shape[0]} x {shape[1]} "
                "is expected; resample an export to one grid"
            )

    def masked_by(self, flags: "LibraryRaster", bits: int, fill: float) -> "LibraryRaster":
        """Return this raster with `fill` at each pixel where `flags` has any of `bits` set."""
        flags.check_shape(self.shape)

        def fetch(window: Window) -> Array:
            flagged = flags.fetch(window) & bits
            return np.where(flagged, self.dtype.type(fill), self.fetch(window))

        return replace(self, files=self.files + flags.files, fetch=fetch)

    def interpolated(self, rows: Floats, cols: Floats) -> "LibraryRaster":
        """Take this raster as tie points, and return it interpolated bilinearly to every pixel.

        For each row of pixels, `rows` has its fractional position among the rows of tie points.
        `cols` has the same for columns.
        """
        tie_points = self.read_all().astype("f4")

        def fetch(window: Window) -> Array:
            row_slice, col_slice = window.slices
            at_rows = interpolate_rows(tie_points, rows[row_slice])
            return interpolate_rows(at_rows.T, cols[col_slice]).T

        return replace(self, dtype=tie_points.dtype, shape=(len(rows), len(cols)), fetch=fetch)


def interpolate_rows(ties: Array, at: Floats) -> Array:
    """Interpolate the rows of `ties` linearly at the fractional row numbers `at`.

    Beyond the first and the last row, the values are extrapolated.
    """
    last = len(ties) - 1
    before = np.clip(np.floor(at), 0, max(last - 1, 0)).astype(np.intp)
    after = np.minimum(before + 1, last)
    weights = (at - before).astype("f4")[:, None]
    rows_before = ties[before]
    return np.asarray(rows_before + (ties[after] - rows_before) * weights)
