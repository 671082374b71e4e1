"""Runs every built-in kernel and each kind of generated program, on tiles of a few pixels.

As a script, on whatever driver its environment shows: everything.py OUT.npz [NAME...]
"""

import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import xarray as xr

import tilestream
from tests.fitness import oclgrind
from tests.scenes import VAPOUR, image, landsat, store
from tilestream.checks.catalog import CheckCatalog
from tilestream.device import compute
from tilestream.zonal.statistics import STATISTICS

SHAPE = (9, 14)
WIDE = "log_covariance_water_vapour"  # which gives values only from 17 x 17 pixels on
SMALL = {"tile": 8, "transfer": "copy", "memory": "2MiB"}
MOSAICS = {
    "bilinear": {"resampling": "bilinear", "resolution": 40, "reduce": "median,best"},
    "cubic": {"resampling": "cubic", "resolution": 40, "reduce": "std,p90"},
    "average": {"resampling": "average", "resolution": 40, "reduce": "mean,range,latest"},
    "coarse": {"resampling": "average", "resolution": 170, "outputs": "lst,ndvi"},
}


def mosaic(name):
    """Of three scenes, two are rows of one overpass."""
    with tempfile.TemporaryDirectory() as folder:
        scenes = []
        for n, overpass in enumerate("aab"):
            scene = landsat((9, 10), n, west=400000 + 45 * n).assign_attrs(overpass=overpass)
            scenes.append(store(scene, Path(folder, f"{n}.zarr")))
        options = {"crs": 3035, "outputs": "lst", "settings": VAPOUR, **SMALL, **MOSAICS[name]}
        tilestream.mosaic(scenes, Path(folder, "out.zarr"), **options)
        return {
            name: v.values for name, v in xr.open_zarr(Path(folder, "out.zarr")).items() if v.ndim
        }


def zones():
    """Stretches of a zone, with totals that are negative, and that carry beyond 32 bits."""
    random = np.random.default_rng(0)
    codes = image(random.integers(1, 4, (SHAPE[0], 4), "u1").repeat(4, axis=1)[:, : SHAPE[1]])
    counts = image(random.integers(-30000, 30000, SHAPE, "i2"), scale_factor=0.01)
    product = xr.Dataset(
        {"packed": counts, "plain": image(random.normal(0, 9, SHAPE).astype("f4"))}
    )
    table = tilestream.zone_statistics(product, codes, **SMALL)
    return {name: table[name].to_numpy("f8") for name in STATISTICS}


def control_points():
    """Each metre of height moves a pixel, also of the QA band, by a hundredth of a column."""
    random = np.random.default_rng(0)
    column, row, z = random.uniform(0, (SHAPE[1], SHAPE[0], 200), (9, 3)).T
    x, y = 400010 + 30 * (column - z / 100) + row, 5600000 - 30 * row
    dem = image(random.uniform(0, 200, (8, 10)).astype("f4"), west=399900, pixel=(60, -60))
    with tempfile.TemporaryDirectory() as folder:
        points, header = Path(folder, "points.csv"), "column,row,x,y,z"
        np.savetxt(points, np.c_[column, row, x, y, z], "%.4f", ",", header=header, comments="")
        settings = {"control_points": points, "dem": dem}
        made = tilestream.compute(
            landsat(SHAPE), outputs="ndvi,quality", settings=settings, **SMALL
        )
    return {name: values.values for name, values in made.items()}


def runs(plugins=()):
    subjects = CheckCatalog(plugins)
    found = {
        name: partial(subjects.case(name, None).results, SHAPE, **SMALL)
        for name in subjects.select_names([])
    }
    for name, side in ((WIDE, 9), (f"{WIDE}+values", 17)):
        found[name] = partial(subjects.case(WIDE, None).results, (side, side), **SMALL)
    found |= {"zones": zones, "control_points": control_points}
    return found | {f"mosaic+{name}": partial(mosaic, name) for name in MOSAICS}


class _Built(Exception):
    pass


def program_of(run):
    """The source of the first program that a run builds."""

    def stop(context, source):
        raise _Built(source)

    with mock.patch.object(compute, "build", stop):
        try:
            run()
        except _Built as built:
            return built.args[0]
    raise AssertionError("nothing was built")


def every_program_of(run):
    """The sources of all the programs that a run builds, which goes on to its end."""
    with mock.patch.object(compute, "build", wraps=compute.build) as build:
        run()
    return list(dict.fromkeys(call.args[1] for call in build.call_args_list))


if __name__ == "__main__":
    warnings.simplefilter("ignore", tilestream.TilestreamWarning)
    out, results = Path(sys.argv[1]), {"driver": tilestream.devices()[0].driver}
    if "Oclgrind" in results["driver"]:
        oclgrind.adapt()
    every = runs(list(out.parent.glob("plugins")))
    for name in sys.argv[2:] or every:
        print(f"running {name}", file=sys.stderr, flush=True)
        results |= {f"{name} {output}": values for output, values in every[name]().items()}
    np.savez(out, **results)
