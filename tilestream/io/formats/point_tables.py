"""Users' tables of points: weather stations, and control points."""

import re
from collections.abc import Mapping
from datetime import date

import numpy as np

from tilestream.geometry.control_points import ControlPoints
from tilestream.geometry.grids import checked_crs
from tilestream.geometry.nearest_station import Stations
from tilestream.io.storage.files import File
from tilestream.kernels.declarations import Span
from tilestream.model.csv_table import Row, parse_rows, plain, plain_id
from tilestream.model.dates import parse_time
from tilestream.model.errors import InputError
from tilestream.model.units import conversion

# What headers may call each column, once they are `plain`.
_METRES, _DEGREES = r"(_m)?", r"(_(deg|degrees|dd|[en]))*"
_PLACE = {
    "id": r"id|code|station|station_(id|code)|indicativo|estacion|point",
    "lon": rf"(lon|long|lng|longitude?){_DEGREES}",
    "lat": rf"(lat|latitude?){_DEGREES}",
    "x": rf"(x|easting|east|utm_?x|x_?utm|map_?x){_METRES}",
    "y": rf"(y|northing|north|utm_?y|y_?utm|map_?y){_METRES}",
}
_IMAGE = {
    "column": r"column|col|pixel|sample",
    "row": r"row|line",
    "z": rf"(z|height|elevation|altitude){_METRES}",
}
_MEASURES = {
    "air_temperature": r"((mean_|air_)*temp(erature?|eratura)?(_mean|_media)?"
    r"|t_?(med|mean|avg|air))(_(k|c|oc|degc|deg_c|celsius|kelvin))?",
    "rain": r"(rain(fall)?|prec|prcp|precip(itation|itacion)?|lluvia)(_?24_?h)?(_mm)?",
}
_DAY = {"date": r"date|day|fecha"}
# These hold the date only if there is no column of `_DAY`, and they look like one.
_MOMENT = re.compile(
    r"(obs\w*_)?(date|fecha|datum|data|time)(_?(time|hora|stamp))?(_(utc|local|[dmy_]+))?"
)
_DATE = re.compile(r"(\d{4}([-/.]?)\d\d?\2\d\d?|\d\d?[-/. ]\w+[-/. ]\d{4})([T ]\d.*)?", re.I)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_ABSENT = re.compile(r"[-\u2013\u2014]*|#?n/?a|nan|null|none|-(99|999|9999)([.,][09]+)?", re.I)
_TRACE = ("ip", "t", "tr", "trace")  # rain too slight to measure


def _numbers(rows: list[Row], column: str) -> np.ndarray:
    numbers = [row.number(column, large=column not in ("lon", "lat")) for row in rows]
    if None in numbers:
        raise InputError(f"{rows[numbers.index(None)].place} has no {column}")
    return np.array(numbers, "f8")


def read_control_points(file: File) -> ControlPoints:
    names = ("column", "row", "x", "y")
    rows = parse_rows(file.text(), file.label, names, _PLACE | _IMAGE)
    labels = [row.cells.get("id") or row.place.rpartition(", ")[2] for row in rows]
    column, row, x, y = (_numbers(rows, name) for name in names)
    heights = np.array([each.number("z", large=True) for each in rows], "f8")
    heights[np.isin(heights, (-999, -9999, -32768))] = np.nan
    return ControlPoints(file.label, labels, column, row, x, y, heights)


def read_stations(
    name: str,
    file: File,
    options: Mapping[str, str],
    units: str | None,
    valid: Span | None,
    day: date | None,
) -> Stations:
    """Those that have a value of `name`, and for `day` if the table has dates."""
    column = re.escape(plain(options["column"])) if "column" in options else None
    headers = {name: column or _MEASURES.get(name, name)} | _PLACE | _DAY
    if "places" not in options:
        del headers["id"]  # unused, so `id` beside `station` is no conflict
    rows = parse_rows(file.text(), file.label, [name], headers)
    rows = [
        row for row in _of_day(rows, day, file) if not _ABSENT.fullmatch(row.cells.get(name, ""))
    ]
    if not rows:
        raise InputError(f"no station of {file.label} has a value of {name}")
    low, high = valid or (-3e38, 3e38)
    traces = _TRACE if units != "K" else ()
    values = np.array(
        [0 if r.cells[name].lower() in traces else r.number(name, high >= 1000) for r in rows], "f8"
    )
    stated = options.get("units") or _units_in(rows[0].sheet.titles[name], units)
    stated = stated or ("degC" if units == "K" and np.median(values) < 100 else units)
    if not (to := conversion(stated or "", units or stated or "")):
        raise InputError(f"{name}: units={stated} cannot be converted to {units}")
    values = values * to[0] + to[1]
    for row in (rows[n] for n in np.flatnonzero((values < low) | (values > high))):
        raise InputError(
            f"{row.place}: {name} {row.cells[name]} {stated or ''} is outside {low:g} to {high:g} "
            f"{units or ''}; correct it, or leave the cell empty"
        )

    if "places" in options:
        rows = _places(rows, File.at(file.place.parent / options["places"]))
    if {"lon", "lat"} <= rows[0].sheet.titles.keys():
        crs, x, y = "4326", _numbers(rows, "lon"), _numbers(rows, "lat")
        for row in (rows[n] for n in np.flatnonzero((np.abs(x) > 360) | (np.abs(y) > 90))):
            raise InputError(f"{row.place}: lon and lat are not decimal degrees")
    elif "crs" in options:
        crs, x, y = options["crs"], _numbers(rows, "x"), _numbers(rows, "y")
    else:
        raise InputError(
            f"{file.label} has no lon and lat; for x and y add their CRS, as in ,crs=EPSG:25830, "
            "or name a file that has them, as in ,places=stations.csv"
        )
    seen: dict[tuple[float, float], float] = {}
    for row, place, value in zip(rows, zip(x, y, strict=True), values, strict=True):
        if seen.setdefault(place, value) != value:
            raise InputError(f"{row.place}: an earlier line has another {name} for this place")
    (x, y), values = np.array(list(seen)).T, np.array(list(seen.values()))
    return Stations(file.label, checked_crs(crs), x, y, values)


