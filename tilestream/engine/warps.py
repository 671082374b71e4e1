"""Runs with a target grid: each scene streams through its recipe and its warp, once."""

import asyncio
from collections import deque
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from tilestream.device.compute import Compute
from tilestream.device.pool import Buffer
from tilestream.engine.intermediates import Intermediates
from tilestream.engine.launches import Placed, launch, prepare
from tilestream.engine.passes import SceneRun, prefetch_tile, reduce
from tilestream.engine.scheduler import Reservation, Scheduler, Task
from tilestream.engine.tiles import Pass, Tile
from tilestream.geometry.tie_points import CELL_WORDS, NOWHERE
from tilestream.model.errors import blaming
from tilestream.model.grid import NOTHING, Index, Window
from tilestream.model.layer import chunk_of, is_filled
from tilestream.model.scene import Array, prefetch
from tilestream.plan.bundle import Bundle
from tilestream.plan.mosaic.warp import Panel, Patch, Warping
from tilestream.plan.mosaic.warp_code import START, TIES, WARPED

PANELS_AT_ONCE = 96 << 20  # bytes, unless one alone is larger
PLANNERS = 2  # threads; with more, the first scene would wait for those after it
PREFETCHED_PIXELS = 2 << 20  # of each scene that is waiting for its turn


class WarpSink(Protocol):
    """Where a scene's warped values go."""

    def write(self, window: Window, values: Mapping[str, Array] | None) -> None:
        """Called from several threads. `values` are only valid meanwhile; None means all fill."""

    def close(self) -> None:
        """Called once every window has been written."""


class Place(NamedTuple):
    """Where a window's values stay on the device: as a bundle, `start` bytes into a buffer."""

    buffer: Buffer
    start: int
    window: Window
    bundle: Bundle


@dataclass(frozen=True)
class Warp:
    """One scene to warp.

    `plan` opens the scene, which stays readable until the stack that it is given closes. The
    results go to the `sink`, if there is one, and to the `places` of those chunks that have one.
    """

    plan: Callable[[ExitStack], Warping]
    sink: WarpSink | None
    places: Mapping[Index, Place]
    findings: Intermediates  # which spare a later warp of the scene its recipe's earlier passes


@dataclass(frozen=True)
class _Running:
    """A warp that is under way, and what its jobs share."""

    warp: Warp
    warping: Warping
    compute: Compute
    constants: Buffer
    recipe: tuple[SceneRun, Pass] | None


@dataclass
class _Block:
    """A block in a panel. `jobs` has the one that makes it, and then those that read it."""

    window: Window
    jobs: list[Task] = field(default_factory=list)
    is_empty: bool = False


@dataclass
class _Filling:
    """A panel on the device, and the blocks that it holds once the jobs so far have run."""

    panel: Panel
    buffers: Sequence[Buffer]
    blocks: dict[Window, _Block] = field(default_factory=dict)

    def displaced_by(self, window: Window) -> list[_Block]:
        """Takes out the blocks whose rows of the ring a new one will write over."""
        ring, top = self.panel.rows, self.panel.window.row
        first = (window.row - top) % ring
        return [
            self.blocks.pop(other)
            for other in list(self.blocks)
            if other.col == window.col
            and -other.height < (other.row - top) % ring - first < window.height
        ]


