"""A bilinear median of NDVI products at 30 m on EPSG:3035, with odc-geo and Dask.

python -m peers.median_mosaic OUT.zarr W,S,E,N PRODUCT...
"""

import sys
from collections import defaultdict

import dask
import numpy as np
import xarray as xr
from harness import CORES
from harness.stores import CHUNK, create_composite
from odc.geo.geobox import GeoBox, GeoboxTiles
from odc.geo.xr import xr_reproject

from peers.clock import load_xarray_and_dask, printing_seconds
from peers.medians import middle_values
from peers.strips import in_strips


def median_and_count(*layers):
    high, low, count = middle_values(layers)
    return np.rint((high.astype("f4") + low) / 2), count


def write_median(out, bounds, products):
    """Write `ndvi_median` and `count`. A chunk waits only for the products that touch it."""
    grid = GeoBox.from_bbox(bounds, "EPSG:3035", resolution=30)
    tiles = GeoboxTiles(grid, (CHUNK, CHUNK))
    stacks = defaultdict(list)
    for product in products:
        # Counts are warped as they are: unpacking them would only add passes.
        store = xr.open_zarr(product, consolidated=False, mask_and_scale=False, decode_coords="all")
        warped = xr_reproject(store.ndvi, grid, resampling="bilinear", chunks=(CHUNK, CHUNK))
        chunks = warped.data.to_delayed(optimize_graph=False)
        for index in tiles.tiles(store.ndvi.odc.geobox.footprint(grid.crs, npoints=8)):
            stacks[index].append(chunks[index])
    arrays = create_composite(out, grid.shape.yx, ["ndvi_median", "count"])

    @dask.delayed
    def write_chunk(index, *layers):
        results = in_strips(median_and_count, ["i2", "i2"], *layers)
        for array, result in zip(arrays.values(), results, strict=True):
            array[0, *tiles.roi[index]] = result

    tasks = [write_chunk(index, *layers) for index, layers in stacks.items()]
    dask.compute(tasks, num_workers=CORES)


def main(out, bounds, *products):
    load_xarray_and_dask()
    with printing_seconds():
        write_median(out, tuple(map(float, bounds.split(","))), products)


if __name__ == "__main__":
    main(*sys.argv[1:])
