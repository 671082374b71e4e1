"""Which of the scenes that a call names, and of those that a mosaic has, are one and the same."""

from collections import defaultdict
from collections.abc import Sequence

from tilestream.io.storage.locations import redact
from tilestream.model.errors import InputError, SceneError, unknown
from tilestream.mosaics.notes import MOST_NAMED, Note, NoteKind
from tilestream.mosaics.request import absolute
from tilestream.mosaics.storage.catalog import Catalog
from tilestream.mosaics.storage.records import SceneRecord
from tilestream.mosaics.survey import NewScene


def to_remove(catalog: Catalog | None, names: Sequence[str], resuming: bool) -> list[SceneRecord]:
    """The scenes that these ids or sources name. A run that is resumed may have removed them."""
    sources = {name: redact(absolute(name)) for name in names}
    known = catalog.scenes_named({*names, *sources.values()}) if catalog and names else []
    gone = []
    for name in names:
        found = [e for e in known if e.id == name or e.source in (name, sources[name])]
        if not (found or resuming):
            latest = catalog.scenes(catalog.root.parts[-1:]) if catalog else []
            raise unknown("scene to remove", name, [entry.id for entry in latest[-MOST_NAMED:]])
        if len(found) > 1:
            raise InputError(f"{len(found)} scenes are called {name}; name one by its path")
        gone += found
    return gone


def latest_versions(
    held: Sequence[SceneRecord], arrivals: Sequence[NewScene], notes: list[Note]
) -> tuple[list[SceneRecord], list[NewScene]]:
    """The scenes of the mosaic that are replaced, and the arrivals that join it.

    `held` must have every scene that shares a source or a lineage with an arrival.
    """
    staying = {entry.source: entry for entry in held}
    joining: dict[str, NewScene] = {}
    families: defaultdict[str, list[SceneRecord]] = defaultdict(list)
    for entry in held:
        families[entry.lineage[0]].append(entry)

    for arrival in sorted(arrivals, key=lambda a: (a.entry.lineage[1], a.entry.source)):
        new = arrival.entry
        family = families[new.lineage[0]]
        versions = [other for other in family if new.is_version_of(other)]
        others = (other for other in versions if (other.id, other.source) != (new.id, new.source))
        newer = [other for other in others if other.lineage[1] > new.lineage[1]]
        if newer:
            later = newer[0].source if newer[0].id == new.id else newer[0].id
            text = f"{new.id} is left out, since the mosaic has the later {later}"
            notes.append(Note(new, NoteKind.SUPERSEDED, text, other=later))
            continue
        for old in versions:
            differs = old.identity != new.identity
            if old.source in joining and old.lineage == new.lineage and differs:
                raise SceneError(
                    new.source,
                    f"{new.source} and {old.source} are both the scene {new.id}; give only one, "
                    "or give each an id of its own",
                )
            if differs:
                notes += _on_replacing(old, new)
            family.remove(old)
            (joining if old.source in joining else staying).pop(old.source)
        if new.source in staying:
            raise other_scene(staying[new.source], new)
        family.append(new)
        joining[new.source] = arrival
    return [entry for entry in held if entry.source not in staying], list(joining.values())


def _on_replacing(old: SceneRecord, new: SceneRecord) -> list[Note]:
    """A source that was only processed again needs no remark. Any other may be another scene."""
    if old.source != new.source:
        text = f"{new.source} replaces {old.source}"
        return [Note(new, NoteKind.REPLACES_OTHER_SOURCE, text, other=old.source)]
    if old.is_dataset and old.footprint != new.footprint:
        raise SceneError(
            new.source,
            f"the mosaic has a Dataset {old.id} of that time on other ground; give each an `id` "
            "attribute of its own, or remove the first",
        )
    if old.is_dataset or not old.is_simultaneous_with(new):
        text = (
            f"{new.source} replaces the scene of {old.datetime:%Y-%m-%d %H:%M} that came from "
            "there; to keep both, give each scene an id and a path of its own"
        )
        return [Note(new, NoteKind.REPLACES_SAME_SOURCE, text)]
    return []


def other_scene(held: SceneRecord, found: SceneRecord) -> SceneError:
    """The error for a source that now holds another scene than the mosaic took from it."""
    return SceneError(
        found.source,
        f"{found.source} held the mosaic's scene {held.id} and now holds {found.id}; give the new "
        f"scene from another path, or take the old one out with --remove {held.id}",
    )
