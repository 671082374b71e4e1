"""Tables in CSV, as spreadsheets in any language save them."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path

from tilestream.model.errors import InputError
from tilestream.model.text import read_text

HEADER_WITHIN = 30  # lines
_NUMBER = re.compile(r"[-+]?(?=[.,]?\d)\d*+([.,]?)\d*(?:[eE][-+]?\d{1,2})?")
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([., ])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_SIGNS = str.maketrans("\u2212\u2013\u202f", "-- ")
_NO_DATA = re.compile(r"#.*|```\w*|(grand )?totals?|average|mean", re.I | re.S)  # as a first cell


def plain(text: str) -> str:
    """A label without its case, accents, spacing or punctuation."""
    text = unicodedata.normalize("NFKD", text.replace("º", " "))  # typed for a degree sign
    bare = "".join(c for c in text if not unicodedata.combining(c))
    return re.sub(r"\W+", "_", bare.lower()).strip("_")


def plain_id(code: str) -> str:
    """Spreadsheets drop leading zeros and add decimals, and macOS sets accents apart."""
    if found := re.fullmatch(r"'?(\d+)(?:[.,]0*)?", code):
        return found[1].lstrip("0") or "0"
    return unicodedata.normalize("NFC", code)


@dataclass(frozen=True)
class Sheet:
    """Each column's title as written, and what the table's numbers show `.` and `,` to be."""

    titles: dict[str, str]
    decimal: set[str]
    thousands: set[str]

    def note(self, cell: str) -> None:
        number, grouped = _NUMBER.fullmatch(cell), _GROUPED.fullmatch(cell)
        if number and not grouped:
            self.decimal.add(number[1])
        elif grouped and not number:
            self.thousands.add(grouped[1])


class _Cells(dict[str, str]):
    """A short line is not padded, which would cost the header's width for each."""

    def __missing__(self, column: str) -> str:
        return ""


@dataclass(frozen=True)
class Row:
    place: str
    cells: dict[str, str]
    sheet: Sheet

    def number(self, column: str, large: bool = False) -> float | None:
        """None for an empty cell. Only in a column of `large` values may 1,200 be 1200."""
        text = self.cells.get(column, "").lstrip("'").translate(_SIGNS).removesuffix("°")
        if not text:
            return None
        if large and (grouped := _GROUPED.fullmatch(text)):
            decimal, thousands = (
                grouped[1] in self.sheet.decimal,
                grouped[1] in self.sheet.thousands,
            )
            if not _NUMBER.fullmatch(text) or (thousands and not decimal):
                text = text.replace(grouped[1], "")
            elif decimal == thousands:
                raise InputError(
                    f"{self.place}: {column} {text} may have thousands or decimals; write it as "
                    f"{text.replace(grouped[1], '')} or {text}0"
                )
        if not _NUMBER.fullmatch(text):
            raise InputError(f"{self.place}: {column} is {text[:30]!r}, which is not a number")
        if not abs(number := float(text.replace(",", "."))) < 1e30:
            raise InputError(f"{self.place}: {column} is too large")
        return number


def read_rows(path: Path, required: Collection[str]) -> list[Row]:
    return parse_rows(read_text(path), str(path), required, {})


def parse_rows(
    text: str, name: str, required: Collection[str], spellings: Mapping[str, str]
) -> list[Row]:
    """The rows under the header that has the `required` columns, whatever stands above it.

    `spellings` has a pattern for each column that headers call in several ways.
    """

    @cache
    def column(title: str) -> str:
        own = plain(title[:200])
        named = (n for n, pattern in spellings.items() if re.fullmatch(pattern, own))
        return next(named, "" if own in spellings else own)

    for delimiter in ",;\t|":
        lines = csv.reader(
            io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True
        )
        try:
            for titles in lines:
                header = list(map(column, titles))
                found = set(required) <= set(header) and len(header) > 1
                if found or lines.line_num > HEADER_WITHIN:
                    break
            else:
                continue
        except csv.Error:
            continue
        if not found:
            continue
        counts = Counter(header)
        for twice in (n for n in (*required, *(spellings or header)) if n and counts[n] > 1):
            raise InputError(
                f"{name}, line {lines.line_num}: the header names a column twice: {twice}"
            )
        titles = [title.strip() for title in titles]
        sheet = Sheet(dict(zip(header, titles, strict=True)), {"." * (delimiter == ",")}, set())
        try:
            rows = [
                _row(f"{name}, line {lines.line_num}", header, titles, cells, sheet)
                for cells in lines
            ]
        except csv.Error as error:
            raise InputError(f"{name}, line {lines.line_num}: {error}") from error
        return [row for row in rows if row]
    raise InputError(f"{name} has no header with the columns {', '.join(required)}")


def _row(
    place: str, header: list[str], titles: list[str], cells: list[str], sheet: Sheet
) -> Row | None:
    cells = [cell.strip() for cell in cells]
    repeated = len(cells) == len(titles) and all(
        cell.lower() == title.lower() for cell, title in zip(cells, titles, strict=True)
    )
    if not any(cells) or _NO_DATA.fullmatch(cells[0]) or repeated:
        return None
    if any(cells[len(header) :]):
        raise InputError(f"{place} has more cells than the header; are there decimal commas?")
    for cell in cells:
        sheet.note(cell)
    return Row(place, _Cells(zip(header, cells, strict=False)), sheet)
