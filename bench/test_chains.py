"""Pixel chains in memory, beside their peers: pytest bench/test_chains.py [--side PIXELS]

Every peer has all the cores, and its results are compared with tilestream's before it is timed.
"kernels" is the device's time on buffers that it has, as Numba has its arrays.
"""

from collections.abc import Callable
from functools import cache, partial
from statistics import median
from typing import NamedTuple

import numpy as np
import pylandtemp
import pytest
import xarray as xr
from harness import CORES, agreement
from harness.stores import STEP, unpacked
from inputs import landsat, thermal
from inputs.acquisition import BANDS
from inputs.simulated import GLOBCOVER_CODES, image
from peers import cover_method, lst, numba_chains, tes
from peers.strips import in_strips
from rasterio.transform import from_origin
from rasterio.warp import Resampling, reproject

import tilestream
from tilestream.checks.synthetic import run_and_discard
from tilestream.products.options import Options

CRS = "EPSG:32633"
CORNER = 400_000, 5_600_000
CONTENDERS = {
    "lst": ["kernels", "Numba", "compute", "NumPy", "xarray + Dask", "pylandtemp"],
    "tes": ["kernels", "Numba", "compute", "NumPy"],
    "emissivity": ["kernels", "Numba", "compute"],
    "warp": ["kernels", "GDAL", "compute"],
}
# pylandtemp has other emissivities, almost no water vapour and no mask. So only its temperature is
# compared, and only where tilestream has one.
PYLANDTEMP_TOLERANCE = 3  # K


class Chain(NamedTuple):
    """One job, for tilestream and for its peers."""

    scene: xr.Dataset
    options: dict  # of tilestream.compute
    steps: dict[str, float]  # the outputs that are compared, each with its step when packed
    # Each returns those outputs first, in their order: as int16 if packed, or else as floats.
    peers: dict[str, Callable]


@cache
def landsat_scene(side):
    bands = {}
    for role, counts in landsat.bands((side, side)):
        bands[role] = image(counts, CRS, *CORNER, 30).assign_attrs(BANDS[role].attributes)
    return xr.Dataset(bands, attrs={"sensor": "landsat-8"})


def into_planes(function, planes, *arguments):
    """Return a peer that runs one of `numba_chains`, into the same array each time."""
    out = np.zeros((planes, *arguments[0].shape[-2:]), "i2")

    def run():
        function(*arguments, out)
        return out

    return run


def lst_chain(side):
    """Return the `lst` recipe with a given water vapour."""
    scene = landsat_scene(side)
    counts = [scene[role].values for role in lst.INPUTS]
    lazy = lst.lazy_product(lst.numpy_tile, [scene[role].chunk(1024) for role in lst.INPUTS])
    floats = [scene[role].values.astype("f4") for role in ("tir1", "tir2", "red", "nir")]

    def split_window(*strips):
        return [pylandtemp.split_window(*strips, "jiminez-munoz", "xiaolei")]

    peers = {
        "Numba": into_planes(numba_chains.lst, 5, *counts),
        "NumPy": partial(lst.numpy_tile, *counts, threads=CORES),
        "xarray + Dask": lambda: [result.values for result in lazy.compute().values()],
        "pylandtemp": partial(in_strips, split_window, ["f4"], *floats, threads=CORES),
    }
    return Chain(scene, {"settings": {"water_vapour": lst.VAPOUR}}, lst.OUTPUTS, peers)


