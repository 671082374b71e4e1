"""The polygons of a GeoJSON file, as a raster of their numbers."""

import json
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from rasterio.features import rasterize
from rasterio.transform import Affine

from tilestream.geometry.grids import checked_crs
from tilestream.geometry.projection import transformer
from tilestream.io.formats.chunked_raster import Chunked
from tilestream.io.storage.files import File
from tilestream.io.writers.zarr_metadata import COMPRESSOR
from tilestream.model.errors import InputError, unknown
from tilestream.model.grid import Floats, Grid, Window, is_geographic, parse_crs, same_crs
from tilestream.model.layer import CHUNK
from tilestream.model.scene import Array, Band
from tilestream.model.text import decode

MAX_BYTES = 256 << 20
LONGEST_EDGE = 0.05  # degrees; a longer one is cut before it is projected, since it will curve
NO_ZONE = -1

Part = tuple[list[Floats], int]  # a polygon's rings, and its zone


@dataclass(frozen=True)
class Polygons:
    """Each polygon is its rings, and belongs to one of `labels`."""

    file: File
    crs: str
    labels: list[str]
    zones: list[int]
    rings: list[list[Floats]]

    def on(self, grid: Grid) -> Band:
        return Band(_Raster(self, grid), grid, nodata=(NO_ZONE,))


def read_polygons(file: File, field: str | None) -> Polygons:
    """Features with the same `field` are one zone. Without it, each is one, by its name or id."""
    text = decode(file.read(0, MAX_BYTES + 1), file.label, MAX_BYTES)
    try:
        root = json.loads(text, object_hook=_compact)
        features = root["features"] if root["type"] == "FeatureCollection" else [root]
        stated = ((root.get("crs") or {}).get("properties") or {}).get("name")
        names = _labels(features, field, file)
        numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
        found = [
            (numbers[name], [ring[:, :2] for ring in rings])
            for name, feature in zip(names, features, strict=True)
            for rings in _polygons(feature["geometry"])
            if rings
        ]
    except (
        ValueError,
        TypeError,
        LookupError,
        AttributeError,
        RecursionError,
        OverflowError,
    ) as error:
        raise InputError(
            f"{file.label} is not GeoJSON with features of polygons ({error!r})"
        ) from None
    if not found:
        raise InputError(f"{file.label} has no polygons")
    if any(len(ring) < 3 or ring.shape[1] < 2 for _, rings in found for ring in rings):
        raise InputError(f"{file.label} has a ring of fewer than three points")
    crs = checked_crs(stated or 4326)
    most = np.abs(np.concatenate([ring for _, rings in found for ring in rings])).max(axis=0)
    if not (most <= ((360, 90.001) if is_geographic(crs) else 1e9)).all():
        raise InputError(
            f"{file.label} has coordinates that are not in {parse_crs(crs).name}; save it in "
            "EPSG:4326, or with its crs"
        )
    return Polygons(file, crs, list(numbers), [n for n, _ in found], [rings for _, rings in found])


def _compact(item: dict[str, Any]) -> dict[str, Any]:
    """Rings become arrays as they are parsed; as lists they take eight times the memory."""
    if item.get("type") in ("Polygon", "MultiPolygon") and "coordinates" in item:
        for rings in _polygons(item):
            rings[:] = [np.array(ring, "f8") for ring in rings]
    return item


def _polygons(geometry: Any) -> list[Any]:
    if geometry is None:
        return []
    if geometry["type"] == "GeometryCollection":
        return [rings for part in geometry["geometries"] for rings in _polygons(part)]
    if geometry["type"] not in ("Polygon", "MultiPolygon"):
        raise ValueError(f"it has a {str(geometry['type'])[:20]}")
    return [geometry["coordinates"]] if geometry["type"] == "Polygon" else geometry["coordinates"]


def _labels(features: Sequence[Any], field: str | None, file: File) -> list[str]:
    tables = [
        {"id": each.get("id")} | {k.lower(): v for k, v in (each.get("properties") or {}).items()}
        for each in features
    ]
    known = {key for table in tables for key, value in table.items() if value is not None}
    if field and field.lower() not in known:
        raise unknown(f"property of {file.label}", field, known)
    for key in [field.lower()] if field else ("name", "id"):
        values = [table.get(key) for table in tables]
        labels = [str(int(v) if isinstance(v, float) and v.is_integer() else v) for v in values]
        labels = [label.encode(errors="replace").decode() for label in labels]
        labels = [unicodedata.normalize("NFC", label).strip(" ") for label in labels]
        if field and None in values:
            raise InputError(f"feature {values.index(None) + 1} of {file.label} has no {field}")
        if field or (None not in values and len(set(labels)) == len(labels)):
            return labels
    if known:
        raise InputError(f"name the zones of {file.label} with --field: {', '.join(sorted(known))}")
    return [str(number + 1) for number in range(len(features))]


