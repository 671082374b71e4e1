"""Narrows down which station is nearest, so that a kernel has only a few to try at each pixel.

A coarse grid of cells is laid over the scene. The *candidates* of a cell are the stations that
may be the nearest to some place in it.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from tilestream.geometry.footprint import enclosing_box, lattice_boxes
from tilestream.geometry.grid_metrics import centre
from tilestream.geometry.projection import transformer
from tilestream.model.errors import InputError
from tilestream.model.grid import Floats, Grid, parse_crs
from tilestream.model.swath import Geometry

CELLS = 128  # along the scene's longer side
MAX_DISTANCE = 1_000_000  # metres; if no station is nearer, the file is of some other place
MAX_CANDIDATES = 1 << 19  # of all cells together
NUMBERS_PER_CANDIDATE = 3  # x, y and value
# Cells by which a candidate may be farther than the last row's nearest stations: one for the step
# to the next row, and a diagonal, rounded up.
_REACH_GROWTH = 2.5


@dataclass(frozen=True)
class Stations:
    """Points with a measured value each, such as weather stations. `name` is their file's."""

    name: str
    crs: str
    x: Floats
    y: Floats
    values: Floats


@dataclass(frozen=True)
class Candidates:
    """The candidate stations of every cell, in the form that the kernel reads.

    Attributes
    ----------
    grid
        The grid of the cells.
    starts
        For each cell, the index in `table` at which its record starts.
    table
        The records. Each has the number of the cell's candidates, and then for each candidate its
        x and y, in cells from the cell's corner, and its value.
    """

    grid: Grid
    starts: NDArray[np.int32]
    table: Floats


def candidates(stations: Stations, grid: Geometry) -> Candidates:
    """Find the candidate stations for all parts of a scene's grid.

    Raises `InputError` if the scene has no CRS, no station is near it, or too many are candidates.
    """
    if grid.crs is None:
        raise InputError(f"{stations.name} cannot be placed on the scene, which has no CRS")
    crs = _crs_for_distances(grid)
    west, south, east, north = enclosing_box([lattice_boxes(grid, crs, cells=8)], crs)
    side = max(east - west, north - south) / CELLS  # of a cell, in metres
    # There is a border of one cell all round.
    height = math.ceil((north - south) / side) + 2
    width = math.ceil((east - west) / side) + 2
    cells = Grid(crs, (side, 0.0, west - side, 0.0, -side, north + side), (height, width))

    x, y = transformer(stations.crs, crs).transform(stations.x, stations.y)
    is_placed = np.isfinite(x) & np.isfinite(y)
    cols, rows = cells.position(x[is_placed], y[is_placed])
    values = stations.values[is_placed]
    from_centre = np.hypot(cols - width / 2, rows - height / 2)
    if not values.size or (from_centre.min() - CELLS / 2) * side > MAX_DISTANCE:
        raise InputError(
            f"no station of {stations.name} is within {MAX_DISTANCE // 1000} km of the scene; are "
            "its coordinates swapped, or in another CRS?"
        )
    # A station that is a whole diagonal farther than the most central one is nowhere the nearest.
    is_near = from_centre <= from_centre.min() + math.hypot(height, width)
    return _tabulate(cells, cols[is_near], rows[is_near], values[is_near], stations.name)


def _crs_for_distances(grid: Geometry) -> str:
    """Return a CRS in metres in which distances near the grid are about true.

    That is the grid's own, if it is UTM or another transverse Mercator. Otherwise it is an
    azimuthal equidistant projection around the grid's centre.
    """
    assert grid.crs
    crs = parse_crs(grid.crs)
    projection = crs.coordinate_operation
    is_in_metres = crs.axis_info[0].unit_conversion_factor == 1
    if projection and is_in_metres and projection.method_name == "Transverse Mercator":
        return grid.crs
    lon, lat = centre(grid)
    return parse_crs(f"+proj=aeqd +lon_0={lon:.3f} +lat_0={lat:.3f} +datum=WGS84").to_wkt()


def _tabulate(cells: Grid, cols: Floats, rows: Floats, values: Floats, name: str) -> Candidates:
    """List the candidates of each cell, a row at a time, from the stations' positions in cells."""
    height, width = cells.shape
    cell_cols = np.arange(width)
    starts = np.empty(cells.shape, "i4")
    row_tables = []
    table_size = 0
    reach = math.inf  # cells; no candidate of the row is farther above or below it
    for row in range(height):
        in_reach = np.flatnonzero(abs(rows - 0.5 - row) <= reach)
        # From the centre of each cell (axis 0) to each of those stations (axis 1).
        distances = np.hypot(cols[in_reach] - 0.5 - cell_cols[:, None], rows[in_reach] - 0.5 - row)
        shortest = distances.min(axis=1, keepdims=True)
        reach = shortest.max() + _REACH_GROWTH

        # No place in a cell is more than half a diagonal nearer or farther than its centre.
        col, index_in_reach = np.nonzero(distances <= shortest + math.sqrt(2))
        station = in_reach[index_in_reach]
        numbers = np.column_stack([cols[station] - col, rows[station] - row, values[station]])

        # Each cell's count goes in before its candidates, and moves all later cells on by one.
        counts = np.bincount(col)
        offsets = NUMBERS_PER_CANDIDATE * (counts.cumsum() - counts)
        row_table = np.insert(numbers.ravel(), offsets, counts)
        starts[row] = table_size + offsets + cell_cols
        row_tables.append(row_table)
        table_size += len(row_table)
        if table_size > NUMBERS_PER_CANDIDATE * MAX_CANDIDATES:
            raise InputError(f"{name} has too many stations at nearly one place; thin them")
    return Candidates(cells, starts, np.concatenate(row_tables))
