"""A mosaic's catalog of scenes, in parts, so that an update reads and writes only its own.

Scenes are sorted into parts by period and then by place. An index leads from an id or a source to
a scene's part. Parts are named by their checksums and never change. `catalog/scenes.json` lists
them and is written last, so a reader sees either the old catalog or the new one.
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
from tilestream.model.grid import NOTHING, Window, bounding
from tilestream.model.layer import chunk_of
from tilestream.model.overpass import overpass_from_id
from tilestream.mosaics.storage.partition import Partition
from tilestream.mosaics.storage.records import (
    ChunkKey,
    FirstFormat,
    Making,
    MosaicSpec,
    Part,
    Root,
    ScenePart,
    SceneRecord,
    digest,
    in_order,
)

CATALOG = "catalog/scenes.json"
MOST_SCENES = 256  # in a part
MOST_ROWS = 2048  # in a part of the index
# A scene's key is its period, its first chunk and a digest. A row of the index is the digest of a
# name, followed by the key of a scene that goes by that name. These are their binary digits.
STEP_DIGITS, CHUNK_DIGITS, SCENE_DIGITS, NAME_DIGITS = 16, 12, 48, 48
ROW_DIGITS = NAME_DIGITS + STEP_DIGITS + 2 * CHUNK_DIGITS + SCENE_DIGITS

ReadFile = Callable[[str], bytes | None]  # from a key in the store; None if there is no such file


class MissingPartError(InputError):
    """A part is not there. An update may have replaced it since the root was read."""


@cache
def _entries() -> TypeAdapter[list[SceneRecord]]:
    return TypeAdapter(list[SceneRecord])


def _binary(text: str, digits: int) -> str:
    return f"{int(digest(text, digits // 4), 16):0{digits}b}"


def _names(entry: SceneRecord) -> set[str]:
    return {entry.id, entry.source, entry.lineage[0]}


@dataclass(frozen=True)
class Revised:
    """A catalog after its changes, with the parts that it adds and those that it no longer uses."""

    root: Root
    added: dict[str, bytes]
    obsolete: set[str]


class Catalog:
    """A stored catalog, and the changes that are being made to it.

    `format` is the one that it is stored in. One of format 1 is cut into parts in memory.
    """

    def __init__(self, root: Root, read: ReadFile, location: str, format: int = 2) -> None:
        self.root = root
        self.design = root.design
        self.format = format
        self._read = read
        self._location = location
        self._unwritten: dict[str, bytes] = {}
        self._parts = {part.prefix: part for part in root.parts}
        self._index_parts = {part.prefix: part for part in root.index}
        self._loaded_scenes: dict[str, dict[str, SceneRecord]] = {}
        self._loaded_rows: dict[str, dict[str, str]] = {}
        counts = {part.prefix: part.count for part in root.parts}
        self._scenes = Partition(counts, self._load_scenes, MOST_SCENES, STEP_DIGITS)
        counts = {part.prefix: part.count for part in root.index}
        self._index = Partition(counts, self._load_rows, MOST_ROWS)
        self.discard_changes()

    @classmethod
    def empty(cls, design: MosaicSpec, location: str) -> "Catalog":
        nothing: dict[str, Any] = {"kernels": {}, "makings": {}, "product": {}}
        root = Root(format=2, design=design, observations="keep", parts=[], index=[], **nothing)
        return cls(root, lambda key: None, location)

    @classmethod
    def open(cls, read: ReadFile, location: str) -> "Catalog":
        where = redact(location)
        data = read(CATALOG)
        if data is None:
            raise InputError(f"{where} has no {CATALOG}, so it is not a mosaic")
        try:
            content = json.loads(data)
            stated = content["format"]
            if stated == 1:
                return cls._from_first_format(FirstFormat.model_validate(content), location)
            if stated == 2:
                return cls(Root.model_validate(content), read, location)
        except (ValueError, LookupError, TypeError) as error:
            raise InputError(f"{where} has a damaged {CATALOG}") from error
        raise InputError(f"{where} is in a later format; upgrade tilestream")

    @classmethod
    def at(cls, location: str) -> "Catalog":
        fs, folder = filesystem(location)

        def read(key: str) -> bytes | None:
            try:
                return bytes(fs.cat_file(f"{folder}/{key}"))
            except FileNotFoundError:
                return None

        return cls.open(read, location)

    @classmethod
    def _from_first_format(cls, record: FirstFormat, location: str) -> "Catalog":
        building = cls.empty(record.design, location)
        for entry in record.scenes:
            building.put(entry.changed(overpass=overpass_from_id(entry.id)))
        revised = building.revised(kernels=record.kernels, has_first_chunks=True)
        catalog = cls(revised.root, revised.added.get, location, format=1)
        catalog._unwritten = revised.added
        return catalog

    def _content(self, part: Part) -> bytes:
        data = self._read(part.key)
        where = f"{redact(self._location)}/{part.key}"
        if data is None:
            raise MissingPartError(f"{where} is missing; restore it from a backup")
        if digest(data) != part.checksum:
            raise InputError(f"{where} is damaged; restore it from a backup")
        return data

    def _load_scenes(self, prefix: str) -> dict[str, SceneRecord]:
        if prefix not in self._loaded_scenes:
            part = self._parts[prefix]
            try:
                entries = _entries().validate_json(self._content(part))
            except ValidationError as error:
                raise InputError(f"{redact(self._location)}/{part.key} is damaged") from error
            self._loaded_scenes[prefix] = {self._key(entry): entry for entry in entries}
        return self._loaded_scenes[prefix]

    def _load_rows(self, prefix: str) -> dict[str, str]:
        """Each row of the index by its binary digits. It is stored in hexadecimal ones."""
        if prefix not in self._loaded_rows:
            rows = json.loads(self._content(self._index_parts[prefix]))
            self._loaded_rows[prefix] = {f"{int(row, 16):0{ROW_DIGITS}b}": row for row in rows}
        return self._loaded_rows[prefix]

    def _load_all(self, load: Callable[[str], object], prefixes: Iterable[str]) -> None:
        """Asks for several remote parts at once."""
        if is_url(self._location):
            with ThreadPoolExecutor(16, "tilestream") as threads:
                list(threads.map(load, set(prefixes)))

    def _key(self, entry: SceneRecord) -> str:
        """Interleaving a chunk's row and column keeps the scenes of a part near one another."""
        row, col = chunk_of(entry.footprint[0]) if entry.footprint else (0, 0)
        digits = zip(f"{row:0{CHUNK_DIGITS}b}", f"{col:0{CHUNK_DIGITS}b}", strict=True)
        place = "".join(down + across for down, across in digits)
        step = self.design.calendar.step(entry.datetime)
        return f"{step:0{STEP_DIGITS}b}{place}{_binary(entry.source, SCENE_DIGITS)}"

    def named(self, names: Collection[str]) -> list[SceneRecord]:
        """The stored scenes that have one of these as their id, their source or their lineage."""
        starts = {_binary(name, NAME_DIGITS) for name in names}
        prefixes = {prefix for start in starts for prefix in self._index.meeting(start)}
        self._load_all(self._load_rows, prefixes)
        rows = (row for prefix in prefixes for row in self._load_rows(prefix))
        keys = {row[NAME_DIGITS:] for row in rows if row[:NAME_DIGITS] in starts}
        holders = {key: self._scenes.holder(key) or "" for key in keys}
        self._load_all(self._load_scenes, holders.values())
        found = (self._load_scenes(holder)[key] for key, holder in holders.items())
        wanted = set(names)
        return in_order(entry for entry in found if _names(entry) & wanted)

    def scenes(self, parts: Sequence[ScenePart] | None = None) -> list[SceneRecord]:
        """The scenes of some parts or of all, and those that were put in since, in order."""
        prefixes = [part.prefix for part in (self.root.parts if parts is None else parts)]
        self._load_all(self._load_scenes, prefixes)
        found: dict[str, SceneRecord | None] = {}
        for prefix in prefixes:
            found.update(self._load_scenes(prefix))
        found.update(self._scene_changes)
        return in_order(filter(None, found.values()))

    def under(self, chunks: Collection[ChunkKey]) -> dict[ChunkKey, list[SceneRecord]]:
        """The scenes that touch each of these chunks, in order, with the changes made so far."""
        by_step: defaultdict[int, list[Window]] = defaultdict(list)
        for step, index in chunks:
            by_step[step].append(Window(*index, 1, 1))
        parts = [
            part
            for part in self.root.parts
            if part.step in by_step and any(map(part.chunks.meets, by_step[part.step]))
        ]
        found: dict[ChunkKey, list[SceneRecord]] = {key: [] for key in sorted(chunks)}
        for entry in self.scenes(parts):
            for key in self.chunks_of(entry):
                if key in found:
                    found[key].append(entry)
        return found

    def chunks_of(self, entry: SceneRecord) -> list[ChunkKey]:
        step = self.design.calendar.step(entry.datetime)
        return [(step, chunk_of(window)) for window in entry.footprint]

    def discard_changes(self) -> None:
        self._scene_changes: dict[str, SceneRecord | None] = {}
        self._row_changes: dict[str, str | None] = {}
        self._makings = dict(self.root.makings)

    def put(self, entry: SceneRecord) -> None:
        """Adds a scene, or changes one that keeps its source, time and footprint."""
        key = self._key(entry)
        self._scene_changes[key] = entry
        for name in _names(entry):
            row = _binary(name, NAME_DIGITS) + key
            self._row_changes[row] = f"{int(row, 2):0{ROW_DIGITS // 4}x}"

    def remove(self, entry: SceneRecord) -> None:
        key = self._key(entry)
        self._scene_changes[key] = None
        for name in _names(entry):
            self._row_changes[_binary(name, NAME_DIGITS) + key] = None

    @property
    def is_changed(self) -> bool:
        return bool(self._scene_changes)

    def note(self, making: Making) -> str:
        """Records a making, and returns the name that scenes refer to it by."""
        self._makings[making.name] = making
        return making.name

    def making(self, name: str) -> Making | None:
        """None stands for a scene from format 1, of which no making was recorded."""
        return self._makings.get(name)

    def revised(self, **fields: Any) -> Revised:
        """The catalog with its changes made, and with these fields of its root replaced."""
        files = dict(self._unwritten)
        gone, new_scenes = self._scenes.revised(self._scene_changes)
        parts = [part for part in self.root.parts if part.prefix not in gone]
        for prefix, entries in new_scenes.items():
            listed = in_order(entries.values())
            data = _entries().dump_json(listed, exclude_defaults=True)
            parts.append(_summary(prefix, digest(data), listed))
            files[parts[-1].key] = data

        gone, new_rows = self._index.revised(self._row_changes)
        index = [part for part in self.root.index if part.prefix not in gone]
        for prefix, rows in new_rows.items():
            data = json.dumps(list(rows.values()), separators=(",", ":")).encode()
            index.append(Part(prefix=prefix, checksum=digest(data), count=len(rows)))
            files[index[-1].key] = data

        used = sorted({name for part in parts for name in part.makings if name})
        fields["makings"] = {name: self._makings[name] for name in used}
        fields["parts"] = sorted(parts, key=lambda part: part.prefix)
        fields["index"] = sorted(index, key=lambda part: part.prefix)
        root = self.root.model_copy(update=fields | {"scenes": []})
        stored = part_keys(self.root) - self._unwritten.keys()
        needed = part_keys(root)
        return Revised(root, {key: files[key] for key in needed - stored}, stored - needed)


