"""An update is one call of `mosaic`: it surveys the scenes, revises the catalog, and commits.

Some faults show only once pixels are read: a new scene may be unreadable, or a stored observation
damaged. So revising and committing are an *attempt*, which is made again without what was at fault.
The next attempt resumes from what the last one has staged.
"""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

from tilestream.engine.events import Stats
from tilestream.io.storage.locations import redact
from tilestream.model.errors import InputError, SceneError
from tilestream.mosaics.commit import Commit
from tilestream.mosaics.compute.workers import OwnDevices, ProgressListener, Workers
from tilestream.mosaics.notes import Note, condensed, free_text_notes
from tilestream.mosaics.rebuild import Rebuild
from tilestream.mosaics.request import FIXED_OPTIONS, ConflictError, Request
from tilestream.mosaics.revision import (
    NeededSceneError,
    Revision,
    ScenesByChunk,
    distinct_scenes,
    needed_scene_error,
)
from tilestream.mosaics.scenes.addresses import addresses_by_source
from tilestream.mosaics.scenes.band_files import with_absolute_files
from tilestream.mosaics.scenes.sources import Sources, SourcesConfig, UnopenedError
from tilestream.mosaics.scenes.survey import GridOrCrs, NewScene, SceneToSurvey, SurveyResult
from tilestream.mosaics.specs import new_spec
from tilestream.mosaics.storage.catalog import Catalog
from tilestream.mosaics.storage.observations import DamagedError, StoredObservation
from tilestream.mosaics.storage.records import ObservationPolicy, SceneRecord
from tilestream.mosaics.storage.staging import StagingBase
from tilestream.mosaics.storage.store import Store
from tilestream.mosaics.versions import SceneChanges, find_changes


