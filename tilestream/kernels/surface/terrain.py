"""Slope, aspect and illumination from heights, and the topographic correction of reflectance.

1. `horn_gradient` (Horn 1981) finds the ground's gradient from a DEM on the product's grid, and
   `plane_gradient` from a finer DEM.
2. `terrain` turns the gradient into slope, aspect and illumination.
3. `statistical_correction` or `cosine_correction` gives the reflectance that level ground would
   have.
"""

from pathlib import Path

from tilestream.kernels.declarations import (
    Flag,
    GatherKernel,
    Input,
    Output,
    Parameter,
    PixelKernel,
    WindowKernel,
)
from tilestream.kernels.surface.quantities import REFLECTANCE_OUTPUT, SUN_AND_GRID, SUN_ELEVATION

SOURCE = Path(__file__).with_suffix(".cl")

# The gradient, as the change of height from one column, or one row, to the next.
GRADIENT_OUTPUTS = [Output("rise_per_column", units="m"), Output("rise_per_row", units="m")]
# Reflectance that is corrected for the atmosphere only.
GROUND = Input("ground", units="1", typical=(0.02, 0.5))
# The cosine of the sun's incidence. A pixel without it keeps its reflectance, and is flagged.
ILLUMINATION = Input("illumination", units="1", typical=(0.2, 1), optional=True)
UNCORRECTED = Flag("terrain_uncorrected")

horn_gradient = WindowKernel(
    name="horn_gradient",
    version=1,
    source=SOURCE,
    description="The ground's rise, from the eight neighbouring heights",
    citation="Horn 1981",
    halo=1,
    inputs=[Input("dem", units="m", typical=(100, 130))],
    outputs=GRADIENT_OUTPUTS,
)

plane_gradient = GatherKernel(
    name="plane_gradient",
    version=1,
    source=SOURCE,
    description="The ground's rise, from the least-squares plane of a finer DEM within the pixel",
    citation="Chuvieco and Hantson 2010",
    inputs=[Input("dem", units="m", typical=(100, 130), optional=True)],
    outputs=GRADIENT_OUTPUTS,
)

terrain = PixelKernel(
    name="terrain",
    version=1,
    source=SOURCE,
    description="Slope, aspect, and the cosine of the sun's incidence",
    citation="Chuvieco and Hantson 2010, equation 9",
    inputs=[
        Input("rise_per_column", units="m", typical=(-20, 20)),
        Input("rise_per_row", units="m", typical=(-20, 20)),
    ],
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
)

# `trend` is the slope of the band's least-squares line on illumination, from `linear_fit`.
statistical_correction = PixelKernel(
    name="statistical_correction",
    version=1,
    source=SOURCE,
    description="Reflectance less its fitted line on illumination",
    citation="Chuvieco and Hantson 2010, equation 8",
    inputs=[GROUND, ILLUMINATION, Input("trend"), Input("mean_illumination")],
    outputs=[REFLECTANCE_OUTPUT],
    flags=[UNCORRECTED],
)

cosine_correction = PixelKernel(
    name="cosine_correction",
    version=1,
    source=SOURCE,
    description="Reflectance of a Lambertian surface under direct light",
    citation="Palomo Arroyo 2012, equations 4.5 and 4.6",
    inputs=[GROUND, ILLUMINATION],
    parameters=[
        SUN_ELEVATION,
        Parameter(
            "least_illumination", 0.57, range=(0.01, 1), description="dimmer is not corrected"
        ),
        Parameter("darken_dim_slopes", 0, range=(0, 1), description="1 does as the source did"),
    ],
    outputs=[REFLECTANCE_OUTPUT],
    flags=[UNCORRECTED],
)
