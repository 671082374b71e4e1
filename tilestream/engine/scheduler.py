"""Streams tiles through the device: reading, kernels and writing overlap, within the budget."""

import asyncio
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial
from typing import Protocol

import numpy as np

from tilestream.device.compute import Argument, Compute
from tilestream.device.context import Context, driver_errors
from tilestream.device.pool import Buffer, Pool
from tilestream.device.transfer import Copy, Shared, Transfer
from tilestream.engine.blocks import Blocks, Key
from tilestream.engine.events import Progress, Stats
from tilestream.engine.threads import first_cause, offload, together
from tilestream.model.grid import Index, Window
from tilestream.model.layer import is_filled
from tilestream.model.quality import SCHEMES
from tilestream.model.scene import Array
from tilestream.plan.graph import Read, Result
from tilestream.plan.planner import Plan
from tilestream.plan.stages import Feed, Phase, Plane, Reduction
from tilestream.plan.totals import finish

Views = dict[Plane, tuple[Buffer, Window]]
NOTHING = Window(0, 0, 0, 0)


class Sink(Protocol):
    """Where results go. `write` is called from several threads at once."""

    def pending(self, window: Window) -> bool:
        """Whether the window still has to be computed."""

    def write(self, name: str, window: Window, values: Array | None) -> None:
        """`values` is only valid during the call; None means all fill."""


