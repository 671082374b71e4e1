"""Builds the response for some bytes, with support for conditional and range requests."""

from hashlib import sha256

from aiohttp import web


def bytes_response(request: web.Request, data: bytes, media_type: str) -> web.Response:
    """Respond with all of `data`, with the range that is asked for, or with 304 Not Modified.

    The ETag is a digest of the data.
    """
    digest = sha256(data).hexdigest()[:32]
    etag = f'"{digest}"'
    headers = {"ETag": etag, "Accept-Ranges": "bytes"}
    if any(cached.value in (digest, "*") for cached in request.if_none_match or ()):
        return web.Response(status=304, headers=headers)

    requested = _requested_range(request, etag)
    if requested is None:
        return web.Response(body=data, content_type=media_type, headers=headers)

    start, stop, _ = requested.indices(len(data))
    if start >= stop:
        headers["Content-Range"] = f"bytes */{len(data)}"
        body = {"error": f"the range is beyond the file's {len(data)} bytes"}
        return web.json_response(body, status=416, headers=headers)
    headers["Content-Range"] = f"bytes {start}-{stop - 1}/{len(data)}"
    return web.Response(status=206, body=data[start:stop], content_type=media_type, headers=headers)


def _requested_range(request: web.Request, etag: str) -> "slice[int, int, int] | None":
    """Return the range of bytes to send, or None to send them all."""
    if "Range" not in request.headers:
        return None
    if request.headers.get("If-Range", etag) != etag:  # the client's other parts are outdated
        return None
    try:
        return request.http_range
    except ValueError:  # RFC 9110 lets a server ignore what it does not support
        return None
