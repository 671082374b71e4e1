"""Masks of water, snow, clouds and their shadows, from tests on the bands themselves.

The tests are those of Chuvieco and Hantson 2010, section 6:

1. `water_and_snow` tests each pixel's reflectances.
2. `cloud_test` compares the pixel with a clear scene, and `large_groups` drops stray pixels.
3. `shadow_length` estimates how far each cloud's shadow reaches, from the cloud's temperature.
4. `shadow_sweep`, run three times, finds the zone that those shadows may cover.
5. `shadow_levels` grades the dark pixels in that zone.

Shadows are measured in *steps*. A step goes towards the sun, by one whole row or one whole column,
whichever lies nearer to the sun's direction.
"""

import math
from collections.abc import Mapping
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
from tilestream.kernels.surface.quantities import SCENE_DAY, SUN_AND_GRID
from tilestream.model.dates import day_of

SOURCE = Path(__file__).with_suffix(".cl")
CITATION = "Chuvieco and Hantson 2010, section 6"

HIGHEST_CLOUD = 11250  # metres
LONGEST_SHADOW = 2047  # steps; what sweeps of 8, 8 and 32 strides cover
SHORT_SWEEP = 64  # steps; a shorter sweep has the same halo on every side
MIDSUMMER = 196  # day of the year, in the north
SHADOW_LEVELS = ("high", "medium", "low", "dark", "none")

SWIR1 = Input("swir1", units="1", typical=(0.02, 0.3))
CLOUD_TOP_TEMPERATURE = Input("bt", units="K", typical=(260, 295))
LENGTH_OUTPUT = Output(
    "length", range=(-1, LONGEST_SHADOW), step=1, description="steps left of a shadow"
)
# `_step_towards_sun` computes these, so their defaults are never used.
STEP_PARAMETERS = [
    Parameter("step_columns", 0.0),
    Parameter("step_rows", 0.0),
    Parameter("steps_per_height", 0.0),
]


def _mask_input(name: str) -> Input:
    """Declare an input that is 1 or 0."""
    return Input(name, typical=(0, 1.3), whole=True)


def _mask_output(name: str, description: str = "") -> Output:
    """Declare an output that is 1 or 0."""
    return Output(name, range=(0, 1), step=1, description=description)


def _threshold(name: str, default: float, description: str = "") -> Parameter:
    """Declare a threshold of a reflectance or an index, from 0 to 1."""
    return Parameter(name, default, range=(0, 1), description=description)


water_and_snow = PixelKernel(
    name="water_and_snow",
    version=1,
    source=SOURCE,
    description="Water by its darkness, and snow by NDSI",
    citation=CITATION,
    inputs=[
        Input("green", units="1", typical=(0.02, 0.6)),
        Input("nir", units="1", typical=(0.02, 0.6)),
        SWIR1,
        Input("water_map", typical=(0, 3), whole=True, optional=True),  # above 0 where water may be
    ],
    parameters=[
        _threshold("water_reflectance", 0.15, "water's nir and swir1 are below it"),
        _threshold("snow_ndsi", 0.4),
        _threshold("snow_nir", 0.11, "or lakes would pass as snow"),
    ],
    outputs=[_mask_output("water", "water"), _mask_output("snow", "snow")],
)


def _seasonal_cloud_limit(parameters: Mapping[str, Any]) -> dict[str, float]:
    """Replace `summer_cloud` with the temperature of the warmest cloud on the scene's own date.

    It follows a cosine through the year, from the summer's limit to the winter's.
    """
    day_of_year = day_of(parameters["scene_day"]).timetuple().tm_yday
    northern_season = math.cos(2 * math.pi * (day_of_year - MIDSUMMER) / 365.25)
    hemisphere = math.copysign(1, parameters["grid_latitude"])
    season = northern_season * hemisphere  # 1 at midsummer, -1 at midwinter
    summer = parameters["summer_cloud"]
    winter = parameters["winter_cloud"]
    return {"summer_cloud": winter + (summer - winter) * (1 + season) / 2}


cloud_test = PixelKernel(
    name="cloud_test",
    version=1,
    source=SOURCE,
    description="What is brighter than in a clear scene, cold for the season, and not snow",
    citation=CITATION,
    prepare=_seasonal_cloud_limit,
    inputs=[
        Input("blue", units="1", typical=(0.05, 0.4)),
        Input("reference_blue", units="1", typical=(0.05, 0.15)),
        CLOUD_TOP_TEMPERATURE,
        _mask_input("snow"),
    ],
    parameters=[
        _threshold("cloud_brightening", 0.08),
        Parameter(
            "summer_cloud", 290, units="K", range=(200, 340), description="clouds are colder"
        ),
        Parameter("winter_cloud", 272, units="K", range=(200, 340)),
        SCENE_DAY,
        Parameter("grid_latitude"),
    ],
    outputs=[_mask_output("cloudlike")],
)

