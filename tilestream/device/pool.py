"""A pool of device buffers, which reuses them and keeps their total within a budget."""

import asyncio
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np
import pyopencl as cl

from tilestream.device.context import Context
from tilestream.device.host import prefer_huge_pages
from tilestream.model.errors import TilestreamError
from tilestream.model.scene import Array

ALIGNMENT = 128  # bytes; the widest OpenCL type
MAX_IDLE_BYTES = 32 << 20  # that the pool may hold beyond the most that was ever in use


@dataclass(eq=False)
class Buffer:
    """A piece of device memory.

    Attributes
    ----------
    size
        Its size in bytes.
    host
        The same memory as an array of bytes, if the host may use it without mapping it.
    events
        The events of the commands that use it and may not have finished.
    """

    memory: cl.Buffer
    size: int
    host: Array | None = None
    events: list[cl.Event] = field(default_factory=list)

    def wait(self) -> None:
        """Block until the device has finished with the buffer."""
        for event in self.events:
            event.wait()

    def is_busy(self) -> bool:
        """Return whether the device still uses the buffer, and forget the events that are over."""
        # The status is 0 once a command is complete, and negative if it has failed.
        self.events = [event for event in self.events if event.command_execution_status > 0]
        return bool(self.events)


class Pool:
    """The source of device buffers for the tasks of one event loop.

    It cannot deadlock because a caller takes all its buffers in one request, requests are served
    in order, and none is accepted that the budget could never hold.

    The budget is a limit, not an amount to fill. A released buffer is reused for the next request
    of its size. Those of other sizes are freed, the longest idle first, so that the pool stays
    near the most that its tasks have held at once.

    Attributes
    ----------
    allocated
        The bytes of all buffers that exist, whether in use or idle.
    in_use
        The bytes of the buffers that callers hold.
    peak
        The largest that `allocated` has been.
    allocations
        The number of buffers that have been asked of the driver.
    """

    def __init__(self, context: Context, budget: int, host_visible: bool) -> None:
        """Make an empty pool of at most `budget` bytes.

        With `host_visible`, its buffers lie in memory that the host can use in place.
        """
        self.budget = budget
        self.allocated = 0
        self.in_use = 0
        self.peak = 0
        self.allocations = 0
        self._most_in_use = 0
        self._context = context
        self._host_visible = host_visible
        self._idle: dict[Buffer, None] = {}  # in the order of their release
        self._idle_by_size: defaultdict[int, list[Buffer]] = defaultdict(list)
        self._draining: list[Buffer] = []  # released, but still used by the device
        self._request_lock = asyncio.Lock()
        self._released = asyncio.Event()

    async def acquire(
        self, sizes: Sequence[int], reclaim: Callable[[], bool] = lambda: False
    ) -> list[Buffer]:
        """Wait until buffers of all these sizes fit in the budget, and return them.

        `reclaim` is called when there is no room. It may release some buffers, and returns
        whether it did.
        """
        needed = sum(sizes)
        if needed > self.budget:
            raise TilestreamError(f"{needed} bytes were asked of a pool of {self.budget}")
        async with self._request_lock:
            while self._held() + needed > self.budget:
                if self._draining:  # room will come once the device has finished with these
                    await asyncio.to_thread(self._draining[0].wait)
                elif not reclaim():  # only another task can make room
                    self._released.clear()
                    await self._released.wait()
            self.in_use += needed
            self._most_in_use = max(self._most_in_use, self.in_use)
            # All that can be reused is taken first, since allocating may free idle buffers.
            reused = [self._reuse(size) for size in sizes]
            return [
                buffer or self._allocate(size) for buffer, size in zip(reused, sizes, strict=True)
            ]

    def release(self, buffers: Iterable[Buffer]) -> None:
        """Take buffers back, and wake the request that is waiting for memory, if there is one.

        The device may still be using them. They are not issued again until it has finished.
        """
        for buffer in buffers:
            self.in_use -= buffer.size
            self._draining.append(buffer)
        self._released.set()

    def _held(self) -> int:
        """Return the bytes that cannot be issued now, since a caller or the device uses them.

        Released buffers that the device has finished with become idle here.
        """
        released = self._draining
        self._draining = []
        for buffer in released:
            if buffer.is_busy():
                self._draining.append(buffer)
            else:
                self._idle[buffer] = None
                self._idle_by_size[buffer.size].append(buffer)
        return self.in_use + sum(buffer.size for buffer in self._draining)

    def _reuse(self, size: int) -> Buffer | None:
        """Take an idle buffer of this size, if there is one.

        It is the one that was released last, which may still be in a processor's cache.
        """
        if not self._idle_by_size.get(size):
            return None
        buffer = self._idle_by_size[size].pop()
        del self._idle[buffer]
        return buffer

    def trim(self) -> None:
        """Free the idle buffers, before work of another kind that will want other sizes."""
        self._most_in_use = self._held()
        self._shrink_to(0)

    def _shrink_to(self, limit: int) -> None:
        """Free idle buffers, the longest idle first, while over `limit` bytes are allocated."""
        while self._idle and self.allocated > limit:
            oldest = next(iter(self._idle))
            del self._idle[oldest]
            self._idle_by_size[oldest.size].remove(oldest)
            self._free(oldest)

    def _allocate(self, size: int) -> Buffer:
        """Return a new buffer, after freeing idle ones if the pool would grow too large."""
        limit = min(self.budget, self._most_in_use + MAX_IDLE_BYTES)
        self._shrink_to(limit - size)
        buffer = self._create(size)
        self.allocated += size
        self.allocations += 1
        self.peak = max(self.peak, self.allocated)
        return buffer

    def _create(self, size: int) -> Buffer:
        """Ask the driver for a buffer, in the kind of memory that the transfers need."""
        handle = self._context.handle
        if self._host_visible and self._context.coherent:
            host = cl.fsvm_empty(handle, (size,), np.dtype("u1"), alignment=ALIGNMENT)
            prefer_huge_pages(host)
            return Buffer(cl.Buffer(handle, cl.mem_flags.USE_HOST_PTR, hostbuf=host), size, host)
        flags = cl.mem_flags.ALLOC_HOST_PTR if self._host_visible else 0
        return Buffer(cl.Buffer(handle, flags, size), size)

    def _free(self, buffer: Buffer) -> None:
        buffer.memory.release()
        buffer.host = None
        self.allocated -= buffer.size

    def close(self) -> None:
        """Give all released buffers back to the driver, once the device has finished with them."""
        with suppress(cl.Error):  # the buffers of a device that has failed must be freed too
            for buffer in self._draining:
                buffer.wait()
        for buffer in (*self._draining, *self._idle):
            self._free(buffer)
        self._draining.clear()
        self._idle.clear()
        self._idle_by_size.clear()
