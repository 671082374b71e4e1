"""Reading windows from storage that can only be decoded a chunk at a time."""

import threading
from abc import ABC, abstractmethod

import numpy as np
from numpy.typing import DTypeLike

from tilestream.model.errors import InputError
from tilestream.model.grid import Index, Shape, Tiling, Window
from tilestream.model.layer import CHUNK
from tilestream.model.scene import Array, device_dtype

MAX_SIDE = 1 << 22
MAX_CHUNK_BYTES = 2 << 30
KEPT_BYTES = 24 << 20


def gathered(block: Shape) -> Shape:
    """As many whole storage blocks as fit in a tile, to spare calls into the decoder."""
    height, width = (max(1, CHUNK // side) * side for side in block)
    return height, width


class Chunked(ABC):
    """A chunk that a window takes whole is decoded in place. One that it takes in part is kept
    until the rest is taken, or until room is needed."""

    def __init__(self, name: str, shape: Shape, stored: DTypeLike, chunk: Shape) -> None:
        self.name, self.dtype = name, device_dtype(stored)
        if not (min(shape) > 0 and max(shape) <= MAX_SIDE):
            raise InputError(f"{name} is {shape[0]} x {shape[1]}; a side must be 1 to {MAX_SIDE}")
        if chunk[0] * chunk[1] * np.dtype(stored).itemsize > MAX_CHUNK_BYTES:
            raise InputError(f"{name} has chunks of over 2 GiB; save it with smaller ones")
        self._chunks = Tiling.regular(shape, chunk)
        size = self._chunks.largest.size * self.dtype.itemsize
        self._room = max(KEPT_BYTES // size, 4 if size <= KEPT_BYTES else 1)
        self._kept: dict[Index, tuple[Array, int]] = {}  # with the pixels not yet taken
        self._lock = threading.Lock()

    @abstractmethod
    def decode(self, chunk: Window, out: Array) -> None:
        """Fill `out`, which need not be contiguous, with one whole chunk."""

    def read(self, window: Window, out: Array) -> None:
        for index in self._chunks.covering(window):
            chunk = self._chunks[index]
            part = chunk.overlap(window)
            target = out[part.within(window).slices]
            if part == chunk:
                self.decode(chunk, target)
            else:
                target[...] = self._take(index, part.size)[part.within(chunk).slices]

    def _take(self, index: Index, pixels: int) -> Array:
        with self._lock:
            if index in self._kept:
                values, left = self._kept.pop(index)
            else:
                if len(self._kept) >= self._room:
                    del self._kept[next(iter(self._kept))]
                chunk = self._chunks[index]
                values, left = np.empty(chunk.shape, self.dtype), chunk.size
                self.decode(chunk, values)
            if left > pixels:
                self._kept[index] = values, left - pixels
            return values


def assign(out: Array, values: Array | float) -> None:
    """A float64 beyond float32 becomes infinite, and so no-data."""
    with np.errstate(over="ignore"):
        out[...] = values
