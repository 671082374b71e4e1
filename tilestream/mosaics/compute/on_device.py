"""This module does a mosaic's work on one device: it warps scenes, and composites the observations.

An observation that is to be stored is made whole, in one run of its scene. One that is not is made
for a *block* of neighbouring chunks at a time. It reaches a chunk's stack in one of three ways:

- Where all the stacks of a block fit on the device, scenes are warped straight into them. Their
  values then come back to the host only if they are to be stored.
- Otherwise an observation that is stored is read from the mosaic, or from the staged files.
- And one that is not stored waits in *scratch* space on the host, until its chunk is done.

A *piece* is one observation's part of one chunk, so a stack has a piece for each scene under it.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from functools import partial

from tilestream.device.host import return_freed_memory
from tilestream.engine.compositor import Compositor
from tilestream.engine.events import Progress, Stats
from tilestream.engine.intermediates import Intermediates
from tilestream.engine.threads import block_on
from tilestream.engine.warp_tasks import WarpDestination
from tilestream.engine.warps import Warp, Warper
from tilestream.io.storage.locations import is_url
from tilestream.io.storage.spool import Spool
from tilestream.model.grid import Index, Window, bounding_window
from tilestream.model.layer import CHUNK, chunk_of
from tilestream.model.scene import Array
from tilestream.mosaics.compute.chunks import ChunkWriter
from tilestream.mosaics.compute.ordering import sort_by_place, sort_in_z_order, split_in_two
from tilestream.mosaics.compute.work import Journal, SceneWarnings, Work
from tilestream.mosaics.scenes.sources import Sources
from tilestream.mosaics.storage.observations import ObservationBuilder, ObservationCache
from tilestream.mosaics.storage.records import ChunkKey, SceneRecord
from tilestream.mosaics.storage.staging import Staging
from tilestream.plan.mosaic.stacks import Piece, ReadPiece, Stack, StackPlanner
from tilestream.plan.mosaic.warp import WarpPlan

MAX_HELD_HOST_BYTES = 160 << 20  # bytes of stacks, on a device that has no memory of its own
SPOOL_MEMORY_BYTES = 32 << 20  # of an observation that is being made; the rest waits in a file
LOCAL_AHEAD = 3  # scenes that are opened and planned before their turn
REMOTE_AHEAD = 12  # the same, if any of them is at a URL
OPEN_OBSERVATIONS = 256  # stored ones, whose heads are kept in memory
REMOTE_READERS = 16  # threads that read observations from a remote store

# The chunks that each scene must be warped onto, by its source.
_ChunksBySource = Mapping[str, Sequence[Index]]
# Where on the device a scene's values go, for each chunk whose stack is held there.
_Places = Mapping[Index, WarpDestination]


def run_on_device(
    work: Work,
    sources: Sources,
    staging: Staging,
    journal: Journal,
    progress: Callable[[Progress], object],
) -> tuple[Stats, SceneWarnings]:
    """Do some work on the device of `sources`, and stage all that it makes.

    The journal is told of each step that is staged. Return the stats and the recipe's warnings.
    """
    with ExitStack() as exit_stack:
        device_run = _DeviceRun(work, sources, staging, journal, progress, exit_stack)
        block_on(device_run.run)
    return device_run.scheduler.stats, device_run.warper.warnings


class _ObservationSink:
    """The sink of one scene's warp. It builds the observation, and gives it to `on_complete`."""

    def __init__(
        self,
        scene: SceneRecord,
        spool: Spool,
        on_complete: Callable[[SceneRecord, ObservationBuilder], None],
    ) -> None:
        self._scene = scene
        self._spool: Spool | None = spool
        self._on_complete = on_complete
        self._builder: ObservationBuilder | None = None

    def begin(self, warp_plan: WarpPlan) -> None:
        """Make ready for the warp's layers, which are known only once it has been planned."""
        assert self._spool
        layers = list(warp_plan.warped.layers.values())
        self._builder = ObservationBuilder(self._scene, layers, self._spool)

    def write(self, window: Window, values: Mapping[str, Array] | None) -> None:
        assert self._builder
        self._builder.write(window, values)

    def close(self) -> None:
        """Hand the observation on, and let go of its bytes, since the sink may live on."""
        assert self._builder
        self._on_complete(self._scene, self._builder)
        self._builder = None
        self._spool = None


