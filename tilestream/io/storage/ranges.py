"""Fetches many byte ranges of one remote file at once, joining neighbours into one request."""

import asyncio
import threading
from collections.abc import Iterable
from concurrent.futures import Future
from dataclasses import dataclass

from tilestream.io.storage.background import slot, submit
from tilestream.io.storage.files import File

MAX_WASTE = 0.15  # unwanted bytes in a request, for each wanted one
MAX_JOINED = 8 << 20  # bytes; beyond this, several connections are faster than one
LINGER = 0.002  # seconds that a range which nobody waits for yet leaves for its neighbours to join

Span = tuple[int, int]  # the first byte, and the one after the last


@dataclass(eq=False)
class _Request:
    """One range of the file, and the spans that are to be cut from it."""

    start: int
    end: int
    wanted: int  # bytes
    parts: list[tuple[Span, Future[memoryview]]]

    def absorb(self, other: "_Request") -> bool:
        """Takes on the spans of `other`, unless the request would be wasteful or too long."""
        start = min(self.start, other.start)
        end = max(self.end, other.end)
        wanted = self.wanted + other.wanted
        if end - start > min(wanted * (1 + MAX_WASTE), MAX_JOINED):
            return False
        self.start = start
        self.end = end
        self.wanted = wanted
        self.parts += other.parts
        return True

    def touches(self, other: "_Request") -> bool:
        """Whether the gap between both is small even beside the smaller of them."""
        gap = max(self.start, other.start) - min(self.end, other.end)
        return 0 <= gap <= MAX_WASTE * min(self.wanted, other.wanted)


class Ranges:
    """The requests for one file. Until a request is sent, later spans may join it."""

    def __init__(self, file: File) -> None:
        self._file = file
        self._unsent: list[_Request] = []
        self._lock = threading.Lock()

    def request(self, spans: Iterable[Span], urgent: bool) -> dict[Span, Future[memoryview]]:
        """Starts to fetch the spans. One is shorter than asked only at the end of the file."""
        futures: dict[Span, Future[memoryview]] = {span: Future() for span in sorted(spans)}
        requests: list[_Request] = []
        for (start, end), future in futures.items():
            request = _Request(start, end, end - start, [((start, end), future)])
            if not (requests and requests[-1].absorb(request)):
                requests.append(request)
        with self._lock:
            separate = [request for request in requests if not self._join_unsent(request)]
            self._unsent += separate
        if separate:
            submit(self._send_all(separate, urgent))
        return futures

    def _join_unsent(self, request: _Request) -> bool:
        return any(other.touches(request) and other.absorb(request) for other in self._unsent)

    async def _send_all(self, requests: list[_Request], urgent: bool) -> None:
        if not urgent:
            await asyncio.sleep(LINGER)
        await asyncio.gather(*map(self._send, requests))

    async def _send(self, request: _Request) -> None:
        async with slot():
            with self._lock:
                self._unsent.remove(request)
            parts = [part for part in request.parts if part[1].set_running_or_notify_cancel()]
            request.parts.clear()  # or the bytes would last until the slowest request has ended
            if not parts:
                return
            try:
                data = await self._file.fetch(request.start, request.end - request.start)
            except Exception as error:  # it is raised in the thread that reads
                for _, future in parts:
                    future.set_exception(error)
                return
        for (start, end), future in parts:
            future.set_result(memoryview(data)[start - request.start : end - request.start])
