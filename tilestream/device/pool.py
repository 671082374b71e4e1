"""Device memory under a hard budget."""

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
MOST_IDLE = 32 << 20  # bytes that the pool may hold beyond the most that was ever in use


@dataclass(eq=False)
class Buffer:
    """`events` are the commands that use it and may not have finished.

    `host` is the same memory as bytes, where the host may use it without mapping it.
    """

    memory: cl.Buffer
    size: int
    host: Array | None = None
    events: list[cl.Event] = field(default_factory=list)

    def wait(self) -> None:
        for event in self.events:
            event.wait()

    def busy(self) -> bool:
        self.events = [event for event in self.events if event.command_execution_status > 0]
        return bool(self.events)


class Pool:
    """Buffers for the jobs of one event loop.

    It cannot deadlock because a caller takes all its buffers in one request, requests are served
    in order, and none is accepted that the budget could never hold.

    The budget is a limit, not an amount to fill. A released buffer is reused for the next request
    of its size. Those of other sizes are freed, the longest idle first, so that the pool stays
    near the most that its jobs have held at once.
    """

    def __init__(self, context: Context, budget: int, host_visible: bool) -> None:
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
        self._turn = asyncio.Lock()
        self._released = asyncio.Event()

    async def acquire(
        self, sizes: Sequence[int], reclaim: Callable[[], bool] = lambda: False
    ) -> list[Buffer]:
        """Waits until all fit. `reclaim` may release something to make room, and says if it did."""
        need = sum(sizes)
        if need > self.budget:
            raise TilestreamError(f"{need} bytes were asked of a pool of {self.budget}")
        async with self._turn:
            while self._held() + need > self.budget:
                if self._draining:
                    await asyncio.to_thread(self._draining[0].wait)
                elif not reclaim():
                    self._released.clear()
                    await self._released.wait()
            self.in_use += need
            self._most_in_use = max(self._most_in_use, self.in_use)
            reused = [self._reuse(size) for size in sizes]
            return [b or self._allocate(size) for b, size in zip(reused, sizes, strict=True)]

    def release(self, buffers: Iterable[Buffer]) -> None:
        for buffer in buffers:
            self.in_use -= buffer.size
            self._draining.append(buffer)
        self._released.set()

    def _held(self) -> int:
        """Bytes that cannot be issued now."""
        released = self._draining
        self._draining = []
        for buffer in released:
            if buffer.busy():
                self._draining.append(buffer)
            else:
                self._idle[buffer] = None
                self._idle_by_size[buffer.size].append(buffer)
        return self.in_use + sum(buffer.size for buffer in self._draining)

    def _reuse(self, size: int) -> Buffer | None:
        """The idle buffer of this size that was released last, and so may still be in a cache."""
        if not self._idle_by_size.get(size):
            return None
        buffer = self._idle_by_size[size].pop()
        del self._idle[buffer]
        return buffer

    def trim(self) -> None:
        """Frees the idle buffers, before work of another kind that will want other sizes."""
        self._most_in_use = self._held()
        self._shrink_to(0)

    def _shrink_to(self, limit: int) -> None:
        while self._idle and self.allocated > limit:
            oldest = next(iter(self._idle))
            del self._idle[oldest]
            self._idle_by_size[oldest.size].remove(oldest)
            self._free(oldest)

    def _allocate(self, size: int) -> Buffer:
        self._shrink_to(min(self.budget, self._most_in_use + MOST_IDLE) - size)
        buffer = self._create(size)
        self.allocated += size
        self.allocations += 1
        self.peak = max(self.peak, self.allocated)
        return buffer

    def _create(self, size: int) -> Buffer:
        handle, flags = self._context.handle, cl.mem_flags
        if self._host_visible and self._context.coherent:
            host = cl.fsvm_empty(handle, (size,), np.dtype("u1"), alignment=ALIGNMENT)
            prefer_huge_pages(host)
            return Buffer(cl.Buffer(handle, flags.USE_HOST_PTR, hostbuf=host), size, host)
        return Buffer(cl.Buffer(handle, flags.ALLOC_HOST_PTR * self._host_visible, size), size)

    def _free(self, buffer: Buffer) -> None:
        buffer.memory.release()
        buffer.host = None
        self.allocated -= buffer.size

    def close(self) -> None:
        """Gives released buffers back to the driver, once it has done with them."""
        with suppress(cl.Error):
            for buffer in self._draining:
                buffer.wait()
        for buffer in (*self._draining, *self._idle):
            self._free(buffer)
        self._draining.clear()
        self._idle.clear()
        self._idle_by_size.clear()
