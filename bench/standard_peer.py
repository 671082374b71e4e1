"""What bench/standard.py compares with, as a skilled user of NumPy and Dask would write it.

    python bench/standard_peer.py chain|indices|bincount|flox DIR OUT

Prints the seconds spent on the work itself, without imports and compilation.
"""

import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import xarray as xr
import zarr
from contest import CORES
from zarr.codecs import BloscCodec

F, NODATA, ZONES = np.float32, -32768, 8001
TAU = {"blue": 0.70, "green": 0.78, "red": 0.85, "nir": 0.91, "swir1": 0.95, "swir2": 0.97}
CELSIUS = np.array([-57, -50, -41, -34, -24, -13, -6, -1, 8, 15]) + 273.15
FILL, CLOUD, SHADOW, WATER, SNOW, HIGH, MEDIUM, DARK = (
    np.uint16(1 << n) for n in (0, 1, 2, 3, 4, 11, 12, 13)
)
GRID_NORTH, WARMEST_CLOUD = -2.1, F(288.0)  # of this scene
PSI = [
    F(np.polyval(row, 2.0))
    for row in (
        [0.04019, 0.02916, 1.01523],
        [-0.38333, -1.50294, 0.20324],
        [0.00918, 1.36072, -0.27514],
    )
]


def opened(path):
    return xr.open_zarr(path, consolidated=False, mask_and_scale=False)


def packed(values, per_step, blank):
    return np.where(blank, NODATA, np.rint(values * F(per_step))).astype("i2")


def write(out, arrays):
    codec = BloscCodec(cname="lz4", clevel=5, shuffle="shuffle")
    product = xr.Dataset({name: (("y", "x"), values) for name, values in arrays.items()})
    fills = {"int16": NODATA, "uint16": 1, "float32": np.nan}
    encoding = {
        n: {"compressors": [codec], "fill_value": fills[v.dtype.name]} for n, v in arrays.items()
    }
    product.to_zarr(out, mode="w", consolidated=False, encoding=encoding)


def several(function, types, *arrays):
    return da.apply_gufunc(
        function,
        ",".join(["()"] * len(arrays)) + "->" + ",".join(["()"] * len(types)),
        *arrays,
        output_dtypes=types,
    )


def around(marks):
    rows = marks.copy()
    rows[1:] += marks[:-1]
    rows[:-1] += marks[1:]
    total = rows.copy()
    total[:, 1:] += rows[:, :-1]
    total[:, :-1] += rows[:, 1:]
    return total


