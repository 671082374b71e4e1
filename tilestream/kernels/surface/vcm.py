"""The vegetation cover method (VCM) of Valor and Caselles 1996: emissivity from land cover.

The kernels are in the order of the method's steps:

1. `snow_test` and `surface_type` tell snow and water from land.
2. `end_members` finds the reflectances of bare soil and of full vegetation in the scene.
3. `mixture_cover` gives the vegetation cover Pv, and `class_cover` clears it on snow and water.
4. `nearest_class` or `weighted_classes` looks up the terms of the pixel's land-cover class: the
   emissivity of vegetation `ev` and of the background `es`, and the cavity term `de`.
5. `vcm_emissivity` is e = ev Pv + es (1 - Pv) + 4 de Pv (1 - Pv), and `vcm_uncertainty` its sigma.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tilestream.kernels.declarations import (
    Flag,
    GatherKernel,
    Input,
    Output,
    Parameter,
    PixelKernel,
    ReduceKernel,
    Table,
    Total,
)
from tilestream.kernels.surface.legends import (
    CLASSES,
    STANDARD_TABLE,
    read_emissivities,
    read_legend,
)
from tilestream.kernels.surface.quantities import EMISSIVITY_OUTPUT, NDVI, NIR, RED
from tilestream.kernels.surface.vegetation import vegetation_cover
from tilestream.model.errors import InputError


class EndMember(NamedTuple):
    """The red and near-infrared reflectance of bare soil, or of full vegetation."""

    red: float
    nir: float

    @property
    def ndvi(self) -> float:
        return (self.nir - self.red) / (self.nir + self.red)


SOURCE = Path(__file__).with_suffix(".cl")
CITATION = "Valor and Caselles 1996, as in Caselles 2012"

# The end members that are used where they are not taken from the scene.
FIXED_SOIL = EndMember(red=0.20, nir=0.26)
FIXED_VEGETATION = EndMember(red=0.04, nir=0.44)
NDVI_BINS = 8192  # from -1 to 1; vcm.cl has the same number

PV = Input("pv", units="1")  # vegetation cover
SURFACE = Input("surface", typical=(0, 3), whole=True)  # 0 for land, 1 for water, 2 for snow

snow_test = PixelKernel(
    name="snow_test",
    version=1,
    source=SOURCE,
    description="1 where NDSI and brightness show snow",
    citation=CITATION,
    inputs=[Input("green", units="1"), NIR, Input("swir1", units="1")],
    outputs=[Output("looks_snowy", range=(0, 1), step=1e-4)],
)

# `marked_water` and `marked_snow` are the scene's own flags.
surface_type = PixelKernel(
    name="surface_type",
    version=1,
    source=SOURCE,
    description="0 for land, 1 for water, 2 for snow",
    citation=CITATION,
    inputs=[NDVI, Input("looks_snowy"), Input("marked_water"), Input("marked_snow")],
    parameters=[Parameter("water_ndvi", -0.1, range=(-1, 1), description="water lies below it")],
    outputs=[Output("surface", range=(0, 2), step=1)],
    flags=[Flag("water"), Flag("snow")],
)


def _mean_of_tail(totals: Mapping[str, Any], pixels: int, *, highest: bool) -> EndMember:
    """Return the mean reflectances of the `pixels` pixels with the lowest or the highest NDVI.

    The bin of the histogram in which the tail ends counts in part.
    """
    order = slice(None, None, -1 if highest else 1)
    count = totals["count"][order]
    in_earlier_bins = count.cumsum() - count
    in_tail = np.clip(pixels - in_earlier_bins, 0, count)
    share = in_tail / np.maximum(count, 1)
    sum_red = float((share * totals["sum_red"][order]).sum())
    sum_nir = float((share * totals["sum_nir"][order]).sum())
    return EndMember(sum_red / pixels, sum_nir / pixels)


def _end_member_outputs(soil: EndMember, vegetation: EndMember) -> dict[str, Any]:
    """Return two end members under the names of the outputs of `end_members`."""
    return {
        "red_soil": soil.red,
        "nir_soil": soil.nir,
        "red_vegetation": vegetation.red,
        "nir_vegetation": vegetation.nir,
    }


def _find_end_members(totals: Mapping[str, Any], parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Return the end members from the two tails of the land's NDVI histogram.

    If there is too little land, or its NDVI varies too little, return the fixed ones and a warning.
    """
    fixed_soil = parameters["fixed_soil"]
    fixed_vegetation = parameters["fixed_vegetation"]
    if len(fixed_soil) != 2 or len(fixed_vegetation) != 2:
        raise InputError("fixed_soil and fixed_vegetation are each a red and a NIR reflectance")

    land_pixels = int(totals["count"].sum())
    if land_pixels >= parameters["least_pixels"]:
        tail_pixels = max(1, math.ceil(parameters["tail"] / 100 * (land_pixels - 1)))
        soil = _mean_of_tail(totals, tail_pixels, highest=False)
        vegetation = _mean_of_tail(totals, tail_pixels, highest=True)
        spread = vegetation.ndvi - soil.ndvi
        if spread >= parameters["least_spread"]:
            return _end_member_outputs(soil, vegetation)
        reason = f"an NDVI spread of only {spread:.3f}"
    else:
        reason = f"only {land_pixels} clear land pixels"

    outputs = _end_member_outputs(EndMember(*fixed_soil), EndMember(*fixed_vegetation))
    outputs["warning"] = f"the scene has {reason}, so the fixed end members are used"
    return outputs


