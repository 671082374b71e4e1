"""A netCDF file as a group of arrays with CF attributes."""

import math
import re
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tilestream.io.formats.cf import CfGroup, CfVariable, slice_index
from tilestream.io.formats.hdf.netcdf import KIND, NetCdf
from tilestream.io.formats.library_raster import LibraryRaster, library_call
from tilestream.io.storage.files import File
from tilestream.io.storage.locations import is_url
from tilestream.model.errors import InputError
from tilestream.model.grid import Window
from tilestream.model.scene import Array, Raster, device_dtype

MAX_SIDE = 1 << 22  # pixels
MAX_COORDINATE_VALUES = 1 << 27  # of a variable that is read whole, such as a swath's latitudes
MAX_CHUNK_BYTES = 2 << 30

_PATH = re.compile(r"(?P<file>.*\.nc4?)(?:/(?P<variable>[^/]+))?", re.I | re.DOTALL)
_STORED_VALUE_KEYS = ("_FillValue", "missing_value", "valid_range", "valid_min", "valid_max")
_DEFAULT_FLOAT_FILL = 9.969209968386869e36  # what the library gives for values never written


def split_netcdf_location(location: str) -> tuple[str, str | None] | None:
    """Split `era5.nc/tcwv` into a netCDF file and any variable, or return None if it is neither."""
    path, mark, query = location.partition("?") if is_url(location) else (location, "", "")
    match = _PATH.fullmatch(path)
    if match is None or (not is_url(location) and not Path(match["file"]).is_file()):
        return None
    return match["file"] + mark + query, match["variable"]


def open_netcdf_group(file: File, stack: ExitStack) -> CfGroup:
    """Open the root group of a netCDF file, which stays readable until `stack` closes."""
    netcdf = NetCdf(file, stack)
    with library_call(netcdf.file, KIND):
        variables = {
            name: _cf_variable(netcdf.file, variable)
            for name, variable in netcdf.dataset.variables.items()
        }
    attrs = dict(netcdf.attrs)
    if "naming_authority" in attrs:  # then `id` may be a whole collection's, and not this scene's
        attrs.pop("id", None)
    return CfGroup(file.label, variables, attrs)


def _cf_variable(file: File, variable: Any) -> CfVariable:
    """Wrap a variable of the netCDF4 library's. The caller holds the library's lock."""
    name = f"{file.label}/{variable.name}"
    attrs = dict(variable.__dict__)
    dims = tuple(variable.dimensions)
    shape = tuple(variable.shape)
    dtype = variable.datatype if isinstance(variable.datatype, np.dtype) else np.dtype(object)
    chunks = variable.chunking()
    chunk_bytes = math.prod(chunks) * dtype.itemsize if isinstance(chunks, list) else 0

    is_characters = dtype.kind == "S" and len(dims) > 0  # a classic file's texts
    variable.set_auto_chartostring(False)
    if dtype.kind == "i" and str(attrs.pop("_Unsigned", "")).lower() == "true":
        unsigned = np.dtype(f"u{dtype.itemsize}")
        for key in _STORED_VALUE_KEYS:
            if np.asarray(attrs.get(key)).dtype.kind == "i":
                attrs[key] = np.asarray(attrs[key]).astype(unsigned)
        dtype = unsigned

    def read(index: Any) -> Array:
        """Read part of the variable."""
        if chunk_bytes > MAX_CHUNK_BYTES:
            raise InputError(f"{name} has chunks of over 2 GiB; save it in smaller ones")
        with library_call(file, KIND):
            values = np.asarray(variable[index])
        return values.astype(dtype, copy=False) if dtype.kind == "u" else values

    def read_whole() -> Array:
        """Read all of the variable."""
        if math.prod(shape) > MAX_COORDINATE_VALUES:
            raise InputError(f"{name} has over {MAX_COORDINATE_VALUES:,} values; crop the file")
        values = read(...)
        if is_characters and values.size:
            return np.ascontiguousarray(values).view(f"S{shape[-1]}")[..., 0]
        return values

    def raster(axes: tuple[int, int], positions: tuple[int, ...]) -> Raster:
        """Return a 2-D slice of the variable."""
        row_axis, col_axis = axes
        image_shape = shape[row_axis], shape[col_axis]
        if max(image_shape) > MAX_SIDE:
            raise InputError(f"{name} has over {MAX_SIDE:,} pixels a side; crop the file")
        fetch = partial(read_window, axes, positions)
        return LibraryRaster(name, device_dtype(dtype), image_shape, (file,), fetch)

    def read_window(axes: tuple[int, int], positions: tuple[int, ...], window: Window) -> Array:
        """Read a window of a 2-D slice."""
        values = read(slice_index(positions, axes, window.slices))
        return values if axes[0] < axes[1] else values.T

    return CfVariable(
        dims=dims[:-1] if is_characters else dims,
        shape=shape[:-1] if is_characters else shape,
        attrs=attrs,
        values=read_whole,
        raster=raster,
        unwritten=_DEFAULT_FLOAT_FILL if dtype.kind == "f" else None,
    )
