"""Opens what a recipe's settings name: rasters, other scenes, and tables of points."""

import os
import threading
from collections.abc import Callable
from contextlib import ExitStack
from datetime import date
from functools import partial
from typing import Any, TypeVar

from tilestream.geometry.control_points import ControlPoints
from tilestream.geometry.nearest_station import candidates
from tilestream.io.formats.library_raster import LibraryRaster
from tilestream.io.formats.point_tables import read_control_points, read_stations
from tilestream.io.readers.open_raster import TABLE, as_group, open_raster, split_options
from tilestream.io.readers.open_scene import open_scene
from tilestream.io.storage.files import File, path_or_url
from tilestream.kernels.declarations import Span
from tilestream.model.errors import InputError
from tilestream.model.grid import Floats
from tilestream.model.scene import Band, Scene
from tilestream.model.swath import Geometry

Found = TypeVar("Found")


class AncillaryFiles:
    """What it opens stays readable until `stack` closes, and is opened once."""

    def __init__(self, stack: ExitStack) -> None:
        self._stack, self._lock = stack, threading.RLock()
        self._open: dict[tuple[str, object], Any] = {}

    def _once(self, opener: Callable[[str, Any], Found], name: str, given: object) -> Found:
        key = name, given if isinstance(given, str | os.PathLike) else id(given)
        with self._lock:
            if key not in self._open:
                self._open[key] = opener(name, given)
            found: Found = self._open[key]
            return found

    def raster(self, name: str, given: object) -> Band:
        if isinstance(given, Band):
            return given
        return self._once(partial(open_raster, stack=self._stack), name, given)

    def scene(self, name: str, given: object) -> Scene:
        """A single raster is a scene whose one band has no role."""
        return self._once(self._scene, f"the scene {name}", given)

    def _scene(self, name: str, given: Any) -> Scene:
        source, options = split_options(name, given)
        found = as_group(source, self._stack)
        is_tiff = not found and path_or_url(source).suffix.lower() in (".tif", ".tiff")
        is_array = bool(found and found[1]) or type(source).__name__ == "DataArray"
        if not (options or is_array):
            try:
                return open_scene(source, self._stack)
            except InputError:
                if not is_tiff:
                    raise
        band = open_raster(name, given, self._stack)
        return Scene(band.raster.name, None, None, {"": band})

    def control_points(self, given: Any) -> ControlPoints:
        if not isinstance(given, str | os.PathLike):
            raise InputError("control_points must be the path of a CSV file")
        return read_control_points(File.at(path_or_url(given)))

    def names_stations(self, given: object) -> bool:
        is_path = isinstance(given, str | os.PathLike)
        return is_path and bool(TABLE.search(split_options("a setting", str(given))[0]))

    def stations(
        self,
        name: str,
        given: object,
        units: str | None,
        valid: Span | None,
        grid: Geometry,
        day: date | None,
    ) -> tuple[Band, Floats]:
        """A raster and a table, as the kernel `nearest_station` takes them."""
        source, options = split_options(name, str(given))
        file = File.at(path_or_url(source))
        found = candidates(read_stations(name, file, options, units, valid, day), grid)
        files = (
            file,
            *(File.at(file.place.parent / options[k]) for k in options.keys() & {"places"}),
        )
        starts, label = found.starts, ",".join([file.label, *map("=".join, options.items())])
        plane = LibraryRaster(
            label, starts.dtype, found.grid.shape, files, lambda w: starts[w.slices]
        )
        return Band(plane, found.grid), found.table
