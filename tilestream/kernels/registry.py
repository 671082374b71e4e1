"""Finds kernels: built in, installed under an entry point, or in a user's folder."""

import os
import sys
from collections.abc import Callable, Iterable, Iterator
from functools import cached_property, partial
from importlib import import_module
from importlib.metadata import entry_points
from pathlib import Path
from traceback import extract_tb
from types import ModuleType
from typing import Any

from tilestream.kernels.declarations import Kernel
from tilestream.kernels.signature import read_signature
from tilestream.model.errors import InputError, unknown

ENTRY_POINTS = "tilestream.kernels"
BUILT_IN = sorted(
    f"{path.parent.name}.{path.stem}"
    for path in Path(__file__).parent.glob("*/*.cl")
    if path.with_suffix(".py").exists()
)

Plugins = Iterable[str | os.PathLike[str] | Kernel]


def _kernels_in(found: object) -> list[Kernel]:
    if isinstance(found, ModuleType):
        return [value for value in vars(found).values() if isinstance(value, Kernel)]
    items: Any = found if isinstance(found, list | tuple) else [found]
    if not all(isinstance(item, Kernel) for item in items):
        raise InputError("it is not a module, a kernel or a list of kernels")
    return list(items)


def _execute(path: Path) -> ModuleType:
    """Runs a file without leaving bytecode in the user's folder, or trusting any found there."""
    module = ModuleType(f"tilestream_plugin_{path.stem}")
    module.__file__ = str(path.resolve())
    sys.modules[module.__name__] = module
    exec(compile(path.read_bytes(), module.__file__, "exec"), vars(module))
    return module


def _explain(error: BaseException) -> str:
    if isinstance(error, InputError):
        return str(error)
    frames = [f for f in extract_tb(error.__traceback__) if f.name == "<module>"]
    at = f" ({frames[-1].filename}:{frames[-1].lineno})" if frames else ""
    return f"{type(error).__name__}: {error}{at}"


class Registry:
    """Kernels by name. Plugins are imported only once a name is not among the built-in ones.

    Only a kernel that is passed as an object can stand in for a built-in one.
    """

    def __init__(self, plugins: Plugins = ()) -> None:
        self._named = [plugins] if isinstance(plugins, str | os.PathLike | Kernel) else [*plugins]
        for item in self._named:
            if not isinstance(item, Kernel) and not Path(item).exists():
                raise InputError(f"the plugin folder {item} does not exist")
        self.built_in = {
            kernel.name: kernel
            for module in BUILT_IN
            for kernel in _kernels_in(import_module(f"tilestream.kernels.{module}"))
        }
        self._given = {item.name: item for item in self._named if isinstance(item, Kernel)}
        self.origins = dict.fromkeys(self.built_in, "built in")
        self.problems: list[str] = []

    def _loaders(self) -> Iterator[tuple[str, Callable[[], object]]]:
        for item in self._named:
            if isinstance(item, Kernel):
                continue
            path = Path(item)
            for file in sorted(path.glob("[!_.]*.py")) if path.is_dir() else [path]:
                yield str(file), partial(_execute, file)
        for entry in sorted(entry_points(group=ENTRY_POINTS)):
            yield entry.value, entry.load

    @cached_property
    def plugins(self) -> dict[str, Kernel]:
        """Those that load. The first of a name wins; every fault is noted in `problems`."""
        kernels = dict(self._given)
        self.origins |= dict.fromkeys(kernels, "given")
        for origin, load in self._loaders():
            try:
                found = _kernels_in(load())
            except (Exception, SystemExit) as error:
                self.problems.append(f"plugin {origin} was skipped: {_explain(error)}")
                continue
            for kernel in found:
                taken = self.built_in.get(kernel.name) or kernels.get(kernel.name)
                try:
                    if taken is None:
                        read_signature(kernel)
                        kernels[kernel.name], self.origins[kernel.name] = kernel, origin
                    elif taken is not kernel:
                        raise InputError(f"its name is taken ({self.origins[kernel.name]})")
                except InputError as error:
                    self.problems.append(f"kernel {kernel.name} of {origin} was skipped: {error}")
        return kernels

    @property
    def all(self) -> dict[str, Kernel]:
        return self.built_in | self.plugins

    def __getitem__(self, name: str) -> Kernel:
        if kernel := self._given.get(name) or self.built_in.get(name) or self.plugins.get(name):
            return kernel
        raise InputError("; ".join([str(unknown("kernel", name, self.all)), *self.problems]))
