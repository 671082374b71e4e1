"""A mosaic describes itself to other programs by its Zarr metadata and by a STAC item.

Both are derived from the root of the catalog and the mosaic's layers.
"""

import json
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np
from pyproj import CRS

from tilestream._version import __version__
from tilestream.geometry.footprint import enclosing_box, lattice_boxes
from tilestream.io.formats.cf import MOSAIC_FORMAT
from tilestream.io.formats.mosaic_periods import UNDATED_TIME_ATTRIBUTES
from tilestream.io.writers.zarr_metadata import (
    StoredArray,
    convention,
    coordinate_arrays,
    documents,
    geozarr_attributes,
    layer_array,
    skeleton,
)
from tilestream.model.grid import Grid, parse_crs, wkt_of
from tilestream.model.layer import Layer
from tilestream.model.scene import Array
from tilestream.mosaics.storage.calendar import MAX_STEPS
from tilestream.mosaics.storage.catalog import period_starts, time_span
from tilestream.mosaics.storage.overviews import levels
from tilestream.mosaics.storage.records import CatalogRoot, MosaicSpec, digest

STAC = "catalog/stac.json"  # the key of the STAC item
EPOCH = date(1970, 1, 1)

# These folders hold no arrays. They are groups, so that Zarr readers pass them over in silence.
_FOLDERS = ("catalog", "observations")
_NO_SUFFIX = ""  # for the names of coordinates: a group has one grid, so they are plain x and y
_INTERNAL_SPEC_FIELDS = {"quality", "built_in"}  # these stay in the catalog
_TIME_ATTRIBUTES = {
    "standard_name": "time",
    "long_name": "start of the period",
    "axis": "T",
    "units": f"days since {EPOCH}",
    "calendar": "proleptic_gregorian",
}
_MULTISCALES = convention("d35379db-88df-4056-af3a-620245f8e347", "multiscales")

_STAC_EXTENSIONS = [
    "https://stac-extensions.github.io/projection/v2.0.0/schema.json",
    "https://stac-extensions.github.io/datacube/v2.2.0/schema.json",
]
_DATUMS_LIKE_WGS84 = ("WGS 84", "ETRS89", "NAD83")
_WHOLE_WORLD = (-180, -90, 180, 90)


# Zarr metadata


def zarr_metadata_files(root: CatalogRoot, layers: Sequence[Layer]) -> dict[str, bytes]:
    """Return every file of a mosaic's Zarr store but the layers' chunks, by key.

    The mosaic's own arrays are in the root group, and its overviews in the groups 1, 2 and so on.
    """
    grids = levels(root.design.grid)
    # In 64 bits, since some versions of xarray turn days into nanoseconds in the stored type.
    days = np.array([(day - EPOCH).days for day in period_starts(root)], "i8")

    arrays = _arrays_of_level(grids[0], layers, days)
    root_attributes = geozarr_attributes(grids[0], _NO_SUFFIX)
    group_attributes: dict[str, dict[str, Any]] = {folder: {} for folder in _FOLDERS}
    group_attributes[""] = root_attributes  # the root group has an empty path
    for level, grid in enumerate(grids[1:], start=1):
        for array in _arrays_of_level(grid, layers, days):
            arrays.append(replace(array, name=f"{level}/{array.name}"))
        group_attributes[str(level)] = geozarr_attributes(grid, _NO_SUFFIX)

    root_attributes["Conventions"] = "CF-1.11"  # which CF allows on no other group
    root_attributes["zarr_conventions"] = [_MULTISCALES, *root_attributes["zarr_conventions"]]
    root_attributes["multiscales"] = {
        "layout": [_multiscales_level(level, grid) for level, grid in enumerate(grids)],
        "resampling_method": "average",
    }
    root_attributes["tilestream"] = _tilestream_attribute(root, arrays)
    return documents(skeleton(arrays, root.design.zarr_format), group_attributes)


def _arrays_of_level(grid: Grid, layers: Sequence[Layer], days: Array) -> list[StoredArray]:
    """Return the coordinates and the layers of one level. `days` is the time axis, if dated."""
    attributes = _TIME_ATTRIBUTES
    if days.size == 0:
        attributes = UNDATED_TIME_ATTRIBUTES
        days = np.zeros(1, "i8")
    # Time is one chunk of a fixed length, so an old reader can still read it once it has grown.
    time = StoredArray("time", ("time",), attributes, days, chunks=(MAX_STEPS,))
    arrays = [time, *coordinate_arrays(grid, _NO_SUFFIX)]
    for layer in layers:
        arrays.append(layer_array(replace(layer, grid=grid), _NO_SUFFIX, steps=len(days)))
    return arrays


def _multiscales_level(level: int, grid: Grid) -> dict[str, Any]:
    """Describe one level in the layout of GeoZarr's multiscales convention."""
    description: dict[str, Any] = {"asset": _group_of(level)}
    scale = 1.0
    if level:
        description["derived_from"] = _group_of(level - 1)
        scale = 2.0
    description["transform"] = {"scale": [scale, scale], "translation": [0.0, 0.0]}
    description["spatial:transform"] = list(grid.transform)
    description["spatial:shape"] = list(grid.shape)
    return description


def _group_of(level: int) -> str:
    """Return the path of a level's group, relative to the root group."""
    return str(level) if level else "."


