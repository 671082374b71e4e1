"""Fits a scene to control points (Chuvieco and Hantson 2010, equation 1):

    column = A + B x + C y + D z + E z x + F z y        row = A' + B' x + C' y + D' z

The source prints the second without x, which could not express a rotation.
"""

from dataclasses import dataclass

import numpy as np

from tilestream.model.errors import InputError
from tilestream.model.grid import Floats, Grid, Shape

LEAST_POINTS, LEAST_FOR_HEIGHT = 3, 7
LEAST_RELIEF = 50  # metres between the lowest and the highest point, for height to be fitted


@dataclass(frozen=True)
class ControlPoints:
    """Pixels from the scene's outer corner, and the map's coordinates. `z` is NaN if unknown."""

    name: str
    labels: list[str]
    column: Floats
    row: Floats
    x: Floats
    y: Floats
    z: Floats


@dataclass(frozen=True)
class Fit:
    """`grid` places the scene's pixels for ground at the height `base`.

    Each metre higher is `a + b x + c y` columns and `d` rows further, with `lean` a to d.
    """

    grid: Grid
    base: float
    lean: Floats | None
    residuals: Floats  # fitted less given, in columns and in rows


def fit(points: ControlPoints, crs: str | None, shape: Shape, with_height: bool) -> Fit:
    count = len(points.x)
    if count < LEAST_POINTS:
        raise InputError(f"{points.name} has {count} points; at least {LEAST_POINTS} are needed")
    given = np.array([points.x, points.y, points.z if with_height else np.zeros(count)])
    middle, spread = given.mean(axis=1), np.ptp(given, axis=1)
    spread = np.where(spread > 0, spread, 1)[[0, 0, 2]]
    x, y, z = (given - middle[:, None]) / spread[:, None]
    terms = np.array([np.ones(count), x, y, z, z * x, z * y]).T

    def solve(size: int, image: Floats) -> tuple[Floats, Floats]:
        found, _, rank, _ = np.linalg.lstsq(terms[:, :size], image, rcond=1e-4)
        if rank < size:
            lie = "in a line" if np.linalg.matrix_rank(terms[:, :3], 1e-4) < 3 else "on one slope"
            raise InputError(f"the points of {points.name} lie {lie}; add some elsewhere")
        return np.asarray(found, float), terms[:, :size] @ found - image

    (across, off_across), (down, off_down) = (
        solve(6 if with_height else 3, points.column),
        solve(4 if with_height else 3, points.row),
    )
    to_image = np.array([across[1:3], down[1:3]]) / spread[0]
    if np.linalg.cond(to_image) > 1e3:
        raise InputError(f"the pixels of {points.name} lie in a line; add points elsewhere")
    to_map = np.linalg.inv(to_image)
    corner = middle[:2] - to_map @ [across[0], down[0]]
    a, b, c, d, e, f = np.c_[to_map, corner].ravel().tolist()
    lean = None
    if with_height:
        slopes = across[4:] / spread[0]
        lean = np.r_[across[3] - slopes @ middle[:2], slopes, down[3]] / spread[2]
    return Fit(
        Grid(crs, (a, b, c, d, e, f), shape), middle[2], lean, np.array([off_across, off_down])
    )