def chain(folder, out):
    scene, beside = opened(folder / "scene.zarr"), opened(folder / "beside.zarr")
    gain, bias = (F(scene.red.attrs[key]) for key in ("scale_factor", "add_offset"))
    up, azimuth = np.radians([scene.sun_elevation, scene.sun_azimuth - GRID_NORTH])
    per_row, per_height = np.tan(np.pi - azimuth), abs(np.cos(azimuth)) / np.tan(up) / 30
    longest = int(11250 * per_height) + 1

    def toa(counts):
        return counts * gain + bias

    def thermal(counts):
        radiance = counts * F(3.342e-4) + F(0.1)
        return radiance, F(1321.0789) / np.log(F(774.8853) / radiance + F(1))

    def tests(blue, green, nir, swir1, tir1, reference):
        fill, green, nir, swir1 = blue == 0, toa(green), toa(nir), toa(swir1)
        water = (nir < F(0.15)) & (swir1 < F(0.15))
        snow = (green - swir1 > F(0.4) * (green + swir1)) & (nir > F(0.11)) & ~water
        bt = thermal(tir1)[1]
        like = (toa(blue) - reference * F(1e-4) > F(0.08)) & (bt < WARMEST_CLOUD) & ~snow & ~fill
        length = np.full(like.shape, -1, "i2")
        length[like] = np.interp(bt[like], CELSIUS, np.arange(9, -1, -1) * 1250 * per_height)
        return np.where(fill, FILL, water * WATER | snow * SNOW), length

    def grouped(length):
        marks = (length >= 0).view("u1")
        return np.where(around(marks & (around(marks) >= 3)) > 0, length, -1)

    def sweep(length):
        left, stride = length.copy(), 1
        while stride < longest:  # each round doubles the reach
            rows, cols = stride, round(stride * per_row)
            there = left[rows:, cols:] - np.int16(stride)
            own = left[: there.shape[0], : there.shape[1]]
            np.maximum(own, there, out=own)
            stride *= 2
        return left

    def levels(flags, length, zone, swir1):
        flags, swir1 = flags | (length >= 0) * CLOUD, toa(swir1)
        dim = (swir1 < F(0.125)) & (flags == 0)
        shaded = dim & (zone >= 0)
        level = np.where(swir1 < F(0.07), HIGH, (swir1 < F(0.1)) * MEDIUM)
        return flags | shaded * (SHADOW | level) | (dim & ~shaded) * DARK

    def illumination(dem):
        z = np.pad(dem.astype(F), 1, "edge")
        rows, cols = z[:-2] + 2 * z[1:-1] + z[2:], z[:, :-2] + 2 * z[:, 1:-1] + z[:, 2:]
        east, north = (rows[:, 2:] - rows[:, :-2]) / F(240), (cols[:-2] - cols[2:]) / F(240)
        towards = east * F(np.sin(azimuth)) + north * F(np.cos(azimuth))
        return (F(np.sin(up)) - F(np.cos(up)) * towards) / np.sqrt(1 + east * east + north * north)

    @dask.delayed
    def totals(flags, lit, *bands):
        land = flags & (FILL | CLOUD | SHADOW | WATER | SNOW) == 0
        x = lit[land].astype("f8")
        sums = [
            [len(x), x.sum(), x @ x, y.sum(), x @ y] for y in (b[land].astype("f8") for b in bands)
        ]
        return np.array(sums), np.array([np.bincount(b.ravel(), minlength=65536) for b in bands])

    bands = [scene[role].data for role in TAU]
    flags, length = several(
        tests,
        ["u2", "i2"],
        *(scene[r].data for r in ("blue", "green", "nir", "swir1", "tir1")),
        beside.reference.data,
    )
    length = length.map_overlap(grouped, 2, "none")
    zone = length.map_overlap(sweep, {0: (0, longest), 1: (0, int(longest * per_row) + 4)}, "none")
    flags = da.map_blocks(levels, flags, length, zone, scene.swir1.data, dtype="u2")
    lit = beside.dem.data.map_overlap(illumination, 1, "none", dtype=F)
    blocks = zip(
        *(a.to_delayed(optimize_graph=False).ravel() for a in (flags, lit, *bands)), strict=True
    )
    flags, lit, *parts = dask.persist(flags, lit, *(totals(*block) for block in blocks))
    sums, histograms = map(sum, zip(*dask.compute(*parts), strict=True))
    n, x, xx, y, xy = sums.T
    trends, mean = (xy * n - x * y) / (xx * n - x * x) * gain, F(x[0] / n[0])
    darks = [1 + np.argmax(h[1:].cumsum() >= 1e-4 * h[1:].sum()) for h in histograms]

    def results(flags, lit, tir1, *bands):
        blank, lit = flags & (FILL | CLOUD | SHADOW) != 0, lit - mean
        ground = [
            (b - F(dark)) * (gain / F(tau))
            for b, dark, tau in zip(bands, darks, TAU.values(), strict=True)
        ]
        red, nir = ground[2:4]
        ndvi = (nir - red) / (nir + red)
        pv = np.clip((ndvi - F(0.2)) / F(0.3), 0, 1) ** 2
        e = np.where(ndvi < F(0.2), F(0.979) - F(0.046) * red, F(0.971) + F(0.016) * pv)
        e[flags & WATER != 0], e[flags & SNOW != 0] = 0.99, 0.98
        radiance, bt = thermal(tir1)
        square = bt * bt / F(1324)
        lst = square / radiance * ((PSI[0] * radiance + PSI[1]) / e + PSI[2]) + bt - square
        level = (
            g - F(m / tau) * lit for g, m, tau in zip(ground, trends, TAU.values(), strict=True)
        )
        return (
            *(packed(each, 1e4, blank) for each in level),
            packed(bt, 50, blank),
            packed(lst, 50, blank),
        )

    names = [*(f"reflectance_{role}" for role in TAU), "bt_tir1", "lst"]
    made = several(results, ["i2"] * 8, flags, lit, scene.tir1.data, *bands)
    write(out, {**dict(zip(names, made, strict=True)), "quality": flags})


