"""A month of AATSR over Europe to mean emissivity at 1 km, against NumPy with pyresample.

    python bench/europe.py [--rounds N] [--work DIR] [--tenth] [--no-peer] [--passes N] [--rows N]

The peer, the released commit and tilestream are given every tenth pass; then tilestream takes them
all. Only tilestream writes overviews. The peer's memory is that of the largest of its processes.
"""

from pathlib import Path

import composites
import contest
from contest import RELEASED
from europe_inputs import PASSES, make_map, make_passes

PEER = Path(__file__).with_name("europe_peer.py")
BOUNDS = "2500000,1400000,7400000,5500000"
TOLERANCES = {
    "ndvi_mean": 2e-4,
    "pv_mean": 1e-3,
    "emissivity_mean": 3e-4,
    "emissivity_tir1_mean": 3e-4,
    "emissivity_tir2_mean": 3e-4,
    "landcover_mode": 0,
    "count": 0,
}


def monthly(out, passes, landcover, *options, env=None):
    grid = "--crs", "EPSG:3035", "--resolution", 1000, "--bounds", BOUNDS, "--period", "month"
    recipe = "--recipe=emissivity", f"--set=landcover={landcover}", "--set=legend=globcover"
    job = *passes, *grid, *recipe, "--reduce", "mean", *options
    return contest.ours("mosaic", out, *job, env=env)


def tenth(work, passes, landcover, rounds, with_peer):
    out = work / "ours.zarr"
    old = work / "released.zarr"
    theirs = work / "peer.zarr"
    names = "NumPy + pyresample", RELEASED, "tilestream"
    peer, released, ours = (f"{name}, {len(passes)} passes" for name in names)
    nearest = "--resampling", "nearest"
    release = contest.released(work)

    contenders = {}
    if with_peer:
        contenders[peer] = lambda: contest.peer(PEER, theirs, BOUNDS, landcover, *passes)
    contenders[released] = lambda: monthly(old, passes, landcover, *nearest, env=release)
    contenders[ours] = lambda: monthly(out, passes, landcover, *nearest)
    # One pass compiles the programs, in less time than a round to warm up would take.
    monthly(old, passes[:1], landcover, *nearest, env=release)
    monthly(out, passes[:1], landcover, *nearest)
    runs = contest.race(contenders, rounds, warm_up=0)

    rows = [
        (f"Faster than {RELEASED}", contest.ratios(runs, released, ours), "1.7"),
        ("Peak resident, GiB", [run[ours].resident / 1024 for run in runs], "under 1"),
    ]
    if with_peer:
        rows.append(("Faster than NumPy + pyresample", contest.ratios(runs, peer, ours), "8"))
    contest.tabulate(*rows)
    composites.compare(out, old, TOLERANCES, least=0.999, against=RELEASED)
    if not with_peer:
        return
    # The Earth's turning skews a pass by 3.5 degrees, so for 2 % of the observations the nearest
    # centre is not that of the cell under the pixel; and a pixel has up to a dozen observations.
    composites.compare(out, theirs, TOLERANCES, least=0.95)


def whole_month(work, passes, landcover, rounds):
    out, name = work / "month.zarr", f"tilestream, {len(passes)} passes"
    monthly(out, passes[:1], landcover)  # compiles
    runs = contest.race({name: lambda: monthly(out, passes, landcover)}, rounds, warm_up=0)
    contest.tabulate(
        ("Seconds", [run[name].seconds for run in runs], ""),
        ("Peak resident, GiB", [run[name].resident / 1024 for run in runs], "under 2"),
    )


def main():
    parser = contest.options(__doc__, rounds=3)
    parser.add_argument("--tenth", action="store_true", help="make and run only the comparison")
    parser.add_argument("--no-peer", action="store_true", help="leave out NumPy, which is slow")
    parser.add_argument("--passes", type=int, default=PASSES, help="the month's first so many")
    parser.add_argument("--rows", type=int, default=5000, help="the length of a pass, in km")
    given = parser.parse_args()
    with contest.workplace(given.work, f"europe-{given.rows}") as work:
        landcover, numbers = make_map(work, given.rows), range(given.passes)
        passes = make_passes(work, given.rows, numbers[::10])
        tenth(work, passes, landcover, given.rounds, with_peer=not given.no_peer)
        if not given.tenth:
            whole_month(work, make_passes(work, given.rows, numbers), landcover, given.rounds)


if __name__ == "__main__":
    main()
