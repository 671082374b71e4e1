"""Keeps what is read under chosen folders and URL prefixes.

The setting is the process's, since reads happen in threads and event loops that a context
variable would not reach.
"""

import os
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import unquote

from tilestream.io.storage.locations import Location, is_url, normalise, redact
from tilestream.model.errors import InputError

_URL = re.compile(r"([a-z0-9+]+)://(?:[^/?#\\]*@)?([^/?#\\@]*)(/.*|[?#].*|)", re.S)
_PORTS = {"http": ":80", "https": ":443"}
_LOCAL = ("file", "local")  # fsspec's names for this machine's files, where links go unseen


class OutsideError(InputError):
    """Refuses the whole scene, even for a band that no output needs."""


def _parts(location: Location) -> tuple[str, ...] | None:
    """None for a location whose meaning depends on who reads it."""
    text = normalise(location)
    if not is_url(text):
        return None if "\0" in text else Path(os.path.realpath(text)).parts
    found = _URL.fullmatch(text)
    if not found or found[1] in _LOCAL or "::" in re.sub(r"//\[[\w:.]+]", "", text):
        return None
    scheme, host, path = found.groups()
    if scheme in _PORTS:
        host, path = host.lower().removesuffix(_PORTS[scheme]), re.split("[?#]", path)[0]
    if re.search(r"(^|[/\\])\.\.($|[/\\;?#])|[\0-\x1f]", unquote(unquote(path))):
        return None
    names = (unquote(name) if scheme in _PORTS else name for name in path.split("/"))
    return f"{scheme}://", host, *filter(None, names)


class Roots:
    """Folders and URL prefixes."""

    def __init__(self, roots: Iterable[Location]) -> None:
        self._roots = []
        for root in roots:
            if (parts := _parts(root)) is None:
                raise InputError(f"{redact(normalise(root))} must be a folder or a plain URL")
            self._roots.append(parts)

    def includes(self, location: Location) -> bool:
        """Whether it is itself one of the roots."""
        return _parts(location) in self._roots

    def holds(self, location: Location) -> bool:
        parts = _parts(location)
        return bool(parts and any(parts[: len(root)] == root for root in self._roots))

    def check(self, location: Location) -> None:
        """Refuses a path or URL that is, or links to, something outside."""
        if not self.holds(location):
            raise OutsideError(
                f"{redact(normalise(location))} is outside the folders and URLs that may be read"
            )


_roots: Roots | None = None


@contextmanager
def confined(roots: Iterable[Location]) -> Iterator[None]:
    """Within it, every thread's scenes and rasters must lie under one of `roots`."""
    global _roots
    before, _roots = _roots, Roots(roots)
    try:
        yield
    finally:
        _roots = before


def is_confined() -> bool:
    return _roots is not None


def check(location: Location) -> None:
    if roots := _roots:
        roots.check(location)


def check_tree(folder: Location) -> None:
    """Checks a local folder and every link within it."""
    check(folder)
    seen, waiting = set(), [os.path.realpath(folder)] * is_confined()
    while waiting:
        if (current := waiting.pop()) in seen or not Path(current).is_dir():
            continue
        seen.add(current)
        with os.scandir(current) as entries:
            for entry in entries:
                if entry.is_symlink():
                    check(entry.path)
                if entry.is_dir():
                    waiting.append(os.path.realpath(entry.path))
