"""A mosaic's store is changed by transactions: all is staged beside it, and then moved in.

Two records make a crash harmless:

- While files are staged, a *journal* among them lists the steps of work that are finished. A step
  is one observation or one chunk, and goes by a *fingerprint* of all that its files depend on. The
  next run keeps the files of the steps that it would repeat.
- While files are moved in, the store names the chunks that are *dirty*, since they may be old or
  new. The next run composites those again, whatever else it was asked to do, and removes the files
  that the catalog does not list.

Observations are removed only after the catalog that no longer needs them is in.
"""

import json
import threading
import time
import uuid
from collections.abc import Collection, Mapping
from contextlib import suppress
from types import TracebackType
from typing import Any, Self, TypedDict

from tilestream.io.formats.cf import MOSAIC_FORMAT
from tilestream.io.storage.destination import destination, write_errors
from tilestream.io.storage.locations import UNFINISHED, redact
from tilestream.model.errors import InputError
from tilestream.model.layer import CHUNK
from tilestream.mosaics.storage.catalog import CATALOG, Catalog, RevisedCatalog
from tilestream.mosaics.storage.records import ChunkKey
from tilestream.mosaics.storage.staging import Staging, StagingBase

# The journal is written at most this often, and less often if writing it is slow, so that it takes
# no more than one part in JOURNAL_TIME_RATIO of the time.
JOURNAL_SECONDS = 0.5
JOURNAL_TIME_RATIO = 50

WORTH_RESUMING_SECONDS = 60  # so much work is left to be resumed, even if the input was at fault
ALL_DIRTY = "everything"  # stored in place of the list of dirty chunks while a rebuild is moved in


class _FinishedStep(TypedDict):
    """What the journal holds of one step of work."""

    files: dict[str, int]  # the size of each file that it staged, by key; zero for a removal
    result: Any  # any JSON, which `Store.resume` gives back


