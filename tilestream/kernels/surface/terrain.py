"""Slope, aspect and illumination from heights, and reflectance as level ground would have it."""

from pathlib import Path
from typing import Any

from tilestream.kernels.declarations import (
    Flag,
    GatherKernel,
    Input,
    Output,
    Parameter,
    PixelKernel,
    WindowKernel,
)
from tilestream.kernels.surface.reflectance import REFLECTANCE, SOURCE

ABOUT: dict[str, Any] = {"version": 1, "source": Path(__file__).with_suffix(".cl")}
DEM = Input("dem", units="m", typical=(100, 130))
RISES = ("rise_per_column", "rise_per_row")
SUN_ELEVATION = Parameter("sun_elevation", range=(1, 90), description="degrees")
# Where the sun stands, and how the grid's columns and rows lie.
SUN_AND_GRID = [
    SUN_ELEVATION,
    Parameter("sun_azimuth", range=(-360, 360), description="degrees clockwise from north"),
    *map(Parameter, ("grid_north", "x_per_column", "x_per_row", "y_per_column", "y_per_row")),
]
LIT = [
    Input("ground", units="1", typical=(0.02, 0.5)),
    Input("illumination", units="1", typical=(0.2, 1), optional=True),
]
UNCORRECTED = Flag("terrain_uncorrected")

horn_gradient = WindowKernel(
    name="horn_gradient",
    description="The ground's rise, from the eight neighbouring heights",
    citation="Horn 1981",
    halo=1,
    inputs=[DEM],
    outputs=[Output(name, units="m") for name in RISES],
    **ABOUT,
)

plane_gradient = GatherKernel(
    name="plane_gradient",
    description="The ground's rise, from the least-squares plane of a finer DEM within the pixel",
    citation=SOURCE,
    inputs=[Input("dem", units="m", typical=(100, 130), optional=True)],
    outputs=horn_gradient.outputs,
    **ABOUT,
)

terrain = PixelKernel(
    name="terrain",
    description="Slope, aspect, and the cosine of the sun's incidence",
    citation=f"{SOURCE}, equation 9",
    inputs=[Input(name, units="m", typical=(-20, 20)) for name in RISES],
    parameters=SUN_AND_GRID,
    outputs=[
        Output("slope", units="degree", range=(0, 90), step=2e-3, description="slope"),
        Output(
            "aspect",
            units="degree",
            range=(0, 360),
            step=0.01,
            description="downhill direction, clockwise from the grid's north",
        ),
        Output(
            "illumination", range=(-1, 1), step=1e-4, description="cosine of the sun's incidence"
        ),
    ],
    **ABOUT,
)

statistical_correction = PixelKernel(
    name="statistical_correction",
    description="Reflectance less its fitted line on illumination",
    citation=f"{SOURCE}, equation 8",
    inputs=[*LIT, Input("trend"), Input("mean_illumination")],
    outputs=[REFLECTANCE],
    flags=[UNCORRECTED],
    **ABOUT,
)

cosine_correction = PixelKernel(
    name="cosine_correction",
    description="Reflectance of a Lambertian surface under direct light",
    citation="Palomo Arroyo 2012, equations 4.5 and 4.6",
    inputs=LIT,
    parameters=[
        SUN_ELEVATION,
        Parameter(
            "least_illumination", 0.57, range=(0.01, 1), description="dimmer is not corrected"
        ),
        Parameter("darken_dim_slopes", 0, range=(0, 1), description="1 does as the source did"),
    ],
    outputs=[REFLECTANCE],
    flags=[UNCORRECTED],
    **ABOUT,
)
