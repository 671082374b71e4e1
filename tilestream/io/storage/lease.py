"""Leases, which allow one writer at a time in an object store.

An object store has no locks, so a lease is a small JSON object that its holder keeps renewing.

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
from http import HTTPStatus
from pathlib import Path
from typing import Any

from tilestream.model.errors import BusyError, InputError, TilestreamError

RENEW_SECONDS = 15
LAPSE_SECONDS = 120  # without a renewal, after which another run may take the lease
SETTLE_SECONDS = 2.0  # for a rival's write to arrive, on a store without conditional writes

# Every version of tilestream refuses a lock object that has other fields than these.
_FIELDS = {"host", "pid", "id", "renewed"}
# The codes with which stores that imitate S3 refuse a header that they do not know.
_UNSUPPORTED = {"NotImplemented", "InvalidArgument", "InvalidRequest", "UnsupportedHeader"}

_held: set[str] = set()  # the ids of this process's leases
_UNKNOWN_MACHINE = uuid.uuid4().hex  # equal to no other process's

# The condition of a write or a deletion, as keyword arguments for fsspec. Empty means none.
_Condition = dict[str, str]


class Lease:
    """The right to write `what`, kept as the object at `path` of an fsspec file system.

    It lapses unless it is renewed. For processes that can see the holder's process, it lapses as
    soon as that has ended. `what` is only used in messages.
    """

    def __init__(self, fs: Any, path: str, what: str) -> None:
        self._fs = fs
        self._path = path
        self._what = what
        self._id = uuid.uuid4().hex
        self._is_s3 = hasattr(fs, "call_s3")
        self._renewed = 0.0  # when the object was last written, in seconds since 1970
        self._ended = threading.Event()
        self._renewer = threading.Thread(target=self._renew, name="tilestream", daemon=True)

    def take(self) -> None:
        """Take the lease and start to renew it, or raise `BusyError`."""
        holder = self._read()
        if holder and _is_live(holder):
            raise BusyError(
                f"another run is writing {self._what}, on {holder['host']}; if it has died, wait "
                f"{LAPSE_SECONDS} seconds"
            )
        _held.add(self._id)
        try:
            if not self._claim(holder):
                raise BusyError(f"another run is writing {self._what}")
        except BaseException:
            _held.discard(self._id)
            raise
        self._renewer.start()

    def check(self) -> None:
        """Raise an error if this run no longer holds the lease."""
        if not self._is_ours():
            raise TilestreamError(f"another run has taken over {self._what}")

    def check_if_stale(self) -> None:
        """Call `check`, unless the lease was renewed too lately for anyone to have taken it."""
        if self._renewer.is_alive() and time.time() - self._renewed > LAPSE_SECONDS / 2:
            self.check()

    def release(self) -> None:
        """Stop renewing the lease, and delete its object unless another run has taken over."""
        _held.discard(self._id)
        if self._renewer.is_alive():
            self._ended.set()
            self._renewer.join()
            with suppress(Exception):  # a lease that cannot be deleted lapses by itself
                self._delete(self._own_version())

    def _claim(self, lapsed: dict[str, Any] | None) -> bool:
        """Write the lease's object, and return whether this run has won against any rivals.

        `lapsed` is the content of the lapsed lease to replace, or None if there is no object.
        """
        condition: _Condition = {"mode": "create"}
        try:
            if lapsed:
                condition = self._version()
                if self._read() != lapsed:
                    return False
            if condition and self._write_if(condition):
                if self._is_enforced(condition):
                    return True
            elif self._read() == lapsed:  # the store has no conditional writes
                self._write(condition={})
        except OSError as error:
            has_vanished = lapsed is not None and isinstance(error, FileNotFoundError)
            if not (has_vanished or _is_lost_race(error)):
                raise
            # It may be ours after all, if the client repeated a write whose answer was lost.
            return self._is_ours()
        # No condition was enforced, so a rival's write may still arrive, and the last one wins.
        time.sleep(SETTLE_SECONDS)
        return self._is_ours()

    def _is_enforced(self, condition: _Condition) -> bool:
        """Return whether the store enforces conditions, which some accept and then ignore.

        It repeats a write that has just succeeded, and whose `condition` therefore no longer holds.
        """
        if not self._is_s3:
            return True
        try:
            self._write(condition)
        except OSError as error:
            return _is_lost_race(error)
        return False

    def _renew(self) -> None:
        """Rewrite the object at intervals until the lease is given up. This runs in a thread."""
        while not self._ended.wait(RENEW_SECONDS):
            with suppress(Exception):  # `check` reports a loss before anything is published
                if not self._write_if(self._own_version()):
                    self.check()
                    self._write(condition={})

    def _read(self) -> dict[str, Any] | None:
        """Return the content of the lease's object, or None if there is no object."""
        try:
            holder = json.loads(self._fs.cat_file(self._path))
        except FileNotFoundError:
            return None
        except ValueError:  # not JSON, which is refused below
            holder = None
        if not (isinstance(holder, dict) and holder.keys() == _FIELDS):
            raise InputError(f"{self._path} is in the way and is not tilestream's; move it")
        return holder

    def _is_ours(self) -> bool:
        holder = self._read()
        return holder is not None and holder["id"] == self._id

    def _version(self) -> _Condition:
        """Return the condition that the object is still as it is now; empty if there can be none.

        Ask for it before reading the object, so that a change between the two fails the condition.
        """
        if not self._is_s3:
            return {}
        etag = self._fs.info(self._path, refresh=True).get("ETag")
        return {"IfMatch": etag} if etag else {}

    def _own_version(self) -> _Condition:
        """Return the condition of `_version`, after checking that the lease is still ours."""
        condition = self._version()
        self.check()
        return condition

    def _write(self, condition: _Condition) -> None:
        """Write the object, with this run as its holder and the present time."""
        now = time.time()
        holder = {"host": _host(), "pid": os.getpid(), "id": self._id, "renewed": now}
        self._fs.pipe_file(self._path, json.dumps(holder).encode(), **condition)
        self._renewed = now

    def _write_if(self, condition: _Condition) -> bool:
        """Write on a condition. Return False, with nothing written, if the store cannot do that."""
        try:
            self._write(condition)
        except (OSError, NotImplementedError) as error:
            if self._is_unsupported(error, condition):
                return False
            raise
        return True

    def _delete(self, condition: _Condition) -> None:
        """Delete the object on a condition, or without one if the store cannot do that."""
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

    def _is_unsupported(self, error: Exception, condition: _Condition) -> bool:
        """Return whether a request failed because the store cannot judge its condition."""
        status, code = _status_and_code(error)
        if isinstance(error, NotImplementedError):
            return True
        if status == HTTPStatus.NOT_IMPLEMENTED or code in _UNSUPPORTED:
            return True
        # A store that refuses the version which it still has would never let a lease be renewed.
        is_refused = status == HTTPStatus.PRECONDITION_FAILED and "IfMatch" in condition
        return is_refused and self._version() == condition


