"""Simulated AATSR passes over Europe, and a 300 m land-cover map to go with them.

Both follow the real IGBP map of 0.05 degrees, or a simulated one where that sample is absent.
"""

from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta
from functools import cache, partial

import numpy as np
import rasterio
import zarr
from harness import CORES
from harness.stores import CHUNK, CODEC, NODATA
from rasterio.transform import from_origin

from inputs.samples import DATA, Sample
from inputs.textures import PERIOD, cut, texture

MCD12C1 = "landcover/MCD12C1*.tif"
LAND_COVER = Sample("The land cover", (MCD12C1,))
BOUNDS = "2500000,1400000,7400000,5500000"  # of Europe, in EPSG:3035

PASSES = 290  # in the month
COLUMNS = 512  # of a pass
EARTH_RADIUS = 6371  # km
INCLINATION = np.radians(98.55)  # of Envisat's orbit
ORBIT = 100.6 / 1440  # days
# Passes are centred on this latitude, between these longitudes.
MIDDLE = 52
WEST = -14
EAST = 42

# Cells to a degree.
IGBP_CELLS = 20
MAP_CELLS = 360

# For each IGBP class: a summer NDVI, and the GlobCover codes of its patches.
CLASSES = [
    (-0.3, [210, 210, 210, 210]),
    (0.72, [90, 70, 70, 100]),
    (0.78, [30, 40, 40, 130]),
    (0.68, [150, 90, 90, 110]),
    (0.80, [20, 50, 50, 100]),
    (0.76, [50, 100, 100, 70]),
    (0.45, [150, 130, 130, 110]),
    (0.30, [200, 150, 130, 140]),
    (0.66, [120, 110, 50, 70]),
    (0.58, [20, 120, 30, 110]),
    (0.48, [150, 140, 140, 14]),
    (0.52, [210, 180, 180, 170]),
    (0.56, [11, 14, 14, 20]),
    (0.32, [14, 190, 190, 190]),
    (0.64, [14, 20, 30, 50]),
    (-0.05, [200, 220, 220, 220]),
    (0.11, [150, 200, 200, 200]),
]
NDVI = np.float32([ndvi for ndvi, _ in CLASSES])
CODES = np.uint8([codes for _, codes in CLASSES])
SEA = 0
ICE = 15


@cache
def igbp():
    """Return the world's IGBP classes, from 90 N and 180 W."""
    if LAND_COVER.is_present:
        with rasterio.open(next(DATA.glob(MCD12C1))) as file:
            classes = file.read(1)
        return np.where(classes < len(CLASSES), classes, SEA)

    random = np.random.default_rng(0)
    shape = 180 * IGBP_CELLS, 360 * IGBP_CELLS
    is_sea = cut(80, shape, random) < -0.1  # a little under half, as around Europe
    land_classes = (8.5 + 3.5 * cut(8, shape, random)).clip(1, len(CLASSES) - 1).astype("u1")
    return np.where(is_sea, SEA, land_classes)


def track(rows):
    """Return the latitudes and longitudes of a pass that is centred on 0 E.

    Its 1 km pixels lie under a descending orbit over a turning sphere.
    """
    sin_i = np.sin(INCLINATION)
    cos_i = np.cos(INCLINATION)
    # Angles at the Earth's centre: of the pass's middle from the ascending node, and of each pixel.
    middle = np.pi - np.arcsin(np.sin(np.radians(MIDDLE)) / sin_i)
    along = (np.arange(rows)[:, None] - rows / 2) / EARTH_RADIUS
    across = (np.arange(COLUMNS) - COLUMNS / 2) / EARTH_RADIUS

    # Unit vectors in the orbit's frame, and then in the equator's.
    x = np.cos(middle + along) * np.cos(across)
    ahead = np.sin(middle + along) * np.cos(across)
    aside = np.sin(across)
    y = ahead * cos_i - aside * sin_i
    z = ahead * sin_i + aside * cos_i

    middle_longitude = np.arctan2(-np.sin(middle) * cos_i, -np.cos(middle))
    turned = middle_longitude + along * ORBIT
    return np.degrees(np.arcsin(z)), np.degrees(np.arctan2(-y, -x) - turned)


