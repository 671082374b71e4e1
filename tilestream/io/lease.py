"""One writer at a time on object storage, which has no locks: an object that its holder renews."""

import json
import os
import socket
import threading
import time
import uuid
from contextlib import suppress
from typing import Any

from tilestream.model.errors import BusyError, InputError, TilestreamError

RENEW_SECONDS, LAPSE_SECONDS = 15, 120


class Lease:
    """It lapses unless renewed; at once, for others on the same host, when its process is gone."""

    def __init__(self, fs: Any, path: str, what: str) -> None:
        self._fs, self._path, self._what = fs, path, what
        self._holder = {"host": socket.gethostname(), "pid": os.getpid(), "id": uuid.uuid4().hex}
        self._renewed = 0.0
        self._ended = threading.Event()
        self._renewer = threading.Thread(target=self._renew, name="tilestream", daemon=True)

    def _read(self) -> dict[str, Any] | None:
        try:
            found = json.loads(self._fs.cat_file(self._path))
        except FileNotFoundError:
            return None
        except ValueError:
            found = None
        if not (isinstance(found, dict) and found.keys() == {*self._holder, "renewed"}):
            raise InputError(f"{self._path} is in the way and is not tilestream's; move it")
        return found

    def _write(self, mode: str) -> None:
        now = time.time()
        data = json.dumps({**self._holder, "renewed": now}).encode()
        self._fs.pipe_file(self._path, data, mode=mode)
        self._renewed = now

    def take(self) -> None:
        found = self._read()
        if found and _is_live(found):
            raise BusyError(
                f"another run is writing {self._what}, on {found['host']}; if it has died, wait "
                f"{LAPSE_SECONDS} seconds"
            )
        _held.add(self._holder["id"])
        try:
            self._write("overwrite" if found else "create")
        except OSError as error:
            if not _is_lost_race(error):
                raise
            if (self._read() or {}).get("id") != self._holder["id"]:  # else our own first try
                _held.discard(self._holder["id"])
                raise BusyError(f"another run is writing {self._what}") from None
        self._renewer.start()

    def check(self) -> None:
        if (self._read() or {}).get("id") != self._holder["id"]:
            raise TilestreamError(f"another run has taken over {self._what}")

    def check_if_stale(self) -> None:
        """Costs no request while the lease is too fresh for anyone to have taken it."""
        if self._renewer.is_alive() and time.time() - self._renewed > LAPSE_SECONDS / 2:
            self.check()

    def _renew(self) -> None:
        while not self._ended.wait(RENEW_SECONDS):
            with suppress(Exception):  # `check` tells, before anything is published
                self.check()
                self._write("overwrite")

    def give_up(self) -> None:
        _held.discard(self._holder["id"])
        if self._renewer.is_alive():
            self._ended.set()
            self._renewer.join()
            with suppress(Exception):  # then it lapses
                self.check()
                self._fs.rm_file(self._path)


_held: set[object] = set()


def _is_lost_race(error: OSError) -> bool:
    """S3 answers 412 if the other write has finished, and 409 if it is under way."""
    answer = getattr(error.__cause__, "response", None)
    about = answer.get("ResponseMetadata", {}) if isinstance(answer, dict) else {}
    return isinstance(error, FileExistsError) or about.get("HTTPStatusCode") in (409, 412)


def _is_live(holder: dict[str, Any]) -> bool:
    if holder["host"] == socket.gethostname():
        if holder["pid"] == os.getpid():
            return holder["id"] in _held
        try:
            os.kill(holder["pid"], 0)
        except ProcessLookupError:
            return False
        except PermissionError:
            pass
    return bool(time.time() - holder["renewed"] < LAPSE_SECONDS)
