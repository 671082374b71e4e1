"""The reading of users' tables of points: weather stations, and control points.

The tables are CSV files as people have them, so columns and dates are recognised in many spellings.
"""

import re
from collections.abc import Mapping
from datetime import date
from typing import NamedTuple

import numpy as np

from tilestream.geometry.control_points import ControlPoints
from tilestream.geometry.grids import checked_crs
from tilestream.geometry.nearest_station import Stations
from tilestream.io.storage.files import File
from tilestream.kernels.declarations import Span
from tilestream.model.csv_table import Row, parse_rows, plain_id, plain_label
from tilestream.model.dates import parse_time
from tilestream.model.errors import InputError
from tilestream.model.grid import Floats
from tilestream.model.units import conversion

# Patterns for the titles that each column may have, as `plain_label` spells them.
_METRES = r"(_m)?"
_DEGREES = r"(_(deg|degrees|dd|[en]))*"
_LOCATION_TITLES = {
    "id": r"id|code|station|station_(id|code)|indicativo|estacion|point",
    "lon": rf"(lon|long|lng|longitude?){_DEGREES}",
    "lat": rf"(lat|latitude?){_DEGREES}",
    "x": rf"(x|easting|east|utm_?x|x_?utm|map_?x){_METRES}",
    "y": rf"(y|northing|north|utm_?y|y_?utm|map_?y){_METRES}",
}
_CONTROL_POINT_TITLES = {
    "column": r"column|col|pixel|sample",
    "row": r"row|line",
    "z": rf"(z|height|elevation|altitude){_METRES}",
}
_MEASUREMENT_TITLES = {
    # Such as temp, mean_air_temperature, temperatura_media, tmed or t_avg_degc.
    "air_temperature": r"((mean_|air_)*temp(erature?|eratura)?(_mean|_media)?"
    r"|t_?(med|mean|avg|air))(_(k|c|oc|degc|deg_c|celsius|kelvin))?",
    # Such as rainfall, prcp or precipitacion_24h_mm.
    "rain": r"(rain(fall)?|prec|prcp|precip(itation|itacion)?|lluvia)(_?24_?h)?(_mm)?",
}
_DATE_TITLES = {"date": r"date|day|fecha"}
# Such as timestamp, fecha_hora or obs_date_utc. A column with such a title holds the dates only if
# none has one of `_DATE_TITLES`, and if its first cell looks like a date.
_POSSIBLE_DATE_TITLE = re.compile(
    r"(obs\w*_)?(date|fecha|datum|data|time)(_?(time|hora|stamp))?(_(utc|local|[dmy_]+))?"
)

