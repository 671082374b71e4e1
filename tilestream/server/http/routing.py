"""A route is declared once: the same models check its requests and describe it in OpenAPI."""

import json
import re
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import dataclass
from typing import Any

from aiohttp import web
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from tilestream.model.errors import InputError
from tilestream.model.text import validate
from tilestream.server.http.models import Error
from tilestream.server.http.service import Refusal, Service

SERVICE = web.AppKey("service", Service)
JSON = "application/json"
Handler = Callable[[Service, Any, web.Request], Awaitable[web.StreamResponse | dict[str, Any]]]


@dataclass(frozen=True)
class Route:
    """`takes` holds the path's fields, and the query's or, if it has a `body`, the body's.

    `gives` is the model of a JSON answer, or the media type of another.
    """

    method: str
    path: str
    summary: str
    handler: Handler
    gives: type[BaseModel] | str
    takes: type[BaseModel] | None = None
    body: bool = False
    statuses: Sequence[int] = (200,)

    async def handle(self, request: web.Request) -> web.StreamResponse:
        given = await _body(request) if self.body else {**request.query, **request.match_info}
        asked = self.takes and validate(self.takes, given, "the request")
        answer = await self.handler(request.app[SERVICE], asked, request)
        return web.json_response(answer) if isinstance(answer, dict) else answer


async def _body(request: web.Request) -> Any:
    if request.content_type != JSON:  # which another site's form cannot send
        raise Refusal(415, f"send the body as {JSON}")
    try:
        return json.loads(await request.read())
    except (ValueError, RecursionError) as error:
        raise InputError(f"the body is not JSON: {error}") from None


def _content(kind: type[BaseModel] | str) -> dict[str, Any]:
    if isinstance(kind, str):
        return {"content": {kind: {}}}
    return {"content": {JSON: {"schema": {"$ref": f"#/components/schemas/{kind.__name__}"}}}}


def _operation(route: Route, path: str) -> dict[str, Any]:
    answers = {str(n): {"description": "Done", **_content(route.gives)} for n in route.statuses}
    answers["default"] = {"description": "Refused", **_content(Error)}
    about: dict[str, Any] = {"summary": route.summary, "responses": answers}
    if route.takes and route.body:
        about["requestBody"] = {"required": True, **_content(route.takes)}
    elif route.takes:
        schema = route.takes.model_json_schema()
        about["parameters"] = [
            {"name": name, "in": "path" if f"{{{name}}}" in path else "query", "schema": field}
            | {"required": name in schema.get("required", ())}
            for name, field in schema["properties"].items()
        ]
    return about


def openapi(routes: Sequence[Route]) -> dict[str, Any]:
    paths: dict[str, dict[str, Any]] = {}
    for route in routes:
        path = re.sub(r":[^}]*}", "}", route.path)
        paths.setdefault(path, {})[route.method.lower()] = _operation(route, path)
    models = [Error, *(r.gives for r in routes), *(r.takes for r in routes if r.body)]
    _, schemas = models_json_schema(
        [(model, "validation") for model in models if isinstance(model, type)],
        ref_template="#/components/schemas/{model}",
    )
    ways = {way: {"type": "http", "scheme": way} for way in ("bearer", "basic")}
    return {
        "openapi": "3.1.0",
        "info": {"title": "tilestream", "version": "1"},
        "security": [{}, *({way: []} for way in ways)],
        "paths": paths,
        "components": {"schemas": schemas["$defs"], "securitySchemes": ways},
    }
