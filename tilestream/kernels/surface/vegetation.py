"""Vegetation indices, vegetation cover, and emissivity by the NDVI thresholds method.

The cover, `pv`, can be had in three ways, all from Jiménez-Muñoz 2004:

- from NDVI, by `ndvi` and `vegetation_cover`;
- from VARIgreen, by `vari_green` and `vari_cover`;
- from MTVI2 and the leaf area index, by `mtvi2`, `mtvi2_lai` and `lai_cover`.

`ndvi_emissivity` gives each thermal band's emissivity from NDVI and that cover.
"""

from pathlib import Path

from tilestream.kernels.coefficient_sets import COEFFICIENTS
from tilestream.kernels.declarations import Flag, Input, Output, Parameter, PixelKernel
from tilestream.kernels.surface.quantities import EMISSIVITY_OUTPUT, NDVI, NIR, RED

SOURCE = Path(__file__).with_suffix(".cl")
VARI_AND_MTVI2_CITATION = "Jiménez-Muñoz 2004, equations 5.34-5.41"

GREEN = Input("green", units="1", typical=(0.05, 0.2))
NDVI_SOIL = Parameter("ndvi_soil", 0.2, range=(-1, 1), description="NDVI of bare soil")
COVER_OUTPUT = Output(
    "pv",
    range=(0, 1),
    step=1e-4,
    description="vegetation cover",
    standard_name="vegetation_area_fraction",
)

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
    outputs=[COVER_OUTPUT],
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
        # Below ndvi_soil, emissivity is bare + bare_slope * red.
        Parameter("bare"),
        Parameter("bare_slope"),
        # On mixed ground it is vegetation * pv + soil * (1 - pv), and at full cover it is `full`.
        Parameter("soil"),
        Parameter("vegetation"),
        Parameter("full"),
        Parameter("water_emissivity", 0.0, range=(0, 1), description="0 treats it as ground"),
        Parameter("snow_emissivity", 0.0, range=(0, 1), description="0 treats it as ground"),
    ],
    outputs=[EMISSIVITY_OUTPUT],
    flags=[Flag("outside_validity")],
)

mean_emissivity = PixelKernel(
    name="mean_emissivity",
    version=1,
    source=SOURCE,
    description="Mean emissivity over bands",
    inputs=[Input("of_bands", units="1", typical=(0.9, 1.0), many=True)],
    outputs=[EMISSIVITY_OUTPUT],
)

vari_green = PixelKernel(
    name="vari_green",
    version=1,
    source=SOURCE,
    description="Visible atmospherically resistant index",
    citation=VARI_AND_MTVI2_CITATION,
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
    citation=VARI_AND_MTVI2_CITATION,
    coefficients=COEFFICIENTS / "vari_cover.toml",
    inputs=[Input("vari_green", units="1", typical=(-0.3, 0.9))],
    parameters=[Parameter("vari_slope"), Parameter("vari_intercept")],  # of cover in percent
    outputs=[COVER_OUTPUT],
)

mtvi2 = PixelKernel(
    name="mtvi2",
    version=1,
    source=SOURCE,
    description="Second modified triangular vegetation index",
    citation=VARI_AND_MTVI2_CITATION,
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
    citation=VARI_AND_MTVI2_CITATION,
    coefficients=COEFFICIENTS / "mtvi2_lai.toml",
    inputs=[Input("mtvi2", units="1", typical=(0, 0.9))],
    # LAI = lai_factor exp(lai_rate MTVI2)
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
    citation=VARI_AND_MTVI2_CITATION,
    inputs=[Input("lai", units="1", typical=(0, 6))],
    outputs=[COVER_OUTPUT],
)
