"""The `landsat-standard` recipe in NumPy under Dask.

    python -m peers.standard_chain FOLDER OUT.zarr

FOLDER is one of `inputs.standard`. A first pass finds the masks, the illumination and the scene's
statistics, and a second the corrected reflectances and the temperatures.
"""

import sys
from functools import partial
from pathlib import Path
from typing import NamedTuple

import dask
import numpy as np
from harness.stores import NODATA
from inputs.acquisition import PIXEL, SUN_AZIMUTH, SUN_ELEVATION

from peers.clock import load_xarray_and_dask, printing_seconds
from peers.lazy import map_strips, open_counts, write_product
from peers.lst import BIAS, GAIN, K1_TIR1, K2_TIR1, THERMAL_BIAS, THERMAL_GAIN, VAPOUR
from peers.strips import STRIP_PIXELS

F = np.float32
# The atmosphere's transmittance in each optical band.
TAU = {"blue": 0.70, "green": 0.78, "red": 0.85, "nir": 0.91, "swir1": 0.95, "swir2": 0.97}
OUTPUTS = [*(f"reflectance_{role}" for role in TAU), "bt_tir1", "lst"]

# The flags of `quality`.
FILL = np.uint16(1 << 0)
CLOUD = np.uint16(1 << 1)
SHADOW = np.uint16(1 << 2)
WATER = np.uint16(1 << 3)
SNOW = np.uint16(1 << 4)
DEEP_SHADOW = np.uint16(1 << 11)
MEDIUM_SHADOW = np.uint16(1 << 12)
DARK = np.uint16(1 << 13)

# These two hold for this scene's place and date.
GRID_NORTH = -2.1  # degrees from true north
WARMEST_CLOUD = F(288.0)  # K

ELEVATION = np.radians(SUN_ELEVATION)
AZIMUTH = np.radians(SUN_AZIMUTH - GRID_NORTH)
# A shadow falls this many rows from its cloud for each metre of height, and this many columns for
# each row.
ROWS_PER_METRE = abs(np.cos(AZIMUTH)) / np.tan(ELEVATION) / PIXEL
COLS_PER_ROW = np.tan(np.pi - AZIMUTH)
CLOUD_HEIGHTS = np.arange(9, -1, -1) * 1250  # m
CLOUD_TEMPERATURES = np.array([-57, -50, -41, -34, -24, -13, -6, -1, 8, 15]) + 273.15  # at those
LONGEST_SHADOW = int(CLOUD_HEIGHTS[0] * ROWS_PER_METRE) + 1  # rows
NO_CLOUD = -1  # as the length of a shadow

# The single-channel method's three atmospheric functions of water vapour.
PSI1 = F(np.polyval([0.04019, 0.02916, 1.01523], VAPOUR))
PSI2 = F(np.polyval([-0.38333, -1.50294, 0.20324], VAPOUR))
PSI3 = F(np.polyval([0.00918, 1.36072, -0.27514], VAPOUR))


class Statistics(NamedTuple):
    """What the corrections need to know of the whole scene."""

    dark_counts: list  # for each optical band, the count of its darkest objects
    trends: np.ndarray  # for each, the slope of its reflectance against illumination
    mean_illumination: np.float32


def reflectance(counts):
    return counts * GAIN + BIAS


def radiance_and_temperature(counts):
    radiance = counts * THERMAL_GAIN + THERMAL_BIAS
    return radiance, K2_TIR1 / np.log(K1_TIR1 / radiance + F(1))


def spectral_tests(blue, green, nir, swir1, tir1, reference):
    """Return the flags of fill, water and snow, and the shadow's length for what may be cloud."""
    is_fill = blue == 0
    if is_fill.all():
        return FILL, NO_CLOUD
    green = reflectance(green)
    nir = reflectance(nir)
    swir1 = reflectance(swir1)
    is_water = (nir < F(0.15)) & (swir1 < F(0.15))
    is_snow = (green - swir1 > F(0.4) * (green + swir1)) & (nir > F(0.11)) & ~is_water
    # Here and below, multiplying a mask by a flag is NumPy's quickest way to set it.
    flags = np.where(is_fill, FILL, is_water * WATER | is_snow * SNOW)

    _, temperature = radiance_and_temperature(tir1)
    is_brighter = reflectance(blue) - reference * F(1e-4) > F(0.08)
    is_cloudlike = is_brighter & (temperature < WARMEST_CLOUD) & ~is_snow & ~is_fill
    length = np.full(blue.shape, NO_CLOUD, "i2")
    lengths = CLOUD_HEIGHTS * ROWS_PER_METRE
    length[is_cloudlike] = np.interp(temperature[is_cloudlike], CLOUD_TEMPERATURES, lengths)
    return flags, length


