"""Opens scenes and products as sources of a mosaic's variables, and keeps some of them open."""

import threading
from collections import defaultdict
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from datetime import datetime
from hashlib import sha256
from pathlib import Path
from typing import Any

import numpy as np

from tilestream.device.discovery import Device
from tilestream.device.host import return_freed_memory
from tilestream.geometry.ties import Memo
from tilestream.io.chunked import KEPT_BYTES
from tilestream.io.scenes import open_scene
from tilestream.io.supplier import Supplier
from tilestream.jobs import Options, Setup
from tilestream.model.dates import parse_time
from tilestream.model.errors import InputError, blaming, unknown
from tilestream.model.grid import Grid, Tiling
from tilestream.model.layer import Layer
from tilestream.model.recipe import Recipe, formulas, with_expressions
from tilestream.model.scene import Band, Computed, Scene
from tilestream.model.swath import Geometry, Swath
from tilestream.model.text import MAX_TEXT, validate
from tilestream.model.units import conversion
from tilestream.model.variable import CODING, Variable
from tilestream.mosaics.catalog import Design, Entry, Method
from tilestream.mosaics.request import READING
from tilestream.plan.composite import Composite, reducer
from tilestream.plan.graph import Graph, Read
from tilestream.plan.packing import layers
from tilestream.plan.planner import make_plan
from tilestream.plan.resampling import resamplers
from tilestream.plan.warping import Source, Warping, block_side, share

OPEN_BYTES = 320 << 20  # of host memory, for scenes that will be wanted again
LEAST_WEIGHT = 8 << 20


@dataclass(eq=False)
class Opened:
    id: str
    datetime: datetime
    identity: str
    grid: Geometry
    inputs: Mapping[str, Band]
    graph: Graph | None  # unless it is a product
    kernels: Mapping[str, int]
    warnings: Sequence[str]
    weight: int
    stack: ExitStack
    users: int = 0
    warping: Warping | None = None
    processing: str = ""


