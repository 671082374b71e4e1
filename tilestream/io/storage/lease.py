"""One writer at a time on object storage, which has no locks: an object that its holder renews.

S3 decides between rivals by conditional writes: `If-None-Match` makes the object, and `If-Match`
replaces or deletes only the version that was read. Where a store cannot do that, each rival writes,
waits and reads the object back, and the last to write holds the lease.
"""

import json
import os
import socket
import sys
import threading
import time
import uuid
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

from tilestream.model.errors import BusyError, InputError, TilestreamError

RENEW_SECONDS = 15
LAPSE_SECONDS = 120
SETTLE_SECONDS = 2.0  # for a rival's write to arrive, on a store without conditional writes

# Every version of tilestream refuses a lock object that has other fields than these.
_FIELDS = {"host", "pid", "id", "renewed"}
# The codes with which stores that imitate S3 refuse a header that they do not know.
_UNSUPPORTED = {"NotImplemented", "InvalidArgument", "InvalidRequest", "UnsupportedHeader"}

_held: set[str] = set()  # the ids of this process's leases
_UNKNOWN_MACHINE = uuid.uuid4().hex


class Lease:
    """The right to write `what`, kept as the object at `path` of an fsspec file system.

    It lapses unless it is renewed. For processes that can see its holder, it lapses as soon as
    that is gone.
    """

    def __init__(self, fs: Any, path: str, what: str) -> None:
        self._fs = fs
        self._path = path
        self._what = what
        self._id = uuid.uuid4().hex
        self._is_s3 = hasattr(fs, "call_s3")
        self._renewed = 0.0
        self._ended = threading.Event()
        self._renewer = threading.Thread(target=self._renew, name="tilestream", daemon=True)

    def take(self) -> None:
        """Takes the lease and starts to renew it, or raises `BusyError`."""
        found = self._read()
        if found and _is_live(found):
            raise BusyError(
                f"another run is writing {self._what}, on {found['host']}; if it has died, wait "
                f"{LAPSE_SECONDS} seconds"
            )
        _held.add(self._id)
        try:
            if not self._claim(found):
                raise BusyError(f"another run is writing {self._what}")
        except BaseException:
            _held.discard(self._id)
            raise
        self._renewer.start()

    def check(self) -> None:
        """Raises an error if the lease is no longer this one's."""
        if not self._is_ours():
            raise TilestreamError(f"another run has taken over {self._what}")

    def check_if_stale(self) -> None:
        """Costs no request while the lease is too fresh for anyone to have taken it."""
        if self._renewer.is_alive() and time.time() - self._renewed > LAPSE_SECONDS / 2:
            self.check()

    def give_up(self) -> None:
        """Stops renewing the lease, and deletes its object unless another run has taken over."""
        _held.discard(self._id)
        if self._renewer.is_alive():
            self._ended.set()
            self._renewer.join()
            with suppress(Exception):  # then it lapses
                self._delete(self._own_version())

    def _claim(self, lapsed: dict[str, Any] | None) -> bool:
        """Writes the object in place of `lapsed`, or of nothing. Returns whether this run won."""
        condition: dict[str, str] = {"mode": "create"}
        try:
            if lapsed:
                condition = self._version()
                if self._read() != lapsed:
                    return False
            if condition and self._write_if(condition):
                if self._is_enforced(condition):
                    return True
            elif self._read() == lapsed:
                self._write({})
        except OSError as error:
            has_vanished = lapsed is not None and isinstance(error, FileNotFoundError)
            if not (has_vanished or _is_lost_race(error)):
                raise
            return self._is_ours()  # as it is if the client repeated a write whose answer was lost
        time.sleep(SETTLE_SECONDS)
        return self._is_ours()

    def _is_enforced(self, condition: dict[str, str]) -> bool:
        """Whether the store refuses a write whose condition no longer holds. Some ignore it."""
        if not self._is_s3:
            return True
        try:
            self._write(condition)
        except OSError as error:
            return _is_lost_race(error)
        return False

    def _renew(self) -> None:
        while not self._ended.wait(RENEW_SECONDS):
            with suppress(Exception):  # `check` tells, before anything is published
                if not self._write_if(self._own_version()):
                    self.check()
                    self._write({})

    def _read(self) -> dict[str, Any] | None:
        try:
            found = json.loads(self._fs.cat_file(self._path))
        except FileNotFoundError:
            return None
        except ValueError:
            found = None
        if not (isinstance(found, dict) and found.keys() == _FIELDS):
            raise InputError(f"{self._path} is in the way and is not tilestream's; move it")
        return found

    def _is_ours(self) -> bool:
        found = self._read()
        return found is not None and found["id"] == self._id

    def _version(self) -> dict[str, str]:
        """The condition that the object is still as it is now; empty if there can be none.

        Ask for it before reading the object, so that a change between the two fails the condition.
        """
        if not self._is_s3:
            return {}
        etag = self._fs.info(self._path, refresh=True).get("ETag")
        return {"IfMatch": etag} if etag else {}

    def _own_version(self) -> dict[str, str]:
        condition = self._version()
        self.check()
        return condition

    def _write(self, condition: dict[str, str]) -> None:
        now = time.time()
        holder = {"host": _host(), "pid": os.getpid(), "id": self._id, "renewed": now}
        self._fs.pipe_file(self._path, json.dumps(holder).encode(), **condition)
        self._renewed = now

    def _write_if(self, condition: dict[str, str]) -> bool:
        """Writes on a condition. Returns False, with nothing written, if the store cannot."""
        try:
            self._write(condition)
        except (OSError, NotImplementedError) as error:
            if self._is_unsupported(error, condition):
                return False
            raise
        return True

    def _delete(self, condition: dict[str, str]) -> None:
        if condition:
            bucket, key, _ = self._fs.split_path(self._path)
            try:
                self._fs.call_s3("delete_object", Bucket=bucket, Key=key, **condition)
                return
            except OSError as error:
                if not self._is_unsupported(error, condition):
                    raise
            self.check()
        self._fs.rm_file(self._path)

    def _is_unsupported(self, error: Exception, condition: dict[str, str]) -> bool:
        """Whether a request failed because the store cannot judge its condition."""
        status, code = _answer(error)
        if isinstance(error, NotImplementedError) or status == 501 or code in _UNSUPPORTED:
            return True
        # A store that refuses the version which it still has would never let a lease be renewed.
        return status == 412 and "IfMatch" in condition and self._version() == condition


