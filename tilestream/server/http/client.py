"""Talks to a daemon, for the commands."""

import json
import os
from collections.abc import Iterator
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, Request, build_opener

from tilestream.model.errors import InputError, TilestreamError

DEFAULT = "http://127.0.0.1:8750"


class Client:
    def __init__(self, server: str | None) -> None:
        url = (server or os.environ.get("TILESTREAM_SERVER") or DEFAULT).rstrip("/")
        self._url = url if "://" in url else f"http://{url}"
        if "@" in url or not self._url.startswith(("http://", "https://")):
            raise InputError("--server must be http://HOST:PORT; a token goes in TILESTREAM_TOKEN")

    def ask(self, method: str, path: str, body: Any = None) -> Any:
        data = None if body is None else json.dumps(body).encode()
        request = Request(
            self._url + path, data, {"Content-Type": "application/json"}, method=method
        )
        if token := os.environ.get("TILESTREAM_TOKEN"):
            request.add_unredirected_header("Authorization", f"Bearer {token.strip()}")
        try:
            try:
                with build_opener(ProxyHandler({})).open(request, timeout=120) as answer:
                    return json.load(answer)
            except HTTPError as error:
                with error:
                    status, text = error.code, json.load(error)["error"]
        except (OSError, HTTPException, ValueError, LookupError) as error:
            why = getattr(error, "reason", error)
            raise TilestreamError(f"no daemon answers at {self._url}: {why}") from error
        if status == 401:
            text = "set TILESTREAM_TOKEN to the daemon's token"
        raise (InputError if status < 429 else TilestreamError)(text)

    def jobs(self, **terms: object) -> Iterator[dict[str, Any]]:
        path = f"/v1/jobs?{urlencode({k: v for k, v in terms.items() if v is not None})}"
        while path:
            page = self.ask("GET", path)
            yield from page["jobs"]
            path = page["next"]
