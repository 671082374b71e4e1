"""The distance to the nearest marked pixel: first along columns, then across them."""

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

ABOUT: dict[str, Any] = {"version": 1, "source": Path(__file__).with_suffix(".cl")}
NEARBY = 31  # pixels
GAP = Output("gap", range=(0, 32766), step=1, description="rows to the nearest mark in the column")
FARTHEST = Parameter(
    "max_distance", 1e9, units="m", range=(0, 1e9), description="no-data beyond it"
)
PIXEL_WIDTH, PIXEL_HEIGHT = Parameter("pixel_width"), Parameter("pixel_height")


def _gaps(name: str) -> Input:
    return Input(name, typical=(0, 40), whole=True, optional=True)


def _reach(given: Mapping[str, Any], side: str) -> int:
    return min(
        math.ceil(given["max_distance"] / given[f"pixel_{side}"]), int(given[f"grid_{side}"]) - 1
    )


short_column_gap = WindowKernel(
    name="short_column_gap",
    description=f"Rows to the nearest zero in the column, up to {NEARBY}",
    halo=lambda _: (NEARBY, NEARBY, 0, 0),
    inputs=[_gaps("marks")],
    outputs=[GAP],
    **ABOUT,
)

column_gap = WindowKernel(
    name="column_gap",
    description="The same, however far",
    halo=lambda given: (*[_reach(given, "height")] * 2, 0, 0),
    prepare=lambda given: {
        "grid_height": min(given["grid_height"] - 1, given["max_distance"] / given["pixel_height"])
    },
    inputs=[_gaps("nearby")],
    parameters=[FARTHEST, PIXEL_HEIGHT, Parameter("grid_height")],
    outputs=[GAP],
    **ABOUT,
)

least_in_row = WindowKernel(
    name="least_in_row",
    description=f"The least gap within {NEARBY} columns",
    halo=lambda _: (0, 0, NEARBY, NEARBY),
    inputs=[_gaps("gap")],
    outputs=[Output("least", range=GAP.range, step=1)],
    **ABOUT,
)

nearest_distance = WindowKernel(
    name="nearest_distance",
    description="The exact distance on the map to the nearest mark, from each column's gap",
    halo=lambda given: (0, 0, *[_reach(given, "width")] * 2),
    prepare=lambda given: {"grid_width": _reach(given, "width")},
    inputs=[_gaps("gap"), _gaps("least")],
    parameters=[FARTHEST, PIXEL_WIDTH, PIXEL_HEIGHT, Parameter("grid_width")],
    outputs=[Output("distance", units="m")],
    **ABOUT,
)

nearest_station = GatherKernel(
    name="nearest_station",
    description="The value of the nearest station, among those listed for the pixel's cell",
    citation="Palomo Arroyo 2012",
    inputs=[Input("cells", typical=(0, 0.9), whole=True)],
    parameters=[Table("candidates", [2, 0.1, 0.2, 280, 0.9, 0.7, 290])],
    outputs=[Output("nearest", units=None)],
    **ABOUT,
)
