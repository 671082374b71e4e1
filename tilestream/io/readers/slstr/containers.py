"""The two forms of an SLSTR product: its .SEN3 folder, and its netCDF export from SNAP.

A variable's name ends with two letters that name its grid: `in` is the nadir view at 1 km, `io`
the oblique view at 1 km, `an` the nadir view at 500 m, and `tn` and `tx` are tie points.
"""

from contextlib import ExitStack
from dataclasses import replace
from typing import NamedTuple, Protocol

import numpy as np

from tilestream.io.formats.hdf.netcdf import NetCdf
from tilestream.io.formats.library_raster import LibraryRaster
from tilestream.io.storage.files import File, PathOrUrl
from tilestream.model.errors import InputError
from tilestream.model.grid import Floats
from tilestream.model.scene import Array
from tilestream.model.swath import Swath

_KILOMETRE = 1000  # m
_THERMAL = ("S7", "S8", "S9")  # the channels that are brightness temperatures
# The file that holds a variable, for those that are not named for it. Neither name has its grid.
_FILE_OF_VARIABLE = {
    "latitude": "geodetic",
    "longitude": "geodetic",
    "x": "cartesian",
    "y": "cartesian",
    "confidence": "flags",
    "solar_zenith": "geometry",
    "total_column_water_vapour": "met",
}


class SlstrContainer(Protocol):
    """Where the variables of a product are, and how their grids are related."""

    def offers(self, variable: str) -> bool:
        """Return whether the product is meant to have a variable."""

    def file_of(self, variable: str) -> NetCdf:
        """Return the file that holds a variable."""

    def grid(self, nadir: Swath, grid_name: str) -> Swath:
        """Return the pixels of the grid `in`, `io` or `an`, given those of `in`."""

    def at_pixels(self, variable: str, grid: Swath) -> LibraryRaster:
        """Return a variable of the tie points at each pixel of a nadir grid, as float32."""


class SnapExport:
    """An export from SNAP, in which every variable is in one file and on the same pixels."""

    def __init__(self, netcdf: NetCdf) -> None:
        self._netcdf = netcdf

    def offers(self, variable: str) -> bool:
        return variable in self._netcdf.names

    def file_of(self, variable: str) -> NetCdf:
        return self._netcdf

    def grid(self, nadir: Swath, grid_name: str) -> Swath:
        return nadir

    def at_pixels(self, variable: str, grid: Swath) -> LibraryRaster:
        raster = self._netcdf.values(variable)
        raster.check_shape(grid.shape)
        return replace(raster, dtype=np.dtype("f4"))


class _GridOrigin(NamedTuple):
    """The centre of a grid's first pixel, in metres."""

    y: float
    x: float


class Sen3Folder:
    """A .SEN3 folder, whose files are opened when they are first needed.

    Its grids are related by their cartesian coordinates, in metres: y rises down a column, and x
    falls along a row.
    """

    def __init__(
        self, path: PathOrUrl, stack: ExitStack, unpacked: dict[str, File] | None = None
    ) -> None:
        self._path = path
        self._unpacked = unpacked  # its files by their names, if it came in a zip file
        self._stack = stack
        self._files: dict[str, NetCdf] = {}
        self._origins: dict[str, _GridOrigin] = {}

    def offers(self, variable: str) -> bool:
        """Return True: a product has every band, so a missing one is an error if it is needed."""
        return True

    def file_of(self, variable: str) -> NetCdf:
        """Open the file that holds a variable. A band's exception flags are in the band's file."""
        stem, _, grid_name = variable.rpartition("_")
        stem = stem.replace("exception", "BT" if stem.startswith(_THERMAL) else "radiance")
        name = f"{_FILE_OF_VARIABLE.get(stem, stem)}_{grid_name}.nc"
        if name not in self._files:
            file = self._find(name)
            if file is None:
                raise InputError(f"{name} is missing from {self._path}; download it")
            self._files[name] = NetCdf(file, self._stack)
        return self._files[name]

    def _find(self, name: str) -> File | None:
        """Return one of the product's files, or None if it is not there."""
        if self._unpacked:
            return self._unpacked.get(name)
        place = self._path / name
        return File.at(place) if place.exists() else None

    def grid(self, nadir: Swath, grid_name: str) -> Swath:
        """Lay a grid on the nadir view's lattice: `an` halves its pixels, and `io` is shifted."""
        if grid_name == "an":
            height, width = nadir.shape
            return nadir.regridded((2 * height, 2 * width), step=(0.5, 0.5))
        if grid_name == "io":
            oblique_origin = self._origin("io")
            nadir_origin = self._origin("in")
            row = round((oblique_origin.y - nadir_origin.y) / _KILOMETRE)
            col = round((nadir_origin.x - oblique_origin.x) / _KILOMETRE)
            shape = self.file_of("S8_BT_io").counts("S8_BT_io").shape
            return nadir.regridded(shape, step=(1, 1), corner=(row, col))
        return nadir

    def at_pixels(self, variable: str, grid: Swath) -> LibraryRaster:
        """Interpolate a variable from the tie points to each pixel of a nadir grid."""
        tie_y = self._read("y_tx")
        tie_x = self._read("x_tx")
        tie_points = self.file_of(variable).values(variable)
        tie_points.check_shape((len(tie_y), tie_x.shape[1]))

        origin = self._origin("in")
        height, width = grid.shape
        pixel_km = grid.frame.pixel_size
        down = _metres_from_origin(height, pixel_km)
        across = _metres_from_origin(width, pixel_km)
        rows = _fractional_index(origin.y + down, tie_y[:, 0])
        cols = _fractional_index(across - origin.x, -tie_x[0])  # negated, so that they rise
        return tie_points.interpolated(rows, cols)

    def _origin(self, grid_name: str) -> _GridOrigin:
        """Return the origin of a 1 km grid.

        Each pixel is only near its place on the grid, so this is the median of what they imply.
        """
        if grid_name not in self._origins:
            y = self._read(f"y_{grid_name}")
            x = self._read(f"x_{grid_name}")
            if np.isnan(y).all() or np.isnan(x).all():
                raise InputError(f"cartesian_{grid_name}.nc in {self._path} places no pixel")
            rows = np.arange(len(y))[:, None]
            cols = np.arange(x.shape[1])
            self._origins[grid_name] = _GridOrigin(
                y=float(np.nanmedian(y - _KILOMETRE * rows)),
                x=float(np.nanmedian(x + _KILOMETRE * cols)),
            )
        return self._origins[grid_name]

    def _read(self, variable: str) -> Array:
        return self.file_of(variable).values(variable).read_all()


def _metres_from_origin(count: int, pixel_km: float) -> Array:
    """Return how far each pixel's centre along an axis is from that of the first 1 km pixel."""
    km_from_edge = (np.arange(count) + 0.5) * pixel_km
    return _KILOMETRE * (km_from_edge - 0.5)


def _fractional_index(values: Array, rising: Array) -> Floats:
    """Return where values lie in a rising sequence: 2.5 is midway between items 2 and 3."""
    return np.asarray(np.interp(values, rising, np.arange(len(rising))))
