"""The standard Landsat chain, ten indices and zone statistics on a full scene, against peers.

    python bench/standard.py chain|indices|zones [--rounds N] [--work DIR]

Each ends by comparing the results, so that both sides are seen to do the same work.
"""

import json
import shutil
from pathlib import Path

import contest
import numpy as np
import zarr

PEER = Path(__file__).with_name("standard_peer.py")
TEN = "ndvi,ndmi,ndi7,ndsi,bsi,evi,savi,msavi2,gemi,msi,quality"


def peer(mode, work, out):
    shutil.rmtree(out, ignore_errors=True)
    return contest.peer(PEER, mode, work, out)


def agreeing(work, name, within):
    """The share of pixels at which both have no value, or values `within` of each other."""
    ours, theirs = (zarr.open_array(work / f"{who}.zarr" / name) for who in ("ours", "peer"))
    a, b = ours[...], theirs[...]
    shift = ours.attrs.get("add_offset", 0) / ours.attrs.get("scale_factor", 1)
    same = np.isclose(a + np.float32(shift), b, rtol=0, atol=within, equal_nan=True) | (a == b)
    return f"`{name}` at {100 * same.mean():.2f} %"


def against(name, part, work, options, rounds):
    """The rounds of `run` and its peer, and the row that compares them."""
    contenders = {
        name: lambda: peer(part, work, work / "peer.zarr"),
        "tilestream": lambda: contest.ours("run", work / "ours.zarr", *options),
    }
    runs = contest.race(contenders, rounds)
    return runs, (f"Faster than {name}", contest.ratios(runs, name, "tilestream"), "4")


def chain(work, rounds):
    settings = [f"--set={name}={work}/beside.zarr/{name}" for name in ("dem", "reference")]
    options = work / "scene.zarr", "--recipe=landsat-standard", "--set=water_vapour=2", *settings
    runs, speed = against("NumPy under Dask", "chain", work, options, rounds)
    resident = [run["tilestream"].resident / 1024 for run in runs]
    contest.tabulate(speed, ("Peak resident, GiB", resident, "under 1"))
    shares = (
        agreeing(work, *each) for each in (("reflectance_nir", 2), ("lst", 1), ("quality", 0))
    )
    print(f"\nThe results agree, to two steps of packing, in {', '.join(shares)} of the pixels.")


def indices(work, rounds):
    options = work / "scene.zarr", "--recipe=indices", f"--outputs={TEN}"
    runs, speed = against("xarray with Dask", "indices", work, options, rounds)
    contest.tabulate(speed)
    stats = runs[0]["tilestream"].stats
    launches, tiles = stats["kernel_launches"], stats["tiles"] - stats["empty_tiles"]
    shares = f"{agreeing(work, 'bsi', 1)} and {agreeing(work, 'gemi', 1e-3)}"
    print(f"\n{launches} launches for {tiles} tiles. The results agree in {shares} of the pixels.")


def zones(work, rounds):
    if not (work / "ndvi.zarr").exists():
        contest.ours(
            "run", work / "ndvi.zarr", work / "scene.zarr", "--outputs=ndvi", "--set=mask=none"
        )

    def ours():
        line = (
            "zones",
            work / "ndvi.zarr",
            "--zones",
            work / "beside.zarr/zones",
            "-o",
            work / "ours.csv",
        )
        _, process, resident = contest.spawn(
            "-m", "tilestream", *line, "--overwrite", "-q", "--stats", work / "ours.json"
        )
        return contest.Timing(
            json.loads((work / "ours.json").read_text())["seconds"], process, resident, {}
        )

    runs = contest.race(
        {
            "flox with Dask": lambda: peer("flox", work, work / "peer.csv"),
            "`numpy.bincount`": lambda: peer("bincount", work, work / "peer.csv"),
            "tilestream": ours,
        },
        rounds,
    )
    both = (contest.ratios(runs, name, "tilestream") for name in list(runs[0])[:2])
    contest.tabulate(("Faster than the faster of them", list(map(min, *both)), "3"))
    mine = np.genfromtxt(work / "ours.csv", delimiter=",", skip_header=1, usecols=range(4, 9))
    theirs = np.genfromtxt(work / "peer.csv", delimiter=",", usecols=range(1, 6))
    worst = np.nanmax(abs(mine - theirs))
    print(f"\nIn {len(mine)} zones, no figure differs by more than {worst:.0e}.")


def main():
    parser = contest.options(__doc__, rounds=5)
    parser.add_argument("part", choices=("chain", "indices", "zones"))
    given = parser.parse_args()
    with contest.workplace(given.work, "standard") as work:
        if not (work / "beside.zarr/zones").exists():
            contest.spawn(Path(__file__).with_name("standard_inputs.py"), work)
        globals()[given.part](work, given.rounds)


if __name__ == "__main__":
    main()
