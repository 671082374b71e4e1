"""Loads the readers of other packages, and turns their faults into messages that name them."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from importlib.metadata import entry_points
from pathlib import Path
from typing import TYPE_CHECKING

from tilestream.io.readers.base import Reader
from tilestream.io.storage.locations import redact
from tilestream.model.errors import InputError, TilestreamError
from tilestream.model.scene import Band, Scene

if TYPE_CHECKING:
    from tilestream.io.readers.scene_files import SceneFiles

ENTRY_POINTS = "tilestream.readers"
log = logging.getLogger(__name__)


def load_plugins(taken_names: Iterable[str]) -> tuple[list[Reader], list[str]]:
    """Return the plugins that load, in the order of their entry points, and why others do not."""
    names = set(taken_names)
    readers: list[Reader] = []
    problems = []
    for entry_point in sorted(entry_points(group=ENTRY_POINTS), key=lambda entry: entry.name):
        try:
            reader = _checked(entry_point.load(), names)
        except (Exception, SystemExit) as error:
            problems.append(f"the reader {entry_point.value} was skipped: {_explain(error)}")
            continue
        names.add(reader.name)
        readers.append(_GuardedReader(reader))
    return readers, problems


def _checked(loaded: object, taken_names: set[str]) -> Reader:
    """Return the reader that an entry point gives, refusing one that is wrongly declared."""
    reader = loaded() if isinstance(loaded, type) else loaded
    if not isinstance(reader, Reader):
        raise InputError("it is not a tilestream.Reader")
    if not re.fullmatch(r"[a-z][a-z0-9_-]*", reader.name):
        raise InputError("it needs a name of lower-case letters, digits, - and _")
    if reader.name in taken_names:
        raise InputError(f"the name {reader.name} is taken")
    is_tuple = isinstance(reader.suffixes, tuple)
    if not is_tuple or not all(suffix and suffix == suffix.lower() for suffix in reader.suffixes):
        raise InputError('its suffixes must be a tuple of lower-case endings, such as (".frame",)')
    return reader


def _explain(error: BaseException) -> str:
    if isinstance(error, TilestreamError):
        return str(error)
    return f"{type(error).__name__}: {error}"


class _GuardedReader(Reader):
    """A plugin's reader, whose exceptions and wrong answers become input errors."""

    def __init__(self, reader: Reader) -> None:
        self._reader = reader
        self.name = reader.name
        self.suffixes = reader.suffixes
        self.description = reader.description or " ".join([reader.name, *self.suffixes])
        self.sensors = Path(reader.sensors) if reader.sensors else None

    @contextmanager
    def _guard(self, subject: str) -> Iterator[None]:
        """Turn an exception of the plugin into an error that names it and its `subject`."""
        try:
            yield
        except TilestreamError:
            raise
        except Exception as error:
            message = f"the reader {self.name} failed on {redact(subject)}: {_explain(error)}"
            raise InputError(message) from error

    def find(self, paths: Sequence[str]) -> Iterable[Sequence[str]]:
        """Ask the plugin for its groups, and refuse a bare path in place of one."""
        with self._guard("a folder's files"):
            groups = list(self._reader.find(paths))
            if any(isinstance(group, str) for group in groups):
                raise TypeError("find must give a list of paths for each scene")
            return [list(group) for group in groups if group]

    def is_scene_folder(self, name: str, names: Sequence[str]) -> bool:
        with self._guard(name):
            return self._reader.is_scene_folder(name, names)

    def members(self, files: SceneFiles) -> Iterable[str] | None:
        """Ask the plugin for a scene's files. One that it cannot read yet keeps all of them."""
        try:
            members = self._reader.members(files)
            return None if members is None else list(members)
        except Exception:
            return files.names  # it may be half written; if not, opening it will say what is wrong

    def is_complete(self, files: SceneFiles) -> bool:
        """Ask the plugin. A scene that it cannot read yet is incomplete."""
        try:
            return self._reader.is_complete(files)
        except Exception as error:
            where = redact(files.location)
            log.info("the reader %s cannot check %s yet: %s", self.name, where, _explain(error))
            return False

    def accepts(self, files: SceneFiles) -> bool:
        with self._guard(files.location):
            return self._reader.accepts(files)

    def open(self, files: SceneFiles) -> Scene:
        """Have the plugin open a scene, and check that it gives one."""
        with self._guard(files.location):
            scene = self._reader.open(files)
            if not isinstance(scene, Scene):
                raise TypeError(f"open must give a Scene, not a {type(scene).__name__}")
            if not all(isinstance(band, Band) for band in scene.bands.values()):
                raise TypeError("a scene's bands must be Band objects")
            return scene

    def version_of(self, scene_id: str) -> tuple[str, str] | None:
        """Ask the plugin, and make sure that the answer is text, which a mosaic can record."""
        with self._guard(scene_id):
            version = self._reader.version_of(scene_id)
            if version is None:
                return None
            acquisition, processing = version
            if not (isinstance(acquisition, str) and isinstance(processing, str)):
                raise TypeError("version_of must give two strings")
            return acquisition, processing
