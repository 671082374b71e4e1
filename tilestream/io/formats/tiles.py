"""One raster that is made of many, which lie side by side on one lattice of pixels."""

import threading
from collections.abc import Sequence
from dataclasses import replace
from hashlib import sha256
from typing import Any, NamedTuple

import numpy as np

from tilestream.io.formats.chunked_raster import MAX_SIDE, ChunkedRaster
from tilestream.io.storage.files import File
from tilestream.model.errors import InputError
from tilestream.model.grid import Grid, Window, bounding_window, same_crs
from tilestream.model.scene import Array, Band, device_dtype

MAX_TILES = 4096
LATTICE_TOLERANCE = 0.01  # pixels
_CACHING_TILES = 9  # the last that were read, which alone keep their decoded chunks


class PlacedBand(NamedTuple):
    """A band, and where it lies in a larger raster."""

    band: Band
    place: Window  # of all of the band, in the larger raster's pixels
    shown: Window  # the part of `place` that is used


class TiledRaster:
    """A raster whose values come from tiles. Where valid values overlap, the last tile's stand."""

    def __init__(self, name: str, tiles: Sequence[PlacedBand], index: File | None) -> None:
        self.name = name
        self.dtype, self.fill = _type_and_fill([tile.band for tile in tiles])
        self._tiles = tiles
        self._index = index
        self._recent: dict[Band, None] = {}
        self._lock = threading.Lock()

    def read(self, window: Window, out: Array) -> None:
        """Fill `out` from the tiles under a window, and with no-data between them."""
        out[...] = self.fill
        for band, place, shown in self._tiles:
            part = shown.overlap(window)
            if not part.size:
                continue
            stored = np.empty(part.shape, band.raster.dtype)
            band.raster.read(part.within(place), stored)
            low, high = band.stored_range
            is_valid = (stored >= low) & (stored <= high) & ~np.isin(stored, band.stored_nodata)
            np.copyto(out[part.within(window).slices], stored, "unsafe", where=is_valid)
            self._note_read(band)

    def _note_read(self, band: Band) -> None:
        """Empty the cache of the tile that was read longest ago, so that memory stays bounded."""
        with self._lock:
            self._recent.pop(band, None)
            self._recent[band] = None
            if len(self._recent) > _CACHING_TILES:
                oldest = next(iter(self._recent))
                del self._recent[oldest]
                if isinstance(oldest.raster, ChunkedRaster):
                    oldest.raster.empty_cache()

    def identity(self) -> str | None:
        """Return a hash that changes when a tile changes, comes or goes, or their index changes."""
        identities = [tile.band.raster.identity() for tile in self._tiles]
        if self._index:
            identities.append(self._index.identity())
        if None in identities:
            return None
        places = [tuple(tile.place) for tile in self._tiles]
        return sha256(repr((identities, places)).encode()).hexdigest()


def _type_and_fill(bands: Sequence[Band]) -> tuple[np.dtype[Any], float]:
    """Return a type that holds the values of all the bands, and a value of it that is no data."""
    dtype = device_dtype(np.result_type(*{band.raster.dtype for band in bands}))
    if dtype.kind == "f":
        return dtype, np.nan
    shared = set.intersection(*({int(value) for value in band.stored_nodata} for band in bands))
    if shared:
        return dtype, min(shared)
    if dtype == np.uint32:
        return dtype, np.iinfo("u4").max
    return np.dtype("i4"), np.iinfo("i4").min


def band_of_tiles(
    name: str, tiles: Sequence[PlacedBand], grid: Grid, index: File | None = None
) -> Band:
    """Return tiles as one band on `grid`. `index` is the file that places them, if there is one."""
    if min(grid.shape) <= 0 or max(grid.shape) > MAX_SIDE:
        raise InputError(
            f"{name} is {grid.shape[0]} x {grid.shape[1]}; a side must be 1 to {MAX_SIDE}"
        )
    first = tiles[0].band
    for band, _, _ in tiles:
        if (band.scale, band.offset, band.units) != (first.scale, first.offset, first.units):
            raise InputError(
                f"{band.raster.name} and {first.raster.name} differ in scale, offset or units, "
                "so they are not tiles of one raster"
            )
    raster = TiledRaster(name, tiles, index)
    nodata = () if raster.dtype.kind == "f" else (raster.fill,)
    return replace(first, raster=raster, grid=grid, nodata=nodata)


def join_by_position(name: str, bands: Sequence[Band]) -> Band:
    """Return as one band some tiles that their own grids place."""
    if len(bands) == 1:
        return bands[0]
    lattice = bands[0].grid
    assert isinstance(lattice, Grid)
    places = [_place(band, lattice, bands[0].raster.name) for band in bands]
    _refuse_layers(bands, places)
    whole = bounding_window(places)
    a, b, c, d, e, f = lattice.transform
    left = a * whole.col + b * whole.row + c
    top = d * whole.col + e * whole.row + f
    places = [place.within(whole) for place in places]
    tiles = [PlacedBand(band, place, place) for band, place in zip(bands, places, strict=True)]
    return band_of_tiles(name, tiles, Grid(lattice.crs, (a, b, left, d, e, top), whole.shape))


def _place(band: Band, lattice: Grid, first_name: str) -> Window:
    """Return where a band lies among the pixels of a grid, and refuse one that is off them."""
    grid = band.grid
    assert isinstance(grid, Grid)
    advice = "give only tiles that match, or warp them to one grid first"
    if not same_crs(grid.crs, lattice.crs):
        raise InputError(f"{band.raster.name} has another CRS than {first_name}; {advice}")
    height, width = grid.shape
    corner_cols = np.array([0.0, width, 0.0])
    corner_rows = np.array([0.0, 0.0, height])
    cols, rows = lattice.position(*grid.locate(corner_cols, corner_rows))
    col = np.rint(cols[0])
    row = np.rint(rows[0])
    misfit = np.abs([cols - corner_cols - col, rows - corner_rows - row]).max()
    if not misfit <= LATTICE_TOLERANCE:
        raise InputError(
            f"the pixels of {band.raster.name} do not line up with those of {first_name}; {advice}"
        )
    return Window(int(row), int(col), height, width)


def _refuse_layers(bands: Sequence[Band], places: Sequence[Window]) -> None:
    """Refuse files that lie mostly on one another, as bands, dates and masks do."""
    top, left, height, width = np.array(places, "f8").T
    for index, place in enumerate(places):
        rows = np.minimum(top + height, place.row + place.height) - np.maximum(top, place.row)
        cols = np.minimum(left + width, place.col + place.width) - np.maximum(left, place.col)
        shared = rows.clip(0) * cols.clip(0)
        shared[index] = 0
        other = int(shared.argmax())
        # A narrow tile at an edge may lie mostly within the margin of its neighbour.
        if shared[other] == place.size or 2 * shared[other] > max(place.size, places[other].size):
            raise InputError(
                f"{bands[index].raster.name} and {bands[other].raster.name} cover the same ground, "
                "so they are not tiles of one raster; name one file, or a glob of one layer's tiles"
            )
