"""Places a scene on the map by control points, with the displacement that relief causes."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tilestream.geometry import control_points as control
from tilestream.geometry.projection import transformer
from tilestream.model.errors import InputError
from tilestream.model.grid import Floats, Grid, Window, same_crs
from tilestream.model.scene import Band, Scene
from tilestream.model.setting import Settings
from tilestream.model.swath import Geometry
from tilestream.plan.graph import Read, ReliefDisplacement
from tilestream.plan.resolve.settings import AncillaryData, as_number

HEIGHTS = (-500, 9000)  # metres, unless the recipe gives `dem` a range
WORST_RESIDUAL = 1  # pixels; a point further off the fit is warned of
MAX_DISPLACEMENT = 1024  # pixels
OFF_THE_GRID = -9  # a row or column, for a point that cannot be projected
_LEAST_WEIGHT = 1e-12  # added to bilinear weights, which at an edge might all be zero


@dataclass(frozen=True)
class Rectification:
    """A scene whose bands lie where its control points put them.

    `record` is what a product stores of the fit. `has_dem` says whether the user set `dem`, to a
    raster or to a constant.
    """

    scene: Scene
    fit: control.ControlPointFit
    has_dem: bool
    record: dict[str, Any]
    warnings: list[str]

    def relief(self, dem: Read, grid: Geometry) -> ReliefDisplacement | None:
        """Return how height displaces the pixels of a product on `grid`; None if not fitted."""
        fit = self.fit
        if fit.relief_terms is None:
            return None
        assert grid.crs and fit.grid.crs
        constant, per_x, per_y, rows_per_metre = fit.relief_terms.tolist()

        # The shift along a row is linear on the map, so three corners of the product give it.
        height, width = grid.shape
        x, y = grid.locate(np.array([0, width, 0]) + 0.5, np.array([0, 0, height]) + 0.5)
        if not same_crs(grid.crs, fit.grid.crs):
            x, y = transformer(grid.crs, fit.grid.crs).transform(x, y)
        top_left, top_right, bottom_left = constant + per_x * x + per_y * y
        bottom_right = top_right + bottom_left - top_left

        shifts = (top_left, top_right, bottom_left, bottom_right, rows_per_metre)
        pixels_per_metre = max(abs(shift) for shift in shifts)
        metres = max(abs(extreme - fit.base) for extreme in dem.valid or HEIGHTS)
        reach = math.ceil(pixels_per_metre * metres)
        if reach > MAX_DISPLACEMENT:
            raise InputError(
                "the control points make each metre of height move a pixel by "
                f"{pixels_per_metre:.2g}; add points on higher and lower ground, all over the scene"
            )
        per_column = (top_right - top_left) / width
        per_row = (bottom_left - top_left) / height
        terms = (top_left, per_column, per_row, rows_per_metre)
        return ReliefDisplacement(dem, fit.base, terms, reach)


def rectify(
    scene: Scene, settings: Settings, ancillary: AncillaryData, crs: str | None
) -> Rectification:
    """Fit a scene to the setting `control_points`, which are in `crs` or else in the scene's."""
    dem = None
    # A `dem` that is a constant has no relief to fit.
    if "dem" in settings and as_number("dem", settings["dem"], units="m") is None:
        dem = ancillary.raster("dem", settings["dem"]).in_units("m", "dem")
    points = ancillary.control_points(settings["control_points"])
    nominal = _only_grid(scene)
    _check_within(points, nominal)
    crs = crs or nominal.crs
    if dem:
        points = replace(points, z=_heights(points, dem, crs))

    obstacle = _why_relief_is_not_fitted(points) if dem else "there is no dem"
    fit = control.fit(points, crs, nominal.shape, with_height=obstacle is None)
    _check_plausible(points, fit.grid, nominal)

    warnings = []
    if obstacle:
        warnings.append(f"relief is not corrected, since {obstacle}")
    errors = np.hypot(*fit.residuals)
    worst = int(errors.argmax())
    if errors[worst] > WORST_RESIDUAL:
        warnings.append(
            f"{points.name}: {points.labels[worst]} is {errors[worst]:.2g} pixels off the fit; "
            "check it"
        )
    bands = {role: replace(band, grid=fit.grid) for role, band in scene.bands.items()}
    record = _record(points, fit, errors)
    return Rectification(
        scene=replace(scene, bands=bands),
        fit=fit,
        has_dem="dem" in settings,
        record=record,
        warnings=warnings,
    )


