"""Paths and URLs."""

import os
import re
from pathlib import Path
from typing import Any

from fsspec.config import conf
from fsspec.core import url_to_fs

from tilestream.io.storage.background import MAX_IN_FLIGHT
from tilestream.model.errors import InputError

Location = str | os.PathLike[str]
ROOT_DOCUMENTS = ("zarr.json", ".zgroup", ".zattrs", ".zmetadata")
UNFINISHED = "unfinished.json"
S3 = ("s3://", "s3a://")
# botocore's default is 10. Threads that write or list need theirs beside the reads in flight.
S3_CONNECTIONS = MAX_IN_FLIGHT + 64
_OBJECT_STORES = (*S3, "gs://", "gcs://", "az://", "abfs://")


def is_url(location: str) -> bool:
    return re.match(r"[a-z][a-z0-9+]+(://|::)", location) is not None


def normalise(location: Location) -> str:
    text = os.fspath(location).removeprefix("file://")
    if not text:
        raise InputError("a path is empty")
    return text if is_url(text) else str(Path(text).expanduser())


def redact(location: str) -> str:
    """Without the credentials that a URL may carry, for messages and products."""
    return re.sub(r"(?<=://)[^/?]*@|\?.*", "", location) if is_url(location) else location


def filesystem(url: str, **options: Any) -> tuple[Any, str]:
    if url.startswith(_OBJECT_STORES):
        options["use_listings_cache"] = False  # others write there too
    if url.startswith(S3):
        options["max_concurrency"] = 1  # or s3fs asks for each object's size before reading it
        configured = conf.get("s3", {}).get("config_kwargs", {})  # the user's, which ours replaces
        options["config_kwargs"] = {"max_pool_connections": S3_CONNECTIONS, **configured}
    try:
        fs, path = url_to_fs(url, **options)
    except ImportError as error:
        raise InputError(f"{redact(url)}: {error}; `pip install 'tilestream[all]'`") from error
    except ValueError as error:
        raise InputError(f"{redact(url)}: {error}") from error
    return fs, path.rstrip("/")


def report_file(option: str, location: Location, mark: bytes) -> Path:
    """Refuses, before any work, a file that is not an earlier report: one with `mark` early on."""
    path = Path(normalise(location))
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"{option}: {path} is not a file in a folder that exists")
    if path.is_file() and not str(path).startswith("/dev/") and path.stat().st_size:
        with path.open("rb") as file:
            if mark not in file.read(4096):
                raise InputError(f"{path} exists and is not tilestream's; choose another name")
    return path
