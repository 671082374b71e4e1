"""Decides who may use the daemon.

If it has a token, whoever gives that may. If not, only requests addressed to localhost are
answered. In neither case may a page of another site change anything.
"""

import base64
import hmac
from contextlib import suppress
from typing import Literal
from urllib.parse import urlsplit

from aiohttp import web

from tilestream.server.config import is_loopback
from tilestream.server.http.service import RefusedError

PUBLIC_PATHS = ("/healthz",)
SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Server": "tilestream",
}


def authorise(request: web.Request, token: str | None) -> None:
    """Raise RefusedError unless a request is allowed. `token` is the daemon's, if it has one."""
    if request.path in PUBLIC_PATHS:
        return
    host = request.headers.get("Host", "localhost")
    if token:
        if not hmac.compare_digest(_presented_token(request), token.encode()):
            raise RefusedError(401, "give the token, as a bearer token or as a password")
    elif not is_loopback(_url_part(f"//{host}", "hostname")):
        # A site can point its own name at this machine; its pages would then be of our origin.
        raise RefusedError(403, "without a token, the daemon answers only as localhost")

    if request.method not in ("GET", "HEAD") and _is_from_another_site(request, host):
        raise RefusedError(403, "pages of other sites may change nothing")


def _presented_token(request: web.Request) -> bytes:
    """Return the token that a request gives, which is empty if it gives none.

    It may be a bearer token, or the password of any user, which browsers and QGIS can send.
    """
    scheme, _, credentials = request.headers.get("Authorization", "").partition(" ")
    with suppress(ValueError):  # malformed credentials count as none
        if scheme.lower() == "basic":
            _, _, password = base64.b64decode(credentials).partition(b":")
            return password
        if scheme.lower() == "bearer":
            return credentials.strip().encode()
    return b""


def _is_from_another_site(request: web.Request, host: str) -> bool:
    """Return whether a browser sent the request for a page that is not the daemon's.

    Current browsers say so in Sec-Fetch-Site, and older ones in Origin. Other clients send neither.
    """
    fetch_site = request.headers.get("Sec-Fetch-Site")
    if fetch_site:
        return fetch_site != "same-origin"
    origin = request.headers.get("Origin")
    return origin is not None and _url_part(origin, "netloc") != host.lower()


def _url_part(url: str, part: Literal["hostname", "netloc"]) -> str:
    """Return a part of a URL in lower case, or "" if it has none or is malformed."""
    try:
        return str(getattr(urlsplit(url), part) or "").lower()
    except ValueError:
        return ""
