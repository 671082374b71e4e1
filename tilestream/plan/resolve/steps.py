"""A recipe laid over one scene: its band groups filled, its choices made, its steps spelt out."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from tilestream.kernels.coefficient_sets import CoefficientSet, default_set, read_sets
from tilestream.kernels.declarations import Kernel, Output
from tilestream.kernels.registry import Registry
from tilestream.model.errors import InputError, unknown
from tilestream.model.expression import parse
from tilestream.model.recipe import NAME, PLACEHOLDER, BandGroup, Recipe, Step
from tilestream.model.scene import Scene, is_thermal
from tilestream.model.setting import Settings
from tilestream.plan.resolve.expressions import parts
from tilestream.plan.resolve.settings import as_number, scene_variables

ORIGINAL = "original_"  # before a name: its value without the step that amends it


@dataclass(frozen=True, eq=False)
class Use:
    """A step, for one band if it repeats."""

    step: Step
    kernel: Kernel
    each: str | None = None
    formula: str | None = None  # the expression that it is a part of


@dataclass(frozen=True)
class Maker:
    use: Use
    output: Output
    index: int
    amends: bool  # whether it takes what its value would otherwise be


class Wiring:
    def __init__(
        self,
        recipe: Recipe,
        scene: Scene,
        settings: Settings,
        registry: Registry,
        is_finer: Callable[[str], bool],
    ) -> None:
        self.recipe, self.scene, self._is_finer = recipe, scene, is_finer
        renamed = {spec.alias: name for name, spec in recipe.inputs.items() if spec.alias}
        self.settings = {renamed.get(name, name): value for name, value in settings.items()}
        self.offered = {renamed.get(n, n): role for n, role in scene_variables(scene).items()}
        self._sets = cache(read_sets)
        self.groups = {name: self._group(name, group) for name, group in recipe.bands.items()}
        self.inputs = {n: spec for name, spec in recipe.inputs.items() for n in self.expand(name)}
        self.uses: list[Use] = []
        self._kernels_of_file: dict[object, list[Kernel]] = {}  # by their coefficients
        self.makers: dict[str, list[Maker]] = {}
        self.unmade: dict[str, str] = {}  # expressions without a formula for this sensor, and why
        for template in recipe.expressions:
            self._add_expression(template)
        for step in recipe.steps:
            for each in self.groups[step.each] if step.each else (None,):
                self.add(Use(step, registry[step.kernel], each))
        self.choices = {choice: self._choose(choice) for choice in recipe.choices}

    def _add_expression(self, template: str) -> None:
        about, group = self.recipe.expression(template), PLACEHOLDER.search(template)
        roles = self.groups[group[1]] if group else [""]
        for name, role in zip(self.expand(template), roles, strict=True):
            if (text := about.for_sensor(self.scene.sensor)) is None:
                sensor = self.scene.sensor or "a scene without a sensor"
                self.unmade[name] = (
                    f"{name} is defined for {', '.join(about.formula)}, not {sensor}"
                )
                continue
            text = text.replace("{band}", role) if group else text
            try:
                described = about.description.replace("{band}", role) or text
                output = Output(
                    "value",
                    units=about.units,
                    range=about.range,
                    step=about.step,
                    description=described,
                )
            except InputError as error:
                raise InputError(
                    str(error).replace("output value", f"the expression {name}")
                ) from None
            *helping, last = parts(name, parse(text), output)
            for kernel, takes, gives in helping:
                if not self.makers.keys() & gives.values():
                    step = Step.model_construct(kernel=kernel.name, takes=takes, gives=gives)
                    self.add(Use(step, kernel, formula=text))
            kernel, takes, gives = last
            step = Step.model_construct(
                kernel=kernel.name, takes=takes, gives=gives, when=about.when, warning=about.warning
            )
            self.add(Use(step, kernel, formula=text))

    def _group(self, name: str, group: BandGroup) -> list[str]:
        scene, wavelengths = self.scene, self.scene.wavelengths
        if name in self.settings:
            roles = str(self.settings[name]).lower().replace(",", " ").split()
            known = wavelengths if group.between else self.offered
            for role in set(roles) - set(known):
                raise unknown(f"band for {name}", role, known)
            return roles
        if group.roles:
            return [role for role in group.roles if role in self.offered]
        if not group.between:
            coded = {
                r
                for r, b in scene.bands.items()
                if b.flag_scheme or "flag_meanings" in b.cf_attributes
            }
            first = {role: value for value, role in reversed(self.offered.items())}
            return [first[role] for role in scene.bands if role not in coded | {"qa"}]
        low, high = group.between
        roles = [role for role, length in wavelengths.items() if low <= length <= high]
        if (wanted := group.nearest) is None:
            return sorted(roles, key=wavelengths.__getitem__)
        return sorted(roles, key=lambda role: abs(wavelengths[role] - wanted))[:1]

    def expand(self, template: str, each: str | None = None) -> list[str]:
        """The names that a template stands for: one per band of the group in its braces."""
        found = "{" in template and PLACEHOLDER.search(template)
        if not found:
            return [template]
        roles = [each] if each and found[1] == "band" else self.groups[found[1]]
        return [template.replace(found[0], role) for role in roles]

    def require(self, template: str, each: str | None = None) -> list[str]:
        if names := self.expand(template, each):
            return names
        group = self.recipe.bands[PLACEHOLDER.findall(template)[0]]
        kind = "thermal band" if group.between and group.between[0] > 3 else "band"
        unplaced = {*filter(is_thermal, self.scene.bands)} - {*self.scene.wavelengths}
        if unplaced and group.between:
            raise InputError(
                f"the wavelength of {min(unplaced)} in {self.scene.id} is unknown; name the sensor "
                "with --sensor, or give the band a wavelength in um"
            )
        raise InputError(
            f"{self.scene.id} has no {kind} {group.wording}, which "
            f"{self.recipe.name} needs here; its bands are {', '.join(self.scene.bands) or 'none'}"
        )

    def add(self, use: Use) -> None:
        kernel, step = use.kernel, use.step
        takes = [item.name for item in kernel.inputs] + [item.name for item in kernel.parameters]
        gives = [output.name for output in kernel.outputs]
        for named, known, what in ((step.takes, takes, "input"), (step.gives, gives, "output")):
            for name in set(named) - set(known):
                raise unknown(f"{what} of the kernel {kernel.name}", name, known)
        self.uses.append(use)
        self._kernels_of_file.setdefault(kernel.coefficients, []).append(kernel)
        taken = {
            n for t in step.takes.values() if isinstance(t, str) for n in self.expand(t, use.each)
        }
        for output in kernel.outputs:
            names = self.expand(step.gives.get(output.name, output.name), use.each)
            for index, name in enumerate(names):
                maker = Maker(use, output, index * output.many, ORIGINAL + name in taken)
                rivals = [m for m in self.makers.get(name, ()) if m.amends == maker.amends]
                if any(m.use.step.when == step.when and not m.use.formula for m in rivals):
                    raise InputError(f"two steps give {name}; rename one's with `gives`")
                self.makers.setdefault(name, []).append(maker)

    def _choose(self, choice: str) -> str:
        options = self.recipe.choices[choice]
        if choice in self.settings:
            option = str(self.settings[choice]).strip().lower().replace("-", "_")
            if option in options:
                return option
            if option != "auto":
                raise unknown(choice, option, options)
        plain = [name for name, option in options.items() if not option.needs] or list(options)
        return next((o for o in options if self._suits(choice, o)), plain[-1])

    def _suits(self, choice: str, option: str) -> bool:
        """Whether what it needs is supplied, and its kernels have coefficients for the sensor."""
        asks = self.recipe.choices[choice][option]
        if any(as_number(n, self.settings.get(n), None) is not None for n in asks.rasters):
            return False
        # An option that needs its own choice is taken only by name, which `auto` is not.
        supplied = {*self.settings, *self.offered, *self.scene.wavelengths, *self.scene.constants}
        supplied -= {choice}
        for template in asks.needs:
            names = self.expand(template)
            if not names or not supplied.issuperset(names):
                return False
        return all(map(self._is_finer, asks.finer)) and self._has_coefficients(choice, option)

    def _has_coefficients(self, choice: str, option: str) -> bool:
        return all(
            self.coefficients(use) or not self.lacking(use)
            for use in self.uses
            if choice in use.step.when and use.step.options(choice) == [option]
        )

    def lacking(self, use: Use) -> list[str]:
        """The parameters that only a coefficient set could give."""
        given = {*use.step.takes, *self.band_constants(use), *self.settings, *self.inputs}
        wanted = use.kernel.parameters if use.kernel.coefficients else ()
        return [p.name for p in wanted if p.name not in given and p.default is None]

    def alternatives(self, use: Use) -> list[str]:
        """What the user could supply for an automatic choice to avoid this step."""
        found = []
        for choice in (choice for choice in use.step.when if choice not in self.settings):
            for option, asks in self.recipe.choices[choice].items():
                names = [name for template in asks.needs for name in self.expand(template)]
                settable = names and not {choice, *self.scene.wavelengths} & {*names}
                if settable and option not in use.step.options(choice):
                    found.append(" and ".join(map(self.called, names)))
                elif names == [choice] and self._has_coefficients(choice, option):
                    found.append(f"{choice}={option}")
        return found

    def sharing(self, use: Use) -> list[Kernel]:
        """The step's kernel, then the others with its coefficient file: one set serves them all."""
        return [use.kernel, *self._kernels_of_file.get(use.kernel.coefficients, ())]

    @property
    def names(self) -> set[str]:
        """The values that may be asked for as outputs."""
        every = {*self.makers, *self.offered, *self.inputs, *self.unmade} - {"qa"}
        return {name for name in every if re.fullmatch(NAME, name)}

    def called(self, name: str) -> str:
        """What the user calls a value."""
        return (self.inputs[name].alias if name in self.inputs else None) or name

    def maker(self, name: str, amends: bool = False) -> Maker | None:
        """The first step that gives `name`, or that amends it, under the choices made."""
        for maker in self.makers.get(name, ()):
            step = maker.use.step
            chosen = all(self.choices[choice] in step.options(choice) for choice in step.when)
            if chosen and maker.amends == amends:
                return maker
        return None

    def roles(self, use: Use) -> list[str]:
        """The bands whose constants and coefficients a step takes."""
        if use.step.band:
            return self.expand(use.step.band, use.each)
        return [use.each] if use.each else []

    def band_constants(self, use: Use) -> dict[str, list[float]]:
        scene = self.scene
        bands = [
            {"stored_scale": band.scale, "stored_offset": band.offset, **band.constants}
            if (band := scene.bands.get(role))
            else {"wavelength": scene.wavelengths.get(role, math.nan)}
            for role in self.roles(use)
        ]
        shared = (name for band in bands[:1] for name in band if all(name in b for b in bands))
        return {name: [band[name] for band in bands] for name in shared}

    def coefficients(self, use: Use) -> tuple[str, CoefficientSet] | None:
        """The set that the user named, by its name or its file, or else the sensor's."""
        if not use.kernel.coefficients:
            return None
        role = next(iter(self.roles(use)), None)
        settings = [f"{kernel.name}_coefficients" for kernel in self.sharing(use)]
        setting = next((name for name in settings if name in self.settings), settings[0])
        asked = str(self.settings.get(setting, ""))
        own_file = asked.lower().endswith(".toml")
        sets = self._sets(Path(asked) if own_file else use.kernel.coefficients)
        name = default_set(sets, self.scene.sensor, role)
        if own_file:
            name = name or (next(iter(sets)) if len(sets) == 1 else None)
            if name is None:
                raise InputError(f"{asked} must hold one set, or one for {self.scene.sensor}")
        elif asked and (name := asked.lower()) not in sets:
            raise unknown(setting, asked, sets)
        return (name, sets[name]) if name and sets[name].covers(role) else None
