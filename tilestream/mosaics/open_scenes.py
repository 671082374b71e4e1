"""Opens scenes and products as sources of a mosaic's variables, and keeps some of them open."""

import json
import threading
import uuid
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from tilestream.device.host import return_freed_memory
from tilestream.geometry.tie_points import Memo
from tilestream.io.readers.ancillary import AncillaryFiles
from tilestream.io.readers.open_scene import open_scene
from tilestream.io.readers.registry import installed_readers, version_of
from tilestream.model.dates import parse_time
from tilestream.model.errors import InputError, SceneError, attributed_to_scene
from tilestream.model.grid import Grid, Tiling, Window
from tilestream.model.recipe import Recipe, with_expressions
from tilestream.model.scene import Band, Scene
from tilestream.model.setting import FileRef, Settings
from tilestream.model.swath import Geometry, Swath
from tilestream.model.text import MAX_TEXT, validate
from tilestream.model.variable import Variable
from tilestream.mosaics import variables
from tilestream.mosaics.request import READING, dump
from tilestream.mosaics.storage.records import (
    DATASET_PREFIX,
    MosaicSpec,
    ObservationProvenance,
    ProcessingSpec,
    SceneRecord,
    digest,
)
from tilestream.mosaics.variables import QUALITY, is_product
from tilestream.plan.bundle import Bundle
from tilestream.plan.codegen.pack import band_of, variable_layer
from tilestream.plan.graph import Graph
from tilestream.plan.mosaic.layers import Composite, find_reducer
from tilestream.plan.mosaic.warp import WarpPlan, WarpSource, WarpTarget, block_side, share_of
from tilestream.plan.mosaic.warp_code import ResampledVariable
from tilestream.plan.planner import make_plan
from tilestream.plan.resampling import find_resamplers
from tilestream.products.options import Options
from tilestream.products.run import Setup

# Scenes that will be wanted again stay open, up to so many bytes of host memory. One that may hold
# files open counts as more than it takes, which bounds their number too.
OPEN_BYTES = 128 << 20
LOCAL_BYTES, REMOTE_BYTES = 4 << 20, 512 << 10


class UnopenedError(SceneError):
    """A scene's source is gone, or cannot be opened at all."""


@dataclass(frozen=True)
class Recipes:
    """All that a process needs to open a mosaic's scenes. It can be sent to a worker.

    `variables` is empty until they have been discovered. `quality` is the flags that observations
    keep where their scenes have them. `options` are those of a run.
    """

    method: ProcessingSpec
    variables: Sequence[Variable]
    quality: Variable | None
    options: Mapping[str, Any]


@dataclass(eq=False)
class OpenedSource:
    """A scene that is ready to be warped. `entry` has no footprint yet.

    `variables` are those that its observation will have. A product has them as `bands`, and
    another scene computes them by its `graph`.
    """

    entry: SceneRecord
    grid: Geometry
    variables: Sequence[Variable]
    bands: Mapping[str, Band]
    graph: Graph | None
    warnings: Sequence[str]
    weight: int
    stack: ExitStack = field(default_factory=ExitStack)
    users: int = 0
    is_wanted: bool = True
    memo: Memo = field(default_factory=dict)


