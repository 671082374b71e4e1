"""Rasters of codes, such as zones or classes, renumbered from 0 so that each can have a bin.

A bin is an index into the totals that a kernel keeps.
"""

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
from tilestream.io.readers.rasters.open_raster import TABLE_SUFFIX, open_raster
from tilestream.io.storage.files import File, path_or_url
from tilestream.io.storage.locations import Location
from tilestream.model.csv_table import parse_rows, plain_id
from tilestream.model.errors import InputError
from tilestream.model.grid import Grid, Tiling, Window
from tilestream.model.layer import CHUNK
from tilestream.model.scene import Array, Band
from tilestream.model.swath import Geometry

MAX_CODES = 200_000
_FLOAT32_EXACT = 1 << 24  # float32 holds every whole number up to this
_NO_BIN = -1  # the no-data value of a renumbered raster
_GEOJSON_SUFFIX = re.compile(r"\.(geo)?json(\.gz)?$", re.IGNORECASE)
# The columns of a table of zones' names, each with the headings that it may have
_NAME_COLUMNS = {"id": "id|code|zone|value|codigo", "name": "name|label|nombre"}


@dataclass(frozen=True)
class Codes:
    """A raster of zones or of classes, whose values are the numbers of their bins.

    Attributes
    ----------
    band
        The raster. With its offset applied, its values run from 0 to below `size`.
    size
        The number of bins. Some may belong to no code.
    bins
        The bin of each code.
    labels
        Each code as its source has it, in text.
    names
        What each code is called. Where no names are known, these are the labels.
    """

    band: Band
    size: int
    bins: Array
    labels: Sequence[str]
    names: Sequence[str]


def find_codes(band: Band, under: Geometry) -> Array:
    """Return the sorted codes in those of a raster's tiles that lie under a grid or a swath."""
    name = band.raster.name
    if (band.scale, band.offset) != (1, 0):
        raise InputError(f"{name} holds scaled values, not codes")
    tiles = Tiling.regular(band.grid.shape, (CHUNK, CHUNK))
    window = _window_under(band, under)

    def codes_of_tile(index: tuple[int, int]) -> Array:
        return _codes_in_window(band, tiles[index])

    with ThreadPoolExecutor(usable_cores()) as threads:
        codes_by_tile = list(threads.map(codes_of_tile, tiles.covering(window)))
    codes = np.unique(np.concatenate([np.empty(0, "i8"), *codes_by_tile]))  # there may be no tile
    if not 0 < len(codes) <= MAX_CODES:
        raise InputError(
            f"{name} has {len(codes)} codes under the product; the limit is 1 to {MAX_CODES}"
        )
    return codes


def _window_under(band: Band, under: Geometry) -> Window:
    """Return the window of a raster that a grid covers, or all of one that circles the globe."""
    if under.coincides(band.grid):
        return band.grid.window
    tie_points = TiePoints(under, band.grid, band.raster.name)
    if tie_points.wraps:
        return band.grid.window
    return tie_points.window(under.window, reach=0)


def _codes_in_window(band: Band, window: Window) -> Array:
    """Return the distinct values in a window, but for no-data. Refuse any that is not a code."""
    name = band.raster.name
    values = _read_flat(band, window)
    codes = np.setdiff1d(values[_run_starts(values)], band.stored_nodata)
    codes = codes[abs(codes) < GIS_NODATA]  # which drops NaN too
    if codes.dtype.kind == "f":
        has_fractions = (codes % 1).any()
        may_be_rounded = (abs(codes) >= _FLOAT32_EXACT).any()
        if has_fractions or may_be_rounded:
            raise InputError(
                f"{name} holds fractions, or codes too large for its type; save it as int32"
            )
    if len(codes) > MAX_CODES:
        raise InputError(f"{name} has over {MAX_CODES} codes")
    return np.asarray(codes, "i8")


def _read_flat(band: Band, window: Window) -> Array:
    """Return a window's values as they are stored, row after row in one dimension."""
    values = np.empty(window.shape, band.raster.dtype)
    band.raster.read(window, values)
    return values.ravel()


def _run_starts(values: Array) -> Array:
    """Return the index at which each run of equal values starts.

    A map has far fewer runs than pixels, so it is quicker to work on those.
    """
    changes = np.flatnonzero(values[1:] != values[:-1]) + 1
    return np.append(0, changes)


