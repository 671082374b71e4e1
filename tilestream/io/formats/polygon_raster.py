"""The rasterising of polygons, which gives each pixel of a grid the number of its zone."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from rasterio.features import rasterize
from rasterio.transform import Affine

from tilestream.geometry.projection import transformer
from tilestream.io.formats.chunked_raster import ChunkedRaster
from tilestream.io.formats.zarr.chunks import COMPRESSOR
from tilestream.io.storage.files import File
from tilestream.model.errors import InputError
from tilestream.model.grid import Floats, Grid, Window, is_geographic, same_crs
from tilestream.model.layer import CHUNK
from tilestream.model.scene import Array

NO_ZONE = -1
LONGEST_EDGE = 0.05  # degrees; a longer one is divided before it is projected, since it will curve
MAX_EDGE_PARTS = 1000
SAMPLES_PER_SIDE = 65  # of a grid, to find its extent in degrees


class ZonePolygon(NamedTuple):
    """One polygon, and the number of the zone that it belongs to."""

    rings: list[Floats]  # the outline and then any holes, each with a row of x and y for a point
    zone: int


class PolygonRaster(ChunkedRaster):
    """The zone numbers of a grid's pixels, with `NO_ZONE` outside all polygons.

    A pixel belongs to the last polygon that holds its centre. Each chunk is rasterised once, and
    is then kept compressed. `file` is where the polygons came from, and `crs` is theirs.
    """

    def __init__(
        self, file: File, polygons: Sequence[ZonePolygon], crs: str, zone_count: int, grid: Grid
    ) -> None:
        dtype = "i2" if zone_count <= np.iinfo("i2").max else "i4"
        super().__init__(file.label, grid.shape, dtype, (CHUNK, CHUNK))
        if grid.crs is None:
            raise InputError(f"{self.name} cannot be placed on a product that has no CRS")
        self._file = file
        self._compressed_chunks: dict[Window, bytes] = {}

        if is_geographic(crs) and not is_geographic(grid.crs):
            lowest, highest = _extent_in_degrees(grid, crs)
            polygons = _clipped(polygons, lowest, highest)
        self._polygons = _in_pixels(polygons, crs, grid)
        if is_geographic(grid.crs):
            self._polygons = _repeated_east_and_west(self._polygons, grid)

        boxes = []
        for polygon in self._polygons:
            outline = polygon.rings[0]
            boxes.append(np.concatenate([outline.min(axis=0), outline.max(axis=0)]))
        self._boxes = np.reshape(boxes, (-1, 4)).T  # all the lefts, tops, rights and bottoms
        if not self._polygons_near(grid.window):
            raise InputError(
                f"no polygon of {self.name} lies on the product; longitude must come first"
            )

    def _polygons_near(self, window: Window) -> list[ZonePolygon]:
        """Return the polygons whose bounding boxes overlap a window."""
        left, top, right, bottom = self._boxes
        rows, cols = window.slices
        overlaps_columns = (right > cols.start) & (left < cols.stop)
        overlaps_rows = (bottom > rows.start) & (top < rows.stop)
        return [self._polygons[index] for index in np.flatnonzero(overlaps_columns & overlaps_rows)]

    def decode(self, chunk: Window, out: Array) -> None:
        """Fill `out` with the zone numbers of one chunk."""
        zones = np.full(chunk.shape, NO_ZONE, self.dtype)
        if chunk in self._compressed_chunks:
            COMPRESSOR.decode(self._compressed_chunks[chunk], zones)
        else:
            shapes = [(_as_geojson(rings), zone) for rings, zone in self._polygons_near(chunk)]
            if shapes:
                # The tiny shift keeps GDAL from taking an identity transform for a missing one.
                transform = Affine(1, 0, chunk.col + 1e-9, 0, 1, chunk.row)
                rasterize(shapes, out=zones, transform=transform)
            self._compressed_chunks[chunk] = COMPRESSOR.encode(zones)
        out[...] = zones

    def identity(self) -> str | None:
        return self._file.identity()


def _as_geojson(rings: list[Floats]) -> dict[str, Any]:
    """Return a polygon as rasterio takes it, with each ring closed by its first point."""
    closed_rings = [[*ring.tolist(), ring[0].tolist()] for ring in rings]
    return {"type": "Polygon", "coordinates": closed_rings}


def _extent_in_degrees(grid: Grid, crs: str) -> tuple[Floats, Floats]:
    """Return a grid's lowest longitude and latitude in `crs`, and its highest, with a margin."""
    assert grid.crs
    height, width = grid.shape
    rows, cols = np.meshgrid(
        np.linspace(0, height, SAMPLES_PER_SIDE), np.linspace(0, width, SAMPLES_PER_SIDE)
    )
    x, y = grid.locate(cols, rows)
    points = np.reshape(transformer(grid.crs, crs).transform(x, y), (2, -1))  # lon, then lat
    if not np.isfinite(points).all():  # the grid reaches beyond the world's outline
        return np.array([-360.0, -90]), np.array([360.0, 90])

    # Keep the longitudes within 180 degrees of the centre's, so that they have no jump.
    central_longitude = points[0, points.shape[1] // 2]
    points[0] = (points[0] - central_longitude + 180) % 360 - 180 + central_longitude
    # A degree and a tenth of the extent, so that clipping moves no edge that is on the grid.
    margin = 1 + np.ptp(points, axis=1) / 10
    return points.min(axis=1) - margin, points.max(axis=1) + margin


def _clipped(polygons: Sequence[ZonePolygon], lowest: Floats, highest: Floats) -> list[ZonePolygon]:
    """Clamp polygons in degrees to a box, and drop those outside it.

    A projection would tear apart what lies far from its own area. The box also counts 360 degrees
    to the east and to the west.
    """
    if highest[0] - lowest[0] >= 360:
        boxes = [(np.array([-360, lowest[1]]), np.array([360, highest[1]]))]
    else:
        shifts = ([-360, 0], [0, 0], [360, 0])
        boxes = [(lowest + shift, highest + shift) for shift in shifts]

    clipped = []
    for rings, zone in polygons:
        outline_lowest = rings[0].min(axis=0)
        outline_highest = rings[0].max(axis=0)
        for box_lowest, box_highest in boxes:
            if (outline_highest > box_lowest).all() and (outline_lowest < box_highest).all():
                clamped = [_densified(ring).clip(box_lowest, box_highest) for ring in rings]
                clipped.append(ZonePolygon(clamped, zone))
    return clipped


def _densified(ring: Floats) -> Floats:
    """Return a ring in degrees with its long edges divided into equal parts."""
    edge_lengths = np.abs(np.diff(ring, axis=0)).max(axis=1)
    parts_per_edge = np.ceil(edge_lengths / LONGEST_EDGE).clip(1, MAX_EDGE_PARTS)
    corner_numbers = np.r_[0, parts_per_edge.cumsum()]  # of the old points among the new
    point_numbers = np.arange(corner_numbers[-1] + 1)
    return np.transpose([np.interp(point_numbers, corner_numbers, axis) for axis in ring.T])


def _in_pixels(polygons: Sequence[ZonePolygon], crs: str, grid: Grid) -> list[ZonePolygon]:
    """Convert polygons from `crs` to a grid's columns and rows.

    Those that reach beyond the grid's projection are dropped.
    """
    assert grid.crs
    if not polygons:
        return []

    # All the points are converted in one call, and are then split into rings again.
    rings = [ring for polygon in polygons for ring in polygon.rings]
    x, y = np.concatenate(rings).T
    if not same_crs(crs, grid.crs):
        x, y = transformer(crs, grid.crs).transform(x, y)
    with np.errstate(invalid="ignore"):
        points = np.transpose(grid.position(x, y))
    ring_ends = np.cumsum([len(ring) for ring in rings])
    converted_rings = iter(np.split(points, ring_ends[:-1]))

    converted = []
    for polygon in polygons:
        polygon_rings = [next(converted_rings) for _ in polygon.rings]
        if all(np.isfinite(ring).all() for ring in polygon_rings):
            converted.append(ZonePolygon(polygon_rings, polygon.zone))
    return converted


def _repeated_east_and_west(polygons: Sequence[ZonePolygon], grid: Grid) -> list[ZonePolygon]:
    """Add a copy of each polygon 360 degrees to either side, as a grid may run past 180 degrees.

    The polygons are in the pixels of `grid`, which is geographic.
    """
    zero = np.array(0)
    full_turn = np.subtract(grid.position(np.array(360), zero), grid.position(zero, zero))
    repeated = []
    for rings, zone in polygons:
        for turns in (-1, 0, 1):
            repeated.append(ZonePolygon([ring + turns * full_turn for ring in rings], zone))
    return repeated
