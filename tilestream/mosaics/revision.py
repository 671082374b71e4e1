"""A revision changes a mosaic's catalog in memory, and lists what must be computed for that."""

from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from dataclasses import replace

from tilestream.model.errors import SceneError
from tilestream.model.grid import Window
from tilestream.mosaics.notes import Note, NoteKind, free_text_notes, join_ids
from tilestream.mosaics.scenes.sources import Sources, UnopenedError
from tilestream.mosaics.scenes.survey import NewScene, SurveyResult
from tilestream.mosaics.scenes.undated import undated_message, why_dates_are_needed
from tilestream.mosaics.staleness import lacks_variables
from tilestream.mosaics.storage.calendar import MAX_STEPS
from tilestream.mosaics.storage.catalog import Catalog
from tilestream.mosaics.storage.records import ChunkKey, MosaicSpec, Observation, SceneRecord
from tilestream.mosaics.versions import other_scene_error

ScenesByChunk = dict[ChunkKey, list[SceneRecord]]  # the scenes under each chunk, in order

# Surveys the sources of some recorded scenes as they are now, and gives the results in order.
SurveyAgain = Callable[[Sequence[SceneRecord]], Iterator[SurveyResult]]


class NeededSceneError(SceneError):
    """The error for a recorded scene that has no observation to composite, and cannot give one."""


