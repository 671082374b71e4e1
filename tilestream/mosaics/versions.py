"""This module decides which scenes join a mosaic and which leave it.

A mosaic keeps one version of each scene. So a scene of the call may be unchanged, may replace an
earlier version of itself, or may be left out for a later one. Versions are the processings of one
acquisition: see `SceneVersion`.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from tilestream.io.storage.locations import redact
from tilestream.model.errors import InputError, SceneError, unknown
from tilestream.mosaics.notes import MAX_NAMED_SCENES, Note, NoteKind
from tilestream.mosaics.request import absolute_location
from tilestream.mosaics.scenes.survey import NewScene
from tilestream.mosaics.storage.catalog import Catalog
from tilestream.mosaics.storage.records import SceneRecord


@dataclass(frozen=True)
class SceneChanges:
    """The changes that a call makes to a mosaic's list of scenes.

    Attributes
    ----------
    removed
        The mosaic's scenes that the call asks to take out.
    replaced
        The mosaic's scenes that give way to a version in `joining`.
    joining
        The call's scenes that are new to the mosaic, or have changed or moved.
    notes
        Warnings of scenes that replace others, or are left out.
    """

    removed: list[SceneRecord]
    replaced: list[SceneRecord]
    joining: list[NewScene]
    notes: list[Note]


def find_changes(
    catalog: Catalog | None,
    new_scenes: Sequence[NewScene],
    names_to_remove: Sequence[str],
    is_resuming: bool,
) -> SceneChanges:
    """Compare the scenes of a call with those of the mosaic, which has no catalog if it is new.

    `names_to_remove` are ids or sources. `is_resuming` says that the last update was cut short.
    """
    related = _related_scenes(catalog, new_scenes) if catalog else []
    removed = _scenes_to_remove(catalog, names_to_remove, is_resuming)
    removed_sources = {record.source for record in removed}
    related = [record for record in related if record.source not in removed_sources]

    candidates = _without_unchanged(new_scenes, related)
    candidates = _without_removed(candidates, removed)
    selection = _VersionSelection(related)
    for scene in sorted(candidates, key=_earliest_version_first):
        selection.offer(scene)
    replaced = [record for record in related if record.source not in selection.staying]
    return SceneChanges(removed, replaced, list(selection.joining.values()), selection.notes)


def _earliest_version_first(scene: NewScene) -> tuple[str, str]:
    return scene.record.scene_version.processing, scene.record.source


def _related_scenes(catalog: Catalog, new_scenes: Sequence[NewScene]) -> list[SceneRecord]:
    """Return the mosaic's scenes that share a source or an acquisition with a new scene."""
    names = {scene.record.source for scene in new_scenes}
    names |= {scene.record.scene_version.acquisition for scene in new_scenes}
    return catalog.scenes_named(names)


def _scenes_to_remove(
    catalog: Catalog | None, names: Sequence[str], is_resuming: bool
) -> list[SceneRecord]:
    """Return the scene that each of these ids or sources names.

    An unknown name is refused, unless the update `is_resuming`: it may have removed that scene.
    """
    sources = {name: redact(absolute_location(name)) for name in names}
    candidates = []
    if catalog and names:
        candidates = catalog.scenes_named({*names, *sources.values()})

    removed = []
    for name in names:
        matches = [
            record
            for record in candidates
            if record.id == name or record.source in (name, sources[name])
        ]
        if not matches and not is_resuming:
            raise unknown("scene to remove", name, _latest_ids(catalog))
        if len(matches) > 1:
            raise InputError(f"{len(matches)} scenes are called {name}; name one by its path")
        removed += matches
    return removed


def _latest_ids(catalog: Catalog | None) -> list[str]:
    """Return the ids of a few recent scenes for a message, reading only the catalog's last part."""
    if catalog is None:
        return []
    scenes = catalog.scenes(catalog.root.parts[-1:])
    return [record.id for record in scenes[-MAX_NAMED_SCENES:]]


def _without_unchanged(
    new_scenes: Sequence[NewScene], recorded: Sequence[SceneRecord]
) -> list[NewScene]:
    """Leave out the scenes that are recorded with the same source and identity.

    Such a scene may be given by a second source too, as a MODIS pair is. That is left out with it.
    """
    recorded_keys = {(record.source, record.identity) for record in recorded}
    unchanged_identities = set()
    for scene in new_scenes:
        if (scene.record.source, scene.record.identity) in recorded_keys:
            unchanged_identities.add(scene.record.identity)
    return [scene for scene in new_scenes if scene.record.identity not in unchanged_identities]


