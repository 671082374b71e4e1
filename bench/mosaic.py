"""A bilinear median of twelve scenes from two UTM zones, against odc-geo and the released commit.

    python bench/mosaic.py [kept|dropped]... [--rounds N] [--warm-up N] [--work DIR]
                           [--side PIXELS] [--no-peer]

The parts say what becomes of the observations. Only tilestream writes overviews.
"""

from functools import partial
from pathlib import Path

import composites
import contest
import numpy as np
import rioxarray  # noqa: F401
import xarray as xr
from contest import RELEASED
from simulated import ndvi_product

PEER = Path(__file__).with_name("mosaic_peer.py")
ZONE_BORDER = np.array([4_464_000, 2_990_000])  # 12 E, 50 N
DAYS = range(1, 30, 5)
ODC = "odc-geo + Dask"
PARTS = {"kept": (), "dropped": ("--observations", "drop")}
# GDAL places a pixel to within an eighth of a cell, and the noise between cells is 0.02.
PEER_TOLERANCES = {"ndvi_median": 0.003, "count": 0}
RELEASE_TOLERANCES = {"ndvi_median": 1.5e-4, "count": 0}  # one step of the stored values


def make_scenes(work, side):
    """The two places share about a third of their width."""
    apart = np.array([10, 2]) * side
    places = {32632: ZONE_BORDER - apart, 32633: ZONE_BORDER + apart}
    return [
        ndvi_product(work / f"{crs}-{day:02}.zarr", crs, centre, side, day + n, seed=[crs, day])
        for n, (crs, centre) in enumerate(places.items())
        for day in DAYS
    ]


def union(scenes):
    stores = (xr.open_zarr(scene, consolidated=False, decode_coords="all") for scene in scenes)
    boxes = np.array([store.ndvi.rio.transform_bounds(3035) for store in stores]) / 30
    edges = *np.floor(boxes[:, :2].min(0)), *np.ceil(boxes[:, 2:].max(0))
    return ",".join(str(30 * int(edge)) for edge in edges)


def figures(runs, part, source_bytes):
    """The table's rows for one part."""
    ours = f"tilestream, {part}"
    dropped = part == "dropped"
    rows = [
        (f"faster than {RELEASED}", contest.ratios(runs, RELEASED, ours), "1.5" if dropped else "1")
    ]
    if ODC in runs[0]:
        memory = contest.ratios(runs, ours, ODC, "resident")
        rows += [
            (f"faster than {ODC}", contest.ratios(runs, ODC, ours), "8"),
            (f"whole process, faster than {ODC}", contest.ratios(runs, ODC, ours, "process"), ""),
            (f"peak resident, over that of {ODC}", memory, "at most 1" if dropped else ""),
        ]
    sent = [run[f"{ours}, copy"].stats["bytes_to_device"] / source_bytes for run in runs]
    rows.append(("bytes copied to the device, over the sources'", sent, "at most 1.3"))
    return [(f"{part.capitalize()}: {label}", values, target) for label, values, target in rows]


def main():
    parser = contest.options(__doc__, rounds=5)
    contest.add_parts(parser, list(PARTS))
    contest.add_warm_up(parser)
    parser.add_argument("--side", type=int, default=4096)
    parser.add_argument("--no-peer", action="store_true", help="leave out odc-geo, which is slow")
    given = parser.parse_args()
    with contest.workplace(given.work, f"mosaic-{given.side}") as work:
        scenes = make_scenes(work, given.side)
        bounds = union(scenes)
        grid = "--crs", "EPSG:3035", "--resolution", 30, "--bounds", bounds, "--period", "all"
        job = *scenes, *grid, "--reduce", "median", "--resampling", "bilinear"

        theirs = work / "peer.zarr"
        old = work / "released.zarr"
        contenders = {}
        if not given.no_peer:
            contenders[ODC] = partial(contest.peer, PEER, theirs, bounds, *scenes)
        release = contest.released(work)
        contenders[RELEASED] = partial(contest.ours, "mosaic", old, *job, env=release)
        results = []
        for part in given.parts:
            for suffix, transfer in ((", copy", ("--transfer", "copy")), ("", ())):
                out = work / f"{part}{'-copy' if transfer else ''}.zarr"
                line = "mosaic", out, *job, *PARTS[part], *transfer
                contenders[f"tilestream, {part}{suffix}"] = partial(contest.ours, *line)
                results.append(out)
        runs = contest.race(contenders, given.rounds, given.warm_up)

        source_bytes = len(scenes) * given.side**2 * 2
        contest.tabulate(*(row for p in given.parts for row in figures(runs, p, source_bytes)))
        first, *others = results
        for other in others:
            composites.require_same(first, other, PEER_TOLERANCES)
        composites.compare(first, old, RELEASE_TOLERANCES, least=0.999, against=RELEASED)
        if not given.no_peer:
            composites.compare(first, theirs, PEER_TOLERANCES, least=0.98)


if __name__ == "__main__":
    main()
