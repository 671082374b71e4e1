"""Composites stacks of observations: read them, reduce them in one launch, write the results."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from functools import partial
from typing import Protocol

import numpy as np

from tilestream.device.compute import Compute
from tilestream.device.pool import Buffer
from tilestream.engine.launches import launch, prepare
from tilestream.engine.scheduler import Reservation, Scheduler
from tilestream.model.grid import NOTHING, Window
from tilestream.model.layer import CHUNK
from tilestream.model.scene import Array
from tilestream.plan.mosaic.composite_code import PIECES, RESULTS, SERIES, STACK, write_composite
from tilestream.plan.mosaic.layers import Composite
from tilestream.plan.mosaic.stacks import Piece, Stack

BYTE = np.dtype("u1")


class StackSink(Protocol):
    """Where composites go."""

    def write(self, step: int, window: Window, values: Mapping[str, Array] | None) -> None:
        """Called from several threads. `values` are only valid meanwhile; None means all fill."""


class Compositor:
    """Gives the scheduler a job for each stack.

    A launch covers at most `tile` pixels a side. `readers` are threads that read a stack's pieces
    side by side, which pays where they are remote. `advance` is told of each window that is done.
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
        self._tile = tile or CHUNK
        self._sink = sink
        self._advance = advance
        self._readers = readers
        self._span = scheduler.timeline.span
        self._code = write_composite(composite)

    async def start(self, stack: Stack, held: Reservation | None = None) -> None:
        """Admits a stack. `held` has its buffer, if pieces were warped straight into that."""
        scheduler, code = self._scheduler, self._code
        tiles = list(stack.window.tiles(self._tile))
        scheduler.stats.tiles += len(tiles)
        scheduler.stats.pixels += stack.window.size

        def done(_: object) -> None:
            self._advance(stack.window)

        if not stack.starts:
            scheduler.stats.empty_tiles += len(tiles)
            await scheduler.turn()
            write = partial(self._sink.write, stack.step, stack.window, None)
            scheduler.start(write, [held] if held else [], then=done)
            return
        compute = await scheduler.compiled(code.source, partial(prepare, [code.entry]))
        sizes = [code.constants.nbytes, *stack.work_sizes, *([] if held else [stack.size])]
        await scheduler.turn(waits=False)
        lease = await scheduler.take({}, sizes)
        leases = [lease, held] if held else [lease]
        buffers = [buffer for each in leases for buffer in each.buffers]
        scheduler.start(partial(self._reduce, compute, stack, tiles, *buffers), leases, then=done)

    def _read(self, stack: Stack, buffer: Buffer) -> None:
        def read(piece: Piece) -> None:
            if piece.read:
                planes = self._composite.inputs.split(
                    data[stack.starts[piece] :], piece.window.shape
                )
                piece.read(piece.window, planes)

        with (
            self._span("transfer", "observations"),
            self._scheduler.transfer.writing(buffer, (stack.read_bytes,), BYTE) as data,
            self._span("read", "observations"),
        ):
            if not self._readers:
                for piece in stack.starts:
                    read(piece)
                return
            reads = [self._readers.submit(read, piece) for piece in stack.starts]
            errors = [each.exception() for each in reads]  # all must end before the buffer goes
            first_error = next(filter(None, errors), None)
            if first_error:
                raise first_error

    def _reduce(
        self,
        compute: Compute,
        stack: Stack,
        tiles: list[Window],
        constants: Buffer,
        pieces: Buffer,
        series: Buffer,
        results: Buffer,
        observations: Buffer,
    ) -> None:
        transfer = self._scheduler.transfer
        if stack.read_bytes:
            self._read(stack, observations)
        transfer.upload(constants, self._code.constants.filled({}))
        transfer.upload(pieces, stack.table())
        planes = {
            STACK: (observations, NOTHING),
            PIECES: (pieces, Window(0, 0, len(stack.starts), 0)),
            SERIES: (series, NOTHING),
            RESULTS: (results, stack.window),
        }
        copies = stack.copies if self._composite.series else 0
        with self._span("device", "a composite"):
            entry = self._code.entry
            compute.wait([launch(compute, entry, constants, t, planes, copies) for t in tiles])

        bundle = self._composite.results
        with (
            self._span("transfer", "a composite"),
            transfer.reading(results, (stack.window.size * bundle.pixel_bytes,), BYTE) as data,
            self._span("write", "a composite"),
        ):
            self._sink.write(stack.step, stack.window, bundle.split(data, stack.window.shape))
