"""The catalog lists a mosaic's scenes, in parts, so that an update reads and writes only its own.

Scenes are sorted into parts by period and then by place. An index, which is in parts too, leads
from an id or a source to a scene's part. Parts are named by their checksums and never change. The
root, `catalog/scenes.json`, lists them and is written last, so a reader sees either the old catalog
or the new one.
"""

import json
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import date, datetime
from functools import cache
from typing import Any

from pydantic import TypeAdapter, ValidationError

from tilestream.io.storage.locations import filesystem, is_url, redact
from tilestream.model.errors import InputError
from tilestream.model.grid import EMPTY_WINDOW, Window, bounding_window
from tilestream.model.layer import chunk_of
from tilestream.model.overpass import overpass_from_id
from tilestream.mosaics.storage.catalog_keys import (
    NAME_DIGITS,
    STEP_DIGITS,
    index_rows,
    name_digest,
    names_of,
    row_from_hex,
    row_to_hex,
    scene_key,
    step_of,
)
from tilestream.mosaics.storage.partition import Partition
from tilestream.mosaics.storage.records import (
    CatalogRoot,
    ChunkKey,
    Format1Root,
    MosaicSpec,
    ObservationProvenance,
    Part,
    ScenePart,
    SceneRecord,
    digest,
    in_order,
)

CATALOG = "catalog/scenes.json"  # the key of the root
MAX_SCENES_PER_PART = 256
MAX_ROWS_PER_PART = 2048  # in a part of the index
REMOTE_READERS = 16  # threads that fetch parts

ReadFile = Callable[[str], bytes | None]  # from a key in the store; None if there is no such file


class MissingPartError(InputError):
    """A part of the catalog is missing. An update may have replaced it since the root was read."""


@dataclass(frozen=True)
class RevisedCatalog:
    """A catalog after its changes, ready to be committed.

    `added` has the content of each part that must be written, by its key in the store. `obsolete`
    has the keys of the stored parts that the new `root` no longer lists.
    """

    root: CatalogRoot
    added: dict[str, bytes]
    obsolete: set[str]


