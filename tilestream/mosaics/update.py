"""One call of `mosaic`: survey the scenes, revise the catalog, make what changed, commit."""

import time
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from typing import Any

from tilestream.engine.events import Stats
from tilestream.io.readers.open_scene import import_reader, open_scene
from tilestream.io.storage.locations import redact
from tilestream.io.writers.zarr_writer import output_contains
from tilestream.model.errors import InputError, SceneError
from tilestream.mosaics import designs, versions
from tilestream.mosaics.commit import Commit
from tilestream.mosaics.compute.workers import OwnDevices, ProgressListener, Workers
from tilestream.mosaics.notes import Note, NoteKind, condensed
from tilestream.mosaics.open_scenes import Recipes, Sources, UnopenedError
from tilestream.mosaics.request import (
    COMPOSITING,
    FIXED,
    READING,
    ConflictError,
    Request,
    absolute,
)
from tilestream.mosaics.revision import NeededSceneError, Revision, needed_error
from tilestream.mosaics.storage.catalog import Catalog, time_span
from tilestream.mosaics.storage.observations import DamagedError, StoredObservation
from tilestream.mosaics.storage.records import DATASET_PREFIX, SceneRecord
from tilestream.mosaics.storage.staging import StagingBase
from tilestream.mosaics.storage.store import Store
from tilestream.mosaics.survey import Map, NewScene


