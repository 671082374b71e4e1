"""Gives the bands of a scene their roles, and adds what the sensor's file knows of each."""

import math
import os
import re
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from tilestream.io.readers.landsat.calibration import SURFACE_REFLECTANCE, is_surface_temperature
from tilestream.io.readers.open_raster import open_raster, split_options, with_options
from tilestream.io.storage.allowed_roots import OutsideError
from tilestream.io.storage.files import PathOrUrl, location_of
from tilestream.io.storage.locations import is_url
from tilestream.io.storage.remote import DeniedError
from tilestream.model.errors import InputError, unknown
from tilestream.model.overpass import overpass_from_id
from tilestream.model.recipe import NAME
from tilestream.model.scene import OPTICAL, Band, Scene, is_thermal
from tilestream.model.sensor import Sensor, planck_constants

BandOpener = Callable[[], Band]  # opens one band, or raises an InputError that says why it cannot


@dataclass
class OpenedScene:
    """A scene as its reader found it, with what is needed to apply the user's mapping of roles."""

    scene: Scene
    # The bands that a mapping may name, in lower case, whether or not they have a role.
    named: Mapping[str, BandOpener] = field(default_factory=dict)
    # Where a file that a mapping names is looked for first.
    folder: PathOrUrl | None = None
    # Takes a role and a band of counts, and applies what the scene's metadata has for that role.
    calibrate: Callable[[str, Band], Band] | None = None


def is_role(name: str) -> bool:
    """Return whether a name is a standard role, such as `red`, `tir1`, `tir1_oblique` or `qa`."""
    return name in OPTICAL or name == "qa" or is_thermal(name.removesuffix("_oblique"))


def open_bands(openers: Mapping[str, BandOpener]) -> tuple[dict[str, Band], dict[str, str]]:
    """Open the band of each role. Return those that open, and the reason why each other does not.

    A band that cannot be opened only matters if a recipe needs it, so it is no error here, unless
    it lies outside the allowed roots.
    """
    bands = {}
    unusable = {}
    for role, opener in openers.items():
        try:
            bands[role] = opener()
        except OutsideError:
            raise
        except InputError as error:
            unusable[role] = str(error)
    return bands, unusable


def map_role(
    scene: Scene,
    role: str,
    choice: Any,
    opened: OpenedScene,
    sensor: Sensor | None,
    stack: ExitStack,
) -> Scene:
    """Return the scene with one role given to the band that the user chose for it.

    `choice` is the name or number of a band of the scene, a file, or an xarray object. A text may
    end with options, as in `B4.tif,scale=1e-4`. None, or "none", removes the role.
    """
    if not re.fullmatch(NAME, role):
        raise InputError(f"{role!r} cannot be a band's role; use names such as red, nir, tir1, qa")
    bands = {other: band for other, band in scene.bands.items() if other != role}
    unusable = {other: reason for other, reason in scene.unusable.items() if other != role}

    # From here on, a number, a path and None are all handled as text.
    if isinstance(choice, int | os.PathLike | None):
        choice = str(choice)
    source, options = split_options(role, choice)
    if isinstance(source, str) and source.lower() == "none":
        scene_roles = (*scene.bands, *scene.unusable)
        if role not in scene_roles and not is_role(role):
            raise unknown("band", role, scene_roles)
        return replace(scene, bands=bands, unusable=unusable)

    band = _open_choice(role, choice, source, options, opened, stack)
    warnings = scene.warnings
    # A scale that the user gives is final. Otherwise counts get the gains in the scene's own
    # metadata or, failing that, the sensor's standard ones.
    if "scale" not in options:
        if opened.calibrate and _is_uncalibrated(band) and not band.flag_scheme:
            calibrated = opened.calibrate(role, band)
            band = replace(calibrated, constants={**calibrated.constants, **band.constants})
        else:
            band, gain_warnings = with_standard_gains(role, band, sensor)
            warnings += gain_warnings
    bands[role] = band

    # Any name may be a role, but one that is close to a standard role is probably mistyped.
    if not is_role(role):
        nearest = get_close_matches(role, (*OPTICAL, "tir1", "qa"), n=1)
        if nearest:
            warnings += (f"{role} is not a standard role; did you mean {nearest[0]}?",)
    return replace(scene, bands=bands, unusable=unusable, warnings=warnings)


def _open_choice(
    role: str,
    choice: Any,
    source: Any,
    options: Mapping[str, str],
    opened: OpenedScene,
    stack: ExitStack,
) -> Band:
    """Open a band of the scene, or else a file in the scene's folder, or else any other raster.

    `source` and `options` are the two parts of `choice`.
    """
    if not isinstance(source, str) or not source:
        return open_raster(role, choice, stack)

    opener = _find_named(opened.named, source.lower())
    if opener is not None:
        return with_options(opener(), options)

    location = _find_in_folder(opened.folder, source)
    if location:
        options_text = choice[len(source) :]
        return open_raster(role, location + options_text, stack)

    # It is neither a band nor a file, so the message suggests one of the scene's bands.
    if opened.named and not is_url(source) and not Path(source).exists():
        band_names = [name for name in opened.named if name]
        raise unknown(f"band or file for {role}", source, band_names)
    return open_raster(role, choice, stack)


