"""xarray Datasets: the reading of one as a scene, and the collecting of a run's results in one."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from tilestream.io.formats.cf import CfGroup, CfVariable, slice_index
from tilestream.io.formats.chunked_raster import assign
from tilestream.io.writers.zarr_metadata import StoreDescription
from tilestream.model.grid import Window
from tilestream.model.scene import Array, device_dtype

# The attributes that give limits in counts. Each is moved by half a count when it is unpacked, so
# that rounding cannot put a value which was on the limit on the wrong side of it.
_LIMIT_MARGINS: dict[str, Any] = {
    "valid_range": [-0.5, 0.5],
    "valid_min": -0.5,
    "valid_max": 0.5,
    "saturation": -0.5,
}


class _XarrayRaster:
    """A 2-D slice of an xarray variable, selected by `axes` and `positions` as in `slice_index`."""

    def __init__(
        self, name: str, variable: xr.Variable, axes: tuple[int, int], positions: tuple[int, ...]
    ) -> None:
        self.name = f"the array {name}"
        self.dtype = device_dtype(variable.dtype)
        self._variable = variable
        self._axes = axes
        self._positions = positions

    def read(self, window: Window, out: Array) -> None:
        """Fill `out` with the values under a window."""
        values = self._variable[slice_index(self._positions, self._axes, window.slices)].values
        row_axis, col_axis = self._axes
        assign(out, values if row_axis < col_axis else values.T)

    def identity(self) -> None:
        """Return None, since a change to an array in memory cannot be told."""
        return


def _cf_variable(name: str, variable: xr.Variable) -> CfVariable:
    """Wrap an xarray variable, with attributes that suit its values as xarray has decoded them."""
    attrs = dict(variable.attrs)
    encoding = variable.encoding
    if "grid_mapping" in encoding:
        attrs.setdefault("grid_mapping", encoding["grid_mapping"])
    if "scale_factor" in encoding or "add_offset" in encoding:
        # xarray has unpacked the values, but not the attributes that are in counts.
        scale = encoding.get("scale_factor", 1)
        offset = encoding.get("add_offset", 0)
        for key, margin in _LIMIT_MARGINS.items():
            if key in attrs:
                attrs[key] = np.add(attrs[key], margin) * scale + offset
        if "nodata" in attrs and attrs["nodata"] == encoding.get("_FillValue"):
            del attrs["nodata"]  # those counts are NaN now, and the number may be a true value
    return CfVariable(
        dims=tuple(str(dim) for dim in variable.dims),
        shape=variable.shape,
        attrs=attrs,
        values=variable.to_numpy,
        raster=partial(_XarrayRaster, name, variable),
    )


def group_of(data: xr.Dataset | xr.DataArray, name: str = "value") -> CfGroup:
    """Return a Dataset as a group. A DataArray becomes a group with one image, called `name`."""
    dataset = data if isinstance(data, xr.Dataset) else data.to_dataset(name=name)
    variables = {
        str(key): _cf_variable(str(key), variable) for key, variable in dataset.variables.items()
    }
    return CfGroup("the dataset", variables, dataset.attrs)


class MemorySink:
    """The receiver of a run's results that keeps them in memory, with an array for each layer."""

    def __init__(self, description: StoreDescription) -> None:
        layers = description.layers
        self._fills = {layer.name: layer.fill for layer in layers}
        self.arrays = {layer.name: np.empty(layer.grid.shape, layer.dtype) for layer in layers}

    def pending(self, window: Window) -> bool:
        """Return True: every window must be computed, since nothing is resumed."""
        return True

    def write(self, name: str, window: Window, values: Array | None) -> None:
        """Take a window of a layer. None for `values` means that it is all fill."""
        self.arrays[name][window.slices] = self._fills[name] if values is None else values

    def dataset(self, description: StoreDescription) -> xr.Dataset:
        """Return the results with their coordinates, decoded as a product on disk would be."""
        variables: dict[str, Any] = {}
        for array in description.arrays:
            values = self.arrays.get(array.name, array.values)
            variables[array.name] = array.dims, values, array.attrs
        encoded = xr.Dataset(variables, attrs=description.attrs())
        return xr.decode_cf(encoded, decode_coords="all")
