"""The `lst` recipe against xarray with Dask, side by side; and its transfers and memory.

    python bench/yardstick.py [--rounds N] [--work DIR] [--no-memory]

Every contender runs as a process of its own, once per round, in turn, so a change in the
machine's load falls on all of them. Ratios are medians of each round's ratio.
"""

import argparse
import compileall
import json
import os
import shutil
import subprocess
import sys
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from statistics import median

import tilestream

SHARED = Path(os.environ.get("TILESTREAM_SHARED") or Path(__file__).parents[2] / "shared")
PEER, MAKE_SCENE = SHARED / "yardstick/peer.py", SHARED / "yardstick/make_scene.py"
SHAPE, TEN_TIMES = (8151, 8061), (25776, 25492)
VAPOUR = ("--set", "water_vapour=2")


@dataclass(frozen=True)
class Timing:
    seconds: float
    process: float
    resident: float  # MiB
    stats: dict


def spawn(*command: object) -> tuple[str, float, float]:
    os.sync()
    start = time.perf_counter()
    child = subprocess.Popen([sys.executable, *map(str, command)], stdout=subprocess.PIPE)
    printed = child.stdout.read().decode()
    _, status, usage = os.wait4(child.pid, 0)
    if status:
        raise SystemExit(f"failed: {command}")
    return printed, time.perf_counter() - start, usage.ru_maxrss / 1024


def peer(mode: str, scene: Path, out: Path) -> Timing:
    if mode != "floor":  # the floor rewrites an existing result
        shutil.rmtree(out, ignore_errors=True)
    printed, process, resident = spawn(PEER, mode, scene, out)
    return Timing(float(printed), process, resident, {})


def ours(scene: Path, out: Path, *options: str) -> Timing:
    shutil.rmtree(out, ignore_errors=True)
    report = out.with_suffix(".json")
    command = "-m", "tilestream", "run", scene, "-o", out, "--stats", report, "-q", *options
    _, process, resident = spawn(*command)
    stats = json.loads(report.read_text())
    return Timing(stats["seconds"], process, resident, stats)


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
    runs = [{name: run() for name, run in contenders.items()} for _ in range(rounds + 1)][1:]

    print("| Run | Seconds | Whole process, s | Peak resident, MiB |\n|---|---|---|---|")
    for name in contenders:
        seconds, process, resident = (
            median(getattr(run[name], key) for run in runs)
            for key in ("seconds", "process", "resident")
        )
        print(f"| {name} | {seconds:.2f} | {process:.2f} | {resident:.0f} |")

    print("\n| Ratio | Median | Range | Target |\n|---|---|---|---|")
    zarr, tiff = "tilestream, Zarr", "tilestream, GeoTIFF"
    for label, over, under, key, target in (
        ("Over the I/O floor", zarr, "I/O floor", "seconds", "at most 1.35"),
        ("Faster than Dask + Numba", "Dask + Numba, Zarr", zarr, "seconds", "3.5"),
        ("Faster than Dask", "Dask, Zarr", zarr, "seconds", "5"),
        ("From GeoTIFF, faster than Dask + Numba", "Dask + Numba, GeoTIFF", tiff, "seconds", "2"),
        ("Whole process, faster than Dask + Numba", "Dask + Numba, Zarr", zarr, "process", "3"),
        ("Whole process, faster than Dask", "Dask, Zarr", zarr, "process", "3"),
    ):
        ratios = [getattr(run[over], key) / getattr(run[under], key) for run in runs]
        spread = f"{min(ratios):.2f}-{max(ratios):.2f}"
        print(f"| {label} | {median(ratios):.2f} | {spread} | {target} |")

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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--work", type=Path, help="keeps the scenes, 8 GB, between runs")
    parser.add_argument("--no-memory", action="store_true", help="skip the larger scene")
    given = parser.parse_args()
    # As pip does on installing; the peers' libraries have their bytecode too.
    compileall.compile_dir(Path(tilestream.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as scratch:
        work = given.work or Path(scratch)
        if not (work / "scene.zarr").exists():
            spawn(MAKE_SCENE, work)
        speed(work, given.rounds)
        if not given.no_memory:
            memory(work)


if __name__ == "__main__":
    main()