class Catalog:
    """A stored catalog, and the changes that are being made to it.

    Parts are read when they are first needed, with `read`. `put` and `remove` only collect changes
    in memory, and `revised` gives the files that follow from them.

    Attributes
    ----------
    root
        The root as it was read, without the changes.
    spec
        The mosaic's spec, which the root stores as `design`.
    format
        The format that the catalog is stored in. One of format 1 is cut into parts in memory, so
        its `root` is of format 2 all the same.
    """

    def __init__(self, root: CatalogRoot, read: ReadFile, location: str, format: int = 2) -> None:
        self.root = root
        self.spec = root.design
        self.format = format
        self._read = read
        self._location = location
        self._unwritten_parts: dict[str, bytes] = {}  # those made in memory from format 1

        self._scene_parts = {part.prefix: part for part in root.parts}
        self._loaded_scenes: dict[str, dict[str, SceneRecord]] = {}
        scene_counts = {part.prefix: part.count for part in root.parts}
        self._scenes = Partition(
            scene_counts,
            self._load_scenes,
            max_items=MAX_SCENES_PER_PART,
            min_prefix_length=STEP_DIGITS,  # so that a part has scenes of only one period
        )

        self._index_parts = {part.prefix: part for part in root.index}
        self._loaded_rows: dict[str, dict[str, str]] = {}
        row_counts = {part.prefix: part.count for part in root.index}
        self._index = Partition(row_counts, self._load_rows, max_items=MAX_ROWS_PER_PART)

        self.discard_changes()

    # Opening

    @classmethod
    def empty(cls, spec: MosaicSpec, location: str) -> "Catalog":
        """Return a catalog without scenes, for a new or rebuilt mosaic."""
        root = CatalogRoot(
            format=2,
            design=spec,
            kernels={},
            observations="keep",
            makings={},
            product={},
            parts=[],
            index=[],
        )
        return cls(root, read=lambda key: None, location=location)

    @classmethod
    def open(cls, read: ReadFile, location: str) -> "Catalog":
        """Open the catalog of the mosaic whose files `read` gives. Only the root is read."""
        where = redact(location)
        data = read(CATALOG)
        if data is None:
            raise InputError(f"{where} has no {CATALOG}, so it is not a mosaic")
        try:
            content = json.loads(data)
            stored_format = content["format"]
            if stored_format == 1:
                return cls._from_format_1(Format1Root.model_validate(content), location)
            if stored_format == 2:
                return cls(CatalogRoot.model_validate(content), read, location)
        except (ValueError, LookupError, TypeError) as error:
            raise InputError(f"{where} has a damaged {CATALOG}") from error
        raise InputError(f"{where} is in a later format; upgrade tilestream")

    @classmethod
    def at(cls, location: str) -> "Catalog":
        """Open the catalog of the mosaic at a path or URL, without taking its lock."""
        fs, folder = filesystem(location)

        def read(key: str) -> bytes | None:
            try:
                return bytes(fs.cat_file(f"{folder}/{key}"))
            except FileNotFoundError:
                return None

        return cls.open(read, location)

    @classmethod
    def _from_format_1(cls, old_root: Format1Root, location: str) -> "Catalog":
        """Convert a catalog of format 1 in memory. The next commit writes its parts."""
        converted = cls.empty(old_root.design, location)
        for scene in old_root.scenes:
            converted.put(scene.replaced(overpass=overpass_from_id(scene.id)))
        revised = converted.revised(kernels=old_root.kernels, has_first_chunks=True)
        catalog = cls(revised.root, revised.added.get, location, format=1)
        catalog._unwritten_parts = revised.added
        return catalog

    # Reading parts

    def _read_part(self, part: Part) -> bytes:
        """Read a part's file, and verify its checksum."""
        data = self._read(part.key)
        where = f"{redact(self._location)}/{part.key}"
        if data is None:
            raise MissingPartError(f"{where} is missing; restore it from a backup")
        if digest(data) != part.checksum:
            raise InputError(f"{where} is damaged; restore it from a backup")
        return data

    def _load_scenes(self, prefix: str) -> dict[str, SceneRecord]:
        """Return the scenes of a part by their keys. The part is read only once."""
        if prefix not in self._loaded_scenes:
            part = self._scene_parts[prefix]
            try:
                scenes = _scene_list_adapter().validate_json(self._read_part(part))
            except ValidationError as error:
                raise InputError(f"{redact(self._location)}/{part.key} is damaged") from error
            self._loaded_scenes[prefix] = {self._key(scene): scene for scene in scenes}
        return self._loaded_scenes[prefix]

    def _load_rows(self, prefix: str) -> dict[str, str]:
        """Return the stored, hexadecimal rows of a part of the index, by their binary digits."""
        if prefix not in self._loaded_rows:
            stored_rows = json.loads(self._read_part(self._index_parts[prefix]))
            self._loaded_rows[prefix] = {row_from_hex(row): row for row in stored_rows}
        return self._loaded_rows[prefix]

    def _prefetch(self, load: Callable[[str], object], prefixes: Iterable[str]) -> None:
        """Load several parts at once if they are remote, so that their requests overlap."""
        if is_url(self._location):
            with ThreadPoolExecutor(REMOTE_READERS, "tilestream") as threads:
                list(threads.map(load, set(prefixes)))

    def _key(self, scene: SceneRecord) -> str:
        return scene_key(scene, self.spec.calendar)

    # Finding scenes

    def scenes_named(self, names: Collection[str]) -> list[SceneRecord]:
        """Return the stored scenes whose id, source or acquisition is one of these, in order.

        Changes that have not been committed are not seen.
        """
        part_of_key = {key: self._scenes.part_of(key) or "" for key in self._indexed_keys(names)}
        self._prefetch(self._load_scenes, part_of_key.values())
        candidates = (self._load_scenes(prefix)[key] for key, prefix in part_of_key.items())
        # The index holds only digests, and two names may have the same one.
        name_set = set(names)
        return in_order(scene for scene in candidates if names_of(scene) & name_set)

    def _indexed_keys(self, names: Collection[str]) -> set[str]:
        """Return the keys of the scenes that the index lists under the digests of these names."""
        digests = {name_digest(name) for name in names}
        prefixes: set[str] = set()
        for digits in digests:
            prefixes.update(self._index.parts_matching(digits))
        self._prefetch(self._load_rows, prefixes)
        keys = set()
        for prefix in prefixes:
            for row in self._load_rows(prefix):
                if row[:NAME_DIGITS] in digests:
                    keys.add(row[NAME_DIGITS:])
        return keys

    def scenes(self, parts: Sequence[ScenePart] | None = None) -> list[SceneRecord]:
        """Return the scenes of some parts, or else of all, in order.

        The changes so far count: scenes that were removed are left out, and every scene that was
        put in is included, whichever part it belongs in.
        """
        if parts is None:
            parts = self.root.parts
        prefixes = [part.prefix for part in parts]
        self._prefetch(self._load_scenes, prefixes)
        by_key: dict[str, SceneRecord | None] = {}
        for prefix in prefixes:
            by_key.update(self._load_scenes(prefix))
        by_key.update(self._scene_changes)
        return in_order(scene for scene in by_key.values() if scene is not None)

    def scenes_under(self, chunks: Collection[ChunkKey]) -> dict[ChunkKey, list[SceneRecord]]:
        """Return the scenes that touch each of these chunks, in order, with the changes so far."""
        places_by_step: defaultdict[int, list[Window]] = defaultdict(list)  # counted in chunks
        for step, (row, col) in chunks:
            places_by_step[step].append(Window(row, col, height=1, width=1))
        nearby_parts = []
        for part in self.root.parts:
            if part.step in places_by_step and any(
                map(part.chunks.meets, places_by_step[part.step])
            ):
                nearby_parts.append(part)

        scenes_by_chunk: dict[ChunkKey, list[SceneRecord]] = {key: [] for key in sorted(chunks)}
        for scene in self.scenes(nearby_parts):
            for key in self.chunks_of(scene):
                if key in scenes_by_chunk:
                    scenes_by_chunk[key].append(scene)
        return scenes_by_chunk

    def chunks_of(self, scene: SceneRecord) -> list[ChunkKey]:
        """Return the chunks that a scene touches, in its period."""
        step = self.spec.calendar.step(scene.datetime)
        return [(step, chunk_of(window)) for window in scene.footprint]

    # Changing the catalog

    def discard_changes(self) -> None:
        """Forget every scene that was put in or removed, and every provenance that was added."""
        # Both are by key, with None for a removal, as a Partition takes them.
        self._scene_changes: dict[str, SceneRecord | None] = {}
        self._row_changes: dict[str, str | None] = {}
        self._provenances = dict(self.root.makings)

    def put(self, scene: SceneRecord) -> None:
        """Add a scene, or replace the record of one that keeps its source, time and footprint."""
        key = self._key(scene)
        self._scene_changes[key] = scene
        for row in index_rows(scene, key):
            self._row_changes[row] = row_to_hex(row)

    def remove(self, scene: SceneRecord) -> None:
        """Take a scene out of the catalog and its index."""
        key = self._key(scene)
        self._scene_changes[key] = None
        for row in index_rows(scene, key):
            self._row_changes[row] = None

    @property
    def is_changed(self) -> bool:
        """Whether any scene has been put in or removed."""
        return bool(self._scene_changes)

    def add_provenance(self, provenance: ObservationProvenance) -> str:
        """Add a provenance, and return the name by which the records of scenes refer to it."""
        self._provenances[provenance.name] = provenance
        return provenance.name

    def provenance(self, name: str) -> ObservationProvenance | None:
        """Return the provenance with a name, or None for a scene of format 1, which has none."""
        return self._provenances.get(name)

    def revised(self, **fields: Any) -> RevisedCatalog:
        """Return the catalog with its changes made, and with these fields of its root replaced.

        Nothing is written, and this catalog stays as it is. Provenances that no scene refers to
        any more are left out.
        """
        scene_parts, scene_files = self._revised_scene_parts()
        index_parts, index_files = self._revised_index_parts()
        files = self._unwritten_parts | scene_files | index_files

        # A scene of format 1 has no provenance, and an empty name for it.
        used_names = {name for part in scene_parts for name in part.makings if name}
        fields["makings"] = {name: self._provenances[name] for name in sorted(used_names)}
        fields["parts"] = sorted(scene_parts, key=lambda part: part.prefix)
        fields["index"] = sorted(index_parts, key=lambda part: part.prefix)
        fields["scenes"] = []  # the root lists scenes only when it is served over HTTP
        root = self.root.model_copy(update=fields)

        stored_keys = part_keys(self.root) - self._unwritten_parts.keys()
        needed_keys = part_keys(root)
        added = {key: files[key] for key in needed_keys - stored_keys}
        return RevisedCatalog(root, added, obsolete=stored_keys - needed_keys)

    def _revised_scene_parts(self) -> tuple[list[ScenePart], dict[str, bytes]]:
        """Return all the parts of scenes after the changes, and the files of the new ones."""
        changes = self._scenes.revised(self._scene_changes)
        parts = [part for part in self.root.parts if part.prefix not in changes.removed]
        files = {}
        for prefix, scenes_by_key in changes.added.items():
            scenes = in_order(scenes_by_key.values())
            data = _scene_list_adapter().dump_json(scenes, exclude_defaults=True)
            part = _summarise(prefix, digest(data), scenes)
            parts.append(part)
            files[part.key] = data
        return parts, files

    def _revised_index_parts(self) -> tuple[list[Part], dict[str, bytes]]:
        """Return all the parts of the index after the changes, and the files of the new ones."""
        changes = self._index.revised(self._row_changes)
        parts = [part for part in self.root.index if part.prefix not in changes.removed]
        files = {}
        for prefix, rows in changes.added.items():
            data = json.dumps(list(rows.values()), separators=(",", ":")).encode()
            part = Part(prefix=prefix, checksum=digest(data), count=len(rows))
            parts.append(part)
            files[part.key] = data
        return parts, files


