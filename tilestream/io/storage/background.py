"""Network requests in the background: on fsspec's event loop, a bounded number at a time."""

import asyncio
import os
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

from fsspec.asyn import get_loop

MAX_IN_FLIGHT = 64  # requests of this process
T = TypeVar("T")

_pools: dict[tuple[int, str], ThreadPoolExecutor] = {}  # by process id and purpose


def submit(work: Coroutine[Any, Any, T]) -> Future[T]:
    """Start a coroutine on the event loop, from any thread."""
    return asyncio.run_coroutine_threadsafe(work, get_loop())


@cache
def _semaphore_of(loop: asyncio.AbstractEventLoop) -> asyncio.Semaphore:
    return asyncio.Semaphore(MAX_IN_FLIGHT)


def slot() -> asyncio.Semaphore:
    """Return the semaphore that a request must hold, with `async with`, while it is in flight.

    Requests get their slots in the order in which they ask.
    """
    return _semaphore_of(asyncio.get_running_loop())


def start(request: Callable[..., Awaitable[T]], *arguments: Any) -> Future[T]:
    """Schedule `request(*arguments)` to run as soon as a slot is free, and return at once."""

    async def request_in_slot() -> T:
        async with slot():
            return await request(*arguments)

    return submit(request_in_slot())


def threads(purpose: str, count: int) -> ThreadPoolExecutor:
    """Return this process's pool of threads for one purpose, made with `count` at the first call.

    A forked child gets new pools, since it has none of its parent's threads.
    """
    key = os.getpid(), purpose
    if key not in _pools:
        # If two threads get here at once, setdefault gives both the same pool.
        _pools.setdefault(key, ThreadPoolExecutor(count, f"tilestream-{purpose}"))
    return _pools[key]
