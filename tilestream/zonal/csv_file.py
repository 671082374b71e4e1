"""A table of zones as a CSV file, which is safe to open in a spreadsheet."""

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from tilestream.io.storage.atomic import check_replaceable
from tilestream.io.storage.locations import Location, is_url, normalise
from tilestream.model.errors import InputError
from tilestream.zonal.table import FIXED_COLUMNS

_HEADER_START = ",".join(FIXED_COLUMNS).encode()  # of every table that tilestream writes
_LOOKS_LIKE_FORMULA = re.compile(
    r"""
    (?! [-+] \d+ (\.\d+)? $ )   # a number with a sign is harmless
    ( \s* [-=+@] | [\t\r] )     # what a formula may begin with
    """,
    re.VERBOSE,
)
_NEEDS_QUOTES = re.compile(r'[,";\t\r\n]')  # some spreadsheets split on semicolons and tabs too


def check_table_path(output: Location, overwrite: bool) -> Path:
    """Return the path to which a table is to be written. Refuse a file that it may not replace."""
    location = normalise(output)
    if is_url(location) or not location.lower().endswith(".csv"):
        raise InputError("the table must be a .csv file on this machine")
    path = Path(location)
    check_replaceable(path, _is_table, overwrite)
    return path


def _is_table(path: Path) -> bool:
    """Return whether a file begins as tilestream's tables do."""
    with path.open("rb") as file:
        return file.read(len(_HEADER_START)) == _HEADER_START


def as_csv(rows: Sequence[Sequence[Any]]) -> bytes:
    """Return rows as lines of CSV in UTF-8. All the cells of a column must have one type."""
    columns = [_format_column(column) for column in zip(*rows, strict=True)]
    lines = (",".join(cells) + "\n" for cells in zip(*columns, strict=True))
    return "".join(lines).encode()


def _format_column(column: Sequence[Any]) -> list[str]:
    """Return the text of each cell in a column. NaN becomes an empty cell."""
    if isinstance(column[0], float):
        return ["" if math.isnan(value) else f"{value:.7g}" for value in column]
    if isinstance(column[0], int):
        return list(map(str, column))
    escaped = {text: _escape(text) for text in set(column)}  # a column may repeat one text
    return [escaped[text] for text in column]


def _escape(text: str) -> str:
    """Return text as a cell that a spreadsheet will neither run as a formula nor split."""
    if _LOOKS_LIKE_FORMULA.match(text):
        text = f"'{text}"
    if _NEEDS_QUOTES.search(text):
        text = '"' + text.replace('"', '""') + '"'
    return text
