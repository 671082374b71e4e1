"""One array of a store, and how values are packed into it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilestream.model.grid import Index, Window
from tilestream.model.swath import Geometry

CHUNK = 1024
PACKED_FILL = -32768


@dataclass(frozen=True)
class Layer:
    """`fill` is what a pixel without data holds; readers are told to mask it if `masks`."""

    name: str
    grid: Geometry
    dtype: np.dtype[Any]
    fill: float
    attributes: Mapping[str, Any]
    masks: bool = True


def chunk_of(window: Window) -> Index:
    """The row and column of the chunk in which a window starts."""
    return window.row // CHUNK, window.col // CHUNK


def is_filled(values: np.ndarray[Any, Any], fill: float) -> bool:
    """Whether every value is `fill`. Quick to say no, which is the usual answer."""
    same = np.isnan if fill != fill else lambda part: part == fill
    return bool(same(values[::37, ::37]).all() and same(values).all())
