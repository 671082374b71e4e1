"""Column water vapour from the scene itself."""

from dataclasses import replace
from pathlib import Path

from tilestream.kernels.api import Flag, Input, Output, Parameter, WindowKernel
from tilestream.kernels.thermal import BT, COEFFICIENTS

covariance_water_vapour = WindowKernel(
    name="covariance_water_vapour",
    version=1,
    source=Path(__file__).with_suffix(".cl"),
    description="Water vapour from the covariance of two thermal bands",
    citation="Ren et al. 2015",
    coefficients=COEFFICIENTS / "covariance_water_vapour.toml",
    halo=lambda given: given["window_samples"] * given["window_spacing"],
    inputs=[replace(BT, name="bt_i"), replace(BT, name="bt_j"), Input("water", typical=(0, 0.6))],
    parameters=[
        Parameter(
            "window_samples",
            3,
            type=int,
            range=(1, 10),
            static=True,
            description="samples on each side of the pixel",
        ),
        Parameter(
            "window_spacing",
            3,
            type=int,
            range=(1, 100),
            static=True,
            description="pixels between samples; Landsat's thermal pixel is three wide",
        ),
        Parameter(
            "least_contrast",
            0.5,
            units="K",
            range=(0, 20),
            description="standard deviation below which noise would decide the ratio",
        ),
        Parameter("default_water_vapour", 2.0, units="g/cm2", range=(0, 8)),
        *map(Parameter, ("w0", "w1", "w2", "highest")),
    ],
    outputs=[
        Output(
            "water_vapour",
            units="g/cm2",
            range=(0, 8),
            step=1e-3,
            description="column water vapour",
            standard_name="atmosphere_mass_content_of_water_vapor",
        )
    ],
    flags=[Flag("water_vapour_assumed")],
)
