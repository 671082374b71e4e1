"""The daemon in long drills, and its speed against the Python API.

    python bench/daemon.py [kills|soak|backlog|faults]... [--rounds N] [--work DIR] [--backlog N]

The drills are those of tests/server/drills.py at full length, so they need the `test` extra.
"""

import os
import shutil
import tempfile
import time
from collections import Counter
from functools import partial
from pathlib import Path

import numpy as np
from harness import agreement, contest
from harness.contest import Figure

import tilestream
from tests.server import drills
from tests.server.daemons import Daemon, toml
from tilestream.demo.simulation import ATMOSPHERE, SERIES_GRID, series

SIDE = 1024  # of a scene of the backlog, in pixels
BURST = 50  # scenes at a time, in the soak
ROUTES = "/healthz", "/v1/jobs"
LAYOUT = {**SERIES_GRID, "period": "month", "start": "2020"}
THROUGH_THE_API = f"""
import pathlib, sys, tilestream
work = pathlib.Path(sys.argv[1])
products = [
    tilestream.run(scene, work / "api/products" / scene.name, settings={ATMOSPHERE}).location
    for scene in sorted(work.glob("incoming/*"))
]
tilestream.mosaic(products, work / "api/mosaic.zarr", **{LAYOUT})
"""


def kills(folder):
    """Kill the daemon or its worker at random moments, and print what each was doing."""
    victims = Counter(drills.kills(folder, scenes=200, blows=50, seed=1))
    listed = ", ".join(f"{n} of the {who} ({stage})" for (who, stage), n in sorted(victims.items()))
    print(f"\nAfter 50 kills, the mosaic of 200 scenes has the bytes of one run: {listed}.")


def soak(folder):
    """Print the speed, the memory and the open files at four stages of 2,000 scenes."""
    bursts = np.array(list(drills.soak(folder, rounds=40, each=BURST)))
    rows = []
    for start in (2, 12, 22, 34):
        end = start + 6
        seconds, *resources = np.median(bursts[start:end], 0)
        scenes = f"{BURST * start + 1}-{BURST * end}"
        rows.append([scenes, f"{seconds:.3f}", *(f"{value:.0f}" for value in resources)])
    head = ["Scenes", "Seconds a scene", "Daemon, MiB", "Its files", "Worker, MiB", "Its files"]
    contest.print_table(head, rows)


def faults(folder):
    """Run each drill of a fault, in a folder of its own."""

    def full_disk(place):
        on_the_disk = {name: f"disk/{name}" for name in ("state", "products", "mosaic")}
        drills.full_disk(place, drills.small_disk(place / "disk"), **on_the_disk)

    by_fault = {
        "a corrupt scene": drills.corrupt_scene,
        "a crashing kernel": lambda place: drills.bad_kernel(place, drills.CRASH),
        "an endless kernel": lambda place: drills.bad_kernel(place, drills.HANG, timeout=8),
        "a full disk": full_disk,
        "an S3 outage": drills.s3_outage,
    }
    for drill in by_fault.values():
        drill(Path(tempfile.mkdtemp(dir=folder)))
    print(f"\nWork resumed after each of: {', '.join(by_fault)}.")


def by_daemon(work, count):
    """Let a daemon with its default settings work off the backlog, while its ROUTES are asked.

    Return the seconds from its start, and for each route the seconds of every answer.
    """
    pipeline = {"name": "a", "watch": "../incoming", "products": "products", "set": ATMOSPHERE}
    pipeline["mosaic"] = {"output": "mosaic.zarr", **LAYOUT}
    config = work / "daemon/daemon.toml"
    config.write_text(f'listen = "127.0.0.1:0"\npipeline = {toml([pipeline])}')
    waits = {route: [] for route in ROUTES}
    start = time.perf_counter()
    with Daemon(config) as daemon:
        while daemon.pipeline()["jobs"]["done"] < count:
            for route in ROUTES:
                answer, seconds = contest.clocked(daemon.request, "GET", route)
                assert answer.status == 200
                waits[route].append(seconds)
                time.sleep(0.05)
        return time.perf_counter() - start, waits


def make_empty(folder):
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir()


def backlog(arguments):
    """Race the daemon against a script, on scenes that are all there at the start."""
    count = arguments.backlog
    shares = []
    slowest = []
    with contest.workplace(arguments.work, f"backlog-{count}") as work:
        if len(list(work.glob("incoming/*.zarr"))) < count:
            for scene in series(count, 0.5, SIDE):
                tilestream.ingest(scene, work / f"incoming/{scene.id}.zarr", overwrite=True)

        for _ in range(arguments.rounds):
            make_empty(work / "api")
            api_seconds = contest.spawn("-W", "ignore", "-c", THROUGH_THE_API, work).seconds
            make_empty(work / "daemon")
            os.sync()  # as before the script
            daemon_seconds, waits = by_daemon(work, count)
            shares.append(api_seconds / daemon_seconds)
            slowest.append(1000 * max(np.percentile(waits[route], 99) for route in ROUTES))
        agreement.require_same(work / "api/mosaic.zarr", work / "daemon/mosaic.zarr")
    contest.tabulate(
        Figure(f"Speed on {count} scenes, as a share of the API's", shares, "at least 0.8"),
        Figure("99th percentile of the slower route, ms", slowest, "at most 100"),
    )


def in_temporary_folder(drill):
    with tempfile.TemporaryDirectory() as folder:
        drill(Path(folder))


def main():
    parser = contest.options(__doc__, rounds=3)
    contest.add_parts(parser, ["kills", "soak", "backlog", "faults"])
    parser.add_argument("--backlog", type=int, default=200, metavar="N", help="scenes")
    arguments = parser.parse_args()
    parts = {
        "kills": partial(in_temporary_folder, kills),
        "soak": partial(in_temporary_folder, soak),
        "backlog": partial(backlog, arguments),
        "faults": partial(in_temporary_folder, faults),
    }
    for name in arguments.parts:
        parts[name]()


if __name__ == "__main__":
    main()
