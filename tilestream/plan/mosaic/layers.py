"""From a mosaic's variables and reducers to its arrays."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tilestream.kernels.declarations import Output, Parameter, StackKernel, Table
from tilestream.kernels.registry import Registry
from tilestream.kernels.signature import Signature, read_signature
from tilestream.model.errors import InputError, unknown
from tilestream.model.grid import Grid
from tilestream.model.layer import Layer
from tilestream.model.variable import Variable
from tilestream.plan.bundle import Bundle
from tilestream.plan.codegen.pack import value_layer, variable_layer
from tilestream.plan.resolve.settings import as_number, check_range

GIVEN = ("value", "count", "time")  # the inputs of a stack kernel that are not other variables
MAX_CLASSES, MAX_VARIABLES = 64, 36
_CELL_METHODS = {
    **{"mean": "mean", "median": "median", "mode": "mode", "range": "range"},
    **{"min": "minimum", "max": "maximum", "std": "standard_deviation"},
}


@dataclass(frozen=True, eq=False)
class Reducer:
    """One output of a stack kernel, with its parameters' values: what `--reduce` names."""

    name: str
    kernel: StackKernel
    output: Output
    parameters: Mapping[str, Any]

    @property
    def needs(self) -> list[str]:
        """The other variables that it looks at, such as `ndvi` for `best`."""
        return [item.name for item in self.kernel.inputs if item.name not in GIVEN]


def reducer(name: str, registry: Registry, settings: Mapping[str, object]) -> Reducer:
    """Finds the reducer of this name, and takes its parameters from the settings."""
    percent = re.fullmatch(r"p(\d{1,3}(?:\.\d{1,6})?)", name)
    given = {"percent": percent[1]} if percent else settings
    wanted, known = "percentile" if percent else name, {"p10", "p90"}
    for kernel in _stack_kernels(registry):
        for output in kernel.outputs:
            if output.name == wanted:
                values = {item.name: _parameter(kernel, item, given) for item in kernel.parameters}
                return Reducer(name.replace(".", "_"), kernel, output, values)
            known.add(output.name)
    raise InputError("; ".join([str(unknown("reducer", name, known)), *registry.problems]))


def _stack_kernels(registry: Registry) -> Iterator[StackKernel]:
    """Plugins are imported only if it comes to them."""
    yield from (k for k in registry.built_in.values() if isinstance(k, StackKernel))
    yield from (k for k in registry.plugins.values() if isinstance(k, StackKernel))


def _parameter(kernel: StackKernel, item: Parameter | Table, given: Mapping[str, object]) -> Any:
    if isinstance(item, Table) or (item.many and item.name != "code"):
        raise InputError(f"{kernel.name}: a reducer's parameters are single numbers")
    if item.many:
        return None  # each variable's own
    if (value := given.get(item.name, item.default)) is None:
        raise InputError(f"{kernel.name} needs --set {item.name}=... ({kernel.description})")
    if (number := as_number(item.name, value, item.units)) is None:
        raise InputError(f"{item.name}={value} is not a number")
    if item.type is int and not number.is_integer():
        raise InputError(f"{item.name}={value} must be a whole number")
    return check_range(item.name, number, item.range, item.units)


@dataclass(frozen=True, eq=False)
class Fold:
    """One stack kernel, applied along time to one variable. Several arrays may share it."""

    variable: Variable
    kernel: StackKernel
    signature: Signature
    parameters: Mapping[str, Any]

    @property
    def is_sorted(self) -> bool:
        """Whether the kernel is called once, on the sorted series, and not for each date."""
        return self.signature.arguments["value"] == "series"

    @property
    def running(self) -> dict[str, int]:
        """The numbers that a pixel carries from date to date: how many under each name."""
        if self.is_sorted:
            return {}
        classes = max(len(self.variable.attributes.get("flag_values", ())), 1)
        sizes = {output.name: 1 for output in self.kernel.outputs}
        return sizes | {state.name: classes if state.many else 1 for state in self.kernel.state}


