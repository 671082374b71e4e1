"""Mean emissivity of swaths on a 1 km grid, with NumPy and pyresample.

python -m peers.europe OUT.zarr W,S,E,N MAP.tif PASS...
"""

import os

# There is a process to each core already. Libraries read these as they load.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")

import multiprocessing
import sys
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from itertools import product
from typing import NamedTuple

import numpy as np
import rasterio
import zarr
from harness import CORES
from harness.stores import CHUNK, NODATA, create_composite, packed
from pyproj import Transformer
from pyresample.geometry import AreaDefinition, SwathDefinition
from pyresample.kd_tree import get_neighbour_info

from peers import cover_method
from peers.clock import printing_seconds

MEANS = ("ndvi", "pv", "emissivity", "emissivity_tir1", "emissivity_tir2")
STRIP = 256  # rows: the box of a whole slanting pass would be mostly empty
BATCH = 8192  # pixels, which stay in cache
REACH = 720  # m: half a pixel's diagonal
LAND_BIT = 1  # of the QA band
CLOUD_BIT = 2


class Observed(NamedTuple):
    """The pixels of the grid that a strip of a pass sees clear."""

    pixels: np.ndarray  # indices into the flattened grid
    classes: np.ndarray
    values: np.ndarray  # MEANS by pixels


@cache
def to_grid():
    return Transformer.from_crs(4326, 3035, always_xy=True)


def outline(values):
    return np.concatenate([values[0], values[-1], values[:, 0], values[:, -1]])


def span(kilometres, size):
    """Return the start and the end of the grid's rows or columns around some positions."""
    return np.clip([int(kilometres.min()) - 2, int(kilometres.max()) + 2], 0, size).tolist()


def neighbours(lon, lat, grid):
    """Return the grid's pixels under a strip, and the strip's pixel nearest to each."""
    x, y = to_grid().transform(outline(lon), outline(lat))
    west, _, _, north = grid.area_extent
    top, bottom = span((north - y) / 1000, grid.height)
    left, right = span((x - west) / 1000, grid.width)
    if top == bottom or left == right:
        return np.empty((2, 0), int)

    swath = SwathDefinition(lon, lat)
    crop = grid[top:bottom, left:right]
    _, _, source, _ = get_neighbour_info(swath, crop, REACH, 1, reduce_data=False, segments=1)
    reached = np.flatnonzero(source < lon.size)
    row, col = np.divmod(reached, right - left)
    return (row + top) * grid.width + col + left, source[reached].astype(int)


def corners(centres):
    """Return one coordinate of the pixels' corners, given that of their centres."""
    wide = np.pad(centres.astype("f8"), 1, "reflect", reflect_type="odd")
    return (wide[:-1, :-1] + wide[:-1, 1:] + wide[1:, :-1] + wide[1:, 1:]) / 4


def areas_under(landcover, lon, lat, pixels):
    """Return the area of each class of an open map under some pixels of a strip."""
    transform = landcover.transform
    x = (corners(lon) - transform.c) / transform.a
    y = (corners(lat) - transform.f) / transform.e
    top = int(y.min())
    left = int(x.min())
    margin = 8  # cells, since every pixel of a batch is walked as far as the widest
    cells = landcover.read(1, window=((top, int(y.max()) + margin), (left, int(x.max()) + margin)))

    x = cover_method.quadrilaterals(x - left).take(pixels, 1)
    y = cover_method.quadrilaterals(y - top).take(pixels, 1)
    batches = [slice(start, start + BATCH) for start in range(0, len(pixels), BATCH)]
    return np.concatenate([cover_method.class_areas(cells, x[:, b], y[:, b]) for b in batches])


def clear_surfaces(store, qa, is_clear):
    """Return NDVI, vegetation cover, snow and water for the clear pixels of a pass."""
    green, red, nir, swir1 = (
        store[role][:][is_clear] * np.float32(store[role].attrs["scale_factor"])
        for role in ("green", "red", "nir", "swir1")
    )
    is_sea = (qa[is_clear] & LAND_BIT) == 0
    ndvi, snow, water = cover_method.classify(green, red, nir, swir1, is_sea)
    members = cover_method.end_members(red, nir, ndvi, ~(snow | water))
    return ndvi, cover_method.vegetation_cover(ndvi, members), snow, water


