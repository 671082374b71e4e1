"""One scene's plan on one scheduler or several: a pass over its tiles for each phase."""

import asyncio
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AsyncExitStack
from functools import partial
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tilestream.engine.block_cache import Needs
from tilestream.engine.events import Progress, Stats, of_devices
from tilestream.engine.intermediates import Intermediates
from tilestream.engine.launches import Placed, prepare
from tilestream.engine.scheduler import Reservation, Scheduler, Task
from tilestream.engine.threads import offload
from tilestream.engine.tiles import Pass, Sink, Tile, block_key
from tilestream.model.errors import blaming
from tilestream.model.grid import Index
from tilestream.model.scene import prefetch
from tilestream.plan.codegen.reductions import finish, joined
from tilestream.plan.graph import Read, Result, Statistics
from tilestream.plan.memory import Layout
from tilestream.plan.planner import Plan
from tilestream.plan.schedule.launches import DeviceArray, Phase, Reduction


def _blocks_of(layout: Layout, phase: Phase, tile: Index) -> Iterator[tuple[Read, Index]]:
    """The blocks of rasters that a tile reads."""
    for feed in phase.feeds.values():
        for piece in layout.pieces(feed, tile):
            yield feed.read, piece.block


def prefetch_tile(layout: Layout, phase: Phase, tile: Index) -> None:
    """Asks at once for all that a tile reads of the scene's own bands, where they are remote."""
    for read, block in _blocks_of(layout, phase, tile):
        if not read.shared:  # those may be on the device already
            prefetch(read.band.raster, layout.block(read, block))


class SceneRun:
    """One device's part. `owner` names the scene, where the scheduler serves several."""

    def __init__(
        self, scheduler: Scheduler, plan: Plan, findings: Intermediates, owner: str | None = None
    ) -> None:
        self.scheduler, self.plan, self.layout, self.owner = scheduler, plan, plan.layout, owner
        self.findings = findings
        *self.reducing, self.last = plan.program.phases
        self.results = [
            Result(each.call, output, n)
            for phase in self.reducing
            for each in phase.reductions
            for output in each.kernel.outputs
            for n in range(each.call.bands if output.many else 1)
        ]
        self.statistics: Statistics = {}
        self.warnings: list[str] = []

    def expect(self, phase: Phase, tiles: Iterable[Index]) -> None:
        for index in tiles:
            self.scheduler.blocks.expect(self._needs(phase, index))

    def forget(self, phase: Phase, tile: Index) -> None:
        self.scheduler.blocks.forget(self._needs(phase, tile))

    def _needs(self, phase: Phase, tile: Index) -> Needs:
        return {
            block_key(self.plan, self.owner, read, block): [self.layout.block_size(read)]
            for read, block in _blocks_of(self.layout, phase, tile)
        }

    async def begin(self, phase: Phase) -> tuple[Pass, Reservation]:
        """What the phase's tiles share, and the memory that this holds."""
        scheduler, constants = self.scheduler, self.plan.program.phases[phase].constants
        entries = [entry for code in self.plan.program.phases.values() for entry in code.entries]
        compute = await scheduler.compiled(self.plan.program.source, partial(prepare, entries))
        sizes = self.layout.totals_sizes(phase)
        lease = await scheduler.constants(constants.filled(self.statistics), sizes)
        words, *totals = lease.buffers
        for buffer in totals:
            compute.fill(buffer, np.int64(0))
        planes = dict(zip((each.plane for each in phase.reductions), totals, strict=True))
        shared = Pass(
            self.plan, phase, self.owner, scheduler, compute, words, planes, self.findings
        )
        return shared, lease

    async def start(
        self,
        shared: Pass,
        index: Index,
        work: Callable[[Tile], Any],
        then: Callable[[Any], object] = id,
        given: Mapping[DeviceArray, Placed] | None = None,
        after: Collection[Task] = (),
    ) -> Task:
        """Admits a tile, which starts `after` some jobs.

        It has buffers of its own for the planes that are not `given`.
        """
        given = given or {}
        planes = [plane for plane in self.layout.planes(shared.phase) if plane not in given]
        sizes = [self.layout.sizes[plane] for plane in planes]
        lease = await self.scheduler.take(self._needs(shared.phase, index), sizes)
        for read, block in _blocks_of(self.layout, shared.phase, index):
            if self.scheduler.blocks.is_new(block_key(self.plan, self.owner, read, block)):
                prefetch(read.band.raster, self.layout.block(read, block))
        tile = Tile(shared, index, dict(zip(planes, lease.buffers, strict=True)))
        for plane, (buffer, window) in given.items():
            tile.buffers[plane] = buffer
            tile.covers[plane] = window
        return self.scheduler.start(partial(blaming(self.owner)(work), tile), [lease], after, then)

    def totals(self, shared: Pass, reduction: Reduction) -> NDArray[np.int64]:
        shape = self.layout.copies(shared.phase), reduction.slots
        by_rows, buffer = self.scheduler.context.by_rows, shared.totals[reduction.plane]
        with self.scheduler.transfer.reading(buffer, shape, np.dtype("i8")) as found:
            return joined(reduction, found if by_rows else found.reshape(shape[::-1]).T)


