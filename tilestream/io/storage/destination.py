"""Where a store is written: unfinished under another name or without a root, then all at once.

Whatever fails on the way, what was at the destination stays whole.
"""

import fcntl
import json
import os
import re
import shutil
from collections.abc import Collection, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from tilestream.io.storage.lease import Lease
from tilestream.io.storage.locations import ROOT_DOCUMENTS, UNFINISHED, filesystem, is_url, redact
from tilestream.model.errors import BusyError, InputError, TilestreamError

REPLACED = ".replaced"
_OURS = {name + end for name in (*ROOT_DOCUMENTS, UNFINISHED) for end in ("", ".tmp")}
_OURS |= {REPLACED, ".DS_Store"}
_FILE = re.compile(
    r"(\d+/)?[^/]+/((?P<chunk>c(/\d+){2,3}|\d+(\.\d+){1,2})|zarr\.json|\.zarray|\.zattrs|\.zgroup"
    r"|c(/0)?|0|(?<=^catalog/)((scenes|stac)|parts/[0-9a-f]+)\.json"
    r"|(?<=^observations/)[0-9a-f]{2}/[0-9a-f]+)(\.tmp)?"
)
LARGEST_REQUEST = 8 << 20  # bytes; a larger file is sent in parts
_ROOT_LAST = (".zattrs", ".zmetadata", ".zgroup", "zarr.json")


def is_chunk(key: str) -> bool:
    found = _FILE.fullmatch(key)
    return bool(found and found["chunk"])


@contextmanager
def write_errors(location: str) -> Iterator[None]:
    try:
        yield
    except (TilestreamError, MemoryError):
        raise
    except Exception as error:  # each file system has errors of its own
        if not isinstance(error, OSError) and not is_url(location):
            raise
        reason = getattr(error, "strerror", None) or error
        raise TilestreamError(f"cannot write {redact(location)}: {reason}") from error


