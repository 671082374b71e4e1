"""A reduce kernel's totals: the device code that gathers them, and their meaning on the host.

Each bin has a slot for its count, and slots for each total. One last slot counts the terms that
were beyond their bounds.
"""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilestream.kernels.declarations import Total
from tilestream.model.errors import InputError, TilestreamError
from tilestream.plan.codegen.builder import Function, c_float
from tilestream.plan.graph import Call, Result, Statistics
from tilestream.plan.schedule.launches import Reduction

EXACT_BOUND = 2.0**63
# What a count in each slot of an exact total stands for; see totals.cl.
_EXACT_SUM, _EXACT_SQUARES = 2.0 ** np.arange(-87, 41, 8), 2.0 ** np.arange(-174, 106, 8)


def _weights(total: Total) -> NDArray[Any] | None:
    """Of a total's slots; None for an extreme."""
    if total.combine in ("min", "max"):
        return None
    if total.combine == "sum":
        return np.array([total.unit]) if total.bound else _EXACT_SUM
    return np.array([total.unit**2]) if total.bound else _EXACT_SQUARES


def _starts(call: Call) -> list[int]:
    """Each total's first slot, and last the number of slots in a bin."""
    widths = (1 if (w := _weights(total)) is None else len(w) for total in call.totals)
    return list(accumulate(widths, initial=1))


def slots_of(call: Call) -> int:
    return call.bins * _starts(call)[-1] + 1


def _whole(total: Total, term: str, used: str) -> str:
    """The 32 bits that stand for a term: its key, its units, or for an exact total, its own."""
    if total.combine in ("min", "max"):
        return f"{'~' * (total.combine == 'min')}ts_key({term}) & -{used}"
    if total.bound:
        return f"(int)rint(as_float(as_int({term}) & -{used}) * {c_float(1 / total.unit)})"
    return f"as_int({term})"


def gather(code: Function, reduction: Reduction, place: str, terms: Sequence[str]) -> None:
    """Adds a run's pixels to the totals. `place` is a pixel's bin, or -1."""
    call, name = reduction.call, code.plane(reduction.plane, written=True)
    to = code.local("totals", f"ts_totals_of({name}, {name}_at, x, y)", "ts_totals")
    parts = list(zip(call.totals, terms, strict=True))
    summed = [(total, term) for total, term in parts if total.combine in ("sum", "squares")]
    sound = [f"(fabs({term}) <= {c_float(total.bound or EXACT_BOUND)})" for total, term in summed]
    wholes = []
    if terms:
        faults = code.local("faults", "0", "int")
        with code.block():
            used = code.local("used", " & ".join([f"({place} >= 0)", *sound]), "int")
            code.line(f"{faults} += ({place} >= 0) & !{used};")
            wholes = [code.kept(t.name, _whole(t, term, used), "int") for t, term in parts]
        code.line(f"if ({faults}) ts_add({to}, {name}_at.s3 - 1, {faults});")
    if reduction.kernel.bins == 1 and all(t.combine == "sum" and t.bound for t, _ in summed):
        _by_run(code, call, to, place, wholes)
    elif terms and all(total.bound for total, _ in summed):
        _by_stretch(code, call, to, place, wholes)
    else:
        with code.block(f"TS_EACH_STORED if ({place} >= 0)"):
            _add(code, call, to, place, "1", list(map(_term, call.totals, wholes)))


def _term(total: Total, whole: str) -> str:
    if total.combine in ("min", "max"):
        return f"(uint){whole}"
    if not total.bound:
        return f"as_float({whole})"
    return f"(long){whole} * {whole}" if total.combine == "squares" else whole


def _add(code: Function, call: Call, to: str, place: str, count: str, terms: list[str]) -> None:
    *starts, width = _starts(call)
    at = code.local("at", f"{place} * {width}", "int")
    code.line(f"ts_add({to}, {at}, {count});")
    for total, slot, term in zip(call.totals, starts, terms, strict=True):
        add = "ts_add" if total.bound else f"ts_add_exact_{total.combine}"
        code.line(f"{'ts_raise' if _weights(total) is None else add}({to}, {at} + {slot}, {term});")


def _by_run(code: Function, call: Call, to: str, place: str, wholes: list[str]) -> None:
    """With one bin, the run is first summed in 32 bits, which can be vectorised."""
    count, terms = code.local("count", "0", "int"), []
    own = [[code.local(total.name, "0", "uint") for _ in "ab"] for total in call.totals]
    with code.block():
        code.line(f"{count} += {place} >= 0;")
        for total, whole, (low, high) in zip(call.totals, wholes, own, strict=True):
            if total.combine == "sum":
                code.line(f"{low} += {whole}, {high} += {whole} >> 16;")
            else:
                code.line(f"{low} = max({low}, (uint){whole});")
            terms.append(f"ts_run_sum({low}, {high})" if total.combine == "sum" else low)
    with code.block(f"if ({count})"):
        _add(code, call, to, "0", count, terms)


def _by_stretch(code: Function, call: Call, to: str, place: str, wholes: list[str]) -> None:
    """Pixels that follow one another in a bin, as in a zone, are first joined in registers."""
    with code.block("for (long i = 0; i < TS_STORED;)"):
        first, own = code.local("first", "i", "long"), code.local("bin", place, "int")
        terms = [
            code.local(t.name, "0", "uint" if _weights(t) is None else "long") for t in call.totals
        ]
        with code.block(f"for (; i < TS_STORED && {place} == {own}; i++)"):
            for total, term, whole in zip(call.totals, terms, wholes, strict=True):
                joint = "max({}, {})" if _weights(total) is None else "{} + {}"
                code.line(f"{term} = {joint.format(term, _term(total, whole))};")
        with code.block(f"if ({own} >= 0)"):
            _add(code, call, to, own, f"i - {first}", terms)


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
        bound = min(t.bound or EXACT_BOUND for t in call.totals if _weights(t) is not None)
        raise InputError(
            f"{faults} pixels exceed the bounds of the kernel {kernel.name}, which totals values "
            f"of up to {bound:.2g} in size; mask them, or scale the values"
        )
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
