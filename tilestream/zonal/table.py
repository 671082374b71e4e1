"""The table of a product's zones: a row for each period, variable and zone."""

import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilestream.io.formats.cf import CfGroup
from tilestream.io.formats.time_axis import TimeStep, steps_of
from tilestream.io.readers.open_raster import as_group, open_raster
from tilestream.io.storage.locations import Location
from tilestream.model.errors import InputError, unknown
from tilestream.model.scene import Band, Scene
from tilestream.products.run import names
from tilestream.zonal.codes import open_zones
from tilestream.zonal.statistics import (
    STATISTICS,
    Classes,
    Subject,
    ZonalStatistics,
    checked_classes,
)

LABELS = ("zone", "name", "period", "variable")
START = ",".join((*LABELS, *STATISTICS)).encode()  # of every table that tilestream writes
_FORMULA = re.compile(r"(?![-+]\d+(\.\d+)?$)(\s*[-=+@]|[\t\r])")
_SPLITS = re.compile(r'[,";\t\r\n]')  # some spreadsheets split on semicolons and tabs too


@dataclass(frozen=True, kw_only=True)
class TableSpec:
    zones: Any
    field: str | None = None
    names: Location | None = None
    variables: Sequence[str] | str | None = None
    classes: Classes = None


class ZoneTable:
    """`steps` are the periods of a mosaic, or one None."""

    def __init__(self, product: Any, design: TableSpec, stack: ExitStack) -> None:
        self._classes = checked_classes(design.classes)
        self._group: CfGroup | None = None
        self.steps: Sequence[TimeStep | None] = [None]
        self.about, self._qa = Scene("", None, None, {}), None
        if found := as_group(product, stack):
            self._group, chosen = found
            self.variables = self._chosen(self._group, design.variables or chosen)
            if "time" in self._group.variables[self.variables[0]].dims:
                self.steps = steps_of(self._group)
            else:
                scene = self._group.scene(self._group.name.rpartition("/")[2])
                self.about = Scene(scene.id, scene.sensor, scene.datetime, {})
                self._qa = scene.bands.get("qa")
        elif design.variables:
            raise InputError("variables are those of a Zarr product; a raster has only its values")
        else:
            self._band, self.variables = open_raster("the product", product, stack), ["value"]
        if self.steps[1:] and isinstance(self._classes, str):
            raise InputError("classes=codes takes a single map, whose codes are then known")
        self._first = list(self._subjects(self.steps[0]))
        grid = self._first[0].band.grid
        for other in (each for each in self._first if not grid.coincides(each.band.grid)):
            raise InputError(
                f"{self.variables[0]} and {other.name} are on different grids; name one"
            )
        self.zones = open_zones(design.zones, design.field, design.names, grid, stack)
        shares = (f"share_{name}" for each in self._first for name in each.class_names)
        self.columns = [*LABELS, *STATISTICS, *dict.fromkeys(shares)]

    @staticmethod
    def _chosen(group: CfGroup, asked: Sequence[str] | str | None) -> list[str]:
        known = {name.lower(): name for name in group.images}
        for name in (wanted := names("variables", asked) if asked else []):
            if name not in known:
                raise unknown("variable", name, known)
        usual = [
            name
            for name in known
            if not re.fullmatch(r"qa|(.*_)?count", name)
            and not group.variables[known[name]].attrs.keys() & {"flag_masks", "flag_scheme"}
        ]
        if not (wanted or usual):
            raise InputError(f"{group.name} has no variable of values or classes")
        return [known[name] for name in wanted or sorted(usual)]

    def _subjects(self, step: TimeStep | None) -> Iterator[Subject]:
        for name in self.variables:
            band: Band = (
                self._group.band(name, name, step.index if step else None)
                if self._group
                else self._band
            )
            yield Subject.of(name, band, self._qa, self._classes)

    def subjects(self, step: TimeStep | None) -> list[Subject]:
        return self._first if step == self.steps[0] else list(self._subjects(step))

    def rows(self, step: TimeStep | None, survey: ZonalStatistics) -> Iterator[tuple[Any, ...]]:
        """NaN where there is no figure."""
        period = str(step.start) if step else (self.about.datetime or "")[:10]
        size = len(self.zones.labels)
        for subject in self.subjects(step):
            figures = survey.figures(subject, self.zones)
            count = figures.statistics["count"].astype("i8")
            shares = 100 * figures.counts.T / np.where(count, count, np.nan)
            found = {f"share_{n}": s for n, s in zip(subject.class_names, shares, strict=True)}
            found |= {**figures.statistics, "count": count}
            numbers = (found.get(name, np.full(size, np.nan)).tolist() for name in self.columns[4:])
            labels = self.zones.labels, self.zones.names, [period] * size, [subject.name] * size
            yield from zip(*labels, *numbers, strict=True)


def _cells(column: Sequence[Any]) -> list[str]:
    """A spreadsheet would run text that begins as a formula does, unless it begins with a quote."""
    if isinstance(column[0], float):
        return ["" if value != value else f"{value:.7g}" for value in column]
    if isinstance(column[0], int):
        return list(map(str, column))
    safe = {text: f"'{text}" if _FORMULA.match(text) else text for text in set(column)}
    quoted = {
        k: '"' + v.replace('"', '""') + '"' if _SPLITS.search(v) else v for k, v in safe.items()
    }
    return list(map(quoted.__getitem__, column))


def as_csv(rows: Sequence[Sequence[Any]]) -> bytes:
    lines = zip(*map(_cells, zip(*rows, strict=True)), strict=True)
    return "".join(",".join(line) + "\n" for line in lines).encode()
