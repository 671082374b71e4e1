"""What a mosaic says of itself, and of a point."""

import time

import numpy as np

from tilestream.io.formats.time_axis import TimeStep, span_of
from tilestream.model.errors import InputError, TilestreamError
from tilestream.model.grid import parse_crs
from tilestream.server.maps.colours import colour_bar
from tilestream.server.maps.messages import (
    MOST_VALUES,
    MosaicDescription,
    Period,
    Point,
    PointQuery,
    Series,
    Styling,
)
from tilestream.server.maps.mosaic import Mosaic, Variable

POINT_SECONDS = 30


def _period(mosaic: Mosaic, step: TimeStep) -> Period:
    label, start = str(step), str(step.start)
    return Period(
        id=start if " " in label else label,
        label=label,
        start=start,
        end=None if step.end is None else str(step.end),
        scenes=mosaic.scenes[step.index],
    )


def describe(mosaic: Mosaic, asked: Styling) -> MosaicDescription:
    west, south, east, north = mosaic.globe.bounds
    return MosaicDescription(
        version=mosaic.version,
        scenes=sum(mosaic.scenes),
        crs=parse_crs(mosaic.design.crs).name,
        shape=mosaic.design.shape,
        bounds=(west, south, east - 360 * (east > 180), north),
        outline=mosaic.globe.outline(),
        zooms=mosaic.globe.zooms(),
        variables=[colour_bar(mosaic, each, asked) for each in mosaic.variables.values()],
        periods=[_period(mosaic, step) for step in mosaic.steps],
    )


def _between(steps: list[TimeStep], start: str | None, end: str | None) -> list[TimeStep]:
    if start:
        first = span_of(start)[0]
        steps = [step for step in steps if step.end is None or step.end > first]
    if end:
        after = span_of(end)[1]
        steps = [step for step in steps if step.start < after]
    return steps


def point(mosaic: Mosaic, asked: PointQuery) -> Point:
    names = list(mosaic.variables) if asked.variable is None else [asked.variable]
    steps = _between(mosaic.steps, asked.start, asked.end)
    if len(names) * len(steps) > MOST_VALUES:
        raise InputError(
            f"{len(steps)} periods of {len(names)} variables are more than {MOST_VALUES} values; "
            "narrow them with variable, start and end"
        )
    cols, rows = mosaic.globe.positions(np.array([asked.lon]), np.array([asked.lat]))
    pixel = (int(rows[0]), int(cols[0])) if mosaic.globe.holds(cols, rows)[0] else None
    deadline = time.monotonic() + POINT_SECONDS

    def value(variable: Variable, step: TimeStep) -> float | None:
        if time.monotonic() > deadline:
            raise TilestreamError("the store is slow; ask for less, with variable, start and end")
        return mosaic.value(variable, step, *pixel) if pixel else None

    series = {
        variable.name: Series(units=variable.units, values=[value(variable, s) for s in steps])
        for variable in map(mosaic.variable, names)
    }
    periods = [_period(mosaic, step) for step in steps]
    return Point(lon=asked.lon, lat=asked.lat, pixel=pixel, periods=periods, variables=series)
