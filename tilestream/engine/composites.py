"""Scenes through a mosaic's tiles: read or compute blocks, warp them into states, finish those."""

import asyncio
from collections.abc import Callable, Hashable, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import Generic, Protocol, TypeVar

import numpy as np

from tilestream.device.compute import Argument, Compute
from tilestream.device.pool import Buffer
from tilestream.engine.blocks import Block
from tilestream.engine.events import Progress
from tilestream.engine.findings import Findings
from tilestream.engine.passes import SceneRun, reduce
from tilestream.engine.scheduler import Lease, Scheduler, Task
from tilestream.engine.threads import offload
from tilestream.engine.tiles import Pass, Tile
from tilestream.model.errors import blaming
from tilestream.model.grid import NOTHING, Index, Window
from tilestream.model.layer import is_filled
from tilestream.model.scene import Array
from tilestream.plan.composite import Composite
from tilestream.plan.function import Entry
from tilestream.plan.itinerary import Itinerary, Observed, StackTile, Visit
from tilestream.plan.stacking import RESULTS, SERIES, STATE, TIES, Warp
from tilestream.plan.stages import Plane
from tilestream.plan.warping import Patch, Warping

Scene = TypeVar("Scene", bound=Observed)
Planes = Mapping[Plane, tuple[Buffer, Window]]


class StackSink(Protocol):
    def write(self, step: int, window: Window, values: Mapping[str, Array] | None) -> None:
        """Called from several threads. `values` are only valid meanwhile; None means all fill."""


@dataclass
class _Stay:
    """A visit that is ready to run. The scene stays readable until `stack` closes."""

    warping: Warping
    patches: list[list[Patch]]  # for each part of the visit
    spare: set[Index]
    stack: ExitStack

    def key(self, block: Index) -> Hashable:
        return self.warping.source.name, self.warping.source.blocks[block]


@dataclass
class _State:
    lease: Lease
    latest: Task | None = None
    cleared: bool = False


