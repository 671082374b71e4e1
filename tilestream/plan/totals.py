"""A reduce kernel's totals: the device code that gathers them, and their meaning on the host.

Each bin has a slot for its count, and slots for each total. One last slot counts the terms that
were beyond their bounds.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilestream.kernels.api import Total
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


def _starts(call: Call) -> list[int]:
    """Each total's first slot, and last the number of slots in a bin."""
    widths = (1 if (w := _weights(total)) is None else len(w) for total in call.totals)
    return list(accumulate(widths, initial=1))


def slots_of(call: Call) -> int:
    return call.bins * _starts(call)[-1] + 1


def _bound(total: Total) -> float | None:
    if total.combine in ("min", "max"):
        return None
    return total.bound if total.combine == "sum" and total.bound else EXACT_BOUND


def gather(code: Function, reduction: Reduction, place: str, terms: Sequence[str]) -> None:
    """Adds a run's pixels to the totals. `place` is a pixel's bin, or -1."""
    kernel, name = reduction.kernel, code.plane(reduction.plane, written=True)
    *starts, width = _starts(call := reduction.call)
    faults = f"{name}_at.s3 - 1"
    parts = list(zip(call.totals, starts, terms, strict=True))
    to = code.local("totals", f"ts_totals_of({name}, {name}_at, x, y)", "ts_totals")
    bounds = [(term, bound) for total, _, term in parts if (bound := _bound(total))]
    sound = " & ".join(f"(fabs({term}) <= {c_float(bound)})" for term, bound in bounds) or "true"
    exact = any(_bound(total) == EXACT_BOUND for total in call.totals)

    def key(total: Total, term: str) -> str:
        return f"{'~' * (total.combine == 'min')}ts_key({term})"

    def units(total: Total, term: str) -> str:
        return f"{term} * {c_float(1 / total.unit)}"

    if kernel.bins == 1 and not exact:  # the run is summed first, which can be vectorised
        count, unsound = (code.local(label, "0", "int") for label in ("count", "faults"))
        own = [
            [code.local(t.name, "0", "uint") for _ in range(1 + (t.combine == "sum"))]
            for t in call.totals
        ]
        with code.block():
            used = code.local("used", f"({place} >= 0) & {sound}", "bool")
            code.line(f"{count} += {used}, {unsound} += ({place} >= 0) & !{used};")
            for (total, _, term), (low, *high) in zip(parts, own, strict=True):
                if high:
                    whole = code.local(
                        "units", f"(int)rint({used} ? {units(total, term)} : 0.0f)", "int"
                    )
                    code.line(f"{low} += {whole}, {high[0]} += {whole} >> 16;")
                else:
                    code.line(f"{low} = max({low}, {used} ? {key(total, term)} : 0u);")
        code.line(f"if ({unsound}) ts_add({to}, {faults}, {unsound});")
        with code.block(f"if ({count})"):
            code.line(f"ts_add({to}, 0, {count});")
            for (_, slot, _), (low, *high) in zip(parts, own, strict=True):
                joint = f"ts_add({to}, {slot}, ts_run_sum({low}, {high[0]}));" if high else ""
                code.line(joint or f"ts_raise({to}, {slot}, {low});")
        return

    with code.block(f"TS_EACH_STORED if ({place} >= 0)"):
        at = code.local("at", f"{place} * {width}", "int")
        code.line(f"if (!({sound})) {{ ts_add({to}, {faults}, 1); continue; }}")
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
    call, whole = reduction.call, np.asarray(copies.sum(axis=0))
    *starts, width = _starts(call)
    for total, start in zip(call.totals, starts, strict=True):
        if _weights(total) is None:
            whole[start:-1:width] = copies[:, start:-1:width].max(axis=0)
    return whole


def finish(
    reduction: Reduction, parts: Sequence[NDArray[np.int64]], statistics: Statistics
) -> tuple[Statistics, str | None]:
    """From each device's totals: the kernel's outputs, and its warning if it has one."""
    kernel, call = reduction.kernel, reduction.call
    whole = joined(reduction, np.array(parts))
    if faults := whole[-1]:
        raise InputError(f"{kernel.name}: {faults} terms exceed the bounds that it can total")
    slots = whole[:-1].reshape(call.bins, -1)
    totals: dict[str, Any] = {"count": slots[:, 0]}
    for total, start in zip(call.totals, _starts(call), strict=False):
        if (weights := _weights(total)) is not None:
            found = (slots[:, start : start + len(weights)] * weights).sum(axis=1)
        else:
            key = slots[:, start].astype("u4")
            key = ~key if total.combine == "min" else key
            bits = np.where(key >> 31, key & 0x7FFFFFFF, ~key).astype("u4")
            found = np.where(slots[:, 0] > 0, bits.view("f4"), np.nan).astype("f8")
        totals[total.name] = np.array([*totals.get(total.name, ()), found]) if total.many else found
    results: Statistics = {}
    try:
        with np.errstate(all="ignore"):
            values = kernel.finish(totals, call.parameters(statistics))
        for output in kernel.outputs:
            size = call.bins if output.table else call.bands if output.many else 1
            given = np.asarray(values[output.name], "f8").reshape(size)
            listed = [given] if output.table else given.tolist()
            results |= {Result(call, output, n): value for n, value in enumerate(listed)}
    except TilestreamError:
        raise
    except Exception as error:
        raise InputError(f"finish of the kernel {kernel.name} failed: {error!r}") from error
    return results, values.get("warning")
