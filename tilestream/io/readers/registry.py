"""The readers that are installed, and the order in which they are asked.

Zarr comes first, since its stores cannot be mistaken and so load no other reader. Plugins come
next, so that they can take over files with a common suffix. The other built-in readers follow,
from the most particular to the most general.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache, cached_property
from importlib import import_module
from pathlib import Path

from tilestream.io.readers.base import Reader
from tilestream.io.readers.plugins import load_plugins
from tilestream.model import sensor as sensors
from tilestream.model.sensor import Sensor

# Modules of this package, each with an instance called `reader`. None imports anything heavy.
_BEFORE_PLUGINS = ("zarr.reader",)
_AFTER_PLUGINS = (
    "slstr.reader",
    "aatsr.reader",
    "netcdf",
    "modis.reader",
    "aster.reader",
    "zipped",
    "sentinel2.reader",
    "landsat.reader",
    "stac.reader",
    "geotiff",
)


@cache
def _built_in(module: str) -> Reader:
    reader: Reader = import_module(f"tilestream.io.readers.{module}").reader
    return reader


class Readers:
    """The built-in readers and the plugins. Each is imported when its turn first comes."""

    @cached_property
    def _plugins(self) -> tuple[list[Reader], list[str]]:
        return load_plugins({reader.name for reader in self.built_in})

    @property
    def problems(self) -> list[str]:
        """Why any plugins were skipped."""
        return self._plugins[1]

    @property
    def plugins(self) -> list[Reader]:
        return self._plugins[0]

    @cached_property
    def built_in(self) -> list[Reader]:
        return [_built_in(module) for module in (*_BEFORE_PLUGINS, *_AFTER_PLUGINS)]

    @property
    def most_general(self) -> Reader:
        """The reader that is asked last, and that tries any folder."""
        return _built_in(_AFTER_PLUGINS[-1])

    def __iter__(self) -> Iterator[Reader]:
        yield from map(_built_in, _BEFORE_PLUGINS)
        yield from self.plugins
        yield from map(_built_in, _AFTER_PLUGINS)

    @cached_property
    def suffixes(self) -> tuple[str, ...]:
        """The endings of all files that name scenes, the longest first."""
        endings = {suffix for reader in self for suffix in reader.suffixes}
        return tuple(sorted(endings, key=len, reverse=True))

    def without_suffixes(self, name: str) -> str:
        """Return a file's name without the endings of formats: `a` for `a.tar.gz`."""
        while True:
            lowered = name.lower()
            endings = (suffix for suffix in (*self.suffixes, ".zarr") if lowered.endswith(suffix))
            ending = next(endings, None)
            if not ending:
                return name
            name = name[: -len(ending)]

    def of_folder(self, name: str, names: Sequence[str]) -> Reader | None:
        """Return the reader to which a folder is one scene, if there is any."""
        return next((reader for reader in self if reader.is_scene_folder(name, names)), None)

    def is_own_key(self, key: str) -> bool:
        """Return whether a key of the user's mapping of bands is a reader's option, not a role."""
        return any(key in reader._own_keys for reader in self.built_in)

    def id_names_the_ground(self, scene_id: str) -> bool:
        """Return whether all scenes with this id are of one place, even if their grids differ."""
        return any(reader._id_names_the_ground(scene_id) for reader in self.built_in)

    def find_sensor(self, name: str | None) -> Sensor | None:
        """Return the built-in sensor of that name, or else a plugin's, or else None."""
        if not name:
            return None
        return sensors.find_sensor(name) or sensors.find_sensor(name, self._sensor_folders)

    def load_sensor(self, name: str | Path) -> Sensor:
        """Return a sensor by its name or by the path of its file, and refuse an unknown one."""
        return sensors.find_sensor(str(name)) or sensors.load_sensor(name, self._sensor_folders)

    @property
    def _sensor_folders(self) -> tuple[Path, ...]:
        return (sensors.FOLDER, *(reader.sensors for reader in self.plugins if reader.sensors))


def folders_of_scene(readers: Iterable[Reader], path: str) -> list[str]:
    """Return the folders in which the first reader that knows a file looks for its companions."""
    for reader in readers:
        folders = reader._folders_of_scene(path)
        if folders:
            return folders
    return []


def version_of(readers: Iterable[Reader], scene_id: str) -> tuple[str, str] | None:
    """Return a scene's acquisition and processing, from the first reader that knows its id."""
    for reader in readers:
        version = reader.version_of(scene_id)
        if version:
            return version
    return None


@cache
def installed_readers() -> Readers:
    """Return this process's one registry."""
    return Readers()
