"""NDVI, vegetation cover, and emissivity from both."""

from pathlib import Path

from tilestream.kernels.api import Flag, Input, Output, Parameter, PixelKernel

SOURCE = Path(__file__).with_suffix(".cl")
COEFFICIENTS = SOURCE.with_name("coefficients")

RED = Input("red", units="1", typical=(0.02, 0.3))
NDVI = Input("ndvi", units="1", typical=(-0.3, 0.9))
NDVI_SOIL = Parameter("ndvi_soil", 0.2, range=(-1, 1), description="NDVI of bare soil")
EMISSIVITY = Output("emissivity", range=(0.5, 1), step=1e-4, description="surface emissivity")

ndvi = PixelKernel(
    name="ndvi",
    version=1,
    source=SOURCE,
    description="Normalised difference vegetation index",
    citation="Rouse et al. 1974",
    inputs=[RED, Input("nir", units="1", typical=(0.05, 0.6))],
    outputs=[
        Output(
            "ndvi",
            range=(-1, 1),
            step=1e-4,
            description="normalised difference vegetation index",
            standard_name="normalized_difference_vegetation_index",
        )
    ],
)

vegetation_cover = PixelKernel(
    name="vegetation_cover",
    version=1,
    source=SOURCE,
    description="Vegetation cover from scaled NDVI",
    citation="Jiménez-Muñoz 2004, chapter 5",
    inputs=[NDVI],
    parameters=[
        NDVI_SOIL,
        Parameter("ndvi_vegetation", 0.5, range=(-1, 1), description="NDVI of full cover"),
    ],
    outputs=[
        Output(
            "pv",
            range=(0, 1),
            step=1e-4,
            description="vegetation cover",
            standard_name="vegetation_area_fraction",
        )
    ],
)

ndvi_emissivity = PixelKernel(
    name="ndvi_emissivity",
    version=1,
    source=SOURCE,
    description="Emissivity of a thermal band by NDVI thresholds",
    citation="Jiménez-Muñoz 2004, chapter 5",
    coefficients=COEFFICIENTS / "ndvi_emissivity.toml",
    inputs=[NDVI, Input("pv", units="1"), RED, Input("water"), Input("snow")],
    parameters=[
        NDVI_SOIL,
        *map(Parameter, ("bare", "bare_slope", "soil", "vegetation", "full")),
    ],
    outputs=[EMISSIVITY],
    flags=[Flag("outside_validity")],
)

mean_emissivity = PixelKernel(
    name="mean_emissivity",
    version=1,
    source=SOURCE,
    description="Mean emissivity over bands",
    inputs=[Input("of_bands", units="1", typical=(0.9, 1.0), many=True)],
    outputs=[EMISSIVITY],
)
