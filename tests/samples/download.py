"""Download the sample data that the tests and benchmarks read: 497 files, 80 MB.

    python -m tests.samples.download [PREFIX...]

Each file of ORIGINS.tsv comes from the repository and commit named there, and is kept only if its
SHA-256 is right. Files that are already there and right are left alone, so running the command
again resumes. The samples of NOT_DOWNLOADED.tsv are not plain copies, and are not downloaded.
"""

import argparse
import hashlib
import os
import sys
import time
from collections.abc import Sequence
from http import HTTPStatus
from http.client import HTTPException
from pathlib import Path
from urllib.error import HTTPError
from urllib.parse import quote, urlsplit
from urllib.request import urlopen

from tests.samples.sample_data import (
    DOWNLOAD_COMMAND,
    DOWNLOAD_FOLDER,
    ORIGINS,
    Origin,
    data_folder,
    not_downloaded,
    read_origins,
)

GITHUB_URL = "https://raw.githubusercontent.com"
# For a file in Git LFS, the first host gives a short text that points to it, and this one the file.
GITHUB_LFS_URL = "https://media.githubusercontent.com/media"
LFS_POINTER_START = b"version https://git-lfs"

PAUSES = (1, 4, 16)  # seconds before each further attempt at a file
TIMEOUT = 60  # seconds of silence from the server
MAX_UNANSWERED = 3  # files in a row, after which the server is taken to be down
PASSING_STATUSES = (HTTPStatus.REQUEST_TIMEOUT, HTTPStatus.TOO_MANY_REQUESTS)  # and all of 5xx


class DownloadError(Exception):
    """A file could not be downloaded."""


class UnansweredError(DownloadError):
    """The server could not be reached, or was too busy, at every attempt."""


def file_url(base_url: str, origin: Origin) -> str:
    """Return the address of a sample, as BASE/owner/name/commit/path."""
    path = quote(f"{origin.repository}/{origin.commit}/{origin.path_there}")
    return f"{base_url.rstrip('/')}/{path}"


def fetch(url: str) -> bytes:
    """Return the content at a URL, trying again after each fault that may pass."""
    pauses = list(PAUSES)
    while True:
        try:
            with urlopen(url, timeout=TIMEOUT) as response:
                return response.read()
        except HTTPError as error:
            error.close()
            if error.code < 500 and error.code not in PASSING_STATUSES:
                raise DownloadError(f"{url}: {error}") from error
            fault = error
        except (OSError, HTTPException) as error:  # the second is for an answer that is cut short
            fault = error
        if not pauses:
            raise UnansweredError(f"{url}: {fault}") from fault
        time.sleep(pauses.pop(0))


def fetch_checked(origin: Origin, base_url: str, lfs_url: str | None) -> bytes:
    """Return a sample's content, if it has the listed SHA-256."""
    content = fetch(file_url(base_url, origin))
    if content.startswith(LFS_POINTER_START):
        if lfs_url is None:
            raise DownloadError("the server gave a Git LFS pointer, not the file; give --lfs-url")
        content = fetch(file_url(lfs_url, origin))
    actual = sha256(content)
    if actual != origin.sha256:
        raise DownloadError(f"its SHA-256 is {actual}, not {origin.sha256}")
    return content


def sha256(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def is_inside(folder: Path, name: str) -> bool:
    """Return whether a listed path stays within the folder, following any symbolic links."""
    path = Path(name)
    if path.is_absolute() or ".." in path.parts:
        return False
    return folder.resolve() in (folder / path).resolve().parents


def write_atomically(path: Path, content: bytes) -> None:
    """Write a file so that it has either its old content or all of the new."""
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        with unfinished.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        unfinished.replace(path)
    finally:
        unfinished.unlink(missing_ok=True)


def download(origins: Sequence[Origin], folder: Path, base_url: str, lfs_url: str | None) -> bool:
    """Put the samples into a folder, and return whether all of them are there now."""
    already_there = 0
    downloaded = 0
    unanswered = 0
    for origin in origins:
        path = folder / origin.path
        if path.is_file() and sha256(path.read_bytes()) == origin.sha256:
            already_there += 1
            continue
        try:
            content = fetch_checked(origin, base_url, lfs_url)
        except DownloadError as error:
            print(f"failed: {origin.path}: {error}", file=sys.stderr)
            unanswered = unanswered + 1 if isinstance(error, UnansweredError) else 0
            if unanswered == MAX_UNANSWERED:
                print("The server does not answer; run the command again later.", file=sys.stderr)
                break
            continue
        write_atomically(path, content)
        print(origin.path, flush=True)
        downloaded += 1
        unanswered = 0

    missing = len(origins) - already_there - downloaded
    print(
        f"In {folder}: {downloaded} downloaded, {already_there} already there, {missing} missing."
    )
    return missing == 0


def http_url(text: str) -> str:
    """Check an argument that must be the address of a web server."""
    if urlsplit(text).scheme not in ("http", "https"):
        raise argparse.ArgumentTypeError(f"{text} does not start with http:// or https://")
    return text


def make_parser() -> argparse.ArgumentParser:
    """Return the parser of the command's arguments."""
    parser = argparse.ArgumentParser(
        DOWNLOAD_COMMAND, description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument(
        "prefixes", nargs="*", metavar="PREFIX", help="only paths that start so, as landsat-c2"
    )
    parser.add_argument(
        "--to", type=Path, default=DOWNLOAD_FOLDER, metavar="FOLDER", help="default: %(default)s"
    )
    parser.add_argument(
        "--base-url",
        type=http_url,
        default=GITHUB_URL,
        metavar="URL",
        help="a mirror that serves URL/owner/name/commit/path; default: %(default)s",
    )
    parser.add_argument(
        "--lfs-url",
        type=http_url,
        metavar="URL",
        help="the same for files in Git LFS; default: GitHub's, unless --base-url is given",
    )
    parser.add_argument(
        "--origins", type=Path, default=ORIGINS, metavar="TSV", help="another list of files"
    )
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parser = make_parser()
    arguments = parser.parse_args(argv)
    folder = arguments.to
    lfs_url = arguments.lfs_url
    if lfs_url is None and arguments.base_url == GITHUB_URL:
        lfs_url = GITHUB_LFS_URL

    prefixes = tuple(arguments.prefixes or [""])
    origins = [row for row in read_origins(arguments.origins) if row.path.startswith(prefixes)]
    for prefix in prefixes:
        if not any(origin.path.startswith(prefix) for origin in origins):
            parser.error(f"no file that can be downloaded starts with {prefix}")
    for origin in origins:
        if not is_inside(folder, origin.path):
            parser.error(f"{origin.path} would be written outside {folder}")

    try:
        is_complete = download(origins, folder, arguments.base_url, lfs_url)
    except OSError as error:
        print(f"cannot write to {folder}: {error}", file=sys.stderr)
        return 1

    absent = [
        name
        for name in not_downloaded()
        if name.startswith(prefixes) and not (folder / name).exists()
    ]
    if absent:
        print(f"{len(absent)} more cannot be downloaded; see tests/samples/NOT_DOWNLOADED.tsv.")
    if folder.resolve() != data_folder().resolve():
        print(f"Note that tests and benchmarks look in {data_folder()}.")
    return 0 if is_complete else 1


if __name__ == "__main__":
    sys.exit(main())
