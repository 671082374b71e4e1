"""Where the layers of a MODIS file lie, from its HDF-EOS StructMetadata."""

import math
import re

import numpy as np

from tilestream.io.formats.hdf4 import Hdf
from tilestream.io.formats.library_raster import between
from tilestream.model.errors import InputError
from tilestream.model.grid import Grid, Shape, parse_crs
from tilestream.model.scene import Array
from tilestream.model.swath import Geometry, Swath

RADIUS = 6371007.181  # m, of the sphere
TILE_SIDE = math.pi * RADIUS / 18
SINUSOIDAL = f"+proj=sinu +R={RADIUS} +units=m"
SCAN = 10  # rows of 1 km that the mirror sweeps at once


def geometries(hdf: Hdf) -> dict[str, Geometry]:
    """By layer. A long text is split over several attributes."""
    parts = sorted(key for key in hdf.texts if key.startswith("structmetadata"))
    text = "".join(hdf.texts[key].rstrip("\0") for key in parts)
    placed: dict[str, Geometry] = {}
    for _, kind, group in re.findall(
        r"\bGROUP=((GRID|SWATH)_\d+)\s(.*?)END_GROUP=\1\s", text, re.S
    ):
        geometry = _grid(hdf, group) if kind == "GRID" else _swath(hdf, group)
        names = re.findall(r'DataFieldName="([^"]+)"', group)
        placed |= {name: geometry for name in names if name in hdf.images}
    if not placed:
        raise InputError(f"{hdf.file.label} has no StructMetadata that places any of its layers")
    return placed


def tile_of(grid: Grid) -> str:
    """From its centre, since a cropped file need not state its tile."""
    x, y = grid.locate(np.array(grid.shape[1] / 2), np.array(grid.shape[0] / 2))
    return f"h{int(18 + x / TILE_SIDE):02}v{int(9 - y / TILE_SIDE):02}"


def _numbers(hdf: Hdf, group: str, key: str, count: int) -> list[float]:
    """The first `count` of those that are given for `key`."""
    given = ",".join(re.findall(rf"\b{key}=\(?([^)\s]*)", group)).split(",")[:count]
    try:
        numbers = [float(part) for part in given]
    except ValueError:
        numbers = []
    if len(numbers) != count or not np.isfinite(numbers).all():
        raise InputError(f"{hdf.file.label} has no valid {key} in its StructMetadata")
    return numbers


def _grid(hdf: Hdf, group: str) -> Grid:
    """The stated corners are the outer ones."""
    if "Projection=GCTP_SNSOID" not in group or not np.allclose(
        _numbers(hdf, group, "ProjParams", 8), [RADIUS, 0, 0, 0, 0, 0, 0, 0], 0, 0.01
    ):
        raise InputError(
            f"{hdf.file.label} is not on the MODIS sinusoidal grid; give the original file"
        )
    height, width = (int(_numbers(hdf, group, key, 1)[0]) for key in ("YDim", "XDim"))
    west, north = _numbers(hdf, group, "UpperLeftPointMtrs", 2)
    east, south = _numbers(hdf, group, "LowerRightMtrs", 2)
    if min(height, width, east - west, north - south) <= 0:
        raise InputError(f"{hdf.file.label} has an empty grid in its StructMetadata")
    transform = (east - west) / width, 0.0, west, 0.0, (south - north) / height, north
    return Grid(parse_crs(SINUSOIDAL).to_wkt(), transform, (height, width))


def _swath(hdf: Hdf, group: str) -> Swath:
    """Latitude and longitude are given for every fifth pixel from the third."""
    height, width = map(int, _numbers(hdf, group, "Size", 2))
    lat, lon = hdf.plane("Latitude"), hdf.plane("Longitude")
    usual = [_numbers(hdf, group, key, 2) for key in ("Offset", "Increment")] == [[2, 2], [5, 5]]
    if not usual or height % SCAN or {lat.shape, lon.shape} != {(height // 5, (width + 2) // 5)}:
        raise InputError(f"{hdf.file.label} is not a swath of whole scans, located every 5 km")
    lats, lons = lat.whole(), lon.whole()
    known = (abs(lats) <= 90) & (abs(lons) <= 180)
    north, east = (np.radians(np.where(known, degrees, np.nan)) for degrees in (lats, lons))
    # As vectors, which have no seam at 180 degrees or at a pole.
    vector = np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)
    x, y, z = (_at_pixels(part, (height, width)) for part in vector)
    return Swath.of(np.degrees(np.arctan2(z, np.hypot(x, y))), np.degrees(np.arctan2(y, x)))


def _at_pixels(ties: Array, shape: Shape) -> Array:
    """Scans overlap away from nadir, so each is placed by its own two rows of ties."""
    down, across = ((np.arange(size, dtype="f8") - 2) / 5 for size in (SCAN, shape[1]))
    rows = np.concatenate([between(scan, down) for scan in np.split(ties, len(ties) // 2)])
    return between(rows.T, across).T
