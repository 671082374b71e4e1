"""The base of rasters that are read by window, but can be decoded only a chunk at a time.

A chunk here is the unit of any format's storage: a Zarr chunk, or a TIFF's tile or strip.
"""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from tilestream.model.errors import InputError
from tilestream.model.grid import Shape, Tiling, Window, bounding_window
from tilestream.model.layer import CHUNK
from tilestream.model.scene import Array, device_dtype

MAX_SIDE = 1 << 22  # pixels
MAX_CHUNK_BYTES = 2 << 30
CACHE_BYTES = 24 << 20  # of a raster whose chunks line up with tiles
MAX_CACHE_BYTES = 256 << 20  # of any other, unless one chunk is larger
JOINED_PIXELS = 8 << 20  # of strips that are decoded in one call and cached
SCENE_WIDTH = 12_000  # pixels; a run seldom reads a wider part of a raster

# A float of a greater magnitude is no-data. GIS programs use the ends of float32 for that, and a
# file's tags often round the value or leave it out.
GIS_NODATA = 3e38

Decode = Callable[[Window, Array], None]  # fills the array with the values of the window


def assign(out: Array, values: Array | float) -> None:
    """Copy `values` into `out`. A float64 too large for float32 becomes infinite, so no-data."""
    with np.errstate(over="ignore"):
        out[...] = values


