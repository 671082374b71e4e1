"""GDAL's virtual rasters (VRT).

A VRT that only lays files side by side, as `gdalbuildvrt` writes it, is read here, and GDAL never
sees it. One that warps, resamples or computes is left to GDAL, which opens its sources with any
driver. That cannot be kept within allowed roots, so the daemon refuses it.
"""

import math
import re
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
from pyproj.exceptions import CRSError

from tilestream.io.formats.gdal_raster import WhichBandError, band_index, open_with_driver
from tilestream.io.formats.tiles import LATTICE_TOLERANCE, MAX_TILES, PlacedBand, band_of_tiles
from tilestream.io.storage.allowed_roots import OutsideError, is_confined
from tilestream.io.storage.file_names import GRIB_SUFFIXES, TIFF_SUFFIXES
from tilestream.io.storage.files import File, location_of, path_or_url
from tilestream.io.storage.locations import is_url, redact
from tilestream.model.errors import InputError
from tilestream.model.grid import Grid, Window, wkt_of
from tilestream.model.scene import Band

MAX_DEPTH = 4  # of VRTs within VRTs

_SOURCES = ("SimpleSource", "ComplexSource")
# The elements that a plain VRT's dataset, band and sources may have.
_OF_DATASET = {"SRS", "GeoTransform", "VRTRasterBand", "Metadata", "OverviewList"}
_OF_BAND = {*_SOURCES, "NoDataValue", "Scale", "Offset", "UnitType", "Description", "Metadata"}
_OF_BAND |= {"ColorInterp", "ColorTable", "CategoryNames", "Histograms", "Overview"}
_OF_BAND |= {"GDALRasterAttributeTable", "HideNoDataValue"}
_OF_SOURCE = {"SourceFilename", "SourceBand", "SourceProperties", "SrcRect", "DstRect", "NODATA"}
_OF_SOURCE |= {"UseMaskBand"}
_TYPES = {"Byte": "u1", "Int8": "i1", "UInt16": "u2", "Int16": "i2", "UInt32": "u4", "Int32": "i4"}

OpenSource = Callable[[File, str], Band]  # opens a band of a file that is no VRT, by its number


class _NotPlainError(Exception):
    """Says what a VRT has, beyond files that lie side by side."""


def is_vrt(name: str) -> bool:
    return name.lower().endswith(".vrt")


class VrtOpener:
    """What opens one VRT, and counts its sources through all the VRTs within it."""

    def __init__(self, open_source: OpenSource, stack: ExitStack) -> None:
        self._open_source = open_source
        self._stack = stack
        self._source_count = 0

    def open(self, file: File, number: str | None) -> Band:
        """Open a band of a VRT by its number from 1, which a VRT of one band does not need."""
        try:
            return self._plain_band(file, number, depth=1)
        except _NotPlainError as reason:
            advice = "save it as a GeoTIFF with gdal_translate"
            if is_confined():
                raise OutsideError(
                    f"{file.label} has {reason}, so what it reads cannot be checked; {advice}"
                ) from None
            self._source_count = 0
            sources = self._all_sources(file, depth=1)
            if not all(isinstance(source.place, Path) for source in [file, *sources]):
                raise InputError(
                    f"{file.label} has {reason}, which is not read at a URL; {advice}"
                ) from None
        for source in sources:
            source.identity()  # refuses a missing one by its name
        return open_with_driver(file, "VRT", number, self._stack, sources)

    def _plain_band(self, file: File, number: str | None, depth: int) -> Band:
        """Open a band whose sources are copied pixel for pixel, or raise `_NotPlainError`."""
        dataset = _parse(file, depth)
        _require_only(dataset, _OF_DATASET)
        bands = dataset.findall("VRTRasterBand")
        if not bands:
            raise InputError(f"{file.label} has no bands")
        element = bands[band_index(file.label, number, len(bands))]
        _require_only(element, _OF_BAND)
        if any(band.findtext("ColorInterp") == "Alpha" for band in bands):
            raise _NotPlainError("an alpha band")
        grid = _grid(dataset, file)
        tiles = [self._tile(source, file, depth) for source in element if source.tag in _SOURCES]
        if not tiles:
            raise InputError(f"{file.label} has no sources")
        stated_type = _TYPES.get(element.get("dataType", "Byte"), "f8")
        if not all(np.can_cast(tile.band.raster.dtype, stated_type) for tile in tiles):
            raise _NotPlainError("a change of type")
        tiles = [tile._replace(band=_as_stated(tile.band, element, file)) for tile in tiles]
        return band_of_tiles(file.label, tiles, grid, index=file)

    def _tile(self, source: Element, vrt: File, depth: int) -> PlacedBand:
        """Open one source, and place it."""
        _require_only(source, _OF_SOURCE)
        file = self._source_file(source.find("SourceFilename"), vrt)
        number = source.findtext("SourceBand", "1").strip()
        if not number.isdecimal():
            raise _NotPlainError("a mask as a source")
        try:
            if is_vrt(file.name):
                band = self._plain_band(file, number, depth + 1)
            elif file.name.lower().endswith((*TIFF_SUFFIXES, *GRIB_SUFFIXES, ".hgt")):
                band = self._open_source(file, number)
            else:
                raise _NotPlainError(f"a source of another format, {file.name}")
        except WhichBandError as error:
            raise InputError(f"{vrt.label} names band {number[:9]}, but {error}") from None
        band = _with_nodata(band, source.findtext("NODATA"), vrt)

        whole = Window(0, 0, *band.grid.shape)
        taken = _rectangle(source.find("SrcRect"), vrt) or whole
        target = _rectangle(source.find("DstRect"), vrt) or whole
        if taken.shape != target.shape:
            raise _NotPlainError("a resampled source")
        place = whole.moved(target.row - taken.row, target.col - taken.col)
        return PlacedBand(band, place, place.overlap(target))

    def _source_file(self, element: Element | None, vrt: File) -> File:
        """Return the file that an element names, which must lie under the allowed roots."""
        self._source_count += 1
        if self._source_count > MAX_TILES:
            raise InputError(f"{vrt.label} has over {MAX_TILES} sources, with those of its VRTs")
        name = "" if element is None else (element.text or "").strip()
        if element is None or not name:
            raise InputError(f"{vrt.label} has a source without a file's name")
        name = re.sub("^/vsis3/", "s3://", re.sub("^/vsicurl/(?=https?://)", "", name))
        if not is_url(name) and re.match(r"/vsi|<|\w+:", name):
            raise InputError(
                f"{vrt.label} has the source {redact(name)[:80]}, which is not a plain path or "
                "URL; save it as a GeoTIFF with gdal_translate"
            )
        attributes = {key.lower(): value for key, value in element.attrib.items()}
        if attributes.get("relativetovrt") == "1" and not (is_url(name) or name.startswith("/")):
            name = location_of(vrt.place.parent / name)
        return File.at(path_or_url(name))

    def _all_sources(self, vrt: File, depth: int) -> list[File]:
        """Return every file that a VRT of any kind names, with those of the VRTs among them."""
        files = []
        for element in _parse(vrt, depth).iter():
            if element.tag.lower() in ("sourcefilename", "sourcedataset"):
                file = self._source_file(element, vrt)
                files.append(file)
                if is_vrt(file.name):
                    files += self._all_sources(file, depth + 1)
        return files


