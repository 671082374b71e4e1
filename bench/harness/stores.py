"""How the benchmarks' Zarr stores are laid out and packed, which is how tilestream's are."""

import numpy as np
import zarr
from zarr.codecs import BloscCodec

CHUNK = 1024  # pixels on a side
CODEC = BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")
NODATA = -32768  # of packed values, which are int16
STEP = 1e-4  # of a packed reflectance, index or emissivity
KELVIN_STEP = 0.02  # of a packed temperature


def step_of(name):
    """Return what one count of a packed array stands for."""
    if name.startswith(("lst", "bt_")):
        return KELVIN_STEP
    if name.endswith("_mode"):
        return 1
    return STEP


def packed(values):
    """Return values as counts of STEP, with NODATA for NaN."""
    return np.fmax(np.rint(values * np.float32(1 / STEP)), NODATA).astype("i2")


def unpacked(counts, step):
    """Return packed counts as float32 values, with NaN for NODATA."""
    return np.where(counts == NODATA, np.nan, counts * np.float32(step))


def create_composite(path, shape, names):
    """Create and return the arrays of a peer's mosaic of one period, without overviews."""
    group = zarr.open_group(path, mode="w")
    arrays = {}
    for name in names:
        arrays[name] = group.create_array(
            name,
            shape=(1, *shape),
            chunks=(1, CHUNK, CHUNK),
            dtype="i2",
            fill_value=0 if name == "count" else NODATA,
            compressors=[CODEC],
        )
    return arrays