def observe(lat, lon, seed):
    """Return the arrays of a pass that is half cloud, by name, each with its attributes."""
    noise = partial(cut, shape=lat.shape, random=np.random.default_rng(seed))
    rows = ((90 - lat) * IGBP_CELLS).astype("i4")
    cols = ((lon + 180) * IGBP_CELLS).astype("i4")
    classes = igbp()[rows, cols]
    is_land = classes != SEA
    is_cloud = noise(80) > 0
    grain = noise(2)

    ndvi = (NDVI[classes] + 0.06 * noise(8)).clip(-0.6, 0.92)
    whiteness = np.where(is_cloud | (classes == ICE), np.float32(0.5), np.float32(0))
    brightness = np.where(is_land, np.float32(0.185), np.float32(0.025)) * (1 + 0.06 * grain)
    red = brightness * (1 - ndvi) + whiteness
    optical = {
        "green": 0.8 * red + 0.02,
        "red": red,
        "nir": brightness * (1 + ndvi) + whiteness,
        "swir1": brightness + 0.2 * whiteness,
    }
    kelvin = 325 - 0.6 * lat - 60 * whiteness + grain
    thermal = {"tir1": kelvin, "tir2": kelvin - 1.5 + 0.2 * ndvi}

    arrays = {
        "lat": (lat, {"units": "degrees_north"}),
        "lon": (lon, {"units": "degrees_east"}),
        "qa": (is_land.astype("u2") | (is_cloud.astype("u2") << 1), {"flag_scheme": "aatsr"}),
    }
    for bands, scale, units in ((optical, 1e-4, "1"), (thermal, 0.01, "K")):
        attributes = {"scale_factor": scale, "units": units, "_FillValue": NODATA}
        for role, values in bands.items():
            arrays[role] = (values / scale).astype("i2"), attributes
    return arrays


def make_pass(work, lat, lon, number):
    """Write one of the month's passes, given `track`'s, unless it is there; return its path."""
    path = work / f"pass-{number:03}.zarr"
    if path.exists():
        return path
    # A stride prime to the count mixes places with dates, and spaces every tenth pass evenly.
    longitude = WEST + (EAST - WEST) * ((number * 113 + 145) % PASSES) / PASSES
    day = number * 30 // PASSES
    acquired = datetime(2007, 7, 1, 10, 45) + timedelta(days=day, hours=-longitude / 15)
    arrays = observe(lat.astype("f4"), (lon + longitude).astype("f4"), seed=number)

    unfinished = path.with_suffix(".partial")
    identity = {"id": path.stem, "sensor": "aatsr", "datetime": f"{acquired:%Y-%m-%dT%H:%M:%S}Z"}
    group = zarr.open_group(unfinished, mode="w", attributes=identity)
    for name, (values, attributes) in arrays.items():
        group.create_array(
            name,
            data=values,
            attributes=attributes,
            fill_value=attributes.get("_FillValue"),
            chunks=(CHUNK, COLUMNS),
            compressors=[CODEC],
            dimension_names=("y", "x"),
        )
    return unfinished.rename(path)


def make_passes(work, rows, numbers):
    with ThreadPoolExecutor(CORES) as threads:
        return list(threads.map(partial(make_pass, work, *track(rows)), numbers))


def map_blocks(west, north, height, width):
    """Yield the top row, the left column and the GlobCover codes of each block of the map.

    IGBP's cells get ragged edges, and patches of a kilometre or two within them.
    """
    random = np.random.default_rng(0)
    block = PERIOD, PERIOD
    rows, cols = np.indices(block, "i4")
    rows += (4 * cut(10, block, random)).astype("i4") + (90 - north) * MAP_CELLS
    cols += (4 * cut(10, block, random)).astype("i4") + (180 + west) * MAP_CELLS
    patches = np.digitize(texture(5), [-0.67, 0, 0.67]).astype("u1")  # four, of equal area
    finer = MAP_CELLS // IGBP_CELLS
    for top in range(0, height, PERIOD):
        for left in range(0, width, PERIOD):
            cells = (rows + top) // finer * igbp().shape[1] + (cols + left) // finer
            codes = CODES.take(igbp().take(cells) * CODES.shape[1] + patches)
            yield top, left, codes[: height - top, : width - left]


def make_map(work, rows):
    """Write the land cover under all passes of this length, unless it is there; return its path."""
    path = work / "landcover.tif"
    if path.exists():
        return path
    lat, lon = track(rows)
    west = int(np.floor(lon.min() + WEST)) - 1
    north = int(lat.max()) + 2
    width = int(lon.max() + EAST + 2 - west) * MAP_CELLS
    height = (north - int(lat.min()) + 1) * MAP_CELLS

    unfinished = path.with_suffix(".partial")
    with rasterio.open(
        unfinished,
        "w",
        driver="GTiff",
        width=width,
        height=height,
        count=1,
        dtype="uint8",
        crs="EPSG:4326",
        transform=from_origin(west, north, 1 / MAP_CELLS, 1 / MAP_CELLS),
        tiled=True,
        blockxsize=512,
        blockysize=512,
        compress="deflate",
        zlevel=1,
        num_threads=CORES,
    ) as file:
        for top, left, codes in map_blocks(west, north, height, width):
            window = (top, top + codes.shape[0]), (left, left + codes.shape[1])
            file.write(codes, 1, window=window)
    return unfinished.rename(path)