def _parse(file: File, depth: int) -> Element:
    """Return the root of a VRT's XML."""
    if depth > MAX_DEPTH:
        raise InputError(f"{file.label} names itself, or lies over {MAX_DEPTH} VRTs deep")
    text = file.text()
    if "<!DOCTYPE" in text:  # whose entities could expand without bound
        raise InputError(f"{file.label} has a DOCTYPE, which a VRT does not; remove it")
    try:
        root = ElementTree.fromstring(text)
    except (ElementTree.ParseError, ValueError) as error:
        raise InputError(f"{file.label} is damaged or incomplete, or not XML ({error})") from error
    if root.tag != "VRTDataset":
        raise InputError(f"{file.label} is not a VRT of rasters")
    return root


def _require_only(element: Element, known: set[str]) -> None:
    """Raise `_NotPlainError` for an element of a special kind, or with an unknown child."""
    kind = element.get("subClass", "VRTSourcedRasterBand")
    if kind != "VRTSourcedRasterBand":
        raise _NotPlainError(f"a {kind[:40]}")
    for child in element:
        if child.tag not in known:
            raise _NotPlainError(f"the element {child.tag[:40]}")


def _number(text: str | None, what: str, vrt: File, *, finite: bool = True) -> float:
    """Read a number of a VRT. `what` is the element or attribute that holds it."""
    try:
        number = float(text or "")
    except ValueError:
        raise InputError(f"{vrt.label}: {what} is missing, or is not a number") from None
    if finite and not abs(number) < 1e15:
        raise InputError(f"{vrt.label}: {what} is too large, or is not a number")
    return number


def _grid(dataset: Element, vrt: File) -> Grid:
    """Return the grid that a VRT states."""
    texts = dataset.findtext("GeoTransform", "").split(",")
    if len(texts) != 6:
        raise InputError(
            f"{vrt.label} is not georeferenced: it needs a GeoTransform of six numbers"
        )
    c, a, b, f, d, e = (_number(text, "GeoTransform", vrt) for text in texts)
    if a * e == b * d:
        raise InputError(f"{vrt.label} has a GeoTransform whose pixels have no area")
    height, width = (
        int(_number(dataset.get(key), key, vrt)) for key in ("rasterYSize", "rasterXSize")
    )
    srs = dataset.findtext("SRS", "").strip()
    try:
        crs = wkt_of(srs) if srs else None
    except (CRSError, ValueError):
        raise InputError(f"{vrt.label} has an SRS that PROJ does not know") from None
    return Grid(crs, (a, b, c, d, e, f), (height, width))


def _rectangle(element: Element | None, vrt: File) -> Window | None:
    """Return a SrcRect or a DstRect, which must be of whole pixels."""
    if element is None:
        return None
    numbers = [_number(element.get(key), key, vrt) for key in ("yOff", "xOff", "ySize", "xSize")]
    if any(abs(number - round(number)) > LATTICE_TOLERANCE for number in numbers):
        raise _NotPlainError("a resampled source")
    if min(numbers[2:]) <= 0:
        raise InputError(f"{vrt.label} has a {element.tag} with no pixels")
    return Window(*map(round, numbers))


def _with_nodata(band: Band, text: str | None, vrt: File) -> Band:
    """Return a source with one more no-data value, if the VRT states one."""
    if text is None:
        return band
    value = _number(text, "a no-data value", vrt, finite=False)
    return band if math.isnan(value) else replace(band, nodata=(*band.nodata, value))


def _as_stated(band: Band, element: Element, vrt: File) -> Band:
    """Return a source with what the VRT's band says of its values, and otherwise with its own."""
    band = _with_nodata(band, element.findtext("NoDataValue"), vrt)
    if element.find("Scale") is not None or element.find("Offset") is not None:
        scale = _number(element.findtext("Scale", "1"), "Scale", vrt)
        offset = _number(element.findtext("Offset", "0"), "Offset", vrt)
        band = replace(band, scale=scale, offset=offset)
    description = element.findtext("Description")
    names = (description,) if description else band.names
    return replace(band, units=element.findtext("UnitType") or band.units, names=names)
