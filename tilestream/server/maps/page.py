"""The web page's files, and Leaflet's."""

from importlib.resources import files
from pathlib import PurePosixPath

from aiohttp import web
from pydantic import Field

from tilestream.model.text import Strict
from tilestream.server.http.routing import Route
from tilestream.server.http.service import Refusal, Service
from tilestream.server.maps.sending import sent
from tilestream.server.maps.threads import Threads

_KINDS = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_KINDS |= {".svg": "image/svg+xml"}
_loading = Threads(1)  # its own, so that the page can tell of a store that hangs


class FileQuery(Strict):
    name: str = Field(max_length=64)


def _read(name: str) -> bytes:
    if name in ("leaflet.js", "leaflet.css"):
        return (files("xstatic.pkg.leaflet") / "data" / name).read_bytes()
    for file in (files("tilestream.server.maps") / "static").iterdir():
        if file.name == name and PurePosixPath(name).suffix in _KINDS:
            return file.read_bytes()
    raise Refusal(404, f"the page has no file {name!r}")


async def static(service: Service, asked: FileQuery, request: web.Request) -> web.Response:
    data = await _loading.run(request, lambda: _read(asked.name))
    return sent(request, data, _KINDS[PurePosixPath(asked.name).suffix])


async def page(service: Service, _: None, request: web.Request) -> web.Response:
    return await static(service, FileQuery(name="index.html"), request)


ROUTES = [
    Route("GET", "/", "The web page", page, "text/html"),
    Route("GET", "/static/{name}", "A file of the web page", static, "*/*", FileQuery),
]
