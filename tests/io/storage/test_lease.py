"""The lease on a loopback S3. A rival acts just before a chosen request, so races are exact."""

import json
import os
import socket
import subprocess
import sys
import threading
import time
import uuid

import fsspec
import pytest
from werkzeug.wrappers import Response

from tests.servers import s3
from tilestream.io.storage import lease
from tilestream.io.storage.lease import Lease
from tilestream.model.errors import BusyError, InputError, TilestreamError

CONDITIONS = {"HTTP_IF_MATCH", "HTTP_IF_NONE_MATCH"}
FLAWS = ["refuses", "rejects", "ignores", "never matches"]


class Store:
    """A wrapper of moto. `flaw` is how it treats conditions; `before` has actions by method."""

    def __init__(self, bucket):
        self.fs = bucket.fs
        self.path = f"{bucket.url}/out.zarr.lock"
        self.bucket = bucket
        self.flaw = None
        self.before = {}
        self.repeats = False
        self.leases = []
        self._app = bucket._app
        bucket._app = self

    def __call__(self, environ, respond):
        if action := self.before.pop(environ["REQUEST_METHOD"], None):
            action()
        conditions = CONDITIONS & environ.keys()
        if conditions and self.flaw == "refuses":
            return refusal(501, "NotImplemented")(environ, respond)
        if conditions and self.flaw == "rejects":
            return refusal(400, "InvalidArgument")(environ, respond)
        if "HTTP_IF_MATCH" in conditions and self.flaw == "never matches":
            return refusal(412, "PreconditionFailed")(environ, respond)
        if self.flaw == "ignores":
            environ = {key: value for key, value in environ.items() if key not in CONDITIONS}
        if conditions and self.repeats:  # what a client sees if it repeats a write that succeeded
            self.repeats = False
            Response.from_app(self._app, environ, buffered=True)
            return refusal(412, "PreconditionFailed")(environ, respond)
        return self._app(environ, respond)

    def lease(self):
        self.leases.append(Lease(self.fs, self.path, "it"))
        return self.leases[-1]

    def lock(self, age, host="elsewhere", pid=1):
        """Writes a lock object as commit 8e00e5a does."""
        holder = {"host": host, "pid": pid, "id": "theirs", "renewed": time.time() - age}
        self.fs.pipe_file(self.path, json.dumps(holder).encode())

    def holder(self):
        return json.loads(self.fs.cat_file(self.path))


def refusal(status, code):
    return Response(f"<Error><Code>{code}</Code><Message>no</Message></Error>", status)


def wait_for(condition):
    deadline = time.monotonic() + 20
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


@pytest.fixture
def store(monkeypatch):
    monkeypatch.setattr(lease, "SETTLE_SECONDS", 0.01)
    with s3() as bucket:
        store = Store(bucket)
        yield store
        for each in store.leases:
            each.release()


@pytest.fixture(scope="module")
def dead_pid():
    with subprocess.Popen([sys.executable, "-c", ""]) as process:
        return process.pid


@pytest.mark.parametrize("method", ["HEAD", "PUT"])
def test_only_one_of_two_takes_a_lapsed_lease(store, method):
    store.lock(age=125)
    first, second = store.lease(), store.lease()
    store.before[method] = first.take
    with pytest.raises(BusyError):
        second.take()
    first.check()


def test_only_one_of_two_takes_a_free_lease(store):
    first, second = store.lease(), store.lease()
    store.before["PUT"] = first.take
    with pytest.raises(BusyError):
        second.take()
    first.check()


def test_a_lease_that_is_renewed_at_the_last_moment_is_not_taken(store):
    store.lock(age=125)
    store.before["PUT"] = lambda: store.lock(age=0)
    with pytest.raises(BusyError):
        store.lease().take()
    assert store.holder()["id"] == "theirs"


def test_a_late_renewal_leaves_the_next_holder_alone(store, monkeypatch):
    monkeypatch.setattr(lease, "RENEW_SECONDS", 0.02)
    ours = store.lease()
    ours.take()
    taken = threading.Event()
    store.before["PUT"] = lambda: (store.lock(age=0), taken.set())
    assert taken.wait(20)
    ours.release()  # which waits for the renewal
    assert store.holder()["id"] == "theirs"
    with pytest.raises(TilestreamError, match="taken over"):
        ours.check()


