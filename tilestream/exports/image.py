"""What an export holds: channels on one grid, whose values are made a tile at a time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from tilestream.model.errors import InputError
from tilestream.model.grid import Floats, Grid, Tiling, Window
from tilestream.model.layer import CHUNK
from tilestream.model.scene import Array, Band
from tilestream.model.swath import Geometry

MOST_PIXELS = 1600  # along a side, of a picture or a sample

Report = Callable[[int, int], object]  # tiles done, and in all


@dataclass(frozen=True)
class Channel:
    """value = stored * scale + offset, in `units`."""

    name: str
    scale: float = 1.0
    offset: float = 0.0
    units: str = ""
    tags: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Image:
    """`read` gives a window's stored values as (channel, row, column)."""

    grid: Geometry
    dtype: np.dtype[Any]
    nodata: float | None
    channels: Sequence[Channel]
    read: Callable[[Window], Array]
    blends: bool = True  # whether a mean of its values means anything
    is_rgba: bool = False

    @classmethod
    def of(cls, name: str, band: Band) -> "Image":
        """One band, with its values as they are stored."""
        dtype = band.raster.dtype

        def read(window: Window) -> Array:
            values = np.empty(window.shape, dtype)
            band.raster.read(window, values)
            return values[np.newaxis]

        nodata = next(iter(band.stored_nodata), np.nan if dtype.kind == "f" else None)
        channel = Channel(name, band.scale, band.offset, band.units or "")
        blends = "flag_meanings" not in band.cf_attributes and not band.flag_scheme
        return cls(band.grid, dtype, nodata, [channel], read, blends)


def common_grid(bands: Mapping[str, Band]) -> Geometry:
    (first, grid), *others = ((name, band.grid) for name, band in bands.items())
    for name, other in others:
        if not (grid.coincides(other) if isinstance(grid, Grid) else grid == other):
            raise InputError(
                f"{first} and {name} are on different grids; `run` and `mosaic` put them on one"
            )
    return grid


def thinned(band: Band, progress: Report) -> Floats:
    """Every nth row and column, so that no side is over `MOST_PIXELS`."""
    step = -(-max(band.grid.shape) // MOST_PIXELS)
    thin = np.empty([-(-side // step) for side in band.grid.shape])
    tiles = Tiling.regular(band.grid.shape, (CHUNK, CHUNK))
    for done, index in enumerate(tiles, 1):
        tile = tiles[index]
        part = band.values(tile)[-tile.row % step :: step, -tile.col % step :: step]
        row, col = -(-tile.row // step), -(-tile.col // step)
        thin[row : row + part.shape[0], col : col + part.shape[1]] = part
        progress(done, len(tiles))
    return thin


def passes(progress: Report, count: int) -> Iterator[Report]:
    """Reports for `count` passes over the same tiles, which add up to one."""

    def after(before: int) -> Report:
        return lambda done, total: progress(before * total + done, count * total)

    return map(after, range(count))
