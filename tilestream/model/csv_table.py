"""Reads tables in CSV, as spreadsheets in any language save them.

The delimiter, the line of the header and the decimal sign are all found from the file itself.
"""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from tilestream.model.errors import InputError
from tilestream.model.text import read_text

MAX_LINES_ABOVE_HEADER = 30
MAX_TITLE = 200  # characters of a column's title that are looked at
MAX_NUMBER = 1e30
_DELIMITERS = ",;\t|"

# A number whose thousands are not set apart: 12, -1.5, 1,5 or .5e-3.
_NUMBER = re.compile(
    r"""
    [-+]? (?=[.,]?\d)  # there is at least one digit
    \d*+ (?P<decimal>[.,]?) \d*
    (?:[eE][-+]?\d{1,2})?
    """,
    re.VERBOSE,
)
# A number whose thousands are set apart: 1 200, 1.200.000 or 1,200.5. Both patterns match 1,200.
_GROUPED_NUMBER = re.compile(
    r"""
    [-+]? [1-9]\d{0,2}
    (?P<thousands>[., ]) \d{3} (?:(?P=thousands)\d{3})*
    (?:(?!(?P=thousands))[.,]\d+)?  # decimals, after a different sign
    """,
    re.VERBOSE,
)
# The minus sign, the en dash and the narrow no-break space.
_TO_ASCII = str.maketrans("\u2212\u2013\u202f", "-- ")
# The first cell of a line that is no data: a comment, a Markdown fence or a summary.
_NOT_DATA = re.compile(r"#.*|```\w*|(grand )?totals?|average|mean", re.I | re.S)


def plain_label(text: str) -> str:
    """Return a label without its case, accents, spacing or punctuation.

    For example, `Précipitation (mm)` becomes `precipitation_mm`.
    """
    text = text.replace("º", " ")  # the ordinal sign, which is often typed for a degree sign
    decomposed = unicodedata.normalize("NFKD", text)
    unaccented = "".join(char for char in decomposed if not unicodedata.combining(char))
    return re.sub(r"\W+", "_", unaccented.lower()).strip("_")


def plain_id(code: str) -> str:
    """Return an id in a form that is the same however it was saved: `007` and `7.0` become `7`.

    Spreadsheets drop leading zeros and add decimals, and macOS stores accents apart from their
    letters.
    """
    integer = re.fullmatch(r"'?(\d+)(?:[.,]0*)?", code)
    if integer:
        return integer[1].lstrip("0") or "0"
    return unicodedata.normalize("NFC", code)


@dataclass(frozen=True)
class Sheet:
    """What the rows of one table share: its titles, and the way in which it writes numbers."""

    titles: dict[str, str]  # as they are written, by the name of their column
    decimal_signs: set[str]  # the signs that the table is known to put before decimals
    thousands_signs: set[str]  # and those that it is known to put between thousands

    def learn_signs(self, cell: str) -> None:
        """Record what a cell's `.` or `,` means, if it can be read in only one way."""
        number = _NUMBER.fullmatch(cell)
        grouped = _GROUPED_NUMBER.fullmatch(cell)
        if number and not grouped:
            self.decimal_signs.add(number["decimal"])
        elif grouped and not number:
            self.thousands_signs.add(grouped["thousands"])


class _Cells(dict[str, str]):
    """A row's cells by column, in which a column beyond the end of the line is empty.

    Padding the short lines instead would cost the header's width for each of them.
    """

    def __missing__(self, column: str) -> str:
        return ""


@dataclass(frozen=True)
class Row:
    """One line of data in a table."""

    location: str  # for messages: "stations.csv, line 7"
    cells: dict[str, str]  # by the name of their column
    sheet: Sheet

    def number(self, column: str, large: bool = False) -> float | None:
        """Return the number in a cell, or None if the cell is empty.

        `large` says that the column's values may reach the thousands. Only then may 1,200 mean
        1200; otherwise it is 1.2.
        """
        cell = self.cells.get(column, "")
        text = cell.lstrip("'").translate(_TO_ASCII).removesuffix("°")
        if not text:
            return None
        if large:
            text = self._without_thousands_signs(text, column)
        if not _NUMBER.fullmatch(text):
            raise InputError(f"{self.location}: {column} is {text[:30]!r}, which is not a number")
        number = float(text.replace(",", "."))
        if abs(number) >= MAX_NUMBER:
            raise InputError(f"{self.location}: {column} is too large")
        return number

    def _without_thousands_signs(self, text: str, column: str) -> str:
        """Remove the signs between thousands. The table's other cells settle what 1,200 means."""
        grouped = _GROUPED_NUMBER.fullmatch(text)
        if not grouped:
            return text
        sign = grouped["thousands"]
        joined = text.replace(sign, "")
        if not _NUMBER.fullmatch(text):
            return joined

        # The text could be read either way, as 1,200 can.
        marks_decimals = sign in self.sheet.decimal_signs
        marks_thousands = sign in self.sheet.thousands_signs
        if marks_decimals == marks_thousands:
            raise InputError(
                f"{self.location}: {column} {text} may have thousands or decimals; write it as "
                f"{joined} or {text}0"
            )
        return joined if marks_thousands else text


