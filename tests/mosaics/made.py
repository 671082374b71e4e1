"""Made-up scenes for mosaics. Tests share few combinations, since each is a program to compile."""

import json
import re
import struct
from itertools import pairwise
from itertools import product as product_of
from pathlib import Path

import numpy as np
import rasterio.vrt
import rasterio.warp
import xarray as xr
from numcodecs import Blosc
from pyproj import Transformer
from rasterio.transform import Affine

import tilestream
from tests.scenes import VAPOUR, files, image, landsat, store

PLAIN = Path(__file__).with_name("plain.toml")
UTM = {"crs": "EPSG:32633", "resolution": 30}

# Two chunks, which meet under the scenes of `season`.
WEST, NORTH = 400000 - 30 * 990, 5600000 + 30 * 20
CITY = UTM | {"bounds": (WEST, NORTH - 30 * 101, WEST + 30 * 1100, NORTH)}
CITY |= {"start": "2020-05", "period": "month", "reduce": "best,mean,median"}
CITY |= {"outputs": "lst,quality", "settings": VAPOUR}


def field(path, values, when="2020-06-01T10:00:00Z", chunks=(64, 64), **place):
    """A scene whose one band the recipe PLAIN passes on."""
    if not isinstance(values, xr.DataArray):
        values = image(np.array(values, "f4"), **place)
    about = {"sensor": "landsat-8", "datetime": when}
    return store(xr.Dataset({"field": values}, attrs=about), path, chunks)


def plain(scenes, output, **options):
    return tilestream.mosaic(scenes, output, **{"recipe": PLAIN, **options})


def dated(path, day, seed, **place):
    scene = landsat((50, 60), seed, **place)
    return store(scene.assign_attrs(id=Path(path).stem, datetime=f"2020-{day}T10:00:00Z"), path)


def season(folder):
    """Four scenes of June, one in the next UTM zone and two at one moment, and one of August."""
    west, north = Transformer.from_crs(32633, 32632).transform(400100, 5600100)
    return [
        dated(folder / "a.zarr", "06-03", 1),
        dated(folder / "b.zarr", "06-10", 2, crs="EPSG:32632", west=west, north=north),
        dated(folder / "c.zarr", "06-10", 3, west=400310, north=5599820),
        dated(folder / "d.zarr", "06-25", 4, west=399800, north=5600190),
        dated(folder / "e.zarr", "08-02", 5, west=400020, north=5600010),
    ]


def product(source, output):
    """With the outputs that CITY needs, so that it runs the same program."""
    return tilestream.run(source, output, outputs="lst,ndvi,quality", settings=VAPOUR)


def read(location, **options):
    return xr.open_zarr(str(location), chunks=None, **options)


def catalog(path):
    return json.loads((path / "catalog/scenes.json").read_text())


def entries(path):
    """The scenes as the parts of the catalog list them."""
    parts = (path / f"catalog/parts/{part['checksum']}.json" for part in catalog(path)["parts"])
    return [entry for part in parts for entry in json.loads(part.read_text())]


def without_sources(named):
    """Every file but those that say where the scenes are."""
    listing = ("catalog/scenes.json", "catalog/parts/")
    return {key: data for key, data in named.items() if not key.startswith(listing)}


def content(path):
    return without_sources(files(path))


def arrays(path):
    """The files that readers use: all but the catalog's lists and the observations."""
    return {key: data for key, data in content(path).items() if not is_observation(key)}


def is_observation(key):
    return re.fullmatch(r"observations/\w+/\w+", key) is not None


def observations(path):
    return sorted(path.glob("observations/*/*"))


def observed(path, name):
    """One variable of each stored observation on the mosaic's grid, by its scene's id.

    It reads the objects as the manual describes them, with none of tilestream's code.
    """
    found = {}
    for entry in entries(path):
        checksum = entry["observation"]["checksum"]
        data = (path / "observations" / checksum[:2] / checksum).read_bytes()
        mark, length = struct.unpack_from("<8sI", data)
        about = json.loads(data[12 : 12 + length])
        assert (mark, about["format"], about["id"]) == (b"TSOBSERV", 1, entry["id"])
        at = entry["observation"]["head"]
        sizes = iter(np.frombuffer(data[12 + length : at], "<u4")[::2].tolist())
        values = found[entry["id"]] = np.full(catalog(path)["design"]["shape"], np.nan)
        for row, col, height, width in about["windows"]:
            cuts = [row, *(r for r in range(row + 1, row + height) if r % 128 == 0), row + height]
            for (top, bottom), layer in product_of(pairwise(cuts), about["layers"]):
                size = next(sizes)
                if size and layer["name"] == name:
                    stored = np.frombuffer(Blosc().decode(data[at : at + size]), layer["dtype"])
                    real = stored * layer.get("scale_factor", 1.0) + layer.get("add_offset", 0)
                    real = np.where(stored == layer["fill"], np.nan, real)
                    values[top:bottom, col : col + width] = real.reshape(-1, width)
                at += size
    return found


def assert_same(got, expected):
    got, expected = (each if isinstance(each, dict) else content(each) for each in (got, expected))
    assert [key for key in {*got, *expected} if got.get(key) != expected.get(key)] == []


def transform_of(dataset):
    return Affine(*dataset.attrs["spatial:transform"][:6])


def centres(mosaic, crs):
    """Where PROJ puts the centre of each of a mosaic's pixels."""
    to = Transformer.from_crs(mosaic.spatial_ref.crs_wkt, crs, always_xy=True)
    return to.transform(*np.meshgrid(mosaic.x, mosaic.y))


def gdal(values, crs, transform, onto, resampling, **options):
    """GDAL's warp onto a mosaic's grid; virtual, since only that takes an exact transformer."""
    height, width = values.shape
    about = {"crs": crs, "transform": Affine(*transform[:6]), "nodata": np.nan}
    with rasterio.MemoryFile() as memory:
        with memory.open("GTiff", width, height, 1, dtype="f8", **about) as file:
            file.write(values.astype("f8"), 1)
        target = {"crs": onto.spatial_ref.crs_wkt, "transform": transform_of(onto)}
        target |= {"width": onto.x.size, "height": onto.y.size, "tolerance": 1e-9}
        method = rasterio.warp.Resampling[resampling]
        with (
            memory.open() as file,
            rasterio.vrt.WarpedVRT(file, resampling=method, **target, **options) as warped,
        ):
            return warped.read(1)
