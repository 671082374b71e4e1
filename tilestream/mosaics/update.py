"""One call of `mosaic`: survey the scenes, revise the catalog, compute what changed, commit."""

import re
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, field
from hashlib import sha256
from typing import Any

from tilestream._version import __version__
from tilestream.engine.events import Progress, Stats
from tilestream.engine.findings import Findings
from tilestream.io.locations import is_url, shown
from tilestream.io.scenes import import_reader
from tilestream.io.writer import holds
from tilestream.model.errors import InputError, SceneError
from tilestream.mosaics import revision
from tilestream.mosaics.catalog import Catalog, Entry, in_order
from tilestream.mosaics.chunks import Chunks
from tilestream.mosaics.compute import Work
from tilestream.mosaics.documents import STAC, metadata, stac_item
from tilestream.mosaics.request import READING, Request, absolute
from tilestream.mosaics.revision import Arrival
from tilestream.mosaics.sharing import on_devices
from tilestream.mosaics.sources import Sources
from tilestream.mosaics.store import Store


@dataclass
class Update:
    """With `skip`, a new scene that is at fault goes to `skipped`, and the rest go on."""

    request: Request
    remove: Sequence[str] = ()
    skip: bool = False
    cluster: str | None = None
    progress: Callable[[Progress], object] = id
    may_be_empty: bool = False  # whether a new mosaic may start with scenes outside its bounds

    stats: Stats = field(default_factory=Stats)
    warnings: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)  # each begins with a scene's id or source
    skipped: dict[str, str] = field(default_factory=dict)
    changed: bool = False

    def run(self, scenes: Iterable[Any], store: Store) -> None:
        addresses = {shown(address): address for address in map(absolute, scenes)}
        for source in addresses:
            if holds(store.location, source):
                raise InputError(f"{shown(store.location)} holds an input; choose another output")
            import_reader(source)
        self._options = dict(self.request.options, settings=self.request.settings)
        with store, ExitStack() as stack:
            self._store, self._sources = store, self._begin(store, bool(addresses), stack)
            self._sources.addresses = addresses
            began = time.perf_counter()
            self._findings = Findings()
            with self._sources.setup.timeline.span("read", "the scenes' footprints"):
                arrivals = self._survey(sorted(addresses))
            while True:
                try:
                    self._attempt([a for a in arrivals if a.entry.source not in self.skipped])
                    break
                except SceneError as error:
                    self._set_aside(error, {arrival.entry.source for arrival in arrivals})
        self.warnings += [f"skipped {reason}" for reason in self.skipped.values()]
        self._sources.setup.stop_clock(self.stats, began)

    def _begin(self, store: Store, has_scenes: bool, stack: ExitStack) -> Sources:
        where, request = shown(store.location), self.request
        if store.catalog and (conflicts := request.conflicts(store.catalog.design)):
            raise InputError(
                f"{where} was made with {'; '.join(conflicts)}. Leave out what differs, choose "
                "another output, or use --overwrite with all the scenes"
            )
        if not store.catalog:
            if not has_scenes:
                raise InputError(f"{where} is not a mosaic yet; name its scenes")
            if request.zarr_format not in (None, 2, 3):
                raise InputError(f"zarr_format={request.zarr_format} is not 2 or 3")
            request.place()
        method = store.catalog.design if store.catalog else request.method()
        request.calendar(method.period)
        # A cluster's workers have the devices; this process only plans.
        own = {k: v for k, v in self._options.items() if k != "device" or not self.cluster}
        return Sources(method, own, stack)

    def _set_aside(self, error: SceneError, given: set[str]) -> None:
        held = {e.source: e for e in self._store.catalog.scenes} if self._store.catalog else {}
        if error.scene not in given - self.skipped.keys() and error.scene in held:
            raise SceneError(
                error.scene,
                f"{error}. This update needs that scene of the mosaic: restore it, give it again "
                f"if it was reprocessed, or take it out with --remove {held[error.scene].id}",
            ) from error
        if not self.skip or error.scene in self.skipped:
            raise error
        self.skipped[error.scene] = str(error)

    def _survey(self, given: Sequence[str]) -> list[Arrival]:
        sources, catalog, reading = self._sources, self._store.catalog, self.request.reading
        crs = catalog.design.crs if catalog else self.request.place()[0]
        readings = {e.source: e.reading for e in catalog.scenes} if catalog else {}
        for source in given:
            try:
                if not sources.variables:
                    sources.discover(source, reading, "recipe" in self.request.options)
            except SceneError as error:
                self._set_aside(error, {*given})

        def look(source: str) -> Arrival | SceneError:
            try:
                return revision.survey(sources, source, reading or readings.get(source, {}), crs)
            except SceneError as error:
                return error

        arrivals, left = [], [source for source in given if source not in self.skipped]
        threads = ThreadPoolExecutor(8 if any(map(is_url, left)) else 1, "tilestream")
        try:
            for found in threads.map(look, left):
                if isinstance(found, SceneError):
                    self._set_aside(found, {*given})
                else:
                    arrivals.append(found)
        finally:
            threads.shutdown(cancel_futures=True)
        return arrivals

    def _revised(self, arrivals: Sequence[Arrival]) -> tuple[Catalog, list[Entry]]:
        """The next catalog, and the scenes whose footprints must be computed again."""
        before, sources = self._store.catalog, self._sources
        notes = self.notes = []
        held = before.scenes if before else []
        kept = revision.without(held, self.remove, self._store.unsettled is not None)
        gone = {entry.source for entry in held} - {entry.source for entry in kept}
        arrivals = [arrival for arrival in arrivals if arrival.entry.source not in gone]
        known = {(entry.source, entry.identity) for entry in kept}
        # A scene that is held may be given by a second name too, as a MODIS pair is.
        same = {a.entry.identity for a in arrivals if (a.entry.source, a.entry.identity) in known}
        arrivals = [arrival for arrival in arrivals if arrival.entry.identity not in same]
        staying, joining = revision.latest_versions(kept, arrivals, notes)
        if not (before or joining):
            raise InputError(f"no scene can be used: {next(iter(self.skipped.values()))}")
        design = before.design if before else revision.design_for(self.request, sources, joining)
        entries = in_order([*staying, *(revision.placed(a, design, notes) for a in joining)])
        if not (before or self.may_be_empty or any(entry.footprint for entry in entries)):
            raise InputError("no scene lies within the bounds; they are in the units of the CRS")

        used = before.kernels if before else {}
        kernels = {name: sources.setup.registry[name].version for name in used} | sources.kernels
        changes = revision.differences(held, entries)
        if revised := [name for name in used if used[name] != kernels[name]]:
            notes.append(f"{', '.join(revised)} has changed, so the whole mosaic is made again")
            changes += entries
        kernels |= {name: n for arrival in joining for name, n in arrival.kernels.items()}
        said = [(a.entry, text) for a in joining for text in a.warnings]
        said += [(a.entry, text) for a in joining for text in notes if text.startswith(a.entry.id)]
        self.warnings = _condensed(said) + [n for n in notes if n not in {t for _, t in said}]
        about = {"design": design, "kernels": dict(sorted(kernels.items())), "scenes": entries}
        return Catalog.model_construct(format=1, **about), changes  # type: ignore[arg-type]

    def _attempt(self, arrivals: Sequence[Arrival]) -> None:
        store, sources, before = self._store, self._sources, self._store.catalog
        catalog, changes = self._revised(arrivals)
        design, unsettled = catalog.design, store.unsettled is not None
        if before and not (changes or unsettled) and before.scenes == catalog.scenes:
            return
        regions = revision.regions_under(changes, design, store.unsettled or {})
        work = Work(design, regions, revision.scenes_under(catalog, regions))
        marks = self._fingerprints(work, catalog)
        resumed = store.resume({*marks.values()})
        layers = sources.composite(design.grid).layers
        chunks = Chunks(store, layers, design.zarr_format, regions, marks)
        shapes = [(each.times, each.kernels) for each in (before, catalog) if each]
        reshaped = unsettled or not before or shapes[0] != shapes[1]
        remote, span = is_url(store.location), sources.setup.timeline.span
        with ThreadPoolExecutor(sources.setup.threads(remote), "tilestream") as threads:
            described = threads.submit(metadata(catalog, layers) if reshaped else dict)
            item = threads.submit(stac_item, catalog, layers)
            left = [key for key in regions if marks[key] not in resumed]
            self._compute(work.part(left), chunks, catalog)
            with span("write", "overviews"):
                chunks.update_overviews(threads)
            documents = {**described.result(), STAC: item.result()}
        with span("write", "the store"):
            store.commit(catalog, documents, regions)
        self.stats.resumed_tiles, self.changed = len(resumed), True
        self.stats.tiles += len(resumed)

    def _compute(self, work: Work, chunks: Chunks, catalog: Catalog) -> None:
        sources = self._sources
        if self.cluster:
            from tilestream.mosaics.cluster import spread

            options = {
                k: v for k, v in self._options.items() if k not in (*READING, "recipe", "trace")
            }
            self.stats, said = spread(
                self.cluster,
                work,
                options,
                sources.addresses,
                chunks,
                self.progress,
                sources.setup.timeline,
            )
        else:
            remote = is_url(self._store.location)
            self.stats, said = on_devices(
                work, sources, chunks, self.progress, self._findings, remote
            )
        entries = {entry.source: entry for entry in catalog.scenes}
        self.warnings += _condensed([(entries[s], f"{entries[s].id}: {text}") for s, text in said])

    def _fingerprints(self, work: Work, catalog: Catalog) -> dict[Any, str]:
        """Equal where a region would be staged alike."""
        store, maker = self._store, self.cluster or self._sources.setup.maker
        state = store.catalog is None, store.unsettled is None
        common = repr((__version__, maker, state, catalog.kernels)) + work.design.model_dump_json()
        digest = sha256(common.encode()).hexdigest()
        return {
            key: sha256(repr((digest, key, window, marks)).encode()).hexdigest()[:24]
            for key, window in work.regions.items()
            for marks in [[entry.identity for entry in work.scenes[key]]]
        }


def _condensed(said: Iterable[tuple[Entry, str]]) -> list[str]:
    """Once for all the scenes that it is said of, though their names and numbers differ."""
    alike: defaultdict[str, list[str]] = defaultdict(list)
    for entry, text in said:
        alike[re.sub(r"[\d.]+", "", text.replace(entry.source, "").replace(entry.id, ""))].append(
            text
        )
    return [
        first + (f" (and likewise for {len(rest)} more)" if {*rest} - {first} else "")
        for first, *rest in alike.values()
    ]
