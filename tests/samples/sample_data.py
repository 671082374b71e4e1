"""Where the sample data is kept, which files belong to it, and which of them are missing.

Tests and benchmarks reach the data only through `SampleData`. This module needs nothing but the
standard library, since the download command imports it.
"""

import csv
import os
import re
import shlex
from collections.abc import Callable, Iterable, Iterator
from fnmatch import fnmatchcase
from functools import cache
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parent
CLONE = HERE.parents[1]
ORIGINS = HERE / "ORIGINS.tsv"
DOWNLOAD_FOLDER = CLONE / "sample-data"  # git ignores it
DOWNLOAD_COMMAND = "python -m tests.samples.download"

# What follows a Landsat product's id in the name of its MTL file or STAC item.
_METADATA_ENDING = re.compile(r"(MTL\.\w+|(S[RT]_)?stac\.json)$")


class Origin(NamedTuple):
    """A row of ORIGINS.tsv: a sample that is a plain copy of a file on GitHub."""

    path: str  # within the sample data
    sha256: str
    repository: str  # as owner/name
    commit: str
    path_there: str  # within the repository


class MissingSampleError(Exception):
    """A file of the sample data is absent. The message names it, and says how to get it."""


def data_folder() -> Path:
    """Return the folder in which the sample data is looked for. It need not exist."""
    shared = os.environ.get("TILESTREAM_SHARED")
    if shared:
        return Path(shared).absolute() / "data"
    beside_the_clone = CLONE.parent / "shared/data"
    if beside_the_clone.is_dir():
        return beside_the_clone
    return DOWNLOAD_FOLDER


def read_origins(table: Path = ORIGINS) -> list[Origin]:
    """Read a table with the columns of ORIGINS.tsv."""
    return [Origin(**row) for row in _read_table(table)]


@cache
def not_downloaded() -> dict[str, str]:
    """Return the samples that the command cannot download, each with where it came from."""
    return {row["path"]: row["source"] for row in _read_table(HERE / "NOT_DOWNLOADED.tsv")}


def _read_table(table: Path) -> list[dict[str, str]]:
    with table.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE))


def _unlisted(pattern: str) -> LookupError:
    """Return the error for a misspelt name, which is no reason to skip a test."""
    return LookupError(f"no sample that tests/samples/*.tsv lists matches {pattern}")


def _raise(reason: str) -> None:
    raise MissingSampleError(reason)


class SampleData:
    """The folder of sample data, which hands out a path only if all that it stands for is there.

    `data / name`, `glob` and `rglob` work as those of a `Path` do, but they answer from the two
    tables and not from the disk. So a pattern never gives just the part of its files that happens
    to be there. A folder stands for all the files under it that ORIGINS.tsv lists.

    The paths that come back are ordinary ones: `data / "a" / "b"` needs the whole of folder `a`,
    and `data / "a/b"` only the one file.

    `on_missing` is called with the reason if a file is absent, and must raise. By default it
    raises `MissingSampleError`.
    """

    def __init__(self, folder: Path | None = None, on_missing: Callable[[str], object] = _raise):
        self.folder = folder or data_folder()
        self._on_missing = on_missing
        self._downloadable = [origin.path for origin in read_origins()]

    def __truediv__(self, name: str) -> Path:
        self._require(self._files_of(name))
        return self.folder / name

    def glob(self, pattern: str) -> Iterator[Path]:
        """Return the files and folders that match a pattern without `**`, in order of name."""
        self.require(pattern)
        return iter([self.folder / name for name in self._matches(pattern)])

    def rglob(self, pattern: str) -> Iterator[Path]:
        """Return the files, at any depth, whose own name matches a pattern."""
        names = sorted(name for name in self._all_files() if fnmatchcase(Path(name).name, pattern))
        if not names:
            raise _unlisted(pattern)
        self._require(names)
        return iter([self.folder / name for name in names])

    def require(self, *patterns: str) -> None:
        """Make sure that everything is there which matches any of the patterns."""
        names = [name for pattern in patterns for name in self._matches(pattern)]
        self._require(file for name in names for file in self._files_of(name))

    def scene(self, pattern: str) -> Path:
        """Return the one scene that matches. An MTL file or a STAC item needs its bands too."""
        (name,) = self._matches(pattern)
        if _METADATA_ENDING.search(name):
            self.require(_METADATA_ENDING.sub("*", name))
        return self / name

    def _all_files(self) -> list[str]:
        return [*self._downloadable, *not_downloaded()]

    def _matches(self, pattern: str) -> list[str]:
        """Return the names of the listed files, and of their folders, that match a pattern."""
        pattern_parts = pattern.split("/")
        matches = set()
        for name in self._all_files():
            parts = name.split("/")[: len(pattern_parts)]
            if len(parts) == len(pattern_parts) and all(map(fnmatchcase, parts, pattern_parts)):
                matches.add("/".join(parts))
        if not matches:
            raise _unlisted(pattern)
        return sorted(matches)

    def _files_of(self, name: str) -> list[str]:
        """Return the files that a name stands for.

        A file that cannot be downloaded counts only where the name has no others, so that a
        downloaded scene is not held back by a converted DEM in its folder.
        """
        for listed in (self._downloadable, not_downloaded()):
            files = [file for file in listed if file == name or file.startswith(f"{name}/")]
            if files:
                return files
        raise _unlisted(name)

    def _require(self, files: Iterable[str]) -> None:
        missing = [file for file in files if not (self.folder / file).exists()]
        if missing:
            self._on_missing(self._describe(missing))

    def _describe(self, missing: list[str]) -> str:
        """Name the first of the missing files, and say how to get them."""
        beyond_the_command = [file for file in missing if file in not_downloaded()]
        if beyond_the_command:
            file = beyond_the_command[0]
            return (
                f"{self.folder} lacks {file}, which `{DOWNLOAD_COMMAND}` cannot get "
                f"({not_downloaded()[file]})"
            )

        if len(missing) == 1:
            lacking = missing[0]
            arguments = [missing[0]]
        else:
            lacking = f"{missing[0]} and {len(missing) - 1} more"
            arguments = sorted({file.partition("/")[0] + "/" for file in missing})
        if self.folder != DOWNLOAD_FOLDER:
            arguments += ["--to", str(self.folder)]
        return f"{self.folder} lacks {lacking}; run `{DOWNLOAD_COMMAND} {shlex.join(arguments)}`"
