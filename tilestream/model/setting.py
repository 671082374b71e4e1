"""The values that users give to a recipe, as types: numbers, words, files and objects in memory.

`io.settings.parse_setting` decides which of these a value is. `str()` of each gives what the user
wrote, for messages and for the places that want a name.
"""

import math
import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from numbers import Real
from pathlib import Path
from typing import Any, Self

import numpy as np

from tilestream.model.dates import fill_date_fields
from tilestream.model.units import RADIANCE, conversion

_NUMBER_AND_REST = re.compile(
    r"""
    \s* (?P<number> [-+\u2212]? (?: \d+\.?\d* | \.\d+ ) (?: [eE][-+]?\d+ )? )  # -2, 2.5, .5e-3
    \s* (?P<rest> .*? ) \s*
    """,
    re.VERBOSE | re.DOTALL,
)
_NOT_FINITE = re.compile(r"\s*[-+]?(nan|inf|infinity)(\s.*)?", re.IGNORECASE)
_KERNEL_UNITS = ("1", "K", "m", "mm", "g/cm2", RADIANCE)  # those that others can be converted to


@dataclass(frozen=True)
class Number:
    """A constant, such as `2.0` or `20 kg/m2`. `units` is None where the user states none."""

    text: str
    value: float
    units: str | None = None

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Word:
    """Text that is no number and no file: a choice, a band's name, a date, a list or a CRS.

    Where a raster or a table is needed, a word is still opened as a path. One that begins like a
    number is refused there as a mistyped number, unless it `is_also_path`: a file or folder has
    just that name, as in `2020_reference`.
    """

    text: str
    is_also_path: bool = False

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class FileRef:
    """A file or a folder with the options that follow it, such as `tcwv.tif,units=kg/m2`.

    `location` is the path or URL alone. `is_dated` says that it differs from scene to scene,
    because the user wrote a date field such as `{YYYY}`; it stays true once that is filled in.
    """

    text: str
    location: str
    options: Mapping[str, str] = field(default_factory=dict, hash=False)
    is_dated: bool = False
    is_url: bool = False

    def __str__(self) -> str:
        return self.text

    @property
    def is_absolute(self) -> bool:
        """Whether it names the same file from any folder, as a URL does too."""
        return self.is_url or self.location.startswith("/")

    def with_date(self, moment: datetime) -> Self:
        """Return the file of one day, with the date fields filled in."""
        return replace(
            self,
            text=fill_date_fields(self.text, moment),
            location=fill_date_fields(self.location, moment),
            options={key: fill_date_fields(value, moment) for key, value in self.options.items()},
        )

    def absolute(self, folder: Path) -> Self:
        """Return the file with a relative path taken to start from `folder`.

        A name with neither `.` nor `/` stays as it is: `{YYYY}-{MM}-01` may stand for a date, and
        `{DDD}` for a number.
        """
        if self.is_url or not has_path_marks(self.location):
            return self
        location = os.path.normpath(folder / Path(self.location).expanduser())
        options = [f"{key}={value}" for key, value in self.options.items()]
        return replace(self, text=",".join([location, *options]), location=location)


@dataclass(frozen=True, eq=False)
class InMemory:
    """An object from a Python caller, such as a DataArray, a Dataset, a Band, a list or a CRS."""

    value: Any

    def __str__(self) -> str:
        return str(self.value)


Setting = Number | Word | FileRef | InMemory
Settings = Mapping[str, Setting]


def has_path_marks(text: str) -> bool:
    """Return whether a text has a `.` or a `/`, as most paths do and no name does."""
    return "." in text or "/" in text


def leading_number(text: str) -> Number | None:
    """Return the number that a text begins with, taking whatever follows for its units."""
    if _NOT_FINITE.fullmatch(text):
        return Number(text, math.nan)
    match = _NUMBER_AND_REST.fullmatch(text)
    if not match:
        return None
    value = float(match["number"].replace("\u2212", "-"))  # the minus sign of typeset text
    return Number(text, value, match["rest"] or None)


def literal(value: object) -> Number | Word | InMemory:
    """Give a type to a value that cannot be a file, such as a default or an item of a list."""
    if not isinstance(value, str):
        return _scalar(value) or InMemory(value)
    number = leading_number(value)
    if number and (number.units is None or _are_known(number.units)):
        return number
    return Word(value)


def _are_known(units: str) -> bool:
    return any(conversion(units, target) for target in _KERNEL_UNITS)


def _scalar(value: Any) -> Number | None:
    """Return a Python number or an array without dimensions as a Number; None for anything else."""
    if not (isinstance(value, Real) or getattr(value, "ndim", None) == 0):
        return None
    array = np.asarray(value)
    if array.dtype.kind in "Mm":  # a time, which some versions of NumPy would turn into a float
        return None
    try:
        number = float(value)
    except (TypeError, ValueError):
        return None
    units = str(getattr(value, "attrs", {}).get("units", "")).strip()
    return Number(f"{array[()]!s} {units}".strip(), number, units or None)


def unwrap(setting: Setting) -> Any:
    """Return the caller's own object, or else the setting's text."""
    return setting.value if isinstance(setting, InMemory) else str(setting)
