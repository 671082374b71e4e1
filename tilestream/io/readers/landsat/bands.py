"""Landsat 4 to 9 as downloaded: which scene the files are, and which file is which band."""

import re
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import date, datetime
from functools import partial

import numpy as np
from pyproj import Transformer

from tilestream.geometry import sun
from tilestream.io.formats.tiff.geotiff import GeoTiff, open_geotiff, request_header
from tilestream.io.readers.band_roles import OpenedScene, gather
from tilestream.io.readers.landsat.calibration import LEVEL_2, Acquisition, calibrate
from tilestream.io.readers.landsat.mtl import MTL_NAME, PRODUCT_ID, Mtl
from tilestream.io.storage.files import File
from tilestream.io.storage.remote import Remote
from tilestream.model.errors import InputError
from tilestream.model.scene import Band, Scene, is_thermal
from tilestream.model.sensor import Sensor, find_sensor
from tilestream.model.swath import Geometry

_TIFF = re.compile(r"(.*)\.tiff?", re.I)
_UNUSED = re.compile(r"_(GM_B\w+|B[89]|[SV][AZ]A|QA_RADSAT)\.tiff?$", re.I)


def is_mtl(name: str) -> bool:
    return MTL_NAME.fullmatch(name) is not None


def is_relevant(name: str) -> bool:
    return is_mtl(name) or bool(_TIFF.fullmatch(name) and not _UNUSED.search(name))


def open_landsat(
    files: Sequence[File],
    where: str,
    mtl: File | None = None,
    elsewhere: Callable[[str, str | None], File | None] | None = None,
    sun_elevation: float | None = None,
) -> OpenedScene | None:
    """The one scene among `files`, or the one that `mtl` describes; None if there is none.

    `elsewhere` finds a band that `files` lack, from its role and the name that the MTL lists.
    """
    tiffs = [file for file in files if _TIFF.fullmatch(file.name) and is_relevant(file.name)]
    if mtl := mtl or _only_mtl(files, where):
        mtl.request_text()
        _request_likely_headers(mtl, tiffs)
        scene = _from_mtl(Mtl(mtl.text(), mtl.label), MTL_NAME.sub(r"\1", mtl.name))
    else:
        named = {m[0].upper(): m for file in tiffs if (m := PRODUCT_ID.search(file.name))}
        if len(named) > 1:
            raise InputError(
                f"{where} holds several scenes; give each a folder: {', '.join(named)}"
            )
        if not named:
            return None
        scene = replace(_from_name(named.popitem()[1], tiffs), sun_elevation=sun_elevation)

    renamed: list[str] = []

    def opener(role: str, suffix: str, listed: str | None) -> Callable[[], Band] | None:
        found = _match(tiffs, suffix, listed or f"{scene.id}_{suffix}.TIF")
        if not found and elsewhere and (other := elsewhere(role, listed)):
            found = [other]
        if len(found) == 1:
            if listed and found[0].name.lower() != listed.lower():
                renamed.append(found[0].name)
            request_header(found[0])
            return lambda: open_geotiff(found[0]).bands[0]

        def refuse() -> Band:
            if found:
                names = ", ".join(file.name for file in found)
                raise InputError(f"{where} has several files for {role}: {names}; keep one")
            raise InputError(
                f"the {role} band, {listed}, is missing from {where}; download it, or go without "
                f"it with --band {role}=none"
            )

        return refuse if found or listed else None

    openers = {role: opener(role, end, name) for role, end, name in _expected(scene)}
    notes = [f"taken to hold the original counts, though renamed: {', '.join(renamed)}"] * bool(
        renamed
    )
    if absent := [
        role for role, found in openers.items() if "tir" in role and not (found or scene.mtl)
    ]:
        notes.append(f"{where} has no {', '.join(absent)}, which limits the choice of method")
    return _scene(scene, openers, notes)


