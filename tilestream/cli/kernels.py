"""Shows a kernel's declaration, and the outcome of its check."""

from collections.abc import Iterable, Mapping
from typing import Any

import tilestream
from tilestream.cli.display import table
from tilestream.kernels.coefficient_sets import read_sets
from tilestream.kernels.declarations import Kernel, Parameter
from tilestream.model.errors import InputError


def describe(kernel: Kernel) -> None:
    about = f": {kernel.description}" * bool(kernel.description)
    print(f"{kernel.name}, version {kernel.version}, {kernel.kind}{about}")
    rows: list[tuple[Any, ...]] = [("input", item.name, item.units) for item in kernel.inputs]
    for item in kernel.parameters:
        notes: list[str | None]
        notes = [item.units, item.description] if isinstance(item, Parameter) else ["a list"]
        notes.append(None if item.default is None else f"default {item.default}")
        rows.append(("parameter", item.name, "; ".join(filter(None, notes))))
    rows += [("output", item.name, item.units) for item in kernel.outputs]
    rows += [("flag", item.name, None) for item in kernel.flags]
    for name, entry in read_sets(kernel.coefficients).items() if kernel.coefficients else ():
        rows.append(("coefficients", name, entry.citation))
    table(rows, "  ")
    table([("citation", kernel.citation or "none"), ("source", kernel.source)], "  ")


def parameters_of(kernels: Iterable[Kernel], settings: Mapping[str, str]) -> dict[str, Any]:
    parameters: dict[str, Any] = {}
    loaded = {p.name for kernel in kernels for p in kernel.parameters if getattr(p, "load", None)}
    for name, text in settings.items():
        try:
            numbers = [int(n) if n.strip().isdecimal() else float(n) for n in text.split(",")]
        except ValueError:
            if name not in loaded:
                raise InputError(f"{name}={text} is not a number or a list of numbers") from None
            parameters[name] = text
            continue
        parameters[name] = numbers if "," in text else numbers[0]
    return parameters


def check(kernel: Kernel, settings: Mapping[str, str], tolerance: float, device: Any) -> bool:
    parameters = parameters_of([kernel], settings)
    print(kernel.name, flush=True)
    try:
        checks = tilestream.check_kernel(
            kernel, parameters=parameters, tolerance=tolerance, device=device
        )
    except InputError as error:  # the next kernel is still checked
        checks = [tilestream.Check("runs", False, str(error))]
    words = {True: "ok", False: "FAILED", None: "-"}
    table([(item.name, words[item.passed], item.detail) for item in checks], "  ")
    return all(item.passed is not False for item in checks)
