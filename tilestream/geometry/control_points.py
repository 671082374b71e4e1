"""Places a scene on a map by a least-squares fit to ground control points.

The model is equation 1 of Chuvieco and Hantson (2010), in which z is the ground's height:

    column = A + B x + C y + D z + E z x + F z y        row = A' + B' x + C' y + D' z

The source prints the second without x, which could not express a rotation.
"""

from dataclasses import dataclass

import numpy as np

from tilestream.model.errors import InputError
from tilestream.model.grid import Floats, Grid, Shape

MIN_POINTS = 3
MIN_POINTS_FOR_HEIGHT = 7  # points, for the terms in z to be fitted
MIN_RELIEF = 50  # metres between the lowest and the highest point, for those terms to be fitted
RANK_TOLERANCE = 1e-4  # a smaller singular value counts as zero
MAX_CONDITION = 1e3  # of the transform from the map to the scene; beyond it, it is degenerate

# How many of the terms 1, x, y, z, z x and z y each equation has.
_AFFINE_TERMS = 3
_COLUMN_TERMS = 6
_ROW_TERMS = 4


@dataclass(frozen=True)
class ControlPoints:
    """Points whose positions are known both in a scene and on a map.

    Attributes
    ----------
    name, labels
        The names of their file and of each point, for messages.
    column, row
        Their positions in pixels, from the scene's outer corner.
    x, y
        Their coordinates on the map.
    z
        Their heights in metres, or NaN where unknown.
    """

    name: str
    labels: list[str]
    column: Floats
    row: Floats
    x: Floats
    y: Floats
    z: Floats


@dataclass(frozen=True)
class ControlPointFit:
    """Where a scene lies according to its control points.

    Attributes
    ----------
    grid
        The place of the scene's pixels, for ground at the height `base`.
    base
        The mean height of the points in metres, or 0 if height was not fitted.
    relief_terms
        The terms a, b, c and d of the relief displacement, or None if height was not fitted.
        Ground that is one metre higher appears `a + b x + c y` columns and `d` rows further.
    residuals
        Each point's fitted position less its given one. Axis 0 is column, row.
    """

    grid: Grid
    base: float
    relief_terms: Floats | None
    residuals: Floats


def fit(points: ControlPoints, crs: str | None, shape: Shape, with_height: bool) -> ControlPointFit:
    """Fit a scene of `shape` pixels to control points whose coordinates are in `crs`.

    Without `with_height`, the terms in z are left out and the fit is affine. Raises `InputError`
    if the points are too few, or lie so that they do not determine the fit.
    """
    count = len(points.x)
    if count < MIN_POINTS:
        raise InputError(f"{points.name} has {count} points; at least {MIN_POINTS} are needed")

    # The coordinates are centred and scaled, to keep the equations well conditioned. Both x and y
    # are scaled by the spread of x, which keeps the shape of the map.
    heights = points.z if with_height else np.zeros(count)
    coordinates = np.array([points.x, points.y, heights])
    centre = coordinates.mean(axis=1)
    spread = np.ptp(coordinates, axis=1)
    map_scale, _, height_scale = np.where(spread > 0, spread, 1)
    scales = np.array([map_scale, map_scale, height_scale])
    x, y, z = (coordinates - centre[:, None]) / scales[:, None]
    terms = np.array([np.ones(count), x, y, z, z * x, z * y]).T

    column_terms = terms[:, : _COLUMN_TERMS if with_height else _AFFINE_TERMS]
    row_terms = terms[:, : _ROW_TERMS if with_height else _AFFINE_TERMS]
    column_coefficients, column_residuals = _solve(column_terms, points.column, points.name)
    row_coefficients, row_residuals = _solve(row_terms, points.row, points.name)

    map_to_scene = np.array([column_coefficients[1:3], row_coefficients[1:3]]) / map_scale
    if np.linalg.cond(map_to_scene) > MAX_CONDITION:
        raise InputError(f"the pixels of {points.name} lie in a line; add points elsewhere")
    scene_to_map = np.linalg.inv(map_to_scene)
    corner = centre[:2] - scene_to_map @ [column_coefficients[0], row_coefficients[0]]
    a, b, c, d, e, f = np.column_stack([scene_to_map, corner]).ravel().tolist()

    relief_terms = None
    if with_height:
        # The terms in z, turned back from the centred and scaled coordinates to the map's own.
        slopes = column_coefficients[4:] / map_scale
        at_origin = column_coefficients[3] - slopes @ centre[:2]
        relief_terms = np.array([at_origin, *slopes, row_coefficients[3]]) / height_scale
    return ControlPointFit(
        grid=Grid(crs, (a, b, c, d, e, f), shape),
        base=centre[2],
        relief_terms=relief_terms,
        residuals=np.array([column_residuals, row_residuals]),
    )


def _solve(terms: Floats, positions: Floats, name: str) -> tuple[Floats, Floats]:
    """Return the least-squares coefficients of one equation, and each point's residual.

    `terms` has a row for each point, and `positions` has the points' columns or their rows.
    """
    coefficients, _, rank, _ = np.linalg.lstsq(terms, positions, rcond=RANK_TOLERANCE)
    if rank < terms.shape[1]:
        affine_rank = np.linalg.matrix_rank(terms[:, :_AFFINE_TERMS], RANK_TOLERANCE)
        arrangement = "in a line" if affine_rank < _AFFINE_TERMS else "on one slope"
        raise InputError(f"the points of {name} lie {arrangement}; add some elsewhere")
    return np.asarray(coefficients, float), terms @ coefficients - positions
