"""The `lst` recipe against xarray with Dask, side by side; and its transfers and memory.

    python bench/yardstick.py [--rounds N] [--work DIR] [--memory]

Every contender runs as a process of its own, once per round, in turn, so a change in the
machine's load falls on all of them. Ratios are medians of each round's ratio.
With --memory the scenes take 8 GB.
"""

import shutil
from pathlib import Path

import contest
from contest import SHARED, Timing, spawn

PEER, MAKE_SCENE = SHARED / "yardstick/peer.py", SHARED / "yardstick/make_scene.py"
SHAPE, TEN_TIMES = (8151, 8061), (25776, 25492)
VAPOUR = ("--set", "water_vapour=2")


def peer(mode: str, scene: Path, out: Path) -> Timing:
    if mode != "floor":  # the floor rewrites an existing result
        shutil.rmtree(out, ignore_errors=True)
    return contest.peer(PEER, mode, scene, out)


def ours(scene: Path, out: Path, *options: str) -> Timing:
    return contest.ours("run", out, scene, *options)


def speed(work: Path, rounds: int) -> None:
    store, tiffs = work / "scene.zarr", next(work.glob("LC08_*"))
    out, theirs = work / "ours.zarr", work / "peer.zarr"
    contenders = {
        "Dask, Zarr": lambda: peer("dask", store, theirs),
        "Dask + Numba, Zarr": lambda: peer("numba", store, theirs),
        "I/O floor": lambda: peer("floor", store, theirs),
        "tilestream, Zarr": lambda: ours(store, out, *VAPOUR),
        "tilestream, Zarr, copy": lambda: ours(store, out, *VAPOUR, "--transfer", "copy"),
        "tilestream, Zarr, estimating water vapour": lambda: ours(store, out),
        "tilestream, GeoTIFF": lambda: ours(tiffs, out, *VAPOUR),
        "Dask + Numba, GeoTIFF": lambda: peer("numba", tiffs, theirs),
    }
    runs = contest.race(contenders, rounds)
    zarr, tiff = "tilestream, Zarr", "tilestream, GeoTIFF"
    rows = (
        ("Over the I/O floor", zarr, "I/O floor", "seconds", "at most 1.15"),
        ("Faster than Dask + Numba", "Dask + Numba, Zarr", zarr, "seconds", "3.5"),
        ("Faster than Dask", "Dask, Zarr", zarr, "seconds", "5"),
        ("From GeoTIFF, faster than Dask + Numba", "Dask + Numba, GeoTIFF", tiff, "seconds", "2"),
        ("Whole process, faster than Dask + Numba", "Dask + Numba, Zarr", zarr, "process", "3"),
        ("Whole process, faster than Dask", "Dask, Zarr", zarr, "process", "3"),
    )
    contest.tabulate(*((label, contest.ratios(runs, *of), target) for label, *of, target in rows))

    stats, whole = runs[0]["tilestream, Zarr, copy"].stats, SHAPE[0] * SHAPE[1] * 5 * 2
    print(
        f"\nWith copied transfers: up {stats['bytes_to_device'] / whole:.3f} of the input, down "
        f"{stats['bytes_from_device'] / whole:.3f} of the output, {stats['kernel_launches']} "
        f"launches for {stats['tiles']} tiles, of which {stats['empty_tiles']} are empty."
    )


def memory(work: Path) -> None:
    if not (work / "large/scene.zarr").exists():
        spawn(MAKE_SCENE, work / "large", *TEN_TIMES)
    for mode in ("shared", "copy"):
        small, large = (
            ours(scene / "scene.zarr", work / "ours.zarr", *VAPOUR, "--transfer", mode).resident
            for scene in (work, work / "large")
        )
        print(f"Peak resident, {mode}: {small:.0f} MiB; ten times the pixels: {large:.0f} MiB.")


def make_scene(work: Path) -> None:
    """Put the full-size scene in `work`, in Zarr and as GeoTIFFs, unless it is there."""
    if not (work / "scene.zarr").exists():
        spawn(MAKE_SCENE, work)


def main() -> None:
    parser = contest.options(__doc__, rounds=7)
    parser.add_argument("--memory", action="store_true", help="instead, on ten times the pixels")
    given = parser.parse_args()
    with contest.workplace(given.work) as work:
        make_scene(work)
        memory(work) if given.memory else speed(work, given.rounds)


if __name__ == "__main__":
    main()
