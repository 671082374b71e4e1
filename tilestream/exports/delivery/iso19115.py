"""The ISO 19115 metadata of a delivery, as the XML of ISO 19139.

That schema fixes the order of the elements, so the order in which they are added here matters.
"""

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, date, datetime
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement

import numpy as np
from pyproj import Transformer
from pyproj.exceptions import ProjError

from tilestream.exports.delivery.filenames import DeliveryLabel, xml_safe
from tilestream.exports.image import ExportImage
from tilestream.model.grid import Grid, parse_crs
from tilestream.model.text import MAX_TEXT

NAMESPACES = {
    "gmd": "http://www.isotc211.org/2005/gmd",
    "gco": "http://www.isotc211.org/2005/gco",
    "gml": "http://www.opengis.net/gml/3.2",
}
_CODE_LISTS = "http://standards.iso.org/iso/19139/resources/gmxCodelists.xml"
_WRITTEN_BY = "Written by "
_BYTES_PER_MB = 1e6  # the standard gives sizes in megabytes
_MAX_RECORD_BYTES = 16 * MAX_TEXT


@dataclass(frozen=True)
class DeliveredFile:
    """An image file of a delivery, once it is written. Its `size` is in bytes."""

    name: str
    size: int
    title: str
    image: ExportImage


def build_record(
    label: DeliveryLabel,
    grid: Grid,
    files: Sequence[DeliveredFile],
    provenance: Mapping[str, Any],
    warnings: Sequence[str],
    software: str,
) -> bytes:
    """Return the content of a delivery's metadata file.

    `provenance` is the product's record of how it was made, and `warnings` are the delivery's own.
    """
    today = datetime.now(UTC).date()
    root = Element("gmd:MD_Metadata", {f"xmlns:{name}": uri for name, uri in NAMESPACES.items()})
    _add_text(root, "fileIdentifier", label.file_name("metadata", ""))
    _add_text(root, "language", "eng")
    _add_code(root, "characterSet/MD_CharacterSetCode", "utf8")
    _add_code(root, "hierarchyLevel/MD_ScopeCode", "dataset")
    _add(root, "contact").set("gco:nilReason", "unknown")
    _add(root, "dateStamp/gco:Date", today)
    _add_text(root, "metadataStandardName", "ISO 19115:2003/19139")

    _add_grid(root, grid)
    _add_identification(root, label, grid, files, today, software)
    for file in files:
        _add_content(root, file)
    _add_distribution(root, files)
    _add_lineage(root, provenance, warnings)

    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True)) + b"\n"


def read_file_sizes(path: Path) -> dict[str, int]:
    """Return the size in bytes of each file that a delivery's metadata lists, by its name.

    The result is empty if `path` is anything but metadata that tilestream wrote.
    """

    def text_of(parent: Element, name: str) -> str:
        return parent.findtext(f".//{name}", "", NAMESPACES)

    try:
        if not path.is_file() or path.stat().st_size > _MAX_RECORD_BYTES:
            return {}
        root = ElementTree.parse(path).getroot()
        if not text_of(root, "gmd:environmentDescription/*").startswith(f"{_WRITTEN_BY}tilestream"):
            return {}
        sizes = {}
        for transfer in root.iterfind(".//gmd:MD_DigitalTransferOptions", NAMESPACES):
            name = unquote(text_of(transfer, "gmd:URL"))
            sizes[name] = round(_BYTES_PER_MB * float(text_of(transfer, "gco:Real")))
        return sizes
    except (OSError, ElementTree.ParseError, ValueError, LookupError, OverflowError):
        return {}


def _add(parent: Element, path: str, text: object = None) -> Element:
    """Add a chain of new elements, each within the last, and return the innermost.

    `path` has their names between slashes. A name without a prefix is in the namespace gmd.
    """
    element = parent
    for name in path.split("/"):
        element = SubElement(element, name if ":" in name else f"gmd:{name}")
    if text is not None:
        element.text = xml_safe(text)
    return element


def _add_text(parent: Element, path: str, text: object) -> None:
    """Add an element that holds free text."""
    _add(parent, f"{path}/gco:CharacterString", text)


def _add_code(parent: Element, path: str, value: str) -> None:
    """Add an element that holds a value of the code list that the last name of `path` names."""
    list_name = path.rpartition("/")[2]
    element = _add(parent, path, value)
    element.set("codeList", f"{_CODE_LISTS}#{list_name}")
    element.set("codeListValue", value)