class Destination:
    """On object storage, which cannot rename: a new store is written in place, its root last."""

    def __init__(self, location: str) -> None:
        self.location = location
        self.fs, self.final = filesystem(location)
        self.staging = f"{self.final}.partial"
        self.published = False  # whether the staged store has become the finished one
        self._lease = Lease(self.fs, f"{self.final}.lock", redact(location))

    def _entries(self, folder: str) -> set[str]:
        self.fs.invalidate_cache(folder)
        if not self.fs.exists(folder):
            return set()
        if not self.fs.isdir(folder):
            raise InputError(f"{folder} exists and is a file; choose another output")
        paths = {path.rstrip("/") for path in self.fs.ls(folder, detail=False)}
        return {path.rpartition("/")[2] for path in paths - {folder}}  # S3 lists a folder's marker

    def _json(self, path: str) -> dict[str, Any]:
        try:
            content = json.loads(self.fs.cat_file(path))
        except (FileNotFoundError, ValueError):
            return {}
        return content if isinstance(content, dict) else {}

    def attributes(self) -> dict[str, Any]:
        """Of the finished store's root."""
        attrs = self._json(f"{self.final}/zarr.json").get("attributes")
        return attrs if isinstance(attrs, dict) else self._json(f"{self.final}/.zattrs")

    def existing(self) -> Mapping[str, Any] | None:
        """What tilestream recorded in the finished store here. Anything else here is refused."""
        entries = self._entries(self.final)
        about = self.attributes().get("tilestream")
        if not entries or (not about and "fingerprint" in self._json(f"{self.final}/{UNFINISHED}")):
            return None
        where = redact(self.location)
        if not isinstance(about, dict):
            raise InputError(f"{where} exists and is not tilestream's; choose another output")
        return about

    def own_files(
        self, folder: str, arrays: Collection[str] | None = None, strict: bool = True
    ) -> dict[str, int]:
        """The sizes of the files in a store of ours, but for those at its root.

        Anything else in it is refused, or passed over unless `strict`.
        """
        self.fs.invalidate_cache(folder)
        files: dict[str, int] = {}
        for path, about in self.fs.find(folder, detail=True).items():
            key = path[len(folder) + 1 :]
            top = key.partition("/")[0]
            if top in _OURS or f"/{key}".endswith(("/", "/.DS_Store")):
                continue
            if _FILE.fullmatch(key) and (arrays is None or top in arrays):
                files[key] = about["size"]
            elif strict:
                raise InputError(f"{folder} holds {key}, which tilestream did not write; move it")
        return files

    def own_chunks(self, folder: str, arrays: Collection[str] | None = None) -> dict[str, int]:
        """The sizes of the chunks among `own_files`."""
        return {key: size for key, size in self.own_files(folder, arrays).items() if is_chunk(key)}

    def read(self, path: str, start: int | None = None, end: int | None = None) -> bytes | None:
        """A file, or a range of it; None if there is no such file."""
        try:
            return bytes(self.fs.cat_file(path, start=start, end=end))
        except FileNotFoundError:
            return None
        except OSError:
            if start and self.fs.size(path) <= start:  # S3 refuses a range beyond the end
                return b""
            raise

    def begin(self) -> dict[str, Any]:
        """Claims the staging place, and returns the journal that an earlier attempt left."""
        self._lease.take()
        if not self.existing():
            self.staging = self.final
        return self._journal()

    def _journal(self) -> dict[str, Any]:
        journal = self._json(f"{self.staging}/{UNFINISHED}")
        if "fingerprint" not in journal and self._entries(self.staging) - {f"{UNFINISHED}.tmp"}:
            raise InputError(f"{self.staging} is in the way and is not tilestream's; move it")
        return journal

    def clear(self, folder: str | None = None) -> None:
        """Removes all but the journal, which marks the place as ours; the root goes first."""
        folder = folder or self.staging
        for name in sorted(self._entries(folder) - {UNFINISHED}, key=lambda n: n not in _OURS):
            self._delete(f"{folder}/{name}")

    def _delete(self, path: str) -> None:
        """Deleting in bulk takes a path as a pattern, and does not report keys that S3 refuses."""
        if not re.search(r"[*?[]", path):
            self.fs.rm(path, recursive=True)
        for left in self.fs.find(path):
            self.fs.rm_file(left)

    def put(self, key: str, data: bytes) -> None:
        self.put_parts(key, [data])

    def put_parts(self, key: str, parts: Iterable[bytes]) -> None:
        """Stages a file, which appears whole or not at all."""
        self._lease.check_if_stale()
        path = f"{self.staging}/{key}"
        rest = iter(parts)
        first = bytearray()
        for part in rest:
            first += part
            if len(first) > LARGEST_REQUEST:
                break
        else:
            self.fs.pipe_file(path, bytes(first))
            return
        with self.fs.open(path, "wb", block_size=LARGEST_REQUEST) as file:
            file.write(first)
            for part in rest:
                file.write(part)

    def remove(self, folder: str, keys: Iterable[str]) -> None:
        def delete(key: str) -> None:
            with suppress(FileNotFoundError):
                self.fs.rm_file(f"{folder}/{key}")

        with ThreadPoolExecutor(16, "tilestream") as threads:
            list(threads.map(delete, keys))

    def _move(self, keys: Collection[str]) -> None:
        """From the staging place into the store."""

        def copy(key: str) -> None:
            self.fs.cp_file(f"{self.staging}/{key}", f"{self.final}/{key}")

        with ThreadPoolExecutor(16, "tilestream") as threads:
            list(threads.map(copy, keys))

    def _mark(self, content: Mapping[str, Any]) -> None:
        self.fs.pipe_file(f"{self.final}/{UNFINISHED}", json.dumps(content).encode())

    def publish(self, documents: Mapping[str, bytes], durable: bool = False) -> None:
        """Replaces the store with the staged one."""
        self._lease.check()
        if self.staging != self.final:
            self.existing()
            keys = [key for key in self.own_files(self.staging) if key not in documents]
            self._mark({"fingerprint": None})
            self.clear(self.final)
            self._move(keys)
            self.staging = self.final
        self._put_root_last(documents)
        self.published = True

    def _put_root_last(self, documents: Mapping[str, bytes]) -> None:
        with ThreadPoolExecutor(16 if is_url(self.location) else 1, "tilestream") as threads:
            others = [key for key in documents if key not in _ROOT_LAST]
            list(threads.map(self.put, others, map(documents.__getitem__, others)))
        for key in filter(documents.__contains__, _ROOT_LAST):
            self.put(key, documents[key])

    def merge(
        self, chunks: Mapping[str, int], documents: Mapping[str, bytes], last: str, unsettled: Any
    ) -> None:
        """Changes the store in place, a whole file at a time. Chunks of no size are removed.

        Until `tidy`, the store says what is `unsettled`.
        """
        self._put_root_last(documents)
        self.check_claim()
        self._mark({"fingerprint": None, "unsettled": unsettled})
        self.remove(self.final, (key for key, size in chunks.items() if not size))
        self._move([key for key, size in chunks.items() if size])
        # Coordinates go before the metadata that makes them longer.
        described = {key for key in documents if re.search(r"(zarr\.json|\.z[a-z]+)$", key)}
        self._move(documents.keys() - described - {last})
        self._move(described - {*_ROOT_LAST})
        for key in (*filter(described.__contains__, _ROOT_LAST), last):
            self._move([key])

    def check_claim(self) -> None:
        self._lease.check()

    def unsettled(self) -> Any:
        return self._json(f"{self.final}/{UNFINISHED}").get("unsettled")

    def tidy(self) -> None:
        """Removes what only served to finish the store."""
        for path in (f"{self.final}/{REPLACED}", f"{self.final}/{UNFINISHED}"):
            if self.fs.exists(path):
                self._delete(path)
        if is_url(self.location) and self.fs.exists(f"{self.final}.partial/{UNFINISHED}"):
            self._delete(f"{self.final}.partial")

    def abandon(self) -> None:
        self.check_claim()
        self.clear()
        with suppress(FileNotFoundError):
            self._delete(self.staging)

    def close(self) -> None:
        self._lease.give_up()


