"""Threads for the maps alone, so that no crowd of tiles or slow store holds up the jobs."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from aiohttp import web

from tilestream.server.http.service import Refusal

MOST_WAITING = 256  # requests
T = TypeVar("T")


class Threads:
    def __init__(self, count: int) -> None:
        self._pool, self._waiting = ThreadPoolExecutor(count, "tilestream-maps"), 0

    async def run(self, request: web.Request, work: Callable[[], T]) -> T:
        def if_wanted() -> T:
            if request.transport is None:  # a map that is dragged gives up most of its tiles
                raise Refusal(408, "the client has gone")
            return work()

        if self._waiting >= MOST_WAITING:
            raise Refusal(429, f"{MOST_WAITING} requests for maps are waiting already")
        self._waiting += 1
        try:
            return await asyncio.get_running_loop().run_in_executor(self._pool, if_wanted)
        finally:
            self._waiting -= 1