def _summary(prefix: str, checksum: str, entries: Sequence[SceneRecord]) -> ScenePart:
    chunks = [Window(*chunk_of(window), 1, 1) for entry in entries for window in entry.footprint]
    stored = [entry.observation for entry in entries if entry.observation]
    return ScenePart(
        prefix=prefix,
        checksum=checksum,
        count=len(entries),
        step=int(prefix[:STEP_DIGITS], 2),
        first=entries[0].datetime,
        last=entries[-1].datetime,
        chunks=bounding(chunks) if chunks else NOTHING,
        makings=sorted({entry.making for entry in entries if entry.footprint}),
        observations=len(stored),
        observation_bytes=sum(observation.size for observation in stored),
    )


def part_keys(root: Root) -> set[str]:
    return {part.key for part in (*root.parts, *root.index)}


def span(root: Root) -> tuple[datetime, datetime] | None:
    """The times of the first scene and of the last."""
    if not root.parts:
        return None
    return min(part.first for part in root.parts), max(part.last for part in root.parts)


def period_starts(root: Root) -> list[date]:
    """The time axis. If the calendar has no start, its one period begins with the first scene."""
    times = span(root)
    if times and root.design.start is None:
        return [times[0].date()]
    steps = 1 + max((part.step for part in root.parts), default=0)
    return list(map(root.design.calendar.begins, range(steps)))


def read_whole(open_catalog: Callable[[], Catalog]) -> tuple[Catalog, list[SceneRecord]]:
    """A catalog with all its scenes, for a reader that an update may overtake."""
    catalog = open_catalog()
    while True:
        try:
            return catalog, catalog.scenes()
        except MissingPartError:
            earlier = catalog
            catalog = open_catalog()
            if catalog.root == earlier.root:
                raise
