"""Schedules the warps of scenes onto a mosaic's grid.

Each scene streams once through its recipe and its warp. Its blocks are read or computed into a
panel, and each patch of the mosaic's grid is warped from there as soon as its blocks are ready.
This module admits those tasks in order. Their work is in `warp_tasks`.
"""

import asyncio
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

from tilestream.engine.intermediates import Intermediates
from tilestream.engine.launches import prepare_kernels
from tilestream.engine.panels import DevicePanel, PanelBlock
from tilestream.engine.passes import SceneRun, prefetch_tile, run_earlier_passes
from tilestream.engine.scheduler import Reservation, Scheduler, Task
from tilestream.engine.tiles import PassState
from tilestream.engine.warp_tasks import WarpDestination, WarpSink, WarpTasks
from tilestream.model.grid import Index, Window
from tilestream.model.scene import prefetch
from tilestream.plan.mosaic.warp import Panel, Patch, WarpPlan

MAX_PANEL_BYTES = 96 << 20  # of all the panels on the device at once, unless one alone is larger
PLANNING_THREADS = 2  # with more, the first scene would wait for those after it
PREFETCHED_PIXELS = 2 << 20  # of each scene that is waiting for its turn


@dataclass(frozen=True)
class Warp:
    """One scene to warp.

    Attributes
    ----------
    plan
        A function that opens the scene and plans its warp. The scene stays readable until the
        exit stack that the function is given closes.
    sink
        Where the results go on the host, if they are needed there.
    destinations
        Where the results go on the device, for those chunks that have such a destination.
    intermediates
        What the recipe's earlier passes leave. A later warp of the scene that is given the same
        object does not make those passes again.
    """

    plan: Callable[[ExitStack], WarpPlan]
    sink: WarpSink | None
    destinations: Mapping[Index, WarpDestination]
    intermediates: Intermediates


class _RecipePass(NamedTuple):
    """The last pass of a scene's recipe, which has been begun. Its tiles are the warp's blocks."""

    run: SceneRun
    state: PassState
    reservation: Reservation


class _PlannedScene(NamedTuple):
    """A scene that is open, and whose warp has been planned."""

    warp_plan: WarpPlan
    open_scene: ExitStack  # closes the scene


class _AdmittedPanel(NamedTuple):
    """A panel that may still be on the device."""

    release: Task  # gives back its buffers
    nbytes: int


