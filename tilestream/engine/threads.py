"""Calls blocking code from asyncio and asyncio from blocking code, leaving no work behind."""

import asyncio
import os
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Executor, Future
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")


def usable_cores() -> int:
    """Return the number of processor cores that this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


async def offload(threads: Executor, function: Callable[..., T], *args: Any) -> T:
    """Call a blocking function in one of the threads, and return its result.

    If the caller is cancelled after the call has begun, this still waits for it to end, since it
    may be using a buffer that the caller would then release.
    """
    thread_future = threads.submit(function, *args)
    loop_future = asyncio.wrap_future(thread_future)
    try:
        return await asyncio.shield(loop_future)
    except asyncio.CancelledError:
        thread_future.cancel()
        while not loop_future.done():
            with suppress(asyncio.CancelledError):
                await asyncio.wait([loop_future])
        if not loop_future.cancelled():
            loop_future.exception()  # or asyncio would log an error as never retrieved
        raise


def first_cause(error: BaseException) -> BaseException:
    """Return the first error within nested exception groups, or the error itself if not a group."""
    while isinstance(error, BaseExceptionGroup):
        error = error.exceptions[0]
    return error


def block_on(work: Callable[[], Awaitable[T]]) -> T:
    """Run an async function to its end, and return its result.

    It runs in a thread with an event loop of its own, so the caller may be inside another loop,
    as in a notebook. Ctrl-C cancels it, and is raised once it has cleaned up.
    """
    outcome: Future[T] = Future()
    canceller: Future[Callable[[], object]] = Future()  # cancels the work from any thread

    async def main() -> T:
        """Start the work, and publish the way to cancel it."""
        loop = asyncio.get_running_loop()
        task = asyncio.ensure_future(work())
        canceller.set_result(lambda: loop.call_soon_threadsafe(task.cancel))
        return await task

    def thread_main() -> None:
        """Run the loop, and pass its result or its error to the calling thread."""
        try:
            outcome.set_result(asyncio.run(main()))
        except BaseException as error:
            outcome.set_exception(error)

    thread = threading.Thread(target=thread_main, name="tilestream")
    thread.start()
    try:
        return outcome.result()
    except KeyboardInterrupt:
        with suppress(RuntimeError):  # the loop has just closed
            cancel = canceller.result()
            cancel()
        outcome.exception()  # waits for the work to end
        raise
