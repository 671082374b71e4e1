"""The conversion of parsed arguments into the keyword arguments of the Python API."""

from argparse import Namespace
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from tilestream.model.errors import InputError
from tilestream.products.options import ENGINE_OPTIONS

if TYPE_CHECKING:
    from tilestream.kernels.declarations import Kernel


def pick(args: Namespace, *names: str) -> dict[str, Any]:
    """Return the arguments of these names, for a function that calls them the same."""
    return {name: getattr(args, name) for name in names}


def pairs_as_dict(pairs: list[tuple[str, str]]) -> dict[str, str]:
    """Return the values of a repeated NAME=VALUE flag by name. Refuse two values for one name."""
    values = dict(pairs)
    for name, value in pairs:
        if value != values[name]:
            raise InputError(f"{name} is given twice, as {value} and {values[name]}")
    return values


def scene_options(args: Namespace) -> dict[str, Any]:
    """Return the options that say how to read a scene."""
    return {"sensor": args.sensor, "bands": pairs_as_dict(args.band)}


def engine_options(args: Namespace) -> dict[str, Any]:
    """Return the options that say how a run is carried out, such as its device."""
    return pick(args, *ENGINE_OPTIONS)


def run_options(args: Namespace) -> dict[str, Any]:
    """Return all the options that the plan of a run depends on."""
    options = pick(args, "recipe", "outputs", "dtype", "plugins")
    options["settings"] = pairs_as_dict(args.set)
    options["expressions"] = pairs_as_dict(args.expr)
    return options | scene_options(args) | engine_options(args)


def store_options(args: Namespace) -> dict[str, Any]:
    """Return the options that say how to write a Zarr store."""
    return pick(args, "overwrite", "zarr_format")


def kernel_parameters(kernels: Iterable["Kernel"], settings: Mapping[str, str]) -> dict[str, Any]:
    """Parse the settings of a check or a benchmark as values for the kernels' parameters.

    Each is a number or a list of numbers. Other text is only for a parameter that loads a file.
    """
    loading_parameters = set()
    for kernel in kernels:
        for parameter in kernel.parameters:
            if getattr(parameter, "load", None):
                loading_parameters.add(parameter.name)

    parameters: dict[str, Any] = {}
    for name, text in settings.items():
        try:
            numbers = [_parse_number(item) for item in text.split(",")]
        except ValueError:
            if name not in loading_parameters:
                raise InputError(f"{name}={text} is not a number or a list of numbers") from None
            parameters[name] = text
        else:
            parameters[name] = numbers if "," in text else numbers[0]
    return parameters


def _parse_number(text: str) -> int | float:
    return int(text) if text.strip().isdecimal() else float(text)
