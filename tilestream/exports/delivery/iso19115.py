"""A delivery's ISO 19115 metadata, in the XML of ISO 19139, whose schema fixes the order."""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
from pyproj import Transformer
from pyproj.exceptions import ProjError

from tilestream.exports.delivery.filenames import Label, printable
from tilestream.exports.image import Image
from tilestream.model.grid import Grid, parse_crs
from tilestream.model.text import MAX_TEXT

NAMESPACES = {
    "gmd": "http://www.isotc211.org/2005/gmd",
    "gco": "http://www.isotc211.org/2005/gco",
    "gml": "http://www.opengis.net/gml/3.2",
}
_CODES = "http://standards.iso.org/iso/19139/resources/gmxCodelists.xml"
_MADE_BY = "Written by "


@dataclass(frozen=True)
class Delivered:
    name: str
    size: int  # bytes
    title: str
    image: Image


def _add(parent: Element, path: str, text: object = None) -> Element:
    """New elements, each within the last. A name without a prefix is gmd's."""
    for name in path.split("/"):
        parent = SubElement(parent, name if ":" in name else f"gmd:{name}")
    parent.text = None if text is None else printable(text)
    return parent


def _text(parent: Element, path: str, text: object) -> None:
    _add(parent, f"{path}/gco:CharacterString", text)


def _code(parent: Element, path: str, value: str) -> None:
    codes = f"{_CODES}#{path.rpartition('/')[2]}"
    _add(parent, path, value).attrib.update(codeList=codes, codeListValue=value)


def record(
    label: Label,
    grid: Grid,
    files: Sequence[Delivered],
    provenance: Mapping[str, Any],
    warnings: Sequence[str],
    maker: str,
) -> bytes:
    today = datetime.now(UTC).date()
    root = Element("gmd:MD_Metadata", {f"xmlns:{k}": uri for k, uri in NAMESPACES.items()})
    _text(root, "fileIdentifier", label.file_name("metadata", ""))
    _text(root, "language", "eng")
    _code(root, "characterSet/MD_CharacterSetCode", "utf8")
    _code(root, "hierarchyLevel/MD_ScopeCode", "dataset")
    _add(root, "contact").set("gco:nilReason", "unknown")
    _add(root, "dateStamp/gco:Date", today)
    _text(root, "metadataStandardName", "ISO 19115:2003/19139")
    _space(root, grid)

    about = _add(root, "identificationInfo/MD_DataIdentification")
    citation = _add(about, "citation/CI_Citation")
    _text(citation, "title", label.scene)
    dated = _add(citation, "date/CI_Date")
    _add(dated, "date/gco:Date", today)
    _code(dated, "dateType/CI_DateTypeCode", "creation")
    _text(citation, "edition", label.version)
    titles = "; ".join(file.title for file in files)
    _text(about, "abstract", f"{titles}. Platform: {label.platform}. Sensor: {label.sensor}.")
    _code(about, "spatialRepresentationType/MD_SpatialRepresentationTypeCode", "grid")
    _text(about, "language", "eng")
    _add(about, "topicCategory/MD_TopicCategoryCode", "imageryBaseMapsEarthCover")
    _text(about, "environmentDescription", _MADE_BY + maker)
    _extent(_add(about, "extent/EX_Extent"), grid, label.time)

    for file in files:
        _content(_add(root, "contentInfo/MD_CoverageDescription"), file)
    distribution = _add(root, "distributionInfo/MD_Distribution")
    for file in files:
        transfer = _add(distribution, "transferOptions/MD_DigitalTransferOptions")
        _add(transfer, "transferSize/gco:Real", f"{file.size / 1e6:.6f}")  # MB
        resource = _add(transfer, "onLine/CI_OnlineResource")
        _add(resource, "linkage/URL", quote(file.name))
        _text(resource, "description", file.title)

    quality = _add(root, "dataQualityInfo/DQ_DataQuality")
    _code(quality, "scope/DQ_Scope/level/MD_ScopeCode", "dataset")
    _lineage(_add(quality, "lineage/LI_Lineage"), provenance, warnings)
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True)) + b"\n"


def _space(root: Element, grid: Grid) -> None:
    cells = _add(root, "spatialRepresentationInfo/MD_GridSpatialRepresentation")
    _add(cells, "numberOfDimensions/gco:Integer", 2)
    crs, (a, b, _, d, e, _) = parse_crs(str(grid.crs)), grid.transform
    steps = np.hypot(b, e), np.hypot(a, d)
    for name, size, step in zip(("row", "column"), grid.shape, steps, strict=True):
        axis = _add(cells, "axisDimensionProperties/MD_Dimension")
        _code(axis, "dimensionName/MD_DimensionNameTypeCode", name)
        _add(axis, "dimensionSize/gco:Integer", size)
        units = crs.axis_info[0].unit_name
        _add(axis, "resolution/gco:Measure", step).set("uom", quote(units))
    _code(cells, "cellGeometry/MD_CellGeometryCode", "area")
    _add(cells, "transformationParameterAvailability/gco:Boolean", "true")
    system = _add(root, "referenceSystemInfo/MD_ReferenceSystem/referenceSystemIdentifier")
    _text(system, "RS_Identifier/code", ":".join(crs.to_authority() or [crs.to_wkt()]))


