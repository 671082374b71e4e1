"""This module decides which arrays a mosaic has, from its variables and its reducers.

A *reducer* is what `--reduce` names, such as `mean` or `p90`. Each variable gets an array for every
reducer that suits it, such as `lst_mean`. Further arrays count the observations.
"""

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

# The inputs that any stack kernel may take. Every other input names another variable.
STANDARD_INPUTS = ("value", "count", "time")
MAX_CLASSES = 64
MAX_VARIABLES = 36

_PERCENTILE = re.compile(r"p(\d{1,3}(?:\.\d{1,6})?)")  # such as p90 or p2.5
# CF's `cell_methods`, by the name of the reducer.
_CELL_METHODS = {
    "mean": "mean",
    "median": "median",
    "mode": "mode",
    "range": "range",
    "min": "minimum",
    "max": "maximum",
    "std": "standard_deviation",
}


@dataclass(frozen=True, eq=False)
class Reducer:
    """One output of a stack kernel, with the values of the kernel's parameters."""

    name: str  # as it appears in the names of arrays
    kernel: StackKernel
    output: Output
    # By name. The value None stands for the class codes of whichever variable is reduced.
    parameters: Mapping[str, Any]

    @property
    def needs(self) -> list[str]:
        """The other variables that it looks at, such as `ndvi` for `best`."""
        return [item.name for item in self.kernel.inputs if item.name not in STANDARD_INPUTS]


def find_reducer(name: str, registry: Registry, settings: Mapping[str, object]) -> Reducer:
    """Find the reducer of this name, and take the values of its parameters from the settings.

    The name is that of a stack kernel's output, or else a percentile such as `p90`.
    """
    output_name = name
    percentile = _PERCENTILE.fullmatch(name)
    if percentile:
        output_name = "percentile"
        settings = {"percent": percentile[1]}

    known_names = {"p10", "p90"}  # to suggest, if this one is unknown
    for kernel in _stack_kernels(registry):
        for output in kernel.outputs:
            if output.name == output_name:
                parameters = {
                    parameter.name: _parameter_value(kernel, parameter, settings)
                    for parameter in kernel.parameters
                }
                return Reducer(name.replace(".", "_"), kernel, output, parameters)
            known_names.add(output.name)
    # A plugin that failed to load may be the reason.
    raise InputError("; ".join([str(unknown("reducer", name, known_names)), *registry.problems]))


def _stack_kernels(registry: Registry) -> Iterator[StackKernel]:
    """Yield the built-in stack kernels, and then those of plugins.

    Plugins are imported only if the caller goes on that far.
    """
    for kernel in registry.built_in.values():
        if isinstance(kernel, StackKernel):
            yield kernel
    for kernel in registry.plugins.values():
        if isinstance(kernel, StackKernel):
            yield kernel


def _parameter_value(
    kernel: StackKernel, parameter: Parameter | Table, settings: Mapping[str, object]
) -> float | None:
    """Return the checked value of a reducer's parameter, from the settings or from its default.

    For the list `code`, return None: each variable gives its own class codes.
    """
    name = parameter.name
    if isinstance(parameter, Table) or (parameter.many and name != "code"):
        raise InputError(f"{kernel.name}: a reducer's parameters are single numbers")
    if parameter.many:
        return None

    value = settings.get(name, parameter.default)
    if value is None:
        raise InputError(f"{kernel.name} needs --set {name}=... ({kernel.description})")
    number = as_number(name, value, parameter.units)
    if number is None:
        raise InputError(f"{name}={value} is not a number")
    if parameter.type is int and not number.is_integer():
        raise InputError(f"{name}={value} must be a whole number")
    return check_range(name, number, parameter.range, parameter.units)


@dataclass(frozen=True, eq=False)
class Fold:
    """One stack kernel, applied along time to one variable.

    Several arrays may share a fold, as the minimum and the maximum of a variable do.
    """

    variable: Variable
    kernel: StackKernel
    signature: Signature
    parameters: Mapping[str, Any]

    @property
    def is_sorted(self) -> bool:
        """Whether the kernel is called once on the sorted series, and not once for each date."""
        return self.signature.arguments["value"] == "series"

    @property
    def running_sizes(self) -> dict[str, int]:
        """How many numbers a pixel carries from date to date, for each output and each state."""
        if self.is_sorted:
            return {}
        classes = len(self.variable.attributes.get("flag_values", ()))
        sizes = {output.name: 1 for output in self.kernel.outputs}
        for state in self.kernel.state:
            sizes[state.name] = max(classes, 1) if state.many else 1
        return sizes


@dataclass(frozen=True)
class ReducedLayer:
    """An array of the mosaic that holds one output of a fold."""

    layer: Layer
    fold: Fold
    output: Output


