"""Reading windows from storage that can only be decoded a chunk at a time."""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import DTypeLike

from tilestream.model.errors import InputError
from tilestream.model.grid import Shape, Tiling, Window, bounding
from tilestream.model.layer import CHUNK
from tilestream.model.scene import Array, device_dtype

MAX_SIDE = 1 << 22
MAX_CHUNK_BYTES = 2 << 30
KEPT_BYTES = 24 << 20  # of a raster whose chunks line up with tiles
MAX_KEPT_BYTES = 256 << 20  # of any other, unless one chunk is larger
JOINED_PIXELS = 8 << 20  # of strips that are decoded in one call and kept
SCENE_WIDTH = 12_000  # pixels; a run seldom reads a wider part of a raster

Decode = Callable[[Window, Array], None]


def gathered(block: Shape) -> Shape:
    """As many whole storage blocks as fit in a tile, to spare calls into the decoder."""
    height, width = (max(1, CHUNK // side) * side for side in block)
    return height, width


def _room(chunks: Tiling, itemsize: int) -> int:
    """How many decoded chunks to keep, so that a pass over the tiles decodes each once."""
    largest = chunks.largest
    size = largest.size * itemsize
    room = max(KEPT_BYTES // size, 4 if size <= KEPT_BYTES else 1)
    if CHUNK % largest.height == 0 and CHUNK % largest.width == 0:
        return room
    # Tiles come row by row, and threads work on two rows at once.
    across = min(chunks.counts[1], math.ceil(SCENE_WIDTH / largest.width))
    down = math.ceil(2 * CHUNK / largest.height) + 1
    return max(room, min(across * down, MAX_KEPT_BYTES // size))


@dataclass(eq=False)
class _Kept:
    """A chunk that one thread decodes, and that others may wait for."""

    left: int  # pixels not yet taken
    values: Future[Array] = field(default_factory=Future)


class Chunked(ABC):
    """A raster that is decoded a chunk at a time, in several threads at once.

    A chunk that a window takes whole is decoded in place. One that it takes in part is kept
    until the rest is taken, or until room is needed.
    """

    joins_chunks = False  # whether the decoder takes a rectangle of several chunks in one call

    def __init__(self, name: str, shape: Shape, stored: DTypeLike, chunk: Shape) -> None:
        self.name = name
        self.dtype = device_dtype(stored)
        if not (min(shape) > 0 and max(shape) <= MAX_SIDE):
            raise InputError(f"{name} is {shape[0]} x {shape[1]}; a side must be 1 to {MAX_SIDE}")
        if chunk[0] * chunk[1] * np.dtype(stored).itemsize > MAX_CHUNK_BYTES:
            raise InputError(f"{name} has chunks of over 2 GiB; save it with smaller ones")
        self._chunks = Tiling.regular(shape, chunk)
        self._room = _room(self._chunks, self.dtype.itemsize)
        self._kept: dict[Window, _Kept] = {}  # the longest unused comes first
        self._lock = threading.Lock()

    @abstractmethod
    def decode(self, chunk: Window, out: Array) -> None:
        """Fill `out`, which need not be contiguous, with one whole chunk."""

    @contextmanager
    def decoder(self, chunks: Sequence[Window]) -> Iterator[Decode]:
        """The function that decodes the chunks of one read, for storage that prepares for them."""
        yield self.decode

    def chunks_under(self, window: Window) -> list[Window]:
        return [self._chunks[index] for index in self._chunks.covering(window)]

    def is_whole_chunks(self, window: Window) -> bool:
        """Whether each side of the window lies on an edge of the chunks."""
        rows, cols = window.slices
        return (
            window.size > 0
            and rows.start in self._chunks.rows
            and rows.stop in self._chunks.rows
            and cols.start in self._chunks.cols
            and cols.stop in self._chunks.cols
        )

    def read(self, window: Window, out: Array) -> None:
        if self.chunks_under(window) == [window] and window not in self._kept:
            with self.decoder([window]) as decode:  # the usual case, which needs no bookkeeping
                decode(window, out)
            return
        whole, own, shared = self._claim(window)
        # A thread decodes all that it has claimed before it waits, so none waits for ever.
        if whole or own:
            self._decode_claimed(whole, own, window, out)
        for chunk, kept in shared.items():
            _copy_overlap(kept.values.result(), chunk, out, window)

    def _claim(
        self, window: Window
    ) -> tuple[list[Window], dict[Window, _Kept], dict[Window, _Kept]]:
        """The chunks to decode in place, those to decode and keep, and those that others decode."""
        whole = []
        own = {}
        shared = {}
        chunks = self.chunks_under(window)
        with self._lock:
            for chunk in chunks:
                pixels = chunk.overlap(window).size
                if chunk in self._kept:
                    kept = shared[chunk] = self._kept.pop(chunk)
                elif pixels == chunk.size:
                    whole.append(chunk)
                    continue
                else:
                    kept = own[chunk] = _Kept(chunk.size)
                kept.left -= pixels
                if kept.left > 0:
                    self._kept[chunk] = kept
            while len(self._kept) > self._room:
                del self._kept[next(iter(self._kept))]
        return whole, own, shared

    def _decode_claimed(
        self, whole: list[Window], own: dict[Window, _Kept], window: Window, out: Array
    ) -> None:
        try:
            with self.decoder([*own, *whole]) as decode:
                for batch in self._batches(list(own)):
                    piece = bounding(batch)
                    values = np.empty(piece.shape, self.dtype)
                    decode(piece, values)
                    for chunk in batch:
                        own.pop(chunk).values.set_result(values[chunk.within(piece).slices])
                    _copy_overlap(values, piece, out, window)
                for piece in self._joined(whole):
                    decode(piece, out[piece.within(window).slices])
        except BaseException as error:
            self._abandon(own, error)
            raise

    def _batches(self, chunks: list[Window]) -> list[list[Window]]:
        """The chunks one by one, but for adjoining strips that the decoder can take together."""
        if not (self.joins_chunks and self._chunks.counts[1] == 1):
            return [[chunk] for chunk in chunks]
        batches: list[list[Window]] = []
        for strip in chunks:
            last = batches[-1] if batches else []
            adjoins = bool(last) and last[-1].row + last[-1].height == strip.row
            if adjoins and (len(last) + 1) * last[0].size <= JOINED_PIXELS:
                last.append(strip)
            else:
                batches.append([strip])
        return batches

    def _joined(self, chunks: list[Window]) -> list[Window]:
        """The chunks as one rectangle, if they fill one and the decoder can take it."""
        if self.joins_chunks and chunks:
            rectangle = bounding(chunks)
            if rectangle.size == sum(chunk.size for chunk in chunks):
                return [rectangle]
        return chunks

    def _abandon(self, own: dict[Window, _Kept], error: BaseException) -> None:
        """Passes a failure to the threads that wait, and lets a later read try again."""
        with self._lock:
            for chunk, kept in own.items():
                kept.values.set_exception(error)
                if self._kept.get(chunk) is kept:
                    del self._kept[chunk]


def _copy_overlap(values: Array, piece: Window, out: Array, window: Window) -> None:
    """Copies the pixels that `piece` shares with `window`."""
    part = piece.overlap(window)
    out[part.within(window).slices] = values[part.within(piece).slices]


def assign(out: Array, values: Array | float) -> None:
    """A float64 beyond float32 becomes infinite, and so no-data."""
    with np.errstate(over="ignore"):
        out[...] = values