def tes_chain(side):
    """Return the `tes` recipe, on a quarter of the pixels, since it is slow."""
    scene = thermal.make_scene(side // 2)
    counts = np.stack([scene[role].values for role in thermal.ROLES])
    peers = {
        "Numba": into_planes(numba_chains.tes, 8, counts),
        "NumPy": partial(tes.numpy_tes, *counts, threads=CORES),
    }
    return Chain(scene, {"recipe": "tes", "settings": thermal.settings()}, tes.OUTPUTS, peers)


def emissivity_chain(side):
    """Return the cover method with fixed end members, and a map on the scene's grid."""
    scene = landsat_scene(side)
    patches = np.random.default_rng(0).choice(GLOBCOVER_CODES, (side // 8, side // 8))
    codes = patches.repeat(8, 0).repeat(8, 1)
    settings = {
        "landcover": scene["qa"].drop_attrs(deep=False).copy(data=codes),
        "legend": "globcover",
        "weighting": "nearest",
        "end_members": "fixed",
    }
    for member, (red, nir) in zip(("soil", "vegetation"), cover_method.FIXED_MEMBERS, strict=True):
        settings[f"red_{member}"] = red
        settings[f"nir_{member}"] = nir

    counts = [scene[role].values for role in ("green", "red", "nir", "swir1", "qa")]
    peers = {"Numba": into_planes(numba_chains.emissivity, 7, *counts, codes, lst.GAIN, lst.BIAS)}
    steps = dict.fromkeys(("ndvi", "pv", "emissivity", "emissivity_tir1", "emissivity_tir2"), STEP)
    return Chain(scene, {"recipe": "emissivity", "settings": settings}, steps, peers)


def warp_chain(side):
    """Return the bilinear warp of a smooth field from EPSG:3035 onto the scene's grid."""
    y, x = np.ogrid[:5000, :5000]
    field = (2 + np.sin(x / 300) * np.cos(y / 200)).astype("f4")
    field_corner = 4_560_000, 3_065_000
    out = np.zeros((side, side), "f4")

    def with_gdal():
        reproject(
            field,
            out,
            src_crs="EPSG:3035",
            src_transform=from_origin(*field_corner, 30, 30),
            dst_crs=CRS,
            dst_transform=from_origin(*CORNER, 30, 30),
            dst_nodata=np.nan,
            resampling=Resampling.bilinear,
            num_threads=CORES,
        )
        return [out]

    settings = {"water_vapour": image(field, "EPSG:3035", *field_corner, 30), "mask": "none"}
    options = {"outputs": "water_vapour", "settings": settings}
    scene = landsat_scene(side).drop_vars("qa")
    return Chain(scene, options, {"water_vapour": 1e-3}, {"GDAL": with_gdal})


CHAINS = {"lst": lst_chain, "tes": tes_chain, "emissivity": emissivity_chain, "warp": warp_chain}


@cache
def make_chain(name, side):
    return CHAINS[name](side)


def check(product, results, steps, peer):
    """Stop unless a peer's results agree with tilestream's product, to one step of packing."""
    for name in steps:
        if np.isfinite(product[name].values).mean() <= 1 / 3:
            raise SystemExit(f"{name} has too little data to compare")
    if peer == "pylandtemp":
        has_value = np.isfinite(product["lst"].values)
        theirs = {"lst": results[0]}
        tolerances = {"lst": PYLANDTEMP_TOLERANCE}
        agreement.require_agreement(
            product.get, theirs.get, tolerances, against=peer, among=has_value
        )
        return

    theirs = {}
    for (name, step), values in zip(steps.items(), results[: len(steps)], strict=True):
        theirs[name] = unpacked(values, step) if values.dtype == "i2" else values
    tolerances = {name: 1.5 * step for name, step in steps.items()}
    agreement.require_agreement(product.get, theirs.get, tolerances, against=peer)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("name", "who"), [(name, who) for name, contenders in CONTENDERS.items() for who in contenders]
)
def test_chain(benchmark, pytestconfig, name, who):
    """Time one contender on one chain, and note its pixels a second for the report."""
    scene, options, steps, peers = make_chain(name, pytestconfig.getoption("side"))
    compute = partial(tilestream.compute, scene, dtype="packed", **options)
    product = compute()
    if who in peers:
        check(product, peers[who](), steps, who)

    device_seconds = []

    def kernels():
        device_seconds.append(
            run_and_discard(scene, Options(threads=1, **options))[0].device_seconds
        )

    contenders = {"kernels": kernels, "compute": compute, **peers}
    benchmark.group = name
    benchmark.pedantic(contenders[who], rounds=7 if who in ("kernels", "Numba") else 3)
    if benchmark.disabled:
        return
    seconds = median(device_seconds) if who == "kernels" else benchmark.stats["median"]
    benchmark.extra_info["mpx_per_s"] = product[next(iter(steps))].size / seconds / 1e6
