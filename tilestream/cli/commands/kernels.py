"""The `kernels` command, which lists the kernels, or describes or checks some."""

import warnings
from argparse import Namespace
from collections.abc import Sequence
from typing import Any

import tilestream
from tilestream.cli.display import print_table
from tilestream.cli.options import kernel_parameters, pairs_as_dict
from tilestream.kernels.coefficient_sets import read_sets
from tilestream.kernels.declarations import Kernel, Parameter, Table
from tilestream.kernels.registry import Registry
from tilestream.model.errors import InputError, TilestreamWarning

_INDENT = "  "
_VERDICTS = {True: "ok", False: "FAILED", None: "-"}  # by a check's `passed`


def kernels(args: Namespace) -> int:
    """Check the kernels with --check, or else describe the named ones, or else list them all."""
    registry = Registry(args.plugins)
    named = [registry[name] for name in args.names]
    all_kernels = registry.all  # which loads every plugin, and so finds their problems
    for problem in registry.problems:
        warnings.warn(problem, TilestreamWarning, stacklevel=1)

    if args.check:
        return 0 if _check_all(named, registry, args) else 1
    if named:
        for kernel in named:
            _describe(kernel)
        return 0
    rows: list[Sequence[Any]] = [("kernel", "kind", "version", "from", "computes")]
    for name, kernel in all_kernels.items():
        rows.append((name, kernel.kind, kernel.version, registry.origins[name], kernel.description))
    print_table(rows)
    return 0


def _describe(kernel: Kernel) -> None:
    """Print a kernel's declaration."""
    title = f"{kernel.name}, version {kernel.version}, {kernel.kind}"
    if kernel.description:
        title += f": {kernel.description}"
    print(title)

    rows: list[Sequence[Any]] = [("input", item.name, item.units) for item in kernel.inputs]
    rows += [("parameter", item.name, _describe_parameter(item)) for item in kernel.parameters]
    rows += [("output", item.name, item.units) for item in kernel.outputs]
    rows += [("flag", item.name, None) for item in kernel.flags]
    if kernel.coefficients:
        for name, coefficient_set in read_sets(kernel.coefficients).items():
            rows.append(("coefficients", name, coefficient_set.citation))
    print_table(rows, _INDENT)
    print_table([("citation", kernel.citation or "none"), ("source", kernel.source)], _INDENT)


def _describe_parameter(parameter: Parameter | Table) -> str:
    """Return a parameter's units, description and default, as far as it has them."""
    notes: list[str | None]
    if isinstance(parameter, Parameter):
        notes = [parameter.units, parameter.description]
    else:  # a table
        notes = ["a list"]
    if parameter.default is not None:
        notes.append(f"default {parameter.default}")
    return "; ".join(note for note in notes if note)


def _check_all(named: Sequence[Kernel], registry: Registry, args: Namespace) -> bool:
    """Check the named kernels, or else all plugins, and return whether all is well.

    If none is named, a plugin that could not be loaded counts as a failure too.
    """
    to_check = named or list(registry.plugins.values())
    if not to_check:
        raise InputError("there is no plugin to check; name a kernel, or give --plugins DIR")
    passed = [_check(kernel, args) for kernel in to_check]
    if registry.problems and not named:
        return False
    return all(passed)


def _check(kernel: Kernel, args: Namespace) -> bool:
    """Check one kernel, print the outcome, and return whether no check has failed."""
    parameters = kernel_parameters([kernel], pairs_as_dict(args.set))
    print(kernel.name, flush=True)
    try:
        checks = tilestream.check_kernel(
            kernel, parameters=parameters, tolerance=args.tolerance, device=args.device
        )
    except InputError as error:  # the next kernel is still checked
        checks = [tilestream.Check("runs", passed=False, detail=str(error))]
    print_table([(check.name, _VERDICTS[check.passed], check.detail) for check in checks], _INDENT)
    return all(check.passed is not False for check in checks)
