"""Does a mosaic's work on one device: warps scenes into observations, and composites those.

An observation that is to be stored is made whole, in one run of its scene. One that is not is made
for a block of chunks at a time. Where all the observations of a block fit on the device, they are
warped straight into its stacks and never come back up.
"""

import threading
from collections import OrderedDict, defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial

import numpy as np

from tilestream.device.host import return_freed_memory
from tilestream.engine.compositor import Compositor
from tilestream.engine.events import Progress, Stats
from tilestream.engine.intermediates import Intermediates
from tilestream.engine.threads import block_on
from tilestream.engine.warps import Place, Warp, Warper
from tilestream.io.storage.locations import is_url
from tilestream.io.storage.spool import Spool
from tilestream.model.grid import Index, Window, bounding
from tilestream.model.layer import CHUNK, chunk_of
from tilestream.model.scene import Array
from tilestream.mosaics.compute.chunks import Chunks
from tilestream.mosaics.compute.work import Journal, Work
from tilestream.mosaics.open_scenes import Sources
from tilestream.mosaics.storage.observations import Draft, StoredObservation
from tilestream.mosaics.storage.records import ChunkKey, SceneRecord
from tilestream.mosaics.storage.staging import Staging
from tilestream.plan.mosaic.stacks import Piece, ReadPiece, Stack, StackPlanner
from tilestream.plan.mosaic.warp import Warping

HELD_IN_HOST_MEMORY = 160 << 20  # bytes of stacks, on a device that has no memory of its own
REMOTE_AHEAD, LOCAL_AHEAD = 12, 3  # scenes that are planned before their turn
IN_MEMORY = 32 << 20  # bytes of an observation that is being made; the rest waits in a file
OPEN_OBSERVATIONS = 256
READERS = 16  # threads, for a remote store


def perform(
    work: Work,
    sources: Sources,
    staging: Staging,
    journal: Journal,
    progress: Callable[[Progress], object],
) -> tuple[Stats, list[tuple[str, str]]]:
    """Stages all that the work makes. Returns the recipe's warnings too, each with its source."""
    with ExitStack() as stack:
        performance = _Performance(work, sources, staging, journal, progress, stack)
        block_on(performance.run)
    return performance.scheduler.stats, performance.warper.warnings


class _Sink:
    """Collects a scene's warp in a draft, and hands that on when it is whole."""

    def __init__(
        self, entry: SceneRecord, spool: Spool, then: Callable[[SceneRecord, Draft], None]
    ) -> None:
        self._entry = entry
        self._spool: Spool | None = spool
        self._then = then
        self._draft: Draft | None = None

    def begin(self, warping: Warping) -> None:
        assert self._spool
        self._draft = Draft(self._entry, list(warping.warped.layers.values()), self._spool)

    def write(self, window: Window, values: Mapping[str, Array] | None) -> None:
        assert self._draft
        self._draft.write(window, values)

    def close(self) -> None:
        assert self._draft
        self._then(self._entry, self._draft)
        self._draft = self._spool = None


