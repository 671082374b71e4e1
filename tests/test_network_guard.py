"""Nothing that a test starts can leave loopback.

No test here aims at another host, even if the guard is broken: they raise the audit events
themselves, with the names and addresses that RFC 2606, 3849 and 5737 keep for examples.
"""

import multiprocessing
import os
import socket
import subprocess
import sys
from pathlib import Path

import botocore.session
import network_guard
import pyproj.network
import pytest
import rasterio
from network_guard import OutsideLoopbackError

from tests.servers import http

OUTSIDE = ["host.invalid", b"host.invalid", "localhost.invalid", "127.0.0.1.invalid"]
OUTSIDE += ["192.0.2.1", "2001:db8::1", "::ffff:192.0.2.1"]
LOOPBACK = ["localhost", b"localhost", "127.0.0.1", "127.0.0.2", "::1", "::ffff:127.0.0.1", None]
LOOK_UP = "import sys; sys.audit('socket.gethostbyname', 'host.invalid')"


@pytest.fixture
def sock():
    with socket.socket() as unconnected:
        yield unconnected


def events(sock, host):
    """Each audit event that comes before a connection or a look-up, with its arguments."""
    address = (host, 80)
    return [
        ("socket.connect", sock, address),
        ("socket.sendto", sock, address),
        ("socket.sendmsg", sock, address),
        ("socket.getaddrinfo", host, 80, 0, 0, 0),
        ("socket.gethostbyname", host),
        ("socket.gethostbyaddr", host),
        ("socket.getnameinfo", address),
    ]


@pytest.mark.parametrize("host", OUTSIDE)
def test_another_host_is_refused(sock, host):
    for event in events(sock, host):
        with pytest.raises(OutsideLoopbackError, match="is not loopback"):
            sys.audit(*event)


@pytest.mark.parametrize("host", LOOPBACK)
def test_loopback_is_allowed(sock, host):
    for event in events(sock, host):
        sys.audit(*event)


def test_a_socket_file_is_allowed(tmp_path):
    with socket.socket(socket.AF_UNIX) as local:
        sys.audit("socket.connect", local, str(tmp_path / "socket"))


def test_a_name_is_refused_before_connect_can_look_it_up(sock):
    asked = []
    connect = network_guard.checked_first(lambda sock, address: asked.append(address))
    connect(sock, ("localhost", 80))
    with pytest.raises(OutsideLoopbackError):
        connect(sock, ("host.invalid", 80))
    assert asked == [("localhost", 80)]
    assert socket.socket.connect.__code__ is connect.__code__


def test_a_new_interpreter_is_guarded():
    done = subprocess.run([sys.executable, "-c", LOOK_UP], capture_output=True, text=True)
    assert "host.invalid is not loopback" in done.stderr


def test_a_fork_is_guarded():
    """It comes from the fork server of tests/forks.py, as the commands under test do."""
    fork = multiprocessing.get_context("forkserver").Process(target=exec, args=(LOOK_UP, {}))
    fork.start()
    fork.join()
    assert fork.exitcode == 1


def test_a_benchmark_guards_itself_and_its_children():
    child = f"subprocess.run([sys.executable, '-c', {LOOK_UP!r}])"
    code = f"import harness, subprocess, sys; {child}"
    unguarded = {"PYTHONPATH": str(Path(__file__).parents[1] / "bench")}
    line = [sys.executable, "-c", f"{code}; {LOOK_UP}"]
    done = subprocess.run(line, env=unguarded, capture_output=True, text=True)
    assert done.stderr.count("host.invalid is not loopback") == 2


def test_gdal_is_sent_to_a_proxy_that_refuses(tmp_path, monkeypatch):
    """Without its exemption, our own server stands for another host."""
    monkeypatch.delenv("no_proxy")
    monkeypatch.delenv("NO_PROXY")
    with http(tmp_path) as server:
        with pytest.raises(rasterio.RasterioIOError, match="CURL error"):
            rasterio.open(f"{server.url}/band.tif")
        assert server.requests == []


def test_proj_fetches_no_grids():
    assert not pyproj.network.is_network_enabled()


def test_s3_clients_find_dummy_keys_and_a_loopback_endpoint():
    assert os.environ["AWS_EC2_METADATA_DISABLED"] == "true"
    session = botocore.session.Session()
    assert session.get_credentials().access_key == "dummy-key"
    assert session.create_client("s3").meta.endpoint_url.startswith("http://127.0.0.1:")
