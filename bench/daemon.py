"""The daemon under ordeals, and its speed against the Python API.

    python bench/daemon.py [kills|soak|backlog|faults]... [--rounds N] [--work DIR]

The ordeals are those of tests/server/drills.py at full length, so they need the `test` extra.
"""

import shutil
import sys
import tempfile
import time
from collections import Counter
from pathlib import Path

import contest
import numpy as np

import tilestream
from tilestream.demo.simulation import ATMOSPHERE, SERIES_GRID, series

sys.path.insert(0, str(Path(__file__).parents[1]))
from tests.server import drills
from tests.server.daemons import Daemon, toml

BACKLOG, SIDE = 200, 1024
LAYOUT = {**SERIES_GRID, "period": "month", "start": "2020"}
THROUGH_THE_API = f"""
import pathlib, sys, tilestream
work = pathlib.Path(sys.argv[1])
products = [
    tilestream.run(scene, work / "out/products" / scene.name, settings={ATMOSPHERE}).location
    for scene in sorted(work.glob("incoming/*"))
]
tilestream.mosaic(products, work / "out/mosaic.zarr", **{LAYOUT})
"""


def kills(folder, given):
    struck = Counter(drills.kills(folder, scenes=200, blows=50, seed=1))
    blows = ", ".join(f"{n} of the {who} ({stage})" for (who, stage), n in sorted(struck.items()))
    print(f"\nAfter 50 kills, the mosaic of 200 scenes has the bytes of one run: {blows}.")


def soak(folder, given):
    rounds = np.array(list(drills.soak(folder, rounds=40, each=50)))
    print("\n| Scenes | Seconds a scene | Daemon, MiB | Its files | Worker, MiB | Its files |")
    print("|---|---|---|---|---|---|")
    for start in (2, 12, 22, 34):
        seconds, *used = np.median(rounds[start : start + 6], 0)
        figures = " | ".join(f"{value:.0f}" for value in used)
        print(f"| {50 * start + 1}-{50 * start + 300} | {seconds:.3f} | {figures} |")


def faults(folder, given):
    def full_disk(place):
        on_it = {name: f"disk/{name}" for name in ("state", "products", "mosaic")}
        drills.full_disk(place, drills.small_disk(place / "disk"), **on_it)

    ordeals = {
        "a corrupt scene": drills.corrupt_scene,
        "a crashing kernel": lambda place: drills.bad_kernel(place, drills.CRASH),
        "an endless kernel": lambda place: drills.bad_kernel(place, drills.HANG, timeout=8),
        "a full disk": full_disk,
        "an S3 outage": drills.s3_outage,
    }
    for ordeal in ordeals.values():
        ordeal(Path(tempfile.mkdtemp(dir=folder)))
    print(f"\nWork resumed after each of: {', '.join(ordeals)}.")


def by_daemon(work, waits):
    """From its start, with its default settings, while its routes are asked 20 times a second."""
    pipeline = {"name": "a", "watch": "../incoming", "products": "products", "set": ATMOSPHERE}
    pipeline["mosaic"] = {"output": "mosaic.zarr", **LAYOUT}
    config = work / "out/daemon.toml"
    config.write_text(f'listen = "127.0.0.1:0"\npipeline = {toml([pipeline])}')
    began = time.perf_counter()
    with Daemon(config) as daemon:
        while daemon.pipeline()["jobs"]["done"] < BACKLOG:
            for path in ("/healthz", "/v1/jobs"):
                asked = time.perf_counter()
                assert daemon.request("GET", path).status == 200
                waits.append(time.perf_counter() - asked)
                time.sleep(0.05)
        return time.perf_counter() - began


def backlog(folder, given):
    with contest.workplace(given.work, "backlog") as work:
        if len(list(work.glob("incoming/*.zarr"))) < BACKLOG:
            for scene in series(BACKLOG, 0.5, SIDE):
                tilestream.ingest(scene, work / f"incoming/{scene.id}.zarr", overwrite=True)

        def afresh():
            shutil.rmtree(work / "out", ignore_errors=True)
            (work / "out").mkdir()

        shares, slowest = [], []
        for _ in range(given.rounds):
            afresh()
            api, waits = contest.spawn("-W", "ignore", "-c", THROUGH_THE_API, work)[1], []
            afresh()
            shares.append(api / by_daemon(work, waits))
            slowest.append(1000 * max(np.percentile(waits[n::2], 99) for n in (0, 1)))
    contest.tabulate(
        (f"Speed on {BACKLOG} scenes, as a share of the API's", shares, "at least 0.8"),
        ("99th percentile of the slower route, ms", slowest, "at most 100"),
    )


def main():
    parts = {part.__name__: part for part in (kills, soak, backlog, faults)}
    parser = contest.options(__doc__, rounds=3)
    parser.add_argument("parts", nargs="*", default=list(parts))
    given = parser.parse_args()
    for name in given.parts:
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder), given)


if __name__ == "__main__":
    main()
