"""What a mosaic records: its design, which is frozen, and its scenes."""

import re
from collections.abc import Iterable
from datetime import date, datetime, timedelta
from functools import cached_property
from typing import Any, Literal

from pydantic import Field

from tilestream.model.grid import Grid, Window
from tilestream.model.text import Strict
from tilestream.model.variable import Variable
from tilestream.mosaics.calendar import Calendar

SAME_PASS = timedelta(seconds=60)

# The names of products, as the acquisition and the processing, whose latest sorts last.
_NAMES = [
    (re.compile(pattern, re.I), acquisition, processing)
    for pattern, acquisition, processing in (
        (r"L[CEOTM]0(\d)_L\w{3}_(\d{6})_(\d{8})(?:_(\d{8})_(\d\d)_\w\w)?", r"L\1\2", r"\5\4"),
        (r"L[CEOTM](\d)(\d{6})\d{7}[A-Z]{3}(\d\d)", r"L\1\2", r"00\3"),
        (r"(ATS_TOA_1)\w(\w)\w{3}(\d{8}_\d{6})_\w+(\.N1)?", r"\1\3", r"\2"),
        (r"(S3\w_SL_1_RBT_+\d{8}T\d{6})_\d{8}T\d{6}_(\d{8}T\d{6})_\w+(\.SEN3)?", r"\1", r"\2"),
        (r"AST_L1\w_\d{3}(\d{14})_(\d{14})_\d+", r"AST\1", r"\2"),
    )
]


class Method(Strict):
    """How scenes become values. Settings that name files are absolute."""

    recipe: dict[str, Any]
    settings: dict[str, Any]
    dtype: Literal["packed", "float32"]
    resampling: str | None
    reduce: list[str]
    period: str


class Design(Method):
    start: date | None
    crs: str
    transform: tuple[float, float, float, float, float, float]
    shape: tuple[int, int]
    variables: list[Variable]
    zarr_format: Literal[2, 3]

    @property
    def grid(self) -> Grid:
        return Grid(self.crs, self.transform, self.shape)

    @property
    def calendar(self) -> Calendar:
        return Calendar(self.period, self.start)


class Entry(Strict):
    """A scene of a mosaic. `identity` changes when any of its inputs does."""

    id: str
    datetime: datetime
    source: str
    identity: str
    footprint: list[Window] = Field(description="Row, column, height and width, within one chunk")
    reading: dict[str, Any] = Field(default={}, description="The sensor and bands, if given")
    processing: str = Field(default="", description="Sorts versions that have the same id")

    @property
    def order(self) -> tuple[Any, ...]:
        return self.datetime, self.id, self.source

    @cached_property
    def lineage(self) -> tuple[str, str]:
        """What all versions of the scene share, and what sorts them."""
        for pattern, acquisition, processing in _NAMES:
            if found := pattern.fullmatch(self.id):
                return f"{found.expand(acquisition).upper()} {self.datetime.date()}", found.expand(
                    processing
                )
        return self.id, self.processing

    def is_version_of(self, other: "Entry") -> bool:
        """Stores without an id go by their folders' names, which may well be alike."""
        near = abs(self.datetime - other.datetime) <= SAME_PASS or self.lineage[0] != self.id
        return self.lineage[0] == other.lineage[0] and (near or self.source == other.source)


class Catalog(Strict):
    """The record of a tilestream mosaic."""

    format: Literal[1]
    design: Design
    kernels: dict[str, int] = Field(description="The version of each kernel that was used")
    scenes: list[Entry]

    @cached_property
    def steps(self) -> int:
        latest = max((scene.datetime for scene in self.scenes), default=None)
        return self.design.calendar.step(latest) + 1 if latest else 1

    @property
    def times(self) -> list[date]:
        """Where the calendar has no start, its one period begins with the first scene."""
        if self.design.start is None and self.scenes:
            return [min(scene.datetime for scene in self.scenes).date()]
        return list(map(self.design.calendar.begins, range(self.steps)))


def in_order(entries: Iterable[Entry]) -> list[Entry]:
    return sorted(entries, key=lambda entry: entry.order)