def _status_and_code(error: Exception) -> tuple[int | None, str | None]:
    """Return the HTTP status and S3's error code behind an error of s3fs, where it has them."""
    response = getattr(error.__cause__, "response", None)
    if not isinstance(response, dict):
        return None, None
    status = response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    return status, response.get("Error", {}).get("Code")


def _is_lost_race(error: OSError) -> bool:
    """Return whether a conditional write failed because a rival wrote first.

    S3 answers 412 if the other write has finished, and 409 if it is under way.
    """
    status, _ = _status_and_code(error)
    is_refused = status in (HTTPStatus.CONFLICT, HTTPStatus.PRECONDITION_FAILED)
    return is_refused or isinstance(error, FileExistsError)


def _host() -> str:
    """Return a host name that is equal only for processes which can see each other's ids."""
    digest = sha256(_process_space().encode()).hexdigest()
    return f"{socket.gethostname()} ({digest[:12]})"


def _process_space() -> str:
    """Identify the running kernel and the namespace of process ids.

    A host name would not do, since containers may share one.
    """
    try:
        boot = Path("/proc/sys/kernel/random/boot_id").read_text().strip()
        return f"{boot} {Path('/proc/self/ns/pid').readlink()}"
    except OSError:
        # Without /proc, only on macOS do all of a machine's processes surely see each other.
        has_namespaces = sys.platform != "darwin"
        return _UNKNOWN_MACHINE if has_namespaces else str(uuid.getnode())


def _is_live(holder: dict[str, Any]) -> bool:
    """Return whether a lease still holds, given the content of its object.

    The holder's process is looked for only if its host is exactly ours. A lease with a bare host
    name may be another container's.
    """
    if holder["host"] == _host():
        if holder["pid"] == os.getpid():
            return holder["id"] in _held
        try:
            os.kill(holder["pid"], 0)  # signal 0 only asks whether the process exists
        except ProcessLookupError:
            return False
        except PermissionError:
            pass  # it exists, and is another user's
    return bool(time.time() - holder["renewed"] < LAPSE_SECONDS)