@dataclass
class Update:
    """One update of a mosaic, which may also create or rebuild it. `run` carries it out.

    Parameters
    ----------
    request
        What the mosaic is to be.
    remove
        The ids or sources of the scenes to take out.
    skip
        Whether to go on without a scene of the call that is at fault, rather than raise its error.
    cluster
        The address of a Dask scheduler, or None to compute in this process.
    may_be_empty
        Whether a new mosaic may start with scenes that all lie outside its bounds.

    Attributes
    ----------
    notes
        The warnings that concern one scene's place in the mosaic.
    warnings
        All the warnings, with alike notes condensed. They say nothing of the skipped scenes.
    skipped
        Why each scene that was skipped is at fault, by source.
    changed
        Whether anything was written.
    """

    request: Request
    remove: Sequence[Any] = ()
    skip: bool = False
    cluster: str | None = None
    progress: ProgressListener = lambda progress: None
    may_be_empty: bool = False

    stats: Stats = field(default_factory=Stats)
    warnings: list[str] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    changed: bool = False

    def run(self, scenes: Iterable[Any], store: Store) -> None:
        """Add these paths, URLs or Datasets to the mosaic. `store` is opened and closed here."""
        self._store = store
        self._addresses = addresses_by_source(scenes, self.request, store.location)
        self._damaged: set[str] = set()  # the sources of observations that failed their checks
        self._rebuild: Rebuild | None = None
        with store, ExitStack() as stack:
            self._prepare(stack)
            began = time.perf_counter()
            with self._sources.setup.timeline.span("read", "the scenes' footprints"):
                if not self._sources.variables:
                    self._discover_variables()
                new_scenes = self._survey_new_scenes()
            while not self._attempt(new_scenes):
                new_scenes = [
                    scene for scene in new_scenes if scene.record.source not in self.skipped
                ]
        if self._rebuild:
            self.warnings += self._rebuild.warnings()
        self._sources.setup.stop_clock(self.stats, began)

    # Checking the call

    def _prepare(self, stack: ExitStack) -> None:
        """Check the call against the mosaic, and make ready to open scenes and to compute."""
        store = self._store
        if store.catalog:
            self.request = self.request.adapted_to(store.catalog.spec)
        request = self.request
        old_policy: ObservationPolicy = store.catalog.root.observations if store.catalog else "keep"
        self._policy = request.policy or old_policy

        options = {**request.options, "settings": request.settings}
        if store.catalog:
            config = self._config_of_existing_mosaic(store.catalog, options)
        else:
            config = self._config_of_new_mosaic(options)
        request.calendar(config.processing.period)  # refuses a faulty start before any scene opens

        # A rebuild writes a new catalog and every chunk. So does the update after one that was cut
        # short, whatever it was asked to do.
        self._replaces_all = store.catalog is not None and (request.rebuild or store.is_all_dirty)
        if self._replaces_all:
            store.staging.base = StagingBase.REPLACED

        self._sources = Sources(config, stack, with_devices=not self.cluster)
        self._sources.addresses = self._addresses
        self._workers = self._start_workers(stack)

    def _config_of_new_mosaic(self, options: Mapping[str, Any]) -> SourcesConfig:
        """Check that the call can start a mosaic, and return what opens its scenes."""
        request = self.request
        if not self._addresses:
            raise InputError(f"{redact(self._store.location)} is not a mosaic yet; name its scenes")
        if request.zarr_format not in (None, 2, 3):
            raise InputError(f"zarr_format={request.zarr_format} is not 2 or 3")
        request.grid_request()  # refuses a faulty grid before any scene opens
        return SourcesConfig(request.processing(), variables=(), quality=None, options=options)

    def _config_of_existing_mosaic(
        self, catalog: Catalog, options: Mapping[str, Any]
    ) -> SourcesConfig:
        """Check that the call fits or rebuilds the mosaic, and return what opens its scenes."""
        spec = catalog.spec
        conflicts = self.request.conflicts(spec)
        needs_new_mosaic = not FIXED_OPTIONS.isdisjoint(conflicts)
        if needs_new_mosaic or (conflicts and not self.request.rebuild):
            remedy = "use --overwrite with all the scenes" if needs_new_mosaic else "add --rebuild"
            raise ConflictError(
                f"{redact(self._store.location)} was made with {'; '.join(conflicts.values())}. "
                f"Leave out what differs, choose another output, or {remedy}"
            )
        if self.request.rebuild:
            self._rebuild = Rebuild(self.request, catalog, conflicts)
            return self._rebuild.sources_config(options)
        return SourcesConfig(spec, spec.variables, spec.quality, options)

    def _start_workers(self, stack: ExitStack) -> Workers:
        """Return this process's devices, or connect to the cluster until `stack` closes."""
        if not self.cluster:
            return OwnDevices(self._sources, self._store.staging)
        from tilestream.mosaics.compute.cluster import Cluster

        return Cluster(self.cluster, self._sources, self._store, stack)

    # Opening the scenes

    def _discover_variables(self) -> None:
        """Find the variables of a new or rebuilt mosaic, from the first scene that opens.

        A rebuild needs no scene for that if the old variables and observations will all do.
        """
        sources = self._sources
        catalog = self._store.catalog
        candidates = [SceneToSurvey(source, self.request.reading) for source in self._addresses]
        if catalog and self._rebuild:
            has_variables = self._rebuild.reuse_variables(sources)
            if has_variables and not self._rebuild.renews_observations(sources):
                return
            candidates += [
                SceneToSurvey(record.source, record.reading) for record in catalog.scenes()
            ]

        keep_recipe = catalog is not None or "recipe" in self.request.options
        for source, reading in candidates:
            try:
                sources.discover_variables(source, reading, keep_recipe)
                return
            except SceneError as error:
                # A recorded scene may well be gone, since the mosaic has its observation.
                is_gone = source not in self._addresses and isinstance(error, UnopenedError)
                if not is_gone:
                    self._skip_or_raise(error)
        if catalog and not sources.variables:
            raise InputError(
                "this rebuild needs a variable that the mosaic does not have, and none of its "
                "scenes can be opened; give them again"
            )

    def _survey_new_scenes(self) -> list[NewScene]:
        """Survey the scenes of the call, and return those that are not skipped.

        Unless the call names a sensor or bands, a recorded scene is read with those that it had.
        """
        catalog = self._store.catalog
        reading = self.request.reading
        sources = [source for source in self._addresses if source not in self.skipped]
        onto: GridOrCrs
        if catalog:
            onto = catalog.spec.grid
            readings = {record.source: record.reading for record in catalog.scenes_named(sources)}
        else:  # a new mosaic, which has no grid yet unless the call gives its bounds
            crs, _, grid = self.request.grid_request()
            onto = grid or crs
            readings = {}

        to_survey = []
        for source in sources:
            given = with_absolute_files(reading, self._addresses[source])
            to_survey.append(SceneToSurvey(source, given or readings.get(source, {})))
        new_scenes = []
        for result in self._workers.survey(to_survey, onto):
            if isinstance(result, SceneError):
                self._skip_or_raise(result)
            else:
                new_scenes.append(result)
        return [scene for scene in new_scenes if scene.record.source not in self.skipped]

    def _survey_again(self, records: Sequence[SceneRecord]) -> Iterator[SurveyResult]:
        """Survey the sources of some recorded scenes as they are now."""
        assert self._store.catalog
        to_survey = [SceneToSurvey(record.source, record.reading) for record in records]
        return self._workers.survey(to_survey, self._store.catalog.spec.grid)

    # One attempt

    def _attempt(self, new_scenes: Sequence[NewScene]) -> bool:
        """Try to revise the catalog and to commit, and return whether that has succeeded.

        False means that a scene has been skipped or an observation found damaged, so that another
        attempt may get further. Any other fault is raised.
        """
        store = self._store
        scenes_by_chunk: ScenesByChunk = {}
        try:
            if store.catalog:
                store.catalog.discard_changes()  # those of the attempt before
            names_to_remove = [str(name) for name in self.remove]
            is_resuming = store.dirty_chunks is not None
            changes = find_changes(store.catalog, new_scenes, names_to_remove, is_resuming)
            revision = self._revise(changes)
            scenes_by_chunk = revision.resolve_dirty_chunks(self._survey_again)
            commit = Commit(store, self._sources, revision, self._policy, self._replaces_all)
            if commit.is_needed:
                self.stats = commit.run(scenes_by_chunk, self._workers, self.progress)
                self.changed = True
        except DamagedError as error:
            if error.scene in self._damaged:  # making it again has not helped
                raise
            self._damaged |= {error.scene, *self._find_damaged(scenes_by_chunk)}
            return False
        except SceneError as error:
            self._skip_or_raise(self._with_remedy(error, scenes_by_chunk))
            return False

        self.notes = changes.notes + revision.notes
        planning_notes = []
        for scene in changes.joining:
            planning_notes += free_text_notes(scene.record, scene.warnings)
        self.warnings = condensed(planning_notes + self.notes + commit.notes)
        self.warnings += revision.warnings + commit.warnings()
        return True

    def _revise(self, changes: SceneChanges) -> Revision:
        """Make the changes to the list of scenes in a catalog, and note the work that follows."""
        old_catalog = self._store.catalog
        catalog = self._catalog_to_revise(changes.joining)
        joining = [scene.placed_on(catalog.spec.grid) for scene in changes.joining]
        is_any_on_grid = any(scene.record.footprint for scene in joining)
        if old_catalog is None and not is_any_on_grid and not self.may_be_empty:
            raise InputError("no scene lies within the bounds; they are in the units of the CRS")

        revision = Revision(
            catalog,
            self._sources,
            self._workers.device,
            damaged=self._damaged,
            stores_new=self._policy == "keep",
            stores_dropped=self.request.policy == "keep",
        )
        if old_catalog and self._replaces_all:
            # The new catalog starts empty, so each scene that stays must be put into it.
            leaving = {record.source for record in changes.removed + changes.replaced}
            staying = [record for record in old_catalog.scenes() if record.source not in leaving]
            for record in staying:
                revision.carry_over(record)
            revision.add_scenes(joining)
            if self._rebuild:
                to_renew = self._rebuild.scenes_to_renew(staying, self._sources)
                revision.renew(to_renew, self._survey_again, old_catalog.spec)
        else:
            # The catalog is changed in place. Chunks that an interrupted update left are redone.
            revision.dirty_chunks.update(self._store.dirty_chunks or ())
            for record in changes.removed:
                revision.remove(record)
            revision.add_scenes(joining, changes.replaced)
        return revision

    def _catalog_to_revise(self, joining: Sequence[NewScene]) -> Catalog:
        """Return the mosaic's catalog, or an empty one if the mosaic is new or is all replaced."""
        old_catalog = self._store.catalog
        location = self._store.location
        if old_catalog is None:
            if not joining:
                first_reason = next(iter(self.skipped.values()))
                raise InputError(f"no scene can be used: {first_reason}")
            return Catalog.empty(new_spec(self.request, self._sources, joining), location)
        if not self._replaces_all:
            return old_catalog

        spec = self._rebuild.new_spec(self._sources, joining) if self._rebuild else old_catalog.spec
        catalog = Catalog.empty(spec, location)
        for provenance in old_catalog.root.makings.values():
            catalog.add_provenance(provenance)
        return catalog

    # Faults

    def _is_new_scene(self, source: str) -> bool:
        """Return whether a source is among the call's scenes, and has not been skipped."""
        return source in self._addresses and source not in self.skipped

    def _skip_or_raise(self, error: SceneError) -> None:
        """Skip a scene of the call that is at fault, if that was asked for, or else raise."""
        is_needed = isinstance(error, NeededSceneError)
        if is_needed or not self.skip or not self._is_new_scene(error.scene):
            raise error
        self.skipped[error.scene] = str(error)

    def _with_remedy(self, error: SceneError, scenes_by_chunk: ScenesByChunk) -> SceneError:
        """Add the remedy to a fault that has shown only in the pixels of a recorded scene."""
        if self._is_new_scene(error.scene) or isinstance(error, NeededSceneError):
            return error
        for record in distinct_scenes(scenes_by_chunk):
            if record.source == error.scene:
                return needed_scene_error(record, error, self._damaged)
        return error

    def _find_damaged(self, scenes_by_chunk: ScenesByChunk) -> Iterator[str]:
        """Verify the stored observations under some chunks, and yield the sources of damaged ones.

        Where one is damaged others may be, and this saves an attempt for each of them.
        """
        for record in distinct_scenes(scenes_by_chunk):
            if record.observation:
                try:
                    StoredObservation(record, self._store.staging.read).verify()
                except DamagedError:
                    yield record.source