class FolderDestination(Destination):
    """On a disk: the store is built beside its place, under a lock, and renamed into it."""

    def __init__(self, location: str) -> None:
        super().__init__(str(Path(location).resolve()))
        check_outside_stores(Path(location))
        self.location = location
        self._lock: int | None = None

    def begin(self) -> dict[str, Any]:
        self._entries(self.staging)
        Path(self.staging).mkdir(parents=True, exist_ok=True)
        self._lock = os.open(self.staging, os.O_RDONLY)
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            ours = os.path.samestat(os.fstat(self._lock), Path(self.staging).stat())
        except (BlockingIOError, FileNotFoundError):
            ours = False
        except OSError:  # some network file systems have no locks
            ours = True
        if not ours:
            raise BusyError(f"another run is writing {self.location}")
        return self._journal()

    def read(self, path: str, start: int | None = None, end: int | None = None) -> bytes | None:
        try:
            with Path(path).open("rb") as file:
                file.seek(start or 0)
                return file.read(None if end is None else end - (start or 0))
        except FileNotFoundError:
            return None

    def put_parts(self, key: str, parts: Iterable[bytes]) -> None:
        temporary = Path(f"{self.staging}/{key}.tmp")
        try:
            if not temporary.parent.is_dir():
                temporary.parent.mkdir(parents=True, exist_ok=True)
            with temporary.open("wb") as file:
                file.writelines(parts)
        except OSError:
            with suppress(OSError):
                temporary.unlink()
            raise
        temporary.replace(f"{self.staging}/{key}")

    def _delete(self, path: str) -> None:
        self.fs.rm(path, recursive=True)

    def check_claim(self) -> None:
        pass  # a lock cannot lapse

    def _mark(self, content: Mapping[str, Any]) -> None:
        temporary = Path(self.staging, f"{UNFINISHED}.tmp")
        temporary.write_text(json.dumps(content))
        flush([temporary])
        temporary.replace(Path(self.final, UNFINISHED))
        flush([Path(self.final)])

    def remove(self, folder: str, keys: Iterable[str]) -> None:
        paths = [path for key in keys if (path := Path(folder, key)).exists()]
        for path in paths:
            path.unlink()
        parents = {path.parent for path in paths}
        flush(parents)
        for parent in parents - {Path(folder)}:
            with suppress(OSError):  # an empty folder of an array that has gone would mislead
                os.removedirs(parent)

    def _move(self, keys: Collection[str]) -> None:
        """What it replaces may be all there is of months of scenes, so it is flushed first."""
        flush(Path(self.staging, key) for key in keys)
        for key in keys:
            Path(self.final, key).parent.mkdir(parents=True, exist_ok=True)
            Path(self.staging, key).replace(Path(self.final, key))
        flush({Path(self.final, folder) for key in keys for folder in Path(key).parents})

    def publish(self, documents: Mapping[str, bytes], durable: bool = False) -> None:
        self._put_root_last(documents)
        if durable:
            flush([Path(self.staging), *Path(self.staging).rglob("*")])
        if self.existing():
            shutil.rmtree(f"{self.staging}/{REPLACED}", ignore_errors=True)
            Path(self.final).rename(f"{self.staging}/{REPLACED}")
        Path(self.staging).rename(self.final)
        self.published = True
        if durable:
            flush([Path(self.final).parent])

    def close(self) -> None:
        if self._lock is not None:
            os.close(self._lock)


def flush(paths: Iterable[Path]) -> None:
    """Makes files and folders outlast a power cut. Side by side, they share the disk's commits."""

    def one(path: Path) -> None:
        handle = os.open(path, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)

    with ThreadPoolExecutor(8, "tilestream") as threads:
        list(threads.map(one, paths))


def check_outside_stores(path: Path) -> None:
    """A stray file would spoil an array, and block the overwriting of a product."""
    for folder in path.resolve().parents:
        for name in (".zarray", ".zattrs", "zarr.json"):
            with suppress(OSError, ValueError, AttributeError):
                about = json.loads((folder / name).read_bytes())
                if "shape" in about or "tilestream" in about.get("attributes", about):
                    raise InputError(f"{path} is inside the store {folder}; choose another output")


def destination(location: str) -> Destination:
    if re.search(r"\.(zip|tiff?|png|nc)$", location, re.I):
        raise InputError(
            f"{redact(location)} would be a Zarr folder; name it .zarr, then use export"
        )
    return Destination(location) if is_url(location) else FolderDestination(location)
