"""Threads for the maps alone, so that neither many tiles nor a slow store holds up the jobs."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from aiohttp import web

from tilestream.server.http.service import RefusedError

MAX_WAITING = 256  # requests, for each pool

T = TypeVar("T")


class RequestThreads:
    """A pool of threads for the blocking work of requests, with a bounded queue."""

    def __init__(self, count: int) -> None:
        self._pool = ThreadPoolExecutor(count, "tilestream-maps")
        self._waiting = 0  # requests that are queued or running

    async def run(self, request: web.Request, work: Callable[[], T]) -> T:
        """Run `work` in a thread, unless the queue is full or the client leaves before its turn."""

        def work_if_connected() -> T:
            if request.transport is None:  # a map that is dragged gives up most of its tiles
                raise RefusedError(408, "the client has gone")
            return work()

        if self._waiting >= MAX_WAITING:
            raise RefusedError(429, f"{MAX_WAITING} requests for maps are waiting already")
        self._waiting += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(self._pool, work_if_connected)
        finally:
            self._waiting -= 1
