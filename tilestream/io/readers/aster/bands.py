"""Opens ASTER L1T and L1B, which are HDF-EOS 2 (HDF4) files, and calibrates their bands."""

import math
import re
from datetime import date, datetime
from functools import cached_property, partial

import numpy as np

from tilestream.geometry import sun
from tilestream.io.formats.hdf.hdf4 import Hdf
from tilestream.io.readers.bands.roles import open_bands
from tilestream.io.readers.bands.solar_correction import require_daylight
from tilestream.model.errors import InputError
from tilestream.model.grid import Grid, Shape, parse_crs
from tilestream.model.scene import Band, Scene, is_thermal
from tilestream.model.sensor import SensorBand, load_sensor
from tilestream.model.swath import Geometry, Swath
from tilestream.model.units import RADIANCE

SWIR_FAILED = date(2008, 4, 1)
POLAR_RATIO_SQUARED = 0.99330562  # (b / a)^2 of WGS 84
PIXEL_SIZES = (15, 30, 90)  # m: visible and near infrared, shortwave infrared, and thermal
HIGHEST_OPTICAL_COUNT = 255
HIGHEST_THERMAL_COUNT = 4095

# The EPSG code of a UTM zone is one of these plus its number.
_UTM_NORTH = 32600
_UTM_SOUTH = 32700
_FALSE_NORTHING = 1e7  # m, of the southern zones
# UTM ends at 80 degrees south, where a northing that includes the false northing is 1.1e6 m.
_LOWEST_SOUTHERN_NORTHING = 1e6  # m


def open_aster(hdf: Hdf) -> Scene:
    """Open an HDF4 file as an ASTER scene, whose id is the name of the file."""
    granule = _AsterGranule(hdf)
    sensor_bands = load_sensor("aster").bands
    roles = [role for role, band in sensor_bands.items() if _image_name(band) in hdf.images]
    # Thermal bands first: a reader of a scene store derives its other swaths from the first, whose
    # coordinates it reads whole, and the thermal swath is the smallest.
    roles.sort(key=lambda role: not is_thermal(role))

    warnings = []
    if "swir1" in roles and granule.start.date() >= SWIR_FAILED:
        roles.remove("swir1")
        warnings.append("swir1 is left out, since ASTER's SWIR detectors failed in April 2008")

    openers = {role: partial(granule.band, role, sensor_bands[role]) for role in roles}
    bands, unusable = open_bands(openers)
    if not bands:
        reasons = list(unusable.values())
        raise InputError(reasons[0] if reasons else f"{hdf.file.label} holds no image")
    return Scene(
        granule.id,
        "aster",
        f"{granule.start.isoformat()}Z",
        bands,
        unusable=unusable,
        constants={"sun_elevation": granule.sun_elevation, "sun_azimuth": granule.sun_azimuth},
        warnings=tuple(warnings),
    )


def _image_name(band: SensorBand) -> str:
    return f"ImageData{band.name}"