class Sources:
    """The scenes of one mosaic, for one process.

    `addresses` has what the caller gave for a source, where that is more than is recorded: a URL
    with its credentials, or a Dataset.
    """

    def __init__(self, recipes: Recipes, stack: ExitStack, with_devices: bool = True) -> None:
        method = self.method = recipes.method
        self.variables = recipes.variables
        self.quality = recipes.quality
        self.addresses: dict[str, Any] = {}
        self._options = recipes.options

        options = {key: value for key, value in recipes.options.items() if key not in READING}
        options["recipe"] = validate(Recipe, method.recipe, "the mosaic's recipe")
        options["settings"] = options.get("settings") or method.settings
        options["dtype"] = method.dtype
        self.setup = Setup(Options.of(options), scenes_at_once=4, with_devices=with_devices)
        registry = self.setup.registry
        self.reducers = [
            find_reducer(name, registry, self.setup.settings) for name in method.reduce
        ]
        self.resampling = find_resamplers(registry, method.resampling)
        for name in self.reducer_settings:
            self.setup.settings.pop(name, None)

        self._supplier = AncillaryFiles(stack)
        self._lock = threading.RLock()
        self._open: dict[str, OpenedSource] = {}
        self._closed_bytes = 0
        self._discovered: dict[str, tuple[Scene, ExitStack]] = {}
        stack.callback(self.close)

    @property
    def recipes(self) -> Recipes:
        method = self.method.model_copy(update={"recipe": dump(self.setup.recipe)})
        return Recipes(method, self.variables, self.quality, self._options)

    @property
    def reducer_settings(self) -> set[str]:
        """The settings that are parameters of reducers, and not of the recipe."""
        return {name for each in self.reducers for name in each.parameters} - {"percent", "code"}

    @property
    def is_packed(self) -> bool:
        return self.method.dtype == "packed"

    def close(self) -> None:
        while self._open:
            self._open.popitem()[1].stack.close()
        while self._discovered:
            self._discovered.popitem()[1][1].close()

    def composite(self, grid: Grid) -> Composite:
        mode = find_reducer("mode", self.setup.registry, {})
        return Composite(grid, self.variables, self.reducers, mode, self.is_packed)

    @cached_property
    def method_digest(self) -> str:
        """Equal for mosaics that observe a scene alike. It is not to be used before `discover`."""
        method = self.method
        settings = {k: v for k, v in method.settings.items() if k not in self.reducer_settings}
        facts = dump(self.setup.recipe), settings, method.dtype, method.resampling
        return digest(json.dumps(facts, sort_keys=True), 16)

    def making(self, kernels: Mapping[str, int], device: str) -> ObservationProvenance:
        """How a scene is observed whose recipe calls these kernels."""
        used = {**kernels, **{kernel.name: kernel.version for kernel in self.resampling}}
        return ObservationProvenance(
            method=self.method_digest,
            variables=[variable.name for variable in self.variables],
            kernels=dict(sorted(used.items())),
            device=device,
        )

    def _scene(self, source: str, reading: Mapping[str, Any], stack: ExitStack) -> Scene:
        with self._lock:
            discovered = self._discovered.pop(source, None)
        if discovered:
            stack.enter_context(discovered[1])
            return discovered[0]
        if source.startswith(DATASET_PREFIX) and source not in self.addresses:
            raise UnopenedError(source, "it was given in memory")
        try:
            address = self.addresses.get(source, source)
            scene = open_scene(address, stack, *map(reading.get, READING))
        except InputError as error:
            raise UnopenedError(source, str(error)) from error
        if scene.kind == "mosaic":
            raise InputError(f"{source} is a mosaic; give the scenes that it was made from")
        return scene

    def discover(self, source: str, reading: Mapping[str, Any], keep_recipe: bool) -> None:
        """Takes the variables from one scene; and from a product, its recipe too."""
        with attributed_to_scene(source), ExitStack() as stack:
            scene = self._scene(source, reading, stack)
            if is_product(scene) and not keep_recipe:
                own = with_expressions(scene.provenance["recipe"], self.setup.options.expressions)
                self.setup.recipe = validate(Recipe, own, source)
            outputs = self._offered(scene, self.setup.outputs)[0]
            wanted = variables.needed_by(self.reducers)
            wanted |= {QUALITY} if _has_flags(scene) else set()
            wanted -= outputs.keys()
            others = self._offered(scene, [*outputs, *sorted(wanted)])[0] if wanted else {}
            self._discovered[source] = scene, stack.pop_all()  # so that it is opened only once
        self.variables = variables.chosen(list(outputs.values()), others, self.reducers)
        if QUALITY in others and QUALITY not in outputs:
            self.quality = others[QUALITY].model_copy(update={"stored": False})
        else:
            self.quality = outputs.get(QUALITY)

    def _offered(
        self, scene: Scene, names: Sequence[str] | None
    ) -> tuple[dict[str, Variable], Graph | None]:
        if is_product(scene):
            return variables.of_product(scene, self.setup.recipe, names), None
        graph = self.setup.graph(scene, names, self._supplier)
        return variables.of_graph(graph, self.is_packed), graph

    def open(self, source: str, reading: Mapping[str, Any], stack: ExitStack) -> OpenedSource:
        """The scene stays readable until `stack` closes."""
        with self._lock:
            opened = self._open.get(source)
            if opened:
                opened.users += 1
        if not opened:
            with attributed_to_scene(source), ExitStack() as own:
                opened = self._opened(source, reading, self._scene(source, reading, own))
                opened.stack = own.pop_all()
                opened.users = 1
            with self._lock:
                self._open[source] = opened
        stack.callback(self._leave, source)
        return opened

    def forget(self, source: str) -> None:
        """Closes a scene that is open, once its users have left: it will not be wanted again."""
        with self._lock:
            if source in self._open:
                self._open[source].is_wanted = False
                self._open[source].users += 1
                self._leave(source)

    def _leave(self, source: str) -> None:
        """Without room it is the latest that closes, since scenes are gone through in cycles."""
        with self._lock:
            opened = self._open[source]
            opened.users -= 1
            is_full = sum(each.weight for each in self._open.values()) > OPEN_BYTES
            if not opened.users and (is_full or not opened.is_wanted):
                self._open.pop(source).stack.close()
                self._closed_bytes += opened.weight
            if self._closed_bytes > OPEN_BYTES:
                self._closed_bytes = 0
                return_freed_memory()

    def _opened(self, source: str, reading: Mapping[str, Any], scene: Scene) -> OpenedSource:
        if not scene.datetime:
            raise InputError("it has no datetime, so it belongs to no period; add that attribute")
        names = [variable.name for variable in self.variables]
        adds_flags = self.quality is not None and QUALITY not in names and _has_flags(scene)
        offered, graph = self._offered(scene, [*names, QUALITY] if adds_flags else names)
        for variable in self.variables:
            fault = variables.difference(variable, offered[variable.name])
            if fault:
                raise InputError(fault)
        observed = list(self.variables)
        if self.quality and adds_flags and not variables.difference(self.quality, offered[QUALITY]):
            observed = sorted([*observed, self.quality], key=lambda variable: variable.name)

        grid = graph.grid if graph else scene.bands[names[0]].grid
        if grid.crs is None:
            raise InputError("it has no CRS, so it cannot be placed on a map")
        if graph:
            inputs = {read.name: read.band for read in graph.reads}
        else:
            inputs = {name: scene.bands[name] for name in names}
        warnings = graph.warnings if graph else ()
        if not graph and self.setup.settings:
            warnings = (f"{scene.id} is a product already, so settings do not change it",)

        entry = SceneRecord(
            id=scene.id,
            datetime=parse_time("its datetime", scene.datetime),
            source=source,
            identity=self._identity(source, scene, grid, inputs),
            footprint=[],
            reading=dict(reading),
            processing=scene.processing,
            # Recorded, so that the catalog reads the same where the plugin is not installed.
            version=version_of(installed_readers().plugins, scene.id),
            overpass=scene.overpass,
            product={} if graph else variables.product_settings(scene),
        )
        bands = (
            {} if graph else {variable.name: scene.bands[variable.name] for variable in observed}
        )
        return OpenedSource(entry, grid, observed, bands, graph, warnings, _weight(grid, inputs))

    def _identity(
        self, source: str, scene: Scene, grid: Geometry, inputs: Mapping[str, Band]
    ) -> str:
        """What changes when any input does. Mosaics record it, so its make-up must not change."""
        if source.startswith(DATASET_PREFIX):  # nothing tells whether its values have changed
            return uuid.uuid4().hex[:24]
        marks = sorted((name, band.raster.identity()) for name, band in inputs.items())
        files = () if is_product(scene) else _digests(self.setup.settings)
        moment = parse_time("its datetime", scene.datetime or "")
        facts = scene.id, scene.sensor, moment, grid.shape, _landmarks(grid), marks, files
        return digest(repr(facts))

    def warping(
        self,
        design: MosaicSpec,
        entry: SceneRecord,
        windows: Sequence[Window],
        is_stored: bool,
        stack: ExitStack,
    ) -> WarpPlan:
        """Plans the warp of a scene onto some windows of its footprint.

        Flags that no reducer takes are warped only for an observation that `is_stored`.
        """
        opened = self.open(entry.source, entry.reading, stack)
        setup = self.setup
        with attributed_to_scene(entry.source):
            if opened.entry.identity != entry.identity and not entry.is_dataset:
                raise InputError("it, or an input of its recipe, has changed")
            observed = opened.variables if is_stored else self.variables
            source = self._source(opened, observed)
            picking = find_resamplers(setup.registry, "nearest")
            resampled = {}
            for variable in observed:
                kernels = self.resampling if variable.kind == "values" else picking
                kernel = kernels.between(source.grid, design.grid)
                band = source.bands[variable.name]
                resampled[variable.name] = ResampledVariable(band, kernel, variable.range)
            warped = Bundle([variable_layer(design.grid, v, self.is_packed) for v in observed])
            target = WarpTarget(design.grid, warped, entry.footprint, windows)
            memo = _memo_of(source.grid, design.grid) if isinstance(source.grid, Grid) else None
            memo = opened.memo.setdefault(design.grid, {}) if memo is None else memo
            return WarpPlan(source, resampled, target, setup.options.tile, setup.limits, memo)

    def _source(self, opened: OpenedSource, observed: Sequence[Variable]) -> WarpSource:
        name, grid, limits = opened.entry.source, opened.grid, self.setup.limits
        side = block_side(grid, 4 * len(opened.variables), limits)
        if not opened.graph:
            bands = {variable.name: opened.bands[variable.name] for variable in observed}
            return WarpSource(name, grid, bands, Tiling.regular(grid.shape, (side, side)), side)
        plan = make_plan(opened.graph, self.is_packed, side, share_of(limits), opened.memo)
        layers = {layer.name: layer for layer in plan.layers}
        bands = {variable.name: band_of(layers[variable.name]) for variable in observed}
        return WarpSource(name, grid, bands, plan.layout.tiles, plan.layout.side, plan)


