"""Small made-up scenes, rasters and kernels, and ways to run them."""

import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import rasterio
import xarray as xr
import zarr
from pyproj import CRS
from rasterio.transform import Affine

import tilestream
from tests.forks import Forked

VAPOUR = {"water_vapour": 2}
CLEAR, CLOUD, SHADOW, WATER, FILL = 21824, 22280, 23888, 21952, 1  # Collection 2 QA words
REFLECTANCE = {"scale_factor": 2e-5, "add_offset": -0.1, "_FillValue": 0}
RADIANCE = {
    "scale_factor": 3.342e-4,
    "add_offset": 0.1,
    "_FillValue": 0,
    "units": "W m-2 sr-1 um-1",
}


def image(values, crs="EPSG:32633", west=400000, north=5600000, pixel=(30, -30), **attrs):
    values = np.atleast_2d(values)
    y, x = (np.arange(n) + 0.5 for n in values.shape)
    place = {"y": north + pixel[1] * y, "x": west + pixel[0] * x}
    place["spatial_ref"] = ((), 0, {"crs_wkt": CRS(crs).to_wkt()})
    return xr.DataArray(values, place, ("y", "x"), attrs=attrs)


def swath(values, lat, lon, **attrs):
    place = {"lat": (("y", "x"), lat), "lon": (("y", "x"), lon)}
    return xr.DataArray(values, place, ("y", "x"), attrs=attrs)


def scene(sensor="landsat-8", **bands):
    """Bands are images, or values that become float32 ones."""
    images = {
        role: band if isinstance(band, xr.DataArray) else image(np.array(band, "f4"))
        for role, band in bands.items()
    }
    return xr.Dataset(images, attrs={"sensor": sensor, "datetime": "2020-06-01T10:00:00Z"})


def kelvin(values):
    return image(np.array(values, "f4"), units="K")


def landsat(shape=(90, 140), seed=0, **place):
    """Counts with contrast, cloud, water and a corner of fill."""
    random = np.random.default_rng(seed)
    tir1 = random.integers(24000, 30000, shape)
    counts = {
        "red": random.integers(6000, 16000, shape),
        "nir": random.integers(9000, 28000, shape),
        "tir1": tir1,
        "tir2": 0.79 * tir1 + 3200 + random.integers(0, 60, shape),
        "qa": random.choice([CLEAR, CLOUD, SHADOW, WATER], shape, p=[0.85, 0.05, 0.05, 0.05]),
    }
    bands = {}
    for role, values in counts.items():
        values[: shape[0] // 3, : shape[1] // 3] = FILL if role == "qa" else 0
        about = RADIANCE if "tir" in role else REFLECTANCE
        about = {"flag_scheme": "landsat-c2"} if role == "qa" else about
        bands[role] = image(values.astype("u2"), **place, **about)
    return scene(**bands)


def store(dataset, path, chunks=(64, 64), zarr_format=3, **layout):
    """Written with zarr-python alone, so counts and layout are exactly as given."""
    group = zarr.open_group(path, mode="w", attributes=dataset.attrs, zarr_format=zarr_format)
    for name, variable in dataset.variables.items():
        attrs, options = dict(variable.attrs), {"fill_value": None}
        if variable.ndim > 1:
            options = {"chunks": chunks, "fill_value": attrs.get("_FillValue"), **layout}
        if zarr_format == 2:
            attrs["_ARRAY_DIMENSIONS"] = list(variable.dims)
            attrs.pop("_FillValue", None)
        else:
            options["dimension_names"] = variable.dims
        group.create_array(name, data=variable.values, attributes=attrs, **options)
    return path


def geotiff(path, values, crs="EPSG:32633", transform=(30, 0, 400000, 0, -30, 5600000), **more):
    values = np.array(values, ndmin=3)
    about = {
        key: more.pop(key) for key in ("units", "scales", "offsets", "descriptions") if key in more
    }
    count, height, width = values.shape
    with rasterio.open(
        path, "w", "GTiff", width, height, count, crs, Affine(*transform), values.dtype, **more
    ) as file:
        file.write(values)
        for key, value in about.items():
            setattr(file, key, value)
    return path


def flagged(product, flag):
    quality = product["quality"]
    bit = quality.attrs["flag_masks"][quality.attrs["flag_meanings"].split().index(flag)]
    return (quality.values & bit) != 0


def files(folder):
    return {
        str(p.relative_to(folder)): p.read_bytes() for p in Path(folder).rglob("*") if p.is_file()
    }


def kernel(folder, code, kind=tilestream.PixelKernel, name="mine", inputs=("red",), **declared):
    source = Path(folder) / f"{name}.cl"
    source.write_text(code)
    declared.setdefault("outputs", [tilestream.Output(f"{name}_value")])
    inputs = [tilestream.Input(item) if isinstance(item, str) else item for item in inputs]
    return kind(name=name, version=1, source=source, inputs=inputs, **declared)


def recipe(folder, outputs, text):
    path = Path(folder) / "recipe.toml"
    path.write_text(f'format = 1\nname = "test"\noutputs = {list(outputs)}\n{text}')
    return path


def command(*arguments, cwd=None, afresh=False, **options):
    """In a fork, unless `afresh` or an option of subprocess.run asks for a new interpreter."""
    line = [sys.executable, "-m", "tilestream", *map(str, arguments)]
    if afresh or options:
        return subprocess.run(line, capture_output=True, text=True, timeout=300, cwd=cwd, **options)
    with TemporaryDirectory() as folder:
        out, err = Path(folder, "out"), Path(folder, "err")
        status = Forked(arguments, out, err, cwd).wait(300)
        return subprocess.CompletedProcess(line, status, out.read_text(), err.read_text())
