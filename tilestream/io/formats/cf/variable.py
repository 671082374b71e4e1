"""One array with its CF attributes, and what those attributes say."""

import base64
import struct
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilestream.model.errors import InputError
from tilestream.model.scene import Array, Raster

# The names, axes, standard names and units that identify a coordinate, in lower case.
LONGITUDE_HINTS = {
    "lon",
    "longitude",
    "degree_east",
    "degree_e",
    "degreee",
    "degrees_east",
    "degrees_e",
    "degreese",
}
LATITUDE_HINTS = {
    "lat",
    "latitude",
    "degree_north",
    "degree_n",
    "degreen",
    "degrees_north",
    "degrees_n",
    "degreesn",
}
X_HINTS = {"x", "easting", "projection_x_coordinate", *LONGITUDE_HINTS}
Y_HINTS = {"y", "northing", "projection_y_coordinate", *LATITUDE_HINTS}

_BASE64_FLOAT_LENGTH = 12  # characters for the eight bytes of a float64, the last one being `=`


@dataclass(frozen=True)
class CfVariable:
    """An array of a Zarr group, a netCDF file or an xarray Dataset.

    Attributes
    ----------
    values
        Reads the whole array, as it is stored. This is meant for coordinates.
    raster
        Makes a raster of a 2-D slice, from the `axes` and `positions` that `slice_index` takes.
    unwritten
        What an absent chunk holds, which is Zarr's fill value. It may or may not mean no-data.
    """

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    attrs: Mapping[str, Any]
    values: Callable[[], Array]
    raster: Callable[[tuple[int, int], tuple[int, ...]], Raster]
    unwritten: float | None = None

    @property
    def sizes(self) -> dict[str, int]:
        """The length of each dimension, by its name."""
        return dict(zip(self.dims, self.shape, strict=True))

    def texts(self) -> list[str]:
        """Return the values of a small variable if they are all text, and otherwise none."""
        values = self.values().reshape(-1).tolist()
        texts = [
            text.decode(errors="replace") if isinstance(text, bytes) else text for text in values
        ]
        return texts if all(isinstance(text, str) for text in texts) else []


def slice_index(
    positions: Sequence[int], axes: tuple[int, int], spans: Sequence[Any]
) -> tuple[Any, ...]:
    """Return the index that selects rows and columns from a 2-D slice of an array.

    `axes` are the numbers of the row axis and the column axis, and `spans` are the slices or
    indices along those two. `positions` has an index for every axis, such as the step along time;
    those for the row and column axes are unused.
    """
    return tuple(
        spans[axes.index(axis)] if axis in axes else position
        for axis, position in enumerate(positions)
    )


def coordinate_hints(name: str, variables: Mapping[str, CfVariable]) -> set[str]:
    """Return the words that may identify a dimension or a variable, to compare with the `HINTS`."""
    attrs = variables[name].attrs if name in variables else {}
    hints = [name, attrs.get("axis"), attrs.get("standard_name"), attrs.get("units")]
    return {str(hint).lower() for hint in hints}


def attribute_numbers(attrs: Mapping[str, Any], key: str, owner: str) -> list[float]:
    """Return the numbers in an attribute, or none if it is absent.

    `owner` says whose attributes these are, for messages.
    """
    value = attrs.get(key)
    if value is None:
        return []
    try:
        if key == "_FillValue" and _is_base64_float(value):
            return list(struct.unpack("<d", base64.b64decode(value)))
        return [float(number) for number in np.ravel(value)]
    except (TypeError, ValueError, struct.error):
        raise InputError(f"{owner}: {key}={value!r} is not a number") from None


def attribute_number(attrs: Mapping[str, Any], key: str, owner: str, default: Any = None) -> Any:
    """Return the first of `attribute_numbers`, or `default` if there is none."""
    numbers = attribute_numbers(attrs, key, owner)
    return numbers[0] if numbers else default


def _is_base64_float(value: object) -> bool:
    """Return whether a value has the form in which xarray writes a float fill value in Zarr v3."""
    return isinstance(value, str) and len(value) == _BASE64_FLOAT_LENGTH and "=" in value
