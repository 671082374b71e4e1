"""Coarser copies of a mosaic, each half the size of the one before, for viewing."""

import numpy as np

from tilestream.model.grid import Grid
from tilestream.model.layer import Layer
from tilestream.model.scene import Array
from tilestream.model.swath import Geometry

SMALLEST = 256  # pixels along the longer side: a tile of a web map


def levels(grid: Geometry) -> list[Grid]:
    assert isinstance(grid, Grid)
    found = [grid]
    while max((last := found[-1]).shape) > SMALLEST:
        (a, b, c, d, e, f), (height, width) = last.transform, last.shape
        found.append(Grid(grid.crs, (2 * a, b, c, d, 2 * e, f), (-(-height // 2), -(-width // 2))))
    return found


def halved(layer: Layer, values: Array) -> Array:
    """Of each 2 x 2: the mean of the values, the largest count, or the first class or flags."""
    odd = [(0, side % 2) for side in values.shape]
    if odd != [(0, 0), (0, 0)]:
        values = np.pad(values, odd, constant_values=layer.fill)
    if "flag_meanings" in layer.attributes or "flag_values" in layer.attributes:
        rows = np.where(_has(layer, values[::2]), values[::2], values[1::2])
        left, right = _columns(rows)
        return np.where(_has(layer, left), left, right)
    if not layer.masks:
        return np.asarray(np.maximum(*_columns(np.maximum(values[::2], values[1::2]))))

    has = _has(layer, values)
    count = np.add(*_columns(has[::2].view("u1") + has[1::2].view("u1")))
    known = values * has if layer.dtype.kind == "i" else np.where(has, values, 0)
    total = np.add(*_columns(np.add(known[::2], known[1::2], dtype="f4")))
    total /= np.maximum(count, 1)
    mean: Array = (
        np.rint(total, out=total).astype(layer.dtype) if layer.dtype.kind == "i" else total
    )
    np.putmask(mean, count == 0, layer.fill)
    return mean


def _has(layer: Layer, values: Array) -> Array:
    return np.asarray(~np.isnan(values) if layer.dtype.kind == "f" else values != layer.fill)


def _columns(values: Array) -> tuple[Array, Array]:
    """The even columns and the odd ones, of an array that is contiguous.

    NumPy is several times faster at taking small numbers out of their pairs than at stepping.
    """
    size = values.itemsize
    if size > 2:
        return values[:, ::2], values[:, 1::2]
    pairs = values.view(f"<u{2 * size}")
    even, odd = pairs.astype(f"u{size}"), (pairs >> 8 * size).astype(f"u{size}")
    return even.view(values.dtype), odd.view(values.dtype)
