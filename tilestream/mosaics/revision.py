"""One attempt's changes to a catalog: which scenes come and go, and what must be made for that."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace

from tilestream.model.errors import SceneError
from tilestream.mosaics.designs import lacks_variables
from tilestream.mosaics.notes import Note, NoteKind, listed
from tilestream.mosaics.open_scenes import Sources, UnopenedError
from tilestream.mosaics.storage.calendar import MAX_STEPS
from tilestream.mosaics.storage.catalog import Catalog
from tilestream.mosaics.storage.records import ChunkKey, MosaicSpec, Observation, SceneRecord
from tilestream.mosaics.survey import NewScene
from tilestream.mosaics.versions import other_scene

LookAgain = Callable[[Sequence[SceneRecord]], Iterator[NewScene | SceneError]]


class NeededSceneError(SceneError):
    """A scene of the mosaic has no observation to composite, and none can be made."""


class Revision:
    """Changes a catalog, and keeps track of the work that follows.

    `dirty` has the chunks to composite, and `to_store` the scenes whose observations are to be made
    and stored. `keeps` says whether those of new scenes are. `regains` says whether also those are
    that were dropped or pruned, when they are next made.
    """

    def __init__(
        self, catalog: Catalog, sources: Sources, device: str, keeps: bool, regains: bool
    ) -> None:
        self.catalog = catalog
        self.dirty: set[ChunkKey] = set()
        self.to_store: dict[str, SceneRecord] = {}
        self.notes: list[Note] = []
        self.warnings: list[str] = []
        self.products: list[SceneRecord] = []  # those among the scenes that are read
        self._sources = sources
        self._device = device
        self._keeps = keeps
        self._regains = regains
        self._checked: set[str] = set()  # the sources that are known to open as recorded
        self._released: set[str] = set()  # the keys of observations that no scene has any more
        self._stored: set[str] = set()

    @property
    def obsolete(self) -> set[str]:
        """The keys of the observations to remove. One may have been made again just as it was."""
        return self._released - self._stored

    def remove(self, entry: SceneRecord) -> None:
        self.catalog.remove(entry)
        self.dirty.update(self.catalog.chunks_of(entry))
        if entry.observation:
            self._released.add(entry.observation.key)

    def keep(self, entry: SceneRecord) -> None:
        """Puts a scene that a rebuild leaves as it is into the new catalog."""
        self._check_period(entry)
        self.catalog.put(entry)
        self.dirty.update(self.catalog.chunks_of(entry))

    def replace(self, replaced: Iterable[SceneRecord], joining: Iterable[NewScene]) -> None:
        """A scene that has only been moved keeps its observation, and changes no chunk."""
        leaving = {(entry.identity, *entry.footprint): entry for entry in replaced}
        arrivals = []
        for arrival in joining:
            new = arrival.entry
            old = leaving.pop((new.identity, *new.footprint), None)
            if old:
                self.catalog.remove(old)
                self.catalog.put(new.replaced(making=old.making, observation=old.observation))
            else:
                arrivals.append(arrival)
        for entry in leaving.values():
            self.remove(entry)
        for arrival in arrivals:
            self._add(arrival, is_stored=self._keeps)
            self._tell_of(arrival)

    def _add(self, arrival: NewScene, is_stored: bool, is_dirty: bool = True) -> None:
        entry = arrival.entry
        self._check_period(entry)
        making = self._sources.making(arrival.kernels, self._device)
        entry = entry.replaced(making=self.catalog.add_provenance(making))
        self.catalog.put(entry)
        self._checked.add(entry.source)
        if entry.product:
            self.products.append(entry)
        if is_dirty:
            self.dirty.update(self.catalog.chunks_of(entry))
        if entry.footprint and (is_stored or entry.is_dataset):
            self.to_store[entry.source] = entry

    def _tell_of(self, arrival: NewScene) -> None:
        entry = arrival.entry
        if not entry.footprint:
            text = f"{entry.id} lies outside the mosaic's grid"
            self.notes.append(Note(entry, NoteKind.OUTSIDE, text))
        elif arrival.is_clipped:
            text = f"{entry.id} is clipped to the mosaic's grid"
            self.notes.append(Note(entry, NoteKind.CLIPPED, text))

    def _check_period(self, entry: SceneRecord) -> None:
        design = self.catalog.spec
        step = design.calendar.step(entry.datetime)
        if step < 0:
            raise SceneError(
                entry.source,
                f"it is from {entry.datetime.date()}, before the mosaic's start, {design.start}; "
                "give --rebuild and an earlier --start",
            )
        if step >= MAX_STEPS:
            raise SceneError(entry.source, f"it is over {MAX_STEPS} periods after {design.start}")

    def _is_stored_again(self, entry: SceneRecord) -> bool:
        """A pruned scene stays pruned. One from format 1 gains an observation."""
        return bool(entry.observation) or self._regains or (self._keeps and not entry.making)

    def renew(
        self,
        entries: Sequence[SceneRecord],
        look: LookAgain,
        damaged: Collection[str],
        old: MosaicSpec,
    ) -> None:
        """Makes the observations of these scenes again, for a rebuild of the design `old`.

        Where a source is gone or has changed, the stored observation is the only copy, and stays.
        """
        reads_the_same = _reads_the_same(old, self.catalog.spec)
        kept = []
        for entry, found in zip(entries, look(entries), strict=True):
            is_usable = entry.observation and entry.source not in damaged
            if is_usable and _is_gone(entry, found, reads_the_same):
                kept.append(entry)
            elif isinstance(found, SceneError):
                raise needed_error(entry, found, damaged)
            elif not found.entry.is_version_of(entry):
                raise needed_error(entry, other_scene(entry, found.entry), damaged)
            else:
                self.remove(entry)
                self._add(found, self._is_stored_again(entry))
                self.notes += [Note(entry, NoteKind.FREE_TEXT, text) for text in found.warnings]
        if kept:
            self.warnings.append(
                f"the observations of {listed(kept)} are kept as they were made, since their "
                "sources are gone or have changed; to renew them, give those scenes with --rebuild"
            )
        lacking = [
            e for e in kept if lacks_variables(self.catalog.provenance(e.making), self._sources)
        ]
        if lacking:
            self.warnings.append(
                f"the observations of {listed(lacking)} lack a variable, so they add nothing to "
                "the arrays that need it"
            )

    def scenes_under(
        self, look: LookAgain, damaged: Collection[str]
    ) -> dict[ChunkKey, list[SceneRecord]]:
        """The scenes under each dirty chunk, once each that lacks an observation is known to open.

        One that would now come out with other bits makes all its chunks dirty, which may bring in
        further scenes.
        """
        remade: list[SceneRecord] = []
        while True:
            under = self.catalog.scenes_under(self.dirty)
            scenes = {entry.source: entry for entries in under.values() for entry in entries}
            lacking = [
                entry
                for source, entry in scenes.items()
                if source not in self._checked and (not entry.observation or source in damaged)
            ]
            if not lacking:
                break
            for entry, found in zip(lacking, look(lacking), strict=True):
                if self._make_from_source(entry, found, damaged):
                    remade.append(entry)
        if remade:
            self.warnings.append(
                f"{listed(remade)} had to be warped again with another device or other versions of "
                "kernels, so all the chunks under them are composited again"
            )
        return under

    def _make_from_source(
        self, entry: SceneRecord, found: NewScene | SceneError, damaged: Collection[str]
    ) -> bool:
        """Returns whether the observation may differ from the one that the mosaic was made with."""
        if isinstance(found, SceneError):
            raise needed_error(entry, found, damaged)
        if found.entry.identity != entry.identity:
            changed = SceneError(entry.source, "it, or an input of its recipe, has changed")
            raise needed_error(entry, changed, damaged)
        if entry.source in damaged:
            text = f"the observation of {entry.id} was damaged, and is made again from its source"
            self.notes.append(Note(entry, NoteKind.REPAIRED, text))
        if entry.observation:
            self._released.add(entry.observation.key)
        making = self._sources.making(found.kernels, self._device)
        # Format 1 has no observations to agree with, so its other chunks wait for a rebuild.
        differs = bool(entry.making) and entry.making != making.name
        same_place = replace(found, entry=found.entry.replaced(footprint=entry.footprint))
        self._add(same_place, self._is_stored_again(entry), is_dirty=differs)
        return differs

    def stored(self, source: str, observation: Observation) -> None:
        """Records an observation that was among those `to_store`."""
        self.catalog.put(self.to_store[source].replaced(observation=observation))
        self._stored.add(observation.key)


def _reads_the_same(old: MosaicSpec, new: MosaicSpec) -> bool:
    """Whether both take the same inputs from a scene, so that its identities can be compared."""
    names = [[variable.name for variable in design.variables] for design in (old, new)]
    return (old.recipe, old.settings, names[0]) == (new.recipe, new.settings, names[1])


def _is_gone(entry: SceneRecord, found: NewScene | SceneError, reads_the_same: bool) -> bool:
    """Whether a source no longer has the scene as it was observed."""
    if isinstance(found, SceneError):
        return isinstance(found, UnopenedError)
    if reads_the_same:
        return found.entry.identity != entry.identity
    return not found.entry.is_same_scene_as(entry)


def needed_error(
    entry: SceneRecord, fault: SceneError, damaged: Collection[str]
) -> NeededSceneError:
    """The fault of a recorded scene, with what can be done about it."""
    why = ", whose stored observation is damaged" if entry.source in damaged else ""
    return NeededSceneError(
        entry.source,
        f"{fault}. This update needs that scene of the mosaic{why}: restore it, give it again if "
        f"it was moved or reprocessed, or take it out with --remove {entry.id}",
    )
