"""Chlorophyll-a by OC2: an alarm for blooms rather than a measurement."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tilestream import Input, Output, PixelKernel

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
