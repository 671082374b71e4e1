"""A grid from what the user says, refusing what can only be a slip of units."""

import math
from collections.abc import Sequence
from typing import Any

from pyproj import CRS
from pyproj.exceptions import CRSError

from tilestream.model.errors import InputError
from tilestream.model.grid import Grid, is_geographic, parse_crs

MAX_SIDE = 1 << 21
COARSEST_DEGREES = 10
ROUNDING = 1e-6  # pixels
Bounds = tuple[float, float, float, float]


def checked_crs(given: Any) -> str:
    try:
        crs = CRS.from_user_input(int(given) if str(given).isdecimal() else given)
    except (CRSError, TypeError, ValueError):
        raise InputError(f"crs={given} is not one that PROJ knows, such as EPSG:3035") from None
    if not (crs.is_projected or crs.is_geographic):
        raise InputError(f"crs={given} is not a map: it is neither projected nor geographic")
    return crs.to_2d().to_wkt()


def checked_resolution(given: float, crs: str) -> float:
    if not 0 < given < math.inf:
        raise InputError(f"resolution={given:g} must be a positive number")
    if is_geographic(crs) and given > COARSEST_DEGREES:
        raise InputError(
            f"resolution={given:g} looks like metres, but {parse_crs(crs).name} is in degrees; "
            f"{given:g} m is about {given / 111195:.2g} degrees"
        )
    return float(given)


def within(crs: str, resolution: float, bounds: Sequence[float]) -> Grid:
    """From the north-west corner, in as many whole pixels as cover the bounds."""
    said = f"bounds={','.join(f'{edge:.10g}' for edge in bounds)}"
    if len(bounds) != 4 or not all(map(math.isfinite, bounds)):
        raise InputError(f"{said} must be four numbers: west, south, east, north")
    west, south, east, north = map(float, bounds)
    as_degrees = max(abs(west), abs(east)) <= 360 and max(abs(south), abs(north)) <= 90
    in_degrees, name = is_geographic(crs), parse_crs(crs).name
    if in_degrees != as_degrees:
        found = "are not degrees" if in_degrees else "look like degrees"
        raise InputError(f"{said} {found}; give them in the units of {name}")
    east += 360 * (in_degrees and east < west)  # across 180 degrees
    if not (west < east and south < north) or (in_degrees and east - west > 360):
        raise InputError(f"{said} are not in the order west, south, east, north")
    return _covering(crs, resolution, (west, south, east, north))


def around(crs: str, resolution: float, union: Bounds) -> Grid:
    """Snapped outwards to multiples of the resolution."""
    west, north = union[0] / resolution + ROUNDING, union[3] / resolution - ROUNDING
    if not math.isfinite(west + north):
        raise InputError(f"resolution={resolution:g} is too fine")
    corner = math.floor(west) * resolution, math.ceil(north) * resolution
    return _covering(crs, resolution, (corner[0], union[1], union[2], corner[1]))


def _covering(crs: str, resolution: float, bounds: Bounds) -> Grid:
    west, south, east, north = bounds
    height, width = (north - south) / resolution, (east - west) / resolution
    if max(height, width) > MAX_SIDE:
        raise InputError(
            f"the grid would be {height:,.0f} x {width:,.0f} pixels, and a side may have "
            f"{MAX_SIDE:,}; is resolution={resolution:g} in the {_unit(crs)}s of "
            f"{parse_crs(crs).name}, and are the bounds right?"
        )
    shape = max(math.ceil(height - ROUNDING), 1), max(math.ceil(width - ROUNDING), 1)
    return Grid(crs, (resolution, 0.0, west, 0.0, -resolution, north), shape)


def check_scale(crs: str, resolution: float, finest: float) -> None:
    """Against the finest pixel of the scenes, in metres."""
    pixel = Grid(crs, (resolution, 0, 0, 0, -resolution, 0), (1, 1)).pixel_size
    if pixel * (20 if pixel <= 1 else 1000) < finest:
        raise InputError(
            f"resolution={resolution:g} is {finest / pixel:,.0f} times as fine as the scenes; "
            f"it is in the {_unit(crs)}s of {parse_crs(crs).name}"
        )


def _unit(crs: str) -> str:
    return str(parse_crs(crs).axis_info[0].unit_name)
