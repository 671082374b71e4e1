"""The HTTP server: it puts the routes together, guards them, and turns errors into responses."""

import errno
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from aiohttp import web

from tilestream.io.storage.allowed_roots import OutsideError
from tilestream.io.storage.store_files import LinkInStoreError
from tilestream.model.errors import InputError, TilestreamError
from tilestream.server import maps
from tilestream.server.http import auth, routes
from tilestream.server.http.routing import SERVICE
from tilestream.server.http.service import RefusedError, Service
from tilestream.server.log import describe_error, log, sanitise

MAX_BODY_BYTES = 64 << 10
ROUTES = [*routes.ROUTES, *maps.ROUTES]

_HEADERS_OF_STATUS = {
    401: {"WWW-Authenticate": 'Basic realm="tilestream"'},
    429: {"Retry-After": "10"},
}


@asynccontextmanager
async def listening(service: Service) -> AsyncIterator[None]:
    """Serve HTTP at the configured address for as long as the block runs."""
    app = web.Application(middlewares=[_guard], client_max_size=MAX_BODY_BYTES)
    app[SERVICE] = service
    app.on_response_prepare.append(_add_headers)
    app.add_routes(web.route(route.method, route.path, route.handle) for route in ROUTES)

    server = web.AppRunner(app, access_log=None, shutdown_timeout=1, auto_decompress=False)
    await server.setup()
    try:
        try:
            await web.TCPSite(server, *service.config.address).start()
        except OSError as error:
            cause = "it is in use" if error.errno == errno.EADDRINUSE else error.strerror
            raise InputError(f"cannot listen on {service.config.listen}: {cause}") from error
        host = service.config.listen.rpartition(":")[0]
        port = server.addresses[0][1]  # the system chooses it, if the configuration says 0
        log.info("listening on http://%s:%d", host, port)
        yield
    finally:
        service.events.close()
        await server.cleanup()


@web.middleware
async def _guard(
    request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
) -> web.StreamResponse:
    """Authorise a request and handle it. Any error becomes a response in JSON."""
    token = request.app[SERVICE].config.token
    try:
        auth.authorise(request, token.get_secret_value() if token else None)
        return await handler(request)
    except web.HTTPError as error:
        status = error.status
        message = error.text or error.reason
    except RefusedError as error:
        status = error.status
        message = sanitise(str(error))
    except Exception as error:
        status = _status_of(error)
        message = describe_error(error)
        if status == 500:
            log.error("%s %s: %s", request.method, request.path, message)
    headers = _HEADERS_OF_STATUS.get(status)
    return web.json_response({"error": message}, status=status, headers=headers)


def _status_of(error: Exception) -> int:
    """Return the HTTP status for an error that has none of its own. 500 means a bug."""
    if isinstance(error, OutsideError | LinkInStoreError):
        return 403
    if isinstance(error, InputError):
        return 400
    if isinstance(error, TilestreamError | OSError):
        return 503
    return 500


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    """Add the headers that every response has."""
    response.headers.update(auth.SECURITY_HEADERS)
    response.headers.setdefault("Cache-Control", "no-cache")
