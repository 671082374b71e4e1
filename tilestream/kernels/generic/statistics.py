"""Kernels for statistics of a whole scene, and of the zones in it.

`extrema`, `moments` and `linear_fit` give numbers for the scene. `zone_statistics`,
`zone_count_statistics` and `class_counts` give tables by zone. `classify` turns values into
classes that can be counted, and `paint` puts a table by zone back on the map.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tilestream.kernels.declarations import (
    Input,
    Output,
    Parameter,
    PixelKernel,
    ReduceKernel,
    Table,
    Total,
)

SOURCE = Path(__file__).with_suffix(".cl")
# The standard deviation that x must exceed for a line to be fitted.
MIN_X_DEVIATION = 1e-4

EXTREME_TOTALS = [Total("lowest", "min"), Total("highest", "max")]
MOMENT_TOTALS = [
    *EXTREME_TOTALS,
    Total("sum", bound=None),
    Total("squares", "squares", bound=None),
]
ZONE = Input("zone", typical=(0, 4), whole=True)
ZONE_COUNT = Parameter("zones", type=int, description="their number; they count from 0")


def _finish_extrema(totals: Mapping[str, Any], _parameters: object) -> dict[str, Any]:
    """Return the scene's extremes, which are the totals of its only bin."""
    return {"minimum": totals["lowest"][0], "maximum": totals["highest"][0]}


extrema = ReduceKernel(
    name="extrema",
    version=1,
    source=SOURCE,
    description="Lowest and highest value over the unmasked pixels",
    inputs=[Input("value")],
    totals=EXTREME_TOTALS,
    finish=_finish_extrema,
    outputs=[Output("minimum", units=None), Output("maximum", units=None)],
)


def _statistics_by_bin(totals: Mapping[str, Any], _parameters: object) -> dict[str, Any]:
    """Return each bin's count, mean, extremes and population standard deviation."""
    count = totals["count"]
    lowest = totals["lowest"]
    highest = totals["highest"]
    mean = totals["sum"] / count
    variance = totals["squares"] / count - mean**2
    # Rounding must not take the variance beyond what values between these extremes can have.
    greatest_variance = ((highest - lowest) / 2) ** 2
    deviation = np.sqrt(np.clip(variance, 0, greatest_variance))
    return {"count": count, "mean": mean, "min": lowest, "max": highest, "std": deviation}


def _finish_moments(totals: Mapping[str, Any], parameters: object) -> dict[str, Any]:
    """Return the scene's statistics, which are those of its only bin."""
    by_bin = _statistics_by_bin(totals, parameters)
    return {name: values[0] for name, values in by_bin.items()}


moments = ReduceKernel(
    name="moments",
    version=1,
    source=SOURCE,
    description="Mean and standard deviation over the unmasked pixels",
    inputs=[Input("value")],
    totals=MOMENT_TOTALS,
    finish=_finish_moments,
    outputs=[Output("mean", units=None), Output("std", units=None)],
)


def _fit_lines(totals: Mapping[str, Any], _parameters: object) -> dict[str, Any]:
    """Return the slope and intercept of each band's least-squares line, and the mean of x.

    If x hardly varies, or there is no pixel, the lines are level and there is a warning.
    """
    count = totals["count"][0]
    mean_x = totals["sum_x"][..., 0] / count
    mean_xx = totals["sum_xx"][..., 0] / count
    # These two have a value for each band.
    mean_y = totals["sum_y"][..., 0] / count
    mean_xy = totals["sum_xy"][..., 0] / count

    variance = mean_xx - mean_x * mean_x  # NaN if there is no pixel
    if variance > MIN_X_DEVIATION**2:
        slope = (mean_xy - mean_x * mean_y) / variance
        return {"slope": slope, "intercept": mean_y - slope * mean_x, "mean_x": mean_x}

    warning = f"no line can be fitted to {count} pixels that are alike, so it is taken as level"
    return {
        "slope": 0 * np.nan_to_num(mean_y),
        "intercept": mean_y,
        "mean_x": mean_x if count else 0,
        "warning": warning,
    }


linear_fit = ReduceKernel(
    name="linear_fit",
    version=1,
    source=SOURCE,
    description="The least-squares line of each y on x, which all lie within 8 of zero",
    inputs=[Input("x"), Input("y", many=True)],
    totals=[
        Total("sum_x", bound=8),
        Total("sum_xx", bound=64),
        Total("sum_y", bound=8, many=True),
        Total("sum_xy", bound=64, many=True),
    ],
    finish=_fit_lines,
    outputs=[
        Output("slope", units=None, many=True),
        Output("intercept", units=None, many=True),
        Output("mean_x", units=None),
    ],
)

zone_statistics = ReduceKernel(
    name="zone_statistics",
    version=1,
    source=SOURCE,
    description="Count, mean, extremes and standard deviation in each zone",
    inputs=[Input("value"), ZONE],
    parameters=[ZONE_COUNT],
    bins=lambda parameters: parameters["zones"],
    totals=MOMENT_TOTALS,
    finish=_statistics_by_bin,
    outputs=[
        Output("count", units=None, table=True),
        Output("mean", units=None, table=True),
        Output("min", units=None, table=True),
        Output("max", units=None, table=True),
        Output("std", units=None, table=True),
    ],
)

# Totals with a bound are faster, and this bound rounds nothing off a whole number of 16 bits.
zone_count_statistics = replace(
    zone_statistics,
    name="zone_count_statistics",
    description="The same, and faster, of whole numbers of up to 16 bits",
    inputs=[Input("value", typical=(-999, 999), whole=True), ZONE],
    totals=[replace(total, bound=65536) for total in MOMENT_TOTALS],
)


def _class_shares(totals: Mapping[str, Any], parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Return each class's pixels and its percentage of the zone's, with a row for each zone."""
    counts = totals["count"].reshape(parameters["zones"], -1)
    zone_sizes = counts.sum(axis=1, keepdims=True)
    return {"counts": counts, "shares": 100 * counts / zone_sizes}


class_counts = ReduceKernel(
    name="class_counts",
    version=1,
    source=SOURCE,
    description="The pixels of each class in each zone, zone by zone",
    inputs=[replace(ZONE, name="kind"), ZONE],  # `kind` is the pixel's class
    parameters=[ZONE_COUNT, replace(ZONE_COUNT, name="classes")],
    bins=lambda parameters: parameters["zones"] * parameters["classes"],
    finish=_class_shares,
    outputs=[Output("counts", units=None, table=True), Output("shares", units="%", table=True)],
)

classify = PixelKernel(
    name="classify",
    version=1,
    source=SOURCE,
    description="How many of some rising breaks, up to 255, a value has reached",
    inputs=[Input("value")],
    parameters=[Table("breaks", [0.2, 0.5])],
    outputs=[Output("kind", units=None)],
)

paint = PixelKernel(
    name="paint",
    version=1,
    source=SOURCE,
    description="Each zone's value in a table",
    inputs=[ZONE],
    parameters=[Table("values")],
    outputs=[Output("painted", units=None)],
)
