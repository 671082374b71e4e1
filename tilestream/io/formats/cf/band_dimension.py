"""Arrays that hold several named bands along a dimension `band`, as stackstac's do."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tilestream.io.formats.cf.variable import CfVariable
from tilestream.model.errors import InputError
from tilestream.model.grid import Window
from tilestream.model.scene import Array, Raster

MAX_BANDS = 1000
_DIMENSION = "band"
# What a DataArray is called when nobody has named it: here, by xarray, and by stackstac.
_NO_NAME = re.compile(r"value|__xarray_dataarray_variable__|stackstac-\w+")


def with_bands_apart(
    group_name: str, variables: Mapping[str, CfVariable], attrs: Mapping[str, Any]
) -> tuple[Mapping[str, CfVariable], Mapping[str, Any]]:
    """Return a group's variables and attributes, with a variable for each band of its one stack.

    The stack stands for the whole scene, so its attributes become the group's too. A group with no
    stack, or with several, is returned as it is.
    """
    stacks = [
        name
        for name, variable in variables.items()
        if _DIMENSION in variable.dims and len(variable.dims) > 2
    ]
    if len(stacks) != 1:
        return variables, attrs
    (name,) = stacks
    stack = variables[name]
    count = stack.sizes[_DIMENSION]
    if count > MAX_BANDS or (count == 1 and not _NO_NAME.fullmatch(name)):
        return variables, attrs

    labels = _labels(stack, variables.get(_DIMENSION))
    if len(labels) != count or any(label in variables and label != name for label in labels):
        return variables, attrs
    repeated = [label for label in labels if labels.count(label) > 1]
    if repeated:
        raise InputError(f"{group_name} has several bands called {repeated[0]}; rename or drop one")

    others = {other: variable for other, variable in variables.items() if other != name}
    bands = {label: _one_band(stack, index, label) for index, label in enumerate(labels)}
    return {**others, **bands}, {**stack.attrs, **attrs}


def _labels(stack: CfVariable, coordinate: CfVariable | None) -> list[str]:
    """Return the names of a stack's bands: its coordinate's texts, or rioxarray's `long_name`."""
    labels = coordinate.texts() if coordinate and coordinate.dims == (_DIMENSION,) else []
    long_names = stack.attrs.get("long_name")
    if not labels and isinstance(long_names, list | tuple):
        return [str(name) for name in long_names]
    return labels


def _one_band(stack: CfVariable, index: int, label: str) -> CfVariable:
    """Return one band of a stack, as a variable without that dimension."""
    band_axis = stack.dims.index(_DIMENSION)
    kept = [axis for axis in range(len(stack.dims)) if axis != band_axis]

    attrs = {key: value for key, value in stack.attrs.items() if key != "long_name"}
    # Where the bands of a file differ in these, rioxarray lists them.
    for key, list_key in (
        ("scale_factor", "scales"),
        ("add_offset", "offsets"),
        ("units", "units"),
    ):
        listed = attrs.get(list_key)
        if isinstance(listed, list | tuple | np.ndarray) and len(listed) == stack.shape[band_axis]:
            attrs[key] = listed[index]

    def raster(axes: tuple[int, int], positions: tuple[int, ...]) -> Raster:
        """Return a 2-D slice of the band."""
        stack_positions = (*positions[:band_axis], index, *positions[band_axis:])
        stack_raster = stack.raster((kept[axes[0]], kept[axes[1]]), stack_positions)
        return _BandRaster(stack_raster, label)

    return replace(
        stack,
        dims=tuple(stack.dims[axis] for axis in kept),
        shape=tuple(stack.shape[axis] for axis in kept),
        attrs=attrs,
        values=partial(_values_of_band, stack, index, band_axis),
        raster=raster,
    )


def _values_of_band(stack: CfVariable, index: int, axis: int) -> Array:
    return stack.values().take([index], axis).squeeze(axis)


class _BandRaster:
    """A slice of a stack, under a name and an identity that tell it from the other bands."""

    def __init__(self, raster: Raster, label: str) -> None:
        self.name = f"band {label} of {raster.name}"
        self.dtype = raster.dtype
        self._raster = raster
        self._label = label

    def read(self, window: Window, out: Array) -> None:
        """Fill `out` with the values under a window."""
        self._raster.read(window, out)

    def identity(self) -> str | None:
        """Return the stack's identity with the band's name, or None if it has none."""
        identity = self._raster.identity()
        return identity and f"{identity} {self._label}"
