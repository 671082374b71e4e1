"""Runs one scene's plan, pass by pass, on one device or several.

Each pass is a sweep over the scene's tiles. The earlier passes find statistics and save arrays,
and the last one makes the outputs.
"""

import asyncio
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AsyncExitStack
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tilestream.engine.block_cache import BlockNeeds
from tilestream.engine.events import Progress, Stats, combine_device_stats
from tilestream.engine.intermediates import Intermediates
from tilestream.engine.launches import PlacedBuffer, prepare_kernels
from tilestream.engine.scheduler import Reservation, Scheduler, Task
from tilestream.engine.threads import offload
from tilestream.engine.tiles import PassState, Tile, TileSink, block_key
from tilestream.model.errors import attributed_to_scene
from tilestream.model.grid import Index
from tilestream.model.scene import prefetch
from tilestream.plan.codegen.reductions import finish_reduction, join_copies
from tilestream.plan.graph import Read, Result, Statistics
from tilestream.plan.memory import Layout
from tilestream.plan.planner import Plan
from tilestream.plan.schedule.launches import DeviceArray, Pass, Reduction


def _blocks_of_tile(layout: Layout, pass_: Pass, tile: Index) -> Iterator[tuple[Read, Index]]:
    """Yield the blocks that a tile reads in a pass, each as its raster and its index there."""
    for tile_input in pass_.tile_inputs.values():
        for part in layout.parts(tile_input, tile):
            yield tile_input.read, part.block


def prefetch_tile(layout: Layout, pass_: Pass, tile: Index) -> None:
    """Start to fetch what a tile will read of the scene's own rasters, where they are remote.

    Rasters that all scenes share are left out, since those may be on the device already.
    """
    for read, block in _blocks_of_tile(layout, pass_, tile):
        if not read.shared:
            prefetch(read.band.raster, layout.block(read, block))


def _statistic_nodes(passes: Iterable[Pass]) -> list[Result]:
    """Return the graph's node of every statistic that these passes find, in a fixed order."""
    nodes = []
    for pass_ in passes:
        for reduction in pass_.reductions:
            for output in reduction.kernel.outputs:
                count = reduction.call.bands if output.many else 1
                nodes += [Result(reduction.call, output, index) for index in range(count)]
    return nodes