def renumber(band: Band, codes: Array, names: Sequence[str] = ()) -> Codes:
    """Give a bin to each of a raster's sorted `codes`, which may come with `names`.

    Codes that lie close together only need an offset. Others are looked up as they are read.
    """
    labels = [str(code) for code in codes.tolist()]
    names = names or labels
    first = int(codes[0])
    span = int(codes[-1]) - first + 1
    band = replace(band, units="1", cf_attributes={})

    has_few_gaps = span <= len(codes) * 5 // 4  # at most one bin in five is unused
    is_exact_on_device = abs(first) + span < _FLOAT32_EXACT // 2
    if has_few_gaps and is_exact_on_device:
        return Codes(
            replace(band, offset=-first), size=span, bins=codes - first, labels=labels, names=names
        )
    return Codes(
        _lookup_band(band, codes),
        size=len(codes),
        bins=np.arange(len(codes)),
        labels=labels,
        names=names,
    )


def _lookup_band(band: Band, codes: Array) -> Band:
    """Return a band that has each pixel's position in `codes`, or no-data if it is not there."""

    def read_bins(window: Window) -> Array:
        """Look up each run of equal values once, and expand the runs again."""
        values = _read_flat(band, window)
        starts = _run_starts(values)
        run_values = values[starts]
        run_lengths = np.diff(starts, append=values.size)
        bins = np.searchsorted(codes, run_values).clip(max=len(codes) - 1)
        bins[codes[bins] != run_values] = _NO_BIN
        return np.repeat(bins.astype("i4"), run_lengths).reshape(window.shape)

    raster = LibraryRaster(
        band.raster.name, np.dtype("i4"), band.grid.shape, files=(), fetch=read_bins
    )
    return Band(raster, band.grid, nodata=(_NO_BIN,), units="1")


def declared_codes(band: Band) -> Codes | None:
    """Return the codes and names in a raster's CF attributes, or None if it declares none."""
    if "flag_values" not in band.cf_attributes:
        return None
    codes = np.ravel(band.cf_attributes["flag_values"]).astype("i8")
    names = str(band.cf_attributes.get("flag_meanings", "")).split()
    sorted_names = []
    if len(names) == len(codes):
        sorted_names = [names[index] for index in codes.argsort()]
    return renumber(band, np.sort(codes), sorted_names)


def file_identity(source: Location, stack: ExitStack) -> str | None:
    """Return text that changes whenever a file of zones, or of their names, does."""
    location = path_or_url(source)
    if _GEOJSON_SUFFIX.search(location.name) or TABLE_SUFFIX.search(location.name):
        return File.at(location).identity()
    return open_raster("zones", source, stack).raster.identity()


def open_zones(
    source: Any, field: str | None, names: Location | None, grid: Geometry, stack: ExitStack
) -> Codes:
    """Open the zones for a product's grid, which are readable until `stack` closes.

    `source` is GeoJSON or a raster of ids, `field` the property that names a zone of GeoJSON, and
    `names` a CSV file with a name for each id.
    """
    is_xarray = hasattr(source, "dims")
    if not is_xarray and _GEOJSON_SUFFIX.search(path_or_url(source).name):
        zones = _zones_of_polygons(source, field, grid)
    elif field:
        raise InputError("a field names the zones of GeoJSON; give a raster's with --names")
    else:
        band = open_raster("zones", source, stack)
        zones = declared_codes(band) or renumber(band, find_codes(band, grid))
    if names is None:
        return zones
    return replace(zones, names=_read_names(names, zones.labels))


def _zones_of_polygons(source: Location, field: str | None, grid: Geometry) -> Codes:
    """Return the zones of a GeoJSON file, as a raster on the product's grid."""
    from tilestream.io.formats.geojson import read_polygons

    if not isinstance(grid, Grid):
        raise InputError("polygons cannot be drawn on a swath; make a mosaic of it first")
    polygons = read_polygons(File.at(path_or_url(source)), field)
    labels = polygons.labels
    if len(labels) > MAX_CODES:
        raise InputError(f"{polygons.file.label} has over {MAX_CODES} zones")
    return Codes(
        polygons.on(grid),
        size=len(labels),
        bins=np.arange(len(labels)),
        labels=labels,
        names=labels,
    )


def _read_names(source: Location, labels: Sequence[str]) -> list[str]:
    """Return each zone's name in a CSV file of ids and names, or "" if it is not listed."""
    file = File.at(path_or_url(source))
    name_by_id: dict[str, str] = {}
    for row in parse_rows(file.text(), file.label, list(_NAME_COLUMNS), _NAME_COLUMNS):
        name = row.cells["name"]
        first_name = name_by_id.setdefault(plain_id(row.cells["id"]), name)
        if name != first_name:
            raise InputError(f"{row.location}: an earlier line gives this id another name")

    zone_ids = [plain_id(label) for label in labels]
    if name_by_id.keys().isdisjoint(zone_ids):
        raise InputError(f"no id of {file.label} is that of a zone, such as {labels[0]}")
    return [name_by_id.get(zone_id, "") for zone_id in zone_ids]
