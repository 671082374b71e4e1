"""Tables in CSV, as spreadsheets in any language save them."""

import csv
import io
import re
import unicodedata
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

from tilestream.model.errors import InputError
from tilestream.model.text import read_text

HEADER_WITHIN = 30  # lines


def plain(text: str) -> str:
    """A label without its case, accents, spacing or punctuation."""
    bare = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return re.sub(r"\W+", "_", bare.lower()).strip("_")


@dataclass(frozen=True)
class Row:
    place: str
    cells: dict[str, str]

    def number(self, column: str) -> float | None:
        """None for an empty cell. No value here has thousands, so a comma is a decimal one."""
        text = self.cells.get(column, "").lstrip("'").replace("\u2212", "-")
        if not text:
            return None
        if not re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d{1,2})?", text):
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

    def columns(cells: list[str]) -> list[str]:
        return [
            next((n for n, pattern in spellings.items() if re.fullmatch(pattern, own)), own)
            for own in (plain(cell[:200]) for cell in cells)
        ]

    for delimiter in ",;\t|":
        lines = csv.reader(
            io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True
        )
        try:
            for titles in lines:
                header = columns(titles)
                found = set(required) <= set(header) and len(header) > 1
                if found or lines.line_num > HEADER_WITHIN:
                    break
            else:
                continue
        except csv.Error:
            continue
        if not found:
            continue
        for twice in (
            n
            for n in {*required, *spellings, *([] if spellings else header)}
            if n and header.count(n) > 1
        ):
            raise InputError(
                f"{name}, line {lines.line_num}: the header names a column twice: {twice}"
            )
        try:
            rows = [
                _row(f"{name}, line {lines.line_num}", header, titles, cells) for cells in lines
            ]
        except csv.Error as error:
            raise InputError(f"{name}, line {lines.line_num}: {error}") from error
        return [row for row in rows if row]
    raise InputError(f"{name} has no header with the columns {', '.join(required)}")


def _row(place: str, header: list[str], titles: list[str], cells: list[str]) -> Row | None:
    repeated = [cell.strip().lower() for cell in cells] == [cell.strip().lower() for cell in titles]
    cells = [cell.strip() for cell in cells]
    if not any(cells) or cells[0].startswith("#") or repeated:
        return None
    if any(cell for n, cell in enumerate(cells) if n >= len(header)):
        raise InputError(f"{place} has more cells than the header; are there decimal commas?")
    return Row(place, dict(zip_longest(header, cells[: len(header)], fillvalue="")))
