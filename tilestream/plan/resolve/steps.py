"""Binds a recipe to one scene: fills its band groups, makes its choices and lists its steps."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from tilestream.kernels.coefficient_sets import CoefficientSet, default_set, read_sets
from tilestream.kernels.declarations import Kernel, Output
from tilestream.kernels.registry import Registry
from tilestream.model.errors import InputError, NotInSceneError, listed, unknown
from tilestream.model.expression import parse
from tilestream.model.recipe import NAME, PLACEHOLDER, BandGroup, Expression, Recipe, Step
from tilestream.model.scene import Scene, is_thermal
from tilestream.model.setting import Number, Settings
from tilestream.plan.resolve.expressions import expression_steps
from tilestream.plan.resolve.settings import as_number, scene_variables

ORIGINAL = "original_"  # before a name: its value without the step that overrides it
THERMAL_FROM = 3  # um; a group of longer wavelengths is called thermal in messages


@dataclass(frozen=True, eq=False)
class StepInstance:
    """A step with its kernel, and for one band if the step repeats.

    `role` is that band's. `formula` is the text of the expression that the step is a part of.
    """

    step: Step
    kernel: Kernel
    role: str | None = None
    formula: str | None = None


@dataclass(frozen=True)
class Producer:
    """The output of a step instance that gives a named value.

    `index` picks the band, of an output that has one value for each. A producer `overrides` if it
    takes `original_NAME` to give `NAME`: it then changes that value, wherever it comes from.
    """

    instance: StepInstance
    output: Output
    index: int
    overrides: bool


class BoundRecipe:
    """A recipe as it applies to one scene and the user's settings.

    Attributes
    ----------
    settings
        The user's, with an input's alias replaced by its name.
    scene_variables
        The role of the band behind each name that the scene supplies.
    groups
        The roles in each band group.
    inputs
        What the recipe declares of each input, with templates expanded.
    instances
        All the steps, those of expressions too, whether or not an output needs them.
    producers
        For each name, the steps that may give it. The choices decide between them.
    unavailable
        The expressions that have no formula for this sensor, each with the message that says so.
    choices
        The option taken for each choice.
    """

    def __init__(
        self,
        recipe: Recipe,
        scene: Scene,
        settings: Settings,
        registry: Registry,
        is_finer: Callable[[str], bool],
    ) -> None:
        """`is_finer` tells whether the raster of a setting is finer than the product."""
        self.recipe = recipe
        self.scene = scene
        self._is_finer = is_finer
        self._read_sets = cache(read_sets)

        by_alias = {spec.alias: name for name, spec in recipe.inputs.items() if spec.alias}
        self.settings = {by_alias.get(name, name): value for name, value in settings.items()}
        self.scene_variables = {
            by_alias.get(name, name): role for name, role in scene_variables(scene).items()
        }
        self.groups = {name: self._fill_group(name, group) for name, group in recipe.bands.items()}
        self.inputs = {
            name: spec for template, spec in recipe.inputs.items() for name in self.expand(template)
        }

        self.instances: list[StepInstance] = []
        self.producers: dict[str, list[Producer]] = {}
        self.unavailable: dict[str, str] = {}
        self._kernels_by_coefficient_file: dict[object, list[Kernel]] = {}
        for template in recipe.expressions:
            self._add_expressions(template)
        for step in recipe.steps:
            for role in self.groups[step.each] if step.each else (None,):
                self.add(StepInstance(step, registry[step.kernel], role))
        self.choices = {choice: self._choose(choice) for choice in recipe.choices}

    # Names and band groups

    @property
    def names(self) -> set[str]:
        """The values that may be asked for as outputs."""
        names = {*self.producers, *self.scene_variables, *self.inputs, *self.unavailable} - {"qa"}
        return {name for name in names if re.fullmatch(NAME, name)}

    def user_name(self, name: str) -> str:
        """Return what the user calls a value: its alias, if it has one."""
        spec = self.inputs.get(name)
        return spec.alias if spec and spec.alias else name

    def _fill_group(self, name: str, group: BandGroup) -> list[str]:
        """Return the roles in a band group: those that the user lists, or else those that fit."""
        wavelengths = self.scene.wavelengths
        if name in self.settings:
            roles = str(self.settings[name]).lower().replace(",", " ").split()
            known = wavelengths if group.between else self.scene_variables
            _check_known(f"band for {name}", roles, known)
            return roles
        if group.roles:
            return [role for role in group.roles if role in self.scene_variables]
        if not group.between:  # neither roles nor wavelengths limit the group
            return self._measured_variables()
        shortest, longest = group.between
        roles = [role for role, length in wavelengths.items() if shortest <= length <= longest]
        nearest = group.nearest
        if nearest is None:
            return sorted(roles, key=lambda role: wavelengths[role])
        return sorted(roles, key=lambda role: abs(wavelengths[role] - nearest))[:1]

    def _measured_variables(self) -> list[str]:
        """Return one name for each of the scene's bands, other than those of flags or classes."""
        name_of_role: dict[str, str] = {}
        for name, role in self.scene_variables.items():
            name_of_role.setdefault(role, name)
        return [
            name_of_role[role]
            for role, band in self.scene.bands.items()
            if not (role == "qa" or band.flag_scheme or "flag_meanings" in band.cf_attributes)
        ]

    def expand(self, template: str, role: str | None = None) -> list[str]:
        """Return the names that a template stands for: one per band of the group in its braces.

        `role` is what `{band}` stands for, in a step that repeats.
        """
        placeholder = PLACEHOLDER.search(template) if "{" in template else None
        if not placeholder:
            return [template]
        group = placeholder[1]
        roles = [role] if role and group == "band" else self.groups[group]
        return [template.replace(placeholder[0], member) for member in roles]

    def require(self, template: str, role: str | None = None) -> list[str]:
        """Expand a template as `expand` does, but refuse a scene with no band in its group."""
        names = self.expand(template, role)
        if names:
            return names
        scene = self.scene
        group = self.recipe.bands[PLACEHOLDER.findall(template)[0]]
        without_wavelength = set(filter(is_thermal, scene.bands)) - scene.wavelengths.keys()
        if without_wavelength and group.between:
            # With a finished temperature at hand, the scene is of use without that band.
            error = NotInSceneError if "lst" in scene.bands else InputError
            raise error(
                f"the wavelength of {min(without_wavelength)} in {scene.id} is unknown; name the "
                "sensor with --sensor, or give the band a wavelength in um"
            )
        kind = "thermal band" if group.between and group.between[0] > THERMAL_FROM else "band"
        raise NotInSceneError(
            f"{scene.id} has no {kind} {group.wording}, which the recipe "
            f"{self.recipe.name} needs here; its bands are {listed(scene.bands)}"
        )

    # Steps

    def producer(self, name: str, overrides: bool = False) -> Producer | None:
        """Return the first step that gives `name`, or that overrides it, under the choices made."""
        for producer in self.producers.get(name, ()):
            step = producer.instance.step
            applies = all(self.choices[choice] in step.options(choice) for choice in step.when)
            if applies and producer.overrides == overrides:
                return producer
        return None

    def any_producer(self, name: str) -> Producer | None:
        """Return the first step that gives `name` without overriding it, whatever the choices."""
        producers = self.producers.get(name, ())
        return next((producer for producer in producers if not producer.overrides), None)

    def add(self, instance: StepInstance) -> None:
        """Add a step, and make it a producer of each name that it gives."""
        kernel = instance.kernel
        step = instance.step
        argument_names = [spec.name for spec in kernel.inputs]
        argument_names += [spec.name for spec in kernel.parameters]
        output_names = [output.name for output in kernel.outputs]
        _check_known(f"input of the kernel {kernel.name}", step.takes, argument_names)
        _check_known(f"output of the kernel {kernel.name}", step.gives, output_names)
        self.instances.append(instance)
        self._kernels_by_coefficient_file.setdefault(kernel.coefficients, []).append(kernel)

        taken: set[str] = set()
        for template in step.takes.values():
            if isinstance(template, str):
                taken.update(self.expand(template, instance.role))
        for output in kernel.outputs:
            names = self.expand(step.gives.get(output.name, output.name), instance.role)
            for position, name in enumerate(names):
                index = position if output.many else 0
                overrides = ORIGINAL + name in taken
                self._add_producer(name, Producer(instance, output, index, overrides))

    def _add_producer(self, name: str, producer: Producer) -> None:
        """Refuse a second step for a name under the same choices. An expression goes before one."""
        producers = self.producers.setdefault(name, [])
        for other in producers:
            same_choices = other.instance.step.when == producer.instance.step.when
            if (
                same_choices
                and other.overrides == producer.overrides
                and not other.instance.formula
            ):
                raise InputError(f"two steps give {name}; rename one's with `gives`")
        producers.append(producer)

    def _add_expressions(self, template: str) -> None:
        """Add an expression, once for each band if its name has a group in braces."""
        expression = self.recipe.expression(template)
        placeholder = PLACEHOLDER.search(template)
        roles = self.groups[placeholder[1]] if placeholder else [""]
        formula = expression.for_sensor(self.scene.sensor)
        for name, role in zip(self.expand(template), roles, strict=True):
            if formula is None:
                sensor = self.scene.sensor or "a scene without a sensor"
                sensors = ", ".join(expression.formula)
                self.unavailable[name] = f"{name} is defined for {sensors}, not {sensor}"
            else:
                text = formula.replace("{band}", role) if placeholder else formula
                self._add_expression(name, expression, text, role)

    def _add_expression(self, name: str, expression: Expression, formula: str, role: str) -> None:
        """Add the steps of one formula, other than those that another has brought already."""
        try:
            output = Output(
                "value",
                units=expression.units,
                range=expression.range,
                step=expression.step,
                description=expression.description.replace("{band}", role) or formula,
            )
        except InputError as error:
            raise InputError(str(error).replace("output value", f"the expression {name}")) from None

        # These steps are not validated, since they have names that no user may, such as `max(red)`.
        *helpers, last = expression_steps(name, parse(formula), output)
        for kernel, takes, gives in helpers:
            if self.producers.keys().isdisjoint(gives.values()):
                step = Step.model_construct(kernel=kernel.name, takes=takes, gives=gives)
                self.add(StepInstance(step, kernel, formula=formula))
        step = Step.model_construct(
            kernel=last.kernel.name,
            takes=last.takes,
            gives=last.gives,
            when=expression.when,
            warning=expression.warning,
        )
        self.add(StepInstance(step, last.kernel, formula=formula))

    # Choices

    def _choose(self, choice: str) -> str:
        """Return the option that the user names, or else the first that suits the scene.

        If none does, it is the last that needs nothing, whose steps will then say what is missing.
        """
        options = self.recipe.choices[choice]
        if choice in self.settings:
            named = str(self.settings[choice]).strip().lower().replace("-", "_")
            if named in options:
                return named
            if named != "auto":
                raise unknown(choice, named, options)
        # If the user maps a band to an output itself, no method is to compute that output.
        mapped_outputs = self.scene.mapped.intersection(self.recipe.outputs)
        for name, option in options.items():
            if option.needs and mapped_outputs.issuperset(option.needs):
                return name
        for name in options:
            if self._suits(choice, name):
                return name
        fallbacks = [name for name, option in options.items() if not option.needs] or list(options)
        return fallbacks[-1]

    def _suits(self, choice: str, name: str) -> bool:
        """Return whether an option's needs are met, and its kernels have coefficients."""
        option = self.recipe.choices[choice][name]
        if any(self._is_set_to_constant(raster) for raster in option.rasters):
            return False
        scene = self.scene
        supplied = {*self.settings, *self.scene_variables, *scene.wavelengths, *scene.constants}
        # An option that needs its own choice is taken only by name, which `auto` is not.
        supplied.discard(choice)
        for template in option.needs:
            needed = self.expand(template)
            if not needed or not supplied.issuperset(needed):
                return False
        return all(map(self._is_finer, option.finer)) and self._has_coefficients(choice, name)

    def _is_set_to_constant(self, name: str) -> bool:
        """Return whether the user sets a name to a number, whatever its units."""
        setting = self.settings.get(name)
        if setting is None:
            return False
        return isinstance(setting, Number) or as_number(name, setting, units=None) is not None

    def _has_coefficients(self, choice: str, option: str) -> bool:
        """Return whether the steps that only this option uses have all their coefficients."""
        return all(
            self.coefficient_set(instance) or not self.missing_coefficients(instance)
            for instance in self.instances
            if instance.step.options(choice) == [option]
        )

    def alternatives(self, instance: StepInstance) -> list[str]:
        """Return what the user could supply or choose, for an automatic choice to avoid a step."""
        alternatives = []
        for choice in instance.step.when:
            if choice in self.settings:  # the user made this choice, so it is not automatic
                continue
            cannot_be_supplied = {choice, *self.scene.wavelengths}
            for name, option in self.recipe.choices[choice].items():
                needed = [need for template in option.needs for need in self.expand(template)]
                can_be_supplied = bool(needed) and cannot_be_supplied.isdisjoint(needed)
                if can_be_supplied and name not in instance.step.options(choice):
                    alternatives.append(" and ".join(map(self.user_name, needed)))
                elif needed == [choice] and self._has_coefficients(choice, name):
                    # An option that needs its own choice is taken only if the user names it.
                    alternatives.append(f"{choice}={name}")
        return alternatives

    # Coefficients

    def roles(self, instance: StepInstance) -> list[str]:
        """Return the bands whose constants and coefficients a step takes."""
        if instance.step.band:
            return self.expand(instance.step.band, instance.role)
        return [instance.role] if instance.role else []

    def band_constants(self, instance: StepInstance) -> dict[str, list[float]]:
        """Return the constants that all of a step's bands have, such as `k1`, by band."""
        bands = [self._constants_of(role) for role in self.roles(instance)]
        if not bands:
            return {}
        common = [name for name in bands[0] if all(name in band for band in bands)]
        return {name: [band[name] for band in bands] for name in common}

    def _constants_of(self, role: str) -> dict[str, float]:
        """Return a band's constants. Of one that the scene lacks, only the wavelength is known."""
        band = self.scene.bands.get(role)
        if band is None:
            return {"wavelength": self.scene.wavelengths.get(role, math.nan)}
        return {"stored_scale": band.scale, "stored_offset": band.offset, **band.constants}

    def missing_coefficients(self, instance: StepInstance) -> list[str]:
        """Return the parameters of a step that only a coefficient set could give."""
        if not instance.kernel.coefficients:
            return []
        given = {*instance.step.takes, *self.band_constants(instance), *self.settings, *self.inputs}
        parameters = instance.kernel.parameters
        return [spec.name for spec in parameters if spec.name not in given and spec.default is None]

    def kernels_sharing_coefficients(self, instance: StepInstance) -> list[Kernel]:
        """Return a step's kernel, then those with its coefficient file: one set serves them all."""
        kernel = instance.kernel
        return [kernel, *self._kernels_by_coefficient_file.get(kernel.coefficients, ())]

    def coefficient_set(self, instance: StepInstance) -> tuple[str, CoefficientSet] | None:
        """Return a step's coefficient set with its name; None if there is none for its band.

        It is the one that the user names, by its name or its file, or else the sensor's.
        """
        if not instance.kernel.coefficients:
            return None
        sensor = self.scene.sensor
        role = next(iter(self.roles(instance)), None)
        setting_name, requested = self._requested_coefficients(instance)

        if requested.lower().endswith(".toml"):
            sets = self._read_sets(Path(requested))
            name = default_set(sets, sensor, role)
            if not name and len(sets) != 1:
                raise InputError(f"{requested} must hold one set, or one for {sensor}")
            name = name or next(iter(sets))
        else:
            sets = self._read_sets(instance.kernel.coefficients)
            name = requested.lower() or default_set(sets, sensor, role)
            if requested and name not in sets:
                raise unknown(setting_name, requested, sets)
        return (name, sets[name]) if name and sets[name].covers(role) else None

    def _requested_coefficients(self, instance: StepInstance) -> tuple[str, str]:
        """Return the name and the text of the setting that picks a step's set; empty if none."""
        for kernel in self.kernels_sharing_coefficients(instance):
            name = f"{kernel.name}_coefficients"
            if name in self.settings:
                return name, str(self.settings[name])
        return "", ""


def _check_known(what: str, names: Iterable[str], known: Iterable[str]) -> None:
    """Refuse a name that is not among the `known` ones."""
    unknown_names = set(names).difference(known)
    if unknown_names:
        raise unknown(what, min(unknown_names), known)
