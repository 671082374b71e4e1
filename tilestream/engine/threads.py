"""Between blocking code and asyncio, in both directions, without leaving work behind."""

import asyncio
import os
import threading
from collections.abc import Awaitable, Callable
from concurrent.futures import Executor, Future
from contextlib import suppress
from typing import Any, TypeVar

T = TypeVar("T")


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


async def offload(threads: Executor, function: Callable[..., T], *args: Any) -> T:
    """Runs in a thread. If cancelled, waits for the thread, which may be using a buffer."""
    job = threads.submit(function, *args)
    waited = asyncio.wrap_future(job)
    try:
        return await asyncio.shield(waited)
    except asyncio.CancelledError:
        job.cancel()
        while not waited.done():
            with suppress(asyncio.CancelledError):
                await asyncio.wait([waited])
        if not waited.cancelled():
            waited.exception()
        raise


def first_cause(error: BaseException) -> BaseException:
    return first_cause(error.exceptions[0]) if isinstance(error, BaseExceptionGroup) else error


def block_on(work: Callable[[], Awaitable[T]]) -> T:
    """Runs on a loop of its own, so the caller may be inside another. Ctrl-C cancels it."""
    outcome: Future[T] = Future()
    running: Future[Callable[[], object]] = Future()

    async def main() -> T:
        loop, task = asyncio.get_running_loop(), asyncio.ensure_future(work())
        running.set_result(lambda: loop.call_soon_threadsafe(task.cancel))
        return await task

    def thread_main() -> None:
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
            running.result()()
        outcome.exception()
        raise
