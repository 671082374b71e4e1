"""Reading the signature of a kernel's C function, and checking it against the declaration.

Arguments are matched by name, so that their order cannot mislead.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from tilestream.kernels.declarations import (
    GeneratedKernel,
    Kernel,
    Output,
    Parameter,
    ReduceKernel,
    StackKernel,
    Table,
    Total,
)
from tilestream.model.errors import InputError
from tilestream.model.text import read_text

# The name of the argument that receives the length of a kernel's `many` arrays.
BAND_COUNT_ARGUMENT = "bands"

# The C type, besides `float`, in which a kind of kernel may take an input.
_OTHER_INPUT_TYPES = {"window": ("window",), "gather": ("raster",)}
# `// to the end of the line`, or `/* a block */`, which runs to the end of the file if unclosed.
_COMMENT = r"(?s)//[^\n]*|/\*.*?(\*/|$)"
# The words of an argument that do not change how it is passed.
_QUALIFIER = r"\b(const|restrict|(__)?private)\b"


@dataclass(frozen=True)
class Signature:
    """The signature of a kernel's C function, with the file that it was read from.

    Attributes
    ----------
    text : str
        The whole file.
    prototype : str
        The function's head on one line, such as ``float ndvi(float red, float nir)``.
    line : int
        The line on which the function starts, counted from 1.
    arguments : dict of str to str
        Each argument's C type by its name, in the function's order. Types are written without
        blanks or qualifiers, as ``float*``.
    returned : str or None
        The name of the output or total that the function returns, or None if it is ``void``.
    """

    text: str
    prototype: str
    line: int
    arguments: dict[str, str]
    returned: str | None


def read_signature(kernel: Kernel) -> Signature:
    """Return the signature of a kernel's function; raise InputError if it is not as declared."""
    text = kernel.code if isinstance(kernel, GeneratedKernel) else read_text(Path(kernel.source))
    return _parse_signature(kernel, text)


@lru_cache(maxsize=256)
def _parse_signature(kernel: Kernel, text: str) -> Signature:
    """Find the kernel's function in the text of its file, and check it against the declaration."""
    code = _without_comments(text)
    # Such as `float ndvi(float red, float nir) {`.
    head = re.search(rf"\b(float|void)\s+{kernel.name}\s*\(([^()]*)\)\s*\{{", code)
    if not head:
        raise InputError(f"{kernel.source} has no float or void function called {kernel.name}")
    return_type, argument_list = head.groups()
    line = code.count("\n", 0, head.start()) + 1
    where = f"{kernel.source}:{line}: {kernel.name}"

    allowed_types = _allowed_types(kernel)
    arguments = _parse_arguments(argument_list, allowed_types, where)
    optional = _optional_arguments(kernel)
    missing = [name for name in allowed_types if name not in arguments and name not in optional]

    # The return value is the first result that is not an argument.
    returned = None
    if return_type == "float":
        returnable = _returnable_results(kernel)
        returned = next((name for name in missing if name in returnable), None)
    if returned is not None:
        missing.remove(returned)

    if missing:
        raise InputError(f"{where} has no argument for {', '.join(missing)}")
    if return_type == "float" and returned is None:
        raise InputError(f"{where} returns a float, but every result is an argument; make it void")
    if kernel.kind == "stack" and returned and arguments["value"] == "float":
        raise InputError(
            f"{where} updates {returned}, so must take it as float* and return nothing"
        )
    for parameter in kernel.parameters:
        if isinstance(parameter, Parameter) and parameter.static and parameter.many:
            raise InputError(f"{where}: a parameter cannot be both static and many")

    prototype = f"{return_type} {kernel.name}({argument_list})"
    on_one_line = " ".join(prototype.split())
    return Signature(text, on_one_line, line, arguments, returned)


def _without_comments(text: str) -> str:
    """Remove the comments from C source, but keep their line ends, so that line numbers hold."""

    def line_ends(comment: re.Match[str]) -> str:
        return "\n" * comment[0].count("\n")

    return re.sub(_COMMENT, line_ends, text)


def _parse_arguments(
    argument_list: str, allowed_types: dict[str, tuple[str, ...]], where: str
) -> dict[str, str]:
    """Return each argument's C type by its name, refusing names and types that are not allowed.

    `argument_list` is the text between the function's parentheses, and `where` starts a message.
    """
    arguments = {}
    for argument in argument_list.split(","):
        name, ctype = _name_and_type(argument)
        if name in allowed_types:
            allowed = allowed_types[name]
        elif name == BAND_COUNT_ARGUMENT:
            allowed = ("int",)
        else:
            declared = ", ".join(allowed_types)
            raise InputError(f"{where} takes {name!r}, but declares only {declared}")
        if ctype not in allowed:
            raise InputError(f"{where} must take {name} as {' or '.join(allowed)}, not {ctype!r}")
        arguments[name] = ctype
    return arguments


def _name_and_type(argument: str) -> tuple[str, str]:
    """Split one argument: both `const float *x` and `float x[]` give ("x", "float*")."""
    unqualified = re.sub(_QUALIFIER, "", argument)
    tokens = re.findall(r"\w+|\*", unqualified)
    name = tokens[-1] if tokens else ""
    ctype = "".join(tokens[:-1])
    if "[" in argument:
        ctype += "*"
    return name, ctype


def _allowed_types(kernel: Kernel) -> dict[str, tuple[str, ...]]:
    """Return the C types that the function may use for each name in the declaration."""
    types: dict[str, tuple[str, ...]] = {}
    for item in kernel.inputs:
        if item.many:
            types[item.name] = ("float*",)
        else:
            types[item.name] = ("float", *_OTHER_INPUT_TYPES.get(kernel.kind, ()))
    for parameter in kernel.parameters:
        types[parameter.name] = (_parameter_type(parameter),)
    for flag in kernel.flags:
        types[flag.name] = ("bool*",)

    if isinstance(kernel, StackKernel):
        for state in kernel.state:
            types[state.name] = ("float*",)
        # Sorting the values parts them from their dates, and so from other inputs and from state.
        if len(kernel.inputs) == 1 and not kernel.state:
            types["value"] += ("series",)
    if isinstance(kernel, ReduceKernel) and kernel.bins != 1:
        types["bin"] = ("int*",)

    for result in _results(kernel):
        types[result.name] = ("float*",)
    return types


def _parameter_type(parameter: Parameter | Table) -> str:
    """Return the C type in which the function takes a parameter."""
    if isinstance(parameter, Table):
        return "table"
    ctype = parameter.type.__name__
    return f"{ctype}*" if parameter.many else ctype


def _results(kernel: Kernel) -> Sequence[Output | Total]:
    """Return what the C function gives: a reduce kernel's totals, or another kernel's outputs."""
    return kernel.totals if isinstance(kernel, ReduceKernel) else kernel.outputs


def _returnable_results(kernel: Kernel) -> list[str]:
    """Return the names of the results that are single numbers, and so may be the return value."""
    return [result.name for result in _results(kernel) if not result.many]


def _optional_arguments(kernel: Kernel) -> list[str]:
    """Return the names that the function may leave out.

    These are all the parameters, if the kernel has a Python function that may be their only user.
    """
    computes_halo = callable(getattr(kernel, "halo", None))
    if kernel.prepare or kernel.kind == "reduce" or computes_halo:
        return [parameter.name for parameter in kernel.parameters]
    return []
