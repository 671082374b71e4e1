"""The `lst` recipe against xarray with Dask, side by side; and its transfers and memory.

    python bench/yardstick.py [--rounds N] [--warm-up N] [--work DIR] [--side PIXELS] [--memory]

Every contender runs as a process of its own, once per round, in turn, so a change in the
machine's load falls on all of them. Ratios are medians of each round's ratio.
With --memory the scenes take 8 GB.
"""

import math
from functools import partial

from harness import agreement, contest
from harness.contest import Figure
from inputs import landsat
from inputs.acquisition import PRODUCT
from peers.lst import DTYPES, INPUTS, OUTPUTS

VAPOUR = "--set", "water_vapour=2"
TOLERANCES = {name: 1.5 * step for name, step in OUTPUTS.items()}  # one step of packing

DASK = "Dask, Zarr"
NUMBA = "Dask + Numba, Zarr"
FLOOR = "I/O floor"
OURS = "tilestream, Zarr"
OURS_COPYING = "tilestream, Zarr, copy"
OURS_ESTIMATING = "tilestream, Zarr, estimating water vapour"
OURS_GEOTIFF = "tilestream, GeoTIFF"
NUMBA_GEOTIFF = "Dask + Numba, GeoTIFF"

# The store that each contender writes. The floor rewrites that of NUMBA.
STORES = {
    DASK: "dask.zarr",
    NUMBA: "numba.zarr",
    NUMBA_GEOTIFF: "numba-geotiff.zarr",
    OURS: "ours.zarr",
    OURS_COPYING: "ours-copying.zarr",
    OURS_ESTIMATING: "ours-estimating.zarr",
    OURS_GEOTIFF: "ours-geotiff.zarr",
}


def contenders(folder):
    """Return the contenders by name, for the scene in a folder."""
    store = folder / "scene.zarr"
    geotiffs = folder / PRODUCT

    def peer(name, inside, scene):
        out = folder / STORES[name]
        return partial(contest.peer, "lst", inside, scene, out, replacing=out)

    def ours(name, *arguments):
        return partial(contest.ours, "run", folder / STORES[name], *arguments)

    return {
        DASK: peer(DASK, "numpy", store),
        NUMBA: peer(NUMBA, "numba", store),
        FLOOR: partial(contest.peer, "io_floor", store, folder / STORES[NUMBA]),
        OURS: ours(OURS, store, *VAPOUR),
        OURS_COPYING: ours(OURS_COPYING, store, *VAPOUR, "--transfer", "copy"),
        OURS_ESTIMATING: ours(OURS_ESTIMATING, store),
        OURS_GEOTIFF: ours(OURS_GEOTIFF, geotiffs, *VAPOUR),
        NUMBA_GEOTIFF: peer(NUMBA_GEOTIFF, "numba", geotiffs),
    }


def check(folder):
    """Stop unless each contender's product agrees with one of the other side's.

    Return the lowest share of pixels that agree. The peers mask by QA alone, and so keep 0.06 % of
    the real pixels that tilestream leaves out.
    """
    shares = []
    for ours, peer in (
        (OURS, DASK),
        (OURS_COPYING, NUMBA),
        (OURS_GEOTIFF, NUMBA_GEOTIFF),
        (OURS_ESTIMATING, NUMBA),
    ):
        tolerances = dict(TOLERANCES)
        if ours == OURS_ESTIMATING:
            del tolerances["lst"]  # which depends on the water vapour
        by_array = agreement.require_agreement(
            agreement.our_store(folder / STORES[ours]),
            agreement.peer_store(folder / STORES[peer]),
            tolerances,
            against=f"{peer}, for {ours}",
        )
        shares.extend(by_array.values())
    return min(shares)


def speed(work, arguments):
    """Race the contenders, and print the figures."""
    folder = landsat.scene_folder(work, arguments.shape)
    runs = contest.race(contenders(folder), arguments.rounds, arguments.warm_up)
    share = check(folder)

    ratios = partial(contest.ratios, runs)
    contest.tabulate(
        Figure("Over the I/O floor", ratios(OURS, FLOOR), "at most 1.15"),
        Figure("Faster than Dask + Numba", ratios(NUMBA, OURS), "3.5"),
        Figure("Faster than Dask", ratios(DASK, OURS), "5"),
        Figure("From GeoTIFF, faster than Dask + Numba", ratios(NUMBA_GEOTIFF, OURS_GEOTIFF), "2"),
        Figure("Whole process, faster than Dask + Numba", ratios(NUMBA, OURS, "process"), "3"),
        Figure("Whole process, faster than Dask", ratios(DASK, OURS, "process"), "3"),
    )
    stats = runs[0][OURS_COPYING].stats
    band_bytes = 2 * math.prod(arguments.shape)
    up = stats["bytes_to_device"] / (band_bytes * len(INPUTS))
    down = stats["bytes_from_device"] / (band_bytes * len(DTYPES))
    print(
        f"\nWith copied transfers: up {up:.3f} of the input, down {down:.3f} of the output, "
        f"{stats['kernel_launches']} launches for {stats['tiles']} tiles, of which "
        f"{stats['empty_tiles']} are empty.\n\n"
        f"The results agree to one step of packing at {share:.2%} of the pixels with data, or more."
    )


def memory(work, shape):
    """Print the peak memory on the scene, and on one of ten times the pixels."""
    larger_shape = tuple(math.ceil(side * math.sqrt(10)) for side in shape)
    folders = [
        landsat.scene_folder(work, shape),
        landsat.scene_folder(work, larger_shape, geotiffs=False),
    ]
    for transfer in ("shared", "copy"):
        options = *VAPOUR, "--transfer", transfer
        small, large = (
            contest.ours("run", folder / STORES[OURS], folder / "scene.zarr", *options).resident
            for folder in folders
        )
        print(
            f"\nPeak resident, {transfer}: {small:.0f} MiB; ten times the pixels: {large:.0f} MiB."
        )


def main():
    parser = contest.options(__doc__, rounds=7)
    contest.add_warm_up(parser)
    landsat.add_side(parser)
    parser.add_argument("--memory", action="store_true", help="instead, on ten times the pixels")
    arguments = parser.parse_args()
    print(landsat.PIXELS.describe())
    with contest.workplace(arguments.work) as work:
        if arguments.memory:
            memory(work, arguments.shape)
        else:
            speed(work, arguments)


if __name__ == "__main__":
    main()
