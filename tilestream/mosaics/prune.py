"""Pruning removes the stored observations of old periods, if their scenes can make them again."""

from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from datetime import date, datetime, time
from typing import Any

from tilestream.io.storage.destination import Destination, write_errors
from tilestream.io.storage.locations import redact
from tilestream.model.errors import InputError, SceneError
from tilestream.mosaics.notes import join_ids
from tilestream.mosaics.scenes.sources import Sources, SourcesConfig
from tilestream.mosaics.scenes.survey import SceneToSurvey, survey
from tilestream.mosaics.storage.catalog import Catalog, time_span
from tilestream.mosaics.storage.records import MosaicSpec, ScenePart, SceneRecord
from tilestream.mosaics.storage.store import Store


@dataclass(frozen=True)
class Pruned:
    """The outcome of `prune`: which observations it removed, and which it had to keep.

    Attributes
    ----------
    removed : tuple of str
        The ids of the scenes whose observations were removed.
    kept : tuple of str
        The ids of the scenes in the pruned periods whose observations were kept as the only copy.
        Their sources are gone or have changed, or they were given as an ``xarray.Dataset``.
    freed_bytes : int
        The size of the observations that were removed.
    warnings : tuple of str
        Why observations were kept. Each was also issued as a `TilestreamWarning`.

    Examples
    --------
    >>> pruned = tilestream.prune("city.zarr", before="2020")  # doctest: +SKIP
    >>> print(f"{len(pruned.removed)} scenes, {pruned.freed_bytes / 1e6:.0f} MB")  # doctest: +SKIP
    """

    removed: tuple[str, ...]
    kept: tuple[str, ...]
    freed_bytes: int
    warnings: tuple[str, ...]


def prune_store(store: Store, before: date, force: bool, options: Mapping[str, Any]) -> Pruned:
    """Remove a mosaic's observations of the periods that end before a day, as `prune` describes.

    `store` is opened and closed here. `options` are those of a run, for opening the scenes.
    """
    if not _is_mosaic(store.location):
        raise InputError(f"there is no mosaic at {redact(store.location)}")
    with store, ExitStack() as stack:
        catalog = _settled_catalog(store)
        parts = [part for part in catalog.root.parts if _has_ended(catalog, part, before)]
        stored = [record for record in catalog.scenes(parts) if record.observation]
        datasets = [record for record in stored if record.is_dataset]
        candidates = [record for record in stored if not record.is_dataset]
        faults = {} if force else _source_faults(catalog.spec, candidates, options, stack)
        removed = [record for record in candidates if record.source not in faults]
        if removed:
            _remove_observations(store, catalog, removed)

    only_copies = [record for record in candidates if record.source in faults]
    warnings = []
    if only_copies:
        first_fault = faults[only_copies[0].source]
        warnings.append(
            f"kept the observations of {join_ids(only_copies)}, which their sources could not make "
            f"again ({first_fault}); --force removes them all the same"
        )
    if datasets:
        warnings.append(
            f"kept the observations of {join_ids(datasets)}, which were given in memory"
        )
    return Pruned(
        removed=tuple(record.id for record in removed),
        kept=tuple(record.id for record in only_copies + datasets),
        freed_bytes=sum(record.observation.size for record in removed if record.observation),
        warnings=tuple(warnings),
    )


def _is_mosaic(location: str) -> bool:
    """Return whether there is a mosaic at a path or URL, without taking its lock."""
    # A path that leads through a plain file is no mosaic either.
    with write_errors(location), suppress(NotADirectoryError):
        provenance = Destination(location).attributes().get("tilestream")
        return isinstance(provenance, dict) and provenance.get("kind") == "mosaic"
    return False


def _settled_catalog(store: Store) -> Catalog:
    """Return the catalog of an open store. Refuse a mosaic that is gone or half updated."""
    where = redact(store.location)
    if store.catalog is None:
        raise InputError(f"{where} is being replaced, or was removed")
    if store.dirty_chunks is not None:
        raise InputError(
            f"the last update of {where} was cut short; finish it first with "
            f"`tilestream mosaic -o {where}`"
        )
    return store.catalog


def _has_ended(catalog: Catalog, part: ScenePart, day: date) -> bool:
    """Return whether the period of a part's scenes is over when a day begins.

    The period `all` ends with the mosaic's last scene.
    """
    calendar = catalog.spec.calendar
    if calendar.period == "all":
        times = time_span(catalog.root)
        if times is None:
            raise InputError("the mosaic has scenes without a date; leave out --before")
        return times[-1].date() < day
    midnight = datetime.combine(day, time())
    return part.step < calendar.step(midnight)


def _source_faults(
    spec: MosaicSpec, records: Sequence[SceneRecord], options: Mapping[str, Any], stack: ExitStack
) -> dict[str, str]:
    """Find the scenes that could not make their observations again, and return why, by source."""
    config = SourcesConfig(spec, spec.variables, spec.quality, options)
    sources = Sources(config, stack, with_devices=False)
    to_survey = [SceneToSurvey(record.source, record.reading) for record in records]
    faults = {}
    for record, current in zip(records, survey(sources, to_survey, spec.grid), strict=True):
        if isinstance(current, SceneError):
            faults[record.source] = str(current)
        elif current.record.identity != record.identity:
            faults[record.source] = f"{record.source}, or an input of its recipe, has changed"
    return faults


def _remove_observations(store: Store, catalog: Catalog, records: Sequence[SceneRecord]) -> None:
    """Commit a catalog in which these scenes have no observations, and delete those objects."""
    for record in records:
        catalog.put(record.replaced(observation=None))
    revised = catalog.revised()
    observation_keys = {record.observation.key for record in records if record.observation}
    store.resume(fingerprints=())  # discards whatever an interrupted update has staged
    store.commit(revised, documents={}, chunks=(), obsolete=revised.obsolete | observation_keys)
