"""The vegetation cover method with area weighting, in memory, against float32 NumPy.

    python bench/cover_method.py

1 km pixels in UTM lie on a 300 m map in another projection. Both sides take the same exact
overlaps; NumPy is given the pixels' corners for nothing, and tilestream has to find them.
"""

import time
import warnings
from statistics import median

import contest
import numpy as np
import xarray as xr
from pyproj import Transformer
from simulated import image

import tilestream
from tilestream.kernels.surface.legends import read_emissivities, read_legend

SIDE, ROWS = 2048, 8  # NumPy works on ROWS rows at a time, which stay in cache
CODES = np.uint8([11, 14, 20, 30, 50, 70, 130, 140, 170, 190, 200, 210])
F = np.float32
LEGEND = np.array(read_legend("globcover"), int)
TERMS = F(read_emissivities("caselles-2012")).reshape(10, 2, 14)[..., :6]
FIXED_MEMBERS = (0.20, 0.26), (0.04, 0.44)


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


def quadrilaterals(corners):
    around = corners[:-1, :-1], corners[:-1, 1:], corners[1:, 1:], corners[1:, :-1]
    return np.stack(around).reshape(4, -1)


def overlaps(x, y):
    """Yields a row, a column and the area that each quadrilateral shares with that cell."""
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


def class_areas(cells, x, y):
    areas, at = np.zeros(x.shape[1] * 11, F), np.arange(x.shape[1]) * 11
    for row, col, area in overlaps(x, y):
        areas[at + LEGEND[cells[row, col]]] += area
    return areas.reshape(-1, 11)[:, 1:]


def surfaces(green, red, nir, swir1, sea=np.False_):
    """NDVI, cover, snow and water of a whole scene's clear pixels."""
    ndvi = (nir - red) / (nir + red)
    snow = ((green - swir1) / (green + swir1) > 0.4) & (nir > 0.11) & (green >= 0.1) & ~sea
    water = ~snow & ((ndvi < -0.1) | sea)
    land = ~(snow | water)
    (rs, ns), (rv, nv) = FIXED_MEMBERS
    if np.count_nonzero(land) >= 100:
        low, high = np.percentile(ndvi[land], [5, 95])
        (rs, ns), (rv, nv) = (
            (red[t].mean(), nir[t].mean()) for t in (land & (ndvi < low), land & (ndvi > high))
        )
    i = np.clip(ndvi, (ns - rs) / (ns + rs), (nv - rv) / (nv + rv))
    a, b = (ns - rs) - i * (ns + rs), (nv - rv) - i * (nv + rv)
    return ndvi, a / (a - b), snow, water


def emissivities(areas, cover, snow, water):
    """Each pixel's class, its cover, and its emissivities at 11 and 12 um."""
    shares = areas / areas.sum(1, keepdims=True)
    dominant = shares.argmax(1) + 1
    terms = np.where(water[:, None], shares @ TERMS[:, 1], shares @ TERMS[:, 0])
    fixed = snow | (water & (dominant > 2))
    dominant[fixed] = np.where(snow[fixed], 10, 9)
    terms[fixed] = TERMS[dominant[fixed] - 1, 0]
    pv = np.where(fixed, F(0), cover)
    ev, es, de = terms.T.reshape(3, 2, -1)
    return dominant, pv, ev * pv + es * (1 - pv) + 4 * de * pv * (1 - pv)


def with_numpy(bands, cells, corners):
    _, *surface = surfaces(*(band.ravel() for band in bands.values()))
    emissivity = np.empty((SIDE, SIDE), F)
    for top in range(0, SIDE, ROWS):
        areas = class_areas(cells, *(quadrilaterals(c[top : top + ROWS + 1]) for c in corners))
        *_, e = emissivities(areas, *(s[top * SIDE : (top + ROWS) * SIDE] for s in surface))
        emissivity[top : top + ROWS] = e.mean(0).reshape(ROWS, SIDE)
    return emissivity


def timed(work):
    start = time.perf_counter()
    return work(), time.perf_counter() - start


def main():
    warnings.simplefilter("ignore", tilestream.TilestreamWarning)
    scene, raster, *arrays = inputs()
    options = {"recipe": "emissivity", "settings": {"landcover": raster, "legend": "globcover"}}
    rounds = []
    for _ in range(contest.options(__doc__, rounds=3).parse_args().rounds + 1):
        expected, theirs = timed(lambda: with_numpy(*arrays))
        got, ours = timed(lambda: tilestream.compute(scene, **options))
        np.testing.assert_allclose(got.emissivity, expected, atol=2e-4, rtol=0)
        rounds.append((theirs, ours, theirs / ours))
    theirs, ours, ratio = (median(column) for column in zip(*rounds[1:], strict=True))
    rates = f"NumPy {SIDE**2 / theirs / 1e6:.2f} Mpx/s, tilestream {SIDE**2 / ours / 1e6:.1f} Mpx/s"
    print(f"{rates}: {ratio:.1f} times as fast, against a target of 15.")


if __name__ == "__main__":
    main()