class Sources:
    """`variables` are found by `discover`, for a new mosaic, before anything is opened."""

    def __init__(self, method: Method, options: Mapping[str, Any], stack: ExitStack) -> None:
        recipe = validate(Recipe, method.recipe, "the mosaic's recipe")
        given = {key: value for key, value in options.items() if key not in READING}
        settings = given.get("settings") or method.settings
        chosen = given | {"recipe": recipe, "settings": settings, "dtype": method.dtype}
        self.method, self.setup = method, Setup(Options.of(chosen), scenes_at_once=4)
        registry = self.setup.registry
        self.reducers = [reducer(name, registry, self.setup.settings) for name in method.reduce]
        self.resampling = resamplers(registry, method.resampling)
        for name in {n for each in self.reducers for n in each.parameters} - {"percent", "code"}:
            self.setup.settings.pop(name, None)
        self.variables: Sequence[Variable] = method.variables if isinstance(method, Design) else ()
        self.addresses: dict[str, str] = {}  # with the credentials that are not recorded
        self._options = options
        self._supplier, self._lock = Supplier(stack), threading.RLock()
        self._memos: defaultdict[str, Memo] = defaultdict(dict)
        self._closed = 0
        self._open: dict[str, Opened] = {}
        stack.callback(self._close)

    def on(self, device: Device, design: Design, stack: ExitStack) -> "Sources":
        """For one of several devices, which each keep scenes of their own open."""
        own = Sources(design, {**self._options, "device": device, "trace": None}, stack)
        own.addresses, own.setup.timeline = self.addresses, self.setup.timeline
        return own

    def _close(self) -> None:
        while self._open:
            self._open.popitem()[1].stack.close()

    def composite(self, grid: Grid) -> Composite:
        mode = reducer("mode", self.setup.registry, {})
        return Composite(grid, self.variables, self.reducers, mode, self.method.dtype == "packed")

    @property
    def kernels(self) -> dict[str, int]:
        used = [*self.resampling, *(each.kernel for each in self.reducers)]
        return {kernel.name: kernel.version for kernel in used}

    def _scene(self, source: str, reading: Mapping[str, Any], stack: ExitStack) -> Scene:
        scene = open_scene(self.addresses.get(source, source), stack, *map(reading.get, READING))
        if scene.provenance.get("kind") == "mosaic":
            raise InputError(f"{source} is a mosaic; give the scenes that it was made from")
        return scene

    def discover(self, source: str, reading: Mapping[str, Any], keep_recipe: bool) -> None:
        """Takes the variables from one scene; and from a product, its recipe too."""
        asked = self.setup.outputs
        with blaming(source), ExitStack() as stack:
            scene = self._scene(source, reading, stack)
            if _is_product(scene) and not keep_recipe:
                own = with_expressions(scene.provenance["recipe"], self.setup.options.expressions)
                self.setup.recipe = validate(Recipe, own, source)
            found = self._offered(scene, asked)[0]
            needs = sorted({name for each in self.reducers for name in each.needs} - found.keys())
            extra = self._offered(scene, needs)[0] if needs else {}
        picks = any(each.name == "best" for each in self.reducers)
        chosen = [v for v in found.values() if v.kind != "flags" or (picks and v.name == "quality")]
        if all(variable.kind == "flags" for variable in chosen):
            raise InputError("flags alone cannot be composited; name other --outputs")
        if self.method.reduce == ["mode"] and any(v.kind == "values" for v in chosen):
            raise InputError("mode reduces only classes; add another reducer for the other outputs")
        chosen += [variable.model_copy(update={"stored": False}) for variable in extra.values()]
        self.variables = sorted(chosen, key=lambda variable: variable.name)

    def _offered(
        self, scene: Scene, names: Sequence[str] | None
    ) -> tuple[dict[str, Variable], Graph | None]:
        if not _is_product(scene):
            graph = self.setup.graph(scene, names, self._supplier)
            found = layers(graph, self.method.dtype == "packed")
            return {layer.name: _of_layer(graph, layer) for layer in found}, graph
        if (made_by := scene.provenance["recipe"]["name"]) != self.setup.recipe.name:
            raise InputError(f"it was made by the recipe {made_by}, not {self.setup.recipe.name}")
        recipes = self.setup.recipe.model_dump(include={"expressions"}), scene.provenance["recipe"]
        ours, used = (formulas(r.get("expressions", {}), names or scene.bands) for r in recipes)
        for name in sorted(n for n in {*ours, *used} if ours.get(n) != used.get(n)):
            raise InputError(
                f"its {name} is {used.get(name, 'no expression')}, and the mosaic's is "
                f"{ours.get(name, 'no expression')}"
            )
        for name in {*(names or ())} - scene.bands.keys():
            raise InputError(scene.unusable.get(name) or unknown("output", name, scene.bands))
        return {name: _of_band(scene, name) for name in names or scene.bands}, None

    def open(self, source: str, reading: Mapping[str, Any], stack: ExitStack) -> Opened:
        """It stays readable until `stack` closes."""
        with self._lock:
            if opened := self._open.get(source):
                opened.users += 1
        if not opened:
            with blaming(source), ExitStack() as own:
                opened = self._opened(self._scene(source, reading, own), own)
                opened.stack, opened.users = own.pop_all(), 1
            with self._lock:
                self._open[source] = opened
        stack.callback(self._leave, source)
        return opened

    def _leave(self, source: str) -> None:
        """The first to come are kept, since scenes are gone through in cycles."""
        with self._lock:
            opened = self._open[source]
            opened.users -= 1
            if not opened.users and sum(o.weight for o in self._open.values()) > OPEN_BYTES:
                self._open.pop(source).stack.close()
                self._closed += opened.weight
            if self._closed > OPEN_BYTES // 2:
                self._closed = 0
                return_freed_memory()

    def _opened(self, scene: Scene, stack: ExitStack) -> Opened:
        if not scene.datetime:
            raise InputError("it has no datetime, so it belongs to no period; add that attribute")
        wanted = [variable.name for variable in self.variables]
        offered, graph = self._offered(scene, wanted)
        for variable in self.variables:
            _check_alike(variable, offered[variable.name])
        grid = graph.grid if graph else scene.bands[wanted[0]].grid
        if grid.crs is None:
            raise InputError("it has no CRS, so it cannot be placed on a map")
        if graph:
            inputs = {read.name: read.band for read in graph.reads}
        else:
            inputs = {output: scene.bands[output] for output in wanted}
        marks = sorted((key, band.raster.identity()) for key, band in inputs.items())
        files = _digests(self.setup.settings) if graph else ()
        moment = parse_time("its datetime", scene.datetime)
        facts = scene.id, scene.sensor, moment, grid.shape, _landmarks(grid), marks, files
        identity = sha256(repr(facts).encode()).hexdigest()
        kernels = {s["kernel"]: s["version"] for s in (graph.record["steps"] if graph else ())}
        weight = len(inputs) * min(KEPT_BYTES, 2 * grid.window.size)  # chunks taken in part
        weight += 2 * grid.lat.nbytes if isinstance(grid, Swath) else 0
        warnings = graph.warnings if graph else ()
        if not graph and self.setup.settings:
            warnings = (f"{scene.id} is a product already, so settings do not change it",)
        weight = max(weight, LEAST_WEIGHT)
        parts = grid, inputs, graph, kernels, warnings, weight, stack
        return Opened(scene.id, moment, identity[:24], *parts, processing=scene.processing)

    def _source(self, name: str, opened: Opened) -> Source:
        grid, limits = opened.grid, self.setup.limits
        side = block_side(grid, 4 * len(self.variables), limits)
        if not opened.graph:
            return Source(name, grid, opened.inputs, Tiling.regular(grid.shape, (side, side)))
        plan = make_plan(
            opened.graph, self.method.dtype == "packed", side, share(limits), self._memos[name]
        )
        bands = {layer.name: _stand_in(layer) for layer in plan.layers}
        return Source(name, grid, bands, plan.layout.tiles, plan)

    def warping(
        self, design: Design, composite: Composite, entry: Entry, stack: ExitStack
    ) -> Warping:
        opened = self.open(entry.source, entry.reading, stack)
        with blaming(entry.source):
            if opened.identity != entry.identity:
                raise InputError("it, or an input of its recipe, has changed")
            if not opened.warping or opened.warping.composite is not composite:
                picking = resamplers(self.setup.registry, "nearest")
                by = {
                    v.name: self.resampling if v.kind == "values" else picking
                    for v in self.variables
                }
                time = design.calendar.days_into_period(entry.datetime)
                parts = self._source(entry.source, opened), entry.footprint, time, by
                memo = self._memos[entry.source].setdefault(composite.grid, {})
                opened.warping = Warping(composite, *parts, self.setup.limits, memo)
        return opened.warping


