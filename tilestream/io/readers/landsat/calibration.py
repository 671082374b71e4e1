"""What a Landsat scene's counts mean: from its MTL, or else from the sensor's standard values."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

from tilestream.geometry import sun
from tilestream.io.readers.landsat.acquisition import Acquisition
from tilestream.model.errors import InputError
from tilestream.model.scene import Band, is_thermal
from tilestream.model.sensor import SensorBand
from tilestream.model.units import RADIANCE


class Rescaling(NamedTuple):
    """What turns a count into a value, which is count * scale + offset."""

    scale: float
    offset: float


# These are the same in every Level-2 product.
SURFACE_REFLECTANCE = Rescaling(2.75e-5, -0.2)
SURFACE_TEMPERATURE_GAIN = 0.00341802  # K for each count
SURFACE_TEMPERATURE_OFFSET = 149.0  # K
LEVEL_2_FILL = -9999  # of the layers below
LEVEL_2_HIGHEST_COUNT = 65535  # of the reflectances

_HIGHEST_PHYSICAL_VALUE = 1000  # more than any reflectance, radiance or temperature in a scene


@dataclass(frozen=True)
class Level2Layer:
    """One of the images from which a Level-2 product's surface temperature was computed."""

    suffix: str  # how its file's name ends
    key: str  # the MTL lists its file under FILE_NAME_ and this
    scale: float
    units: str


LEVEL_2_LAYERS = {
    "tir1": Level2Layer("ST_TRAD", "THERMAL_RADIANCE", 1e-3, RADIANCE),
    "upwelling_tir1": Level2Layer("ST_URAD", "UPWELL_RADIANCE", 1e-3, RADIANCE),
    "downwelling_tir1": Level2Layer("ST_DRAD", "DOWNWELL_RADIANCE", 1e-3, RADIANCE),
    "transmittance_tir1": Level2Layer("ST_ATRAN", "ATMOSPHERIC_TRANSMITTANCE", 1e-4, "1"),
    "emissivity_tir1": Level2Layer("ST_EMIS", "EMISSIVITY", 1e-4, "1"),
}

# What the last part of a raster's name has if it is the high gain of ETM+'s thermal band.
_HIGH_GAIN_NAME = r"(VCID_2|_B62)[^/]*$"


def calibrate(scene: Acquisition, role: str, band: Band) -> Band:
    """Return a band of counts with the scale, units and limits that the scene has for its role.

    Optical bands become reflectance, and thermal bands radiance. A band whose role is not one of
    Landsat's is returned as it is.
    """
    if role == "qa":
        return replace(band, flag_scheme=scene.flag_scheme)
    if role == "lst" and scene.level_2:
        _check_counts(scene, band)
        return replace(
            band,
            scale=SURFACE_TEMPERATURE_GAIN,
            offset=SURFACE_TEMPERATURE_OFFSET,
            units="K",
            nodata=(0, *band.nodata),
            is_corrected=True,
        )
    layer = LEVEL_2_LAYERS.get(role) if scene.level_2 else None
    if role not in scene.sensor.bands and layer is None:
        return band
    _check_counts(scene, band)
    if scene.sensor.name == "landsat-7" and re.search(_HIGH_GAIN_NAME, band.raster.name, re.I):
        scene = _with_high_gain(scene, role)

    constants = _stated_planck_constants(scene, role) if is_thermal(role) else {}
    if layer is not None:
        return _as_level_2_layer(replace(band, constants=constants), layer)

    scale, offset = _radiance(scene, role) if is_thermal(role) else _reflectance(scene, role)
    if not scale > 0:
        raise InputError(f"{role} of {scene.id} is not calibrated: its gain is {scale:g}")
    highest_count = scene.number(f"QUANTIZE_CAL_MAX_{scene.band_key(role)}")
    if scene.level_2:
        highest_count = LEVEL_2_HIGHEST_COUNT
    elif scene.sensor.name == "landsat-5":
        # Only the recalibration of old products uses this constant, so a band may go without it.
        with suppress(InputError, ZeroDivisionError):
            constants["counts_per_radiance"] = abs(1 / _radiance(scene, role).scale)
    return replace(
        band,
        scale=scale,
        offset=offset,
        units=RADIANCE if is_thermal(role) else "1",
        nodata=(0, *band.nodata),
        saturation=highest_count,
        stored_range=(0, highest_count or math.inf),
        constants=constants,
    )


def _check_counts(scene: Acquisition, band: Band) -> None:
    """Refuse a band that GIS software has rescaled. One that it saved in another type is fine."""
    dtype = band.raster.dtype
    if dtype.kind == "f":
        # Small values with fractions are reflectances, radiances or temperatures.
        values = replace(band, scale=1.0, offset=0.0).sample()
        has_fractions = (values % 1).any()
        is_rescaled = bool(has_fractions and values.max() < _HIGHEST_PHYSICAL_VALUE)
    else:
        # Bytes in place of 16-bit counts have been stretched for display.
        has_16_bit_counts = scene.level_2 or scene.sensor.name in ("landsat-8", "landsat-9")
        is_rescaled = has_16_bit_counts and dtype.itemsize == 1
    if is_rescaled:
        raise InputError(
            f"{band.raster.name} does not hold the original counts; download it again, or say "
            "what it holds with --band ROLE=FILE,scale=...,units=..."
        )


