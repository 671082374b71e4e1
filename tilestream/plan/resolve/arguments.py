"""Gives one step's kernel its arguments, and checks that they fit its declaration."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from hashlib import sha256
from typing import Any

from tilestream.kernels.coefficient_sets import FIT_ERROR
from tilestream.kernels.declarations import (
    MAX_BINS,
    Input,
    Parameter,
    ReduceKernel,
    Table,
    WindowKernel,
)
from tilestream.kernels.signature import read_signature
from tilestream.model.errors import InputError, unknown
from tilestream.model.grid import Margin
from tilestream.model.units import conversion
from tilestream.plan.graph import Call, Constant, Node, Read, Result, number_of
from tilestream.plan.resolve.settings import check_range
from tilestream.plan.resolve.steps import Use, Wiring

MAX_HALO = 32000
Taker = Input | Parameter | Table


@dataclass(frozen=True)
class Bound:
    call: Call
    record: dict[str, Any]
    warnings: list[str]


def bind(use: Use, wiring: Wiring, value: Callable[[str, Taker], Node]) -> Bound:
    kernel, signature = use.kernel, read_signature(use.kernel)
    if kernel.kind == "stack":
        raise InputError(f"{kernel.name} runs along time; use it with `tilestream mosaic --reduce`")

    def argument(taker: Taker, published: Mapping[str, Any]) -> tuple[Node, ...]:
        taken = use.step.takes.get(taker.name)
        if taken is None and taker.name in published and taker.name not in wiring.settings:
            return tuple(map(Constant.of, published[taker.name]))
        if isinstance(taken, list) and taken and not isinstance(taker, Table):
            return tuple(map(Constant.of, taken))
        if taken is not None and not isinstance(taken, str):
            return (Constant.of(taken),)
        return tuple(value(name, taker) for name in wiring.require(taken or taker.name, use.each))

    if use.step.band:
        wiring.require(use.step.band, use.each)
    arguments = {taker.name: argument(taker, {}) for taker in kernel.inputs}
    published, source, warnings = _published(use, wiring)
    arguments |= {taker.name: argument(taker, published) for taker in kernel.parameters}

    takers: list[Taker] = [*kernel.inputs, *kernel.parameters]
    many = [taker.name for taker in takers if getattr(taker, "many", False)]
    bands = max((len(arguments[name]) for name in many), default=0)
    for taker in takers:
        nodes, wanted = arguments[taker.name], bands if taker.name in many else 1
        if len(nodes) not in (1, wanted):
            raise InputError(f"{kernel.name} takes {wanted} of {taker.name}, not {len(nodes)}")
        arguments[taker.name] = nodes * (wanted // len(nodes))
        for node in nodes:
            _check(kernel.name, taker, signature.arguments.get(taker.name), node)

    call = Call(kernel, signature, arguments, bands)
    parameters = call.parameters({})
    if isinstance(kernel, WindowKernel):
        call = _with_halo(call, kernel)
    if kernel.prepare:
        call = replace(call, arguments=arguments | _prepared(call, kernel.prepare(parameters)))
    if isinstance(kernel, ReduceKernel):
        bins = kernel.bins(call.parameters({})) if callable(kernel.bins) else kernel.bins
        if not 1 <= bins <= MAX_BINS:
            raise InputError(f"{kernel.name} needs {bins} bins; the limit is {MAX_BINS}")
        call = replace(call, bins=int(bins))
    code = sha256(signature.text.encode()).hexdigest()[:16]
    record = {"kernel": kernel.name, "version": kernel.version, "code": code, **source}
    return Bound(call, record | {"parameters": parameters}, warnings)


def _with_halo(call: Call, kernel: WindowKernel) -> Call:
    """A halo that takes only static parameters is the same for every scene, and is compiled in."""
    given, roams = call.parameters({}), False
    static = {p.name: given[p.name] for p in kernel.parameters if getattr(p, "static", False)}
    try:
        halo = Margin.of(kernel.halo(static) if callable(kernel.halo) else kernel.halo)
    except KeyError:
        assert callable(kernel.halo)
        halo, roams = Margin.of(kernel.halo(given)), True
    if min(halo) < 0 or max(halo) > MAX_HALO:
        far = max(halo, key=abs)
        raise InputError(f"{kernel.name} has a halo of {far}; the limit is {MAX_HALO} pixels")
    return replace(call, halo=halo, halo_varies=roams)


def _prepared(call: Call, values: Mapping[str, Any]) -> dict[str, tuple[Node, ...]]:
    many = {p.name: getattr(p, "many", False) for p in call.kernel.parameters}
    for name in set(values) - set(many):
        raise unknown(f"parameter that {call.kernel.name} prepares", name, many)
    return {n: tuple(map(Constant.of, v if many[n] else [v])) for n, v in values.items()}


def _published(use: Use, wiring: Wiring) -> tuple[dict[str, Any], dict[str, Any], list[str]]:
    """Per-band parameters from the bands' constants and the coefficient set; whence; warnings."""
    kernel, sensor, roles = use.kernel, wiring.scene.sensor, wiring.roles(use)
    values: dict[str, Any] = wiring.band_constants(use)
    source: dict[str, Any] = {"bands": roles} if roles else {}
    if not (found := wiring.coefficients(use)):
        if lacking := wiring.lacking(use):
            whose = " ".join([sensor or "a scene without a sensor", *roles])
            instead = "".join(f"give {names}, or " for names in wiring.alternatives(use))
            raise InputError(
                f"{kernel.name} has no coefficients ({', '.join(lacking)}) for {whose}; {instead}"
                f"name a set or a file with --set {kernel.name}_coefficients=..."
            )
        return values, source, []

    name, chosen = found
    rows = [chosen.for_band(role) for role in roles or [""]]
    parameters = {p.name for other in wiring.sharing(use) for p in other.parameters}
    for key in {key for row in rows for key in row} - parameters - {FIT_ERROR}:
        raise unknown(f"coefficient in the set {name}", key, parameters)
    values |= {key: [row[key] for row in rows] for key in rows[0] if all(key in r for r in rows)}
    foreign = chosen.sensors and sensor not in chosen.sensors
    warning = (
        f"{kernel.name} uses coefficients fitted for {', '.join(chosen.sensors)}, not {sensor}"
    )
    source |= {"coefficients": name, "citation": chosen.citation}
    return values, source, [warning] if foreign else []


def _check(kernel: str, taker: Taker, ctype: str | None, node: Node) -> None:
    at, number = f"{taker.name} of the kernel {kernel}", number_of(node)
    is_list = (
        node.output.table
        if isinstance(node, Result)
        else isinstance(node, Constant) and number is None
    )
    if isinstance(taker, Table) != is_list:
        raise InputError(f"{at} must {'not ' if is_list else ''}be a list")
    if isinstance(taker, Table):
        return
    if ctype == "raster" and not isinstance(node, Read):
        raise InputError(f"{at} must be a raster, not a constant or a computed value")
    units = node.output.units if isinstance(node, Result) else getattr(node, "units", None)
    if units and taker.units and conversion(units, taker.units) != (1.0, 0.0):
        raise InputError(f"{at} must be in {taker.units}, but is given a value in {units}")
    if isinstance(taker, Input):
        return
    if number is not None:
        check_range(taker.name, number, taker.range, taker.units)
        if taker.type is int and not (number.is_integer() and abs(number) < 2**31):
            raise InputError(f"{taker.name}={number:g} must be a whole number")
    elif taker.static or taker.type is int or not (isinstance(node, Result) and node.is_statistic):
        raise InputError(f"{at} must be a constant")
