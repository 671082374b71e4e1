"""The routes that serve the files of the web page, and those of Leaflet."""

from importlib.resources import files
from pathlib import PurePosixPath

from aiohttp import web
from pydantic import Field

from tilestream.model.text import Strict
from tilestream.server.http.routing import Route
from tilestream.server.http.service import RefusedError, Service
from tilestream.server.maps.responses import bytes_response
from tilestream.server.maps.threads import RequestThreads

_MEDIA_TYPES = {
    ".html": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}
# The page has a thread of its own, so that it still loads and can tell of a store that hangs.
_page_thread = RequestThreads(1)


class StaticFileQuery(Strict):
    """A request for one file of the web page."""

    name: str = Field(max_length=64)


async def get_page(service: Service, _: None, request: web.Request) -> web.Response:
    """Serve the page's HTML."""
    return await get_static_file(service, StaticFileQuery(name="index.html"), request)


async def get_static_file(
    service: Service, query: StaticFileQuery, request: web.Request
) -> web.Response:
    """Serve one file of the page."""
    data = await _page_thread.run(request, lambda: _read_static_file(query.name))
    return bytes_response(request, data, _MEDIA_TYPES[PurePosixPath(query.name).suffix])


def _read_static_file(name: str) -> bytes:
    """Return the content of one of Leaflet's two files, or of a file in the folder `static`."""
    if name in ("leaflet.js", "leaflet.css"):
        return (files("xstatic.pkg.leaflet") / "data" / name).read_bytes()
    # The name is looked up in the listing and never joined to a path, so it cannot lead elsewhere.
    for file in (files("tilestream.server.maps") / "static").iterdir():
        if file.name == name and PurePosixPath(name).suffix in _MEDIA_TYPES:
            return file.read_bytes()
    raise RefusedError(404, f"the page has no file {name!r}")


ROUTES = [
    Route("GET", "/", "The web page", get_page, response="text/html"),
    Route(
        "GET",
        "/static/{name}",
        "A file of the web page",
        get_static_file,
        response="*/*",
        request_model=StaticFileQuery,
    ),
]
