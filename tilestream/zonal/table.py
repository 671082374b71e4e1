"""The table of a product's zones: a row for each period, variable and zone."""

import re
from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilestream.io.formats.cf import CfGroup
from tilestream.io.formats.mosaic_periods import UNDATED, periods_of
from tilestream.io.formats.time_axis import TimeStep
from tilestream.io.readers.rasters.open_raster import open_if_group, split_options
from tilestream.io.readers.rasters.scene_or_raster import array_with_meaning, open_variables
from tilestream.io.storage.locations import Location
from tilestream.model.errors import InputError, unknown
from tilestream.model.scene import Array, Band, Scene
from tilestream.model.swath import Geometry
from tilestream.products.run import name_list
from tilestream.zonal.codes import open_zones
from tilestream.zonal.statistics import STATISTICS, ZonalResults, ZonalStatistics
from tilestream.zonal.variable import Classes, ZonalVariable, parse_classes

LABEL_COLUMNS = ("zone", "name", "period", "variable")
FIXED_COLUMNS = (*LABEL_COLUMNS, *STATISTICS)  # the shares of any classes follow these
_COUNT_COLUMN = FIXED_COLUMNS.index("count")
_QA_OR_COUNT = re.compile(r"qa|(.*_)?count")  # such as a mosaic's "count" or "lst_count"

TableRow = tuple[Any, ...]


@dataclass(frozen=True, kw_only=True)
class TableSpec:
    """What a table is to show. `tilestream.zone_statistics` explains each field.

    Its `repr` goes into the digests that `incremental` stores.
    """

    zones: Any
    field: str | None = None
    names: Location | None = None
    variables: Sequence[str] | str | None = None
    classes: Classes = None


class ZoneTable:
    """A product, a mosaic, a scene or a raster with its zones, which are open until `stack` closes.

    Attributes
    ----------
    steps
        The periods of a mosaic. Anything else has the one step None.
    variable_names
        The variables to tabulate. A lone raster's is called "value".
    template
        A scene without bands, which has the product's id, sensor and time if those are known.
    zones
        The zones, with their labels and names.
    columns
        The headings of the table.
    """

    def __init__(self, product: Any, spec: TableSpec, stack: ExitStack) -> None:
        self._classes = parse_classes(spec.classes)
        self._group: CfGroup | None = None
        self._qa: Band | None = None
        self.steps: Sequence[TimeStep | None] = [None]
        self.template = Scene(id="", sensor=None, datetime=None, bands={})

        path, options = split_options("the product", product)
        opened = None if options else open_if_group(path, stack)
        if opened:
            group = opened.group
            self._group = group
            self.variable_names = _choose_variables(group, spec.variables or opened.array_name)
            self._read_times_and_qa(group)
        else:
            names = name_list("variables", spec.variables) if spec.variables else []
            scene, self.variable_names = open_variables(product, names, "--variables", stack)
            self.template = Scene(scene.id, scene.sensor, scene.datetime, bands={})
            self._bands = scene.bands
            self._qa = scene.bands.get("qa")
        if len(self.steps) > 1 and isinstance(self._classes, str):
            raise InputError("classes=codes takes a single map, whose codes are then known")

        # These are kept, since finding a variable's codes means reading all of it.
        self._first_variables = self._open_variables(self.steps[0])
        grid = _common_grid(self._first_variables)
        self.zones = open_zones(spec.zones, spec.field, spec.names, grid, stack)

        share_columns = []
        for variable in self._first_variables:
            share_columns += _share_columns(variable)
        self.columns = [*FIXED_COLUMNS, *dict.fromkeys(share_columns)]

    def _read_times_and_qa(self, group: CfGroup) -> None:
        """Take a mosaic's periods from a group, or else its scene's description and QA band."""
        if "time" in group.variables[self.variable_names[0]].dims:
            self.steps = periods_of(group)
        else:
            scene = group.scene(group.name.rpartition("/")[2])
            self.template = Scene(scene.id, scene.sensor, scene.datetime, bands={})
            self._qa = scene.bands.get("qa")

    def _open_variables(self, step: TimeStep | None) -> list[ZonalVariable]:
        """Open each variable's raster of one period."""
        variables = []
        for name in self.variable_names:
            if self._group:
                band = self._group.band(name, role=name, step=step.index if step else None)
                band = array_with_meaning(band, self._group)
            else:
                band = self._bands[name]
            variables.append(ZonalVariable.of(name, band, self._qa, self._classes))
        return variables

    def variables(self, step: TimeStep | None) -> list[ZonalVariable]:
        """Return the variables of one period."""
        if step == self.steps[0]:
            return self._first_variables
        return self._open_variables(step)

    def rows(self, step: TimeStep | None, calculator: ZonalStatistics) -> list[TableRow]:
        """Compute one period's rows, for each variable and zone. A missing number is NaN."""
        scene_day = (self.template.datetime or "")[: len("YYYY-MM-DD")]
        period = str(step.start) if step else scene_day
        if step is UNDATED:
            period = ""
        zone_count = len(self.zones.labels)
        no_numbers = np.full(zone_count, np.nan)

        rows: list[TableRow] = []
        for variable in self.variables(step):
            numbers = _numbers_by_column(variable, calculator.compute(variable, self.zones))
            columns: list[Sequence[Any]] = [
                self.zones.labels,
                self.zones.names,
                [period] * zone_count,
                [variable.name] * zone_count,
            ]
            for heading in self.columns[len(LABEL_COLUMNS) :]:
                columns.append(numbers.get(heading, no_numbers).tolist())
            rows += zip(*columns, strict=True)
        return rows


def has_values(rows: Sequence[TableRow]) -> bool:
    """Return whether any of the rows counts a pixel."""
    return any(row[_COUNT_COLUMN] for row in rows)


def _choose_variables(group: CfGroup, requested: Sequence[str] | str | None) -> list[str]:
    """Return the stored names of the requested variables, or of all but flags and counts."""
    stored_names = {name.lower(): name for name in group.images}
    if requested:
        chosen = name_list("variables", requested)
        for name in chosen:
            if name not in stored_names:
                raise unknown("variable", name, stored_names)
        return [stored_names[name] for name in chosen]

    defaults = []
    for name, stored_name in sorted(stored_names.items()):
        attributes = group.variables[stored_name].attrs
        holds_flags = "flag_masks" in attributes or "flag_scheme" in attributes
        if not holds_flags and not _QA_OR_COUNT.fullmatch(name):
            defaults.append(stored_name)
    if not defaults:
        raise InputError(f"{group.name} has no variable of values or classes")
    return defaults


def _common_grid(variables: Sequence[ZonalVariable]) -> Geometry:
    """Return the grid of the variables, and refuse them if they are not all on one."""
    first = variables[0]
    grid = first.band.grid
    for other in variables:
        if not grid.coincides(other.band.grid):
            raise InputError(f"{first.name} and {other.name} are on different grids; name one")
    return grid


def _share_columns(variable: ZonalVariable) -> list[str]:
    return [f"share_{name}" for name in variable.class_names]


def _numbers_by_column(variable: ZonalVariable, results: ZonalResults) -> dict[str, Array]:
    """Return a variable's statistics, and its classes' shares in per cent, by their headings."""
    count = results.statistics["count"].astype("i8")
    shares = 100 * results.class_counts.T / np.where(count, count, np.nan)
    numbers = dict(zip(_share_columns(variable), shares, strict=True))
    numbers.update(results.statistics)
    numbers["count"] = count
    return numbers
