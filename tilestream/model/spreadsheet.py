"""Tables in CSV, as spreadsheets in any language save them."""

import csv
import io
import re
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path

from tilestream.model.errors import InputError
from tilestream.model.text import read_text

HEADER_WITHIN = 30  # lines


def plain(text: str) -> str:
    """A label without its case, spacing or punctuation."""
    return re.sub(r"\W+", "_", text.lower()).strip("_")


@dataclass(frozen=True)
class Row:
    place: str
    cells: dict[str, str]

    def number(self, column: str) -> float | None:
        """None for an empty cell. No value here has thousands, so a comma is a decimal one."""
        text = self.cells.get(column, "").lstrip("'")
        if not text:
            return None
        if not re.fullmatch(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d{1,2})?", text):
            raise InputError(f"{self.place}: {column} is {text[:30]!r}, which is not a number")
        return float(text.replace(",", "."))


def read_rows(path: Path, required: Collection[str]) -> list[Row]:
    """The rows under the header that has the `required` columns, whatever stands above it."""
    text = read_text(path)
    for delimiter in ",;\t|":
        lines = csv.reader(
            io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True
        )
        try:
            for cells in lines:
                header = [plain(cell) for cell in cells]
                if set(required) <= set(header) or lines.line_num > HEADER_WITHIN:
                    break
            else:
                continue
        except csv.Error:
            continue
        if set(required) <= set(header):
            try:
                found = [_row(f"{path}, line {lines.line_num}", header, cells) for cells in lines]
            except csv.Error as error:
                raise InputError(f"{path}, line {lines.line_num}: {error}") from error
            return [row for row in found if row]
    raise InputError(f"{path} has no header with the columns {', '.join(required)}")


def _row(place: str, header: list[str], cells: list[str]) -> Row | None:
    cells = [cell.strip() for cell in cells]
    if not any(cells) or cells[0].startswith("#") or [plain(cell) for cell in cells] == header:
        return None
    named = [name for name in header if name]
    if len(set(named)) < len(named):
        raise InputError(f"{place}: the header names a column twice")
    if any(cell for n, cell in enumerate(cells) if n >= len(header)):
        raise InputError(f"{place} has more cells than the header; are there decimal commas?")
    return Row(place, dict(zip(header, cells, strict=False)))
