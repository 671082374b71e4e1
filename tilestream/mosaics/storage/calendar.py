"""A mosaic's periods, counted without gaps from its start. Times are UTC."""

import re
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta

from tilestream.model.errors import InputError

MAX_STEPS = 1 << 16
_MONTHS = {"month": 1, "year": 12}


def parse_period(given: str | int) -> str:
    """As it is recorded: all, day, month, year, or a number of days such as 8d."""
    text = str(given).strip().lower()
    if found := re.fullmatch(r"p?(\d{1,5})[ -]*(d|days?)?", text):
        text = "day" if int(found[1]) == 1 else f"{int(found[1])}d"
    if not re.fullmatch(r"all|day|month|year|[1-9]\d*d", text):
        raise InputError(f"period={given} is not all, day, month, year or N days, such as 8d")
    return text


@dataclass(frozen=True)
class Calendar:
    """Only the period `all` may have no start."""

    period: str
    start: date | None

    @classmethod
    def around(cls, period: str, day: date) -> "Calendar":
        """The calendar whose first period holds `day`."""
        if period in _MONTHS:
            day = day.replace(month=1 if period == "year" else day.month, day=1)
        return cls(period, day)

    @property
    def _days(self) -> int:
        return 1 if self.period == "day" else int(self.period[:-1])

    def step(self, moment: datetime) -> int:
        """Negative before the start."""
        if self.start is None or self.period == "all":
            return -1 if self.start and moment.date() < self.start else 0
        if self.period in _MONTHS:
            months = 12 * (moment.year - self.start.year) + moment.month - self.start.month
            return months // _MONTHS[self.period]
        return (moment.date() - self.start).days // self._days

    def begins(self, step: int) -> date:
        if self.start is None or self.period == "all":
            return self.start or date(2000, 1, 1)
        if self.period in _MONTHS:
            years, month = divmod(self.start.month - 1 + step * _MONTHS[self.period], 12)
            return date(self.start.year + years, month + 1, 1)
        return self.start + timedelta(step * self._days)

    def days_into_period(self, moment: datetime) -> float:
        return (moment - datetime.combine(self.begins(self.step(moment)), time())) / timedelta(1)
