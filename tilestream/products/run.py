"""One scene through one recipe: from the user's options to a plan, and from the plan to a store."""

import time
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, fields, replace
from typing import Any, Literal

from tilestream.device.context import Context, open_context
from tilestream.device.discovery import Devices, choose_several
from tilestream.engine.events import Progress, Stats
from tilestream.engine.intermediates import Intermediates
from tilestream.engine.passes import SceneRun, run_scene
from tilestream.engine.scheduler import Scheduler
from tilestream.engine.threads import cores
from tilestream.engine.tiles import Sink
from tilestream.engine.timeline import MARK, Timeline
from tilestream.io.readers.ancillary import AncillaryFiles
from tilestream.io.readers.open_scene import import_reader, open_scene
from tilestream.io.settings import parse_setting
from tilestream.io.storage.locations import Location, is_url, report_file
from tilestream.io.writers.zarr_metadata import Description, describe_input
from tilestream.kernels.registry import Plugins, Registry
from tilestream.model.errors import InputError, unknown
from tilestream.model.layer import CHUNK
from tilestream.model.recipe import Recipe, load_recipe
from tilestream.model.scene import Scene
from tilestream.model.units import parse_size
from tilestream.plan.graph import Graph
from tilestream.plan.memory import Limits, check_tile
from tilestream.plan.planner import Plan, make_plan
from tilestream.plan.resolve.resolver import resolve

MAX_THREADS = 256
Listener = Callable[[Progress], object]


@dataclass(frozen=True, kw_only=True)
class Options:
    recipe: Location | Recipe = "lst"
    outputs: Sequence[str] | str | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)
    expressions: Mapping[str, str] = field(default_factory=dict)
    sensor: Location | None = None
    bands: Mapping[str, Any] = field(default_factory=dict)
    plugins: Plugins = ()
    dtype: Literal["packed", "float32"] = "packed"
    device: Devices = None
    tile: int | None = None
    memory: str | int | None = None
    transfer: Literal["auto", "copy", "shared"] = "auto"
    threads: int | None = None
    trace: Location | None = None

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> "Options":
        for name in options.keys() - {option.name for option in fields(cls)}:
            raise TypeError(f"{name} is not an option; a recipe's inputs go in settings={{...}}")
        return cls(**options)

    def __post_init__(self) -> None:
        allowed = {"dtype": ("packed", "float32"), "transfer": ("auto", "copy", "shared")}
        for name, known in allowed.items():
            if getattr(self, name) not in known:
                raise unknown(name, str(getattr(self, name)), known)
        if self.threads is not None and not 1 <= self.threads <= MAX_THREADS:
            raise InputError(f"threads={self.threads} is outside 1-{MAX_THREADS}")


class Setup:
    """The options, checked and made ready for any number of scenes.

    A process that only plans for others to compute says so by `with_devices`, and then needs none.
    """

    def __init__(
        self, options: Options, scenes_at_once: int = 1, with_devices: bool = True
    ) -> None:
        self.options, recipe = options, options.recipe
        self.recipe = (
            recipe if isinstance(recipe, Recipe) else load_recipe(str(recipe), options.expressions)
        )
        self.registry = Registry(options.plugins)
        check_tile(options.tile)
        memory = None if options.memory is None else parse_size(options.memory)
        if with_devices:
            self.contexts = list(map(open_context, choose_several(options.device)))
            self.context = self.contexts[0]
            self.limits = self._limits(memory, scenes_at_once)
        self._trace = None if options.trace is None else report_file("trace", options.trace, MARK)
        self.timeline = Timeline(keep=bool(self._trace))
        self.outputs = None if options.outputs is None else names("outputs", options.outputs)
        self.settings = {
            name.strip().lower(): parse_setting(name, value, strict=False)
            for name, value in options.settings.items()
        }

    def _limits(self, memory: int | None, scenes_at_once: int) -> Limits:
        """Every device follows the one plan, so the least of them sets its limits."""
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
    def makers(self) -> list[str]:
        """Each device with its driver. These decide a result's last bits."""
        return [f"{context.device.name} {context.device.driver}" for context in self.contexts]

    @property
    def maker(self) -> str:
        """Devices differ in their last bits, so one does not finish what another began."""
        return " + ".join(self.makers)

    def is_shared(self, context: Context) -> bool:
        mode = self.options.transfer
        return context.device.shares_host_memory if mode == "auto" else mode == "shared"

    def graph(self, scene: Scene, outputs: Sequence[str] | None, supplier: AncillaryFiles) -> Graph:
        return resolve(self.recipe, scene, outputs, self.settings, self.registry, supplier)

    def threads(self, remote: bool) -> int:
        """A thread that waits for the device, or for a network, needs no core."""
        usual = self.context.tuning.threads or min(cores() + 1, 16)
        return self.options.threads or (16 if remote else usual)

    def scheduler(self, context: Context, remote: bool, waiting: int = 0) -> Scheduler:
        budget, shared = self.limits.budget, self.is_shared(context)
        return Scheduler(context, budget, shared, self.threads(remote), waiting, self.timeline)

    def stop_clock(self, stats: Stats, began: float) -> None:
        stats.seconds = time.perf_counter() - began - stats.compile_seconds
        self.timeline.sum_up(stats)
        if self._trace:
            self.timeline.save(self._trace)


