"""A reduce kernel's totals: the device code that gathers them, and their meaning on the host.

Each bin has a slot for its count, slots for each total, and one for terms beyond their bounds.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilestream.kernels.api import ReduceKernel, Total
from tilestream.model.errors import InputError, TilestreamError
from tilestream.plan.function import Function, c_float
from tilestream.plan.graph import Call, Result, Statistics
from tilestream.plan.stages import Reduction

EXACT_BOUND = 2.0**63
# What a count in each slot of an exact total stands for; see totals.cl.
_EXACT_SUM, _EXACT_SQUARES = 2.0 ** np.arange(-87, 41, 8), 2.0 ** np.arange(-174, 106, 8)


def _weights(total: Total) -> NDArray[Any] | None:
    """Of a total's slots; None for an extreme."""
    if total.combine == "sum":
        return _EXACT_SUM if total.bound is None else np.array([total.unit])
    return _EXACT_SQUARES if total.combine == "squares" else None


def _starts(kernel: ReduceKernel) -> list[int]:
    """Each total's first slot, and last that of the faults."""
    widths = (1 if (w := _weights(total)) is None else len(w) for total in kernel.totals)
    return list(accumulate(widths, initial=1))


def slots_of(call: Call) -> int:
    assert isinstance(call.kernel, ReduceKernel)
    return call.bins * (_starts(call.kernel)[-1] + 1)


def _bound(total: Total) -> float | None:
    if total.combine in ("min", "max"):
        return None
    return total.bound if total.combine == "sum" and total.bound else EXACT_BOUND


def gather(code: Function, reduction: Reduction, place: str, terms: Sequence[str]) -> None:
    """Adds a run's pixels to the totals. `place` is a pixel's bin, or -1."""
    kernel, name = reduction.kernel, code.plane(reduction.plane, written=True)
    *starts, faults = _starts(kernel)
    parts = list(zip(kernel.totals, starts, terms, strict=True))
    to = code.local("totals", f"ts_totals_of({name}, {name}_at, x, y)", "ts_totals")
    bounds = [(term, bound) for total, _, term in parts if (bound := _bound(total))]
    sound = " & ".join(f"(fabs({term}) <= {c_float(bound)})" for term, bound in bounds) or "true"
    exact = any(_bound(total) == EXACT_BOUND for total in kernel.totals)

    def key(total: Total, term: str) -> str:
        return f"{'~' * (total.combine == 'min')}ts_key({term})"

    def units(total: Total, term: str) -> str:
        return f"{term} * {c_float(1 / total.unit)}"

    if kernel.bins == 1 and not exact:  # the run is summed first, which can be vectorised
        sums = [(code.local("count", "0", "int"), f"{place} >= 0", 0, 1)]
        sums += [(code.local("faults", "0", "int"), f"({place} >= 0) & !({sound})", faults, 1)]
        keys = []
        for total, slot, term in parts:
            used = f"({place} >= 0) & {sound}"
            if total.combine == "sum":
                held = f"({used} ? {units(total, term)} : 0.0f)"
                sums += [(code.local("high", "0", "int"), f"ts_high{held}", slot, 65536)]
                sums += [(code.local("low", "0", "int"), f"ts_low{held}", slot, 1)]
            else:
                keys += [(code.local("key", "0", "uint"), f"{used} ? {key(total, term)} : 0", slot)]
        with code.block():
            for own, term, _, _ in sums:
                code.line(f"{own} += {term};")
            for own, term, _ in keys:
                code.line(f"{own} = max({own}, {term});")
        for slot in dict.fromkeys(slot for _, _, slot, _ in sums):
            whole = " + ".join(f"{own} * {times}L" for own, _, at, times in sums if at == slot)
            code.line(f"if ({whole}) ts_add({to}, {slot}, {whole});")
        for own, _, slot in keys:
            code.line(f"ts_raise({to}, {slot}, {own});")
        return

    with code.block(f"TS_EACH_STORED if ({place} >= 0)"):
        at = code.local("at", f"{place} * {faults + 1}", "int")
        code.line(f"if (!({sound})) {{ ts_add({to}, {at} + {faults}, 1); continue; }}")
        code.line(f"ts_add({to}, {at}, 1);")
        for total, slot, term in parts:
            if total.combine in ("min", "max"):
                code.line(f"ts_raise({to}, {at} + {slot}, {key(total, term)});")
            elif total.combine == "sum" and total.bound:
                code.line(f"ts_add({to}, {at} + {slot}, (long)rint({units(total, term)}));")
            else:
                add = "ts_add_exactly" if total.combine == "sum" else "ts_add_square"
                code.line(f"{add}({to}, {at} + {slot}, {term});")


def joined(reduction: Reduction, copies: NDArray[np.int64]) -> NDArray[np.int64]:
    """One copy of the totals, from rows of several."""
    kernel, slots = reduction.kernel, copies.reshape(len(copies), reduction.call.bins, -1)
    whole: NDArray[np.int64] = slots.sum(axis=0)
    for total, start in zip(kernel.totals, _starts(kernel), strict=False):
        if _weights(total) is None:
            whole[:, start] = slots[:, :, start].max(axis=0)
    return whole


def finish(
    reduction: Reduction, parts: Sequence[NDArray[np.int64]], statistics: Statistics
) -> tuple[Statistics, str | None]:
    """From each device's totals: the kernel's outputs, and its warning if it has one."""
    kernel, call = reduction.kernel, reduction.call
    slots = joined(reduction, np.array(parts))
    if faults := slots[:, -1].sum():
        raise InputError(f"{kernel.name}: {faults} terms exceed the bounds that it can total")
    totals: dict[str, Any] = {"count": slots[:, 0]}
    for total, start in zip(kernel.totals, _starts(kernel), strict=False):
        if (weights := _weights(total)) is not None:
            totals[total.name] = (slots[:, start : start + len(weights)] * weights).sum(axis=1)
        else:
            key = slots[:, start].astype("u4")
            key = ~key if total.combine == "min" else key
            bits = np.where(key >> 31, key & 0x7FFFFFFF, ~key).astype("u4")
            totals[total.name] = np.where(slots[:, 0] > 0, bits.view("f4"), np.nan).astype("f8")
    try:
        with np.errstate(all="ignore"):
            values = kernel.finish(totals, call.parameters(statistics))
        results: Statistics = {
            Result(call, o): np.asarray(values[o.name], "f8").reshape(call.bins)
            if o.table
            else float(values[o.name])
            for o in kernel.outputs
        }
    except TilestreamError:
        raise
    except Exception as error:
        raise InputError(f"finish of the kernel {kernel.name} failed: {error!r}") from error
    return results, values.get("warning")
