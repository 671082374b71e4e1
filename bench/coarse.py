"""Raw Landsat scenes to a coarse monthly mean, against odc-geo with Dask and Numba.

    python bench/coarse.py [100m|1km|memory|adding]... [--rounds N] [--warm-up N] [--work DIR]
                           [--released] [--many N] [--under N]

100m, 1km  Four full-size scenes, against the peer.
memory     The peak of 40 such scenes at both resolutions, measured once.
adding     One more scene in a month at 1 km that holds 100 under it, and in one that holds 1.

The many scenes are links to the four, with other dates and ids. Only tilestream writes overviews.
"""

import json
import os
import shutil
import sys
from contextlib import redirect_stdout
from datetime import datetime, timedelta
from functools import partial

import composites
import contest
import numpy as np
import yardstick
from composites import LST_STEP, STEP
from contest import RELEASED, SHARED

PEER = SHARED / "yardstick/coarse_mosaic.py"
ODC = "odc-geo + Dask + Numba"
BOUNDS = "4380000,3040000,4820000,3330000"  # the peer's
METRES = {"100m": 100, "1km": 1000}
MEMORY_TARGET = "under 600"  # MiB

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
    "lst_mean": 1.5 * LST_STEP,
    "count": 0,
}


def four_scenes(work):
    """The peer's scenes: two dates of an eastern path, and then two of a western one."""
    yardstick.make_scene(work)
    if len(list(work.glob("four/*.zarr"))) < 4:
        contest.spawn(PEER, "scenes", work)
    return sorted(work.glob("four/*.zarr"))


def repeat(scene, folder, number):
    """The same pixels as another scene of the month. Each `number` has a time of its own."""
    path = folder / f"{scene.stem}-{number:03}.zarr"
    if path.exists():
        return path
    unfinished = path.with_suffix(".partial")
    shutil.rmtree(unfinished, ignore_errors=True)
    shutil.copytree(scene, unfinished, copy_function=os.link)

    minutes, days = divmod(number, 31)
    acquired = datetime(2018, 8, 1, 10) + timedelta(days=days, minutes=minutes)
    metadata = json.loads((scene / "zarr.json").read_text())
    metadata["attributes"] |= {"id": path.stem, "datetime": f"{acquired.isoformat()}Z"}
    (unfinished / "zarr.json").unlink()  # or writing it would change the original
    (unfinished / "zarr.json").write_text(json.dumps(metadata))
    return unfinished.rename(path)


def monthly(out, scenes, metres, env=None):
    grid = "--crs", "EPSG:3035", "--resolution", metres, "--bounds", BOUNDS, "--period", "month"
    return contest.ours("mosaic", out, *scenes, *grid, *yardstick.VAPOUR, env=env)


def read_weighted_mean(weights, name):
    """The array that a mosaic should have, given mosaics and how often it holds their scenes."""
    total = 0
    count = 0
    for path, weight in weights.items():
        if name == "count":
            count += weight * composites.read(path, name).astype("i4")
            continue
        seen = weight * composites.read(path, name.replace("_mean", "_count")).astype("f8")
        total += np.nan_to_num(seen * composites.read(path, name))
        count += np.nan_to_num(seen)
    if name == "count":
        return count
    with np.errstate(invalid="ignore"):
        return total / count


def require_mean_of(out, weights):
    """Stops unless every pixel agrees, so its table is no news for the report."""
    against = "the mean of its parts"
    with redirect_stdout(sys.stderr):
        composites.compare(out, weights, OWN_TOLERANCES, 1, read_weighted_mean, against)


def against_peer(work, folder, scenes, metres, given):
    out = folder / "ours.zarr"
    old = folder / "released.zarr"
    theirs = folder / "peer.zarr"
    peer, released, ours = (f"{name}, {metres} m" for name in (ODC, RELEASED, "tilestream"))
    contenders = {peer: partial(contest.peer, PEER, "peer", work, metres, theirs)}
    if given.released:
        contenders[released] = partial(monthly, old, scenes, metres, contest.released(folder))
    contenders[ours] = partial(monthly, out, scenes, metres)
    runs = contest.race(contenders, given.rounds, given.warm_up)

    rows = [
        (f"Faster than {ODC}", contest.ratios(runs, peer, ours), "4"),
        (f"Whole process, faster than {ODC}", contest.ratios(runs, peer, ours, "process"), ""),
        ("Peak resident, MiB", [run[ours].resident for run in runs], MEMORY_TARGET),
    ]
    if given.released:
        rows.append((f"Faster than {RELEASED}", contest.ratios(runs, released, ours), ""))
    contest.tabulate(*rows)
    composites.compare(out, theirs, PEER_TOLERANCES, 0.95, composites.read_yardstick)
    if given.released:
        composites.compare(out, old, OWN_TOLERANCES, 0.999, against=RELEASED)


def memory(folder, scenes, count):
    many = [repeat(scenes[number % 4], folder / "scenes", number) for number in range(count)]
    few = folder / "ours.zarr"
    out = folder / "many.zarr"
    for metres in METRES.values():
        monthly(few, scenes, metres)  # which also compiles
        name = f"tilestream, {count} scenes, {metres} m"
        (run,) = contest.race({name: partial(monthly, out, many, metres)}, rounds=1, warm_up=0)
        contest.tabulate(("Peak resident, MiB", [run[name].resident], MEMORY_TARGET))
        require_mean_of(out, {few: count // 4})


def adding(folder, scenes, under, given):
    *_, held, new = scenes  # of one path, 900 m apart
    stack = [repeat(held, folder / "scenes", number) for number in range(under)]
    new = repeat(new, folder / "scenes", under)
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
    runs = contest.race(contenders, given.rounds, given.warm_up)
    label = f"Adding to {under}, over adding to 1"
    contest.tabulate((label, contest.ratios(runs, deep, shallow), "at most 1.5"))
    for depth, path in after.items():
        require_mean_of(path, {before[1]: depth, alone: 1})


def main():
    parser = contest.options(__doc__, rounds=5)
    contest.add_parts(parser, [*METRES, "memory", "adding"])
    contest.add_warm_up(parser)
    parser.add_argument("--released", action="store_true", help="race the released commit too")
    parser.add_argument("--many", type=int, default=40, help="scenes, for `memory`")
    parser.add_argument("--under", type=int, default=100, help="scenes, for `adding`")
    given = parser.parse_args()
    if given.many < 4 or given.many % 4 or given.under < 2:
        parser.error("give a multiple of 4 for --many, and at least 2 for --under")
    with contest.workplace(given.work) as work:
        scenes = four_scenes(work)
        folder = work / "coarse"
        folder.mkdir(exist_ok=True)
        for part in given.parts:
            if part == "memory":
                memory(folder, scenes, given.many)
            elif part == "adding":
                adding(folder, scenes, given.under, given)
            else:
                against_peer(work, folder, scenes, METRES[part], given)


if __name__ == "__main__":
    main()