class SceneRun:
    """One device's part in running a scene's plan.

    Attributes
    ----------
    scene_name
        The scene's name where the scheduler serves several scenes, and otherwise None. It keeps
        their blocks and intermediates apart, and says which scene an error is about.
    earlier_passes, last_pass
        The passes that leave intermediates, and the one that makes the outputs.
    statistic_nodes
        The keys that `statistics` has once the earlier passes are done.
    statistics, warnings
        What the reduces have found, and what they have warned of.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        plan: Plan,
        intermediates: Intermediates,
        scene_name: str | None = None,
    ) -> None:
        self.scheduler = scheduler
        self.plan = plan
        self.layout = plan.layout
        self.intermediates = intermediates
        self.scene_name = scene_name
        *self.earlier_passes, self.last_pass = plan.program.passes
        self.statistic_nodes = _statistic_nodes(self.earlier_passes)
        self.statistics: Statistics = {}
        self.warnings: list[str] = []

    def expect(self, pass_: Pass, tiles: Iterable[Index]) -> None:
        """Announce tiles to the block cache, which then retains the blocks that they will read."""
        for tile in tiles:
            self.scheduler.blocks.expect(self._block_needs(pass_, tile))

    def forget(self, pass_: Pass, tile: Index) -> None:
        """Undo `expect` for a tile that another device has taken."""
        self.scheduler.blocks.forget(self._block_needs(pass_, tile))

    def _block_needs(self, pass_: Pass, tile: Index) -> BlockNeeds:
        """Return the keys and sizes of the blocks that a tile reads in a pass."""
        return {
            block_key(self.plan, self.scene_name, read, block): [self.layout.block_size(read)]
            for read, block in _blocks_of_tile(self.layout, pass_, tile)
        }

    async def begin_pass(self, pass_: Pass) -> tuple[PassState, Reservation]:
        """Compile the program if need be, upload a pass's constants, and zero its totals.

        Return what the pass's tiles share, and the reservation of its buffers. The caller
        releases that when the pass is over.
        """
        program = self.plan.program
        entries = [entry for code in program.passes.values() for entry in code.entries]
        compute = await self.scheduler.compile(program.source, partial(prepare_kernels, entries))
        reservation = await self.scheduler.upload_constants(
            program.passes[pass_].constants.filled(self.statistics),
            self.layout.totals_sizes(pass_),
        )
        constants, *totals_buffers = reservation.buffers
        totals = {}
        for reduction, buffer in zip(pass_.reductions, totals_buffers, strict=True):
            compute.fill(buffer, np.int64(0))
            totals[reduction.array] = buffer
        state = PassState(
            plan=self.plan,
            pass_=pass_,
            scene_name=self.scene_name,
            scheduler=self.scheduler,
            compute=compute,
            constants=constants,
            totals=totals,
            intermediates=self.intermediates,
        )
        return state, reservation

    async def start_tile(
        self,
        state: PassState,
        index: Index,
        work: Callable[[Tile], Any],
        on_done: Callable[[Any], object] | None = None,
        targets: Mapping[DeviceArray, PlacedBuffer] | None = None,
        after: Collection[Task] = (),
    ) -> Task:
        """Admit the task of one tile, once its turn has come and its memory is free.

        `work` is called with the tile in a worker thread. `on_done` and `after` are as in
        `Scheduler.start`. Outputs that are in `targets` go straight into the caller's buffers.
        For all its other arrays the tile gets buffers of its own.
        """
        targets = targets or {}
        pass_ = state.pass_
        arrays = [array for array in self.layout.tile_arrays(pass_) if array not in targets]
        sizes = [self.layout.sizes[array] for array in arrays]
        reservation = await self.scheduler.reserve(self._block_needs(pass_, index), sizes)
        for read, block in _blocks_of_tile(self.layout, pass_, index):
            # This tile will load the block, so a remote one can be on its way meanwhile.
            if self.scheduler.blocks.is_new(block_key(self.plan, self.scene_name, read, block)):
                prefetch(read.band.raster, self.layout.block(read, block))

        tile = Tile(state, index, dict(zip(arrays, reservation.buffers, strict=True)))
        for array, (buffer, window) in targets.items():
            tile.buffers[array] = buffer
            tile.windows[array] = window
        name_scene_in_errors = attributed_to_scene(self.scene_name)
        work_on_tile = partial(name_scene_in_errors(work), tile)
        return self.scheduler.start(work_on_tile, [reservation], after, on_done)

    def download_totals(self, state: PassState, reduction: Reduction) -> NDArray[np.int64]:
        """Download this device's copies of a reduction's totals, and combine them into one."""
        copies = self.layout.copies(state.pass_)
        buffer = state.totals[reduction.array]
        shape = (copies, reduction.slots)
        with self.scheduler.transfer.reading(buffer, shape, np.dtype("i8")) as totals:
            if self.scheduler.context.by_rows:
                return join_copies(reduction, totals)
            # With a work-item for each pixel, the copies of one slot lie next to one another.
            return join_copies(reduction, totals.reshape(reduction.slots, copies).T)


class _DevicePass(NamedTuple):
    """A pass that one device has begun, with the reservation of its constants and totals."""

    run: SceneRun
    state: PassState
    reservation: Reservation


async def _sweep(
    runs: Sequence[SceneRun],
    pass_: Pass,
    tiles: Iterable[Index],
    work: Callable[[Tile], Any],
    on_tile_done: Callable[[SceneRun, Any], object],
) -> list[_DevicePass]:
    """Run one pass over some tiles, and return each device's part once all are done.

    A device takes the next tile whenever it has room for one, so a faster one takes more.
    `on_tile_done` gets the run that took a tile, and what `work` returned for it.
    """
    device_passes = []
    for run in runs:
        state, reservation = await run.begin_pass(pass_)
        device_passes.append(_DevicePass(run, state, reservation))
    remaining_tiles = iter(tiles)  # all devices draw from this one iterator

    async def take_tiles(run: SceneRun, state: PassState) -> None:
        """Give one device tiles until none is left, and wait for them."""
        await run.scheduler.wait_for_turn()
        for index in remaining_tiles:
            for other in runs:
                if other is not run:
                    other.forget(pass_, index)
            await run.start_tile(state, index, work, partial(on_tile_done, run))
            await run.scheduler.wait_for_turn()
        await run.scheduler.drain()

    async with asyncio.TaskGroup() as group:
        for device_pass in device_passes:
            group.create_task(take_tiles(device_pass.run, device_pass.state))
    return device_passes


async def _finish_reduction(reduction: Reduction, device_passes: Sequence[_DevicePass]) -> None:
    """Turn the totals of all devices into statistics, and give those to every device's run."""
    device_totals = [
        await offload(run.scheduler.workers, run.download_totals, state, reduction)
        for run, state, _ in device_passes
    ]
    first = device_passes[0].run
    with attributed_to_scene(first.scene_name):
        statistics, warning = await offload(
            first.scheduler.workers, finish_reduction, reduction, device_totals, first.statistics
        )
    if warning:
        first.warnings.append(warning)
    for device_pass in device_passes:
        device_pass.run.statistics |= statistics