large_groups = WindowKernel(
    name="large_groups",
    version=1,
    source=SOURCE,
    description="Marks without their groups of one or two pixels",
    citation=CITATION,
    halo=2,
    inputs=[_mask_input("marks")],
    parameters=[Parameter("least_group", 3, type=int, range=(1, 3), description="pixels")],
    outputs=[_mask_output("grouped", "cloud")],
)


def _step_towards_sun(parameters: Mapping[str, Any]) -> dict[str, float]:
    """Return one step in columns and rows, and the steps of shadow per metre of cloud height."""
    azimuth = math.radians(parameters["sun_azimuth"] - parameters["grid_north"])
    metre_towards_sun = [math.sin(azimuth), math.cos(azimuth)]  # along x and y
    pixels_to_metres = [
        [parameters["x_per_column"], parameters["x_per_row"]],
        [parameters["y_per_column"], parameters["y_per_row"]],
    ]
    pixels_per_metre = np.linalg.solve(pixels_to_metres, metre_towards_sun)  # columns and rows
    steps_per_metre = np.abs(pixels_per_metre).max()
    columns, rows = pixels_per_metre / steps_per_metre
    steps_per_height = steps_per_metre / math.tan(math.radians(parameters["sun_elevation"]))
    return {"step_columns": columns, "step_rows": rows, "steps_per_height": steps_per_height}


shadow_length = PixelKernel(
    name="shadow_length",
    version=1,
    source=SOURCE,
    description="How many steps long the shadow is of a cloud as high as it is cold; else -1",
    citation=CITATION,
    prepare=_step_towards_sun,
    inputs=[_mask_input("cloud"), CLOUD_TOP_TEMPERATURE],
    parameters=[*SUN_AND_GRID, *STEP_PARAMETERS],
    outputs=[LENGTH_OUTPUT],
)


def _sweep_halo(parameters: Mapping[str, Any]) -> list[int]:
    """Return the pixels that a sweep reads: up, down, left and right.

    A long sweep reads only towards the sun, and no farther than the highest cloud's shadow. A short
    one takes a halo all round, so that the scene's sun does not change the program.
    """
    steps = parameters["stride"] * (parameters["strides"] - 1)
    if steps < SHORT_SWEEP:
        return [steps] * 4
    step = _step_towards_sun(parameters)
    steps = min(steps, HIGHEST_CLOUD * step["steps_per_height"])
    rows = steps * step["step_rows"]
    columns = steps * step["step_columns"]
    # The thousandth of a pixel allows for rounding on the device.
    return [max(math.ceil(pixels + 1e-3), 0) for pixels in (-rows, rows, -columns, columns)]


# A sweep looks at `strides` pixels towards the sun, `stride` steps apart. `cast` is the length of
# the shadow that starts at each pixel, and the output is the most that is left of any at this one.
shadow_sweep = WindowKernel(
    name="shadow_sweep",
    version=1,
    source=SOURCE,
    description="Carries shadows away from the sun, in strides",
    citation=CITATION,
    halo=_sweep_halo,
    prepare=_step_towards_sun,
    inputs=[Input("cast", typical=(-1, 20), whole=True, optional=True)],
    parameters=[
        Parameter("stride", 1, type=int, range=(1, 256), static=True),
        Parameter("strides", 8, type=int, range=(1, 32), static=True),
        *SUN_AND_GRID,
        *STEP_PARAMETERS,
    ],
    outputs=[LENGTH_OUTPUT],
)

shadow_levels = PixelKernel(
    name="shadow_levels",
    version=1,
    source=SOURCE,
    description="Dark ground within the zone that clouds may shade, by confidence",
    citation=CITATION,
    inputs=[
        Input("zone", typical=(-9, 9)),  # the last sweep's result: 0 or more within the zone
        SWIR1,
        Input("water", typical=(0, 1.1), whole=True),
        Input("snow", typical=(0, 1.1), whole=True),
        Input("cloud", typical=(0, 1.1), whole=True),
    ],
    parameters=[
        _threshold("high_shadow", 0.07, "swir1 is below it"),
        _threshold("medium_shadow", 0.1, "swir1 is below it"),
        _threshold("low_shadow", 0.125, "swir1 is below it"),
    ],
    outputs=[
        _mask_output("shadow", "cloud shadow"),
        Output("shadow_level", classes=SHADOW_LEVELS, description="confidence of cloud shadow"),
    ],
    flags=[Flag("shadow_high"), Flag("shadow_medium"), Flag("dark")],
)
