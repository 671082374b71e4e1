"""The built-in reducers of a mosaic, which combine each pixel's observations along time.

Users ask for a reducer by the name of its output, as in `--reduce mean`, and not by the name of its
kernel.
"""

from pathlib import Path

import numpy as np

from tilestream.kernels.declarations import Input, Output, Parameter, StackKernel, State

SOURCE = Path(__file__).with_suffix(".cl")
WELFORD_CITATION = "Welford 1962, Technometrics 4, 419-420"

VALUE = Input("value")  # stands for each variable of the mosaic in turn
COUNT = Input("count")  # the clear observations so far, with this one

running_mean = StackKernel(
    name="running_mean",
    version=1,
    source=SOURCE,
    description="The mean",
    citation=WELFORD_CITATION,
    inputs=[VALUE, COUNT],
    outputs=[Output("mean", units=None)],
    bounded=["mean"],
    reference=lambda value: np.nanmean(value, axis=0),
)

deviation = StackKernel(
    name="deviation",
    version=1,
    source=SOURCE,
    description="The standard deviation of the population",
    citation=WELFORD_CITATION,
    inputs=[VALUE, COUNT],
    # The mean so far, and the sum of the squared differences from it.
    state=[State("centre"), State("squares")],
    outputs=[Output("std", units=None)],
    reference=lambda value: np.nanstd(value, axis=0),
)


def _extremes_reference(value: np.ndarray) -> dict[str, np.ndarray]:
    """Return the extremes along the first axis, which is time, leaving out NaN."""
    lowest = np.fmin.reduce(value)
    highest = np.fmax.reduce(value)
    return {"min": lowest, "max": highest, "range": highest - lowest}


extremes = StackKernel(
    name="extremes",
    version=1,
    source=SOURCE,
    description="The least and the greatest value, and their difference",
    inputs=[VALUE],
    outputs=[Output("min", units=None), Output("max", units=None), Output("range", units=None)],
    bounded=["min", "max"],
    reference=_extremes_reference,
)

last_seen = StackKernel(
    name="last_seen",
    version=1,
    source=SOURCE,
    description="The latest clear observation",
    inputs=[VALUE],
    outputs=[Output("latest", units=None)],
    bounded=["latest"],
)

# The maximum-value composite.
greenest = StackKernel(
    name="greenest",
    version=1,
    source=SOURCE,
    description="The value on the date of the highest NDVI",
    citation="Holben 1986, International Journal of Remote Sensing 7, 1417-1434",
    inputs=[Input("value", optional=True), Input("ndvi")],
    state=[State("highest")],  # the highest NDVI so far
    outputs=[Output("best", units=None)],
    bounded=["best"],
)

commonest = StackKernel(
    name="commonest",
    version=1,
    source=SOURCE,
    description="The class that is seen most often",
    inputs=[Input("value", typical=(1, 4), whole=True)],
    parameters=[Parameter("code", many=True, description="The classes' codes")],
    state=[State("seen", many=True)],  # how often each class has been seen so far
    outputs=[Output("mode", units=None)],
    bounded=["mode"],
)

quantile = StackKernel(
    name="quantile",
    version=1,
    source=SOURCE,
    description="A percentile; ask for it as p90",
    inputs=[VALUE],
    parameters=[Parameter("percent", 90, range=(0, 100))],
    outputs=[Output("percentile", units=None)],
    bounded=["percentile"],
    reference=lambda value, percent: np.nanpercentile(value, percent, axis=0),
)

middle = StackKernel(
    name="middle",
    version=1,
    source=SOURCE,
    description="The median",
    inputs=[VALUE],
    outputs=[Output("median", units=None)],
    bounded=["median"],
    reference=lambda value: np.nanmedian(value, axis=0),
)
