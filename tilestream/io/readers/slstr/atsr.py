"""ATSR-2 and AATSR Level-1b in SLSTR's format (AT_1_RBT), from ESA's fourth reprocessing.

The files and variables have SLSTR's names, but every band of both views is on the one 1 km grid.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import datetime

import numpy as np

from tilestream.io.formats.hdf.netcdf import NetCdf
from tilestream.io.formats.library_raster import LibraryRaster, library_call
from tilestream.io.readers.bands.roles import open_bands
from tilestream.io.readers.slstr.containers import Sen3Folder, SlstrContainer, SnapExport
from tilestream.io.readers.slstr.product import Irradiance, Sen3Product
from tilestream.model.errors import InputError
from tilestream.model.grid import Floats, Window
from tilestream.model.scene import Array, Scene
from tilestream.model.sensor import SensorBand
from tilestream.model.swath import Swath

_PRODUCT_TYPE = re.compile(r"(?P<platform>ENV|ER1|ER2)_AT_1_RBT", re.I)
_SENSOR_OF_PLATFORM = {"ENV": "aatsr", "ER2": "atsr-2"}
_FIRST_YEAR_OF_SLSTR = 2016
# Tie points outside the swath hold -1e9, or netCDF's default of 1e37. No true value is as large.
_LEAST_FILL = 1e9
# How far a stated irradiance may be from that of SLSTR's like channel, as a share of it. The
# seasons make 3.4 %; this only tells a value in other units, or a fill value.
_IRRADIANCE_TOLERANCE = 0.25
_GO_WITHOUT = "try --outputs lst,quality --set emissivity=..."


def sensor_of(names: Sequence[str], start: datetime, label: str) -> str | None:
    """Return the ATSR that took a product with these names, or None if it may be SLSTR's."""
    for name in names:
        product_type = _PRODUCT_TYPE.search(name)
        if product_type is None:
            continue
        platform = product_type["platform"].upper()
        if platform not in _SENSOR_OF_PLATFORM:
            raise InputError(
                f"{label} is from ATSR-1, for which tilestream has no wavelengths or coefficients; "
                "it reads ATSR-2 (ER2_AT_1_RBT) and AATSR (ENV_AT_1_RBT)"
            )
        return _SENSOR_OF_PLATFORM[platform]
    if start.year < _FIRST_YEAR_OF_SLSTR:
        raise InputError(
            f"{label} was taken in {start.year}, before SLSTR flew, and does not say by which "
            "ATSR; give it back its name, which starts with ENV_AT_1_RBT or ER2_AT_1_RBT"
        )
    return None


class _QualityFile(NetCdf):
    """The file of a channel's calibration, whose variables are lists and not images."""

    def numbers(self, name: str) -> Floats:
        """Return all the values of a variable, unpacked."""
        attributes = self.attributes(name)
        with library_call(self.file, "a netCDF file"):
            stored = np.asarray(self.dataset[name][...], "f8").ravel()
        scale = float(attributes.get("scale_factor", 1))
        return np.asarray(stored * scale + float(attributes.get("add_offset", 0)))


