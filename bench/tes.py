"""The `tes` recipe against float32 NumPy: in memory, and from Zarr to Zarr under Dask.

    python bench/tes.py [--rounds N] [--side PIXELS]

Contenders run in turn within each round, so a change in the machine's load falls on all of them.
Ratios are medians of each round's ratio. NumPy works on a few rows at a time, which stay in the
cache, and both sides have all the cores.
"""

import tempfile
import warnings
from pathlib import Path
from statistics import median

from harness import CORES, agreement, contest
from harness.stores import CHUNK, CODEC
from inputs import thermal
from peers import tes as peer

import tilestream

TOLERANCES = {name: 1.5 * step for name, step in peer.OUTPUTS.items()}
OPTIONS = {"recipe": "tes", "settings": thermal.settings()}


def race(ours, theirs, rounds):
    """Time two functions in turn; return each round's two seconds, and the last round's results.

    Each function is given the round's number. A first round, which compiles and imports, is not
    counted.
    """
    seconds = []
    for number in range(1 + rounds):
        our_result, our_seconds = contest.clocked(ours, number)
        their_result, their_seconds = contest.clocked(theirs, number)
        seconds.append((our_seconds, their_seconds))
    return seconds[1:], our_result, their_result


def check(ours, theirs):
    agreement.require_agreement(ours, theirs, TOLERANCES)


def in_memory(scene, rounds):
    """Race from arrays to arrays, and return each round's seconds."""
    counts = [scene[role].values for role in thermal.ROLES]
    seconds, ours, theirs = race(
        lambda _: tilestream.compute(scene, **OPTIONS),
        lambda _: peer.numpy_tes(*counts, threads=CORES),
        rounds,
    )
    check(ours.get, dict(zip(peer.OUTPUTS, theirs, strict=True)).get)
    return seconds


def from_zarr(scene, rounds):
    """Race from a store to a new store, and return each round's seconds."""
    with tempfile.TemporaryDirectory() as scratch:
        store = Path(scratch, "scene.zarr")
        layout = {"chunks": (CHUNK, CHUNK), "compressors": [CODEC]}
        scene.to_zarr(store, consolidated=False, encoding=dict.fromkeys(thermal.ROLES, layout))

        def with_tilestream(number):
            out = Path(scratch, f"ours-{number}.zarr")
            tilestream.run(store, out, **OPTIONS)
            return out

        def with_dask(number):
            out = Path(scratch, f"peer-{number}.zarr")
            peer.with_dask(store, out)
            return out

        seconds, ours, theirs = race(with_tilestream, with_dask, rounds)
        check(agreement.our_store(ours), agreement.peer_store(theirs))
    return seconds


def table_rows(our_name, peer_name, seconds, pixels, target):
    """Return the table's two rows for one race."""
    ours = median(ours for ours, _ in seconds)
    theirs = median(theirs for _, theirs in seconds)
    ratios = [theirs / ours for ours, theirs in seconds]
    lead = f"{median(ratios):.1f} ({min(ratios):.1f}-{max(ratios):.1f})"
    return [
        [our_name, f"{ours:.3f}", f"{pixels / ours / 1e6:.1f}", "", ""],
        [peer_name, f"{theirs:.3f}", f"{pixels / theirs / 1e6:.1f}", lead, target],
    ]


def main():
    parser = contest.options(__doc__, rounds=3)
    parser.add_argument("--side", type=int, default=3072)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tilestream.TilestreamWarning)
    print(thermal.SPECTRA.describe())
    scene = thermal.make_scene(arguments.side)
    pixels = scene.tir1.size

    seconds = in_memory(scene, arguments.rounds)
    rows = table_rows("tilestream, in memory", "NumPy, in memory", seconds, pixels, 12)
    seconds = from_zarr(scene, arguments.rounds)
    rows += table_rows("tilestream, Zarr", "NumPy under Dask, Zarr", seconds, pixels, 6)
    contest.print_table(["Run", "Seconds", "Mpx/s", "tilestream is faster by", "Target"], rows)


if __name__ == "__main__":
    main()
