"""Rasters' stored values on the device, kept for as long as a later tile wants them.

This is what lets a halo, a gather or a second pass find its input already uploaded.
"""

import threading
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from tilestream.device.pool import Buffer, Pool
from tilestream.model.grid import Index
from tilestream.plan.graph import Read
from tilestream.plan.layout import Layout

Key = tuple[Read, Index]


@dataclass(eq=False)
class Block:
    buffer: Buffer
    holders: int = 0
    loaded: bool = False
    uniform: float | None = None  # its one stored value, if it is all no-data or all one flag
    loading: threading.Lock = field(default_factory=threading.Lock)


class Blocks:
    def __init__(self, pool: Pool, layout: Layout) -> None:
        self._pool, self._layout = pool, layout
        self._wanted: dict[Read, NDArray[np.int32]] = {}  # by how many tiles still to finish
        self._resident: dict[Key, Block] = {}
        self._parked: dict[Key, None] = {}  # held by no tile, in the order they were left

    def __getitem__(self, key: Key) -> Block:
        return self._resident[key]

    def expect(self, keys: Collection[Key]) -> None:
        for read, index in keys:
            if read not in self._wanted:
                self._wanted[read] = np.zeros(self._layout.block_counts(read), "i4")
            self._wanted[read][index] += 1

    async def acquire(
        self, keys: Collection[Key], sizes: Sequence[int], may_evict: Callable[[], bool]
    ) -> list[Buffer]:
        """Holds the blocks, and returns further buffers of `sizes`. One caller at a time."""
        held = [key for key in keys if key in self._resident]
        new = [key for key in keys if key not in self._resident]
        for key in held:
            self._resident[key].holders += 1
            self._parked.pop(key, None)
        wanted = [*sizes, *(self._layout.block_size(read) for read, _ in new)]
        try:
            buffers = await self._pool.acquire(wanted, lambda: may_evict() and self._evict())
        except BaseException:
            self.release(held, [])
            raise
        for key, buffer in zip(new, buffers[len(sizes) :], strict=True):
            self._resident[key] = Block(buffer, holders=1)
        return buffers[: len(sizes)]

    def release(self, keys: Collection[Key], buffers: Sequence[Buffer]) -> None:
        for key in keys:
            block, (read, index) = self._resident[key], key
            block.holders -= 1
            self._wanted[read][index] -= 1
            if not block.holders:
                if block.loaded and self._wanted[read][index] > 0:
                    self._parked[key] = None
                else:
                    self._drop(key)
        self._pool.release(buffers)

    def _evict(self) -> bool:
        """Drops the block left last: in a sweep, that is the one wanted again latest."""
        if not self._parked:
            return False
        self._drop(self._parked.popitem()[0])
        return True

    def _drop(self, key: Key) -> None:
        self._pool.release([self._resident.pop(key).buffer])

    def close(self) -> None:
        while self._evict():
            pass
