"""The reducers of a mosaic. Each goes by the name of its output."""

from functools import partial
from pathlib import Path

import numpy as np

from tilestream.kernels.declarations import Input, Output, Parameter, StackKernel, State

_kernel = partial(StackKernel, version=1, source=Path(__file__).with_suffix(".cl"))
VALUE, COUNT = Input("value"), Input("count")

running_mean = _kernel(
    name="running_mean",
    description="The mean",
    citation="Welford 1962, Technometrics 4, 419-420",
    inputs=[VALUE, COUNT],
    outputs=[Output("mean", units=None)],
    bounded=["mean"],
    reference=lambda value: np.nanmean(value, axis=0),
)

deviation = _kernel(
    name="deviation",
    description="The standard deviation of the population",
    citation="Welford 1962, Technometrics 4, 419-420",
    inputs=[VALUE, COUNT],
    state=[State("centre"), State("squares")],
    outputs=[Output("std", units=None)],
    reference=lambda value: np.nanstd(value, axis=0),
)


def _extremes(value: np.ndarray) -> dict[str, np.ndarray]:
    low, high = np.fmin.reduce(value), np.fmax.reduce(value)
    return {"min": low, "max": high, "range": high - low}


extremes = _kernel(
    name="extremes",
    description="The least and the greatest value, and their difference",
    inputs=[VALUE],
    outputs=[Output(name, units=None) for name in ("min", "max", "range")],
    bounded=["min", "max"],
    reference=_extremes,
)

last_seen = _kernel(
    name="last_seen",
    description="The latest clear observation",
    inputs=[VALUE],
    outputs=[Output("latest", units=None)],
    bounded=["latest"],
)

greenest = _kernel(
    name="greenest",
    description="The value on the date of the highest NDVI",
    citation="Holben 1986, International Journal of Remote Sensing 7, 1417-1434",
    inputs=[Input("value", optional=True), Input("ndvi")],
    state=[State("highest")],
    outputs=[Output("best", units=None)],
    bounded=["best"],
)

commonest = _kernel(
    name="commonest",
    description="The class that is seen most often",
    inputs=[Input("value", typical=(1, 4), whole=True)],
    parameters=[Parameter("code", many=True, description="The classes' codes")],
    state=[State("seen", many=True)],
    outputs=[Output("mode", units=None)],
    bounded=["mode"],
)

quantile = _kernel(
    name="quantile",
    description="A percentile; ask for it as p90",
    inputs=[VALUE],
    parameters=[Parameter("percent", 90, range=(0, 100))],
    outputs=[Output("percentile", units=None)],
    bounded=["percentile"],
    reference=lambda value, percent: np.nanpercentile(value, percent, axis=0),
)

middle = _kernel(
    name="middle",
    description="The median",
    inputs=[VALUE],
    outputs=[Output("median", units=None)],
    bounded=["median"],
    reference=lambda value: np.nanmedian(value, axis=0),
)
