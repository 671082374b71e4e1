"""Which variables a mosaic takes from its scenes, and whether a scene has them in the same form."""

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

QUALITY = "quality"


def is_product(scene: Scene) -> bool:
    return scene.kind == "product"


def of_graph(graph: Graph, packed: bool) -> dict[str, Variable]:
    """The variables that a recipe makes of a scene."""
    return {layer.name: _of_layer(graph, layer) for layer in product_layers(graph, packed)}


def _of_layer(graph: Graph, layer: Layer) -> Variable:
    attributes = {k: v for k, v in layer.attributes.items() if k != "ancillary_variables"}
    node, about = graph.outputs.get(layer.name, (None, None))
    if isinstance(node, Read):  # a raster that the recipe only passes on
        attributes |= node.band.cf_attributes
        is_picked = node.resampling is not None and node.resampling.usual.name == "nearest"
        if (node.band.flag_scheme or is_picked) and not attributes.keys() & set(CODING):
            raise InputError(
                f"{layer.name} holds codes that cannot be blended, and names no classes"
            )
    return Variable(name=layer.name, attributes=attributes, range=about.range if about else None)


def of_product(scene: Scene, recipe: Recipe, names: Sequence[str] | None) -> dict[str, Variable]:
    """These variables of a product, or all. It must have been made by the mosaic's recipe."""
    theirs = scene.provenance["recipe"]
    if theirs["name"] != recipe.name:
        raise InputError(f"it was made by the recipe {theirs['name']}, not {recipe.name}")
    names = names or list(scene.bands)
    ours = formulas(recipe.model_dump(include={"expressions"}).get("expressions", {}), names)
    used = formulas(theirs.get("expressions", {}), names)
    differing = [name for name in {*ours, *used} if ours.get(name) != used.get(name)]
    if differing:
        name = min(differing)
        raise InputError(
            f"its {name} is {used.get(name, 'no expression')}, and the mosaic's is "
            f"{ours.get(name, 'no expression')}"
        )
    lacking = set(names) - scene.bands.keys()
    if lacking:
        name = min(lacking)
        raise InputError(scene.unusable.get(name) or unknown("output", name, scene.bands))
    return {name: _of_band(scene, name) for name in names}


def _of_band(scene: Scene, name: str) -> Variable:
    band = scene.bands[name]
    attributes = dict(band.cf_attributes)
    if band.units:
        attributes["units"] = band.units
    if band.raster.dtype == np.int16 and "flag_values" not in attributes:
        attributes |= {"scale_factor": band.scale, "add_offset": band.offset}
    span = scene.provenance.get("ranges", {}).get(name)
    return Variable(name=name, attributes=attributes, range=span)


def product_settings(scene: Scene) -> dict[str, Any]:
    """What a product records of how it was made, without what comes from the scene itself."""
    made = scene.provenance
    numbers = {
        name: value
        for name, value in made.get("constants", {}).items()
        if name not in FACTS and isinstance(value, float) and not name.endswith(("_day", "_apart"))
    }
    versions = {f"version of {step['kernel']}": step["version"] for step in made.get("steps", ())}
    return {
        **made.get("choices", {}),
        **numbers,
        "mask": ",".join(made.get("mask", ())),
        **versions,
    }


def needed_by(reducers: Sequence[Reducer]) -> set[str]:
    return {name for reducer in reducers for name in reducer.needs}


def chosen(
    outputs: Sequence[Variable], others: Mapping[str, Variable], reducers: Sequence[Reducer]
) -> list[Variable]:
    """The variables of a design: the outputs that can be composited, and what reducers need.

    `others` has the variables that are no outputs, and must hold all such that are needed.
    """
    keeps_flags = any(reducer.name == "best" for reducer in reducers)
    found = {v.name: v for v in outputs if v.kind != "flags" or (keeps_flags and v.name == QUALITY)}
    kinds = {variable.kind for variable in found.values()}
    if kinds <= {"flags"}:
        raise InputError("flags alone cannot be composited; name other --outputs")
    if [reducer.name for reducer in reducers] == ["mode"] and "values" in kinds:
        raise InputError("mode reduces only classes; add another reducer for the other outputs")
    available = {**others, **{variable.name: variable for variable in outputs}}
    for name in needed_by(reducers) - found.keys():
        found[name] = available[name].model_copy(update={"stored": False})
    return [found[name] for name in sorted(found)]


def difference(wanted: Variable, found: Variable) -> str | None:
    """Why a scene's variable cannot join the mosaic's, if it cannot."""
    theirs, ours = found.attributes.get("units"), wanted.attributes.get("units")
    if theirs and ours and conversion(str(theirs), str(ours)) != (1.0, 0.0):
        return f"its {wanted.name} is in {theirs}, and the mosaic's in {ours}"
    if any(found.attributes.get(key) != wanted.attributes.get(key) for key in CODING):
        return f"its {wanted.name} has other classes or flags than the mosaic's"
    return None
