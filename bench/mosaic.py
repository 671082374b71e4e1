"""A bilinear median of twelve scenes from two UTM zones, against odc-geo and the released commit.

    python bench/mosaic.py [kept|dropped]... [--rounds N] [--warm-up N] [--work DIR]
                           [--side PIXELS] [--no-peer] [--no-release]

The parts say what becomes of the observations. The scenes are always simulated. Only tilestream
writes overviews.
"""

from functools import partial

import numpy as np
import rioxarray  # noqa: F401 (for `.rio`)
import xarray as xr
from harness import agreement, contest
from harness.agreement import our_store, peer_store
from harness.contest import RELEASED, Figure
from inputs.simulated import ndvi_product

ZONE_BORDER = np.array([4_464_000, 2_990_000])  # 12 E, 50 N
DAYS = range(1, 30, 5)
ODC = "odc-geo + Dask"
PARTS = {"kept": (), "dropped": ("--observations", "drop")}
# GDAL places a pixel to within an eighth of a cell, and the noise between cells is 0.02.
PEER_TOLERANCES = {"ndvi_median": 0.003, "count": 0}
RELEASE_TOLERANCES = {"ndvi_median": 1.5e-4, "count": 0}  # one step of the stored values


def make_scenes(work, side):
    """Return six dates of each of two places, which share about a third of their width."""
    apart = np.array([10, 2]) * side
    places = {32632: ZONE_BORDER - apart, 32633: ZONE_BORDER + apart}
    scenes = []
    for days_later, (crs, centre) in enumerate(places.items()):
        for day in DAYS:
            path = work / f"{crs}-{day:02}.zarr"
            scenes.append(ndvi_product(path, crs, centre, side, day + days_later, seed=[crs, day]))
    return scenes


def union(scenes):
    """Return the bounds of all the scenes in EPSG:3035, in whole pixels, as --bounds takes them."""
    stores = (xr.open_zarr(scene, consolidated=False, decode_coords="all") for scene in scenes)
    boxes = np.array([store.ndvi.rio.transform_bounds(3035) for store in stores]) / 30
    edges = *np.floor(boxes[:, :2].min(0)), *np.ceil(boxes[:, 2:].max(0))
    return ",".join(str(30 * int(edge)) for edge in edges)


def figures(runs, part, source_bytes):
    """Return the table's rows for one part."""
    ours = f"tilestream, {part}"
    is_dropped = part == "dropped"
    ratios = partial(contest.ratios, runs)
    rows = []
    if RELEASED in runs[0]:
        target = "1.5" if is_dropped else "1"
        rows.append(Figure(f"faster than {RELEASED}", ratios(RELEASED, ours), target))
    if ODC in runs[0]:
        target = "at most 1" if is_dropped else ""
        rows += [
            Figure(f"faster than {ODC}", ratios(ODC, ours), "8"),
            Figure(f"whole process, faster than {ODC}", ratios(ODC, ours, "process")),
            Figure(f"peak resident, over that of {ODC}", ratios(ours, ODC, "resident"), target),
        ]
    sent = [run[f"{ours}, copy"].stats["bytes_to_device"] / source_bytes for run in runs]
    rows.append(Figure("bytes copied to the device, over the sources'", sent, "at most 1.3"))
    return [row._replace(label=f"{part.capitalize()}: {row.label}") for row in rows]


def check_peer(out, theirs):
    agreement.compare_mosaics(our_store(out), peer_store(theirs), PEER_TOLERANCES, least=0.98)


def check_release(out, old):
    agreement.compare_mosaics(our_store(out), our_store(old), RELEASE_TOLERANCES, against=RELEASED)


def race(work, arguments):
    """Race the contenders, print the figures, and compare the results."""
    scenes = make_scenes(work, arguments.side)
    bounds = union(scenes)
    grid = "--crs", "EPSG:3035", "--resolution", 30, "--bounds", bounds, "--period", "all"
    job = *scenes, *grid, "--reduce", "median", "--resampling", "bilinear"
    theirs = work / "peer.zarr"
    old = work / "released.zarr"

    contenders = {}
    if not arguments.no_peer:
        peer_job = "median_mosaic", theirs, bounds, *scenes
        contenders[ODC] = partial(contest.peer, *peer_job, replacing=theirs)
    if not arguments.no_release:
        release = contest.released(work)
        contenders[RELEASED] = partial(contest.ours, "mosaic", old, *job, env=release)
    results = []
    for part in arguments.parts:
        copying = work / f"{part}-copy.zarr"
        sharing = work / f"{part}.zarr"
        results += [copying, sharing]
        contenders[f"tilestream, {part}, copy"] = partial(
            contest.ours, "mosaic", copying, *job, *PARTS[part], "--transfer", "copy"
        )
        contenders[f"tilestream, {part}"] = partial(
            contest.ours, "mosaic", sharing, *job, *PARTS[part]
        )
    runs = contest.race(contenders, arguments.rounds, arguments.warm_up)

    source_bytes = len(scenes) * arguments.side**2 * 2
    contest.tabulate(
        *(row for part in arguments.parts for row in figures(runs, part, source_bytes))
    )
    first, *others = results
    for other in others:
        agreement.require_same(first, other)
    if not arguments.no_release:
        check_release(first, old)
    if not arguments.no_peer:
        check_peer(first, theirs)


def main():
    parser = contest.options(__doc__, rounds=5)
    contest.add_parts(parser, list(PARTS))
    contest.add_warm_up(parser)
    parser.add_argument("--side", type=int, default=4096)
    parser.add_argument("--no-peer", action="store_true", help="leave out odc-geo, which is slow")
    parser.add_argument("--no-release", action="store_true", help="leave out the released commit")
    arguments = parser.parse_args()
    with contest.workplace(arguments.work, f"mosaic-{arguments.side}") as work:
        race(work, arguments)


if __name__ == "__main__":
    main()
