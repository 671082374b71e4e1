"""Raw Landsat scenes to a coarse monthly mean, against odc-geo with Dask and Numba.

    python bench/coarse.py [100m|1km|memory|adding]... [--rounds N] [--warm-up N] [--work DIR]
                           [--side PIXELS] [--released] [--many N] [--under N]

100m, 1km  Four full-size scenes, against the peer.
memory     The peak of 40 such scenes at both resolutions, measured once.
adding     One more scene in a month at 1 km that holds 100 under it, and in one that holds 1.

The many scenes are links to the four, with other dates and ids. Only tilestream writes overviews.
The two sides differ at a scene's edges, so at 1 km a --side under about 2,000 fails the comparison.
"""

import json
import os
import shutil
from datetime import datetime, timedelta
from functools import partial

import numpy as np
import zarr
from harness import agreement, contest
from harness.agreement import our_store, peer_store
from harness.contest import RELEASED, Figure
from harness.stores import KELVIN_STEP, STEP
from inputs import landsat

ODC = "odc-geo + Dask + Numba"
BOUNDS = "4380000,3040000,4820000,3330000"
METRES = {"100m": 100, "1km": 1000}
MEMORY_TARGET = "under 600"  # MiB
# Two neighbouring paths on two days of August each, with how many metres east each scene is moved.
PLACES = {"east-01": 162_000, "east-17": 163_200, "west-08": 0, "west-24": 900}

# GDAL does not weigh cells by their exact areas. A shift of one pixel would put most pixels beyond
# these tolerances.
PEER_TOLERANCES = {
    "ndvi_mean": 0.02,
    "pv_mean": 0.04,
    "emissivity_mean": 0.001,
    "lst_mean": 0.5,
    "count": 0,
}
# Between two of our own results, rounding may differ by one step of the stored values.
OWN_TOLERANCES = {
    "ndvi_mean": 1.5 * STEP,
    "pv_mean": 1.5 * STEP,
    "emissivity_mean": 1.5 * STEP,
    "lst_mean": 1.5 * KELVIN_STEP,
    "count": 0,
}


def linked_copy(scene, path, attributes, east=0):
    """Copy a scene store with other attributes, `east` metres away, unless it is there.

    The bands' chunks are hard links, so they take no room. Return `path`.
    """
    if path.exists():
        return path
    unfinished = path.with_suffix(".partial")
    shutil.rmtree(unfinished, ignore_errors=True)
    changed = shutil.ignore_patterns("x")
    shutil.copytree(scene, unfinished, copy_function=os.link, ignore=changed)
    shutil.copytree(scene / "x", unfinished / "x")
    x = zarr.open_array(unfinished / "x")
    x[:] = x[:] + east

    metadata = json.loads((scene / "zarr.json").read_text())
    metadata["attributes"] |= attributes
    (unfinished / "zarr.json").unlink()  # or writing it would change the original
    (unfinished / "zarr.json").write_text(json.dumps(metadata))
    return unfinished.rename(path)


def four_scenes(scene, folder):
    """Return the scenes of PLACES."""
    scenes = []
    for name, east in PLACES.items():
        attributes = {"datetime": f"2018-08-{name[-2:]}T10:02:27Z"}
        scenes.append(linked_copy(scene, folder / f"scenes/{name}.zarr", attributes, east))
    return scenes


def repeat(scene, number):
    """Return the same pixels as another scene of the month. Each `number` has a time of its own."""
    path = scene.with_stem(f"{scene.stem}-{number:03}")
    minutes, days = divmod(number, 31)
    acquired = datetime(2018, 8, 1, 10) + timedelta(days=days, minutes=minutes)
    return linked_copy(scene, path, {"id": path.stem, "datetime": f"{acquired.isoformat()}Z"})


def monthly(out, scenes, metres, env=None):
    grid = "--crs", "EPSG:3035", "--resolution", metres, "--bounds", BOUNDS, "--period", "month"
    return contest.ours("mosaic", out, *scenes, *grid, "--set", "water_vapour=2", env=env)


def weighted_mean(weights, name):
    """Return the array that a mosaic should have, given mosaics and how often it holds each."""
    if name == "count":
        return sum(weight * our_store(path)(name).astype("i4") for path, weight in weights.items())
    total = 0
    count = 0
    for path, weight in weights.items():
        read = our_store(path)
        observations = weight * read(name.replace("_mean", "_count")).astype("f8")
        total += np.nan_to_num(observations * read(name))
        count += np.nan_to_num(observations)
    with np.errstate(invalid="ignore"):
        return total / count


def check_mean_of(out, weights):
    """Stop unless every pixel of a mosaic is the `weighted_mean` of others."""
    ours = our_store(out)
    expected = partial(weighted_mean, weights)
    among = agreement.observed(ours, expected)
    agreement.require_agreement(ours, expected, OWN_TOLERANCES, 1, "the mean of its parts", among)


