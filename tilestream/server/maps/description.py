"""Describes a mosaic for a map: its extent, its variables and its periods."""

from tilestream.io.formats.mosaic_periods import UNDATED
from tilestream.io.formats.time_axis import TimeStep
from tilestream.model.grid import parse_crs
from tilestream.server.maps.colours import colour_bar
from tilestream.server.maps.models import MosaicDescription, Period, StyleQuery
from tilestream.server.maps.mosaic import MosaicReader


def describe_mosaic(mosaic: MosaicReader, query: StyleQuery) -> MosaicDescription:
    """Return all that a client needs to draw a mosaic, with colour bars as `query` asks."""
    west, south, east, north = mosaic.geography.bounds
    if east > 180:  # across the antimeridian, clients expect an east that is less than the west
        east -= 360
    return MosaicDescription(
        version=mosaic.version,
        scenes=sum(mosaic.scene_counts),
        crs=parse_crs(mosaic.spec.crs).name,
        shape=mosaic.spec.shape,
        bounds=(west, south, east, north),
        outline=mosaic.geography.outline(),
        zooms=mosaic.geography.zooms(),
        variables=[colour_bar(mosaic, variable, query) for variable in mosaic.variables.values()],
        periods=[describe_period(mosaic, step) for step in mosaic.steps],
    )


def describe_period(mosaic: MosaicReader, step: TimeStep) -> Period:
    """Return a period's dates, its number of scenes, and the id by which tiles name it."""
    label = str(step)
    start = str(step.start)
    # A label is a year, month or day, or else words such as "2020-06-01 to 2020-06-10".
    is_date = " " not in label
    return Period(
        id=label if is_date else start,
        label=label,
        start=None if step is UNDATED else start,
        end=None if step.end is None else str(step.end),
        scenes=mosaic.scene_counts[step.index],
    )
