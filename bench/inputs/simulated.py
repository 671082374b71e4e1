"""Images in memory, and small simulated products for the mosaics to be made of."""

import warnings

import numpy as np
import xarray as xr
from pyproj import CRS, Transformer

import tilestream
from inputs.textures import cut

CLOUD_THRESHOLD = 0.524  # which 30 % of a normal distribution exceeds
GLOBCOVER_CODES = np.uint8([11, 14, 20, 30, 50, 70, 130, 140, 170, 190, 200, 210])  # for maps


def image(values, crs, west, north, size):
    """Return an array as a georeferenced image, whose square pixels are `size` wide."""
    height, width = values.shape
    coordinates = {
        "y": north - (np.arange(height) + 0.5) * size,
        "x": west + (np.arange(width) + 0.5) * size,
        "spatial_ref": ((), 0, {"crs_wkt": CRS(crs).to_wkt()}),
    }
    return xr.DataArray(values, coordinates, ("y", "x"))


def ndvi_product(path, crs, centre, side, day, seed):
    """Write a 30 m product around a point of EPSG:3035, unless it is there; return `path`.

    `day` is of June 2020. About 30 % of the pixels are lost to cloud.
    """
    if path.exists():
        return path
    random = np.random.default_rng(seed)
    shape = side, side

    # Landsat's grids keep to one lattice, but start somewhere else on each date.
    middle = Transformer.from_crs(3035, crs, always_xy=True).transform(*centre)
    shift = random.integers(-side // 50, side // 50, 2)
    x, y = 30 * (np.round(np.divide(middle, 30)) + shift) + 15
    place = crs, x - 30 * (side // 2), y + 30 * (side // 2), 30

    ground = cut(60, shape, np.random.default_rng(crs))  # the same on every date
    ndvi = 0.45 + 0.13 * ground + 0.04 * cut(200, shape, random) + 0.02 * cut(0, shape, random)
    is_cloud = cut(side // 25, shape, random) > CLOUD_THRESHOLD
    ndvi = np.where(is_cloud, np.nan, ndvi.clip(-0.2, 0.95))

    scene = xr.Dataset(
        {"red": image(0.2 * (1 - ndvi), *place), "nir": image(0.2 * (1 + ndvi), *place)},
        attrs={"id": path.stem, "sensor": "landsat-8", "datetime": f"2020-06-{day:02}T10:00:00Z"},
    )
    with warnings.catch_warnings(action="ignore", category=tilestream.TilestreamWarning):
        tilestream.run(scene, path, outputs=["ndvi"])
    return path
