"""Keeps blocks of rasters on the device for as long as a later task needs them.

This is what lets a halo, a gather or a second pass find its input already there. A block on the
device is in one of three states:

- *Held* by one or more tasks that have been admitted. It cannot be dropped.
- *Retained* for a task that is expected. It is dropped only if the run is short of memory.
- *Evictable*: no task is expected, but another scene may read it. These are dropped first.
"""

import threading
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import islice

from tilestream.device.pool import Buffer, Pool

# The blocks that a task reads: for the key of each, the sizes of its buffers in bytes.
BlockNeeds = Mapping[Hashable, Sequence[int]]
EVICTABLE_SHARE = 1 / 6  # of the budget, which evictable blocks may take together


@dataclass(eq=False)
class CachedBlock:
    """One block of a raster on the device.

    Attributes
    ----------
    holders
        The number of admitted tasks that use it.
    loaded
        Whether the buffers have its values yet. The first task that needs them reads them.
    uniform_value
        Its one stored value, if it is all no-data, or is of a QA band and has a single word.
    all_masked
        Whether it is of a QA band, and masks every pixel.
    reusable
        Whether it is worth keeping, as evictable, when no task is expected.
    load_lock
        The lock under which a task checks `loaded` and reads the values.
    """

    buffers: list[Buffer]
    holders: int = 1
    loaded: bool = False
    uniform_value: float | None = None
    all_masked: bool = False
    reusable: bool = False
    load_lock: threading.Lock = field(default_factory=threading.Lock)


class BlockCache:
    """The blocks that are on one device, by key, in buffers of a pool.

    Only the event loop's thread changes the cache. A task may look up the blocks that it holds.
    """

    def __init__(self, pool: Pool) -> None:
        self._pool = pool
        self._blocks: dict[Hashable, CachedBlock] = {}
        self._expected: Counter[Hashable] = Counter()  # the tasks still to finish with each block
        # The blocks that no task holds, in the order of their release.
        self._retained: dict[Hashable, None] = {}
        self._evictable: dict[Hashable, int] = {}  # with their bytes

    def __getitem__(self, key: Hashable) -> CachedBlock:
        return self._blocks[key]

    def is_new(self, key: Hashable) -> bool:
        """Return whether a block that the caller holds is still to be loaded by it alone."""
        block = self._blocks[key]
        return block.holders == 1 and not block.loaded

    def expect(self, keys: Iterable[Hashable]) -> None:
        """Announce one task that will read these blocks, so that they are retained for it."""
        for key in keys:
            self._expected[key] += 1
            if key in self._evictable:
                del self._evictable[key]
                self._retained[key] = None

    def forget(self, keys: Iterable[Hashable]) -> None:
        """Undo `expect`, for a task that has gone to another device."""
        for key in keys:
            is_still_expected = self._count_down(key)
            # A block that was kept only for that task is of no more use.
            if not is_still_expected and key in self._retained:
                del self._retained[key]
                self._drop(key)

    def _count_down(self, key: Hashable) -> bool:
        """Expect one task fewer for a block, and return whether any is left."""
        remaining = self._expected.pop(key, 0) - 1
        if remaining > 0:
            self._expected[key] = remaining
        return remaining > 0

    async def acquire(
        self, needs: BlockNeeds, sizes: Sequence[int], may_drop_retained: Callable[[], bool]
    ) -> list[Buffer]:
        """Hold a task's blocks, and return further buffers of `sizes` for its own use.

        Blocks that are not on the device get empty buffers. All memory is taken from the pool in
        one request. While that does not fit, evictable blocks are dropped, and then retained ones
        if `may_drop_retained` says so. Only one call may be under way at a time.
        """
        cached_keys = [key for key in needs if key in self._blocks]
        new_keys = [key for key in needs if key not in self._blocks]
        for key in cached_keys:
            self._blocks[key].holders += 1
            self._retained.pop(key, None)
            self._evictable.pop(key, None)

        def reclaim() -> bool:
            return self._evict_one(retained_too=may_drop_retained())

        block_sizes = [size for key in new_keys for size in needs[key]]
        try:
            buffers = await self._pool.acquire([*block_sizes, *sizes], reclaim)
        except BaseException:  # cancellation too must undo the holds taken above
            self.release(cached_keys, buffers=[])
            raise

        unassigned = iter(buffers)
        for key in new_keys:
            self._blocks[key] = CachedBlock(list(islice(unassigned, len(needs[key]))))
        return list(unassigned)

    def release(self, keys: Collection[Hashable], buffers: Sequence[Buffer]) -> None:
        """Let go of the blocks that a task held, and return its own buffers to the pool."""
        for key in keys:
            block = self._blocks[key]
            block.holders -= 1
            is_still_expected = self._count_down(key)
            if block.holders:  # another task still holds it
                continue
            if block.loaded and is_still_expected:
                self._retained[key] = None
            elif block.loaded and block.reusable:
                self._evictable[key] = sum(buffer.size for buffer in block.buffers)
            else:
                self._drop(key)
        while sum(self._evictable.values()) > EVICTABLE_SHARE * self._pool.budget:
            self._evict_one(retained_too=False)
        self._pool.release(buffers)

    def _evict_one(self, retained_too: bool) -> bool:
        """Drop one block that no task holds, and return whether there was one to drop.

        The oldest evictable block goes first. Of the retained ones the newest goes, since a sweep
        over the tiles will come back to that one last.
        """
        if self._evictable:
            key = next(iter(self._evictable))
            del self._evictable[key]
        elif self._retained and retained_too:
            key, _ = self._retained.popitem()
        else:
            return False
        self._drop(key)
        return True

    def _drop(self, key: Hashable) -> None:
        self._pool.release(self._blocks.pop(key).buffers)

    def close(self) -> None:
        """Drop every block that no task holds. The cache can still be used afterwards."""
        while self._evict_one(retained_too=True):
            pass
