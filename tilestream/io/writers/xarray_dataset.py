"""xarray Datasets, as scenes and as results."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from tilestream.io.formats.cf import CfGroup, CfVariable, plane_index
from tilestream.io.formats.chunked_raster import assign
from tilestream.io.writers.zarr_metadata import Description
from tilestream.model.grid import Window
from tilestream.model.scene import Array, device_dtype


class _Raster:
    def __init__(
        self, name: str, variable: xr.Variable, axes: tuple[int, int], plane: tuple[int, ...]
    ) -> None:
        self.name, self.dtype = f"the array {name}", device_dtype(variable.dtype)
        self._variable, self._axes, self._plane = variable, axes, plane

    def read(self, window: Window, out: Array) -> None:
        values = self._variable[plane_index(self._plane, self._axes, window.slices)].values
        assign(out, values if self._axes[0] < self._axes[1] else values.T)

    def identity(self) -> None:
        return None


def _variable(name: str, variable: xr.Variable) -> CfVariable:
    attrs, encoding = dict(variable.attrs), variable.encoding
    if "grid_mapping" in encoding:
        attrs.setdefault("grid_mapping", encoding["grid_mapping"])
    if "scale_factor" in encoding or "add_offset" in encoding:
        # xarray has unpacked the values, but not the attributes that speak of counts.
        scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
        slack: dict[str, Any] = {
            "valid_range": [-0.5, 0.5],
            "valid_min": -0.5,
            "valid_max": 0.5,
            "saturation": -0.5,
        }
        for key in slack.keys() & attrs.keys():
            attrs[key] = np.add(attrs[key], slack[key]) * scale + offset
    dims = tuple(map(str, variable.dims))
    raster = partial(_Raster, name, variable)
    return CfVariable(dims, variable.shape, attrs, variable.to_numpy, raster)


def group_of(data: xr.Dataset | xr.DataArray, name: str = "value") -> CfGroup:
    dataset = data if isinstance(data, xr.Dataset) else data.to_dataset(name=name)
    variables = {str(n): _variable(str(n), v) for n, v in dataset.variables.items()}
    return CfGroup("the dataset", variables, dataset.attrs)


class MemorySink:
    """Collects a run's results in arrays."""

    def __init__(self, description: Description) -> None:
        self._fills = {layer.name: layer.fill for layer in description.layers}
        self.arrays = {x.name: np.empty(x.grid.shape, x.dtype) for x in description.layers}

    def pending(self, window: Window) -> bool:
        return True

    def write(self, name: str, window: Window, values: Array | None) -> None:
        self.arrays[name][window.slices] = self._fills[name] if values is None else values

    def dataset(self, description: Description) -> xr.Dataset:
        variables: dict[str, Any] = {
            array.name: (array.dims, self.arrays.get(array.name, array.values), array.attrs)
            for array in description.arrays
        }
        return xr.decode_cf(xr.Dataset(variables, attrs=description.attrs()), decode_coords="all")
