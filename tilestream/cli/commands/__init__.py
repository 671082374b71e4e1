"""The commands, each a thin function over the Python API that has the command's name.

It takes the parsed arguments, and returns the exit status, or None for success.
"""

from argparse import Namespace
from collections.abc import Callable
from importlib import import_module

Command = Callable[[Namespace], int | None]

_COMMANDS_BY_MODULE = {
    "bench": ("bench",),
    "daemon": ("serve", "submit", "jobs"),
    "demo": ("demo",),
    "info": ("info", "devices", "recipes"),
    "kernels": ("kernels",),
    "products": ("run", "mosaic", "prune", "ingest", "plan", "export"),
    "zones": ("zones", "agreement"),
}


def load_command(name: str) -> Command:
    """Return the function of a command. Only its own module is imported, for a quick start."""
    (module,) = (module for module, names in _COMMANDS_BY_MODULE.items() if name in names)
    command: Command = getattr(import_module(f"{__name__}.{module}"), name)
    return command