def _tilestream_attribute(root: CatalogRoot, arrays: Sequence[StoredArray]) -> dict[str, Any]:
    """Return the root group's attribute `tilestream`, which says how the mosaic was made."""
    top_level_names = [array.name.split("/")[0] for array in arrays]
    attribute = {
        "format": MOSAIC_FORMAT,
        "kind": "mosaic",
        "version": __version__,
        "kernels": root.kernels,
        "arrays": list(dict.fromkeys([*top_level_names, *_FOLDERS])),  # each once, in order
    }
    spec = root.design.model_dump(mode="json", exclude={"variables", *_INTERNAL_SPEC_FIELDS})
    return attribute | spec


# The STAC item


def stac_item(root: CatalogRoot, layers: Sequence[Layer]) -> bytes:
    """Return a mosaic's STAC item as JSON, with the projection and datacube extensions."""
    spec = root.design
    crs = parse_crs(spec.crs)
    bbox, geometry = _outline(spec.grid, crs)
    spec_digest = digest(spec.model_dump_json(exclude=_INTERNAL_SPEC_FIELDS), 12)
    zarr_type = f"application/vnd.zarr; version={spec.zarr_format}"
    item = {
        "type": "Feature",
        "stac_version": "1.1.0",
        "stac_extensions": _STAC_EXTENSIONS,
        "id": f"{spec.recipe['name']}-{spec_digest}",
        "bbox": bbox,
        "geometry": geometry,
        "properties": _stac_properties(root, layers, crs),
        "links": [],
        "assets": {
            "data": {"href": "../", "type": zarr_type, "roles": ["data"]},
            "scenes": {"href": "./scenes.json", "type": "application/json", "roles": ["metadata"]},
        },
    }
    return json.dumps(item, indent=1).encode()


def _outline(grid: Grid, crs: CRS) -> tuple[list[float], dict[str, Any]]:
    """Return the bounding box of a grid in degrees, and the same as a GeoJSON geometry.

    Across 180 degrees, the box's east is less than its west, and the geometry has two polygons.
    """
    cell_boxes = lattice_boxes(grid, _geographic_crs(crs), cells=16)
    # There are no boxes if PROJ can place no part of the grid.
    west, south, east, north = (
        enclosing_box([cell_boxes], "EPSG:4326") if len(cell_boxes) else _WHOLE_WORLD
    )
    if east <= 180:
        longitude_ranges = [(west, east)]
    else:  # the grid crosses the antimeridian
        east -= 360
        longitude_ranges = [(west, 180), (-180, east)]
    polygons = []
    for left, right in longitude_ranges:
        ring = [[left, south], [right, south], [right, north], [left, north], [left, south]]
        polygons.append([ring])
    return [west, south, east, north], {"type": "MultiPolygon", "coordinates": polygons}


def _geographic_crs(crs: CRS) -> str:
    """Return the WKT of the CRS in which to find a map's longitudes and latitudes.

    It is WGS 84, or the map's own datum if that is much the same, since PROJ then need not search
    for a transformation.
    """
    geodetic = crs.geodetic_crs
    if geodetic is not None and (geodetic.name or "").startswith(_DATUMS_LIKE_WGS84):
        return geodetic.to_wkt()
    return wkt_of("EPSG:4326")


def _stac_properties(root: CatalogRoot, layers: Sequence[Layer], crs: CRS) -> dict[str, Any]:
    """Return the item's properties. Its times are those of its scenes, or else of its periods."""
    spec = root.design
    scene_count = sum(part.count for part in root.parts)
    period_times: Sequence[str | None] = [f"{day}T00:00:00Z" for day in period_starts(root)]
    period_times = period_times or [None]
    scene_span = time_span(root)
    times = [f"{moment.isoformat()}Z" for moment in scene_span] if scene_span else period_times
    return {
        "title": f"{spec.recipe['name']} of {scene_count} scenes, by {spec.period}",
        "datetime": None,
        "start_datetime": times[0],
        "end_datetime": times[-1],
        "proj:code": _authority_code(crs),
        "proj:wkt2": spec.crs,
        "proj:shape": list(spec.grid.shape),
        "proj:transform": list(spec.grid.transform),
        "cube:dimensions": _cube_dimensions(spec, period_times),
        "cube:variables": {layer.name: _cube_variable(layer) for layer in layers},
    }


def _authority_code(crs: CRS) -> str | None:
    """Return the code that a CRS states for itself, such as EPSG:3035, or None."""
    identifier = crs.to_json_dict().get("id")
    if not identifier:
        return None
    return f"{identifier['authority']}:{identifier['code']}"


def _cube_dimensions(spec: MosaicSpec, period_times: Sequence[str | None]) -> dict[str, Any]:
    """Describe the axes time, x and y for the datacube extension."""
    pixel_size, _, west, _, _, north = spec.grid.transform
    height, width = spec.grid.shape
    extents = {
        "x": [west, west + pixel_size * width],
        "y": [north - pixel_size * height, north],
    }
    dimensions: dict[str, Any] = {
        "time": {"type": "temporal", "extent": [period_times[0], period_times[-1]]}
    }
    for axis, extent in extents.items():
        dimensions[axis] = {
            "type": "spatial",
            "axis": axis,
            "extent": extent,
            "step": pixel_size,
            "reference_system": spec.crs,
        }
    return dimensions


def _cube_variable(layer: Layer) -> dict[str, Any]:
    """Describe one layer for the datacube extension."""
    variable = {
        "dimensions": ["time", "y", "x"],
        "type": "data",
        "description": layer.attributes["long_name"],
    }
    if "units" in layer.attributes:
        variable["unit"] = layer.attributes["units"]
    return variable
