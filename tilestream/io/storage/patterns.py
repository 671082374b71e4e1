"""Globs: paths such as `dem/*.tif`, whose wildcards stand for many files."""

import glob
import os
import re
from collections.abc import Iterator
from fnmatch import fnmatchcase
from pathlib import Path

from tilestream.io.storage.allowed_roots import check
from tilestream.io.storage.files import File, files_in_folder, path_or_url
from tilestream.io.storage.locations import is_url, redact

_WILDCARD = re.compile(r"[*?]|\[[^/]+]")


def is_glob(location: str) -> bool:
    """Return whether a location has wildcards, and is not some file's own name.

    A URL may have only `*`, in its last part.
    """
    if is_url(location):
        return "*" in redact(location).rpartition("/")[2]
    if "\0" in location or not _WILDCARD.search(location):
        return False
    return not os.path.exists(location)  # noqa: PTH110


def fixed_folder(pattern: str) -> str:
    """Return the folder of a glob that comes before its first wildcard."""
    if is_url(pattern):
        path, mark, query = pattern.partition("?")
        return path.rpartition("/")[0] + mark + query
    folder = Path(pattern).parent
    while is_glob(str(folder)):
        folder = folder.parent
    return str(folder)


def matches_any(pattern: str, folder: Path | None = None) -> bool:
    """Return whether a text is a local glob that matches something, from `folder` if relative."""
    if is_url(pattern) or not is_glob(pattern):
        return False
    path = os.path.expanduser(pattern)  # noqa: PTH111
    return any(_paths(str(folder / path) if folder else path))


def files_matching(pattern: str) -> Iterator[File]:
    """Yield the files that a glob matches, each of which must lie under the allowed roots."""
    folder = path_or_url(fixed_folder(pattern))
    if is_url(pattern):
        name = redact(pattern).rpartition("/")[2]
        yield from (file for file in files_in_folder(folder) if fnmatchcase(file.name, name))
        return
    for path in _paths(pattern):
        check(path)
        if path.is_file():
            yield File.at(path)


def _paths(pattern: str) -> Iterator[Path]:
    """Yield what a local glob matches. Its fixed folder may have brackets in its own name."""
    folder = Path(fixed_folder(pattern))
    rest = str(Path(pattern).relative_to(folder))
    for match in glob.iglob(rest, root_dir=folder, recursive=True):  # noqa: PTH207
        yield folder / match