class Revision:
    """The changes that one attempt at an update makes to a catalog, and the work that follows.

    Parameters
    ----------
    catalog
        The catalog to change. Nothing is written until a `Commit` runs.
    sources
        What the scenes are opened with.
    device
        The devices that will make observations, as a provenance records them.
    damaged
        The sources of the scenes whose stored observations have failed their checks.
    stores_new
        Whether to store the observations of new scenes.
    stores_dropped
        Whether to store those that were dropped or pruned, if they are made again.

    Attributes
    ----------
    dirty_chunks
        The chunks to composite.
    to_store
        The scenes whose observations are to be made and stored, by source.
    products
        The products among the scenes that will be read.
    notes, warnings
        The warnings about single scenes, and those about several.
    """

    def __init__(
        self,
        catalog: Catalog,
        sources: Sources,
        device: str,
        *,
        damaged: Collection[str],
        stores_new: bool,
        stores_dropped: bool,
    ) -> None:
        self.catalog = catalog
        self.dirty_chunks: set[ChunkKey] = set()
        self.to_store: dict[str, SceneRecord] = {}
        self.products: list[SceneRecord] = []
        self.notes: list[Note] = []
        self.warnings: list[str] = []
        self._sources = sources
        self._device = device
        self._damaged = damaged
        self._stores_new = stores_new
        self._stores_dropped = stores_dropped
        self._surveyed_sources: set[str] = set()  # those that are known to open as recorded
        self._released_keys: set[str] = set()  # of the observations that scenes have given up
        self._stored_keys: set[str] = set()  # of those that have been made

    # Adding and removing scenes

    def remove(self, record: SceneRecord) -> None:
        """Take a scene and its observation out of the mosaic, and mark its chunks as dirty."""
        self.catalog.remove(record)
        self._mark_dirty(record)
        self._release_observation(record)

    def carry_over(self, record: SceneRecord) -> None:
        """Put a scene as it is into the new catalog of a rebuild, and mark its chunks as dirty."""
        self._check_period(record)
        self.catalog.put(record)
        self._mark_dirty(record)

    def add_scenes(self, joining: Iterable[NewScene], replaced: Iterable[SceneRecord] = ()) -> None:
        """Add new scenes, and remove the recorded ones that they replace.

        A scene that has only been moved keeps its observation, and changes no chunk.
        """
        replaced_by_content = {_content_key(record): record for record in replaced}
        to_observe = []
        for scene in joining:
            old = replaced_by_content.pop(_content_key(scene.record), None)
            if old:  # the same scene at another path
                moved = scene.record.replaced(making=old.making, observation=old.observation)
                self.catalog.remove(old)
                self.catalog.put(moved)
            else:
                to_observe.append(scene)

        for record in replaced_by_content.values():
            self.remove(record)
        for scene in to_observe:
            self._add(scene, is_stored=self._stores_new)
            self._note_if_off_grid(scene)

    def _add(self, scene: NewScene, is_stored: bool, is_dirty: bool = True) -> None:
        """Record a scene whose observation this update makes.

        `is_stored` says whether to store the observation, as that of a Dataset always is.
        `is_dirty` says whether all the scene's chunks must be composited.
        """
        self._check_period(scene.record)
        provenance = self._sources.provenance(scene.kernels, self._device)
        record = scene.record.replaced(making=self.catalog.add_provenance(provenance))
        self.catalog.put(record)
        self._surveyed_sources.add(record.source)
        if record.product:
            self.products.append(record)
        if is_dirty:
            self._mark_dirty(record)
        if record.footprint and (is_stored or record.is_dataset):
            self.to_store[record.source] = record

    def _mark_dirty(self, record: SceneRecord) -> None:
        self.dirty_chunks.update(self.catalog.chunks_of(record))

    def _release_observation(self, record: SceneRecord) -> None:
        if record.observation:
            self._released_keys.add(record.observation.key)

    def _note_if_off_grid(self, scene: NewScene) -> None:
        """Add a note if a scene lies partly or wholly outside the mosaic's grid."""
        record = scene.record
        if not record.footprint:
            text = f"{record.id} lies outside the mosaic's grid"
            self.notes.append(Note(record, NoteKind.OUTSIDE, text))
        elif scene.is_clipped:
            text = f"{record.id} is clipped to the mosaic's grid"
            self.notes.append(Note(record, NoteKind.CLIPPED, text))

    def _check_period(self, record: SceneRecord) -> None:
        """Refuse a scene whose time lies outside the mosaic's calendar."""
        spec = self.catalog.spec
        if record.datetime is None:
            reason = why_dates_are_needed(spec.period, spec.start, self._sources.reducers)
            if reason:
                raise SceneError(record.source, undated_message(reason))
            return
        step = spec.calendar.step(record.datetime)
        if step < 0:
            raise SceneError(
                record.source,
                f"it is from {record.datetime.date()}, before the mosaic's start, {spec.start}; "
                "give --rebuild and an earlier --start",
            )
        if step >= MAX_STEPS:
            raise SceneError(record.source, f"it is over {MAX_STEPS} periods after {spec.start}")

    # Making the observations of recorded scenes again

    def renew(
        self, records: Sequence[SceneRecord], survey_again: SurveyAgain, old_spec: MosaicSpec
    ) -> None:
        """Have the observations of these scenes made again, in the rebuild of a mosaic.

        Where a source is gone or has changed, the stored observation is the only copy, and stays.
        """
        can_compare_identities = _take_same_inputs(old_spec, self.catalog.spec)
        only_copies = []
        for record, current in zip(records, survey_again(records), strict=True):
            has_observation = self._has_sound_observation(record)
            if has_observation and _is_lost(record, current, can_compare_identities):
                only_copies.append(record)
            elif isinstance(current, SceneError):
                # The scene is at fault, or it is gone and has left no observation.
                raise needed_scene_error(record, current, self._damaged)
            elif not current.record.is_version_of(record):  # the source holds another scene
                fault = other_scene_error(record, current.record)
                raise needed_scene_error(record, fault, self._damaged)
            else:  # the source can give the observation again
                self.remove(record)
                self._add(current, is_stored=self._is_stored_again(record))
                self.notes += free_text_notes(record, current.warnings)
        if only_copies:
            self._warn_of_only_copies(only_copies)

    def _warn_of_only_copies(self, records: Sequence[SceneRecord]) -> None:
        """Warn that these scenes' observations could not be renewed, and of any that fall short."""
        self.warnings.append(
            f"the observations of {join_ids(records)} are kept as they were made, since their "
            "sources are gone or have changed; to renew them, give those scenes with --rebuild"
        )
        incomplete = [
            record
            for record in records
            if lacks_variables(self.catalog.provenance(record.making), self._sources)
        ]
        if incomplete:
            self.warnings.append(
                f"the observations of {join_ids(incomplete)} lack a variable, so they add nothing "
                "to the arrays that need it"
            )

    def resolve_dirty_chunks(self, survey_again: SurveyAgain) -> ScenesByChunk:
        """Return the scenes under each dirty chunk, and make sure that each can be composited.

        A scene without a sound observation must open as it was recorded. If it would now come out
        with other bits, all its chunks become dirty, which may bring in further scenes.
        """
        differing = []
        while True:
            scenes_by_chunk = self.catalog.scenes_under(self.dirty_chunks)
            to_survey = self._scenes_to_survey(scenes_by_chunk)
            if not to_survey:
                break
            for record, current in zip(to_survey, survey_again(to_survey), strict=True):
                may_differ = self._observe_again(record, current)
                if may_differ:
                    differing.append(record)
        if differing:
            self.warnings.append(
                f"{join_ids(differing)} had to be warped again with another device or other "
                "versions of kernels, so all the chunks under them are composited again"
            )
        return scenes_by_chunk

    def _scenes_to_survey(self, scenes_by_chunk: ScenesByChunk) -> list[SceneRecord]:
        """Return the scenes that must be read from their sources, and are not yet known to open."""
        return [
            record
            for record in distinct_scenes(scenes_by_chunk)
            if record.source not in self._surveyed_sources
            and not self._has_sound_observation(record)
        ]

    def _observe_again(self, record: SceneRecord, current: SurveyResult) -> bool:
        """Have a recorded scene's observation made from its source, whose survey gave `current`.

        Return whether it may differ from the observation that the mosaic was made with.
        """
        if isinstance(current, SceneError):
            raise needed_scene_error(record, current, self._damaged)
        if current.record.identity != record.identity:
            fault = SceneError(record.source, "it, or an input of its recipe, has changed")
            raise needed_scene_error(record, fault, self._damaged)

        if record.source in self._damaged:
            text = f"the observation of {record.id} was damaged, and is made again from its source"
            self.notes.append(Note(record, NoteKind.REPAIRED, text))
        self._release_observation(record)

        provenance = self._sources.provenance(current.kernels, self._device)
        # Format 1 has no observations to agree with, so its other chunks wait for a rebuild.
        may_differ = not _is_from_format_1(record) and record.making != provenance.name
        with_old_footprint = current.record.replaced(footprint=record.footprint)
        scene = replace(current, record=with_old_footprint)
        self._add(scene, is_stored=self._is_stored_again(record), is_dirty=may_differ)
        return may_differ

    def _has_sound_observation(self, record: SceneRecord) -> bool:
        return record.observation is not None and record.source not in self._damaged

    def _is_stored_again(self, record: SceneRecord) -> bool:
        """Return whether to store a recorded scene's observation when it is made again.

        A pruned scene stays pruned unless the call says otherwise. One from format 1 is treated
        like a new scene.
        """
        if record.observation or self._stores_dropped:
            return True
        return self._stores_new and _is_from_format_1(record)

    # After the computing

    def record_observation(self, source: str, observation: Observation) -> None:
        """Record the observation that has been made for one of the scenes `to_store`."""
        self.catalog.put(self.to_store[source].replaced(observation=observation))
        self._stored_keys.add(observation.key)

    @property
    def obsolete_observations(self) -> set[str]:
        """The keys of the observations to remove, without any that was made again unchanged."""
        return self._released_keys - self._stored_keys