def _without_removed(
    new_scenes: Sequence[NewScene], removed: Sequence[SceneRecord]
) -> list[NewScene]:
    """Leave out the scenes that the call both gives and removes.

    If a removed scene's source now holds another scene, that one may join.
    """
    removed_by_source = {record.source: record for record in removed}
    remaining = []
    for scene in new_scenes:
        old = removed_by_source.get(scene.record.source)
        if old is None or not scene.record.is_same_scene_as(old):
            remaining.append(scene)
    return remaining


class _VersionSelection:
    """The latest version of each scene, among recorded scenes and the new ones that are offered.

    `recorded` must have every scene of the mosaic that shares a source or an acquisition with one
    that will be offered.

    Attributes
    ----------
    staying
        The recorded scenes that nothing has replaced so far, by source.
    joining
        The new scenes that have been taken and not replaced in turn, by source.
    """

    def __init__(self, recorded: Sequence[SceneRecord]) -> None:
        self.staying = {record.source: record for record in recorded}
        self.joining: dict[str, NewScene] = {}
        self.notes: list[Note] = []
        # The scenes that are staying or joining.
        self._by_acquisition: defaultdict[str, list[SceneRecord]] = defaultdict(list)
        for record in recorded:
            self._by_acquisition[record.scene_version.acquisition].append(record)

    def offer(self, scene: NewScene) -> None:
        """Take a new scene in place of its other versions, unless one of those is later."""
        new = scene.record
        same_acquisition = self._by_acquisition[new.scene_version.acquisition]
        versions = [other for other in same_acquisition if new.is_version_of(other)]
        later = _find_later_version(new, versions)
        if later:
            self.notes.append(_superseded_note(new, later))
            return

        for old in versions:
            if old.identity != new.identity:  # otherwise it is the same files at another path
                self._check_replacement(old, new)
            same_acquisition.remove(old)
            if old.source in self.joining:
                del self.joining[old.source]
            else:
                del self.staying[old.source]

        # All its versions have gone, so a record that still has its source is of another scene.
        if new.source in self.staying:
            raise other_scene_error(self.staying[new.source], new)
        same_acquisition.append(new)
        self.joining[new.source] = scene

    def _check_replacement(self, old: SceneRecord, new: SceneRecord) -> None:
        """Refuse, or warn, where a version with other content may really be another scene.

        `new` is about to replace `old`. If it has the same source and time, and is not a Dataset,
        it was only processed again, which needs no remark.
        """
        if old.source in self.joining and old.scene_version == new.scene_version:
            # Both are in this call and neither is the later, so nothing says which to keep.
            raise SceneError(
                new.source,
                f"{new.source} and {old.source} are both the scene {new.id}; give only one, "
                "or give each an id of its own",
            )
        if old.source != new.source:
            # Another version from another path, as after a new download.
            text = f"{new.source} replaces {old.source}"
            self.notes.append(Note(new, NoteKind.REPLACES_OTHER_SOURCE, text, other=old.source))
        elif old.is_dataset and old.footprint != new.footprint:
            # A Dataset's source is only its id and time. These two cover different areas, so they
            # are different scenes, and replacing the first would lose its only copy.
            raise SceneError(
                new.source,
                f"the mosaic has a Dataset {old.id} of that time on other ground; give each an "
                "`id` attribute of its own, or remove the first",
            )
        elif old.is_dataset or not old.is_simultaneous_with(new):
            # Nothing tells whether two Datasets are one scene. And a file that now has another
            # time has probably been overwritten with another scene.
            time = f"{old.datetime:%Y-%m-%d %H:%M}" if old.datetime else "no date"
            text = (
                f"{new.source} replaces the scene of {time} that came from "
                "there; to keep both, give each scene an id and a path of its own"
            )
            self.notes.append(Note(new, NoteKind.REPLACES_SAME_SOURCE, text))


def _find_later_version(new: SceneRecord, versions: Sequence[SceneRecord]) -> SceneRecord | None:
    """Return the first of a scene's versions that was processed later than it, if any.

    One with the same id and source does not count, since the new scene has overwritten it.
    """
    for other in versions:
        is_overwritten = other.id == new.id and other.source == new.source
        if not is_overwritten and other.scene_version.processing > new.scene_version.processing:
            return other
    return None


def _superseded_note(new: SceneRecord, later: SceneRecord) -> Note:
    """Return the note that a scene is left out for a later version."""
    later_name = later.source if later.id == new.id else later.id
    text = f"{new.id} is left out, since the mosaic has the later {later_name}"
    return Note(new, NoteKind.SUPERSEDED, text, other=later_name)


def other_scene_error(recorded: SceneRecord, current: SceneRecord) -> SceneError:
    """Return the error for a source that now holds another scene than the mosaic took from it."""
    return SceneError(
        current.source,
        f"{current.source} held the mosaic's scene {recorded.id} and now holds {current.id}; give "
        f"the new scene from another path, or take the old one out with --remove {recorded.id}",
    )
