"""The standard Landsat chain in float64, from the files and the published formulas alone."""

import re
from datetime import date

import numpy as np
import pyproj
import rasterio
from scipy import ndimage

from tests import oracle

ROLES = ("blue", "green", "red", "nir", "swir1", "swir2")
TAU = dict(zip(ROLES, (0.70, 0.78, 0.85, 0.91, 0.95, 0.97), strict=True))
IRRADIANCE = {5: (1944, 1759, 1490, 1033, 209.6, 82.24), 7: (2036, 1856, 1525, 1071, 221.6, 81.36)}
CELSIUS = [15, 8, -1, -6, -13, -24, -34, -41, -50, -57]


def shifted(values, rows, cols, fill):
    """Each pixel gets the value that lies `rows` down and `cols` right of it."""
    far = max(abs(rows), abs(cols))
    height, width = values.shape
    return np.pad(values, far, constant_values=fill)[far + rows :, far + cols :][:height, :width]


def large_groups(marks):
    groups = ndimage.label(marks, np.ones((3, 3)))[0]
    return marks & (np.bincount(groups.ravel())[groups] >= 3)


def shadow_zone(cloud, bt, elevation, azimuth, straight=False):
    """On 30 m pixels. The ray is rounded to pixels by strides of 64, 8 and 1, unless `straight`."""
    towards = np.array([-np.cos(np.radians(azimuth)), np.sin(np.radians(azimuth))])
    step = towards / abs(towards).max()
    height = np.interp(273.15 - bt, -np.array(CELSIUS), 1250.0 * np.arange(10))
    steps = np.where(cloud, height / np.tan(np.radians(elevation)) / (30 * np.hypot(*step)), -1)
    zone = np.zeros_like(cloud)
    for k in range(int(np.nanmax(steps)) + 1):
        parts = [k] if straight else [k & ~63, k & 56, k & 7]
        rows, cols = sum(np.rint(part * step) for part in parts).astype(int)
        zone |= shifted(steps >= k, rows, cols, False)
    return zone


def slope_and_aspect(dem, pixel=30):
    """Horn's method, in degrees; NaN at the edges."""

    def z(rows, cols):
        return shifted(dem, rows, cols, np.nan)

    east = sum(w * (z(n, 1) - z(n, -1)) for n, w in ((-1, 1), (0, 2), (1, 1))) / (8 * pixel)
    north = sum(w * (z(-1, n) - z(1, n)) for n, w in ((-1, 1), (0, 2), (1, 1))) / (8 * pixel)
    return np.degrees(np.arctan(np.hypot(east, north))), np.degrees(np.arctan2(-east, -north)) % 360


def illumination(slope, aspect, elevation, azimuth):
    slope, zenith, apart = np.radians([slope, 0 * slope + 90 - elevation, azimuth - aspect])
    return np.cos(zenith) * np.cos(slope) + np.sin(zenith) * np.sin(slope) * np.cos(apart)


class Chain(oracle.Landsat):
    def __init__(self, mtl):
        super().__init__(mtl)
        self.day = date.fromisoformat(re.search(r"DATE_ACQUIRED = (\S+)", self.text)[1])
        self.numbers = dict(zip(ROLES, "234567" if self.satellite >= 8 else "123457", strict=True))
        self.thermal = {7: "6_VCID_1", 5: "6"}.get(self.satellite, "10")
        with rasterio.open(f"{self.stem}B4.TIF") as file:
            centre = file.transform @ (file.width / 2, file.height / 2)
            projection = pyproj.Proj(file.crs.to_wkt())
        lon, self.latitude = projection(*centre, inverse=True)
        self.elevation = self["SUN_ELEVATION"]
        turn = projection.get_factors(lon, self.latitude).meridian_convergence
        self.azimuth = self["SUN_AZIMUTH"] - turn  # from the grid's north
        self.toa = {role: self._toa(role) for role in ROLES}
        self.bt = self.brightness(self.thermal)

    def _toa(self, role):
        band, sine = self.numbers[role], np.sin(np.radians(self["SUN_ELEVATION"]))
        if gain := self[f"REFLECTANCE_MULT_BAND_{band}"]:
            return (self.counts(f"B{band}") * gain + self[f"REFLECTANCE_ADD_BAND_{band}"]) / sine
        angle = (self.day.timetuple().tm_yday - 93.5) / (365 + (self.day.year % 4 == 0))
        distance = 1 + 0.01674 * np.sin(2 * np.pi * angle)
        sunlight = IRRADIANCE[self.satellite][ROLES.index(role)] * sine
        return np.pi * self.radiance(band) * distance**2 / sunlight

    def ground(self, role):
        seen = np.sort(self.toa[role][np.isfinite(self.toa[role])])
        return (self.toa[role] - seen[max(int(np.ceil(1e-4 * seen.size)), 1) - 1]) / TAU[role]

    def masks(self, reference):
        blue, green, _, nir, swir1, _ = self.toa.values()
        water = (nir < 0.15) & (swir1 < 0.15)
        snow = ((green - swir1) / (green + swir1) > 0.4) & (nir > 0.11) & ~water
        season = np.cos(2 * np.pi * (self.day.timetuple().tm_yday - 196) / 365.25)
        cold = self.bt < 281 + 9 * season * np.sign(self.latitude)
        cloud = large_groups((blue - reference > 0.08) & cold & ~snow)
        zone = shadow_zone(cloud, self.bt, self.elevation, self.azimuth)
        dim = (swir1 < 0.125) & ~(water | snow | cloud)
        return {
            "water": water,
            "snow": snow,
            "cloud": cloud,
            "shadow": dim & zone,
            "shadow_high": dim & zone & (swir1 < 0.07),
            "shadow_medium": dim & zone & (swir1 >= 0.07) & (swir1 < 0.1),
            "dark": dim & ~zone,
        }

    def lst(self, masks, vapour):
        """Also whether NDVI is too near the jump in emissivity to compare."""
        red = self.ground("red")
        index = oracle.ndvi(red, self.ground("nir"))
        emissivity = oracle.emissivities(self.satellite, index, red)[0]
        emissivity = np.select([masks["water"], masks["snow"]], [0.99, 0.98], emissivity)
        radiance = self.radiance(self.thermal)
        lst = oracle.single_channel(self.satellite, radiance, self.bt, emissivity, vapour)
        return lst, abs(index - 0.2) < 1e-5
