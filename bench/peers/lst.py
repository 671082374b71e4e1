"""The `lst` recipe in xarray with Dask, with NumPy or Numba inside.

    python -m peers.lst numpy|numba SCENE OUT.zarr

SCENE is the scene store or the folder of GeoTIFFs. Water vapour is 2 g/cm2.
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
from harness.stores import CHUNK, CODEC, KELVIN_STEP, NODATA, STEP
from inputs.acquisition import BANDS, RADIANCE, REFLECTANCE, UNUSABLE_BITS

from peers.clock import load_xarray_and_dask, printing_seconds
from peers.strips import in_strips

INPUTS = ("red", "nir", "tir1", "tir2", "qa")
OUTPUTS = {"ndvi": STEP, "pv": STEP, "emissivity": STEP, "lst": KELVIN_STEP}  # with their steps
DTYPES = ["i2", "i2", "i2", "i2", "u2"]  # of those, and of `quality`
VAPOUR = 2.0  # g/cm2

F = np.float32  # every constant is wrapped in it, or Numba would compute in float64
GAIN = F(REFLECTANCE["scale_factor"])
BIAS = F(REFLECTANCE["add_offset"])
THERMAL_GAIN = F(RADIANCE["scale_factor"])
THERMAL_BIAS = F(RADIANCE["add_offset"])
K1_TIR1 = F(BANDS["tir1"].attributes["k1"])
K2_TIR1 = F(BANDS["tir1"].attributes["k2"])
K1_TIR2 = F(BANDS["tir2"].attributes["k1"])
K2_TIR2 = F(BANDS["tir2"].attributes["k2"])


def retrieve(red, nir, tir1, tir2):
    """Return the OUTPUTS in their steps, not yet rounded, from counts.

    The arguments are numbers under Numba and arrays under NumPy, so there can be no branch.
    """
    red = F(red) * GAIN + BIAS
    nir = F(nir) * GAIN + BIAS
    ndvi = (nir - red) / (nir + red)
    pv = np.minimum(np.maximum((ndvi - F(0.2)) / F(0.3), F(0)), F(1))
    pv = pv * pv

    # Emissivities by NDVI thresholds. `bare` is 1 over bare soil and 0 elsewhere.
    bare = F(ndvi < F(0.2))
    e1 = F(0.971) + F(0.016) * pv + bare * (F(0.008) - F(0.046) * red)
    e2 = F(0.977) + F(0.012) * pv + bare * (F(0.005) - F(0.027) * red)
    emissivity = F(0.5) * (e1 + e2)

    # The split window, on brightness temperatures.
    t1 = K2_TIR1 / np.log(K1_TIR1 / (F(tir1) * THERMAL_GAIN + THERMAL_BIAS) + F(1))
    t2 = K2_TIR2 / np.log(K1_TIR2 / (F(tir2) * THERMAL_GAIN + THERMAL_BIAS) + F(1))
    difference = t1 - t2
    lst = t1 + F(1.378) * difference + F(0.183) * difference * difference - F(0.268)
    lst = lst + F(54.3 - 2.238 * VAPOUR) * (F(1) - emissivity)
    lst = lst + F(-129.2 + 16.4 * VAPOUR) * (e1 - e2)
    return ndvi * F(1e4), pv * F(1e4), emissivity * F(1e4), lst * F(50)


def _numpy_strip(red, nir, tir1, tir2, qa):
    """Return the OUTPUTS of a strip, rounded and masked, and the mask."""
    is_masked = (qa & UNUSABLE_BITS) != 0
    if is_masked.all():
        return NODATA, NODATA, NODATA, NODATA, True
    outputs = [np.where(is_masked, NODATA, np.rint(v)) for v in retrieve(red, nir, tir1, tir2)]
    return *outputs, is_masked


# From the INPUTS of a tile to its packed OUTPUTS and `quality`, which is 1 where they are masked.
numpy_tile = partial(in_strips, _numpy_strip, DTYPES)


def compile_numba_tile():
    """Return a function that does as `numpy_tile` does, compiled already."""
    import numba

    jit = numba.njit(nogil=True, fastmath=True, error_model="numpy")
    pixel = jit(retrieve)

    @jit
    def loop(red, nir, tir1, tir2, qa):
        """Return the OUTPUTS of a row of pixels, as the rows of one array."""
        out = np.full((4, red.size), NODATA, np.int16)
        for i in range(red.size):
            if qa[i] & UNUSABLE_BITS == 0:
                for k, value in enumerate(pixel(red[i], nir[i], tir1[i], tir2[i])):
                    out[k, i] = np.rint(value)
        return out

    def tile(*bands):
        # Numba would compile again for an array that is strided or read-only.
        out = loop(*(np.require(band, requirements="CW").ravel() for band in bands))
        qa = bands[-1]
        return *out.reshape(4, *qa.shape), ((qa & UNUSABLE_BITS) != 0).astype("u2")

    tile(*np.ones((len(INPUTS), 2, 2), "u2"))
    return tile


def lazy_product(tile, bands):
    """Return a Dataset that applies a tile function to the chunks of the INPUTS."""
    import xarray as xr

    results = xr.apply_ufunc(
        tile,
        *bands,
        dask="parallelized",
        keep_attrs=False,
        output_core_dims=[[] for _ in DTYPES],
        output_dtypes=DTYPES,
    )
    return xr.Dataset(dict(zip([*OUTPUTS, "quality"], results, strict=True)))


def open_inputs(scene):
    """Open the INPUTS lazily, from a scene store or from a folder of GeoTIFFs."""
    import xarray as xr

    if scene.suffix == ".zarr":
        store = xr.open_zarr(scene, consolidated=False, mask_and_scale=False)
        return [store[role] for role in INPUTS]

    import rioxarray

    files = [next(scene.glob(f"*_{BANDS[role].suffix}.TIF")) for role in INPUTS]
    return [rioxarray.open_rasterio(file, chunks=CHUNK, lock=False)[0] for file in files]


def with_dask(tile, scene, out):
    """Write the product of a scene."""
    product = lazy_product(tile, open_inputs(scene))
    encoding = {name: {"compressors": [CODEC]} for name in product}
    for name, step in OUTPUTS.items():
        product[name].attrs.update(scale_factor=step, _FillValue=NODATA)
        encoding[name]["fill_value"] = NODATA
    product.to_zarr(out, mode="w", consolidated=False, encoding=encoding)


def main(inside, scene, out):
    tile = compile_numba_tile() if inside == "numba" else numpy_tile
    load_xarray_and_dask()  # and rioxarray, which is one of xarray's engines
    with printing_seconds():
        with_dask(tile, Path(scene), Path(out))


if __name__ == "__main__":
    main(*sys.argv[1:])
