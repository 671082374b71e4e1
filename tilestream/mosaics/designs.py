"""A mosaic's design: that of a new one, and that which `--rebuild` gives an old one."""

import json
from collections.abc import Mapping, Sequence
from contextlib import suppress
from datetime import date
from typing import Any

from tilestream.geometry import grids
from tilestream.geometry.footprint import enclosing_box
from tilestream.kernels.registry import Plugins, Registry
from tilestream.model.errors import InputError, SceneError
from tilestream.model.grid import Grid
from tilestream.model.recipe import RECIPE_FOLDER, Recipe, load_recipe, with_expressions
from tilestream.model.text import validate
from tilestream.model.variable import Variable
from tilestream.mosaics import variables
from tilestream.mosaics.open_scenes import Sources
from tilestream.mosaics.request import Request, dump
from tilestream.mosaics.storage.calendar import Calendar
from tilestream.mosaics.storage.records import (
    MosaicSpec,
    ObservationProvenance,
    ProcessingSpec,
    digest,
)
from tilestream.mosaics.survey import NewScene
from tilestream.plan.mosaic.layers import find_reducer

# The built-in recipes as they were in format 1, which does not say whether its recipe is one.
_FIRST_RECIPES = {
    "blocks": "edb01a0396c7b9a5",
    "emissivity": "7b3aa1a2f4408562",
    "fusion": "3abeafab6c7d9dfd",
    "indices": "41d8458a220f6cfa",
    "landsat-delivery": "86792daa9d9d1882",
    "landsat-standard": "e36e7bc62d1e87f0",
    "lst": "699c10df112a1bb7",
    "masks": "5850f1325867b36b",
    "tes": "ad6e766d7eb498d4",
}


def _recipe_digest(recipe: Mapping[str, Any]) -> str:
    """Of all but what `--expr` changes."""
    own = {key: value for key, value in recipe.items() if key not in ("expressions", "outputs")}
    return digest(json.dumps(own, sort_keys=True), 16)


def _is_built_in(recipe: Mapping[str, Any]) -> bool:
    """Whether a recipe is a built-in one, and not an edited copy that has kept its name."""
    name, found = recipe["name"], _recipe_digest(recipe)
    if found == _FIRST_RECIPES.get(name):
        return True
    is_known = name in (path.stem for path in RECIPE_FOLDER.glob("*.toml"))
    return is_known and found == _recipe_digest(dump(load_recipe(name)))


def _calendar(request: Request, period: str, earliest: date) -> Calendar:
    given = request.calendar(period)
    if given:
        return given
    return Calendar("all", None) if period == "all" else Calendar.around(period, earliest)


def _design(sources: Sources, grid: Grid, start: date | None, zarr_format: int) -> MosaicSpec:
    recipe = dump(sources.setup.recipe)
    method = {name: getattr(sources.method, name) for name in ProcessingSpec.model_fields}
    return MosaicSpec.model_validate(
        {
            **method,
            "recipe": recipe,
            "start": start,
            "crs": grid.crs,
            "transform": grid.transform,
            "shape": grid.shape,
            "variables": list(sources.variables),
            "zarr_format": zarr_format,
            "quality": sources.quality,
            "built_in": _is_built_in(recipe),
        }
    )


def new_design(request: Request, sources: Sources, arrivals: Sequence[NewScene]) -> MosaicSpec:
    """The first call's scenes give whatever it leaves out: the bounds and the start."""
    crs, resolution, grid = request.place()
    grids.check_scale(crs, resolution, min(arrival.pixel_size for arrival in arrivals))
    if not grid:
        boxes = []
        for arrival in arrivals:
            if arrival.boxes is None or not len(arrival.boxes):
                raise SceneError(arrival.entry.source, "no part of it has a place in that CRS")
            boxes.append(arrival.boxes)
        grid = grids.snapped_grid(crs, resolution, enclosing_box(boxes, crs))
    earliest = min(arrival.entry.datetime for arrival in arrivals).date()
    start = _calendar(request, sources.method.period, earliest).start
    return _design(sources, grid, start, request.zarr_format or 3)


