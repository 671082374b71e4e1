"""A mosaic's store, changed by transactions: all is staged beside it, and then moved in.

While files are being moved, the store names the chunks that are unsettled. After a crash the next
run composites those again, whatever else it was asked to do, and removes the files that the
catalog does not list. Observations go only after the catalog that no longer needs them is in.
"""

import json
import threading
import time
import uuid
from collections.abc import Collection, Mapping
from contextlib import suppress
from types import TracebackType
from typing import Any, Self

from tilestream.io.formats.cf import MOSAIC_FORMAT
from tilestream.io.storage.destination import destination, write_errors
from tilestream.io.storage.locations import UNFINISHED, redact
from tilestream.model.errors import InputError
from tilestream.model.layer import CHUNK
from tilestream.mosaics.storage.catalog import CATALOG, Catalog, Revised
from tilestream.mosaics.storage.records import ChunkKey
from tilestream.mosaics.storage.staging import Base, Staging

JOURNAL_SECONDS = 0.5
WORTH_KEEPING = 60  # seconds of work, which even a run that met bad input leaves to be resumed
EVERYTHING = "everything"  # what is unsettled while a rebuild is moved in


class Store:
    """Holds the lock on a mosaic while it is entered.

    `catalog` is None if there is no mosaic yet, or it is to be overwritten. `unsettled` is None
    unless the last update was cut short, and `is_all_unsettled` says whether that was a rebuild.
    `token` is in the journal for as long as this run may write.
    """

    def __init__(self, location: str, overwrite: bool, durable: bool) -> None:
        self.location = location
        self.catalog: Catalog | None = None
        self.unsettled: set[ChunkKey] | None = None
        self.is_all_unsettled = False
        self.token = uuid.uuid4().hex
        self._overwrite = overwrite
        self._durable = durable
        self._finished: dict[str, dict[str, Any]] = {}  # steps of work, by their fingerprints
        self._lock = threading.Lock()
        self._began = time.monotonic()
        self._journal_due = self._began + JOURNAL_SECONDS

    def __enter__(self) -> Self:
        with write_errors(self.location):
            self._place = place = destination(self.location)
            place.existing()
            try:
                journal = place.begin()
            except BaseException:
                place.close()
                raise
        self._finished = journal.get("finished", {})
        self.staging = Staging(place, Base.NOTHING)
        try:
            with write_errors(self.location):
                self._write_journal()
                self._read(place.existing())
        except BaseException as error:
            self.__exit__(type(error), error, None)
            raise
        return self

    def _read(self, about: Mapping[str, Any] | None) -> None:
        place, where = self._place, redact(self.location)
        if not about:
            return
        if self._overwrite:
            place.own_files(place.final, about.get("arrays", ()))
            return
        if about.get("kind") != "mosaic":
            raise InputError(f"{where} exists and is not a mosaic; use --overwrite to replace it")
        if about.get("format") not in range(1, MOSAIC_FORMAT + 1):
            raise InputError(f"{where} is in format {about.get('format')}; upgrade tilestream")
        self.catalog = Catalog.open(self._read_final, self.location)
        listed = place.unsettled()
        if listed == EVERYTHING:
            self.unsettled = set()
            self.is_all_unsettled = True
        elif listed is not None:
            self.unsettled = {(step, (row // CHUNK, col // CHUNK)) for step, row, col, *_ in listed}
        self.staging.base = Base.SETTLED if listed is None else Base.UNSETTLED

    def _read_final(self, key: str) -> bytes | None:
        with write_errors(self.location):
            return self._place.read(f"{self._place.final}/{key}")

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        brief = isinstance(error, InputError) and time.monotonic() - self._began < WORTH_KEEPING
        self.staging.close()
        self.token = ""
        with suppress(Exception):  # what is reported is the run's own outcome
            self._place.check_claim()
            if error and not brief and any(step["files"] for step in self._finished.values()):
                self._write_journal()
            elif error or not self._place.published:
                self._place.abandon()
        self._place.close()

    def files(self) -> set[str]:
        """The keys of all that tilestream has written in the mosaic as it stands."""
        with write_errors(self.location):
            return set(self._place.own_files(self._place.final, strict=False))

    def resume(self, fingerprints: Collection[str]) -> dict[str, Any]:
        """Keeps what an earlier attempt staged for these steps, and returns the steps' results."""
        place = self._place
        self.staging.wait()
        with write_errors(self.location):
            sizes = place.own_files(place.staging)
            self._finished = {
                fingerprint: step
                for fingerprint, step in self._finished.items()
                if fingerprint in fingerprints
                and all(sizes.get(key, 0) == size for key, size in step["files"].items())
            }
            kept = {key: n for step in self._finished.values() for key, n in step["files"].items()}
            self.staging.sizes = kept
            self._write_journal()
            if kept:
                place.remove(place.staging, sizes.keys() - kept.keys())
            else:
                place.clear()
        return {fingerprint: step["result"] for fingerprint, step in self._finished.items()}

    def finished(self, fingerprint: str, keys: Collection[str], result: Any = None) -> None:
        """Notes a step of work, with the files that it staged, so that it can be resumed."""
        sizes = self.staging.sizes
        files = {key: sizes[key] for key in keys if key in sizes}
        self._finished[fingerprint] = {"files": files, "result": result}
        if time.monotonic() > self._journal_due and self._lock.acquire(blocking=False):
            try:
                with write_errors(self.location):
                    self._write_journal()
            finally:
                self._lock.release()

    def _write_journal(self) -> None:
        start = time.monotonic()
        journal = {"fingerprint": "mosaic", "token": self.token, "finished": self._finished.copy()}
        self._place.put(UNFINISHED, json.dumps(journal).encode())
        self._journal_due = start + max(JOURNAL_SECONDS, 50 * (time.monotonic() - start))

    def commit(
        self,
        catalog: Revised,
        documents: Mapping[str, bytes],
        chunks: Collection[ChunkKey] | None,
        obsolete: Collection[str],
    ) -> None:
        """Moves in all that is staged, and then removes the `obsolete` files.

        `chunks` are those that were composited; None if the whole mosaic was.
        """
        record = catalog.root.model_dump_json(exclude_defaults=True).encode()
        for key, data in catalog.added.items():
            self.staging.put(key, data)
        self.staging.flush()
        documents = {**documents, CATALOG: record}
        with write_errors(self.location):
            self._place.check_claim()
            self._write_journal()
            if not self.catalog:
                self._place.publish(documents, self._durable)
            else:
                listed = [[step, row * CHUNK, col * CHUNK] for step, (row, col) in chunks or ()]
                unsettled = EVERYTHING if chunks is None else listed
                self._place.merge(self.staging.sizes, documents, CATALOG, unsettled)
                self._place.remove(self._place.final, obsolete)
            self._place.tidy()
