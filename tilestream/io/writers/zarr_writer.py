"""The writing of a product or a scene store, with the journal from which a run resumes."""

import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from types import TracebackType
from typing import Self

import numpy as np

from tilestream.io.formats.zarr.chunks import COMPRESSOR
from tilestream.io.storage.destination import destination, write_errors
from tilestream.io.storage.locations import UNFINISHED, is_url, redact
from tilestream.io.storage.store_keys import is_chunk
from tilestream.io.writers.zarr_metadata import (
    StoreDescription,
    chunk_key,
    chunk_shape,
    documents,
    skeleton,
)
from tilestream.model.errors import InputError
from tilestream.model.grid import Index, Tiling, Window
from tilestream.model.layer import Layer, is_all_fill
from tilestream.model.scene import Array

# The time from one writing of the journal to the next is at least this many seconds, and at least
# this many times as long as the writing takes.
JOURNAL_SECONDS = 0.25
JOURNAL_COST_FACTOR = 50


@dataclass
class _PartialChunk:
    """A chunk of which only some windows have arrived."""

    values: Array
    missing_pixels: int


class ZarrWriter:
    """The writer of one Zarr store, which takes windows of its layers from any number of threads.

    Enter it as a context, `write` every window that is `pending`, and then `publish`. If the block
    is left before that, the finished chunks are kept for a later run where it could use them. That
    run trusts only chunks that are in the journal and still have the size recorded there.

    Parameters
    ----------
    overwrite
        Whether to replace a finished store that is at `location`.
    maker
        Names what computes the values, such as the device. A run resumes only with the same.

    Attributes
    ----------
    up_to_date
        Whether the store at `location` is already what this run would write.
    done
        The size of each finished chunk by its key; zero for one that is all fill and not stored.
    """

    def __init__(
        self,
        location: str,
        description: StoreDescription,
        zarr_format: int,
        overwrite: bool,
        maker: str,
    ) -> None:
        if zarr_format not in (2, 3):
            raise InputError(f"zarr_format={zarr_format} is not 2 or 3")
        self.location = location
        self.zarr_format = zarr_format
        self.layers = {layer.name: layer for layer in description.layers}
        self.done: dict[str, int] = {}

        self._arrays = description.arrays
        self._chunks = {
            layer.name: Tiling.regular(layer.grid.shape, chunk_shape(layer.grid))
            for layer in description.layers
        }
        self._partial_chunks: dict[str, _PartialChunk] = {}
        self._partial_lock = threading.Lock()
        self._scratch = threading.local()
        self._is_staging = False  # from a successful `__enter__` until `publish`

        self._journal_lock = threading.Lock()
        self._journal_due = time.monotonic() + JOURNAL_SECONDS
        fingerprint = description.fingerprint
        self._journal_fingerprint = f"{fingerprint} {zarr_format} {maker}" if fingerprint else None

        for record in description.origin["inputs"].values():
            if output_contains(location, record["source"]):
                raise InputError(f"{redact(location)} holds an input; choose another output")
        with write_errors(location):
            self._destination = destination(location)
            self.up_to_date = self._check_existing_store(fingerprint, overwrite)

    def _check_existing_store(self, fingerprint: str | None, overwrite: bool) -> bool:
        """Return whether the store is up to date, and refuse one that must not be replaced."""
        place = self._destination
        provenance = place.existing_provenance()
        if not provenance:
            return False

        is_same_run = fingerprint is not None and provenance.get("fingerprint") == fingerprint
        root_document = "zarr.json" if self.zarr_format == 3 else ".zgroup"
        up_to_date = (
            is_same_run
            and not overwrite
            and bool(place.fs.exists(f"{place.final}/{root_document}"))
        )
        if not (overwrite or up_to_date):
            raise InputError(
                f"{redact(self.location)} exists already; use --overwrite to replace it"
            )
        # This also refuses a store to which other files have been added.
        chunk_sizes = place.own_chunks(place.final, provenance.get("arrays", ()))
        if up_to_date and sum(chunk_sizes.values()) != provenance.get("chunk_bytes"):
            raise InputError(f"{redact(self.location)} has lost or changed chunks; use --overwrite")
        return up_to_date

    def __enter__(self) -> Self:
        if self.up_to_date:
            return self
        try:
            with write_errors(self.location):
                self._begin_or_resume()
        except BaseException:
            self._destination.close()
            raise
        # zarr-python takes as long over the metadata as a few tiles do, so it starts beside them.
        metadata_thread = ThreadPoolExecutor(1)
        self._skeleton = metadata_thread.submit(skeleton, self._arrays, self.zarr_format)
        metadata_thread.shutdown(wait=False)
        return self

    def _begin_or_resume(self) -> None:
        """Claim the destination, and take over the chunks of an earlier attempt at the same run."""
        journal = self._destination.begin()
        staged_sizes = self._destination.own_chunks(self._destination.staging)
        if self._journal_fingerprint and journal.get("fingerprint") == self._journal_fingerprint:
            self.done = {
                key: size
                for key, size in journal.get("chunks", {}).items()
                if staged_sizes.get(key, 0) == size
            }
        self._write_journal()
        if not self.done:
            self._destination.clear()
        self._is_staging = True

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        with suppress(Exception):  # what is reported is the run's own outcome
            if not self._is_staging:  # it was published, or was up to date
                self._destination.tidy()
            elif self._is_worth_resuming(error):
                self._write_journal()
            else:
                self._destination.abandon()
        self._destination.close()

    def _is_worth_resuming(self, error: BaseException | None) -> bool:
        """Return whether a later run could use what is staged. Bad input would only fail again."""
        if self._journal_fingerprint is None or isinstance(error, InputError):
            return False
        return any(self.done.values())

    def _key(self, name: str, index: Index) -> str:
        return chunk_key(name, index, self.zarr_format)

    def pending(self, window: Window) -> bool:
        """Return whether a window must still be computed, for any layer."""
        return any(self.lacks(name, window) for name in self.layers)

    def lacks(self, name: str, window: Window) -> bool:
        """Return whether any chunk of a layer under a window is unfinished."""
        indices = self._chunks[name].covering(window)
        return any(self._key(name, index) not in self.done for index in indices)

    def is_blank(self, name: str) -> bool:
        """Return whether none of the chunks of a finished layer had to be stored."""
        return not any(self.done[self._key(name, index)] for index in self._chunks[name])

    def write(self, name: str, window: Window, values: Array | None) -> None:
        """Take any window of a layer. None for `values` means that it is all fill.

        A chunk is stored by the call that completes it.
        """
        layer = self.layers[name]
        chunks = self._chunks[name]
        for index in chunks.covering(window):
            key = self._key(name, index)
            if key in self.done:
                continue
            chunk = chunks[index]
            part = chunk.overlap(window)
            part_values = None if values is None else values[part.within(window).slices]
            if part == chunk:
                self._store_chunk(layer, key, part_values)
                continue
            completed = self._add_to_partial_chunk(layer, key, chunk, part, part_values)
            if completed is not None:
                self._store_chunk(layer, key, completed)

    def _add_to_partial_chunk(
        self, layer: Layer, key: str, chunk: Window, part: Window, values: Array | None
    ) -> Array | None:
        """Put the values of a part into its chunk, and return the chunk's if it is now complete."""
        with self._partial_lock:
            if key not in self._partial_chunks:
                empty = np.empty(chunk.shape, layer.dtype)
                self._partial_chunks[key] = _PartialChunk(empty, chunk.size)
            partial = self._partial_chunks[key]
            partial.values[part.within(chunk).slices] = layer.fill if values is None else values
            partial.missing_pixels -= part.size
            if partial.missing_pixels > 0:
                return None
            del self._partial_chunks[key]
            return partial.values

    def _store_chunk(self, layer: Layer, key: str, values: Array | None) -> None:
        """Compress and stage a complete chunk, unless it can be left out for being all fill."""
        data = b""
        # In v2 an array that readers must not mask has no fill value, so it needs every chunk.
        needs_every_chunk = self.zarr_format == 2 and not layer.masks
        if needs_every_chunk or (values is not None and not is_all_fill(values, layer.fill)):
            data = COMPRESSOR.encode(self._padded(layer, values))
        with write_errors(self.location):
            if data:
                self._destination.put(key, data)
            self.done[key] = len(data)
            self._write_journal_if_due()

    def _padded(self, layer: Layer, values: Array | None) -> Array:
        """Return a chunk's values as one contiguous array of full size, padded with fill.

        The result may be a buffer that this thread reuses for its next chunk.
        """
        shape = chunk_shape(layer.grid)
        if values is not None and values.shape == shape and values.flags.c_contiguous:
            return values

        buffers: dict[object, Array] = vars(self._scratch).setdefault("chunks", {})
        if (shape, layer.dtype) not in buffers:
            buffers[shape, layer.dtype] = np.empty(shape, layer.dtype)
        padded = buffers[shape, layer.dtype]
        if values is None:
            padded[...] = layer.fill
        else:
            height, width = values.shape
            padded[:height, :width] = values
            padded[:height, width:] = layer.fill
            padded[height:] = layer.fill
        return padded

    def _write_journal_if_due(self) -> None:
        """Write the journal if its time has come, and no other thread is writing it."""
        if time.monotonic() > self._journal_due and self._journal_lock.acquire(blocking=False):
            try:
                self._write_journal()
            finally:
                self._journal_lock.release()

    def _write_journal(self) -> None:
        """Record the finished chunks, and set the time for doing so again."""
        start = time.monotonic()
        journal = {"fingerprint": self._journal_fingerprint, "chunks": self.done.copy()}
        self._destination.put(UNFINISHED, json.dumps(journal).encode())
        seconds_taken = time.monotonic() - start
        self._journal_due = start + max(JOURNAL_SECONDS, JOURNAL_COST_FACTOR * seconds_taken)

    def publish(self, description: StoreDescription) -> None:
        """Finish the store with the metadata of `description`, which has the run's findings."""
        skeleton_files = self._skeleton.result()
        # The total size of the chunks lets a later run notice that some have been lost.
        coordinate_bytes = sum(len(data) for key, data in skeleton_files.items() if is_chunk(key))
        chunk_bytes = sum(self.done.values()) + coordinate_bytes
        findings = {**description.findings, "chunk_bytes": chunk_bytes}
        root_attrs = replace(description, findings=findings).attrs()
        files = documents(skeleton_files, {"": root_attrs})
        with write_errors(self.location):
            self._write_journal()
            self._destination.publish(files)
        self._is_staging = False


def output_contains(output: str, source: str) -> bool:
    """Return whether an input lies within an output store, so that writing would destroy it.

    `source` is a raster's name. That is an absolute path or a URL without credentials, unless the
    raster comes from no file.
    """
    if is_url(output) or is_url(source):
        return source.startswith(redact(output).rstrip("/") + "/")
    source_path = Path(source)
    if not source_path.is_absolute():
        return False
    return source_path.resolve().is_relative_to(Path(output).resolve())
