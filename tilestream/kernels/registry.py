"""Finding kernels by name: built in, installed under an entry point, or in a user's folder."""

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

ENTRY_POINT_GROUP = "tilestream.kernels"
# The modules that declare built-in kernels, such as "surface.vcm". They are the `.py` files in the
# sub-folders that have a `.cl` file of the same name, so a new module needs no entry in a list.
BUILT_IN_MODULES = sorted(
    f"{path.parent.name}.{path.stem}"
    for path in Path(__file__).parent.glob("*/*.cl")
    if path.with_suffix(".py").exists()
)

# The plugins that a user names: each is a folder of Python files, one such file, or a kernel.
Plugins = Iterable[str | os.PathLike[str] | Kernel]


class Registry:
    """The kernels that a run may use, by name: the built-in ones and those of plugins.

    Plugins are imported only once a name is not among the built-in ones. Only a kernel that is
    passed as an object can replace a built-in one.

    Attributes
    ----------
    built_in : dict of str to Kernel
        The kernels that come with tilestream.
    origins : dict of str to str
        Where each kernel comes from: "built in", "given" for an object, or a plugin's file or
        entry point. Plugins are listed once they have been loaded.
    problems : list of str
        A message for each plugin or kernel that was skipped, once plugins have been loaded.
    """

    def __init__(self, plugins: Plugins = ()) -> None:
        if isinstance(plugins, str | os.PathLike | Kernel):
            plugins = [plugins]
        self._kernel_objects: dict[str, Kernel] = {}
        self._plugin_paths: list[Path] = []
        for plugin in plugins:
            if isinstance(plugin, Kernel):
                self._kernel_objects[plugin.name] = plugin
            elif Path(plugin).exists():
                self._plugin_paths.append(Path(plugin))
            else:
                raise InputError(f"the plugin folder {plugin} does not exist")

        self.built_in = _built_in_kernels()
        self.origins = dict.fromkeys(self.built_in, "built in")
        self.problems: list[str] = []

    def __getitem__(self, name: str) -> Kernel:
        """Return the kernel of this name, or raise an InputError that lists skipped plugins too."""
        if name in self._kernel_objects:
            return self._kernel_objects[name]
        if name in self.built_in:
            return self.built_in[name]
        if name in self.plugins:
            return self.plugins[name]
        raise InputError("; ".join([str(unknown("kernel", name, self.all)), *self.problems]))

    @property
    def all(self) -> dict[str, Kernel]:
        """Every kernel by name. This loads the plugins."""
        return self.built_in | self.plugins

    @cached_property
    def plugins(self) -> dict[str, Kernel]:
        """The kernels that are not built in, by name. They are loaded on first use.

        Of two with the same name, the first is kept. A plugin or a kernel that is faulty is
        skipped, and noted in `problems`.
        """
        kernels = dict(self._kernel_objects)
        self.origins |= dict.fromkeys(kernels, "given")
        for origin, load in self._loaders():
            try:
                declared = _kernels_in(load())
            except (Exception, SystemExit) as error:
                self.problems.append(f"plugin {origin} was skipped: {_describe_failure(error)}")
                continue
            for kernel in declared:
                try:
                    self._add_plugin_kernel(kernels, kernel, origin)
                except InputError as error:
                    self.problems.append(f"kernel {kernel.name} of {origin} was skipped: {error}")
        return kernels

    def _loaders(self) -> Iterator[tuple[str, Callable[[], object]]]:
        """Yield each plugin's origin and a function that loads it: files, then entry points."""
        for path in self._plugin_paths:
            files = sorted(path.glob("[!_.]*.py")) if path.is_dir() else [path]
            for file in files:
                yield str(file), partial(_run_plugin_file, file)
        for entry_point in sorted(entry_points(group=ENTRY_POINT_GROUP)):
            yield entry_point.value, entry_point.load

    def _add_plugin_kernel(self, kernels: dict[str, Kernel], kernel: Kernel, origin: str) -> None:
        """Add a kernel to `kernels`, or raise an InputError that says why it cannot be used.

        A kernel that is known already is passed over, since a plugin may import one.
        """
        namesake = self.built_in.get(kernel.name) or kernels.get(kernel.name)
        if namesake is kernel:
            return
        if namesake is not None:
            raise InputError(f"its name is taken ({self.origins[kernel.name]})")
        read_signature(kernel)  # raises if the C function does not match the declaration
        kernels[kernel.name] = kernel
        self.origins[kernel.name] = origin


def _built_in_kernels() -> dict[str, Kernel]:
    """Import the built-in modules, and return their kernels by name."""
    kernels = {}
    for name in BUILT_IN_MODULES:
        module = import_module(f"tilestream.kernels.{name}")
        for kernel in _kernels_in(module):
            kernels[kernel.name] = kernel
    return kernels


def _kernels_in(plugin: object) -> list[Kernel]:
    """Return the kernels of a loaded plugin, which is a module, a kernel or a list of kernels."""
    if isinstance(plugin, ModuleType):
        return [value for value in vars(plugin).values() if isinstance(value, Kernel)]
    items: Any = plugin if isinstance(plugin, list | tuple) else [plugin]
    if not all(isinstance(item, Kernel) for item in items):
        raise InputError("it is not a module, a kernel or a list of kernels")
    return list(items)


def _run_plugin_file(path: Path) -> ModuleType:
    """Run a user's Python file, and return it as a module.

    Unlike an import, this leaves no bytecode in the user's folder, and trusts none found there.
    """
    module = ModuleType(f"tilestream_plugin_{path.stem}")
    module.__file__ = str(path.resolve())
    sys.modules[module.__name__] = module
    code = compile(path.read_bytes(), module.__file__, "exec")
    exec(code, vars(module))
    return module


def _describe_failure(error: BaseException) -> str:
    """Return why a plugin failed to load, with the line of the innermost module that was run."""
    if isinstance(error, InputError):
        return str(error)
    message = f"{type(error).__name__}: {error}"
    frames = [frame for frame in extract_tb(error.__traceback__) if frame.name == "<module>"]
    if frames:
        message += f" ({frames[-1].filename}:{frames[-1].lineno})"
    return message
