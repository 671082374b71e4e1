"""Rasters read through netCDF, HDF4 and Envisat libraries, which are optional."""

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


def library(module: str, extra: str, file: File) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise InputError(
            f"reading {file.label} needs {module}; pip install 'tilestream[{extra}]'"
        ) from error


@contextmanager
def reading(file: File, kind: str, *failures: type[Exception]) -> Iterator[None]:
    """Surrounds every call into a library."""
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
    """A raster whose windows come from `fetch`, which draws on `files`."""

    name: str
    dtype: np.dtype[Any]
    shape: Shape
    files: tuple[File, ...]
    fetch: Callable[[Window], Array]

    def read(self, window: Window, out: Array) -> None:
        out[...] = self.fetch(window)

    def identity(self) -> str | None:
        marks = [file.identity() for file in dict.fromkeys(self.files)]
        return "; ".join(filter(None, marks)) if all(marks) else None

    def whole(self) -> Array:
        return self.fetch(Window(0, 0, *self.shape))

    def check_shape(self, shape: Shape) -> None:
        if self.shape != shape:
            raise InputError(
                f"{self.name} is {self.shape[0]} x {self.shape[1]}, where {shape[0]} x {shape[1]} "
                "is expected; resample an export to one grid"
            )

    def without(self, flags: "LibraryRaster", bits: int, fill: float) -> "LibraryRaster":
        """With `fill` wherever `flags` has any of `bits`."""
        flags.check_shape(self.shape)

        def fetch(window: Window) -> Array:
            return np.where(flags.fetch(window) & bits, self.dtype.type(fill), self.fetch(window))

        return replace(self, files=self.files + flags.files, fetch=fetch)

    def interpolated(self, rows: Floats, cols: Floats) -> "LibraryRaster":
        """These tie points at each pixel, whose row and column lie at `rows` and `cols` of them."""
        ties = self.whole().astype("f4")

        def fetch(window: Window) -> Array:
            down, across = window.slices
            return between(between(ties, rows[down]).T, cols[across]).T

        return replace(self, dtype=ties.dtype, shape=(len(rows), len(cols)), fetch=fetch)


def between(ties: Array, at: Floats) -> Array:
    """Rows interpolated linearly, and carried on beyond the ends."""
    before = np.clip(np.floor(at), 0, max(len(ties) - 2, 0)).astype(np.intp)
    first, second = ties[before], ties[np.minimum(before + 1, len(ties) - 1)]
    return np.asarray(first + (second - first) * (at - before).astype("f4")[:, None])
