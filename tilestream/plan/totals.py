"""A reduce kernel's totals: the device code that gathers them, and their meaning on the host."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilestream.model.errors import InputError, TilestreamError
from tilestream.plan.function import c_float
from tilestream.plan.graph import Result
from tilestream.plan.stages import Reduction

_FLIP = (1 << 32) + 1  # turns a key's order round, so that a minimum is a maximum


def totals_source(name: str, reduction: Reduction) -> str:
    """`<name>_add` adds a tile to each lane's totals; `<name>_fold` joins them in the first."""
    kernel = reduction.kernel
    width = len(kernel.totals) + 2
    terms = "".join(f",\n        __global const float *restrict term{k}" for k in range(width - 2))
    updates, extremes = [], []
    for k, total in enumerate(kernel.totals):
        slot = f"slot[{k + 1}]"
        if total.combine == "sum":
            held = f"fabs(term{k}[i]) <= {c_float(total.bound)}"
            counts = f"(long)rint(term{k}[i] * {c_float(1 / total.unit)})"
            updates.append(f"if ({held}) {slot} += {counts}; else slot[{width - 1}]++;")
        else:
            key = f"{_FLIP}L - " * (total.combine == "min") + f"ts_key(term{k}[i])"
            updates.append(f"{slot} = max({slot}, {key});")
            extremes.append(f"i % {width} == {k + 1}")
    body = "\n        ".join(updates)
    return f"""\
__kernel void {name}_add(__global long *restrict lanes, const int pixels,
        __global const int *restrict bins{terms}) {{
    TS_EACH_OF_LANE(i, pixels) {{
        if ((uint)bins[i] >= {kernel.bins}) continue;
        __global long *slot = lanes + get_global_id(0) * {reduction.slots} + bins[i] * {width};
        slot[0]++;
        {body}
    }}
}}

__kernel void {name}_fold(__global long *restrict lanes, const int count) {{
    TS_EACH_OF_LANE(i, count ? {reduction.slots} : 0) {{
        for (int lane = 1; lane < count; lane++) {{
            const long other = lanes[(long)lane * {reduction.slots} + i];
            lanes[i] = {" || ".join(extremes) or "0"} ? max(lanes[i], other) : lanes[i] + other;
        }}
    }}
}}"""


def finish(
    reduction: Reduction, slots: NDArray[np.int64], statistics: Mapping[Result, float]
) -> tuple[dict[Result, float], str | None]:
    """The kernel's outputs, and its warning if it has one."""
    kernel = reduction.kernel
    count, *columns, faults = slots.reshape(kernel.bins, -1).T
    if faults.any():
        raise InputError(f"{kernel.name}: {faults.sum()} terms exceed the bounds that it declares")
    totals: dict[str, Any] = {"count": count}
    for total, column in zip(kernel.totals, columns, strict=True):
        if total.combine == "sum":
            totals[total.name] = column * total.unit
        else:
            key = ((_FLIP - column if total.combine == "min" else column) - 1).astype("u4")
            bits = np.where(key >> 31, key & 0x7FFFFFFF, ~key).astype("u4")
            totals[total.name] = np.where(count > 0, bits.view("f4"), np.nan).astype("f8")
    try:
        with np.errstate(all="ignore"):
            values = kernel.finish(totals, reduction.call.parameters(statistics))
        results = {Result(reduction.call, o): float(values[o.name]) for o in kernel.outputs}
    except TilestreamError:
        raise
    except Exception as error:
        raise InputError(f"finish of the kernel {kernel.name} failed: {error!r}") from error
    return results, values.get("warning")
