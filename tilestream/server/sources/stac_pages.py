"""The pages of a STAC search, from one host only.

pystac-client words the search and makes the requests. Its own paging is not used, since it
follows links to any host and takes an empty page for the last.
"""

import json
import time
from collections.abc import Iterator, Mapping
from typing import Any
from urllib.parse import parse_qsl, unquote, urljoin, urlsplit

from tilestream.io.readers.scene_files import as_object
from tilestream.io.storage.locations import redact
from tilestream.model.errors import TilestreamError

PAGE_ITEMS = 100
MAX_PAGE_BYTES = 64 << 20
MAX_PAGES = 100_000
TIMEOUT = (10.0, 60.0)  # seconds to connect, and of silence
PAGE_SECONDS = 300


def links(document: Mapping[str, Any], relation: str) -> list[dict[str, Any]]:
    listed = document.get("links")
    found = map(as_object, listed if isinstance(listed, list) else [])
    return [x for x in found if x.get("rel") == relation and isinstance(x.get("href"), str)]


def _origin(url: str) -> tuple[str, str | None, int | None]:
    parts = urlsplit(url.replace("\\", "/"))  # as requests reads it
    return parts.scheme, parts.hostname, parts.port or {"http": 80, "https": 443}.get(parts.scheme)


class _MethodError(TilestreamError):
    """The server does not take the request's method."""


class Api:
    """The user, password and query of `url` go with every request."""

    def __init__(self, url: str) -> None:
        from pystac_client.stac_api_io import StacApiIO

        self._url, parts = redact(url), urlsplit(url)
        self._query = dict(parse_qsl(parts.query))
        self._io = StacApiIO(timeout=TIMEOUT, max_retries=None)
        self._io.session.hooks["response"].append(self._receive)
        if parts.username:
            self._io.session.auth = unquote(parts.username), unquote(parts.password or "")

    def close(self) -> None:
        self._io.session.close()

    def items(self, terms: Mapping[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
        """Each with the URL of its page. It ends only if the search was read to its end."""
        url, method = self._endpoint()
        try:
            yield from self._pages(url, method, terms)
        except _MethodError:
            if method == "GET":
                raise
            yield from self._pages(url, "GET", terms)  # the only one that an API must take

    def _pages(
        self, url: str, method: str, terms: Mapping[str, Any]
    ) -> Iterator[tuple[dict[str, Any], str]]:
        from pystac_client import ItemSearch

        first = ItemSearch(url, method=method, stac_io=self._io, limit=PAGE_ITEMS, **terms)
        parameters, headers = first.get_parameters(), dict[str, str]()
        asked: set[int] = set()
        while (request := hash(repr((url, parameters, headers)))) not in asked:
            asked.add(request)
            page = self._fetch(url, method, parameters, headers)
            if not isinstance(page.get("features"), list):
                raise self._failure("its answer is not a page of items")
            yield from ((item, redact(url)) for item in page["features"] if isinstance(item, dict))
            if not (following := links(page, "next")):
                return
            if len(asked) >= MAX_PAGES:
                raise self._failure(f"it has over {MAX_PAGES} pages; narrow the search")
            link = following[0]
            url, method = self._within(url, link["href"]), _method(link)
            body = (first.get_parameters() if link.get("merge") else {}) | as_object(
                link.get("body")
            )
            parameters, headers = body if method == "POST" else {}, _headers(link)
        raise self._failure("its pages run in a circle")

    def _endpoint(self) -> tuple[str, str]:
        if self._url.rstrip("/").endswith("/search"):
            return self._url, "POST"
        offered = links(self._fetch(self._url, "GET", {}, {}), "search")
        offered = [link for link in offered if "json" in str(link.get("type", "json"))]
        if not offered:
            raise self._failure("it has no search link; give the root of a STAC API")
        link = max(offered, key=lambda link: _method(link) == "POST")
        return self._within(self._url, link["href"]), _method(link)

    def _within(self, base: str, href: str) -> str:
        try:
            url = urljoin(base, href)
            if _origin(url) == _origin(self._url):
                return url
        except ValueError:
            raise self._failure("it gives a link that is not a URL") from None
        raise self._failure(f"it leads to another host, {redact(url)[:200]!r}")

    def _receive(self, response: Any, **options: Any) -> None:
        """Called before requests reads a body or follows a redirect."""
        body, deadline = bytearray(), time.monotonic() + PAGE_SECONDS
        with response:
            if response.is_redirect:
                self._within(response.url, response.headers["Location"])
            for piece in response.iter_content(1 << 14):
                body += piece
                if len(body) > MAX_PAGE_BYTES or time.monotonic() > deadline:
                    raise self._failure("a page is over 64 MiB, or takes over 5 minutes")
        response._content = bytes(body)

    def _fetch(
        self, url: str, method: str, parameters: dict[str, Any], headers: dict[str, str]
    ) -> dict[str, Any]:
        from pystac_client.exceptions import APIError

        given = dict(parse_qsl(urlsplit(url).query))
        self._io.session.params = {k: v for k, v in self._query.items() if k not in given}
        try:
            return as_object(json.loads(self._io.request(url, method, headers, parameters)))
        except (ValueError, RecursionError):
            raise self._failure("its answer is not JSON") from None
        except APIError as error:
            if isinstance(error.__context__, TilestreamError):
                raise error.__context__ from None
            refused = getattr(error, "status_code", None) in (405, 501)
            kind = _MethodError if refused else TilestreamError
            raise self._failure(_reason(error), kind) from None  # its own text may hold credentials

    def _failure(self, reason: str, kind: type[TilestreamError] = TilestreamError) -> Exception:
        return kind(f"cannot search {self._url}: {reason}")


def _method(link: Mapping[str, Any]) -> str:
    return "POST" if str(link.get("method")).upper() == "POST" else "GET"


def _headers(link: Mapping[str, Any]) -> dict[str, str]:
    """A header may have a list of values."""
    return {
        name: ", ".join(map(str, value if isinstance(value, list) else [value]))
        for name, value in as_object(link.get("headers")).items()
    }


def _reason(error: BaseException) -> str:
    if status := getattr(error, "status_code", None):
        return f"status {status}"
    while error.__context__:
        error = error.__context__
    return getattr(error, "strerror", None) or type(error).__name__
