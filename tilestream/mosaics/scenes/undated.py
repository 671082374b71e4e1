"""A scene without a date can join only a mosaic in which nothing depends on time."""

from collections.abc import Sequence
from datetime import date

from tilestream.plan.mosaic.layers import Reducer

HOW_TO_DATE = (
    "put a date in its name, as in scene_2020-06-01.tif, or in a tag or attribute `datetime`"
)
_BY_ORDER = {"latest"}  # reducers that take no time, but rely on the order of the observations


def why_dates_are_needed(
    period: str, start: date | None, reducers: Sequence[Reducer]
) -> str | None:
    """Return what needs the dates of a mosaic's scenes, as a phrase, or None if nothing does."""
    if period != "all":
        return f"the period {period} needs one (the period all does not)"
    if start is not None:
        return f"the start {start} needs one"
    for reducer in reducers:
        takes_time = any(item.name == "time" for item in reducer.kernel.inputs)
        if takes_time or reducer.name in _BY_ORDER:
            return f"the reducer {reducer.name} needs one"
    return None


def undated_message(reason: str) -> str:
    """Return the message for a scene that has no date, given why it needs one."""
    return f"it has no datetime, and {reason}; {HOW_TO_DATE}"
