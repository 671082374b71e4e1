"""Gives one step's kernel its arguments, and checks that they fit its declaration."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from hashlib import sha256
from typing import Any, NamedTuple

from tilestream.kernels.coefficient_sets import FIT_ERROR
from tilestream.kernels.declarations import (
    MAX_BINS,
    Input,
    Kernel,
    Parameter,
    ReduceKernel,
    Table,
    WindowKernel,
)
from tilestream.kernels.signature import Signature, read_signature
from tilestream.model.errors import InputError, NotInSceneError, unknown
from tilestream.model.grid import Margin
from tilestream.model.scene import is_thermal
from tilestream.model.units import conversion
from tilestream.plan.graph import Call, Constant, Node, Read, Result, number_of
from tilestream.plan.resolve.settings import check_range
from tilestream.plan.resolve.steps import BoundRecipe, StepInstance

MAX_HALO = 32000  # pixels
INT_LIMIT = 2**31  # of an OpenCL int

ArgumentSpec = Input | Parameter | Table  # what a kernel declares of one of its arguments
Arguments = dict[str, tuple[Node, ...]]
FindValue = Callable[[str, ArgumentSpec], Node]  # the node of a name, for an argument that takes it


@dataclass(frozen=True)
class BoundStep:
    """A step as a call in the graph, with what a product records of it and any warnings."""

    call: Call
    record: dict[str, Any]
    warnings: list[str]


class _Published(NamedTuple):
    """Parameters that come from the bands' constants and from a coefficient set.

    `values` has a value for each of the step's bands. `record` says where they are from.
    """

    values: dict[str, Any]
    record: dict[str, Any]
    warnings: list[str]


def bind(instance: StepInstance, bound: BoundRecipe, find_value: FindValue) -> BoundStep:
    """Make the call of one step, asking `find_value` for each name that it takes."""
    kernel = instance.kernel
    signature = read_signature(kernel)
    if kernel.kind == "stack":
        raise InputError(f"{kernel.name} runs along time; use it with `tilestream mosaic --reduce`")
    if instance.step.band:
        bound.require(instance.step.band, instance.role)

    arguments: Arguments = {}
    for item in kernel.inputs:
        arguments[item.name] = _argument(item, instance, bound, published={}, find_value=find_value)
    published = _published_parameters(instance, bound)
    for spec in kernel.parameters:
        arguments[spec.name] = _argument(spec, instance, bound, published.values, find_value)

    call = _checked_call(kernel, signature, arguments)
    parameters = call.parameters(statistics={})
    if isinstance(kernel, WindowKernel):
        call = _with_halo(call, kernel)
    if kernel.prepare:
        call = _with_prepared(call, kernel.prepare(parameters))
    if isinstance(kernel, ReduceKernel):
        call = _with_bins(call, kernel)

    record = {
        "kernel": kernel.name,
        "version": kernel.version,
        "code": sha256(signature.text.encode()).hexdigest()[:16],
        **published.record,
        "parameters": parameters,
    }
    return BoundStep(call, record, published.warnings)


def _argument(
    spec: ArgumentSpec,
    instance: StepInstance,
    bound: BoundRecipe,
    published: Mapping[str, Any],
    find_value: FindValue,
) -> tuple[Node, ...]:
    """Return the nodes of one argument: one, or one for each band.

    What the step `takes` comes first, then the user's setting, then a `published` value, and last
    whatever has the argument's own name.
    """
    taken = instance.step.takes.get(spec.name)
    # A published value serves unless the step or the user gives another.
    if taken is None and spec.name in published and spec.name not in bound.settings:
        return tuple(map(Constant.of, published[spec.name]))
    # A list in the step has a number for each band, unless the argument is a table.
    if isinstance(taken, list) and taken and not isinstance(spec, Table):
        return tuple(map(Constant.of, taken))
    # A single number, or a whole table.
    if taken is not None and not isinstance(taken, str):
        return (Constant.of(taken),)
    # Otherwise it is a name, or a template that gives a name for each band.
    names = bound.require(taken or spec.name, instance.role)
    return tuple(find_value(name, spec) for name in names)


def _published_parameters(instance: StepInstance, bound: BoundRecipe) -> _Published:
    """Collect a step's band constants and coefficients, refusing a step that lacks some."""
    kernel = instance.kernel
    sensor = bound.scene.sensor
    roles = bound.roles(instance)
    values: dict[str, Any] = bound.band_constants(instance)
    record: dict[str, Any] = {"bands": roles} if roles else {}

    named_set = bound.coefficient_set(instance)
    if not named_set:
        missing = bound.missing_coefficients(instance)
        if missing:
            whose = " ".join([sensor or "a scene without a sensor", *roles])
            instead = "".join(f"give {names}, or " for names in bound.alternatives(instance))
            # The coefficients are those of a thermal band, so they are not missed without one.
            has_thermal_band = any(map(is_thermal, bound.scene.wavelengths))
            error = InputError if has_thermal_band else NotInSceneError
            raise error(
                f"{kernel.name} has no coefficients ({', '.join(missing)}) for {whose}; {instead}"
                f"name a set or a file with --set {kernel.name}_coefficients=..."
            )
        return _Published(values, record, warnings=[])

    name, coefficients = named_set
    rows = [coefficients.for_band(role) for role in roles or [""]]
    kernels = bound.kernels_sharing_coefficients(instance)
    parameters = {spec.name for other in kernels for spec in other.parameters}
    unused = {key for row in rows for key in row} - parameters - {FIT_ERROR}
    if unused:
        raise unknown(f"coefficient in the set {name}", min(unused), parameters)
    for key in rows[0]:
        if all(key in row for row in rows):
            values[key] = [row[key] for row in rows]

    record |= {"coefficients": name, "citation": coefficients.citation}
    warnings = []
    if coefficients.sensors and sensor not in coefficients.sensors:
        fitted_for = ", ".join(coefficients.sensors)
        warnings.append(f"{kernel.name} uses coefficients fitted for {fitted_for}, not {sensor}")
    return _Published(values, record, warnings)


