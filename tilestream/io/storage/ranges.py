"""Concurrent fetching of many byte ranges of one remote file, with neighbours in one request."""

import asyncio
import threading
from collections.abc import Iterable
from concurrent.futures import Future
from dataclasses import dataclass

from tilestream.io.storage.background import slot, submit
from tilestream.io.storage.files import File

MAX_WASTE = 0.15  # unneeded bytes in a request, for each needed one
MAX_JOINED = 8 << 20  # bytes; beyond this, several connections are faster than one
LINGER = 0.002  # seconds for which a request that is not urgent waits for neighbours to join it

ByteRange = tuple[int, int]  # the first byte, and the one after the last


@dataclass(eq=False)
class _JoinedRequest:
    """One request for the bytes from `start` to `end`, which serves one or more byte ranges."""

    start: int
    end: int
    needed_bytes: int  # the total size of the parts, without the gaps between them
    parts: list[tuple[ByteRange, Future[memoryview]]]  # each with the future that receives it

    def absorb(self, other: "_JoinedRequest") -> bool:
        """Extend this request to serve the parts of `other` too, and return whether it did.

        It does not if the joined request would be wasteful or too long.
        """
        start = min(self.start, other.start)
        end = max(self.end, other.end)
        needed_bytes = self.needed_bytes + other.needed_bytes
        if end - start > min(needed_bytes * (1 + MAX_WASTE), MAX_JOINED):
            return False
        self.start = start
        self.end = end
        self.needed_bytes = needed_bytes
        self.parts += other.parts
        return True

    def is_next_to(self, other: "_JoinedRequest") -> bool:
        """Return whether the gap between two requests is small even beside the smaller of them."""
        gap = max(self.start, other.start) - min(self.end, other.end)
        return 0 <= gap <= MAX_WASTE * min(self.needed_bytes, other.needed_bytes)


class RangeFetcher:
    """The fetcher of one remote file's byte ranges.

    Until a request is sent, ranges that are asked for later may join it.
    """

    def __init__(self, file: File) -> None:
        self._file = file
        self._unsent: list[_JoinedRequest] = []
        self._lock = threading.Lock()

    def request(
        self, ranges: Iterable[ByteRange], urgent: bool
    ) -> dict[ByteRange, Future[memoryview]]:
        """Start to fetch byte ranges, and return a future for each.

        A result is shorter than its range only at the end of the file. `urgent` means that a
        thread is waiting, so the requests do not linger.
        """
        futures: dict[ByteRange, Future[memoryview]] = {}
        for byte_range in sorted(ranges):
            futures[byte_range] = Future()

        requests: list[_JoinedRequest] = []
        for byte_range, future in futures.items():
            start, end = byte_range
            request = _JoinedRequest(start, end, end - start, [(byte_range, future)])
            if not requests or not requests[-1].absorb(request):
                requests.append(request)

        with self._lock:
            new_requests = [request for request in requests if not self._join_unsent(request)]
            self._unsent += new_requests
        if new_requests:
            submit(self._send_all(new_requests, urgent))
        return futures

    def _join_unsent(self, request: _JoinedRequest) -> bool:
        """Merge a request into a neighbour that has not been sent, and return whether it was."""
        return any(other.is_next_to(request) and other.absorb(request) for other in self._unsent)

    async def _send_all(self, requests: list[_JoinedRequest], urgent: bool) -> None:
        if not urgent:
            await asyncio.sleep(LINGER)
        await asyncio.gather(*map(self._send, requests))

    async def _send(self, request: _JoinedRequest) -> None:
        """Send a request when a slot is free, and give the uncancelled parts their bytes."""
        async with slot():
            with self._lock:
                self._unsent.remove(request)
            parts = [
                (byte_range, future)
                for byte_range, future in request.parts
                if future.set_running_or_notify_cancel()
            ]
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
