"""The place where a Zarr store is written, on a disk or in an object store.

A store's files are staged first, under another name or without the root's metadata, and are then
published together. If a run fails before that, what was at the destination stays intact.
"""

import fcntl
import json
import os
import re
import shutil
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, TypeVar

from tilestream.io.storage.lease import Lease
from tilestream.io.storage.locations import UNFINISHED, filesystem, is_url, redact
from tilestream.io.storage.store_keys import (
    REPLACED,
    ROOT_NAMES,
    is_chunk,
    is_own_key,
    is_zarr_metadata,
)
from tilestream.model.errors import BusyError, InputError, TilestreamError

LARGEST_REQUEST = 8 << 20  # bytes; a larger file is sent in parts
REQUEST_THREADS = 16
FLUSH_THREADS = 8
# The root's metadata in the order of writing, so that what makes a folder a store comes last.
_ROOT_ORDER = (".zattrs", ".zmetadata", ".zgroup", "zarr.json")
T = TypeVar("T")


@contextmanager
def write_errors(location: str) -> Iterator[None]:
    """Report a file system's error in the block as a failure to write `location`."""
    try:
        yield
    except (TilestreamError, MemoryError):
        raise
    except Exception as error:  # each file system has errors of its own
        if not isinstance(error, OSError) and not is_url(location):
            raise
        reason = getattr(error, "strerror", None) or error
        raise TilestreamError(f"cannot write {redact(location)}: {reason}") from error


def _in_parallel(action: Callable[[T], None], items: Iterable[T], thread_count: int) -> None:
    """Apply `action` to each item in threads, and raise the first failure."""
    with ThreadPoolExecutor(thread_count, "tilestream") as threads:
        list(threads.map(action, items))