class Warper:
    """Warps scenes one after another, with their jobs overlapping.

    The next `ahead` scenes are opened and planned in threads meanwhile, and the first of their
    bytes are asked for. `advance` is told the region of each patch that is done. `warnings`
    collects what the recipe says, by scene.
    """

    def __init__(
        self, scheduler: Scheduler, ahead: int, advance: Callable[[Window], object]
    ) -> None:
        self._scheduler = scheduler
        self._ahead = ahead
        self._advance = advance
        self._span = scheduler.timeline.span
        self._planners = ThreadPoolExecutor(min(ahead, PLANNERS), "tilestream")
        self._waiting: deque[Warp] = deque()
        self._planned: deque[tuple[Warp, Future[tuple[Warping, ExitStack]]]] = deque()
        self._open: set[ExitStack] = set()
        self._panels: deque[tuple[Task, int]] = deque()  # the jobs that end them, and their bytes
        self.warnings: list[tuple[str, str]] = []

    def close(self) -> None:
        """Closes the scenes that a failure has left open. No job may be running."""
        self._planners.shutdown(cancel_futures=True)
        while self._open:
            self._open.pop().close()

    def queue(self, warps: Iterable[Warp]) -> None:
        """Begins to plan these. Their `places` are not looked at until `run`."""
        self._waiting.extend(warps)
        self._plan_ahead()

    async def run(self) -> None:
        """Returns once every warp in the queue is done and its sink is closed."""
        while self._planned:
            warp, planning = self._planned.popleft()
            warping, scene = await asyncio.wrap_future(planning)
            self._plan_ahead()
            await self._admit(warp, warping, scene)
        await self._scheduler.drain()

    def _plan_ahead(self) -> None:
        while self._waiting and len(self._planned) < self._ahead:
            warp = self._waiting.popleft()
            self._planned.append((warp, self._planners.submit(self._plan, warp)))

    def _plan(self, warp: Warp) -> tuple[Warping, ExitStack]:
        scene = ExitStack()
        self._open.add(scene)
        with self._span("read", "a scene's place"):
            warping = warp.plan(scene)
            pixels = 0
            for index in _blocks(warping, warping.panels[0]) if warping.panels else ():
                if pixels >= PREFETCHED_PIXELS:
                    break
                _prefetch(warping, index)
                pixels += warping.source.blocks[index].size
        return warping, scene

    async def _admit(self, warp: Warp, warping: Warping, scene: ExitStack) -> None:
        """Starts all of a scene's jobs, in order, as memory comes free."""
        scheduler, code = self._scheduler, warping.code
        leases: list[Reservation] = []
        recipe = await self._begin_recipe(warping, warp.findings, leases)
        compute = await scheduler.compiled(code.source, partial(prepare, [code.entry, code.blank]))
        leases.append(await scheduler.constants(code.constants.filled({})))
        running = _Running(warp, warping, compute, leases[-1].buffers[0], recipe)
        jobs = [await self._admit_patch(running, None, patch) for patch in warping.beside]
        for panel in warping.panels:
            jobs.append(await self._admit_panel(running, panel))

        def finish() -> None:
            self._open.discard(scene)
            scene.close()
            if warp.sink:
                with self._span("write", "an observation"):
                    warp.sink.close()

        await scheduler.turn()
        scheduler.start(finish, leases, after=jobs)

    async def _begin_recipe(
        self, warping: Warping, findings: Intermediates, leases: list[Reservation]
    ) -> tuple[SceneRun, Pass] | None:
        """Makes the recipe's earlier passes, unless an earlier warp of the scene has done so."""
        source = warping.source
        if not (source.plan and warping.panels):
            return None
        run = SceneRun(self._scheduler, source.plan, findings, source.name)
        if run.reducing:
            known = findings.statistics
            key = source.name, run.layout.side
            if key not in known:
                await reduce([run])
                known[key] = [run.statistics[result] for result in run.results]
                self.warnings += [(source.name, text) for text in run.warnings]
            run.statistics = dict(zip(run.results, known[key], strict=True))
        shared, lease = await run.begin(run.last)
        leases.append(lease)
        return run, shared

    async def _admit_panel(self, running: _Running, panel: Panel) -> Task:
        """Small scenes overlap one another. A large one waits for the last one's buffers."""
        scheduler, size = self._scheduler, sum(panel.sizes)
        while self._panels and size + sum(held for _, held in self._panels) > PANELS_AT_ONCE:
            await asyncio.wait([self._panels.popleft()[0]])
        lease = await scheduler.take({}, panel.sizes)
        filling = _Filling(panel, lease.buffers)
        if running.recipe:
            run = running.recipe[0]
            run.expect(run.last, _blocks(running.warping, panel))
        jobs = [await self._admit_patch(running, filling, patch) for patch in panel.patches]
        ending = scheduler.start(lambda: None, [lease], after=jobs)
        self._panels.append((ending, size))
        return ending

    async def _admit_patch(self, running: _Running, filling: _Filling | None, patch: Patch) -> Task:
        """Starts the blocks that a patch lacks, and then the patch."""
        blocks = []
        if filling:
            for window, index in running.warping.blocks(patch).items():
                if window not in filling.blocks:
                    await self._admit_block(running, filling, window, index)
                blocks.append(filling.blocks[window])
        lease = await self._scheduler.take({}, running.warping.sizes(patch))
        work = partial(self._warp_patch, running, filling, patch, blocks, *lease.buffers)
        makers = [block.jobs[0] for block in blocks]
        job = self._scheduler.start(work, [lease], makers, lambda _: self._advance(patch.region))
        for block in blocks:
            block.jobs.append(job)
        return job

    async def _admit_block(
        self, running: _Running, filling: _Filling, window: Window, index: Index
    ) -> None:
        source = running.warping.source
        readers = [job for old in filling.displaced_by(window) for job in old.jobs]
        block = filling.blocks[window] = _Block(window)
        own = source.blocks[index]
        covers = filling.panel.around(window)
        covers = covers._replace(col=covers.col - (window.col - own.col))
        targets = {name: (filling.buffers[n], covers) for n, name in enumerate(source.bands)}
        if running.recipe:
            run, shared = running.recipe
            given = {shared.phase.outputs[name]: target for name, target in targets.items()}
            compute = partial(_compute_block, running, block, targets)
            block.jobs.append(await run.start(shared, index, compute, given=given, after=readers))
            return
        largest = source.blocks.largest.size
        sizes = [largest * band.raster.dtype.itemsize for band in source.bands.values()]
        lease = await self._scheduler.take({}, sizes)
        _prefetch(running.warping, index)
        read = partial(self._read_block, running, block, own, lease.buffers, targets)
        block.jobs.append(self._scheduler.start(read, [lease], readers))

    def _read_block(
        self,
        running: _Running,
        block: _Block,
        window: Window,
        buffers: Sequence[Buffer],
        targets: Mapping[str, Placed],
    ) -> None:
        source = running.warping.source
        block.is_empty = True
        for (name, band), buffer in zip(source.bands.items(), buffers, strict=True):
            with (
                blaming(source.name),
                self._scheduler.reading_into(buffer, name, band, window) as values,
            ):
                first = values[0, 0]
                is_gap = np.isnan(first) or first in band.stored_nodata
                block.is_empty = block.is_empty and is_gap and is_filled(values, first)
            running.compute.copy(buffer, window, *targets[name], window, band.raster.dtype.itemsize)

    def _warp_patch(
        self,
        running: _Running,
        filling: _Filling | None,
        patch: Patch,
        blocks: Sequence[_Block],
        ties: Buffer,
        results: Buffer,
    ) -> None:
        warped, region, sink = running.warping.warped, patch.region, running.warp.sink
        place = running.warp.places.get(chunk_of(region))
        is_empty = all(block.is_empty for block in blocks)
        panel = None if is_empty else filling
        if place and not sink and place.bundle.offsets == warped.offsets:
            self._launch(running, panel, patch, ties, place)
        elif place or not is_empty:
            self._launch(running, panel, patch, ties, Place(results, 0, region, warped))
            if place:
                _copy_bundle(running.compute, results, warped, region, place)
        if sink and is_empty:
            sink.write(region, None)
        elif sink:
            size = region.size * warped.pixel_bytes
            with (
                self._span("transfer", "an observation"),
                self._scheduler.transfer.reading(results, (size,), np.dtype("u1")) as data,
                self._span("write", "an observation"),
            ):
                sink.write(region, warped.split(data, region.shape))

    def _launch(
        self,
        running: _Running,
        filling: _Filling | None,
        patch: Patch,
        ties: Buffer,
        place: Place,
    ) -> None:
        """Without a panel, every pixel is off the scene, and the results are all no-data."""
        warping, code = running.warping, running.warping.code
        lattice = warping.ties.lattice(patch.region)
        planes = {TIES: (ties, lattice), WARPED: (place.buffer, place.window)}
        planes[START] = ties, Window(place.start, 0, 0, 0)
        for number, plane in enumerate(code.planes.values()):
            planes[plane] = (
                (filling.buffers[number], filling.panel.covers) if filling else (ties, NOTHING)
            )
        if filling:
            table = warping.table(patch, filling.panel)
        else:
            table = np.full((*lattice.shape, CELL_WORDS), NOWHERE, "i4")
        self._scheduler.transfer.upload(ties, table)
        with self._span("device", "a warp"):
            started = launch(running.compute, code.entry, running.constants, patch.region, planes)
            running.compute.wait([started])