@dataclass(frozen=True)
class Reduced:
    """An array of the mosaic that holds one output of a fold."""

    layer: Layer
    fold: Fold
    output: Output


class Composite:
    """What a mosaic computes from its observations.

    `inputs` is how the observations' variables are stored, and `results` how the arrays are.
    `counted` names the outputs, which are what `count` counts: no flags, and nothing that only
    serves a reducer. `series` names the variables whose values must be sorted.
    """

    def __init__(
        self,
        grid: Grid,
        variables: Sequence[Variable],
        reducers: Sequence[Reducer],
        mode: Reducer,
        packed: bool,
    ) -> None:
        if len(variables) > MAX_VARIABLES:
            raise InputError(f"a mosaic takes up to {MAX_VARIABLES} outputs; choose with --outputs")
        self.grid = grid
        self._packed = packed
        self.inputs = Bundle([variable_layer(grid, variable, packed) for variable in variables])
        self.counted = [v.name for v in variables if v.stored and v.kind != "flags"]

        self.folds: list[Fold] = []
        self.reduced: list[Reduced] = []
        for variable in variables:
            for chosen in _suited(variable, reducers, mode):
                fold = self._fold(variable, chosen)
                self.reduced.append(Reduced(self._layer(variable, chosen), fold, chosen.output))
        self.series = list(dict.fromkeys(f.variable.name for f in self.folds if f.is_sorted))

        self.layers = [reduced.layer for reduced in self.reduced]
        self.layers.append(self._counter("count", "clear observations"))
        if len(self.counted) > 1:
            self.layers += [self._counter(f"{n}_count", f"values of {n}") for n in self.counted]
        if len({layer.name for layer in self.layers}) < len(self.layers):
            raise InputError("two arrays of the mosaic would have one name; rename an output")
        self.results = Bundle(self.layers)

    def _fold(self, variable: Variable, chosen: Reducer) -> Fold:
        codes = variable.attributes.get("flag_values", ())
        if None in chosen.parameters.values() and not 0 < len(codes) <= MAX_CLASSES:
            raise InputError(f"{chosen.name} needs 1 to {MAX_CLASSES} classes in {variable.name}")
        parameters = {name: codes if v is None else v for name, v in chosen.parameters.items()}
        wanted = variable, chosen.kernel, parameters
        for fold in self.folds:
            if (fold.variable, fold.kernel, fold.parameters) == wanted:
                return fold
        self.folds.append(Fold(variable, chosen.kernel, read_signature(chosen.kernel), parameters))
        return self.folds[-1]

    def _layer(self, variable: Variable, chosen: Reducer) -> Layer:
        """A result that lies among the values is stored as they are. Others have their own form."""
        name = f"{variable.name}_{chosen.name}"
        output = chosen.output
        if output.name in chosen.kernel.bounded:
            layer = self.inputs.layers[variable.name]
        else:
            units = output.units or variable.attributes.get("units")
            own = Output(name, units=units, range=output.range, step=output.step)
            layer = value_layer(self.grid, own, self._packed)
        title = variable.attributes.get("long_name", variable.name)
        attributes = {**layer.attributes, "long_name": f"{title}, {chosen.name}"}
        if chosen.name in _CELL_METHODS:
            attributes["cell_methods"] = f"time: {_CELL_METHODS[chosen.name]}"
        return replace(layer, name=name, attributes=attributes)

    def _counter(self, name: str, what: str) -> Layer:
        about = {"long_name": f"number of {what}", "standard_name": "number_of_observations"}
        return Layer(name, self.grid, np.dtype("u2"), 0, about | {"units": "1"}, masks=False)


def _suited(variable: Variable, reducers: Sequence[Reducer], mode: Reducer) -> list[Reducer]:
    """The reducers that apply to a variable. Classes and flags are only ever picked."""
    if not variable.stored:
        return []
    if variable.kind == "values":
        return [each for each in reducers if each.name != "mode"]
    picks = ("best",) if variable.kind == "flags" else ("best", "latest")
    suited = [each for each in reducers if each.name in picks]
    if variable.kind == "classes" and len(suited) < len(reducers):
        suited.append(mode)
    return suited