def _units_in(title: str, wanted: str | None) -> str | None:
    """Those that a title ends in, as `T (°F)` and `rain_in` do."""
    ends = *re.findall(r"[(\[]([^()\[\]]+)[)\]]", title), *plain(title).split("_")[1:][-1:]
    return next((end for end in ends if wanted and conversion(end, wanted)), None)


def _dates(rows: list[Row]) -> list[str]:
    """Each row's, or none."""
    titles = rows[0].sheet.titles if rows else {}
    if {"year", "month", "date"} <= titles.keys() and re.fullmatch(r"\d\d?", rows[0].cells["date"]):
        return ["-".join(row.cells[part] for part in ("year", "month", "date")) for row in rows]
    alike = (n for n in titles if _MOMENT.fullmatch(n) and _DATE.fullmatch(rows[0].cells[n]))
    column = "date" if "date" in titles else next(alike, None)
    return [row.cells[column] for row in rows] if column else []


def _of_day(rows: list[Row], day: date | None, file: File) -> list[Row]:
    if not (days := list(map(_days, _dates(rows), rows))):
        return rows
    if day is None and len({*map(frozenset, days)}) > 1:
        raise InputError(f"{file.label} has several dates, and the scene has none to choose by")
    # Day and month may stand in either order, if the other rows tell which.
    for order in (0, -1) if day else ():
        if any(each[order] is None for each in days):
            days = [[each[~order]] for each in days]
    if day and any((each[0] == day) != (each[-1] == day) for each in days):
        raise InputError(f"the dates of {file.label} could be read either way; write YYYY-MM-DD")
    if found := [row for row, each in zip(rows, days, strict=True) if day in (None, each[0])]:
        return found
    raise InputError(f"{file.label} has no line for the scene's date, {day}")


def _days(text: str, row: Row) -> list[date | None]:
    """The day as written, whatever time follows: read with the day first, and the month first."""
    if not (found := _DATE.fullmatch(text)):
        raise InputError(f"{row.place}: the date {text[:30]!r} is not a day such as 2020-06-01")
    text = found[1]
    if (named := re.fullmatch(r"(\d+)\W(\w{3})\w*\W(\d+)", text.lower())) and named[2] in _MONTHS:
        text = f"{named[3]}-{_MONTHS.index(named[2]) + 1}-{named[1]}"
    if not (found := re.fullmatch(r"(\d\d?)[-/.](\d\d?)[-/.](\d{4})", text)):
        return [parse_time(f"{row.place}: the date", text).date()]
    first, second, year = map(int, found.groups())
    readings: list[date | None] = []
    for month, day in ((second, first), (first, second)):
        try:
            readings.append(date(year, month, day))
        except ValueError:
            readings.append(None)
    if not any(readings):
        raise InputError(f"{row.place}: {text} is not a date")
    return readings


def _places(rows: list[Row], file: File) -> list[Row]:
    """The lines of another file, for the same stations."""
    places: dict[str, Row] = {}
    clashes: dict[str, Row] = {}

    def key(row: Row) -> str:
        return plain_id(row.cells["id"]).upper()

    for row in parse_rows(file.text(), file.label, ["id"], _PLACE):
        first = places.setdefault(key(row), row)
        if any(row.cells[axis] != first.cells[axis] for axis in _PLACE if axis != "id"):
            clashes[key(row)] = row
    for row in rows:
        if not key(row) or key(row) not in places:
            raise InputError(f"{row.place} has no id of a station in {file.label}")
        if clash := clashes.get(key(row)):
            raise InputError(f"{clash.place}: an earlier line gives this id another place")
    return [places[key(row)] for row in rows]
