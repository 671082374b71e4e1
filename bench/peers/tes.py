"""Temperature and emissivity separation (TES) in float32 NumPy, alone and under Dask.

Spectra are arrays of bands by pixels. `leaving` is the radiance that leaves the ground.
"""

from functools import partial

import numpy as np
import xarray as xr
from harness.stores import CODEC, KELVIN_STEP, NODATA, STEP
from inputs.thermal import GAIN, K1, K2, ROLES, SKY, TRANSMITTANCE, UPWELLING

from peers.lazy import open_counts
from peers.strips import in_strips

# The outputs, with their steps when packed.
OUTPUTS = {"lst": KELVIN_STEP, **{f"emissivity_{role}": STEP for role in ROLES}, "mmd": STEP}
PACKED_DTYPES = [*("i2" for _ in OUTPUTS), "u2"]  # of those, and of `quality`
STRIP_PIXELS = 24576  # fewer than usual, since each temporary has five bands

# The maximum emissivities that are tried on a nearly grey body, and their mean. PARABOLA's rows
# turn a figure from each trial into the curvature and the slope of a parabola about that mean.
TRIALS = (0.92, 0.95, 0.97, 0.99)
MEAN_TRIAL = 0.9575
PARABOLA = np.linalg.pinv(np.vander(np.array(TRIALS) - MEAN_TRIAL, 3))[:2].astype("f4")
GREY_VARIANCE = 1.7e-4  # a spectrum that varies more is of soil or rock
ROCK_MAXIMUM = 0.96


def nem(leaving, maximum):
    """Return the emissivities by the normalised emissivity method, given their maximum."""
    emitted = leaving - (1 - maximum) * SKY
    lst = (K2 / np.log(K1 * maximum / emitted + 1)).max(0)
    return (leaving - SKY) / (K1 / (np.exp(K2 / lst) - 1) - SKY)


def choose_maximum(leaving):
    """Return each pixel's maximum emissivity: for a grey body, that of the flattest spectrum.

    Unlike the kernel, this spares soil and rock the trials.
    """
    first = nem(leaving, TRIALS[-1])
    is_grey = first.var(0) < GREY_VARIANCE
    grey_leaving = leaving.compress(is_grey, 1)
    spectra = [nem(grey_leaving, trial) for trial in TRIALS[:-1]]
    spectra.append(first.compress(is_grey, 1))
    variances = [spectrum.var(0) / spectrum.mean(0) ** 2 for spectrum in spectra]

    curvature, slope = np.einsum("ij,jk", PARABOLA, variances)
    flattest = MEAN_TRIAL - 0.5 * slope / curvature
    is_usable = (curvature > 0) & (flattest >= 0.9) & (flattest <= 1)
    maximum = np.full(is_grey.shape, ROCK_MAXIMUM, "f4")
    maximum[is_grey] = np.where(is_usable, flattest, TRIALS[-1])
    return maximum


def separate(leaving, spectrum):
    """Scale a spectrum by its contrast (MMD); return temperature, emissivities, MMD and emission.

    The temperature comes from the band of the highest emissivity.
    """
    lowest = spectrum.min(0)
    mmd = (spectrum.max(0) - lowest) / spectrum.mean(0)
    emissivity = spectrum * ((0.994 - 0.687 * mmd**0.737) / lowest)
    emitted = leaving - (1 - emissivity) * SKY
    band = emissivity.argmax(0)
    black_body = np.take_along_axis(emitted, band[None], 0)[0] / emissivity.max(0)
    lst = K2[:, 0][band] / np.log(K1[:, 0][band] / black_body + 1)
    return lst, emissivity, mmd, emitted


def _strip(*counts):
    """Return the OUTPUTS of a strip."""
    radiance = np.stack(counts).reshape(len(ROLES), -1) * np.float32(GAIN)
    leaving = (radiance - UPWELLING) / TRANSMITTANCE
    lst, _, _, emitted = separate(leaving, nem(leaving, choose_maximum(leaving)))
    lst, emissivity, mmd, _ = separate(leaving, emitted * (np.exp(K2 / lst) - 1) / K1)
    assert lst.dtype == np.float32
    return [values.reshape(counts[0].shape) for values in (lst, *emissivity, mmd)]


def _packed_strip(*counts):
    """Return the OUTPUTS of a strip in their steps, and where they have no value."""
    outputs = _strip(*counts)
    failed = np.isnan(outputs[0])
    packed = []
    for values, step in zip(outputs, OUTPUTS.values(), strict=True):
        packed.append(np.where(failed, NODATA, np.rint(values / step)))
    return *packed, failed


# From the five bands' counts to the OUTPUTS as float32; and to packed ones with `quality`.
numpy_tes = partial(in_strips, _strip, ["f4" for _ in OUTPUTS], pixels=STRIP_PIXELS)
packed_tes = partial(in_strips, _packed_strip, PACKED_DTYPES, pixels=STRIP_PIXELS)


def with_dask(scene, out):
    """Write the packed product of a scene store."""
    store = open_counts(scene)
    results = xr.apply_ufunc(
        packed_tes,
        *(store[role] for role in ROLES),
        dask="parallelized",
        keep_attrs=False,
        output_core_dims=[[] for _ in PACKED_DTYPES],
        output_dtypes=PACKED_DTYPES,
    )
    product = xr.Dataset(dict(zip([*OUTPUTS, "quality"], results, strict=True)))
    for name, step in OUTPUTS.items():
        product[name].attrs.update(scale_factor=step, _FillValue=NODATA)
    encoding = {name: {"compressors": [CODEC]} for name in product}
    product.to_zarr(out, consolidated=False, encoding=encoding)