def _add_grid(root: Element, grid: Grid) -> None:
    """Add the grid's size and resolution, and its CRS."""
    crs = parse_crs(str(grid.crs))
    units = crs.axis_info[0].unit_name
    x_per_col, x_per_row, _, y_per_col, y_per_row, _ = grid.transform
    dimensions = [
        ("row", grid.shape[0], np.hypot(x_per_row, y_per_row)),
        ("column", grid.shape[1], np.hypot(x_per_col, y_per_col)),
    ]

    representation = _add(root, "spatialRepresentationInfo/MD_GridSpatialRepresentation")
    _add(representation, "numberOfDimensions/gco:Integer", 2)
    for name, size, resolution in dimensions:
        axis = _add(representation, "axisDimensionProperties/MD_Dimension")
        _add_code(axis, "dimensionName/MD_DimensionNameTypeCode", name)
        _add(axis, "dimensionSize/gco:Integer", size)
        _add(axis, "resolution/gco:Measure", resolution).set("uom", quote(units))
    _add_code(representation, "cellGeometry/MD_CellGeometryCode", "area")
    _add(representation, "transformationParameterAvailability/gco:Boolean", "true")

    authority = crs.to_authority()  # such as ("EPSG", "32630")
    code = ":".join(authority) if authority else crs.to_wkt()
    system = _add(root, "referenceSystemInfo/MD_ReferenceSystem/referenceSystemIdentifier")
    _add_text(system, "RS_Identifier/code", code)


def _add_identification(
    root: Element,
    label: DeliveryLabel,
    grid: Grid,
    files: Sequence[DeliveredFile],
    today: date,
    software: str,
) -> None:
    """Add what the delivery is of: its title, abstract and extent."""
    identification = _add(root, "identificationInfo/MD_DataIdentification")
    citation = _add(identification, "citation/CI_Citation")
    _add_text(citation, "title", label.scene)
    creation = _add(citation, "date/CI_Date")
    _add(creation, "date/gco:Date", today)
    _add_code(creation, "dateType/CI_DateTypeCode", "creation")
    _add_text(citation, "edition", label.version)

    titles = "; ".join(file.title for file in files)
    abstract = f"{titles}. Platform: {label.platform}. Sensor: {label.sensor}."
    _add_text(identification, "abstract", abstract)
    _add_code(identification, "spatialRepresentationType/MD_SpatialRepresentationTypeCode", "grid")
    _add_text(identification, "language", "eng")
    _add(identification, "topicCategory/MD_TopicCategoryCode", "imageryBaseMapsEarthCover")
    _add_text(identification, "environmentDescription", _WRITTEN_BY + software)

    extent = _add(identification, "extent/EX_Extent")
    _add_bounding_box(extent, grid)
    if label.iso_time:
        period = _add(extent, "temporalElement/EX_TemporalExtent/extent/gml:TimePeriod")
        period.set("gml:id", "acquisition")
        _add(period, "gml:beginPosition", label.iso_time)
        _add(period, "gml:endPosition", label.iso_time)


def _add_bounding_box(extent: Element, grid: Grid) -> None:
    """Add the grid's bounds in degrees, unless PROJ cannot find them."""
    height, width = grid.shape
    corner_cols = np.array([0.0, width, 0, width])
    corner_rows = np.array([0.0, 0, height, height])
    x, y = grid.locate(corner_cols, corner_rows)
    try:
        to_degrees = Transformer.from_crs(grid.crs, "EPSG:4326", always_xy=True)
        bounds = to_degrees.transform_bounds(x.min(), y.min(), x.max(), y.max())
    except ProjError:  # the box is optional, and the CRS is recorded in any case
        return
    if not np.isfinite(bounds).all():
        return

    west, south, east, north = bounds
    sides = {
        "westBoundLongitude": west - 360 if west > 180 else west,
        "eastBoundLongitude": east - 360 if east > 180 else east,
        "southBoundLatitude": south,
        "northBoundLatitude": north,
    }
    box = _add(extent, "geographicElement/EX_GeographicBoundingBox")
    for side, degrees in sides.items():
        _add(box, f"{side}/gco:Decimal", f"{degrees:.6f}")


