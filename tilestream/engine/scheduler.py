"""Streams tiles through the device, several at once: reading, kernels and writing overlap."""

import asyncio
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial

import numpy as np

from tilestream.device.compute import Compute
from tilestream.device.context import Context, driver_errors
from tilestream.device.pool import Buffer, Pool
from tilestream.device.transfer import Copy, Shared
from tilestream.engine.blocks import Blocks, Key
from tilestream.engine.events import Progress, Stats
from tilestream.engine.threads import first_cause, offload
from tilestream.engine.tiles import Pass, Sink, Tile
from tilestream.model.grid import Index, Window
from tilestream.plan.graph import Result
from tilestream.plan.planner import Plan
from tilestream.plan.stages import Phase, Reduction
from tilestream.plan.totals import finish

NOTHING = Window(0, 0, 0, 0)


class Scheduler:
    """One run of one plan, with up to `threads` tiles under way."""

    def __init__(
        self,
        plan: Plan,
        context: Context,
        sink: Sink,
        shared: bool,
        threads: int,
        progress: Callable[[Progress], object],
    ) -> None:
        self.plan, self.layout, self.context, self.sink = plan, plan.layout, context, sink
        self.shared, self.threads, self.progress = shared, threads, progress
        self.pool = Pool(context, self.layout.limits.budget, host_visible=shared)
        self.blocks = Blocks(self.pool, self.layout)
        self.stats = Stats(device=context.device.name, transfer="shared" if shared else "copy")
        self.statistics: dict[Result, float] = {}
        self.warnings: list[str] = []
        self.running = self.done = self.total = 0

    async def run(self) -> None:
        phases, stats = self.plan.program.phases, self.stats
        with driver_errors(self.context.device), ExitStack() as stack:
            stack.enter_context(closing(self.pool))
            stack.enter_context(closing(self.blocks))
            self.transfer = (Shared if self.shared else Copy)(self.context)
            stack.enter_context(closing(self.transfer))
            self.workers = stack.enter_context(ThreadPoolExecutor(self.threads, "tilestream"))
            self.compute = await offload(self.workers, self._compile)
            stack.enter_context(closing(self.compute))
            for phase in phases:
                for tile in self._tiles(phase):
                    self.blocks.expect(self._keys(phase, tile))
                    self.total += 1
            for phase in phases:
                await self._pass(phase)
        stats.pixels, stats.tiles = self.layout.grid.window.size, len(self.layout.tiles)
        stats.resumed_tiles = stats.tiles * len(phases) - self.total
        stats.bytes_to_device = self.transfer.bytes_up
        stats.bytes_from_device = self.transfer.bytes_down
        stats.kernel_launches, stats.device_seconds = self.compute.launches, self.compute.seconds
        stats.device_allocations, stats.peak_device_bytes = self.pool.allocations, self.pool.peak

    def _compile(self) -> Compute:
        start = time.perf_counter()
        compute = Compute(self.context, self.plan.program.source)
        for code in self.plan.program.phases.values():
            for entry in code.entries:
                compute.prepare(entry.name, [None, NOTHING] * (1 + len(entry.planes)))
            for reduction, name in code.totals.items():
                lanes, terms = self.layout.lanes(reduction), [None] * len(reduction.terms)
                compute.prepare(f"{name}_add", [None, 0, None, *terms], lanes)
                compute.prepare(f"{name}_fold", [None, 0], lanes)
        self.stats.compile_seconds = time.perf_counter() - start
        return compute

    def _tiles(self, phase: Phase) -> Iterator[Index]:
        tiles = self.layout.tiles
        return (t for t in self.layout.order() if phase.reductions or self.sink.pending(tiles[t]))

    def _keys(self, phase: Phase, tile: Index) -> dict[Key, None]:
        pieces = partial(self.layout.pieces, tile=tile)
        return {(f.read, piece.block): None for f in phase.feeds.values() for piece in pieces(f)}

    async def _pass(self, phase: Phase) -> None:
        constants = self.plan.program.phases[phase].constants
        sizes = [constants.nbytes, *map(self.layout.totals_size, phase.reductions)]
        words, *totals = buffers = await self.blocks.acquire((), sizes, lambda: True)
        try:
            await offload(
                self.workers, self.transfer.upload, words, constants.filled(self.statistics)
            )
            for buffer in totals:
                self.compute.fill(buffer, np.int64(0))
            lanes = dict(zip(phase.reductions, totals, strict=True))
            parts = self.blocks, self.compute, self.transfer, self.sink
            await self._stream(Pass(self.plan, phase, *parts, words, lanes))
            for reduction, buffer in lanes.items():
                await offload(self.workers, self._conclude, phase, reduction, buffer)
        finally:
            self.pool.release(buffers)

    async def _stream(self, shared: Pass) -> None:
        """Admits tiles in order, each with all the memory that it will need."""
        planes = self.layout.planes(shared.phase)
        sizes = [self.layout.sizes[plane] for plane in planes]
        slots = asyncio.Semaphore(self.threads)

        def leave(keys: Mapping[Key, None], buffers: list[Buffer], _: object) -> None:
            self.running -= 1
            self.blocks.release(keys, buffers)
            slots.release()

        try:
            async with asyncio.TaskGroup() as group:
                for index in self._tiles(shared.phase):
                    await slots.acquire()
                    keys = self._keys(shared.phase, index)
                    # Parked blocks give way only when too little would be running otherwise.
                    buffers = await self.blocks.acquire(keys, sizes, lambda: self.running < 2)
                    self.running += 1
                    tile = Tile(shared, index, dict(zip(planes, buffers, strict=True)))
                    task = group.create_task(self._process(tile))
                    task.add_done_callback(partial(leave, keys, buffers))
        except BaseExceptionGroup as errors:
            raise first_cause(errors)  # noqa: B904 (it keeps its own cause)

    async def _process(self, tile: Tile) -> None:
        empty = await offload(self.workers, tile.process)
        self.stats.empty_tiles += empty and bool(tile.phase.outputs)
        self.done += 1
        self.progress(Progress(self.done, self.total))

    def _conclude(self, phase: Phase, reduction: Reduction, totals: Buffer) -> None:
        name, lanes = (
            self.plan.program.phases[phase].totals[reduction],
            self.layout.lanes(reduction),
        )
        self.compute.over_lanes(f"{name}_fold", lanes, [totals, lanes])
        with self.transfer.reading(totals, (reduction.slots,), np.dtype("i8")) as slots:
            results, warning = finish(reduction, slots.copy(), self.statistics)
        self.statistics |= results
        self.warnings += [warning] if warning else []