def _only_grid(scene: Scene) -> Grid:
    """Return the regular grid that all the scene's bands share, refusing a scene without one."""
    grids = [band.grid for band in scene.bands.values()]
    first = grids[0]
    if not isinstance(first, Grid) or not all(map(first.coincides, grids)):
        raise InputError("control points need a scene whose bands are all on one grid")
    return first


def _check_within(points: control.ControlPoints, grid: Grid) -> None:
    """Refuse a point whose column or row is outside the scene."""
    height, width = grid.shape
    from_centre = np.maximum(abs(points.column / width - 0.5), abs(points.row / height - 0.5))
    outside = np.compress(from_centre > 0.5, points.labels)
    if outside.size:
        raise InputError(
            f"{points.name}: {outside[0]} is outside the scene's {height} x {width} pixels"
        )


def _why_relief_is_not_fitted(points: control.ControlPoints) -> str | None:
    """Return the reason, if the points are too few or too level to show the effect of height."""
    if len(points.x) < control.MIN_POINTS_FOR_HEIGHT or np.ptp(points.z) < control.MIN_RELIEF:
        return (
            f"that takes {control.MIN_POINTS_FOR_HEIGHT} points, {control.MIN_RELIEF} m apart in z"
        )
    return None


def _check_plausible(points: control.ControlPoints, fitted: Grid, nominal: Grid) -> None:
    """Refuse a fit that halves, doubles or mirrors the scene, which means a slip in the table."""
    if not 0.5 < fitted.pixel_size / nominal.pixel_size < 2:
        raise InputError(
            f"{points.name} makes the pixels {fitted.pixel_size:.3g} m wide, not "
            f"{nominal.pixel_size:.3g}; are its x and y in the product's CRS?"
        )
    if _determinant(fitted) * _determinant(nominal) < 0:
        raise InputError(f"{points.name} mirrors the scene; are two of its columns swapped?")


def _determinant(grid: Grid) -> float:
    return float(np.linalg.det(np.reshape(grid.transform, (2, 3))[:, :2]))


def _record(
    points: control.ControlPoints, fit: control.ControlPointFit, errors: Floats
) -> dict[str, Any]:
    """Describe a fit for a product's attributes. `errors` has each point's, in pixels."""
    columns, rows = fit.residuals.round(4).tolist()
    return {
        "source": points.name,
        "transform": list(fit.grid.transform),
        "lean": None if fit.relief_terms is None else fit.relief_terms.tolist(),
        "rms": float(np.sqrt(np.mean(errors**2))),
        "residuals": [
            {"point": label, "column": column, "row": row}
            for label, column, row in zip(points.labels, columns, rows, strict=True)
        ],
    }


def _heights(points: control.ControlPoints, dem: Band, crs: str | None) -> Floats:
    """Return each point's height: its own, or else the DEM's there."""
    if not isinstance(dem.grid, Grid):
        raise InputError(f"the dem {dem.raster.name} must be on a grid")
    x = points.x
    y = points.y
    if crs and dem.grid.crs and not same_crs(crs, dem.grid.crs):
        x, y = transformer(crs, dem.grid.crs).transform(x, y)
    positions = np.nan_to_num(
        dem.grid.position(x, y), nan=OFF_THE_GRID, posinf=OFF_THE_GRID, neginf=OFF_THE_GRID
    )
    columns, rows = positions - 0.5  # from the first cell's centre

    heights = points.z.copy()
    for index in np.flatnonzero(np.isnan(heights)):
        heights[index] = _interpolated_height(dem, rows[index], columns[index])
        if np.isnan(heights[index]):
            raise InputError(
                f"{points.name}: the dem has no height at {points.labels[index]}; add its z"
            )
    return heights


def _interpolated_height(dem: Band, row: float, column: float) -> float:
    """Interpolate a DEM bilinearly; NaN outside it, or beside a cell that has no height."""
    cells = Window(math.floor(row), math.floor(column), 2, 2).overlap(dem.grid.window)
    if not cells.size:
        return math.nan
    rows, columns = cells.slices
    row_weights = 1 - abs(np.r_[rows] - row)
    column_weights = 1 - abs(np.r_[columns] - column)
    weights = np.outer(row_weights, column_weights) + _LEAST_WEIGHT
    heights = dem.values(cells)
    lowest, highest = HEIGHTS
    heights[(heights < lowest) | (heights > highest)] = np.nan  # untagged no-data
    return float(np.average(heights, weights=weights))
