"""Ten spectral indices in xarray with Dask: five packed, and five as float32.

python -m peers.indices SCENE.zarr OUT.zarr
"""

import sys

import numpy as np
from harness.stores import NODATA
from inputs.acquisition import UNUSABLE_BITS

from peers.clock import load_xarray_and_dask, printing_seconds
from peers.lazy import map_strips, open_counts, write_product
from peers.lst import BIAS, GAIN

F = np.float32
INPUTS = ("qa", "blue", "green", "red", "nir", "swir1", "swir2")
PACKED = ("ndvi", "ndmi", "ndi7", "ndsi", "bsi")
FLOATS = ("evi", "savi", "msavi2", "gemi", "msi")
DTYPES = dict.fromkeys(PACKED, "i2") | dict.fromkeys(FLOATS, "f4") | {"quality": "u2"}


def normalised_difference(a, b):
    return (a - b) / (a + b)


def ten_indices(qa, *counts):
    """Return the arrays of DTYPES for a strip. `quality` is 1 where the others are masked."""
    is_masked = qa & UNUSABLE_BITS != 0
    if is_masked.all():
        return *(NODATA for _ in PACKED), *(np.nan for _ in FLOATS), True
    blue, green, red, nir, swir1, swir2 = (band * GAIN + BIAS for band in counts)

    ndvi = normalised_difference(nir, red)
    ndmi = normalised_difference(nir, swir1)
    ndi7 = normalised_difference(nir, swir2)
    ndsi = normalised_difference(green, swir1)
    bsi = normalised_difference(swir1 + red, nir + blue)
    packed = [
        np.where(is_masked, NODATA, np.rint(index * F(1e4)))
        for index in (ndvi, ndmi, ndi7, ndsi, bsi)
    ]

    difference = nir - red
    padded_sum = nir + red + F(0.5)
    evi = F(2.5) * difference / (nir + 6 * red - F(7.5) * blue + 1)
    savi = F(1.5) * difference / padded_sum
    raised_nir = 2 * nir + 1
    msavi2 = (raised_nir - np.sqrt(raised_nir**2 - 8 * difference)) / 2
    eta = (2 * (nir * nir - red * red) + F(1.5) * nir + F(0.5) * red) / padded_sum
    gemi = eta * (1 - F(0.25) * eta) - (red - F(0.125)) / (1 - red)
    msi = swir1 / nir
    floats = [np.where(is_masked, F("nan"), index) for index in (evi, savi, msavi2, gemi, msi)]
    return *packed, *floats, is_masked


def write_indices(scene, out):
    store = open_counts(scene)
    results = map_strips(ten_indices, list(DTYPES.values()), *(store[role].data for role in INPUTS))
    write_product(out, dict(zip(DTYPES, results, strict=True)))


if __name__ == "__main__":
    load_xarray_and_dask()
    with printing_seconds():
        write_indices(*sys.argv[1:])
