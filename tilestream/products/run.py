"""One scene through one recipe: from the user's options to a plan, and from the plan to a store."""

import math
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

from tilestream.device.context import Context, open_context
from tilestream.device.discovery import choose_several
from tilestream.engine.events import Progress, Stats
from tilestream.engine.intermediates import Intermediates
from tilestream.engine.passes import SceneRun, run_scene
from tilestream.engine.scheduler import Scheduler
from tilestream.engine.threads import usable_cores
from tilestream.engine.tiles import TileSink
from tilestream.engine.timeline import TRACE_SIGNATURE, Timeline
from tilestream.io.readers.open_scene import import_reader, open_scene
from tilestream.io.readers.rasters.ancillary import AncillaryFiles
from tilestream.io.settings import parse_setting
from tilestream.io.storage.locations import is_url, report_file
from tilestream.io.writers.zarr_metadata import StoreDescription, describe_input
from tilestream.kernels.registry import Registry
from tilestream.model.errors import InputError
from tilestream.model.layer import CHUNK
from tilestream.model.recipe import Recipe, load_recipe
from tilestream.model.scene import Scene
from tilestream.model.units import parse_size
from tilestream.plan.graph import Graph
from tilestream.plan.memory import Limits, check_tile
from tilestream.plan.planner import Plan, make_plan
from tilestream.plan.resolve.resolver import resolve
from tilestream.products.options import Options

MAX_LOCAL_THREADS = 16  # by default, however many cores there are
REMOTE_THREADS = 16  # by default, where a run reads or writes over a network
Listener = Callable[[Progress], object]


class Setup:
    """The options, checked and made ready for any number of scenes.

    `scenes_at_once` is how many scenes will share the default budget of device memory. A process
    that only plans for others to compute passes `with_devices=False`, and then needs no device.

    Attributes
    ----------
    recipe, registry
        The recipe with the user's expressions, and the kernels with the user's plugins.
    outputs
        The names that the user asks for; None for the recipe's.
    settings
        The user's settings as typed values, by their names in lower case.
    contexts, context, limits
        Each device's context, the first of them, and what a plan must fit. They are set only
        `with_devices`.
    timeline
        Where the time goes, for `Stats` and for a trace.
    """

    def __init__(
        self, options: Options, scenes_at_once: int = 1, with_devices: bool = True
    ) -> None:
        self.options = options
        if isinstance(options.recipe, Recipe):
            self.recipe = options.recipe
        else:
            self.recipe = load_recipe(str(options.recipe), options.expressions)
        self.registry = Registry(options.plugins)
        check_tile(options.tile)
        memory = None if options.memory is None else parse_size(options.memory)
        if with_devices:
            self.contexts = [open_context(device) for device in choose_several(options.device)]
            self.context = self.contexts[0]
            self.limits = self._limits(memory, scenes_at_once)
        self._trace = (
            None if options.trace is None else report_file("trace", options.trace, TRACE_SIGNATURE)
        )
        self.timeline = Timeline(keep=self._trace is not None)
        self.outputs = None if options.outputs is None else name_list("outputs", options.outputs)
        # Not strictly: text that looks like a file with options may be a plugin's own notation.
        self.settings = {
            name.strip().lower(): parse_setting(name, value, strict=False)
            for name, value in options.settings.items()
        }

    def _limits(self, memory: int | None, scenes_at_once: int) -> Limits:
        """Return the limits of the weakest device, since every device follows the one plan."""
        contexts = self.contexts
        if memory is None:
            memory = min(context.default_budget(scenes_at_once) for context in contexts)
        return Limits(
            budget=min(memory, *(context.device.memory for context in contexts)),
            largest_buffer=min(context.largest_buffer for context in contexts),
            copies=max(context.copies for context in contexts),
            tile=self.context.tuning.tile or CHUNK,
        )

    @property
    def device_labels(self) -> list[str]:
        """Each device's name with its driver. These decide a result's last bits."""
        return [f"{context.device.name} {context.device.driver}" for context in self.contexts]

    @property
    def devices_label(self) -> str:
        """All the devices and drivers in one text.

        A store is resumed only under the same, since devices differ in their last bits.
        """
        return " + ".join(self.device_labels)

    def is_shared(self, context: Context) -> bool:
        """Return whether a device is handed host memory, rather than sent copies."""
        mode = self.options.transfer
        return context.device.shares_host_memory if mode == "auto" else mode == "shared"

    def graph(
        self, scene: Scene, outputs: Sequence[str] | None, ancillary: AncillaryFiles
    ) -> Graph:
        """Resolve the recipe and the settings on one scene."""
        return resolve(self.recipe, scene, outputs, self.settings, self.registry, ancillary)

    def threads(self, remote: bool) -> int:
        """Return how many tiles to have under way at once.

        A thread that waits for the device or for a network needs no core, so there are more
        threads than cores.
        """
        if self.options.threads:
            return self.options.threads
        if remote:
            return REMOTE_THREADS
        return self.context.tuning.threads or min(usable_cores() + 1, MAX_LOCAL_THREADS)

    def scheduler(self, context: Context, remote: bool, waiting: int = 0) -> Scheduler:
        """Make the scheduler of one device, which admits `waiting` more tasks than threads."""
        shared = self.is_shared(context)
        threads = self.threads(remote)
        return Scheduler(context, self.limits.budget, shared, threads, waiting, self.timeline)

    def stop_clock(self, stats: Stats, began: float) -> None:
        """Fill in the times of a run that `began` at that `perf_counter`, and save any trace."""
        stats.seconds = time.perf_counter() - began - stats.compile_seconds
        self.timeline.fill_stats(stats)
        if self._trace:
            self.timeline.save(self._trace)


