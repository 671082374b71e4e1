"""The image that an export writes: channels on one grid, whose values are made tile by tile."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tilestream.model.errors import InputError
from tilestream.model.grid import Floats, Grid, Tiling, Window
from tilestream.model.layer import CHUNK
from tilestream.model.scene import Array, Band
from tilestream.model.swath import Geometry

MAX_SAMPLE_SIDE = 1600  # pixels, of a picture or of the sample that percentiles are taken from

ProgressCallback = Callable[[int, int], object]  # takes the tiles that are done, and their total


@dataclass(frozen=True)
class Channel:
    """The description of one band of an exported file.

    A value, in `units`, is the stored number times `scale`, plus `offset`.
    """

    name: str
    scale: float = 1.0
    offset: float = 0.0
    units: str = ""
    tags: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class ExportImage:
    """The content of one exported file, which is read on demand.

    Attributes
    ----------
    dtype, nodata
        The stored type, and the stored number that means no-data if there is one.
    read
        Returns the stored numbers of a window, as (channel, row, column).
    is_continuous
        Whether a mean of the values makes sense. It does not for classes and flags.
    is_rgba
        Whether the channels are the red, green, blue and opacity of a picture.
    """

    grid: Geometry
    dtype: np.dtype[Any]
    nodata: float | None
    channels: Sequence[Channel]
    read: Callable[[Window], Array]
    is_continuous: bool = True
    is_rgba: bool = False

    @classmethod
    def from_band(cls, name: str, band: Band) -> "ExportImage":
        """Return an image of one band, with its values as they are stored."""
        dtype = band.raster.dtype

        def read(window: Window) -> Array:
            values = np.empty(window.shape, dtype)
            band.raster.read(window, values)
            return values[np.newaxis]

        default_nodata = np.nan if dtype.kind == "f" else None
        nodata = next(iter(band.stored_nodata), default_nodata)
        channel = Channel(name, band.scale, band.offset, band.units or "")
        is_continuous = "flag_meanings" not in band.cf_attributes and not band.flag_scheme
        return cls(band.grid, dtype, nodata, [channel], read, is_continuous)


def common_grid(bands: Mapping[str, Band]) -> Geometry:
    """Return the grid or swath of some named bands, or raise InputError if they have several."""
    first_name, *other_names = bands
    grid = bands[first_name].grid
    for name in other_names:
        other = bands[name].grid
        is_same = grid.coincides(other) if isinstance(grid, Grid) else grid == other
        if not is_same:
            raise InputError(
                f"{first_name} and {name} are on different grids; "
                "`run` and `mosaic` put them on one"
            )
    return grid


def subsample(band: Band, progress: ProgressCallback) -> Floats:
    """Return every nth row and column of a band, so that no side exceeds `MAX_SAMPLE_SIDE`."""
    height, width = band.grid.shape
    step = math.ceil(max(height, width) / MAX_SAMPLE_SIDE)
    sample = np.empty((math.ceil(height / step), math.ceil(width / step)))
    tiles = Tiling.regular(band.grid.shape, (CHUNK, CHUNK))
    for done, index in enumerate(tiles, 1):
        tile = tiles[index]
        # The tile's part of the sample begins at its first pixel on a multiple of the step.
        row = math.ceil(tile.row / step)
        col = math.ceil(tile.col / step)
        part = band.values(tile)[row * step - tile.row :: step, col * step - tile.col :: step]
        sample[row : row + part.shape[0], col : col + part.shape[1]] = part
        progress(done, len(tiles))
    return sample


def split_progress(progress: ProgressCallback, passes: int) -> Iterator[ProgressCallback]:
    """Return a callback for each of several passes over the same tiles.

    When they are used in turn, `progress` sees one count that runs through all the passes.
    """

    def callback_for(pass_index: int) -> ProgressCallback:
        return lambda done, total: progress(pass_index * total + done, passes * total)

    return map(callback_for, range(passes))
