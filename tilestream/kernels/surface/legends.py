"""Land-cover legends and the emissivities of classes, built in or from a user's CSV."""

import math
import tomllib
from collections.abc import Callable
from functools import lru_cache, wraps
from pathlib import Path

from tilestream.model.csv_table import Row, plain, read_rows
from tilestream.model.errors import InputError, unknown
from tilestream.model.text import MAX_TEXT

FOLDER = Path(__file__).parents[1] / "landcover"
STANDARD_TABLE = "caselles-2012"
# Products store these numbers, from 1, and cover_method.cl knows them.
CLASSES = (
    "flooded_crops",
    "flooded_forest",
    "crops",
    "shrub",
    "deciduous_forest",
    "evergreen_forest",
    "urban",
    "rock",
    "water",
    "snow",
)
LARGEST_CODE = 65535
_COLUMNS = [f"{term}_{band}" for term in ("ev", "es", "de") for band in (11, 12)]


def _is_file(given: str) -> bool:
    return bool(Path(given).suffix) or Path(given).is_file()


def _once_for_each_file(read: Callable[[str], list[float]]) -> Callable[[str], list[float]]:
    """Keeps a table for the next scene, for as long as the user's file, if any, stays the same."""

    @lru_cache(maxsize=16)
    def kept(given: str, content: bytes | None) -> list[float]:
        return read(given)

    @wraps(read)
    def table(given: str) -> list[float]:
        if not _is_file(given):
            return list(kept(given, None))
        try:
            with Path(given).open("rb") as file:
                content = file.read(MAX_TEXT + 1)
        except (OSError, ValueError):
            return read(given)  # which says what is wrong
        return read(given) if len(content) > MAX_TEXT else list(kept(given, content))

    return table


def _class_of(row: Row, names: tuple[str, ...]) -> str:
    name = plain(row.cells.get("class", ""))
    if name[:1].isdecimal() and (number := row.number("class")) in range(1, len(CLASSES) + 1):
        return CLASSES[int(number or 0) - 1]
    if name not in names:
        raise InputError(f"{row.place}: {unknown('class', name, names)}")
    return name


@_once_for_each_file
def read_legend(given: str) -> list[float]:
    """The class number of each code from 0; 0 where the code is unknown."""
    classes: dict[int, str] = {}
    if _is_file(given):
        for row in read_rows(Path(given), ("code", "class")):
            code, name = row.number("code"), _class_of(row, CLASSES)
            if code is None or not (code.is_integer() and 0 <= code <= LARGEST_CODE):
                raise InputError(f"{row.place}: code must be a whole number, 0 to {LARGEST_CODE}")
            if code and len(row.cells["code"]) > 4 and row.cells["code"][-4] in ".,":
                raise InputError(f"{row.place}: write the code {row.cells['code']} as digits alone")
            if classes.setdefault(int(code), name) != name:
                raise InputError(f"{row.place}: code {code:.0f} is {classes[int(code)]} already")
        if not classes:
            raise InputError(f"the legend {given} has no rows")
    else:
        legends = tomllib.loads((FOLDER / "legends.toml").read_text())
        if plain(given) not in legends:
            raise unknown("legend", given, legends)
        classes = {code: name for name, codes in legends[plain(given)].items() for code in codes}
    return [CLASSES.index(classes[c]) + 1 if c in classes else 0 for c in range(max(classes) + 1)]


def _terms(row: Row) -> list[float]:
    """Seven pairs, at 11 and 12 um: ev, es, de, their sigmas, and the sigma of a fixed value."""
    values = []
    for column in (*_COLUMNS, *(f"u_{column}" for column in _COLUMNS)):
        low, high = (0.5, 1) if column.startswith("e") else (0, 0.2)
        value = row.number(column)
        if value is None and column.startswith("u_"):
            value = math.nan
        elif value is None or not low <= value <= high:
            raise InputError(f"{row.place}: {column} must be a number from {low} to {high}")
        values.append(value)
    # Where vegetation and background are one number, they also have one error between them.
    if values[0:2] == values[2:4] and not any(values[4:6]):
        return [*values[:6], *[0.0] * 6, *values[6:8]]
    return [*values, 0.0, 0.0]


@_once_for_each_file
def read_emissivities(given: str) -> list[float]:
    """The terms of each class on soil, then on water. A user's rows replace the standard ones."""
    if not _is_file(given) and given.lower() != STANDARD_TABLE:
        raise unknown("emissivity_table", given, [STANDARD_TABLE])
    names = (*CLASSES, *(f"{name}_on_water" for name in CLASSES[:2]))
    terms: dict[str, list[float]] = {}
    for path in (FOLDER / f"{STANDARD_TABLE}.csv", *[Path(given)] * _is_file(given)):
        own: dict[str, list[float]] = {}
        for row in read_rows(path, ("class", *_COLUMNS)):
            name, values = _class_of(row, names), _terms(row)
            if str(own.setdefault(name, values)) != str(values):
                raise InputError(f"{row.place}: {name} has other values above")
        if not own:
            raise InputError(f"the emissivity table {path} has no rows")
        terms |= own
    return [v for n in CLASSES for v in (*terms[n], *terms.get(f"{n}_on_water", terms[n]))]
