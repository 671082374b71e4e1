"""The catalog of the kernels and recipes that can be checked and timed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from tilestream.checks.kernel import KernelCase
from tilestream.checks.recipes import CASES, RecipeCase
from tilestream.checks.stack import StackCase
from tilestream.device.discovery import Devices
from tilestream.kernels.declarations import Kernel, StackKernel
from tilestream.kernels.registry import Registry
from tilestream.model.errors import unknown

Case = KernelCase | StackCase | RecipeCase


def case_for_kernel(
    kernel: Kernel, parameters: Mapping[str, Any], device: Devices
) -> KernelCase | StackCase:
    """Return the test case of a kernel of any kind. `parameters` override the usual values."""
    if isinstance(kernel, StackKernel):
        return StackCase(kernel, parameters, device)
    return KernelCase(kernel, parameters, device)


@dataclass
class CheckCatalog:
    """The catalog of test cases: those of the built-in recipes, and one for each kernel.

    Attributes
    ----------
    plugins
        The folders of the user's kernels.
    parameters
        Values that the user has set. Each goes to the plugins that take it, and never to a
        built-in kernel, whose golden values are for fixed parameters.
    recipes
        The names of the recipes' cases.
    """

    plugins: Sequence[str] = ()
    parameters: Mapping[str, Any] = field(default_factory=dict)
    recipes = tuple(CASES)

    @cached_property
    def registry(self) -> Registry:
        """The built-in kernels and the plugins."""
        return Registry(self.plugins)

    def select_names(self, names: Sequence[str]) -> list[str]:
        """Return the names without repeats or, if there are none, the names of all cases.

        Raises InputError for an unknown name, and for a parameter that no plugin takes.
        """
        all_names = list(dict.fromkeys([*self.recipes, *self.registry.all]))
        for name in names:
            if name not in all_names:
                raise unknown("kernel or recipe", name, all_names)

        plugin_parameters: set[str] = set()
        for kernel in self.registry.plugins.values():
            plugin_parameters.update(parameter.name for parameter in kernel.parameters)
        for name in self.parameters:
            if name not in plugin_parameters:
                raise unknown("parameter of a plugin", name, plugin_parameters)

        return list(dict.fromkeys(names)) or all_names

    def is_built_in(self, name: str) -> bool:
        """Return whether a case is one of tilestream's own, which have golden values."""
        return name in self.recipes or name in self.registry.built_in

    def case(self, name: str, device: Devices) -> Case:
        """Return the test case of this name, set up to run on `device`."""
        if name in self.recipes:
            return RecipeCase(name, device)
        kernel = self.registry[name]
        if self.is_built_in(name):
            return case_for_kernel(kernel, parameters={}, device=device)
        declared = {parameter.name for parameter in kernel.parameters}
        parameters = {key: value for key, value in self.parameters.items() if key in declared}
        return case_for_kernel(kernel, parameters, device)
