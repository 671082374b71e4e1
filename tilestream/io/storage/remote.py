"""Objects and folders at URLs, on web servers and in object stores.

An object counts as absent only if the server says so. Any other failure is an error.
"""

import asyncio
import re
import time
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from http import HTTPStatus
from pathlib import PurePosixPath
from typing import Any, NamedTuple, TypeVar
from urllib.parse import quote, unquote, urljoin

from fsspec.asyn import AsyncFileSystem

from tilestream.io.storage import background
from tilestream.io.storage.allowed_roots import check
from tilestream.io.storage.locations import CREDENTIALS, S3, filesystem, redact
from tilestream.model.errors import InputError, TilestreamError

PAUSES = (0.1, 0.5)  # seconds between attempts over HTTP; object stores' clients retry themselves
READ_BUFFER = 4 << 20  # bytes; with less, aiohttp pauses and resumes within each answer
BLOCKING_THREADS = 16  # for file systems that have no coroutines
T = TypeVar("T")

_WEB = ("http://", "https://")
# What file systems call the fields that change when an object does, the most telling first.
_VERSION_FIELDS = ("ETag", "etag", "LastModified", "Last-Modified", "mtime", "updated", "created")
# The `/b` of `s3://a/b`, or all of a path without a slash. A URL's host or bucket is never matched.
_LAST_COMPONENT = re.compile(r"(?<![/:])/[^/]*$|^[^/]*$")
_URL_IN_TEXT = re.compile(r"\w+://[^\s'\"]+")


class AbsentError(InputError):
    """The error for an object of which the server says that it does not exist."""


class DeniedError(TilestreamError):
    """The error for a request that the server refuses, which is how many answer for a folder."""


class Reply(NamedTuple):
    """Bytes of an object, with what the server said of the whole object as it sent them."""

    data: bytes
    size: int | None = None  # None if it did not say
    etag: str | None = None


def etag_of(description: Mapping[str, Any]) -> str | None:
    """Return the ETag in an object's description, or failing that its time, or None.

    The result changes when the object does, and is the same from a listing as from its headers.
    """
    for key in _VERSION_FIELDS:
        if description.get(key):
            return str(description[key]).strip('"')
    return None


def _total_size(content_range: str) -> int | None:
    """Return the object's size from a header such as `bytes 0-99/1234`, or None if it has none."""
    total = content_range.rpartition("/")[2]
    return int(total) if total.isdecimal() else None


async def _in_thread(call: Callable[[], T]) -> T:
    """Run a blocking call without holding up the event loop."""
    future = background.threads("files", BLOCKING_THREADS).submit(call)
    return await asyncio.wrap_future(future)


async def _http_session(**options: Any) -> Any:
    """Make an aiohttp session with timeouts, which keeps redirects within the allowed roots."""
    import aiohttp

    async def check_redirect(session: Any, context: Any, event: Any) -> None:
        """Refuse a redirect before it is followed."""
        headers = event.response.headers
        target = headers.get("Location") or headers.get("URI", "")
        try:
            check(urljoin(str(event.url), target))
        except InputError:
            event.response.close()
            raise

    trace = aiohttp.TraceConfig()
    trace.on_request_redirect.append(check_redirect)
    options.setdefault("timeout", aiohttp.ClientTimeout(sock_connect=30, sock_read=60))
    options.setdefault("read_bufsize", READ_BUFFER)
    return aiohttp.ClientSession(trace_configs=[trace], **options)


def _may_be_transient(failure: TilestreamError) -> bool:
    """Return whether another attempt may succeed. Subclasses, such as `AbsentError`, are final."""
    return type(failure) is TilestreamError