async def _sweep(
    runs: Sequence[SceneRun],
    phase: Phase,
    tiles: Iterable[Index],
    work: Callable[[Tile], Any],
    then: Callable[[SceneRun, Any], object],
) -> list[tuple[Pass, Reservation]]:
    """A device takes the next tile whenever it has room for one, so a faster one takes more."""
    begun, left = [await run.begin(phase) for run in runs], iter(tiles)

    async def serve(run: SceneRun, shared: Pass) -> None:
        await run.scheduler.turn()
        for index in left:
            for other in (other for other in runs if other is not run):
                other.forget(phase, index)
            await run.start(shared, index, work, partial(then, run))
            await run.scheduler.turn()
        await run.scheduler.drain()

    async with asyncio.TaskGroup() as group:
        for run, (shared, _) in zip(runs, begun, strict=True):
            group.create_task(serve(run, shared))
    return begun


async def reduce(runs: Sequence[SceneRun], advance: Callable[[], object] = int) -> None:
    """Makes all passes but the last over the runs' one scene. The first run has the warnings."""
    first = runs[0]
    for run, phase in product(runs, first.reducing):
        run.expect(phase, run.layout.order())
    for phase in first.reducing:
        begun = await _sweep(runs, phase, first.layout.order(), Tile.save, lambda *_: advance())
        for reduction in phase.reductions:
            parts = [
                await offload(run.scheduler.workers, run.totals, shared, reduction)
                for run, (shared, _) in zip(runs, begun, strict=True)
            ]
            with blaming(first.owner):
                arguments = reduction, parts, first.statistics
                results, warning = await offload(first.scheduler.workers, finish, *arguments)
            first.warnings += [warning] if warning else []
            for run in runs:
                run.statistics |= results
        for run, (_, lease) in zip(runs, begun, strict=True):
            run.scheduler.release(lease)


async def run_scene(
    runs: Sequence[SceneRun], sink: Sink | None, progress: Callable[[Progress], object]
) -> Stats:
    """The whole of one plan, on one run for each device, for the tiles that the sink lacks."""
    layout, last, done = runs[0].layout, runs[0].last, 0
    pending = [index for index in layout.order() if sink and sink.pending(layout.tiles[index])]
    total = len(pending) + len(layout.tiles) * len(runs[0].reducing)

    def advance() -> None:
        nonlocal done
        done += 1
        progress(Progress(done, total))

    def written(run: SceneRun, empty: bool) -> None:
        run.scheduler.stats.tiles += 1
        run.scheduler.stats.empty_tiles += empty
        advance()

    async with AsyncExitStack() as stack:
        for run in runs:
            await stack.enter_async_context(run.scheduler.running())
            run.expect(last, pending)
        await reduce(runs, advance)
        if sink:
            await _sweep(runs, last, pending, lambda tile: tile.write(sink), written)
    stats = of_devices([run.scheduler.stats for run in runs])
    stats.compile_seconds = sum(run.scheduler.stats.compile_seconds for run in runs)
    stats.pixels, stats.tiles = layout.grid.window.size, len(layout.tiles)
    stats.resumed_tiles = stats.tiles - len(pending) if sink else 0
    return stats