class Scheduler:
    """One run of one plan."""

    def __init__(
        self,
        plan: Plan,
        context: Context,
        shared: bool,
        threads: int,
        progress: Callable[[Progress], object],
    ) -> None:
        self.plan, self.layout, self.context = plan, plan.layout, context
        self.shared, self.threads, self.progress = shared, threads, progress
        self.pool = Pool(context, self.layout.limits.budget, host_visible=shared)
        self.blocks = Blocks(self.pool, self.layout)
        self.stats = Stats(device=context.device.name, transfer="shared" if shared else "copy")
        self.statistics: dict[Result, float] = {}
        self.warnings: list[str] = []
        self.running = self.done = self.total = 0

    async def run(self, sink: Sink) -> None:
        with driver_errors(self.context.device), ExitStack() as stack:
            stack.enter_context(closing(self.pool))
            stack.enter_context(closing(self.blocks))
            self.transfer: Transfer = (Shared if self.shared else Copy)(self.context)
            stack.enter_context(closing(self.transfer))
            self.workers = stack.enter_context(ThreadPoolExecutor(self.threads, "tilestream-io"))
            self.waiter = stack.enter_context(ThreadPoolExecutor(1, "tilestream-device"))
            await offload(self.waiter, self._compile)
            stack.enter_context(closing(self.compute))

            self.sink = sink
            for phase in self.plan.program.phases:
                for tile in self._tiles(phase):
                    self.blocks.expect(self._keys(phase, tile))
                    self.total += 1
            for phase in self.plan.program.phases:
                await self._phase(phase)
        stats = self.stats
        stats.pixels, stats.tiles = self.layout.grid.window.size, len(self.layout.tiles)
        stats.resumed_tiles = stats.tiles * len(self.plan.program.phases) - self.total
        stats.kernel_launches = self.compute.launches
        stats.device_allocations, stats.peak_device_bytes = self.pool.allocations, self.pool.peak

    def _compile(self) -> None:
        start = time.perf_counter()
        self.compute = Compute(self.context, self.plan.program.source)
        for code in self.plan.program.phases.values():
            for entry in code.entries:
                self.compute.prepare(entry.name, [None, NOTHING] * (1 + len(entry.planes)))
            for reduction, name in code.totals.items():
                lanes, terms = self.layout.lanes(reduction), [None] * len(reduction.terms)
                self.compute.prepare(f"{name}_add", [None, 0, None, *terms], lanes)
                self.compute.prepare(f"{name}_fold", [None, 0], lanes)
        self.stats.compile_seconds = time.perf_counter() - start

    def _tiles(self, phase: Phase) -> Iterator[Index]:
        tiles = self.layout.tiles
        return (t for t in self.layout.order() if phase.reductions or self.sink.pending(tiles[t]))

    def _keys(self, phase: Phase, tile: Index) -> dict[Key, None]:
        pieces = partial(self.layout.pieces, tile=tile)
        return {(f.read, piece.block): None for f in phase.feeds.values() for piece in pieces(f)}

    async def _phase(self, phase: Phase) -> None:
        constants = self.plan.program.phases[phase].constants
        sizes = [constants.nbytes, *map(self.layout.totals_size, phase.reductions)]
        self.words, *totals = buffers = await self.blocks.acquire((), sizes, lambda: True)
        self.totals = dict(zip(phase.reductions, totals, strict=True))
        try:
            await self._upload(self.words, constants.filled(self.statistics))
            for buffer in totals:
                self.compute.fill(buffer, np.int64(0))
            await self._stream(phase)
            for reduction in phase.reductions:
                await self._finish(phase, reduction)
        finally:
            self.pool.release(buffers)

    async def _stream(self, phase: Phase) -> None:
        """Admits tiles in order, each with all the memory that it will need."""
        planes = self.layout.planes(phase)
        sizes = [self.layout.sizes[plane] for plane in planes]
        slots = asyncio.Semaphore(self.threads + 1)

        def leave(keys: Mapping[Key, None], buffers: list[Buffer], _: object) -> None:
            self.running -= 1
            self.blocks.release(keys, buffers)
            slots.release()

        try:
            async with asyncio.TaskGroup() as group:
                for tile in self._tiles(phase):
                    await slots.acquire()
                    keys = self._keys(phase, tile)
                    # Parked blocks give way only when too little would be running otherwise.
                    buffers = await self.blocks.acquire(keys, sizes, lambda: self.running < 2)
                    self.running += 1
                    work = self._tile(phase, tile, dict(zip(planes, buffers, strict=True)))
                    group.create_task(work).add_done_callback(partial(leave, keys, buffers))
        except BaseExceptionGroup as errors:
            raise first_cause(errors) from None

    async def _tile(self, phase: Phase, tile: Index, buffers: Mapping[Plane, Buffer]) -> None:
        window = self.layout.tiles[tile]
        if await self._is_empty(phase, tile):
            self.stats.empty_tiles += bool(phase.outputs)
            for name in phase.outputs:
                await offload(self.workers, self.sink.write, name, window, None)
        else:
            views: Views = {p: (buffers[p], window.grown(p.margin)) for p in phase.scratch}
            await together(self._feed(feed, tile, buffers, views) for feed in phase.feeds.values())
            await offload(self.waiter, self._launch(phase, tile, views))
            await together(self._write(plane, *views[plane]) for plane in phase.outputs.values())
        self.done += 1
        self.progress(Progress(self.done, self.total))

    async def _is_empty(self, phase: Phase, tile: Index) -> bool:
        """Whether every pixel is fill. The QA band is asked first, to spare reading the others."""
        qa = self.plan.graph.qa
        if qa and (qa, False) in phase.feeds:
            word = await self._load(qa, tile)
            if word is None or word != word or word in qa.band.markers:
                return word is not None
            rules = SCHEMES[qa.band.flag_scheme or ""]
            return any(rule.holds(int(word)) for rule in rules if rule.flag == "fill")
        for feed in phase.own_bands:
            if await self._load(feed.read, tile) is None:
                return False
        return bool(phase.own_bands)

    async def _load(self, read: Read, index: Index) -> float | None:
        """Makes sure that a block is on the device, and returns its `uniform`."""
        block = self.blocks[read, index]
        async with block.loading:
            if not block.loaded:
                window = self.layout.block(read, index)
                block.uniform = await offload(self.workers, self._read, read, window, block.buffer)
                block.loaded = True
                self.stats.bytes_to_device += window.size * read.band.raster.dtype.itemsize
        return block.uniform

    def _read(self, read: Read, window: Window, buffer: Buffer) -> float | None:
        raster = read.band.raster
        with self.transfer.writing(buffer, window.shape, raster.dtype) as values:
            raster.read(window, values)
            first = values[0, 0]
            telling = read is self.plan.graph.qa or first != first or first in read.band.markers
            return float(first) if telling and is_filled(values, first) else None

    async def _upload(self, buffer: Buffer, values: Array) -> None:
        def upload() -> None:
            with self.transfer.writing(buffer, values.shape, values.dtype) as target:
                target[...] = values

        await offload(self.workers, upload)
        self.stats.bytes_to_device += values.nbytes

    async def _feed(
        self, feed: Feed, tile: Index, buffers: Mapping[Plane, Buffer], views: Views
    ) -> None:
        """Brings up a feed's blocks and, unless the tile is just one, joins them on the device."""
        read, plane, window = feed.read, feed.plane, self.layout.window(feed, tile)
        for piece in self.layout.pieces(feed, tile):
            await self._load(read, piece.block)
            source, covers = self.blocks[read, piece.block].buffer, self.layout.block(read, piece.block)
            if plane in buffers:
                spans = window._replace(col=window.col - piece.shift)
                item = plane.dtype.itemsize
                self.compute.copy(source, covers, buffers[plane], spans, piece.window, item)
        views[plane] = buffers.get(plane) or source, window
        if feed.ties and feed.table:
            region = self.layout.region(tile, plane.margin)
            _, table = await offload(self.workers, feed.ties.locate, region, feed.reach)
            await self._upload(buffers[feed.table], table)
            views[feed.table] = buffers[feed.table], feed.ties.lattice(region)

    def _launch(self, phase: Phase, tile: Index, views: Views) -> Callable[[], object]:
        """Enqueues the tile's kernels, and returns a function that waits for them."""
        code = self.plan.program.phases[phase]
        for plane in phase.kept.values():
            buffer, window = views[plane]
            if window != self.layout.region(tile, plane.margin):
                self.compute.fill(buffer, np.float32("nan"))  # there is nothing beyond the scene
        for entry in code.entries:
            region = self.layout.region(tile, entry.margin)
            arguments: list[Argument] = [self.words, region]
            arguments += [part for plane in entry.planes for part in views[plane]]
            event = self.compute.over_pixels(entry.name, region, arguments)
        for reduction, name in code.totals.items():
            arguments = [self.totals[reduction], self.layout.tiles[tile].size]
            arguments += [views[plane][0] for plane in (reduction.bins, *reduction.terms)]
            event = self.compute.over_lanes(f"{name}_add", self.layout.lanes(reduction), arguments)
        return event.wait

    async def _write(self, plane: Plane, buffer: Buffer, window: Window) -> None:
        def write() -> None:
            with self.transfer.reading(buffer, window.shape, plane.dtype) as values:
                self.sink.write(plane.name, window, values)

        await offload(self.workers, write)
        self.stats.bytes_from_device += window.size * plane.dtype.itemsize

    async def _finish(self, phase: Phase, reduction: Reduction) -> None:
        buffer, lanes = self.totals[reduction], self.layout.lanes(reduction)
        name = self.plan.program.phases[phase].totals[reduction]
        self.compute.over_lanes(f"{name}_fold", lanes, [buffer, lanes])

        def conclude() -> tuple[dict[Result, float], str | None]:
            with self.transfer.reading(buffer, (reduction.slots,), np.dtype("i8")) as slots:
                return finish(reduction, slots.copy(), self.statistics)

        results, warning = await offload(self.workers, conclude)
        self.stats.bytes_from_device += 8 * reduction.slots
        self.statistics |= results
        self.warnings += [warning] if warning else []
