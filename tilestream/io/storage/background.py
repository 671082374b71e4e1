"""Where requests run: on fsspec's event loop, a bounded number at a time."""

import asyncio
import os
from collections.abc import Awaitable, Callable, Coroutine
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from typing import Any, TypeVar

from fsspec.asyn import get_loop

MAX_IN_FLIGHT = 64  # requests of this process
T = TypeVar("T")

_pools: dict[tuple[int, str], ThreadPoolExecutor] = {}


def submit(work: Coroutine[Any, Any, T]) -> Future[T]:
    """Starts a coroutine on the event loop, from any thread."""
    return asyncio.run_coroutine_threadsafe(work, get_loop())


@cache
def _slots(loop: asyncio.AbstractEventLoop) -> asyncio.Semaphore:
    return asyncio.Semaphore(MAX_IN_FLIGHT)


def slot() -> asyncio.Semaphore:
    """The right to have a request in flight, for `async with`. First come, first served."""
    return _slots(asyncio.get_running_loop())


def start(request: Callable[..., Awaitable[T]], *arguments: Any) -> Future[T]:
    """Makes one request as soon as a slot is free, and returns at once."""

    async def in_turn() -> T:
        async with slot():
            return await request(*arguments)

    return submit(in_turn())


def threads(purpose: str, count: int) -> ThreadPoolExecutor:
    """This process's threads for one purpose. A forked child has none of its parent's."""
    key = os.getpid(), purpose
    if key not in _pools:
        _pools.setdefault(key, ThreadPoolExecutor(count, f"tilestream-{purpose}"))
    return _pools[key]
