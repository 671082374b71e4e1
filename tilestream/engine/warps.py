"""Runs with a target grid: each scene streams through its recipe and its warp, once."""

import asyncio
from collections import deque
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import NamedTuple, Protocol

import numpy as np

from tilestream.device.compute import Compute
from tilestream.device.pool import Buffer
from tilestream.engine.blocks import Block
from tilestream.engine.findings import Findings
from tilestream.engine.launches import copy_piece, launch, prepare
from tilestream.engine.passes import SceneRun, prefetch_tile, reduce
from tilestream.engine.scheduler import Lease, Scheduler, Task
from tilestream.engine.tiles import Pass, Tile
from tilestream.geometry.ties import NOWHERE
from tilestream.model.errors import blaming
from tilestream.model.grid import NOTHING, Index, Window
from tilestream.model.layer import chunk_of, is_filled
from tilestream.model.scene import Array, prefetch
from tilestream.plan.bundle import Bundle
from tilestream.plan.warp_code import TIES, WARPED
from tilestream.plan.warping import Patch, Warping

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
    findings: Findings  # which spare a later warp of the scene its recipe's earlier passes


@dataclass
class _Running:
    """A warp that is under way, and what its patches share."""

    warp: Warp
    warping: Warping
    compute: Compute
    constants: Buffer
    recipe: tuple[SceneRun, Pass] | None
    tasks: list[Task] = field(default_factory=list)

    def key(self, block: Index) -> Hashable:
        source = self.warping.source
        return source.name, source.blocks[block]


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
        self._planners = ThreadPoolExecutor(ahead, "tilestream")
        self._open: set[ExitStack] = set()
        self.warnings: list[tuple[str, str]] = []

    def close(self) -> None:
        """Closes the scenes that a failure has left open. No job may be running."""
        self._planners.shutdown(cancel_futures=True)
        while self._open:
            self._open.pop().close()

    async def run(self, warps: Iterable[Warp]) -> None:
        """Returns once every warp is done and its sink is closed."""
        waiting = iter(warps)
        planned: deque[tuple[Warp, Future[tuple[Warping, ExitStack]]]] = deque()

        def plan_more(count: int) -> None:
            for warp in islice(waiting, count):
                planned.append((warp, self._planners.submit(self._plan, warp)))

        plan_more(self._ahead)
        while planned:
            warp, planning = planned.popleft()
            warping, scene = await asyncio.wrap_future(planning)
            plan_more(1)
            await self._admit(warp, warping, scene)
        await self._scheduler.drain()

    def _plan(self, warp: Warp) -> tuple[Warping, ExitStack]:
        scene = ExitStack()
        self._open.add(scene)
        with self._span("read", "a scene's place"):
            warping = warp.plan(scene)
            pixels = 0
            for block in dict.fromkeys(b for p in warping.panels for b in _blocks(warping, p)):
                if pixels >= PREFETCHED_PIXELS:
                    break
                _prefetch(warping, block)
                pixels += warping.source.blocks[block].size
        return warping, scene

    async def _admit(self, warp: Warp, warping: Warping, scene: ExitStack) -> None:
        """Starts all of a scene's jobs, in order, as memory comes free."""
        scheduler, code = self._scheduler, warping.code
        leases: list[Lease] = []
        is_needed = any(patch.window.size for panel in warping.panels for patch in panel)
        recipe = await self._begin_recipe(warping, warp.findings, leases) if is_needed else None
        compute = await scheduler.compiled(code.source, partial(prepare, [code.entry]))
        leases.append(await scheduler.constants(code.constants.filled({})))
        running = _Running(warp, warping, compute, leases[-1].buffers[0], recipe)

        for panel in warping.panels:
            blocks = _blocks(warping, panel)
            scheduler.blocks.expect(map(running.key, blocks))
            if recipe:
                absent = {block for block in blocks if running.key(block) not in scheduler.blocks}
                recipe[0].expect(recipe[0].last, absent)
            for patch in panel:
                await self._admit_patch(running, patch)

        def finish() -> None:
            self._open.discard(scene)
            scene.close()
            if warp.sink:
                with self._span("write", "an observation"):
                    warp.sink.close()

        await scheduler.turn()
        scheduler.start(finish, leases, after=running.tasks)

    async def _begin_recipe(
        self, warping: Warping, findings: Findings, leases: list[Lease]
    ) -> tuple[SceneRun, Pass] | None:
        """Makes the recipe's earlier passes, unless an earlier warp of the scene has done so."""
        source = warping.source
        if not source.plan:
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

    async def _admit_patch(self, running: _Running, patch: Patch) -> None:
        """Takes a patch's memory, and starts it after the blocks that it lacks."""
        scheduler, warping = self._scheduler, running.warping
        keys = {piece.block: running.key(piece.block) for piece in warping.pieces(patch)}
        needs = dict.fromkeys(keys.values(), warping.block_sizes)
        lease = await scheduler.take(needs, warping.sizes(patch))
        makers = []
        for index, key in keys.items():
            block = scheduler.blocks[key]
            block.maker = block.maker or await self._make_block(running, index, block)
            makers.append(block.maker)
        work = partial(self._warp_patch, running, patch, lease)
        task = scheduler.start(work, [lease], makers, lambda _: self._advance(patch.region))
        running.tasks.append(task)

    async def _make_block(self, running: _Running, index: Index, block: Block) -> Task:
        warping = running.warping
        if running.recipe:
            run, shared = running.recipe
            planes = (shared.phase.outputs[name] for name in warping.source.bands)
            given = dict(zip(planes, block.buffers, strict=True))
            return await run.start(shared, index, partial(_compute_block, block), given=given)
        await self._scheduler.turn()
        _prefetch(warping, index)
        return self._scheduler.start(partial(self._read_block, warping, index, block), [])

    def _read_block(self, warping: Warping, index: Index, block: Block) -> None:
        source = warping.source
        window = source.blocks[index]
        is_empty = True
        for (name, band), buffer in zip(source.bands.items(), block.buffers, strict=True):
            with (
                blaming(source.name),
                self._scheduler.reading_into(buffer, name, band, window) as values,
            ):
                first = values[0, 0]
                is_gap = np.isnan(first) or first in band.markers
                is_empty = is_empty and is_gap and is_filled(values, first)
        block.uniform = np.nan if is_empty else None
        block.loaded = True

    def _warp_patch(self, running: _Running, patch: Patch, lease: Lease) -> None:
        scheduler, warping, region = self._scheduler, running.warping, patch.region
        sink = running.warp.sink
        place = running.warp.places.get(chunk_of(region))
        is_empty = all(scheduler.blocks[key].uniform is not None for key in lease.blocks)
        results = lease.buffers[1]
        if place or not is_empty:
            self._launch(running, patch, lease, is_empty)
        if place:
            _copy_bundle(running.compute, results, warping.warped, region, place)
        if sink and is_empty:
            sink.write(region, None)
        elif sink:
            size = region.size * warping.warped.pixel_bytes
            with (
                self._span("transfer", "an observation"),
                scheduler.transfer.reading(results, (size,), np.dtype("u1")) as data,
                self._span("write", "an observation"),
            ):
                sink.write(region, warping.warped.split(data, region.shape))

    def _launch(self, running: _Running, patch: Patch, lease: Lease, is_empty: bool) -> None:
        """Joins the patch's blocks and warps them. An empty patch is only filled with no-data."""
        scheduler, warping, compute = self._scheduler, running.warping, running.compute
        ties, results, *windows = lease.buffers
        table = warping.table(patch)
        scheduler.transfer.upload(ties, np.full_like(table, NOWHERE) if is_empty else table)
        planes = {TIES: (ties, warping.ties.lattice(patch.region)), WARPED: (results, patch.region)}
        pieces = [] if is_empty else warping.pieces(patch)
        for number, plane in enumerate(warping.code.planes.values()):
            planes[plane] = windows[number], NOTHING if is_empty else patch.window
            for piece in pieces:
                buffer = scheduler.blocks[running.key(piece.block)].buffers[number]
                block = buffer, warping.source.blocks[piece.block]
                copy_piece(compute, piece, block, planes[plane], plane)
        with self._span("device", "a warp"):
            entry = warping.code.entry
            compute.wait([launch(compute, entry, running.constants, patch.region, planes)])


def _blocks(warping: Warping, patches: Sequence[Patch]) -> list[Index]:
    """The blocks under the patches, once for each patch that needs them."""
    return [
        block
        for patch in patches
        for block in dict.fromkeys(piece.block for piece in warping.pieces(patch))
    ]


def _prefetch(warping: Warping, block: Index) -> None:
    source = warping.source
    if source.plan:
        prefetch_tile(source.plan.layout, next(iter(source.plan.program.phases)), block)
        return
    for band in source.bands.values():
        prefetch(band.raster, source.blocks[block])


def _compute_block(block: Block, tile: Tile) -> None:
    """Leaves a recipe's results in the block, packed as its product would hold them."""
    is_empty = tile.compute()
    if is_empty:
        block.uniform = np.nan
        for layer in tile.of.plan.layers:
            buffer = tile.buffers[tile.phase.outputs[layer.name]]
            tile.of.compute.fill(buffer, layer.dtype.type(layer.fill))
    block.loaded = True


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
