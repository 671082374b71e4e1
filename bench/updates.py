"""What a mosaic's size costs: adding a scene to a large one, and creating a vast, empty one.

    python bench/updates.py [--rounds N] [--work DIR] [--scenes N] [--listed N] [--side PIXELS]

Two mosaics share a grid. One has ten times the scenes of the other, but the same four under the
scene that is added. Two more differ in the scenes of their earlier months, which are only listed
in the catalog. Adding is timed within this process, since imports would swamp it.
"""

import shutil
import time
from datetime import timedelta
from math import isqrt

import contest
import numpy as np
import zarr
from composites import CHUNK
from europe import BOUNDS
from simulated import ndvi_product

import tilestream
from tilestream.mosaics.storage.store import Store

WEST, NORTH, SPAN, DEPTH = 4_080_000, 3_300_000, 30 * CHUNK, 4
ARRAYS = "ndvi_median", "count"
EARLIER_DAYS = 1000  # over which the listed scenes are spread


def make_scene(work, name, side, row, col, day):
    """In the middle of a chunk of the mosaic."""
    centre = WEST + (col + 0.5) * SPAN, NORTH - (row + 0.5) * SPAN
    return ndvi_product(work / f"{name}.zarr", 32632, centre, side, day, seed=[row, col, day])


def first_chunk(mosaic):
    """Of the last period."""
    return np.stack([zarr.open_array(mosaic / n, mode="r")[-1, :CHUNK, :CHUNK] for n in ARRAYS])


def timed(out, scenes, expected, **options):
    start = time.perf_counter()
    tilestream.mosaic(scenes, out, **options)
    seconds = time.perf_counter() - start
    if not np.array_equal(first_chunk(out), expected):
        raise SystemExit(f"{out} differs from a mosaic made in one go")
    return seconds


def add_and_remove(mosaics, extra, anew, rounds, heading, contrast):
    """`mosaics` are a small one and a large one, by size. `anew` has what `extra` should give."""
    added = first_chunk(anew)
    removed = first_chunk(mosaics[max(mosaics)])

    def cycle(out):
        return timed(out, [extra], added), timed(out, [], removed, remove=[extra.stem])

    runs = np.array([[cycle(out) for out in mosaics.values()] for _ in range(rounds + 1)][1:])
    print(f"\n| {heading} | Adding one, s | Removing it, s |\n|---|---|---|")
    for size, (add, remove) in zip(mosaics, np.median(runs, 0), strict=True):
        print(f"| {size} | {add:.3f} | {remove:.3f} |")
    add, remove = (runs[:, 1] / runs[:, 0]).T
    contest.tabulate(
        (f"Adding, {contrast}", add, "at most 1.5"), (f"Removing, {contrast}", remove, "")
    )


def adding(work, extra, count, side, rounds):
    across = isqrt(count // DEPTH) + 1
    scenes = [
        make_scene(work, f"{across}-{n:04}", side, *divmod(n // DEPTH, across), day=1 + n % DEPTH)
        for n in range(count)
    ]
    bounds = WEST, NORTH - across * SPAN, WEST + across * SPAN, NORTH
    layout = {"crs": "EPSG:3035", "resolution": 30, "bounds": bounds, "period": "all"}
    layout |= {"reduce": ["median"], "resampling": "bilinear"}
    mosaics = {size: work / f"mosaic-{size}.zarr" for size in (count // 10, count)}
    anew = work / "anew.zarr"
    for out in (*mosaics.values(), anew):
        shutil.rmtree(out, ignore_errors=True)
    for size, out in mosaics.items():
        tilestream.mosaic(scenes[:size], out, **layout)
    tilestream.mosaic([*scenes[:DEPTH], extra], anew, **layout)
    add_and_remove(
        mosaics, extra, anew, rounds, "Scenes in the mosaic", "with ten times the scenes"
    )


def list_earlier_scenes(mosaic, count):
    """Put copies of a scene's entry into the catalog, each with its own id, source and time."""
    with Store(str(mosaic), overwrite=False, durable=False) as store:
        model = store.catalog.scenes()[0]
        for number in range(count):
            earlier = timedelta(days=31 + EARLIER_DAYS * number / count)
            name = f"listed-{number:06}"
            fields = {"id": name, "source": f"/{name}.zarr", "datetime": model.datetime - earlier}
            store.catalog.put(model.replaced(**fields))
        store.resume(())
        revised = store.catalog.revised()
        store.commit(revised, {}, (), revised.obsolete)


def adding_to_a_long_catalog(work, extra, count, side, rounds):
    scenes = [make_scene(work, f"under-{n}", side, 0, 0, day=1 + n) for n in range(DEPTH)]
    layout = {"crs": "EPSG:3035", "resolution": 30, "period": "month", "start": "2010"}
    layout |= {"bounds": (WEST, NORTH - SPAN, WEST + SPAN, NORTH), "overwrite": True}
    layout |= {"reduce": ["median"], "resampling": "bilinear"}
    mosaics = {size: work / f"listing-{size}.zarr" for size in (100, count)}
    for size, out in mosaics.items():
        tilestream.mosaic(scenes, out, **layout)
        list_earlier_scenes(out, size)
    anew = work / "anew.zarr"
    tilestream.mosaic([*scenes, extra], anew, **layout)
    contrast = f"with {count} in other periods, over 100"
    add_and_remove(mosaics, extra, anew, rounds, "Scenes in other periods", contrast)


def creating(work, scene, rounds):
    out, name = work / "europe.zarr", "Europe at 30 m, from one scene"
    line = "mosaic", out, scene, "--crs", "EPSG:3035", "--resolution", 30, "--bounds", BOUNDS
    contest.race({name: lambda: contest.ours(*line)}, rounds)
    _, height, width = zarr.open_array(out / "count", mode="r").shape
    sizes = [file.stat().st_size for file in out.rglob("*") if file.is_file()]
    print(f"\nIts {height} x {width} pixels take {len(sizes)} files and {sum(sizes) / 1e6:.1f} MB.")


def main():
    parser = contest.options(__doc__, rounds=9)
    parser.add_argument("--scenes", type=int, default=1000, help="in the larger mosaic")
    parser.add_argument("--listed", type=int, default=100_000, help="in the longer catalog")
    parser.add_argument("--side", type=int, default=256)
    given = parser.parse_args()
    if given.scenes < 10 * DEPTH or not 50 <= given.side <= 900:
        parser.error(f"give at least {10 * DEPTH} scenes, of 50 to 900 pixels a side")
    with contest.workplace(given.work, f"updates-{given.side}") as work:
        extra = make_scene(work, "extra", given.side, 0, 0, day=DEPTH + 1)
        adding(work, extra, given.scenes, given.side, given.rounds)
        adding_to_a_long_catalog(work, extra, given.listed, given.side, given.rounds)
        creating(work, extra, given.rounds)


if __name__ == "__main__":
    main()