class _Performance:
    def __init__(
        self,
        work: Work,
        sources: Sources,
        staging: Staging,
        journal: Journal,
        progress: Callable[[Progress], object],
        stack: ExitStack,
    ) -> None:
        self._work = work
        self._sources = sources
        self._staging = staging
        self._journal = journal
        self._progress = progress
        self._scenes = work.scenes
        self._windows = {
            source: {chunk_of(window): window for window in entry.footprint}
            for source, entry in self._scenes.items()
        }
        self._to_store = {entry.source for entry in work.observe}
        self._findings = Intermediates()  # of the scenes that are warped block by block
        self._scratch: dict[str, Draft] = {}  # for a chunk whose stack the device cannot hold
        self._spool = _spool()
        self._stored: OrderedDict[str, StoredObservation] = OrderedDict()
        self._lock = threading.Lock()

        setup, design = sources.setup, work.design
        self._composite = sources.composite(design.grid)
        self._chunks = Chunks(
            staging,
            self._composite.layers,
            design.zarr_format,
            [*work.chunks, *work.staged],
            work.levels,
            journal.composited,
        )
        self._chunks.regions = {key: self._region(key) for key in work.chunks}
        self._planner = StackPlanner(self._composite, setup.limits, setup.context.by_rows)
        self._room = setup.limits.budget // 2
        if setup.context.device.shares_host_memory:
            self._room = min(self._room, HELD_IN_HOST_MEMORY)

        is_remote = any(is_url(s) for s, entry in self._scenes.items() if not entry.observation)
        # A patch waits for its blocks, so more jobs are admitted than can work.
        waiting = setup.threads(remote=False) - 1
        self.scheduler = setup.scheduler(setup.context, staging.is_remote, waiting)
        ahead = REMOTE_AHEAD if is_remote else LOCAL_AHEAD
        self.warper = stack.enter_context(closing(Warper(self.scheduler, ahead, self._advance)))
        readers = stack.enter_context(ThreadPoolExecutor(READERS, "tilestream"))
        self._compositor = Compositor(
            self.scheduler,
            self._composite,
            setup.options.tile,
            self._chunks,
            self._advance,
            readers if staging.is_remote else None,
        )
        self._done = 0
        self._total = self._pixels_to_do()

    def _region(self, key: ChunkKey) -> Window:
        """What the scenes cover of a chunk. Without any, one pixel of fill stands for it."""
        row, col = key[1]
        windows = [self._windows[entry.source][row, col] for entry in self._work.chunks[key]]
        return bounding(windows) if windows else Window(row * CHUNK, col * CHUNK, 1, 1)

    def _pixels_to_do(self) -> int:
        windows = list(self._chunks.regions.values())
        windows += [window for entry in self._work.observe for window in entry.footprint]
        for key in self._work.chunks:
            passing = (source for source in self._unmade(key) if source not in self._to_store)
            windows += [self._windows[source][key[1]] for source in passing]
        self._count = len(windows)
        return sum(window.size for window in windows)

    def _advance(self, window: Window) -> None:
        """Progress is counted in windows, and estimated from the share of their pixels."""
        self._done += window.size
        self._progress(Progress(self._count * self._done // self._total, self._count))

    def _unmade(self, key: ChunkKey) -> list[str]:
        """The sources under a chunk whose observations cannot be read yet."""
        sources = (entry.source for entry in self._work.chunks[key])
        return [s for s in sources if not (self._scenes[s].observation or s in self._scratch)]

    async def run(self) -> None:
        scheduler, keys = self.scheduler, _in_order_of_overviews(self._work.chunks)
        async with scheduler.running():
            if self._to_store and not (keys and self._can_hold(keys)):
                await self._warp({source: [] for source in self._to_store})
                scheduler.blocks.close()
                scheduler.pool.trim()
                return_freed_memory()
            for block in self._blocks(keys):
                await self._composite_block(block)
            await self._warp({source: [] for source in self._to_store})
            for key in _in_order_of_overviews(self._work.staged):
                await scheduler.turn()
                scheduler.start(partial(self._chunks.take_staged, key), [])

    def _can_hold(self, keys: Sequence[ChunkKey]) -> bool:
        """Whether all these chunks' stacks fit on the device while their scenes are warped."""
        total = 0
        for key in keys:
            stack = self._whole_stack(key)
            total += stack.size
            if total + sum(stack.work_sizes) > self._room or not self._planner.fits(stack):
                return False
        return True

    def _blocks(self, keys: Sequence[ChunkKey]) -> Iterator[Sequence[ChunkKey]]:
        """Halves a set of chunks until a part needs no warp, can be held, or is a single chunk."""
        if len(keys) <= 1 or not any(map(self._unmade, keys)) or self._can_hold(keys):
            yield keys
            return
        places = np.array([(step, *index) for step, index in keys])
        spread = np.ptp(places, axis=0)
        along = places[:, 0 if spread[0] else np.argmax(spread)]
        is_first = 2 * along <= along.min() + along.max()
        for half in (is_first, ~is_first):
            yield from self._blocks([keys[n] for n in np.flatnonzero(half).tolist()])

    async def _composite_block(self, keys: Sequence[ChunkKey]) -> None:
        unmade: defaultdict[str, list[Index]] = defaultdict(list)
        for key in keys:
            for source in self._unmade(key):
                unmade[source].append(key[1])
        if unmade and self._can_hold(keys):
            await self._composite_held(keys, unmade)
            return
        await self._warp(unmade)
        for key in keys:
            for stack in self._planner.stacks(key[0], self._chunks.regions[key], self._pieces(key)):
                await self._compositor.start(stack)
        if self._scratch:
            await self.scheduler.drain()
            self._scratch.clear()
            self._spool = _spool()

    async def _composite_held(
        self, keys: Sequence[ChunkKey], unmade: Mapping[str, Sequence[Index]]
    ) -> None:
        places: dict[str, dict[Index, Place]] = {source: {} for source in unmade}
        self._queue(unmade, places)
        stacks = [self._whole_stack(key) for key in keys]
        await self.scheduler.drain()  # so that the last block's buffers can be reused
        leases = [await self.scheduler.take({}, [stack.size]) for stack in stacks]
        for stack, lease in zip(stacks, leases, strict=True):
            for piece, start in stack.starts.items():
                if not piece.read:
                    place = Place(lease.buffers[0], start, piece.window, self._composite.inputs)
                    places[piece.scene][chunk_of(piece.window)] = place
        await self.warper.run()
        for stack, lease in zip(stacks, leases, strict=True):
            await self._compositor.start(stack, lease)

    async def _warp(self, needed: Mapping[str, Sequence[Index]]) -> None:
        if needed:
            self._queue(needed, {})
            await self.warper.run()

    def _queue(
        self, needed: Mapping[str, Sequence[Index]], places: Mapping[str, Mapping[Index, Place]]
    ) -> None:
        """Scenes are warped onto the chunks that need them, or whole if they are to be stored."""
        entries = sorted((self._scenes[source] for source in needed), key=_in_order_of_place)
        self.warper.queue(
            self._warp_of(entry, needed[entry.source], places.get(entry.source))
            for entry in entries
        )

    def _warp_of(
        self, entry: SceneRecord, chunks: Sequence[Index], places: Mapping[Index, Place] | None
    ) -> Warp:
        is_stored = entry.source in self._to_store
        if is_stored:
            windows = entry.footprint
            sink: _Sink | None = _Sink(entry, _spool(), self._store)
        else:
            windows = [self._windows[entry.source][index] for index in sorted(chunks)]
            sink = _Sink(entry, self._spool, self._keep_for_now) if places is None else None
        is_last_use = windows == entry.footprint

        def plan(stack: ExitStack) -> Warping:
            warping = self._sources.warping(self._work.design, entry, windows, is_stored, stack)
            if is_last_use:
                self._sources.forget(entry.source)
            if sink:
                sink.begin(warping)
            return warping

        findings = Intermediates() if is_last_use else self._findings
        return Warp(plan, sink, {} if places is None else places, findings)

    def _store(self, entry: SceneRecord, draft: Draft) -> None:
        observation, parts = draft.finished()
        self._staging.put_large(observation.key, observation.size, parts)
        self._scenes[entry.source] = entry.changed(observation=observation)
        self._to_store.discard(entry.source)
        self._journal.observed(entry.source, observation)

    def _keep_for_now(self, entry: SceneRecord, draft: Draft) -> None:
        self._scratch[entry.source] = draft

    def _whole_stack(self, key: ChunkKey) -> Stack:
        return self._planner.stack(key[0], self._chunks.regions[key], self._pieces(key))

    def _pieces(self, key: ChunkKey) -> list[Piece]:
        calendar = self._work.design.calendar
        return [
            Piece(
                scene=entry.source,
                window=self._windows[entry.source][key[1]],
                time=calendar.days_into_period(entry.datetime),
                overpass=entry.overpass,
                read=self._reader(entry.source),
            )
            for entry in self._work.chunks[key]
        ]

    def _reader(self, source: str) -> ReadPiece | None:
        if source in self._scratch:
            return self._scratch[source].read
        return partial(self._read_stored, source) if self._scenes[source].observation else None

    def _read_stored(self, source: str, window: Window, out: Mapping[str, Array]) -> None:
        """Keeps the heads of the observations that were read last, for the chunks beside."""
        with self._lock:
            stored = self._stored.pop(source, None)
        if not stored:
            stored = StoredObservation(self._scenes[source], self._staging.read)
        with self._lock:
            self._stored[source] = stored
            if len(self._stored) > OPEN_OBSERVATIONS:
                self._stored.popitem(last=False)
        stored.read(self._composite.inputs.layers, window, out)


def _spool() -> Spool:
    return Spool("observations", IN_MEMORY)


def _in_order_of_place(entry: SceneRecord) -> tuple[int, int, int, str]:
    """Neighbours follow one another, so a map or a DEM that they share is still on the device."""
    row, col, height, width = bounding(entry.footprint)
    middle = col + width // 2
    return middle // (CHUNK // 2), (row + height // 2) // (CHUNK // 2), middle, entry.source


def _in_order_of_overviews(keys: Iterable[ChunkKey]) -> list[ChunkKey]:
    """The quarters of each overview's chunk follow one another, so few wait for the others."""

    def place(key: ChunkKey) -> tuple[int, int]:
        step, (row, col) = key
        return step, 2 * int(f"{row:b}", 4) + int(f"{col:b}", 4)

    return sorted(keys, key=place)