class AtsrFolder(Sen3Folder):
    """An AT_1_RBT folder. It holds a whole orbit, with tie points at every 16th row and column."""

    def grid(self, nadir: Swath, grid_name: str) -> Swath:
        return nadir

    def at_pixels(self, variable: str, grid: Swath) -> LibraryRaster:
        """Interpolate a variable from the tie points, which are placed by their x and y."""
        tie_y = self._coordinates("y_tx")
        tie_x = self._coordinates("x_tx")
        stored = self.file_of(variable).values(variable)
        stored.check_shape(tie_y.shape)
        values = _without_fill(stored.read_all())

        def fetch(window: Window) -> Array:
            return values[window.slices]

        rows = _among_tie_points(self._coordinates("y_in"), tie_y)
        cols = _among_tie_points(self._coordinates("x_in").T, tie_x.T)
        raster = replace(stored, fetch=fetch).interpolated(rows, cols)
        raster.check_shape(grid.shape)
        return raster

    def irradiance(self, band: SensorBand) -> float:
        """Return the sunlight that the product states for a channel, in W m-2 um-1."""
        assert band.irradiance
        name = f"{band.name}_quality_in.nc"
        file = self._find(name)
        if file is None:
            raise InputError(
                f"{name}, with the sunlight that reflectance needs, is missing from "
                f"{self._path}; download it, or {_GO_WITHOUT}"
            )
        variable = f"{band.name}_solar_irradiance_in"
        stated = _QualityFile(file, self._stack).numbers(variable)
        plausible = stated[np.abs(stated / band.irradiance - 1) < _IRRADIANCE_TOLERANCE]
        if not plausible.size:
            raise InputError(
                f"{variable} in {self._path} is not near {band.irradiance:.0f} W m-2 um-1, so "
                f"there is no reflectance; {_GO_WITHOUT}"
            )
        return float(plausible.mean())

    def _coordinates(self, variable: str) -> Array:
        """Read the x or y of a grid, which must place at least two rows and two columns."""
        metres = _without_fill(self._read(variable))
        is_known = np.isfinite(metres)
        if is_known.any(axis=0).sum() < 2 or is_known.any(axis=1).sum() < 2:
            raise InputError(f"{variable} in {self._path} places too few pixels")
        return metres


def open_folder(folder: AtsrFolder, sensor: str, name: str, start: datetime) -> Scene:
    """Open a .SEN3 folder as a scene."""
    return _scene(folder, folder.irradiance, sensor, name, start)


def open_export(netcdf: NetCdf, sensor: str, start: datetime) -> Scene:
    """Open the thermal bands of a netCDF export from SNAP as a scene."""

    def no_irradiance(band: SensorBand) -> float:
        raise InputError(
            f"{netcdf.file.label} is an export, without the sunlight that reflectance needs; "
            f"give the .SEN3 folder, or {_GO_WITHOUT}"
        )

    return _scene(SnapExport(netcdf), no_irradiance, sensor, netcdf.file.path.stem, start)


def _scene(
    container: SlstrContainer, irradiance: Irradiance, sensor: str, name: str, start: datetime
) -> Scene:
    """Give the variables of a product their roles."""
    product = Sen3Product(container, name.removesuffix(".SEN3"))
    bands, unusable = open_bands(product.openers("in", irradiance))
    warnings = []
    if "water_vapour" in unusable:  # the methods can do without it
        warnings.append(f"the product's water vapour is not used: {unusable.pop('water_vapour')}")
    time = f"{start.isoformat()}Z"
    return Scene(product.id, sensor, time, bands, unusable=unusable, warnings=tuple(warnings))


def _without_fill(values: Array) -> Array:
    """Return values with NaN for the fill values, which a file may not declare."""
    return np.where(np.abs(values) < _LEAST_FILL, values, np.nan)


def _among_tie_points(of_pixels: Array, of_tie_points: Array) -> Floats:
    """Return where each row of pixels lies among the rows of tie points, as a fractional index.

    The arguments are one coordinate of each, which may rise or fall from row to row.
    """
    rows, row_metres = _placed_rows(of_pixels)
    metres = np.interp(np.arange(len(of_pixels)), rows, row_metres)
    tie_rows, tie_metres = _placed_rows(of_tie_points)
    rising = np.argsort(tie_metres)
    return np.asarray(np.interp(metres, tie_metres[rising], tie_rows[rising]))


def _placed_rows(metres: Array) -> tuple[Array, Array]:
    """Return the numbers of the rows that have a coordinate, and the median of each."""
    rows = np.flatnonzero(np.isfinite(metres).any(axis=1))
    return rows, np.nanmedian(metres[rows], axis=1)
