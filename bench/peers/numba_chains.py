"""The pixel chains in parallel Numba, with fast math, into arrays that are there already.

Each writes its packed outputs to the planes of `out`, with `quality` last. The methods are those
of `peers.lst`, `peers.tes` and `peers.cover_method`, where they are explained.
"""

import numba
import numpy as np
from harness.stores import NODATA
from inputs import thermal
from inputs.acquisition import UNUSABLE_BITS

from peers.cover_method import (
    FIXED_MEMBERS,
    LAST_FLOODED_CLASS,
    LEGEND,
    SNOW_CLASS,
    TERMS,
    WATER_CLASS,
)
from peers.lst import retrieve
from peers.tes import GREY_VARIANCE, MEAN_TRIAL, PARABOLA, ROCK_MAXIMUM, TRIALS

F = np.float32  # every constant is wrapped in it, or Numba would compute in float64
inline = numba.njit(fastmath=True, error_model="numpy", inline="always")
parallel = numba.njit(fastmath=True, error_model="numpy", parallel=True)

# As tuples, these are compiled in as constants.
K1 = tuple(thermal.K1.ravel())
K2 = tuple(thermal.K2.ravel())
SKY = tuple(thermal.SKY.ravel())
TRANSMITTANCE = tuple(thermal.TRANSMITTANCE.ravel())
UPWELLING = tuple(thermal.UPWELLING.ravel())
THERMAL_GAIN = F(thermal.GAIN)
TRIAL_MAXIMA = F(TRIALS)
(RED_SOIL, NIR_SOIL), (RED_PLANT, NIR_PLANT) = F(FIXED_MEMBERS)

_lst_pixel = inline(retrieve)


@parallel
def lst(red, nir, tir1, tir2, qa, out):
    """Write NDVI, cover, emissivity and temperature."""
    for y in numba.prange(red.shape[0]):
        for x in range(red.shape[1]):
            is_masked = qa[y, x] & UNUSABLE_BITS != 0
            out[4, y, x] = is_masked
            if is_masked:
                for k in range(4):
                    out[k, y, x] = NODATA
                continue
            for k, value in enumerate(_lst_pixel(red[y, x], nir[y, x], tir1[y, x], tir2[y, x])):
                out[k, y, x] = np.rint(value)


@inline
def _nem(leaving, maximum, spectrum):
    """Fill `spectrum` by the normalised emissivity method, and return its variance and mean."""
    hottest = F(0)
    for b in range(5):
        emitted = leaving[b] - (F(1) - maximum) * SKY[b]
        hottest = max(hottest, K2[b] / np.log(K1[b] * maximum / emitted + F(1)))
    total = F(0)
    squares = F(0)
    for b in range(5):
        black_body = K1[b] / (np.exp(K2[b] / hottest) - F(1))
        spectrum[b] = (leaving[b] - SKY[b]) / (black_body - SKY[b])
        total += spectrum[b] - maximum
        squares += (spectrum[b] - maximum) ** 2
    return squares * F(0.2) - (total * F(0.2)) ** 2, maximum + total * F(0.2)


@inline
def _choose_maximum(leaving, scratch):
    """Return a pixel's maximum emissivity."""
    variance, mean = _nem(leaving, F(0.99), scratch)
    if variance >= F(GREY_VARIANCE):
        return F(ROCK_MAXIMUM)
    curvature = F(0)
    slope = F(0)
    for n in range(3, -1, -1):
        if n < 3:  # the last trial is the one above
            variance, mean = _nem(leaving, TRIAL_MAXIMA[n], scratch)
        curvature += PARABOLA[0, n] * variance / (mean * mean)
        slope += PARABOLA[1, n] * variance / (mean * mean)
    flattest = F(MEAN_TRIAL) - F(0.5) * slope / curvature
    return flattest if curvature > 0 and 0.9 <= flattest <= 1 else F(0.99)


