"""This module turns the terms of a reduce kernel into totals, and the totals into statistics.

`write_accumulation` writes the OpenCL C that adds a run of pixels to the totals, whose slots
schedule/totals.py lays out. It first encodes each term as a 32-bit integer, and then adds those:

    TS_EACH_PIXEL {
        int used = (bin[i] >= 0) & (fabs(term[i]) <= 1.0f);
        faults += (bin[i] >= 0) & !used;
        encoded[i] = (int)rint(as_float(as_int(term[i]) & -used) * 1073741824.0f);
    }
    ...
    ts_add(totals, at, count);
    ts_add(totals, at + 1, sum);

Then `finish_reduction` decodes the totals on the host, and has the kernel turn them into outputs.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilestream.kernels.declarations import Total
from tilestream.model.errors import InputError, TilestreamError
from tilestream.plan.codegen.builder import KernelBuilder, c_float
from tilestream.plan.graph import Call, Result, Statistics
from tilestream.plan.schedule.launches import Reduction
from tilestream.plan.schedule.totals import EXACT_BOUND, bin_slots, is_extreme, slot_weights


def write_accumulation(
    code: KernelBuilder, reduction: Reduction, pixel_bin: str, terms: Sequence[str]
) -> None:
    """Write the code that adds a run's pixels to the totals of a reduction.

    `pixel_bin` is the C expression of a pixel's bin, which is -1 if the pixel does not count.
    `terms` has the C expression of its term for each total.
    """
    accumulator = _Accumulator(code, reduction, pixel_bin)
    encoded = accumulator.encode(terms) if terms else []

    # Adding each pixel to memory on its own is slow, so pixels are combined first where possible.
    sums = [total for total in reduction.call.totals if not is_extreme(total)]
    are_bounded = all(total.bound for total in sums)
    has_squares = any(total.combine == "squares" for total in sums)
    if reduction.kernel.bins == 1 and are_bounded and not has_squares:
        accumulator.add_by_run(encoded)
    elif terms and are_bounded:
        accumulator.add_by_stretch(encoded)
    else:
        accumulator.add_by_pixel(encoded)


class _Accumulator:
    """The writer of the code that adds to one reduction's totals."""

    def __init__(self, code: KernelBuilder, reduction: Reduction, pixel_bin: str) -> None:
        self._code = code
        self._totals = reduction.call.totals
        self._slots = bin_slots(reduction.call)
        self._pixel_bin = pixel_bin
        self._buffer = code.buffer(reduction.array, written=True)
        # The copy of the totals to which this work-item adds.
        own_copy = f"ts_totals_of({self._buffer}, {self._buffer}_at, x, y)"
        self._copy = code.local("totals", own_copy, "ts_totals")

    def encode(self, terms: Sequence[str]) -> list[str]:
        """Write the loop that encodes each term in 32 bits, and return the encoded terms.

        Pixels with a term beyond its bound are counted in the last slot, to be reported.
        """
        code = self._code
        has_bin = f"({self._pixel_bin} >= 0)"
        conditions = [has_bin]
        for total, term in zip(self._totals, terms, strict=True):
            if not is_extreme(total):
                conditions.append(f"(fabs({term}) <= {c_float(total.bound or EXACT_BOUND)})")

        encoded = []
        faults = code.local("faults", "0", "int")
        with code.pixel_loop():
            is_used = code.local("used", " & ".join(conditions), "int")
            code.line(f"{faults} += {has_bin} & !{is_used};")
            for total, term in zip(self._totals, terms, strict=True):
                encoded.append(code.per_pixel(total.name, _encoded(total, term, is_used), "int"))
        code.line(f"if ({faults}) ts_add({self._copy}, {self._buffer}_at.s3 - 1, {faults});")
        return encoded

    def add_by_run(self, encoded: Sequence[str]) -> None:
        """Combine the whole run in 32 bits, which can be vectorised, and add that to the only bin.

        A sum may overflow 32 bits, so the sum of the terms' high halves is kept beside it:

            TS_EACH_PIXEL {
                count += bin[i] >= 0;
                low += encoded[i], high += encoded[i] >> 16;
            }
            if (count) { ... ts_add(totals, at + 1, ts_run_sum(low, high)); }
        """
        code = self._code
        count = code.local("count", "0", "int")
        partial_sums = []
        for total in self._totals:
            low = code.local(total.name, "0", "uint")
            high = code.local(total.name, "0", "uint")
            partial_sums.append((low, high))

        addends = []
        with code.pixel_loop():
            code.line(f"{count} += {self._pixel_bin} >= 0;")
            for total, term, (low, high) in zip(self._totals, encoded, partial_sums, strict=True):
                if total.combine == "sum":
                    code.line(f"{low} += {term}, {high} += {term} >> 16;")
                    addends.append(f"ts_run_sum({low}, {high})")
                else:  # an extreme, whose largest key is kept
                    code.line(f"{low} = max({low}, (uint){term});")
                    addends.append(low)
        with code.block(f"if ({count})"):
            self._add_to_bin("0", count, addends)

    def add_by_stretch(self, encoded: Sequence[str]) -> None:
        """Combine each stretch of pixels in one bin, as within a zone, in registers, and add that.

        The loops are:

            for (long i = 0; i < TS_STORED;) {
                ...
                for (; i < TS_STORED && bin[i] == current; i++) { sum = sum + encoded[i]; }
                if (current >= 0) { ... ts_add(totals, at + 1, sum); }
            }
        """
        code = self._code
        with code.block("for (long i = 0; i < TS_STORED;)"):
            first = code.local("first", "i", "long")
            current_bin = code.local("bin", self._pixel_bin, "int")
            partial_sums = []
            for total in self._totals:
                ctype = "uint" if is_extreme(total) else "long"
                partial_sums.append(code.local(total.name, "0", ctype))

            with code.block(f"for (; i < TS_STORED && {self._pixel_bin} == {current_bin}; i++)"):
                for total, term, partial in zip(self._totals, encoded, partial_sums, strict=True):
                    addend = _addend(total, term)
                    if is_extreme(total):
                        code.line(f"{partial} = max({partial}, {addend});")
                    else:
                        code.line(f"{partial} = {partial} + {addend};")
            with code.block(f"if ({current_bin} >= 0)"):
                self._add_to_bin(current_bin, f"i - {first}", partial_sums)

    def add_by_pixel(self, encoded: Sequence[str]) -> None:
        """Add each pixel to its bin on its own, as exact totals need."""
        addends = [_addend(total, term) for total, term in zip(self._totals, encoded, strict=True)]
        with self._code.block(f"TS_EACH_STORED if ({self._pixel_bin} >= 0)"):
            self._add_to_bin(self._pixel_bin, "1", addends)

    def _add_to_bin(self, bin_number: str, count: str, addends: Sequence[str]) -> None:
        """Write the lines that add a count of pixels, and an addend for each total, to a bin."""
        code = self._code
        first_slot = code.local("at", f"{bin_number} * {self._slots.width}", "int")
        code.line(f"ts_add({self._copy}, {first_slot}, {count});")
        for total, slot, addend in zip(self._totals, self._slots.starts, addends, strict=True):
            if is_extreme(total):
                function = "ts_raise"
            elif total.bound:
                function = "ts_add"
            else:
                function = f"ts_add_exact_{total.combine}"
            code.line(f"{function}({self._copy}, {first_slot} + {slot}, {addend});")