class _WindowProgress:
    """A counter of progress through some windows, each of which is to be warped or composited.

    Windows are done in smaller parts, so how many are done is estimated from the share of pixels.
    """

    def __init__(self, windows: Sequence[Window], listener: Callable[[Progress], object]) -> None:
        self._listener = listener
        self._window_count = len(windows)
        self._total_pixels = sum(window.size for window in windows)
        self._done_pixels = 0

    def advance(self, part: Window) -> None:
        """Count a part of a window as done, and tell the listener."""
        self._done_pixels += part.size
        done = self._window_count * self._done_pixels // self._total_pixels
        self._listener(Progress(done, self._window_count))


class _DeviceRun:
    """One run of some work on one device. Its threads last until `exit_stack` closes."""

    def __init__(
        self,
        work: Work,
        sources: Sources,
        staging: Staging,
        journal: Journal,
        progress: Callable[[Progress], object],
        exit_stack: ExitStack,
    ) -> None:
        self._work = work
        self._sources = sources
        self._staging = staging
        self._journal = journal

        # All of these go by source. A scene's record is replaced once its observation is staged.
        self._scenes = work.scenes
        self._windows: dict[str, dict[Index, Window]] = {}  # its footprint, by chunk
        for source, scene in self._scenes.items():
            self._windows[source] = {chunk_of(window): window for window in scene.footprint}
        self._to_store = {scene.source for scene in work.to_observe}  # until each is staged
        self._scratch: dict[str, ObservationBuilder] = {}

        self._scratch_spool = _new_spool()
        self._stored = ObservationCache(staging.read, OPEN_OBSERVATIONS)
        self._intermediates = Intermediates()  # of the scenes that are warped block by block
        self._regions = {key: self._region(key) for key in work.chunks}
        advance = _WindowProgress(self._windows_to_compute(), progress).advance

        setup = sources.setup
        self._composite = sources.composite(work.spec.grid)
        self._writer = ChunkWriter(
            staging,
            self._composite.layers,
            work.spec.zarr_format,
            self._regions,
            work.staged,
            work.levels,
            journal.composited,
        )
        self._planner = StackPlanner(self._composite, setup.limits, setup.context.by_rows)
        # Stacks may take half of the memory, which leaves the rest for the warps into them.
        self._max_held_bytes = setup.limits.budget // 2
        if setup.context.device.shares_host_memory:
            self._max_held_bytes = min(self._max_held_bytes, MAX_HELD_HOST_BYTES)

        # A patch waits for its blocks of the scene, so more tasks are admitted than can work.
        waiting_tasks = setup.threads(remote=False) - 1
        self.scheduler = setup.scheduler(
            setup.context, remote=staging.is_remote, waiting=waiting_tasks
        )
        ahead = REMOTE_AHEAD if self._warps_remote_scenes() else LOCAL_AHEAD
        self.warper = exit_stack.enter_context(closing(Warper(self.scheduler, ahead, advance)))
        readers = exit_stack.enter_context(ThreadPoolExecutor(REMOTE_READERS, "tilestream"))
        self._compositor = Compositor(
            self.scheduler,
            self._composite,
            setup.options.tile,
            self._writer,
            advance,
            readers if staging.is_remote else None,
        )

    def _region(self, key: ChunkKey) -> Window:
        """Return the box around what the scenes cover of a chunk, which is what is composited.

        Without any scene, one pixel of fill stands for the chunk, so that it is still written.
        """
        _, (row, col) = key
        windows = [self._windows[scene.source][row, col] for scene in self._work.chunks[key]]
        if not windows:
            return Window(row * CHUNK, col * CHUNK, height=1, width=1)
        return bounding_window(windows)

    def _windows_to_compute(self) -> list[Window]:
        """Return every window that will be composited or warped, for counting progress."""
        windows = list(self._regions.values())
        for scene in self._work.to_observe:
            windows += scene.footprint
        for key in self._work.chunks:
            _, index = key
            for source in self._sources_to_warp(key):
                if source not in self._to_store:
                    windows.append(self._windows[source][index])
        return windows

    def _warps_remote_scenes(self) -> bool:
        return any(is_url(scene.source) for scene in self._scenes.values() if not scene.observation)

    def _sources_to_warp(self, key: ChunkKey) -> list[str]:
        """Return the sources under a chunk whose observations cannot be read yet."""
        sources = (scene.source for scene in self._work.chunks[key])
        return [source for source in sources if not self._is_readable(source)]

    def _is_readable(self, source: str) -> bool:
        return self._scenes[source].observation is not None or source in self._scratch

    async def run(self) -> None:
        """Make the observations, the composites and the overviews."""
        scheduler = self.scheduler
        keys = sort_in_z_order(self._work.chunks)
        async with scheduler.running():
            # Observations come first, unless they can be warped straight into their stacks.
            if self._to_store and not (keys and self._can_hold(keys)):
                await self._store_observations()
                # Compositing has no use for the warps' buffers.
                scheduler.blocks.close()
                scheduler.pool.trim()
                return_freed_memory()
            for block in self._split_into_blocks(keys):
                await self._composite_block(block)
            await self._store_observations()  # any that are under none of the chunks
            for key in sort_in_z_order(self._work.staged):
                await scheduler.wait_for_turn()
                scheduler.start(partial(self._writer.add_staged, key), reservations=[])

    # Compositing

    def _can_hold(self, keys: Sequence[ChunkKey]) -> bool:
        """Return whether all these chunks' stacks fit on the device while scenes are warped."""
        held_bytes = 0
        for key in keys:
            stack = self._whole_stack(key)
            held_bytes += stack.size
            if held_bytes + sum(stack.work_sizes) > self._max_held_bytes:
                return False
            if not self._planner.fits(stack):
                return False
        return True

    def _split_into_blocks(self, keys: Sequence[ChunkKey]) -> Iterator[Sequence[ChunkKey]]:
        """Halve a set of chunks until each part is one chunk, needs no warp, or can be held."""
        if len(keys) <= 1 or not any(map(self._sources_to_warp, keys)) or self._can_hold(keys):
            yield keys
            return
        for half in split_in_two(keys):
            yield from self._split_into_blocks(half)

    async def _composite_block(self, keys: Sequence[ChunkKey]) -> None:
        """Warp whatever a block of chunks lacks, and start to composite them."""
        to_warp: defaultdict[str, list[Index]] = defaultdict(list)
        for key in keys:
            _, index = key
            for source in self._sources_to_warp(key):
                to_warp[source].append(index)
        if to_warp and self._can_hold(keys):
            await self._composite_held_block(keys, to_warp)
            return

        await self._warp_to_host(to_warp)
        for key in keys:
            step, _ = key
            for stack in self._planner.stacks(step, self._regions[key], self._pieces(key)):
                await self._compositor.start(stack)
        if self._scratch:
            await self.scheduler.drain()  # since the stacks are read from the scratch space
            self._scratch.clear()
            self._scratch_spool = _new_spool()

    async def _composite_held_block(
        self, keys: Sequence[ChunkKey], to_warp: _ChunksBySource
    ) -> None:
        """Hold a block's stacks on the device, warp scenes into them, and start to composite."""
        # The scenes are planned while the buffers are awaited. Their places are filled in below.
        places: dict[str, dict[Index, WarpDestination]] = {source: {} for source in to_warp}
        self._queue_warps(to_warp, places)
        stacks = [self._whole_stack(key) for key in keys]
        await self.scheduler.drain()  # so that the last block's buffers can be reused
        # Each stack needs one buffer, and no block of any scene.
        reservations = [
            await self.scheduler.reserve(blocks={}, sizes=[stack.size]) for stack in stacks
        ]
        for stack, reservation in zip(stacks, reservations, strict=True):
            buffer = reservation.buffers[0]
            for piece, first_byte in stack.offsets.items():
                if not piece.read:  # its scene has yet to be warped
                    place = WarpDestination(
                        buffer, first_byte, piece.window, self._composite.inputs
                    )
                    places[piece.scene][chunk_of(piece.window)] = place
        await self.warper.run()
        for stack, reservation in zip(stacks, reservations, strict=True):
            await self._compositor.start(stack, reservation)

    def _whole_stack(self, key: ChunkKey) -> Stack:
        """Return a chunk's region as a single stack, whether or not that fits on the device."""
        step, _ = key
        return self._planner.stack(step, self._regions[key], self._pieces(key))

    def _pieces(self, key: ChunkKey) -> list[Piece]:
        """Return each scene's piece of a chunk, in order."""
        _, index = key
        calendar = self._work.spec.calendar
        return [
            Piece(
                scene=scene.source,
                window=self._windows[scene.source][index],
                time=calendar.days_into_period(scene.datetime),
                overpass=scene.overpass,
                read=self._reader(scene.source),
            )
            for scene in self._work.chunks[key]
        ]

    def _reader(self, source: str) -> ReadPiece | None:
        """Return what reads a scene's observation, or None if the scene has yet to be warped."""
        if source in self._scratch:
            return self._scratch[source].read
        if self._scenes[source].observation:
            return partial(self._read_stored, source)
        return None

    def _read_stored(self, source: str, window: Window, out: Mapping[str, Array]) -> None:
        observation = self._stored.open(self._scenes[source])
        observation.read(self._composite.inputs.layers, window, out)

    # Warping

    async def _store_observations(self) -> None:
        """Make and stage every observation that has yet to be stored."""
        # No chunks are named, since a stored observation is made for its whole footprint.
        await self._warp_to_host({source: [] for source in self._to_store})

    async def _warp_to_host(self, to_warp: _ChunksBySource) -> None:
        """Warp scenes into staged observations or into scratch space, and wait for them."""
        if to_warp:
            self._queue_warps(to_warp, places={})
            await self.warper.run()

    def _queue_warps(self, to_warp: _ChunksBySource, places: Mapping[str, _Places]) -> None:
        """Give the warper some scenes, with the places on the device of those that have any."""
        scenes = sort_by_place(self._scenes[source] for source in to_warp)
        self.warper.queue(
            self._warp_of(scene, to_warp[scene.source], places.get(scene.source))
            for scene in scenes
        )

    def _warp_of(self, scene: SceneRecord, chunks: Sequence[Index], places: _Places | None) -> Warp:
        """Describe the warp of a scene onto some chunks, or onto all if it is to be stored.

        `places` is None unless the stacks of those chunks are held on the device.
        """
        is_stored = scene.source in self._to_store
        sink = None
        if is_stored:
            windows = scene.footprint
            sink = _ObservationSink(scene, _new_spool(), self._stage_observation)
        else:
            windows = [self._windows[scene.source][index] for index in sorted(chunks)]
            if places is None:  # otherwise its values stay on the device, and need no sink
                sink = _ObservationSink(scene, self._scratch_spool, self._keep_in_scratch)
        is_only_warp = windows == scene.footprint  # no other block will need the scene

        def plan(exit_stack: ExitStack) -> WarpPlan:
            """Open the scene and plan its warp. The warper calls this in one of its threads."""
            spec = self._work.spec
            warp_plan = self._sources.plan_warp(spec, scene, windows, is_stored, exit_stack)
            if is_only_warp:
                self._sources.forget(scene.source)
            if sink:
                sink.begin(warp_plan)
            return warp_plan

        # A scene that is warped in parts keeps the results of its recipe's earlier passes.
        intermediates = Intermediates() if is_only_warp else self._intermediates
        # An empty `places` must be passed on as it is, since the caller has yet to fill it.
        return Warp(plan, sink, {} if places is None else places, intermediates)

    def _stage_observation(self, scene: SceneRecord, builder: ObservationBuilder) -> None:
        """Stage a complete observation, from where the chunks under it can then read it."""
        observation, parts = builder.finish()
        self._staging.put_large(observation.key, observation.size, parts)
        self._scenes[scene.source] = scene.replaced(observation=observation)
        self._to_store.discard(scene.source)
        self._journal.observed(scene.source, observation)

    def _keep_in_scratch(self, scene: SceneRecord, builder: ObservationBuilder) -> None:
        self._scratch[scene.source] = builder


def _new_spool() -> Spool:
    return Spool("observations", SPOOL_MEMORY_BYTES)