class _AsterGranule:
    """One ASTER file: its time and its sun, and the gains and grids of its images."""

    def __init__(self, hdf: Hdf) -> None:
        self._hdf = hdf
        self._label = hdf.file.label
        self._grids: dict[Shape, Geometry] = {}
        self._level = re.sub(r"[\W_]", "", hdf.metadata.get("SHORTNAME", ""))
        if self._level not in ("ASTL1T", "ASTL1B"):
            product = hdf.metadata.get("SHORTNAME", "an HDF4 file that names no product")
            raise InputError(f"{self._label} is {product}, not ASTER L1T or L1B, nor MODIS")
        self.id = hdf.file.path.stem
        self.start = self._start_time()
        self.sun_azimuth, self.sun_elevation = self._numbers("SOLARDIRECTION", count=2)

    def band(self, role: str, standard: SensorBand) -> Band:
        """Open a thermal band as radiance, or an optical one as top-of-atmosphere reflectance.

        Either is a gain times (count - 1). A count of 0 is no data. `standard` is what the
        sensor's file says of the band.
        """
        gain = 1.0
        if standard.irradiance:  # an optical band, whose radiance is converted to reflectance
            require_daylight(self.id, role, self.sun_elevation)
            sunlight = standard.irradiance * math.sin(math.radians(self.sun_elevation))
            gain = math.pi * sun.distance(self.start.date()) ** 2 / sunlight
        raster = self._hdf.raster(_image_name(standard))

        # Optical gains are switched from scene to scene, so only thermal ones have a standard.
        gain_key = f"INCL{standard.name}"
        if standard.scale and gain_key not in self._hdf.metadata:
            gain *= standard.scale
        else:
            gain *= self._numbers(gain_key)[0]
        if not gain > 0:
            raise InputError(f"{role} of {self.id} is not calibrated: {gain_key} is not positive")

        highest_count = HIGHEST_THERMAL_COUNT if is_thermal(role) else HIGHEST_OPTICAL_COUNT
        return Band(
            raster,
            self._grid(raster.shape),
            scale=gain,
            offset=-gain,
            nodata=(0,),
            units=RADIANCE if is_thermal(role) else "1",
            saturation=highest_count,
            stored_range=(0, highest_count),
        )

    def _numbers(self, key: str, count: int = 1) -> list[float]:
        """Return a value of the metadata, such as `(151.2, 60.4)`, as `count` finite numbers."""
        try:
            numbers = [float(part) for part in self._hdf.metadata[key].strip("()").split(",")]
        except (KeyError, ValueError):
            numbers = []
        if len(numbers) != count or not np.isfinite(numbers).all():
            raise InputError(f"{self._label} has no valid {key} in its metadata")
        return numbers

    def _start_time(self) -> datetime:
        """Return when the scene was taken, to the second, whatever stands between the digits."""
        day = re.sub(r"\D", "", self._hdf.metadata.get("CALENDARDATE", ""))
        time = re.sub(r"\D", "", self._hdf.metadata.get("TIMEOFDAY", ""))
        try:
            return datetime.strptime(day + time[:6], "%Y%m%d%H%M%S")
        except ValueError:
            raise InputError(f"{self._label} has no valid CALENDARDATE and TIMEOFDAY") from None

    def _grid(self, shape: Shape) -> Geometry:
        """Return where the pixels of an image are. Images of one shape share the result."""
        if shape not in self._grids:
            is_projected = self._level == "ASTL1T"
            self._grids[shape] = self._utm_grid(shape) if is_projected else self._swath(shape)
        return self._grids[shape]

    def _utm_grid(self, shape: Shape) -> Grid:
        """Return the grid of an L1T image.

        The corners that the file states are the centres of the corner pixels of every band.
        """
        north, west = self._numbers("UPPERLEFTM", count=2)
        south, east = self._numbers("LOWERRIGHTM", count=2)
        zone = int(self._numbers("UTMZONENUMBER")[0])

        height, width = shape
        pixel_width = round((east - west) / max(width - 1, 1))
        pixel_height = round((north - south) / max(height - 1, 1))
        if pixel_width not in PIXEL_SIZES or pixel_height != pixel_width:
            raise InputError(f"the corners of {self._label} do not fit its images")
        if not 1 <= abs(zone) <= 60:
            raise InputError(f"{self._label} has UTMZONENUMBER {zone}, which is no zone")

        # A file marks a southern scene in one of two ways: by a negative northing, or by a negative
        # zone with a northing that includes the false northing. A northing too small to include it
        # lies north of the equator, whatever the zone's sign.
        includes_false_northing = zone < 0 and north > _LOWEST_SOUTHERN_NORTHING
        is_southern = north < 0 or includes_false_northing
        if north < 0:
            north += _FALSE_NORTHING
        epsg = (_UTM_SOUTH if is_southern else _UTM_NORTH) + abs(zone)
        left = west - pixel_width / 2
        top = north + pixel_height / 2
        transform = (pixel_width, 0.0, left, 0.0, -pixel_height, top)
        return Grid(parse_crs(f"EPSG:{epsg}").to_wkt(), transform, shape)

    @cached_property
    def _lattice(self) -> Swath:
        """The coarse lattice of tie points in an L1B file, which stores geocentric latitudes."""
        geocentric_lat = self._hdf.raster("Latitude")
        lon = self._hdf.raster("Longitude")
        lon.check_shape(geocentric_lat.shape)
        tangent = np.tan(np.radians(geocentric_lat.read_all())) / POLAR_RATIO_SQUARED
        geodetic_lat = np.degrees(np.arctan(tangent))
        return Swath.of(geodetic_lat, lon.read_all())

    def _swath(self, shape: Shape) -> Swath:
        """Return the swath of an L1B image.

        The lattice runs from the centre of the first pixel to that of one beyond the last.
        """
        height, width = shape
        lattice_height, lattice_width = self._lattice.shape
        row_step = (lattice_height - 1) / height
        col_step = (lattice_width - 1) / width
        corner = (0.5 - row_step / 2, 0.5 - col_step / 2)
        return self._lattice.regridded(shape, (row_step, col_step), corner)
