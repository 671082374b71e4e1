"""Who may ask: the holder of the token, or else this machine; and never another site's page."""

import base64
import hmac
from contextlib import suppress
from urllib.parse import urlsplit

from aiohttp import web

from tilestream.server.config import is_loopback
from tilestream.server.http.service import Refusal

OPEN = ("/healthz",)
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Server": "tilestream",
}


def _offered(request: web.Request) -> bytes:
    """As a bearer token, or as the password of any user, which browsers and QGIS can send."""
    scheme, _, value = request.headers.get("Authorization", "").partition(" ")
    with suppress(ValueError):
        if scheme.lower() == "basic":
            return base64.b64decode(value).partition(b":")[2]
        if scheme.lower() == "bearer":
            return value.strip().encode()
    return b""


def _part(url: str, name: str) -> str:
    try:
        return str(getattr(urlsplit(url), name) or "").lower()
    except ValueError:
        return ""


def check(request: web.Request, token: str | None) -> None:
    host = request.headers.get("Host", "localhost")
    if request.path in OPEN:
        return
    if token and not hmac.compare_digest(_offered(request), token.encode()):
        raise Refusal(401, "give the token, as a bearer token or as a password")
    # A site can point its own name at this machine; its pages would then be of our origin.
    if not token and not is_loopback(_part(f"//{host}", "hostname")):
        raise Refusal(403, "without a token, the daemon answers only as localhost")
    if request.method not in ("GET", "HEAD"):
        site, origin = request.headers.get("Sec-Fetch-Site"), request.headers.get("Origin")
        ours = origin is None or _part(origin, "netloc") == host.lower()
        if not (site == "same-origin" if site else ours):
            raise Refusal(403, "pages of other sites may change nothing")