@lru_cache(maxsize=64)
def _memo_of(source: Grid, target: Grid) -> Memo:
    """Scenes on one grid, such as the dates of a tile, share what PROJ has found for it."""
    return {}


def _has_flags(scene: Scene) -> bool:
    return QUALITY in scene.bands or not is_product(scene)


def _weight(grid: Geometry, inputs: Mapping[str, Band]) -> int:
    """About how many bytes a scene holds while it is open."""
    if isinstance(grid, Swath):
        return LOCAL_BYTES + grid.lat.nbytes + grid.lon.nbytes
    is_remote = any(getattr(band.raster, "prefetch", None) for band in inputs.values())
    return REMOTE_BYTES if is_remote else LOCAL_BYTES


def _landmarks(grid: Geometry) -> list[str]:
    """A scene's coordinates can be corrected while its bands stay as they were."""
    rows, cols = np.meshgrid(*(np.linspace(0.5, side - 0.5, 5) for side in grid.shape))
    return [f"{value:.6f}" for value in np.ravel(grid.locate(cols, rows))]


def _digests(settings: Settings) -> list[str]:
    """Return digests of the small files that settings name, such as legends and tables.

    No raster's identity shows a change to those.
    """
    # A file with options, such as `file.csv,units=x`, is left out, and must stay so: the digests
    # are part of each stored scene's identity, and one more would make them all look changed.
    files = (setting for _, setting in sorted(settings.items()) if isinstance(setting, FileRef))
    paths = (Path(file.location) for file in files if not file.options)
    small = (p for p in paths if p.is_absolute() and p.is_file() and p.stat().st_size <= MAX_TEXT)
    return [sha256(path.read_bytes()).hexdigest() for path in small]
