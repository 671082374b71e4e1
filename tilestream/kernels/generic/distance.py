"""Kernels for the distance to the nearest marked pixel, and for the value of the nearest station.

Expressions get a distance from four kernels in turn. Their first input is 0 at the marked pixels
and NaN elsewhere. A pixel's *gap* is the number of rows to the nearest mark in its own column.

1. `short_column_gap` finds the gaps of up to `NEARBY` rows.
2. `column_gap` finds the longer ones, by reading those short gaps in strides.
3. `least_in_row` finds the least gap within `NEARBY` columns, so that the next step can skip
   blocks of columns.
4. `nearest_distance` searches along the row for the column whose mark is nearest.
"""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from tilestream.kernels.declarations import (
    GatherKernel,
    Input,
    Output,
    Parameter,
    Table,
    WindowKernel,
)

SOURCE = Path(__file__).with_suffix(".cl")
NEARBY = 31  # pixels; distance.cl has the same number

GAP = Output("gap", range=(0, 32766), step=1, description="rows to the nearest mark in the column")
MAX_DISTANCE = Parameter(
    "max_distance", 1e9, units="m", range=(0, 1e9), description="no-data beyond it"
)


def _gap_input(name: str) -> Input:
    """Declare an input that holds gaps, and is NaN where no mark is in reach."""
    return Input(name, typical=(0, 40), whole=True, optional=True)


short_column_gap = WindowKernel(
    name="short_column_gap",
    version=1,
    source=SOURCE,
    description=f"Rows to the nearest zero in the column, up to {NEARBY}",
    halo=lambda _: (NEARBY, NEARBY, 0, 0),  # up and down
    inputs=[_gap_input("marks")],
    outputs=[GAP],
)


def _column_gap_halo(parameters: Mapping[str, Any]) -> tuple[int, int, int, int]:
    """Return a halo that reaches up and down by `max_distance`, or over the whole grid."""
    within_distance = math.ceil(parameters["max_distance"] / parameters["pixel_height"])
    rows = min(within_distance, int(parameters["grid_height"]) - 1)
    return rows, rows, 0, 0


def _prepare_column_gap(parameters: Mapping[str, Any]) -> dict[str, float]:
    """Replace `grid_height` with the longest gap that counts, in rows."""
    within_distance = parameters["max_distance"] / parameters["pixel_height"]
    return {"grid_height": min(parameters["grid_height"] - 1, within_distance)}


column_gap = WindowKernel(
    name="column_gap",
    version=1,
    source=SOURCE,
    description="The same, however far",
    halo=_column_gap_halo,
    prepare=_prepare_column_gap,
    inputs=[_gap_input("nearby")],
    parameters=[MAX_DISTANCE, Parameter("pixel_height"), Parameter("grid_height")],
    outputs=[GAP],
)

least_in_row = WindowKernel(
    name="least_in_row",
    version=1,
    source=SOURCE,
    description=f"The least gap within {NEARBY} columns",
    halo=lambda _: (0, 0, NEARBY, NEARBY),  # left and right
    inputs=[_gap_input("gap")],
    outputs=[Output("least", range=GAP.range, step=1)],
)


def _columns_to_search(parameters: Mapping[str, Any]) -> int:
    """Return how many columns away a mark can be, within both `max_distance` and the grid."""
    within_distance: int = math.ceil(parameters["max_distance"] / parameters["pixel_width"])
    return min(within_distance, int(parameters["grid_width"]) - 1)


def _nearest_distance_halo(parameters: Mapping[str, Any]) -> tuple[int, int, int, int]:
    """Return a halo that reaches left and right over the columns to search."""
    columns = _columns_to_search(parameters)
    return 0, 0, columns, columns


def _prepare_nearest_distance(parameters: Mapping[str, Any]) -> dict[str, float]:
    """Replace `grid_width` with the number of columns to search on each side."""
    return {"grid_width": _columns_to_search(parameters)}


nearest_distance = WindowKernel(
    name="nearest_distance",
    version=1,
    source=SOURCE,
    description="The exact distance on the map to the nearest mark, from each column's gap",
    halo=_nearest_distance_halo,
    prepare=_prepare_nearest_distance,
    inputs=[_gap_input("gap"), _gap_input("least")],
    parameters=[
        MAX_DISTANCE,
        Parameter("pixel_width"),
        Parameter("pixel_height"),
        Parameter("grid_width"),
    ],
    outputs=[Output("distance", units="m")],
)

# Each cell of the raster `cells` holds a position in `candidates`. The stations that may be nearest
# within that cell are listed there: their number, then each one's x, y and value. The default is
# such a list of two stations, for checks.
nearest_station = GatherKernel(
    name="nearest_station",
    version=1,
    source=SOURCE,
    description="The value of the nearest station, among those listed for the pixel's cell",
    citation="Palomo Arroyo 2012",
    inputs=[Input("cells", typical=(0, 0.9), whole=True)],
    parameters=[Table("candidates", [2, 0.1, 0.2, 280, 0.9, 0.7, 290])],
    outputs=[Output("nearest", units=None)],
)