def _with_high_gain(scene: Acquisition, role: str) -> Acquisition:
    """Return an ETM+ scene in which a role is looked up as the high-gain thermal band."""
    sensor = scene.sensor.model_copy(update={"bands": {role: SensorBand(name="B6_VCID_2")}})
    return replace(scene, sensor=sensor)


def _stated_planck_constants(scene: Acquisition, role: str) -> dict[str, float]:
    """Return those of a thermal band's K1 and K2 that the MTL states."""
    constants = {}
    for name in ("k1", "k2"):
        value = scene.number(f"{name.upper()}_CONSTANT_{scene.band_key(role)}")
        if value:
            constants[name] = value
    return constants


def _as_level_2_layer(band: Band, layer: Level2Layer) -> Band:
    """Give a band a layer's scale and units, unless it is the surface temperature in its place."""
    if band.raster.dtype == "u2":  # the layers are signed; ST_B10 is not
        return replace(band, is_corrected=True)
    nodata = (LEVEL_2_FILL, *band.nodata)
    return replace(band, scale=layer.scale, offset=0.0, units=layer.units, nodata=nodata)


def _radiance(scene: Acquisition, role: str) -> Rescaling:
    """Return the rescaling from a band's counts to radiance."""
    stated = _stated_rescaling(scene, "RADIANCE", role)
    from_limits = _rescaling_from_limits(scene, role)
    if from_limits is None:
        return stated or _standard_rescaling(scene, role)
    if stated is None:
        return from_limits
    # Old files round the gain to three decimals, which is 0.4 K in Landsat 5's band 6.
    is_rounded = stated.scale != 0 and stated.scale == round(from_limits.scale, 3)
    return from_limits if is_rounded else stated


def _reflectance(scene: Acquisition, role: str) -> Rescaling:
    """Return the rescaling from a band's counts to reflectance.

    That of Level 2 is at the surface. That of Level 1 is at the top of the atmosphere, and is
    corrected here for the sun's elevation.
    """
    rescaling = _stated_rescaling(scene, "REFLECTANCE", role)
    if scene.level_2:
        return rescaling or SURFACE_REFLECTANCE
    if rescaling is None:
        rescaling = _reflectance_from_radiance(scene, role) or _standard_rescaling(scene, role)

    if scene.sun_elevation is None or scene.sun_elevation > 90:
        raise InputError(f"{scene.id} has no valid SUN_ELEVATION, which reflectance needs")
    if scene.sun_elevation <= 0:
        raise InputError(
            f"{scene.id} was taken at night, so it has no {role} reflectance; "
            "try --outputs lst,quality --set emissivity=..."
        )
    sine = math.sin(math.radians(scene.sun_elevation))
    return Rescaling(rescaling.scale / sine, rescaling.offset / sine)


def _reflectance_from_radiance(scene: Acquisition, role: str) -> Rescaling | None:
    """Derive the reflectance gains that old metadata lacks; None if the band has no irradiance."""
    irradiance = scene.sensor.bands[role].irradiance
    if not irradiance:
        return None
    distance = scene.number("EARTH_SUN_DISTANCE") or sun.distance(scene.day)  # AU
    factor = math.pi * distance**2 / irradiance
    radiance = _radiance(scene, role)
    return Rescaling(radiance.scale * factor, radiance.offset * factor)


def _stated_rescaling(scene: Acquisition, quantity: str, role: str) -> Rescaling | None:
    """Return the MTL's gain and offset for "RADIANCE" or "REFLECTANCE", if it states both."""
    scale = scene.number(f"{quantity}_MULT_{scene.band_key(role)}")
    offset = scene.number(f"{quantity}_ADD_{scene.band_key(role)}")
    if scale is None or offset is None:
        return None
    return Rescaling(scale, offset)


def _rescaling_from_limits(scene: Acquisition, role: str) -> Rescaling | None:
    """Derive a rescaling from the radiances of the lowest and highest counts, if stated."""
    band_key = scene.band_key(role)
    min_radiance = scene.number(f"RADIANCE_MINIMUM_{band_key}")
    max_radiance = scene.number(f"RADIANCE_MAXIMUM_{band_key}")
    min_count = scene.number(f"QUANTIZE_CAL_MIN_{band_key}")
    max_count = scene.number(f"QUANTIZE_CAL_MAX_{band_key}")
    if min_radiance is None or max_radiance is None or min_count is None or max_count is None:
        return None
    if max_count <= min_count:
        return None
    scale = (max_radiance - min_radiance) / (max_count - min_count)
    return Rescaling(scale, min_radiance - scale * min_count)


def _standard_rescaling(scene: Acquisition, role: str) -> Rescaling:
    """Return the sensor's standard gain and offset, which only a scene without an MTL may use."""
    band = scene.sensor.bands[role]
    if scene.mtl:
        raise InputError(f"{scene.mtl.name} has no gain and offset for {scene.band_key(role)}")
    if band.scale is None:
        raise InputError(
            f"{scene.id} has no MTL file, and the gain of {scene.sensor.name}'s {role} band "
            "changes from scene to scene; put the MTL beside the bands"
        )
    return Rescaling(band.scale, band.offset)
