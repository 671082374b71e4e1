"""Statistics of a whole scene, and of its zones."""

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
ABOUT: dict[str, Any] = {"version": 1, "source": SOURCE}
EXTREMES = [Total("lowest", "min"), Total("highest", "max")]
MOMENTS = [*EXTREMES, Total("sum", bound=None), Total("squares", "squares", bound=None)]
ZONE = Input("zone", typical=(0, 4), whole=True)
ZONES = Parameter("zones", type=int, description="their number; they count from 0")
LEAST_SPREAD = 1e-4  # of x, for a line to be fitted

extrema = ReduceKernel(
    name="extrema",
    description="Lowest and highest value over the unmasked pixels",
    inputs=[Input("value")],
    totals=EXTREMES,
    finish=lambda totals, _: {"minimum": totals["lowest"][0], "maximum": totals["highest"][0]},
    outputs=[Output("minimum", units=None), Output("maximum", units=None)],
    **ABOUT,
)


def _summary(totals: Mapping[str, Any], _: object = None) -> dict[str, Any]:
    count, low, high = totals["count"], totals["lowest"], totals["highest"]
    mean = totals["sum"] / count
    variance = np.clip(totals["squares"] / count - mean**2, 0, ((high - low) / 2) ** 2)
    return {"count": count, "mean": mean, "min": low, "max": high, "std": np.sqrt(variance)}


moments = ReduceKernel(
    name="moments",
    description="Mean and standard deviation over the unmasked pixels",
    inputs=[Input("value")],
    totals=MOMENTS,
    finish=lambda totals, _: {name: values[0] for name, values in _summary(totals).items()},
    outputs=[Output("mean", units=None), Output("std", units=None)],
    **ABOUT,
)


def _line(totals: Mapping[str, Any], _: object) -> dict[str, Any]:
    count = totals["count"][0]
    x, y, xx, xy = (totals[f"sum_{name}"][..., 0] / count for name in ("x", "y", "xx", "xy"))
    if not xx - x * x > LEAST_SPREAD**2:
        warning = f"no line can be fitted to {count} pixels that are alike, so it is taken as level"
        return {
            "slope": 0 * np.nan_to_num(y),
            "intercept": y,
            "mean_x": x if count else 0,
            "warning": warning,
        }
    slope = (xy - x * y) / (xx - x * x)
    return {"slope": slope, "intercept": y - slope * x, "mean_x": x}


linear_fit = ReduceKernel(
    name="linear_fit",
    description="The least-squares line of each y on x, which all lie within 8 of zero",
    inputs=[Input("x"), Input("y", many=True)],
    totals=[Total(f"sum_{n}", bound=8 ** len(n), many="y" in n) for n in ("x", "xx", "y", "xy")],
    finish=_line,
    outputs=[Output(n, units=None, many=n != "mean_x") for n in ("slope", "intercept", "mean_x")],
    **ABOUT,
)

zone_statistics = ReduceKernel(
    name="zone_statistics",
    description="Count, mean, extremes and standard deviation in each zone",
    inputs=[Input("value"), ZONE],
    parameters=[ZONES],
    bins=lambda given: given["zones"],
    totals=MOMENTS,
    finish=_summary,
    outputs=[Output(n, units=None, table=True) for n in ("count", "mean", "min", "max", "std")],
    **ABOUT,
)

zone_count_statistics = replace(
    zone_statistics,
    name="zone_count_statistics",
    description="The same, and faster, of whole numbers of up to 16 bits",
    inputs=[Input("value", typical=(-999, 999), whole=True), ZONE],
    totals=[replace(total, bound=65536) for total in MOMENTS],
)


def _shares(totals: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    counts = totals["count"].reshape(given["zones"], -1)
    return {"counts": counts, "shares": 100 * counts / counts.sum(axis=1, keepdims=True)}


class_counts = ReduceKernel(
    name="class_counts",
    description="The pixels of each class in each zone, zone by zone",
    inputs=[replace(ZONE, name="kind"), ZONE],
    parameters=[ZONES, replace(ZONES, name="classes")],
    bins=lambda given: given["zones"] * given["classes"],
    finish=_shares,
    outputs=[Output("counts", units=None, table=True), Output("shares", units="%", table=True)],
    **ABOUT,
)

classify = PixelKernel(
    name="classify",
    description="How many of some rising breaks, up to 255, a value has reached",
    inputs=[Input("value")],
    parameters=[Table("breaks", [0.2, 0.5])],
    outputs=[Output("kind", units=None)],
    **ABOUT,
)

paint = PixelKernel(
    name="paint",
    description="Each zone's value in a table",
    inputs=[ZONE],
    parameters=[Table("values")],
    outputs=[Output("painted", units=None)],
    **ABOUT,
)
