"""The reading of zones from the polygons of a GeoJSON file."""

import json
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilestream.geometry.grids import checked_crs
from tilestream.io.formats.polygon_raster import NO_ZONE, PolygonRaster, ZonePolygon
from tilestream.io.storage.files import File
from tilestream.model.errors import InputError, listed, unknown
from tilestream.model.grid import Grid, is_geographic, parse_crs
from tilestream.model.scene import Band
from tilestream.model.text import decode

MAX_BYTES = 256 << 20
# The largest magnitudes of coordinates: longitude and latitude, or any projected one.
MAX_DEGREES = (360, 90.001)
MAX_PROJECTED = 1e9

# What JSON of any other structure may raise, while it is taken apart as if it were GeoJSON.
_STRUCTURE_ERRORS = (
    ValueError,
    TypeError,
    LookupError,
    AttributeError,
    RecursionError,
    OverflowError,
)


@dataclass(frozen=True)
class Polygons:
    """The zones of a GeoJSON file. A zone has a label, and may consist of several polygons."""

    file: File
    crs: str
    labels: list[str]  # by the zone's number
    polygons: list[ZonePolygon]

    def on(self, grid: Grid) -> Band:
        """Return the band that has, for each pixel of a grid, the number of its zone."""
        raster = PolygonRaster(self.file, self.polygons, self.crs, len(self.labels), grid)
        return Band(raster, grid, nodata=(NO_ZONE,))


def read_polygons(file: File, field: str | None) -> Polygons:
    """Read the zones of a GeoJSON file.

    Features with the same value of the property `field` form one zone. Without a `field`, each
    feature is a zone, labelled by its name or its id.
    """
    text = decode(file.read(0, MAX_BYTES + 1), file.label, MAX_BYTES)
    try:
        root = json.loads(text, object_hook=_with_rings_as_arrays)
        features = root["features"] if root["type"] == "FeatureCollection" else [root]
        crs_properties = (root.get("crs") or {}).get("properties") or {}
        stated_crs = crs_properties.get("name")
        labels, polygons = _zones_of(features, _feature_labels(features, field, file))
    except _STRUCTURE_ERRORS as error:
        reason = f"{error.args[0]} is missing" if isinstance(error, KeyError) else error
        raise InputError(
            f"{file.label} is not GeoJSON with features of polygons ({reason})"
        ) from None

    if not polygons:
        raise InputError(f"{file.label} has no polygons")
    rings = [ring for polygon in polygons for ring in polygon.rings]
    if any(len(ring) < 3 or ring.shape[1] < 2 for ring in rings):
        raise InputError(f"{file.label} has a ring of fewer than three points")

    crs = checked_crs(stated_crs or 4326)  # GeoJSON's default is WGS 84
    largest = np.abs(np.concatenate(rings)).max(axis=0)
    limits = MAX_DEGREES if is_geographic(crs) else MAX_PROJECTED
    if not (largest <= limits).all():
        raise InputError(
            f"{file.label} has coordinates that are not in {parse_crs(crs).name}; save it in "
            "EPSG:4326, or with its crs"
        )
    return Polygons(file, crs, labels, polygons)


def _with_rings_as_arrays(json_object: dict[str, Any]) -> dict[str, Any]:
    """Convert a geometry's rings to arrays as it is parsed. Lists take eight times the memory."""
    if json_object.get("type") in ("Polygon", "MultiPolygon") and "coordinates" in json_object:
        for rings in _polygons_of(json_object):
            rings[:] = [np.array(ring, "f8") for ring in rings]
    return json_object


def _polygons_of(geometry: Any) -> list[Any]:
    """Return each polygon of a geometry as its list of rings. Points and lines are refused."""
    if geometry is None:
        return []
    if geometry["type"] == "GeometryCollection":
        return [rings for part in geometry["geometries"] for rings in _polygons_of(part)]
    if geometry["type"] not in ("Polygon", "MultiPolygon"):
        raise ValueError(f"it has a {str(geometry['type'])[:20]}")
    return [geometry["coordinates"]] if geometry["type"] == "Polygon" else geometry["coordinates"]


def _zones_of(
    features: Sequence[Any], feature_labels: list[str]
) -> tuple[list[str], list[ZonePolygon]]:
    """Return the distinct labels in the order of their first use, and every feature's polygons."""
    zone_numbers: dict[str, int] = {}
    polygons = []
    for label, feature in zip(feature_labels, features, strict=True):
        zone = zone_numbers.setdefault(label, len(zone_numbers))
        for rings in _polygons_of(feature["geometry"]):
            if rings:
                without_heights = [ring[:, :2] for ring in rings]
                polygons.append(ZonePolygon(without_heights, zone))
    return list(zone_numbers), polygons


def _feature_labels(features: Sequence[Any], field: str | None, file: File) -> list[str]:
    """Return the label of each feature, from its property `field` if that is given.

    Otherwise they are the names or the ids, provided that every feature has a different one.
    Features without any properties are numbered from 1.
    """
    tables = [_properties_of(feature) for feature in features]
    known_keys = {key for table in tables for key, value in table.items() if value is not None}

    if field:
        if field.lower() not in known_keys:
            raise unknown(f"property of {file.label}", field, known_keys)
        values = [table.get(field.lower()) for table in tables]
        if None in values:
            raise InputError(f"feature {values.index(None) + 1} of {file.label} has no {field}")
        return [_as_label(value) for value in values]

    for key in ("name", "id"):
        values = [table.get(key) for table in tables]
        labels = [_as_label(value) for value in values]
        if None not in values and len(set(labels)) == len(labels):
            return labels
    if known_keys:
        choices = listed(sorted(known_keys))
        raise InputError(f"name the zones of {file.label} with --field: {choices}")
    return [str(number + 1) for number in range(len(features))]


def _properties_of(feature: Any) -> dict[str, Any]:
    """Return a feature's id and its properties, by their names in lower case."""
    table = {"id": feature.get("id")}
    for key, value in (feature.get("properties") or {}).items():
        table[key.lower()] = value
    return table


def _as_label(value: object) -> str:
    """Return a property's value as text, in a form that does not depend on how it was saved."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    text = str(value).encode(errors="replace").decode()  # JSON allows lone surrogates; UTF-8 not
    return unicodedata.normalize("NFC", text).strip(" ")
