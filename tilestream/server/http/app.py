"""The HTTP server."""

import errno
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from aiohttp import web

from tilestream.io.storage.allowed_roots import OutsideError
from tilestream.model.errors import InputError, TilestreamError
from tilestream.server import maps
from tilestream.server.http import auth as guards
from tilestream.server.http import routes
from tilestream.server.http.routing import SERVICE
from tilestream.server.http.service import Refusal, Service
from tilestream.server.log import log, plain, reason

LARGEST_BODY = 64 << 10
ROUTES = [*routes.ROUTES, *maps.ROUTES]
_HINTS = {401: {"WWW-Authenticate": 'Basic realm="tilestream"'}, 429: {"Retry-After": "10"}}
_STATUSES = {OutsideError: 403, InputError: 400, TilestreamError: 503, OSError: 503}


@web.middleware
async def _guarded(
    request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
) -> web.StreamResponse:
    """Every refusal is JSON."""
    token = request.app[SERVICE].config.token
    try:
        guards.check(request, token.get_secret_value() if token else None)
        return await handler(request)
    except web.HTTPError as error:
        status, text = error.status, error.text or error.reason
    except Refusal as error:
        status, text = error.status, plain(str(error))
    except Exception as error:
        status = next((n for kind, n in _STATUSES.items() if isinstance(error, kind)), 500)
        text = reason(error)
        if status == 500:
            log.error("%s %s: %s", request.method, request.path, text)
    return web.json_response({"error": text}, status=status, headers=_HINTS.get(status))


async def _add_headers(request: web.Request, response: web.StreamResponse) -> None:
    response.headers.update(guards.HEADERS)
    response.headers.setdefault("Cache-Control", "no-cache")


@asynccontextmanager
async def listening(service: Service) -> AsyncIterator[None]:
    app = web.Application(middlewares=[_guarded], client_max_size=LARGEST_BODY)
    app[SERVICE] = service
    app.on_response_prepare.append(_add_headers)
    app.add_routes(web.route(route.method, route.path, route.handle) for route in ROUTES)
    server = web.AppRunner(app, access_log=None, shutdown_timeout=1, auto_decompress=False)
    await server.setup()
    try:
        try:
            await web.TCPSite(server, *service.config.address).start()
        except OSError as error:
            why = "it is in use" if error.errno == errno.EADDRINUSE else error.strerror
            raise InputError(f"cannot listen on {service.config.listen}: {why}") from error
        host, port = service.config.listen.rpartition(":")[0], server.addresses[0][1]
        log.info("listening on http://%s:%d", host, port)
        yield
    finally:
        service.events.close()
        await server.cleanup()
