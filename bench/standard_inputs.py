"""Writes the yardstick's scene with all six optical bands, a DEM, a clear reference and zones.

    python bench/standard_inputs.py DIR

The DEM is Pará's SRTM, three times as steep, and the reference the least blue of Flathead's three
dates, both mirrored to full size. The 8,000 zones are simulated: Voronoi cells with ragged edges.
"""

import sys
from pathlib import Path

import numpy as np
import rasterio
import zarr
from contest import SHARED
from scipy.spatial import KDTree
from zarr.codecs import BloscCodec

sys.path.insert(0, str(SHARED / "yardstick"))
import make_scene

import tilestream

SHAPE, ZONES = make_scene.SHAPE, 8000
SUN = {"sun_elevation": 47.03107233, "sun_azimuth": 154.9}


def mirrored(values):
    return np.pad(
        values, [(0, n - m) for n, m in zip(SHAPE, values.shape, strict=True)], "symmetric"
    )


def zones():
    random, step = np.random.default_rng(0), 4
    places = np.mgrid[: SHAPE[0] : step, : SHAPE[1] : step].transpose(1, 2, 0)
    tree = KDTree(random.random((ZONES, 2)) * SHAPE)
    nearest = tree.query(places + random.normal(0, 1.5, places.shape), workers=-1)[1] + 1
    return nearest.astype("u2").repeat(step, 0).repeat(step, 1)[: SHAPE[0], : SHAPE[1]]


def main(folder):
    make_scene.BANDS |= {
        "blue": ("B2", make_scene.REFLECTANCE),
        "swir2": ("B7", make_scene.REFLECTANCE),
    }
    make_scene.SHAPE = None  # no GeoTIFFs
    make_scene.main(folder, SHAPE)
    scene = zarr.open_group(folder / "scene.zarr")
    scene.attrs.update(SUN)
    beside = zarr.open_group(folder / "beside.zarr", mode="w")
    for name in ("x", "y", "spatial_ref"):
        dims = [name] * scene[name].ndim
        beside.create_array(
            name,
            data=np.asarray(scene[name][...]),
            dimension_names=dims,
            attributes=dict(scene[name].attrs),
        )

    def write(name, values, **attributes):
        codec, place = (
            BloscCodec(cname="lz4", clevel=5, shuffle="shuffle"),
            {"grid_mapping": "spatial_ref"},
        )
        layout = {"chunks": (1024, 1024), "dimension_names": ["y", "x"], "compressors": codec}
        beside.create_array(name, data=values, attributes=attributes | place, **layout)

    with rasterio.open(SHARED / "data/landsat5-para-dem/srtm_lsat.tif") as file:
        write("dem", mirrored((3 * file.read(1)).astype("i2")), units="m")
    blues = [
        tilestream.compute(each, outputs="blue", settings={"mask": "none"}).blue.values
        for each in (SHARED / "data/landsat-flathead").iterdir()
    ]
    least = np.nan_to_num(np.fmin.reduce(blues)[40:-40, 40:-40], nan=0.1)
    write("reference", mirrored(np.rint(least * 1e4).astype("i2")), scale_factor=1e-4, units="1")
    write("zones", zones())


if __name__ == "__main__":
    main(Path(sys.argv[1]))