def _blocks(warping: Warping, panel: Panel) -> list[Index]:
    """The blocks of a panel, in the order in which they are made."""
    blocks: dict[Window, Index] = {}
    for patch in panel.patches:
        blocks |= warping.blocks(patch)
    return list(blocks.values())


def _prefetch(warping: Warping, block: Index) -> None:
    source = warping.source
    if source.plan:
        prefetch_tile(source.plan.layout, next(iter(source.plan.program.phases)), block)
        return
    for band in source.bands.values():
        prefetch(band.raster, source.blocks[block])


def _compute_block(
    running: _Running, block: _Block, targets: Mapping[str, Placed], tile: Tile
) -> None:
    """Leaves a recipe's results in the panel, packed as its product would hold them."""
    block.is_empty = tile.compute()
    if block.is_empty:
        code = running.warping.code
        planes = {code.planes[name]: target for name, target in targets.items()}
        launch(running.compute, code.blank, running.constants, tile.window, planes)


def _copy_bundle(
    compute: Compute, source: Buffer, bundle: Bundle, region: Window, place: Place
) -> None:
    """Copies the layers that a place has, from a bundle that covers `region`.

    A plane that starts so many rows into its buffer is copied as if its window began that far up.
    """
    for name, layer in place.bundle.layers.items():
        itemsize = layer.dtype.itemsize
        rows_before = bundle.offsets[name] * region.height // itemsize
        covers = region._replace(row=region.row - rows_before)
        bytes_before = place.start + place.bundle.offsets[name] * place.window.size
        rows_before = bytes_before // (itemsize * place.window.width)
        spans = place.window._replace(row=place.window.row - rows_before)
        compute.copy(source, covers, place.buffer, spans, region, itemsize)