def _extent(extent: Element, grid: Grid, time: str | None) -> None:
    rows, cols = grid.shape
    x, y = grid.locate(np.array([0.0, cols, 0, cols]), np.array([0.0, 0, rows, rows]))
    try:
        to_degrees = Transformer.from_crs(grid.crs, "EPSG:4326", always_xy=True)
        bounds = np.array(to_degrees.transform_bounds(x.min(), y.min(), x.max(), y.max()))
    except ProjError:
        bounds = np.full(4, np.nan)
    if np.isfinite(bounds).all():
        bounds[::2] -= 360 * (bounds[::2] > 180)
        box = _add(extent, "geographicElement/EX_GeographicBoundingBox")
        sides = (
            "westBoundLongitude",
            "eastBoundLongitude",
            "southBoundLatitude",
            "northBoundLatitude",
        )
        for side, degrees in zip(sides, bounds[[0, 2, 1, 3]], strict=True):
            _add(box, f"{side}/gco:Decimal", f"{degrees:.6f}")
    if time:
        period = _add(extent, "temporalElement/EX_TemporalExtent/extent/gml:TimePeriod")
        period.set("gml:id", "acquisition")
        _add(period, "gml:beginPosition", time)
        _add(period, "gml:endPosition", time)


def _content(coverage: Element, file: Delivered) -> None:
    image = file.image
    kind = "physicalMeasurement" if image.blends else "thematicClassification"
    _add(coverage, "attributeDescription/gco:RecordType", file.name)
    _code(coverage, "contentType/MD_CoverageContentTypeCode", "image" if image.is_rgba else kind)
    for channel in image.channels:
        band = _add(coverage, "dimension/MD_Band")
        facts = {"units": channel.units or None, "no-data": image.nodata, **channel.tags}
        _text(band, "descriptor", _described(channel.name, facts))
        _add(band, "bitsPerValue/gco:Integer", 8 * image.dtype.itemsize)
        _add(band, "scaleFactor/gco:Real", channel.scale)
        _add(band, "offset/gco:Real", channel.offset)


def _described(name: object, facts: Mapping[str, Any]) -> str:
    def shown(value: object) -> str:
        return (
            value if isinstance(value, str) else json.dumps(value, ensure_ascii=False, default=str)
        )

    told = (f"{key}: {shown(value)}" for key, value in facts.items() if value not in (None, [], {}))
    return "; ".join((str(name), *told))


def _entries(value: Any) -> Iterator[tuple[Any, dict[str, Any]]]:
    """The tables in a list or a table. A store's attributes may have been edited."""
    pairs = enumerate(value) if isinstance(value, list) else _table(value).items()
    return ((key, dict(entry)) for key, entry in pairs if isinstance(entry, Mapping))


def _table(value: Any) -> Mapping[str, Any]:
    return value if isinstance(value, Mapping) else {}


def _lineage(lineage: Element, provenance: Mapping[str, Any], warnings: Sequence[str]) -> None:
    origin = "The product has no record of how it was made"
    if recipe := _table(provenance.get("recipe")).get("name"):
        origin = f"Made by tilestream {provenance.get('version')} with the recipe {recipe}"
    keys = "choices", "constants", "mask", "statistics", "warnings"
    _text(lineage, "statement", _described(origin, {key: provenance.get(key) for key in keys}))
    steps = [_described(s.pop("kernel", "step"), s) for _, s in _entries(provenance.get("steps"))]
    steps.append(_described("delivery: values rounded to integers", {"warnings": [*warnings]}))
    for step in steps:
        _text(lineage, "processStep/LI_ProcessStep/description", step)
    for role, source in _entries(provenance.get("inputs")):
        # The producer's folders are no business of the recipient's.
        facts = {"source": str(source.pop("source", "")).rpartition("/")[2]}
        facts |= {key: value for key, value in source.items() if key not in ("identity", "grid")}
        _text(lineage, "source/LI_Source/description", _described(role, facts))


def listed_files(path: Path) -> dict[str, int]:
    """The sizes of the files that a record of tilestream's lists; empty for any other file."""

    def found(parent: Element, name: str) -> str:
        return parent.findtext(f".//{name}", "", NAMESPACES)

    try:
        if not path.is_file() or path.stat().st_size > 16 * MAX_TEXT:
            return {}
        root = ElementTree.parse(path).getroot()
        if not found(root, "gmd:environmentDescription/*").startswith(f"{_MADE_BY}tilestream"):
            return {}
        return {
            unquote(found(file, "gmd:URL")): round(1e6 * float(found(file, "gco:Real")))
            for file in root.iterfind(".//gmd:MD_DigitalTransferOptions", NAMESPACES)
        }
    except (OSError, ElementTree.ParseError, ValueError, LookupError, OverflowError):
        return {}
