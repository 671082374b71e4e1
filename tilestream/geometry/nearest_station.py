"""Narrows down which station is nearest, so that a kernel has only a few to try at each pixel."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tilestream.geometry.footprint import boxes, union
from tilestream.geometry.grid_metrics import centre
from tilestream.geometry.projection import transformer
from tilestream.model.errors import InputError
from tilestream.model.grid import Floats, Grid, parse_crs
from tilestream.model.swath import Geometry

CELLS = 128  # along the scene's longer side
FARTHEST = 1_000_000  # metres; if no station is nearer, the file is of some other place
MOST_CANDIDATES = 1 << 19


@dataclass(frozen=True)
class Stations:
    name: str
    crs: str
    x: Floats
    y: Floats
    values: Floats


@dataclass(frozen=True)
class Candidates:
    """`starts` has each cell's place in `table`. There stands the number of its candidates, and
    then each one's x and y, in cells from the cell's corner, and its value."""

    grid: Grid
    starts: NDArray[np.int32]
    table: Floats


def _measured_in(grid: Geometry) -> str:
    """The grid's own UTM or the like; or else a map that keeps distances around its centre."""
    assert grid.crs
    projection = parse_crs(grid.crs).coordinate_operation
    metres = parse_crs(grid.crs).axis_info[0].unit_conversion_factor == 1
    if projection and metres and projection.method_name == "Transverse Mercator":
        return grid.crs
    lon, lat = centre(grid)
    return parse_crs(f"+proj=aeqd +lon_0={lon:.3f} +lat_0={lat:.3f} +datum=WGS84").to_wkt()


def candidates(stations: Stations, grid: Geometry) -> Candidates:
    if grid.crs is None:
        raise InputError(f"{stations.name} cannot be placed on the scene, which has no CRS")
    crs = _measured_in(grid)
    west, south, east, north = union([boxes(grid, crs, cells=8)], crs)
    side = max(east - west, north - south) / CELLS
    shape = math.ceil((north - south) / side) + 2, math.ceil((east - west) / side) + 2
    cells = Grid(crs, (side, 0.0, west - side, 0.0, -side, north + side), shape)
    x, y = transformer(stations.crs, crs).transform(stations.x, stations.y)
    placed = np.isfinite(x) & np.isfinite(y)
    (cols, rows), values = cells.position(x[placed], y[placed]), stations.values[placed]
    apart = np.hypot(cols - shape[1] / 2, rows - shape[0] / 2)
    if not values.size or (apart.min() - CELLS / 2) * side > FARTHEST:
        raise InputError(
            f"no station of {stations.name} is within {FARTHEST // 1000} km of the scene; are its "
            "coordinates swapped, or in another CRS?"
        )
    near = apart <= apart.min() + math.hypot(*shape)
    cols, rows, values = cols[near], rows[near], values[near]

    starts, parts, size = np.empty(shape, "i4"), [], 0
    reach = math.inf
    for row in range(shape[0]):
        band = np.flatnonzero(abs(rows - 0.5 - row) <= reach)
        away = np.hypot(cols[band] - 0.5 - np.arange(shape[1])[:, None], rows[band] - 0.5 - row)
        reach = away.min(axis=1).max() + 2.5  # a row further, and a diagonal
        # No place in a cell is more than half a diagonal nearer or farther than its centre.
        col, station = np.nonzero(away <= away.min(axis=1, keepdims=True) + math.sqrt(2))
        counts, station = np.bincount(col), band[station]
        firsts = 3 * (counts.cumsum() - counts)
        listed = np.c_[cols[station] - col, rows[station] - row, values[station]].ravel()
        parts.append(np.insert(listed, firsts, counts))
        starts[row] = size + firsts + np.arange(shape[1])
        if (size := size + len(parts[-1])) > 3 * MOST_CANDIDATES:
            raise InputError(
                f"{stations.name} has too many stations at nearly one place; thin them"
            )
    return Candidates(cells, starts, np.concatenate(parts))
