"""Streams jobs through the device, several at once: reading, kernels and writing overlap.

One coroutine admits the jobs, in order, each with all the memory that it will need. A job takes no
more and waits only for earlier ones, so they all finish.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Collection, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, asynccontextmanager, closing, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

from tilestream.device.compute import Compute
from tilestream.device.context import Context, driver_errors
from tilestream.device.pool import Buffer, Pool
from tilestream.device.transfer import Copy, Shared
from tilestream.engine.block_cache import Blocks, Needs
from tilestream.engine.events import Stats
from tilestream.engine.threads import first_cause, offload
from tilestream.engine.timeline import Timeline
from tilestream.model.grid import Window
from tilestream.model.scene import Array, Band

Task = asyncio.Task[None]


@dataclass(frozen=True, eq=False)
class Reservation:
    blocks: Needs
    buffers: list[Buffer]


class Scheduler:
    """One run, with `threads` jobs at work and `waiting` more admitted."""

    def __init__(
        self,
        context: Context,
        budget: int,
        shared: bool,
        threads: int,
        waiting: int,
        timeline: Timeline,
    ) -> None:
        self.context, self.shared, self.threads = context, shared, threads
        self.timeline = timeline
        self.pool = Pool(context, budget, host_visible=shared)
        self.blocks = Blocks(self.pool)
        self.stats = Stats(device=context.device.name, transfer="shared" if shared else "copy")
        self._failed = False
        self._most = threads + waiting
        self._tasks: set[Task] = set()
        self._leases: set[Reservation] = set()
        self._programs: dict[str, Compute] = {}

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Ends when every job has. A failure cancels the rest, and every buffer is returned."""
        with driver_errors(self.context.device), ExitStack() as self._stack:
            self._stack.enter_context(closing(self.pool))
            self._stack.enter_context(closing(self.blocks))
            self._stack.callback(self._release_all)
            self.transfer = (Shared if self.shared else Copy)(self.context)
            self._stack.enter_context(closing(self.transfer))
            self.workers = self._stack.enter_context(ThreadPoolExecutor(self.threads, "tilestream"))
            try:
                async with asyncio.TaskGroup() as self._group:
                    yield
            except BaseExceptionGroup as errors:
                raise first_cause(errors)  # noqa: B904 (it keeps its own cause)
        stats, programs = self.stats, self._programs.values()
        stats.bytes_to_device = self.transfer.bytes_up
        stats.bytes_from_device = self.transfer.bytes_down
        stats.kernel_launches = sum(compute.launches for compute in programs)
        stats.device_seconds = sum(compute.seconds for compute in programs)
        stats.device_allocations, stats.peak_device_bytes = self.pool.allocations, self.pool.peak

    async def compiled(self, source: str, prepare: Callable[[Compute], None]) -> Compute:
        def build() -> None:
            start = time.perf_counter()
            with self.timeline.span("compile", "a program"):
                compute = Compute(self.context, source, self._ran)
                prepare(self._stack.enter_context(closing(compute)))
            self._programs[source] = compute
            self.stats.compile_seconds += time.perf_counter() - start

        if source not in self._programs:
            await self.drain()  # or the clock, which leaves compilation out, would miss their work
            await offload(self.workers, build)
        return self._programs[source]

    def _ran(self, kernel: str, start: float, end: float) -> None:
        track = f"device {self.context.device.name} ({self.context.handle.int_ptr:x})"
        self.timeline.add("kernel", kernel, start, end, track, end - start)

    @contextmanager
    def reading_into(
        self,
        buffer: Buffer,
        name: str,
        band: Band,
        window: Window,
        read: Callable[[Window, Array], None] | None = None,
    ) -> Iterator[Array]:
        """Reads a band's window into a buffer. Its values can be looked at within the block."""
        span, raster = self.timeline.span, band.raster
        with (
            span("transfer", name),
            self.transfer.writing(buffer, window.shape, raster.dtype) as values,
        ):
            with span("read", name):
                (read or raster.read)(window, values)
            yield values

    async def turn(self, waits: bool = True) -> None:
        """Waits until another job may be admitted. One that never `waits` needs a free thread."""
        while len(self._tasks) >= (self._most if waits else self.threads):
            await asyncio.wait(self._tasks, return_when=asyncio.FIRST_COMPLETED)

    async def take(self, blocks: Needs, sizes: Sequence[int]) -> Reservation:
        """Waits for a job's turn and memory."""
        await self.turn()
        # Parked blocks give way only when too little would be running otherwise.
        lease = Reservation(blocks, await self.blocks.acquire(blocks, sizes, self._is_starved))
        self._leases.add(lease)
        return lease

    async def constants(self, words: Array, sizes: Sequence[int] = ()) -> Reservation:
        """A buffer that holds `words`, and others of `sizes`."""
        lease = await self.take({}, [words.nbytes or 4, *sizes])
        if words.size:
            await offload(self.workers, self.transfer.upload, lease.buffers[0], words)
        return lease

    def _is_starved(self) -> bool:
        return len(self._tasks) < 2

    def release(self, lease: Reservation) -> None:
        self._leases.remove(lease)
        self.blocks.release(lease.blocks, lease.buffers)

    def _release_all(self) -> None:
        for lease in list(self._leases):
            self.release(lease)

    def start(
        self,
        work: Callable[[], Any],
        leases: Sequence[Reservation],
        after: Collection[Task] = (),
        then: Callable[[Any], object] = id,
    ) -> Task:
        """Runs `work` in a thread once `after` are done, and `then` with its result in the loop."""

        if self._failed:
            raise asyncio.CancelledError  # as its caller is about to be

        async def job() -> None:
            if after:
                await asyncio.wait(after)
            then(await offload(self.workers, work))

        task = self._group.create_task(job())
        self._tasks.add(task)
        task.add_done_callback(partial(self._leave, leases))
        return task

    def _leave(self, leases: Sequence[Reservation], task: Task) -> None:
        self._tasks.remove(task)
        self._failed |= task.cancelled() or task.exception() is not None
        for lease in leases:
            self.release(lease)
        self.pool.release(())  # one that waits for memory may now evict

    async def drain(self) -> None:
        if self._tasks:
            await asyncio.wait(self._tasks)
