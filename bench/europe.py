"""A month of AATSR over Europe to mean emissivity at 1 km, against NumPy with pyresample.

    python bench/europe.py [--rounds N] [--work DIR] [--tenth] [--no-peer] [--no-release]
                           [--passes N] [--rows N]

The peer, the released commit and tilestream are given every tenth pass; then tilestream takes them
all. Only tilestream writes overviews. The peer's memory is that of the largest of its processes.
"""

from functools import partial

from harness import agreement, contest
from harness.agreement import our_store, peer_store
from harness.contest import RELEASED, Figure
from inputs.europe import BOUNDS, LAND_COVER, PASSES, make_map, make_passes

PYRESAMPLE = "NumPy + pyresample"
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
    """Make the mosaic of some passes with tilestream, and return its timing."""
    grid = "--crs", "EPSG:3035", "--resolution", 1000, "--bounds", BOUNDS, "--period", "month"
    recipe = "--recipe=emissivity", f"--set=landcover={landcover}", "--set=legend=globcover"
    job = *passes, *grid, *recipe, "--reduce", "mean", *options
    return contest.ours("mosaic", out, *job, env=env)


def check_peer(out, theirs):
    """Stop unless 95 % of the pixels agree.

    The Earth's turning skews a pass by 3.5 degrees, so for 2 % of the observations the nearest
    centre is not that of the cell under the pixel; and a pixel has up to a dozen observations.
    """
    agreement.compare_mosaics(our_store(out), peer_store(theirs), TOLERANCES, least=0.95)


def tenth(work, passes, landcover, arguments):
    """Race the contenders on some passes, by nearest neighbours."""
    out = work / "ours.zarr"
    old = work / "released.zarr"
    theirs = work / "peer.zarr"
    names = PYRESAMPLE, RELEASED, "tilestream"
    peer, released, ours = (f"{name}, {len(passes)} passes" for name in names)

    def compiled(store, env=None):
        # One pass compiles the programs, in less time than a round to warm up would take.
        monthly(store, passes[:1], landcover, "--resampling", "nearest", env=env)
        return partial(monthly, store, passes, landcover, "--resampling", "nearest", env=env)

    contenders = {}
    if not arguments.no_peer:
        peer_job = "europe", theirs, BOUNDS, landcover, *passes
        contenders[peer] = partial(contest.peer, *peer_job, replacing=theirs)
    if not arguments.no_release:
        contenders[released] = compiled(old, contest.released(work))
    contenders[ours] = compiled(out)
    runs = contest.race(contenders, arguments.rounds, warm_up=0)

    figures = []
    if released in contenders:
        figures.append(
            Figure(f"Faster than {RELEASED}", contest.ratios(runs, released, ours), "1.7")
        )
    resident = [run[ours].resident / 1024 for run in runs]
    figures.append(Figure("Peak resident, GiB", resident, "under 1"))
    if peer in contenders:
        figures.append(Figure(f"Faster than {PYRESAMPLE}", contest.ratios(runs, peer, ours), "8"))
    contest.tabulate(*figures)

    if released in contenders:
        agreement.compare_mosaics(our_store(out), our_store(old), TOLERANCES, against=RELEASED)
    if peer in contenders:
        check_peer(out, theirs)


def whole_month(work, passes, landcover, rounds):
    """Print what tilestream alone takes for all the passes."""
    out = work / "month.zarr"
    name = f"tilestream, {len(passes)} passes"
    monthly(out, passes[:1], landcover)  # compiles
    runs = contest.race({name: partial(monthly, out, passes, landcover)}, rounds, warm_up=0)
    contest.tabulate(
        Figure("Seconds", [run[name].seconds for run in runs]),
        Figure("Peak resident, GiB", [run[name].resident / 1024 for run in runs], "under 2"),
    )


def main():
    parser = contest.options(__doc__, rounds=3)
    parser.add_argument("--tenth", action="store_true", help="make and run only the comparison")
    parser.add_argument("--no-peer", action="store_true", help="leave out NumPy, which is slow")
    parser.add_argument("--no-release", action="store_true", help="leave out the released commit")
    parser.add_argument("--passes", type=int, default=PASSES, help="the month's first so many")
    parser.add_argument("--rows", type=int, default=5000, help="the length of a pass, in km")
    arguments = parser.parse_args()
    rows = arguments.rows
    numbers = range(arguments.passes)
    print(LAND_COVER.describe())
    with contest.workplace(arguments.work, f"europe-{LAND_COVER.kind}-{rows}") as work:
        landcover = make_map(work, rows)
        tenth(work, make_passes(work, rows, numbers[::10]), landcover, arguments)
        if not arguments.tenth:
            whole_month(work, make_passes(work, rows, numbers), landcover, arguments.rounds)


if __name__ == "__main__":
    main()
