"""Pixel chains in memory, beside their peers: pytest bench

Each peer's results are compared with tilestream's before it is timed, except pylandtemp's, whose
method differs. "kernels" is the device's time on buffers that it has, as Numba has its arrays.
"""

from functools import cache, partial
from statistics import median

import cover_method
import make_scene
import numba_peers
import numpy as np
import peer
import pylandtemp
import pytest
import tes
import xarray as xr
from rasterio.transform import from_origin
from rasterio.warp import Resampling, reproject
from simulated import image

import tilestream
from tilestream.checks.synthetic import run_and_discard
from tilestream.products.options import Options

SHAPE, WEST, NORTH = (4096, 4096), 400_000, 5_600_000


@cache
def landsat():
    bands = {
        role: image(counts, "EPSG:32633", WEST, NORTH, 30).assign_attrs(make_scene.BANDS[role][1])
        for role, counts in make_scene.bands(SHAPE)
    }
    return xr.Dataset(bands, attrs={"sensor": "landsat-8"})


def into(function, count, *arrays):
    out = np.zeros((count, *arrays[0].shape[-2:]), "i2")
    return lambda: (function(*arrays, out), out)[1]


def lst_chain():
    scene = landsat()
    counts = [scene[role].values for role in peer.INPUTS]
    lazy = [scene[role].chunk(1024) for role in peer.INPUTS]
    outputs = {"output_core_dims": [[]] * 5, "output_dtypes": ["i2"] * 4 + ["u2"]}
    graph = xr.apply_ufunc(peer.numpy_tile, *lazy, dask="parallelized", **outputs)
    floats = [counts[n].astype("f4") for n in (2, 3, 0, 1)]
    peers = {
        "Numba": into(numba_peers.lst, 5, *counts),
        "NumPy": lambda: peer.numpy_tile(*counts),
        "xarray + Dask": lambda: list(xr.Dataset(dict(enumerate(graph))).compute().values()),
        "pylandtemp": lambda: pylandtemp.split_window(*floats, "jiminez-munoz", "xiaolei"),
    }
    return scene, {"settings": {"water_vapour": 2}}, peer.OUTPUTS, peers


def tes_chain():
    scene = tes.make_scene(2048)
    counts = np.stack([scene[role].values for role in tes.ROLES])
    steps = np.float32(list(tes.STEPS.values()))[:, None, None]
    peers = {
        "Numba": into(numba_peers.tes, 8, counts),
        "NumPy": lambda: tes.in_strips(*counts) / steps,
    }
    return scene, {"recipe": "tes", "settings": tes.SETTINGS}, tes.STEPS, peers


def emissivity_chain():
    scene, random = landsat(), np.random.default_rng(0)
    codes = random.choice(cover_method.CODES, np.array(SHAPE) // 8).repeat(8, 0).repeat(8, 1)
    settings = {
        "landcover": scene["qa"].drop_attrs(deep=False).copy(data=codes),
        "legend": "globcover",
    }
    settings |= {"weighting": "nearest", "end_members": "fixed"}
    for member, values in zip(("soil", "vegetation"), cover_method.FIXED_MEMBERS, strict=True):
        settings[f"red_{member}"], settings[f"nir_{member}"] = values
    counts = [scene[role].values for role in ("green", "red", "nir", "swir1", "qa")]
    names = "ndvi", "pv", "emissivity", "emissivity_tir1", "emissivity_tir2"
    peers = {"Numba": into(numba_peers.emissivity, 7, *counts, codes, peer.GAIN, peer.BIAS)}
    return scene, {"recipe": "emissivity", "settings": settings}, dict.fromkeys(names, 1e-4), peers


def warp_chain():
    """A smooth field from EPSG:3035 onto the scene's grid, bilinearly."""
    y, x = np.ogrid[:5000, :5000]
    field, corner = (2 + np.sin(x / 300) * np.cos(y / 200)).astype("f4"), (4_560_000, 3_065_000)
    grids = {"src_crs": "EPSG:3035", "src_transform": from_origin(*corner, 30, 30)}
    grids |= {"dst_crs": "EPSG:32633", "dst_transform": from_origin(WEST, NORTH, 30, 30)}
    how = {"resampling": Resampling.bilinear, "num_threads": 2, "dst_nodata": np.nan, **grids}
    out, raster = np.zeros(SHAPE, "f4"), image(field, "EPSG:3035", *corner, 30)
    peers = {"GDAL": lambda: [reproject(field, out, **how)[0] * 1e3]}
    options = {"outputs": "water_vapour", "settings": {"water_vapour": raster, "mask": "none"}}
    return landsat().drop_vars("qa"), options, {"water_vapour": 1e-3}, peers


CHAINS = {"lst": lst_chain, "tes": tes_chain, "emissivity": emissivity_chain, "warp": warp_chain}
PEERS = {"lst": ["NumPy", "xarray + Dask", "pylandtemp"], "tes": ["NumPy"], "emissivity": []}


@cache
def chain(name):
    return CHAINS[name]()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "who"),
    [
        (name, who)
        for name in CHAINS
        for who in [
            "kernels",
            "Numba" if name in PEERS else "GDAL",
            "compute",
            *PEERS.get(name, ()),
        ]
    ],
)
def test_chain(benchmark, name, who):
    scene, options, steps, peers = chain(name)
    ours, on_device = partial(tilestream.compute, scene, dtype="packed", **options), []
    expected = ours()

    def kernels():
        on_device.append(run_and_discard(scene, Options(threads=1, **options))[0].device_seconds)

    run = {"kernels": kernels, "compute": ours, **peers}[who]
    if who in peers and who != "pylandtemp":
        for (output, step), got in zip(steps.items(), run(), strict=False):
            wanted = expected[output].values / step
            agree = np.abs(np.asarray(got) - wanted)[np.isfinite(wanted)] <= 1.5
            assert agree.size > wanted.size / 3 and agree.mean() > 0.999, output
    benchmark.group = name
    benchmark.pedantic(run, rounds=7 if who in ("kernels", "Numba") else 3)
    seconds = median(on_device) if on_device else benchmark.stats["median"]
    benchmark.extra_info["mpx_per_s"] = expected[next(iter(steps))].size / seconds / 1e6