end_members = ReduceKernel(
    name="end_members",
    version=1,
    source=SOURCE,
    description="Reflectances of bare soil and full vegetation, from the tails of NDVI",
    citation=CITATION,
    inputs=[RED, NIR, NDVI, SURFACE],
    parameters=[
        Parameter("tail", 5, units="%", range=(0, 50), description="0 takes the extreme pixels"),
        Parameter("least_pixels", 100, range=(1, 1e12), description="of land, or it falls back"),
        Parameter("least_spread", 0.1, range=(0.001, 2), description="of NDVI, or it falls back"),
        Table("fixed_soil", list(FIXED_SOIL)),
        Table("fixed_vegetation", list(FIXED_VEGETATION)),
    ],
    bins=NDVI_BINS,
    totals=[Total("sum_red", bound=16), Total("sum_nir", bound=16)],
    finish=_find_end_members,
    outputs=[
        Output("red_soil"),
        Output("nir_soil"),
        Output("red_vegetation"),
        Output("nir_vegetation"),
    ],
)

mixture_cover = PixelKernel(
    name="mixture_cover",
    version=1,
    source=SOURCE,
    description="Vegetation cover in a linear mixture of two end members",
    citation=CITATION,
    inputs=[NDVI],
    parameters=[
        Parameter("red_soil", FIXED_SOIL.red, range=(0, 2)),
        Parameter("nir_soil", FIXED_SOIL.nir, range=(0, 2)),
        Parameter("red_vegetation", FIXED_VEGETATION.red, range=(0, 2)),
        Parameter("nir_vegetation", FIXED_VEGETATION.nir, range=(0, 2)),
    ],
    outputs=[Output("cover", range=(0, 1), step=1e-4)],
)

nearest_class = PixelKernel(
    name="nearest_class",
    version=1,
    source=SOURCE,
    description="Emissivity terms of one land-cover code",
    citation=CITATION,
    inputs=[
        # Snow and water need no map, and a cell without a code is left out of the weights.
        Input("map", typical=(0, 17), whole=True, optional=True),
        SURFACE,
    ],
    parameters=[
        Table("legend", load=read_legend),
        Table("emissivity_table", STANDARD_TABLE, load=read_emissivities),
        Parameter(
            "flooded_background", -1, range=(-1, 1), description="0 soil, 1 water, -1 as seen"
        ),
        Parameter("wavelength", 11, units="um", many=True),
    ],
    outputs=[
        Output("landcover", classes=CLASSES, description="dominant emissivity class"),
        Output("ev", many=True),
        Output("es", many=True),
        Output("de", many=True),
        # One sigma of each term, and of an emissivity that does not depend on cover.
        Output("u_ev", many=True),
        Output("u_es", many=True),
        Output("u_de", many=True),
        Output("u_fixed", many=True),
    ],
    flags=[Flag("unknown_class")],
)

weighted_classes = GatherKernel(
    name="weighted_classes",
    version=1,
    source=SOURCE,
    description="Emissivity terms of a map, by area",
    citation=CITATION,
    inputs=nearest_class.inputs,
    parameters=nearest_class.parameters,
    outputs=nearest_class.outputs,
    flags=nearest_class.flags,
)

class_cover = PixelKernel(
    name="class_cover",
    version=1,
    source=SOURCE,
    description="Vegetation cover, which is none on snow and open water",
    citation=CITATION,
    inputs=[Input("cover"), SURFACE, Input("landcover", typical=(1, 11), whole=True)],
    outputs=vegetation_cover.outputs,
)

CLASS_TERMS = [
    Input("ev", typical=(0.95, 0.98)),
    Input("es", typical=(0.95, 0.98)),
    Input("de", typical=(0, 0.02)),
]

vcm_emissivity = PixelKernel(
    name="vcm_emissivity",
    version=1,
    source=SOURCE,
    description="Emissivity of vegetation over a background, with a cavity term",
    citation=CITATION,
    inputs=[PV, *CLASS_TERMS],
    outputs=[EMISSIVITY_OUTPUT],
)

vcm_uncertainty = PixelKernel(
    name="vcm_uncertainty",
    version=1,
    source=SOURCE,
    description="One sigma of that emissivity, or of its mean over bands",
    citation=CITATION,
    inputs=[
        PV,
        *(replace(term, many=True) for term in CLASS_TERMS),
        Input("u_ev", typical=(0, 0.01), many=True),
        Input("u_es", typical=(0, 0.01), many=True),
        Input("u_de", typical=(0, 0.01), many=True),
        Input("u_fixed", typical=(0, 0.01), many=True),
    ],
    parameters=[
        Parameter("pv_uncertainty", 0.1, range=(0, 1)),
        Parameter("linear_errors", 0, type=int, range=(0, 1), description="1 gives the bound"),
    ],
    outputs=[
        Output(
            "emissivity_uncertainty", range=(0, 1), step=1e-4, description="one sigma of emissivity"
        )
    ],
)
