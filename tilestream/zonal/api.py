"""Tables of statistics by zone, for the Python API and the `zones` command."""

from __future__ import annotations

import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from datetime import date
from typing import TYPE_CHECKING, Any, Unpack

from tilestream.engine.events import Progress
from tilestream.io.formats.mosaic_periods import UNDATED
from tilestream.io.formats.time_axis import TimeStep, steps_overlapping
from tilestream.io.storage.atomic import replacing
from tilestream.io.storage.locations import Location
from tilestream.model.errors import InputError
from tilestream.products.options import EngineKeywords
from tilestream.zonal.csv_file import as_csv, check_table_path
from tilestream.zonal.statistics import ZonalStatistics
from tilestream.zonal.table import TableRow, TableSpec, ZoneTable, has_values
from tilestream.zonal.variable import Classes

if TYPE_CHECKING:
    import pandas as pd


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
    """Compute the statistics of a product, a mosaic or a raster in each of some zones.

    A pixel belongs to the zone at its centre, and pixels are not weighted by their area. Those
    without a value count nowhere.

    Parameters
    ----------
    product : path, URL or xarray object
        A product, a mosaic, a scene or a GeoTIFF.
    zones : path, URL or xarray.DataArray
        A raster of whole ids on any grid, or GeoJSON. Where polygons overlap, the last one wins.
    output : path, optional
        A ``.csv`` file to which the table is also written.
    variables : str or sequence of str, optional
        The variables of a Zarr store to tabulate, such as ``"ndvi,lst"``. The default is all but
        flags and counts. Of a scene, they are roles, and the default is ``lst``.
    period : str or datetime.date, optional
        A year, month or day of a mosaic, such as ``"2020-06"``. The default is all its periods.
        Where there are several, those without a value are left out.
    field : str, optional
        The property that names the zones of GeoJSON. Features with the same value are one zone.
        Without it, each feature needs a ``name`` or an ``id`` of its own.
    names : path or URL, optional
        A CSV file with the columns ``id`` and ``name``, which names the zones.
    classes : sequence of float or "codes", optional
        Rising breaks, for the shares of the values below, between and from them. ``"codes"`` takes
        each whole value as a class. A variable that declares its classes needs neither.
    paint : path or URL, optional
        A Zarr store to write, in which every pixel has its zone's ``mean``, and its shares as
        ``share_0``, ``share_1`` and so on. This takes one variable and one period.
    overwrite : bool, default False
        Replace what tilestream wrote at `output` or `paint`.
    progress : callable, optional
        Called with a `Progress` as tiles are finished. It starts again for each variable and
        period.
    **options
        `device`, `tile`, `memory`, `transfer` and `threads`, as for `run`.

    Returns
    -------
    pandas.DataFrame
        A row for each period, variable and zone. The columns are ``zone``, ``name``, ``period``,
        ``variable``, ``count``, ``mean``, ``min``, ``max`` and ``std`` (the population's), and then
        ``share_CLASS`` for each class, in per cent of ``count``. A variable of classes has only a
        count and shares. A missing number is NaN.

    Raises
    ------
    InputError
        If the product, the zones or an option is invalid, or `output` or `paint` holds something
        else.

    Examples
    --------
    >>> import tilestream
    >>> import xarray as xr
    >>> ndvi = xr.DataArray([[0.25, 0.75, 0.125]], dims=("y", "x"), name="ndvi")
    >>> zones = xr.DataArray([[1, 1, 2]], dims=("y", "x"))
    >>> tilestream.zone_statistics(ndvi, zones)[["zone", "count", "mean"]]
      zone  count   mean
    0    1      2  0.500
    1    2      1  0.125
    >>> tilestream.zone_statistics("out.zarr", "towns.geojson", field="NAME")  # doctest: +SKIP
    """
    import pandas as pd

    spec = TableSpec(zones=zones, field=field, names=names, variables=variables, classes=classes)
    rows: list[TableRow] = []
    columns = tabulate(
        product,
        spec,
        ZonalStatistics(options, progress),
        output=output,
        period=period,
        raster_output=paint,
        overwrite=overwrite,
        on_rows=rows.extend,
    )
    return pd.DataFrame(rows, columns=columns)


def tabulate(
    product: Any,
    spec: TableSpec,
    calculator: ZonalStatistics,
    *,
    output: Location | None,
    period: str | date | None,
    raster_output: Location | None,
    overwrite: bool,
    on_rows: Callable[[list[TableRow]], object],
) -> list[str]:
    """Compute a table a period at a time, and return its headings.

    Each period's rows are passed to `on_rows`, and written to the CSV file `output` if there is
    one. The results are also rasterised to the store `raster_output`, if there is one. The time
    that all this takes is left in `calculator.stats`.
    """
    path = None if output is None else check_table_path(output, overwrite)
    started_at = time.perf_counter()
    with ExitStack() as stack:
        table = ZoneTable(product, spec, stack)
        steps = _steps_in_period(table, period)
        if raster_output is not None:
            if len(steps) > 1 or len(table.variable_names) > 1:
                raise InputError("zones are painted for one variable and period; name them")
            (variable,) = table.variables(steps[0])
            calculator.rasterise(variable, table.zones, table.template, raster_output, overwrite)

        file = None
        if path:
            temporary = stack.enter_context(replacing(path))
            file = stack.enter_context(temporary.open("wb"))
            file.write(as_csv([table.columns]))
        for step in steps:
            rows = table.rows(step, calculator)
            if len(steps) == 1 or has_values(rows):  # a calendar may be mostly empty
                on_rows(rows)
                if file:
                    file.write(as_csv(rows))

    stats = calculator.stats
    stats.seconds = time.perf_counter() - started_at - stats.compile_seconds
    return table.columns


def _steps_in_period(table: ZoneTable, period: str | date | None) -> Sequence[TimeStep | None]:
    """Return the table's steps that overlap a year, month or day, or with None all of them."""
    if period is None:
        return table.steps
    steps = [step for step in table.steps if step]
    if not steps:
        raise InputError("the product has no periods; only a mosaic does")
    if steps[0] is UNDATED:
        raise InputError("the mosaic has no dates; leave out --period")
    overlapping = steps_overlapping(steps, period)
    if not overlapping:
        raise InputError(f"period={period} is outside the mosaic, {steps[0]} to {steps[-1]}")
    return overlapping
