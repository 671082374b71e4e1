"""Finds where the layers of a MODIS file lie, from its HDF-EOS StructMetadata.

That text has a group for each grid or swath, with its size, its place and the names of its layers.
"""

import math
import re

import numpy as np

from tilestream.io.formats.hdf.hdf4 import Hdf
from tilestream.io.formats.library_raster import interpolate_rows
from tilestream.model.errors import InputError
from tilestream.model.grid import Grid, Shape, parse_crs
from tilestream.model.scene import Array
from tilestream.model.swath import Geometry, Swath

RADIUS = 6371007.181  # m, of the sphere
SINUSOIDAL = f"+proj=sinu +R={RADIUS} +units=m"
TILE_SIDE = math.pi * RADIUS / 18  # m; there are 36 tiles across and 18 down

SCAN_ROWS = 10  # the rows of 1 km that the mirror sweeps at once
# A swath gives the latitude and longitude of every fifth pixel, from the third, along both axes.
TIE_STEP = 5
TIE_OFFSET = 2

# From GROUP=GRID_1 to END_GROUP=GRID_1, and likewise for SWATH_1.
_GROUP = re.compile(
    r"\bGROUP=(?P<name>(?P<kind>GRID|SWATH)_\d+)\s(?P<body>.*?)END_GROUP=(?P=name)\s", re.S
)


def layer_geometries(hdf: Hdf) -> dict[str, Geometry]:
    """Return the grid or the swath of each layer, by the layer's name."""
    # A long text is split over several attributes: StructMetadata.0, StructMetadata.1 and so on.
    keys = sorted(key for key in hdf.texts if key.startswith("structmetadata"))
    text = "".join(hdf.texts[key].rstrip("\0") for key in keys)

    geometries: dict[str, Geometry] = {}
    for match in _GROUP.finditer(text):
        group = match["body"]
        geometry = _grid(hdf, group) if match["kind"] == "GRID" else _swath(hdf, group)
        for layer in re.findall(r'DataFieldName="([^"]+)"', group):
            if layer in hdf.images:
                geometries[layer] = geometry
    if not geometries:
        raise InputError(f"{hdf.file.label} has no StructMetadata that places any of its layers")
    return geometries


def tile_of(grid: Grid) -> str:
    """Return the tile, such as h17v04, under a grid's centre. A cropped file need not state it."""
    height, width = grid.shape
    x, y = grid.locate(np.array(width / 2), np.array(height / 2))
    # The projection's origin is the top left corner of the tile h18v09.
    horizontal = int(18 + x / TILE_SIDE)
    vertical = int(9 - y / TILE_SIDE)
    return f"h{horizontal:02}v{vertical:02}"


def _numbers(hdf: Hdf, group: str, key: str, count: int) -> list[float]:
    """Return the first `count` numbers that a group has for a key.

    They may be in one list, `Key=(1,2)`, or the key may occur once for each.
    """
    values = re.findall(rf"\b{key}=\(?([^)\s]*)", group)
    parts = ",".join(values).split(",")
    try:
        numbers = [float(part) for part in parts[:count]]
    except ValueError:
        numbers = []
    if len(numbers) != count or not np.isfinite(numbers).all():
        raise InputError(f"{hdf.file.label} has no valid {key} in its StructMetadata")
    return numbers


def _grid(hdf: Hdf, group: str) -> Grid:
    """Return the grid that a group describes. The corners that it states are the outer ones."""
    if not _is_sinusoidal(hdf, group):
        raise InputError(
            f"{hdf.file.label} is not on the MODIS sinusoidal grid; give the original file"
        )
    height = int(_numbers(hdf, group, "YDim", count=1)[0])
    width = int(_numbers(hdf, group, "XDim", count=1)[0])
    west, north = _numbers(hdf, group, "UpperLeftPointMtrs", count=2)
    east, south = _numbers(hdf, group, "LowerRightMtrs", count=2)
    if min(height, width, east - west, north - south) <= 0:
        raise InputError(f"{hdf.file.label} has an empty grid in its StructMetadata")

    x_step = (east - west) / width
    y_step = (south - north) / height
    transform = (x_step, 0.0, west, 0.0, y_step, north)
    return Grid(parse_crs(SINUSOIDAL).to_wkt(), transform, (height, width))


def _is_sinusoidal(hdf: Hdf, group: str) -> bool:
    """Return whether a group has MODIS's own projection: its sphere, and no shifted origin."""
    if "Projection=GCTP_SNSOID" not in group:
        return False
    parameters = _numbers(hdf, group, "ProjParams", count=8)
    return np.allclose(parameters, [RADIUS, 0, 0, 0, 0, 0, 0, 0], rtol=0, atol=0.01)


def _swath(hdf: Hdf, group: str) -> Swath:
    """Return the swath that a group describes, with every pixel placed from the tie points."""
    height, width = map(int, _numbers(hdf, group, "Size", count=2))
    lat_raster = hdf.raster("Latitude")
    lon_raster = hdf.raster("Longitude")
    offsets = _numbers(hdf, group, "Offset", count=2)
    steps = _numbers(hdf, group, "Increment", count=2)

    has_usual_ties = offsets == [TIE_OFFSET, TIE_OFFSET] and steps == [TIE_STEP, TIE_STEP]
    tie_shape = (height // TIE_STEP, (width + TIE_OFFSET) // TIE_STEP)
    ties_fit = lat_raster.shape == tie_shape and lon_raster.shape == tie_shape
    has_whole_scans = height % SCAN_ROWS == 0
    if not (has_usual_ties and ties_fit and has_whole_scans):
        raise InputError(f"{hdf.file.label} is not a swath of whole scans, located every 5 km")
    return _interpolate_swath(lat_raster.read_all(), lon_raster.read_all(), (height, width))


def _interpolate_swath(tie_lat: Array, tie_lon: Array, shape: Shape) -> Swath:
    """Place every pixel from the degrees of the tie points.

    They are interpolated as unit vectors, which have no seam at 180 degrees or at a pole.
    """
    known = (abs(tie_lat) <= 90) & (abs(tie_lon) <= 180)
    lat = np.radians(np.where(known, tie_lat, np.nan))
    lon = np.radians(np.where(known, tie_lon, np.nan))
    x = _at_pixels(np.cos(lat) * np.cos(lon), shape)
    y = _at_pixels(np.cos(lat) * np.sin(lon), shape)
    z = _at_pixels(np.sin(lat), shape)
    pixel_lat = np.degrees(np.arctan2(z, np.hypot(x, y)))
    pixel_lon = np.degrees(np.arctan2(y, x))
    return Swath.of(pixel_lat, pixel_lon)


def _at_pixels(ties: Array, shape: Shape) -> Array:
    """Interpolate values from the tie points to every pixel.

    Scans overlap away from nadir, so each is placed by its own two rows of tie points alone.
    """
    rows_in_scan = (np.arange(SCAN_ROWS, dtype="f8") - TIE_OFFSET) / TIE_STEP
    cols = (np.arange(shape[1], dtype="f8") - TIE_OFFSET) / TIE_STEP
    scans = np.split(ties, len(ties) // 2)
    at_every_row = np.concatenate([interpolate_rows(scan, rows_in_scan) for scan in scans])
    return interpolate_rows(at_every_row.T, cols).T
