"""MODIS surface reflectance (MOD09) and land surface temperature (MOD11), Terra and Aqua."""

import re
from collections.abc import Callable, Iterable
from contextlib import ExitStack, suppress
from dataclasses import replace
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np

from tilestream.io.formats.hdf4 import Hdf
from tilestream.io.readers.band_roles import OpenedScene, gather
from tilestream.io.readers.modis.filenames import KINDS, PAIR, PRODUCTS, Name, in_tenths, parse
from tilestream.io.readers.modis.geometry import geometries, tile_of
from tilestream.io.storage.allowed_roots import OutsideError
from tilestream.io.storage.files import File, PathOrUrl, location_of, path_or_url
from tilestream.io.storage.remote import DeniedError
from tilestream.model.errors import InputError
from tilestream.model.grid import Grid
from tilestream.model.scene import Band, Scene

_BANDS = ("red", "nir", "blue", "green", "nir2", "swir1", "swir2")
# The names of layers, in lower case. In daily files, _1 marks the first of a day's observations.
_ROLES = {role: rf"sur_refl_b0{number}(_1)?" for number, role in enumerate(_BANDS, 1)} | {
    "qa": r"state_1km_1|sur_refl_state_\d+m",
    "qc": r"qc_\d+m_1|sur_refl_qc_\d+m|qc_day|qc",
    "view_zenith": "sensorzenith_1|sur_refl_vzen",
    "view_azimuth": "sensorazimuth_1",
    "sun_zenith": "solarzenith_1|sur_refl_szen",
    "sun_azimuth": "solarazimuth_1",
    "relative_azimuth": "sur_refl_raz",
    "day_of_year": "sur_refl_day_of_year",
    "lst": r"lst_day_\dkm|lst",
    "lst_night": r"lst_night_\dkm",
    "qc_night": "qc_night",
    "emissivity_tir1": "emis_31",
    "emissivity_tir2": "emis_32",
    "view_time": "(day_)?view_time",
    "view_time_night": "night_view_time",
    "view_angle": "day_view_angl|view_angle",
    "view_angle_night": "night_view_angl",
}
_SCHEMES = {
    "mod09-state": _ROLES["qa"],
    "mod09-qc-250m": "qc_250m_1|sur_refl_qc_250m",
    "mod09-qc-500m": "qc_500m_1|sur_refl_qc_500m",
    "mod11-qc": "qc(_day|_night)?",
}
_UNITS = {"reflectance": "1", "deg": "degree", "hrs": "hour", "none": None, "bit field": None}
_ALONE = f"--band {PAIR}=none reads one file alone"


def is_modis(hdf: Hdf) -> bool:
    return re.match("M[OYC]D", hdf.metadata.get("SHORTNAME", "")) is not None


class _Granule:
    """One file. Its `name` comes from its contents."""

    def __init__(self, hdf: Hdf) -> None:
        self._hdf, self.label, about = hdf, hdf.file.label, hdf.metadata
        product = about.get("SHORTNAME", "an HDF4 file that names no product").removesuffix("_NRT")
        if product not in PRODUCTS:
            raise InputError(
                f"{self.label} is {product}; the MODIS products that tilestream reads are MOD or "
                f"MYD {', '.join(KINDS)}"
            )
        self._geometries = geometries(hdf)
        self.geometry = next(iter(self._geometries.values()))
        self.layers = {layer.lower(): partial(self._band, layer) for layer in self._geometries}
        # A tile is made of many passes, and is dated by the start of its first day.
        tile = tile_of(self.geometry) if isinstance(self.geometry, Grid) else None
        day, time = about.get("RANGEBEGINNINGDATE"), about.get("RANGEBEGINNINGTIME", "")
        try:
            self.start = datetime.fromisoformat(f"{day}T{'00:00' if tile else time[:8]}")
        except ValueError:
            raise InputError(f"{self.label} has no valid RANGEBEGINNINGDATE and TIME") from None
        version, produced = (
            re.sub(r"\D", "", about.get(key, "")) for key in ("VERSIONID", "PRODUCTIONDATETIME")
        )
        names = hdf.file.name, about.get("LOCALGRANULEID", ""), about["SHORTNAME"]
        standard = not any(re.search(r"[._]NRT\b", name) for name in names)
        place, collection = tile or f"{self.start:%H%M}", in_tenths(int(version[:3] or 0))
        self.name = Name(product, self.start.date(), place, collection, standard, produced[:14])

    def _band(self, layer: str) -> Band:
        plane, about, key = self._hdf.plane(layer), self._hdf.attributes(layer), layer.lower()
        grid = self._geometries[layer]
        if plane.shape != grid.shape:
            raise InputError(f"{plane.name} does not have the size that its StructMetadata states")
        try:
            fill = (float(about["_FillValue"]),) if "_FillValue" in about else ()
            scale, offset = float(about.get("scale_factor", 1)), float(about.get("add_offset", 0))
            low, high = map(float, about.get("valid_range", (-np.inf, np.inf)))
        except (TypeError, ValueError):
            raise InputError(f"{plane.name} has a scale, fill or range that is no number") from None
        for scheme in (name for name, layers in _SCHEMES.items() if re.fullmatch(layers, key)):
            # Words have no range, and some files call 0, the best quality, a fill value.
            return Band(plane, grid, nodata=tuple(filter(None, fill)), flag_scheme=scheme)
        is_reflectance, is_temperature = key.startswith("sur_refl_b"), key.startswith("lst")
        if not 0 < scale < np.inf or (scale == 1 and (is_reflectance or is_temperature)):
            raise InputError(f"{plane.name} has no valid scale_factor")
        if is_reflectance and scale > 1:  # daily files may state the divisor, 10000
            scale = 1 / scale
        units = str(about.get("units", "1" if key.startswith("emis") else "none")).strip("\0 ")
        band = Band(plane, grid, scale, offset, fill, _UNITS.get(units, units))
        return replace(band, stored_range=(low, high), is_corrected=is_temperature)


