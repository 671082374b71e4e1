"""A median of surface temperature from STAC items on a web server, with odc-stac, Dask and Numba.

python -m peers.remote_stack OUT.zarr W,S,E,N ITEM_URL...
"""

import sys
from concurrent.futures import ThreadPoolExecutor

import odc.stac
import pystac
import xarray as xr
from harness import CORES
from harness.stores import CHUNK
from inputs.acquisition import EPSG, PIXEL, STAC_KEYS

from peers.clock import load_xarray_and_dask, printing_seconds
from peers.lst import INPUTS, OUTPUTS, compile_numba_tile
from peers.medians import middle_values
from peers.strips import in_strips

READERS = 32  # threads, which mostly wait for the server


def median(*layers):
    high, low, _ = middle_values(layers)
    return [(high.astype("i4") + low) // 2]


def write_median(tile, out, bounds, urls):
    """Write `lst_median` over the items, on their own grid."""
    with ThreadPoolExecutor(len(urls)) as pool:
        items = list(pool.map(pystac.Item.from_file, urls))
    west, south, east, north = bounds
    keys = [STAC_KEYS[role] for role in INPUTS]
    bands = odc.stac.load(
        items,
        bands=keys,
        crs=f"EPSG:{EPSG}",
        resolution=PIXEL,
        anchor="center",
        x=(west, east),
        y=(south, north),
        dtype="uint16",
        nodata=0,
        chunks={"x": CHUNK, "y": CHUNK},
    )
    lst = xr.apply_ufunc(
        lambda *counts: tile(*counts)[list(OUTPUTS).index("lst")],
        *(bands[key] for key in keys),
        dask="parallelized",
        output_dtypes=["i2"],
    )
    dates = lst.compute(num_workers=READERS).values
    (medians,) = in_strips(median, ["i2"], *dates, threads=CORES)
    result = xr.DataArray(medians, dims=("y", "x"), name="lst_median")
    result.to_zarr(out, mode="w", consolidated=False)


def main(out, bounds, *urls):
    """Set GDAL up as odc-stac advises for the cloud, and time the job."""
    tile = compile_numba_tile()
    load_xarray_and_dask()
    odc.stac.configure_rio(cloud_defaults=True)
    with printing_seconds():
        write_median(tile, out, tuple(map(int, bounds.split(","))), urls)


if __name__ == "__main__":
    main(*sys.argv[1:])
