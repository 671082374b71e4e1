"""Values on the device that outlive a job, kept for as long as a later one wants them.

This is what lets a halo, a gather or a second pass find its input already there.
"""

import threading
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice

from tilestream.device.pool import Buffer, Pool

Needs = Mapping[Hashable, Sequence[int]]  # blocks by their keys, with the sizes of their buffers
SPARE_SHARE = 1 / 6  # of the budget, for blocks that no job has announced a need for


@dataclass(eq=False)
class Block:
    buffers: list[Buffer]
    holders: int = 1
    loaded: bool = False
    uniform: float | None = None  # its one stored value, if it is all no-data or all one flag
    masked: bool = False  # whether it is of a QA band, and masks every pixel
    spare: bool = False  # worth keeping while there is room, though no job has announced itself
    loading: threading.Lock = field(default_factory=threading.Lock)


class Blocks:
    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._wanted: Counter[Hashable] = Counter()  # by how many jobs still to finish
        self._resident: dict[Hashable, Block] = {}
        # Those that no job holds, in the order they were left.
        self._parked: dict[Hashable, None] = {}
        self._spare: dict[Hashable, int] = {}  # with their bytes

    def __getitem__(self, key: Hashable) -> Block:
        return self._resident[key]

    def is_new(self, key: Hashable) -> bool:
        """Whether a block that the caller holds has no values yet, and no other job to load it."""
        block = self._resident[key]
        return block.holders == 1 and not block.loaded

    def expect(self, keys: Iterable[Hashable]) -> None:
        for key in keys:
            self._wanted[key] += 1
            if key in self._spare:
                del self._spare[key]
                self._parked[key] = None

    def forget(self, keys: Iterable[Hashable]) -> None:
        """A job that was expected has gone to another device."""
        for key in keys:
            if (wanted := self._wanted.pop(key, 0) - 1) > 0:
                self._wanted[key] = wanted
            elif key in self._parked:
                del self._parked[key]
                self._drop(key)

    async def acquire(
        self, needs: Needs, sizes: Sequence[int], may_evict: Callable[[], bool]
    ) -> list[Buffer]:
        """Holds the blocks, and returns further buffers of `sizes`. One caller at a time."""
        held = [key for key in needs if key in self._resident]
        new = [key for key in needs if key not in self._resident]
        for key in held:
            self._resident[key].holders += 1
            self._parked.pop(key, None)
            self._spare.pop(key, None)
        wanted = [*chain.from_iterable(needs[key] for key in new), *sizes]
        try:
            buffers = iter(await self._pool.acquire(wanted, lambda: self._evict(may_evict())))
        except BaseException:
            self.release(held, [])
            raise
        for key in new:
            self._resident[key] = Block(list(islice(buffers, len(needs[key]))))
        return list(buffers)

    def release(self, keys: Collection[Hashable], buffers: Sequence[Buffer]) -> None:
        for key in keys:
            block = self._resident[key]
            block.holders -= 1
            if (wanted := self._wanted.pop(key, 0) - 1) > 0:
                self._wanted[key] = wanted
            if block.holders:
                continue
            if block.loaded and wanted > 0:
                self._parked[key] = None
            elif block.loaded and block.spare:
                self._spare[key] = sum(buffer.size for buffer in block.buffers)
            else:
                self._drop(key)
        while sum(self._spare.values()) > SPARE_SHARE * self._pool.budget:
            self._evict(parked_too=False)
        self._pool.release(buffers)

    def _evict(self, parked_too: bool) -> bool:
        """The oldest spare; else the block parked last, which a sweep wants again latest."""
        if self._spare:
            del self._spare[key := next(iter(self._spare))]
        elif self._parked and parked_too:
            key = self._parked.popitem()[0]
        else:
            return False
        self._drop(key)
        return True

    def _drop(self, key: Hashable) -> None:
        self._pool.release(self._resident.pop(key).buffers)

    def close(self) -> None:
        """Drops every block that no job holds."""
        while self._evict(True):
            pass
