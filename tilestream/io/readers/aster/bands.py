"""ASTER L1T and L1B, in HDF-EOS 2 (HDF4)."""

import math
import re
from datetime import date, datetime
from functools import cached_property, partial

import numpy as np

from tilestream.geometry import sun
from tilestream.io.formats.hdf4 import Hdf
from tilestream.io.readers.band_roles import gather
from tilestream.io.readers.solar_correction import require_daylight
from tilestream.model.errors import InputError
from tilestream.model.grid import Grid, Shape, parse_crs
from tilestream.model.scene import Band, Scene, is_thermal
from tilestream.model.sensor import SensorBand, load_sensor
from tilestream.model.swath import Geometry, Swath
from tilestream.model.units import RADIANCE

SWIR_FAILED = date(2008, 4, 1)
POLAR_RATIO_SQUARED = 0.99330562  # (b / a)^2 of WGS 84


class _Granule:
    def __init__(self, hdf: Hdf) -> None:
        self.file, self.metadata, self.plane = hdf.file, hdf.metadata, hdf.plane
        self.level = re.sub(r"[\W_]", "", self.metadata.get("SHORTNAME", ""))
        self._grids: dict[Shape, Geometry] = {}

    def numbers(self, key: str, count: int = 1) -> list[float]:
        try:
            found = [float(part) for part in self.metadata[key].strip("()").split(",")]
        except (KeyError, ValueError):
            found = []
        if len(found) != count or not np.isfinite(found).all():
            raise InputError(f"{self.file.label} has no valid {key} in its metadata")
        return found

    def start(self) -> datetime:
        day, time = (
            re.sub(r"\D", "", self.metadata.get(key, "")) for key in ("CALENDARDATE", "TIMEOFDAY")
        )
        try:
            return datetime.strptime(day + time[:6], "%Y%m%d%H%M%S")
        except ValueError:
            raise InputError(f"{self.file.label} has no valid CALENDARDATE and TIMEOFDAY") from None

    def grid(self, shape: Shape) -> Geometry:
        if shape not in self._grids:
            self._grids[shape] = self._utm(shape) if self.level == "ASTL1T" else self._swath(shape)
        return self._grids[shape]

    def _utm(self, shape: Shape) -> Grid:
        """The stated corners are the centres of the corner pixels of every band."""
        (north, west), (south, east) = (self.numbers(k, 2) for k in ("UPPERLEFTM", "LOWERRIGHTM"))
        zone = int(self.numbers("UTMZONENUMBER")[0])
        side = round((east - west) / max(shape[1] - 1, 1))
        if side not in (15, 30, 90) or round((north - south) / max(shape[0] - 1, 1)) != side:
            raise InputError(f"the corners of {self.file.label} do not fit its images")
        if not 1 <= abs(zone) <= 60:
            raise InputError(f"{self.file.label} has UTMZONENUMBER {zone}, which is no zone")
        southern = north < 0 or (zone < 0 and north > 1e6)
        north += 1e7 * (north < 0)  # southern scenes count down from the equator
        crs = parse_crs(f"EPSG:{(32700 if southern else 32600) + abs(zone)}").to_wkt()
        return Grid(crs, (side, 0.0, west - side / 2, 0.0, -side, north + side / 2), shape)

    @cached_property
    def _lattice(self) -> Swath:
        geocentric, lon = self.plane("Latitude"), self.plane("Longitude")
        lon.check_shape(geocentric.shape)
        lat = np.arctan(np.tan(np.radians(geocentric.whole())) / POLAR_RATIO_SQUARED)
        return Swath.of(np.degrees(lat), lon.whole())

    def _swath(self, shape: Shape) -> Swath:
        """The lattice runs from the centre of the first pixel to that of one beyond the last."""
        down, across = ((n - 1) / size for n, size in zip(self._lattice.shape, shape, strict=True))
        return self._lattice.regridded(shape, (down, across), (0.5 - down / 2, 0.5 - across / 2))


def open_aster(hdf: Hdf) -> Scene:
    granule, file = _Granule(hdf), hdf.file
    if granule.level not in ("ASTL1T", "ASTL1B"):
        kind = granule.metadata.get("SHORTNAME", "an HDF4 file that names no product")
        raise InputError(f"{file.label} is {kind}, not ASTER L1T or L1B, nor MODIS")
    name, start = file.path.stem, granule.start()
    azimuth, elevation = granule.numbers("SOLARDIRECTION", 2)

    def band(role: str, standard: SensorBand) -> Band:
        gain = 1.0
        if standard.irradiance:
            require_daylight(name, role, elevation)
            sunlight = standard.irradiance * math.sin(math.radians(elevation))
            gain = math.pi * sun.distance(start.date()) ** 2 / sunlight
        plane, key = granule.plane(f"ImageData{standard.name}"), f"INCL{standard.name}"
        # Optical gains are switched from scene to scene, so only thermal ones have a standard.
        stated = key in granule.metadata or not standard.scale
        gain *= granule.numbers(key)[0] if stated else standard.scale or 0
        if not gain > 0:
            raise InputError(f"{role} of {name} is not calibrated: {key} is not positive")
        units, highest = (RADIANCE, 4095) if is_thermal(role) else ("1", 255)
        grid = granule.grid(plane.shape)
        return Band(plane, grid, gain, -gain, (0,), units, highest, (0, highest))

    standards, warnings = load_sensor("aster").bands, []
    # Thermal bands first: a store frames its other swaths on the first, which is read whole.
    held = [r for r, b in standards.items() if f"ImageData{b.name}" in hdf.images]
    held.sort(key=lambda role: not is_thermal(role))
    if "swir1" in held and start.date() >= SWIR_FAILED:
        held.remove("swir1")
        warnings.append("swir1 is left out, since ASTER's SWIR detectors failed in April 2008")
    bands, unusable = gather({role: partial(band, role, standards[role]) for role in held})
    if not bands:
        raise InputError(next(iter(unusable.values()), f"{file.label} holds no image"))
    constants = {"sun_elevation": elevation, "sun_azimuth": azimuth}
    when = f"{start.isoformat()}Z"
    return Scene(name, "aster", when, bands, unusable, constants, warnings=tuple(warnings))
