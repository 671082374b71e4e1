"""Staging collects the files that an update has written so far, laid over those of the mosaic.

The caller and each worker of a cluster have their own view of them. Only `Store` moves them in.
"""

import threading
from collections.abc import Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from enum import Enum

from tilestream.io.storage.destination import Destination, write_errors
from tilestream.io.storage.locations import is_url

MAX_UPLOADS = 32  # small files that may be on their way to a remote store at once


class StagingBase(Enum):
    """The state of the mosaic that an update's files are laid over.

    The members' names go into the fingerprints in the journal, so they must not change.
    """

    NOTHING = "no mosaic"
    SETTLED = "a mosaic whose overviews are those of its chunks"
    UNSETTLED = "a mosaic whose last update was cut short, so that overviews may lag"
    REPLACED = "a mosaic whose arrays are all to go, while its observations stay"


class Staging:
    """A view of a mosaic as it will be once the staged files have been moved in.

    Files go by their keys, which are their paths within the mosaic.

    Attributes
    ----------
    destination
        The folders of the mosaic and of the staged files.
    base
        What lies under the staged files.
    sizes
        The size of each staged file in bytes, and zero for a file that is to be removed.
    """

    def __init__(self, destination: Destination, base: StagingBase) -> None:
        self.destination = destination
        self.base = base
        self.is_remote = is_url(destination.location)
        self.sizes: dict[str, int] = {}
        self._uploader = ThreadPoolExecutor(MAX_UPLOADS, "tilestream")
        self._upload_slots = threading.BoundedSemaphore(MAX_UPLOADS)
        self._uploads: dict[str, Future[None]] = {}  # those that are under way, by key
        self._upload_error: BaseException | None = None  # the first

    def read(self, key: str, start: int | None = None, end: int | None = None) -> bytes | None:
        """Return a file as it will be, or a range of it. None means that there will be none."""
        staged_size = self.sizes.get(key)
        if staged_size == 0:  # it is to be removed
            return None
        if staged_size is None and self.base is StagingBase.NOTHING:
            return None
        upload = self._uploads.get(key)
        if upload:
            upload.result()
        folder = self.destination.staging if key in self.sizes else self.destination.final
        with write_errors(self.destination.location):
            return self.destination.read(f"{folder}/{key}", start, end)

    def put(self, key: str, data: bytes) -> None:
        """Stage a file, or with no data its removal.

        A remote file is sent in the background. If that fails, a later `put` or `flush` raises.
        """
        self._raise_upload_error()
        self.sizes[key] = len(data)
        if not data:
            return
        if self.is_remote:
            self._start_upload(key, data)
        else:
            self._write(key, [data])

    def put_large(self, key: str, size: int, parts: Iterable[bytes]) -> None:
        """Stage a file of `size` bytes that need not fit in memory, and wait until it is there."""
        self._write(key, parts)
        self.sizes[key] = size

    def _write(self, key: str, parts: Iterable[bytes]) -> None:
        with write_errors(self.destination.location):
            self.destination.put_parts(key, parts)

    def _start_upload(self, key: str, data: bytes) -> None:
        """Send a file in another thread. Wait first if too many are under way already."""
        self._upload_slots.acquire()
        upload = self._uploader.submit(self._write, key, [data])
        self._uploads[key] = upload
        upload.add_done_callback(lambda _: self._end_upload(key, upload))

    def _end_upload(self, key: str, upload: Future[None]) -> None:
        self._upload_error = self._upload_error or upload.exception()
        self._uploads.pop(key, None)
        self._upload_slots.release()

    def _raise_upload_error(self) -> None:
        if self._upload_error:
            raise self._upload_error

    def wait(self) -> None:
        """Wait until nothing is being sent, whether or not every upload has succeeded."""
        for _ in range(MAX_UPLOADS):  # all slots are free only when no upload holds one
            self._upload_slots.acquire()
        self._upload_slots.release(MAX_UPLOADS)

    def flush(self) -> None:
        """Wait until every staged file is written, or raise the error of one that was not.

        No other thread may be staging meanwhile.
        """
        self.wait()
        self._raise_upload_error()

    def close(self) -> None:
        """Let the uploads that are under way end, and stop their threads."""
        self._uploader.shutdown()
