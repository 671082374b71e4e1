"""The files of a scene, read alike from a folder or a tar archive, on a disk or at a URL."""

import io
import mmap
import os
import shutil
import tarfile
import zlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory, TemporaryFile
from typing import IO, Any, NamedTuple

from tilestream.io.storage import background
from tilestream.io.storage.allowed_roots import check
from tilestream.io.storage.locations import Location, is_url, normalise
from tilestream.io.storage.remote import AbsentError, Remote, Reply, etag_of
from tilestream.model.errors import InputError, TilestreamError
from tilestream.model.text import MAX_TEXT, decode

MAX_MEMBERS = 1000  # of an archive
MAX_UNPACKED = 16 << 30  # bytes of an archive's members together, or of a download
DOWNLOAD_BYTES = 16 << 20  # in each request, for a file that is needed whole
UNPACK_BYTES = 1 << 20  # at a time, from a compressed stream
_TAR_HEADER_BYTES = 4096  # in each request, while the headers of a plain archive are read

PathOrUrl = Path | Remote


def path_or_url(location: Location) -> PathOrUrl:
    """Return a location as a `Path` or a `Remote`, after checking it against the allowed roots."""
    text = normalise(location)
    check(text)
    return Remote.at(text) if is_url(text) else Path(text)


def location_of(place: PathOrUrl) -> str:
    """Return a path or URL as text. It keeps any credentials, so it is not for messages."""
    return place.url if isinstance(place, Remote) else str(place)


@contextmanager
def scratch_errors(label: object) -> Iterator[None]:
    """Report an `OSError` in the block as a failure to keep a temporary copy of `label`."""
    try:
        yield
    except OSError as error:
        raise TilestreamError(f"cannot keep a copy of {label}: {error}; set TMPDIR") from error


class FileStatus(NamedTuple):
    """A file's size, and what tells one version of it from another."""

    size: int
    version: int | str | None  # the modification time in nanoseconds, or a server's ETag, if any


@dataclass
class _FileCache:
    """What has been read or requested of a file so far."""

    status: FileStatus | None = None
    first_bytes: Future[Reply] | None = None  # the answer to `File.request_start`


