"""A full-size Landsat 8 scene, as a scene store and as a folder of Collection 2 GeoTIFFs.

A crop of Flathead Lake is mirrored to full size, given a few counts of noise so that no codec
profits from the repeats, and cut to a tilted footprint. Without the sample data, a simulated
landscape takes the place of the crop.
"""

import shutil
from contextlib import contextmanager
from functools import cache

import numpy as np
import rasterio
import zarr
from harness.stores import CHUNK, CODEC
from rasterio.crs import CRS
from rasterio.transform import from_origin

from inputs import acquisition
from inputs.acquisition import BANDS, EPSG, FULL_SHAPE, PIXEL, PRODUCT, USUAL_ROLES
from inputs.samples import DATA, Sample
from inputs.textures import cut, mirrored

FLATHEAD = "landsat-flathead/lc8_fmask"
MTL = f"landsat-metadata/mtl/{PRODUCT}_MTL.txt"
PIXELS = Sample("The scene's pixels", (FLATHEAD, MTL))

INSIDE = np.s_[40:-40, 40:-40]  # the part of Flathead's rasters that has no fill
CROP_SHAPE = 544, 543  # of that part
BQA_CLOUD = 1 << 4  # in Flathead's QA band, which is of Collection 1

# Counts over water, soil, vegetation and cloud, which give about the ranges of the real crop.
TYPICAL_COUNTS = {
    "blue": (8300, 10000, 8500, 19000),
    "green": (7200, 9900, 7900, 18500),
    "red": (6300, 10300, 6600, 18500),
    "nir": (5700, 14000, 17500, 23000),
    "swir1": (5200, 16500, 8500, 18500),
    "swir2": (5100, 13000, 6400, 16000),
    "tir1": (23000, 29000, 23000, 20000),
    "tir2": (21400, 25800, 21400, 19000),
}
BLACK = 5000  # the count of a reflectance of 0


def add_side(parser):
    """Let the user ask for a small scene. The parsed arguments then have its `shape`."""
    parser.add_argument(
        "--side",
        dest="shape",
        type=lambda text: (int(text), int(text)),
        default=FULL_SHAPE,
        metavar="PIXELS",
        help="of a smaller scene, to try the benchmark out",
    )


def real_crop(suffix):
    """Return the counts of one of Flathead's bands."""
    (path,) = DATA.glob(f"{FLATHEAD}/*_{suffix}.TIF")
    with rasterio.open(path) as file:
        return file.read(1)[INSIDE].astype("u2")


@cache
def simulated_cloud():
    """Return the opacity of the simulated clouds, from 0 to 1. They cover about a sixth."""
    field = cut(20, CROP_SHAPE, np.random.default_rng(1))
    return (2 * (field - np.quantile(field, 0.83))).clip(0, 1)


def simulated_crop(role, with_cloud=True):
    """Return a band's counts over a simulated landscape of lakes, fields and forest."""
    random = np.random.default_rng(0)  # so that every band has the same landscape
    lakes = cut(200, CROP_SHAPE, random)
    cover = 0.65 + 0.35 * cut(20, CROP_SHAPE, random)
    grain = cut(0, CROP_SHAPE, random)
    shading = cut(2, CROP_SHAPE, random)
    is_optical = not role.startswith("tir")  # the thermal bands are resampled from 100 m, so smooth

    water, soil, vegetation, cloud = TYPICAL_COUNTS[role]
    if is_optical:
        cover = cover + 0.08 * grain
    counts = soil + (vegetation - soil) * cover.clip(0, 1)
    counts = np.where(lakes < np.quantile(lakes, 0.15), water, counts)
    if with_cloud:
        counts += (cloud - counts) * simulated_cloud()
    if is_optical:
        counts = BLACK + (counts - BLACK) * (1 + 0.1 * shading)
    else:
        counts += 100 * shading
    return counts.astype("u2")


def crop(role):
    """Return the counts that are mirrored to make a band."""
    if role == "qa":
        is_cloud = real_crop("BQA") & BQA_CLOUD if PIXELS.is_present else simulated_cloud() > 0
        return np.where(is_cloud, np.uint16(acquisition.CLOUD), np.uint16(acquisition.CLEAR))
    if PIXELS.is_present:
        return real_crop(BANDS[role].suffix)
    return simulated_crop(role)


def fill_of(role):
    return acquisition.FILL if role == "qa" else 0


def bands(shape, roles=USUAL_ROLES):
    """Yield each role with its counts, one at a time, since they are large."""
    random = np.random.default_rng(0)
    y = np.linspace(-1, 1, shape[0], dtype="f4")[:, None]
    x = np.linspace(-1, 1, shape[1], dtype="f4")
    outside_footprint = (abs(x + 0.22 * y) > 0.85) | (abs(y - 0.22 * x) > 0.85)
    for role in roles:
        counts = mirrored(crop(role), shape)
        if role != "qa":
            noise = random.integers(0, 8, shape, dtype="u2")
            np.add(counts, noise, out=counts, where=counts < 65000)  # or they would overflow
        counts[outside_footprint] = fill_of(role)
        yield role, counts


def corner(shape):
    """Return a scene's west and north edges. A small one lies in the middle of the full one."""
    rows_above = max(FULL_SHAPE[0] - shape[0], 0) // 2
    cols_before = max(FULL_SHAPE[1] - shape[1], 0) // 2
    return acquisition.WEST + PIXEL * cols_before, acquisition.NORTH - PIXEL * rows_above


