"""The vegetation cover method with area weighting, in memory, against float32 NumPy.

    python bench/cover_method.py [--rounds N] [--side PIXELS]

1 km pixels in UTM lie on a 300 m map in another projection. Both sides take the same exact
overlaps, on all the cores; NumPy is given the pixels' corners for nothing, and tilestream has to
find them.
"""

import warnings
from functools import partial
from statistics import median

import harness  # noqa: F401 (before NumPy, whose matrix products would start threads of their own)
import numpy as np
import xarray as xr
from harness import agreement, contest
from inputs.simulated import GLOBCOVER_CODES, image
from peers.cover_method import mean_emissivity
from pyproj import Transformer

import tilestream

REFLECTANCES = {"green": (0.03, 0.15), "red": (0.02, 0.2), "nir": (0.15, 0.5), "swir1": (0.1, 0.3)}
CRS = "EPSG:32633"
NORTH = 6e6  # of the scene, whose west edge is at 0
PIXEL = 1000  # m
CELL = 300  # m
PATCH = 4  # cells on a side that have one class: 1.2 km, so most pixels are mixed
TOLERANCE = 2e-4


def make_scene(side, random):
    """Return a scene of random reflectances. Its thermal bands only say which ones it has."""
    bands = {}
    for role, (lowest, highest) in REFLECTANCES.items():
        values = random.uniform(lowest, highest, (side, side)).astype("f4")
        bands[role] = image(values, CRS, 0, NORTH, PIXEL)
    bands |= dict.fromkeys(("tir1", "tir2"), bands["red"].assign_attrs(units="K"))
    return xr.Dataset(bands, attrs={"sensor": "landsat-8"})


def make_map(side, random):
    """Return a map under the scene, and the columns and the rows on it of the pixels' corners."""
    down, across = np.mgrid[: side + 1, : side + 1] * float(PIXEL)
    x, y = Transformer.from_crs(CRS, "EPSG:3035", always_xy=True).transform(across, NORTH - down)
    west = x.min() - 10 * CELL
    north = y.max() + 10 * CELL
    patches = [int(np.ptp(values) / (PATCH * CELL)) + 8 for values in (y, x)]
    codes = random.choice(GLOBCOVER_CODES, patches).repeat(PATCH, 0).repeat(PATCH, 1)
    corners = (x - west) / CELL, (north - y) / CELL
    return image(codes, "EPSG:3035", west, north, CELL), corners


def check(ours, theirs):
    """Stop unless two images of emissivity agree at every pixel."""
    agreement.require_agreement(
        lambda _: ours, lambda _: theirs, {"emissivity": TOLERANCE}, least=1
    )


def main():
    parser = contest.options(__doc__, rounds=3)
    parser.add_argument("--side", type=int, default=2048)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", tilestream.TilestreamWarning)
    random = np.random.default_rng(0)
    scene = make_scene(arguments.side, random)
    landcover, corners = make_map(arguments.side, random)
    bands = {role: scene[role].values for role in REFLECTANCES}
    settings = {"landcover": landcover, "legend": "globcover"}
    with_tilestream = partial(tilestream.compute, scene, recipe="emissivity", settings=settings)

    rounds = []
    for _ in range(1 + arguments.rounds):  # the first compiles, and is not counted
        expected, theirs = contest.clocked(mean_emissivity, bands, landcover.values, corners)
        product, ours = contest.clocked(with_tilestream)
        check(product.emissivity, expected)
        rounds.append((theirs, ours, theirs / ours))
    theirs, ours, ratio = (median(column) for column in zip(*rounds[1:], strict=True))
    megapixels = arguments.side**2 / 1e6
    print(
        f"NumPy {megapixels / theirs:.2f} Mpx/s, tilestream {megapixels / ours:.1f} Mpx/s: "
        f"{ratio:.1f} times as fast, against a target of 15."
    )


if __name__ == "__main__":
    main()
