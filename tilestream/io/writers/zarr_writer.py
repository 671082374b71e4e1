"""Writes a store's layers in whole chunks, and keeps the journal from which a run resumes."""

import json
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from types import TracebackType
from typing import Self

import numpy as np

from tilestream.io.storage.destination import destination, is_chunk, write_errors
from tilestream.io.storage.locations import UNFINISHED, is_url, redact
from tilestream.io.writers.zarr_metadata import (
    COMPRESSOR,
    Description,
    chunk_key,
    chunk_shape,
    documents,
    skeleton,
)
from tilestream.model.errors import InputError
from tilestream.model.grid import Index, Tiling, Window
from tilestream.model.layer import Layer, is_filled
from tilestream.model.scene import Array

JOURNAL_SECONDS = 0.25


class Writer:
    """`done` has the size of each finished chunk, zero for one that is all fill and not stored.

    A resumed run trusts only chunks that are in the journal and still have that size.
    """

    def __init__(
        self, location: str, description: Description, zarr_format: int, overwrite: bool, maker: str
    ) -> None:
        if zarr_format not in (2, 3):
            raise InputError(f"zarr_format={zarr_format} is not 2 or 3")
        self.location, self.zarr_format = location, zarr_format
        self.layers = {layer.name: layer for layer in description.layers}
        self.done: dict[str, int] = {}
        self._chunks = {
            x.name: Tiling.regular(x.grid.shape, chunk_shape(x.grid)) for x in description.layers
        }
        self._partial: dict[str, tuple[Array, int]] = {}  # with the pixels still to come
        self._lock, self._journal_lock = threading.Lock(), threading.Lock()
        self._journal_due = time.monotonic() + JOURNAL_SECONDS
        self._scratch = threading.local()
        self._staged = False
        self._arrays = description.arrays
        fingerprint = description.fingerprint
        self._fingerprint = fingerprint and f"{fingerprint} {zarr_format} {maker}"

        for about in description.origin["inputs"].values():
            if holds(location, about["source"]):
                raise InputError(f"{redact(location)} holds an input; choose another output")
        with write_errors(location):
            self._destination = place = destination(location)
            found = place.existing()
            same = found and fingerprint and found.get("fingerprint") == fingerprint
            root = f"{place.final}/{'zarr.json' if zarr_format == 3 else '.zgroup'}"
            self.up_to_date = bool(same and not overwrite and place.fs.exists(root))
            if found and not (overwrite or self.up_to_date):
                raise InputError(
                    f"{redact(location)} exists already; use --overwrite to replace it"
                )
            stored = place.own_chunks(place.final, found.get("arrays", ())) if found else {}
        if found and self.up_to_date and sum(stored.values()) != found.get("chunk_bytes"):
            raise InputError(f"{redact(location)} has lost or changed chunks; use --overwrite")

    def __enter__(self) -> Self:
        if self.up_to_date:
            return self
        try:
            with write_errors(self.location):
                self._resume()
        except BaseException:
            self._destination.close()
            raise
        # zarr-python takes as long over the metadata as a few tiles do, so it starts beside them.
        aside = ThreadPoolExecutor(1)
        self._skeleton = aside.submit(skeleton, self._arrays, self.zarr_format)
        aside.shutdown(wait=False)
        return self

    def _resume(self) -> None:
        journal = self._destination.begin()
        sizes = self._destination.own_chunks(self._destination.staging)
        if self._fingerprint and journal.get("fingerprint") == self._fingerprint:
            chunks = journal.get("chunks", {})
            self.done = {key: size for key, size in chunks.items() if sizes.get(key, 0) == size}
        self._write_journal()
        if not self.done:
            self._destination.clear()
        self._staged = True

    def __exit__(
        self, kind: type | None, error: BaseException | None, trace: TracebackType | None
    ) -> None:
        with suppress(Exception):  # what is reported is the run's own outcome
            if not self._staged:
                self._destination.tidy()
            elif (
                any(self.done.values()) and self._fingerprint and not isinstance(error, InputError)
            ):
                self._write_journal()
            else:
                self._destination.abandon()
        self._destination.close()

    def _key(self, name: str, index: Index) -> str:
        return chunk_key(name, index, self.zarr_format)

    def pending(self, window: Window) -> bool:
        return any(self.lacks(name, window) for name in self.layers)

    def lacks(self, name: str, window: Window) -> bool:
        return any(self._key(name, i) not in self.done for i in self._chunks[name].covering(window))

    def is_blank(self, name: str) -> bool:
        return not any(self.done[self._key(name, index)] for index in self._chunks[name])

    def write(self, name: str, window: Window, values: Array | None) -> None:
        """Takes any window; a chunk is stored by the call that completes it."""
        layer, chunks = self.layers[name], self._chunks[name]
        for index in chunks.covering(window):
            key, chunk = self._key(name, index), chunks[index]
            if key in self.done:
                continue
            part = chunk.overlap(window)
            piece = None if values is None else values[part.within(window).slices]
            if part == chunk:
                self._store(layer, key, piece)
                continue
            with self._lock:
                if key not in self._partial:
                    self._partial[key] = np.empty(chunk.shape, layer.dtype), chunk.size
                whole, left = self._partial.pop(key)
                whole[part.within(chunk).slices] = layer.fill if piece is None else piece
                if left > part.size:
                    self._partial[key] = whole, left - part.size
                    continue
            self._store(layer, key, whole)

    def _store(self, layer: Layer, key: str, values: Array | None) -> None:
        data = b""
        # In v2 an array that readers must not mask has no fill value, so it lacks no chunk.
        needed = self.zarr_format == 2 and not layer.masks
        if needed or not (values is None or is_filled(values, layer.fill)):
            data = COMPRESSOR.encode(self._padded(layer, values))
        with write_errors(self.location):
            if data:
                self._destination.put(key, data)
            self.done[key] = len(data)
            if time.monotonic() > self._journal_due and self._journal_lock.acquire(blocking=False):
                try:
                    self._write_journal()
                finally:
                    self._journal_lock.release()

    def _padded(self, layer: Layer, values: Array | None) -> Array:
        shape = chunk_shape(layer.grid)
        if values is not None and values.shape == shape and values.flags.c_contiguous:
            return values
        kept: dict[object, Array] = vars(self._scratch).setdefault("chunks", {})
        if (shape, layer.dtype) not in kept:
            kept[shape, layer.dtype] = np.empty(shape, layer.dtype)
        whole = kept[shape, layer.dtype]
        height, width = (0, 0) if values is None else values.shape
        whole[height:] = whole[:height, width:] = layer.fill
        if values is not None:
            whole[:height, :width] = values
        return whole

    def _write_journal(self) -> None:
        start = time.monotonic()
        journal = {"fingerprint": self._fingerprint, "chunks": self.done.copy()}
        self._destination.put(UNFINISHED, json.dumps(journal).encode())
        self._journal_due = start + max(JOURNAL_SECONDS, 50 * (time.monotonic() - start))

    def publish(self, description: Description) -> None:
        ready = self._skeleton.result()
        coordinates = sum(len(data) for key, data in ready.items() if is_chunk(key))
        findings = {**description.findings, "chunk_bytes": sum(self.done.values()) + coordinates}
        files = documents(ready, {"": replace(description, findings=findings).attrs()})
        with write_errors(self.location):
            self._write_journal()
            self._destination.publish(files)
        self._staged = False


def holds(output: str, source: str) -> bool:
    if is_url(output) or is_url(source):
        return source.startswith(redact(output).rstrip("/") + "/")
    return Path(source).is_absolute() and Path(source).resolve().is_relative_to(
        Path(output).resolve()
    )