def create_store(path, shape, **attributes):
    """Create a Zarr group with the scene's coordinates, and return it."""
    west, north = corner(shape)
    y = north - PIXEL * (np.arange(shape[0]) + 0.5)
    x = west + PIXEL * (np.arange(shape[1]) + 0.5)
    crs = {"crs_wkt": CRS.from_epsg(EPSG).to_wkt()}
    store = zarr.open_group(path, mode="w", attributes=attributes)
    store.create_array("spatial_ref", shape=(), dtype="i4", attributes=crs)
    store.create_array("y", data=y, dimension_names=["y"])
    store.create_array("x", data=x, dimension_names=["x"])
    return store


def write_raster(store, name, values, attributes, fill=0):
    """Add an array on the scene's grid to a group."""
    store.create_array(
        name,
        data=values,
        chunks=(CHUNK, CHUNK),
        fill_value=fill,
        dimension_names=["y", "x"],
        compressors=CODEC,
        attributes=attributes | {"grid_mapping": "spatial_ref"},
    )


def write_geotiff(folder, role, counts):
    """Write a band as the USGS does: tiled, and deflated after horizontal differencing."""
    with rasterio.open(
        folder / f"{PRODUCT}_{BANDS[role].suffix}.TIF",
        "w",
        driver="GTiff",
        height=counts.shape[0],
        width=counts.shape[1],
        count=1,
        dtype="uint16",
        crs=CRS.from_epsg(EPSG),
        transform=from_origin(*corner(counts.shape), PIXEL, PIXEL),
        nodata=fill_of(role),
        tiled=True,
        compress="deflate",
        predictor=2,
        num_threads="all_cpus",
    ) as file:
        file.write(counts, 1)


def short_mtl():
    """Return an MTL file with just what is needed to read the scene."""
    day, _, clock = acquisition.ACQUIRED.partition("T")
    entries = {
        "LANDSAT_PRODUCT_ID": f'"{PRODUCT}"',
        "PROCESSING_LEVEL": '"L1TP"',
        "COLLECTION_NUMBER": "02",
        "SPACECRAFT_ID": '"LANDSAT_8"',
        "SENSOR_ID": '"OLI_TIRS"',
        "DATE_ACQUIRED": day,
        "SCENE_CENTER_TIME": f'"{clock}"',
        "SUN_AZIMUTH": acquisition.SUN_AZIMUTH,
        "SUN_ELEVATION": acquisition.SUN_ELEVATION,
    }
    for role, (suffix, attributes) in BANDS.items():
        key = "QUALITY_L1_PIXEL" if role == "qa" else f"BAND_{suffix.removeprefix('B')}"
        entries[f"FILE_NAME_{key}"] = f'"{PRODUCT}_{suffix}.TIF"'
        if role.startswith("tir"):
            entries[f"RADIANCE_MULT_{key}"] = attributes["scale_factor"]
            entries[f"RADIANCE_ADD_{key}"] = attributes["add_offset"]
            entries[f"K1_CONSTANT_{key}"] = attributes["k1"]
            entries[f"K2_CONSTANT_{key}"] = attributes["k2"]
        elif role != "qa":
            entries[f"REFLECTANCE_MULT_{key}"] = 2e-5
            entries[f"REFLECTANCE_ADD_{key}"] = -0.1
    lines = "".join(f"  {key} = {value}\n" for key, value in entries.items())
    return f"GROUP = LANDSAT_METADATA_FILE\n{lines}END_GROUP = LANDSAT_METADATA_FILE\nEND\n"


def write_scene(folder, shape, roles=USUAL_ROLES, geotiffs=False, **attributes):
    """Write `folder`/scene.zarr, with more `attributes`, and if asked a Level-1 folder too."""
    attributes |= {"sensor": "landsat-8", "datetime": acquisition.ACQUIRED}
    store = create_store(folder / "scene.zarr", shape, **attributes)
    if geotiffs:
        (folder / PRODUCT).mkdir()
        mtl = (DATA / MTL).read_text() if PIXELS.is_present else short_mtl()
        (folder / PRODUCT / f"{PRODUCT}_MTL.txt").write_text(mtl)
    for role, counts in bands(shape, roles):
        fill = fill_of(role)
        described = BANDS[role].attributes | {"coordinates": "spatial_ref", "_FillValue": fill}
        write_raster(store, role, counts, described, fill)
        if geotiffs:
            write_geotiff(folder / PRODUCT, role, counts)


@contextmanager
def building(folder):
    """Give an empty folder that gets the name `folder` once it is filled."""
    unfinished = folder.with_name(f"{folder.name}.partial")
    shutil.rmtree(unfinished, ignore_errors=True)
    unfinished.mkdir()
    yield unfinished
    unfinished.rename(folder)


def scene_folder(work, shape, geotiffs=True):
    """Return the folder in `work` that `write_scene` has filled, now or in an earlier run."""
    forms = "both" if geotiffs else "zarr"
    folder = work / f"landsat-{PIXELS.kind}-{shape[0]}x{shape[1]}-{forms}"
    if not folder.exists():
        with building(folder) as unfinished:
            write_scene(unfinished, shape, geotiffs=geotiffs)
    return folder