@inline
def _separate(leaving, spectrum):
    """Scale `spectrum` by its contrast (MMD), and return the temperature and the MMD."""
    lowest = spectrum[0]
    top = 0  # the band of the highest emissivity
    total = F(0)
    for b in range(5):
        lowest = min(lowest, spectrum[b])
        top = b if spectrum[b] > spectrum[top] else top
        total += spectrum[b]
    mmd = (spectrum[top] - lowest) * F(5) / total
    scale = (F(0.994) - F(0.687) * mmd ** F(0.737)) / lowest
    for b in range(5):
        spectrum[b] *= scale
    emitted = leaving[top] - (F(1) - spectrum[top]) * SKY[top]
    return K2[top] / np.log(K1[top] * spectrum[top] / emitted + F(1)), mmd


@parallel
def tes(counts, out):
    """Write temperature, five emissivities and MMD, from counts of bands by rows by columns."""
    for y in numba.prange(counts.shape[1]):
        leaving = np.empty(5, F)
        spectrum = np.empty(5, F)
        for x in range(counts.shape[2]):
            for b in range(5):
                leaving[b] = (F(counts[b, y, x]) * THERMAL_GAIN - UPWELLING[b]) / TRANSMITTANCE[b]
            _nem(leaving, _choose_maximum(leaving, spectrum), spectrum)
            first_temperature, _ = _separate(leaving, spectrum)
            for b in range(5):
                emitted = leaving[b] - (F(1) - spectrum[b]) * SKY[b]
                spectrum[b] = emitted * (np.exp(K2[b] / first_temperature) - F(1)) / K1[b]
            temperature, mmd = _separate(leaving, spectrum)

            out[0, y, x] = np.rint(temperature * F(50))
            for b in range(5):
                out[1 + b, y, x] = np.rint(spectrum[b] * F(1e4))
            out[6, y, x] = np.rint(mmd * F(1e4))
            out[7, y, x] = 0


@parallel
def emissivity(green, red, nir, swir1, qa, codes, gain, bias, out):
    """Write NDVI, cover, the mean emissivity, those of two bands, and the class.

    The end members are fixed, and the map's `codes` are on the scene's own grid.
    """
    bare = (NIR_SOIL - RED_SOIL) / (NIR_SOIL + RED_SOIL)
    full = (NIR_PLANT - RED_PLANT) / (NIR_PLANT + RED_PLANT)
    for y in numba.prange(red.shape[0]):
        for x in range(red.shape[1]):
            is_masked = qa[y, x] & UNUSABLE_BITS != 0
            out[6, y, x] = is_masked
            if is_masked:
                for k in range(6):
                    out[k, y, x] = NODATA
                continue
            g = F(green[y, x]) * gain + bias
            r = F(red[y, x]) * gain + bias
            n = F(nir[y, x]) * gain + bias
            s = F(swir1[y, x]) * gain + bias
            ndvi = (n - r) / (n + r)
            snow = (g - s) / (g + s) > F(0.4) and n > F(0.11) and g >= F(0.1)
            water = not snow and ndvi < F(-0.1)

            number = LEGEND[codes[y, x]]
            overruled = snow or (water and number > LAST_FLOODED_CLASS)
            if overruled:
                number = SNOW_CLASS if snow else WATER_CLASS
            index = min(max(ndvi, bare), full)
            soil = (NIR_SOIL - RED_SOIL) - index * (NIR_SOIL + RED_SOIL)
            plant = (NIR_PLANT - RED_PLANT) - index * (NIR_PLANT + RED_PLANT)
            pv = F(0) if overruled else soil / (soil - plant)

            total = F(0)
            for band in range(2):
                terms = TERMS[number - 1, int(water)]
                of_gaps = terms[2 + band] + F(4) * terms[4 + band] * pv
                in_band = terms[band] * pv + of_gaps * (F(1) - pv)
                out[3 + band, y, x] = np.rint(in_band * F(1e4))
                total += in_band
            out[0, y, x] = np.rint(ndvi * F(1e4))
            out[1, y, x] = np.rint(pv * F(1e4))
            out[2, y, x] = np.rint(total * F(5e3))
            out[5, y, x] = number