class Warper:
    """Warps scenes one after another, with their tasks overlapping.

    Parameters
    ----------
    ahead
        The number of scenes that are opened and planned before their turn, in threads. The first
        of their bytes are fetched meanwhile too.
    advance
        Called in the event loop with the region of each patch that is done.

    Attributes
    ----------
    warnings
        The recipe's warnings, each as the name of a scene and a text.
    """

    def __init__(
        self, scheduler: Scheduler, ahead: int, advance: Callable[[Window], object]
    ) -> None:
        self._scheduler = scheduler
        self._ahead = ahead
        self._advance = advance
        self._span = scheduler.timeline.span
        self._planners = ThreadPoolExecutor(min(ahead, PLANNING_THREADS), "tilestream")
        self._unplanned: deque[Warp] = deque()
        self._planned: deque[tuple[Warp, Future[_PlannedScene]]] = deque()
        self._open_scenes: set[ExitStack] = set()
        self._panels: deque[_AdmittedPanel] = deque()
        self.warnings: list[tuple[str, str]] = []

    def close(self) -> None:
        """Stop planning, and close the scenes that a failure has left open.

        No task may be running.
        """
        self._planners.shutdown(cancel_futures=True)
        while self._open_scenes:
            self._open_scenes.pop().close()

    def queue(self, warps: Iterable[Warp]) -> None:
        """Queue warps, and begin to plan them. Their `destinations` may be set until `run`."""
        self._unplanned.extend(warps)
        self._plan_ahead()

    async def run(self) -> None:
        """Run the queued warps, and return once all are done and their sinks are closed."""
        while self._planned:
            warp, planning = self._planned.popleft()
            warp_plan, open_scene = await asyncio.wrap_future(planning)
            self._plan_ahead()
            await self._admit_scene(warp, warp_plan, open_scene)
        await self._scheduler.drain()

    def _plan_ahead(self) -> None:
        """Hand queued warps to the planning threads, until enough are ahead."""
        while self._unplanned and len(self._planned) < self._ahead:
            warp = self._unplanned.popleft()
            self._planned.append((warp, self._planners.submit(self._plan, warp)))

    def _plan(self, warp: Warp) -> _PlannedScene:
        """Open a scene, and return its warp's plan and the exit stack that closes the scene."""
        open_scene = ExitStack()
        self._open_scenes.add(open_scene)
        with self._span("read", "a scene's place"):
            warp_plan = warp.plan(open_scene)
            _prefetch_first_blocks(warp_plan)
        return _PlannedScene(warp_plan, open_scene)

    async def _admit_scene(self, warp: Warp, warp_plan: WarpPlan, open_scene: ExitStack) -> None:
        """Start all of a scene's tasks, in order, as memory comes free."""
        scheduler = self._scheduler
        recipe = await self._begin_recipe(warp_plan, warp.intermediates)
        code = warp_plan.code
        prepare = partial(prepare_kernels, [code.entry, code.blank])
        compute = await scheduler.compile(code.source, prepare)
        constants = await scheduler.upload_constants(code.constants.filled(statistics={}))
        work = WarpTasks(
            scheduler, warp_plan, compute, constants.buffers[0], warp.sink, warp.destinations
        )

        tasks = []
        for patch in warp_plan.patches_off_scene:  # those that the scene does not reach
            tasks.append(await self._admit_patch(work, panel=None, patch=patch, blocks=[]))
        for panel in warp_plan.panels:
            tasks.append(await self._admit_panel(work, recipe, panel))

        def close_scene() -> None:
            """Close the scene and its sink, once all the other tasks have ended."""
            self._open_scenes.discard(open_scene)
            open_scene.close()
            if warp.sink:
                with self._span("write", "an observation"):
                    warp.sink.close()

        reservations = [recipe.reservation, constants] if recipe else [constants]
        await scheduler.wait_for_turn()
        scheduler.start(close_scene, reservations, after=tasks)

    async def _begin_recipe(
        self, warp_plan: WarpPlan, intermediates: Intermediates
    ) -> _RecipePass | None:
        """Begin the last pass of a scene's recipe. Return None if there is nothing to compute.

        The earlier passes are made first, unless an earlier warp of the scene has made them.
        """
        source = warp_plan.source
        # A product has no recipe to run, and a scene that reaches no patch has no panels.
        if not source.plan or not warp_plan.panels:
            return None
        run = SceneRun(self._scheduler, source.plan, intermediates, source.name)
        if run.earlier_passes:
            # Saved arrays are found by their windows, so they serve only tiles of the same size.
            key = (source.name, run.layout.side)
            if key not in intermediates.statistics:
                await run_earlier_passes([run])
                values = [run.statistics[node] for node in run.statistic_nodes]
                intermediates.statistics[key] = values
                self.warnings += [(source.name, text) for text in run.warnings]
            # Each warp has a graph of its own, so values are matched to its nodes by position.
            values = intermediates.statistics[key]
            run.statistics = dict(zip(run.statistic_nodes, values, strict=True))
        state, reservation = await run.begin_pass(run.last_pass)
        return _RecipePass(run, state, reservation)

    async def _admit_panel(self, work: WarpTasks, recipe: _RecipePass | None, plan: Panel) -> Task:
        """Start the tasks of a panel's blocks and patches, and return the task that releases it.

        The panels of small scenes overlap one another. A large one waits for the buffers of
        those before it.
        """
        nbytes = sum(plan.sizes)
        while self._panels and nbytes + self._panel_bytes() > MAX_PANEL_BYTES:
            oldest = self._panels.popleft()
            await asyncio.wait([oldest.release])
        reservation = await self._scheduler.reserve(blocks={}, sizes=plan.sizes)
        panel = DevicePanel(plan, reservation.buffers)
        if recipe:
            recipe.run.expect(recipe.run.last_pass, _blocks_in_order(work.warp_plan, plan))

        patch_tasks = []
        for patch in plan.patches:
            blocks = []
            for window, index in work.warp_plan.blocks(patch).items():
                if window not in panel.blocks:
                    await self._admit_block(work, recipe, panel, window, index)
                blocks.append(panel.blocks[window])
            patch_tasks.append(await self._admit_patch(work, panel, patch, blocks))

        # This task has no work. It only holds the reservation until the patches are done.
        release = self._scheduler.start(lambda: None, [reservation], after=patch_tasks)
        self._panels.append(_AdmittedPanel(release, nbytes))
        return release

    def _panel_bytes(self) -> int:
        return sum(panel.nbytes for panel in self._panels)

    async def _admit_patch(
        self, work: WarpTasks, panel: DevicePanel | None, patch: Patch, blocks: list[PanelBlock]
    ) -> Task:
        """Start the task that warps a patch, once the `blocks` under it are in the panel."""
        reservation = await self._scheduler.reserve(blocks={}, sizes=work.warp_plan.sizes(patch))
        tie_buffer, results = reservation.buffers
        task = self._scheduler.start(
            partial(work.warp_patch, panel, patch, blocks, tie_buffer, results),
            [reservation],
            after=[block.tasks[0] for block in blocks],
            on_done=lambda _: self._advance(patch.region),
        )
        for block in blocks:
            block.tasks.append(task)
        return task

    async def _admit_block(
        self,
        work: WarpTasks,
        recipe: _RecipePass | None,
        panel: DevicePanel,
        window: Window,
        index: Index,
    ) -> None:
        """Start the task that computes or reads a block into `window` of a panel.

        It waits for all the tasks that use the blocks which it overwrites.
        """
        source = work.warp_plan.source
        overwritten = panel.pop_overwritten_by(window)
        earlier_tasks = [task for old_block in overwritten for task in old_block.tasks]
        block = PanelBlock()
        panel.blocks[window] = block

        # Past the seam of a raster that circles the globe, a block lies a turn further on in the
        # panel than in the scene. The panel's window is moved back by as much.
        scene_window = source.blocks[index]
        panel_window = panel.panel.window_holding(window).moved(right=scene_window.col - window.col)
        targets = {
            name: (panel.buffers[number], panel_window) for number, name in enumerate(source.bands)
        }

        if recipe:
            outputs = recipe.state.pass_.outputs
            task = await recipe.run.start_tile(
                recipe.state,
                index,
                partial(work.compute_block, block, targets),
                targets={outputs[name]: target for name, target in targets.items()},
                after=earlier_tasks,
            )
        else:  # the scene is a product, whose stored values are read
            pixels = source.blocks.largest.size
            sizes = [pixels * band.raster.dtype.itemsize for band in source.bands.values()]
            reservation = await self._scheduler.reserve(blocks={}, sizes=sizes)
            _prefetch_block(work.warp_plan, index)
            read = partial(work.read_block, block, scene_window, reservation.buffers, targets)
            task = self._scheduler.start(read, [reservation], after=earlier_tasks)
        block.tasks.append(task)


def _blocks_in_order(warp_plan: WarpPlan, panel: Panel) -> list[Index]:
    """Return the blocks of a panel, in the order in which they are made."""
    blocks: dict[Window, Index] = {}
    for patch in panel.patches:
        blocks |= warp_plan.blocks(patch)
    return list(blocks.values())


def _prefetch_first_blocks(warp_plan: WarpPlan) -> None:
    """Start to fetch the blocks that a warp needs first, up to about `PREFETCHED_PIXELS`."""
    if not warp_plan.panels:
        return
    pixels = 0
    for index in _blocks_in_order(warp_plan, warp_plan.panels[0]):
        if pixels >= PREFETCHED_PIXELS:
            break
        _prefetch_block(warp_plan, index)
        pixels += warp_plan.source.blocks[index].size


def _prefetch_block(warp_plan: WarpPlan, index: Index) -> None:
    """Start to fetch what one block is made from, where that is remote."""
    source = warp_plan.source
    if source.plan:
        first_pass = next(iter(source.plan.program.passes))
        prefetch_tile(source.plan.layout, first_pass, index)
        return
    for band in source.bands.values():
        prefetch(band.raster, source.blocks[index])