def _encoded(total: Total, term: str, is_used: str) -> str:
    """Return the C expression for the 32 bits that stand for a term.

    For an extreme they are a key that sorts as the term does, or in reverse for a minimum. For a
    bounded sum they are the term in the total's units. Both are 0 unless `is_used` is 1. For an
    exact sum they are the bits of the float itself.
    """
    if total.combine == "max":
        return f"ts_key({term}) & -{is_used}"
    if total.combine == "min":
        return f"~ts_key({term}) & -{is_used}"
    if total.bound:
        return f"(int)rint(as_float(as_int({term}) & -{is_used}) * {c_float(1 / total.unit)})"
    return f"as_int({term})"


def _addend(total: Total, encoded: str) -> str:
    """Return the C expression for what one encoded term contributes to its total."""
    if is_extreme(total):
        return f"(uint){encoded}"
    if not total.bound:
        return f"as_float({encoded})"
    if total.combine == "squares":
        return f"(long){encoded} * {encoded}"
    return encoded


def join_copies(reduction: Reduction, copies: NDArray[np.int64]) -> NDArray[np.int64]:
    """Combine several copies of a reduction's totals, one in each row, into a single copy."""
    combined = np.asarray(copies.sum(axis=0))
    slots = bin_slots(reduction.call)
    for total, start in zip(reduction.call.totals, slots.starts, strict=True):
        if is_extreme(total):
            in_every_bin = slice(start, -1, slots.width)
            combined[in_every_bin] = copies[:, in_every_bin].max(axis=0)
    return combined