def _find_named(named: Mapping[str, BandOpener], name: str) -> BandOpener | None:
    """Find the band with a name, or else the only one whose name ends with it: `b4`, `..._b4`."""
    if name in named:
        return named[name]
    longer_names = [other for other in named if other.endswith(f"_{name}")]
    return named[longer_names[0]] if len(longer_names) == 1 else None


def _find_in_folder(folder: PathOrUrl | None, name: str) -> str | None:
    """Return the location of a file that is named from the scene's folder, if it is there."""
    if not folder or is_url(name):
        return None
    # An absolute path names a local file, and nothing within a remote folder.
    if name.startswith("/") and not isinstance(folder, Path):
        return None
    with suppress(DeniedError):  # a server may deny access to a file that it does not have
        place = folder / name
        if place.exists():
            return location_of(place)
    return None


def _is_uncalibrated(band: Band) -> bool:
    """Return whether a band states no scale, offset or units."""
    return band.scale == 1 and band.offset == 0 and band.units is None


def with_standard_gains(
    role: str, band: Band, sensor: Sensor | None
) -> tuple[Band, tuple[str, ...]]:
    """Give the sensor's standard gains to a band of counts that states none of its own.

    Returns the band and the warnings: one if the gains were assumed, and otherwise none.
    """
    if sensor is None or role not in sensor.bands:
        return band, ()
    standard = sensor.bands[role]
    is_counts = _is_uncalibrated(band) and band.raster.dtype.kind in "iu"
    if not is_counts or not standard.scale:
        return band, ()

    # A Landsat file's name tells if the standard gains are not its own: ST_TRAD is the thermal
    # radiance of Level 2, VCID_2 the high gain of ETM+, and SR_B4 a surface reflectance.
    if re.search(r"(ST_TRAD|VCID_2)[^/]*$", band.raster.name, re.I):
        raise InputError(f"{band.raster.name} has gains of its own; add ,scale=...,offset=...")
    if re.search(r"SR_B\d[^/]*$", band.raster.name, re.I):
        scale, offset = SURFACE_REFLECTANCE
    else:
        scale = standard.scale
        offset = standard.offset

    band = replace(band, scale=scale, offset=offset, nodata=band.nodata or (0,))
    warning = (
        f"{role} states no scale, so it is taken as {sensor.name} counts, with the standard "
        "gains and no correction for the sun's elevation"
    )
    return band, (warning,)


def finish_scene(scene: Scene, sensor: Sensor | None) -> Scene:
    """Make a scene ready for planning, once all its bands have their roles.

    This adds the sensor's constants to each band, and the overpass to the scene. A surface
    temperature in the role of a thermal band is set aside as unusable.
    """
    bands = {}
    unusable = dict(scene.unusable)
    wavelengths = {}
    for role in (*scene.bands, *scene.unusable):
        constants = _band_constants(scene, role, sensor)
        if "wavelength" in constants:
            wavelengths[role] = constants["wavelength"]
        band = scene.bands.get(role)
        if band is None:
            continue
        if is_thermal(role) and is_surface_temperature(band):
            unusable[role] = (
                f"{band.raster.name} is a surface temperature, corrected already, and cannot be "
                f"{role}; use the thermal radiance (ST_TRAD) or the Level-1 band"
            )
        else:
            bands[role] = replace(band, constants=constants)

    warnings = list(scene.warnings)
    if bands and all(band.grid.crs is None for band in bands.values()):
        warnings.append(f"{scene.id} has no CRS, so the result has none")

    # Landsat's Level-2 gains imply surface reflectance, even if an item or a store does not say so.
    scene_constants = dict(scene.constants)
    if any((band.scale, band.offset) == SURFACE_REFLECTANCE for band in bands.values()):
        scene_constants["surface_reflectance"] = 1.0

    return replace(
        scene,
        constants=scene_constants,
        sensor=sensor.name if sensor else scene.sensor,
        bands=bands,
        unusable=unusable,
        wavelengths=wavelengths,
        overpass=scene.overpass or overpass_from_id(scene.id),
        warnings=tuple(dict.fromkeys(warnings)),
    )


def _band_constants(scene: Scene, role: str, sensor: Sensor | None) -> dict[str, float]:
    """Return a band's constants: its own, or else the sensor's, or else its wavelength's."""
    constants: dict[str, float] = {}
    if sensor and role in sensor.bands:
        standard = sensor.bands[role]
        constants |= standard.model_dump(include={"wavelength", "k1", "k2"}, exclude_none=True)
    if role in scene.bands:
        constants |= scene.bands[role].constants
    if not all(0 < value < math.inf for value in constants.values()):
        raise InputError(f"{role} of {scene.id} has constants that are not positive: {constants}")

    if is_thermal(role) and "wavelength" in constants:
        return planck_constants(constants["wavelength"]) | constants
    return constants