def grid_pass(grid, landcover, path):
    """Return what each strip of a pass has observed."""
    store = zarr.open_group(path, mode="r")
    lon, lat, qa = (store[name][:] for name in ("lon", "lat", "qa"))
    is_clear = (qa & CLOUD_BIT) == 0
    ndvi, cover, snow, water = clear_surfaces(store, qa, is_clear)
    index_among_clear = is_clear.cumsum(dtype="i4").reshape(is_clear.shape) - 1

    strips = []
    with rasterio.open(landcover) as file:
        for top in range(0, len(qa), STRIP):
            # With a row more on each side, a pixel between two strips goes to only one.
            rows = slice(max(top - 1, 0), top + STRIP + 1)
            is_usable = is_clear[rows].copy()
            is_usable[: top - rows.start] = False
            is_usable[top - rows.start + STRIP :] = False
            target, source = neighbours(lon[rows], lat[rows], grid)
            kept = is_usable.take(source)
            if not kept.any():
                continue
            source = source[kept]
            areas = areas_under(file, lon[rows], lat[rows], source)
            at = index_among_clear[rows].take(source)
            classes, pv, in_bands = cover_method.emissivities(areas, cover[at], snow[at], water[at])
            values = np.stack([ndvi[at], pv, in_bands.mean(0), *in_bands])
            strips.append(Observed(target[kept].astype("i4"), classes.astype("u1"), values))
    return strips


class Composite:
    """The running sums and the votes for each class, on the flattened grid."""

    def __init__(self, shape):
        self.shape = shape
        size = shape[0] * shape[1]
        self.sums = np.zeros((len(MEANS), size), "f4")
        self.votes = np.zeros((cover_method.CLASSES, size), "u1")
        self.mode = np.full(size, NODATA, "i2")
        self.votes_for_mode = np.zeros(size, "u1")

    def add(self, observed):
        """Add a strip. Of classes with as many votes, the latest is the mode."""
        pixels, classes, values = observed
        for total, value in zip(self.sums, values, strict=True):
            np.add.at(total, pixels, value)
        tally = self.votes[classes - 1, pixels] + 1
        self.votes[classes - 1, pixels] = tally
        leads = tally >= self.votes_for_mode[pixels]
        self.mode[pixels[leads]] = classes[leads]
        self.votes_for_mode[pixels[leads]] = tally[leads]

    def write(self, out):
        """Write the means, the mode and the count, on all the cores."""
        names = [*(f"{name}_mean" for name in MEANS), "landcover_mode", "count"]
        arrays = create_composite(out, self.shape, names)
        chunk_corners = product(range(0, self.shape[0], CHUNK), range(0, self.shape[1], CHUNK))
        with ThreadPoolExecutor(CORES) as threads:
            list(threads.map(partial(self._write_chunk, arrays), chunk_corners))

    def _write_chunk(self, arrays, corner):
        """Write one chunk of each array, unless nothing was observed there."""
        rows, cols = (slice(start, start + CHUNK) for start in corner)
        count = self.votes.reshape(-1, *self.shape)[:, rows, cols].sum(0, "i2")
        if not count.any():
            return
        with np.errstate(invalid="ignore"):
            means = packed(self.sums.reshape(-1, *self.shape)[:, rows, cols] / count)
        results = *means, self.mode.reshape(self.shape)[rows, cols], count
        for array, result in zip(arrays.values(), results, strict=True):
            array[0, rows, cols] = result


def main(out, bounds, landcover, *passes):
    """Grid the passes in a process to each core, and add them up in this one."""
    west, south, east, north = map(int, bounds.split(","))
    height = (north - south) // 1000
    width = (east - west) // 1000
    grid = AreaDefinition("europe", "", "", "EPSG:3035", width, height, (west, south, east, north))
    composite = Composite((height, width))
    with multiprocessing.get_context("fork").Pool(CORES) as pool:
        for strips in pool.imap(partial(grid_pass, grid, landcover), passes):
            for observed in strips:
                composite.add(observed)
    composite.write(out)


if __name__ == "__main__":
    with printing_seconds():
        main(*sys.argv[1:])
