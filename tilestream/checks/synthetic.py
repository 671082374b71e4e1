"""Made-up values, of any size in little memory, and the same with every release of NumPy."""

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
from tilestream.products.run import Options, prepare

SHAPE = (75, 131)
TIMED_SHAPE = (6 * CHUNK, CHUNK)  # a tile to warm up on, and five to time
Arrays = dict[str, Array]


class Noise:
    """Lines of values, each of which `spread` lays over a plane. Large planes' rows overlap."""

    def __init__(self, shape: Shape, seed: int = 0) -> None:
        self._shape, self._bits = shape, np.random.PCG64(seed)
        self._step = min(shape[1], max(7, (1 << 16) // shape[0]))

    def line(self, low: float, high: float, *before: int) -> Array:
        size = *before, self._step * (self._shape[0] - 1) + self._shape[1]
        return np.asarray(low + (high - low) * (self._bits.random_raw(size) / 2.0**64))

    def spread(self, line: Array) -> Array:
        return sliding_window_view(line, self._shape[1], axis=-1)[..., :: self._step, :]


def image(values: Array, pixel: float = 1, **attrs: object) -> xr.DataArray:
    y, x = ((np.arange(side) + 0.5) * pixel for side in values.shape)
    return xr.DataArray(values, {"y": y, "x": x}, ("y", "x"), attrs=attrs)


class Timing(NamedTuple):
    rates: Sequence[float]  # pixels a second, by the device's clock
    bytes_per_pixel: float  # up and down


class _Nowhere:
    def pending(self, window: Window) -> bool:
        return True

    def write(self, name: str, window: Window, values: Array | None) -> None:
        pass


def stream(scene: xr.Dataset, options: Options) -> tuple[Stats, Array]:
    """Runs and keeps no results. Also returns the kernels' seconds for each tile, in order."""
    with ExitStack() as stack:
        job, marks = prepare(scene, options, stack), [0.0]

        def mark(_: object) -> None:
            marks.append(job.setup.timeline.seconds.get("kernel", 0))

        _, stats = block_on(lambda: job.execute(_Nowhere(), job.describe(), mark))
        job.stop_clock(stats)
    return stats, np.diff(marks).reshape(-1, stats.tiles).sum(axis=0)


def timed(scene: xr.Dataset, options: Options) -> Timing:
    """One tile at a time, so that nothing else competes with a CPU device."""
    stats, seconds = stream(scene, replace(options, threads=1, tile=CHUNK))
    moved = stats.bytes_to_device + stats.bytes_from_device
    return Timing(list(stats.pixels / stats.tiles / seconds[1:]), moved / stats.pixels)
