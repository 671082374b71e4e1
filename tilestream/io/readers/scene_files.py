"""What a reader is given: the file or folder that names a scene, and the files around it."""

import json
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, TypeVar

from tilestream.io.formats.truncation import is_complete_file
from tilestream.io.readers.rasters.open_raster import names_file
from tilestream.io.readers.registry import installed_readers
from tilestream.io.storage.files import File, PathOrUrl, files_in_folder, location_of, path_or_url
from tilestream.io.storage.listing import open_file

Opened = TypeVar("Opened")


class SceneFiles:
    """The file or folder that names a scene, with access to the files in it or beside it.

    tilestream makes these and gives them to a `Reader`. Files that are reached through them may
    be on a disk or at a URL, and in the daemon they are kept within its allowed roots. Each
    method takes the name of a file in the scene's folder or, if the scene is a file, beside it.

    Attributes
    ----------
    name : str
        The name of the file or folder.
    is_folder : bool
        Whether it is a folder.
    names : sequence of str
        The files in the folder. For a file: its own name, and in the daemon's questions those of
        the other files of its group.

    Examples
    --------
    >>> def is_complete(self, files):
    ...     header = json.loads(files.text(files.name))
    ...     return files.size(header["data"]) == header["bytes"]
    """

    # Members that the docstring leaves out serve the built-in readers, and may change.

    def __init__(self, location: str, stack: ExitStack, bands: dict[str, Any]) -> None:
        self.location = location  # with any credentials, so not for messages
        self.stack = stack  # what is opened stays readable until it closes
        self.bands = bands  # the user's mapping of roles
        self.options: dict[str, Any] = {}  # the keys of that mapping that are a reader's own
        self._opened: dict[object, Any] = {}

    @property
    def name(self) -> str:
        return self.place.name

    @property
    def is_folder(self) -> bool:
        return self.listing is not None

    @property
    def names(self) -> Sequence[str]:
        if self.listing is None:
            return [self.name]
        return [file.name for file in self.listing]

    def size(self, name: str) -> int:
        """Return a file's size in bytes."""
        return self.file(name).size

    def text(self, name: str) -> str:
        """Return the text of a small file, in whatever encoding it was saved."""
        return self.file(name).text()

    def path(self, name: str) -> Path:
        """Return a local path to a file. A remote file is downloaded, and deleted after the run.

        That is only done in `Reader.accepts` and `Reader.open`. While the daemon is looking for
        scenes, a remote file has no path.
        """
        return self._once(("path", name), lambda: self.file(name).as_local(self.stack).path)

    def identity(self, name: str) -> str | None:
        """Return a text that changes when a file does, for `Raster.identity`."""
        return self.file(name).identity()

    def is_truncated(self, name: str) -> bool:
        """Return whether a file ends before its own structure says that it should.

        This knows TIFF, HDF, netCDF, Envisat and the common archives. A file at a URL is not
        looked at, since an object store shows none before it is whole.
        """
        place = self.file(name).place
        if not isinstance(place, Path):
            return False
        with open_file(str(place)) as stream:
            return not is_complete_file(stream)

    @property
    def place(self) -> PathOrUrl:
        """Where the file or folder is."""
        return self._once("place", lambda: path_or_url(self.location))

    @property
    def folder(self) -> PathOrUrl:
        """The scene's folder, or the folder of its file."""
        return self.place if self.is_folder else self.place.parent

    @property
    def listing(self) -> list[File] | None:
        """The files of the folder, or None if this is not one."""
        return self._once("listing", lambda: _list_folder(self.place))

    def subfolders(self) -> list[str]:
        """Return the names of the folders in the scene's folder, each with a `/` at its end."""
        if isinstance(self.place, Path):
            return sorted(f"{path.name}/" for path in self.place.iterdir() if path.is_dir())
        entries = self.place.entries().items()
        return sorted(f"{name}/" for name, entry in entries if entry["type"] == "directory")

    def file(self, name: str) -> File:
        """Return a file of the scene, the same object each time, so that nothing is asked twice."""
        if name == self.name and not self.is_folder:
            return self._once(("file", name), lambda: File.at(self.place))
        location = location_of(self.folder / name)
        return self._once(("file", name), lambda: File.at(path_or_url(location)))

    def json_object(self, name: str) -> dict[str, Any]:
        """Return the object in a JSON file; an empty one if it is cut short or holds none."""
        try:
            return as_object(json.loads(self.text(name)))
        except (ValueError, RecursionError):
            return {}

    def opened_as(self, container: Callable[[File, ExitStack], Opened]) -> Opened:
        """Open the file as HDF or netCDF, once for all the readers that look inside it."""
        return self._once(container, lambda: container(self.file(self.name), self.stack))

    def _once(self, key: object, make: Callable[[], Opened]) -> Opened:
        """Keep a result. Python 3.11 would compute a cached property under one lock for all."""
        if key not in self._opened:
            self._opened[key] = make()
        opened: Opened = self._opened[key]
        return opened


def as_object(value: Any) -> dict[str, Any]:
    """Return a JSON value if it is an object, and otherwise an empty one."""
    return value if isinstance(value, dict) else {}


def _list_folder(place: PathOrUrl) -> list[File] | None:
    """List a folder with as few requests as its name allows. Return None if it is a file."""
    if isinstance(place, Path):
        return files_in_folder(place) if place.is_dir() else None
    if installed_readers().of_folder(place.name, []):
        return []  # its files have fixed names, so a server need not list them
    if names_file(place):
        return None
    files = files_in_folder(place)
    if files or place.info()["type"] == "directory":
        return files
    return None
