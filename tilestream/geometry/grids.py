"""Builds a grid from the user's CRS, resolution and bounds.

Values that can only be a slip of units, such as metres for degrees, raise `InputError`.
"""

import math
from collections.abc import Sequence
from typing import Any

from pyproj import CRS
from pyproj.exceptions import CRSError

from tilestream.model.errors import InputError
from tilestream.model.grid import Grid, is_geographic, parse_crs

MAX_SIDE = 1 << 21  # pixels
COARSEST_DEGREES = 10
METRES_PER_DEGREE = 111195  # along a meridian
ROUNDING = 1e-6  # pixels; an edge that passes a whole pixel by less adds no row or column
# How many times as fine as the scenes a grid may be. The second is for pixels of a metre or less,
# which is what a resolution in degrees looks like when it is read as metres.
MAX_OVERSAMPLING = 1000
MAX_SUBMETRE_OVERSAMPLING = 20

Bounds = tuple[float, float, float, float]  # west, south, east, north


def checked_crs(value: Any) -> str:
    """Return the two-dimensional WKT of a map's CRS, given in any form that PROJ takes.

    A bare number is an EPSG code.
    """
    try:
        crs = CRS.from_user_input(int(value) if str(value).isdecimal() else value)
    except (CRSError, TypeError, ValueError):
        raise InputError(f"crs={value} is not one that PROJ knows, such as EPSG:3035") from None
    if not (crs.is_projected or crs.is_geographic):
        raise InputError(f"crs={value} is not a map: it is neither projected nor geographic")
    return crs.to_2d().to_wkt()


def checked_resolution(resolution: float, crs: str) -> float:
    """Return a pixel size as a float, if it is positive and plausible in the units of `crs`."""
    if not 0 < resolution < math.inf:
        raise InputError(f"resolution={resolution:g} must be a positive number")
    if is_geographic(crs) and resolution > COARSEST_DEGREES:
        raise InputError(
            f"resolution={resolution:g} looks like metres, but {parse_crs(crs).name} is in "
            f"degrees; {resolution:g} m is about {resolution / METRES_PER_DEGREE:.2g} degrees"
        )
    return float(resolution)


def grid_from_bounds(crs: str, resolution: float, bounds: Sequence[float]) -> Grid:
    """Return the grid that starts at the north-west corner of the user's bounds and covers them.

    `bounds` are west, south, east and north. In degrees, an east that is less than the west
    means that they cross 180 degrees.
    """
    option = f"bounds={','.join(f'{edge:.10g}' for edge in bounds)}"
    if len(bounds) != 4 or not all(map(math.isfinite, bounds)):
        raise InputError(f"{option} must be four numbers: west, south, east, north")
    west, south, east, north = map(float, bounds)

    in_degrees = is_geographic(crs)
    look_like_degrees = max(abs(west), abs(east)) <= 360 and max(abs(south), abs(north)) <= 90
    if in_degrees != look_like_degrees:
        problem = "are not degrees" if in_degrees else "look like degrees"
        raise InputError(f"{option} {problem}; give them in the units of {parse_crs(crs).name}")

    if in_degrees and east < west:
        east += 360
    is_ordered = west < east and south < north
    if not is_ordered or (in_degrees and east - west > 360):
        raise InputError(f"{option} are not in the order west, south, east, north")
    return _covering(crs, resolution, (west, south, east, north))


def snapped_grid(crs: str, resolution: float, bounds: Bounds) -> Grid:
    """Return the grid that covers some bounds, snapped outwards to multiples of the resolution."""
    west, south, east, north = bounds
    west_in_pixels = west / resolution + ROUNDING
    north_in_pixels = north / resolution - ROUNDING
    if not math.isfinite(west_in_pixels + north_in_pixels):
        raise InputError(f"resolution={resolution:g} is too fine")
    snapped_west = math.floor(west_in_pixels) * resolution
    snapped_north = math.ceil(north_in_pixels) * resolution
    return _covering(crs, resolution, (snapped_west, south, east, snapped_north))


def _covering(crs: str, resolution: float, bounds: Bounds) -> Grid:
    """Return the north-up grid from the north-west corner, in whole pixels that cover `bounds`."""
    west, south, east, north = bounds
    height = (north - south) / resolution
    width = (east - west) / resolution
    if max(height, width) > MAX_SIDE:
        raise InputError(
            f"the grid would be {height:,.0f} x {width:,.0f} pixels, and a side may have "
            f"{MAX_SIDE:,}; is resolution={resolution:g} in the {_unit_name(crs)}s of "
            f"{parse_crs(crs).name}, and are the bounds right?"
        )
    rows = max(math.ceil(height - ROUNDING), 1)
    cols = max(math.ceil(width - ROUNDING), 1)
    return Grid(crs, (resolution, 0.0, west, 0.0, -resolution, north), (rows, cols))


def check_scale(crs: str, resolution: float, finest: float) -> None:
    """Refuse a resolution that is far finer than the scenes' `finest` pixel, which is in metres."""
    pixel_metres = Grid(crs, (resolution, 0, 0, 0, -resolution, 0), (1, 1)).pixel_size
    max_oversampling = MAX_SUBMETRE_OVERSAMPLING if pixel_metres <= 1 else MAX_OVERSAMPLING
    if pixel_metres * max_oversampling < finest:
        raise InputError(
            f"resolution={resolution:g} is {finest / pixel_metres:,.0f} times as fine as the "
            f"scenes; it is in the {_unit_name(crs)}s of {parse_crs(crs).name}"
        )


def _unit_name(crs: str) -> str:
    return str(parse_crs(crs).axis_info[0].unit_name)
