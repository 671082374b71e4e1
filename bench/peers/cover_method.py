"""The vegetation cover method in float32 NumPy, with classes weighted by their exact areas."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
from harness import CORES

from peers.strips import in_strips
from tilestream.kernels.surface.legends import read_emissivities, read_legend

F = np.float32
STRIP_PIXELS = 16384  # fewer than usual, since each temporary has a pixel's four corners

# The method's classes are numbered from 1; 0 is unknown.
CLASSES = 10
LAST_FLOODED_CLASS = 2  # water in a class up to this one lies under vegetation
WATER_CLASS = 9
SNOW_CLASS = 10
LEGEND = np.array(read_legend("globcover"), int)  # the class of each GlobCover code
# By class, and for dry and flooded ground: the emissivities of vegetation and of soil, and the
# cavity term, each at 11 and 12 um.
TERMS = F(read_emissivities("caselles-2012")).reshape(CLASSES, 2, 14)[..., :6]
FIXED_MEMBERS = (0.20, 0.26), (0.04, 0.44)  # red and near infrared, of soil and of vegetation


def quadrilaterals(corners):
    """Turn one coordinate of a grid of corners into that of each pixel's four, as 4 by pixels."""
    clockwise = corners[:-1, :-1], corners[:-1, 1:], corners[1:, 1:], corners[1:, :-1]
    return np.stack(clockwise).reshape(4, -1)


def overlaps(x, y):
    """Yield a row, a column and the area that each quadrilateral shares with that cell of the map.

    `x` and `y` are in the map's cells. For each row of cells, the edges are cut to that row. The
    area to the right of a column's border is then a sum over the edges, and a cell's area is the
    difference between its two borders.
    """
    first_col = np.floor(x.min(0)).astype(int)
    first_row = np.floor(y.min(0)).astype(int)
    x = (x - first_col).astype(F)
    y = (y - first_row).astype(F)
    y_end = np.roll(y, -1, 0)
    slope = (np.roll(x, -1, 0) - x) / (y_end - y)

    for row in range(int(y.max()) + 1):
        start = np.clip(y, row, row + 1)
        end = np.clip(y_end, row, row + 1)
        x_start = x + (start - y) * slope
        x_end = x + (end - y) * slope
        left = np.minimum(x_start, x_end)
        right = np.maximum(x_start, x_end)
        height = end - start
        half_per_width = F(0.5) / (right - left + F(1e-20))

        previous_area = None
        for border in range(int(x.max()) + 2):
            beyond = right - np.clip(F(border), left, right)
            mean_width = beyond * beyond * half_per_width + np.maximum(left - F(border), 0)
            area = (height * mean_width).sum(0)
            if previous_area is not None:
                yield first_row + row, first_col + border - 1, previous_area - area
            previous_area = area


def class_areas(cells, x, y):
    """Return the area of each known class under each quadrilateral, as pixels by classes."""
    pixels = x.shape[1]
    areas = np.zeros(pixels * (CLASSES + 1), F)
    starts = np.arange(pixels) * (CLASSES + 1)
    for row, col, area in overlaps(x, y):
        areas[starts + LEGEND[cells[row, col]]] += area
    return areas.reshape(pixels, CLASSES + 1)[:, 1:]


def classify(green, red, nir, swir1, is_sea=np.False_):
    """Return NDVI, and the masks of snow and water."""
    ndvi = (nir - red) / (nir + red)
    ndsi = (green - swir1) / (green + swir1)
    snow = (ndsi > 0.4) & (nir > 0.11) & (green >= 0.1) & ~is_sea
    water = ~snow & ((ndvi < -0.1) | is_sea)
    return ndvi, snow, water


def end_members(red, nir, ndvi, land):
    """Return the reflectances of soil and vegetation: those of the land's 5 % tails of NDVI."""
    if np.count_nonzero(land) < 100:
        return FIXED_MEMBERS
    low, high = np.percentile(ndvi[land], [5, 95])
    tails = land & (ndvi < low), land & (ndvi > high)
    return [(red[tail].mean(), nir[tail].mean()) for tail in tails]


def vegetation_cover(ndvi, members):
    """Return the share of vegetation in the mixture of the end members that has this NDVI."""
    (red_soil, nir_soil), (red_plant, nir_plant) = members
    bare = (nir_soil - red_soil) / (nir_soil + red_soil)
    full = (nir_plant - red_plant) / (nir_plant + red_plant)
    index = np.clip(ndvi, bare, full)
    soil = (nir_soil - red_soil) - index * (nir_soil + red_soil)
    plant = (nir_plant - red_plant) - index * (nir_plant + red_plant)
    return soil / (soil - plant)


def emissivities(areas, cover, snow, water):
    """Return each pixel's class, its cover, and its emissivities at 11 and 12 um."""
    shares = areas / areas.sum(1, keepdims=True)
    dominant = shares.argmax(1) + 1
    terms = np.where(water[:, None], shares @ TERMS[:, 1], shares @ TERMS[:, 0])

    # What the scene shows to be snow or open water is that, whatever the map says.
    overruled = snow | (water & (dominant > LAST_FLOODED_CLASS))
    dominant[overruled] = np.where(snow[overruled], SNOW_CLASS, WATER_CLASS)
    terms[overruled] = TERMS[dominant[overruled] - 1, 0]
    pv = np.where(overruled, F(0), cover)

    vegetation, soil, cavity = terms.T.reshape(3, 2, -1)
    return dominant, pv, vegetation * pv + soil * (1 - pv) + 4 * cavity * pv * (1 - pv)


def mean_emissivity(bands, cells, corners):
    """Return a scene's emissivity, on all the cores.

    `bands` are reflectances by role, `cells` the map's GlobCover codes, and `corners` the columns
    and the rows on the map of the pixels' corners.
    """
    optical = [bands[role] for role in ("green", "red", "nir", "swir1")]
    ndvi, snow, water = in_strips(classify, [F, bool, bool], *optical, threads=CORES)
    members = end_members(bands["red"], bands["nir"], ndvi, ~(snow | water))
    height, width = ndvi.shape
    rows = max(STRIP_PIXELS // width, 1)
    result = np.empty((height, width), F)

    def fill(top):
        """Compute the strip that starts at a row."""
        strip = slice(top, top + rows)
        x, y = (quadrilaterals(coordinate[top : top + rows + 1]) for coordinate in corners)
        cover = vegetation_cover(ndvi[strip].ravel(), members)
        areas = class_areas(cells, x, y)
        _, _, in_bands = emissivities(areas, cover, snow[strip].ravel(), water[strip].ravel())
        result[strip] = in_bands.mean(0).reshape(-1, width)

    with ThreadPoolExecutor(CORES) as pool:
        list(pool.map(fill, range(0, height, rows)))
    return result
