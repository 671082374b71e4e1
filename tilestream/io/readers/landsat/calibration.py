"""What a Landsat scene's counts mean: from its MTL, or else from the sensor's standard values."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date

from tilestream.geometry import sun
from tilestream.io.readers.landsat.mtl import Mtl
from tilestream.model.errors import InputError
from tilestream.model.scene import Band, is_thermal
from tilestream.model.sensor import Sensor, SensorBand
from tilestream.model.units import RADIANCE

SURFACE_REFLECTANCE = (2.75e-5, -0.2)
SURFACE_TEMPERATURE_GAIN = 0.00341802
LEVEL_2_FILL = -9999


@dataclass(frozen=True)
class Level2Layer:
    suffix: str
    key: str
    scale: float
    units: str


LEVEL_2 = {
    "tir1": Level2Layer("ST_TRAD", "THERMAL_RADIANCE", 1e-3, RADIANCE),
    "upwelling_tir1": Level2Layer("ST_URAD", "UPWELL_RADIANCE", 1e-3, RADIANCE),
    "downwelling_tir1": Level2Layer("ST_DRAD", "DOWNWELL_RADIANCE", 1e-3, RADIANCE),
    "transmittance_tir1": Level2Layer("ST_ATRAN", "ATMOSPHERIC_TRANSMITTANCE", 1e-4, "1"),
    "emissivity_tir1": Level2Layer("ST_EMIS", "EMISSIVITY", 1e-4, "1"),
}


@dataclass(frozen=True)
class Acquisition:
    id: str
    sensor: Sensor
    day: date
    time: str
    level_2: bool
    flag_scheme: str
    mtl: Mtl | None
    sun_elevation: float | None = None

    def number(self, key: str) -> float | None:
        return self.mtl.number(key) if self.mtl else None

    def key(self, role: str) -> str:
        """How the MTL ends the keys of a band: `BAND_6_VCID_1`."""
        return f"BAND_{(self.sensor.bands[role].name or '')[1:]}"


def calibrate(scene: Acquisition, role: str, band: Band) -> Band:
    """`band`, a file of counts, with their meaning."""
    if role == "qa":
        return replace(band, flag_scheme=scene.flag_scheme)
    if role not in scene.sensor.bands and not (scene.level_2 and role in LEVEL_2):
        return band
    _check_counts(scene, band)
    if scene.sensor.name == "landsat-7" and re.search(
        r"(VCID_2|_B62)[^/]*$", band.raster.name, re.I
    ):
        high_gain = SensorBand(name="B6_VCID_2")
        scene = replace(scene, sensor=scene.sensor.model_copy(update={"bands": {role: high_gain}}))
    constants = {}
    if is_thermal(role):
        stated = {k: scene.number(f"{k.upper()}_CONSTANT_{scene.key(role)}") for k in ("k1", "k2")}
        constants = {name: value for name, value in stated.items() if value}
    band = replace(band, constants=constants)
    if scene.level_2 and (layer := LEVEL_2.get(role)):
        if band.raster.dtype == "u2":  # the layers are signed; ST_B10 is not
            return replace(band, is_corrected=True)
        nodata = (LEVEL_2_FILL, *band.nodata)
        return replace(band, scale=layer.scale, offset=0.0, units=layer.units, nodata=nodata)

    scale, offset = _radiance(scene, role) if is_thermal(role) else _reflectance(scene, role)
    if not scale > 0:
        raise InputError(f"{role} of {scene.id} is not calibrated: its gain is {scale:g}")
    highest = scene.number(f"QUANTIZE_CAL_MAX_{scene.key(role)}")
    if scene.sensor.name == "landsat-5" and not scene.level_2:
        with suppress(InputError, ZeroDivisionError):  # only old products' recalibration needs it
            band = replace(
                band,
                constants=constants | {"counts_per_radiance": abs(1 / _radiance(scene, role)[0])},
            )
    return replace(
        band,
        scale=scale,
        offset=offset,
        units=RADIANCE if is_thermal(role) else "1",
        nodata=(0, *band.nodata),
        saturation=65535 if scene.level_2 else highest,
        stored_range=(0, 65535 if scene.level_2 else highest or math.inf),
    )


def _check_counts(scene: Acquisition, band: Band) -> None:
    """GIS software may have saved a band in another type, which is fine, or rescaled it."""
    dtype = band.raster.dtype
    wide = scene.level_2 or scene.sensor.name in ("landsat-8", "landsat-9")
    rescaled = dtype.itemsize == 1 and wide
    if dtype.kind == "f":
        values = replace(band, scale=1.0, offset=0.0).sample()
        rescaled = bool((values % 1).any() and values.max() < 1000)
    if rescaled:
        raise InputError(
            f"{band.raster.name} does not hold the original counts; download it again, or say "
            "what it holds with --band ROLE=FILE,scale=...,units=..."
        )


def _pair(scene: Acquisition, quantity: str, role: str) -> tuple[float, float] | None:
    scale, offset = (scene.number(f"{quantity}_{k}_{scene.key(role)}") for k in ("MULT", "ADD"))
    return None if scale is None or offset is None else (scale, offset)


def _radiance(scene: Acquisition, role: str) -> tuple[float, float]:
    stated = _pair(scene, "RADIANCE", role)
    keys = ("RADIANCE_MINIMUM", "RADIANCE_MAXIMUM", "QUANTIZE_CAL_MIN", "QUANTIZE_CAL_MAX")
    limits = [v for key in keys if (v := scene.number(f"{key}_{scene.key(role)}")) is not None]
    if len(limits) == 4 and limits[3] > limits[2]:
        low, high, first, last = limits
        scale = (high - low) / (last - first)
        # Old files round the gain to three decimals, which is 0.4 K in Landsat 5's band 6.
        if stated is None or (stated[0] != 0 and stated[0] == round(scale, 3)):
            return scale, low - scale * first
    return stated or _standard(scene, role)


def _reflectance(scene: Acquisition, role: str) -> tuple[float, float]:
    stated = _pair(scene, "REFLECTANCE", role)
    if scene.level_2:
        return stated or SURFACE_REFLECTANCE
    if stated is None and (irradiance := scene.sensor.bands[role].irradiance):
        distance = scene.number("EARTH_SUN_DISTANCE") or sun.distance(scene.day)
        factor = math.pi * distance**2 / irradiance
        scale, offset = _radiance(scene, role)
        stated = scale * factor, offset * factor
    scale, offset = stated or _standard(scene, role)
    if scene.sun_elevation is None or scene.sun_elevation > 90:
        raise InputError(f"{scene.id} has no valid SUN_ELEVATION, which reflectance needs")
    if scene.sun_elevation <= 0:
        raise InputError(
            f"{scene.id} was taken at night, so it has no {role} reflectance; "
            "try --outputs lst,quality --set emissivity=..."
        )
    sine = math.sin(math.radians(scene.sun_elevation))
    return scale / sine, offset / sine


def _standard(scene: Acquisition, role: str) -> tuple[float, float]:
    band = scene.sensor.bands[role]
    if scene.mtl:
        raise InputError(f"{scene.mtl.name} has no gain and offset for {scene.key(role)}")
    if band.scale is None:
        raise InputError(
            f"{scene.id} has no MTL file, and the gain of {scene.sensor.name}'s {role} band "
            "changes from scene to scene; put the MTL beside the bands"
        )
    return band.scale, band.offset


def is_surface_temperature(band: Band) -> bool:
    named = re.search(r"(?<![a-z0-9])ST_B(6|10)(?![0-9])[^/]*$", band.raster.name, re.I)
    return (
        band.is_corrected
        or bool(named)
        or math.isclose(band.scale, SURFACE_TEMPERATURE_GAIN, rel_tol=1e-5)
    )
