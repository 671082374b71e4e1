"""Allowed roots: the folders and URL prefixes to which reading can be restricted.

The restriction applies to the whole process, since reads happen in threads and event loops that a
context variable would not reach.
"""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import unquote

from tilestream.io.storage.locations import Location, is_url, normalise, redact
from tilestream.model.errors import InputError

_URL = re.compile(
    r"""
    (?P<scheme> [a-z0-9+]+ ) ://
    (?: [^/?#\\]* @ )?              # a user and password, which are not compared
    (?P<host> [^/?#\\@]* )          # with any port
    (?P<path> /.* | [?#].* | )      # with any query and fragment
    """,
    re.DOTALL | re.VERBOSE,
)
_IPV6_HOST = re.compile(r"//\[[\w:.]+]")  # as in http://[::1]/
_PARENT_SEGMENT = re.compile(r"(^|[/\\])\.\.($|[/\\;?#])")  # `..`, as any server may delimit it
_CONTROL_CHARACTER = re.compile(r"[\0-\x1f]")
_DEFAULT_PORTS = {"http": ":80", "https": ":443"}
_LOCAL_SCHEMES = ("file", "local")  # fsspec's names for this machine's files, where links go unseen


class OutsideError(InputError):
    """The error for a location outside the allowed roots.

    It refuses the whole scene, even if the location is that of a band which no output needs.
    """


def _canonical_parts(location: Location) -> tuple[str, ...] | None:
    """Split a location into components that can be compared with those of a root.

    A path's links are resolved first. Return None if the location is ambiguous, so that what it
    names would depend on who reads it.
    """
    text = normalise(location)
    if is_url(text):
        return _url_parts(text)
    if "\0" in text:
        return None
    return Path(os.path.realpath(text)).parts


def _url_parts(url: str) -> tuple[str, ...] | None:
    """Return a URL's scheme, its host and the names along its path, or None if it is ambiguous."""
    match = _URL.fullmatch(url)
    is_chained = "::" in _IPV6_HOST.sub("", url)
    if not match or match["scheme"] in _LOCAL_SCHEMES or is_chained:
        return None

    scheme, host, path = match.groups()
    is_web = scheme in _DEFAULT_PORTS
    if is_web:
        host = host.lower().removesuffix(_DEFAULT_PORTS[scheme])
        path = re.split("[?#]", path)[0]

    decoded = unquote(unquote(path))  # a proxy and the server behind it may each decode it
    if _PARENT_SEGMENT.search(decoded) or _CONTROL_CHARACTER.search(decoded):
        return None

    names = [name for name in path.split("/") if name]
    if is_web:
        names = [unquote(name) for name in names]
    return f"{scheme}://", host, *names


class Roots:
    """A set of folders and URL prefixes, against which locations can be checked."""

    def __init__(self, roots: Iterable[Location]) -> None:
        self._roots = []
        for root in roots:
            parts = _canonical_parts(root)
            if parts is None:
                raise InputError(f"{redact(normalise(root))} must be a folder or a plain URL")
            self._roots.append(parts)

    def is_root(self, location: Location) -> bool:
        """Return whether a location is itself one of the roots."""
        return _canonical_parts(location) in self._roots

    def contains(self, location: Location) -> bool:
        """Return whether a location is one of the roots or lies under one."""
        parts = _canonical_parts(location)
        if not parts:
            return False
        return any(parts[: len(root)] == root for root in self._roots)

    def check(self, location: Location) -> None:
        """Raise `OutsideError` if a location is, or links to, something outside the roots."""
        if not self.contains(location):
            raise OutsideError(
                f"{redact(normalise(location))} is outside the folders and URLs that may be read"
            )


_roots: Roots | None = None  # None while anything may be read


@contextmanager
def confined(roots: Iterable[Location]) -> Iterator[None]:
    """Allow only scenes and rasters under `roots` to be read, in every thread, within the block."""
    global _roots
    previous = _roots
    _roots = Roots(roots)
    try:
        yield
    finally:
        _roots = previous


def is_confined() -> bool:
    """Return whether reading is restricted to allowed roots at present."""
    return _roots is not None


def check(location: Location) -> None:
    """Raise `OutsideError` if reading is restricted and a location is outside the allowed roots."""
    roots = _roots  # read once, since another thread may lift the restriction
    if roots is not None:
        roots.check(location)


def check_tree(folder: Location) -> None:
    """Apply `check` to a local folder, and to every link within it at any depth."""
    check(folder)
    if not is_confined():
        return
    visited = set()
    unvisited = [os.path.realpath(folder)]
    while unvisited:
        current = unvisited.pop()
        if current in visited or not Path(current).is_dir():
            continue
        visited.add(current)
        with os.scandir(current) as entries:
            for entry in entries:
                if entry.is_symlink():
                    check(entry.path)
                if entry.is_dir():
                    unvisited.append(os.path.realpath(entry.path))
