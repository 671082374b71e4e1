"""What a mosaic says about itself: Zarr metadata with its overviews, and a STAC item."""

import json
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from hashlib import sha256
from typing import Any

import numpy as np
from pyproj import CRS

from tilestream._version import __version__
from tilestream.geometry.footprint import boxes, union
from tilestream.io.formats.cf import MOSAIC_FORMAT
from tilestream.io.writers.zarr_metadata import (
    StoredArray,
    convention,
    coordinates,
    documents,
    geozarr,
    skeleton,
    stored,
)
from tilestream.model.grid import Grid, parse_crs, wkt_of
from tilestream.model.layer import Layer
from tilestream.mosaics.storage.calendar import MAX_STEPS
from tilestream.mosaics.storage.catalog import period_starts, span
from tilestream.mosaics.storage.overviews import levels
from tilestream.mosaics.storage.records import Root

STAC = "catalog/stac.json"
FOLDERS = ("catalog", "observations")  # groups, so that Zarr readers pass over them in silence
_INTERNAL = {"quality", "built_in"}  # of a design
EPOCH = date(1970, 1, 1)
_TIME = {"standard_name": "time", "long_name": "start of the period", "axis": "T"}
_TIME |= {"units": f"days since {EPOCH}", "calendar": "proleptic_gregorian"}
_MULTISCALES = convention("d35379db-88df-4056-af3a-620245f8e347", "multiscales")


def metadata(catalog: Root, layers: Sequence[Layer]) -> dict[str, bytes]:
    """Every file of the Zarr store but the layers' chunks."""
    design = catalog.design
    grids = levels(design.grid)
    # In 64 bits, since some versions of xarray turn days into nanoseconds in the stored type.
    days = np.array([(day - EPOCH).days for day in period_starts(catalog)], "i8")
    arrays = []
    groups: dict[str, dict[str, Any]] = {name: {} for name in FOLDERS}
    for level, grid in enumerate(grids):
        # One chunk of a fixed length, so that an old reader can still read it once it has grown.
        own = [
            StoredArray("time", ("time",), _TIME, days, chunks=(MAX_STEPS,)),
            *coordinates(grid, ""),
        ]
        own += [stored(replace(layer, grid=grid), "", len(days)) for layer in layers]
        arrays += [replace(a, name=f"{level}/{a.name}") if level else a for a in own]
        groups[str(level or "")] = geozarr(grid, "")

    about = {"format": MOSAIC_FORMAT, "kind": "mosaic", "version": __version__}
    about["kernels"] = catalog.kernels
    about["arrays"] = list(dict.fromkeys([*(a.name.split("/")[0] for a in arrays), *FOLDERS]))
    root = groups[""]
    root["Conventions"] = "CF-1.11"  # which CF allows on no other group
    root["zarr_conventions"] = [_MULTISCALES, *root["zarr_conventions"]]
    root["multiscales"] = {"layout": list(map(_level, range(len(grids)), grids))}
    root["multiscales"]["resampling_method"] = "average"
    root["tilestream"] = about | design.model_dump(mode="json", exclude={"variables", *_INTERNAL})
    return documents(skeleton(arrays, design.zarr_format), groups)


def _level(number: int, grid: Grid) -> dict[str, Any]:
    about: dict[str, Any] = {"asset": str(number or ".")}
    about |= {"derived_from": str(number - 1 or ".")} if number else {}
    about["transform"] = {"scale": [2.0 if number else 1.0] * 2, "translation": [0.0, 0.0]}
    return about | {"spatial:transform": list(grid.transform), "spatial:shape": list(grid.shape)}


def _degrees(crs: CRS) -> str:
    """WGS 84, or else the map's own datum if that is much the same: PROJ then needs no search."""
    own = crs.geodetic_crs
    is_alike = own is not None and (own.name or "").startswith(("WGS 84", "ETRS89", "NAD83"))
    return own.to_wkt() if own and is_alike else wkt_of("EPSG:4326")


def stac_item(catalog: Root, layers: Sequence[Layer]) -> bytes:
    design, grid, crs = catalog.design, catalog.design.grid, parse_crs(catalog.design.crs)
    found = boxes(grid, _degrees(crs), cells=16)
    west, south, east, north = union([found], "EPSG:4326") if len(found) else (-180, -90, 180, 90)
    sides = [(west, east)] if east <= 180 else [(west, 180), (-180, east - 360)]
    rings = [[[[w, south], [e, south], [e, north], [w, north], [w, south]]] for w, e in sides]
    moments = [f"{moment.isoformat()}Z" for moment in span(catalog) or ()]
    times = [f"{day}T00:00:00Z" for day in period_starts(catalog)]
    scenes = sum(part.count for part in catalog.parts)
    (size, _, left, _, _, top), (height, width) = grid.transform, grid.shape
    known = crs.to_json_dict().get("id")
    code = known and f"{known['authority']}:{known['code']}"
    extents = {"x": [left, left + size * width], "y": [top - size * height, top]}
    system = {"reference_system": design.crs}
    dimensions = {
        axis: {"type": "spatial", "axis": axis, "extent": extent, "step": size, **system}
        for axis, extent in extents.items()
    }
    properties = {
        "title": f"{design.recipe['name']} of {scenes} scenes, by {design.period}",
        "datetime": None,
        "start_datetime": (moments or times)[0],
        "end_datetime": (moments or times)[-1],
        **{"proj:code": code, "proj:wkt2": design.crs},
        **{"proj:shape": list(grid.shape), "proj:transform": list(grid.transform)},
        "cube:dimensions": {"time": {"type": "temporal", "extent": [times[0], times[-1]]}}
        | dimensions,
        "cube:variables": {
            layer.name: {"dimensions": ["time", "y", "x"], "type": "data"}
            | {"description": layer.attributes["long_name"]}
            | ({"unit": layer.attributes["units"]} if "units" in layer.attributes else {})
            for layer in layers
        },
    }
    zarr = f"application/vnd.zarr; version={design.zarr_format}"
    digest = sha256(design.model_dump_json(exclude=_INTERNAL).encode()).hexdigest()
    item = {
        "type": "Feature",
        "stac_version": "1.1.0",
        "stac_extensions": [
            f"https://stac-extensions.github.io/{name}/schema.json"
            for name in ("projection/v2.0.0", "datacube/v2.2.0")
        ],
        "id": f"{design.recipe['name']}-{digest[:12]}",
        "bbox": [west, south, sides[-1][1], north],
        "geometry": {"type": "MultiPolygon", "coordinates": rings},
        "properties": properties,
        "links": [],
        "assets": {
            "data": {"href": "../", "type": zarr, "roles": ["data"]},
            "scenes": {"href": "./scenes.json", "type": "application/json", "roles": ["metadata"]},
        },
    }
    return json.dumps(item, indent=1).encode()
