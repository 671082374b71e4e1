"""What can be tried, by name."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from tilestream.checks.kernel import KernelTrial
from tilestream.checks.recipes import CASES, RecipeTrial
from tilestream.checks.stack import StackTrial
from tilestream.device.discovery import Devices
from tilestream.kernels.declarations import Kernel, StackKernel
from tilestream.kernels.registry import Registry
from tilestream.model.errors import unknown

Trial = KernelTrial | StackTrial | RecipeTrial


def trial_of(kernel: Kernel, given: Mapping[str, Any], device: Devices) -> KernelTrial | StackTrial:
    if isinstance(kernel, StackKernel):
        return StackTrial(kernel, given, device)
    return KernelTrial(kernel, given, device)


@dataclass
class Subjects:
    plugins: Sequence[str] = ()
    parameters: Mapping[str, Any] = field(default_factory=dict)  # each for the plugins that take it
    recipes = tuple(CASES)

    @cached_property
    def registry(self) -> Registry:
        return Registry(self.plugins)

    def named(self, names: Sequence[str]) -> list[str]:
        every = list(dict.fromkeys([*self.recipes, *self.registry.all]))
        for name in (name for name in names if name not in every):
            raise unknown("kernel or recipe", name, every)
        taken = {p.name for kernel in self.registry.plugins.values() for p in kernel.parameters}
        for name in self.parameters.keys() - taken:
            raise unknown("parameter of a plugin", name, taken)
        return list(dict.fromkeys(names)) or every

    def trial(self, name: str, device: Devices) -> Trial:
        if name in self.recipes:
            return RecipeTrial(name, device)
        kernel = self.registry[name]
        own = () if name in self.registry.built_in else [p.name for p in kernel.parameters]
        return trial_of(kernel, {k: v for k, v in self.parameters.items() if k in own}, device)