@dataclass
class Update:
    """With `skip`, a new scene that is at fault goes to `skipped`, and the rest go on.

    `notes` are the warnings that concern one scene's place in the mosaic. `warnings` has those too,
    but says nothing of the scenes in `skipped`.
    """

    request: Request
    remove: Sequence[Any] = ()
    skip: bool = False
    cluster: str | None = None
    progress: ProgressListener = lambda progress: None
    may_be_empty: bool = False  # whether a new mosaic may start with scenes outside its bounds

    stats: Stats = field(default_factory=Stats)
    warnings: list[str] = field(default_factory=list)
    notes: list[Note] = field(default_factory=list)
    skipped: dict[str, str] = field(default_factory=dict)
    changed: bool = False

    def run(self, scenes: Iterable[Any], store: Store) -> None:
        self._store = store
        self._given = self._addresses(scenes)
        self._damaged: set[str] = set()  # the sources of observations that failed their checks
        self._cautions: list[str] = []  # about the call as a whole
        with store, ExitStack() as stack:
            self._begin(stack)
            began = time.perf_counter()
            with self._sources.setup.timeline.span("read", "the scenes' footprints"):
                self._discover()
                arrivals = self._survey()
            while not self._attempt([a for a in arrivals if a.entry.source not in self.skipped]):
                pass
        self.warnings += self._cautions
        self._sources.setup.stop_clock(self.stats, began)

    def _addresses(self, scenes: Iterable[Any]) -> dict[str, Any]:
        """What was given for each source."""
        addresses: dict[str, Any] = {}
        for scene in scenes:
            if hasattr(scene, "data_vars"):
                source = self._source_of_dataset(scene)
                if addresses.setdefault(source, scene) is not scene:
                    raise InputError(
                        f"two Datasets are both {source.removeprefix(DATASET_PREFIX)}; give each an `id` "
                        "attribute of its own"
                    )
                continue
            address = absolute(scene)
            if output_contains(self._store.location, redact(address)):
                where = redact(self._store.location)
                raise InputError(f"{where} holds an input; choose another output")
            import_reader(address)
            addresses[redact(address)] = address
        return dict(sorted(addresses.items()))

    def _source_of_dataset(self, dataset: Any) -> str:
        with ExitStack() as stack:
            scene = open_scene(dataset, stack, *map(self.request.reading.get, READING))
        return f"{DATASET_PREFIX}{scene.id} of {scene.datetime}"

    def _begin(self, stack: ExitStack) -> None:
        """Checks the call against the mosaic, and makes ready to open scenes and to compute."""
        store, request = self._store, self.request
        self._policy = request.policy or (
            store.catalog.root.observations if store.catalog else "keep"
        )
        self._is_whole = bool(store.catalog) and (request.rebuild or store.is_all_dirty)
        self._renews = False  # whether stale observations are made again
        options = dict(request.options, settings=request.settings)
        if store.catalog:
            recipes = self._existing(store.catalog, options)
        else:
            if not self._given:
                raise InputError(f"{redact(store.location)} is not a mosaic yet; name its scenes")
            if request.zarr_format not in (None, 2, 3):
                raise InputError(f"zarr_format={request.zarr_format} is not 2 or 3")
            request.place()
            recipes = Recipes(request.method(), (), None, options)
        request.calendar(recipes.method.period)
        if self._is_whole:
            store.staging.base = StagingBase.REPLACED

        self._sources = Sources(recipes, stack, with_devices=not self.cluster)
        self._sources.addresses = self._given
        self._workers: Workers = OwnDevices(self._sources, store.staging)
        if self.cluster:
            from tilestream.mosaics.compute.cluster import Cluster

            self._workers = Cluster(self.cluster, self._sources, store, stack)

    def _existing(self, catalog: Catalog, options: dict[str, Any]) -> Recipes:
        request, design = self.request, catalog.spec
        conflicts = request.conflicts(design)
        is_fixed = bool(conflicts.keys() & set(FIXED))
        if is_fixed or (conflicts and not request.rebuild):
            remedy = "use --overwrite with all the scenes" if is_fixed else "add --rebuild"
            raise ConflictError(
                f"{redact(self._store.location)} was made with {'; '.join(conflicts.values())}. "
                f"Leave out what differs, choose another output, or {remedy}"
            )
        if not request.rebuild:
            return Recipes(design, design.variables, design.quality, options)

        self._renews = not conflicts or not conflicts.keys() <= set(COMPOSITING)
        method = designs.rebuilt_method(request, design, self._renews)
        if "reduce" in conflicts and not options["settings"]:
            method = designs.without_unused_settings(method, design, options.get("plugins", ()))
        dropped = sorted(design.settings.keys() - method.settings.keys())
        if options["settings"] and dropped:
            self._cautions.append(
                f"the mosaic no longer has the settings {', '.join(dropped)}, since those that a "
                "rebuild names replace all the others"
            )
        if "outputs" not in options and "recipe" not in conflicts:
            options["outputs"] = [variable.name for variable in designs.outputs_of(design)]
        return Recipes(method, (), None, options)

    def _discover(self) -> None:
        """Finds the variables of a new design, from the first scene that opens."""
        sources, catalog = self._sources, self._store.catalog
        if sources.variables:
            return
        candidates = [(source, self.request.reading) for source in self._given]
        if catalog:
            has_variables = designs.take_variables(sources, catalog.spec)
            makings = {name for part in catalog.root.parts for name in part.makings}
            if has_variables and not any(self._must_renew(catalog, name) for name in makings):
                return
            candidates += [(entry.source, entry.reading) for entry in catalog.scenes()]
        for source, reading in candidates:
            try:
                sources.discover(source, reading, bool(catalog) or "recipe" in self.request.options)
                return
            except SceneError as error:
                if source in self._given or not isinstance(error, UnopenedError):
                    self._set_aside(error)
        if catalog and not sources.variables:
            raise InputError(
                "this rebuild needs a variable that the mosaic does not have, and none of its "
                "scenes can be opened; give them again"
            )

    def _must_renew(self, catalog: Catalog, making: str) -> bool:
        """Whether this rebuild makes again the observations that were made in this way."""
        is_unfit = designs.is_stale if self._renews else designs.lacks_variables
        return is_unfit(catalog.provenance(making), self._sources)

    def _set_aside(self, error: SceneError) -> None:
        """Goes on without a scene of the call that is at fault, if that was asked for."""
        is_new = error.scene in self._given and error.scene not in self.skipped
        if not (self.skip and is_new) or isinstance(error, NeededSceneError):
            raise error
        self.skipped[error.scene] = str(error)

    def _survey(self) -> list[NewScene]:
        catalog, reading = self._store.catalog, self.request.reading
        given = [source for source in self._given if source not in self.skipped]
        onto: Map
        if catalog:
            onto = catalog.spec.grid
        else:
            crs, _, grid = self.request.place()
            onto = grid or crs
        readings = (
            {entry.source: entry.reading for entry in catalog.scenes_named(given)}
            if catalog
            else {}
        )
        asked = [(source, reading or readings.get(source, {})) for source in given]
        arrivals = []
        for found in self._workers.survey(asked, onto):
            if isinstance(found, SceneError):
                self._set_aside(found)
            else:
                arrivals.append(found)
        return arrivals

    def _look_again(self, entries: Sequence[SceneRecord]) -> Iterator[NewScene | SceneError]:
        assert self._store.catalog
        asked = [(entry.source, entry.reading) for entry in entries]
        return self._workers.survey(asked, self._store.catalog.spec.grid)

    def _attempt(self, arrivals: Sequence[NewScene]) -> bool:
        """Returns False if a scene or an observation was found at fault, and the rest may go on."""
        under: Collection[Sequence[SceneRecord]] = ()
        try:
            revision = self._revision(arrivals)
            chunks = revision.scenes_under(self._look_again, self._damaged)
            under = chunks.values()
            commit = Commit(self._store, self._sources, revision, self._policy, self._is_whole)
            if commit.is_needed:
                self.stats = commit.run(chunks, self._workers, self.progress)
                self.changed = True
        except DamagedError as error:
            if error.scene in self._damaged:
                raise
            self._damaged |= {error.scene, *self._verify(under)}
            return False
        except SceneError as error:
            self._set_aside(self._explained(error, under))
            return False
        self.notes = revision.notes
        self.warnings = [
            *condensed([*self._said, *revision.notes, *commit.said]),
            *revision.warnings,
        ]
        self.warnings += commit.advice()
        return True

    def _explained(self, error: SceneError, under: Collection[Sequence[SceneRecord]]) -> SceneError:
        """A fault that shows only in the pixels of a recorded scene gets the remedy added."""
        is_new = error.scene in self._given and error.scene not in self.skipped
        for entries in () if is_new or isinstance(error, NeededSceneError) else under:
            for entry in entries:
                if entry.source == error.scene:
                    return needed_error(entry, error, self._damaged)
        return error

    def _verify(self, under: Collection[Sequence[SceneRecord]]) -> Iterator[str]:
        """Where one observation is damaged others may be, so all that are needed are checked."""
        stored = {entry.source: entry for each in under for entry in each if entry.observation}
        for source, entry in stored.items():
            try:
                StoredObservation(entry, self._store.staging.read).verify()
            except DamagedError:
                yield source

    def _revision(self, arrivals: Sequence[NewScene]) -> Revision:
        """Decides which scenes come and go."""
        store, before = self._store, self._store.catalog
        notes: list[Note] = []
        held: list[SceneRecord] = []
        if before:
            before.discard_changes()
            entries = [arrival.entry for arrival in arrivals]
            held = before.scenes_named({name for e in entries for name in (e.source, e.lineage[0])})
        names = list(map(str, self.remove))
        removed = versions.to_remove(before, names, resuming=store.dirty_chunks is not None)
        gone = {entry.source: entry for entry in removed}
        held = [entry for entry in held if entry.source not in gone]
        # A scene that is held may be given by a second name too, as a MODIS pair is.
        known = {(entry.source, entry.identity) for entry in held}
        same = {a.entry.identity for a in arrivals if (a.entry.source, a.entry.identity) in known}
        new = [a for a in arrivals if a.entry.identity not in same]
        # One that is removed stays out though it is given, but its source may now have another.
        new = [
            a
            for a in new
            if a.entry.source not in gone or not a.entry.is_same_scene_as(gone[a.entry.source])
        ]
        replaced, joining = versions.latest_versions(held, new, notes)

        catalog = self._catalog(joining)
        joining = [arrival.on(catalog.spec.grid) for arrival in joining]
        if not (before or self.may_be_empty or any(a.entry.footprint for a in joining)):
            raise InputError("no scene lies within the bounds; they are in the units of the CRS")
        keeps = self._policy == "keep"
        regains = self.request.policy == "keep"
        revision = Revision(catalog, self._sources, self._workers.device, keeps, regains)
        revision.notes += notes
        self._said = [
            Note(a.entry, NoteKind.FREE_TEXT, text) for a in joining for text in a.warnings
        ]
        if before and self._is_whole:
            self._rebuild(revision, before, {e.source for e in (*removed, *replaced)}, joining)
        else:
            revision.dirty |= store.dirty_chunks or set()
            for entry in removed:
                revision.remove(entry)
            revision.replace(replaced, joining)
        return revision

    def _catalog(self, joining: Sequence[NewScene]) -> Catalog:
        """The catalog to change: the mosaic's, or an empty one with a new design."""
        before, location = self._store.catalog, self._store.location
        if not before:
            if not joining:
                raise InputError(f"no scene can be used: {next(iter(self.skipped.values()))}")
            return Catalog.empty(designs.new_design(self.request, self._sources, joining), location)
        if not self._is_whole:
            return before
        design = before.spec
        if self.request.rebuild:
            times = [
                *(time_span(before.root) or ()),
                *(arrival.entry.datetime for arrival in joining),
            ]
            earliest = min(times).date() if times else None
            design = designs.rebuilt_design(self.request, self._sources, design, earliest)
        catalog = Catalog.empty(design, location)
        for making in before.root.makings.values():
            catalog.add_provenance(making)
        return catalog

    def _rebuild(
        self, revision: Revision, before: Catalog, leaving: set[str], joining: Sequence[NewScene]
    ) -> None:
        """Fills an empty catalog with the scenes that stay and those that join."""
        staying = [entry for entry in before.scenes() if entry.source not in leaving]
        for entry in staying:
            revision.keep(entry)
        revision.replace([], joining)
        if self.request.rebuild:
            stale = {n for n in {e.making for e in staying} if self._must_renew(before, n)}
            renewed = [
                e for e in staying if e.footprint and (e.making in stale or not e.observation)
            ]
            revision.renew(renewed, self._look_again, self._damaged, before.spec)