@dataclass(frozen=True)
class File:
    """A file to read, or a member of an archive. Nothing is read or requested until it is used."""

    name: str  # without any folder
    label: str  # where the user would look for it, for messages
    place: PathOrUrl  # the file that holds the bytes, which may be an archive
    start: int = 0  # the offset of the bytes within `place`
    known_status: FileStatus | None = None  # if a listing or an archive has given it
    is_copy: bool = False  # whether `place` is in a temporary folder of ours
    # Empty until a server ignores a range and sends all of `place`, which is then kept here. It is
    # a list so that the members of an archive can share it.
    downloaded: list[mmap.mmap] = field(default_factory=list, compare=False)
    # Not cached properties: Python 3.11 computes those under one lock for all files.
    _cache: _FileCache = field(default_factory=_FileCache, init=False, repr=False, compare=False)

    @classmethod
    def at(cls, place: PathOrUrl) -> "File":
        """Return the whole file at a path or URL."""
        absolute = place.absolute() if isinstance(place, Path) else place
        return cls(place.name, str(absolute), absolute)

    def request_start(self, size: int) -> None:
        """Start to fetch the first `size` bytes of a remote file, unless that has been done.

        It returns at once, so that many files can be asked for together. The answer also gives
        the file's size and ETag. A failure is raised when the file is used.
        """
        if isinstance(self.place, Remote) and not self._cache.first_bytes:
            self._cache.first_bytes = background.start(self._fetch_start, self.place, size)

    def request_text(self) -> None:
        """Start to fetch what `text` will need."""
        self.request_start(MAX_TEXT + 1)

    async def _fetch_start(self, remote: Remote, size: int) -> Reply:
        """Fetch the first `size` bytes, with the file's status unless that is known."""
        if self.known_status or self._cache.status:
            return Reply(await self.fetch(0, size))
        reply = await remote.fetch_start(size)
        if len(reply.data) > size:
            self._keep_download(reply.data)
        return reply._replace(data=reply.data[:size])

    @property
    def _status(self) -> FileStatus:
        """The file's size and version, as they were when first asked for."""
        if self._cache.status is None:
            if self.known_status:
                self._cache.status = self.known_status
            elif isinstance(self.place, Remote):
                self._cache.status = self._remote_status(self.place)
            else:
                self._cache.status = self._local_status(self.place)
        return self._cache.status

    def _remote_status(self, remote: Remote) -> FileStatus:
        """Take the status from the answer to `request_start`, or else ask the server for it."""
        if self._cache.first_bytes:
            try:
                reply = self._cache.first_bytes.result()
                if reply.size is not None:
                    return FileStatus(reply.size, reply.etag)
            except AbsentError:
                if remote.is_web:  # in an object store, it may be a folder
                    raise
        info = remote.info()
        if info["type"] == "directory":
            raise InputError(f"{self.label} is a folder, where a file is expected")
        size = info["size"]
        if size is None:  # the server does not say, so only a download can tell
            content = remote.read()
            self._keep_download(content)
            size = len(content)
        return FileStatus(size, etag_of(info))

    def _local_status(self, path: Path) -> FileStatus:
        """Take the status from the file system."""
        check(path)
        try:
            status = path.stat()
        except (OSError, ValueError) as error:
            reason = getattr(error, "strerror", error)
            raise InputError(f"cannot read {self.label}: {reason}") from error
        return FileStatus(status.st_size, status.st_mtime_ns)

    @property
    def size(self) -> int:
        """The file's size in bytes."""
        return self._status.size

    def identity(self) -> str | None:
        """Return a text that changes when the file does, or None if that cannot be told."""
        size, version = self._status
        if version is None:
            return None
        return f"{size} bytes, changed {version}"

    @property
    def path(self) -> Path:
        """The path of the local file that holds the bytes, which begin at `start` within it.

        For a file that may be remote or a member of a plain archive, call `as_local` first.
        """
        assert isinstance(self.place, Path)
        if not self.is_copy:
            check(self.place)
        self.identity()  # taken before the first read, so that a later change shows
        return self.place

    def _keep_download(self, content: bytes) -> None:
        """Keep the whole content of `place` in a temporary file, from which later reads come."""
        if not content:  # an empty file cannot be mapped
            return
        with scratch_errors(self.label), TemporaryFile() as copy:
            copy.write(content)
            copy.flush()
            self.downloaded.append(mmap.mmap(copy.fileno(), 0))

    def read(self, start: int, size: int) -> bytes:
        """Return `size` bytes from the offset `start`, or fewer if the file ends there."""
        if start == 0 and 0 < size <= MAX_TEXT + 1:
            self.request_start(size)  # its answer gives `self.size` too, which saves a request
        size = min(size, self.size - start)
        if size <= 0:
            return b""

        if isinstance(self.place, Remote):
            if self._cache.first_bytes:
                head = self._cache.first_bytes.result().data
                if start + size <= len(head):
                    return head[start : start + size]
            return background.start(self.fetch, start, size).result()

        try:
            with self.path.open("rb") as file:
                file.seek(self.start + start)
                return file.read(size)
        except OSError as error:
            raise InputError(f"cannot read {self.label}: {error.strerror}") from error

    async def fetch(self, start: int, size: int) -> bytes:
        """Do as `read` does, for a caller on the event loop that holds a request slot.

        The file must be remote, and its size must be known already.
        """
        assert isinstance(self.place, Remote)
        size = min(size, self.size - start)
        if size <= 0:
            return b""

        first_bytes = self._cache.first_bytes
        if first_bytes and first_bytes.done():
            head = first_bytes.result().data
            if start + size <= len(head):
                return head[start : start + size]

        offset = self.start + start
        if not self.downloaded:
            data = await self.place.fetch(offset, offset + size)
            if len(data) > size:  # the server has ignored the range
                self._keep_download(data)
        if self.downloaded:
            data = self.downloaded[0][offset : offset + size]
        if len(data) != size:
            raise TilestreamError(f"{self.label} was cut short, or changed while it was read")
        return data

    def text(self) -> str:
        """Return the content of a text file. One of over `MAX_TEXT` bytes is refused."""
        return decode(self.read(0, MAX_TEXT + 1), self.label)

    def open(self, buffer: int) -> IO[bytes]:
        """Open a whole file as a stream. A remote one is fetched `buffer` bytes at a time."""
        if isinstance(self.place, Path):
            return self.path.open("rb")
        return io.BufferedReader(_RemoteFileIO(self), buffer)

    def as_local(self, stack: ExitStack) -> "File":
        """Return a file whose `path` holds just these bytes, for libraries that need a path.

        A remote file, or a member of a plain tar archive, is copied to a temporary file that lasts
        until `stack` closes. Any other is returned as it is.
        """
        is_within_archive = self.start > 0
        if isinstance(self.place, Path) and not is_within_archive:
            return self
        if self.size > MAX_UNPACKED:
            raise InputError(f"{self.label} is over 16 GiB, the limit for a download")
        with scratch_errors(self.label):
            path = temporary_folder(stack) / self.name
            with path.open("wb") as copy:
                for start in range(0, self.size, DOWNLOAD_BYTES):
                    copy.write(self.read(start, DOWNLOAD_BYTES))
        return File(self.name, self.label, path, known_status=self._status, is_copy=True)


