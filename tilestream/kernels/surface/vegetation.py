"""Vegetation indices, cover, and emissivity from both."""

from pathlib import Path

from tilestream.kernels.declarations import Flag, Input, Output, Parameter, PixelKernel

SOURCE = Path(__file__).with_suffix(".cl")
COEFFICIENTS = Path(__file__).parents[1] / "coefficients"

OTHER_COVER = "Jiménez-Muñoz 2004, equations 5.34-5.41"

RED = Input("red", units="1", typical=(0.02, 0.3))
GREEN = Input("green", units="1", typical=(0.05, 0.2))
NIR = Input("nir", units="1", typical=(0.05, 0.6))
NDVI = Input("ndvi", units="1", typical=(-0.3, 0.9))
NDVI_SOIL = Parameter("ndvi_soil", 0.2, range=(-1, 1), description="NDVI of bare soil")
EMISSIVITY = Output("emissivity", range=(0.5, 1), step=1e-4, description="surface emissivity")

ndvi = PixelKernel(
    name="ndvi",
    version=1,
    source=SOURCE,
    description="Normalised difference vegetation index",
    citation="Rouse et al. 1974",
    inputs=[RED, NIR],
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
        *(
            Parameter(f"{name}_emissivity", 0.0, range=(0, 1), description="0 treats it as ground")
            for name in ("water", "snow")
        ),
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

vari_green = PixelKernel(
    name="vari_green",
    version=1,
    source=SOURCE,
    description="Visible atmospherically resistant index",
    citation=OTHER_COVER,
    inputs=[Input("blue", units="1", typical=(0.01, 0.05)), GREEN, RED],
    outputs=[
        Output(
            "vari_green",
            range=(-3, 3),
            step=1e-4,
            description="visible atmospherically resistant index",
        )
    ],
)

vari_cover = PixelKernel(
    name="vari_cover",
    version=1,
    source=SOURCE,
    description="Vegetation cover from VARIgreen",
    citation=OTHER_COVER,
    coefficients=COEFFICIENTS / "vari_cover.toml",
    inputs=[Input("vari_green", units="1", typical=(-0.3, 0.9))],
    parameters=[Parameter("vari_slope"), Parameter("vari_intercept")],
    outputs=vegetation_cover.outputs,
)

mtvi2 = PixelKernel(
    name="mtvi2",
    version=1,
    source=SOURCE,
    description="Second modified triangular vegetation index",
    citation=OTHER_COVER,
    inputs=[GREEN, RED, NIR],
    outputs=[
        Output(
            "mtvi2",
            range=(-3, 3),
            step=1e-4,
            description="second modified triangular vegetation index",
        )
    ],
)

mtvi2_lai = PixelKernel(
    name="mtvi2_lai",
    version=1,
    source=SOURCE,
    description="Leaf area index from MTVI2",
    citation=OTHER_COVER,
    coefficients=COEFFICIENTS / "mtvi2_lai.toml",
    inputs=[Input("mtvi2", units="1", typical=(0, 0.9))],
    parameters=[Parameter("lai_factor"), Parameter("lai_rate")],
    outputs=[
        Output(
            "lai",
            range=(0, 20),
            step=1e-3,
            description="leaf area index",
            standard_name="leaf_area_index",
        )
    ],
)

lai_cover = PixelKernel(
    name="lai_cover",
    version=1,
    source=SOURCE,
    description="Vegetation cover from leaf area index",
    citation=OTHER_COVER,
    inputs=[Input("lai", units="1", typical=(0, 6))],
    outputs=vegetation_cover.outputs,
)
