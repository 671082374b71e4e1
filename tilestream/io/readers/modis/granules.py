"""Opens MODIS surface reflectance (MOD09) and land surface temperature (MOD11), Terra and Aqua."""

import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from datetime import datetime
from functools import partial
from pathlib import Path

import numpy as np

from tilestream.io.formats.hdf.hdf4 import Hdf
from tilestream.io.readers.bands.roles import BandOpener, OpenedScene, open_bands
from tilestream.io.readers.modis.filenames import (
    KINDS,
    PAIR,
    PRODUCTS,
    GranuleName,
    in_tenths,
    parse,
)
from tilestream.io.readers.modis.geometry import layer_geometries, tile_of
from tilestream.io.storage.allowed_roots import OutsideError
from tilestream.io.storage.files import File, PathOrUrl, location_of, path_or_url
from tilestream.io.storage.remote import DeniedError
from tilestream.model.errors import InputError
from tilestream.model.grid import Grid
from tilestream.model.scene import Band, Scene

# For each role, a pattern for the names of the layers that may have it, in lower case. In daily
# files, _1 marks the first of a day's observations.
_LAYERS_OF_ROLE = {
    "red": "sur_refl_b01(_1)?",
    "nir": "sur_refl_b02(_1)?",
    "blue": "sur_refl_b03(_1)?",
    "green": "sur_refl_b04(_1)?",
    "nir2": "sur_refl_b05(_1)?",
    "swir1": "sur_refl_b06(_1)?",
    "swir2": "sur_refl_b07(_1)?",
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
# Likewise for each layout of flags.
_LAYERS_OF_FLAG_SCHEME = {
    "mod09-state": _LAYERS_OF_ROLE["qa"],
    "mod09-qc-250m": "qc_250m_1|sur_refl_qc_250m",
    "mod09-qc-500m": "qc_500m_1|sur_refl_qc_500m",
    "mod11-qc": "qc_day|qc_night",
    "mod11-l2-qc": "qc",
}
# The units that the files spell in a way of their own.
_UNITS = {"reflectance": "1", "deg": "degree", "hrs": "hour", "none": None, "bit field": None}
_HOW_TO_READ_ALONE = f"--band {PAIR}=none reads one file alone"


def is_modis(hdf: Hdf) -> bool:
    """Return whether an HDF4 file is any MODIS product, even one that tilestream does not read."""
    return hdf.metadata.get("SHORTNAME", "").startswith(("MOD", "MYD", "MCD"))


class _ModisGranule:
    """One MODIS file. Its `name` is made from its metadata, since the file may be renamed."""

    def __init__(self, hdf: Hdf) -> None:
        self._hdf = hdf
        self.label = hdf.file.label
        metadata = hdf.metadata
        short_name = metadata.get("SHORTNAME", "an HDF4 file that names no product")
        product = short_name.removesuffix("_NRT")
        if product not in PRODUCTS:
            raise InputError(
                f"{self.label} is {product}; the MODIS products that tilestream reads are MOD or "
                f"MYD {', '.join(KINDS)}"
            )

        self._geometries = layer_geometries(hdf)
        first_geometry = next(iter(self._geometries.values()))
        tile = tile_of(first_geometry) if isinstance(first_geometry, Grid) else None
        self.start = self._start_time(is_tile=tile is not None)

        version = _digits(metadata.get("VERSIONID", ""))[:3]
        names = (hdf.file.name, metadata.get("LOCALGRANULEID", ""), short_name)
        self.name = GranuleName(
            product=product,
            day=self.start.date(),
            place=tile or f"{self.start:%H%M}",
            collection=in_tenths(int(version or 0)),
            is_standard=not any(re.search(r"[._]NRT\b", name) for name in names),
            produced=_digits(metadata.get("PRODUCTIONDATETIME", ""))[:14],  # to the second
        )

    def layers(self) -> dict[str, BandOpener]:
        """Return what opens each layer, by its name in lower case."""
        return {layer.lower(): partial(self._band, layer) for layer in self._geometries}

    def _start_time(self, is_tile: bool) -> datetime:
        """Return when a swath starts. A tile is made of many passes, and is dated at midnight."""
        day = self._hdf.metadata.get("RANGEBEGINNINGDATE")
        time = "00:00" if is_tile else self._hdf.metadata.get("RANGEBEGINNINGTIME", "")[:8]
        try:
            return datetime.fromisoformat(f"{day}T{time}")
        except ValueError:
            raise InputError(f"{self.label} has no valid RANGEBEGINNINGDATE and TIME") from None

    def _band(self, layer: str) -> Band:
        """Open a layer, with the scale, fill, range and units that its attributes state."""
        raster = self._hdf.raster(layer)
        attributes = self._hdf.attributes(layer)
        grid = self._geometries[layer]
        if raster.shape != grid.shape:
            raise InputError(f"{raster.name} does not have the size that its StructMetadata states")
        try:
            nodata = (float(attributes["_FillValue"]),) if "_FillValue" in attributes else ()
            scale = float(attributes.get("scale_factor", 1))
            offset = float(attributes.get("add_offset", 0))
            low, high = map(float, attributes.get("valid_range", (-np.inf, np.inf)))
        except (TypeError, ValueError):
            raise InputError(
                f"{raster.name} has a scale, fill or range that is no number"
            ) from None

        name = layer.lower()
        flag_scheme = _flag_scheme_of(name)
        if flag_scheme:
            # Words of flags have no range, and some files call 0, the best quality, a fill value.
            nonzero_nodata = tuple(value for value in nodata if value != 0)
            return Band(raster, grid, nodata=nonzero_nodata, flag_scheme=flag_scheme)

        is_reflectance = name.startswith("sur_refl_b")
        is_temperature = name.startswith("lst")
        needs_scale = is_reflectance or is_temperature
        if not 0 < scale < np.inf or (needs_scale and scale == 1):
            raise InputError(f"{raster.name} has no valid scale_factor")
        if is_reflectance and scale > 1:  # daily files may state the divisor, 10000
            scale = 1 / scale

        default_units = "1" if name.startswith("emis") else "none"
        units = str(attributes.get("units", default_units)).strip("\0 ")
        return Band(
            raster,
            grid,
            scale=scale,
            offset=offset,
            nodata=nodata,
            units=_UNITS.get(units, units),
            stored_range=(low, high),
            is_corrected=is_temperature,
            is_cloud_screened=name.startswith(("lst", "emis")),
        )


def _digits(text: str) -> str:
    return re.sub(r"\D", "", text)


def _flag_scheme_of(layer: str) -> str | None:
    """Return the layout of a layer's bits, or None if it is not a layer of flags."""
    for flag_scheme, pattern in _LAYERS_OF_FLAG_SCHEME.items():
        if re.fullmatch(pattern, layer):
            return flag_scheme
    return None


def open_modis(hdf: Hdf, place: PathOrUrl, pair: str | None, stack: ExitStack) -> OpenedScene:
    """Open the MODIS file at `place` as a scene, together with the other file of a daily pair.

    `pair` is the path or URL of that other file, or "none" to do without it. If it is None, the
    file is looked for.
    """
    granule = _ModisGranule(hdf)
    granules = [granule]
    sibling_place = _sibling_place(granule, place, pair)
    if sibling_place:
        granules.append(_open_sibling(granule, sibling_place, stack))
    granules.sort(key=lambda member: member.name.product)  # GQ comes last, and so prevails

    opener_of_role, opener_of_layer = _openers(granules)
    bands, unusable = open_bands(opener_of_role)
    if unusable and not bands:
        first_reason = next(iter(unusable.values()))
        raise InputError(first_reason)

    name = granule.name
    is_reflectance = name.product.startswith(("MOD09", "MYD09"))
    scene = Scene(
        name.scene_id,
        "terra-modis" if name.product.startswith("MOD") else "aqua-modis",
        f"{granule.start.isoformat()}Z",
        bands,
        unusable=unusable,
        constants={"surface_reflectance": 1.0} if is_reflectance else {},
        processing=_processing(name, granules),
    )
    return OpenedScene(scene, named=opener_of_layer, folder=place.parent)


def _openers(
    granules: Sequence[_ModisGranule],
) -> tuple[Mapping[str, BandOpener], Mapping[str, BandOpener]]:
    """Return what opens each role, and what opens each layer by its name.

    Where both files of a pair have one, it is GQ's. GA's layer is then named with `ga_` before it.
    """
    by_role = {}
    by_layer: dict[str, BandOpener] = {}
    for granule in granules:
        for layer, opener in granule.layers().items():
            for role, pattern in _LAYERS_OF_ROLE.items():
                if re.fullmatch(pattern, layer):
                    by_role[role] = opener
            if layer in by_layer:
                by_layer[f"ga_{layer}"] = by_layer[layer]
            by_layer[layer] = opener
    in_usual_order = {role: by_role[role] for role in _LAYERS_OF_ROLE if role in by_role}
    return in_usual_order, by_layer


def _processing(name: GranuleName, granules: Sequence[_ModisGranule]) -> str:
    """Return the text by which the versions of a scene sort, such as `6.1 standard 20200603...`."""
    collection = f"{name.collection / 10:.1f}"
    stream = "standard" if name.is_standard else "nrt"
    # The latest first, so that a pair sorts after either of its files.
    production_times = sorted((granule.name.produced for granule in granules), reverse=True)
    return " ".join([collection, stream, *production_times])


def _sibling_place(granule: _ModisGranule, place: PathOrUrl, pair: str | None) -> PathOrUrl | None:
    """Return the other file of a pair: the one that the user names, or else one that is found."""
    if pair is None:
        return _find_sibling(place) if granule.name.sibling else None
    if pair.lower() == "none":
        return None
    return path_or_url(pair)


def _find_sibling(place: PathOrUrl) -> PathOrUrl | None:
    """Find a file's sibling by its name: the latest one, in the first folder that has any."""
    name = parse(place.name)
    if name is None or name.sibling is None:
        return None
    parent = place.absolute().parent if isinstance(place, Path) else place.parent
    for location in name.sibling_folders(location_of(parent)):
        with suppress(OutsideError, DeniedError, OSError):  # the folder is only a guess
            folder = path_or_url(location)
            file_name = _latest_of_series(name.sibling, _names_in(folder))
            if file_name:
                return folder / file_name
    return None


def _names_in(folder: PathOrUrl) -> Iterable[str]:
    if isinstance(folder, Path):
        return (path.name for path in folder.iterdir())
    return folder.entries()


def _latest_of_series(series: GranuleName, file_names: Iterable[str]) -> str | None:
    """Return the name of the file of a series that was produced last, if there is any."""
    candidates = []
    for file_name in file_names:
        name = parse(file_name)
        if name and name.series == series:
            candidates.append((name.produced, file_name))
    if not candidates:
        return None
    _, latest = max(candidates)
    return latest


def _open_sibling(granule: _ModisGranule, place: PathOrUrl, stack: ExitStack) -> _ModisGranule:
    """Open the other file of a granule's pair, and refuse one whose metadata does not match."""
    try:
        sibling = _ModisGranule(Hdf(File.at(place), stack))
    except OutsideError:
        raise
    except InputError as error:
        message = f"{error}. It is paired with {granule.label}; {_HOW_TO_READ_ALONE}"
        raise InputError(message) from error

    expected = granule.name.sibling
    is_pair = (
        expected is not None
        and sibling.name.product == expected.product
        and sibling.name.day == expected.day
        and sibling.name.place == expected.place
    )
    if not is_pair:
        raise InputError(
            f"{granule.label} and {sibling.label} are not the GA and GQ of one platform, day and "
            f"tile; {_HOW_TO_READ_ALONE}"
        )
    return sibling
