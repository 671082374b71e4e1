"""Fits the observations of a mosaic's chunk into device memory.

A *stack* is every observation of one window, in a single buffer. Usually that window is all that
the observations cover of a chunk. Where they are too many for that, it is halved until they fit.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from tilestream.model.errors import InputError
from tilestream.model.grid import Window
from tilestream.model.scene import Array
from tilestream.model.units import format_size
from tilestream.plan import memory as layout
from tilestream.plan.bundle import rounded
from tilestream.plan.mosaic.layers import Composite

RUN = 128  # TS_RUN in frame.cl
STRIP = 128  # rows of an observation that are compressed together
USUAL_STACK = 48 << 20  # bytes; a larger one is halved, but only down to a strip
PIECE_WORDS = 7  # see ts_piece in stack.cl

ReadPiece = Callable[[Window, Mapping[str, Array]], None]


@dataclass(frozen=True, eq=False)
class Piece:
    """One observation's part of a chunk.

    `time` is in days since the period began. Pieces with the same `overpass` count once where they
    overlap. `read` fills an array for each variable with a window of the piece. Without it, the
    piece is warped straight into its stack.
    """

    scene: str
    window: Window
    time: float
    overpass: str | None
    read: ReadPiece | None


@dataclass(frozen=True, eq=False)
class Stack:
    """The pieces within a window, in order of time, with the byte at which each starts.

    Those that are read lie in the first `read_bytes`, so that they go up in one transfer. `size` is
    that of the buffer. `work_sizes` are those of the table of pieces, the series and the results.
    Where work-items take rows, there are series for so many `copies` of them.
    """

    step: int
    window: Window
    starts: Mapping[Piece, int]
    read_bytes: int
    size: int
    work_sizes: Sequence[int]
    copies: int

    def table(self) -> NDArray[np.int32]:
        """A row for each piece, as the kernel takes it."""
        overpasses: defaultdict[str, list[int]] = defaultdict(list)
        table = np.empty((len(self.starts), PIECE_WORDS), "i4")
        for number, (piece, start) in enumerate(self.starts.items()):
            table[number, :6] = *piece.window, start, number
            if piece.overpass:
                overpasses[piece.overpass].append(number)
        for numbers in overpasses.values():
            table[numbers, 5] = np.roll(numbers, -1)
        table[:, 6] = np.array([piece.time for piece in self.starts], "f4").view("i4")
        return table


class StackPlanner:
    """Cuts chunks into stacks that take at most half of the budget each.

    `by_rows` says whether a work-item takes a row, which decides the size of the series.
    """

    def __init__(self, composite: Composite, limits: layout.Limits, by_rows: bool) -> None:
        self._composite = composite
        self._limits = limits
        self._by_rows = by_rows

    def stack(self, step: int, window: Window, pieces: Sequence[Piece]) -> Stack:
        """The stack of a window, whether or not it fits."""
        parts = [replace(p, window=p.window.overlap(window)) for p in pieces]
        parts = [part for part in parts if part.window.size]
        starts = dict.fromkeys(parts, 0)
        end = layout.SLACK
        read_bytes = 0
        for part in sorted(parts, key=lambda part: part.read is None):
            # A plane that starts at a whole number of its rows can be the target of a copy.
            row_bytes = 4 * part.window.width
            starts[part] = -(-end // row_bytes) * row_bytes
            end = starts[part] + part.window.size * self._composite.inputs.pixel_bytes
            if part.read:
                read_bytes = end

        copies = min(self._limits.copies, window.height)
        line = copies * RUN if self._by_rows else window.size
        work_sizes = [
            4 * PIECE_WORDS * len(parts),
            4 * line * len(parts) * len(self._composite.series),
            window.size * self._composite.results.pixel_bytes,
        ]
        work_sizes = [rounded(max(size, 4)) for size in work_sizes]
        size = rounded(end + layout.SLACK)
        return Stack(step, window, starts, read_bytes, size, work_sizes, copies)

    def fits(self, stack: Stack) -> bool:
        sizes = [stack.size, *stack.work_sizes]
        largest = min(self._limits.largest_buffer, 2**31 - 1)
        return sum(sizes) <= self._limits.budget // 2 and max(sizes) <= largest

    def stacks(self, step: int, window: Window, pieces: Sequence[Piece]) -> Iterator[Stack]:
        """Stacks that fit, and together cover the window."""
        stack = self.stack(step, window, pieces)
        strips = range(window.row // STRIP + 1, -(-(window.row + window.height) // STRIP))
        if not stack.starts or (self.fits(stack) and (stack.size <= USUAL_STACK or not strips)):
            yield stack
            return
        if strips:
            upper = window._replace(height=strips[len(strips) // 2] * STRIP - window.row)
            lower = window._replace(
                row=upper.row + upper.height, height=window.height - upper.height
            )
            halves = upper, lower
        elif window.height > 1 or window.width > RUN:
            halves = window.halves(across=window.height == 1)
        else:
            need = 2 * (stack.size + sum(stack.work_sizes))
            raise InputError(
                f"memory={format_size(self._limits.budget)} is too small: with {len(stack.starts)} "
                f"scenes in a period, even a row of {window.width} pixels needs {format_size(need)}"
            )
        for half in halves:
            yield from self.stacks(step, half, list(stack.starts))
