"""A median of 24 dates over 30 km, from GeoTIFFs on a slow web server, against odc-stac with Dask.

    python bench/remote.py [--rounds N] [--warm-up N] [--work DIR] [--released]

The server is on loopback, and adds 50 ms to each request. Only tilestream writes overviews.
Its seconds here include loading its compiled programs, since it goes on fetching meanwhile.
"""

import json
import socket
import subprocess
import sys
import time
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from statistics import median
from urllib.error import URLError
from urllib.request import urlopen

import composites
import contest
import numpy as np
import yardstick
from contest import RELEASED, SHARED

PEER = SHARED / "yardstick/remote_stack.py"
ODC, OURS = "odc-stac + Dask + Numba", "tilestream"
DAYS = 24
GRID = "--crs", "EPSG:32633", "--resolution", 30, "--bounds", "335385,5715915,365385,5745915"
START_SECONDS = 120  # for the server, which first reads the scene into memory
TOLERANCES = {"lst_median": 1.5 * composites.LST_STEP, "count": 0}


def served(port):
    """The requests and bytes that the server has answered since it was last asked."""
    with urlopen(f"http://127.0.0.1:{port}/count") as answer:
        return json.load(answer)


@contextmanager
def serving(work):
    """Start the peer's web server, and give its port."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        _, port = probe.getsockname()
    server = subprocess.Popen([sys.executable, PEER, "serve", work, str(port)])
    try:
        deadline = time.monotonic() + START_SECONDS
        while True:
            time.sleep(0.2)
            if server.poll() is not None or time.monotonic() > deadline:
                raise SystemExit("the web server did not start")
            try:
                served(port)
            except URLError:
                continue
            break
        yield port
    finally:
        server.kill()
        server.wait()


def counted(port, contender):
    """Run a contender, and add the server's `requests` and `bytes` to its statistics."""
    served(port)
    timing = contender()
    seconds = timing.seconds + timing.stats.get("compile_seconds", 0)
    return replace(timing, seconds=seconds, stats=timing.stats | served(port))


def read_peer(path, name):
    """The peer writes no count. Every date has the same pixels, so a pixel has all or none."""
    values = composites.read_yardstick(path, "lst_median")
    return DAYS * np.isfinite(values) if name == "count" else values


def tabulate(runs):
    print("\n| Run | Requests | MB fetched |\n|---|---|---|")
    for name in runs[0]:
        requests = median(run[name].stats["requests"] for run in runs)
        fetched = median(run[name].stats["bytes"] for run in runs)
        print(f"| {name} | {requests:.0f} | {fetched / 1e6:.1f} |")

    def over_the_peer(key):
        return [run[OURS].stats[key] / run[ODC].stats[key] for run in runs]

    contest.tabulate(
        (f"Faster than {ODC}", contest.ratios(runs, ODC, OURS), "1"),
        (f"Whole process, faster than {ODC}", contest.ratios(runs, ODC, OURS, "process"), ""),
        ("Requests, over the peer's", over_the_peer("requests"), ""),
        ("Bytes fetched, over the peer's", over_the_peer("bytes"), "at most 1.2"),
    )


def main():
    parser = contest.options(__doc__, rounds=5)
    contest.add_warm_up(parser)
    parser.add_argument("--released", action="store_true", help="race the released commit too")
    given = parser.parse_args()
    with contest.workplace(given.work) as work:
        yardstick.make_scene(work)
        folder = work / "remote"
        folder.mkdir(exist_ok=True)
        out = folder / "ours.zarr"
        old = folder / "released.zarr"
        theirs = folder / "peer.zarr"
        with serving(work) as port:
            items = [f"http://127.0.0.1:{port}/{day:02}/item.json" for day in range(1, DAYS + 1)]
            job = *items, *GRID, "--reduce", "median", "--outputs", "lst", *yardstick.VAPOUR
            contenders = {ODC: partial(contest.peer, PEER, "peer", port, theirs)}
            if given.released:
                release = contest.released(folder)
                contenders[RELEASED] = partial(contest.ours, "mosaic", old, *job, env=release)
            contenders[OURS] = partial(contest.ours, "mosaic", out, *job)
            counting = {name: partial(counted, port, run) for name, run in contenders.items()}
            runs = contest.race(counting, given.rounds, given.warm_up)
        tabulate(runs)
        # The peer masks by QA alone, and keeps 0.06 % of the pixels that tilestream leaves out.
        composites.compare(out, theirs, TOLERANCES, 0.999, read_peer)
        if given.released:
            composites.compare(out, old, TOLERANCES, 0.999, against=RELEASED)


if __name__ == "__main__":
    main()
