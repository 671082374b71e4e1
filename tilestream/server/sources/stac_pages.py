"""The pages of a STAC search, from one host only.

pystac-client encodes the search and makes the requests. Its own paging is not used, since it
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
MAX_PAGE_SECONDS = 300
MAX_PAGES = 100_000
TIMEOUT = (10.0, 60.0)  # seconds to connect, and of silence
_READ_BYTES = 1 << 14  # of a page at a time
_DEFAULT_PORTS = {"http": 80, "https": 443}
_METHOD_REFUSED = (405, 501)  # the statuses Method Not Allowed and Not Implemented


def links_of(document: Mapping[str, Any], relation: str) -> list[dict[str, Any]]:
    """Return a STAC document's links of one relation, such as "next", without malformed ones."""
    entries = document.get("links")
    if not isinstance(entries, list):
        return []
    return [
        link
        for link in map(as_object, entries)
        if link.get("rel") == relation and isinstance(link.get("href"), str)
    ]


class _MethodError(TilestreamError):
    """The server does not take the request's HTTP method."""


class StacApi:
    """A session with a STAC API, given by its root or its `/search`.

    The user, password and query of `url` go with every request. So links and redirects to another
    host are refused.
    """

    def __init__(self, url: str) -> None:
        from pystac_client.stac_api_io import StacApiIO

        parts = urlsplit(url)
        self._url = redact(url)
        self._query = dict(parse_qsl(parts.query))
        self._io = StacApiIO(timeout=TIMEOUT, max_retries=None)
        self._io.session.hooks["response"].append(self._read_body)
        if parts.username:
            self._io.session.auth = (unquote(parts.username), unquote(parts.password or ""))

    def close(self) -> None:
        self._io.session.close()

    def items(self, terms: Mapping[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
        """Yield each item of a search, with the URL of its page.

        `terms` are keyword arguments of pystac-client's `ItemSearch`. If the search cannot be read
        to its end, an error is raised.
        """
        url, method = self._find_endpoint()
        try:
            yield from self._read_pages(url, method, terms)
        except _MethodError:
            if method == "GET":
                raise
            yield from self._read_pages(url, "GET", terms)  # the only method that an API must take

    def _find_endpoint(self) -> tuple[str, str]:
        """Return the URL and the HTTP method with which to search. POST is preferred."""
        if self._url.rstrip("/").endswith("/search"):
            return self._url, "POST"
        root = self._fetch(self._url, "GET", {}, {})
        search_links = [
            link for link in links_of(root, "search") if "json" in str(link.get("type", "json"))
        ]
        if not search_links:
            raise self._error("it has no search link; give the root of a STAC API")
        link = max(search_links, key=lambda link: _method_of(link) == "POST")
        return self._resolve_on_host(self._url, link["href"]), _method_of(link)

    def _read_pages(
        self, url: str, method: str, terms: Mapping[str, Any]
    ) -> Iterator[tuple[dict[str, Any], str]]:
        """Yield the items of the first page, and of each that a "next" link leads to."""
        from pystac_client import ItemSearch

        search = ItemSearch(url, method=method, stac_io=self._io, limit=PAGE_ITEMS, **terms)
        parameters = search.get_parameters()
        headers: dict[str, str] = {}
        requested: set[int] = set()  # a hash for each page so far
        while True:
            request_hash = hash(repr((url, parameters, headers)))
            if request_hash in requested:
                raise self._error("its pages run in a circle")
            requested.add(request_hash)

            page = self._fetch(url, method, parameters, headers)
            if not isinstance(page.get("features"), list):
                raise self._error("its answer is not a page of items")
            for item in page["features"]:
                if isinstance(item, dict):
                    yield item, redact(url)

            next_links = links_of(page, "next")
            if not next_links:
                return
            if len(requested) >= MAX_PAGES:
                raise self._error(f"it has over {MAX_PAGES} pages; narrow the search")
            link = next_links[0]
            url = self._resolve_on_host(url, link["href"])
            method = _method_of(link)
            headers = _headers_of(link)
            body = as_object(link.get("body"))
            if link.get("merge"):  # the link gives only what differs from the first request
                body = search.get_parameters() | body
            parameters = body if method == "POST" else {}

    def _resolve_on_host(self, base: str, href: str) -> str:
        """Return a link as an absolute URL. Refuse one to another scheme, host or port."""
        try:
            url = urljoin(base, href)
            if _origin(url) == _origin(self._url):
                return url
        except ValueError:
            raise self._error("it gives a link that is not a URL") from None
        raise self._error(f"it leads to another host, {redact(url)[:200]!r}")

    def _fetch(
        self, url: str, method: str, parameters: dict[str, Any], headers: dict[str, str]
    ) -> dict[str, Any]:
        """Make one request, and return the JSON object that answers it."""
        from pystac_client.exceptions import APIError

        # The configured query is added, but for what the server's link has in it already.
        link_query = dict(parse_qsl(urlsplit(url).query))
        self._io.session.params = {
            name: value for name, value in self._query.items() if name not in link_query
        }
        try:
            return as_object(json.loads(self._io.request(url, method, headers, parameters)))
        except (ValueError, RecursionError):
            raise self._error("its answer is not JSON") from None
        except APIError as error:
            if isinstance(error.__context__, TilestreamError):  # raised by `_read_body`
                raise error.__context__ from None
            is_method_refused = getattr(error, "status_code", None) in _METHOD_REFUSED
            error_type = _MethodError if is_method_refused else TilestreamError
            raise self._error(_short_cause(error), error_type) from None

    def _read_body(self, response: Any, **options: Any) -> None:
        """Read a response's body within the limits, and refuse a redirect to another host.

        This is a hook of `requests`, which calls it before it reads a body or follows a redirect.
        """
        body = bytearray()
        deadline = time.monotonic() + MAX_PAGE_SECONDS
        with response:
            if response.is_redirect:
                self._resolve_on_host(response.url, response.headers["Location"])
            for piece in response.iter_content(_READ_BYTES):
                body += piece
                if len(body) > MAX_PAGE_BYTES or time.monotonic() > deadline:
                    raise self._error("a page is over 64 MiB, or takes over 5 minutes")
        response._content = bytes(body)  # where `requests` keeps a body that it has read

    def _error(self, cause: str, error_type: type[TilestreamError] = TilestreamError) -> Exception:
        return error_type(f"cannot search {self._url}: {cause}")


def _origin(url: str) -> tuple[str, str | None, int | None]:
    """Return the scheme, host and port to which `requests` would connect for a URL."""
    parts = urlsplit(url.replace("\\", "/"))  # it takes a backslash for a slash
    return parts.scheme, parts.hostname, parts.port or _DEFAULT_PORTS.get(parts.scheme)


def _method_of(link: Mapping[str, Any]) -> str:
    """Return the HTTP method with which to follow a link: POST if it says so, and otherwise GET."""
    return "POST" if str(link.get("method")).upper() == "POST" else "GET"


def _headers_of(link: Mapping[str, Any]) -> dict[str, str]:
    """Return the headers that a link asks for. A list of values is joined by commas."""
    headers = {}
    for name, value in as_object(link.get("headers")).items():
        values = value if isinstance(value, list) else [value]
        headers[name] = ", ".join(map(str, values))
    return headers


def _short_cause(error: BaseException) -> str:
    """Say why a request failed, without the error's own text, which may hold credentials."""
    status = getattr(error, "status_code", None)
    if status:
        return f"status {status}"
    while error.__context__:
        error = error.__context__
    return getattr(error, "strerror", None) or type(error).__name__
