"""The standard Landsat chain, ten indices and zone statistics on a full scene, against peers.

    python bench/standard.py [chain|indices|zones]... [--rounds N] [--warm-up N] [--work DIR]
                             [--side PIXELS]

Each part fails unless both sides' results agree, so that they are seen to do the same work.
"""

from functools import partial

import numpy as np
import pandas as pd
from harness import agreement, contest
from harness.contest import Figure
from harness.stores import KELVIN_STEP, STEP
from inputs import landsat
from inputs.standard import SAMPLES, inputs_folder
from peers.indices import FLOATS, PACKED
from peers.standard_chain import TAU

# Packed values may differ by one step, and corrected reflectances by two.
CHAIN_TOLERANCES = {
    **{f"reflectance_{role}": 2.5 * STEP for role in TAU},
    "bt_tir1": 1.5 * KELVIN_STEP,
    "lst": 1.5 * KELVIN_STEP,
    "quality": 0,
}
INDEX_TOLERANCES = dict.fromkeys(PACKED, 1.5 * STEP) | dict.fromkeys(FLOATS, 1e-3)
ZONE_STATISTICS = ["mean", "min", "max", "std"]
ZONE_TOLERANCE = 1e-6  # the tables have seven digits


def check_product(folder, tolerances):
    ours = agreement.our_store(folder / "ours.zarr")
    agreement.compare(ours, agreement.peer_store(folder / "peer.zarr"), tolerances)


def check_zones(our_table, peer_table):
    """Stop unless two tables have the same counts and statistics; return the largest difference."""
    ours = pd.read_csv(our_table, index_col="zone")
    theirs = pd.read_csv(peer_table, names=["zone", "count", *ZONE_STATISTICS], index_col="zone")
    # Each side has its own way to write a zone without pixels.
    ours = ours[ours["count"] > 0]
    theirs = theirs[theirs["count"] > 0]
    if ours.empty or ours["count"].to_dict() != theirs["count"].to_dict():
        raise SystemExit(f"the counts differ between {our_table} and {peer_table}")
    difference = np.abs((ours[ZONE_STATISTICS] - theirs[ZONE_STATISTICS]).to_numpy()).max()
    if not difference <= ZONE_TOLERANCE:  # so NaN fails too
        raise SystemExit(f"the statistics differ by {difference:.1e} in {peer_table}")
    return difference


def race_product(folder, arguments, peer_name, peer_job, our_job):
    """Race `tilestream run` against a peer; return the rounds and the figure that compares them."""
    theirs = folder / "peer.zarr"
    contenders = {
        peer_name: partial(contest.peer, *peer_job, theirs, replacing=theirs),
        "tilestream": partial(contest.ours, "run", folder / "ours.zarr", *our_job),
    }
    runs = contest.race(contenders, arguments.rounds, arguments.warm_up)
    return runs, Figure(
        f"Faster than {peer_name}", contest.ratios(runs, peer_name, "tilestream"), "4"
    )


def chain(folder, arguments):
    """Race the `landsat-standard` recipe."""
    job = [folder / "scene.zarr", "--recipe=landsat-standard", "--set=water_vapour=2"]
    job += [f"--set={name}={folder}/beside.zarr/{name}" for name in ("dem", "reference")]
    runs, speed = race_product(
        folder, arguments, "NumPy under Dask", ("standard_chain", folder), job
    )
    resident = [run["tilestream"].resident / 1024 for run in runs]
    contest.tabulate(speed, Figure("Peak resident, GiB", resident, "under 1"))
    check_product(folder, CHAIN_TOLERANCES)


def indices(folder, arguments):
    """Race ten indices at once."""
    scene = folder / "scene.zarr"
    job = scene, "--recipe=indices", f"--outputs={','.join(INDEX_TOLERANCES)},quality"
    runs, speed = race_product(folder, arguments, "xarray with Dask", ("indices", scene), job)
    contest.tabulate(speed)
    check_product(folder, INDEX_TOLERANCES)
    stats = runs[0]["tilestream"].stats
    print(
        f"\n{stats['kernel_launches']} launches for {stats['tiles'] - stats['empty_tiles']} tiles."
    )


def zones(folder, arguments):
    """Race the statistics of NDVI by zone."""
    ndvi = folder / "ndvi.zarr"
    if not ndvi.exists():
        contest.ours("run", ndvi, folder / "scene.zarr", "--outputs=ndvi", "--set=mask=none")
    our_table = folder / "ours.csv"
    job = ndvi, "--zones", folder / "beside.zarr/zones", "-o", our_table, "--overwrite"
    methods = {"flox with Dask": "flox", "`numpy.bincount`": "bincount"}

    contenders = {}
    for name, method in methods.items():
        contenders[name] = partial(contest.peer, "zones", method, folder, folder / f"{method}.csv")
    contenders["tilestream"] = partial(contest.timed, "zones", *job)
    runs = contest.race(contenders, arguments.rounds, arguments.warm_up)

    leads = [min(run[name].seconds for name in methods) / run["tilestream"].seconds for run in runs]
    contest.tabulate(Figure("Faster than the faster of them", leads, "3"))
    worst = max(check_zones(our_table, folder / f"{method}.csv") for method in methods.values())
    print(f"\nThe counts are the same, and no other figure differs by more than {worst:.0e}.")


def main():
    parts = {"chain": chain, "indices": indices, "zones": zones}
    parser = contest.options(__doc__, rounds=5)
    contest.add_parts(parser, list(parts))
    contest.add_warm_up(parser)
    landsat.add_side(parser)
    arguments = parser.parse_args()
    used = SAMPLES if "chain" in arguments.parts else [landsat.PIXELS]
    print(*(sample.describe() for sample in used))
    with contest.workplace(arguments.work) as work:
        folder = inputs_folder(work, arguments.shape)
        for name in arguments.parts:
            parts[name](folder, arguments)


if __name__ == "__main__":
    main()
