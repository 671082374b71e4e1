"""The periods of a mosaic, which has a single one without a date if any of its scenes has none."""

from dataclasses import dataclass

import numpy as np

from tilestream.io.formats.cf import CfGroup
from tilestream.io.formats.time_axis import TimeStep, steps_of

# Such a mosaic's `time` is only a position. It has no units, so that nothing reads it as a date.
UNDATED_TIME_ATTRIBUTES = {"long_name": "number of the period, which has no date"}


@dataclass(frozen=True)
class _UndatedStep(TimeStep):
    """A step that overlaps no year, month or day."""

    def __str__(self) -> str:
        return "undated"


UNDATED: TimeStep = _UndatedStep(0, np.datetime64("NaT", "D"), None)


def is_undated(group: CfGroup) -> bool:
    """Return whether a group is a mosaic whose one period has no date."""
    time = group.variables.get("time")
    return time is not None and time.attrs.get("long_name") == UNDATED_TIME_ATTRIBUTES["long_name"]


def periods_of(group: CfGroup) -> list[TimeStep]:
    """Return the steps of a mosaic's time axis, which may be `UNDATED` alone."""
    return [UNDATED] if is_undated(group) else steps_of(group)
