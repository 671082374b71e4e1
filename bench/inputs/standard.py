"""The Landsat scene with all six optical bands, and a DEM, a clear reference and zones for it.

The DEM is Pará's SRTM, three times as steep, and the reference the least blue of Flathead's three
dates, both mirrored to full size. Each is simulated where its sample is absent. The 8,000 zones are
always simulated: Voronoi cells with ragged edges.
"""

import numpy as np
import rasterio
from scipy.spatial import KDTree

import tilestream
from inputs import landsat
from inputs.acquisition import BANDS, REFLECTANCE, SUN_AZIMUTH, SUN_ELEVATION, ZONES
from inputs.samples import DATA, Sample
from inputs.textures import cut, mirrored

SRTM = "landsat5-para-dem/srtm_lsat.tif"
DEM = Sample("The DEM", (SRTM,))
REFERENCE = Sample("The clear reference", ("landsat-flathead", *landsat.PIXELS.patterns))
SAMPLES = landsat.PIXELS, REFERENCE, DEM


def heights():
    """Return a small DEM, in m."""
    if DEM.is_present:
        with rasterio.open(DATA / SRTM) as file:
            return 3 * file.read(1)
    return 310 + 77 * cut(
        10, (310, 287), np.random.default_rng(0)
    )  # the real one's mean and spread


def clear_blue():
    """Return the blue reflectance of the scene's crop, as it is without clouds."""
    if REFERENCE.is_present:
        blues = []
        for date in DATA.glob("landsat-flathead/*"):
            blues.append(tilestream.compute(date, outputs="blue", settings={"mask": "none"}).blue)
        least = np.fmin.reduce([blue.values for blue in blues])
        return np.nan_to_num(least[landsat.INSIDE], nan=0.1)
    counts = landsat.simulated_crop("blue", with_cloud=False)
    return counts * REFLECTANCE["scale_factor"] + REFLECTANCE["add_offset"]


def zones(shape):
    """Return each pixel's zone, numbered from 1."""
    random = np.random.default_rng(0)
    step = 4  # pixels on a side that share one search for the nearest centre
    places = np.mgrid[: shape[0] : step, : shape[1] : step].transpose(1, 2, 0)
    centres = KDTree(random.random((ZONES, 2)) * shape)
    _, nearest = centres.query(places + random.normal(0, 1.5, places.shape), workers=-1)
    numbers = (nearest + 1).astype("u2")
    return numbers.repeat(step, 0).repeat(step, 1)[: shape[0], : shape[1]]


def write_inputs(folder, shape):
    """Write `folder`/scene.zarr, and `dem`, `reference` and `zones` in `folder`/beside.zarr."""
    landsat.write_scene(folder, shape, BANDS, sun_elevation=SUN_ELEVATION, sun_azimuth=SUN_AZIMUTH)
    beside = landsat.create_store(folder / "beside.zarr", shape)
    dem = mirrored(heights().astype("i2"), shape)
    landsat.write_raster(beside, "dem", dem, {"units": "m"})
    reference = mirrored(np.rint(clear_blue() * 1e4).astype("i2"), shape)
    landsat.write_raster(beside, "reference", reference, {"scale_factor": 1e-4, "units": "1"})
    landsat.write_raster(beside, "zones", zones(shape), {})


def inputs_folder(work, shape):
    """Return the folder in `work` that `write_inputs` has filled, now or in an earlier run."""
    kinds = "-".join(sample.kind for sample in SAMPLES)
    folder = work / f"standard-{kinds}-{shape[0]}x{shape[1]}"
    if not folder.exists():
        with landsat.building(folder) as unfinished:
            write_inputs(unfinished, shape)
    return folder
