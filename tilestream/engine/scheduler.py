"""Streams tasks through a device, several at once, so that reading, kernels and writing overlap.

A task is a blocking function that runs in a worker thread, such as the computing of one tile. One
coroutine admits the tasks in order: it reserves all the memory that a task will need with
`Scheduler.reserve`, and calls `Scheduler.start`. A task takes no more memory and waits only for
earlier tasks, so they all finish.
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
from tilestream.device.transfer import CopyTransfer, SharedTransfer
from tilestream.engine.block_cache import BlockCache, BlockNeeds
from tilestream.engine.events import Stats
from tilestream.engine.threads import first_cause, offload
from tilestream.engine.timeline import Timeline
from tilestream.model.grid import Window
from tilestream.model.scene import Array, Band

Task = asyncio.Task[None]
MIN_BUFFER_BYTES = 4  # OpenCL has no empty buffers
TASKS_FOR_OVERLAP = 2  # with fewer under way, reading and computing cannot overlap


@dataclass(frozen=True, eq=False)
class Reservation:
    """Device memory that is held until it is released: cached blocks, and buffers of its own."""

    blocks: BlockNeeds
    buffers: list[Buffer]


class Scheduler:
    """The tasks, threads and memory of one run on one device.

    Work can be given to it only within `running`.

    Parameters
    ----------
    budget
        The most bytes of device memory to use.
    shared
        Whether transfers are in the `shared` mode, rather than `copy`.
    threads
        The number of tasks that can work at once.
    waiting
        The number of further tasks that may be admitted, to wait for a thread or for other tasks.
    """

    def __init__(
        self,
        context: Context,
        budget: int,
        shared: bool,
        threads: int,
        waiting: int,
        timeline: Timeline,
    ) -> None:
        self.context = context
        self.shared = shared
        self.threads = threads
        self.timeline = timeline
        self.pool = Pool(context, budget, host_visible=shared)
        self.blocks = BlockCache(self.pool)
        self.stats = Stats(device=context.device.name, transfer="shared" if shared else "copy")
        self._has_failed = False
        self._max_tasks = threads + waiting
        self._tasks: set[Task] = set()  # admitted, and not yet ended
        self._reservations: set[Reservation] = set()
        self._programs: dict[str, Compute] = {}  # by their source

    @asynccontextmanager
    async def running(self) -> AsyncIterator[None]:
        """Open the threads and queues for an `async with` block, which ends when every task has.

        The first task to fail cancels the rest, and its error is raised. In any case, every
        buffer is given back to the driver.
        """
        with driver_errors(self.context.device), ExitStack() as cleanup:
            # These close in reverse order: threads and queues are idle before any memory goes.
            self._cleanup = cleanup
            cleanup.enter_context(closing(self.pool))
            cleanup.enter_context(closing(self.blocks))
            cleanup.callback(self._release_all)
            transfer_class = SharedTransfer if self.shared else CopyTransfer
            self.transfer = transfer_class(self.context)
            cleanup.enter_context(closing(self.transfer))
            self.workers = cleanup.enter_context(ThreadPoolExecutor(self.threads, "tilestream"))
            try:
                async with asyncio.TaskGroup() as self._task_group:
                    yield
            except BaseExceptionGroup as errors:
                raise first_cause(errors)  # noqa: B904 (it keeps its own cause)
        self._collect_stats()

    def _collect_stats(self) -> None:
        """Copy the counters of the transfers, the programs and the pool into `stats`."""
        self.stats.bytes_to_device = self.transfer.bytes_up
        self.stats.bytes_from_device = self.transfer.bytes_down
        self.stats.kernel_launches = sum(compute.launches for compute in self._programs.values())
        self.stats.device_seconds = sum(compute.seconds for compute in self._programs.values())
        self.stats.device_allocations = self.pool.allocations
        self.stats.peak_device_bytes = self.pool.peak

    async def compile(self, source: str, prepare: Callable[[Compute], None]) -> Compute:
        """Return the program of some source, which is built at its first use in this run.

        `prepare` is then called with it, to make its kernels ready.
        """

        def build() -> None:
            """Build and prepare the program, and count the time as compilation."""
            start = time.perf_counter()
            with self.timeline.span("compile", "a program"):
                compute = Compute(self.context, source, self._record_launch)
                self._cleanup.enter_context(closing(compute))
                prepare(compute)
            self._programs[source] = compute
            self.stats.compile_seconds += time.perf_counter() - start

        if source not in self._programs:
            # The run's clock leaves compilation out, and would miss any work done meanwhile.
            await self.drain()
            await offload(self.workers, build)
        return self._programs[source]

    def _record_launch(self, kernel: str, start: float, end: float) -> None:
        """Add a launch to the timeline. The context's address tells like devices apart."""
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
        """Read a window of a band into a buffer, and lend its values for a `with` block.

        This blocks, and is for tasks to call. `name` labels it on the timeline. If there is a
        `read` function, it supplies the values in place of the band's raster.
        """
        read = read or band.raster.read
        with (
            self.timeline.span("transfer", name),
            self.transfer.writing(buffer, window.shape, band.raster.dtype) as values,
        ):
            with self.timeline.span("read", name):
                read(window, values)
            yield values

    async def wait_for_turn(self, needs_free_thread: bool = False) -> None:
        """Wait until another task may be admitted.

        `needs_free_thread` is for a task that depends on no other. Admitted before a thread is
        free, it would only hold its memory for longer.
        """
        limit = self.threads if needs_free_thread else self._max_tasks
        while len(self._tasks) >= limit:
            await asyncio.wait(self._tasks, return_when=asyncio.FIRST_COMPLETED)

    async def reserve(self, blocks: BlockNeeds, sizes: Sequence[int]) -> Reservation:
        """Wait for a task's turn and memory, and reserve that memory.

        `blocks` are the blocks of rasters that it reads through the cache, if any. `sizes` are the
        bytes of each buffer that it needs for itself.
        """
        await self.wait_for_turn()
        # Retained blocks give way only when too little would be running otherwise.
        buffers = await self.blocks.acquire(blocks, sizes, may_drop_retained=self._is_starved)
        reservation = Reservation(blocks, buffers)
        self._reservations.add(reservation)
        return reservation

    async def upload_constants(self, constants: Array, sizes: Sequence[int] = ()) -> Reservation:
        """Reserve a constant buffer with these values in it, followed by buffers of `sizes`."""
        reservation = await self.reserve(
            blocks={}, sizes=[constants.nbytes or MIN_BUFFER_BYTES, *sizes]
        )
        if constants.size:
            await offload(self.workers, self.transfer.upload, reservation.buffers[0], constants)
        return reservation

    def _is_starved(self) -> bool:
        """Return whether too few tasks are under way for their work to overlap."""
        return len(self._tasks) < TASKS_FOR_OVERLAP

    def release(self, reservation: Reservation) -> None:
        """Give back a reservation's memory. Those that were passed to `start` need no call."""
        self._reservations.remove(reservation)
        self.blocks.release(reservation.blocks, reservation.buffers)

    def _release_all(self) -> None:
        for reservation in list(self._reservations):
            self.release(reservation)

    def start(
        self,
        work: Callable[[], Any],
        reservations: Sequence[Reservation],
        after: Collection[Task] = (),
        on_done: Callable[[Any], object] | None = None,
    ) -> Task:
        """Start a task, which calls `work` in a worker thread once the tasks `after` have ended.

        `on_done` is then called in the event loop with what `work` returned. The reservations are
        released when the task ends, even if it fails or is cancelled.
        """
        if self._has_failed:
            raise asyncio.CancelledError  # the task group is about to cancel the caller anyway

        async def run_task() -> None:
            """Wait for the earlier tasks, do the work, and report its result."""
            if after:
                await asyncio.wait(after)
            result = await offload(self.workers, work)
            if on_done:
                on_done(result)

        task = self._task_group.create_task(run_task())
        self._tasks.add(task)
        task.add_done_callback(partial(self._end_task, reservations))
        return task

    def _end_task(self, reservations: Sequence[Reservation], task: Task) -> None:
        """Free the turn and the memory of a task that has ended, and note if it failed."""
        self._tasks.remove(task)
        if task.cancelled() or task.exception() is not None:
            self._has_failed = True
        for reservation in reservations:
            self.release(reservation)
        # Wake a request that waits for memory: with one task fewer, it may drop retained blocks.
        self.pool.release(())

    async def drain(self) -> None:
        """Wait until every task that has been started has ended."""
        if self._tasks:
            await asyncio.wait(self._tasks)