def _cut(ring: Floats) -> Floats:
    parts = np.ceil(np.abs(np.diff(ring, axis=0)).max(axis=1) / LONGEST_EDGE).clip(1, 1000)
    ends = np.r_[0, parts.cumsum()]
    return np.transpose([np.interp(np.arange(ends[-1] + 1), ends, axis) for axis in ring.T])


def _surroundings(grid: Grid, crs: str) -> tuple[Floats, Floats]:
    """The lowest and highest longitude and latitude of a grid, with room to spare."""
    assert grid.crs
    rows, cols = np.meshgrid(*(np.linspace(0, side, 65) for side in grid.shape))
    points = np.reshape(transformer(grid.crs, crs).transform(*grid.locate(cols, rows)), (2, -1))
    if not np.isfinite(points).all():  # it reaches beyond the world's outline
        return np.array([-360.0, -90]), np.array([360.0, 90])
    middle = points[0, points.shape[1] // 2]
    points[0] = (points[0] - middle + 180) % 360 - 180 + middle
    room = 1 + np.ptp(points, axis=1) / 10
    return points.min(axis=1) - room, points.max(axis=1) + room


def _near(parts: Sequence[Part], low: Floats, high: Floats) -> list[Part]:
    """Polygons in degrees, pressed into a box. Far away, a projection would tear them."""
    if high[0] - low[0] >= 360:
        boxes = [(np.array([-360, low[1]]), np.array([360, high[1]]))]
    else:
        boxes = [(low + turn, high + turn) for turn in ([-360, 0], [0, 0], [360, 0])]
    found = []
    for rings, zone in parts:
        least, most = rings[0].min(axis=0), rings[0].max(axis=0)
        for box in (box for box in boxes if (most > box[0]).all() and (least < box[1]).all()):
            found.append(([_cut(ring).clip(*box) for ring in rings], zone))
    return found


class _Raster(Chunked):
    """A pixel belongs to the last polygon that holds its centre. Each chunk is drawn once."""

    def __init__(self, polygons: Polygons, grid: Grid) -> None:
        dtype = "i2" if len(polygons.labels) < 1 << 15 else "i4"
        super().__init__(polygons.file.label, grid.shape, dtype, (CHUNK, CHUNK))
        if grid.crs is None:
            raise InputError(f"{self.name} cannot be placed on a product that has no CRS")
        parts = list(zip(polygons.rings, polygons.zones, strict=True))
        moves = not same_crs(polygons.crs, grid.crs)
        if is_geographic(polygons.crs) and not is_geographic(grid.crs):
            parts = _near(parts, *_surroundings(grid, polygons.crs))
        rings = [ring for each, _ in parts for ring in each] or [np.empty((0, 2))]
        x, y = np.concatenate(rings).T
        if moves:
            x, y = transformer(polygons.crs, grid.crs).transform(x, y)
        ends = np.cumsum(list(map(len, rings)))[:-1]
        with np.errstate(invalid="ignore"):
            places = iter(np.split(np.transpose(grid.position(x, y)), ends))
        shapes = [([next(places) for _ in each], zone) for each, zone in parts]
        self._shapes = [
            (each, zone)
            for each, zone in shapes
            if all(np.isfinite(ring).all() for ring in each)  # else it is beyond the projection
        ]
        if is_geographic(grid.crs):  # the grid may run past 180 degrees
            turn = np.subtract(
                grid.position(np.array(360), np.array(0)), grid.position(np.array(0), np.array(0))
            )
            self._shapes = [
                ([r + n * turn for r in each], z) for each, z in self._shapes for n in (-1, 0, 1)
            ]
        boxes = [np.r_[each[0].min(axis=0), each[0].max(axis=0)] for each, _ in self._shapes]
        self._boxes, self._file = np.reshape(boxes, (-1, 4)).T, polygons.file
        self._drawn: dict[Window, bytes] = {}
        if not self._meeting(grid.window):
            raise InputError(
                f"no polygon of {self.name} lies on the product; longitude must come first"
            )

    def _meeting(self, window: Window) -> list[Part]:
        (left, top, right, bottom), (rows, cols) = self._boxes, window.slices
        meets = (
            (right > cols.start) & (left < cols.stop) & (bottom > rows.start) & (top < rows.stop)
        )
        return [self._shapes[n] for n in np.flatnonzero(meets)]

    def decode(self, chunk: Window, out: Array) -> None:
        values = np.full(chunk.shape, NO_ZONE, self.dtype)
        if chunk in self._drawn:
            COMPRESSOR.decode(self._drawn[chunk], values)
        else:
            shapes = [
                (
                    {
                        "type": "Polygon",
                        "coordinates": [[*r.tolist(), r[0].tolist()] for r in rings],
                    },
                    zone,
                )
                for rings, zone in self._meeting(chunk)
            ]
            if shapes:  # a transform that GDAL cannot take for none
                rasterize(
                    shapes, out=values, transform=Affine(1, 0, chunk.col + 1e-9, 0, 1, chunk.row)
                )
            self._drawn[chunk] = COMPRESSOR.encode(values)
        out[...] = values

    def identity(self) -> str | None:
        return self._file.identity()
