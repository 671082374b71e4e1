"""Synthetic rasters for the test cases, and runs on them that keep only their timing."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.lib.stride_tricks import sliding_window_view

from tilestream.engine.events import Stats
from tilestream.engine.threads import block_on
from tilestream.model.grid import Shape, Window
from tilestream.model.layer import CHUNK
from tilestream.model.scene import Array
from tilestream.products.options import Options
from tilestream.products.run import prepare

TIMED_SHAPE = (6 * CHUNK, CHUNK)  # a tile to warm up on, and five to time
_LINE_LENGTH = 1 << 16  # about how many distinct values a large raster has
_MIN_ROW_SHIFT = 7

Arrays = dict[str, Array]


class Noise:
    """A source of random rasters of one shape, which take little memory however large they are.

    A raster is a view of one line of random values, in which each row starts further along the
    line than the last. The rows of a large raster therefore overlap. Do any arithmetic on what
    `line` returns, and `spread` the result.

    The values come from the generator's raw bits, so they are the same in every release of NumPy.
    """

    def __init__(self, shape: Shape, seed: int = 0) -> None:
        height, width = shape
        self._generator = np.random.PCG64(seed)
        self._width = width
        self._row_shift = min(width, max(_MIN_ROW_SHIFT, _LINE_LENGTH // height))
        self._length = self._row_shift * (height - 1) + width

    def line(self, low: float, high: float, *leading_shape: int) -> Array:
        """Draw uniform values for one raster or, with `leading_shape`, for an array of rasters."""
        fractions = self._generator.random_raw((*leading_shape, self._length)) / 2.0**64
        return np.asarray(low + (high - low) * fractions)

    def spread(self, line: Array) -> Array:
        """Return a read-only view in which the last axis of `line` becomes a raster."""
        return sliding_window_view(line, self._width, axis=-1)[..., :: self._row_shift, :]


def as_raster(values: Array, pixel_size: float = 1, **attrs: object) -> xr.DataArray:
    """Return values as a DataArray with these attributes, on a grid whose corner is the origin."""
    height, width = values.shape
    y = (np.arange(height) + 0.5) * pixel_size
    x = (np.arange(width) + 0.5) * pixel_size
    return xr.DataArray(values, {"y": y, "x": x}, ("y", "x"), attrs=attrs)


class Timing(NamedTuple):
    """The speed of a test case, measured several times."""

    rates: Sequence[float]  # pixels a second, by the device's clock
    bytes_per_pixel: float  # to and from the device, together


class _DiscardingSink:
    """A sink that asks for every tile, and keeps none."""

    def pending(self, window: Window) -> bool:
        return True

    def write(self, name: str, window: Window, values: Array | None) -> None:
        pass


class TimedRun(NamedTuple):
    """The timing of a run whose results were discarded."""

    stats: Stats
    tile_seconds: Array  # that the kernels took for each tile, in order, summed over the passes


def run_and_discard(scene: xr.Dataset, options: Options) -> TimedRun:
    """Run a recipe, discard its results, and return its timing."""
    with ExitStack() as stack:
        run = prepare(scene, options, stack)
        kernel_clock = [0.0]  # the kernels' seconds so far, after each tile of each pass

        def note_time(_: object) -> None:
            kernel_clock.append(run.setup.timeline.seconds.get("kernel", 0))

        _, stats = block_on(lambda: run.execute(_DiscardingSink(), run.describe(), note_time))
        run.stop_clock(stats)
    seconds_by_pass_and_tile = np.diff(kernel_clock).reshape(-1, stats.tiles)
    return TimedRun(stats, seconds_by_pass_and_tile.sum(axis=0))


def time_run(scene: xr.Dataset, options: Options) -> Timing:
    """Measure the kernels' speed on each tile but the first, which warms the device up.

    The tiles run one at a time, so that nothing else competes with a CPU device.
    """
    stats, tile_seconds = run_and_discard(scene, replace(options, threads=1, tile=CHUNK))
    pixels_per_tile = stats.pixels / stats.tiles
    transferred = stats.bytes_to_device + stats.bytes_from_device
    return Timing(list(pixels_per_tile / tile_seconds[1:]), transferred / stats.pixels)
