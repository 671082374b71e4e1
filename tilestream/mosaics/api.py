"""The Python API for mosaics. The commands `mosaic` and `prune` are thin wrappers around it."""

import os
from collections.abc import Callable, Iterable, Sequence
from datetime import date
from typing import Any, Literal, Unpack

from tilestream.engine.events import Progress
from tilestream.io.storage.locations import Location, normalise
from tilestream.kernels.registry import Plugins
from tilestream.model.dates import parse_time
from tilestream.model.errors import InputError
from tilestream.mosaics.prune import Pruned, prune_store
from tilestream.mosaics.request import Request
from tilestream.mosaics.scenes.addresses import is_dataset
from tilestream.mosaics.storage.store import Store
from tilestream.mosaics.update import Update
from tilestream.products.api import Product, warn
from tilestream.products.options import RunKeywords

__all__ = ["Pruned", "mosaic", "prune"]


def _as_list(scenes: Any) -> list[Any]:
    """Return one path, URL or Dataset, or an iterable of them, as a list."""
    if isinstance(scenes, str | os.PathLike) or is_dataset(scenes):
        return [scenes]
    return list(scenes)


def mosaic(
    scenes: Location | Iterable[Any],
    output: Location,
    *,
    crs: Any = None,
    resolution: float | None = None,
    bounds: Sequence[float] | None = None,
    start: str | date | None = None,
    period: str | int | None = None,
    reduce: Sequence[str] | str | None = None,
    resampling: str | None = None,
    observations: Literal["keep", "drop"] | None = None,
    rebuild: bool = False,
    remove: Location | Iterable[Location] = (),
    skip_unreadable: bool = False,
    cluster: str | None = None,
    overwrite: bool = False,
    zarr_format: Literal[2, 3] | None = None,
    progress: Callable[[Progress], object] | None = None,
    **options: Unpack[RunKeywords],
) -> Product:
    """Composite scenes or products into a (time, y, x) store, or add them to an existing one.

    An existing mosaic supplies whatever is left out. It refuses whatever differs, unless `rebuild`
    is given.

    Parameters
    ----------
    scenes : path, URL or xarray.Dataset, or an iterable of them
        Scenes in any format that tilestream reads, or products. It may be empty.
    output : path or URL
        The mosaic's Zarr store.
    crs : str, int or pyproj.CRS
        The grid's coordinate system, such as ``"EPSG:3035"``. A new mosaic needs it.
    resolution : float
        The side of a pixel, in the units of the CRS. A new mosaic needs it.
    bounds : sequence of float, optional
        West, south, east and north, in those units. The default covers the first call's scenes.
        Scenes that reach beyond them are clipped, with a warning.
    start : str or datetime.date, optional
        The calendar's start. The default is the period of the first call's earliest scene. An
        earlier scene is refused.
    period : str or int, default "all"
        The length of one step of the time axis: ``"day"``, ``"month"``, ``"year"``, or a number of
        days such as ``"8d"``. With ``"all"``, every scene goes into a single step.
    reduce : str or sequence of str, default "mean"
        The reducers, such as ``"median,p90"``. Each makes an array of each output, such as
        ``lst_median``. The built-in ones are ``mean``, ``min``, ``max``, ``range``, ``std``,
        ``median``, any percentile, ``latest``, ``best`` (the date of the highest NDVI), and
        ``mode`` for classes.
    resampling : str, optional
        ``"nearest"``, ``"bilinear"``, ``"cubic"`` or ``"average"``. The default is bilinear, or the
        average of pixels that are finer than the mosaic's.
    observations : {"keep", "drop"}, default "keep"
        Whether each scene's warped values are stored in the mosaic. With ``"drop"``, the scenes
        must stay where they are, since later updates read them again.
    rebuild : bool, default False
        Composite everything again, and first make again any observation that is out of date. The
        recipe, settings, reducers and period may then differ from the mosaic's.
    remove : str or path, or an iterable of them
        The ids or sources of scenes to take out.
    skip_unreadable : bool, default False
        Warn of a new scene that is at fault, and go on without it.
    cluster : str, optional
        The address of a Dask scheduler, whose workers then do the computing.
    overwrite : bool, default False
        Replace the store with a new mosaic.
    zarr_format : {2, 3}, default 3
        The version of Zarr. GDAL before 3.11 reads only version 2.
    progress : callable, optional
        Called with a `Progress` as the work goes on, possibly from another thread.
    **options
        Those of `run`, such as `recipe`, `outputs` and `settings`.

    Returns
    -------
    Product
        ``.open()`` gives an ``xarray.Dataset``. ``.up_to_date`` is true if nothing changed.

    Raises
    ------
    InputError
        If a scene or an option is invalid, or differs from what the mosaic has. Also if another
        run is writing the mosaic, or the update needs a scene that is gone and whose observation
        is not stored.
    TilestreamError
        If the device or the cluster fails, or the store cannot be written.

    Warns
    -----
    TilestreamWarning
        For scenes that are clipped, replaced or skipped, for the recipe's assumptions, and if
        parts of the mosaic are out of date.

    Examples
    --------
    Make monthly means at 100 m, and later add a scene:

    >>> scenes = ["june.zarr", "july.zarr"]
    >>> grid = {"crs": "EPSG:32618", "resolution": 100}
    >>> tilestream.mosaic(scenes, "city.zarr", period="month", **grid)  # doctest: +SKIP
    >>> tilestream.mosaic("august.zarr", "city.zarr").open()["lst_mean"]  # doctest: +SKIP

    Change to medians, from the stored observations alone:

    >>> tilestream.mosaic([], "city.zarr", reduce="median", rebuild=True)  # doctest: +SKIP
    """
    if rebuild and overwrite:
        raise InputError(
            "--rebuild keeps a mosaic's scenes and --overwrite discards them; give one"
        )
    request = Request(
        crs=crs,
        resolution=resolution,
        bounds=bounds,
        start=start,
        period=period,
        reduce=reduce,
        resampling=resampling,
        zarr_format=zarr_format,
        observations=observations,
        rebuild=rebuild,
        options={name: value for name, value in options.items() if value is not None},
    )
    location = normalise(output)
    update = Update(request, remove=_as_list(remove), skip=skip_unreadable, cluster=cluster)
    if progress:
        update.progress = progress
    update.run(_as_list(scenes), Store(location, overwrite=overwrite, durable=False))

    warnings = update.warnings + [f"skipped {reason}" for reason in update.skipped.values()]
    warn(warnings)
    return Product(location, update.stats, tuple(warnings), up_to_date=not update.changed)


