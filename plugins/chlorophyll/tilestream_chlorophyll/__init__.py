"""Chlorophyll-a by OC2: an alarm for blooms rather than a measurement."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilestream import Input, Output, Parameter, PixelKernel, ReduceKernel, Table, Total

Floats = NDArray[np.float64]


def reference(blue: Floats, green: Floats, water: Floats) -> Floats:
    x = np.log10(blue / green)
    chlorophyll = 10 ** (0.319 - 2.336 * x + 0.879 * x**2 - 0.135 * x**3) - 0.071
    return np.where(water > 0.5, chlorophyll, np.nan)


oc2 = PixelKernel(
    name="oc2",
    version=1,
    source=Path(__file__).with_name("oc2.cl"),
    description="Chlorophyll-a from the blue to green ratio",
    citation="OC2, as given by Palomo 2012, equation 4.12",
    inputs=[
        Input("blue", units="1", typical=(0.01, 0.08)),
        Input("green", units="1", typical=(0.01, 0.04)),
        Input("water"),  # the QA band's water flag, unless you --set water=mask.tif
    ],
    outputs=[Output("chlorophyll", units="mg m-3", range=(0, 600), description="chlorophyll-a")],
    reference=reference,
)

TROPHIC: dict[str, Any] = {
    "version": 1,
    "source": Path(__file__).with_name("trophic.cl"),
    "citation": "Palomo 2012, table 4.50",
}
CLASSES = ("ultra_oligotrophic", "oligotrophic", "mesotrophic", "eutrophic", "hypereutrophic")
BODY = Input("body", typical=(0, 4), whole=True)  # --set body=ids.tif; or =0, for all as one


def per_body(totals: Mapping[str, Any], _: object) -> dict[str, Any]:
    return {"body_means": totals["sum"] / totals["count"], "body_maxima": totals["highest"]}


body_chlorophyll = ReduceKernel(
    name="body_chlorophyll",
    description="Mean and maximum chlorophyll-a of each body of water",
    inputs=[Input("chlorophyll", units="mg m-3", typical=(0, 40)), BODY],
    parameters=[Parameter("bodies", 4096, type=int, description="ids must be below it")],
    bins=lambda given: given["bodies"],
    totals=[Total("sum", bound=600), Total("highest", "max")],
    finish=per_body,
    outputs=[Output(name, units="mg m-3", table=True) for name in ("body_means", "body_maxima")],
    **TROPHIC,
)

trophic_class = PixelKernel(
    name="trophic_class",
    description="The trophic class of the body of water that a pixel is in",
    inputs=[Input("chlorophyll", units="mg m-3", typical=(0, 40)), BODY],
    parameters=[Table("body_means", [0.5, 2, 10, 30]), Table("body_maxima", [1, 9, 20, 80])],
    outputs=[
        Output("trophic_class", classes=CLASSES, description="trophic class by the mean"),
        Output("peak_trophic_class", classes=CLASSES, description="trophic class by the maximum"),
    ],
    **TROPHIC,
)
