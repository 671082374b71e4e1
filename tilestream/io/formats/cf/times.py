"""The time that a coordinate of one step states, in CF's units or as xarray has decoded it."""

import re
from collections.abc import Mapping
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from tilestream.io.formats.cf.variable import CfVariable

_TIME_NAMES = ("valid_time", "time")  # where a forecast has both, `time` is when it was started
_SECONDS = {
    "day": 86400.0,
    "hour": 3600.0,
    "minute": 60.0,
    "second": 1.0,
    "millisecond": 1e-3,
    "microsecond": 1e-6,
    "nanosecond": 1e-9,
}
_UNITS = re.compile(
    r"""
    (?P<unit>[a-z]+?)s? \s+ since \s+ (?P<year>\d{1,4})-(?P<month>\d\d?)-(?P<day>\d\d?)
    (?: [t\s]+ (?P<hour>\d\d?) (?: :(?P<minute>\d\d?) (?: :(?P<second>\d\d?(?:\.\d*)?) )? )? )?
    \s* (?: z | utc | (?P<sign>[+-]) (?P<zone_hour>\d\d?) (?: :?(?P<zone_minute>\d\d) )? )?
    """,
    re.VERBOSE,
)
# The first year from which each calendar counts days as Python does. AppEEARS names the Julian
# calendar, whose leap years are the usual ones from 1901 to 2099.
_FIRST_YEARS = {"proleptic_gregorian": 1, "standard": 1583, "gregorian": 1583, "julian": 1901}


def single_time(variables: Mapping[str, CfVariable]) -> str | None:
    """Return the time of a group that has just one, in ISO 8601, or None if it cannot be told."""
    for name in _TIME_NAMES:
        variable = variables.get(name)
        if variable is None or variable.shape not in ((), (1,)):
            continue
        try:
            moment = _decoded(variable.values().reshape(-1)[0], variable.attrs)
        except (ValueError, OverflowError):  # a fill value, or a day that does not exist
            moment = None
        if moment:
            return f"{moment.isoformat(timespec='seconds')}Z"
    return None


def _decoded(value: Any, attrs: Mapping[str, Any]) -> datetime | None:
    """Return one value of a time coordinate as a time in UTC."""
    if isinstance(value, np.datetime64):
        moment = value.astype("datetime64[s]").item()
        return moment if isinstance(moment, datetime) else None
    if hasattr(value, "calendar"):  # one of cftime's dates
        return datetime(value.year, value.month, value.day, value.hour, value.minute, value.second)

    match = _UNITS.fullmatch(str(attrs.get("units")).strip().lower())
    first_year = _FIRST_YEARS.get(str(attrs.get("calendar", "standard")).lower())
    if match is None or first_year is None or not isinstance(value, np.number):
        return None
    parts = match.groupdict(default="0")
    if parts["unit"] not in _SECONDS or int(parts["year"]) < first_year:
        return None

    epoch = datetime(int(parts["year"]), int(parts["month"]), int(parts["day"]))
    epoch += timedelta(hours=int(parts["hour"]), minutes=int(parts["minute"]))
    zone = timedelta(hours=int(parts["zone_hour"]), minutes=int(parts["zone_minute"]))
    epoch += zone if parts["sign"] == "-" else -zone
    seconds = float(parts["second"]) + float(value) * _SECONDS[parts["unit"]]
    return epoch + timedelta(seconds=round(seconds, 3))
