"""The bits of `quality`, and the layouts by which sensors' QA bands map onto them."""

from functools import cache
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from tilestream.model.errors import InputError, unknown
from tilestream.model.recipe import Name
from tilestream.model.text import Strict, read_toml

FOLDER = Path(__file__).with_name("layouts")
# Stored products depend on these positions. Recipes declare their own flags after them.
CORE_FLAGS = (
    "fill",
    "cloud",
    "shadow",
    "water",
    "snow",
    "missing_input",
    "out_of_range",
    "undefined",
    "saturated",
    "outside_validity",
)
MAX_FLAGS = 16
BIT = {name: 1 << position for position, name in enumerate(CORE_FLAGS)}
QA_FLAGS = ("cloud", "shadow", "water", "snow")


class Rule(NamedTuple):
    """`flag` is raised where the field of `width` bits from `first` is from `low` to `high`."""

    flag: str
    first: int
    width: int
    low: int
    high: int

    def holds(self, word: int) -> bool:
        return self.low <= (word >> self.first) & ((1 << self.width) - 1) <= self.high


class Bits(Strict):
    first: int = Field(ge=0, le=31, description="Its lowest bit, counted from 0")
    width: int = Field(default=1, ge=1, le=15)


class QualityLayout(Strict):
    """The fields of a QA word, and the flags that they raise."""

    format: Literal[1] = 1
    citation: str = ""
    extends: str | None = Field(
        default=None, description="A built-in layout, whose fields and other flags are kept"
    )
    fields: dict[Name, Bits] = {}
    flags: dict[
        Literal["fill", "cloud", "shadow", "water", "snow"],
        dict[Name, Annotated[list[int], Field(max_length=32)]],
    ] = Field(default={}, description="Each is raised where any field has one of its values")

    @property
    def rules(self) -> tuple[Rule, ...]:
        rules: list[Rule] = []
        for flag, fields in self.flags.items():
            for name, values in fields.items():
                start = flag, self.fields[name].first, self.fields[name].width
                for value in sorted(set(values)):
                    follows = rules and rules[-1][:3] == start and rules[-1].high == value - 1
                    rules.append(Rule(*start, rules.pop().low if follows else value, value))
        return tuple(rules)


@cache
def _built_in(name: str) -> QualityLayout:
    paths = {path.stem: path for path in FOLDER.glob("*.toml")}
    if name.lower() not in paths:
        raise unknown("flag_scheme", name, paths)
    return read_toml(paths[name.lower()], QualityLayout)


def load_layout(name: str) -> QualityLayout:
    """A built-in layout by its name, or a user's by the path of its file."""
    if not name.lower().endswith(".toml"):
        return _built_in(name)
    layout = read_toml(Path(name), QualityLayout)
    if layout.extends:
        base = _built_in(layout.extends)
        whole = {"fields": base.fields | layout.fields, "flags": base.flags | layout.flags}
        layout = layout.model_copy(update=whole)
    if not (layout.fields or layout.flags):
        raise InputError(f"{name} has no fields or flags, and extends no layout")
    for field, bits in layout.fields.items():
        if bits.first + bits.width > 32:
            raise InputError(f"{name}: the field {field} runs past bit 31")
    for field, values in (item for fields in layout.flags.values() for item in fields.items()):
        if field not in layout.fields:
            raise InputError(f"{name}: {unknown('field', field, layout.fields)}")
        if any(not 0 <= value < 1 << layout.fields[field].width for value in values):
            raise InputError(f"{name}: the bits of the field {field} cannot hold all of {values}")
    return layout
