"""Removes the stored observations of old periods, where their scenes can stand in for them."""

from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from datetime import date, datetime, time
from typing import Any

from tilestream.io.storage.destination import Destination, write_errors
from tilestream.io.storage.locations import redact
from tilestream.model.errors import InputError, SceneError
from tilestream.mosaics.notes import listed
from tilestream.mosaics.open_scenes import Recipes, Sources
from tilestream.mosaics.storage.catalog import Catalog
from tilestream.mosaics.storage.records import ScenePart, SceneRecord
from tilestream.mosaics.storage.store import Store
from tilestream.mosaics.survey import survey


@dataclass(frozen=True)
class Pruned:
    """What `prune` did.

    Attributes
    ----------
    removed : tuple of str
        The ids of the scenes whose observations were removed.
    kept : tuple of str
        The ids of those whose observations were kept, as the only copy.
    freed_bytes : int
        The size of what was removed.
    warnings : tuple of str
        Why observations were kept.
    """

    removed: tuple[str, ...]
    kept: tuple[str, ...]
    freed_bytes: int
    warnings: tuple[str, ...]


def prune_store(store: Store, before: date, force: bool, options: Mapping[str, Any]) -> Pruned:
    where = redact(store.location)
    if not _is_mosaic(store.location):
        raise InputError(f"there is no mosaic at {where}")
    with store, ExitStack() as stack:
        catalog = store.catalog
        if not catalog:
            raise InputError(f"{where} is being replaced, or was removed")
        if store.dirty_chunks is not None:
            raise InputError(
                f"the last update of {where} was cut short; finish it first with "
                f"`tilestream mosaic -o {where}`"
            )
        parts = [part for part in catalog.root.parts if _has_ended(catalog, part, before)]
        stored = [entry for entry in catalog.scenes(parts) if entry.observation]
        datasets = [entry for entry in stored if entry.is_dataset]
        candidates = [entry for entry in stored if not entry.is_dataset]
        reasons = {} if force else _only_copies(catalog, candidates, options, stack)
        removed = [entry for entry in candidates if entry.source not in reasons]
        observations = [entry.observation for entry in removed if entry.observation]
        if removed:
            for entry in removed:
                catalog.put(entry.replaced(observation=None))
            revised = catalog.revised()
            store.resume(())
            obsolete = revised.obsolete | {observation.key for observation in observations}
            store.commit(revised, {}, (), obsolete)

    only_copies = [entry for entry in candidates if entry.source in reasons]
    warnings = []
    if only_copies:
        warnings.append(
            f"kept the observations of {listed(only_copies)}, which their sources could not make "
            f"again ({reasons[only_copies[0].source]}); --force removes them all the same"
        )
    if datasets:
        warnings.append(f"kept the observations of {listed(datasets)}, which were given in memory")
    return Pruned(
        removed=tuple(entry.id for entry in removed),
        kept=tuple(entry.id for entry in (*only_copies, *datasets)),
        freed_bytes=sum(observation.size for observation in observations),
        warnings=tuple(warnings),
    )


def _is_mosaic(location: str) -> bool:
    with write_errors(location), suppress(NotADirectoryError):
        about = Destination(location).attributes().get("tilestream")
        return isinstance(about, dict) and about.get("kind") == "mosaic"
    return False


def _has_ended(catalog: Catalog, part: ScenePart, day: date) -> bool:
    """Whether a part's period is over when the day begins. `all` ends with its last scene."""
    calendar = catalog.spec.calendar
    if calendar.period == "all":
        return max(each.last for each in catalog.root.parts).date() < day
    return part.step < calendar.step(datetime.combine(day, time()))


def _only_copies(
    catalog: Catalog, entries: list[SceneRecord], options: Mapping[str, Any], stack: ExitStack
) -> dict[str, str]:
    """Why each source that could not make its observation again could not."""
    design = catalog.spec
    recipes = Recipes(design, design.variables, design.quality, options)
    sources = Sources(recipes, stack, with_devices=False)
    asked = [(entry.source, entry.reading) for entry in entries]
    reasons = {}
    for entry, found in zip(entries, survey(sources, asked, design.grid), strict=True):
        if isinstance(found, SceneError):
            reasons[entry.source] = str(found)
        elif found.entry.identity != entry.identity:
            reasons[entry.source] = f"{entry.source}, or an input of its recipe, has changed"
    return reasons