def finish_reduction(
    reduction: Reduction, parts: Sequence[NDArray[np.int64]], statistics: Statistics
) -> tuple[Statistics, str | None]:
    """Return the statistics that a reduction gives, and the kernel's warning if it has one.

    `parts` has a copy of the totals from each device. `statistics` are those found so far, which
    may be parameters of the kernel. Raises `InputError` if a term was beyond its bound, or if the
    kernel's own `finish` fails.
    """
    kernel = reduction.kernel
    call = reduction.call
    slots = join_copies(reduction, np.array(parts))
    faults = slots[-1]
    if faults:
        bound = min(total.bound or EXACT_BOUND for total in call.totals if not is_extreme(total))
        raise InputError(
            f"{faults} pixels exceed the bounds of the kernel {kernel.name}, which totals values "
            f"of up to {bound:.2g} in size; mask them, or scale the values"
        )

    totals = _decode_totals(call, slots[:-1].reshape(call.bins, -1))
    try:
        with np.errstate(all="ignore"):
            outputs = kernel.finish(totals, call.parameters(statistics))
        results = _as_statistics(call, outputs)
    except TilestreamError:  # the kernel's own message is meant for the user
        raise
    except Exception as error:  # a plugin's code may raise anything
        fault = f"{type(error).__name__}: {error}"
        raise InputError(f"finish of the kernel {kernel.name} failed: {fault}") from error
    return results, outputs.get("warning")


def _decode_totals(call: Call, bins: NDArray[np.int64]) -> dict[str, Any]:
    """Return the totals as a kernel's `finish` takes them, from a row of slots for each bin.

    Each total has a value for every bin. One that is declared `many` has such a row for each band.
    """
    counts = bins[:, 0]
    totals: dict[str, Any] = {"count": counts}
    for total, start in zip(call.totals, bin_slots(call).starts, strict=True):
        if is_extreme(total):
            extremes = _decode_keys(total, bins[:, start])
            values = np.where(counts > 0, extremes, np.nan).astype("f8")
        else:
            weights = slot_weights(total)
            values = (bins[:, start : start + len(weights)] * weights).sum(axis=1)

        if total.many:
            earlier_bands = totals.get(total.name, ())
            totals[total.name] = np.array([*earlier_bands, values])
        else:
            totals[total.name] = values
    return totals


def _decode_keys(total: Total, slots: NDArray[np.int64]) -> NDArray[np.float32]:
    """Return the floats that the keys of an extreme stand for. This undoes `ts_key`."""
    keys = slots.astype("u4")
    if total.combine == "min":
        keys = ~keys
    # A positive float has had its sign bit set, and a negative one has had all its bits flipped.
    bits = np.where(keys >> 31, keys & 0x7FFFFFFF, ~keys).astype("u4")
    return bits.view("f4")


def _as_statistics(call: Call, outputs: Mapping[str, Any]) -> Statistics:
    """Return what a kernel's `finish` gave by the graph's results. A wrong size is a ValueError."""
    results: Statistics = {}
    for output in call.kernel.outputs:
        values = np.asarray(outputs[output.name], "f8")
        if output.table:
            results[Result(call, output)] = values.reshape(call.bins)
            continue
        size = call.bands if output.many else 1
        for index, value in enumerate(values.reshape(size).tolist()):
            results[Result(call, output, index)] = value
    return results
