"""Opens the files of a Landsat 4 to 9 scene as calibrated bands."""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date
from functools import partial
from typing import NamedTuple

import numpy as np
from pyproj import Transformer

from tilestream.geometry import sun
from tilestream.io.formats.tiff.geotiff import GeoTiff, request_header
from tilestream.io.readers.bands.roles import BandOpener, OpenedScene, open_bands
from tilestream.io.readers.geotiff import first_band
from tilestream.io.readers.landsat.acquisition import (
    Acquisition,
    acquisition_from_mtl,
    acquisition_from_name,
)
from tilestream.io.readers.landsat.band_files import (
    ExpectedFile,
    expected_files,
    find_mtl,
    finished_temperature,
    matching_files,
    may_be_band,
)
from tilestream.io.readers.landsat.calibration import LEVEL_2_LAYERS, calibrate
from tilestream.io.readers.landsat.filenames import MTL_NAME, PRODUCT_ID
from tilestream.io.readers.landsat.mtl import Mtl
from tilestream.io.readers.landsat.unseen_pixels import with_unseen_as_fill
from tilestream.io.storage.allowed_roots import OutsideError
from tilestream.io.storage.files import File
from tilestream.io.storage.remote import DeniedError, Remote
from tilestream.model.errors import InputError
from tilestream.model.scene import OPTICAL, Band, Scene
from tilestream.model.swath import Geometry

# Takes a role and the name that the MTL lists for it, if any, and gives its file or None.
BandFinder = Callable[[str, str | None], File | None]

# The start of a band's description in a stack: B4, SR_B4, Band 4 or band_4.
_BAND_DESCRIPTION = r"(?:SR_)?B(?:and)?[ _]?(?P<number>\d+)"


def open_landsat(
    files: Sequence[File],
    label: str,
    mtl: File | None = None,
    find_elsewhere: BandFinder | None = None,
    sun_elevation: float | None = None,
) -> OpenedScene | None:
    """Open the one scene among some files, or the one that `mtl` describes. None if there is none.

    `label` names the folder, the archive or the item in messages. `find_elsewhere` is asked for a
    band that is not among `files`. `sun_elevation`, in degrees, serves a scene without an MTL.
    """
    tiffs = [file for file in files if may_be_band(file.name)]
    mtl = mtl or find_mtl(files, label)
    if mtl:
        mtl.request_text()
        _request_likely_headers(mtl, tiffs)
        stem = MTL_NAME.sub(r"\g<stem>", mtl.name)
        scene = acquisition_from_mtl(Mtl(mtl.text(), mtl.label), stem)
    else:
        product = _only_product(tiffs, label)
        if product is None:
            return None
        scene = acquisition_from_name(product, [file.name for file in tiffs])
        scene = replace(scene, sun_elevation=sun_elevation)

    found = _find_bands(scene, tiffs, label, find_elsewhere)
    radsat = _find_radsat(scene, files, find_elsewhere) if "qa" in found.openers else None
    if radsat:
        request_header(radsat)
    opened = _open_calibrated(scene, found.openers, found.warnings)
    if radsat and "qa" in opened.scene.bands:
        opened = replace(opened, scene=_with_radsat(opened.scene, radsat, radsat in files))
    return replace(opened, scene=replace(opened.scene, omitted=found.omitted))


def open_stack(tiff: GeoTiff, name: str) -> OpenedScene | None:
    """Open one file of several bands, or return None if it has no tag `MTL`.

    That tag holds the whole MTL, and the descriptions of the bands give their numbers.
    """
    if "MTL" not in tiff.tags:
        return None
    scene = acquisition_from_mtl(Mtl(tiff.tags["MTL"], f"the MTL tag of {name}"), name)

    index_of_band = {}
    for index, description in enumerate(tiff.descriptions):
        match = re.match(_BAND_DESCRIPTION, description, re.I)
        if match:
            index_of_band[f"B{match['number']}"] = index

    openers: dict[str, BandOpener] = {}
    for expected in expected_files(scene):
        band_name = expected.suffix.removeprefix("SR_").partition("_")[0]  # B6 of B6_VCID_1
        if band_name in index_of_band:
            openers[expected.role] = partial(tiff.bands.__getitem__, index_of_band[band_name])
    return _open_calibrated(scene, openers)


