"""Dates as users and scenes write them."""

import re
from datetime import UTC, date, datetime, timedelta

from tilestream.model.errors import InputError

DAYS = "days since 1970-01-01"  # the units in which kernels get a date
_EPOCH = datetime(1970, 1, 1)
_FIELDS = {"{YYYY}": "%Y", "{MM}": "%m", "{DD}": "%d", "{DDD}": "%j"}
DATE_FIELD = re.compile("|".join(map(re.escape, _FIELDS)))


def parse_time(name: str, given: str | date) -> datetime:
    """The year comes first, since 03/04/2020 could be either of two days."""
    text = re.sub(r"\s*UTC$", "Z", str(given).strip().upper())
    if found := re.fullmatch(r"(\d{4})(?:[-/.](\d\d?)(?:[-/.](\d\d?)([T ].*)?)?)?", text):
        year, month, day, clock = found.groups("1")
        text = f"{year}-{month:0>2}-{day:0>2}{clock if found[4] else ''}"
    try:
        moment = datetime.fromisoformat(text)
        return moment.astimezone(UTC).replace(tzinfo=None) if moment.tzinfo else moment
    except (ValueError, OverflowError):
        raise InputError(f"{name} {given!r} is not a date such as 2020-06-01") from None


def day_number(name: str, given: str) -> int:
    return (parse_time(name, given) - _EPOCH).days


def day_of(number: float) -> date:
    return (_EPOCH + timedelta(number)).date()


def dated(template: str, moment: datetime) -> str:
    """A file's name with its `{YYYY}`, `{MM}`, `{DD}` and `{DDD}` filled in."""
    return DATE_FIELD.sub(lambda field: moment.strftime(_FIELDS[field[0]]), template)