def open_modis(hdf: Hdf, place: PathOrUrl, pair: str | None, stack: ExitStack) -> OpenedScene:
    """`pair` is the other file of a daily pair, or "none". By default it is looked for."""
    granules = [own := _Granule(hdf)]
    if pair is None:
        other = _find_sibling(place) if own.name.sibling else None
    else:
        other = None if pair.lower() == "none" else path_or_url(pair)
    if other:
        granules.append(_open_sibling(own, other, stack))
    granules.sort(key=lambda granule: granule.name.product)  # GQ comes last, and so prevails

    roles: dict[str, Callable[[], Band]] = {}
    named: dict[str, Callable[[], Band]] = {}
    for granule in granules:
        for layer, opener in granule.layers.items():
            roles |= {role: opener for role, names in _ROLES.items() if re.fullmatch(names, layer)}
            if layer in named:
                named[f"ga_{layer}"] = named[layer]
            named[layer] = opener
    bands, unusable = gather({role: roles[role] for role in _ROLES if role in roles})
    if unusable and not bands:
        raise InputError(next(iter(unusable.values())))

    name = own.name
    sensor = "terra-modis" if name.product.startswith("MOD") else "aqua-modis"
    constants = {"surface_reflectance": 1.0} if name.product[3:5] == "09" else {}
    # The latest first, so that a pair sorts after either of its files.
    produced = sorted((granule.name.produced for granule in granules), reverse=True)
    stream = "standard" if name.standard else "nrt"
    processing = " ".join([f"{name.collection / 10:.1f}", stream, *produced])
    when = f"{own.start.isoformat()}Z"
    scene = Scene(name.scene, sensor, when, bands, unusable, constants, processing=processing)
    return OpenedScene(scene, named, place.parent)


def _find_sibling(place: PathOrUrl) -> PathOrUrl | None:
    """The latest that is named as such, in the first folder that has any."""
    if not (name := parse(place.name)) or not name.sibling:
        return None
    parent = place.absolute().parent if isinstance(place, Path) else place.parent
    for location in name.sibling_folders(location_of(parent)):
        with suppress(OutsideError, DeniedError, OSError):  # the folder is only a guess
            folder = path_or_url(location)
            names = ((parse(each), each) for each in _names_in(folder))
            if found := [(n.produced, each) for n, each in names if n and n.series == name.sibling]:
                return folder / max(found)[1]
    return None


def _names_in(folder: PathOrUrl) -> Iterable[str]:
    return (
        (path.name for path in folder.iterdir()) if isinstance(folder, Path) else folder.entries()
    )


def _open_sibling(own: _Granule, place: PathOrUrl, stack: ExitStack) -> _Granule:
    try:
        other = _Granule(Hdf(File.at(place), stack))
    except OutsideError:
        raise
    except InputError as error:
        raise InputError(f"{error}. It is paired with {own.label}; {_ALONE}") from error
    if not own.name.sibling or other.name[:3] != own.name.sibling[:3]:
        raise InputError(
            f"{own.label} and {other.label} are not the GA and GQ of one platform, day and tile; "
            + _ALONE
        )
    return other
