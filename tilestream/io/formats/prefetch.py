"""The base of rasters whose chunks come from a URL, and can be requested before they are read."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

from numpy.typing import DTypeLike

from tilestream.io.formats.chunked_raster import ChunkedRaster, Decode
from tilestream.model.grid import Shape, Window
from tilestream.model.scene import Array

MAX_PREFETCHED_BYTES = 64 << 20  # of one raster

Answers = list[Future[Any]]  # the results of the requests that one chunk takes


@dataclass
class _PrefetchedChunk:
    """A chunk that has been requested ahead of its reads."""

    answers: Answers
    size: int  # bytes
    readers: int = 1  # prefetched windows that overlap the chunk and have not been read


class PrefetchingRaster(ChunkedRaster):
    """A remote raster, which asks for all the chunks under a window at once.

    A subclass says how to request chunks, and how to decode the answers.
    """

    def __init__(self, name: str, shape: Shape, stored: DTypeLike, chunk: Shape) -> None:
        # These come first, since `__del__` runs even if the base class refuses the shape.
        self._prefetched: dict[Window, _PrefetchedChunk] = {}
        self._prefetched_bytes = 0
        self._unread_windows: set[Window] = set()  # those that were prefetched
        super().__init__(name, shape, stored, chunk)

    def __del__(self) -> None:
        """Cancel the requests that have not been sent."""
        for prefetched in self._prefetched.values():
            for answer in prefetched.answers:
                answer.cancel()

    @abstractmethod
    def fetched_size(self, chunk: Window) -> int:
        """Return about how many bytes the answers for a chunk will hold."""

    @abstractmethod
    def request(self, chunks: Sequence[Window], urgent: bool) -> dict[Window, Answers]:
        """Start to fetch chunks, and return at once. Any failure is left in the answers.

        `urgent` means that a read is waiting for them.
        """

    @abstractmethod
    def decoder_of(self, answers: Mapping[Window, Answers]) -> AbstractContextManager[Decode]:
        """Provide the function that waits for these chunks and decodes them."""

    def prefetch(self, window: Window) -> None:
        """Start to fetch what `read(window)` will need, and return at once.

        A failure is raised by `read`. Chunks beyond `MAX_PREFETCHED_BYTES` are left for `read`
        to fetch, since dropping earlier ones would fetch those twice.
        """
        chunks = self.chunks_under(window)
        with self._lock:
            if window in self._unread_windows:
                return
            self._unread_windows.add(window)
            new_sizes = {}
            for chunk in chunks:
                if chunk in self._prefetched:
                    self._prefetched[chunk].readers += 1
                elif chunk not in self._cache:
                    size = self.fetched_size(chunk)
                    if self._prefetched_bytes + size <= MAX_PREFETCHED_BYTES:
                        self._prefetched_bytes += size
                        new_sizes[chunk] = size
            for chunk, answers in self.request(list(new_sizes), urgent=False).items():
                self._prefetched[chunk] = _PrefetchedChunk(answers, new_sizes[chunk])

    def read(self, window: Window, out: Array) -> None:
        """Fill `out` with the values under a window, and free what was prefetched for it."""
        failed = True
        try:
            super().read(window, out)
            failed = False
        finally:
            self._release(window, failed)

    def _release(self, window: Window, failed: bool) -> None:
        """Free the prefetched chunks under a window that no other window awaits.

        After a failed read all of them are freed, so that they will be fetched anew.
        """
        with self._lock:
            self._unread_windows.discard(window)
            if not self._prefetched:
                return
            for chunk in self.chunks_under(window):
                prefetched = self._prefetched.get(chunk)
                if prefetched is None:
                    continue
                prefetched.readers -= 1
                if failed or prefetched.readers == 0:
                    del self._prefetched[chunk]
                    self._prefetched_bytes -= prefetched.size

    @contextmanager
    def decoder(self, chunks: Sequence[Window]) -> Iterator[Decode]:
        """Request those of the chunks that were not prefetched, and yield the decoder of all."""
        with self._lock:
            answers = {
                chunk: self._prefetched[chunk].answers
                for chunk in chunks
                if chunk in self._prefetched
            }
        missing = [chunk for chunk in chunks if chunk not in answers]
        answers |= self.request(missing, urgent=True)
        with self.decoder_of(answers) as decode:
            yield decode

    def decode(self, chunk: Window, out: Array) -> None:
        with self.decoder([chunk]) as decode:
            decode(chunk, out)