class Destination:
    """The place of a store in an object store. `FolderDestination` adapts it to a disk.

    A writer calls `begin`, stages files with `put`, and calls `publish` or `merge` and then `tidy`,
    or else `abandon`. It ends with `close`.

    An object store cannot rename. So a new store is staged in place, with its root written last,
    and a replacement is staged beside the old store and then copied over it.
    """

    def __init__(self, location: str) -> None:
        self.location = location
        self.fs, self.final = filesystem(location)  # `final` is the finished store's path in `fs`
        self.staging = f"{self.final}.partial"  # the folder into which `put` writes
        self.published = False  # whether the staged store has become the finished one
        self._lease = Lease(self.fs, f"{self.final}.lock", redact(location))

    def _names_in(self, folder: str) -> set[str]:
        """Return the names directly within a folder, if it exists. A file there is refused."""
        self.fs.invalidate_cache(folder)
        if not self.fs.exists(folder):
            return set()
        if not self.fs.isdir(folder):
            raise InputError(f"{folder} exists and is a file; choose another output")
        paths = {path.rstrip("/") for path in self.fs.ls(folder, detail=False)}
        paths.discard(folder)  # S3 lists the object that marks the folder itself
        return {path.rpartition("/")[2] for path in paths}

    def _read_json(self, path: str) -> dict[str, Any]:
        """Return the JSON object in a file, or an empty one if the file is absent or holds none."""
        try:
            content = json.loads(self.fs.cat_file(path))
        except (FileNotFoundError, ValueError):
            return {}
        return content if isinstance(content, dict) else {}

    def attributes(self) -> dict[str, Any]:
        """Return the root attributes of the finished store, in either version of Zarr."""
        attrs = self._read_json(f"{self.final}/zarr.json").get("attributes")
        if isinstance(attrs, dict):
            return attrs
        return self._read_json(f"{self.final}/.zattrs")

    def existing_provenance(self) -> Mapping[str, Any] | None:
        """Return the provenance of the finished store here: its `tilestream` attribute.

        Return None if there is nothing here, or only an unfinished store. Anything that tilestream
        did not write is refused.
        """
        names = self._names_in(self.final)
        provenance = self.attributes().get("tilestream")
        if not names:
            return None
        if not provenance and "fingerprint" in self._read_json(f"{self.final}/{UNFINISHED}"):
            return None
        if not isinstance(provenance, dict):
            raise InputError(
                f"{redact(self.location)} exists and is not tilestream's; choose another output"
            )
        return provenance

    def own_files(
        self, folder: str, arrays: Collection[str] | None = None, strict: bool = True
    ) -> dict[str, int]:
        """Return the size of each file that tilestream wrote below the root of a store, by key.

        If `arrays` is given, only files under those top-level names count as tilestream's. Any
        other file is refused if `strict`, and is otherwise passed over.
        """
        self.fs.invalidate_cache(folder)
        sizes: dict[str, int] = {}
        for path, info in self.fs.find(folder, detail=True).items():
            key = path[len(folder) + 1 :]
            top_name = key.partition("/")[0]
            file_name = key.rpartition("/")[2]  # empty for the object that marks a folder
            if top_name in ROOT_NAMES or file_name in ("", ".DS_Store"):
                continue
            if is_own_key(key) and (arrays is None or top_name in arrays):
                sizes[key] = info["size"]
            elif strict:
                raise InputError(f"{folder} holds {key}, which tilestream did not write; move it")
        return sizes

    def own_chunks(self, folder: str, arrays: Collection[str] | None = None) -> dict[str, int]:
        """Return the sizes of the chunks among `own_files`, by key."""
        return {key: size for key, size in self.own_files(folder, arrays).items() if is_chunk(key)}

    def read(self, path: str, start: int | None = None, end: int | None = None) -> bytes | None:
        """Return a file's bytes or a range of them, or None if there is no such file."""
        try:
            return bytes(self.fs.cat_file(path, start=start, end=end))
        except FileNotFoundError:
            return None
        except OSError:
            if start and self.fs.size(path) <= start:  # S3 refuses a range beyond the end
                return b""
            raise

    def begin(self) -> dict[str, Any]:
        """Claim the right to write here, and return the journal that an earlier attempt left.

        The journal is empty if there was none. Raise `BusyError` if another run is writing.
        """
        self._lease.take()
        # With no finished store to keep intact, the new one is staged in its final place.
        if not self.existing_provenance():
            self.staging = self.final
        return self._read_journal()

    def _read_journal(self) -> dict[str, Any]:
        """Return the staging folder's journal. A folder with files but no journal is refused."""
        journal = self._read_json(f"{self.staging}/{UNFINISHED}")
        if "fingerprint" not in journal:
            foreign_names = self._names_in(self.staging) - {f"{UNFINISHED}.tmp"}
            if foreign_names:
                raise InputError(f"{self.staging} is in the way and is not tilestream's; move it")
        return journal

    def check_claim(self) -> None:
        """Raise an error if another run has taken over the right to write here."""
        self._lease.check()

    def clear(self, folder: str | None = None) -> None:
        """Empty a folder, by default the staging folder, of all but its journal.

        The journal stays since it marks the folder as tilestream's. The root's metadata goes
        first, so that a half-cleared folder does not open as a store.
        """
        folder = folder or self.staging
        names = self._names_in(folder) - {UNFINISHED}
        for name in [*(names & ROOT_NAMES), *(names - ROOT_NAMES)]:
            self._delete(f"{folder}/{name}")

    def _delete(self, path: str) -> None:
        """Delete a file, or a folder with all that it holds.

        Deleting in bulk takes the path as a pattern, and does not report keys that S3 refuses. So
        it is used only for a path without wildcards, and what is left is deleted one by one.
        """
        if not re.search(r"[*?[]", path):
            self.fs.rm(path, recursive=True)
        for remaining in self.fs.find(path):
            self.fs.rm_file(remaining)

    def put(self, key: str, data: bytes) -> None:
        """Stage a file, which appears complete or not at all."""
        self.put_parts(key, [data])

    def put_parts(self, key: str, parts: Iterable[bytes]) -> None:
        """Stage a file from successive parts, which need not fit in memory together."""
        self._lease.check_if_stale()
        path = f"{self.staging}/{key}"
        remaining_parts = iter(parts)
        head = bytearray()
        for part in remaining_parts:
            head += part
            if len(head) > LARGEST_REQUEST:
                break

        if len(head) <= LARGEST_REQUEST:  # it is the whole file
            self.fs.pipe_file(path, bytes(head))
            return
        with self.fs.open(path, "wb", block_size=LARGEST_REQUEST) as file:
            file.write(head)
            for part in remaining_parts:
                file.write(part)

    def remove(self, folder: str, keys: Iterable[str]) -> None:
        """Delete those of the files `keys` that exist in a folder."""

        def delete(key: str) -> None:
            with suppress(FileNotFoundError):
                self.fs.rm_file(f"{folder}/{key}")

        _in_parallel(delete, keys, REQUEST_THREADS)

    def _move(self, keys: Collection[str]) -> None:
        """Copy staged files into the finished store. `tidy` removes the originals."""

        def copy(key: str) -> None:
            self.fs.cp_file(f"{self.staging}/{key}", f"{self.final}/{key}")

        _in_parallel(copy, keys, REQUEST_THREADS)

    def _mark_unfinished(self, journal: Mapping[str, Any]) -> None:
        """Put a journal into the finished store, to show that it is being changed."""
        self.fs.pipe_file(f"{self.final}/{UNFINISHED}", json.dumps(journal).encode())

    def publish(self, documents: Mapping[str, bytes], durable: bool = False) -> None:
        """Make the staged store the finished one, in place of any that was there.

        `documents` are the files still to be written, by key: the metadata and the coordinates.
        `durable` flushes a store on a disk, so that it outlasts a power cut.
        """
        self._lease.check()
        # A replacement was staged beside the old store, and is now copied over it.
        if self.staging != self.final:
            self.existing_provenance()  # refuses a foreign store that has come meanwhile
            keys = [key for key in self.own_files(self.staging) if key not in documents]
            self._mark_unfinished({"fingerprint": None})
            self.clear(self.final)
            self._move(keys)
            self.staging = self.final
        self._put_root_last(documents)
        self.published = True

    def _put_root_last(self, documents: Mapping[str, bytes]) -> None:
        """Stage files, and among them the root's metadata only after all the others."""
        others = [key for key in documents if key not in _ROOT_ORDER]
        thread_count = REQUEST_THREADS if is_url(self.location) else 1
        _in_parallel(lambda key: self.put(key, documents[key]), others, thread_count)
        for key in _ROOT_ORDER:
            if key in documents:
                self.put(key, documents[key])

    def merge(
        self, chunks: Mapping[str, int], documents: Mapping[str, bytes], last: str, unsettled: Any
    ) -> None:
        """Change the finished store in place, a whole file at a time.

        `chunks` has the size of each staged file by key, and zero for a file to remove.
        `documents` are as for `publish`, and `last` is the key of the one to move in at the very
        end. `unsettled` says which parts of the store may be inconsistent meanwhile; it can be any
        JSON value, and the method of that name returns it until `tidy` is called.
        """
        self._put_root_last(documents)
        self.check_claim()
        self._mark_unfinished({"fingerprint": None, "unsettled": unsettled})
        self.remove(self.final, (key for key, size in chunks.items() if size == 0))
        self._move([key for key, size in chunks.items() if size > 0])

        # Coordinates go before the metadata that makes them longer.
        metadata = {key for key in documents if is_zarr_metadata(key)}
        self._move(documents.keys() - metadata - {last})
        self._move(metadata.difference(_ROOT_ORDER))
        for key in _ROOT_ORDER:
            if key in metadata:
                self._move([key])
        self._move([last])

    def unsettled(self) -> Any:
        """Return what an interrupted `merge` recorded as unsettled, or None if there was none."""
        return self._read_json(f"{self.final}/{UNFINISHED}").get("unsettled")

    def tidy(self) -> None:
        """Remove what a finished store no longer needs: journal, old store and staged copies."""
        for path in (f"{self.final}/{REPLACED}", f"{self.final}/{UNFINISHED}"):
            if self.fs.exists(path):
                self._delete(path)
        if is_url(self.location) and self.fs.exists(f"{self.final}.partial/{UNFINISHED}"):
            self._delete(f"{self.final}.partial")

    def abandon(self) -> None:
        """Remove the staging folder with all that was staged."""
        self.check_claim()
        self.clear()
        with suppress(FileNotFoundError):
            self._delete(self.staging)

    def close(self) -> None:
        """Give up the right to write here."""
        self._lease.release()