def indices(folder, out):
    scene = opened(folder / "scene.zarr")
    gain, bias = (F(scene.red.attrs[key]) for key in ("scale_factor", "add_offset"))

    def ten(qa, *bands):
        blank, (b, g, r, n, s1, s2) = qa & 31 != 0, (band * gain + bias for band in bands)
        ratios = [
            (x - y) / (x + y) for x, y in ((n, r), (n, s1), (n, s2), (g, s1), (s1 + r, n + b))
        ]
        eta = (2 * (n * n - r * r) + F(1.5) * n + F(0.5) * r) / (n + r + F(0.5))
        others = [
            F(2.5) * (n - r) / (n + 6 * r - F(7.5) * b + 1),
            F(1.5) * (n - r) / (n + r + F(0.5)),
            (2 * n + 1 - np.sqrt((2 * n + 1) ** 2 - 8 * (n - r))) / 2,
            eta * (1 - F(0.25) * eta) - (r - F(0.125)) / (1 - r),
            s1 / n,
        ]
        return (
            *(packed(v, 1e4, blank) for v in ratios),
            *(np.where(blank, F("nan"), v) for v in others),
            blank.astype("u2"),
        )

    names = [
        "ndvi",
        "ndmi",
        "ndi7",
        "ndsi",
        "bsi",
        "evi",
        "savi",
        "msavi2",
        "gemi",
        "msi",
        "quality",
    ]
    made = several(
        ten, ["i2"] * 5 + ["f4"] * 5 + ["u2"], *(scene[role].data for role in ("qa", *TAU))
    )
    write(out, dict(zip(names, made, strict=True)))


def table(out, count, mean, low, high, std):
    np.savetxt(out, np.c_[np.arange(ZONES), count, mean, low, high, std][1:], "%.7g", ",")


def bincount(folder, out):
    """A chunk at a time, which stays in the cache, on every core."""
    values, zones = (
        zarr.open_array(folder / "ndvi.zarr/ndvi"),
        zarr.open_array(folder / "beside.zarr/zones"),
    )

    def of_chunk(index):
        stored = values.blocks[index]
        valid = stored != NODATA
        zone, value = zones.blocks[index][valid].astype(np.intp), stored[valid] * 1e-4
        low, high = np.full(ZONES, np.inf), np.full(ZONES, -np.inf)
        np.minimum.at(low, zone, value), np.maximum.at(high, zone, value)
        return [
            *(np.bincount(zone, weights, ZONES) for weights in (None, value, value * value)),
            low,
            high,
        ]

    with ThreadPoolExecutor(CORES) as threads:
        parts = np.array(list(threads.map(of_chunk, np.ndindex(values.cdata_shape))))
    count, total, squares = parts[:, :3].sum(axis=0)
    mean = total / count
    table(
        out,
        count,
        mean,
        parts[:, 3].min(axis=0),
        parts[:, 4].max(axis=0),
        np.sqrt(squares / count - mean**2),
    )


def with_flox(folder, out):
    from flox import groupby_reduce

    values, zones = (
        xr.open_zarr(folder / "ndvi.zarr").ndvi.data,
        opened(folder / "beside.zarr").zones.data,
    )
    found = (
        groupby_reduce(
            values, zones, func=name, expected_groups=np.arange(ZONES), fill_value=np.nan
        )[0]
        for name in ("count", "nanmean", "nanmin", "nanmax", "nanstd")
    )
    table(out, *dask.compute(*found))


if __name__ == "__main__":
    import warnings

    warnings.simplefilter("ignore", RuntimeWarning)
    if sys.argv[1] == "flox":
        import flox  # noqa: F401 (before the clock starts)
    work = {"chain": chain, "indices": indices, "bincount": bincount, "flox": with_flox}[
        sys.argv[1]
    ]
    start = time.perf_counter()
    work(Path(sys.argv[2]), Path(sys.argv[3]))
    print(f"{time.perf_counter() - start:.3f}")