def check_peer(out, theirs):
    agreement.compare_mosaics(our_store(out), peer_store(theirs), PEER_TOLERANCES, least=0.95)


def against_peer(folder, scenes, metres, arguments):
    """Race the four scenes at one resolution."""
    out = folder / "ours.zarr"
    old = folder / "released.zarr"
    theirs = folder / "peer.zarr"
    peer, released, ours = (f"{name}, {metres} m" for name in (ODC, RELEASED, "tilestream"))
    peer_job = "coarse_mosaic", theirs, BOUNDS, metres, *scenes
    contenders = {peer: partial(contest.peer, *peer_job, replacing=theirs)}
    if arguments.released:
        contenders[released] = partial(monthly, old, scenes, metres, contest.released(folder))
    contenders[ours] = partial(monthly, out, scenes, metres)
    runs = contest.race(contenders, arguments.rounds, arguments.warm_up)

    figures = [
        Figure(f"Faster than {ODC}", contest.ratios(runs, peer, ours), "4"),
        Figure(f"Whole process, faster than {ODC}", contest.ratios(runs, peer, ours, "process")),
        Figure("Peak resident, MiB", [run[ours].resident for run in runs], MEMORY_TARGET),
    ]
    if arguments.released:
        figures.append(Figure(f"Faster than {RELEASED}", contest.ratios(runs, released, ours)))
    contest.tabulate(*figures)
    check_peer(out, theirs)
    if arguments.released:
        agreement.compare_mosaics(our_store(out), our_store(old), OWN_TOLERANCES, against=RELEASED)


def memory(folder, scenes, count):
    """Print the peak memory of a mosaic of `count` scenes, at each resolution."""
    many = [repeat(scenes[number % 4], number) for number in range(count)]
    few = folder / "ours.zarr"
    out = folder / "many.zarr"
    for metres in METRES.values():
        monthly(few, scenes, metres)  # which also compiles
        name = f"tilestream, {count} scenes, {metres} m"
        (run,) = contest.race({name: partial(monthly, out, many, metres)}, rounds=1, warm_up=0)
        contest.tabulate(Figure("Peak resident, MiB", [run[name].resident], MEMORY_TARGET))
        check_mean_of(out, {few: count // 4})


def adding(folder, scenes, arguments):
    """Race adding a scene to a deep stack against adding it to a single scene."""
    under = arguments.under
    *_, held, new = scenes  # of one path, 900 m apart
    stack = [repeat(held, number) for number in range(under)]
    new = repeat(new, under)
    alone = folder / "new-alone.zarr"
    monthly(alone, [new], 1000)
    before = {depth: folder / f"holds-{depth}.zarr" for depth in (1, under)}
    after = {depth: folder / f"holds-{depth}-and-new.zarr" for depth in before}
    for depth, path in before.items():
        monthly(path, stack[:depth], 1000)

    def add(depth):
        shutil.rmtree(after[depth], ignore_errors=True)
        shutil.copytree(before[depth], after[depth])
        return contest.timed("mosaic", new, "-o", after[depth])

    contenders = {f"Adding a scene to {depth}": partial(add, depth) for depth in before}
    shallow, deep = contenders
    runs = contest.race(contenders, arguments.rounds, arguments.warm_up)
    label = f"Adding to {under}, over adding to 1"
    contest.tabulate(Figure(label, contest.ratios(runs, deep, shallow), "at most 1.5"))
    for depth, path in after.items():
        check_mean_of(path, {before[1]: depth, alone: 1})


def main():
    parser = contest.options(__doc__, rounds=5)
    contest.add_parts(parser, [*METRES, "memory", "adding"])
    contest.add_warm_up(parser)
    landsat.add_side(parser)
    parser.add_argument("--released", action="store_true", help="race the released commit too")
    parser.add_argument("--many", type=int, default=40, help="scenes, for `memory`")
    parser.add_argument("--under", type=int, default=100, help="scenes, for `adding`")
    arguments = parser.parse_args()
    if arguments.many < 4 or arguments.many % 4 or arguments.under < 2:
        parser.error("give a multiple of 4 for --many, and at least 2 for --under")

    print(landsat.PIXELS.describe())
    with contest.workplace(arguments.work) as work:
        scene_folder = landsat.scene_folder(work, arguments.shape)
        folder = scene_folder / "coarse"
        scenes = four_scenes(scene_folder / "scene.zarr", folder)
        for part in arguments.parts:
            if part == "memory":
                memory(folder, scenes, arguments.many)
            elif part == "adding":
                adding(folder, scenes, arguments)
            else:
                against_peer(folder, scenes, METRES[part], arguments)


if __name__ == "__main__":
    main()
