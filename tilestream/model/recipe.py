"""Recipes: which kernels run, and how their inputs and outputs are connected."""

import re
from collections import deque
from collections.abc import Collection, Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    PositiveFloat,
    StrictFloat,
    StrictInt,
    model_validator,
)

from tilestream.model.errors import InputError, unknown
from tilestream.model.expression import parse
from tilestream.model.text import Strict, read_toml, validate

RECIPE_FOLDER = Path(__file__).parent.parent / "recipes"
NAME = r"[a-z][a-z0-9_]{0,62}"
PLACEHOLDER = re.compile(rf"\{{({NAME})\}}")  # such as {thermal} in "bt_{thermal}"
DEFAULT_MASK = ["cloud", "shadow"]  # unless a recipe says otherwise

Name = Annotated[str, Field(pattern=rf"^{NAME}$")]
Template = Annotated[
    str,
    Field(
        pattern=r"^[a-z0-9_]*(\{[a-z0-9_]+\})?[a-z0-9_]*$",
        min_length=1,
        max_length=63,
        description="A name, in which {band} or the name of a band group in braces is replaced",
    ),
]
TomlNumber = StrictInt | StrictFloat
RawStep = dict[str, Any]  # a step as its file has it, before validation


class RecipeInput(Strict):
    """A value that the user or the scene supplies: a constant, or a raster on any grid."""

    description: str = ""
    alias: Name | None = Field(
        default=None, description="Its name to users and scenes, where an output has that name too"
    )
    units: str | None = None
    range: tuple[TomlNumber, TomlNumber] | None = None
    default: TomlNumber | Name | None = Field(
        default=None, description="A number, or another value's name"
    )
    warning: str | None = Field(default=None, description="Shown when the default stands in for it")
    resampling: Name | None = Field(
        default=None,
        description="The gather kernel for another grid; else average if finer, or bilinear",
    )

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.range and not self.range[0] < self.range[1]:
            raise ValueError("range must be [lowest, highest]")
        return self


class BandGroup(Strict):
    """The scene's bands within a span of wavelengths, or of some roles, or else all but its QA."""

    between: tuple[TomlNumber, TomlNumber] | None = Field(
        default=None, description="Shortest and longest wavelength, um"
    )
    nearest: TomlNumber | None = Field(
        default=None, description="Keep only the band nearest to this one"
    )
    roles: list[Name] = []
    at_least: int = Field(default=0, ge=0, description="A scene with fewer bands is refused")

    @property
    def wording(self) -> str:
        """Which bands it takes, in words that can follow "no band" in a message."""
        if self.between:
            return "between {:g} and {:g} um".format(*self.between)
        return f"among {', '.join(self.roles)}" if self.roles else "but its QA"


class Option(Strict):
    """One option of a choice. The first that suits the scene is taken, unless the user says."""

    needs: list[Template] = Field(default=[], description="What the user or the scene must supply")
    rasters: list[Name] = Field(default=[], description="What must not be a constant")
    finer: list[Name] = Field(default=[], description="Rasters that must be finer than the product")


class Step(Strict):
    """One use of a kernel. It runs only if a requested output needs it."""

    kernel: Name
    like: Name | None = Field(
        default=None,
        exclude=True,  # `load_recipe` spells it out, so no recorded recipe has it
        description="The kernel of another step, whose takes, when, band and each are the defaults",
    )
    each: Name | None = Field(
        default=None, description="Repeat for every band of this group, as {band}"
    )
    band: Template | None = Field(
        default=None, description="Whose constants and coefficients apply"
    )
    when: dict[Name, Name | list[Name]] = Field(default={}, description="Choices that must hold")
    takes: dict[Name, Template | TomlNumber | list[TomlNumber]] = Field(
        default={}, description="The kernel's inputs and parameters; the rest go by their own names"
    )
    gives: dict[Name, Template] = Field(
        default={}, description="Names for the kernel's outputs; the rest keep their own"
    )
    warning: str | None = Field(default=None, description="Shown when the step runs")

    def options(self, choice: str) -> list[str]:
        """Return the options of a choice under which it applies; none if `when` leaves it out."""
        return _as_list(self.when.get(choice, []))


class Expression(Strict):
    """A value that a formula computes from other values."""

    formula: str | dict[str, str] = Field(
        description="Or one for each sensor; a key may name several, between commas"
    )
    description: str = ""
    units: str | None = None
    range: tuple[TomlNumber, TomlNumber] | None = Field(
        default=None, description="With it, it is packed"
    )
    step: PositiveFloat | None = None
    when: dict[Name, Name | list[Name]] = Field(default={}, description="Choices that must hold")
    warning: str | None = Field(default=None, description="Shown when it is computed")

    def for_sensor(self, sensor: str | None) -> str | None:
        """Return the formula for a sensor; None if there are only formulas for others."""
        if isinstance(self.formula, str):
            return self.formula
        for sensors, formula in self.formula.items():
            if sensor in sensors.replace(",", " ").split():
                return formula
        return None