def distinct_scenes(scenes_by_chunk: ScenesByChunk) -> list[SceneRecord]:
    """Return each scene under some chunks once."""
    by_source = {}
    for records in scenes_by_chunk.values():
        for record in records:
            by_source[record.source] = record
    return list(by_source.values())


def needed_scene_error(
    record: SceneRecord, fault: SceneError, damaged: Collection[str]
) -> NeededSceneError:
    """Return the error for a fault of a recorded scene, with what the user can do about it.

    `damaged` has the sources of the scenes whose stored observations are damaged.
    """
    why = ", whose stored observation is damaged" if record.source in damaged else ""
    return NeededSceneError(
        record.source,
        f"{fault}. This update needs that scene of the mosaic{why}: restore it, give it again if "
        f"it was moved or reprocessed, or take it out with --remove {record.id}",
    )


def _content_key(record: SceneRecord) -> tuple[str, tuple[Window, ...]]:
    """Return what two records share if they are one unchanged scene, wherever its files lie."""
    return record.identity, tuple(record.footprint)


def _is_from_format_1(record: SceneRecord) -> bool:
    return not record.making  # format 1 recorded no provenances


def _take_same_inputs(old: MosaicSpec, new: MosaicSpec) -> bool:
    """Return whether two specs read the same inputs for a scene, and so give it one identity."""
    old_names = [variable.name for variable in old.variables]
    new_names = [variable.name for variable in new.variables]
    return old.recipe == new.recipe and old.settings == new.settings and old_names == new_names


def _is_lost(record: SceneRecord, current: SurveyResult, can_compare_identities: bool) -> bool:
    """Return whether a source, whose survey gave `current`, no longer has the scene as recorded.

    An identity covers the recipe's inputs too. So if a rebuild changes those, identities cannot be
    compared, and only the scene's id and time are.
    """
    if isinstance(current, SceneError):
        return isinstance(current, UnopenedError)
    if can_compare_identities:
        return current.record.identity != record.identity
    return not current.record.is_same_scene_as(record)
