"""Composites stacks of observations: reads them, reduces them on the device, writes the results.

A *piece* is the part of one observation that lies in a stack's window. It is either read from the
host, or has been warped straight into the stack's buffer on the device.
"""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Protocol

import numpy as np

from tilestream.device.compute import Compute
from tilestream.device.pool import Buffer
from tilestream.engine.launches import launch, prepare_kernels
from tilestream.engine.scheduler import Reservation, Scheduler
from tilestream.model.grid import EMPTY_WINDOW, Window
from tilestream.model.layer import CHUNK
from tilestream.model.scene import Array
from tilestream.plan.mosaic.composite_code import PIECES, RESULTS, SERIES, STACK, write_composite
from tilestream.plan.mosaic.layers import Composite
from tilestream.plan.mosaic.stacks import Piece, Stack

BYTE = np.dtype("u1")


class StackSink(Protocol):
    """The destination of composites."""

    def write(self, step: int, window: Window, values: Mapping[str, Array] | None) -> None:
        """Take the composite of one window, in the period with the number `step`.

        `values` has an array for each layer, valid only during the call. None means that all is
        fill. Several threads call this at once.
        """


class Compositor:
    """Turns stacks into composites, with one task of the scheduler for each stack.

    Parameters
    ----------
    composite
        The layers that a stack holds, and those that the reducers make of them.
    tile
        The most pixels along a side of one launch. None means those of a chunk.
    advance
        Called in the event loop with the window of each stack that is done.
    readers
        Threads that read a stack's pieces side by side, which pays where they are remote.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        composite: Composite,
        tile: int | None,
        sink: StackSink,
        advance: Callable[[Window], object],
        readers: Executor | None = None,
    ) -> None:
        self._scheduler = scheduler
        self._composite = composite
        self._tile_side = tile or CHUNK
        self._sink = sink
        self._advance = advance
        self._readers = readers
        self._span = scheduler.timeline.span
        self._code = write_composite(composite)

    async def start(self, stack: Stack, held: Reservation | None = None) -> None:
        """Admit the task that composites a stack, once a thread and its memory are free.

        If scenes were warped straight into the stack, its buffer exists already, and `held` is
        the reservation of it. That is released when the task ends. Otherwise `held` is None, and
        the buffer is reserved here.
        """
        scheduler = self._scheduler
        tiles = list(stack.window.tiles(self._tile_side))
        scheduler.stats.tiles += len(tiles)
        scheduler.stats.pixels += stack.window.size

        def on_done(_: object) -> None:
            self._advance(stack.window)

        if not stack.pieces:
            # No observation reaches the window, so the task needs no program and no memory.
            scheduler.stats.empty_tiles += len(tiles)
            await scheduler.wait_for_turn()
            write_fill = partial(self._write_fill, stack)
            scheduler.start(write_fill, reservations=[held] if held else [], on_done=on_done)
            return

        code = self._code
        compute = await scheduler.compile(code.source, partial(prepare_kernels, [code.entry]))
        # The buffers are in the order of the last arguments of `_composite_stack`. The stack's own
        # buffer comes last, whether it is reserved here or is `held` already.
        sizes = [code.constants.nbytes, *stack.work_sizes]
        if not held:
            sizes.append(stack.size)
        await scheduler.wait_for_turn(needs_free_thread=True)
        reservations = [await scheduler.reserve(blocks={}, sizes=sizes)]
        if held:
            reservations.append(held)
        buffers = [buffer for reservation in reservations for buffer in reservation.buffers]
        work = partial(self._composite_stack, compute, stack, tiles, *buffers)
        scheduler.start(work, reservations, on_done=on_done)

    def _write_fill(self, stack: Stack) -> None:
        """Tell the sink that the composite of an empty stack is all fill."""
        self._sink.write(stack.step, stack.window, None)

    def _read_pieces(self, stack: Stack, buffer: Buffer) -> None:
        """Read into a stack's buffer those of its pieces that were not warped into it."""

        def read_piece(piece: Piece, stack_bytes: Array) -> None:
            if piece.read:
                piece_bytes = stack_bytes[stack.offsets[piece] :]
                arrays = self._composite.inputs.split(piece_bytes, piece.window.shape)
                piece.read(piece.window, arrays)

        with (
            self._span("transfer", "observations"),
            self._scheduler.transfer.writing(buffer, (stack.read_bytes,), BYTE) as data,
            self._span("read", "observations"),
        ):
            if not self._readers:
                for piece in stack.pieces:
                    read_piece(piece, data)
                return
            reads = [self._readers.submit(read_piece, piece, data) for piece in stack.pieces]
            # Every read must have ended before an error is raised and the buffer goes.
            errors = [read.exception() for read in reads]
            for error in errors:
                if error:
                    raise error

    def _composite_stack(
        self,
        compute: Compute,
        stack: Stack,
        tiles: list[Window],
        constants: Buffer,
        piece_table: Buffer,
        series: Buffer,
        results: Buffer,
        observations: Buffer,
    ) -> None:
        """Upload a stack, reduce it in one launch for each tile, and hand the result to the sink.

        This blocks, and runs in a worker thread. `series` is scratch space for the reducers.
        """
        transfer = self._scheduler.transfer
        if stack.read_bytes:  # none if every piece was warped into the buffer
            self._read_pieces(stack, observations)
        transfer.upload(constants, self._code.constants.filled(statistics={}))
        transfer.upload(piece_table, stack.table())

        arrays = {
            STACK: (observations, EMPTY_WINDOW),
            PIECES: (piece_table, Window(0, 0, len(stack.pieces), 0)),  # a row for each piece
            SERIES: (series, EMPTY_WINDOW),
            RESULTS: (results, stack.window),
        }
        # Only reducers that sort, such as the median, need a copy of `series` for each work-item.
        copies = stack.copies if self._composite.series else 0
        entry = self._code.entry
        with self._span("device", "a composite"):
            launches = [launch(compute, entry, constants, tile, arrays, copies) for tile in tiles]
            compute.wait(launches)

        bundle = self._composite.results
        with (
            self._span("transfer", "a composite"),
            transfer.reading(results, (stack.window.size * bundle.pixel_bytes,), BYTE) as data,
            self._span("write", "a composite"),
        ):
            self._sink.write(stack.step, stack.window, bundle.split(data, stack.window.shape))
