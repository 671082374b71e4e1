"""The routes of a pipeline's mosaic: its description, tiles, colour bars, points and store.

Their work is done in threads. Modules that are slow to import are imported there too, so that they
delay neither the daemon's start nor its event loop.
"""

import re
from collections.abc import Callable
from typing import TYPE_CHECKING

from aiohttp import web

from tilestream.io.storage.store_files import store_files
from tilestream.model.errors import InputError, TilestreamError
from tilestream.server.http.routing import JSON, Route
from tilestream.server.http.service import RefusedError, Service
from tilestream.server.maps.models import (
    ColourBar,
    ColourBarQuery,
    MosaicDescription,
    MosaicQuery,
    Point,
    PointQuery,
    StoreFileQuery,
    StyleQuery,
    TileQuery,
)
from tilestream.server.maps.responses import bytes_response
from tilestream.server.maps.threads import RequestThreads

if TYPE_CHECKING:
    from tilestream.server.maps.mosaic import MosaicReader

PNG = "image/png"
BYTES = "application/octet-stream"

# The only files of a store that are served.
_SERVED_KEY = re.compile(
    r"""
    (\w[\w.-]*/)*                                       # folders, so never ".."
    (
        (?P<chunk> c | \d+(\.\d+)* )                    # lst/c/0/1/2, or lst/0.1.2 in Zarr v2
        | zarr\.json | \.z(array|attrs|group|metadata)  # metadata
    )
    | catalog/(scenes|stac)\.json
    """,
    re.VERBOSE,
)

_drawing_threads = RequestThreads(2)
_reading_threads = RequestThreads(4)  # for points and the store's files


async def get_description(
    service: Service, query: MosaicQuery, request: web.Request
) -> web.Response:
    """Describe the mosaic, with its variables in their default colours."""

    def render(mosaic: "MosaicReader") -> bytes:
        from tilestream.server.maps.description import describe_mosaic

        default_style = StyleQuery(pipeline=query.pipeline)
        return describe_mosaic(mosaic, default_style).model_dump_json().encode()

    return await _respond(service, query, request, render, JSON, _drawing_threads)


async def get_tile(service: Service, query: TileQuery, request: web.Request) -> web.Response:
    """Draw one Web Mercator tile."""

    def render(mosaic: "MosaicReader") -> bytes:
        from tilestream.server.maps.tiles import draw_tile

        return draw_tile(mosaic, query)

    return await _respond(service, query, request, render, PNG, _drawing_threads)


async def get_colour_bar(
    service: Service, query: ColourBarQuery, request: web.Request
) -> web.Response:
    """Give the colour bar of one variable."""

    def render(mosaic: "MosaicReader") -> bytes:
        from tilestream.server.maps.colours import colour_bar

        variable = mosaic.variable(query.variable)
        return colour_bar(mosaic, variable, query).model_dump_json().encode()

    return await _respond(service, query, request, render, JSON, _drawing_threads)


async def get_point(service: Service, query: PointQuery, request: web.Request) -> web.Response:
    """Give the values of one pixel through time."""

    def render(mosaic: "MosaicReader") -> bytes:
        from tilestream.server.maps.points import read_point

        return read_point(mosaic, query).model_dump_json().encode()

    return await _respond(service, query, request, render, JSON, _reading_threads)


async def get_store_file(
    service: Service, query: StoreFileQuery, request: web.Request
) -> web.Response:
    """Serve one file of the mosaic's Zarr store."""
    location = _mosaic_location(service, query)
    match = _SERVED_KEY.fullmatch(query.key)
    if not match:
        raise _no_such_file(query)
    is_chunk = match["chunk"] is not None

    def work() -> web.Response:
        data = _read_store_file(location, query, is_chunk)
        return bytes_response(request, data, BYTES if is_chunk else JSON)

    return await _reading_threads.run(request, work)


def _read_store_file(location: str, query: StoreFileQuery, is_chunk: bool) -> bytes:
    """Return a file's content, or raise an error that tells an absent file from an absent store."""
    from tilestream.mosaics.storage.catalog import CATALOG

    try:
        files = store_files(location)
        data = files.read(query.key)
        if data is not None and query.key == CATALOG:
            from tilestream.server.maps.mosaic import catalog_with_scenes

            return catalog_with_scenes(location, data)
        if data is not None:
            return data
        has_mosaic = files.fingerprint(CATALOG) is not None
    except InputError as error:  # such as a bucket that is gone, which is not the client's fault
        raise TilestreamError(str(error)) from error

    if has_mosaic:
        raise _no_such_file(query)
    if is_chunk:
        # Not 404, which a reader would take for no-data, though a disk may only be unmounted.
        raise TilestreamError(f"the mosaic of {query.pipeline} is not there")
    raise _no_mosaic_yet(query)


async def _respond(
    service: Service,
    query: MosaicQuery,
    request: web.Request,
    render: Callable[["MosaicReader"], bytes],
    media_type: str,
    threads: RequestThreads,
) -> web.Response:
    """Open the mosaic in one of `threads`, and respond with what `render` makes of it."""
    location = _mosaic_location(service, query)

    def work() -> web.Response:
        from tilestream.server.maps.mosaic import current_mosaic

        mosaic = current_mosaic(location)
        if mosaic is None:
            raise _no_mosaic_yet(query)
        return bytes_response(request, render(mosaic), media_type)

    return await threads.run(request, work)


def _mosaic_location(service: Service, query: MosaicQuery) -> str:
    """Return the path or URL of a pipeline's mosaic, or refuse the request if it makes none."""
    mosaic = service.runner(query.pipeline).config.mosaic
    if not mosaic:
        raise RefusedError(404, f"the pipeline {query.pipeline} makes no mosaic")
    return mosaic.output


def _no_mosaic_yet(query: MosaicQuery) -> RefusedError:
    return RefusedError(404, f"{query.pipeline} has no mosaic yet; its first scene will make one")


def _no_such_file(query: StoreFileQuery) -> RefusedError:
    return RefusedError(404, f"the store has no {query.key!r}")


_MOSAIC = "/v1/pipelines/{pipeline}/mosaic"
ROUTES = [
    Route(
        "GET",
        _MOSAIC,
        "What a mosaic holds",
        get_description,
        response=MosaicDescription,
        request_model=MosaicQuery,
    ),
    Route(
        "GET",
        _MOSAIC + "/tiles/{variable}/{period}/{z}/{x}/{y}.png",
        "A Web Mercator tile",
        get_tile,
        response=PNG,
        request_model=TileQuery,
    ),
    Route(
        "GET",
        _MOSAIC + "/colours/{variable}",
        "A colour bar",
        get_colour_bar,
        response=ColourBar,
        request_model=ColourBarQuery,
    ),
    Route(
        "GET",
        _MOSAIC + "/point",
        "A pixel through time",
        get_point,
        response=Point,
        request_model=PointQuery,
    ),
    Route(
        "GET",
        _MOSAIC + "/zarr/{key:.*}",
        "A file of the mosaic's Zarr store; also by HEAD, and by Range",
        get_store_file,
        response=BYTES,
        request_model=StoreFileQuery,
        statuses=(200, 206),
    ),
]