def _answer(error: Exception) -> tuple[int | None, str | None]:
    """The HTTP status and S3's code behind an error of s3fs."""
    answer = getattr(error.__cause__, "response", None)
    if not isinstance(answer, dict):
        return None, None
    status = answer.get("ResponseMetadata", {}).get("HTTPStatusCode")
    return status, answer.get("Error", {}).get("Code")


def _is_lost_race(error: OSError) -> bool:
    """S3 answers 412 if the other write has finished, and 409 if it is under way."""
    status, _ = _answer(error)
    return isinstance(error, FileExistsError) or status in (409, 412)


def _host() -> str:
    """A name that is equal for processes to which a process id means the same."""
    digest = sha256(_process_space().encode()).hexdigest()
    return f"{socket.gethostname()} ({digest[:12]})"


def _process_space() -> str:
    """The running kernel and the namespace of process ids, since containers share host names."""
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        has_namespaces = sys.platform != "darwin"
        return _UNKNOWN_MACHINE if has_namespaces else str(uuid.getnode())


def _is_live(holder: dict[str, Any]) -> bool:
    """Whether a lease still holds. One with a bare host name may be another container's."""
    if holder["host"] == _host():
        if holder["pid"] == os.getpid():
            return holder["id"] in _held
        try:
            os.kill(holder["pid"], 0)
        except ProcessLookupError:
            return False
        except PermissionError:
            pass
    return bool(time.time() - holder["renewed"] < LAPSE_SECONDS)
