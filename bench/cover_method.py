"""The vegetation cover method with area weighting, in memory, against float32 NumPy.

    python bench/cover_method.py

1 km pixels in UTM lie on a 300 m map in another projection. Both sides take the same exact
overlaps; NumPy is given the pixels' corners for nothing, and tilestream has to find them.
"""

import time
import warnings
from statistics import median

import numpy as np
import xarray as xr
from pyproj import CRS, Transformer

import tilestream
from tilestream.kernels.class_tables import read_emissivities, read_legend

SIDE, ROUNDS, ROWS = 2048, 3, 8  # NumPy works on ROWS rows at a time, which stay in cache
CODES = np.uint8([11, 14, 20, 30, 50, 70, 130, 140, 170, 190, 200, 210])
F = np.float32


def image(values, crs, west, north, size, **attrs):
    y, x = ((np.arange(n) + 0.5) * size for n in values.shape)
    place = {"y": north - y, "x": west + x, "spatial_ref": ((), 0, {"crs_wkt": CRS(crs).to_wkt()})}
    return xr.DataArray(values, place, ("y", "x"), attrs=attrs)


def inputs():
    random = np.random.default_rng(0)
    spans = {"green": (0.03, 0.15), "red": (0.02, 0.2), "nir": (0.15, 0.5), "swir1": (0.1, 0.3)}
    bands = {n: random.uniform(*span, (SIDE, SIDE)).astype(F) for n, span in spans.items()}
    edges = np.mgrid[: SIDE + 1, : SIDE + 1] * 1000.0
    to_map = Transformer.from_crs("EPSG:32633", "EPSG:3035", always_xy=True)
    x, y = to_map.transform(edges[1], 6e6 - edges[0])
    west, north = x.min() - 3000, y.max() + 3000
    patches = random.choice(CODES, (int(np.ptp(y) / 1200) + 8, int(np.ptp(x) / 1200) + 8))
    cells = patches.repeat(4, 0).repeat(4, 1)  # patches of 1.2 km, so most pixels are mixed
    scene = {n: image(v, "EPSG:32633", 0, 6e6, 1000) for n, v in bands.items()}
    scene |= dict.fromkeys(("tir1", "tir2"), scene["red"].assign_attrs(units="K"))
    raster = image(cells, "EPSG:3035", west, north, 300)
    corners = (x - west) / 300, (north - y) / 300
    return xr.Dataset(scene, attrs={"sensor": "landsat-8"}), raster, bands, cells, corners


def overlaps(x, y):
    """Yields a row, a column and the area that each pixel shares with that cell."""
    x, y = (
        np.stack([c[:-1, :-1], c[:-1, 1:], c[1:, 1:], c[1:, :-1]]).reshape(4, -1) for c in (x, y)
    )
    col, row = np.floor(x.min(0)).astype(int), np.floor(y.min(0)).astype(int)
    x, y = (x - col).astype(F), (y - row).astype(F)
    y_end = np.roll(y, -1, 0)
    slope = (np.roll(x, -1, 0) - x) / (y_end - y)
    for i in range(int(y.max()) + 1):
        start, end = np.clip(y, i, i + 1), np.clip(y_end, i, i + 1)
        a, b = x + (start - y) * slope, x + (end - y) * slope
        left, right, height = np.minimum(a, b), np.maximum(a, b), end - start
        spread, before = F(0.5) / (right - left + F(1e-20)), None
        for j in range(int(x.max()) + 2):
            within = right - np.clip(F(j), left, right)
            area = (height * (within * within * spread + np.maximum(left - F(j), 0))).sum(0)
            if j:
                yield row + i, col + j - 1, before - area
            before = area


def with_numpy(bands, cells, corners):
    green, red, nir, swir1 = (band.ravel() for band in bands.values())
    ndvi = (nir - red) / (nir + red)
    snow = ((green - swir1) / (green + swir1) > 0.4) & (nir > 0.11) & (green >= 0.1)
    water = ~snow & (ndvi < -0.1)
    land = ~(snow | water)
    low, high = np.percentile(ndvi[land], [5, 95])
    (rs, ns), (rv, nv) = (
        (red[t].mean(), nir[t].mean()) for t in (land & (ndvi < low), land & (ndvi > high))
    )
    i = np.clip(ndvi, (ns - rs) / (ns + rs), (nv - rv) / (nv + rv))
    a, b = (ns - rs) - i * (ns + rs), (nv - rv) - i * (nv + rv)

    legend = np.array(read_legend("globcover"), int)
    table = F(read_emissivities("caselles-2012")).reshape(10, 2, 14)[..., :6]
    areas = np.zeros((SIDE * SIDE, 11), F)
    for top in range(0, SIDE, ROWS):
        part, at = areas[top * SIDE : (top + ROWS) * SIDE].ravel(), np.arange(ROWS * SIDE) * 11
        for row, col, area in overlaps(*(c[top : top + ROWS + 1] for c in corners)):
            part[at + legend[cells[row, col]]] += area
    shares = areas[:, 1:] / areas[:, 1:].sum(1, keepdims=True)
    dominant = shares.argmax(1) + 1
    terms = np.where(water[:, None], shares @ table[:, 1], shares @ table[:, 0])
    fixed = snow | (water & (dominant > 2))
    dominant[fixed] = np.where(snow[fixed], 10, 9)
    terms[fixed] = table[dominant[fixed] - 1, 0]
    pv = np.where(fixed, F(0), a / (a - b))[:, None]
    e = terms[:, :2] * pv + terms[:, 2:4] * (1 - pv) + 4 * terms[:, 4:] * pv * (1 - pv)
    return e.mean(1).reshape(SIDE, SIDE)


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def main():
    warnings.simplefilter("ignore", tilestream.TilestreamWarning)
    scene, raster, *arrays = inputs()
    options = {"recipe": "emissivity", "settings": {"landcover": raster, "legend": "globcover"}}
    rounds = []
    for _ in range(ROUNDS + 1):
        expected, theirs = timed(lambda: with_numpy(*arrays))
        got, ours = timed(lambda: tilestream.compute(scene, **options))
        np.testing.assert_allclose(got.emissivity, expected, atol=2e-4, rtol=0)
        rounds.append((theirs, ours, theirs / ours))
    theirs, ours, ratio = (median(column) for column in zip(*rounds[1:], strict=True))
    rates = f"NumPy {SIDE**2 / theirs / 1e6:.2f} Mpx/s, tilestream {SIDE**2 / ours / 1e6:.1f} Mpx/s"
    print(f"{rates}: {ratio:.1f}x (target 15x)")


if __name__ == "__main__":
    main()
