"""The declaration of a route, whose models both check its requests and describe it in OpenAPI."""

import json
import re
from collections.abc import Awaitable, Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from aiohttp import web
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from tilestream.model.errors import InputError
from tilestream.model.text import validate
from tilestream.server.http.models import ErrorResponse
from tilestream.server.http.service import RefusedError, Service

SERVICE = web.AppKey("service", Service)
JSON = "application/json"
_COMPONENTS = "#/components/schemas/"

JsonObject = dict[str, Any]
Handler = Callable[[Service, Any, web.Request], Awaitable[web.StreamResponse | JsonObject]]


@dataclass(frozen=True)
class Route:
    """One method at one path of the HTTP interface.

    Attributes
    ----------
    summary
        Its line in the OpenAPI document.
    handler
        Called with the service, an instance of `request_model` or None, and the request. It returns
        a response, or a dict to send as JSON.
    response
        The model of a JSON response, or the media type of any other.
    request_model
        The model of the parameters in the path and the query or, with `has_body`, of the JSON body.
    statuses
        The HTTP statuses with which `response` may come.
    """

    method: str
    path: str
    summary: str
    handler: Handler
    _: KW_ONLY
    response: type[BaseModel] | str
    request_model: type[BaseModel] | None = None
    has_body: bool = False
    statuses: Sequence[int] = (200,)

    async def handle(self, request: web.Request) -> web.StreamResponse:
        """Validate a request, and call the handler with it."""
        if self.has_body:
            content = await _read_json_body(request)
        else:
            content = {**request.query, **request.match_info}
        parameters = None
        if self.request_model is not None:
            parameters = validate(self.request_model, content, "the request")

        result = await self.handler(request.app[SERVICE], parameters, request)
        return web.json_response(result) if isinstance(result, dict) else result


async def _read_json_body(request: web.Request) -> Any:
    """Parse a request's body, which must be declared as JSON: another site's form cannot be."""
    if request.content_type != JSON:
        raise RefusedError(415, f"send the body as {JSON}")
    try:
        return json.loads(await request.read())
    except (ValueError, RecursionError) as error:
        raise InputError(f"the body is not JSON: {error}") from None


def openapi(routes: Sequence[Route]) -> JsonObject:
    """Return the OpenAPI document that describes some routes."""
    paths: dict[str, JsonObject] = {}
    for route in routes:
        path = re.sub(r":[^}]*}", "}", route.path)  # aiohttp's {key:.*} becomes {key}
        paths.setdefault(path, {})[route.method.lower()] = _operation(route, path)

    return {
        "openapi": "3.1.0",
        "info": {"title": "tilestream", "version": "1"},
        "security": [{}, {"bearer": []}, {"basic": []}],  # the first is a daemon without a token
        "paths": paths,
        "components": {
            "schemas": _component_schemas(routes),
            "securitySchemes": {
                "bearer": {"type": "http", "scheme": "bearer"},
                "basic": {"type": "http", "scheme": "basic"},
            },
        },
    }


def _operation(route: Route, path: str) -> JsonObject:
    """Return the OpenAPI description of one route."""
    responses = {
        str(status): {"description": "Done", "content": _content(route.response)}
        for status in route.statuses
    }
    responses["default"] = {"description": "Refused", "content": _content(ErrorResponse)}

    operation: JsonObject = {"summary": route.summary, "responses": responses}
    if route.request_model and route.has_body:
        operation["requestBody"] = {"required": True, "content": _content(route.request_model)}
    elif route.request_model:
        operation["parameters"] = _parameters(route.request_model, path)
    return operation


def _content(model_or_media_type: type[BaseModel] | str) -> JsonObject:
    """Return the OpenAPI description of a body."""
    if isinstance(model_or_media_type, str):
        return {model_or_media_type: {}}
    model = model_or_media_type
    published_name = model.model_config.get("title") or model.__name__
    return {JSON: {"schema": {"$ref": _COMPONENTS + published_name}}}


def _parameters(model: type[BaseModel], path: str) -> list[JsonObject]:
    """Return a model's fields as OpenAPI parameters. Those not in the path are in the query."""
    schema = model.model_json_schema()
    return [
        {
            "name": name,
            "in": "path" if "{" + name + "}" in path else "query",
            "schema": field_schema,
            "required": name in schema.get("required", ()),
        }
        for name, field_schema in schema["properties"].items()
    ]


def _component_schemas(routes: Sequence[Route]) -> JsonObject:
    """Return the schemas of all bodies and of the models within them, by their published names.

    A model is published under its title, so that its class can be renamed. Pydantic goes by the
    names of the classes, so those are replaced here.
    """
    models: list[type[BaseModel]] = [ErrorResponse]
    for route in routes:
        if not isinstance(route.response, str):
            models.append(route.response)
        if route.request_model and route.has_body:
            models.append(route.request_model)
    _, document = models_json_schema(
        [(model, "validation") for model in models], ref_template=_COMPONENTS + "{model}"
    )

    by_class_name = document["$defs"]
    by_title = {schema["title"]: schema for schema in by_class_name.values()}
    text = json.dumps(dict(sorted(by_title.items())))
    for class_name, schema in by_class_name.items():
        text = text.replace(f'"{_COMPONENTS}{class_name}"', f'"{_COMPONENTS}{schema["title"]}"')
    return dict(json.loads(text))