@dataclass(frozen=True)
class Remote:
    """An object or a folder at a URL.

    It has the parts of `Path` that the readers use, and prints without credentials.
    """

    url: str = field(repr=False)  # with any credentials
    fs: Any = field(repr=False, compare=False)  # the fsspec file system
    path: str = field(repr=False)  # within `fs`; on the web, the whole URL

    @classmethod
    def at(cls, url: str) -> "Remote":
        """Return what is at a URL, after checking it against the allowed roots."""
        check(url)
        if not url.startswith(_WEB):
            fs, path = filesystem(url)
            return cls(url.rstrip("/"), fs, path)

        base, _, query = url.partition("?")
        url = base.rstrip("/")
        if query:
            url += f"?{query}"
        # Quoting a signed URL anew would break its signature.
        is_quoted = bool(query) and " " not in url
        fs, _ = filesystem(url, get_client=_http_session, encoded=is_quoted)
        return cls(url, fs, url)

    def __str__(self) -> str:
        return redact(self.url)

    @property
    def is_web(self) -> bool:
        """Whether this is on a web server, rather than in an object store."""
        return self.url.startswith(_WEB)

    @property
    def name(self) -> str:
        """The last component of the path, without any query or percent-encoding."""
        without_query = self.path.partition("?")[0]
        name = without_query.rpartition("/")[2]
        if self.is_web:
            return PurePosixPath(unquote(name)).name
        return name

    @property
    def suffix(self) -> str:
        """The extension of the name, such as `.tif`."""
        return PurePosixPath(self.name).suffix

    @property
    def parent(self) -> "Remote":
        """The folder that holds this, with the same query."""
        return self._with_changed_path(lambda base: _LAST_COMPONENT.sub("", base))

    def __truediv__(self, name: str) -> "Remote":
        """Return what has this name within this folder, with the same query."""
        if self.is_web:
            name = quote(name)

        def join(base: str) -> str:
            if base and name:
                return f"{base}/{name}"
            return base or name

        return self._with_changed_path(join)

    def _with_changed_path(self, change: Callable[[str], str]) -> "Remote":
        """Return a copy in which `change` is applied to the URL and the path, up to any query."""

        def changed(text: str) -> str:
            base, separator, query = text.partition("?")
            return change(base) + separator + query

        return Remote(changed(self.url), self.fs, changed(self.path))

    def _attempt(self, request: Callable[[], T]) -> T:
        """Make a request, try it again if it is over HTTP, and raise only tilestream's errors."""
        check(self.url)
        pauses = list(PAUSES) if self.is_web else []
        while True:
            try:
                return request()
            except (TilestreamError, MemoryError):
                raise
            except Exception as error:  # each file system has errors of its own
                failure = self._translate_error(error)
            if not _may_be_transient(failure) or not pauses:
                raise failure  # without its cause, whose text may hold credentials
            time.sleep(pauses.pop(0))

    async def _attempt_async(self, request: Callable[[], Awaitable[T]]) -> T:
        """Do as `_attempt` does, on the event loop."""
        check(self.url)
        pauses = list(PAUSES) if self.is_web else []
        while True:
            try:
                return await request()
            except (TilestreamError, MemoryError):
                raise
            except Exception as error:
                failure = self._translate_error(error)
            if not _may_be_transient(failure) or not pauses:
                raise failure
            await asyncio.sleep(pauses.pop(0))

    def _translate_error(self, error: BaseException) -> TilestreamError:
        """Return tilestream's error for one of a file system, with no credentials in its text."""
        # fsspec reports any failure to describe a web page as FileNotFoundError.
        if self.is_web and isinstance(error, FileNotFoundError) and error.__cause__:
            error = error.__cause__
        if isinstance(error, TilestreamError):
            return error

        status = getattr(error, "status", None)
        if isinstance(error, FileNotFoundError) and "bucket does not exist" in str(error):
            return InputError(f"{self} does not exist, nor does its bucket")
        is_no_file = isinstance(error, FileNotFoundError | IsADirectoryError | NotADirectoryError)
        if status == HTTPStatus.NOT_FOUND or is_no_file:
            return AbsentError(f"{self} does not exist")

        reason = str(error) or type(error).__name__
        if status:
            reason = f"status {status}"
        for secret in CREDENTIALS.findall(self.url):
            reason = reason.replace(secret, "")
        reason = _URL_IN_TEXT.sub(lambda url: redact(url[0]), reason)

        message = f"cannot fetch {self}: {reason}"
        is_refused = status in (HTTPStatus.UNAUTHORIZED, HTTPStatus.FORBIDDEN)
        if is_refused or isinstance(error, PermissionError):
            return DeniedError(message)
        return TilestreamError(message)

    def info(self) -> Mapping[str, Any]:
        """Ask the server for fsspec's description of this: its `type`, its `size` and more."""
        self.fs.invalidate_cache()
        return self._attempt(lambda: dict(self.fs.info(self.path)))

    def exists(self) -> bool:
        """Return whether there is an object or a folder here. A failure to find out is raised."""
        try:
            return bool(self.info())
        except AbsentError:
            return False

    def read(self, start: int | None = None, end: int | None = None) -> bytes:
        """Return the object's bytes, or those from `start` until before `end`.

        A web server that ignores ranges sends the whole object.
        """
        return background.start(self.fetch, start, end).result()

    async def fetch(self, start: int | None = None, end: int | None = None) -> bytes:
        """Do as `read` does, for a caller on the event loop that holds a request slot."""
        return await self._attempt_async(lambda: self._cat(start, end))

    async def fetch_start(self, size: int) -> Reply:
        """Fetch the first `size` bytes, with the object's size and ETag.

        Over HTTP and S3 that takes one request. A web server may send the whole object instead.
        """
        if self.is_web:
            return await self._attempt_async(lambda: self._start_from_web(size))
        if self.url.startswith(S3):
            return await self._attempt_async(lambda: self._start_from_s3(size))
        # Some other file systems refuse a range that ends beyond the object.
        info = await _in_thread(self.info)
        if info["type"] == "directory" or not info["size"]:
            return Reply(b"")
        data = await self.fetch(0, min(size, info["size"]))
        return Reply(data, info["size"], etag_of(info))

    async def _cat(self, start: int | None, end: int | None) -> bytes:
        """Read a range through the file system, with no retry and no translation of errors."""
        # Not `isinstance`: a caching file system claims the class of the one that it wraps.
        if issubclass(type(self.fs), AsyncFileSystem):
            return bytes(await self.fs._cat_file(self.path, start=start, end=end))
        return bytes(await _in_thread(lambda: self.fs.cat_file(self.path, start=start, end=end)))

    async def _start_from_web(self, size: int) -> Reply:
        """Make the request of `fetch_start` by HTTP directly, since fsspec drops the headers."""
        session = await self.fs.set_session()
        options = dict(self.fs.kwargs)
        options["headers"] = {
            **options.get("headers", {}),
            "Range": f"bytes=0-{size - 1}",
            "Accept-Encoding": "identity",
        }
        async with session.get(self.fs.encode_url(self.path), **options) as response:
            if response.status == HTTPStatus.REQUESTED_RANGE_NOT_SATISFIABLE:
                return Reply(b"")  # an empty object has no range
            response.raise_for_status()
            headers = response.headers
            etag = etag_of({key: headers.get(key) for key in ("ETag", "Last-Modified")})
            if response.status != HTTPStatus.PARTIAL_CONTENT:  # the range was ignored
                data = await response.read()
                return Reply(data, len(data), etag)
            if headers.get("Content-Encoding", "") in ("", "identity"):
                data = await response.read()
                return Reply(data, _total_size(headers.get("Content-Range", "")), etag)
        # The object is stored compressed, and a part of it cannot be unpacked.
        data = await self._cat(start=None, end=None)
        return Reply(data, len(data), etag)

    async def _start_from_s3(self, size: int) -> Reply:
        """Make the request of `fetch_start` to S3 directly, since s3fs drops the headers."""
        bucket, key, version = self.fs.split_path(self.path)
        parameters = {"Bucket": bucket, "Key": key, "Range": f"bytes=0-{size - 1}"}
        if version:
            parameters["VersionId"] = version
        try:
            response = await self.fs._call_s3("get_object", **parameters)
        except OSError as error:
            if "InvalidRange" in str(error.__cause__):
                return Reply(b"")  # an empty object has no range
            raise
        try:
            data = await response["Body"].read()
        except Exception:  # s3fs knows which broken transfers to try again
            data = await self._cat(0, size)
        finally:
            response["Body"].close()
        total = _total_size(response["ContentRange"]) if "ContentRange" in response else len(data)
        return Reply(data, total, etag_of(response))

    def entries(self) -> dict[str, Mapping[str, Any]]:
        """Return fsspec's description of everything directly within this folder, by name.

        A web server's folders are its pages of links. An absent folder has no entries.
        """
        self.fs.invalidate_cache()
        try:
            listing = self._attempt(lambda: self.fs.ls(self.path, detail=True))
        except AbsentError:
            return {}
        prefix = self.path if self.is_web else self.path.partition("?")[0]
        entries = {}
        for info in listing:
            name = info["name"].removeprefix(prefix).strip("/")
            if self.is_web:
                if "?" in name:  # such as a link that sorts the page
                    continue
                name = unquote(name.removeprefix("./"))
            if name not in ("", ".", "..") and "/" not in name:
                entries[name] = info
        return entries

    def below(self) -> dict[str, Mapping[str, Any]]:
        """Return fsspec's description of every object under this folder, by its full path."""
        self.fs.invalidate_cache()
        return self._attempt(lambda: dict(self.fs.find(self.path, detail=True)))

    def etags(self) -> list[tuple[str, str | None]]:
        """Return the relative path and the ETag of every object under this folder, sorted.

        The list is empty on a web server, and where listing is denied.
        """
        if self.is_web:
            return []
        try:
            objects = self.below()
        except DeniedError:
            return []
        return sorted(
            (path.removeprefix(self.path), etag_of(info)) for path, info in objects.items()
        )
