"""Objects at URLs. Only a server's word that one is not there counts as its absence."""

import asyncio
import re
import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from pathlib import PurePosixPath
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote, unquote, urljoin

from fsspec.asyn import AsyncFileSystem

from tilestream.io.storage import background
from tilestream.io.storage.allowed_roots import check
from tilestream.io.storage.locations import S3, filesystem, redact
from tilestream.model.errors import InputError, TilestreamError

PAUSES = (0.1, 0.5)  # seconds between attempts over HTTP; object stores' clients retry themselves
_MARKS = ("ETag", "etag", "LastModified", "Last-Modified", "mtime", "updated", "created")
READ_BUFFER = 4 << 20  # bytes; with less, aiohttp pauses and resumes within each answer
BLOCKING_THREADS = 16  # for file systems that have no coroutines
T = TypeVar("T")


class AbsentError(InputError):
    """The server says that there is no such object."""


class DeniedError(TilestreamError):
    """The server refuses, which is also how many answer for a folder."""


class Reply(NamedTuple):
    """Bytes of an object, with what the server said of the whole object as it sent them."""

    data: bytes
    size: int | None = None  # None if it did not say
    etag: str | None = None


def _total(content_range: str) -> int | None:
    """The object's size, from a header such as `bytes 0-99/1234`."""
    total = content_range.rpartition("/")[2]
    return int(total) if total.isdecimal() else None


def etag_of(about: Mapping[str, Any]) -> str | None:
    """What changes when an object does, and reads the same in a listing as in its headers."""
    return next((str(about[key]).strip('"') for key in _MARKS if about.get(key)), None)


async def _blocking(call: Callable[[], T]) -> T:
    return await asyncio.wrap_future(background.threads("files", BLOCKING_THREADS).submit(call))


async def _session(**options: Any) -> Any:
    import aiohttp

    async def redirected(session: Any, context: Any, event: Any) -> None:
        headers = event.response.headers
        try:
            check(urljoin(str(event.url), headers.get("Location") or headers.get("URI", "")))
        except InputError:
            event.response.close()
            raise

    trace = aiohttp.TraceConfig()
    trace.on_request_redirect.append(redirected)
    options.setdefault("timeout", aiohttp.ClientTimeout(sock_connect=30, sock_read=60))
    options.setdefault("read_bufsize", READ_BUFFER)
    return aiohttp.ClientSession(trace_configs=[trace], **options)