def _is_per_band(spec: ArgumentSpec) -> bool:
    return not isinstance(spec, Table) and spec.many


def _checked_call(kernel: Kernel, signature: Signature, arguments: Arguments) -> Call:
    """Check each argument, and repeat a single value where the kernel takes one for each band."""
    specs: list[ArgumentSpec] = [*kernel.inputs, *kernel.parameters]
    bands = max((len(arguments[spec.name]) for spec in specs if _is_per_band(spec)), default=0)
    repeated: Arguments = {}
    for spec in specs:
        nodes = arguments[spec.name]
        count = bands if _is_per_band(spec) else 1
        if len(nodes) not in (1, count):
            raise InputError(f"{kernel.name} takes {count} of {spec.name}, not {len(nodes)}")
        for node in nodes:
            _check_argument(kernel.name, spec, signature.arguments.get(spec.name), node)
        repeated[spec.name] = nodes if len(nodes) == count else nodes * count
    return Call(kernel, signature, repeated, bands)


def _check_argument(kernel: str, spec: ArgumentSpec, ctype: str | None, node: Node) -> None:
    """Refuse a node of the wrong kind, units or range. `ctype` is its type in the C function."""
    argument = f"{spec.name} of the kernel {kernel}"
    number = number_of(node)
    if isinstance(node, Result):
        is_list = node.output.table
        units = node.output.units
    else:
        is_list = isinstance(node, Constant) and number is None
        units = getattr(node, "units", None)

    if isinstance(spec, Table):
        if not is_list:
            raise InputError(f"{argument} must be a list")
        return
    if is_list:
        raise InputError(f"{argument} must not be a list")
    if ctype == "raster" and not isinstance(node, Read):
        raise InputError(f"{argument} must be a raster, not a constant or a computed value")
    if units and spec.units and conversion(units, spec.units) != (1.0, 0.0):
        raise InputError(f"{argument} must be in {spec.units}, but is given a value in {units}")
    if isinstance(spec, Input):
        return

    if number is not None:
        check_range(spec.name, number, spec.range, spec.units)
        if spec.type is int and not (number.is_integer() and abs(number) < INT_LIMIT):
            raise InputError(f"{spec.name}={number:g} must be a whole number")
        return
    # A statistic is the same for every pixel, but is a float, and is not known before the run.
    is_statistic = isinstance(node, Result) and node.is_statistic
    if not is_statistic or spec.static or spec.type is int:
        raise InputError(f"{argument} must be a constant")


def _with_halo(call: Call, kernel: WindowKernel) -> Call:
    """Return the call with its halo.

    One that depends only on static parameters is the same for every scene, and is compiled in. To
    find out, the kernel's function is first offered those alone.
    """
    parameters = call.parameters(statistics={})
    static = {
        spec.name: parameters[spec.name]
        for spec in kernel.parameters
        if isinstance(spec, Parameter) and spec.static
    }
    halo_varies = False
    if callable(kernel.halo):
        try:
            halo = Margin.of(kernel.halo(static))
        except KeyError:  # it asked for a parameter that is not static
            halo = Margin.of(kernel.halo(parameters))
            halo_varies = True
    else:
        halo = Margin.of(kernel.halo)
    if min(halo) < 0 or max(halo) > MAX_HALO:
        widest = max(halo, key=abs)
        raise InputError(f"{kernel.name} has a halo of {widest}; the limit is {MAX_HALO} pixels")
    return replace(call, halo=halo, halo_varies=halo_varies)


def _with_prepared(call: Call, prepared: Mapping[str, Any]) -> Call:
    """Return the call with the values from its kernel's `prepare` in place of those parameters."""
    specs = {spec.name: spec for spec in call.kernel.parameters}
    unknown_names = set(prepared) - set(specs)
    if unknown_names:
        raise unknown(f"parameter that {call.kernel.name} prepares", min(unknown_names), specs)
    arguments = dict(call.arguments)
    for name, value in prepared.items():
        values = value if _is_per_band(specs[name]) else [value]
        arguments[name] = tuple(map(Constant.of, values))
    return replace(call, arguments=arguments)


def _with_bins(call: Call, kernel: ReduceKernel) -> Call:
    """Return the call with the number of bins of its totals."""
    bins = kernel.bins(call.parameters(statistics={})) if callable(kernel.bins) else kernel.bins
    if not 1 <= bins <= MAX_BINS:
        raise InputError(f"{kernel.name} needs {bins} bins; the limit is {MAX_BINS}")
    return replace(call, bins=int(bins))
