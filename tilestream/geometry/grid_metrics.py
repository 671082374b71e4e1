"""What kernels may know of a product's grid: its size, its steps in metres, and where north is."""

import math

import numpy as np
from pyproj import Geod

from tilestream.geometry.projection import transformer
from tilestream.model.grid import Grid, parse_crs
from tilestream.model.swath import Geometry

STEPS = ("x_per_column", "x_per_row", "y_per_column", "y_per_row")
SHAPE = ("grid_height", "grid_width")
NAMES = (*SHAPE, *STEPS, "pixel_width", "pixel_height", "grid_north", "grid_latitude")
TRUE_TO = 0.01  # a projection that distorts less at the centre is measured in its own metres
DEGREES = "EPSG:4326"


def centre(grid: Geometry) -> tuple[float, float]:
    """Longitude and latitude."""
    assert grid.crs
    x, y = grid.locate(np.array([grid.shape[1] / 2]), np.array([grid.shape[0] / 2]))
    lon, lat = transformer(grid.crs, DEGREES).transform(x, y)
    return float(lon[0]), float(lat[0])


def grid_metrics(grid: Geometry) -> dict[str, float]:
    """Those of `NAMES` that the grid has, at its centre. Without a CRS, its units are metres.

    `grid_north` is the direction of the y axis, in degrees clockwise from true north.
    """
    found = dict(zip(SHAPE, map(float, grid.shape), strict=True))
    latitude = {"grid_latitude": centre(grid)[1]} if grid.crs else {}
    if not all(map(math.isfinite, latitude.values())):
        return found
    if not isinstance(grid, Grid):
        return found | latitude
    steps, north = np.reshape(grid.transform, (2, 3))[:, :2], 0.0
    lengths = np.hypot(*steps)
    if grid.crs:
        crs, true = parse_crs(grid.crs), _on_the_ground(grid)
        steps = steps * crs.axis_info[0].unit_conversion_factor
        lengths = np.hypot(*(true if crs.is_geographic else steps))
        turn = true @ np.linalg.inv(steps)
        if np.abs(turn.T @ turn - np.eye(2)).max() < 2 * TRUE_TO and np.linalg.det(turn) > 0:
            north = math.degrees(math.atan2(turn[0, 1], turn[1, 1]))
        else:
            steps = true
    found |= dict(zip(STEPS, steps.ravel().tolist(), strict=True))
    found |= {"pixel_width": float(lengths[0]), "pixel_height": float(lengths[1])}
    return found | latitude | {"grid_north": north}


def _on_the_ground(grid: Grid) -> np.ndarray:
    """Metres east and north, for a column and for a row."""
    assert grid.crs
    step = min(1.0, 100 / grid.pixel_size)
    cols, rows = np.array([[0, step, 0], [0, 0, step]]) + np.array(grid.shape)[::-1, None] / 2
    lon, lat = transformer(grid.crs, DEGREES).transform(*grid.locate(cols, rows))
    azimuth, _, length = Geod(ellps="WGS84").inv(lon[[0, 0]], lat[[0, 0]], lon[1:], lat[1:])
    return np.array([wave(np.radians(azimuth)) * length / step for wave in (np.sin, np.cos)])
