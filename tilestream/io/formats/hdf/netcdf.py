"""The variables of a netCDF file as rasters, read through the netCDF4 library."""

from contextlib import ExitStack
from dataclasses import replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from tilestream.io.formats.hdf.hdf5_links import refuse_other_files
from tilestream.io.formats.library_raster import LibraryRaster, import_library, library_call
from tilestream.io.storage.allowed_roots import is_confined
from tilestream.io.storage.files import File
from tilestream.model.errors import InputError
from tilestream.model.grid import Window
from tilestream.model.scene import Array, Band, device_dtype
from tilestream.model.swath import Geometry

KIND = "a netCDF file"
_MONTHS = ("JAN", "FEB", "MAR", "APR", "MAY", "JUN", "JUL", "AUG", "SEP", "OCT", "NOV", "DEC")


class _VariablePacking(NamedTuple):
    """How a variable's counts become values: counts * scale + offset, but for `nodata`."""

    scale: float
    offset: float
    nodata: tuple[float, ...]


class NetCdf:
    """A netCDF file, which stays open until `stack` closes. A remote one is downloaded first.

    `attrs` has the file's global attributes, and `names` the names of its variables. `dataset`
    is the library's own object, for use within `library_call`.
    """

    def __init__(self, file: File, stack: ExitStack) -> None:
        netcdf = import_library("netCDF4", "netcdf", file)
        self.file = file.as_local(stack)
        if is_confined():
            refuse_other_files(self.file, KIND)
        with library_call(self.file, KIND):
            dataset = netcdf.Dataset(self.file.path)
            self.dataset = dataset
            stack.callback(self._close)
            dataset.set_auto_maskandscale(False)
            self.attrs: dict[str, Any] = dataset.__dict__
            self.names = frozenset(dataset.variables)
            # The library reads zeros beyond the end of a classic file, and reports nothing.
            is_classic = dataset.file_format.startswith("NETCDF3")
            if is_classic and self.file.size < _smallest_classic_size(dataset):
                raise ValueError(f"it ends after {self.file.size} bytes")

    def _close(self) -> None:
        with library_call(self.file, KIND):
            self.dataset.close()

    def attributes(self, name: str) -> dict[str, Any]:
        """Return the attributes of a variable. An unknown name raises `InputError`."""
        if name not in self.names:
            raise InputError(f"{self.file.label} has no variable {name}")
        with library_call(self.file, KIND):
            return dict(self.dataset[name].__dict__)

    def _stored_raster(self, name: str) -> LibraryRaster:
        """Return a variable as it is stored. Any axes before its last two must have length 1."""
        self.attributes(name)  # refuses an unknown name
        with library_call(self.file, KIND):
            variable = self.dataset[name]
            shape = variable.shape
            dtype = np.dtype(variable.dtype)
        if len(shape) < 2 or 0 in shape or any(size != 1 for size in shape[:-2]):
            sides = " x ".join(map(str, shape)) or "one value"
            raise InputError(f"{name} in {self.file.label} is not one image; its shape is {sides}")
        leading_index = (0,) * len(shape[:-2])

        def fetch(window: Window) -> Array:
            with library_call(self.file, KIND):
                return np.asarray(variable[leading_index + window.slices])

        return LibraryRaster(f"{self.file.label}/{name}", dtype, shape[-2:], (self.file,), fetch)

    def _packing(self, name: str) -> _VariablePacking:
        """Return a variable's scale, offset and fill value, from its CF attributes."""
        attrs = self.attributes(name)
        nodata = (float(attrs["_FillValue"]),) if "_FillValue" in attrs else ()
        scale = float(attrs.get("scale_factor", 1))
        offset = float(attrs.get("add_offset", 0))
        return _VariablePacking(scale, offset, nodata)

    def counts(self, name: str) -> LibraryRaster:
        """Return a variable's counts, in a type that the device can take."""
        raster = self._stored_raster(name)
        return replace(raster, dtype=device_dtype(raster.dtype))

    def band(self, name: str, grid: Geometry) -> Band:
        """Return a variable as a band on `grid`, with its scale, offset, fill value and units."""
        raster = self.counts(name)
        raster.check_shape(grid.shape)
        scale, offset, nodata = self._packing(name)
        return Band(raster, grid, scale, offset, nodata, units=self.attributes(name).get("units"))

    def flags(self, name: str) -> LibraryRaster:
        """Return a variable of bit flags as unsigned integers. A classic file holds them signed."""
        raster = self._stored_raster(name)
        if raster.dtype.kind not in "iu":
            raise InputError(f"{raster.name} holds {raster.dtype}, and so no flags")
        unsigned = np.dtype(f"u{raster.dtype.itemsize}")

        def fetch(window: Window) -> Array:
            return raster.fetch(window).astype(unsigned)

        return replace(raster, dtype=unsigned, fetch=fetch)

    def values(self, name: str) -> LibraryRaster:
        """Return a variable unpacked to float64 on the host, with NaN for its fill value.

        This is for coordinates and tie points. Bands are unpacked on the device.
        """
        raster = self._stored_raster(name)
        scale, offset, nodata = self._packing(name)

        def fetch(window: Window) -> Array:
            counts = raster.fetch(window).astype("f8")
            return np.where(np.isin(counts, nodata), np.nan, counts * scale + offset)

        return replace(raster, dtype=np.dtype("f8"), fetch=fetch)


def parse_start_time(text: object, where: str) -> datetime:
    """Parse a time in ISO 8601 or in Envisat's form, `04-MAY-2003 11:13:27.279659`, to the second.

    The locale plays no part. `where` names the file, for messages.
    """
    stamp = str(text).strip()
    month_name = stamp[3:6].upper()
    if month_name in _MONTHS:
        day = stamp[:2]
        month = _MONTHS.index(month_name) + 1
        year = stamp[7:11]
        time_of_day = stamp[11:]
        stamp = f"{year}-{month:02}-{day}{time_of_day}"
    try:
        return datetime.fromisoformat(stamp[: len("2003-05-04 11:13:27")])
    except ValueError:
        raise InputError(f"{where} states no valid start time ({text})") from None


def _smallest_classic_size(dataset: Any) -> int:
    """Return the fewest bytes that the header and the values of a classic netCDF file can take."""
    size = 8  # the signature and the number of records
    size += 8 + sum(_name_size(name) + 4 for name in dataset.dimensions)  # each has a length
    size += _attributes_size(dataset)
    size += 8  # the head of the list of variables

    offset_size = 4 if dataset.file_format == "NETCDF3_CLASSIC" else 8
    for name, variable in dataset.variables.items():
        size += _name_size(name)
        size += 4 + 4 * variable.ndim  # the number of dimensions, and their ids
        size += _attributes_size(variable)
        size += 8 + offset_size  # the type, the size and the offset of the values
        size += int(variable.size * variable.dtype.itemsize)
    return size


def _attributes_size(holder: Any) -> int:
    """Return the bytes that the attributes of a dataset or a variable take in a classic header."""
    size = 8  # the head of the list
    for name, value in holder.__dict__.items():
        value_size = len(value) if isinstance(value, str | bytes) else np.asarray(value).nbytes
        size += _name_size(name) + 8 + _padded(value_size)  # 8 for the type and the length
    return size


def _name_size(name: str) -> int:
    """Return the bytes that a name takes in a classic header: its length, then its characters."""
    return 4 + _padded(len(name))


def _padded(size: int) -> int:
    """Round a size up to a multiple of four bytes."""
    return (size + 3) // 4 * 4
