"""The steps of a store's `time` coordinate, and the choice of one by a year, month or day."""

import re
from dataclasses import dataclass
from datetime import date

import numpy as np

from tilestream.io.formats.cf import CfGroup
from tilestream.model.errors import InputError

DAY = np.timedelta64(1, "D")
_NUMPY_UNITS = {"day": "D", "month": "M", "year": "Y"}  # by the name of a mosaic's period


@dataclass(frozen=True)
class TimeStep:
    """One step of a time axis, which lasts from the day `start` until before the day `end`."""

    index: int
    start: np.datetime64
    end: np.datetime64 | None  # None for the single step of a mosaic whose period is `all`

    def __str__(self) -> str:
        """Name the step as a year, month or day if it is one, and otherwise by its days."""
        if self.end is None:
            return f"from {self.start}"
        for unit in ("Y", "M", "D"):
            period = self.start.astype(f"datetime64[{unit}]")
            if _bounds(period) == (self.start, self.end):
                return str(period)
        return f"{self.start} to {self.end - DAY}"


def _bounds(period: np.datetime64) -> tuple[np.datetime64, np.datetime64]:
    """Return the first day of a NumPy year, month or day, and the day after its last."""
    return period.astype("datetime64[D]"), (period + 1).astype("datetime64[D]")


def steps_of(group: CfGroup) -> list[TimeStep]:
    """Return the steps of a group's time axis. Each lasts until the next one starts."""
    starts = _start_days(group)
    period = str(group.provenance.get("period", "day"))
    ends = [*starts[1:], _end_of_period(starts[-1], period)]
    return [
        TimeStep(index, start, end)
        for index, (start, end) in enumerate(zip(starts, ends, strict=True))
    ]


def _start_days(group: CfGroup) -> np.ndarray:
    """Return the values of a group's `time` coordinate as days."""
    time = group.variables.get("time")
    if time is not None:
        values = time.values()
        epoch = re.match(r"days since (\d{4}-\d\d-\d\d)", str(time.attrs.get("units")))
        if values.ndim == 1 and values.size > 0:
            if epoch:
                return np.asarray(np.datetime64(epoch[1]) + values.astype("i8") * DAY)
            if values.dtype.kind == "M":  # xarray has decoded them already
                return values.astype("datetime64[D]")
    raise InputError(f"{group.name} has no time coordinate in days since a date")


def _end_of_period(start: np.datetime64, period: str) -> np.datetime64 | None:
    """Return the day after a period, such as `month` or `16d`, or None if it has no set length."""
    days = re.fullmatch(r"(\d+)d", period)
    if days:
        return start + int(days[1]) * DAY
    if period in _NUMPY_UNITS:
        _, end = _bounds(start.astype(f"datetime64[{_NUMPY_UNITS[period]}]"))
        return end
    return None


def span_of(period: str | date) -> tuple[np.datetime64, np.datetime64]:
    """Return the first day of a year, month or day that a user gave, and the day after its last."""
    text = f"{period:%Y-%m-%d}" if isinstance(period, date) else str(period).strip()
    try:
        if re.fullmatch(r"\d{4}(-\d\d){0,2}", text):
            return _bounds(np.datetime64(text))
    except ValueError:  # there is no such month or day
        pass
    raise InputError(f"period={text} is not a year, month or day such as 2018, 2018-04, 2018-04-21")


def steps_overlapping(steps: list[TimeStep], period: str | date) -> list[TimeStep]:
    """Return the steps that overlap a year, month or day."""
    start, end = span_of(period)
    return [step for step in steps if step.start < end and (step.end is None or start < step.end)]


def describe_steps(steps: list[TimeStep]) -> str:
    """Describe one or more steps for a message, as in `3 periods, 2018-04 ... 2018-06`."""
    if len(steps) > 1:
        return f"{len(steps)} periods, {steps[0]} ... {steps[-1]}"
    return f"only {steps[0]}"


def choose_step(group: CfGroup, name: str, period: str | date | None) -> TimeStep | None:
    """Return the one step of the array `name` that overlaps `period`.

    Without a `period`, the array must have just one step. Return None if there is nothing to
    choose: the array has no time axis, or has a single time and is not part of a mosaic.
    """
    step_count = group.variables[name].sizes.get("time")
    if step_count is None:
        if period is not None:
            raise InputError(f"{group.name} has no periods; only a mosaic does")
        return None
    if step_count == 1 and period is None and "period" not in group.provenance:
        return None

    steps = steps_of(group)
    candidates = steps if period is None else steps_overlapping(steps, period)
    if not candidates:
        raise InputError(
            f"period={period} is outside {group.name}, which has {describe_steps(steps)}"
        )
    if len(candidates) > 1:
        subject = group.name if period is None else f"{period} in {group.name}"
        raise InputError(
            f"{subject} has {describe_steps(candidates)}; choose one, as in "
            f"--period {candidates[0].start}"
        )
    return candidates[0]
