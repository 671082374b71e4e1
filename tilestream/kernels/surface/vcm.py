"""Emissivity from land cover, by the vegetation cover method."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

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
from tilestream.kernels.surface.vegetation import EMISSIVITY, NDVI, RED, vegetation_cover
from tilestream.model.errors import InputError

ABOUT: dict[str, Any] = {
    "version": 1,
    "source": Path(__file__).with_suffix(".cl"),
    "citation": "Valor and Caselles 1996, as in Caselles 2012",
}
NIR = Input("nir", units="1", typical=(0.05, 0.6))
PV = Input("pv", units="1")
SURFACE = Input("surface", typical=(0, 3), whole=True)  # land, water, snow
MEMBERS = ("red_soil", "nir_soil", "red_vegetation", "nir_vegetation")
FIXED = dict(zip(MEMBERS, (0.20, 0.26, 0.04, 0.44), strict=True))
TERMS = ("ev", "es", "de", "u_ev", "u_es", "u_de", "u_fixed")
Share = partial(Output, range=(0, 1), step=1e-4)

snow_test = PixelKernel(
    name="snow_test",
    description="1 where NDSI and brightness show snow",
    inputs=[Input("green", units="1"), NIR, Input("swir1", units="1")],
    outputs=[Share("looks_snowy")],
    **ABOUT,
)

surface_type = PixelKernel(
    name="surface_type",
    description="0 for land, 1 for water, 2 for snow",
    inputs=[NDVI, Input("looks_snowy"), Input("marked_water"), Input("marked_snow")],
    parameters=[Parameter("water_ndvi", -0.1, range=(-1, 1), description="water lies below it")],
    outputs=[Output("surface", range=(0, 2), step=1)],
    flags=[Flag("water"), Flag("snow")],
    **ABOUT,
)


def _tail(totals: Mapping[str, Any], pixels: int, order: int) -> list[float]:
    """Mean red and NIR of the first pixels of the histogram. The last bin counts in part."""
    count = totals["count"][::order]
    share = np.clip(pixels - (count.cumsum() - count), 0, count) / np.maximum(count, 1)
    return [
        float((share * totals[name][::order]).sum()) / pixels for name in ("sum_red", "sum_nir")
    ]


def _end_members(totals: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    fixed = [*given["fixed_soil"], *given["fixed_vegetation"]]
    if len(given["fixed_soil"]) != 2 or len(fixed) != 4:
        raise InputError("fixed_soil and fixed_vegetation are each a red and a NIR reflectance")
    land = int(totals["count"].sum())
    why = f"only {land} clear land pixels"
    if land >= given["least_pixels"]:
        pixels = max(1, math.ceil(given["tail"] / 100 * (land - 1)))
        found = [*_tail(totals, pixels, 1), *_tail(totals, pixels, -1)]
        bare, full = ((nir - red) / (nir + red) for red, nir in (found[:2], found[2:]))
        if full - bare >= given["least_spread"]:
            return dict(zip(MEMBERS, found, strict=True))
        why = f"an NDVI spread of only {full - bare:.3f}"
    warning = f"the scene has {why}, so the fixed end members are used"
    return {**dict(zip(MEMBERS, fixed, strict=True)), "warning": warning}


end_members = ReduceKernel(
    name="end_members",
    description="Reflectances of bare soil and full vegetation, from the tails of NDVI",
    inputs=[RED, NIR, NDVI, SURFACE],
    parameters=[
        Parameter("tail", 5, units="%", range=(0, 50), description="0 takes the extreme pixels"),
        Parameter("least_pixels", 100, range=(1, 1e12), description="of land, or it falls back"),
        Parameter("least_spread", 0.1, range=(0.001, 2), description="of NDVI, or it falls back"),
        Table("fixed_soil", [*FIXED.values()][:2]),
        Table("fixed_vegetation", [*FIXED.values()][2:]),
    ],
    bins=8192,
    totals=[Total("sum_red", bound=16), Total("sum_nir", bound=16)],
    finish=_end_members,
    outputs=[Output(name) for name in MEMBERS],
    **ABOUT,
)

mixture_cover = PixelKernel(
    name="mixture_cover",
    description="Vegetation cover in a linear mixture of two end members",
    inputs=[NDVI],
    parameters=[Parameter(name, value, range=(0, 2)) for name, value in FIXED.items()],
    outputs=[Share("cover")],
    **ABOUT,
)

CLASS_TERMS: dict[str, Any] = {
    # Snow and water need no map, and a cell without a code is left out of the weights.
    "inputs": [Input("map", typical=(0, 17), whole=True, optional=True), SURFACE],
    "parameters": [
        Table("legend", load=read_legend),
        Table("emissivity_table", STANDARD_TABLE, load=read_emissivities),
        Parameter(
            "flooded_background", -1, range=(-1, 1), description="0 soil, 1 water, -1 as seen"
        ),
        Parameter("wavelength", 11, units="um", many=True),
    ],
    "outputs": [
        Output("landcover", classes=CLASSES, description="dominant emissivity class"),
        *(Output(term, many=True) for term in TERMS),
    ],
    "flags": [Flag("unknown_class")],
    **ABOUT,
}
nearest_class = PixelKernel(
    name="nearest_class", description="Emissivity terms of one land-cover code", **CLASS_TERMS
)
weighted_classes = GatherKernel(
    name="weighted_classes", description="Emissivity terms of a map, by area", **CLASS_TERMS
)

class_cover = PixelKernel(
    name="class_cover",
    description="Vegetation cover, which is none on snow and open water",
    inputs=[Input("cover"), SURFACE, Input("landcover", typical=(1, 11), whole=True)],
    outputs=vegetation_cover.outputs,
    **ABOUT,
)

MIXTURE = [
    *(Input(name, typical=(0.95, 0.98)) for name in TERMS[:2]),
    Input("de", typical=(0, 0.02)),
]

vcm_emissivity = PixelKernel(
    name="vcm_emissivity",
    description="Emissivity of vegetation over a background, with a cavity term",
    inputs=[PV, *MIXTURE],
    outputs=[EMISSIVITY],
    **ABOUT,
)

vcm_uncertainty = PixelKernel(
    name="vcm_uncertainty",
    description="One sigma of that emissivity, or of its mean over bands",
    inputs=[
        PV,
        *(replace(item, many=True) for item in MIXTURE),
        *(Input(name, typical=(0, 0.01), many=True) for name in TERMS[3:]),
    ],
    parameters=[
        Parameter("pv_uncertainty", 0.1, range=(0, 1)),
        Parameter("linear_errors", 0, type=int, range=(0, 1), description="1 gives the bound"),
    ],
    outputs=[Share("emissivity_uncertainty", description="one sigma of emissivity")],
    **ABOUT,
)