def rebuilt_design(
    request: Request, sources: Sources, old: MosaicSpec, earliest: date | None
) -> MosaicSpec:
    """The old grid, with the call's method. `earliest` is the day of the mosaic's first scene.

    With another period, a start that came from the first scene comes from it again. One that the
    user chose is kept.
    """
    period, start = sources.method.period, old.start
    if request.start is not None or period != old.period:
        earliest = earliest or old.calendar.first_day(0)
        was_chosen = old.start and old.calendar != _calendar(Request(), old.period, earliest)
        if request.start is None and old.start and was_chosen:
            start = Calendar.around(period, old.start).start
        else:
            start = _calendar(request, period, earliest).start
    design = _design(sources, old.grid, start, old.zarr_format)
    if design.recipe == old.recipe and old.built_in:
        return design.model_copy(update={"built_in": True})
    return design


def rebuilt_method(request: Request, old: MosaicSpec, renews_recipe: bool) -> ProcessingSpec:
    """What the call names, and for the rest what the mosaic has.

    With `renews_recipe`, a built-in recipe is taken as it is today.
    """
    asked, options = request.method(), request.options
    recipe = old.recipe
    if "recipe" in options and request.conflicts(old).keys() & {"recipe"}:
        recipe = asked.recipe
    elif options.get("expressions") or renews_recipe:
        recipe = _renewed(old, options.get("expressions", {}), renews_recipe)
    return ProcessingSpec.model_construct(
        recipe=recipe,
        settings=asked.settings or old.settings,
        dtype=options.get("dtype", old.dtype),
        resampling=asked.resampling or old.resampling,
        reduce=old.reduce if request.reduce is None else asked.reduce,
        period=old.period if request.period is None else asked.period,
    )


def _renewed(old: MosaicSpec, expressions: Mapping[str, str], renews: bool) -> dict[str, Any]:
    """The mosaic's recipe with further expressions. Its own stay, if the rest is renewed."""
    recipe = dict(old.recipe)
    is_built_in = _is_built_in(recipe) if old.built_in is None else old.built_in
    if renews and is_built_in:
        current = dump(load_recipe(recipe["name"]))
        formulas = current.get("expressions", {}) | recipe.get("expressions", {})
        recipe = current | {"outputs": recipe["outputs"], "expressions": formulas}
    return dump(validate(Recipe, with_expressions(recipe, expressions), "the mosaic's recipe"))


def without_unused_settings(
    method: ProcessingSpec, old: MosaicSpec, plugins: Plugins
) -> ProcessingSpec:
    """Takes out the parameters of the old reducers, unless the new ones have them too."""
    registry = Registry(plugins)
    unused: set[str] = set()
    for name in old.reduce:
        with suppress(InputError):  # its plugin need not be at hand any more
            unused |= find_reducer(name, registry, old.settings).parameters.keys()
    for name in method.reduce:
        unused -= find_reducer(name, registry, old.settings).parameters.keys()
    settings = {name: value for name, value in method.settings.items() if name not in unused}
    return method.model_copy(update={"settings": settings})


def outputs_of(design: MosaicSpec) -> list[Variable]:
    """The variables that were asked for, whether or not a reducer applies to them."""
    outputs = {variable.name: variable for variable in design.variables if variable.stored}
    if design.quality and design.quality.stored:
        outputs[design.quality.name] = design.quality
    return list(outputs.values())


def take_variables(sources: Sources, old: MosaicSpec) -> bool:
    """Gives the sources the old design's variables, if those will do for their reducers."""
    outputs = outputs_of(old)
    others = {v.name: v for v in (*old.variables, old.quality) if v}
    same_outputs = set(sources.setup.outputs or ()) == {variable.name for variable in outputs}
    if not same_outputs or variables.needed_by(sources.reducers) - others.keys():
        return False
    sources.variables = variables.chosen(outputs, others, sources.reducers)
    sources.quality = old.quality
    return True


def newer_kernels(versions: Mapping[str, int], sources: Sources) -> list[str]:
    """Those of these kernels that now have another version."""
    newer = []
    for name, version in versions.items():
        with suppress(InputError):  # a plugin is needed only when a scene is read
            if sources.setup.registry[name].version != version:
                newer.append(name)
    return newer


def lacks_variables(making: ObservationProvenance | None, sources: Sources) -> bool:
    """Whether an observation lacks a variable that the reducers take, other than its flags."""
    needed = {variable.name for variable in sources.variables if variable.kind != "flags"}
    return making is not None and not needed <= set(making.variables)


def is_stale(making: ObservationProvenance | None, sources: Sources) -> bool:
    """Whether a scene's observation would be made otherwise today."""
    if making is None or making.method != sources.method_digest:
        return True
    return lacks_variables(making, sources) or bool(newer_kernels(making.kernels, sources))