class _RemoteFileIO(io.RawIOBase):
    """A remote file as a seekable, unbuffered stream."""

    def __init__(self, file: File) -> None:
        self._file = file
        self._position = 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        origins = {os.SEEK_SET: 0, os.SEEK_CUR: self._position, os.SEEK_END: self._file.size}
        self._position = origins[whence] + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        """Read as many bytes as fit into `buffer`, and return how many there were."""
        data = self._file.read(self._position, len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)


def temporary_folder(stack: ExitStack) -> Path:
    """Make a folder that is removed when `stack` closes."""
    return Path(stack.enter_context(TemporaryDirectory("-tilestream")))


def files_in_folder(folder: PathOrUrl) -> list[File]:
    """Return the files directly within a folder, sorted by name, without the hidden ones."""
    if isinstance(folder, Remote):
        return _in_remote_folder(folder)
    check(folder)
    try:
        paths = sorted(folder.iterdir())
    except OSError as error:
        raise InputError(f"cannot read {folder}: {error.strerror}") from error
    return [File.at(path) for path in paths if not path.name.startswith(".") and path.is_file()]


def _in_remote_folder(folder: Remote) -> list[File]:
    """List a remote folder. Where the listing gives a file's status, that saves a request."""
    files = []
    for name, info in sorted(folder.entries().items()):
        if info["type"] != "file" or name.startswith("."):
            continue
        etag = etag_of(info)
        status = FileStatus(info["size"], etag) if etag else None
        remote = folder / name
        files.append(File(name, str(remote), remote, known_status=status))
    return files


def has_tar_signature(head: bytes) -> bool:
    """Return whether a file's first bytes are the header of an uncompressed tar archive."""
    return head[257:262] == b"ustar"


def files_in_archive(
    path: PathOrUrl, wanted: Callable[[str], object], stack: ExitStack
) -> list[File]:
    """Return the files in a tar archive whose names `wanted` accepts, without the hidden ones.

    The members of a plain archive are read where they are. Those of a compressed one are unpacked
    into a temporary folder, which lasts until `stack` closes.
    """
    source = File.at(path)
    is_plain = has_tar_signature(source.read(0, _TAR_HEADER_BYTES))
    try:
        folder = None if is_plain else temporary_folder(stack)
        with (
            source.open(_TAR_HEADER_BYTES if is_plain else DOWNLOAD_BYTES) as stream,
            tarfile.open(fileobj=stream, mode="r:" if is_plain else "r:*") as archive,
        ):
            return _archive_members(archive, source, path, wanted, folder)
    except (tarfile.TarError, EOFError, zlib.error, OSError) as error:
        # A system error that is not about the archive's own file comes from the temporary folder.
        is_system_error = bool(getattr(error, "errno", None))
        if is_system_error and getattr(error, "filename", None) != source.label:
            raise TilestreamError(f"cannot unpack {path}: {error}; set TMPDIR") from error
        raise InputError(f"{path} is damaged or incomplete, or not a tar archive") from error


def _archive_members(
    archive: tarfile.TarFile,
    source: File,
    path: PathOrUrl,
    is_wanted: Callable[[str], object],
    folder: Path | None,
) -> list[File]:
    """Go through an open archive, and return the wanted files.

    `source` is the archive's own file, and `path` names it in messages. The files are unpacked
    into `folder`, or are left in the archive if that is None.
    """
    files = []
    total_size = 0
    for number, member in enumerate(archive):
        total_size += member.size
        if number >= MAX_MEMBERS or total_size > MAX_UNPACKED:
            raise InputError(f"{path} has over {MAX_MEMBERS} members or over 16 GiB")
        name = PurePosixPath(member.name).name
        if not member.isfile() or name.startswith(".") or not is_wanted(name):
            continue

        place: PathOrUrl
        if folder:
            place = folder / str(number)  # a member's own name could lead out of the folder
            start = 0
            _unpack(archive, member, place)
        elif member.issparse():
            raise InputError(f"{path} holds {name} as a sparse file; unpack it first")
        else:
            place = source.place
            start = member.offset_data
        file = File(
            name,
            f"{source.label}/{member.name}",
            place,
            start,
            known_status=FileStatus(member.size, source._status.version),
            is_copy=folder is not None,
            downloaded=source.downloaded,
        )
        files.append(file)

    if folder:  # reading on to the end checks a compressed stream's checksum
        while archive.fileobj.read(UNPACK_BYTES) and total_size <= MAX_UNPACKED:
            total_size += UNPACK_BYTES
    return files


def _unpack(archive: tarfile.TarFile, member: tarfile.TarInfo, path: Path) -> None:
    """Copy one member of an archive to a new file."""
    source = archive.extractfile(member)
    assert source
    with path.open("wb") as target:
        shutil.copyfileobj(source, target, UNPACK_BYTES)
