"""This module opens scenes and products as the sources of a mosaic's variables."""

import json
import threading
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

from tilestream.io.readers.open_scene import open_scene
from tilestream.io.readers.rasters.ancillary import AncillaryFiles
from tilestream.io.readers.registry import installed_readers, version_of
from tilestream.model.dates import parse_time
from tilestream.model.errors import InputError, SceneError, attributed_to_scene
from tilestream.model.grid import Grid, Window
from tilestream.model.recipe import Recipe, with_expressions
from tilestream.model.scene import Scene
from tilestream.model.text import validate
from tilestream.model.variable import Variable
from tilestream.mosaics.request import READER_OPTIONS, dump_recipe
from tilestream.mosaics.scenes.cache import OpenedSource, OpenSourceCache, estimate_host_bytes
from tilestream.mosaics.scenes.identity import scene_identity
from tilestream.mosaics.scenes.undated import undated_message, why_dates_are_needed
from tilestream.mosaics.scenes.variables import (
    QUALITY,
    choose_variables,
    describe_mismatch,
    graph_variables,
    has_quality,
    is_product,
    needed_by_reducers,
    product_settings,
    product_variables,
)
from tilestream.mosaics.scenes.warping import make_warp_plan
from tilestream.mosaics.storage.records import (
    DATASET_PREFIX,
    MosaicSpec,
    ObservationProvenance,
    ProcessingSpec,
    SceneRecord,
    digest,
)
from tilestream.plan.graph import Graph
from tilestream.plan.mosaic.layers import Composite, find_reducer
from tilestream.plan.mosaic.warp import WarpPlan
from tilestream.plan.resampling import find_resamplers
from tilestream.products.options import Options
from tilestream.products.run import Setup

SCENES_AT_ONCE = 4  # that the default budget of device memory is meant for

# The parameters of reducers that no setting gives: `percent` comes from a name such as `p90`, and
# `code` from the classes of the variable that is reduced.
_IMPLICIT_PARAMETERS = {"percent", "code"}


class UnopenedError(SceneError):
    """The error for a scene whose source is gone, or cannot be opened at all."""


@dataclass(frozen=True)
class SourcesConfig:
    """All that a process needs to open a mosaic's scenes. It can be sent to a worker.

    Attributes
    ----------
    processing
        The mosaic's recipe, settings, reducers and the like.
    variables
        The mosaic's variables. It is empty if they have yet to be discovered from a scene.
    quality
        The flags that observations keep where their scenes have them, or None if they keep none.
    options
        The options of a run, as the call gave them.
    """

    processing: ProcessingSpec
    variables: Sequence[Variable]
    quality: Variable | None
    options: Mapping[str, Any]


class _DiscoveredScene(NamedTuple):
    """A scene that was opened to discover the variables, and the stack that closes it."""

    scene: Scene
    stack: ExitStack


