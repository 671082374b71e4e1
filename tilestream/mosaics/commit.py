"""A commit has a revision's observations and chunks computed, and moves them into the mosaic."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

from tilestream._version import __version__
from tilestream.engine.events import Stats
from tilestream.io.storage.store_keys import is_chunk
from tilestream.model.layer import chunk_of
from tilestream.mosaics.compute.work import SceneWarnings, Work
from tilestream.mosaics.compute.workers import ProgressListener, Workers
from tilestream.mosaics.notes import Note, NoteKind
from tilestream.mosaics.revision import Revision, ScenesByChunk
from tilestream.mosaics.scenes.sources import Sources
from tilestream.mosaics.staleness import mixed_products_warning, stale_parts_warning
from tilestream.mosaics.storage.catalog import CATALOG, RevisedCatalog, part_keys, period_starts
from tilestream.mosaics.storage.metadata import STAC, stac_item, zarr_metadata_files
from tilestream.mosaics.storage.overviews import levels
from tilestream.mosaics.storage.records import (
    CatalogRoot,
    ChunkKey,
    Observation,
    ObservationPolicy,
    digest,
)
from tilestream.mosaics.storage.staging import StagingBase
from tilestream.mosaics.storage.store import Store


class Commit:
    """The second half of an attempt at an update, which computes and writes what a revision needs.

    It is also the `Journal` of that work, and passes each finished step on to the store, so that a
    later attempt can resume after it.

    Parameters
    ----------
    policy
        Whether the mosaic is to store the observations of new scenes from now on.
    replaces_all
        Whether the revision has a new catalog, so that whatever else the store holds is to go.

    Attributes
    ----------
    notes
        The warnings that the recipe gave while it ran.
    """

    def __init__(
        self,
        store: Store,
        sources: Sources,
        revision: Revision,
        policy: ObservationPolicy,
        replaces_all: bool,
    ) -> None:
        self.notes: list[Note] = []
        self._store = store
        self._sources = sources
        self._revision = revision
        self._policy = policy
        self._replaces_all = replaces_all
        self._spec = revision.catalog.spec
        self._old_root = store.catalog.root if store.catalog else None
        self._new_root: CatalogRoot | None = None  # once it has been committed
        self._fingerprints: dict[str | ChunkKey, str] = {}  # of each step, by source or by chunk
        self._observations: dict[str, Observation] = {}  # those that are staged, by source

    @property
    def is_needed(self) -> bool:
        """Whether there is anything to write. If not, the mosaic is up to date."""
        if self._old_root is None or self._replaces_all:
            return True
        if self._store.dirty_chunks is not None:  # the last update was cut short
            return True
        return self._revision.catalog.is_changed or self._policy != self._old_root.observations

    def run(
        self, scenes_by_chunk: ScenesByChunk, workers: Workers, progress: ProgressListener
    ) -> Stats:
        """Make the revision's observations, composite these chunks, and move all of it in."""
        work = Work(
            self._spec,
            levels=range(len(levels(self._spec.grid))),
            to_observe=list(self._revision.to_store.values()),
            chunks=scenes_by_chunk,
        )
        self._take_fingerprints(work, workers.device)
        remaining = self._resume(work)

        # The metadata does not depend on any observation, so it can be made meanwhile.
        with ThreadPoolExecutor(1, "tilestream") as thread:
            metadata = thread.submit(self._metadata_files)
            stats, scene_warnings = workers.perform(remaining, self, progress)
        documents = metadata.result()
        self.notes = _as_notes(scene_warnings, work)

        for source, observation in self._observations.items():
            self._revision.record_observation(source, observation)
        with self._sources.setup.timeline.span("write", "the store"):
            catalog = self._revised_catalog()
            obsolete = self._obsolete_files(catalog, documents)
            changed_chunks = None if self._replaces_all else scenes_by_chunk
            self._store.commit(catalog, documents, changed_chunks, obsolete)
        self._new_root = catalog.root

        stats.resumed_tiles = len(remaining.staged)
        stats.tiles += len(remaining.staged)
        stats.observation_bytes = sum(part.observation_bytes for part in catalog.root.parts)
        stats.observations_over_composites = self._observations_over_composites(work)
        return stats

    def warnings(self) -> list[str]:
        """Return warnings that the mosaic, as it now stands, is not all as a new one would be."""
        root = self._new_root or self._old_root
        assert root
        earlier_settings = self._old_root.product if self._old_root else {}
        warnings = (
            stale_parts_warning(root, self._sources),
            mixed_products_warning(self._revision.products, earlier_settings),
        )
        return [warning for warning in warnings if warning]

    # The journal

    def _take_fingerprints(self, work: Work, device: str) -> None:
        """Give each step of the work a fingerprint: a digest of all that its files depend on.

        An interrupted run leaves them in the store's journal, so their make-up must not change.
        """
        kernels = [reducer.kernel for reducer in self._sources.reducers]
        reducer_versions = [(kernel.name, kernel.version) for kernel in kernels]
        common = digest(repr((__version__, device, reducer_versions)) + work.spec.model_dump_json())
        for record in work.to_observe:
            facts = (common, record.id, record.identity, record.making, record.footprint)
            self._fingerprints[record.source] = digest(repr(facts))
        base = self._store.staging.base.name
        for key, records in work.chunks.items():
            scenes = [(record.identity, record.making, record.overpass) for record in records]
            self._fingerprints[key] = digest(repr((common, base, key, scenes)))

    def _resume(self, work: Work) -> Work:
        """Take over the steps that an earlier attempt has staged, and return the remaining work."""
        results = self._store.resume(set(self._fingerprints.values()))
        for record in work.to_observe:
            result = results.get(self._fingerprints[record.source])
            if result:
                self._observations[record.source] = Observation.model_validate(result)
        staged = {key for key in work.chunks if self._fingerprints[key] in results}
        chunks = {key: records for key, records in work.chunks.items() if key not in staged}
        return replace(work, chunks=chunks, staged=staged).with_observations(self._observations)

    def observed(self, source: str, observation: Observation) -> None:
        """Record that a scene's observation has been staged."""
        self._observations[source] = observation
        self._store.record_step(self._fingerprints[source], [observation.key], dict(observation))

    def composited(self, chunk: ChunkKey, files: Sequence[str]) -> None:
        """Record that a chunk's files have been staged."""
        self._store.record_step(self._fingerprints[chunk], files)

    # What is written beside the observations and the chunks

    def _revised_catalog(self) -> RevisedCatalog:
        """Return the catalog with the revision's changes so far, and with its root filled in."""
        if self._revision.products:
            product_settings = self._revision.products[-1].product
        elif self._old_root:  # this update reads no product, so the last one's settings stay
            product_settings = self._old_root.product
        else:
            product_settings = {}
        catalog = self._revision.catalog.revised(
            observations=self._policy, product=product_settings
        )
        root = catalog.root.model_copy(update={"kernels": self._kernel_versions(catalog.root)})
        return replace(catalog, root=root)

    def _kernel_versions(self, new_root: CatalogRoot) -> dict[str, int]:
        """Return the version of each kernel that the mosaic is made with, sorted by name."""
        reducer_kernels = [reducer.kernel for reducer in self._sources.reducers]
        versions = {
            kernel.name: kernel.version for kernel in (*self._sources.resamplers, *reducer_kernels)
        }
        for provenance in new_root.makings.values():
            versions |= provenance.kernels

        # The chunks that were not touched still come from the old reducers. Those of format 1 have
        # no provenances, so the root is the only record of their other kernels too.
        if self._old_root and not self._replaces_all:
            reducer_names = {kernel.name for kernel in reducer_kernels}
            for name, version in self._old_root.kernels.items():
                if name in reducer_names or new_root.has_first_chunks:
                    versions[name] = version
        return dict(sorted(versions.items()))

    def _metadata_files(self) -> dict[str, bytes]:
        """Return the STAC item by its key, and the Zarr metadata unless that stays as it is."""
        root = self._revised_catalog().root
        layers = self._sources.composite(self._spec.grid).layers
        stac_files = {STAC: stac_item(root, layers)}
        if self._is_zarr_metadata_current(root):
            return stac_files
        return zarr_metadata_files(root, layers) | stac_files

    def _is_zarr_metadata_current(self, new_root: CatalogRoot) -> bool:
        """Return whether the mosaic's stored Zarr metadata also describes it after the update."""
        old_catalog = self._store.catalog
        if old_catalog is None or old_catalog.format != new_root.format:
            return False
        if self._store.staging.base is not StagingBase.SETTLED:
            return False
        old_root = old_catalog.root
        has_same_periods = period_starts(old_root) == period_starts(new_root)
        return has_same_periods and old_root.kernels == new_root.kernels

    def _obsolete_files(self, catalog: RevisedCatalog, documents: Mapping[str, bytes]) -> set[str]:
        """Return the keys of the files that the mosaic no longer needs.

        An ordinary update knows them. In a rebuild, or after a crash, the store is searched.
        """
        store = self._store
        if store.catalog is None or store.staging.base is StagingBase.SETTLED:
            # Nothing is left over from an earlier state, so the revision knows every file.
            return catalog.obsolete | self._revision.obsolete_observations

        needed = {CATALOG, *documents, *store.staging.sizes, *part_keys(catalog.root)}
        for record in self._revision.catalog.scenes():
            if record.observation:
                needed.add(record.observation.key)
        unlisted = store.files() - needed
        if self._replaces_all:
            return unlisted
        return {key for key in unlisted if not is_chunk(key)}  # chunks that were not touched stay

    def _observations_over_composites(self, work: Work) -> float:
        """Return how many times larger than the written chunks the observations under them are.

        An observation counts by the share of its footprint that lies in those chunks. The result is
        zero if no chunk was written.
        """
        observation_bytes = 0.0
        for record in work.scenes.values():
            observation = self._observations.get(record.source, record.observation)
            if observation is None:
                continue
            step = self._spec.calendar.step(record.datetime)
            all_pixels = sum(window.size for window in record.footprint)
            written_pixels = sum(
                window.size
                for window in record.footprint
                if (step, chunk_of(window)) in work.chunks
            )
            observation_bytes += written_pixels / all_pixels * observation.size

        staged_sizes = self._store.staging.sizes
        composite_bytes = sum(size for key, size in staged_sizes.items() if is_chunk(key))
        return observation_bytes / composite_bytes if composite_bytes else 0.0


def _as_notes(scene_warnings: SceneWarnings, work: Work) -> list[Note]:
    """Turn the warnings that the recipe gave during some work into notes that name their scenes."""
    records = work.scenes
    notes = []
    for source, text in scene_warnings:
        record = records[source]
        notes.append(Note(record, NoteKind.FREE_TEXT, f"{record.id}: {text}"))
    return notes