@dataclass(frozen=True)
class Remote:
    """Has the parts of `Path` that the readers use, and prints without credentials."""

    url: str = field(repr=False)
    fs: Any = field(repr=False, compare=False)
    path: str = field(repr=False)

    @classmethod
    def at(cls, url: str) -> "Remote":
        check(url)
        if not url.startswith(("http://", "https://")):
            return cls(url.rstrip("/"), *filesystem(url))
        base, _, query = url.partition("?")
        url = base.rstrip("/") + f"?{query}" * bool(query)
        # Quoting a signed URL anew would break its signature.
        fs, _ = filesystem(url, get_client=_session, encoded=bool(query) and " " not in url)
        return cls(url, fs, url)

    def __str__(self) -> str:
        return redact(self.url)

    @property
    def is_web(self) -> bool:
        return self.url.startswith(("http://", "https://"))

    @property
    def name(self) -> str:
        name = self.path.partition("?")[0].rpartition("/")[2]
        return PurePosixPath(unquote(name)).name if self.is_web else name

    @property
    def suffix(self) -> str:
        return PurePosixPath(self.name).suffix

    def _moved(self, move: Callable[[str], str]) -> "Remote":
        def moved(text: str) -> str:
            base, separator, query = text.partition("?")
            return move(base) + separator + query

        return Remote(moved(self.url), self.fs, moved(self.path))

    @property
    def parent(self) -> "Remote":
        return self._moved(lambda base: re.sub(r"(?<![/:])/[^/]*$|^[^/]*$", "", base))

    def __truediv__(self, name: str) -> "Remote":
        name = quote(name) if self.is_web else name
        return self._moved(lambda base: f"{base}/{name}" if base and name else base or name)

    def _ask(self, request: Callable[[], T]) -> T:
        check(self.url)
        pauses = list(PAUSES) if self.is_web else []
        while True:
            try:
                return request()
            except (TilestreamError, MemoryError):
                raise
            except Exception as error:  # each file system has errors of its own
                failure = self._failure(error)
            if type(failure) is not TilestreamError or not pauses:
                raise failure  # without its cause, whose text may hold credentials
            time.sleep(pauses.pop(0))

    async def _ask_async(self, request: Callable[[], Awaitable[T]]) -> T:
        """As `_ask`, on the event loop."""
        check(self.url)
        pauses = list(PAUSES) if self.is_web else []
        while True:
            try:
                return await request()
            except (TilestreamError, MemoryError):
                raise
            except Exception as error:
                failure = self._failure(error)
            if type(failure) is not TilestreamError or not pauses:
                raise failure
            await asyncio.sleep(pauses.pop(0))

    def _failure(self, error: BaseException) -> TilestreamError:
        # fsspec reports any failure to describe a web page as FileNotFoundError.
        if self.is_web and isinstance(error, FileNotFoundError) and error.__cause__:
            error = error.__cause__
        if isinstance(error, TilestreamError):
            return error
        status = getattr(error, "status", None)
        if isinstance(error, FileNotFoundError) and "bucket does not exist" in str(error):
            return InputError(f"{self} does not exist, nor does its bucket")
        if status == 404 or isinstance(
            error, FileNotFoundError | IsADirectoryError | NotADirectoryError
        ):
            return AbsentError(f"{self} does not exist")
        reason = f"status {status}" if status else str(error) or type(error).__name__
        for secret in re.findall(r"(?<=://)[^/?]*@|\?.*", self.url):
            reason = reason.replace(secret, "")
        reason = re.sub(r"\w+://[^\s'\"]+", lambda found: redact(found[0]), reason)
        denied = status in (401, 403) or isinstance(error, PermissionError)
        return (DeniedError if denied else TilestreamError)(f"cannot fetch {self}: {reason}")

    def about(self) -> Mapping[str, Any]:
        self.fs.invalidate_cache()
        return self._ask(lambda: dict(self.fs.info(self.path)))

    def exists(self) -> bool:
        try:
            return bool(self.about())
        except AbsentError:
            return False

    def read(self, start: int | None = None, end: int | None = None) -> bytes:
        """The object, or a range of it. A web server that ignores ranges sends the whole object."""
        return background.start(self.fetch, start, end).result()

    async def fetch(self, start: int | None = None, end: int | None = None) -> bytes:
        """As `read`, for a caller on the event loop that holds a slot."""
        return await self._ask_async(lambda: self._cat(start, end))

    async def fetch_start(self, size: int) -> Reply:
        """The first `size` bytes. HTTP and S3 give the object's size and mark with them."""
        if self.is_web:
            return await self._ask_async(lambda: self._start_from_web(size))
        if self.url.startswith(S3):
            return await self._ask_async(lambda: self._start_from_s3(size))
        # Some other file systems refuse a range that ends beyond the object.
        about = await _blocking(self.about)
        if about["type"] == "directory" or not about["size"]:
            return Reply(b"")
        return Reply(await self.fetch(0, min(size, about["size"])), about["size"], etag_of(about))

    async def _cat(self, start: int | None, end: int | None) -> bytes:
        # Not `isinstance`: a caching file system claims the class of the one that it wraps.
        if issubclass(type(self.fs), AsyncFileSystem):
            return bytes(await self.fs._cat_file(self.path, start=start, end=end))
        return bytes(await _blocking(lambda: self.fs.cat_file(self.path, start=start, end=end)))

    async def _start_from_web(self, size: int) -> Reply:
        session = await self.fs.set_session()
        options = dict(self.fs.kwargs)
        options["headers"] = {
            **options.get("headers", {}),
            "Range": f"bytes=0-{size - 1}",
            "Accept-Encoding": "identity",
        }
        async with session.get(self.fs.encode_url(self.path), **options) as response:
            if response.status == 416:  # an empty object has no range
                return Reply(b"")
            response.raise_for_status()
            headers = response.headers
            changed = etag_of({key: headers.get(key) for key in ("ETag", "Last-Modified")})
            if response.status != 206:
                data = await response.read()
                return Reply(data, len(data), changed)
            if headers.get("Content-Encoding", "") in ("", "identity"):
                return Reply(
                    await response.read(), _total(headers.get("Content-Range", "")), changed
                )
        # The object is stored compressed, and a part of it cannot be unpacked.
        data = await self._cat(None, None)
        return Reply(data, len(data), changed)

    async def _start_from_s3(self, size: int) -> Reply:
        bucket, key, version = self.fs.split_path(self.path)
        wanted = {"Bucket": bucket, "Key": key, "Range": f"bytes=0-{size - 1}"}
        if version:
            wanted["VersionId"] = version
        try:
            response = await self.fs._call_s3("get_object", **wanted)
        except OSError as error:
            if "InvalidRange" in str(error.__cause__):  # an empty object has no range
                return Reply(b"")
            raise
        try:
            data = await response["Body"].read()
        except Exception:  # s3fs knows which broken transfers to try again
            data = await self._cat(0, size)
        finally:
            response["Body"].close()
        total = _total(response["ContentRange"]) if "ContentRange" in response else len(data)
        return Reply(data, total, etag_of(response))

    def entries(self) -> dict[str, Mapping[str, Any]]:
        """What is directly within, by name. A web server's folders are its pages of links."""
        self.fs.invalidate_cache()
        base = self.path.partition("?")[0]
        try:
            found = self._ask(lambda: self.fs.ls(self.path, detail=True))
        except AbsentError:
            return {}
        start = self.path if self.is_web else base
        names = ((about["name"].removeprefix(start).strip("/"), about) for about in found)
        if self.is_web:
            names = ((unquote(n.removeprefix("./")), about) for n, about in names if "?" not in n)
        return {n: about for n, about in names if n not in ("", ".", "..") and "/" not in n}

    def below(self) -> dict[str, Mapping[str, Any]]:
        """Every object at any depth, by its path."""
        self.fs.invalidate_cache()
        return self._ask(lambda: dict(self.fs.find(self.path, detail=True)))

    def marks(self) -> list[tuple[str, str | None]]:
        """The mark of every object below, or nothing if they cannot be listed."""
        try:
            found = {} if self.is_web else self.below()
        except DeniedError:
            return []
        return sorted(
            (path.removeprefix(self.path), etag_of(about)) for path, about in found.items()
        )