def test_a_late_release_leaves_the_next_holder_alone(store):
    ours = store.lease()
    ours.take()
    store.before["DELETE"] = lambda: store.lock(age=0)
    ours.release()
    assert store.holder()["id"] == "theirs"


@pytest.mark.parametrize("lapsed", [False, True])
def test_a_write_whose_answer_was_lost_still_takes_the_lease(store, lapsed):
    if lapsed:
        store.lock(age=125)
    store.repeats = True
    ours = store.lease()
    ours.take()
    ours.check()


@pytest.mark.slow
@pytest.mark.parametrize("flaw", [None, *FLAWS])
@pytest.mark.parametrize("lapsed", [False, True])
def test_a_lease_is_taken_renewed_and_given_up_on_any_store(store, monkeypatch, flaw, lapsed):
    monkeypatch.setattr(lease, "RENEW_SECONDS", 0.02)
    store.flaw = flaw
    if lapsed:
        store.lock(age=125)
    ours = store.lease()
    ours.take()
    with pytest.raises(BusyError):
        store.lease().take()
    for _ in range(2):
        now = time.time()
        wait_for(lambda now=now: store.holder()["renewed"] > now)
    ours.release()
    assert not store.fs.exists(store.path)


@pytest.mark.parametrize("flaw", FLAWS)
def test_without_conditions_the_last_to_write_holds_the_lease(store, monkeypatch, flaw):
    store.flaw = flaw
    store.lock(age=125)
    sleep = time.sleep

    def rival_writes(seconds):
        store.lock(age=0) if seconds == lease.SETTLE_SECONDS else sleep(seconds)

    monkeypatch.setattr(lease, "SETTLE_SECONDS", 12.345)
    monkeypatch.setattr(time, "sleep", rival_writes)
    with pytest.raises(BusyError):
        store.lease().take()
    assert store.holder()["id"] == "theirs"


def test_a_store_with_conditions_costs_no_wait(store, monkeypatch):
    monkeypatch.setattr(lease, "SETTLE_SECONDS", None)  # which cannot be slept
    store.lease().take()
    store.lock(age=125)
    store.lease().take()


def test_a_denied_write_is_not_tried_again_without_its_condition(store):
    store.bucket.fail(1, method="PUT", status=403)
    with pytest.raises(PermissionError):
        store.lease().take()
    assert not store.fs.exists(store.path)


@pytest.mark.parametrize("same_pid", [False, True])
def test_a_container_with_the_same_host_name_keeps_its_lease(
    store, monkeypatch, dead_pid, same_pid
):
    with monkeypatch.context() as patch:
        patch.setattr(lease, "_process_space", lambda: "another container")
        theirs = lease._host()
    for host in (theirs, socket.gethostname()):
        store.lock(age=5, host=host, pid=os.getpid() if same_pid else dead_pid)
        with pytest.raises(BusyError, match=f"on {socket.gethostname()}"):
            store.lease().take()
    store.lock(age=125, host=socket.gethostname())
    store.lease().take()


def test_the_lease_of_a_process_that_is_seen_to_be_gone_is_taken_at_once(store):
    code = (
        "import sys, s3fs; from tilestream.io.storage.lease import Lease; "
        "Lease(s3fs.S3FileSystem(), sys.argv[1], 'it').take(); print(flush=True); sys.stdin.read()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", code, store.path], **pipes) as process:
        process.stdout.readline()
        with pytest.raises(BusyError):
            store.lease().take()
        process.kill()
    store.lease().take()


def test_the_object_has_only_the_fields_that_released_versions_accept(store):
    store.lease().take()
    assert store.holder().keys() == {"host", "pid", "id", "renewed"}


def test_a_foreign_object_is_left_alone(store):
    store.fs.pipe_file(store.path, b"mine")
    with pytest.raises(InputError, match="is not tilestream's"):
        store.lease().take()


def test_a_lapsed_lease_is_taken_on_a_file_system_that_is_not_s3(monkeypatch):
    monkeypatch.setattr(lease, "SETTLE_SECONDS", 0)
    fs, path = fsspec.filesystem("memory"), f"/{uuid.uuid4().hex}.lock"
    fs.pipe_file(path, json.dumps({"host": "a", "pid": 1, "id": "b", "renewed": 0}).encode())
    ours = Lease(fs, path, "it")
    ours.take()
    ours.check()
    ours.release()
    assert not fs.exists(path)
