"""This module lays out the totals of a reduction as an array of 64-bit integers, called slots.

Totals are integers so that the order in which pixels are added cannot change them. Each bin has one
slot for its count of pixels, followed by the slots of each total. One last slot counts the pixels
with a term beyond its bound:

    | count, total a, total b | count, total a, total b | ... | out of bounds |
              bin 0                     bin 1

A minimum, a maximum and a sum with a bound take one slot each. A sum without a bound is exact, and
has a slot for every eight powers of two. codegen/reductions.cl is the device's side of this.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tilestream.kernels.declarations import Total
from tilestream.plan.graph import Call

SLOT_BYTES = 8
EXACT_BOUND = 2.0**63  # the largest term that an exact total takes

# What one unit in each slot of an exact total stands for.
_EXACT_SUM_WEIGHTS = 2.0 ** np.arange(-87, 41, 8)
_EXACT_SQUARES_WEIGHTS = 2.0 ** np.arange(-174, 106, 8)


class BinSlots(NamedTuple):
    """The slots of one bin."""

    starts: list[int]  # the first slot of each of the call's totals; slot 0 is the count
    width: int  # the number of slots in the bin


def is_extreme(total: Total) -> bool:
    """Return whether a total is a minimum or a maximum, and not a sum."""
    return total.combine in ("min", "max")


def slot_weights(total: Total) -> NDArray[Any]:
    """Return what one unit stands for in each slot of a sum, or of a sum of squares."""
    if total.combine == "sum":
        return np.array([total.unit]) if total.bound else _EXACT_SUM_WEIGHTS
    return np.array([total.unit**2]) if total.bound else _EXACT_SQUARES_WEIGHTS


def bin_slots(call: Call) -> BinSlots:
    """Return where each total of a reduction lies within a bin."""
    starts = []
    width = 1
    for total in call.totals:
        starts.append(width)
        width += 1 if is_extreme(total) else len(slot_weights(total))
    return BinSlots(starts, width)


def slots_of(call: Call) -> int:
    """Return the number of slots in one copy of a reduction's totals."""
    return call.bins * bin_slots(call).width + 1