class FolderDestination(Destination):
    """The place of a store on a disk.

    The store is staged in a locked folder beside its place, and that folder is then renamed.
    """

    def __init__(self, location: str) -> None:
        super().__init__(str(Path(location).resolve()))
        check_outside_stores(Path(location))
        self.location = location
        self._lock_descriptor: int | None = None  # of the staging folder

    def begin(self) -> dict[str, Any]:
        """Make and lock the staging folder, and return the journal that an earlier attempt left."""
        self._names_in(self.staging)  # refuses a file that is in the way
        staging = Path(self.staging)
        staging.mkdir(parents=True, exist_ok=True)
        self._lock_descriptor = os.open(self.staging, os.O_RDONLY)
        try:
            fcntl.flock(self._lock_descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            # Another run may have renamed or removed the folder since it was opened.
            is_ours = os.path.samestat(os.fstat(self._lock_descriptor), staging.stat())
        except (BlockingIOError, FileNotFoundError):
            is_ours = False
        except OSError:  # some network file systems have no locks
            is_ours = True
        if not is_ours:
            raise BusyError(f"another run is writing {self.location}")
        return self._read_journal()

    def check_claim(self) -> None:
        """Do nothing, since a lock cannot lapse as a lease can."""

    def read(self, path: str, start: int | None = None, end: int | None = None) -> bytes | None:
        """Return a file's bytes or a range of them, or None if there is no such file."""
        offset = start or 0
        size = None if end is None else end - offset
        try:
            with Path(path).open("rb") as file:
                file.seek(offset)
                return file.read(size)
        except FileNotFoundError:
            return None

    def put_parts(self, key: str, parts: Iterable[bytes]) -> None:
        """Stage a file by writing it under a temporary name and renaming it."""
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

    def _mark_unfinished(self, journal: Mapping[str, Any]) -> None:
        """Put a journal into the finished store, and flush it before anything there changes."""
        temporary = Path(self.staging, f"{UNFINISHED}.tmp")
        temporary.write_text(json.dumps(journal))
        flush([temporary])
        temporary.replace(Path(self.final, UNFINISHED))
        flush([Path(self.final)])

    def remove(self, folder: str, keys: Iterable[str]) -> None:
        """Delete those of the files `keys` that exist in a folder, and folders left empty."""
        candidates = (Path(folder, key) for key in keys)
        paths = [path for path in candidates if path.exists()]
        for path in paths:
            path.unlink()
        parents = {path.parent for path in paths}
        flush(parents)
        for parent in parents - {Path(folder)}:
            with suppress(OSError):  # an empty folder of an array that has gone would mislead
                os.removedirs(parent)

    def _move(self, keys: Collection[str]) -> None:
        """Rename staged files into the finished store.

        They are flushed first, since what they replace may be all there is of months of scenes.
        """
        flush(Path(self.staging, key) for key in keys)
        changed_folders = set()
        for key in keys:
            target = Path(self.final, key)
            target.parent.mkdir(parents=True, exist_ok=True)
            Path(self.staging, key).replace(target)
            for folder in Path(key).parents:
                changed_folders.add(Path(self.final, folder))
        flush(changed_folders)

    def publish(self, documents: Mapping[str, bytes], durable: bool = False) -> None:
        """Rename the staging folder to the store. An old store is moved into it, for `tidy`."""
        self._put_root_last(documents)
        staging = Path(self.staging)
        if durable:
            flush([staging, *staging.rglob("*")])
        if self.existing_provenance():
            shutil.rmtree(f"{self.staging}/{REPLACED}", ignore_errors=True)
            Path(self.final).rename(f"{self.staging}/{REPLACED}")
        staging.rename(self.final)
        self.published = True
        if durable:
            flush([Path(self.final).parent])

    def close(self) -> None:
        """Release the lock."""
        if self._lock_descriptor is not None:
            os.close(self._lock_descriptor)


def flush(paths: Iterable[Path]) -> None:
    """Write files and folders through to the disk, so that they outlast a power cut.

    They are flushed in parallel, which lets them share the disk's commits.
    """
    _in_parallel(_flush_one, paths, FLUSH_THREADS)


def _flush_one(path: Path) -> None:
    """Call `fsync` on a file or a folder."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def check_outside_stores(path: Path) -> None:
    """Refuse an output path that lies within a Zarr array, or within a store of tilestream's.

    A stray file would spoil an array, and block the overwriting of a product.
    """
    for folder in path.resolve().parents:
        for name in (".zarray", ".zattrs", "zarr.json"):
            # A file that is absent, or that holds no JSON object, is no store's metadata.
            with suppress(OSError, ValueError, AttributeError):
                metadata = json.loads((folder / name).read_bytes())
                # Version 3 nests the attributes; in version 2 they are the whole of .zattrs.
                if "shape" in metadata or "tilestream" in metadata.get("attributes", metadata):
                    raise InputError(f"{path} is inside the store {folder}; choose another output")


def destination(location: str) -> Destination:
    """Return the destination for a store at a path or URL. Another format's suffix is refused."""
    if re.search(r"\.(zip|tiff?|png|nc)$", location, re.IGNORECASE):
        raise InputError(
            f"{redact(location)} would be a Zarr folder; name it .zarr, then use export"
        )
    return Destination(location) if is_url(location) else FolderDestination(location)
