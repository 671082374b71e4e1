"""What kernels may know of a product's grid: its size, its steps in metres, and where north is."""

import math

import numpy as np
from pyproj import Geod

from tilestream.geometry.projection import transformer
from tilestream.model.grid import Floats, Grid, parse_crs
from tilestream.model.swath import Geometry

STEP_NAMES = ("x_per_column", "x_per_row", "y_per_column", "y_per_row")
NAMES = (
    "grid_height",
    "grid_width",
    *STEP_NAMES,
    "pixel_width",
    "pixel_height",
    "grid_north",
    "grid_latitude",
)
MAX_DISTORTION = 0.01  # a projection that distorts less at the centre is measured in its own metres
MAX_PROBE_METRES = 100  # the longest step over which distances on the ground are measured
WGS84_DEGREES = "EPSG:4326"


def centre(grid: Geometry) -> tuple[float, float]:
    """Return the longitude and latitude of the centre of a grid or swath that has a CRS."""
    assert grid.crs
    height, width = grid.shape
    x, y = grid.locate(np.array([width / 2]), np.array([height / 2]))
    lon, lat = transformer(grid.crs, WGS84_DEGREES).transform(x, y)
    return float(lon[0]), float(lat[0])


def grid_metrics(grid: Geometry) -> dict[str, float]:
    """Return those of the metrics in `NAMES` that a grid has, as they are at its centre.

    - `grid_height` and `grid_width` are its shape. A grid whose centre is off the Earth has
      only these.
    - `x_per_column` and the like are the metres along x and y from one pixel to the next, and
      `pixel_width` and `pixel_height` are a pixel's sides in metres. Without a CRS, the grid's
      units are taken as metres. A swath has none of these.
    - `grid_north` is the direction of that y axis, in degrees clockwise from true north.
    - `grid_latitude` is in degrees, and needs a CRS.
    """
    height, width = grid.shape
    metrics = {"grid_height": float(height), "grid_width": float(width)}
    latitude = {}
    if grid.crs:
        _, centre_latitude = centre(grid)
        if not math.isfinite(centre_latitude):  # the centre is off the Earth
            return metrics
        latitude["grid_latitude"] = centre_latitude
    if not isinstance(grid, Grid):  # a swath has no constant steps
        return metrics | latitude

    steps = np.reshape(grid.transform, (2, 3))[:, :2]  # rows x and y; columns per column and row
    pixel_sides = np.hypot(*steps)
    north = 0.0
    if grid.crs:
        crs = parse_crs(grid.crs)
        ground_steps = _steps_on_the_ground(grid)
        steps = steps * crs.axis_info[0].unit_conversion_factor
        pixel_sides = np.hypot(*(ground_steps if crs.is_geographic else steps))
        map_to_ground = ground_steps @ np.linalg.inv(steps)
        if _is_nearly_a_rotation(map_to_ground):
            north = math.degrees(math.atan2(map_to_ground[0, 1], map_to_ground[1, 1]))
        else:  # the map's units mislead, so x and y are taken as true east and north
            steps = ground_steps

    metrics |= dict(zip(STEP_NAMES, steps.ravel().tolist(), strict=True))
    metrics["pixel_width"] = float(pixel_sides[0])
    metrics["pixel_height"] = float(pixel_sides[1])
    metrics |= latitude
    metrics["grid_north"] = north
    return metrics


def _is_nearly_a_rotation(matrix: Floats) -> bool:
    """Return whether a 2 x 2 matrix keeps lengths within `MAX_DISTORTION`, and does not mirror."""
    # The product has the squares of the scales, whose error is twice as large.
    squared_error = np.abs(matrix.T @ matrix - np.eye(2)).max()
    return bool(squared_error < 2 * MAX_DISTORTION and np.linalg.det(matrix) > 0)


def _steps_on_the_ground(grid: Grid) -> Floats:
    """Return the metres on the ellipsoid from one pixel to the next, at the grid's centre.

    The rows are east and north, and the columns are for a step of one column and of one row.
    """
    assert grid.crs
    height, width = grid.shape
    step = min(1.0, MAX_PROBE_METRES / grid.pixel_size)  # pixels
    # The centre, a point to the right of it, and a point below it.
    cols = np.array([0, step, 0]) + width / 2
    rows = np.array([0, 0, step]) + height / 2
    lon, lat = transformer(grid.crs, WGS84_DEGREES).transform(*grid.locate(cols, rows))
    azimuth, _, metres = Geod(ellps="WGS84").inv(lon[[0, 0]], lat[[0, 0]], lon[1:], lat[1:])
    east = np.sin(np.radians(azimuth)) * metres / step
    north = np.cos(np.radians(azimuth)) * metres / step
    return np.array([east, north])