class Store:
    """One transaction on a mosaic: a context manager that holds the mosaic's lock.

    Within it, call `resume`, stage files through `staging`, and then call `commit`. Without a
    commit, the mosaic stays as it was.

    Parameters
    ----------
    location
        The mosaic's path or URL.
    overwrite
        Whether to replace the store that is there, rather than add to it.
    durable
        Whether a new mosaic on a disk is flushed, so that it outlasts a power cut. The changes to
        an existing one always are.

    Attributes
    ----------
    catalog
        The mosaic's catalog. It is None if there is no mosaic yet, or it is to be overwritten.
    dirty_chunks
        The chunks that the last update left dirty. It is None unless that update was cut short.
    is_all_dirty
        Whether that update was a rebuild. Every chunk is then dirty, and none is listed.
    token
        A random text that is in the journal for as long as this run may write. The workers of a
        cluster look for it before they do.
    """

    def __init__(self, location: str, overwrite: bool, durable: bool) -> None:
        self.location = location
        self.catalog: Catalog | None = None
        self.dirty_chunks: set[ChunkKey] | None = None
        self.is_all_dirty = False
        self.token = uuid.uuid4().hex
        self._overwrite = overwrite
        self._durable = durable
        self._finished_steps: dict[str, _FinishedStep] = {}  # by fingerprint
        self._journal_lock = threading.Lock()
        self._began = time.monotonic()
        self._journal_due = self._began + JOURNAL_SECONDS

    def __enter__(self) -> Self:
        with write_errors(self.location):
            self._destination = destination(self.location)
            self._destination.existing_provenance()  # refuses a foreign store, before any write
            try:
                journal = self._destination.begin()
            except BaseException:
                self._destination.close()
                raise
        self._finished_steps = journal.get("finished", {})
        self.staging = Staging(self._destination, StagingBase.NOTHING)
        try:
            with write_errors(self.location):
                self._write_journal()
                self._open_existing()
        except BaseException as error:
            self.__exit__(type(error), error, None)
            raise
        return self

    def _open_existing(self) -> None:
        """Read the catalog and the dirty chunks of the mosaic here, if there is one to add to."""
        attributes = self._destination.existing_provenance()
        if not attributes:
            return
        if self._overwrite:
            # This refuses a store that also holds files which tilestream did not write.
            self._destination.own_files(self._destination.final, attributes.get("arrays", ()))
            return
        where = redact(self.location)
        if attributes.get("kind") != "mosaic":
            raise InputError(f"{where} exists and is not a mosaic; use --overwrite to replace it")
        stored_format = attributes.get("format")
        if stored_format not in range(1, MOSAIC_FORMAT + 1):
            raise InputError(f"{where} is in format {stored_format}; upgrade tilestream")
        self.catalog = Catalog.open(self._read_committed, self.location)

        dirty = self._destination.unsettled()
        if dirty == ALL_DIRTY:  # a rebuild was cut short
            self.dirty_chunks = set()
            self.is_all_dirty = True
        elif dirty is not None:  # an ordinary update was cut short
            self.dirty_chunks = _chunks_from_json(dirty)
        self.staging.base = StagingBase.SETTLED if dirty is None else StagingBase.UNSETTLED

    def _read_committed(self, key: str) -> bytes | None:
        """Return a file of the mosaic as it stands, whatever has been staged."""
        with write_errors(self.location):
            return self._destination.read(f"{self._destination.final}/{key}")

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        """Release the lock. Staged files are removed, unless a failed run is worth resuming."""
        is_early = time.monotonic() - self._began < WORTH_RESUMING_SECONDS
        is_early_refusal = is_early and isinstance(error, InputError)
        self.staging.close()
        self.token = ""  # a journal that is left behind must not let workers write
        with suppress(Exception):  # a failure to tidy up must not hide the run's own outcome
            self._destination.check_claim()
            if error and not is_early_refusal and self._has_finished_files():
                self._write_journal()  # so that the next run resumes from every finished step
            elif error or not self._destination.published:
                self._destination.abandon()  # nothing staged is worth keeping
        self._destination.close()

    def _has_finished_files(self) -> bool:
        return any(step["files"] for step in self._finished_steps.values())

    def files(self) -> set[str]:
        """Return the keys of tilestream's files in the mosaic as it stands, but for the root's."""
        with write_errors(self.location):
            return set(self._destination.own_files(self._destination.final, strict=False))

    def resume(self, fingerprints: Collection[str]) -> dict[str, Any]:
        """Keep what an earlier attempt staged for these steps, and remove all other staged files.

        A step is kept only if each of its files has the size that the journal says. Return the
        result of each step that is kept, by its fingerprint.
        """
        folder = self._destination.staging
        self.staging.wait()
        with write_errors(self.location):
            sizes_on_disk = self._destination.own_files(folder)
            kept_steps = {}
            kept_files: dict[str, int] = {}
            for fingerprint, step in self._finished_steps.items():
                if fingerprint in fingerprints and _is_intact(step, sizes_on_disk):
                    kept_steps[fingerprint] = step
                    kept_files.update(step["files"])
            self._finished_steps = kept_steps
            self.staging.sizes = kept_files
            self._write_journal()
            if kept_files:
                self._destination.remove(folder, sizes_on_disk.keys() - kept_files.keys())
            else:
                self._destination.clear()
        return {fingerprint: step["result"] for fingerprint, step in kept_steps.items()}

    def record_step(self, fingerprint: str, keys: Collection[str], result: Any = None) -> None:
        """Record a finished step of work, so that a later run can resume after it.

        `keys` are those of the files that it may have staged. `result` is any JSON that the later
        run will need. Several threads may call this at once.
        """
        sizes = self.staging.sizes
        files = {key: sizes[key] for key in keys if key in sizes}
        self._finished_steps[fingerprint] = {"files": files, "result": result}
        is_due = time.monotonic() > self._journal_due
        if is_due and self._journal_lock.acquire(blocking=False):  # or another thread is writing it
            try:
                with write_errors(self.location):
                    self._write_journal()
            finally:
                self._journal_lock.release()

    def _write_journal(self) -> None:
        """Write the journal among the staged files, and set the time when it is next due."""
        start = time.monotonic()
        journal = {
            "fingerprint": "mosaic",  # this key marks the folder as tilestream's
            "token": self.token,
            "finished": self._finished_steps.copy(),  # other threads may be adding steps
        }
        self._destination.put(UNFINISHED, json.dumps(journal).encode())
        seconds = time.monotonic() - start
        self._journal_due = start + max(JOURNAL_SECONDS, JOURNAL_TIME_RATIO * seconds)

    def commit(
        self,
        catalog: RevisedCatalog,
        documents: Mapping[str, bytes],
        chunks: Collection[ChunkKey] | None,
        obsolete: Collection[str],
    ) -> None:
        """Move in all that is staged, with the new catalog, and then remove the obsolete files.

        Parameters
        ----------
        catalog
            The catalog after the update. In an existing mosaic, its root is moved in last.
        documents
            The files of metadata to write, by key.
        chunks
            The chunks that were composited, or None if the whole mosaic was. They are marked as
            dirty while files are being moved.
        obsolete
            The keys of the files that the mosaic no longer needs.
        """
        root_json = catalog.root.model_dump_json(exclude_defaults=True).encode()
        for key, data in catalog.added.items():
            self.staging.put(key, data)
        self.staging.flush()
        documents = {**documents, CATALOG: root_json}
        with write_errors(self.location):
            self._destination.check_claim()
            self._write_journal()
            if self.catalog:  # an existing mosaic takes the files one by one
                dirty = ALL_DIRTY if chunks is None else _chunks_to_json(chunks)
                self._destination.merge(self.staging.sizes, documents, CATALOG, dirty)
                self._destination.remove(self._destination.final, obsolete)
            else:  # a new or overwritten one is published whole
                self._destination.publish(documents, self._durable)
            self._destination.tidy()


def _is_intact(step: _FinishedStep, sizes_on_disk: Mapping[str, int]) -> bool:
    """Return whether a step's staged files are all there, with the sizes that it recorded."""
    return all(sizes_on_disk.get(key, 0) == size for key, size in step["files"].items())


def _chunks_to_json(chunks: Collection[ChunkKey]) -> list[list[int]]:
    """Return dirty chunks as they are stored: each by its period and its first pixel."""
    return [[step, row * CHUNK, col * CHUNK] for step, (row, col) in chunks]


def _chunks_from_json(stored: list[list[int]]) -> set[ChunkKey]:
    """Return the chunks in a stored list. Numbers after a pixel's row and column are ignored."""
    return {(step, (row // CHUNK, col // CHUNK)) for step, row, col, *_ in stored}