def _request_likely_headers(mtl: File, tiffs: Sequence[File]) -> None:
    """Asks for the bands that the product's name implies, so that they come with the MTL."""
    remote = {file.name.upper(): file for file in tiffs if isinstance(file.place, Remote)}
    product = PRODUCT_ID.search(mtl.name)
    if not (remote and product):
        return
    with suppress(InputError):  # the MTL has the last word on what the scene is
        scene = _from_name(product, tiffs)
        for _, suffix, _ in _expected(scene):
            if file := remote.get(f"{scene.id}_{suffix}.TIF"):
                request_header(file)


def open_stack(tiff: GeoTiff, name: str) -> OpenedScene | None:
    """One file of several bands, with the whole MTL in a tag and band numbers in descriptions."""
    if "MTL" not in tiff.tags:
        return None
    scene = _from_mtl(Mtl(tiff.tags["MTL"], f"the MTL tag of {name}"), name)
    numbers = (re.match(r"(?:SR_)?B(?:and)?[ _]?(\d+)", text, re.I) for text in tiff.descriptions)
    bands = {f"B{m[1]}": band for m, band in zip(numbers, tiff.bands, strict=True) if m}
    openers: dict[str, Callable[[], Band] | None] = {}
    for role, suffix, _ in _expected(scene):
        if band := bands.get(suffix.removeprefix("SR_").partition("_")[0]):
            openers[role] = partial(replace, band)
    return _scene(scene, openers)


def _scene(
    scene: Acquisition, openers: dict[str, Callable[[], Band] | None], notes: Sequence[str] = ()
) -> OpenedScene:
    nominal = scene.sun_elevation is None

    def calibrated(role: str, opener: Callable[[], Band]) -> Band:
        nonlocal scene
        band = opener()
        if not scene.mtl and scene.sun_elevation is None:
            scene = replace(scene, sun_elevation=_nominal_sun(scene.day, band.grid))
        return calibrate(scene, role, band)

    bands, unusable = gather({r: partial(calibrated, r, o) for r, o in openers.items() if o})
    warnings = list(notes)
    constants = {key.lower(): scene.number(key) for key in ("SUN_ELEVATION", "SUN_AZIMUTH")}
    constants["surface_reflectance"] = 1.0 if scene.level_2 else None
    if not scene.mtl:
        warning = (
            f"{scene.id} has no MTL file, so {scene.sensor.name}'s standard constants are used"
        )
        if not scene.level_2 and scene.sun_elevation:
            warning += f", with a sun elevation of {scene.sun_elevation:.0f} degrees"
            warning += " from the orbit" * nominal
        warnings.append(warning)
    found = Scene(
        scene.id,
        scene.sensor.name,
        f"{scene.day}T{scene.time}Z",
        bands,
        unusable,
        {key: value for key, value in constants.items() if value is not None},
        warnings=tuple(warnings),
    )
    return OpenedScene(found, calibrate=partial(calibrate, scene))


def _nominal_sun(day: date, grid: Geometry) -> float | None:
    if grid.crs is None:
        return None
    centre = grid.locate(np.array(grid.shape[1] / 2), np.array(grid.shape[0] / 2))
    _, latitude = Transformer.from_crs(grid.crs, "EPSG:4326", always_xy=True).transform(*centre)
    return sun.elevation_at_overpass(day, float(latitude))


def _only_mtl(files: Sequence[File], where: str) -> File | None:
    found = [(m[1].upper(), m[2].lower(), f) for f in files if (m := MTL_NAME.fullmatch(f.name))]
    found.sort(key=lambda item: ("txt", "xml", "json").index(item[1]))
    scenes = {stem: file for stem, _, file in reversed(found)}
    if len(scenes) > 1:
        names = ", ".join(sorted(file.name for file in scenes.values())[:5])
        raise InputError(f"{where} holds several scenes; name the MTL file of one: {names}")
    return next(iter(scenes.values()), None)


def _sensor(number: str, is_mss: bool, where: str) -> Sensor:
    if sensor := find_sensor(f"landsat-{number}{'-mss' * is_mss}"):
        return sensor
    raise InputError(f"{where} is not from Landsat 4, 5, 7, 8 or 9")


