"""The flags of a product's `quality`, and the layouts that turn a sensor's QA band into them."""

from functools import cache
from pathlib import Path
from typing import Annotated, Literal, NamedTuple

from pydantic import Field

from tilestream.model.errors import InputError, listed, unknown
from tilestream.model.recipe import Name
from tilestream.model.text import Strict, read_toml

FOLDER = Path(__file__).with_name("layouts")

# The flags that every product has, from the lowest bit. Stored products depend on these positions.
# Recipes declare their own flags after them.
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
MAX_FLAGS = 16  # the bits of `quality`
BIT = {name: 1 << position for position, name in enumerate(CORE_FLAGS)}  # the mask of each flag
QA_FLAGS = ("cloud", "shadow", "water", "snow")  # those that a QA band may raise, besides fill


class Rule(NamedTuple):
    """A test of one field of a QA word, and the flag that is raised where it holds."""

    flag: str
    first: int  # the field's lowest bit
    width: int  # the number of its bits
    low: int  # the least value of the field that raises the flag
    high: int  # and the greatest

    def holds(self, word: int) -> bool:
        """Return whether a QA word raises the flag."""
        mask = (1 << self.width) - 1
        value = (word >> self.first) & mask
        return self.low <= value <= self.high

    def continues(self, earlier: "Rule") -> bool:
        """Return whether this rule takes up where another ends, for the same flag and bits."""
        same_bits = self.first == earlier.first and self.width == earlier.width
        return self.flag == earlier.flag and same_bits and self.low == earlier.high + 1


class Bits(Strict):
    """The place of one field in a QA word."""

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
        """The tests that raise the flags. Consecutive values of a field share one rule."""
        rules: list[Rule] = []
        for flag, values_by_field in self.flags.items():
            for field, values in values_by_field.items():
                bits = self.fields[field]
                for value in sorted(set(values)):
                    rule = Rule(flag, bits.first, bits.width, low=value, high=value)
                    if rules and rule.continues(rules[-1]):
                        rules[-1] = rules[-1]._replace(high=value)
                    else:
                        rules.append(rule)
        return tuple(rules)


def load_layout(name: str) -> QualityLayout:
    """Return a built-in layout by its name, or a user's by the path of its file."""
    if not name.lower().endswith(".toml"):
        return _built_in(name)
    layout = read_toml(Path(name), QualityLayout)
    if layout.extends:
        base = _built_in(layout.extends)
        merged = {"fields": base.fields | layout.fields, "flags": base.flags | layout.flags}
        layout = layout.model_copy(update=merged)
    _check_layout(layout, name)
    return layout


@cache
def _built_in(name: str) -> QualityLayout:
    """Read the built-in layout of this name, in any case."""
    paths = {path.stem: path for path in FOLDER.glob("*.toml")}
    if name.lower() not in paths:
        raise unknown("flag_scheme", name, paths)
    return read_toml(paths[name.lower()], QualityLayout)


def _check_layout(layout: QualityLayout, name: str) -> None:
    """Refuse a user's layout if it is empty, or if its fields and flags do not fit together."""
    if not (layout.fields or layout.flags):
        raise InputError(f"{name} has no fields or flags, and extends no layout")
    for field, bits in layout.fields.items():
        if bits.first + bits.width > 32:
            raise InputError(f"{name}: the field {field} runs past bit 31")

    for values_by_field in layout.flags.values():
        for field, values in values_by_field.items():
            if field not in layout.fields:
                raise InputError(f"{name}: {unknown('field', field, layout.fields)}")
            limit = 1 << layout.fields[field].width
            if not all(0 <= value < limit for value in values):
                given = listed(map(str, values))
                raise InputError(
                    f"{name}: the bits of the field {field} cannot hold all of {given}"
                )
