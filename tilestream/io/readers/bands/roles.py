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

from tilestream.io.readers.bands.names import Level, ProductSeries, first_known, is_role
from tilestream.io.readers.bands.product_hints import hints_from
from tilestream.io.readers.bands.values import interpret, is_surface_temperature
from tilestream.io.readers.landsat.calibration import SURFACE_REFLECTANCE
from tilestream.io.readers.rasters.open_raster import open_raster, split_options, with_options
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
    # False if the reader has no metadata that says which band is which, so that the names must.
    has_roles: bool = True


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
    # A scale that the user gives is final. Otherwise counts get the gains in the scene's own
    # metadata or, failing that, those that their names imply.
    has_user_scale = "scale" in options
    if opened.calibrate and not has_user_scale and _takes_own_gains(scene, band):
        calibrated = opened.calibrate(role, band)
        band = replace(calibrated, constants={**calibrated.constants, **band.constants})
    hints = hints_from([*opened.named, *band.names], scene.id, sensor)
    bands[role], assumptions = interpret(role, band, sensor, hints, has_user_scale)
    warnings = scene.warnings + assumptions

    # Any name may be a role, but one that is close to a standard role is probably mistyped.
    if not is_role(role) and role != "lst":
        nearest = get_close_matches(role, (*OPTICAL, "tir1", "qa"), n=1)
        if nearest:
            warnings += (f"{role} is not a standard role; did you mean {nearest[0]}?",)
    mapped = scene.mapped | {role}
    return replace(scene, bands=bands, unusable=unusable, warnings=warnings, mapped=mapped)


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


def _takes_own_gains(scene: Scene, band: Band) -> bool:
    """Return whether a band is bare counts, of the level that the scene's metadata is for."""
    if band.scale != 1 or band.offset != 0 or band.units is not None or band.flag_scheme:
        return False
    name = first_known(band.names)
    own_level = Level.SURFACE if "surface_reflectance" in scene.constants else Level.COUNTS
    return name.level in (None, own_level) and name.series in (None, ProductSeries.LANDSAT_2)


def finish_scene(scene: Scene, sensor: Sensor | None) -> Scene:
    """Make a scene ready for planning, once all its bands have their roles.

    This adds the sensor's constants to each band, and the overpass to the scene. A surface
    temperature in the role of a thermal band becomes `lst`, or is set aside as unusable if the
    user gave it that role.
    """
    scene = _with_finished_temperature_as_lst(scene)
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
                f"{role}; give it as --band lst=..., or use the thermal radiance (ST_TRAD) or "
                "the Level-1 band"
            )
        else:
            bands[role] = replace(band, constants=constants)

    warnings = list(scene.warnings)
    if bands and all(band.grid.crs is None for band in bands.values()):
        warnings.append(f"{scene.id} has no CRS, so the result has none")

    scene_constants = dict(scene.constants)
    if any(map(_is_surface_reflectance, bands.values())):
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


def _with_finished_temperature_as_lst(scene: Scene) -> Scene:
    """Rename a reader's `tir1` if it is a surface temperature, as a catalogue's `lwir11` may be."""
    band = scene.bands.get("tir1")
    if band is None or "lst" in scene.bands or not is_surface_temperature(band):
        return scene
    if "tir1" in scene.mapped or "tir1" in band.names:  # the user chose that role, and must know
        return scene
    bands = {role: other for role, other in scene.bands.items() if role != "tir1"}
    return replace(scene, bands={**bands, "lst": replace(band, is_corrected=True, constants={})})


def _is_surface_reflectance(band: Band) -> bool:
    """Return whether a band is known by its name, or by Landsat's gains, to be corrected."""
    if first_known(band.names).level is Level.TOP_OF_ATMOSPHERE:  # ARD gives it the same gains
        return False
    return band.is_surface_reflectance or (band.scale, band.offset) == SURFACE_REFLECTANCE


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