def names(option: str, given: Sequence[str] | str) -> list[str]:
    listed = given.split(",") if isinstance(given, str) else given
    if not (found := [name.strip().lower() for name in listed if name.strip()]):
        raise InputError(f"{option} is empty; name at least one")
    return list(dict.fromkeys(found))


@dataclass(frozen=True)
class PlannedRun:
    scene: Scene
    plan: Plan
    setup: Setup
    opened_at: float

    def describe(self) -> Description:
        inputs = {read.name: describe_input(read.band) for read in self.plan.graph.reads}
        origin = {**self.plan.graph.record, "inputs": inputs}
        return Description("product", self.scene, self.plan.layers, origin, {})

    def runs(self, remote: bool) -> list[SceneRun]:
        """One for each device."""
        setup, findings = self.setup, Intermediates()
        return [SceneRun(setup.scheduler(c, remote), self.plan, findings) for c in setup.contexts]

    async def execute(
        self, sink: Sink, description: Description, progress: Listener | None, remote: bool = False
    ) -> tuple[Description, Stats]:
        """Runs the plan, and adds what it found to the description."""
        remote |= any(is_url(about["source"]) for about in description.origin["inputs"].values())
        runs = self.runs(remote)
        stats = await run_scene(runs, sink, progress or id)
        graph, run = self.plan.graph, runs[0]
        found = {
            name: run.statistics[result]
            for name, result in graph.statistics.items()
            if not result.output.table
        }
        findings = {
            "statistics": {name: v if abs(v) < float("inf") else None for name, v in found.items()},
            "warnings": [*graph.warnings, *run.warnings],
        }
        return replace(description, findings=findings), stats

    async def statistics(self, progress: Listener | None) -> tuple[dict[str, Any], Stats]:
        """Makes no product. Gives all that the reduces find, by the kernels' own names."""
        runs = self.runs(any(is_url(read.band.raster.name) for read in self.plan.graph.reads))
        stats = await run_scene(runs, None, progress or id)
        return {result.output.name: value for result, value in runs[0].statistics.items()}, stats

    def stop_clock(self, stats: Stats) -> None:
        self.setup.stop_clock(stats, self.opened_at)


def prepare(source: Any, options: Options, stack: ExitStack) -> PlannedRun:
    """Opens the scene and plans the run. The scene stays readable until `stack` closes."""
    setup = Setup(options)
    import_reader(source)
    opened_at = time.perf_counter()
    scene = (
        source
        if isinstance(source, Scene)
        else open_scene(source, stack, options.sensor, options.bands)
    )
    graph = setup.graph(scene, setup.outputs, AncillaryFiles(stack))
    plan = make_plan(graph, options.dtype == "packed", options.tile, setup.limits)
    return PlannedRun(scene, plan, setup, opened_at)