def name_list(option: str, names: Sequence[str] | str) -> list[str]:
    """Return the distinct names in a list, or between commas, in lower case. Refuse none at all."""
    listed = names.split(",") if isinstance(names, str) else names
    cleaned = [name.strip().lower() for name in listed if name.strip()]
    if not cleaned:
        raise InputError(f"{option} is empty; name at least one")
    return list(dict.fromkeys(cleaned))


def _ignore_progress(progress: Progress) -> None:
    pass


@dataclass(frozen=True)
class PlannedRun:
    """An open scene with its plan. `opened_at` is the `perf_counter` from which it is timed."""

    scene: Scene
    plan: Plan
    setup: Setup
    opened_at: float

    def describe(self) -> StoreDescription:
        """Describe the product as far as is known before the run."""
        inputs = {read.name: describe_input(read.band) for read in self.plan.graph.reads}
        origin = {**self.plan.graph.record, "inputs": inputs}
        return StoreDescription("product", self.scene, self.plan.layers, origin, findings={})

    def runs(self, remote: bool) -> list[SceneRun]:
        """Make a run for each device. They share what one pass leaves for the next.

        `remote` says that the run reads or writes over a network, which takes more threads.
        """
        intermediates = Intermediates()
        return [
            SceneRun(self.setup.scheduler(context, remote), self.plan, intermediates)
            for context in self.setup.contexts
        ]

    async def execute(
        self,
        sink: TileSink,
        description: StoreDescription,
        progress: Listener | None,
        remote: bool = False,
    ) -> tuple[StoreDescription, Stats]:
        """Run the plan into `sink`, and add the scene's statistics and warnings to the description.

        `remote` says that the sink is at a URL.
        """
        inputs = description.origin["inputs"].values()
        runs = self.runs(remote=remote or any(is_url(raster["source"]) for raster in inputs))
        stats = await run_scene(runs, sink, progress or _ignore_progress)

        graph = self.plan.graph
        statistics = {}
        for name, result in graph.statistics.items():
            if not result.output.table:  # only single numbers are recorded
                value = runs[0].statistics[result]
                statistics[name] = value if math.isfinite(value) else None  # JSON has no NaN
        findings = {"statistics": statistics, "warnings": [*graph.warnings, *runs[0].warnings]}
        return replace(description, findings=findings), stats

    async def statistics(self, progress: Listener | None) -> tuple[dict[str, Any], Stats]:
        """Run the reductions and make no product. Results go by the kernels' own output names."""
        runs = self.runs(
            remote=any(is_url(read.band.raster.name) for read in self.plan.graph.reads)
        )
        stats = await run_scene(runs, None, progress or _ignore_progress)
        return {result.output.name: value for result, value in runs[0].statistics.items()}, stats

    def stop_clock(self, stats: Stats) -> None:
        """Fill in the run's times, and save any trace."""
        self.setup.stop_clock(stats, self.opened_at)


def prepare(source: Any, options: Options, stack: ExitStack) -> PlannedRun:
    """Open the scene and plan the run. The scene stays readable until `stack` closes."""
    setup = Setup(options)
    import_reader(source)  # before the clock starts
    opened_at = time.perf_counter()
    if isinstance(source, Scene):
        scene = source
    else:
        scene = open_scene(source, stack, options.sensor, options.bands)
    graph = setup.graph(scene, setup.outputs, AncillaryFiles(stack))
    plan = make_plan(graph, options.dtype == "packed", options.tile, setup.limits)
    return PlannedRun(scene, plan, setup, opened_at)