def prune(
    mosaic: Location, *, before: str | date, force: bool = False, plugins: Plugins = ()
) -> Pruned:
    """Remove a mosaic's stored observations of the periods that end before a date.

    The composites stay as they are. A later update of such a period reads its scenes again.

    Parameters
    ----------
    mosaic : path or URL
        The mosaic's Zarr store.
    before : str or datetime.date
        A year, a month or a day. Periods that are over when it begins are pruned: with
        ``"2020-07"``, a monthly mosaic's up to June 2020. The period ``"all"`` ends with its last
        scene.
    force : bool, default False
        Also remove observations whose sources are gone or changed. Their periods can then be
        updated only by giving those scenes again, or by removing them. The observation of an
        ``xarray.Dataset`` is kept even so.
    plugins : sequence, optional
        The plugins that the mosaic was made with, as in `run`.

    Returns
    -------
    Pruned
        The scenes whose observations were removed, and those that kept theirs.

    Raises
    ------
    InputError
        If there is no mosaic, another run is writing it, or its last update was cut short; or if
        `before` is not a date.

    Warns
    -----
    TilestreamWarning
        If observations are kept because they are the only copy.

    Examples
    --------
    >>> tilestream.prune("city.zarr", before="2020").freed_bytes  # doctest: +SKIP
    """
    store = Store(normalise(mosaic), overwrite=False, durable=False)
    day = parse_time("before", before).date()
    pruned = prune_store(store, day, force, options={"plugins": plugins})
    warn(pruned.warnings)
    return pruned
