"""Raw scenes to a coarse mean on EPSG:3035, with Numba, odc-geo and Dask.

python -m peers.coarse_mosaic OUT.zarr W,S,E,N METRES SCENE...
"""

import sys

import xarray as xr
from harness.stores import CHUNK, CODEC, NODATA
from inputs.acquisition import EPSG, PIXEL
from odc.geo.geobox import GeoBox
from odc.geo.xr import assign_crs, xr_reproject

from peers.clock import load_xarray_and_dask, printing_seconds
from peers.lazy import open_counts
from peers.lst import INPUTS, OUTPUTS, compile_numba_tile


def warp_scene(tile, scene, grid, side):
    """Return a scene's OUTPUTS by name, averaged lazily onto the grid in chunks of `side`."""
    store = open_counts(scene)
    results = xr.apply_ufunc(
        lambda *bands: tile(*bands)[: len(OUTPUTS)],
        *(store[role] for role in INPUTS),
        dask="parallelized",
        keep_attrs=False,
        output_core_dims=[[] for _ in OUTPUTS],
        output_dtypes=["i2" for _ in OUTPUTS],
    )
    warped = {}
    for name, values in zip(OUTPUTS, results, strict=True):
        placed = assign_crs(values.assign_attrs(nodata=NODATA), f"EPSG:{EPSG}")
        warped[name] = xr_reproject(placed, grid, resampling="average", chunks=(side, side))
    return warped


def write_mean(tile, out, bounds, metres, scenes):
    """Write the mean of each output over the scenes, and the count of observations."""
    grid = GeoBox.from_bbox(bounds, "EPSG:3035", resolution=metres)
    side = min(CHUNK, int(4096 * PIXEL / metres))  # so that a task warps a few source chunks
    observations = [warp_scene(tile, scene, grid, side) for scene in scenes]

    mosaic = xr.Dataset()
    for name in OUTPUTS:
        layers = [observation[name] for observation in observations]
        count = sum((layer != NODATA).astype("i2") for layer in layers)
        total = sum(layer.where(layer != NODATA, 0).astype("f4") for layer in layers)
        mosaic[f"{name}_mean"] = (total / count).round().fillna(NODATA).astype("i2")
    mosaic["count"] = count  # the outputs share one mask
    encoding = {name: {"compressors": [CODEC]} for name in mosaic}
    mosaic.drop_attrs().to_zarr(out, mode="w", consolidated=False, encoding=encoding)


def main(out, bounds, metres, *scenes):
    tile = compile_numba_tile()
    load_xarray_and_dask()
    with printing_seconds():
        write_mean(tile, out, tuple(map(float, bounds.split(","))), float(metres), scenes)


if __name__ == "__main__":
    main(*sys.argv[1:])
