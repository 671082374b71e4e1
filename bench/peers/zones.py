"""Count, mean, extremes and deviation of NDVI by zone, with `numpy.bincount` or with flox.

    python -m peers.zones bincount|flox FOLDER OUT.csv

FOLDER is one of `inputs.standard`, with an ndvi.zarr added.
"""

import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import zarr
from harness import CORES
from harness.stores import NODATA, STEP
from inputs.acquisition import ZONES

from peers.clock import load_xarray_and_dask, printing_seconds

BINS = ZONES + 1  # since zones are numbered from 1


def write_table(out, count, mean, lowest, highest, deviation):
    """Write a row for each zone, which starts with its number, and no header."""
    rows = np.column_stack([np.arange(BINS), count, mean, lowest, highest, deviation])
    np.savetxt(out, rows[1:], "%.7g", ",")


def with_bincount(folder, out):
    """Total a chunk at a time, which stays in the cache, on every core."""
    ndvi = zarr.open_array(folder / "ndvi.zarr/ndvi")
    zones = zarr.open_array(folder / "beside.zarr/zones")

    def of_chunk(index):
        """Return the count, sum, sum of squares, minimum and maximum of each zone."""
        stored = ndvi.blocks[index]
        is_valid = stored != NODATA
        zone = zones.blocks[index][is_valid].astype(np.intp)
        value = stored[is_valid] * STEP
        lowest = np.full(BINS, np.inf)
        highest = np.full(BINS, -np.inf)
        np.minimum.at(lowest, zone, value)
        np.maximum.at(highest, zone, value)
        sums = [np.bincount(zone, weights, BINS) for weights in (None, value, value * value)]
        return [*sums, lowest, highest]

    with ThreadPoolExecutor(CORES) as threads:
        parts = np.array(list(threads.map(of_chunk, np.ndindex(ndvi.cdata_shape))))
    count, total, squares = parts[:, :3].sum(axis=0)
    mean = total / count
    deviation = np.sqrt(np.maximum(squares / count - mean**2, 0))
    write_table(out, count, mean, parts[:, 3].min(axis=0), parts[:, 4].max(axis=0), deviation)


def with_flox(folder, out):
    """Compute the five statistics in one Dask graph, so that each chunk is read once."""
    import dask
    import xarray as xr
    from flox import groupby_reduce

    ndvi = xr.open_zarr(folder / "ndvi.zarr").ndvi.data
    zones = xr.open_zarr(
        folder / "beside.zarr", consolidated=False, mask_and_scale=False
    ).zones.data
    statistics = []
    for name in ("count", "nanmean", "nanmin", "nanmax", "nanstd"):
        by_zone, _ = groupby_reduce(
            ndvi, zones, func=name, expected_groups=np.arange(BINS), fill_value=np.nan
        )
        statistics.append(by_zone)
    write_table(out, *dask.compute(*statistics))


def main(method, folder, out):
    """Time a method. Only flox pays for importing xarray and Dask."""
    work = with_bincount
    if method == "flox":
        import flox  # noqa: F401 (before the clock starts)

        load_xarray_and_dask()
        work = with_flox
    with printing_seconds():
        work(Path(folder), Path(out))


if __name__ == "__main__":
    main(*sys.argv[1:])