def _add_content(root: Element, file: DeliveredFile) -> None:
    """Add what one file holds: the name, units and scale of each band."""
    image = file.image
    if image.is_rgba:
        content_type = "image"
    elif image.is_continuous:
        content_type = "physicalMeasurement"
    else:
        content_type = "thematicClassification"

    coverage = _add(root, "contentInfo/MD_CoverageDescription")
    _add(coverage, "attributeDescription/gco:RecordType", file.name)
    _add_code(coverage, "contentType/MD_CoverageContentTypeCode", content_type)
    for channel in image.channels:
        band = _add(coverage, "dimension/MD_Band")
        facts = {"units": channel.units or None, "no-data": image.nodata, **channel.tags}
        _add_text(band, "descriptor", _describe(channel.name, facts))
        _add(band, "bitsPerValue/gco:Integer", 8 * image.dtype.itemsize)
        _add(band, "scaleFactor/gco:Real", channel.scale)
        _add(band, "offset/gco:Real", channel.offset)


def _add_distribution(root: Element, files: Sequence[DeliveredFile]) -> None:
    """Add the name of each file, and its size to the byte, which `read_file_sizes` relies on."""
    distribution = _add(root, "distributionInfo/MD_Distribution")
    for file in files:
        transfer = _add(distribution, "transferOptions/MD_DigitalTransferOptions")
        _add(transfer, "transferSize/gco:Real", f"{file.size / _BYTES_PER_MB:.6f}")
        resource = _add(transfer, "onLine/CI_OnlineResource")
        _add(resource, "linkage/URL", quote(file.name))
        _add_text(resource, "description", file.title)


def _add_lineage(root: Element, provenance: Mapping[str, Any], warnings: Sequence[str]) -> None:
    """Add the product's provenance, which ISO 19115 calls lineage: its recipe, steps and inputs."""
    quality = _add(root, "dataQualityInfo/DQ_DataQuality")
    _add_code(quality, "scope/DQ_Scope/level/MD_ScopeCode", "dataset")
    lineage = _add(quality, "lineage/LI_Lineage")

    recipe = _as_mapping(provenance.get("recipe")).get("name")
    if recipe:
        origin = f"Made by tilestream {provenance.get('version')} with the recipe {recipe}"
    else:
        origin = "The product has no record of how it was made"
    keys = ("choices", "constants", "mask", "statistics", "warnings")
    _add_text(lineage, "statement", _describe(origin, {key: provenance.get(key) for key in keys}))

    descriptions = []
    for _, step in _mappings_in(provenance.get("steps")):
        kernel = step.pop("kernel", "step")
        descriptions.append(_describe(kernel, step))
    rounding = _describe("delivery: values rounded to integers", {"warnings": list(warnings)})
    descriptions.append(rounding)
    for description in descriptions:
        _add_text(lineage, "processStep/LI_ProcessStep/description", description)

    for role, source in _mappings_in(provenance.get("inputs")):
        # Only the file's name is given: the producer's folders are no business of the recipient's.
        facts = {"source": str(source.pop("source", "")).rpartition("/")[2]}
        facts |= {key: value for key, value in source.items() if key not in ("identity", "grid")}
        _add_text(lineage, "source/LI_Source/description", _describe(role, facts))


def _describe(name: object, facts: Mapping[str, Any]) -> str:
    """Return "name; key: value; ...", without the facts that are None or an empty collection."""
    parts = [str(name)]
    for key, value in facts.items():
        if value in (None, [], {}):
            continue
        if not isinstance(value, str):
            value = json.dumps(value, ensure_ascii=False, default=str)
        parts.append(f"{key}: {value}")
    return "; ".join(parts)


def _mappings_in(container: Any) -> Iterator[tuple[Any, dict[str, Any]]]:
    """Yield a copy of each mapping in a list or a mapping, with its index or key.

    Anything else is passed over, since a store's attributes may have been edited.
    """
    entries = (
        enumerate(container) if isinstance(container, list) else _as_mapping(container).items()
    )
    for key, entry in entries:
        if isinstance(entry, Mapping):
            yield key, dict(entry)


def _as_mapping(value: Any) -> Mapping[str, Any]:
    """Return a mapping as it is, and an empty one for anything else."""
    return value if isinstance(value, Mapping) else {}
