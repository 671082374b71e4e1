"""Column water vapour from the scene itself."""

from dataclasses import replace
from pathlib import Path

from tilestream.kernels.api import Flag, Input, Output, Parameter, PixelKernel, WindowKernel
from tilestream.kernels.thermal import BT, COEFFICIENTS, RADIANCE, VIEW_ZENITH

SOURCE = Path(__file__).with_suffix(".cl")
TWO_BANDS = [replace(BT, name="bt_i"), replace(BT, name="bt_j")]
WATER = Input("water", typical=(0, 0.6))
FALLBACK = [
    Parameter(
        "least_contrast",
        0.5,
        units="K",
        range=(0, 20),
        description="standard deviation below which noise would decide the ratio",
    ),
    Parameter("default_water_vapour", 2.0, units="g/cm2", range=(0, 8)),
]

covariance_water_vapour = WindowKernel(
    name="covariance_water_vapour",
    version=1,
    source=SOURCE,
    description="Water vapour from the covariance of two thermal bands",
    citation="Ren et al. 2015",
    coefficients=COEFFICIENTS / "covariance_water_vapour.toml",
    halo=lambda given: given["window_samples"] * given["window_spacing"],
    inputs=[*TWO_BANDS, WATER],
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
        *FALLBACK,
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

log_covariance_water_vapour = WindowKernel(
    name="log_covariance_water_vapour",
    version=1,
    source=SOURCE,
    description="Water vapour from the covariance of two thermal bands and the view zenith",
    citation="Chuvieco and Hantson 2010, equations 12 and 13",
    coefficients=COEFFICIENTS / "log_covariance_water_vapour.toml",
    halo=10,
    inputs=[*TWO_BANDS, WATER, VIEW_ZENITH],
    parameters=[*FALLBACK, *map(Parameter, ("w0", "w1", "w2"))],
    outputs=covariance_water_vapour.outputs,
    flags=covariance_water_vapour.flags,
)

difference_water_vapour = PixelKernel(
    name="difference_water_vapour",
    version=1,
    source=SOURCE,
    description="Water vapour from the difference of two thermal bands",
    citation="Jiménez-Muñoz 2004, equations 6.3-6.6",
    coefficients=COEFFICIENTS / "difference_water_vapour.toml",
    inputs=TWO_BANDS,
    parameters=[Parameter("w0"), Parameter("w1")],
    outputs=covariance_water_vapour.outputs,
)

band_ratio_water_vapour = PixelKernel(
    name="band_ratio_water_vapour",
    version=1,
    source=SOURCE,
    description="Water vapour from its absorption at 0.94 um",
    citation="Jiménez-Muñoz 2004, equations 6.3-6.6",
    coefficients=COEFFICIENTS / "band_ratio_water_vapour.toml",
    inputs=[
        replace(RADIANCE, name="radiance_868", typical=(60, 80)),
        replace(RADIANCE, name="radiance_939", typical=(25, 35)),
        replace(RADIANCE, name="radiance_1037", typical=(45, 60)),
    ],
    parameters=[*map(Parameter, ("w0", "w1", "weight_868", "weight_1037"))],
    outputs=covariance_water_vapour.outputs,
)