_DATE_CELL = re.compile(
    r"""
    (?P<day>
        \d{4} (?P<separator> [-/.]? ) \d\d? (?P=separator) \d\d?    # 2020-06-01 or 20200601
      | \d\d? [-/. ] \w+ [-/. ] \d{4}                               # 1/6/2020 or 1 June 2020
    )
    ( [T ] \d .* )?                                                 # a time, which is ignored
    """,
    re.IGNORECASE | re.VERBOSE,
)
_DATE_WITH_MONTH_NAME = re.compile(r"(?P<day>\d+)\W(?P<month>\w{3})\w*\W(?P<year>\d+)")
_DATE_WITH_YEAR_LAST = re.compile(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")

# A cell without a value: empty, dashes, a word such as N/A, or a number such as -999.9.
_MISSING_CELL = re.compile(
    r"[-\u2013\u2014]*|#?n/?a|nan|null|none|-(99|999|9999)([.,][09]+)?", re.IGNORECASE
)
_TRACE_CELLS = ("ip", "t", "tr", "trace")  # rain too slight to measure, which counts as zero
_MISSING_HEIGHTS = (-999, -9999, -32768)
_ANY_FLOAT32 = (-3e38, 3e38)
_LOWEST_KELVIN = 100  # temperatures without units whose median is lower must be in Celsius


class _DateReadings(NamedTuple):
    """A date such as 1/6/2020, read in both orders. None means that there is no such date."""

    day_first: date | None
    month_first: date | None


def read_control_points(file: File) -> ControlPoints:
    """Read a table of control points: pixels, each with its true x and y and maybe its height."""
    required = ("column", "row", "x", "y")
    rows = parse_rows(file.text(), file.label, required, _LOCATION_TITLES | _CONTROL_POINT_TITLES)
    # A point without an id is labelled by the end of its row's place, such as `line 3`.
    labels = [row.cells.get("id") or row.location.rpartition(", ")[2] for row in rows]
    pixel_cols, pixel_rows, x, y = (_required_numbers(rows, column) for column in required)
    heights = np.array([row.number("z", large=True) for row in rows], "f8")  # NaN if empty
    heights[np.isin(heights, _MISSING_HEIGHTS)] = np.nan
    return ControlPoints(file.label, labels, pixel_cols, pixel_rows, x, y, heights)


def read_stations(
    name: str,
    file: File,
    options: Mapping[str, str],
    units: str | None,
    valid: Span | None,
    day: date | None,
) -> Stations:
    """Read the weather stations that have a value of one quantity.

    Parameters
    ----------
    name
        The quantity, such as `air_temperature`.
    options
        What the user wrote after the path: the title of the quantity's `column`, its `units`, the
        `crs` of x and y, or a file of `places` that has the stations' coordinates by their ids.
    units
        The units to convert the values to, if the quantity has any.
    valid
        The lowest and highest value, in `units`. A table with any other value is refused.
    day
        The scene's date, which selects the rows if the table has dates.
    """
    rows = parse_rows(file.text(), file.label, [name], _station_titles(name, options))
    rows = _rows_of_day(rows, day, file)
    rows = [row for row in rows if not _MISSING_CELL.fullmatch(row.cells.get(name, ""))]
    if not rows:
        raise InputError(f"no station of {file.label} has a value of {name}")
    values = _station_values(rows, name, options, units, valid)

    if "places" in options:
        rows = _rows_in_places_file(rows, File.at(file.place.parent / options["places"]))
    crs, x, y = _station_coordinates(rows, options, file)

    # A place may be listed twice, but only with the same value.
    value_at: dict[tuple[float, float], float] = {}
    for row, point, value in zip(rows, zip(x, y, strict=True), values, strict=True):
        if value_at.setdefault(point, value) != value:
            raise InputError(f"{row.location}: an earlier line has another {name} for this place")
    x, y = np.array(list(value_at)).T
    values = np.array(list(value_at.values()))
    return Stations(file.label, checked_crs(crs), x, y, values)


def _required_numbers(rows: list[Row], column: str) -> Floats:
    """Return the numbers in a column, none of whose cells may be empty."""
    may_have_thousands = column not in ("lon", "lat")
    numbers = [row.number(column, large=may_have_thousands) for row in rows]
    if None in numbers:
        raise InputError(f"{rows[numbers.index(None)].location} has no {column}")
    return np.array(numbers, "f8")


def _station_titles(name: str, options: Mapping[str, str]) -> dict[str, str]:
    """Return the pattern for the title of each column that a table of stations may have."""
    chosen_title = re.escape(plain_label(options.get("column", "")))
    value_title = chosen_title or _MEASUREMENT_TITLES.get(name, name)
    titles = {name: value_title} | _LOCATION_TITLES | _DATE_TITLES
    if "places" not in options:
        del titles["id"]  # it is not needed, so a column `id` beside a `station` is no conflict
    return titles


def _station_values(
    rows: list[Row], name: str, options: Mapping[str, str], units: str | None, valid: Span | None
) -> Floats:
    """Return the column `name` converted to `units`, and refuse any value outside `valid`."""
    lowest, highest = valid or _ANY_FLOAT32
    is_temperature = units == "K"
    numbers: list[float | None] = []
    for row in rows:
        if not is_temperature and row.cells[name].lower() in _TRACE_CELLS:
            numbers.append(0)
        else:
            # 1,200 can mean 1200 only for a quantity whose valid values reach the thousands.
            numbers.append(row.number(name, large=highest >= 1000))
    values: Floats = np.array(numbers, "f8")

    table_units = options.get("units") or _units_in_title(rows[0].sheet.titles[name], units)
    # If nothing states the units, they are taken to be those that are needed, or Celsius.
    if not table_units:
        is_celsius = is_temperature and np.median(values) < _LOWEST_KELVIN
        table_units = "degC" if is_celsius else units
    factor_and_offset = conversion(table_units or "", units or table_units or "")
    if factor_and_offset is None:
        raise InputError(f"{name}: units={table_units} cannot be converted to {units}")
    factor, offset = factor_and_offset
    values = values * factor + offset

    invalid = np.flatnonzero((values < lowest) | (values > highest))
    if invalid.size:
        row = rows[invalid[0]]
        raise InputError(
            f"{row.location}: {name} {row.cells[name]} {table_units or ''} is outside "
            f"{lowest:g} to {highest:g} {units or ''}; correct it, or leave the cell empty"
        )
    return values


def _units_in_title(title: str, target_units: str | None) -> str | None:
    """Return the units in a title such as `T (°F)` or `rain_in`, if they convert to the target."""
    if not target_units:
        return None
    candidates: list[str] = re.findall(r"[(\[]([^()\[\]]+)[)\]]", title)  # whatever is in brackets
    words = plain_label(title).split("_")
    if len(words) > 1:
        candidates.append(words[-1])
    for candidate in candidates:
        if conversion(candidate, target_units):
            return candidate
    return None


def _station_coordinates(
    rows: list[Row], options: Mapping[str, str], file: File
) -> tuple[str, Floats, Floats]:
    """Return the CRS of the stations and their x and y, which are lon and lat if there are any."""
    titles = rows[0].sheet.titles
    if "lon" in titles and "lat" in titles:
        lon = _required_numbers(rows, "lon")
        lat = _required_numbers(rows, "lat")
        invalid = np.flatnonzero((np.abs(lon) > 360) | (np.abs(lat) > 90))
        if invalid.size:
            raise InputError(f"{rows[invalid[0]].location}: lon and lat are not decimal degrees")
        return "4326", lon, lat
    if "crs" in options:
        return options["crs"], _required_numbers(rows, "x"), _required_numbers(rows, "y")
    raise InputError(
        f"{file.label} has no lon and lat; for x and y add their CRS, as in ,crs=EPSG:25830, "
        "or name a file that has them, as in ,places=stations.csv"
    )


def _rows_in_places_file(rows: list[Row], file: File) -> list[Row]:
    """Return, for each row of measurements, the row of `file` with the same station's id."""
    first_rows: dict[str, Row] = {}
    conflicting_rows: dict[str, Row] = {}  # they matter only if their station is used
    for row in parse_rows(file.text(), file.label, ["id"], _LOCATION_TITLES):
        station = _station_id(row)
        first = first_rows.setdefault(station, row)
        if any(row.cells[axis] != first.cells[axis] for axis in ("lon", "lat", "x", "y")):
            conflicting_rows[station] = row

    matching_rows = []
    for row in rows:
        station = _station_id(row)
        if not station or station not in first_rows:
            raise InputError(f"{row.location} has no id of a station in {file.label}")
        if station in conflicting_rows:
            conflict = conflicting_rows[station]
            raise InputError(f"{conflict.location}: an earlier line gives this id another place")
        matching_rows.append(first_rows[station])
    return matching_rows


def _station_id(row: Row) -> str:
    return plain_id(row.cells["id"]).upper()


def _rows_of_day(rows: list[Row], day: date | None, file: File) -> list[Row]:
    """Return the rows that are dated `day`, or all of them if the table has no dates.

    If the scene has no `day`, the table may have only one date.
    """
    cells = _date_cells(rows)
    if not cells:
        return rows
    dates = [_parse_date(cell, row) for cell, row in zip(cells, rows, strict=True)]

    if day is None:
        if len({frozenset(readings) for readings in dates}) > 1:
            raise InputError(f"{file.label} has several dates, and the scene has none to choose by")
        return rows

    # Day and month may stand in either order. A date such as 25/6/2020 tells which for all rows.
    day_first = [readings.day_first for readings in dates]
    month_first = [readings.month_first for readings in dates]
    matches_day_first = [reading == day for reading in day_first]
    matches_month_first = [reading == day for reading in month_first]
    if None in day_first:
        matches = matches_month_first
    elif None in month_first or matches_day_first == matches_month_first:
        matches = matches_day_first
    else:
        raise InputError(f"the dates of {file.label} could be read either way; write YYYY-MM-DD")

    if not any(matches):
        raise InputError(f"{file.label} has no line for the scene's date, {day}")
    return [row for row, is_match in zip(rows, matches, strict=True) if is_match]


def _date_cells(rows: list[Row]) -> list[str]:
    """Return the text of each row's date, or an empty list if the table has no dates."""
    if not rows:
        return []
    first_row = rows[0]
    titles = first_row.sheet.titles

    # The column `date` may hold only the day of the month, beside a year and a month.
    parts = ("year", "month", "date")
    if all(part in titles for part in parts) and re.fullmatch(r"\d\d?", first_row.cells["date"]):
        return ["-".join(row.cells[part] for part in parts) for row in rows]

    if "date" in titles:
        return [row.cells["date"] for row in rows]
    for column in titles:
        if _POSSIBLE_DATE_TITLE.fullmatch(column) and _DATE_CELL.fullmatch(first_row.cells[column]):
            return [row.cells[column] for row in rows]
    return []


def _parse_date(cell: str, row: Row) -> _DateReadings:
    """Parse the day that a cell states, whatever time follows it.

    Both readings are the same unless the day and the month are two numbers before the year.
    """
    match = _DATE_CELL.fullmatch(cell)
    if not match:
        raise InputError(f"{row.location}: the date {cell[:30]!r} is not a day such as 2020-06-01")
    text = match["day"]

    named = _DATE_WITH_MONTH_NAME.fullmatch(text.lower())
    if named and named["month"] in _MONTHS:
        month = _MONTHS.index(named["month"]) + 1
        text = f"{named['year']}-{month}-{named['day']}"

    year_last = _DATE_WITH_YEAR_LAST.fullmatch(text)
    if not year_last:
        day = parse_time(f"{row.location}: the date", text).date()
        return _DateReadings(day, day)

    first, second, year = map(int, year_last.groups())
    readings = _DateReadings(
        day_first=_date_or_none(year, month=second, day=first),
        month_first=_date_or_none(year, month=first, day=second),
    )
    if not any(readings):
        raise InputError(f"{row.location}: {text} is not a date")
    return readings


def _date_or_none(year: int, month: int, day: int) -> date | None:
    """Return a date, or None if the calendar has no such day."""
    try:
        return date(year, month, day)
    except ValueError:
        return None