def _only_product(tiffs: Sequence[File], label: str) -> re.Match[str] | None:
    """Return the id of the one product that the images are named for, or None if there is none."""
    products = {}
    for file in tiffs:
        product = PRODUCT_ID.search(file.name)
        if product:
            products[product[0].upper()] = product
    if len(products) > 1:
        raise InputError(f"{label} holds several scenes; give each a folder: {', '.join(products)}")
    return next(iter(products.values()), None)


def _request_likely_headers(mtl: File, tiffs: Sequence[File]) -> None:
    """Request the headers of the bands that the MTL's name implies, so that they come with it."""
    remote = {file.name.upper(): file for file in tiffs if isinstance(file.place, Remote)}
    product = PRODUCT_ID.search(mtl.name)
    if not remote or product is None:
        return
    with suppress(InputError):  # this is a guess, and the MTL will say what the scene is
        scene = acquisition_from_name(product, [file.name for file in tiffs])
        for expected in expected_files(scene):
            name = f"{scene.id}_{expected.suffix}.TIF"
            if name in remote:
                request_header(remote[name])


class _FoundBands(NamedTuple):
    """What opens each role as counts, with `Scene.omitted` and the warnings."""

    openers: dict[str, BandOpener]
    omitted: frozenset[str]
    warnings: list[str]


def _find_bands(
    scene: Acquisition, tiffs: Sequence[File], label: str, find_elsewhere: BandFinder | None
) -> _FoundBands:
    """Find the file of each role. A role is left out if it has no file and the MTL lists none."""
    matches = {
        expected: _files_of(scene, expected, tiffs, find_elsewhere)
        for expected in expected_files(scene)
    }
    present = {expected.role for expected, files in matches.items() if files}
    optional: set[str] = set()  # the roles that are not missed even if the MTL lists them

    # Without the radiance no method can run, so the USGS's own temperature is the scene's.
    if scene.level_2 and "tir1" not in present:
        finished = finished_temperature(scene)
        files = _files_of(scene, finished, tiffs, find_elsewhere=None)
        if files:
            matches[finished] = files
            optional.update(LEVEL_2_LAYERS)
            if present.isdisjoint(OPTICAL):  # it was downloaded by itself
                optional.add("qa")

    openers: dict[str, BandOpener] = {}
    renamed = []
    absent_thermal_roles = []
    for expected, files in matches.items():
        role, _, listed_name = expected
        if len(files) == 1:
            if listed_name and files[0].name.lower() != listed_name.lower():
                renamed.append(files[0].name)
            request_header(files[0])
            openers[role] = partial(first_band, files[0])
        elif files or (listed_name and role not in optional):
            openers[role] = partial(_refuse_band, expected, files, label)
        elif "tir" in role and role not in optional and not scene.mtl:
            absent_thermal_roles.append(role)

    # One missing band may be a download that is half done. A whole kind of them was not wanted.
    omitted: set[str] = set()
    for kind in ({*OPTICAL}, {role for role in openers if "tir" in role}):
        if present.isdisjoint(kind):
            omitted |= kind

    warnings = []
    if renamed:
        warnings.append(f"taken to hold the original counts, though renamed: {', '.join(renamed)}")
    if absent_thermal_roles:
        roles = ", ".join(absent_thermal_roles)
        warnings.append(f"{label} has no {roles}, which limits the choice of method")
    return _FoundBands(openers, frozenset(omitted), warnings)


def _files_of(
    scene: Acquisition,
    expected: ExpectedFile,
    tiffs: Sequence[File],
    find_elsewhere: BandFinder | None,
) -> list[File]:
    """Return the files that may be one of a scene's bands."""
    role, suffix, listed_name = expected
    files = matching_files(tiffs, suffix, listed_name or f"{scene.id}_{suffix}.TIF")
    if files or find_elsewhere is None:
        return files
    elsewhere = find_elsewhere(role, listed_name)
    return [elsewhere] if elsewhere else []