def read_rows(path: Path, required: Collection[str]) -> list[Row]:
    """Read the rows of a CSV file whose header has the `required` columns."""
    return parse_rows(read_text(path), str(path), required, {})


def parse_rows(
    text: str, name: str, required: Collection[str], spellings: Mapping[str, str]
) -> list[Row]:
    """Return the rows under the header that has the `required` columns, whatever stands above it.

    `name` is the file's, for messages. A column is named for its title, without case, accents or
    punctuation. `spellings` is for columns that go by several titles: it maps the name of each
    to a pattern that matches those titles.
    """

    @cache
    def column_of(title: str) -> str:
        return _column_name(title, spellings)

    for delimiter in _DELIMITERS:
        lines = csv.reader(
            io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True
        )
        titles = _find_header(lines, required, column_of)
        if titles is None:
            continue

        columns = [column_of(title) for title in titles]
        counts = Counter(columns)
        columns_in_use = spellings or columns
        for column in (*required, *columns_in_use):
            if column and counts[column] > 1:
                raise InputError(
                    f"{name}, line {lines.line_num}: the header names a column twice: {column}"
                )
        titles = [title.strip() for title in titles]
        return _rows_below_header(lines, name, delimiter, columns, titles)
    raise InputError(f"{name} has no header with the columns {', '.join(required)}")


def _column_name(title: str, spellings: Mapping[str, str]) -> str:
    """Return the name of the column with this title; an empty one if it is to be ignored."""
    label = plain_label(title[:MAX_TITLE])
    for column, pattern in spellings.items():
        if re.fullmatch(pattern, label):
            return column
    # A column that has a pattern goes only to a title that matches it.
    return "" if label in spellings else label


def _find_header(
    lines: Any, required: Collection[str], column_of: Callable[[str], str]
) -> list[str] | None:
    """Advance a `csv.reader` past the header, and return its titles. None if there is none."""
    try:
        for titles in lines:
            columns = {column_of(title) for title in titles}
            if len(titles) > 1 and columns.issuperset(required):
                return list(titles)
            if lines.line_num > MAX_LINES_ABOVE_HEADER:
                break
    except csv.Error:
        pass  # the delimiter may be the wrong one
    return None


def _rows_below_header(
    lines: Any, name: str, delimiter: str, columns: list[str], titles: list[str]
) -> list[Row]:
    """Read the remaining lines of a `csv.reader`, and keep those that hold data."""
    sheet = Sheet(dict(zip(columns, titles, strict=True)), set(), set())
    if delimiter == ",":
        # Commas part the cells, so a point must mark the decimals.
        sheet.decimal_signs.add(".")

    rows = []
    try:
        for line in lines:
            cells = [cell.strip() for cell in line]
            if not _holds_data(cells, titles):
                continue
            place = f"{name}, line {lines.line_num}"
            if any(cells[len(columns) :]):
                raise InputError(
                    f"{place} has more cells than the header; are there decimal commas?"
                )
            for cell in cells:
                sheet.learn_signs(cell)
            rows.append(Row(place, _Cells(zip(columns, cells, strict=False)), sheet))
    except csv.Error as error:
        raise InputError(f"{name}, line {lines.line_num}: {error}") from error
    return rows


def _holds_data(cells: list[str], titles: list[str]) -> bool:
    """Return whether a line is data, and not blank, a comment, a total or the header again."""
    if not any(cells) or _NOT_DATA.fullmatch(cells[0]):
        return False
    if len(cells) != len(titles):
        return True
    return any(cell.lower() != title.lower() for cell, title in zip(cells, titles, strict=True))