@cache
def _scene_list_adapter() -> TypeAdapter[list[SceneRecord]]:
    """Return what reads and writes a part of scenes. It is built late, to keep imports short."""
    return TypeAdapter(list[SceneRecord])


def _summarise(prefix: str, checksum: str, scenes: Sequence[SceneRecord]) -> ScenePart:
    """Return the root's reference to a part that holds these scenes, which must be in order."""
    places = []  # counted in chunks
    for scene in scenes:
        places += [Window(*chunk_of(window), height=1, width=1) for window in scene.footprint]
    observations = [scene.observation for scene in scenes if scene.observation]
    return ScenePart(
        prefix=prefix,
        checksum=checksum,
        count=len(scenes),
        step=step_of(prefix),
        first=scenes[0].datetime,
        last=scenes[-1].datetime,
        chunks=bounding_window(places) if places else EMPTY_WINDOW,
        makings=sorted({scene.making for scene in scenes if scene.footprint}),
        observations=len(observations),
        observation_bytes=sum(observation.size for observation in observations),
    )


def part_keys(root: CatalogRoot) -> set[str]:
    """Return the keys in the store of all the parts that a root lists, with those of the index."""
    return {part.key for part in (*root.parts, *root.index)}


def has_undated_scenes(root: CatalogRoot) -> bool:
    """Return whether any of a mosaic's scenes has no date."""
    return any(part.first is None for part in root.parts)


