"""What a mosaic's size costs: adding a scene to a large one, and creating a vast, empty one.

    python bench/updates.py [--rounds N] [--work DIR] [--scenes N] [--listed N] [--side PIXELS]

Two mosaics share a grid. One has ten times the scenes of the other, but the same four under the
scene that is added. Two more differ in the scenes of their earlier months, which are only listed
in the catalog. Adding is timed within this process, since imports would swamp it.
"""

import shutil
from datetime import timedelta
from functools import partial
from math import isqrt

import numpy as np
import zarr
from harness import contest
from harness.contest import Figure
from harness.stores import CHUNK
from inputs.europe import BOUNDS
from inputs.simulated import ndvi_product

import tilestream
from tilestream.mosaics.storage.store import Store

# The mosaics' corner, and the side of one of their chunks: m in EPSG:3035.
WEST = 4_080_000
NORTH = 3_300_000
SPAN = 30 * CHUNK
DEPTH = 4  # scenes in each chunk
MEDIAN = {"crs": "EPSG:3035", "resolution": 30, "reduce": ["median"], "resampling": "bilinear"}
ARRAYS = "ndvi_median", "count"
EARLIER_DAYS = 1000  # over which the listed scenes are spread


def make_scene(work, name, side, row, col, day):
    """Return a small product in the middle of a chunk of the mosaic."""
    centre = WEST + (col + 0.5) * SPAN, NORTH - (row + 0.5) * SPAN
    return ndvi_product(work / f"{name}.zarr", 32632, centre, side, day, seed=[row, col, day])


def first_chunk(mosaic):
    """Return the ARRAYS in the first chunk of a mosaic's last period."""
    arrays = [zarr.open_array(mosaic / name, mode="r") for name in ARRAYS]
    return np.stack([array[-1, :CHUNK, :CHUNK] for array in arrays])


def check(mosaic, expected):
    if not np.array_equal(first_chunk(mosaic), expected):
        raise SystemExit(f"{mosaic} differs from a mosaic made in one go")


def add_and_remove(mosaics, extra, anew, rounds, heading, contrast):
    """Time adding the scene `extra` to each of two mosaics and removing it, and print the tables.

    `mosaics` are a small one and a large one, by size. `anew` has what adding should give.
    `heading` says what the size counts, and `contrast` how the large one differs.
    """
    with_extra = first_chunk(anew)
    without_extra = first_chunk(mosaics[max(mosaics)])

    def cycle(out):
        """Return the seconds of adding and of removing."""
        _, adding = contest.clocked(tilestream.mosaic, [extra], out)
        check(out, with_extra)
        _, removing = contest.clocked(partial(tilestream.mosaic, [], out, remove=[extra.stem]))
        check(out, without_extra)
        return adding, removing

    all_rounds = [[cycle(out) for out in mosaics.values()] for _ in range(1 + rounds)]
    seconds = np.array(all_rounds[1:])  # by round, mosaic and operation; the first round compiles
    rows = []
    for size, (add, remove) in zip(mosaics, np.median(seconds, 0), strict=True):
        rows.append([size, f"{add:.3f}", f"{remove:.3f}"])
    contest.print_table([heading, "Adding one, s", "Removing it, s"], rows)
    add, remove = (seconds[:, 1] / seconds[:, 0]).T
    contest.tabulate(
        Figure(f"Adding, {contrast}", add, "at most 1.5"), Figure(f"Removing, {contrast}", remove)
    )


def adding_to_a_wide_mosaic(work, extra, count, side, rounds):
    """Compare a mosaic of `count` scenes with one of a tenth as many."""
    across = isqrt(count // DEPTH) + 1  # chunks
    scenes = []
    for number in range(count):
        chunk, layer = divmod(number, DEPTH)
        row, col = divmod(chunk, across)
        scenes.append(make_scene(work, f"{across}-{number:04}", side, row, col, day=1 + layer))

    bounds = WEST, NORTH - across * SPAN, WEST + across * SPAN, NORTH
    layout = MEDIAN | {"bounds": bounds, "period": "all"}
    mosaics = {size: work / f"mosaic-{size}.zarr" for size in (count // 10, count)}
    anew = work / "anew.zarr"
    for out in (*mosaics.values(), anew):
        shutil.rmtree(out, ignore_errors=True)
    for size, out in mosaics.items():
        tilestream.mosaic(scenes[:size], out, **layout)
    tilestream.mosaic([*scenes[:DEPTH], extra], anew, **layout)
    contrast = "with ten times the scenes"
    add_and_remove(mosaics, extra, anew, rounds, "Scenes in the mosaic", contrast)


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
    """Compare a mosaic that lists `count` scenes in other periods with one that lists 100."""
    scenes = [make_scene(work, f"under-{n}", side, 0, 0, day=1 + n) for n in range(DEPTH)]
    bounds = WEST, NORTH - SPAN, WEST + SPAN, NORTH
    layout = MEDIAN | {"bounds": bounds, "period": "month", "start": "2010", "overwrite": True}
    mosaics = {size: work / f"listing-{size}.zarr" for size in (100, count)}
    for size, out in mosaics.items():
        tilestream.mosaic(scenes, out, **layout)
        list_earlier_scenes(out, size)
    anew = work / "anew.zarr"
    tilestream.mosaic([*scenes, extra], anew, **layout)
    contrast = f"with {count} in other periods, over 100"
    add_and_remove(mosaics, extra, anew, rounds, "Scenes in other periods", contrast)


def creating(work, scene, rounds):
    """Print the time and the room that a grid of Europe takes with one scene in it."""
    out = work / "europe.zarr"
    job = "mosaic", out, scene, "--crs", "EPSG:3035", "--resolution", 30, "--bounds", BOUNDS
    contest.race({"Europe at 30 m, from one scene": partial(contest.ours, *job)}, rounds)
    _, height, width = zarr.open_array(out / "count", mode="r").shape
    sizes = [file.stat().st_size for file in out.rglob("*") if file.is_file()]
    print(f"\nIts {height} x {width} pixels take {len(sizes)} files and {sum(sizes) / 1e6:.1f} MB.")


def main():
    parser = contest.options(__doc__, rounds=9)
    parser.add_argument("--scenes", type=int, default=1000, help="in the larger mosaic")
    parser.add_argument("--listed", type=int, default=100_000, help="in the longer catalog")
    parser.add_argument("--side", type=int, default=256)
    arguments = parser.parse_args()
    side = arguments.side
    if arguments.scenes < 10 * DEPTH or not 50 <= side <= 900:
        parser.error(f"give at least {10 * DEPTH} scenes, of 50 to 900 pixels a side")
    with contest.workplace(arguments.work, f"updates-{side}") as work:
        extra = make_scene(work, "extra", side, 0, 0, day=DEPTH + 1)
        adding_to_a_wide_mosaic(work, extra, arguments.scenes, side, arguments.rounds)
        adding_to_a_long_catalog(work, extra, arguments.listed, side, arguments.rounds)
        creating(work, extra, arguments.rounds)


if __name__ == "__main__":
    main()