class Sources:
    """One process's access to the scenes of a mosaic. Several threads may open scenes at once.

    It can be used until `stack` closes. A process that warps nothing passes `with_devices=False`.

    Attributes
    ----------
    processing, variables, quality
        As in `SourcesConfig`. `discover_variables` sets the last two.
    addresses
        What the caller gave for each source. That may be more than the source says: a URL with its
        credentials, or a Dataset. Any other source is opened as it is recorded.
    setup
        The recipe, the kernels and the devices. Its settings are without those of the reducers.
    reducers, resamplers
        The kernels that composite the observations, and those that warp measured values.
    """

    def __init__(self, config: SourcesConfig, stack: ExitStack, with_devices: bool = True) -> None:
        self.processing = config.processing
        self.variables = config.variables
        self.quality = config.quality
        self.addresses: dict[str, Any] = {}
        self._options = config.options

        self.setup = Setup(_run_options(config), SCENES_AT_ONCE, with_devices=with_devices)
        registry = self.setup.registry
        settings = self.setup.settings
        self.reducers = [find_reducer(name, registry, settings) for name in self.processing.reduce]
        self.resamplers = find_resamplers(registry, self.processing.resampling)
        for name in self._reducer_settings():
            settings.pop(name, None)

        self._ancillary = AncillaryFiles(stack)
        self._cache = OpenSourceCache()
        # By source: that the scene which decided the mosaic's variables could not give them all.
        self._left_out_notes: dict[str, str] = {}
        self._discovered: dict[str, _DiscoveredScene] = {}  # by source, until `open` takes it
        self._discovered_lock = threading.Lock()
        stack.callback(self.close)

    def close(self) -> None:
        """Close every scene that is still open."""
        self._cache.close()
        while self._discovered:
            _, discovered = self._discovered.popitem()
            discovered.stack.close()

    # How scenes are processed

    @property
    def config(self) -> SourcesConfig:
        """What another device or process needs to open scenes alike, as discovered so far."""
        processing = self.processing.model_copy(update={"recipe": dump_recipe(self.setup.recipe)})
        return SourcesConfig(processing, self.variables, self.quality, self._options)

    @property
    def _is_packed(self) -> bool:
        """Whether values that have a range are stored as scaled 16-bit integers."""
        return self.processing.dtype == "packed"

    def _reducer_settings(self) -> set[str]:
        """Return the names of the settings that are for the reducers, and not for the recipe."""
        parameters = {name for reducer in self.reducers for name in reducer.parameters}
        return parameters - _IMPLICIT_PARAMETERS

    def composite(self, grid: Grid) -> Composite:
        """Describe the arrays that the reducers make of the variables, on the mosaic's grid."""
        mode = find_reducer("mode", self.setup.registry, {})  # for classes; it has no settings
        return Composite(grid, self.variables, self.reducers, mode, self._is_packed)

    @cached_property
    def processing_digest(self) -> str:
        """A digest of the options that observations depend on. Their provenance records it.

        It must not be used before `discover_variables`, which may replace the recipe.
        """
        processing = self.processing
        reducer_settings = self._reducer_settings()
        settings = {
            name: value
            for name, value in processing.settings.items()
            if name not in reducer_settings
        }
        facts = (dump_recipe(self.setup.recipe), settings, processing.dtype, processing.resampling)
        return digest(json.dumps(facts, sort_keys=True), 16)

    def provenance(self, recipe_kernels: Mapping[str, int], device: str) -> ObservationProvenance:
        """Return the provenance of an observation that is made now, on `device`.

        `recipe_kernels` has the version of each kernel that the recipe calls for its scene.
        """
        versions = dict(recipe_kernels)
        for kernel in self.resamplers:
            versions[kernel.name] = kernel.version
        return ObservationProvenance(
            method=self.processing_digest,
            variables=[variable.name for variable in self.variables],
            kernels=dict(sorted(versions.items())),
            device=device,
        )

    # Discovering the variables

    def discover_variables(
        self, source: str, reading: Mapping[str, Any], keep_recipe: bool
    ) -> None:
        """Set `variables` and `quality` from what one scene gives.

        If the scene is a product, its recipe becomes the mosaic's, unless `keep_recipe`.
        """
        with attributed_to_scene(source), ExitStack() as stack:
            scene = self._open_scene(source, reading, stack)
            if is_product(scene) and not keep_recipe:
                expressions = self.setup.options.expressions
                recipe = with_expressions(scene.provenance["recipe"], expressions)
                self.setup.recipe = validate(Recipe, recipe, source)
            outputs, graph = self._variables_of(scene, self.setup.outputs)
            if graph and graph.left_out_note:
                self._left_out_notes[source] = graph.left_out_note
            available = self._with_extra_variables(scene, outputs)
            # The scene stays open for its survey, so that it is opened only once.
            self._discovered[source] = _DiscoveredScene(scene, stack.pop_all())

        self.variables = choose_variables(list(outputs.values()), available, self.reducers)
        if QUALITY in available and QUALITY not in outputs:
            # Observations keep the flags even so, in case a rebuild's reducers need them.
            self.quality = available[QUALITY].model_copy(update={"stored": False})
        else:
            self.quality = outputs.get(QUALITY)

    def _with_extra_variables(
        self, scene: Scene, outputs: Mapping[str, Variable]
    ) -> Mapping[str, Variable]:
        """Return the outputs together with what the reducers need, and any flags."""
        extra_names = needed_by_reducers(self.reducers)
        if has_quality(scene):
            extra_names.add(QUALITY)
        extra_names -= outputs.keys()
        if not extra_names:
            return outputs
        variables, _ = self._variables_of(scene, [*outputs, *sorted(extra_names)])
        return variables

    def _variables_of(
        self, scene: Scene, names: Sequence[str] | None
    ) -> tuple[dict[str, Variable], Graph | None]:
        """Return some variables as a scene gives them, and the graph that computes them.

        Without `names`, they are the scene's default outputs. A product has no graph.
        """
        if is_product(scene):
            return product_variables(scene, self.setup.recipe, names), None
        graph = self.setup.graph(scene, names, self._ancillary)
        return graph_variables(graph, self._is_packed), graph

    # Opening scenes

    def open(self, source: str, reading: Mapping[str, Any], stack: ExitStack) -> OpenedSource:
        """Open a scene, unless it is open already. It stays readable until `stack` closes.

        `reading` has the sensor and the bands to read it with, if the user has named them.
        """
        opened = self._cache.acquire(source)
        if opened is None:
            with attributed_to_scene(source), ExitStack() as scene_stack:
                scene = self._open_scene(source, reading, scene_stack)
                opened = self._prepare(source, reading, scene)
                self._cache.add(source, opened, scene_stack.pop_all())
        stack.callback(self._cache.release, source)
        return opened

    def forget(self, source: str) -> None:
        """Close a scene as soon as it is not in use, since it will not be needed again."""
        self._cache.forget(source)

    def _open_scene(self, source: str, reading: Mapping[str, Any], stack: ExitStack) -> Scene:
        """Have a reader open a source, or take over the scene that discovery has left open."""
        with self._discovered_lock:
            discovered = self._discovered.pop(source, None)
        if discovered:
            stack.enter_context(discovered.stack)
            return discovered.scene

        if source.startswith(DATASET_PREFIX) and source not in self.addresses:
            raise UnopenedError(source, "it was given in memory")
        address = self.addresses.get(source, source)
        try:
            scene = open_scene(address, stack, reading.get("sensor"), reading.get("bands"))
        except InputError as error:
            raise UnopenedError(source, str(error)) from error
        if scene.kind == "mosaic":
            raise InputError(f"{source} is a mosaic; give the scenes that it was made from")
        return scene

    def _prepare(self, source: str, reading: Mapping[str, Any], scene: Scene) -> OpenedSource:
        """Check that a scene can join the mosaic, and make its record."""
        if not scene.datetime:
            # The mosaic's start is checked when the scene joins its catalog.
            reason = why_dates_are_needed(self.processing.period, None, self.reducers)
            if reason:
                raise InputError(undated_message(reason))
        variables, graph = self._observed_variables(scene)
        grid = graph.grid if graph else scene.bands[self.variables[0].name].grid
        if grid.crs is None:
            raise InputError("it has no CRS, so it cannot be placed on a map")

        if graph:  # a scene that the recipe is run on
            inputs = {read.name: read.band for read in graph.reads}
            bands = {}
            warnings = graph.warnings
            if source in self._left_out_notes:
                warnings += (self._left_out_notes[source],)
        else:  # a product, which holds the variables already
            inputs = {variable.name: scene.bands[variable.name] for variable in self.variables}
            bands = {variable.name: scene.bands[variable.name] for variable in variables}
            warnings = ()
            if self.setup.settings:
                warnings = (f"{scene.id} is a product already, so settings do not change it",)

        record = SceneRecord(
            id=scene.id,
            datetime=parse_time("its datetime", scene.datetime) if scene.datetime else None,
            source=source,
            identity=scene_identity(source, scene, grid, inputs, self.setup.settings),
            footprint=[],
            reading=dict(reading),
            processing=scene.processing,
            # Recorded, so that the catalog reads the same where the plugin is not installed.
            version=version_of(installed_readers().plugins, scene.id),
            overpass=scene.overpass,
            product={} if graph else product_settings(scene),
        )
        host_bytes = estimate_host_bytes(grid, inputs)
        return OpenedSource(record, grid, variables, bands, graph, warnings, host_bytes)

    def _observed_variables(self, scene: Scene) -> tuple[list[Variable], Graph | None]:
        """Return the variables of a scene's stored observation, and the graph that computes them.

        The scene must have each of the mosaic's variables in the same form. Flags that are not
        among those are optional: they are added only if the scene's agree with the mosaic's.
        """
        names = [variable.name for variable in self.variables]
        optional_quality = None
        if self.quality is not None and QUALITY not in names and has_quality(scene):
            optional_quality = self.quality
            names.append(QUALITY)

        in_scene, graph = self._variables_of(scene, names)
        for variable in self.variables:
            mismatch = describe_mismatch(variable, in_scene[variable.name])
            if mismatch:
                raise InputError(mismatch)

        observed = list(self.variables)
        if optional_quality and not describe_mismatch(optional_quality, in_scene[QUALITY]):
            observed.append(optional_quality)
            observed.sort(key=lambda variable: variable.name)
        return observed, graph

    # Warping

    def plan_warp(
        self,
        spec: MosaicSpec,
        record: SceneRecord,
        windows: Sequence[Window],
        is_stored: bool,
        stack: ExitStack,
    ) -> WarpPlan:
        """Open a scene until `stack` closes, and plan its warp onto some windows of its footprint.

        Flags that no reducer takes are warped only for an observation that `is_stored`.
        """
        opened = self.open(record.source, record.reading, stack)
        with attributed_to_scene(record.source):
            # A Dataset gets a new identity whenever it is opened, so that cannot be compared.
            if opened.record.identity != record.identity and not record.is_dataset:
                raise InputError("it, or an input of its recipe, has changed")
            return make_warp_plan(
                opened,
                opened.variables if is_stored else self.variables,
                grid=spec.grid,
                footprint=record.footprint,
                windows=windows,
                resamplers=self.resamplers,
                is_packed=self._is_packed,
                setup=self.setup,
            )


def _run_options(config: SourcesConfig) -> Options:
    """Return the options with which the recipe is run on each of a mosaic's scenes.

    The call's own settings come before the recorded ones, whose URLs have no credentials. The
    sensor and the bands are left out, since each scene has its own.
    """
    options = {name: value for name, value in config.options.items() if name not in READER_OPTIONS}
    options["recipe"] = validate(Recipe, config.processing.recipe, "the mosaic's recipe")
    options["settings"] = options.get("settings") or config.processing.settings
    options["dtype"] = config.processing.dtype
    return Options.of(options)