class Composite:
    """What a mosaic computes from its observations.

    Parameters
    ----------
    grid
        The mosaic's grid.
    variables
        What each observation holds.
    reducers
        The reducers that were asked for.
    mode
        The reducer that classes get in place of those that need numbers, such as the mean.
    packed
        Whether values that can be packed are stored as int16.

    Attributes
    ----------
    inputs
        How the variables of an observation are stored.
    counted
        The names of the variables whose observations are counted. That leaves out flags, and
        whatever is there only to serve a reducer.
    folds
        The stack kernels to run.
    reduced
        The arrays that those give.
    series
        The names of the variables whose values must be sorted.
    layers
        All the arrays of the mosaic: the reduced ones, and then the counts.
    results
        How those arrays are stored on the device.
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
        self.counted = [
            variable.name for variable in variables if variable.stored and variable.kind != "flags"
        ]

        self.folds: list[Fold] = []
        self.reduced: list[ReducedLayer] = []
        for variable in variables:
            for chosen in _suitable_reducers(variable, reducers, mode):
                fold = self._fold_for(variable, chosen)
                layer = self._reduced_layer(variable, chosen)
                self.reduced.append(ReducedLayer(layer, fold, chosen.output))
        sorted_names = [fold.variable.name for fold in self.folds if fold.is_sorted]
        self.series = list(dict.fromkeys(sorted_names))

        self.layers = [reduced.layer for reduced in self.reduced]
        self.layers.append(self._count_layer("count", "clear observations"))
        if self.counts_each_variable:
            for name in self.counted:
                self.layers.append(self._count_layer(f"{name}_count", f"values of {name}"))
        if len({layer.name for layer in self.layers}) < len(self.layers):
            raise InputError("two arrays of the mosaic would have one name; rename an output")
        self.results = Bundle(self.layers)

    @property
    def counts_each_variable(self) -> bool:
        """Whether each variable has a count of its own. For a single one, `count` says it all."""
        return len(self.counted) > 1

    def _fold_for(self, variable: Variable, chosen: Reducer) -> Fold:
        """Return the fold that gives a reducer's output for a variable, and add it if it is new."""
        parameters = dict(chosen.parameters)
        for name, value in chosen.parameters.items():
            if value is None:  # it stands for this variable's class codes
                parameters[name] = _class_codes(variable, chosen)

        for fold in self.folds:
            is_same_call = fold.kernel is chosen.kernel and fold.parameters == parameters
            if is_same_call and fold.variable == variable:
                return fold
        fold = Fold(variable, chosen.kernel, read_signature(chosen.kernel), parameters)
        self.folds.append(fold)
        return fold

    def _reduced_layer(self, variable: Variable, chosen: Reducer) -> Layer:
        """Return the layer that stores a reducer's output for a variable.

        An output that lies between the least and the greatest value, such as a mean, is stored with
        the same type and scale as the values. Any other is stored as its kernel declares it.
        """
        name = f"{variable.name}_{chosen.name}"
        output = chosen.output
        if output.name in chosen.kernel.bounded:
            layer = self.inputs.layers[variable.name]
        else:
            units = output.units or variable.attributes.get("units")
            declared = Output(name, units=units, range=output.range, step=output.step)
            layer = value_layer(self.grid, declared, self._packed)

        title = variable.attributes.get("long_name", variable.name)
        attributes = {**layer.attributes, "long_name": f"{title}, {chosen.name}"}
        if chosen.name in _CELL_METHODS:
            attributes["cell_methods"] = f"time: {_CELL_METHODS[chosen.name]}"
        return replace(layer, name=name, attributes=attributes)

    def _count_layer(self, name: str, what: str) -> Layer:
        """Return a layer that holds the number of `what`, such as "clear observations"."""
        attributes = {
            "long_name": f"number of {what}",
            "standard_name": "number_of_observations",
            "units": "1",
        }
        return Layer(name, self.grid, np.dtype("u2"), 0, attributes, masks=False)


def _class_codes(variable: Variable, chosen: Reducer) -> Any:
    """Return the codes of a variable's classes, for a reducer that needs them."""
    codes = variable.attributes.get("flag_values", ())
    if not 1 <= len(codes) <= MAX_CLASSES:
        raise InputError(f"{chosen.name} needs 1 to {MAX_CLASSES} classes in {variable.name}")
    return codes


def _suitable_reducers(
    variable: Variable, reducers: Sequence[Reducer], mode: Reducer
) -> list[Reducer]:
    """Return the reducers that apply to a variable.

    Classes and flags cannot be averaged, so they take only reducers that pick one observation.
    Classes get the mode in place of all the others.
    """
    if not variable.stored:  # it is there only to serve a reducer
        return []
    if variable.kind == "values":
        return [chosen for chosen in reducers if chosen.name != "mode"]
    if variable.kind == "flags":
        return [chosen for chosen in reducers if chosen.name == "best"]

    # The variable holds classes.
    suitable = [chosen for chosen in reducers if chosen.name in ("best", "latest")]
    if len(suitable) < len(reducers):
        suitable.append(mode)
    return suitable