def sum_3x3(marks):
    """Return the sum over each pixel and its eight neighbours."""
    columns = marks.copy()
    columns[1:] += marks[:-1]
    columns[:-1] += marks[1:]
    total = columns.copy()
    total[:, 1:] += columns[:, :-1]
    total[:, :-1] += columns[:, 1:]
    return total


def drop_small_clouds(length):
    """Keep the shadow's length only in groups of three or more cloudlike pixels."""
    marks = (length >= 0).view("u1")
    cores = marks & (sum_3x3(marks) >= 3)
    return np.where(sum_3x3(cores) > 0, length, NO_CLOUD)


def cast_shadows(length):
    """Return how many rows of shadow are left at each pixel; it is negative beyond every shadow."""
    remaining = length.copy()
    stride = 1
    while stride < LONGEST_SHADOW:  # each round doubles the reach
        towards_sun = remaining[stride:, round(stride * COLS_PER_ROW) :] - np.int16(stride)
        shaded = remaining[: towards_sun.shape[0], : towards_sun.shape[1]]
        np.maximum(shaded, towards_sun, out=shaded)
        stride *= 2
    return remaining


def cloud_and_shadow_flags(flags, length, remaining, swir1):
    """Return the flags with those of cloud, shadow and dark ground added."""
    flags = flags | (length >= 0) * CLOUD
    swir1 = reflectance(swir1)
    is_dim = (swir1 < F(0.125)) & (flags == 0)
    is_shaded = is_dim & (remaining >= 0)
    level = np.where(swir1 < F(0.07), DEEP_SHADOW, (swir1 < F(0.1)) * MEDIUM_SHADOW)
    return [flags | is_shaded * (SHADOW | level) | (is_dim & ~is_shaded) * DARK]


def illumination(dem):
    """Return the cosine of the angle between the sun and the ground's normal, by Horn's slopes."""
    padded = np.pad(dem, 1, "edge")
    result = np.empty(dem.shape, F)
    rows = STRIP_PIXELS // padded.shape[1]
    for top in range(0, len(dem), rows):
        z = padded[top : top + rows + 2].astype(F)
        down_columns = z[:-2] + 2 * z[1:-1] + z[2:]
        along_rows = z[:, :-2] + 2 * z[:, 1:-1] + z[:, 2:]
        east = (down_columns[:, 2:] - down_columns[:, :-2]) / F(8 * PIXEL)
        north = (along_rows[:-2] - along_rows[2:]) / F(8 * PIXEL)
        rise_to_sun = east * F(np.sin(AZIMUTH)) + north * F(np.cos(AZIMUTH))
        facing = F(np.sin(ELEVATION)) - F(np.cos(ELEVATION)) * rise_to_sun
        result[top : top + rows] = facing / np.sqrt(1 + east * east + north * north)
    return result


@dask.delayed
def chunk_totals(flags, lit, *bands):
    """Return, for each band, the sums that fit its counts to illumination, and its histogram."""
    is_clear_land = flags & (FILL | CLOUD | SHADOW | WATER | SNOW) == 0
    x = lit[is_clear_land].astype("f8")
    sums_of_x = [len(x), x.sum(), x @ x]
    sums = []
    for band in bands:
        y = band[is_clear_land].astype("f8")
        sums.append([*sums_of_x, y.sum(), x @ y])
    histograms = [np.bincount(band.ravel(), minlength=65536) for band in bands]
    return np.array(sums), np.array(histograms)


