"""Reading the two tables of the vegetation cover method, built in or from a user's CSV file.

A *legend* turns the codes of a land-cover map into emissivity classes. An *emissivity table* has
each class's terms. Both are returned as flat lists of numbers, as vcm.cl reads them.
"""

import math
import tomllib
from collections.abc import Callable
from functools import lru_cache, wraps
from pathlib import Path

from tilestream.model.csv_table import Row, plain_label, read_rows
from tilestream.model.errors import InputError, unknown
from tilestream.model.text import MAX_TEXT

FOLDER = Path(__file__).parents[1] / "landcover"
STANDARD_TABLE = "caselles-2012"
# The emissivity classes, numbered from 1. Products store these numbers, and vcm.cl knows them.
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

# An emissivity table has a row for each class, and for each flooded class one more, on water.
_ROW_NAMES = (*CLASSES, "flooded_crops_on_water", "flooded_forest_on_water")
# Its columns are the emissivity of vegetation (ev) and of the background (es), and the cavity term
# (de), each at 11 and 12 um. The same names with `u_` in front are their optional sigmas.
_TERM_COLUMNS = ("ev_11", "ev_12", "es_11", "es_12", "de_11", "de_12")
_EMISSIVITY_LIMITS = (0.5, 1)
_SMALL_TERM_LIMITS = (0, 0.2)  # of a cavity term or a sigma


def _is_file(name_or_path: str) -> bool:
    """Return whether a user means a file, rather than the name of a built-in table."""
    path = Path(name_or_path)
    return bool(path.suffix) or path.is_file()


def _cached_by_content(read: Callable[[str], list[float]]) -> Callable[[str], list[float]]:
    """Make a reader keep its table for the next scene, while the user's file stays the same."""

    @lru_cache(maxsize=16)
    def cached_read(name_or_path: str, content: bytes | None) -> list[float]:
        # `content` is only there to be part of the cache's key.
        return read(name_or_path)

    @wraps(read)
    def read_table(name_or_path: str) -> list[float]:
        """Return a copy of the cached table, reading it first if need be."""
        if not _is_file(name_or_path):
            return list(cached_read(name_or_path, None))
        # A file that cannot be opened, or is too large, is left to `read`, which says so.
        try:
            with Path(name_or_path).open("rb") as file:
                content = file.read(MAX_TEXT + 1)
        except (OSError, ValueError):
            return read(name_or_path)
        if len(content) > MAX_TEXT:
            return read(name_or_path)
        return list(cached_read(name_or_path, content))

    return read_table


def _class_name(row: Row, allowed_names: tuple[str, ...]) -> str:
    """Return the name of a row's class, which the row may give by name or by number."""
    name = plain_label(row.cells.get("class", ""))
    if name[:1].isdecimal():
        number = row.number("class")
        if number is not None and number in range(1, len(CLASSES) + 1):
            return CLASSES[int(number) - 1]
    if name not in allowed_names:
        raise InputError(f"{row.location}: {unknown('class', name, allowed_names)}")
    return name


@_cached_by_content
def read_legend(name_or_path: str) -> list[float]:
    """Return the class number of each code from 0 to the legend's last; 0 if a code is unknown."""
    if _is_file(name_or_path):
        class_by_code = _read_legend_file(name_or_path)
    else:
        class_by_code = _built_in_legend(name_or_path)
    numbers: list[float] = [0] * (max(class_by_code) + 1)
    for code, name in class_by_code.items():
        numbers[code] = CLASSES.index(name) + 1
    return numbers


def _built_in_legend(legend_name: str) -> dict[int, str]:
    """Return the name of each code's class in one of the legends of legends.toml."""
    legends = tomllib.loads((FOLDER / "legends.toml").read_text())
    if plain_label(legend_name) not in legends:
        raise unknown("legend", legend_name, legends)
    class_by_code = {}
    for class_name, codes in legends[plain_label(legend_name)].items():
        for code in codes:
            class_by_code[code] = class_name
    return class_by_code