def time_span(root: CatalogRoot) -> tuple[datetime, datetime] | None:
    """Return the times of a mosaic's first scene and of its last, or None if they are unknown."""
    if not root.parts or has_undated_scenes(root):
        return None
    first = min(part.first for part in root.parts if part.first)
    last = max(part.last for part in root.parts if part.last)
    return first, last


def period_starts(root: CatalogRoot) -> list[date]:
    """Return a mosaic's time axis: the first day of each period, up to that of its last scene.

    If the calendar has no start, its one period begins with the first scene. That has no first
    day, and the list is empty, if there is no scene or one has no date.
    """
    if root.design.start is None:
        times = time_span(root)
        return [times[0].date()] if times else []
    last_step = max((part.step for part in root.parts), default=0)
    calendar = root.design.calendar
    return [calendar.first_day(step) for step in range(last_step + 1)]


def read_whole(open_catalog: Callable[[], Catalog]) -> tuple[Catalog, list[SceneRecord]]:
    """Open a catalog and read all its scenes, without holding the mosaic's lock.

    An update may replace parts meanwhile, and the reading then starts again from the new root. A
    part that is missing although the root is unchanged raises MissingPartError.
    """
    catalog = open_catalog()
    while True:
        try:
            return catalog, catalog.scenes()
        except MissingPartError:
            earlier_root = catalog.root
            catalog = open_catalog()
            if catalog.root == earlier_root:
                raise