async def run_earlier_passes(
    runs: Sequence[SceneRun], advance: Callable[[], object] | None = None
) -> None:
    """Make all passes but the last over one scene, with a run for each device.

    Afterwards every run has the statistics, and the first has the warnings. `advance` is called
    for each tile that is done.
    """
    first = runs[0]
    for run in runs:
        for pass_ in first.earlier_passes:
            run.expect(pass_, run.layout.order())

    def on_tile_done(_run: SceneRun, _result: None) -> None:
        if advance:
            advance()

    for pass_ in first.earlier_passes:
        device_passes = await _sweep(runs, pass_, first.layout.order(), Tile.save, on_tile_done)
        for reduction in pass_.reductions:
            await _finish_reduction(reduction, device_passes)
        for device_pass in device_passes:
            device_pass.run.scheduler.release(device_pass.reservation)


async def run_scene(
    runs: Sequence[SceneRun], sink: TileSink | None, progress: Callable[[Progress], object]
) -> Stats:
    """Run the whole of one plan, with a run for each device, and return its `Stats`.

    The last pass makes only the tiles that the sink still lacks. Without a sink it is left out,
    and only the statistics of the scene are found.
    """
    layout = runs[0].layout
    last_pass = runs[0].last_pass
    pending_tiles = []
    if sink:
        pending_tiles = [index for index in layout.order() if sink.pending(layout.tiles[index])]
    total = len(layout.tiles) * len(runs[0].earlier_passes) + len(pending_tiles)
    done = 0

    def advance() -> None:
        nonlocal done
        done += 1
        progress(Progress(done, total))

    def on_tile_written(run: SceneRun, had_data: bool) -> None:
        """Count a tile of the last pass for the device that took it."""
        run.scheduler.stats.tiles += 1
        if not had_data:
            run.scheduler.stats.empty_tiles += 1
        advance()

    async with AsyncExitStack() as stack:
        for run in runs:
            await stack.enter_async_context(run.scheduler.running())
            run.expect(last_pass, pending_tiles)
        await run_earlier_passes(runs, advance)
        if sink:
            await _sweep(
                runs, last_pass, pending_tiles, lambda tile: tile.write(sink), on_tile_written
            )

    stats = combine_device_stats([run.scheduler.stats for run in runs])
    # The devices compile one after another while no tile runs, so here those times do add up.
    stats.compile_seconds = sum(run.scheduler.stats.compile_seconds for run in runs)
    stats.pixels = layout.grid.window.size
    stats.tiles = len(layout.tiles)
    stats.resumed_tiles = stats.tiles - len(pending_tiles) if sink else 0
    return stats
