"""Recipes: which kernels run, and how their inputs and outputs are wired."""

import re
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, StrictFloat, StrictInt, model_validator

from tilestream.model.errors import unknown
from tilestream.model.text import Strict, read_toml

FOLDER = Path(__file__).parent.parent / "recipes"
NAME = r"[a-z][a-z0-9_]{0,62}"
PLACEHOLDER = re.compile(rf"\{{({NAME})\}}")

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
    """The scene's bands within a span of wavelengths."""

    between: tuple[Number, Number] = Field(description="Shortest and longest wavelength, um")
    nearest: Number | None = Field(
        default=None, description="Keep only the band nearest to this one"
    )
    at_least: int = Field(default=0, ge=0, description="A scene with fewer bands is refused")


class Option(Strict):
    """One option of a choice. The first that suits the scene is taken, unless the user says."""

    needs: list[Template] = Field(default=[], description="What the user or the scene must supply")
    rasters: list[Name] = Field(default=[], description="What must not be a constant")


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


class Recipe(Strict):
    """A tilestream recipe."""

    format: Literal[1] = Field(description="Version of the recipe format")
    name: Annotated[str, Field(pattern=r"^[\w.-]{1,63}$")]
    description: str = ""
    include: list[Name] = Field(
        default=[], description="Built-in recipes that give whatever this one does not"
    )
    outputs: list[Template] = Field(min_length=1, description="Written unless the user says")
    mask: list[Name] = Field(
        default=["cloud", "shadow"], description="Flags that make a pixel no-data"
    )
    flags: list[Name] = Field(
        default=[], description="Bits of quality after the core ones, in order"
    )
    bands: dict[Name, BandGroup] = {}
    inputs: dict[Template, RecipeInput] = {}
    choices: dict[Name, Annotated[dict[Name, Option], Field(min_length=1)]] = {}
    steps: list[Step] = Field(default=[], max_length=200)

    @model_validator(mode="after")
    def _references_resolve(self) -> Self:
        needs = [n for c in self.choices.values() for option in c.values() for n in option.needs]
        self._check_groups("", [*self.outputs, *self.inputs, *needs], set(self.bands))
        for number, step in enumerate(self.steps):
            at = f"steps.{number} ({step.kernel}): "
            if step.each and step.each not in self.bands:
                raise ValueError(f"{at}{unknown('band group', step.each, self.bands)}")
            for choice in step.when:
                if choice not in self.choices:
                    raise ValueError(f"{at}{unknown('choice', choice, self.choices)}")
                for option in set(step.options(choice)) - set(self.choices[choice]):
                    raise ValueError(f"{at}{unknown(choice, option, self.choices[choice])}")
            names = [v for v in step.takes.values() if isinstance(v, str)]
            groups = {*self.bands, "band"} if step.each else set(self.bands)
            self._check_groups(at, [*names, *step.gives.values(), step.band or ""], groups)
        return self

    @staticmethod
    def _check_groups(at: str, templates: list[str], groups: set[str]) -> None:
        for group in set(re.findall(r"\{(\w+)\}", " ".join(templates))) - groups:
            raise ValueError(f"{at}{unknown('band group', group, groups)}")


def recipe_path(name: str | Path) -> Path:
    """The file of a built-in recipe, or else `name` as a path."""
    builtin = {path.stem: path for path in FOLDER.glob("*.toml")}
    if str(name).lower() in builtin:
        return builtin[str(name).lower()]
    if Path(name).suffix or Path(name).is_file():
        return Path(name)
    raise unknown("recipe", str(name), builtin)


def load_recipe(name: str | Path) -> Recipe:
    """With what it includes: its own tables and steps come first."""
    recipe = read_toml(recipe_path(name), Recipe)
    for other in map(load_recipe, recipe.include):
        own = [(step.kernel, step.gives, step.when) for step in recipe.steps]
        merged: dict[str, object] = {
            key: {**getattr(recipe, key), **getattr(other, key), **getattr(recipe, key)}
            for key in ("bands", "inputs", "choices")
        }
        merged["flags"] = list(dict.fromkeys([*recipe.flags, *other.flags]))
        merged["steps"] = recipe.steps + [
            s for s in other.steps if (s.kernel, s.gives, s.when) not in own
        ]
        recipe = recipe.model_copy(update={**merged, "include": []})
    return recipe