class Recipe(Strict):
    """A tilestream recipe: the steps and expressions that turn a scene into outputs."""

    format: Literal[1] = Field(description="Version of the recipe format")
    name: Annotated[str, Field(pattern=r"^[\w.-]{1,63}$")]
    description: str = ""
    include: list[str] = Field(
        default=[], description="Built-in recipes that give whatever this one does not"
    )
    outputs: list[Template] = Field(min_length=1, description="Written unless the user says")
    mask: list[Name] = Field(default=DEFAULT_MASK, description="Flags that make a pixel no-data")
    flags: list[Name] = Field(
        default=[], description="Bits of quality after the core ones, in order"
    )
    grid: Name | None = Field(default=None, description="The band or other scene whose grid it has")
    rectified_resolution: PositiveFloat | None = Field(
        default=None, description="Metres; the default where there are control points"
    )
    bands: dict[Name, BandGroup] = {}
    scenes: dict[Name, str] = Field(
        default={}, description="Other scenes that the user names, each with what it is"
    )
    inputs: dict[Template, RecipeInput] = {}
    choices: dict[Name, Annotated[dict[Name, Option], Field(min_length=1)]] = {}
    steps: list[Step] = Field(default=[], max_length=200)
    expressions: dict[Template, str | Expression] = Field(default={}, max_length=200)

    def expression(self, name: str) -> Expression:
        """Return an expression as a table, even if it is written as its formula alone."""
        expression = self.expressions[name]
        return Expression(formula=expression) if isinstance(expression, str) else expression

    @model_validator(mode="after")
    def _references_resolve(self) -> Self:
        """Refuse a band group or a choice that is not declared, and a formula that is faulty."""
        templates = [*self.outputs, *self.inputs]
        for options in self.choices.values():
            for option in options.values():
                templates += option.needs
        _check_groups("", templates, self.bands)
        for number, step in enumerate(self.steps):
            self._check_step(f"steps.{number} ({step.kernel}): ", step)
        for name in self.expressions:
            self._check_expression(f"the expression {name} ", name)
        return self

    # Each check begins its message with `place`, which says where in the recipe the fault is.

    def _check_step(self, place: str, step: Step) -> None:
        """Check the band groups and choices that a step refers to."""
        if step.like:
            raise ValueError(f"{place}like works only in a recipe's file")
        if step.each and step.each not in self.bands:
            raise ValueError(f"{place}{unknown('band group', step.each, self.bands)}")
        self._check_choices(place, step.when)
        taken = [value for value in step.takes.values() if isinstance(value, str)]
        groups = [*self.bands, "band"] if step.each else list(self.bands)
        _check_groups(place, [*taken, *step.gives.values(), step.band or ""], groups)

    def _check_expression(self, place: str, name: str) -> None:
        """Check an expression's band group and choices, and parse each of its formulas."""
        expression = self.expression(name)
        _check_groups(place, [name], self.bands)
        self._check_choices(place, expression.when)
        formula = expression.formula
        for text in [formula] if isinstance(formula, str) else formula.values():
            try:
                # The stand-in is as long as `{band}`, so that an error points at the right column.
                parse(text.replace("{band}", "a_band") if "{" in name else text)
            except InputError as error:
                has_column = str(error).startswith("at ")
                reason = str(error) if has_column else f"is refused: {error}"
                raise ValueError(f"{place}{reason}") from None

    def _check_choices(self, place: str, when: Mapping[str, str | list[str]]) -> None:
        """Check that the choices in a `when`, and their options, are declared."""
        for choice, options in when.items():
            if choice not in self.choices:
                raise ValueError(f"{place}{unknown('choice', choice, self.choices)}")
            for option in _as_list(options):
                if option not in self.choices[choice]:
                    raise ValueError(f"{place}{unknown(choice, option, self.choices[choice])}")


def _as_list(names: str | list[str]) -> list[str]:
    return [names] if isinstance(names, str) else names


def _check_groups(place: str, templates: Iterable[str], groups: Collection[str]) -> None:
    """Refuse a template that has something other than one of `groups` in braces."""
    for template in templates:
        for group in re.findall(r"\{(\w+)\}", template):
            if group not in groups:
                raise ValueError(f"{place}{unknown('band group', group, groups)}")


def formulas(expressions: Mapping[str, Any], names: Iterable[str]) -> dict[str, object]:
    """Return the formulas behind some names, and those behind every name that they use.

    `expressions` is that table of a recorded recipe. Names that are not in it are left out.
    """
    formula_of: dict[str, object] = {}
    pending = deque(names)
    while pending:
        name = pending.popleft()
        expression = expressions.get(name)
        if expression and name not in formula_of:
            formula = expression.get("formula") if isinstance(expression, dict) else expression
            formula_of[name] = formula
            pending.extend(re.findall(NAME, str(formula).lower()))
    return formula_of


def _built_in_recipes() -> dict[str, Path]:
    return {path.stem: path for path in RECIPE_FOLDER.glob("*.toml")}


def recipe_path(name: str | Path) -> Path:
    """Return the file of a built-in recipe, or else `name` as a path."""
    built_in = _built_in_recipes()
    if str(name).lower() in built_in:
        return built_in[str(name).lower()]
    if Path(name).suffix or Path(name).is_file():
        return Path(name)
    raise unknown("recipe", str(name), built_in)


