"""Reads the values of one pixel of a mosaic through time."""

import time

import numpy as np

from tilestream.io.formats.mosaic_periods import UNDATED
from tilestream.io.formats.time_axis import TimeStep, span_of
from tilestream.model.errors import InputError, TilestreamError
from tilestream.server.maps.description import describe_period
from tilestream.server.maps.models import Point, PointQuery, Series
from tilestream.server.maps.mosaic import MosaicReader

MAX_VALUES = 4000  # of one request, since each is in a chunk of its own
MAX_SECONDS = 30


def read_point(mosaic: MosaicReader, query: PointQuery) -> Point:
    """Return the series of the pixel at a longitude and latitude; all None outside the grid."""
    names = list(mosaic.variables) if query.variable is None else [query.variable]
    steps = _steps_between(mosaic.steps, query.start, query.end)
    if len(names) * len(steps) > MAX_VALUES:
        raise InputError(
            f"{len(steps)} periods of {len(names)} variables are more than {MAX_VALUES} values; "
            "narrow them with variable, start and end"
        )
    pixel = _pixel_at(mosaic, query.lon, query.lat)

    deadline = time.monotonic() + MAX_SECONDS
    series = {}
    for name in names:
        variable = mosaic.variable(name)
        values = []
        for step in steps:
            if time.monotonic() > deadline:
                raise TilestreamError(
                    "the store is slow; ask for less, with variable, start and end"
                )
            values.append(mosaic.read_value(variable, step, *pixel) if pixel else None)
        series[name] = Series(units=variable.units, values=values)

    periods = [describe_period(mosaic, step) for step in steps]
    return Point(lon=query.lon, lat=query.lat, pixel=pixel, periods=periods, variables=series)


def _pixel_at(mosaic: MosaicReader, lon: float, lat: float) -> tuple[int, int] | None:
    """Return the row and column at a place, or None if that is outside the grid."""
    cols, rows = mosaic.geography.positions(np.array([lon]), np.array([lat]))
    if not mosaic.geography.contains(cols, rows)[0]:
        return None
    return int(rows[0]), int(cols[0])


def _steps_between(steps: list[TimeStep], start: str | None, end: str | None) -> list[TimeStep]:
    """Return the steps that overlap the time from `start` through `end`: years, months or days."""
    if (start or end) and steps[0] is UNDATED:
        raise InputError("the mosaic has no dates; leave out start and end")
    if start:
        first_day, _ = span_of(start)
        steps = [step for step in steps if step.end is None or step.end > first_day]
    if end:
        _, day_after = span_of(end)
        steps = [step for step in steps if step.start < day_after]
    return steps
