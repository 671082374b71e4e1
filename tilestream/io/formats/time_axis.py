"""The steps of a stored `time` coordinate, and which of them a date means."""

import re
from dataclasses import dataclass
from datetime import date

import numpy as np

from tilestream.io.formats.cf import CfGroup
from tilestream.model.errors import InputError

DAY = np.timedelta64(1, "D")
_UNITS = {"day": "D", "month": "M", "year": "Y"}


@dataclass(frozen=True)
class TimeStep:
    """From `start` until before `end`, which the one step of period `all` lacks."""

    index: int
    start: np.datetime64
    end: np.datetime64 | None

    def __str__(self) -> str:
        if self.end is None:
            return f"from {self.start}"
        for unit in "YMD":
            if _span(self.start.astype(f"M8[{unit}]")) == (self.start, self.end):
                return str(self.start.astype(f"M8[{unit}]"))
        return f"{self.start} to {self.end - DAY}"


def _span(period: np.datetime64) -> tuple[np.datetime64, np.datetime64]:
    return period.astype("M8[D]"), (period + 1).astype("M8[D]")


def steps_of(group: CfGroup) -> list[TimeStep]:
    time = group.variables.get("time")
    values = time.values() if time else np.empty(0)
    since = re.match(r"days since (\d{4}-\d\d-\d\d)", str(time and time.attrs.get("units")))
    if not (values.ndim == 1 and values.size and (since or values.dtype.kind == "M")):
        raise InputError(f"{group.name} has no time coordinate in days since a date")
    starts = (
        np.datetime64(since[1]) + values.astype("i8") * DAY if since else values.astype("M8[D]")
    )
    period, last = str(group.provenance.get("period", "day")), None
    if days := re.fullmatch(r"(\d+)d", period):
        last = starts[-1] + int(days[1]) * DAY
    elif period in _UNITS:
        last = _span(starts[-1].astype(f"M8[{_UNITS[period]}]"))[1]
    spans = zip(starts, [*starts[1:], last], strict=True)
    return [TimeStep(index, start, end) for index, (start, end) in enumerate(spans)]


def span_of(period: str | date) -> tuple[np.datetime64, np.datetime64]:
    """The first day of a year, month or day, and the day after its last."""
    text = f"{period:%Y-%m-%d}" if isinstance(period, date) else str(period).strip()
    try:
        if re.fullmatch(r"\d{4}(-\d\d){0,2}", text):
            return _span(np.datetime64(text))
    except ValueError:
        pass
    raise InputError(f"period={text} is not a year, month or day such as 2018, 2018-04, 2018-04-21")


def meeting(steps: list[TimeStep], period: str | date) -> list[TimeStep]:
    start, end = span_of(period)
    return [s for s in steps if s.start < end and (s.end is None or start < s.end)]


def listed(steps: list[TimeStep]) -> str:
    return f"{len(steps)} periods, {steps[0]} ... {steps[-1]}" if steps[1:] else f"only {steps[0]}"


def choose_step(group: CfGroup, name: str, period: str | date | None) -> TimeStep | None:
    """The one step of the array `name` that `period` falls in; None if it has no calendar."""
    variable = group.variables[name]
    size = dict(zip(variable.dims, variable.shape, strict=True)).get("time")
    if size is None and period is not None:
        raise InputError(f"{group.name} has no periods; only a mosaic does")
    if size is None or (size == 1 and period is None and "period" not in group.provenance):
        return None
    steps = steps_of(group)
    found = steps if period is None else meeting(steps, period)
    if not found:
        raise InputError(f"period={period} is outside {group.name}, which has {listed(steps)}")
    if len(found) > 1:
        whole = group.name if period is None else f"{period} in {group.name}"
        raise InputError(
            f"{whole} has {listed(found)}; choose one, as in --period {found[0].start}"
        )
    return found[0]
