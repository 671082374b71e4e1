"""A calendar divides time into a mosaic's periods.

Periods follow one another without gaps. Each has a number, its *step*, which is 0 for the first and
is its position on the mosaic's time axis. All times are UTC.
"""

import re
from dataclasses import dataclass
from datetime import date, datetime, time, timedelta

from tilestream.model.errors import InputError

MAX_STEPS = 1 << 16  # periods in one mosaic

_MONTHS_IN = {"month": 1, "year": 12}
_DEFAULT_START = date(2000, 1, 1)  # stands in for the start of a calendar that has none
_NUMBER_OF_DAYS = re.compile(r"p?(?P<days>\d{1,5})[ -]*(d|days?)?")  # 8, 8d, 8-day, 8 days, p8d
_RECORDED_PERIOD = re.compile(r"all|day|month|year|[1-9]\d*d")


def parse_period(value: str | int) -> str:
    """Return a period as a mosaic records it: all, day, month, year, or N days such as 8d."""
    period = str(value).strip().lower()
    match = _NUMBER_OF_DAYS.fullmatch(period)
    if match:
        days = int(match["days"])
        period = "day" if days == 1 else f"{days}d"
    if not _RECORDED_PERIOD.fullmatch(period):
        raise InputError(f"period={value} is not all, day, month, year or N days, such as 8d")
    return period


@dataclass(frozen=True)
class Calendar:
    """A series of periods of one length.

    Attributes
    ----------
    period
        Their length, as `parse_period` returns it. With `all`, there is a single endless period.
    start
        The first day of the first period. It may be None only for the period `all`.
    """

    period: str
    start: date | None

    @classmethod
    def around(cls, period: str, day: date) -> "Calendar":
        """Return the calendar whose first period holds `day`.

        Months and years begin on their first day. Any other period begins on `day` itself.
        """
        if period == "year":
            return cls(period, day.replace(month=1, day=1))
        if period == "month":
            return cls(period, day.replace(day=1))
        return cls(period, day)

    @property
    def _days_per_period(self) -> int:
        """The length of a period that is `day` or a number of days."""
        if self.period == "day":
            return 1
        return int(self.period.removesuffix("d"))

    def step(self, moment: datetime | None) -> int:
        """Return the number of the period that holds a moment. It is negative before the start.

        No moment counts as the first period: only a calendar without a start admits such scenes.
        """
        if self.start is None or moment is None:
            return 0
        if self.period == "all":
            return -1 if moment.date() < self.start else 0
        if self.period in _MONTHS_IN:
            months = 12 * (moment.year - self.start.year) + moment.month - self.start.month
            return months // _MONTHS_IN[self.period]
        days = (moment.date() - self.start).days
        return days // self._days_per_period

    def first_day(self, step: int) -> date:
        """Return the first day of the period with this number."""
        if self.start is None:  # the period `all`, without a first day
            return _DEFAULT_START
        if self.period == "all":
            return self.start
        if self.period in _MONTHS_IN:
            months_from_january = self.start.month - 1 + step * _MONTHS_IN[self.period]
            years, months = divmod(months_from_january, 12)
            return date(self.start.year + years, months + 1, 1)
        return self.start + timedelta(days=step * self._days_per_period)

    def days_into_period(self, moment: datetime | None) -> float:
        """Return the time from the beginning of a moment's period to that moment, in days."""
        if moment is None:  # no reducer that takes the time is then allowed
            return 0.0
        first_day = self.first_day(self.step(moment))
        midnight = datetime.combine(first_day, time())
        return (moment - midnight) / timedelta(days=1)