def _find_radsat(
    scene: Acquisition, files: Sequence[File], find_elsewhere: BandFinder | None
) -> File | None:
    """Return the QA_RADSAT of a Collection 2 Level-1 scene, if it may have one."""
    if scene.level_2 or scene.flag_scheme != "landsat-c2":
        return None
    name = f"{scene.id}_QA_RADSAT.TIF"
    for file in files:
        if file.name.upper() == name.upper():
            return file
    return find_elsewhere("qa_radsat", name) if find_elsewhere else None


def _with_radsat(scene: Scene, radsat: File, is_known_to_exist: bool) -> Scene:
    """Join QA_RADSAT to a scene's QA band. A scene can do without it, so a fault only warns."""
    try:
        qa = with_unseen_as_fill(scene.bands["qa"], radsat)
    except OutsideError:
        raise
    except (InputError, DeniedError) as error:
        if not is_known_to_exist:
            return scene
        warning = f"pixels that were dropped or hidden by terrain are not masked: {error}"
        return replace(scene, warnings=(*scene.warnings, warning))
    return replace(scene, bands={**scene.bands, "qa": qa})


def _refuse_band(expected: ExpectedFile, matches: Sequence[File], label: str) -> Band:
    """Raise the error for a role that has several files, or whose listed file is missing."""
    role = expected.role
    if matches:
        names = ", ".join(file.name for file in matches)
        raise InputError(f"{label} has several files for {role}: {names}; keep one")
    message = f"the {role} band, {expected.listed_name}, is missing from {label}; download it"
    if role not in (*OPTICAL, "tir1"):  # the methods can do without the others
        message += f", or go without it with --band {role}=none"
    raise InputError(message)


def _open_calibrated(
    scene: Acquisition, openers: Mapping[str, BandOpener], warnings: Sequence[str] = ()
) -> OpenedScene:
    """Open and calibrate the counts of each role, and make a scene of them."""
    sun_is_estimated = scene.sun_elevation is None

    def open_band(role: str) -> Band:
        """Open one band. The first with a CRS also places the sun, if nothing else has."""
        nonlocal scene
        band = openers[role]()
        if not scene.mtl and scene.sun_elevation is None:
            scene = replace(scene, sun_elevation=_estimate_sun_elevation(scene.day, band.grid))
        return calibrate(scene, role, band)

    bands, unusable = open_bands({role: partial(open_band, role) for role in openers})
    if not scene.mtl and (not scene.level_2 or "tir1" in openers):  # Level 2's gains are fixed
        warnings = [*warnings, _no_mtl_warning(scene, sun_is_estimated)]
    result = Scene(
        scene.id,
        scene.sensor.name,
        f"{scene.day}T{scene.time}Z",
        bands,
        unusable=unusable,
        constants=_scene_constants(scene),
        warnings=tuple(warnings),
    )
    return OpenedScene(result, calibrate=partial(calibrate, scene))


def _scene_constants(scene: Acquisition) -> dict[str, float]:
    """Return the sun's angles, if the MTL states them, and the mark of a Level-2 product."""
    constants = {}
    for name in ("sun_elevation", "sun_azimuth"):
        degrees = scene.number(name.upper())
        if degrees is not None:
            constants[name] = degrees
    if scene.level_2:
        constants["surface_reflectance"] = 1.0
    return constants


def _no_mtl_warning(scene: Acquisition, sun_is_estimated: bool) -> str:
    """Say what was assumed for a scene that has no MTL."""
    warning = f"{scene.id} has no MTL file, so {scene.sensor.name}'s standard constants are used"
    if not scene.level_2 and scene.sun_elevation:
        warning += f", with a sun elevation of {scene.sun_elevation:.0f} degrees"
        if sun_is_estimated:
            warning += " from the orbit"
    return warning


def _estimate_sun_elevation(day: date, grid: Geometry) -> float | None:
    """Estimate the sun's elevation at a grid's centre from Landsat's orbit; None without a CRS."""
    if grid.crs is None:
        return None
    height, width = grid.shape
    x, y = grid.locate(np.array(width / 2), np.array(height / 2))
    _, latitude = Transformer.from_crs(grid.crs, "EPSG:4326", always_xy=True).transform(x, y)
    return sun.elevation_at_overpass(day, float(latitude))
