"""Recipes: which kernels run, and how their inputs and outputs are wired."""

import re
from collections.abc import Iterable, Mapping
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

FOLDER = Path(__file__).parent.parent / "recipes"
NAME = r"[a-z][a-z0-9_]{0,62}"
PLACEHOLDER = re.compile(rf"\{{({NAME})\}}")
MASK = ["cloud", "shadow"]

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
Number = StrictInt | StrictFloat


class RecipeInput(Strict):
    """A value that the user or the scene supplies: a constant, or a raster on any grid."""

    description: str = ""
    alias: Name | None = Field(
        default=None, description="Its name to users and scenes, where an output has that name too"
    )
    units: str | None = None
    range: tuple[Number, Number] | None = None
    default: Number | Name | None = Field(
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

    between: tuple[Number, Number] | None = Field(
        default=None, description="Shortest and longest wavelength, um"
    )
    nearest: Number | None = Field(
        default=None, description="Keep only the band nearest to this one"
    )
    roles: list[Name] = []
    at_least: int = Field(default=0, ge=0, description="A scene with fewer bands is refused")

    @property
    def wording(self) -> str:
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
    each: Name | None = Field(
        default=None, description="Repeat for every band of this group, as {band}"
    )
    band: Template | None = Field(
        default=None, description="Whose constants and coefficients apply"
    )
    when: dict[Name, Name | list[Name]] = Field(default={}, description="Choices that must hold")
    takes: dict[Name, Template | Number | list[Number]] = Field(
        default={}, description="The kernel's inputs and parameters; the rest go by their own names"
    )
    gives: dict[Name, Template] = Field(
        default={}, description="Names for the kernel's outputs; the rest keep their own"
    )
    warning: str | None = Field(default=None, description="Shown when the step runs")

    def options(self, choice: str) -> list[str]:
        wanted = self.when.get(choice, [])
        return [wanted] if isinstance(wanted, str) else wanted


class Expression(Strict):
    """A value as a formula of others."""

    formula: str | dict[str, str] = Field(
        description="Or one for each sensor; a key may name several, between commas"
    )
    description: str = ""
    units: str | None = None
    range: tuple[Number, Number] | None = Field(default=None, description="With it, it is packed")
    step: PositiveFloat | None = None
    when: dict[Name, Name | list[Name]] = Field(default={}, description="Choices that must hold")
    warning: str | None = Field(default=None, description="Shown when it is computed")

    def for_sensor(self, sensor: str | None) -> str | None:
        if isinstance(self.formula, str):
            return self.formula
        fits = (key for key in self.formula if sensor in key.replace(",", " ").split())
        return next(map(self.formula.__getitem__, fits), None)


class Recipe(Strict):
    """A tilestream recipe."""

    format: Literal[1] = Field(description="Version of the recipe format")
    name: Annotated[str, Field(pattern=r"^[\w.-]{1,63}$")]
    description: str = ""
    include: list[str] = Field(
        default=[], description="Built-in recipes that give whatever this one does not"
    )
    outputs: list[Template] = Field(min_length=1, description="Written unless the user says")
    mask: list[Name] = Field(default=MASK, description="Flags that make a pixel no-data")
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
        found = self.expressions[name]
        return Expression(formula=found) if isinstance(found, str) else found

    @model_validator(mode="after")
    def _references_resolve(self) -> Self:
        needs = [n for c in self.choices.values() for option in c.values() for n in option.needs]
        self._check_groups("", [*self.outputs, *self.inputs, *needs], set(self.bands))
        for number, step in enumerate(self.steps):
            at = f"steps.{number} ({step.kernel}): "
            if step.each and step.each not in self.bands:
                raise ValueError(f"{at}{unknown('band group', step.each, self.bands)}")
            self._check_choices(at, step.when)
            names = [v for v in step.takes.values() if isinstance(v, str)]
            groups = {*self.bands, "band"} if step.each else set(self.bands)
            self._check_groups(at, [*names, *step.gives.values(), step.band or ""], groups)
        for name in self.expressions:
            at, about = f"the expression {name} ", self.expression(name)
            self._check_groups(at, [name], set(self.bands))
            self._check_choices(at, about.when)
            texts = [about.formula] if isinstance(about.formula, str) else about.formula.values()
            try:
                for text in texts:  # as long a name, so that columns stay
                    parse(text.replace("{band}", "a_band") if "{" in name else text)
            except InputError as error:
                raise ValueError(
                    f"{at}is refused: {error}".replace("is refused: at", "at")
                ) from None
        return self

    def _check_choices(self, at: str, when: Mapping[str, str | list[str]]) -> None:
        for choice, wanted in when.items():
            if choice not in self.choices:
                raise ValueError(f"{at}{unknown('choice', choice, self.choices)}")
            for option in {*([wanted] if isinstance(wanted, str) else wanted)}:
                if option not in self.choices[choice]:
                    raise ValueError(f"{at}{unknown(choice, option, self.choices[choice])}")

    @staticmethod
    def _check_groups(at: str, templates: list[str], groups: set[str]) -> None:
        for group in set(re.findall(r"\{(\w+)\}", " ".join(templates))) - groups:
            raise ValueError(f"{at}{unknown('band group', group, groups)}")


def formulas(expressions: Mapping[str, Any], names: Iterable[str]) -> dict[str, object]:
    """Those among `names` of a recorded recipe's `expressions`, and of all that these use."""
    found: dict[str, object] = {}
    for name in (pending := list(names)):
        if (about := expressions.get(name)) and name not in found:
            found[name] = about.get("formula") if isinstance(about, dict) else about
            pending += re.findall(NAME, str(found[name]).lower())
    return found


def recipe_path(name: str | Path) -> Path:
    """The file of a built-in recipe, or else `name` as a path."""
    builtin = {path.stem: path for path in FOLDER.glob("*.toml")}
    if str(name).lower() in builtin:
        return builtin[str(name).lower()]
    if Path(name).suffix or Path(name).is_file():
        return Path(name)
    raise unknown("recipe", str(name), builtin)


def load_recipe(name: str | Path, expressions: Mapping[str, str] | None = None) -> Recipe:
    """With what it includes: its own tables and steps come first."""
    path = recipe_path(name)
    content = with_expressions(_merged(path), expressions or {})
    return validate(Recipe, content, path.stem if path.parent == FOLDER else path)


def with_expressions(content: Mapping[str, Any], given: Mapping[str, str]) -> dict[str, Any]:
    """They join a recipe, and become its outputs, but for the flags that it masks by."""
    own, masks = {n.strip().lower(): text for n, text in given.items()}, content.get("mask", MASK)
    for bad in (name for name in own if re.search(r"[^a-z0-9_{}]", name)):
        raise InputError(f"the expression {bad!r} needs a name of only a-z, 0-9 and _")
    shown = [name for name in own if not isinstance(masks, list) or name not in masks]
    joined = {**content, "expressions": {**content.get("expressions", {}), **own}}
    return joined | ({"outputs": [*shown, "quality"]} if shown else {})


class _Included(BaseModel):
    """What must be right for recipes to be merged. The rest is checked on the whole."""

    model_config = ConfigDict(extra="allow", defer_build=True)

    include: list[str] = []
    flags: list[Name] = []
    steps: list[dict[str, Any]] = []
    bands: dict[str, Any] = {}
    scenes: dict[str, Any] = {}
    inputs: dict[str, Any] = {}
    choices: dict[str, Any] = {}
    expressions: dict[str, Any] = {}


def _merged(path: Path) -> dict[str, Any]:
    def identity(step: dict[str, Any]) -> list[Any]:
        return [step.get(key) or None for key in ("kernel", "gives", "when")]

    content = read_toml(path, _Included).model_dump()
    for name in content.pop("include"):
        if name not in (known := [each.stem for each in FOLDER.glob("*.toml")]):
            raise InputError(f"{path}: include: {unknown('built-in recipe', name, known)}")
        other, own = _merged(recipe_path(name)), list(map(identity, content["steps"]))
        for key in ("bands", "scenes", "inputs", "choices", "expressions"):
            content[key] = {**content[key], **other[key], **content[key]}
        content["flags"] = list(dict.fromkeys([*content["flags"], *other["flags"]]))
        content["steps"] += [step for step in other["steps"] if identity(step) not in own]
        content = {
            k: v for k, v in other.items() if k in ("grid", "rectified_resolution")
        } | content
    return content
