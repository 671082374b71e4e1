"""Gives bands their roles, and what the sensor knows of each."""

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


@dataclass
class OpenedScene:
    """A scene, and the bands in it that a mapping may name.

    `calibrate` gives mapped counts the meaning that the scene's own metadata has for their role.
    """

    scene: Scene
    named: Mapping[str, Callable[[], Band]] = field(default_factory=dict)
    folder: PathOrUrl | None = None
    calibrate: Callable[[str, Band], Band] | None = None


def is_role(name: str) -> bool:
    return name in (*OPTICAL, "qa") or is_thermal(name.removesuffix("_oblique"))


def gather(openers: Mapping[str, Callable[[], Band]]) -> tuple[dict[str, Band], dict[str, str]]:
    """The bands that open, and why the others do not, which only matters if they are needed."""
    bands, unusable = {}, {}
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
    if not re.fullmatch(NAME, role):
        raise InputError(f"{role!r} cannot be a band's role; use names such as red, nir, tir1, qa")
    bands = {name: band for name, band in scene.bands.items() if name != role}
    unusable = {name: why for name, why in scene.unusable.items() if name != role}
    choice = str(choice) if isinstance(choice, int | os.PathLike | None) else choice
    name, options = split_options(role, choice)
    key = name.lower() if isinstance(name, str) else None
    warnings = scene.warnings
    if key == "none":
        if role not in (*scene.bands, *scene.unusable) and not is_role(role):
            raise unknown("band", role, (*scene.bands, *scene.unusable))
        return replace(scene, bands=bands, unusable=unusable)
    ending = [n for n in opened.named if key and (n == key or n.endswith(f"_{key}"))]
    if key and (key in opened.named or len(ending) == 1):
        band = with_options(opened.named[key if key in opened.named else ending[0]](), options)
    elif key and (beside := _beside(opened.folder, name)):
        band = open_raster(role, beside + choice[len(name) :], stack)
    elif key and opened.named and not is_url(name) and not Path(name).exists():
        raise unknown(f"band or file for {role}", name, filter(None, opened.named))
    else:
        band = open_raster(role, choice, stack)

    if "scale" not in options and opened.calibrate and _is_bare(band) and not band.flag_scheme:
        known = opened.calibrate(role, band)
        band = replace(known, constants={**known.constants, **band.constants})
    elif "scale" not in options:
        band, notes = with_standard_gains(role, band, sensor)
        warnings += notes
    if not is_role(role) and (close := get_close_matches(role, (*OPTICAL, "tir1", "qa"), 1)):
        warnings += (f"{role} is not a standard role; did you mean {close[0]}?",)
    return replace(scene, bands={**bands, role: band}, unusable=unusable, warnings=warnings)


def _beside(folder: PathOrUrl | None, name: str) -> str | None:
    if not folder or is_url(name) or (name.startswith("/") and not isinstance(folder, Path)):
        return None
    with suppress(DeniedError):  # a server may answer so for what it lacks
        return location_of(folder / name) if (folder / name).exists() else None
    return None


def _is_bare(band: Band) -> bool:
    return (band.scale, band.offset, band.units) == (1, 0, None)


def with_standard_gains(
    role: str, band: Band, sensor: Sensor | None
) -> tuple[Band, tuple[str, ...]]:
    """Counts that state no scale take the sensor's, with a warning."""
    standard = sensor.bands.get(role) if sensor else None
    counts = _is_bare(band) and band.raster.dtype.kind in "iu"
    if not (counts and sensor and standard and standard.scale):
        return band, ()
    if re.search(r"(ST_TRAD|VCID_2)[^/]*$", band.raster.name, re.I):
        raise InputError(f"{band.raster.name} has gains of its own; add ,scale=...,offset=...")
    level_2 = re.search(r"SR_B\d[^/]*$", band.raster.name, re.I)
    scale, offset = SURFACE_REFLECTANCE if level_2 else (standard.scale, standard.offset)
    return replace(band, scale=scale, offset=offset, nodata=band.nodata or (0,)), (
        f"{role} states no scale, so it is taken as {sensor.name} counts, with the standard "
        "gains and no correction for the sun's elevation",
    )


def complete(scene: Scene, sensor: Sensor | None) -> Scene:
    """Adds the overpass and what the sensor knows of each band; sets aside unusable bands."""
    bands, unusable, wavelengths, warnings = {}, dict(scene.unusable), {}, list(scene.warnings)
    for role in (*scene.bands, *scene.unusable):
        band = scene.bands.get(role)
        standard = sensor.bands.get(role) if sensor else None
        constants = standard.model_dump(include={"wavelength", "k1", "k2"}) if standard else {}
        constants = {k: v for k, v in constants.items() if v} | dict(band.constants if band else {})
        if any(not 0 < value < math.inf for value in constants.values()):
            raise InputError(
                f"{role} of {scene.id} has constants that are not positive: {constants}"
            )
        if wavelength := constants.get("wavelength"):
            wavelengths[role] = wavelength
            constants = (planck_constants(wavelength) if is_thermal(role) else {}) | constants
        if band and is_thermal(role) and is_surface_temperature(band):
            unusable[role] = (
                f"{band.raster.name} is a surface temperature, corrected already, and cannot be "
                f"{role}; use the thermal radiance (ST_TRAD) or the Level-1 band"
            )
        elif band:
            bands[role] = replace(band, constants=constants)
    if bands and all(band.grid.crs is None for band in bands.values()):
        warnings.append(f"{scene.id} has no CRS, so the result has none")
    # Landsat's Level-2 gains say so too, in an item or a store that is otherwise silent.
    corrected = any((band.scale, band.offset) == SURFACE_REFLECTANCE for band in bands.values())
    return replace(
        scene,
        constants={**scene.constants, **({"surface_reflectance": 1.0} if corrected else {})},
        sensor=sensor.name if sensor else scene.sensor,
        bands=bands,
        unusable=unusable,
        wavelengths=wavelengths,
        overpass=scene.overpass or overpass_from_id(scene.id),
        warnings=tuple(dict.fromkeys(warnings)),
    )