def _from_mtl(mtl: Mtl, stem: str) -> Acquisition:
    is_mss = (mtl.text("SENSOR_ID") or "").upper() == "MSS"
    sensor = _sensor((mtl.text("SPACECRAFT_ID") or "")[-1:], is_mss, mtl.name)
    acquired = mtl.text("DATE_ACQUIRED") or ""
    try:
        day = date.fromisoformat(acquired.replace("/", "-"))
    except ValueError:
        raise InputError(f"{mtl.name}: DATE_ACQUIRED = {acquired} is not YYYY-MM-DD") from None
    clock = re.match(r"\d\d:\d\d:\d\d", mtl.text("SCENE_CENTER_TIME") or "")
    collection = mtl.number("COLLECTION_NUMBER")
    return Acquisition(
        id=mtl.text("LANDSAT_PRODUCT_ID") or mtl.text("LANDSAT_SCENE_ID") or stem,
        sensor=sensor,
        day=day,
        time=clock[0] if clock else "00:00:00",
        level_2=mtl.level_2,
        flag_scheme=f"landsat-c{collection:.0f}" if collection else "landsat-pre",
        mtl=mtl,
        sun_elevation=mtl.number("SUN_ELEVATION"),
    )


def _from_name(name: re.Match[str], tiffs: Sequence[File]) -> Acquisition:
    try:
        day = datetime.strptime(name["day"] or name["ordinal"], "%Y%m%d" if name["day"] else "%Y%j")
    except ValueError:
        raise InputError(f"the name {name[0]} holds no valid date") from None
    second = name["set"] == "02" or any("QA_PIXEL" in file.name.upper() for file in tiffs)
    return Acquisition(
        id=name[0].upper(),
        sensor=_sensor(name["n"] or name["m"], name[0][1] in "Mm", name[0]),
        day=day.date(),
        time="00:00:00",
        level_2=(name["level"] or "").upper().startswith("L2"),
        flag_scheme="landsat-c2" if second else "landsat-c1" if name["day"] else "landsat-pre",
        mtl=None,
    )


def _expected(scene: Acquisition) -> Iterator[tuple[str, str, str | None]]:
    """Each role, how its file's name ends, and the name that the MTL lists, if it does."""

    def listed(key: str) -> str | None:
        return scene.mtl.text(f"FILE_NAME_{key}") if scene.mtl else None

    for role, band in scene.sensor.bands.items():
        if not (scene.level_2 and is_thermal(role)):
            yield role, "SR_" * scene.level_2 + (band.name or ""), listed(scene.key(role))
    for role, layer in LEVEL_2.items() if scene.level_2 else ():
        yield role, layer.suffix, listed(layer.key)
    if scene.flag_scheme == "landsat-c2":
        yield "qa", "QA_PIXEL", listed("QUALITY_L1_PIXEL")
    else:
        yield "qa", "BQA", listed("BAND_QUALITY")


def _match(tiffs: Sequence[File], suffix: str, name: str) -> list[File]:
    """The file of that name; else one with words added to it; else one named for the band alone.

    A file that names another product is never taken, nor one of another processing level.
    """
    stem = _TIFF.sub(r"\1", name).lower()
    # Plain comparisons come first, since a pattern would be compiled anew for each scene.
    if same := [file for file in tiffs if file.name.lower() in (f"{stem}.tif", f"{stem}.tiff")]:
        return same
    containing = [file for file in tiffs if stem in file.name.lower()]
    anonymous = [file for file in tiffs if not PRODUCT_ID.search(file.name)]
    own = [f for f in tiffs if (m := PRODUCT_ID.search(f.name)) and m[0].upper() in name.upper()]
    for pattern, candidates in (
        (rf".*{re.escape(stem)}(?!\d|_VCID).*", containing),
        (rf"(.*[\W_])?(?<!S[RT]_){suffix}\.tiff?", anonymous + own),
    ):
        if found := [file for file in candidates if re.fullmatch(pattern, file.name, re.I)]:
            return found
    return []
