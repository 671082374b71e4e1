"""This module fits the observations of a mosaic's chunk into device memory.

A *stack* is every observation of one window, in a single buffer. Usually that window is all that
the observations cover of a chunk. If they are too many for that, it is halved until they fit.

A *piece* is the part of one observation that lies in the window. A *series* is all of one pixel's
values of a variable, which a reducer such as the median must sort.
"""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from tilestream.model.errors import InputError
from tilestream.model.grid import Window
from tilestream.model.scene import Array
from tilestream.model.units import format_size
from tilestream.plan import memory
from tilestream.plan.bundle import rounded_size
from tilestream.plan.mosaic.layers import Composite

RUN = 128  # pixels in a run on a CPU: TS_RUN in codegen/frame.cl
STRIP = 128  # rows of a stored observation that are compressed together
USUAL_STACK_BYTES = 48 << 20  # a larger stack is halved even if it fits, but only down to a strip

# A row of the table of pieces is a `ts_piece` of codegen/stack.cl. It has the four numbers of the
# piece's window, its first byte, the next piece of its overpass, and its time.
PIECE_WORDS = 7
_NEXT_IN_OVERPASS = 5
_TIME = 6
_WORD_BYTES = 4  # of an int or a float, which are also the widest types that a variable can have

# Fills an array for each variable, by name, with a window of an observation.
ReadPiece = Callable[[Window, Mapping[str, Array]], None]


@dataclass(frozen=True, eq=False)
class Piece:
    """One observation's part of a chunk."""

    scene: str
    window: Window  # on the mosaic's grid
    time: float  # in days since the period began
    overpass: str | None  # pieces of the same overpass count only once where they overlap
    read: ReadPiece | None  # None if the scene is warped straight into the stack


@dataclass(frozen=True, eq=False)
class Stack:
    """The observations of one window and period, and where each lies in their buffer."""

    step: int  # the period's step in the mosaic's calendar
    window: Window
    # The byte of the buffer at which each piece starts. The pieces are in order of time.
    offsets: Mapping[Piece, int]
    # The pieces that are read lie in this many bytes from the start, and go up in one transfer.
    read_bytes: int
    size: int  # the bytes of the buffer
    # The bytes of the three other buffers: the table of pieces, the series and the results.
    work_sizes: Sequence[int]
    # Where work-items take rows, how many of them have room for series of their own.
    copies: int

    @property
    def pieces(self) -> Collection[Piece]:
        """The pieces within the window, in order of time."""
        return self.offsets.keys()

    def table(self) -> NDArray[np.int32]:
        """Return the table of pieces that the composite kernel takes, with a row for each."""
        table = np.empty((len(self.pieces), PIECE_WORDS), "i4")
        overpasses: defaultdict[str, list[int]] = defaultdict(list)
        for number, (piece, start) in enumerate(self.offsets.items()):
            table[number, :_TIME] = [*piece.window, start, number]
            if piece.overpass:
                overpasses[piece.overpass].append(number)

        # The pieces of an overpass form a ring. Any other piece points to itself.
        for numbers in overpasses.values():
            table[numbers, _NEXT_IN_OVERPASS] = np.roll(numbers, -1)
        times = np.array([piece.time for piece in self.pieces], "f4")
        table[:, _TIME] = times.view("i4")
        return table


class StackPlanner:
    """The planner that cuts chunks into stacks, which take at most half of the budget each.

    `by_rows` says whether a work-item of the device takes a row, and not a pixel. That decides how
    much room the series need.
    """

    def __init__(self, composite: Composite, limits: memory.Limits, by_rows: bool) -> None:
        self._composite = composite
        self._limits = limits
        self._by_rows = by_rows

    def stack(self, step: int, window: Window, pieces: Sequence[Piece]) -> Stack:
        """Return the stack of what these pieces have within a window, whether or not it fits."""
        clipped = [replace(piece, window=piece.window.overlap(window)) for piece in pieces]
        within = [piece for piece in clipped if piece.window.size]

        # Each piece is a bundle of the variables. Those that are read come first in the buffer.
        # Runs are read whole, so there is slack at both ends.
        offsets = dict.fromkeys(within, 0)
        end = memory.SLACK
        read_bytes = 0
        for piece in sorted(within, key=lambda piece: piece.read is None):
            # An array can be the target of a copy only if it starts at a whole number of its rows.
            row_bytes = _WORD_BYTES * piece.window.width
            offsets[piece] = (end + row_bytes - 1) // row_bytes * row_bytes
            end = offsets[piece] + piece.window.size * self._composite.inputs.pixel_bytes
            if piece.read:
                read_bytes = end
        size = rounded_size(end + memory.SLACK)

        copies = min(self._limits.copies, window.height)
        sorted_at_once = copies * RUN if self._by_rows else window.size  # pixels
        table_bytes = _WORD_BYTES * PIECE_WORDS * len(within)
        series_bytes = _WORD_BYTES * sorted_at_once * len(within) * len(self._composite.series)
        result_bytes = window.size * self._composite.results.pixel_bytes
        work_sizes = [
            rounded_size(max(needed, _WORD_BYTES))  # no buffer may be empty
            for needed in (table_bytes, series_bytes, result_bytes)
        ]
        return Stack(step, window, offsets, read_bytes, size, work_sizes, copies)

    def fits(self, stack: Stack) -> bool:
        """Return whether the device allows a stack's buffers, within half of the budget."""
        sizes = [stack.size, *stack.work_sizes]
        return sum(sizes) <= self._limits.budget // 2 and self._limits.allows_buffer(max(sizes))

    def stacks(self, step: int, window: Window, pieces: Sequence[Piece]) -> Iterator[Stack]:
        """Yield stacks that fit, and that together cover the window.

        A window is cut between strips while that is possible, so that no strip is decompressed
        twice. It is then cut into rows, and last along its one row.
        """
        stack = self.stack(step, window, pieces)
        cuts = _strip_boundaries(window)
        is_large = stack.size > USUAL_STACK_BYTES and len(cuts) > 0
        if not stack.pieces or (self.fits(stack) and not is_large):
            yield stack
            return

        if cuts:
            halves = _cut_at_row(window, cuts[len(cuts) // 2])
        elif window.height > 1 or window.width > RUN:
            halves = window.halves(across=window.height == 1)
        else:
            need = 2 * (stack.size + sum(stack.work_sizes))  # a stack gets half of the budget
            raise InputError(
                f"memory={format_size(self._limits.budget)} is too small: with {len(stack.pieces)} "
                f"scenes in a period, even a row of {window.width} pixels needs {format_size(need)}"
            )
        for half in halves:
            yield from self.stacks(step, half, list(stack.pieces))


def _strip_boundaries(window: Window) -> range:
    """Return the rows of a window, other than its first, at which a strip starts."""
    first = (window.row // STRIP + 1) * STRIP
    return range(first, window.row + window.height, STRIP)


def _cut_at_row(window: Window, row: int) -> tuple[Window, Window]:
    """Return the part of a window that is above a row, and the rest."""
    upper = window._replace(height=row - window.row)
    lower = window._replace(row=row, height=window.height - upper.height)
    return upper, lower
