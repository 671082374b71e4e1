"""Opens what a recipe's settings name: rasters, other scenes, and tables of points."""

import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from datetime import date
from typing import Any, TypeVar

from tilestream.geometry.control_points import ControlPoints
from tilestream.geometry.nearest_station import candidates
from tilestream.io.formats.library_raster import LibraryRaster
from tilestream.io.formats.point_tables import read_control_points, read_stations
from tilestream.io.readers.open_scene import open_scene
from tilestream.io.readers.rasters.open_raster import (
    TABLE_SUFFIX,
    check_options,
    open_if_group,
    open_with_options,
    split_options,
)
from tilestream.io.storage.file_names import GRIB_SUFFIXES
from tilestream.io.storage.files import File, path_or_url
from tilestream.io.storage.locations import normalise, redact
from tilestream.io.storage.patterns import is_glob
from tilestream.kernels.declarations import Span
from tilestream.model.errors import InputError
from tilestream.model.grid import Floats
from tilestream.model.scene import Band, Scene
from tilestream.model.setting import FileRef, InMemory, Setting, unwrap
from tilestream.model.swath import Geometry

RasterOrScene = TypeVar("RasterOrScene", Band, Scene)


class AncillaryFiles:
    """The ancillary data of a run or a mosaic, as the planner's `AncillaryData` describes it.

    Each raster or scene is opened once, however many scenes and threads ask for it, and stays
    readable until `stack` closes.
    """

    def __init__(self, stack: ExitStack) -> None:
        self._stack = stack
        self._lock = threading.RLock()
        self._opened: dict[tuple[str, str | int], Any] = {}

    def raster(self, name: str, setting: Setting) -> Band:
        """Open the raster that a setting names."""
        if isinstance(setting, InMemory) and isinstance(setting.value, Band):
            return setting.value
        return self._open_once(self._open_raster, name, setting)

    def scene(self, name: str, setting: Setting) -> Scene:
        """Open the scene that a setting names. A single raster is one whose band has no role."""
        return self._open_once(self._open_scene, f"the scene {name}", setting)

    def _open_once(
        self, opener: Callable[[str, Setting], RasterOrScene], name: str, setting: Setting
    ) -> RasterOrScene:
        """Call `opener`, unless this setting has been opened under this name already."""
        source = id(setting.value) if isinstance(setting, InMemory) else str(setting)
        with self._lock:
            if (name, source) not in self._opened:
                self._opened[name, source] = opener(name, setting)
            opened: RasterOrScene = self._opened[name, source]
            return opened

    def _open_raster(self, name: str, setting: Setting) -> Band:
        source, options = _source_and_options(name, setting)
        return open_with_options(name, source, options, self._stack)

    def _open_scene(self, name: str, setting: Setting) -> Scene:
        """Open a setting as a whole scene or, if it names just one raster, as a scene of that."""
        source, options = _source_and_options(name, setting)
        if isinstance(setting, FileRef) and _is_never_scene(source):
            return self._scene_of_one_raster(name, source, options)
        opened = open_if_group(source, self._stack)

        # Options such as `,band=2` describe one raster, and one array of a group is one too.
        is_data_array = type(source).__name__ == "DataArray"  # by name, not to import xarray
        is_one_array = opened is not None and (bool(opened.array_name) or is_data_array)
        if options or is_one_array:
            return self._scene_of_one_raster(name, source, options)

        is_tiff = opened is None and path_or_url(source).suffix.lower() in (".tif", ".tiff")
        try:
            return open_scene(source, self._stack)
        except InputError:
            if not is_tiff:
                raise
        # A GeoTIFF whose bands have no roles is refused as a scene, but may serve as one raster.
        return self._scene_of_one_raster(name, source, options)

    def _scene_of_one_raster(self, name: str, source: Any, options: Mapping[str, str]) -> Scene:
        """Open one raster as a scene whose only band has the empty role."""
        band = open_with_options(name, source, options, self._stack)
        return Scene(id=band.raster.name, sensor=None, datetime=None, bands={"": band})

    def control_points(self, setting: Setting) -> ControlPoints:
        """Read the table of control points that a setting names."""
        if isinstance(setting, InMemory):
            raise InputError("control_points must be the path of a CSV file")
        return read_control_points(File.at(path_or_url(str(setting))))

    def names_stations(self, setting: Setting) -> bool:
        """Return whether a setting names a table of weather stations, going by its suffix."""
        if not isinstance(setting, FileRef):
            return False
        location, _ = _source_and_options("a setting", setting)
        return TABLE_SUFFIX.search(location) is not None

    def stations(
        self,
        name: str,
        setting: Setting,
        units: str | None,
        valid: Span | None,
        grid: Geometry,
        day: date | None,
    ) -> tuple[Band, Floats]:
        """Read stations, as the raster and the table that the kernel `nearest_station` takes."""
        location, options = _source_and_options(name, setting)
        file = File.at(path_or_url(location))
        nearest = candidates(read_stations(name, file, options, units, valid, day), grid)

        files = [file]
        if "places" in options:
            files.append(File.at(file.place.parent / options["places"]))
        label = ",".join([file.label, *(f"{key}={value}" for key, value in options.items())])
        # For each cell of a coarse grid, where in the table its candidate stations are listed.
        table_offsets = nearest.starts
        raster = LibraryRaster(
            name=label,
            dtype=table_offsets.dtype,
            shape=nearest.grid.shape,
            files=tuple(files),
            fetch=lambda window: table_offsets[window.slices],
        )
        return Band(raster, nearest.grid), nearest.table


def _is_never_scene(location: str) -> bool:
    """Return whether a path or URL can only be a raster: a glob, a VRT, an SRTM tile or GRIB."""
    location = normalise(location)
    return is_glob(location) or redact(location).lower().endswith((".vrt", ".hgt", *GRIB_SUFFIXES))


def _source_and_options(name: str, setting: Setting) -> tuple[Any, Mapping[str, str]]:
    """Return the path, URL or object to open for a setting, and its checked options."""
    if not isinstance(setting, FileRef):
        return unwrap(setting), {}
    if setting.is_dated:
        # A file's name may look like options, so the split depends on which files exist. That could
        # not be told until the date was filled in, so the text is split again now.
        return split_options(name, setting.text)
    check_options(name, setting.location, setting.options)
    return setting.location, setting.options
