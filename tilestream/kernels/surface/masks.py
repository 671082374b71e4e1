"""Water, snow, clouds and their shadows, from the bands themselves."""

import math
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from tilestream.kernels.declarations import (
    Flag,
    Input,
    Output,
    Parameter,
    PixelKernel,
    WindowKernel,
)
from tilestream.kernels.surface.reflectance import SCENE_DAY, SOURCE
from tilestream.kernels.surface.terrain import SUN_AND_GRID
from tilestream.model.dates import day_of

ABOUT: dict[str, Any] = {
    "version": 1,
    "source": Path(__file__).with_suffix(".cl"),
    "citation": f"{SOURCE}, section 6",
}
HIGHEST_CLOUD = 11250  # metres
LONGEST_SHADOW = 2047  # steps; what sweeps of 8, 8 and 32 strides cover
MIDSUMMER = 196  # day of the year, in the north
LEVELS = ("high", "medium", "low", "dark", "none")

Mask = partial(Output, range=(0, 1), step=1)
Marks = partial(Input, typical=(0, 1.3), whole=True)
Limit = partial(Parameter, range=(0, 1))
SWIR1 = Input("swir1", units="1", typical=(0.02, 0.3))
CLOUD_TOP = Input("bt", units="K", typical=(260, 295))
LENGTH = Output("length", range=(-1, LONGEST_SHADOW), step=1, description="steps left of a shadow")

water_and_snow = PixelKernel(
    name="water_and_snow",
    description="Water by its darkness, and snow by NDSI",
    inputs=[
        *(Input(name, units="1", typical=(0.02, 0.6)) for name in ("green", "nir")),
        SWIR1,
        Input("water_map", typical=(0, 3), whole=True, optional=True),
    ],
    parameters=[
        Limit("water_reflectance", 0.15, description="water's nir and swir1 are below it"),
        Limit("snow_ndsi", 0.4),
        Limit("snow_nir", 0.11, description="or lakes would pass as snow"),
    ],
    outputs=[Mask("water", description="water"), Mask("snow", description="snow")],
    **ABOUT,
)


def _warmest_cloud(given: Mapping[str, Any]) -> dict[str, float]:
    day = day_of(given["scene_day"]).timetuple().tm_yday
    season = math.cos(2 * math.pi * (day - MIDSUMMER) / 365.25) * math.copysign(
        1, given["grid_latitude"]
    )
    summer, winter = given["summer_cloud"], given["winter_cloud"]
    return {"summer_cloud": winter + (summer - winter) * (1 + season) / 2}


cloud_test = PixelKernel(
    name="cloud_test",
    description="What is brighter than in a clear scene, cold for the season, and not snow",
    prepare=_warmest_cloud,
    inputs=[
        Input("blue", units="1", typical=(0.05, 0.4)),
        Input("reference_blue", units="1", typical=(0.05, 0.15)),
        CLOUD_TOP,
        Marks("snow"),
    ],
    parameters=[
        Limit("cloud_brightening", 0.08),
        Parameter(
            "summer_cloud", 290, units="K", range=(200, 340), description="clouds are colder"
        ),
        Parameter("winter_cloud", 272, units="K", range=(200, 340)),
        SCENE_DAY,
        Parameter("grid_latitude"),
    ],
    outputs=[Mask("cloudlike")],
    **ABOUT,
)

large_groups = WindowKernel(
    name="large_groups",
    description="Marks without their groups of one or two pixels",
    halo=2,
    inputs=[Marks("marks")],
    parameters=[Parameter("least_group", 3, type=int, range=(1, 3), description="pixels")],
    outputs=[Mask("grouped", description="cloud")],
    **ABOUT,
)


def _towards_sun(given: Mapping[str, Any]) -> dict[str, float]:
    """A step is one pixel along the axis that is nearer to the sun's direction."""
    azimuth = math.radians(given["sun_azimuth"] - given["grid_north"])
    steps = [[given[f"{axis}_per_{by}"] for by in ("column", "row")] for axis in "xy"]
    per_metre = np.linalg.solve(steps, [math.sin(azimuth), math.cos(azimuth)])
    columns, rows = per_metre / (most := np.abs(per_metre).max())
    per_height = most / math.tan(math.radians(given["sun_elevation"]))
    return {"step_columns": columns, "step_rows": rows, "steps_per_height": per_height}


def _upsun(given: Mapping[str, Any]) -> list[int]:
    reach = given["stride"] * (given["strides"] - 1)
    if reach < 64:  # all round, so that no scene's sun changes the program
        return [reach] * 4
    sun = _towards_sun(given)
    reach = min(reach, HIGHEST_CLOUD * sun["steps_per_height"])
    rows, columns = reach * sun["step_rows"], reach * sun["step_columns"]
    return [max(math.ceil(far + 1e-3), 0) for far in (-rows, rows, -columns, columns)]


SUN: dict[str, Any] = {"prepare": _towards_sun, **ABOUT}
STEPS = [Parameter(name, 0.0) for name in ("step_columns", "step_rows", "steps_per_height")]

shadow_length = PixelKernel(
    name="shadow_length",
    description="How many steps long the shadow is of a cloud as high as it is cold; else -1",
    inputs=[Marks("cloud"), CLOUD_TOP],
    parameters=[*SUN_AND_GRID, *STEPS],
    outputs=[LENGTH],
    **SUN,
)

shadow_sweep = WindowKernel(
    name="shadow_sweep",
    description="Carries shadows away from the sun, in strides",
    halo=_upsun,
    inputs=[Input("cast", typical=(-1, 20), whole=True, optional=True)],
    parameters=[
        Parameter("stride", 1, type=int, range=(1, 256), static=True),
        Parameter("strides", 8, type=int, range=(1, 32), static=True),
        *SUN_AND_GRID,
        *STEPS,
    ],
    outputs=[LENGTH],
    **SUN,
)

shadow_levels = PixelKernel(
    name="shadow_levels",
    description="Dark ground within the zone that clouds may shade, by confidence",
    inputs=[
        Input("zone", typical=(-9, 9)),
        SWIR1,
        *(Input(name, typical=(0, 1.1), whole=True) for name in ("water", "snow", "cloud")),
    ],
    parameters=[
        Limit(f"{level}_shadow", limit, description="swir1 is below it")
        for level, limit in zip(LEVELS, (0.07, 0.1, 0.125), strict=False)
    ],
    outputs=[
        Mask("shadow", description="cloud shadow"),
        Output("shadow_level", classes=LEVELS, description="confidence of cloud shadow"),
    ],
    flags=[Flag("shadow_high"), Flag("shadow_medium"), Flag("dark")],
    **ABOUT,
)
