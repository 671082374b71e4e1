"""A client of the daemon's HTTP interface, for the commands `submit` and `jobs`."""

import json
import os
from collections.abc import Iterator
from http import HTTPStatus
from http.client import HTTPException
from typing import Any
from urllib.error import HTTPError
from urllib.parse import urlencode
from urllib.request import ProxyHandler, Request, build_opener

from tilestream.model.errors import InputError, TilestreamError

DEFAULT_SERVER = "http://127.0.0.1:8750"
TIMEOUT = 120  # seconds


class Client:
    """A client of the daemon at `server`, or else at TILESTREAM_SERVER or the default address.

    It sends the token that TILESTREAM_TOKEN holds, and never goes through a proxy.
    """

    def __init__(self, server: str | None) -> None:
        url = (server or os.environ.get("TILESTREAM_SERVER") or DEFAULT_SERVER).rstrip("/")
        self._url = url if "://" in url else f"http://{url}"
        if "@" in url or not self._url.startswith(("http://", "https://")):
            raise InputError("--server must be http://HOST:PORT; a token goes in TILESTREAM_TOKEN")

    def request(self, method: str, path: str, body: Any = None) -> Any:
        """Send a request, with `body` as JSON, and return the JSON of the response.

        Raises InputError if the request is at fault, and TilestreamError if the daemon is busy,
        fails or does not answer.
        """
        data = None if body is None else json.dumps(body).encode()
        headers = {"Content-Type": "application/json"}
        request = Request(self._url + path, data, headers, method=method)
        token = os.environ.get("TILESTREAM_TOKEN")
        if token:
            request.add_unredirected_header("Authorization", f"Bearer {token.strip()}")

        try:
            try:
                with build_opener(ProxyHandler({})).open(request, timeout=TIMEOUT) as response:
                    return json.load(response)
            except HTTPError as error:
                with error:
                    status = error.code
                    message = json.load(error)["error"]
        except (OSError, HTTPException, ValueError, LookupError) as error:
            # Either nothing answered, or something that does not speak the daemon's JSON.
            cause = getattr(error, "reason", error)
            raise TilestreamError(f"no daemon answers at {self._url}: {cause}") from error

        if status == HTTPStatus.UNAUTHORIZED:
            raise InputError("set TILESTREAM_TOKEN to the daemon's token")
        if status < HTTPStatus.TOO_MANY_REQUESTS:  # from there up, the daemon is busy or failing
            raise InputError(message)
        raise TilestreamError(message)

    def jobs(self, **filters: object) -> Iterator[dict[str, Any]]:
        """Yield jobs, the newest first, a page at a time. Filters that are None are left out."""
        query = {name: value for name, value in filters.items() if value is not None}
        path = f"/v1/jobs?{urlencode(query)}"
        while path:
            page = self.request("GET", path)
            yield from page["jobs"]
            path = page["next"]
