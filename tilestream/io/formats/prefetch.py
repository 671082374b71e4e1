"""Rasters whose chunks come from a URL, and may be asked for before they are read."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any

from numpy.typing import DTypeLike

from tilestream.io.formats.chunked_raster import Chunked, Decode
from tilestream.model.grid import Shape, Window
from tilestream.model.scene import Array

MAX_PREFETCHED_BYTES = 64 << 20  # of one raster

Answers = list[Future[Any]]  # to the requests that one chunk takes


@dataclass
class _Prefetched:
    answers: Answers
    size: int  # bytes
    readers: int = 1  # prefetched windows that cover the chunk and have not been read


class Prefetching(Chunked):
    """A raster that asks for all the chunks under a window at once."""

    def __init__(self, name: str, shape: Shape, stored: DTypeLike, chunk: Shape) -> None:
        self._prefetched: dict[Window, _Prefetched] = {}
        self._prefetched_bytes = 0
        self._announced: set[Window] = set()  # the windows that were prefetched and not yet read
        super().__init__(name, shape, stored, chunk)

    def __del__(self) -> None:
        """Withdraws the requests that have not been sent."""
        for entry in self._prefetched.values():
            for answer in entry.answers:
                answer.cancel()

    @abstractmethod
    def fetched_size(self, chunk: Window) -> int:
        """About how many bytes the answers for a chunk will hold."""

    @abstractmethod
    def request(self, chunks: Sequence[Window], urgent: bool) -> dict[Window, Answers]:
        """Starts to fetch chunks, and returns at once. Any failure is left in the answers."""

    @abstractmethod
    def decoder_of(self, answers: Mapping[Window, Answers]) -> AbstractContextManager[Decode]:
        """The function that waits for these chunks and decodes them."""

    def prefetch(self, window: Window) -> None:
        """Starts to fetch what `read(window)` will need, and returns at once.

        A failure is raised by `read`. Chunks beyond `MAX_PREFETCHED_BYTES` are left for `read`
        to fetch, since dropping earlier ones would fetch those twice.
        """
        chunks = self.chunks_under(window)
        with self._lock:
            if window in self._announced:
                return
            self._announced.add(window)
            sizes = {}
            for chunk in chunks:
                if chunk in self._prefetched:
                    self._prefetched[chunk].readers += 1
                elif chunk not in self._kept:
                    size = self.fetched_size(chunk)
                    if self._prefetched_bytes + size <= MAX_PREFETCHED_BYTES:
                        self._prefetched_bytes += size
                        sizes[chunk] = size
            for chunk, answers in self.request(list(sizes), urgent=False).items():
                self._prefetched[chunk] = _Prefetched(answers, sizes[chunk])

    def read(self, window: Window, out: Array) -> None:
        failed = True
        try:
            super().read(window, out)
            failed = False
        finally:
            self._release(window, failed)

    def _release(self, window: Window, failed: bool) -> None:
        """Frees the bytes that no other window awaits. After a failure, all are fetched anew."""
        with self._lock:
            self._announced.discard(window)
            if not self._prefetched:
                return
            for chunk in self.chunks_under(window):
                if entry := self._prefetched.get(chunk):
                    entry.readers -= 1
                    if failed or not entry.readers:
                        del self._prefetched[chunk]
                        self._prefetched_bytes -= entry.size

    @contextmanager
    def decoder(self, chunks: Sequence[Window]) -> Iterator[Decode]:
        with self._lock:
            answers = {c: self._prefetched[c].answers for c in chunks if c in self._prefetched}
        answers |= self.request([chunk for chunk in chunks if chunk not in answers], urgent=True)
        with self.decoder_of(answers) as decode:
            yield decode

    def decode(self, chunk: Window, out: Array) -> None:
        with self.decoder([chunk]) as decode:
            decode(chunk, out)