def _is_product(scene: Scene) -> bool:
    return scene.provenance.get("kind") == "product"


def _of_layer(graph: Graph, layer: Layer) -> Variable:
    attributes = {k: v for k, v in layer.attributes.items() if k != "ancillary_variables"}
    node, about = graph.outputs.get(layer.name, (None, None))
    if isinstance(node, Read):  # a raster that the recipe only passes on
        attributes |= node.band.meaning
        coded = (
            node.band.flag_scheme or (node.resampling and node.resampling.usual.name) == "nearest"
        )
        if coded and not attributes.keys() & {*CODING}:
            raise InputError(
                f"{layer.name} holds codes that cannot be blended, and names no classes"
            )
    return Variable(name=layer.name, attributes=attributes, range=about.range if about else None)


def _of_band(scene: Scene, name: str) -> Variable:
    band = scene.bands[name]
    attributes = {**band.meaning, **({"units": band.units} if band.units else {})}
    if band.raster.dtype == np.int16 and "flag_values" not in attributes:
        attributes |= {"scale_factor": band.scale, "add_offset": band.offset}
    span = scene.provenance.get("ranges", {}).get(name)
    return Variable(name=name, attributes=attributes, range=span)


def _check_alike(wanted: Variable, found: Variable) -> None:
    units = [variable.attributes.get("units") for variable in (found, wanted)]
    if all(units) and conversion(*map(str, units)) != (1.0, 0.0):
        raise InputError(f"its {wanted.name} is in {units[0]}, and the mosaic's in {units[1]}")
    if any(found.attributes.get(key) != wanted.attributes.get(key) for key in CODING):
        raise InputError(f"its {wanted.name} has other classes or flags than the mosaic's")


def _stand_in(layer: Layer) -> Band:
    scale, offset = layer.attributes.get("scale_factor", 1), layer.attributes.get("add_offset", 0)
    nodata = (layer.fill,) if layer.masks else ()
    return Band(Computed(layer.name, layer.dtype), layer.grid, scale, offset, nodata)


def _landmarks(grid: Geometry) -> list[str]:
    """A scene's coordinates can be corrected while its bands stay as they were."""
    rows, cols = np.meshgrid(*(np.linspace(0.5, side - 0.5, 5) for side in grid.shape))
    return [f"{value:.6f}" for value in np.ravel(grid.locate(cols, rows))]


def _digests(settings: Mapping[str, Any]) -> list[str]:
    """Of the legends and tables among them, whose changes no raster's identity shows."""
    paths = (Path(value) for _, value in sorted(settings.items()) if isinstance(value, str))
    small = (p for p in paths if p.is_absolute() and p.is_file() and p.stat().st_size <= MAX_TEXT)
    return [sha256(path.read_bytes()).hexdigest() for path in small]
