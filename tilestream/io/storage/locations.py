"""Functions that tell paths from URLs, tidy them, and find the file system of a URL."""

import os
import re
from pathlib import Path
from typing import Any

from fsspec.config import conf
from fsspec.core import url_to_fs

from tilestream.io.storage.background import MAX_IN_FLIGHT
from tilestream.model.errors import InputError

Location = str | os.PathLike[str]  # a path or a URL, as the user gives it

# The metadata files at the root of a Zarr group: the first in version 3, the others in version 2.
ROOT_DOCUMENTS = ("zarr.json", ".zgroup", ".zattrs", ".zmetadata")
# The journal of a store that is being written. It also marks the folder as tilestream's.
UNFINISHED = "unfinished.json"

S3 = ("s3://", "s3a://")
_OBJECT_STORES = (*S3, "gs://", "gcs://", "az://", "abfs://")
# botocore's default is 10. Threads that write or list need theirs beside the reads in flight.
S3_CONNECTIONS = MAX_IN_FLIGHT + 64

# The secret parts of https://user:password@host/path?signature=abc: the login and the query.
CREDENTIALS = re.compile(r"(?<=://)[^/?]*@|\?.*")
_REPORT_HEAD_BYTES = 4096


def is_url(location: str) -> bool:
    """Return whether a location starts like `s3://`, or like fsspec's chained `simplecache::`."""
    return re.match(r"[a-z][a-z0-9+]+(://|::)", location) is not None


def normalise(location: Location) -> str:
    """Return a location as text, with `file://` removed and a leading `~` expanded."""
    text = os.fspath(location).removeprefix("file://")
    if not text:
        raise InputError("a path is empty")
    if is_url(text):
        return text
    return str(Path(text).expanduser())


def redact(location: str) -> str:
    """Return a location without the credentials that a URL may carry, for messages and products."""
    if is_url(location):
        return CREDENTIALS.sub("", location)
    return location


def filesystem(url: str, **options: Any) -> tuple[Any, str]:
    """Return the fsspec file system of a URL or a path, and the path within that file system.

    `options` are passed to the file system's constructor.
    """
    if url.startswith(_OBJECT_STORES):
        options["use_listings_cache"] = False  # others write there too
    if url.startswith(S3):
        options["max_concurrency"] = 1  # or s3fs asks for each object's size before reading it
        # Passing config_kwargs replaces the user's own, so those are merged in.
        user_config = conf.get("s3", {}).get("config_kwargs", {})
        options["config_kwargs"] = {"max_pool_connections": S3_CONNECTIONS, **user_config}
    try:
        fs, path = url_to_fs(url, **options)
    except ImportError as error:
        raise InputError(f"{redact(url)}: {error}; `pip install 'tilestream[all]'`") from error
    except ValueError as error:
        raise InputError(f"{redact(url)}: {error}") from error
    return fs, path.rstrip("/")


def report_file(option: str, location: Location, mark: bytes) -> Path:
    """Check, before any work is done, that a report may be written to a file, and return its path.

    An existing file may be replaced only if it is empty, a device, or an earlier report. An earlier
    report is recognised by having the bytes `mark` near its start. `option` is the name of the
    option that gave the location, for messages.
    """
    path = Path(normalise(location))
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"{option}: {path} is not a file in a folder that exists")
    is_device = str(path).startswith("/dev/")
    if path.is_file() and not is_device and path.stat().st_size > 0:
        with path.open("rb") as file:
            head = file.read(_REPORT_HEAD_BYTES)
        if mark not in head:
            raise InputError(f"{path} exists and is not tilestream's; choose another name")
    return path
