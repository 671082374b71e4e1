"""Matches a kernel's C function with its declaration, by name, so that order cannot mislead."""

import re
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from tilestream.kernels.declarations import (
    Generated,
    Kernel,
    Parameter,
    ReduceKernel,
    StackKernel,
    Table,
)
from tilestream.model.errors import InputError
from tilestream.model.text import read_text

COUNT = "bands"  # the argument that receives the length of a kernel's `many` arrays


@dataclass(frozen=True)
class Signature:
    text: str  # the whole file
    prototype: str
    line: int
    arguments: dict[str, str]  # name to type, in the function's order
    returned: str | None  # the result that is not an argument


def _expected(kernel: Kernel) -> tuple[dict[str, tuple[str, ...]], list[str]]:
    """The C types that each name may have, and the names that may be the return value."""
    extra = {"window": ("window",), "gather": ("raster",)}.get(kernel.kind, ())
    types = {i.name: ("float*",) if i.many else ("float", *extra) for i in kernel.inputs}
    for item in kernel.parameters:
        if isinstance(item, Table):
            types[item.name] = ("table",)
        else:
            types[item.name] = (item.type.__name__ + "*" * item.many,)
    types |= {flag.name: ("bool*",) for flag in kernel.flags}
    if isinstance(kernel, StackKernel):
        types |= {state.name: ("float*",) for state in kernel.state}
        types["value"] += () if kernel.state or kernel.inputs[1:] else ("series",)
    if isinstance(kernel, ReduceKernel):
        results = [total.name for total in kernel.totals]
        single = [total.name for total in kernel.totals if not total.many]
        types |= {"bin": ("int*",)} if kernel.bins != 1 else {}
    else:
        results = [output.name for output in kernel.outputs]
        single = [output.name for output in kernel.outputs if not output.many]
    return types | dict.fromkeys(results, ("float*",)), single


def read_signature(kernel: Kernel) -> Signature:
    text = kernel.code if isinstance(kernel, Generated) else read_text(Path(kernel.source))
    return _parse(kernel, text)


@lru_cache(maxsize=256)
def _parse(kernel: Kernel, text: str) -> Signature:
    code = re.sub(r"//[^\n]*|/\*.*?(\*/|$)", lambda m: "\n" * m[0].count("\n"), text, flags=re.S)
    found = re.search(rf"\b(float|void)\s+{kernel.name}\s*\(([^()]*)\)\s*\{{", code)
    if not found:
        raise InputError(f"{kernel.source} has no float or void function called {kernel.name}")
    line = code.count("\n", 0, found.start()) + 1
    at = f"{kernel.source}:{line}: {kernel.name}"

    types, returnable = _expected(kernel)
    arguments = {}
    for argument in found[2].split(","):
        words = re.findall(r"\w+|\*", re.sub(r"\b(const|restrict|(__)?private)\b", "", argument))
        name, ctype = "".join(words[-1:]), "".join(words[:-1]) + "*" * ("[" in argument)
        allowed = types.get(name, ("int",) if name == COUNT else None)
        if allowed is None:
            raise InputError(f"{at} takes {name!r}, but declares only {', '.join(types)}")
        if ctype not in allowed:
            raise InputError(f"{at} must take {name} as {' or '.join(allowed)}, not {ctype!r}")
        arguments[name] = ctype

    on_host = kernel.prepare or kernel.kind == "reduce" or callable(getattr(kernel, "halo", 0))
    spared = [parameter.name for parameter in kernel.parameters if on_host]
    absent = [name for name in types if name not in arguments and name not in spared]
    returned = next((n for n in absent if n in returnable), None) if found[1] == "float" else None
    if left := [name for name in absent if name != returned]:
        raise InputError(f"{at} has no argument for {', '.join(left)}")
    if found[1] == "float" and returned is None:
        raise InputError(f"{at} returns a float, but every result is an argument; make it void")
    if kernel.kind == "stack" and returned and arguments["value"] == "float":
        raise InputError(f"{at} updates {returned}, so must take it as float* and return nothing")
    if any(isinstance(p, Parameter) and p.static and p.many for p in kernel.parameters):
        raise InputError(f"{at}: a parameter cannot be both static and many")
    prototype = " ".join(f"{found[1]} {kernel.name}({found[2]})".split())
    return Signature(text, prototype, line, arguments, returned)