def _cache_capacity(chunks: Tiling, itemsize: int) -> int:
    """Return how many decoded chunks to cache, so that a pass over the tiles decodes each once."""
    largest = chunks.largest
    chunk_bytes = largest.size * itemsize
    # A window across a corner touches four chunks. Of very large ones, only one is kept.
    fewest = 4 if chunk_bytes <= CACHE_BYTES else 1
    capacity = max(CACHE_BYTES // chunk_bytes, fewest)
    lines_up_with_tiles = CHUNK % largest.height == 0 and CHUNK % largest.width == 0
    if lines_up_with_tiles:
        return capacity
    # Tiles come row by row, and threads work on two rows at once.
    across = min(chunks.counts[1], math.ceil(SCENE_WIDTH / largest.width))
    down = math.ceil(2 * CHUNK / largest.height) + 1
    return max(capacity, min(across * down, MAX_CACHE_BYTES // chunk_bytes))


@dataclass(eq=False)
class _CachedChunk:
    """A chunk that one thread decodes, and that others may wait for."""

    unread_pixels: int
    values: Future[Array] = field(default_factory=Future)


class _ClaimedChunks(NamedTuple):
    """The chunks under the window of one read, by how that read gets their values."""

    in_place: list[Window]  # wholly within the window, so decoded straight into the result
    to_cache: dict[Window, _CachedChunk]  # partly within it, and this read must decode them
    from_cache: dict[Window, _CachedChunk]  # another read has decoded them, or is doing so


class ChunkedRaster(ABC):
    """A raster that is decoded a chunk at a time, in several threads at once.

    A chunk that lies wholly within a window is decoded in place. One that is read in part is
    cached until the rest of it has been read, or until its room is needed.

    `stored` is the type of the values in the file, and `chunk` is the shape of a chunk.
    """

    joins_chunks = False  # whether the decoder takes a rectangle of several chunks in one call

    def __init__(self, name: str, shape: Shape, stored: DTypeLike, chunk: Shape) -> None:
        self.name = name
        self.dtype = device_dtype(stored)
        if min(shape) <= 0 or max(shape) > MAX_SIDE:
            raise InputError(f"{name} is {shape[0]} x {shape[1]}; a side must be 1 to {MAX_SIDE}")
        if chunk[0] * chunk[1] * np.dtype(stored).itemsize > MAX_CHUNK_BYTES:
            raise InputError(f"{name} has chunks of over 2 GiB; save it with smaller ones")
        self._chunks = Tiling.regular(shape, chunk)
        self._capacity = _cache_capacity(self._chunks, self.dtype.itemsize)
        self._cache: dict[Window, _CachedChunk] = {}  # the least recently used comes first
        self._lock = threading.Lock()

    @abstractmethod
    def decode(self, chunk: Window, out: Array) -> None:
        """Fill `out`, which need not be contiguous, with one whole chunk."""

    @contextmanager
    def decoder(self, chunks: Sequence[Window]) -> Iterator[Decode]:
        """Yield the function that decodes the chunks of one read.

        A subclass overrides this to prepare for them together, as by opening a file.
        """
        yield self.decode

    def empty_cache(self) -> None:
        """Let go of the chunks that were kept for later reads."""
        with self._lock:
            self._cache.clear()

    def chunks_under(self, window: Window) -> list[Window]:
        """Return the chunks that a window overlaps."""
        return [self._chunks[index] for index in self._chunks.covering(window)]

    def is_whole_chunks(self, window: Window) -> bool:
        """Return whether each side of a window lies on an edge of the chunks."""
        rows, cols = window.slices
        return (
            window.size > 0
            and rows.start in self._chunks.rows
            and rows.stop in self._chunks.rows
            and cols.start in self._chunks.cols
            and cols.stop in self._chunks.cols
        )

    def read(self, window: Window, out: Array) -> None:
        """Fill `out` with the values under a window."""
        if self.chunks_under(window) == [window] and window not in self._cache:
            with self.decoder([window]) as decode:  # the usual case, which needs no bookkeeping
                decode(window, out)
            return
        claimed = self._claim(window)
        # A thread decodes all that it has claimed before it waits, so none waits for ever.
        if claimed.in_place or claimed.to_cache:
            self._decode_claimed(claimed, window, out)
        for chunk, cached in claimed.from_cache.items():
            _copy_overlap(cached.values.result(), chunk, out, window)

    def _claim(self, window: Window) -> _ClaimedChunks:
        """Decide which chunks under a window this read decodes, and update the cache to match."""
        claimed = _ClaimedChunks(in_place=[], to_cache={}, from_cache={})
        chunks = self.chunks_under(window)
        with self._lock:
            for chunk in chunks:
                pixels = chunk.overlap(window).size
                if chunk in self._cache:
                    cached = self._cache.pop(chunk)  # if it goes back in, it is the most recent
                    claimed.from_cache[chunk] = cached
                elif pixels == chunk.size:
                    claimed.in_place.append(chunk)
                    continue
                else:
                    cached = _CachedChunk(chunk.size)
                    claimed.to_cache[chunk] = cached
                cached.unread_pixels -= pixels
                if cached.unread_pixels > 0:
                    self._cache[chunk] = cached
            while len(self._cache) > self._capacity:
                least_recent = next(iter(self._cache))
                del self._cache[least_recent]
        return claimed

    def _decode_claimed(self, claimed: _ClaimedChunks, window: Window, out: Array) -> None:
        """Decode the chunks that this read has claimed, first those that others may wait for."""
        undecoded = claimed.to_cache
        try:
            with self.decoder([*undecoded, *claimed.in_place]) as decode:
                for batch in self._batches(list(undecoded)):
                    rectangle = bounding_window(batch)
                    values = np.empty(rectangle.shape, self.dtype)
                    decode(rectangle, values)
                    for chunk in batch:
                        cached = undecoded.pop(chunk)
                        cached.values.set_result(values[chunk.within(rectangle).slices])
                    _copy_overlap(values, rectangle, out, window)
                for rectangle in self._joined(claimed.in_place):
                    decode(rectangle, out[rectangle.within(window).slices])
        except BaseException as error:
            self._abandon(undecoded, error)
            raise

    def _batches(self, chunks: list[Window]) -> list[list[Window]]:
        """Group chunks by call of the decoder: one each, but for adjoining strips if it can."""
        are_strips = self._chunks.counts[1] == 1
        if not (self.joins_chunks and are_strips):
            return [[chunk] for chunk in chunks]
        batches: list[list[Window]] = []
        for strip in chunks:
            if batches and _can_extend(batches[-1], strip):
                batches[-1].append(strip)
            else:
                batches.append([strip])
        return batches

    def _joined(self, chunks: list[Window]) -> list[Window]:
        """Return the chunks as one rectangle, if they fill one and the decoder can take it."""
        if self.joins_chunks and chunks:
            rectangle = bounding_window(chunks)
            if rectangle.size == sum(chunk.size for chunk in chunks):
                return [rectangle]
        return chunks

    def _abandon(self, undecoded: dict[Window, _CachedChunk], error: BaseException) -> None:
        """Pass a failure to the threads that wait for these chunks, and let later reads retry."""
        with self._lock:
            for chunk, cached in undecoded.items():
                cached.values.set_exception(error)
                if self._cache.get(chunk) is cached:
                    del self._cache[chunk]


def _can_extend(batch: list[Window], strip: Window) -> bool:
    """Return whether a strip lies just below a batch of strips, and the batch has room for it."""
    last = batch[-1]
    adjoins = last.row + last.height == strip.row
    return adjoins and (len(batch) + 1) * batch[0].size <= JOINED_PIXELS


def _copy_overlap(values: Array, rectangle: Window, out: Array, window: Window) -> None:
    """Copy the shared pixels from `values`, which covers `rectangle`, to `out`, of `window`."""
    overlap = rectangle.overlap(window)
    out[overlap.within(window).slices] = values[overlap.within(rectangle).slices]
