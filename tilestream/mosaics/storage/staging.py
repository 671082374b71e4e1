"""The files that an update has written so far, laid over those of the mosaic.

The caller and each worker of a cluster have their own view of them. Only `Store` moves them in.
"""

import threading
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from enum import Enum

from tilestream.io.storage.destination import Destination, write_errors
from tilestream.io.storage.locations import is_url

UPLOADS = 32  # small files that may be on their way to a remote store at once


class Base(Enum):
    """What an update is laid over."""

    NOTHING = "no mosaic"
    SETTLED = "a mosaic whose overviews are those of its chunks"
    UNSETTLED = "a mosaic whose last update was cut short, so that overviews may lag"
    REPLACED = "a mosaic whose arrays are all to go, while its observations stay"


class Staging:
    """`sizes` has each staged file's bytes, and zero for a file that is to be removed.

    `base` says what lies underneath.
    """

    def __init__(self, place: Destination, base: Base) -> None:
        self.place = place
        self.base = base
        self.is_remote = is_url(place.location)
        self.sizes: dict[str, int] = {}
        self._uploader = ThreadPoolExecutor(UPLOADS, "tilestream")
        self._slots = threading.BoundedSemaphore(UPLOADS)
        self._uploads: dict[str, Future[None]] = {}
        self._failure: BaseException | None = None

    def read(self, key: str, start: int | None = None, end: int | None = None) -> bytes | None:
        """A file as it will be, or a range of it. None if there will be no such file."""
        if not self.sizes.get(key, self.base is not Base.NOTHING):
            return None
        upload = self._uploads.get(key)
        if upload:
            upload.result()
        folder = self.place.staging if key in self.sizes else self.place.final
        with write_errors(self.place.location):
            return self.place.read(f"{folder}/{key}", start, end)

    def put(self, key: str, data: bytes) -> None:
        """Stages a file, or with no data its removal. A remote one is sent in the background."""
        self._raise_failure()
        self.sizes[key] = len(data)
        if data and self.is_remote:
            self._slots.acquire()
            upload = self._uploads[key] = self._uploader.submit(self._write, key, [data])
            upload.add_done_callback(lambda _: self._sent(key, upload))
        elif data:
            self._write(key, [data])

    def put_large(self, key: str, size: int, parts: Iterable[bytes]) -> None:
        """Stages a file that need not fit in memory."""
        self._write(key, parts)
        self.sizes[key] = size

    def _write(self, key: str, parts: Iterable[bytes]) -> None:
        with write_errors(self.place.location):
            self.place.put_parts(key, parts)

    def _sent(self, key: str, upload: Future[None]) -> None:
        self._failure = self._failure or upload.exception()
        self._uploads.pop(key, None)
        self._slots.release()

    def _raise_failure(self) -> None:
        if self._failure:
            raise self._failure

    def wait(self) -> None:
        """Returns once nothing is being sent, whether or not all has arrived."""
        for _ in range(UPLOADS):
            self._slots.acquire()
        self._slots.release(UPLOADS)

    def flush(self) -> None:
        """Returns once every staged file is in the store. No other thread may be staging."""
        self.wait()
        self._raise_failure()

    def close(self) -> None:
        self._uploader.shutdown()
