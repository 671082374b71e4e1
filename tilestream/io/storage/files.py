"""The files of a scene: in a folder or in a tar archive, here or at a URL."""

import io
import mmap
import re
import shutil
import tarfile
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory, TemporaryFile
from typing import IO, Any

from tilestream.io.storage import background
from tilestream.io.storage.allowed_roots import check
from tilestream.io.storage.locations import Location, is_url, normalise
from tilestream.io.storage.remote import AbsentError, Remote, Reply, etag_of
from tilestream.model.errors import InputError, TilestreamError
from tilestream.model.text import MAX_TEXT, decode

MAX_MEMBERS = 1000
MAX_UNPACKED = 16 << 30
REQUEST = 16 << 20  # bytes at a time, of a file that is wanted whole

PathOrUrl = Path | Remote
Status = tuple[int, int | str | None]  # the size, and the time in nanoseconds or a server's mark


def path_or_url(location: Location) -> PathOrUrl:
    text = normalise(location)
    check(text)
    return Remote.at(text) if is_url(text) else Path(text)


def location_of(place: PathOrUrl) -> str:
    """With any credentials, so not for messages."""
    return place.url if isinstance(place, Remote) else str(place)


@contextmanager
def scratch_errors(label: object) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise TilestreamError(f"cannot keep a copy of {label}: {error}; set TMPDIR") from error


@dataclass
class _Learnt:
    """What has been found out about a file so far."""

    status: Status | None = None
    start: Future[Reply] | None = None  # the answer to `request_start`


@dataclass(frozen=True)
class File:
    """`size` bytes from `start` of `place`; `label` is where the user would look for it.

    Nothing is asked of `place` until the file is used.
    """

    name: str
    label: str
    place: PathOrUrl
    start: int = 0
    known: Status | None = None
    is_copy: bool = False  # in a temporary folder of ours
    # All of `place`, once a server has ignored a range. An archive's members share it.
    sent: list[mmap.mmap] = field(default_factory=list, compare=False)
    # Not cached properties: Python 3.11 computes those under one lock for all files.
    _learnt: _Learnt = field(default_factory=_Learnt, init=False, repr=False, compare=False)

    @classmethod
    def at(cls, place: PathOrUrl) -> "File":
        whole = place.absolute() if isinstance(place, Path) else place
        return cls(place.name, str(whole), whole)

    def request_start(self, size: int) -> None:
        """Starts to fetch the first bytes of a remote file, unless that has been done.

        It returns at once, so that many files can be asked for together. The answer also gives
        the file's size and mark. A failure is raised when the file is used.
        """
        if isinstance(self.place, Remote) and not self._learnt.start:
            self._learnt.start = background.start(self._fetch_start, self.place, size)

    def request_text(self) -> None:
        """Starts to fetch what `text` will need."""
        self.request_start(MAX_TEXT + 1)

    async def _fetch_start(self, place: Remote, size: int) -> Reply:
        if self.known or self._learnt.status:
            return Reply(await self.fetch(0, size))
        reply = await place.fetch_start(size)
        if len(reply.data) > size:
            self._keep(reply.data)
        return reply._replace(data=reply.data[:size])

    @property
    def _status(self) -> Status:
        if not self._learnt.status:
            self._learnt.status = self.known or self._find_status()
        return self._learnt.status

    def _remote_status(self, place: Remote) -> Status:
        if self._learnt.start:
            try:
                reply = self._learnt.start.result()
                if reply.size is not None:
                    return reply.size, reply.etag
            except AbsentError:
                if place.is_web:  # in an object store, it may be a folder
                    raise
        about = place.about()
        if about["type"] == "directory":
            raise InputError(f"{self.label} is a folder, where a file is expected")
        size = about["size"]
        return self._keep(place.read()) if size is None else size, etag_of(about)

    def _find_status(self) -> Status:
        if isinstance(self.place, Remote):
            return self._remote_status(self.place)
        check(self.place)
        try:
            status = self.place.stat()
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", error)
            raise InputError(f"cannot read {self.label}: {reason}") from error
        return status.st_size, status.st_mtime_ns

    @property
    def size(self) -> int:
        return self._status[0]

    def identity(self) -> str | None:
        size, changed = self._status
        return None if changed is None else f"{size} bytes, changed {changed}"

    @property
    def path(self) -> Path:
        """Of a local file; see `fetched`."""
        assert isinstance(self.place, Path)
        if not self.is_copy:
            check(self.place)
        self.identity()  # taken before the first read, so that a later change shows
        return self.place

    def _keep(self, whole: bytes) -> int:
        if whole:
            with scratch_errors(self.label), TemporaryFile() as copy:
                copy.write(whole)
                copy.flush()
                self.sent.append(mmap.mmap(copy.fileno(), 0))
        return len(whole)

    def read(self, start: int, size: int) -> bytes:
        """Fewer bytes only at the end of the file."""
        if start == 0 and 0 < size <= MAX_TEXT + 1:
            self.request_start(size)
        size = min(size, self.size - start)
        if size <= 0:
            return b""
        if isinstance(self.place, Remote):
            first = self._learnt.start.result().data if self._learnt.start else b""
            if start + size <= len(first):
                return first[start : start + size]
            return background.start(self.fetch, start, size).result()
        try:
            with self.path.open("rb") as file:
                file.seek(self.start + start)
                return file.read(size)
        except OSError as error:
            raise InputError(f"cannot read {self.label}: {error.strerror}") from error

    async def fetch(self, start: int, size: int) -> bytes:
        """As `read`, on the event loop and with a slot, for a remote file whose size is known."""
        assert isinstance(self.place, Remote)
        size = min(size, self.size - start)
        if size <= 0:
            return b""
        first = self._learnt.start
        if first and first.done() and start + size <= len(first.result().data):
            return first.result().data[start : start + size]
        start += self.start
        if not self.sent:
            data = await self.place.fetch(start, start + size)
            if len(data) > size:
                self._keep(data)
        if self.sent:
            data = self.sent[0][start : start + size]
        if len(data) != size:
            raise TilestreamError(f"{self.label} was cut short, or changed while it was read")
        return data

    def text(self) -> str:
        return decode(self.read(0, MAX_TEXT + 1), self.label)

    def open(self, buffer: int) -> IO[bytes]:
        if isinstance(self.place, Path):
            return self.path.open("rb")
        return io.BufferedReader(_Stream(self), buffer)

    def fetched(self, stack: ExitStack) -> "File":
        """A local file, for libraries that read no other. A copy lasts until `stack` closes."""
        if isinstance(self.place, Path):
            return self
        if self.size > MAX_UNPACKED:
            raise InputError(f"{self.label} is over 16 GiB, the limit for a download")
        with scratch_errors(self.label):
            path = Path(stack.enter_context(TemporaryDirectory("-tilestream")), self.name)
            with path.open("wb") as copy:
                copy.writelines(self.read(at, REQUEST) for at in range(0, self.size, REQUEST))
        return File(self.name, self.label, path, known=self._status, is_copy=True)