def _read_legend_file(path: str) -> dict[int, str]:
    """Return the name of each code's class in a CSV file with the columns `code` and `class`."""
    class_by_code: dict[int, str] = {}
    for row in read_rows(Path(path), ("code", "class")):
        code = row.number("code")
        name = _class_name(row, CLASSES)
        if code is None or not (code.is_integer() and 0 <= code <= LARGEST_CODE):
            raise InputError(f"{row.location}: code must be a whole number, 0 to {LARGEST_CODE}")
        # "1.000" and "1,000" may mean one or a thousand.
        written = row.cells["code"]
        if code and len(written) > 4 and written[-4] in ".,":
            raise InputError(f"{row.location}: write the code {written} as digits alone")
        earlier_name = class_by_code.setdefault(int(code), name)
        if earlier_name != name:
            raise InputError(f"{row.location}: code {code:.0f} is {earlier_name} already")
    if not class_by_code:
        raise InputError(f"the legend {path} has no rows")
    return class_by_code


@_cached_by_content
def read_emissivities(name_or_path: str) -> list[float]:
    """Return the terms of every class in turn: 14 for the class on soil, then 14 on water.

    The rows of a user's file replace those of the standard table, class by class.
    """
    is_file = _is_file(name_or_path)
    if not is_file and name_or_path.lower() != STANDARD_TABLE:
        raise unknown("emissivity_table", name_or_path, [STANDARD_TABLE])
    terms_by_name = _read_emissivity_file(FOLDER / f"{STANDARD_TABLE}.csv")
    if is_file:
        terms_by_name |= _read_emissivity_file(Path(name_or_path))

    table = []
    for name in CLASSES:
        on_soil = terms_by_name[name]
        on_water = terms_by_name.get(f"{name}_on_water", on_soil)
        table += on_soil + on_water
    return table


def _read_emissivity_file(path: Path) -> dict[str, list[float]]:
    """Return the terms of each row of an emissivity table, by the row's name."""
    terms_by_name: dict[str, list[float]] = {}
    for row in read_rows(path, ("class", *_TERM_COLUMNS)):
        name = _class_name(row, _ROW_NAMES)
        terms = _row_terms(row)
        earlier_terms = terms_by_name.setdefault(name, terms)
        # They are compared as text, in which a missing sigma, NaN, equals itself.
        if str(earlier_terms) != str(terms):
            raise InputError(f"{row.location}: {name} has other values above")
    if not terms_by_name:
        raise InputError(f"the emissivity table {path} has no rows")
    return terms_by_name


def _row_terms(row: Row) -> list[float]:
    """Return a row's 14 numbers: ev, es, de, u_ev, u_es, u_de and u_fixed, at 11 and 12 um.

    `u_fixed` is the sigma of a class whose emissivity does not depend on cover, such as water.
    """
    terms = [_read_term(row, column) for column in _TERM_COLUMNS]
    sigmas = [_read_term(row, f"u_{column}") for column in _TERM_COLUMNS]
    vegetation = terms[0:2]
    background = terms[2:4]
    cavity = terms[4:6]
    if vegetation == background and not any(cavity):
        # Vegetation and background are one number, so they also have one error between them.
        return terms + [0.0] * 6 + sigmas[0:2]
    return terms + sigmas + [0.0, 0.0]


def _read_term(row: Row, column: str) -> float:
    """Return one number of an emissivity table, within its limits. A missing sigma is NaN."""
    value = row.number(column)
    if value is None and column.startswith("u_"):
        return math.nan
    is_emissivity = column.startswith(("ev_", "es_"))
    low, high = _EMISSIVITY_LIMITS if is_emissivity else _SMALL_TERM_LIMITS
    if value is None or not low <= value <= high:
        raise InputError(f"{row.location}: {column} must be a number from {low} to {high}")
    return value