def scene_statistics(totals):
    """Combine the results of `chunk_totals`."""
    n, x, xx, y, xy = sum(sums for sums, _ in totals).T
    trends = (xy * n - x * y) / (xx * n - x * x) * GAIN
    dark_counts = []
    for histogram in sum(histograms for _, histograms in totals):
        without_fill = histogram[1:]
        dark_counts.append(1 + np.argmax(without_fill.cumsum() >= 1e-4 * without_fill.sum()))
    return Statistics(dark_counts, trends, F(x[0] / n[0]))


def surface_temperature(flags, red, nir, radiance, temperature):
    """Return the single-channel method's temperature, with emissivity by NDVI thresholds."""
    ndvi = (nir - red) / (nir + red)
    pv = np.clip((ndvi - F(0.2)) / F(0.3), 0, 1) ** 2
    emissivity = np.where(ndvi < F(0.2), F(0.979) - F(0.046) * red, F(0.971) + F(0.016) * pv)
    emissivity[flags & WATER != 0] = 0.99
    emissivity[flags & SNOW != 0] = 0.98
    square = temperature * temperature / F(1324)
    emitted = (PSI1 * radiance + PSI2) / emissivity + PSI3
    return square / radiance * emitted + temperature - square


def corrected(statistics, flags, lit, tir1, *bands):
    """Return the OUTPUTS of a strip, in their steps."""
    is_masked = flags & (FILL | CLOUD | SHADOW) != 0
    if is_masked.all():
        return [NODATA for _ in OUTPUTS]

    def packed(values, per_step):
        return np.where(is_masked, NODATA, np.rint(values * F(per_step)))

    extra_light = lit - statistics.mean_illumination
    ground = {}
    outputs = []
    for n, (role, tau) in enumerate(TAU.items()):
        ground[role] = (bands[n] - F(statistics.dark_counts[n])) * (GAIN / F(tau))
        outputs.append(packed(ground[role] - F(statistics.trends[n] / tau) * extra_light, 1e4))
    radiance, temperature = radiance_and_temperature(tir1)
    lst = surface_temperature(flags, ground["red"], ground["nir"], radiance, temperature)
    return *outputs, packed(temperature, 50), packed(lst, 50)


def lazy_flags(scene, reference):
    """Return `quality` as a Dask array."""
    tested = [scene[role].data for role in ("blue", "green", "nir", "swir1", "tir1")]
    flags, length = map_strips(spectral_tests, ["u2", "i2"], *tested, reference)
    length = length.map_overlap(drop_small_clouds, 2, "none")
    towards_sun = {0: (0, LONGEST_SHADOW), 1: (0, int(LONGEST_SHADOW * COLS_PER_ROW) + 4)}
    remaining = length.map_overlap(cast_shadows, towards_sun, "none")
    remaining = remaining.rechunk(length.chunks)  # Dask widens a chunk that is thinner than that
    (flags,) = map_strips(
        cloud_and_shadow_flags, ["u2"], flags, length, remaining, scene.swir1.data
    )
    return flags


def write_chain(folder, out):
    """Write the product. The flags and the illumination stay in memory between the passes."""
    scene = open_counts(folder / "scene.zarr")
    beside = open_counts(folder / "beside.zarr")
    bands = [scene[role].data for role in TAU]
    flags = lazy_flags(scene, beside.reference.data)
    lit = beside.dem.data.map_overlap(illumination, 1, "none", dtype=F)

    chunks = [array.to_delayed(optimize_graph=False).ravel() for array in (flags, lit, *bands)]
    totals = [chunk_totals(*of_one_place) for of_one_place in zip(*chunks, strict=True)]
    flags, lit, *totals = dask.persist(flags, lit, *totals)
    statistics = scene_statistics(dask.compute(*totals))

    dtypes = ["i2" for _ in OUTPUTS]
    results = map_strips(
        partial(corrected, statistics), dtypes, flags, lit, scene.tir1.data, *bands
    )
    write_product(out, dict(zip(OUTPUTS, results, strict=True)) | {"quality": flags})


if __name__ == "__main__":
    load_xarray_and_dask()
    with printing_seconds():
        write_chain(Path(sys.argv[1]), Path(sys.argv[2]))
