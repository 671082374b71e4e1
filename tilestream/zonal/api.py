"""Zone statistics and map agreement, for the Python API and the commands."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, Any, Unpack, cast

import numpy as np

from tilestream.engine.events import Progress, Stats
from tilestream.io.formats.time_axis import TimeStep, steps_overlapping
from tilestream.io.readers.open_raster import open_raster
from tilestream.io.storage.atomic import check_replaceable, replacing
from tilestream.io.storage.locations import Location, is_url, normalise
from tilestream.model.errors import InputError
from tilestream.products.api import run
from tilestream.products.options import EngineKeywords
from tilestream.zonal.codes import classes_of, discover, numbered
from tilestream.zonal.statistics import MOST_CLASSES, Classes, Subject, ZonalStatistics, job_of
from tilestream.zonal.table import START, TableSpec, ZoneTable, as_csv

if TYPE_CHECKING:
    import pandas as pd


def table_path(output: Location, overwrite: bool) -> Path:
    """Refuses what a table may not replace."""
    if is_url(location := normalise(output)) or not location.lower().endswith(".csv"):
        raise InputError("the table must be a .csv file on this machine")
    check_replaceable(path := Path(location), _is_table, overwrite)
    return path


def _is_table(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(len(START)) == START


def _steps(table: ZoneTable, period: str | date | None) -> Sequence[TimeStep | None]:
    steps = [step for step in table.steps if step]
    if period is None:
        return table.steps
    if not steps:
        raise InputError("the product has no periods; only a mosaic does")
    if not (found := steps_overlapping(steps, period)):
        raise InputError(f"period={period} is outside the mosaic, {steps[0]} to {steps[-1]}")
    return found


def tabulate(
    product: Any,
    design: TableSpec,
    output: Location | None,
    period: str | date | None,
    paint: Location | None,
    overwrite: bool,
    survey: ZonalStatistics,
    keep: Callable[[list[tuple[Any, ...]]], object] = id,
) -> tuple[list[str], Stats]:
    """Hands each period's rows to `keep`, and returns the columns."""
    path, began = None if output is None else table_path(output, overwrite), time.perf_counter()
    with ExitStack() as stack:
        table = ZoneTable(product, design, stack)
        steps = _steps(table, period)
        if paint is not None:
            if steps[1:] or table.variables[1:]:
                raise InputError("zones are painted for one variable and period; name them")
            (subject,) = table.subjects(steps[0])
            scene, options = job_of(subject, table.zones, table.about)
            painted = run(cast(Any, scene), paint, overwrite=overwrite, **options, **survey.options)
            survey.stats.compile_seconds += painted.stats.compile_seconds
        file = path and stack.enter_context(stack.enter_context(replacing(path)).open("wb"))
        if file:
            file.write(as_csv([table.columns]))
        for step in steps:
            rows = list(table.rows(step, survey))
            if len(steps) == 1 or any(row[4] for row in rows):  # a calendar may be mostly empty
                keep(rows)
                if file:
                    file.write(as_csv(rows))
    survey.stats.seconds = time.perf_counter() - began - survey.stats.compile_seconds
    return table.columns, survey.stats


def zone_statistics(
    product: Any,
    zones: Any,
    output: Location | None = None,
    *,
    variables: Sequence[str] | str | None = None,
    period: str | date | None = None,
    field: str | None = None,
    names: Location | None = None,
    classes: Classes = None,
    paint: Location | None = None,
    overwrite: bool = False,
    progress: Callable[[Progress], object] | None = None,
    **options: Unpack[EngineKeywords],
) -> pd.DataFrame:
    """The figures of each zone of a raster or of GeoJSON, which are also written to `output`."""
    import pandas as pd

    design = TableSpec(zones=zones, field=field, names=names, variables=variables, classes=classes)
    rows: list[tuple[Any, ...]] = []
    survey = ZonalStatistics(options, progress)
    columns, _ = tabulate(product, design, output, period, paint, overwrite, survey, rows.extend)
    return pd.DataFrame(rows, columns=columns)


def agreement(
    classified: Any,
    reference: Any,
    *,
    ignore: Sequence[int] = (),
    **options: Unpack[EngineKeywords],
) -> dict[str, Any]:
    """The confusion matrix of two maps of classes, a row for each class of the first, and its
    accuracies (Palomo Arroyo 2012, equations 1.45-1.47). A figure without pixels is None."""
    with ExitStack() as stack:
        ours, theirs = (open_raster("a map", each, stack) for each in (classified, reference))
        declared = [(c.labels, c.names) for band in (ours, theirs) if (c := classes_of(band))]
        if declared[1:] and declared[0] != declared[1]:
            raise InputError("the two maps declare different classes; recode one of them")
        codes = np.setdiff1d(np.r_[discover(ours, ours.grid), discover(theirs, ours.grid)], ignore)
        if not 0 < len(codes) <= MOST_CLASSES:
            raise InputError(
                f"the maps have {len(codes)} classes; the limit is 1 to {MOST_CLASSES}"
            )
        subject = Subject("the map", ours, classes=numbered(ours, codes))
        matrix = ZonalStatistics(options).figures(subject, numbered(theirs, codes)).counts.T
    if not (pixels := int(matrix.sum())):
        raise InputError("no pixel has a class in both maps")
    right, rows, columns = (n / pixels for n in (matrix.diagonal(), matrix.sum(1), matrix.sum(0)))
    chance = rows * columns

    def ratio(over: float, under: float) -> float | None:
        return float(over / under) if under > 0 else None

    return {
        "classes": codes.tolist(),
        "matrix": matrix.tolist(),
        "pixels": pixels,
        "overall": float(right.sum()),
        "kappa": ratio(right.sum() - chance.sum(), 1 - chance.sum()),
        "user": list(map(ratio, right, rows)),
        "producer": list(map(ratio, right, columns)),
        "class_kappa": list(map(ratio, right - chance, rows - chance)),
    }
