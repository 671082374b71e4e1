"""Keeps tests, benchmarks and fuzzers on loopback, and the processes that they start as well.

Python's own connections and name look-ups are refused before they are made. Libraries in C, such as
the curl inside GDAL, cannot be watched from Python, so they are given a proxy that refuses every
connection. Chromium has resolver rules of its own, in tests/server/maps/test_page.py.

Every new interpreter imports this module, so it needs nothing but the standard library.
"""

import errno
import functools
import ipaddress
import os
import socket
import sys
from pathlib import Path

FOLDER = Path(__file__).parent
LOOPBACK_NAMES = "127.0.0.1,localhost,::1"

# Audit events, by what their arguments hold: https://docs.python.org/3/library/audit_events.html
_SOCKET_AND_ADDRESS = {"socket.connect", "socket.sendto", "socket.sendmsg"}
_HOST_FIRST = {"socket.getaddrinfo", "socket.gethostbyname", "socket.gethostbyaddr"}
_WATCHED = _SOCKET_AND_ADDRESS | _HOST_FIRST | {"socket.getnameinfo"}


class OutsideLoopbackError(PermissionError):
    """Something tried to reach another host. It is an OSError, as a firewall's refusal is."""


def check_host(host):
    """Raise OutsideLoopbackError unless `host` means this machine without any look-up."""
    if isinstance(host, bytes | bytearray):
        host = host.decode("latin-1")
    if not host or host.lower() == "localhost":
        return
    try:
        address = ipaddress.ip_address(host)
    except ValueError:
        pass  # a name
    else:
        address = getattr(address, "ipv4_mapped", None) or address
        if address.is_loopback or address.is_unspecified:
            return
    message = f"{host} is not loopback; tests and benchmarks must start the servers that they use"
    raise OutsideLoopbackError(errno.EPERM, message)


def _check_address(sock, address):
    if sock.family in (socket.AF_INET, socket.AF_INET6) and isinstance(address, tuple):
        check_host(address[0])


def _audit(event, arguments):
    if event not in _WATCHED:
        return
    if event in _SOCKET_AND_ADDRESS:
        _check_address(*arguments)
    elif event in _HOST_FIRST:
        check_host(arguments[0])
    else:
        host, *_ = arguments[0]
        check_host(host)


def checked_first(method):
    """Wrap a socket's method whose last argument is an address.

    Such a method looks a name up before it raises its audit event, which is too late.
    """

    @functools.wraps(method)
    def checked(sock, *arguments):
        if arguments:
            _check_address(sock, arguments[-1])
        return method(sock, *arguments)

    return checked


@functools.cache
def guard_interpreter():
    """Refuse this interpreter's connections and look-ups beyond loopback, and its forks'."""
    sys.addaudithook(_audit)
    for name in ("bind", "connect", "connect_ex", "sendto"):
        setattr(socket.socket, name, checked_first(getattr(socket.socket, name)))


def _closed_port():
    """A port of loopback that is held but never listened on, so that no server can take it."""
    holder = socket.socket()
    holder.bind(("127.0.0.1", 0))
    _, port = holder.getsockname()
    holder.detach()
    return port


def _guard_environment():
    """Set what libraries in C read, and what makes a new interpreter guard itself."""
    nowhere = f"127.0.0.1:{_closed_port()}"
    for name in list(os.environ):
        is_proxy = name.lower().endswith("_proxy")  # GDAL_HTTP_PROXY too
        if is_proxy or name.startswith("AWS_"):
            del os.environ[name]
    for scheme in ("http", "https", "ftp", "all"):
        os.environ[f"{scheme}_proxy"] = f"http://{nowhere}"
        os.environ[f"{scheme.upper()}_PROXY"] = f"http://{nowhere}"

    # The dummy keys are in a file. With keys in the environment, rasterio makes a boto3 session
    # for each of its calls, which would slow the benchmarks' peers.
    keys = str(FOLDER / "dummy-aws-keys.ini")
    search_path = [str(FOLDER), *filter(None, [os.environ.get("PYTHONPATH")])]
    os.environ.update(
        no_proxy=LOOPBACK_NAMES,
        NO_PROXY=LOOPBACK_NAMES,
        PROJ_NETWORK="OFF",
        AWS_SHARED_CREDENTIALS_FILE=keys,
        CPL_AWS_CREDENTIALS_FILE=keys,  # GDAL's name for it
        AWS_CONFIG_FILE=os.devnull,
        AWS_EC2_METADATA_DISABLED="true",
        AWS_ENDPOINT_URL=f"http://{nowhere}",
        AWS_S3_ENDPOINT=nowhere,  # GDAL's name for it
        AWS_VIRTUAL_HOSTING="FALSE",  # or GDAL puts the bucket's name before the address
        PYTHONPATH=os.pathsep.join(search_path),
        TILESTREAM_NETWORK_GUARD="1",
    )


def install():
    """Guard this process and all that it starts. A child keeps the environment it was given."""
    guard_interpreter()
    if "TILESTREAM_NETWORK_GUARD" not in os.environ:
        _guard_environment()
