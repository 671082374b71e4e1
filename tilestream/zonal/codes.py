"""Rasters of codes, such as zones or classes, renumbered from 0 so that each can have a bin."""

import re
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from tilestream.engine.threads import usable_cores
from tilestream.geometry.tie_points import TiePoints
from tilestream.io.formats.chunked_raster import GIS_NODATA
from tilestream.io.formats.library_raster import LibraryRaster
from tilestream.io.readers.open_raster import TABLE_SUFFIX, open_raster
from tilestream.io.storage.files import File, path_or_url
from tilestream.io.storage.locations import Location
from tilestream.model.csv_table import parse_rows, plain_id
from tilestream.model.errors import InputError
from tilestream.model.grid import Grid, Tiling, Window
from tilestream.model.layer import CHUNK
from tilestream.model.scene import Array, Band
from tilestream.model.swath import Geometry

MOST_CODES = 200_000
_GEOJSON = re.compile(r"\.(geo)?json(\.gz)?$", re.I)
_NAMES = {"id": "id|code|zone|value|codigo", "name": "name|label|nombre"}


@dataclass(frozen=True)
class Codes:
    """`band` has values below `size`, of which `bins` occur, with their `labels` and `names`."""

    band: Band
    size: int
    bins: Array
    labels: Sequence[str]
    names: Sequence[str]


def _runs(values: Array) -> Array:
    """Where each run of equal values starts. Maps have few."""
    flat = values.ravel()
    return np.append(0, np.flatnonzero(flat[1:] != flat[:-1]) + 1)


def _stored(band: Band, window: Window) -> Array:
    band.raster.read(window, values := np.empty(window.shape, band.raster.dtype))
    return values


def discover(band: Band, under: Geometry) -> Array:
    """The codes that a raster has under a grid."""
    name, tiles = band.raster.name, Tiling.regular(band.grid.shape, (CHUNK, CHUNK))
    if (band.scale, band.offset) != (1, 0):
        raise InputError(f"{name} holds scaled values, not codes")
    window = band.grid.window
    if not under.coincides(band.grid) and not (ties := TiePoints(under, band.grid, name)).wraps:
        window = ties.window(under.window, 0)

    def of_tile(index: tuple[int, int]) -> Array:
        values = _stored(band, tiles[index])
        found = np.setdiff1d(values.ravel()[_runs(values)], band.stored_nodata)
        found = found[abs(found) < GIS_NODATA]
        if found.dtype.kind == "f" and ((found % 1).any() or (abs(found) >= 1 << 24).any()):
            raise InputError(
                f"{name} holds fractions, or codes too large for its type; save it as int32"
            )
        if len(found) > MOST_CODES:
            raise InputError(f"{name} has over {MOST_CODES} codes")
        return np.asarray(found, "i8")

    with ThreadPoolExecutor(usable_cores()) as threads:
        codes = np.unique(
            np.concatenate([np.empty(0, "i8"), *threads.map(of_tile, tiles.covering(window))])
        )
    if not 0 < len(codes) <= MOST_CODES:
        raise InputError(
            f"{name} has {len(codes)} codes under the product; the limit is 1 to {MOST_CODES}"
        )
    return codes


def numbered(band: Band, codes: Array, names: Sequence[str] = ()) -> Codes:
    """Codes that lie close together only need an offset. Others are looked up as they are read."""
    labels, first = list(map(str, codes.tolist())), int(codes[0])
    span, band = int(codes[-1]) - first + 1, replace(band, units="1", cf_attributes={})
    if span <= len(codes) * 5 // 4 and abs(first) + span < 1 << 23:
        return Codes(replace(band, offset=-first), span, codes - first, labels, names or labels)

    def fetch(window: Window) -> Array:
        values = _stored(band, window).ravel()
        starts = _runs(values)
        found = np.searchsorted(codes, values[starts]).clip(max=len(codes) - 1)
        found[codes[found] != values[starts]] = -1
        return np.repeat(found.astype("i4"), np.diff(starts, append=values.size)).reshape(
            window.shape
        )

    plane = LibraryRaster(band.raster.name, np.dtype("i4"), band.grid.shape, (), fetch)
    renumbered = Band(plane, band.grid, nodata=(-1,), units="1")
    return Codes(renumbered, len(codes), np.arange(len(codes)), labels, names or labels)


def classes_of(band: Band) -> Codes | None:
    """Those that CF's attributes declare."""
    if "flag_values" not in band.cf_attributes:
        return None
    codes = np.ravel(band.cf_attributes["flag_values"]).astype("i8")
    names = str(band.cf_attributes.get("flag_meanings", "")).split()
    ordered = [names[n] for n in codes.argsort()] if len(names) == len(codes) else []
    return numbered(band, np.sort(codes), ordered)


def identity(source: Location, stack: ExitStack) -> str | None:
    """Of a file of zones or of their names; it changes when that does."""
    if _GEOJSON.search(name := path_or_url(source).name) or TABLE_SUFFIX.search(name):
        return File.at(path_or_url(source)).identity()
    return open_raster("zones", source, stack).raster.identity()


def open_zones(
    given: Any, field: str | None, names: Location | None, grid: Geometry, stack: ExitStack
) -> Codes:
    if not hasattr(given, "dims") and _GEOJSON.search(path_or_url(given).name):
        from tilestream.io.formats.geojson import read_polygons

        if not isinstance(grid, Grid):
            raise InputError("polygons cannot be drawn on a swath; make a mosaic of it first")
        polygons = read_polygons(File.at(path_or_url(given)), field)
        count, labels = len(polygons.labels), polygons.labels
        if count > MOST_CODES:
            raise InputError(f"{polygons.file.label} has over {MOST_CODES} zones")
        zones = Codes(polygons.on(grid), count, np.arange(count), labels, labels)
    elif field:
        raise InputError("a field names the zones of GeoJSON; give a raster's with --names")
    else:
        band = open_raster("zones", given, stack)
        zones = classes_of(band) or numbered(band, discover(band, grid))
    if names is None:
        return zones
    file, named = File.at(path_or_url(names)), dict[str, str]()
    for row in parse_rows(file.text(), file.label, list(_NAMES), _NAMES):
        if named.setdefault(plain_id(row.cells["id"]), row.cells["name"]) != row.cells["name"]:
            raise InputError(f"{row.location}: an earlier line gives this id another name")
    if not named.keys() & set(map(plain_id, zones.labels)):
        raise InputError(f"no id of {file.label} is that of a zone, such as {zones.labels[0]}")
    return replace(zones, names=[named.get(plain_id(label), "") for label in zones.labels])
