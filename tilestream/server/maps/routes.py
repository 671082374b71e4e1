"""The routes of a pipeline's mosaic. What is slow to import is imported in their threads."""

import re
from collections.abc import Callable
from typing import TYPE_CHECKING

from aiohttp import web

from tilestream.model.errors import InputError, TilestreamError
from tilestream.server.http.routing import JSON, Route
from tilestream.server.http.service import Refusal, Service
from tilestream.server.maps import messages
from tilestream.server.maps.files import CATALOG, files_at
from tilestream.server.maps.messages import (
    BarQuery,
    KeyQuery,
    MosaicQuery,
    PointQuery,
    Styling,
    TileQuery,
)
from tilestream.server.maps.sending import sent
from tilestream.server.maps.threads import Threads

if TYPE_CHECKING:
    from tilestream.server.maps.mosaic import Mosaic

PNG, BYTES = "image/png", "application/octet-stream"
_KEY = re.compile(
    r"(\w[\w.-]*/)*((?P<chunk>c|\d+(\.\d+)*)|zarr\.json|\.z(array|attrs|group|metadata))"
    r"|catalog/(scenes|stac)\.json"
)
_drawing, _fetching = Threads(2), Threads(4)


def _location(service: Service, asked: MosaicQuery) -> str:
    if not (mosaic := service.runner(asked.pipeline).config.mosaic):
        raise Refusal(404, f"the pipeline {asked.pipeline} makes no mosaic")
    return mosaic.output


def _not_yet(asked: MosaicQuery) -> Refusal:
    return Refusal(404, f"{asked.pipeline} has no mosaic yet; its first scene will make one")


async def _answer(
    service: Service,
    asked: MosaicQuery,
    request: web.Request,
    make: Callable[["Mosaic"], bytes],
    kind: str = JSON,
    threads: Threads = _drawing,
) -> web.Response:
    location = _location(service, asked)

    def work() -> web.Response:
        from tilestream.server.maps.mosaic import mosaic_at

        if not (mosaic := mosaic_at(location)):
            raise _not_yet(asked)
        return sent(request, make(mosaic), kind)

    return await threads.run(request, work)


async def description(service: Service, asked: MosaicQuery, request: web.Request) -> web.Response:
    def make(mosaic: "Mosaic") -> bytes:
        from tilestream.server.maps.answers import describe

        return describe(mosaic, Styling(pipeline=asked.pipeline)).model_dump_json().encode()

    return await _answer(service, asked, request, make)


async def tile(service: Service, asked: TileQuery, request: web.Request) -> web.Response:
    def make(mosaic: "Mosaic") -> bytes:
        from tilestream.server.maps.tiles import draw

        return draw(mosaic, asked)

    return await _answer(service, asked, request, make, PNG)


async def bar(service: Service, asked: BarQuery, request: web.Request) -> web.Response:
    def make(mosaic: "Mosaic") -> bytes:
        from tilestream.server.maps.colours import colour_bar

        return colour_bar(mosaic, mosaic.variable(asked.variable), asked).model_dump_json().encode()

    return await _answer(service, asked, request, make)


async def point(service: Service, asked: PointQuery, request: web.Request) -> web.Response:
    def make(mosaic: "Mosaic") -> bytes:
        from tilestream.server.maps import answers

        return answers.point(mosaic, asked).model_dump_json().encode()

    return await _answer(service, asked, request, make, threads=_fetching)


async def zarr(service: Service, asked: KeyQuery, request: web.Request) -> web.Response:
    location, absent = _location(service, asked), Refusal(404, f"the store has no {asked.key!r}")
    if not (key := _KEY.fullmatch(asked.key)):
        raise absent

    def work() -> web.Response:
        try:
            files = files_at(location)
            data = files.read(asked.key)
            if data is not None and asked.key == CATALOG:
                from tilestream.server.maps.mosaic import whole_catalog

                data = whole_catalog(location, data)
            if data is not None:
                return sent(request, data, BYTES if key["chunk"] else JSON)
            if files.mark(CATALOG):
                raise absent
        except InputError as error:  # such as a bucket that is gone
            raise TilestreamError(str(error)) from error
        if key["chunk"]:  # a reader would take 404 for no-data, though a disk may be unmounted
            raise TilestreamError(f"the mosaic of {asked.pipeline} is not there")
        raise _not_yet(asked)

    return await _fetching.run(request, work)


_AT = "/v1/pipelines/{pipeline}/mosaic"
_TILE = "tiles/{variable}/{period}/{z}/{x}/{y}.png"
ROUTES = [
    Route("GET", _AT, "What a mosaic holds", description, messages.MosaicDescription, MosaicQuery),
    Route("GET", f"{_AT}/{_TILE}", "A Web Mercator tile", tile, PNG, TileQuery),
    Route("GET", _AT + "/colours/{variable}", "A colour bar", bar, messages.ColourBar, BarQuery),
    Route("GET", f"{_AT}/point", "A pixel through time", point, messages.Point, PointQuery),
    Route(
        "GET",
        _AT + "/zarr/{key:.*}",
        "A file of the mosaic's Zarr store; also by HEAD, and by Range",
        zarr,
        BYTES,
        KeyQuery,
        statuses=(200, 206),
    ),
]
