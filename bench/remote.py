"""A median of 24 dates over 30 km, from GeoTIFFs on a slow web server, against odc-stac with Dask.

    python bench/remote.py [--rounds N] [--warm-up N] [--work DIR] [--side PIXELS] [--released]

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

import numpy as np
from harness import BENCH, agreement, contest
from harness.agreement import our_store, peer_store
from harness.contest import RELEASED, Figure
from harness.stores import KELVIN_STEP
from inputs import landsat
from inputs.acquisition import EPSG, FULL_SHAPE, PIXEL, PRODUCT

ODC = "odc-stac + Dask + Numba"
OURS = "tilestream"
DAYS = 24
BOUNDS = "335385,5715915,365385,5745915"  # near the middle of the scene
START_SECONDS = 120  # for the server, which first reads the scene into memory
TOLERANCES = {"lst_median": 1.5 * KELVIN_STEP, "count": 0}


def bounds_in(shape):
    """Return BOUNDS, or for a small scene its middle, since the peer does not mask fill."""
    if shape == FULL_SHAPE:
        return BOUNDS
    west, north = landsat.corner(shape)
    quarter = PIXEL * (shape[0] // 4)
    edges = west + quarter, north - 3 * quarter, west + 3 * quarter, north - quarter
    return ",".join(f"{edge:.0f}" for edge in edges)


def served(url):
    """Return the requests and bytes that the server has answered since it was last asked."""
    with urlopen(f"{url}/count") as answer:
        return json.load(answer)


def wait_for(server, url):
    """Return once the server answers, or stop if it ends or takes too long."""
    deadline = time.monotonic() + START_SECONDS
    while server.poll() is None and time.monotonic() < deadline:
        try:
            served(url)
        except URLError:
            time.sleep(0.2)
        else:
            return
    raise SystemExit("the web server did not start")


@contextmanager
def serving(geotiffs):
    """Start `inputs.web_server` on a folder of GeoTIFFs, and give its URL."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        _, port = probe.getsockname()
    url = f"http://127.0.0.1:{port}"
    command = [sys.executable, "-P", "-m", "inputs.web_server", geotiffs, str(port)]
    server = subprocess.Popen(command, env=contest.importing_from(BENCH))
    try:
        wait_for(server, url)
        yield url
    finally:
        server.kill()
        server.wait()


def counted(url, contender):
    """Run a contender, and add the server's `requests` and `bytes` to its statistics."""
    served(url)
    timing = contender()
    seconds = timing.seconds + timing.stats.get("compile_seconds", 0)
    return replace(timing, seconds=seconds, stats=timing.stats | served(url))


def check_peer(out, theirs):
    """Stop unless the medians agree.

    The peer masks by QA alone, and keeps 0.06 % of the real pixels that tilestream leaves out. It
    writes no count; but every date has the same pixels, so a pixel has all dates or none.
    """
    medians = peer_store(theirs)("lst_median")
    arrays = {"lst_median": medians, "count": np.where(np.isnan(medians), 0, DAYS)}
    agreement.compare_mosaics(our_store(out), arrays.get, TOLERANCES)


def tabulate(runs):
    """Print the traffic and the figures."""
    rows = []
    for name in runs[0]:
        requests = median(run[name].stats["requests"] for run in runs)
        fetched = median(run[name].stats["bytes"] for run in runs)
        rows.append([name, f"{requests:.0f}", f"{fetched / 1e6:.1f}"])
    contest.print_table(["Run", "Requests", "MB fetched"], rows)

    def over_the_peer(key):
        return [run[OURS].stats[key] / run[ODC].stats[key] for run in runs]

    contest.tabulate(
        Figure(f"Faster than {ODC}", contest.ratios(runs, ODC, OURS), "1"),
        Figure(f"Whole process, faster than {ODC}", contest.ratios(runs, ODC, OURS, "process")),
        Figure("Requests, over the peer's", over_the_peer("requests")),
        Figure("Bytes fetched, over the peer's", over_the_peer("bytes"), "at most 1.2"),
    )


def race(folder, url, arguments):
    """Race on the server's items, and leave the results in a folder."""
    out = folder / "ours.zarr"
    old = folder / "released.zarr"
    theirs = folder / "peer.zarr"
    bounds = bounds_in(arguments.shape)
    items = [f"{url}/{day:02}/item.json" for day in range(1, DAYS + 1)]
    grid = "--crs", f"EPSG:{EPSG}", "--resolution", PIXEL, "--bounds", bounds
    job = *items, *grid, "--reduce", "median", "--outputs", "lst", "--set", "water_vapour=2"

    peer_job = "remote_stack", theirs, bounds, *items
    contenders = {ODC: partial(contest.peer, *peer_job, replacing=theirs)}
    if arguments.released:
        release = contest.released(folder)
        contenders[RELEASED] = partial(contest.ours, "mosaic", old, *job, env=release)
    contenders[OURS] = partial(contest.ours, "mosaic", out, *job)
    counting = {name: partial(counted, url, run) for name, run in contenders.items()}
    tabulate(contest.race(counting, arguments.rounds, arguments.warm_up))

    check_peer(out, theirs)
    if arguments.released:
        agreement.compare_mosaics(our_store(out), our_store(old), TOLERANCES, against=RELEASED)


def main():
    parser = contest.options(__doc__, rounds=5)
    contest.add_warm_up(parser)
    landsat.add_side(parser)
    parser.add_argument("--released", action="store_true", help="race the released commit too")
    arguments = parser.parse_args()
    print(landsat.PIXELS.describe())
    with contest.workplace(arguments.work) as work:
        scene_folder = landsat.scene_folder(work, arguments.shape)
        folder = scene_folder / "remote"
        folder.mkdir(exist_ok=True)
        with serving(scene_folder / PRODUCT) as url:
            race(folder, url, arguments)


if __name__ == "__main__":
    main()
