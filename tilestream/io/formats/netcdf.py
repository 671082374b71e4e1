"""The variables of a netCDF file, as they are stored."""

from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np

from tilestream.io.formats.library_raster import LibraryRaster, library, reading
from tilestream.io.storage.files import File
from tilestream.model.errors import InputError
from tilestream.model.grid import Window
from tilestream.model.scene import Array, Band, device_dtype
from tilestream.model.swath import Geometry

_KIND = "a netCDF file"
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


class NetCdf:
    def __init__(self, file: File, stack: ExitStack) -> None:
        netcdf = library("netCDF4", "netcdf", file)
        self.file = file = file.fetched(stack)
        with reading(file, _KIND):
            self._dataset = dataset = netcdf.Dataset(file.path)
            stack.callback(self._close)
            dataset.set_auto_maskandscale(False)
            self.attrs: dict[str, Any] = dataset.__dict__
            self.names = frozenset(dataset.variables)
            # The library reads zeros beyond the end of a classic file, and reports nothing.
            if dataset.file_format.startswith("NETCDF3") and file.size < _classic_size(dataset):
                raise ValueError(f"it ends after {file.size} bytes")

    def _close(self) -> None:
        with reading(self.file, _KIND):
            self._dataset.close()

    def about(self, name: str) -> dict[str, Any]:
        if name not in self.names:
            raise InputError(f"{self.file.label} has no variable {name}")
        with reading(self.file, _KIND):
            return dict(self._dataset[name].__dict__)

    def _plane(self, name: str) -> LibraryRaster:
        self.about(name)
        with reading(self.file, _KIND):
            variable = self._dataset[name]
            shape, dtype = variable.shape, np.dtype(variable.dtype)
        if len(shape) < 2 or 0 in shape or any(size != 1 for size in shape[:-2]):
            raise InputError(f"{name} in {self.file.label} is not one image; its shape is {shape}")

        def fetch(window: Window) -> Array:
            with reading(self.file, _KIND):
                return np.asarray(variable[(0,) * (len(shape) - 2) + window.slices])

        return LibraryRaster(f"{self.file.label}/{name}", dtype, shape[-2:], (self.file,), fetch)

    def _packing(self, name: str) -> tuple[float, float, tuple[float, ...]]:
        about = self.about(name)
        fill = (float(about["_FillValue"]),) if "_FillValue" in about else ()
        return float(about.get("scale_factor", 1)), float(about.get("add_offset", 0)), fill

    def counts(self, name: str) -> LibraryRaster:
        plane = self._plane(name)
        return replace(plane, dtype=device_dtype(plane.dtype))

    def band(self, name: str, grid: Geometry) -> Band:
        plane = self.counts(name)
        plane.check_shape(grid.shape)
        return Band(plane, grid, *self._packing(name), units=self.about(name).get("units"))

    def flags(self, name: str) -> LibraryRaster:
        """Unsigned, though a classic file can only hold them signed."""
        plane = self._plane(name)
        if plane.dtype.kind not in "iu":
            raise InputError(f"{plane.name} holds {plane.dtype}, and so no flags")
        dtype = np.dtype(f"u{plane.dtype.itemsize}")
        return replace(plane, dtype=dtype, fetch=lambda window: plane.fetch(window).astype(dtype))

    def values(self, name: str) -> LibraryRaster:
        """Unpacked on the host, NaN where there are none: for coordinates and tie points."""
        plane, (scale, offset, fill) = self._plane(name), self._packing(name)

        def fetch(window: Window) -> Array:
            stored = plane.fetch(window).astype("f8")
            return np.where(np.isin(stored, fill), np.nan, stored * scale + offset)

        return replace(plane, dtype=np.dtype("f8"), fetch=fetch)


def start_time(text: object, where: str) -> datetime:
    """From ISO 8601, or Envisat's `04-MAY-2003 11:13:27.279659`, whatever the locale."""
    stamp = str(text).strip()
    if (month := stamp[3:6].upper()) in _MONTHS:
        stamp = f"{stamp[7:11]}-{_MONTHS.index(month) + 1:02}-{stamp[:2]}{stamp[11:]}"
    try:
        return datetime.fromisoformat(stamp[:19])
    except ValueError:
        raise InputError(f"{where} states no valid start time ({text})") from None


def _classic_size(dataset: Any) -> int:
    """The fewest bytes that the header and the values take."""

    def named(name: str) -> int:
        return 4 + -(-len(name) // 4) * 4

    def attributes(holder: Any) -> int:
        sizes = {
            name: len(value) if isinstance(value, str | bytes) else np.asarray(value).nbytes
            for name, value in holder.__dict__.items()
        }
        return 8 + sum(named(name) + 8 + -(-size // 4) * 4 for name, size in sizes.items())

    fixed = 16 if dataset.file_format == "NETCDF3_CLASSIC" else 20
    size = 24 + attributes(dataset) + sum(named(name) + 4 for name in dataset.dimensions)
    for name, variable in dataset.variables.items():
        size += named(name) + 4 * variable.ndim + attributes(variable) + fixed
        size += int(variable.size * variable.dtype.itemsize)
    return size
