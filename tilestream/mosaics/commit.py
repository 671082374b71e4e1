"""Has a revision's observations and chunks made, resuming what it can, and moves them in."""

from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import Any

from tilestream._version import __version__
from tilestream.engine.events import Stats
from tilestream.io.storage.store_keys import is_chunk
from tilestream.model.layer import chunk_of
from tilestream.mosaics.compute.work import Work
from tilestream.mosaics.compute.workers import ProgressListener, Workers
from tilestream.mosaics.designs import is_stale, newer_kernels
from tilestream.mosaics.notes import Note, NoteKind
from tilestream.mosaics.open_scenes import Sources
from tilestream.mosaics.revision import Revision
from tilestream.mosaics.storage.catalog import CATALOG, RevisedCatalog, part_keys, period_starts
from tilestream.mosaics.storage.metadata import STAC, stac_item, zarr_metadata_files
from tilestream.mosaics.storage.overviews import levels
from tilestream.mosaics.storage.records import (
    CatalogRoot,
    ChunkKey,
    Observation,
    ObservationPolicy,
    SceneRecord,
    digest,
)
from tilestream.mosaics.storage.staging import StagingBase
from tilestream.mosaics.storage.store import Store

Under = Mapping[ChunkKey, Sequence[SceneRecord]]


class Commit:
    """The second half of an attempt. It is the journal of its own work.

    With `is_whole`, the revision has a new catalog, and whatever else the store holds is to go.
    """

    def __init__(
        self,
        store: Store,
        sources: Sources,
        revision: Revision,
        policy: ObservationPolicy,
        is_whole: bool,
    ) -> None:
        self.said: list[Note] = []  # what the recipe said while it ran
        self._store = store
        self._sources = sources
        self._revision = revision
        self._policy = policy
        self._is_whole = is_whole
        self._design = revision.catalog.spec
        self._before = store.catalog.root if store.catalog else None
        self._after = self._before
        self._fingerprints: dict[str | ChunkKey, str] = {}
        self._observations: dict[str, Observation] = {}

    @property
    def is_needed(self) -> bool:
        if not self._before or self._is_whole or self._store.dirty_chunks is not None:
            return True
        return self._revision.catalog.is_changed or self._policy != self._before.observations

    def run(self, under: Under, workers: Workers, progress: ProgressListener) -> Stats:
        revision, span = self._revision, self._sources.setup.timeline.span
        of_levels = range(len(levels(self._design.grid)))
        work = Work(self._design, of_levels, list(revision.to_store.values()), under)
        self._take_fingerprints(work, workers.device)
        left = self._resumed(work)
        with ThreadPoolExecutor(1, "tilestream") as aside:  # no document needs an observation
            describing = aside.submit(lambda: self._documents(self._revised().root))
            stats, said = workers.perform(left, self, progress)
        documents = describing.result()
        stats.resumed_tiles = len(left.staged)
        stats.tiles += len(left.staged)
        scenes = work.scenes
        self.said = [
            Note(scenes[source], NoteKind.FREE_TEXT, f"{scenes[source].id}: {text}")
            for source, text in said
        ]

        for source, observation in self._observations.items():
            revision.stored(source, observation)
        with span("write", "the store"):
            revised = self._revised()
            obsolete = self._obsolete(revised, documents)
            self._store.commit(revised, documents, None if self._is_whole else under, obsolete)
        self._after = revised.root
        stats.observation_bytes = sum(part.observation_bytes for part in revised.root.parts)
        stats.observations_over_composites = self._weigh(work.with_observations(self._observations))
        return stats

    def _take_fingerprints(self, work: Work, device: str) -> None:
        """A step's fingerprint is equal wherever it would stage the same files."""
        versions = [(each.kernel.name, each.kernel.version) for each in self._sources.reducers]
        common = digest(repr((__version__, device, versions)) + work.spec.model_dump_json())
        for entry in work.to_observe:
            facts = common, entry.id, entry.identity, entry.making, entry.footprint
            self._fingerprints[entry.source] = digest(repr(facts))
        base = self._store.staging.base.name
        for key, entries in work.chunks.items():
            scenes = [(entry.identity, entry.making, entry.overpass) for entry in entries]
            self._fingerprints[key] = digest(repr((common, base, key, scenes)))

    def _resumed(self, work: Work) -> Work:
        """What is left of the work, after that which an earlier attempt has staged."""
        done = self._store.resume(set(self._fingerprints.values()))
        for entry in work.to_observe:
            record = done.get(self._fingerprints[entry.source])
            if record:
                self._observations[entry.source] = Observation.model_validate(record)
        staged = {key for key in work.chunks if self._fingerprints[key] in done}
        chunks = {key: entries for key, entries in work.chunks.items() if key not in staged}
        return replace(work, chunks=chunks, staged=staged).with_observations(self._observations)

    def observed(self, source: str, observation: Observation) -> None:
        self._observations[source] = observation
        self._store.record_step(self._fingerprints[source], [observation.key], dict(observation))

    def composited(self, chunk: ChunkKey, files: Sequence[str]) -> None:
        self._store.record_step(self._fingerprints[chunk], files)

    def _revised(self) -> RevisedCatalog:
        before, revision = self._before, self._revision
        fields: dict[str, Any] = {"observations": self._policy}
        if revision.products:
            fields["product"] = revision.products[-1].product
        elif before:
            fields["product"] = before.product
        revised = revision.catalog.revised(**fields)

        root = revised.root
        used = [*self._sources.resampling, *(each.kernel for each in self._sources.reducers)]
        kernels = {kernel.name: kernel.version for kernel in used}
        for making in root.makings.values():
            kernels |= making.kernels
        if before and not self._is_whole:  # chunks that were not touched keep the older versions
            reducers = {each.kernel.name for each in self._sources.reducers}
            for name, version in before.kernels.items():
                if name in reducers or root.has_first_chunks:
                    kernels[name] = version
        kernels = dict(sorted(kernels.items()))
        return replace(revised, root=root.model_copy(update={"kernels": kernels}))

    def _documents(self, root: CatalogRoot) -> dict[str, bytes]:
        """The STAC item, and the Zarr metadata unless that stays as it is."""
        layers = self._sources.composite(self._design.grid).layers
        documents = {STAC: stac_item(root, layers)}
        catalog = self._store.catalog
        if (
            catalog
            and catalog.format == root.format
            and self._store.staging.base is StagingBase.SETTLED
        ):
            before = catalog.root
            if (period_starts(before), before.kernels) == (period_starts(root), root.kernels):
                return documents
        return zarr_metadata_files(root, layers) | documents

    def _obsolete(self, revised: RevisedCatalog, documents: Mapping[str, bytes]) -> set[str]:
        """The files to remove. After a rebuild or a crash, the store is searched for them."""
        store = self._store
        if not store.catalog or store.staging.base is StagingBase.SETTLED:
            return revised.obsolete | self._revision.obsolete
        scenes = self._revision.catalog.scenes()
        needed = {CATALOG, *documents, *store.staging.sizes, *part_keys(revised.root)}
        needed |= {entry.observation.key for entry in scenes if entry.observation}
        return {key for key in store.files() - needed if self._is_whole or not is_chunk(key)}

    def _weigh(self, work: Work) -> float:
        """The bytes of the observations under the chunks that were written, over those chunks'."""
        observed = 0.0
        for entry in work.scenes.values():
            if entry.observation:
                step = self._design.calendar.step(entry.datetime)
                within = [w for w in entry.footprint if (step, chunk_of(w)) in work.chunks]
                share = sum(w.size for w in within) / sum(w.size for w in entry.footprint)
                observed += share * entry.observation.size
        composited = sum(size for key, size in self._store.staging.sizes.items() if is_chunk(key))
        return observed / composited if composited else 0.0

    def advice(self) -> list[str]:
        """Warnings that the mosaic is not all as a new one would be."""
        root, sources = self._after, self._sources
        assert root
        warnings = []
        versions = [root.kernels, *(making.kernels for making in root.makings.values())]
        newer = sorted({name for each in versions for name in newer_kernels(each, sources)})
        if newer:
            warnings.append(
                f"{', '.join(newer)} has changed since parts of the mosaic were made; --rebuild "
                "makes them again"
            )
        elif root.has_first_chunks:
            warnings.append(
                "parts of the mosaic are from format 1, which needs its scenes and counts the "
                "overlap of one pass twice; --rebuild makes them again"
            )
        elif any(is_stale(making, sources) for making in root.makings.values()):
            warnings.append(
                "some observations were made with another recipe or other settings; --rebuild "
                "makes them again, if their scenes are in place or are given with it"
            )
        return warnings + self._mixed_products()

    def _mixed_products(self) -> list[str]:
        products = self._revision.products
        known = self._before.product if self._before else {}
        for entry in products:
            names = sorted(n for n in known.keys() & entry.product if known[n] != entry.product[n])
            if names:
                theirs = " ".join(f"{name}={entry.product[name]}" for name in names)
                others = " ".join(f"{name}={known[name]}" for name in names)
                return [
                    f"{entry.id} was made with {theirs}, and other products of the mosaic with "
                    f"{others}; to have them alike, make them again and use --rebuild"
                ]
            known = entry.product
        return []
