"""A mosaic of 144 chunks written to a slow S3, by two Dask workers and without a cluster.

    python bench/cluster.py [--rounds N] [--warm-up N] [--work DIR] [--across CHUNKS] [--delay S]

The bucket is that of tests/servers.py, on loopback, with 100 ms added to each request. The caller
and the workers sign with different dummy keys, so the server can tell who uploaded each chunk.
Memory is the caller's alone. One small product lies in the middle of each chunk.
"""

import os
import re
import tempfile
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import product
from statistics import median
from urllib.parse import urlsplit

import distributed
import fsspec
from harness import contest
from harness.contest import Figure
from harness.stores import CHUNK
from inputs.simulated import ndvi_product

from tests import servers

# The mosaic's corner, and the side of one of its chunks: m in EPSG:3035.
WEST = 4_080_000
NORTH = 3_300_000
SPAN = 30 * CHUNK
SIDE = 512  # of a product, in pixels
ALONE = "Without a cluster"
CLUSTER = "Two workers"
CALLER_KEY = "dummy-caller"
WORKER_KEY = "dummy-worker"
CHUNK_KEY = re.compile(r"/c/\d+/\d+/\d+$")  # of a composite or an overview


def make_scenes(work, across):
    """Return a product for the middle of each chunk."""
    scenes = []
    for row, col in product(range(across), repeat=2):
        centre = WEST + (col + 0.5) * SPAN, NORTH - (row + 0.5) * SPAN
        path = work / f"scene-{row:02}-{col:02}.zarr"
        scenes.append(ndvi_product(path, 32632, centre, SIDE, day=1, seed=[row, col]))
    return scenes


@contextmanager
def two_workers():
    """Start a Dask cluster on loopback, and give its scheduler's address."""
    with (
        tempfile.TemporaryDirectory() as folder,
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=folder,
            env={"AWS_ACCESS_KEY_ID": WORKER_KEY},
            silence_logs=50,
        ) as cluster,
    ):
        yield cluster.scheduler_address


def holds_pixels(path):
    """Return whether an object is a chunk, an overview's chunk or part of an observation."""
    key = urlsplit(path).path
    is_observation = "/observations/" in key and not key.endswith(".json")
    return is_observation or bool(CHUNK_KEY.search(key))


def traffic(bucket):
    """Count the requests, and who wrote pixels. A copy within the bucket sends none."""
    writes = [write for write in bucket.writes if holds_pixels(write.path)]
    uploaders = [write.access_key for write in writes if not write.is_copy]
    return {
        "requests": len(bucket.requests),
        "caller_uploads": uploaders.count(CALLER_KEY),
        "worker_uploads": uploaders.count(WORKER_KEY),
        "copies": len(writes) - len(uploaders),
    }


def chunks(filesystem, root):
    """Return the stored chunks of a mosaic's arrays and overviews, by key."""
    paths = [path for path in filesystem.find(root) if CHUNK_KEY.search(path)]
    return {path.partition(".zarr/")[2]: data for path, data in filesystem.cat(paths).items()}


def check_chunks(filesystem, root, expected):
    if chunks(filesystem, root) != expected:
        raise SystemExit("the mosaic on S3 differs from the one on a disk")


def to_bucket(bucket, delay, job, env, expected):
    """Write the mosaic, compare it with the `expected` chunks, and empty the bucket."""
    out = f"{bucket.url}/mosaic.zarr"
    bucket.requests.clear()
    bucket.writes.clear()
    bucket.delay = delay
    timing = contest.timed("mosaic", *job, "-o", out, env=env)
    bucket.delay = 0
    timing = replace(timing, stats=timing.stats | traffic(bucket))

    check_chunks(bucket.fs, out, expected)
    bucket.fs.rm(bucket.fs.find(bucket.url))
    return timing


def tabulate(runs):
    """Print the traffic and the figures."""
    keys = "requests", "caller_uploads", "worker_uploads", "copies"
    rows = []
    for name in runs[0]:
        counts = [median(run[name].stats[key] for run in runs) for key in keys]
        rows.append([name, *(f"{count:.0f}" for count in counts)])
    head = ["Run", "Requests", "Chunks from the caller", "From workers", "Copied within S3"]
    contest.print_table(head, rows)
    ratios = partial(contest.ratios, runs, CLUSTER, ALONE)
    contest.tabulate(
        Figure("Time on two workers, over none", ratios("seconds"), "at most 1.2"),
        Figure("Whole process, on two workers over none", ratios("process")),
    )


def main():
    parser = contest.options(__doc__, rounds=3)
    contest.add_warm_up(parser)
    parser.add_argument("--across", type=int, default=12, help="chunks on a side of the mosaic")
    parser.add_argument("--delay", type=float, default=0.1, help="seconds added to each request")
    arguments = parser.parse_args()
    with contest.workplace(arguments.work, "cluster") as work, servers.s3() as bucket:
        scenes = make_scenes(work.resolve(), arguments.across)
        bounds = WEST, NORTH - arguments.across * SPAN, WEST + arguments.across * SPAN, NORTH
        grid = "--crs", "EPSG:3035", "--resolution", 30, "--bounds", ",".join(map(str, bounds))
        job = *scenes, *grid
        on_disk = work / "mosaic.zarr"
        contest.ours("mosaic", on_disk, *job)
        expected = chunks(fsspec.filesystem("file"), str(on_disk))

        # Taken now, since Dask changes this process's environment for the sake of its workers.
        caller = os.environ | {"AWS_ACCESS_KEY_ID": CALLER_KEY}
        write = partial(to_bucket, bucket, arguments.delay, env=caller, expected=expected)
        with two_workers() as address:
            contenders = {
                ALONE: partial(write, job),
                CLUSTER: partial(write, (*job, "--cluster", address)),
            }
            runs = contest.race(contenders, arguments.rounds, arguments.warm_up)
    tabulate(runs)
    for stats in (run[CLUSTER].stats for run in runs):
        if stats["caller_uploads"] or stats["worker_uploads"] < len(expected):
            raise SystemExit(
                f"the workers must write all {len(expected)} chunks, but they uploaded "
                f"{stats['worker_uploads']} and the caller {stats['caller_uploads']}"
            )


if __name__ == "__main__":
    main()
