"""What a scene or a product holds."""

from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from tilestream.io.locations import Location
from tilestream.io.scenes import open_scene
from tilestream.model.grid import Grid, parse_crs
from tilestream.model.scene import Band


def _band(band: Band) -> dict[str, Any]:
    grid = band.grid
    crs = parse_crs(grid.crs) if grid.crs else None
    code = crs.to_authority() if crs else None
    return {
        "source": band.raster.name,
        "dtype": band.raster.dtype.name,
        "shape": list(grid.shape),
        "crs": ":".join(code) if code else grid.crs,
        "transform": list(grid.transform) if isinstance(grid, Grid) else None,
        "pixel_size": grid.pixel_size,
        "units": band.units,
        "scale": band.scale,
        "offset": band.offset,
        "nodata": [marker.item() for marker in band.markers],
        "flag_scheme": band.flag_scheme,
        **band.constants,
    }


def info(
    scene: Any, *, sensor: Location | None = None, bands: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Describes a scene or a product as plain data. `provenance` is how tilestream made it."""
    with ExitStack() as stack:
        opened = open_scene(scene, stack, sensor, bands)
    return {
        "id": opened.id,
        "sensor": opened.sensor,
        "datetime": opened.datetime,
        "bands": {role: _band(band) for role, band in opened.bands.items()},
        "unusable": dict(opened.unusable),
        "warnings": list(opened.warnings),
        "provenance": dict(opened.provenance) or None,
    }