class _Stream(io.RawIOBase):
    def __init__(self, file: File) -> None:
        self._file, self._at = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._at = offset + (0, self._at, self._file.size)[whence]
        return self._at

    def readinto(self, buffer: Any) -> int:
        data = self._file.read(self._at, len(buffer))
        buffer[: len(data)] = data
        self._at += len(data)
        return len(data)


def is_archive(place: PathOrUrl) -> bool:
    return re.search(r"\.(tar|tgz|tar\.(gz|bz2?|xz))$", place.name, re.I) is not None


def in_folder(folder: PathOrUrl) -> list[File]:
    if isinstance(folder, Remote):
        files = []
        for name, about in sorted(folder.entries().items()):
            if about["type"] == "file" and not name.startswith("."):
                known = (about["size"], etag_of(about)) if etag_of(about) else None
                files.append(File(name, str(folder / name), folder / name, known=known))
        return files
    check(folder)
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}") from error
    return [File.at(path) for path in paths if not path.name.startswith(".") and path.is_file()]


def in_archive(path: PathOrUrl, wanted: Callable[[str], object], stack: ExitStack) -> list[File]:
    """A plain tar is read where it is. A compressed one is unpacked until `stack` closes."""
    whole, files, unpacked = File.at(path), [], 0
    plain = whole.read(0, 4096)[257:262] == b"ustar"
    try:
        folder = None if plain else Path(stack.enter_context(TemporaryDirectory("-tilestream")))
        with (
            whole.open(4096 if plain else REQUEST) as stream,
            tarfile.open(fileobj=stream, mode="r:" if plain else "r:*") as archive,
        ):
            for number, member in enumerate(archive):
                unpacked += member.size
                if number >= MAX_MEMBERS or unpacked > MAX_UNPACKED:
                    raise InputError(f"{path} has over {MAX_MEMBERS} members or over 16 GiB")
                name = PurePosixPath(member.name).name
                if not member.isfile() or name.startswith(".") or not wanted(name):
                    continue
                place, start = whole.place, member.offset_data
                if folder:
                    place, start = folder / f"{number}", 0
                    _unpack(archive, member, place)
                elif member.issparse():
                    raise InputError(f"{path} holds {name} as a sparse file; unpack it first")
                label, status = f"{whole.label}/{member.name}", (member.size, whole._status[1])
                files.append(File(name, label, place, start, status, not plain, whole.sent))
            # Reading on to the end checks a compressed stream's checksum.
            while folder and archive.fileobj.read(1 << 20) and unpacked <= MAX_UNPACKED:
                unpacked += 1 << 20
    except (tarfile.TarError, EOFError, zlib.error, OSError) as error:
        if getattr(error, "errno", None) and getattr(error, "filename", None) != whole.label:
            raise TilestreamError(f"cannot unpack {path}: {error}; set TMPDIR") from error
        raise InputError(f"{path} is damaged or incomplete, or not a tar archive") from error
    return files


def _unpack(archive: tarfile.TarFile, member: tarfile.TarInfo, place: Path) -> None:
    source = archive.extractfile(member)
    assert source
    with place.open("wb") as target:
        shutil.copyfileobj(source, target, 1 << 20)
