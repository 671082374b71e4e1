"""This module finds the variables that a mosaic takes from its scenes, and compares their forms."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tilestream.model.errors import InputError, unknown
from tilestream.model.layer import Layer
from tilestream.model.recipe import Recipe, formulas
from tilestream.model.scene import Scene
from tilestream.model.units import conversion
from tilestream.model.variable import CODING, Variable
from tilestream.plan.codegen.pack import product_layers
from tilestream.plan.graph import Graph, Read
from tilestream.plan.mosaic.layers import Reducer
from tilestream.plan.resolve.inputs import FACTS

QUALITY = "quality"  # the name of the variable that holds tilestream's flags

_NO_CONVERSION = (1.0, 0.0)  # the scale and offset between two spellings of the same units
_DATE_SUFFIXES = ("_day", "_apart")  # of the constants that are taken to follow a scene's date


def is_product(scene: Scene) -> bool:
    """Return whether a scene is a product, whose variables are read and not computed."""
    return scene.kind == "product"


def has_quality(scene: Scene) -> bool:
    """Return whether a scene can give flags. A recipe always can, but a product may lack them."""
    return QUALITY in scene.bands or not is_product(scene)


# The variables that a recipe computes


def graph_variables(graph: Graph, is_packed: bool) -> dict[str, Variable]:
    """Return the variables that a recipe makes of a scene, by name.

    `is_packed` says that those which have a range are stored as scaled 16-bit integers.
    """
    return {layer.name: _layer_variable(graph, layer) for layer in product_layers(graph, is_packed)}


def _layer_variable(graph: Graph, layer: Layer) -> Variable:
    """Describe one layer of a graph's product as a variable."""
    attributes = dict(layer.attributes)
    # It points to a product's `quality`, which a mosaic need not have.
    attributes.pop("ancillary_variables", None)
    if layer.name not in graph.outputs:  # as with `quality`
        return Variable(name=layer.name, attributes=attributes, range=None)

    node, output = graph.outputs[layer.name]
    if isinstance(node, Read):  # a raster that the recipe only passes on
        attributes |= node.band.cf_attributes
        takes_nearest = node.resampling is not None and node.resampling.usual.name == "nearest"
        holds_codes = bool(node.band.flag_scheme) or takes_nearest
        explains_codes = any(key in attributes for key in CODING)
        if holds_codes and not explains_codes:
            raise InputError(
                f"{layer.name} holds codes that cannot be blended, and names no classes"
            )
    return Variable(name=layer.name, attributes=attributes, range=output.range)


# The variables that a product holds


def product_variables(
    product: Scene, recipe: Recipe, names: Sequence[str] | None
) -> dict[str, Variable]:
    """Return these variables of a product by name, or all of them if none is named.

    The product must have been made by the mosaic's `recipe`.
    """
    names = names or list(product.bands)
    _check_recipe(product, recipe, names)
    missing = set(names) - product.bands.keys()
    if missing:
        name = min(missing)
        raise InputError(product.unusable.get(name) or unknown("output", name, product.bands))
    return {name: _band_variable(product, name) for name in names}


def _check_recipe(product: Scene, recipe: Recipe, names: Sequence[str]) -> None:
    """Refuse a product whose recipe has another name, or other formulas behind these variables."""
    product_recipe = product.provenance["recipe"]
    if product_recipe["name"] != recipe.name:
        raise InputError(f"it was made by the recipe {product_recipe['name']}, not {recipe.name}")

    expressions = recipe.model_dump(include={"expressions"}).get("expressions", {})
    in_mosaic = formulas(expressions, names)
    in_product = formulas(product_recipe.get("expressions", {}), names)
    for name in sorted(in_mosaic.keys() | in_product.keys()):
        if in_mosaic.get(name) != in_product.get(name):
            raise InputError(
                f"its {name} is {in_product.get(name, 'no expression')}, and the mosaic's is "
                f"{in_mosaic.get(name, 'no expression')}"
            )


def _band_variable(product: Scene, name: str) -> Variable:
    """Describe one band of a product as a variable, with its units and packing."""
    band = product.bands[name]
    attributes = dict(band.cf_attributes)
    if band.units:
        attributes["units"] = band.units
    is_packed = band.raster.dtype == np.int16 and "flag_values" not in attributes
    if is_packed:
        attributes["scale_factor"] = band.scale
        attributes["add_offset"] = band.offset
    valid_range = product.provenance.get("ranges", {}).get(name)
    return Variable(name=name, attributes=attributes, range=valid_range)


def product_settings(product: Scene) -> dict[str, Any]:
    """Return how a product was made: its choices, numbers, mask and the versions of its kernels.

    Numbers that come from the scene itself are left out, so that two products can be compared.
    """
    provenance = product.provenance
    settings = dict(provenance.get("choices", {}))
    for name, value in provenance.get("constants", {}).items():
        is_from_scene = name in FACTS or name.endswith(_DATE_SUFFIXES)
        if isinstance(value, float) and not is_from_scene:
            settings[name] = value
    settings["mask"] = ",".join(provenance.get("mask", ()))
    for step in provenance.get("steps", ()):
        settings[f"version of {step['kernel']}"] = step["version"]
    return settings


# The variables of a mosaic


def needed_by_reducers(reducers: Sequence[Reducer]) -> set[str]:
    """Return the names of the further variables that reducers look at, as `best` does at `ndvi`."""
    return {name for reducer in reducers for name in reducer.needs}


def choose_variables(
    outputs: Sequence[Variable], available: Mapping[str, Variable], reducers: Sequence[Reducer]
) -> list[Variable]:
    """Return a mosaic's variables: the outputs that can be composited, and what the reducers need.

    `available` must have each variable that a reducer needs, unless it is among the outputs. The
    result is sorted by name.
    """
    reducer_names = [reducer.name for reducer in reducers]
    chosen = {}
    for variable in outputs:
        # Of flags, only `quality` can be composited, and only by `best`.
        if variable.kind != "flags" or (variable.name == QUALITY and "best" in reducer_names):
            chosen[variable.name] = variable

    kinds = {variable.kind for variable in chosen.values()}
    if kinds <= {"flags"}:  # nothing was chosen, or only flags
        raise InputError("flags alone cannot be composited; name other --outputs")
    if reducer_names == ["mode"] and "values" in kinds:
        raise InputError("mode reduces only classes; add another reducer for the other outputs")

    by_name = dict(available) | {variable.name: variable for variable in outputs}
    # What only a reducer needs is warped too, but gets no composites of its own.
    for name in needed_by_reducers(reducers) - chosen.keys():
        chosen[name] = by_name[name].model_copy(update={"stored": False})
    return [chosen[name] for name in sorted(chosen)]


def describe_mismatch(in_mosaic: Variable, in_scene: Variable) -> str | None:
    """Return why a scene's variable cannot join the mosaic's, or None if it can."""
    name = in_mosaic.name
    scene_units = in_scene.attributes.get("units")
    mosaic_units = in_mosaic.attributes.get("units")
    both_have_units = bool(scene_units) and bool(mosaic_units)
    if both_have_units and conversion(str(scene_units), str(mosaic_units)) != _NO_CONVERSION:
        return f"its {name} is in {scene_units}, and the mosaic's in {mosaic_units}"
    if any(in_scene.attributes.get(key) != in_mosaic.attributes.get(key) for key in CODING):
        return f"its {name} has other classes or flags than the mosaic's"
    return None
