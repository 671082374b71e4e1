"""An example plugin: chlorophyll-a by OC2, and the trophic class of each body of water.

OC2 is an alarm for blooms rather than a measurement. The three kernels show how steps are joined by
the names of their inputs and outputs, with no recipe to edit:

1. `oc2`, a pixel kernel, gives `chlorophyll`.
2. `body_chlorophyll`, a reduce kernel, gives tables of its mean and maximum in each body of water.
3. `trophic_class`, a pixel kernel, looks each pixel's body up in those tables.
"""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilestream import Input, Output, Parameter, PixelKernel, ReduceKernel, Table, Total

Floats = NDArray[np.float64]


def oc2_reference(blue: Floats, green: Floats, water: Floats) -> Floats:
    """Compute OC2 in NumPy, for `tilestream kernels --check` to compare the kernel with."""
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
    reference=oc2_reference,
)

TROPHIC_SOURCE = Path(__file__).with_name("trophic.cl")
TROPHIC_CITATION = "Palomo 2012, table 4.50"
CLASSES = ("ultra_oligotrophic", "oligotrophic", "mesotrophic", "eutrophic", "hypereutrophic")

CHLOROPHYLL = Input("chlorophyll", units="mg m-3", typical=(0, 40))
# The number of the pixel's body of water: --set body=ids.tif, or body=0 to take all water as one.
BODY = Input("body", typical=(0, 4), whole=True)


def statistics_by_body(totals: Mapping[str, Any], _parameters: object) -> dict[str, Any]:
    """Return each body's mean and maximum, from totals that have one bin for each body."""
    return {"body_means": totals["sum"] / totals["count"], "body_maxima": totals["highest"]}


body_chlorophyll = ReduceKernel(
    name="body_chlorophyll",
    version=1,
    source=TROPHIC_SOURCE,
    description="Mean and maximum chlorophyll-a of each body of water",
    citation=TROPHIC_CITATION,
    inputs=[CHLOROPHYLL, BODY],
    parameters=[Parameter("bodies", 4096, type=int, description="ids must be below it")],
    bins=lambda parameters: parameters["bodies"],
    totals=[Total("sum", bound=600), Total("highest", "max")],
    finish=statistics_by_body,
    outputs=[
        Output("body_means", units="mg m-3", table=True),
        Output("body_maxima", units="mg m-3", table=True),
    ],
)

trophic_class = PixelKernel(
    name="trophic_class",
    version=1,
    source=TROPHIC_SOURCE,
    description="The trophic class of the body of water that a pixel is in",
    citation=TROPHIC_CITATION,
    inputs=[CHLOROPHYLL, BODY],
    # A run takes these tables from `body_chlorophyll`. The defaults are for checks.
    parameters=[Table("body_means", [0.5, 2, 10, 30]), Table("body_maxima", [1, 9, 20, 80])],
    outputs=[
        Output("trophic_class", classes=CLASSES, description="trophic class by the mean"),
        Output("peak_trophic_class", classes=CLASSES, description="trophic class by the maximum"),
    ],
)
