"""When a scene was taken, where only a file's tags or its name can tell."""

import re
from collections.abc import Mapping
from contextlib import suppress
from datetime import UTC, datetime

from tilestream.model.dates import parse_time
from tilestream.model.errors import InputError

# In lower case. TIFF's own DateTime tag is not among them: it is when the file was written.
_TAGS = (
    "datetime",
    "sensing_time",
    "acquisition_time",
    "acquisition_date",
    "date_acquired",
    "time_coverage_start",
    "rangebeginningdate",
)
_EARTH_ENGINE_TAG = "system:time_start"  # milliseconds since 1970

_DAY = r"(?P<year>(?:19|20)\d\d)(?P<month>\d\d)(?P<day>\d\d)"
_ORDINAL = r"(?P<year>(?:19|20)\d\d)(?P<ordinal>\d{3})"
_CLOCK = r"(?P<clock>\d{6})"
# The names of products, whose first date is known to be the acquisition's.
_PRODUCT_NAMES = [
    re.compile(pattern, re.I)
    for pattern in (
        rf"L[COTEM]0\d_(?:L[12][A-Z]{{2}}_|[A-Z]{{2}}_)?\d{{6}}_{_DAY}",  # Landsat, also its ARD
        rf"L[COTEM]\d{{7}}{_ORDINAL}[A-Z]{{3}}",  # a Landsat scene id
        rf"doy{_ORDINAL}{_CLOCK}?",  # AppEEARS
        rf"\.A{_ORDINAL}\.",  # MODIS
        rf"HLS\.[LS]30\.\w+\.{_ORDINAL}T{_CLOCK}",
        rf"(?:ECO\w+?|S2[A-D]_MSI\w{{3}})_{_DAY}T{_CLOCK}",  # ECOSTRESS and Sentinel-2
        rf"(?<![A-Z0-9])T\d\d[A-Z]{{3}}_{_DAY}T{_CLOCK}",  # a file of Sentinel-2
        rf"S2[A-D]_T?\d\d?[A-Z]{{3}}_{_DAY}(?:T{_CLOCK})?_",  # Earth Search
    )
]
_ANY_DATE = re.compile(
    rf"(?<!\d)(?P<year>(?:19|20)\d\d)(?P<mark>[-_.]?)(?P<month>\d\d)(?P=mark)(?P<day>\d\d)"
    rf"(?:T{_CLOCK})?(?!\d)"
)


def time_in_tags(tags: Mapping[str, object]) -> str | None:
    """Return the time that a file's tags or attributes state, in ISO 8601, if any does."""
    lowered = {key.lower(): str(value) for key, value in tags.items()}
    for key in _TAGS:
        with suppress(KeyError, InputError):
            first = re.split(r"\s*[;+]\s+|;", lowered[key])[0]  # HLS may list two
            return _text(parse_time(key, first))
    with suppress(KeyError, ValueError, OverflowError, OSError):
        seconds = float(lowered[_EARTH_ENGINE_TAG]) / 1000
        return _text(datetime.fromtimestamp(seconds, UTC).replace(tzinfo=None))
    return None


def time_in_product_name(name: str) -> str | None:
    """Return the time in the name of a known kind of product, in ISO 8601, if it has just one."""
    for pattern in _PRODUCT_NAMES:
        times = {_time_of(match) for match in pattern.finditer(name)}
        if times:
            return times.pop() if len(times) == 1 else None
    return None


def date_in_any_name(name: str) -> str | None:
    """Return the date in any name, in ISO 8601, if it has exactly one. The year must come first."""
    times = {_time_of(match) for match in _ANY_DATE.finditer(name)} - {None}
    return times.pop() if len(times) == 1 else None


def _time_of(match: re.Match[str]) -> str | None:
    """Return the time that a match spells out, or None if there is no such day."""
    parts = match.groupdict()
    clock = parts.get("clock") or "000000"
    try:
        if parts.get("ordinal"):
            moment = datetime.strptime(parts["year"] + parts["ordinal"] + clock, "%Y%j%H%M%S")
        else:
            day = parts["year"] + parts["month"] + parts["day"]
            moment = datetime.strptime(day + clock, "%Y%m%d%H%M%S")
    except ValueError:
        return None
    return _text(moment)


def _text(moment: datetime) -> str:
    return f"{moment.isoformat(timespec='seconds')}Z"