def load_recipe(name: str | Path, expressions: Mapping[str, str] | None = None) -> Recipe:
    """Read and check a recipe, with all that it includes and with the user's `expressions`."""
    path = recipe_path(name)
    content = with_expressions(_read_with_includes(path), expressions or {})
    return validate(Recipe, content, path.stem if path.parent == RECIPE_FOLDER else path)


def with_expressions(content: Mapping[str, Any], given: Mapping[str, str]) -> dict[str, Any]:
    """Return a recipe's content with the user's expressions added.

    They become its outputs, other than those named after a flag that it masks by.
    """
    added = {name.strip().lower(): formula for name, formula in given.items()}
    for name in added:
        if re.search(r"[^a-z0-9_{}]", name):
            raise InputError(f"the expression {name!r} needs a name of only a-z, 0-9 and _")
    mask = content.get("mask", DEFAULT_MASK)
    masked = mask if isinstance(mask, list) else []  # validation will refuse anything else
    outputs = [name for name in added if name not in masked]

    extended = {**content, "expressions": {**content.get("expressions", {}), **added}}
    if outputs:
        extended["outputs"] = [*outputs, "quality"]
    return extended


class _Mergeable(BaseModel):
    """The keys that must be right for recipes to be merged. The rest is checked afterwards."""

    model_config = ConfigDict(extra="allow", defer_build=True)

    include: list[str] = []
    flags: list[Name] = []
    steps: list[RawStep] = []
    bands: dict[str, Any] = {}
    scenes: dict[str, Any] = {}
    inputs: dict[str, Any] = {}
    choices: dict[str, Any] = {}
    expressions: dict[str, Any] = {}


def _read_with_includes(path: Path) -> dict[str, Any]:
    """Return the content of a recipe's file, merged with that of the recipes that it includes."""
    content = read_toml(path, _Mergeable).model_dump()
    included = []
    for name in content.pop("include"):
        built_in = _built_in_recipes()
        if name not in built_in:
            raise InputError(f"{path}: include: {unknown('built-in recipe', name, built_in)}")
        included.append(_read_with_includes(built_in[name]))
    included_steps = [step for other in included for step in other["steps"]]
    content["steps"] = _expand_likes(path, content["steps"], included_steps)
    for other in included:
        _include(content, other)
    return content


def _expand_likes(path: Path, steps: list[RawStep], included: list[RawStep]) -> list[RawStep]:
    """Return a file's steps, with each `like` replaced by the defaults that it stands for."""
    expanded = []
    for number, step in enumerate(steps):
        if isinstance(step.get("like"), str):  # validation will refuse anything else
            place = f"{path}: steps.{number} ({step.get('kernel')}): like: "
            others = steps[:number] + steps[number + 1 :]
            step = _with_defaults(step, _step_named(place, step["like"], others, included))
        expanded.append(step)
    return expanded


def _step_named(place: str, kernel: str, own: list[RawStep], included: list[RawStep]) -> RawStep:
    """Return the one step with a kernel, among a file's `own` or else among the `included`."""
    matches = [step for step in own if step.get("kernel") == kernel]
    matches = matches or [step for step in included if step.get("kernel") == kernel]
    if not matches:
        kernels = [str(step["kernel"]) for step in (*own, *included) if "kernel" in step]
        raise InputError(f"{place}{unknown('step', kernel, kernels)}")
    if len(matches) > 1:
        raise InputError(
            f"{place}{len(matches)} steps have the kernel {kernel}; write this one out in full"
        )
    if "like" in matches[0]:
        raise InputError(f"{place}the step {kernel} has a like itself; name one that has none")
    return matches[0]


def _with_defaults(step: RawStep, model: RawStep) -> RawStep:
    """Return a step without its `like`, and with what it leaves out taken from `model`."""
    filled = {key: value for key, value in step.items() if key != "like"}
    for key in ("takes", "when", "band", "each"):
        if isinstance(model.get(key), dict) and isinstance(filled.get(key), dict):
            filled[key] = model[key] | filled[key]
        elif key in model:
            filled.setdefault(key, model[key])
    return filled


def _include(content: dict[str, Any], other: Mapping[str, Any]) -> None:
    """Add to a recipe's content whatever `other` has and it lacks. Its own entries stay first."""
    for table in ("bands", "scenes", "inputs", "choices", "expressions"):
        for name, entry in other[table].items():
            content[table].setdefault(name, entry)
    content["flags"] = list(dict.fromkeys([*content["flags"], *other["flags"]]))
    own_steps = [_identity(step) for step in content["steps"]]
    content["steps"] += [step for step in other["steps"] if _identity(step) not in own_steps]
    for key in ("grid", "rectified_resolution"):
        if key in other:
            content.setdefault(key, other[key])


def _identity(step: RawStep) -> list[Any]:
    """Return what a step must share with an included one to replace it."""
    return [step.get(key) or None for key in ("kernel", "gives", "when")]
