"""An object store and a web server on loopback, which a test can slow down or break."""

import logging
import os
import re
import threading
import time
import uuid
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from socket import SHUT_RDWR
from typing import NamedTuple
from unittest import mock

import fsspec
from werkzeug.serving import make_server
from werkzeug.utils import redirect
from werkzeug.wrappers import Response

DROP = "drop"


class Request(NamedTuple):
    method: str
    path: str  # with its query
    range: str | None


class Write(NamedTuple):
    access_key: str | None  # that signed it
    path: str  # with its query
    is_copy: bool  # from another object, so that the client sent no data


class Server:
    """Set `delay` (seconds) or `down`, or call `fail`. `requests` logs all that arrive.

    Clearing `gate` holds every answer back until it is set again.
    """

    url: str
    endpoint: str

    def __init__(self, app):
        self._app, self._lock = app, threading.Lock()
        self.requests = []
        self.gate = threading.Event()
        self.gate.set()
        self.heal()

    def heal(self):
        self.delay, self.down, self._faults = 0.0, False, []

    def fail(self, count=None, *, method=".*", path="", status=500, after=0):
        """Answers `count` matching requests, or all, with `status` or DROP, once `after` passed."""
        left = float("inf") if count is None else count
        self._faults.append({"match": f"({method}) .*({path})", "status": status})
        self._faults[-1] |= {"after": after, "left": left}

    def _fault(self, request):
        for fault in self._faults:
            if fault.get("left") and re.match(fault["match"], f"{request.method} {request.path}"):
                if fault["after"]:
                    fault["after"] -= 1
                else:
                    fault["left"] -= 1
                    return fault["status"]
        return DROP if self.down else None

    def __call__(self, environ, respond):
        request = Request(environ["REQUEST_METHOD"], environ["RAW_URI"], environ.get("HTTP_RANGE"))
        with self._lock:
            self.requests.append(request)
            fault = self._fault(request)
        self.gate.wait()
        time.sleep(self.delay)
        if fault == DROP:
            with suppress(OSError):
                environ["werkzeug.socket"].shutdown(SHUT_RDWR)
            raise ConnectionError
        return (Response(status=fault) if fault else self._app)(environ, respond)


class Bucket(Server):
    """`env` lets a client reach it, and `fs` is one such client. `writes` logs who put what."""

    def __init__(self, app):
        super().__init__(app)
        self.writes = []

    def __call__(self, environ, respond):
        if environ["REQUEST_METHOD"] == "PUT":
            signer = re.search(r"Credential=([^/]+)/", environ.get("HTTP_AUTHORIZATION", ""))
            is_copy = "HTTP_X_AMZ_COPY_SOURCE" in environ
            self.writes.append(Write(signer[1] if signer else None, environ["RAW_URI"], is_copy))
        return super().__call__(environ, respond)

    def upload(self, source, key=None):
        """Copies a file or a folder, and returns its URL."""
        source = Path(source)
        url = f"{self.url}/{key or source.name}"
        found = {f"{url}/{p.relative_to(source)}": p for p in source.rglob("*") if p.is_file()}
        self.fs.pipe({key: path.read_bytes() for key, path in (found or {url: source}).items()})
        return url


@contextmanager
def _serving(server):
    logging.getLogger("werkzeug").setLevel(logging.ERROR)
    listener = make_server("127.0.0.1", 0, server, threaded=True)
    server.url = server.endpoint = f"http://127.0.0.1:{listener.server_port}"
    thread = threading.Thread(target=listener.serve_forever, args=(0.01,), daemon=True)
    thread.start()
    try:
        yield server
    finally:
        server.gate.set()
        listener.shutdown()
        thread.join()


@cache
def _moto():
    """What moto's ThreadedMotoServer serves for S3, without a second hop."""
    from moto.server import create_backend_app

    return create_backend_app("s3")


@contextmanager
def s3():
    """An empty bucket. Its `env` is also this process's while it lasts."""
    with _serving(Bucket(_moto())) as bucket:
        bucket.url = f"s3://bucket-{uuid.uuid4().hex[:8]}"
        bucket.env = {
            "AWS_ACCESS_KEY_ID": "dummy-key",
            "AWS_SECRET_ACCESS_KEY": "dummy-secret",
            "AWS_SESSION_TOKEN": "dummy-token",
            "AWS_DEFAULT_REGION": "us-east-1",
            "AWS_ENDPOINT_URL": bucket.endpoint,
            "AWS_ENDPOINT_URL_S3": bucket.endpoint,
            "AWS_EC2_METADATA_DISABLED": "true",
            "AWS_CONFIG_FILE": os.devnull,
            "AWS_SHARED_CREDENTIALS_FILE": os.devnull,
            "AWS_MAX_ATTEMPTS": "1",
            "NO_PROXY": "127.0.0.1",
            "no_proxy": "127.0.0.1",
        }
        clients = fsspec.get_filesystem_class("s3")  # fsspec keeps them, with their endpoints
        with mock.patch.dict(os.environ, bucket.env):
            clients.clear_instance_cache()
            try:
                bucket.fs = clients(use_listings_cache=False, skip_instance_cache=True)
                bucket.fs.mkdir(bucket.url)
                bucket.requests.clear()
                bucket.writes.clear()
                yield bucket
            finally:
                clients.clear_instance_cache()


@contextmanager
def http(folder, *, ranges=True, listings=True):
    """Serves `folder`. The server's `redirects` maps a path to where it has moved."""

    def app(environ, respond):
        name = environ["PATH_INFO"].encode("latin-1").decode()
        path = Path(folder, name.lstrip("/"))
        if name in server.redirects:
            answer = redirect(server.redirects[name])
        elif path.is_file():
            answer = Response(path.read_bytes(), mimetype="application/octet-stream")
            answer.add_etag()
            answer.make_conditional(environ, ranges, answer.content_length)
        elif path.is_dir() and listings and not name.endswith("/"):
            answer = redirect(f"{name}/")
        elif path.is_dir() and listings:
            names = (p.name + "/" * p.is_dir() for p in sorted(path.iterdir()))
            answer = Response((f'<a href="{n}">{n}</a>' for n in names), mimetype="text/html")
        else:
            answer = Response(status=404)
        return answer(environ, respond)

    with _serving(Server(app)) as server:
        server.redirects = {}
        yield server
