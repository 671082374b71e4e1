"""Dates as users and scenes write them, as kernels get them, and in the names of files."""

import re
from datetime import UTC, date, datetime, timedelta

from tilestream.model.errors import InputError

DATE_UNITS = "days since 1970-01-01"  # the units in which kernels get a date
_EPOCH = datetime(1970, 1, 1)

# The fields that a file's name may have, with their formats. DDD is the day of the year.
_FIELD_FORMATS = {"{YYYY}": "%Y", "{MM}": "%m", "{DD}": "%d", "{DDD}": "%j"}
DATE_FIELD = re.compile("|".join(map(re.escape, _FIELD_FORMATS)))

# Dates that are looser than ISO 8601: 2020, 2020-6, 2020/6/1 or 2020.06.01 10:30.
_LOOSE_DATE = re.compile(
    r"(?P<year>\d{4})(?:[-/.](?P<month>\d\d?)(?:[-/.](?P<day>\d\d?)(?P<time>[T ].*)?)?)?"
)


def parse_time(name: str, given: str | date) -> datetime:
    """Return a date or a time as a datetime in UTC, with no time zone attached.

    The year must come first, since 03/04/2020 could be either of two days. A month or a day that
    is left out is the first. `name` is what a message calls the value.
    """
    text = re.sub(r"\s*UTC$", "Z", str(given).strip().upper())
    loose = _LOOSE_DATE.fullmatch(text)
    if loose:
        month = loose["month"] or "1"
        day = loose["day"] or "1"
        time = loose["time"] or ""
        text = f"{loose['year']}-{month:0>2}-{day:0>2}{time}"
    try:
        moment = datetime.fromisoformat(text)
        if moment.tzinfo:
            moment = moment.astimezone(UTC).replace(tzinfo=None)
    except (ValueError, OverflowError):
        raise InputError(f"{name} {given!r} is not a date such as 2020-06-01") from None
    return moment


def day_number(name: str, given: str) -> int:
    """Return a date as the number of days since 1970. `name` is what a message calls it."""
    return (parse_time(name, given) - _EPOCH).days


def day_of(number: float) -> date:
    """Return the date that is a number of days after the start of 1970."""
    return (_EPOCH + timedelta(days=number)).date()


def fill_date_fields(template: str, moment: datetime) -> str:
    """Return a file's name with its `{YYYY}`, `{MM}`, `{DD}` and `{DDD}` filled in."""
    return DATE_FIELD.sub(lambda field: moment.strftime(_FIELD_FORMATS[field[0]]), template)
