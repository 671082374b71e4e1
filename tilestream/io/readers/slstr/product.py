"""The variables of a product in SLSTR's format as bands, whichever instrument took them."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from tilestream.io.formats.library_raster import LibraryRaster
from tilestream.io.readers.bands.roles import BandOpener
from tilestream.io.readers.bands.solar_correction import (
    corrected_for_sun,
    highest_elevation,
    require_daylight,
)
from tilestream.io.readers.slstr.containers import SlstrContainer
from tilestream.model.errors import InputError
from tilestream.model.grid import Floats
from tilestream.model.scene import Band, is_thermal
from tilestream.model.sensor import SensorBand, load_sensor
from tilestream.model.swath import Swath
from tilestream.model.units import RADIANCE

NO_FLAGS = 0xFFFF  # the confidence word of a pixel that has none
SUMMARY_CLOUD = 1 << 14  # in the confidence word
# Every exception but pixel_absent, which also marks the fifth of pixels filled from a neighbour.
FAULTS = 0xFF & ~(1 << 1)

_DECIMATED_PIXEL = 1500  # m; larger pixels are those of an export that leaves some out
_SMOOTHING_REACH = 2  # pixels on each side

# Takes SLSTR's band of a channel, and gives the sunlight in it on the scene's day, in W m-2 um-1.
Irradiance = Callable[[SensorBand], float]


class Sen3Product:
    """A product whose variables are opened as bands, which share their grids and their sun."""

    def __init__(self, container: SlstrContainer, scene_id: str) -> None:
        self.id = scene_id
        self._container = container
        self._nadir = _nadir_swath(container)
        self._grids: dict[str, Swath] = {}
        self._elevation: LibraryRaster | None = None

    def openers(self, optical_grid: str, irradiance: Irradiance) -> dict[str, BandOpener]:
        """Return what opens each role. Those whose variables an export lacks are left out."""
        openers: dict[str, BandOpener] = {}

        def offer(role: str, variable: str, open_band: Callable[[str], Band]) -> None:
            if self._container.offers(variable):
                openers[role] = partial(open_band, variable)

        # The products of ATSR-2 and AATSR name their channels as SLSTR's do.
        for role, band in load_sensor("slstr").bands.items():
            if is_thermal(role):
                offer(role, f"{band.name}_BT_in", self.measured_band)
                offer(f"{role}_oblique", f"{band.name}_BT_io", self.oblique_band)
            else:
                open_optical = partial(self.optical_band, role, partial(irradiance, band))
                offer(role, f"{band.name}_radiance_{optical_grid}", open_optical)
        offer("qa", "confidence_in", self.qa_band)
        offer("water_vapour", "total_column_water_vapour_tx", self.water_vapour_band)
        return openers

    def measured_band(self, variable: str) -> Band:
        """Open a band, such as `S8_BT_in`, with no data where its exception flags have a fault."""
        netcdf = self._container.file_of(variable)
        channel, _, grid_name = variable.split("_")
        band = netcdf.band(variable, self._grid(grid_name))
        exceptions = f"{channel}_exception_{grid_name}"
        if exceptions not in netcdf.names:
            return band
        return _masked(band, self._flags(exceptions), FAULTS)

    def oblique_band(self, variable: str) -> Band:
        """Open a band of the oblique view, with no data where that view is cloudy."""
        return _masked(self.measured_band(variable), self._flags("confidence_io"), SUMMARY_CLOUD)

    def optical_band(self, role: str, irradiance: Callable[[], float], variable: str) -> Band:
        """Open a radiance as top-of-atmosphere reflectance.

        `irradiance` gives the sunlight in the band on the scene's day, in W m-2 um-1.
        """
        elevation = self._sun_elevation(grid_name=variable.rpartition("_")[2])
        require_daylight(self.id, role, highest_elevation(elevation))
        band = self.measured_band(variable).in_units(RADIANCE, role)
        gain = math.pi / irradiance()
        band = replace(band, scale=band.scale * gain, offset=band.offset * gain)
        return corrected_for_sun(band, elevation)

    def qa_band(self, variable: str) -> Band:
        words = self._flags(variable)
        words.check_shape(self._nadir.shape)
        return Band(words, self._nadir, nodata=(NO_FLAGS,), flag_scheme="slstr")

    def water_vapour_band(self, variable: str) -> Band:
        """Open the water vapour, interpolated to the 1 km pixels.

        On its own tie points it would be the coarsest band, and so would set the product's grid.
        """
        units = self._container.file_of(variable).attributes(variable).get("units", "kg m-2")
        return Band(self._container.at_pixels(variable, self._nadir), self._nadir, units=units)

    def _flags(self, variable: str) -> LibraryRaster:
        return self._container.file_of(variable).flags(variable)

    def _grid(self, grid_name: str) -> Swath:
        if grid_name not in self._grids:
            self._grids[grid_name] = self._container.grid(self._nadir, grid_name)
        return self._grids[grid_name]

    def _sun_elevation(self, grid_name: str) -> LibraryRaster:
        """Return the sun's elevation at each pixel of the optical bands, in degrees."""
        if self._elevation is None:
            zenith = self._container.at_pixels("solar_zenith_tn", self._grid(grid_name))
            self._elevation = replace(zenith, fetch=lambda window: 90 - zenith.fetch(window))
        return self._elevation


def _masked(band: Band, flags: LibraryRaster, bits: int) -> Band:
    """Return a band with no data wherever `flags` has any of `bits`."""
    assert isinstance(band.raster, LibraryRaster)
    if band.stored_nodata:
        fill = band.stored_nodata[0]
    elif band.raster.dtype.kind == "f":
        fill = np.nan
    else:
        raise InputError(f"{band.raster.name} has no _FillValue")
    return replace(band, raster=band.raster.masked_by(flags, bits, fill))


def _nadir_swath(container: SlstrContainer) -> Swath:
    """Read where the 1 km pixels of the nadir view are."""
    has_original_names = container.offers("latitude_in")  # SNAP may have renamed them
    lat_name, lon_name = ("latitude_in", "longitude_in") if has_original_names else ("lat", "lon")
    lat = container.file_of(lat_name).values(lat_name)
    lon = container.file_of(lon_name).values(lon_name)
    lon.check_shape(lat.shape)
    swath = Swath.of(lat.read_all(), lon.read_all())
    # Smoothing separates pixels that share a position, and a decimated export has none of those.
    if swath.pixel_size < _DECIMATED_PIXEL:
        swath = Swath.of(_smoothed(swath.lat), _smoothed(swath.lon))
    return swath


def _smoothed(degrees: Floats) -> Floats:
    """Return the running mean of latitudes or longitudes, over 5 by 5 pixels.

    The product places a pixel where it was measured, and a cosmetically filled one on top of its
    neighbour. The mean gives every pixel an area, and still keeps the terrain correction.
    """
    smoothed_down = _smoothed_down_columns(degrees)
    return _smoothed_down_columns(smoothed_down.T).T


def _smoothed_down_columns(degrees: Floats) -> Floats:
    """Return the running mean along the first axis.

    Neighbours count in opposite pairs, so that edges and gaps shift nothing.
    """
    shift = np.zeros_like(degrees)
    for distance in range(1, _SMOOTHING_REACH + 1):
        above = degrees[: -2 * distance]
        centre = degrees[distance:-distance]
        below = degrees[2 * distance :]
        bend = below + above - 2 * centre
        bend -= 360 * np.round(bend / 360)  # the short way across the antimeridian
        shift[distance:-distance] += np.nan_to_num(bend)
    return degrees + shift / (2 * _SMOOTHING_REACH + 1)
