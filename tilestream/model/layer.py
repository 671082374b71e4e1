"""The arrays of the stores that tilestream writes, and their chunks."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilestream.model.grid import Index, Window
from tilestream.model.swath import Geometry

CHUNK = 1024  # pixels along each side of a chunk
PACKED_FILL = -32768  # stands for no data among values that are packed as int16
_SAMPLE_STEP = 37  # pixels


@dataclass(frozen=True)
class Layer:
    """The description of one array in a store.

    `fill` is what a pixel without data holds. If `masks`, it is declared as the `_FillValue`, so
    that whoever reads the store masks it. That is not so for flags and counts, whose fill is a
    value like any other.
    """

    name: str
    grid: Geometry
    dtype: np.dtype[Any]
    fill: float
    attributes: Mapping[str, Any]
    masks: bool = True


def chunk_of(window: Window) -> Index:
    """Return the row and column of the chunk in which a window starts."""
    return window.row // CHUNK, window.col // CHUNK


def is_all_fill(values: np.ndarray[Any, Any], fill: float) -> bool:
    """Return whether every value of an image is `fill`, which may be NaN.

    Most images hold data, which a sparse sample shows quickly, so the sample is tried first.
    """
    sample = values[::_SAMPLE_STEP, ::_SAMPLE_STEP]
    if math.isnan(fill):
        return bool(np.isnan(sample).all() and np.isnan(values).all())
    return bool((sample == fill).all() and (values == fill).all())
