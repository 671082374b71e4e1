"""Overviews are coarser copies of a mosaic for viewing, each half the size of the one before."""

import numpy as np

from tilestream.model.grid import Grid
from tilestream.model.layer import Layer
from tilestream.model.scene import Array
from tilestream.model.swath import Geometry

COARSEST_SIDE = 256  # the last level is at most so many pixels a side: one tile of a web map


def levels(grid: Geometry) -> list[Grid]:
    """Return the grid of each level: first the mosaic's own, and then those of its overviews."""
    assert isinstance(grid, Grid)
    grids = [grid]
    while max(grids[-1].shape) > COARSEST_SIDE:
        grids.append(_halved_grid(grids[-1]))
    return grids


def _halved_grid(grid: Grid) -> Grid:
    """Return the grid with the same corner and pixels twice as large. An odd side rounds up."""
    x_step, x_shear, west, y_shear, y_step, north = grid.transform
    height, width = grid.shape
    transform = (2 * x_step, x_shear, west, y_shear, 2 * y_step, north)
    return Grid(grid.crs, transform, ((height + 1) // 2, (width + 1) // 2))


def halved(layer: Layer, values: Array) -> Array:
    """Reduce each 2 x 2 pixels of a layer's values to one pixel of the next overview.

    Classes and flags take the first that has data, counts take the largest, and other values take
    their mean. An odd side is padded with fill.
    """
    height, width = values.shape
    if height % 2 or width % 2:
        padding = [(0, height % 2), (0, width % 2)]
        values = np.pad(values, padding, constant_values=layer.fill)
    if "flag_meanings" in layer.attributes or "flag_values" in layer.attributes:
        return _first_of_four(layer, values)
    if not layer.masks:  # apart from flags, only counts have a fill that is not masked
        return _largest_of_four(values)
    return _mean_of_four(layer, values)


def _first_of_four(layer: Layer, values: Array) -> Array:
    """Pick the first of each 2 x 2 pixels that has data: down the left column, then the right."""
    upper = values[::2]
    lower = values[1::2]
    left, right = _split_columns(np.where(_has_data(layer, upper), upper, lower))
    return np.where(_has_data(layer, left), left, right)


def _largest_of_four(values: Array) -> Array:
    left, right = _split_columns(np.maximum(values[::2], values[1::2]))
    return np.asarray(np.maximum(left, right))


def _mean_of_four(layer: Layer, values: Array) -> Array:
    """Average those of each 2 x 2 pixels that have data. Packed values are rounded."""
    is_packed = layer.dtype.kind == "i"
    has_data = _has_data(layer, values)
    count = _add_columns(has_data[::2].view("u1") + has_data[1::2].view("u1"))
    # Multiplying turns fill into zero, but would not get rid of a NaN.
    zeroed = values * has_data if is_packed else np.where(has_data, values, 0)
    mean = _add_columns(np.add(zeroed[::2], zeroed[1::2], dtype="f4"))
    mean /= np.maximum(count, 1)
    if is_packed:
        mean = np.rint(mean, out=mean).astype(layer.dtype)
    np.putmask(mean, count == 0, layer.fill)
    return mean


def _has_data(layer: Layer, values: Array) -> Array:
    if layer.dtype.kind == "f":
        return np.asarray(~np.isnan(values))
    return np.asarray(values != layer.fill)


def _add_columns(values: Array) -> Array:
    """Add each even column of a contiguous array to the odd one after it."""
    left, right = _split_columns(values)
    return np.asarray(np.add(left, right))


def _split_columns(values: Array) -> tuple[Array, Array]:
    """Return the even columns and the odd ones of a contiguous array.

    For numbers of one or two bytes, each pair is viewed as one number of twice the size, and is
    split into its low and high halves. NumPy does that several times faster than stepping by two.
    """
    size = values.itemsize
    if size > 2:
        return values[:, ::2], values[:, 1::2]
    pairs = values.view(f"<u{2 * size}")
    even = pairs.astype(f"u{size}")
    odd = (pairs >> (8 * size)).astype(f"u{size}")
    return even.view(values.dtype), odd.view(values.dtype)