class Compositor(Generic[Scene]):
    """`enter` opens a scene and plans its warp, in the thread `opener`, a visit ahead.

    `findings` may outlive the run.
    """

    def __init__(
        self,
        scheduler: Scheduler,
        composite: Composite,
        enter: Callable[[Scene, ExitStack], Warping],
        opener: Executor,
        sink: StackSink,
        findings: Findings,
    ) -> None:
        self.scheduler, self.composite, self.sink = scheduler, composite, sink
        self.enter, self.opener, self.findings = enter, opener, findings
        self.span = scheduler.timeline.span
        self.warnings: list[tuple[str, str]] = []
        self._states: dict[StackTile, _State] = {}
        self._stacks: set[ExitStack] = set()
        self._finisher: tuple[Compute, Entry, Buffer] | None = None

    async def run(
        self, itinerary: Itinerary[Scene], progress: Callable[[Progress], object]
    ) -> None:
        scheduler, visits, done = self.scheduler, itinerary.visits, 0
        total = len(itinerary.tiles) + sum(len(visit.parts) for visit in visits)
        scheduler.stats.tiles = len(itinerary.tiles)
        scheduler.stats.pixels = sum(tile.window.size for tile in itinerary.tiles)

        def advance(_: object = None) -> None:
            nonlocal done
            done += 1
            progress(Progress(done, total))

        coming = self.opener.submit(self._prepare, visits[0]) if visits else None
        try:
            async with scheduler.running():
                for tile in (tile for tile in itinerary.tiles if not tile.parts):
                    await self._finish(tile, advance)
                for number, visit in enumerate(visits, 1):
                    assert coming
                    stay = await asyncio.wrap_future(coming)
                    if number < len(visits):
                        coming = self.opener.submit(self._prepare, visits[number])
                    await self._visit(visit, stay, advance)
        finally:
            if coming:
                coming.cancel()
            await offload(self.opener, self._close_all)

    def _prepare(self, visit: Visit[Scene]) -> _Stay:
        self._stacks.add(stack := ExitStack())
        with self.span("read", "a scene's place"):
            warping = self.enter(visit.scene, stack)
            patches = [list(warping.patches(window)) for _, window, _ in visit.parts]
        blocks = {piece.block for each in patches for patch in each for piece in patch.pieces}
        spare = {b for b in blocks if warping.is_wanted(b, visit.later)}
        return _Stay(warping, patches, spare, stack)

    def _close(self, stack: ExitStack) -> None:
        self._stacks.discard(stack)
        stack.close()

    def _close_all(self) -> None:
        for stack in list(self._stacks):
            self._close(stack)

    async def _visit(self, visit: Visit[Scene], stay: _Stay, advance: Callable[..., None]) -> None:
        scheduler, code = self.scheduler, stay.warping.code
        needs = [dict.fromkeys(p.block for p in patch.pieces) for e in stay.patches for patch in e]
        absent = {b for blocks in needs for b in blocks if stay.key(b) not in scheduler.blocks}
        for blocks in needs:
            scheduler.blocks.expect(map(stay.key, blocks))
        leases: list[Lease] = []
        tasks = []
        if needs:
            recipe = await self._begin_recipe(stay, sorted(absent), leases)
            compute = await scheduler.compiled(code.source, partial(_prepare, code))
            leases.append(await scheduler.constants(code.constants.filled({})))
            if not self._finisher:
                words = await scheduler.constants(code.finish_constants.filled({}))
                self._finisher = compute, code.finish, words.buffers[0]
        for (tile, _, last), patches in zip(visit.parts, stay.patches, strict=True):
            for patch in patches:
                if tile not in self._states:
                    self._states[tile] = _State(await scheduler.take({}, tile.sizes))
                state = self._states[tile]
                lease, after = await self._supply(stay, patch, recipe, compute)
                work = partial(self._warp, stay, patch, lease, compute, leases[-1], tile, state)
                state.latest = scheduler.start(
                    work, [lease], [*after, *filter(None, [state.latest])]
                )
                tasks.append(state.latest)
            advance()
            if last:
                await self._finish(tile, advance)
        scheduler.start(int, leases, tasks, lambda _: self.opener.submit(self._close, stay.stack))

    async def _begin_recipe(
        self, stay: _Stay, absent: Sequence[Index], leases: list[Lease]
    ) -> tuple[SceneRun, Pass] | None:
        source = stay.warping.source
        if not source.plan:
            return None
        run = SceneRun(self.scheduler, source.plan, self.findings, source.name)
        run.expect(run.last, absent)
        known, key = self.findings.statistics, (source.name, run.layout.side)
        if key not in known:
            await reduce([run])
            known[key] = [run.statistics[result] for result in run.results]
            self.warnings += [(source.name, text) for text in run.warnings]
        run.statistics = dict(zip(run.results, known[key], strict=True))
        shared, lease = await run.begin(run.last)
        leases.append(lease)
        return run, shared

    async def _supply(
        self, stay: _Stay, patch: Patch, recipe: tuple[SceneRun, Pass] | None, compute: Compute
    ) -> tuple[Lease, list[Task]]:
        """Holds the patch's memory, and starts on the blocks that it lacks."""
        scheduler, source = self.scheduler, stay.warping.source
        keys = {piece.block: stay.key(piece.block) for piece in patch.pieces}
        needs = dict.fromkeys(keys.values(), stay.warping.block_sizes)
        lease = await scheduler.take(needs, patch.sizes)
        for index, key in keys.items():
            block = scheduler.blocks[key]
            block.spare = index in stay.spare
            if block.maker:
                continue
            if recipe:
                run, shared = recipe
                planes = (shared.phase.outputs[name] for name in source.bands)
                given = dict(zip(planes, block.buffers, strict=True))
                work = partial(_compute, stay.warping, block, compute)
                block.maker = await run.start(shared, index, work, given=given)
            else:
                await scheduler.turn()
                block.maker = scheduler.start(partial(self._read, stay.warping, index, block), [])
        return lease, [task for key in keys.values() if (task := scheduler.blocks[key].maker)]

    def _read(self, warping: Warping, index: Index, block: Block) -> None:
        source, empty = warping.source, True
        window = source.blocks[index]
        for (name, band), buffer in zip(source.bands.items(), block.buffers, strict=True):
            with (
                blaming(source.name),
                self.scheduler.reading_into(buffer, name, band, window) as values,
            ):
                first = values[0, 0]
                empty = (
                    empty and (first != first or first in band.markers) and is_filled(values, first)
                )
        block.uniform, block.loaded = np.nan if empty else None, True

    def _warp(
        self,
        stay: _Stay,
        patch: Patch,
        lease: Lease,
        compute: Compute,
        words: Lease,
        tile: StackTile,
        state: _State,
    ) -> None:
        warping, blocks = stay.warping, self.scheduler.blocks
        if all(blocks[key].uniform is not None for key in lease.blocks):
            return
        if not state.cleared:
            compute.fill(state.lease.buffers[0], np.float32("nan"))
            state.cleared = True
        table, *windows = lease.buffers
        self.scheduler.transfer.upload(table, patch.table)
        planes = {TIES: (table, warping.ties.lattice(patch.region)), **_stacked(tile, state)}
        for number, plane in enumerate(warping.code.planes.values()):
            planes[plane] = windows[number], patch.window
            for piece in patch.pieces:
                compute.copy(
                    blocks[stay.key(piece.block)].buffers[number],
                    warping.source.blocks[piece.block],
                    windows[number],
                    patch.window._replace(col=patch.window.col - piece.shift),
                    piece.window,
                    plane.dtype.itemsize,
                )
        with self.span("device", "a warp"):
            _launch(compute, warping.code.entry, words.buffers[0], patch.region, planes)

    async def _finish(self, tile: StackTile, advance: Callable[..., None]) -> None:
        scheduler, state = self.scheduler, self._states.pop(tile, None)
        size = tile.window.size * self.composite.result_bytes
        lease = await scheduler.take({}, [self.composite.result_size(tile.window)] if state else [])

        def work() -> bool:
            if not (state and state.cleared and self._finisher):
                self.sink.write(tile.step, tile.window, None)
                return True
            planes = {RESULTS: (lease.buffers[0], tile.window), **_stacked(tile, state)}
            with self.span("device", "a composite"):
                _launch(*self._finisher, tile.window, planes)
            with (
                self.span("transfer", "a composite"),
                scheduler.transfer.reading(lease.buffers[0], (size,), np.dtype("u1")) as data,
                self.span("write", "a composite"),
            ):
                values = {}
                for layer in self.composite.layers:
                    start = self.composite.offsets[layer.name] * tile.window.size
                    part = data[start : start + tile.window.size * layer.dtype.itemsize]
                    values[layer.name] = part.view(layer.dtype).reshape(tile.window.shape)
                self.sink.write(tile.step, tile.window, values)
            return False

        def then(empty: bool) -> None:
            scheduler.stats.empty_tiles += empty
            advance()

        after = [state.latest] if state and state.latest else []
        scheduler.start(work, [lease, state.lease] if state else [lease], after, then)


def _prepare(code: Warp, compute: Compute) -> None:
    for entry in (code.entry, code.finish):
        compute.prepare(entry.name, [None, NOTHING] * (1 + len(entry.planes)))


def _stacked(tile: StackTile, state: _State) -> Planes:
    held, series = state.lease.buffers
    return {STATE: (held, tile.window), SERIES: (series, Window(0, 0, tile.depth, 0))}


def _launch(compute: Compute, entry: Entry, words: Buffer, region: Window, planes: Planes) -> None:
    arguments: list[Argument] = [words, region]
    arguments += [part for plane in entry.planes for part in planes[plane]]
    compute.wait([compute.over_pixels(entry.name, region, arguments)])


def _compute(warping: Warping, block: Block, compute: Compute, tile: Tile) -> None:
    """Leaves a recipe's results in the block, packed as its product would hold them."""
    assert warping.source.plan
    if tile.compute():
        block.uniform = np.nan
        for layer in (x for x in warping.source.plan.layers if x.name in warping.source.bands):
            compute.fill(tile.buffers[tile.phase.outputs[layer.name]], layer.dtype.type(layer.fill))
    block.loaded = True
