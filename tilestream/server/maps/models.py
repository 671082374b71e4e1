"""The models of the map routes' requests and responses.

The docstrings and descriptions of the responses appear in the OpenAPI document.
"""

from typing import Self

from pydantic import ConfigDict, Field, model_validator

from tilestream.model.text import Strict

TILE_SIZE = 256  # pixels
MAX_ZOOM = 24  # a pixel is a centimetre there
_MAX_LIMIT = 1e39  # of a colour bar; just beyond the largest float32


class MosaicQuery(Strict):
    """A request about the mosaic of a pipeline."""

    pipeline: str


class StyleQuery(MosaicQuery):
    """A request that may choose the colours."""

    min: float | None = Field(
        default=None, ge=-_MAX_LIMIT, le=_MAX_LIMIT, description="The first colour's value"
    )
    max: float | None = Field(
        default=None, ge=-_MAX_LIMIT, le=_MAX_LIMIT, description="The last colour's value"
    )
    colormap: str | None = Field(default=None, max_length=64, description="One of Matplotlib's")


class ColourBarQuery(StyleQuery):
    """A request for the colour bar of a variable."""

    variable: str = Field(max_length=256)


class TileQuery(ColourBarQuery):
    """A request for a Web Mercator tile of one variable and period."""

    period: str = Field(max_length=32, description="2020, 2020-06, 2020-06-21 or latest")
    z: int = Field(ge=0, le=MAX_ZOOM)
    x: int = Field(ge=0)
    y: int = Field(ge=0, description="From the north")
    version: str | None = Field(
        default=None, description="Ignored; a new one gets past a client's cache"
    )

    @model_validator(mode="after")
    def _check_tile_exists(self) -> Self:
        """Refuse a column or row beyond those that the zoom has."""
        tiles_per_side = 2**self.z
        if max(self.x, self.y) >= tiles_per_side:
            raise ValueError(f"at zoom {self.z}, x and y end at {tiles_per_side - 1}")
        return self


class PointQuery(MosaicQuery):
    """A request for the values at one place through time."""

    lon: float = Field(ge=-360, le=360)
    lat: float = Field(ge=-90, le=90)
    variable: str | None = Field(default=None, max_length=256, description="Default: all")
    start: str | None = Field(
        default=None, max_length=32, description="The first year, month or day"
    )
    end: str | None = Field(default=None, max_length=32, description="The last")


class StoreFileQuery(MosaicQuery):
    """A request for one file of the mosaic's Zarr store."""

    key: str = Field(max_length=250, description="A file of the store, such as zarr.json")


class LegendEntry(Strict):
    """One class or bit flag of a variable, with its colour."""

    model_config = ConfigDict(title="Class")  # its name in the OpenAPI document

    name: str
    value: int
    colour: str


class ColourBar(Strict):
    """The colours in which a variable's tiles are drawn.

    A variable has either limits and colours, or classes.
    """

    name: str
    description: str
    units: str | None
    colormap: str
    limits: tuple[float, float] | None
    colours: list[str] = Field(description="Of equal parts of the limits, from the lowest")
    classes: list[LegendEntry]
    flags: bool = Field(description="Whether the classes are bits; a pixel shows its first")


class Period(Strict):
    """One step of a mosaic's calendar, with the number of scenes in it."""

    id: str = Field(description="As the path of a tile takes it")
    label: str
    start: str | None = Field(description="Its first day; null if a scene has no date")
    end: str | None = Field(description="The day after its last")
    scenes: int


class MosaicDescription(Strict):
    """What a mosaic holds, and where it lies."""

    version: str = Field(description="Changes with every update")
    scenes: int
    crs: str
    shape: tuple[int, int]
    bounds: tuple[float, float, float, float] = Field(
        description="West, south, east and north in degrees; across 180, west exceeds east"
    )
    outline: list[tuple[float, float]] = Field(description="Longitudes may run on past 180")
    zooms: tuple[int, int] = Field(description="From all in one tile, to every pixel shown")
    variables: list[ColourBar]
    periods: list[Period]


class Series(Strict):
    """The values of one variable at one pixel."""

    units: str | None
    values: list[int | float | None] = Field(description="One for each period; null is no-data")


class Point(Strict):
    """The values of a mosaic at one place, through time."""

    lon: float
    lat: float
    pixel: tuple[int, int] | None = Field(description="Row and column; null outside the grid")
    periods: list[Period]
    variables: dict[str, Series]
