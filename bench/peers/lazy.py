"""Steps that the peers under Dask share: opening a scene, mapping over it, writing a product."""

from functools import partial

import dask.array
import numpy as np
import xarray as xr
from harness.stores import CODEC, NODATA

from peers.strips import in_strips

FILL_VALUES = {"int16": NODATA, "uint16": 1, "float32": np.nan}  # of `quality`, 1 is the fill flag


def open_counts(path):
    """Open a store lazily, with its values as they are stored."""
    return xr.open_zarr(path, consolidated=False, mask_and_scale=False)


def map_strips(function, dtypes, *arrays):
    """Apply `in_strips` to each chunk of Dask arrays, and return a Dask array for each dtype."""
    on_chunk = partial(in_strips, function, dtypes)
    if len(dtypes) == 1:  # a gufunc with one result must not return a tuple
        return [
            dask.array.map_blocks(lambda *chunks: on_chunk(*chunks)[0], *arrays, dtype=dtypes[0])
        ]
    signature = ",".join("()" for _ in arrays) + "->" + ",".join("()" for _ in dtypes)
    return dask.array.apply_gufunc(on_chunk, signature, *arrays, output_dtypes=dtypes)


def write_product(out, arrays):
    """Compute Dask arrays, given by name, into a Zarr store. Chunks of fill are not written."""
    product = xr.Dataset({name: (("y", "x"), values) for name, values in arrays.items()})
    encoding = {}
    for name, values in arrays.items():
        encoding[name] = {"compressors": [CODEC], "fill_value": FILL_VALUES[values.dtype.name]}
    product.to_zarr(out, mode="w", consolidated=False, encoding=encoding)
