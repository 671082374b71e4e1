"""What a scene or a product holds."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from tilestream.io.readers.open_raster import as_group
from tilestream.io.readers.open_scene import open_scene
from tilestream.io.storage.destination import is_chunk
from tilestream.io.storage.locations import Location, filesystem, normalise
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
        "nodata": [marker.item() for marker in band.stored_nodata],
        "flag_scheme": band.flag_scheme,
        **band.constants,
    }


def _mosaic(store: Any, provenance: Mapping[str, Any]) -> dict[str, Any]:
    with ExitStack() as stack:
        group, _ = as_group(store, stack) or (None, None)
        assert group
        bands = {name: _band(group.band(name, step=0)) for name in group.images}
    about: dict[str, Any] = dict.fromkeys(("id", "sensor", "datetime"))
    about |= {"bands": bands, "unusable": {}, "warnings": [], "provenance": dict(provenance)}
    if not isinstance(store, str | os.PathLike):
        return about
    return about | _catalog(normalise(store))


def _catalog(location: str) -> dict[str, Any]:
    """What a mosaic's catalog says of its periods, its scenes and their observations."""
    from tilestream.mosaics.storage.catalog import Catalog, period_starts, read_whole, span

    catalog, entries = read_whole(lambda: Catalog.at(location))
    scenes = []
    for entry in entries:
        scene = entry.model_dump(mode="json", include={"id", "datetime", "source"})
        scene["observation_bytes"] = entry.observation.size if entry.observation else 0
        scenes.append(scene)
    times = span(catalog.root)
    return {
        "periods": list(map(str, period_starts(catalog.root))),
        "span": [moment.isoformat() for moment in times] if times else None,
        "scenes": scenes,
        "observations": {
            "new": catalog.root.observations,
            "stored": sum(part.observations for part in catalog.root.parts),
            "bytes": sum(part.observation_bytes for part in catalog.root.parts),
        },
        "composite_bytes": _composite_bytes(location),
    }


def _composite_bytes(location: str) -> int | None:
    """The size of a mosaic's chunks with their overviews; None if they cannot be listed."""
    if location.startswith(("http://", "https://")):
        return None
    fs, folder = filesystem(location)
    try:
        files = fs.find(folder, detail=True)
    except OSError:
        return None
    return sum(about["size"] for path, about in files.items() if is_chunk(path[len(folder) + 1 :]))


def info(
    scene: Any, *, sensor: Location | None = None, bands: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Describes a scene, product or mosaic as plain data; `provenance` is how it was made."""
    with ExitStack() as stack:
        opened = open_scene(scene, stack, sensor, bands)
    if opened.kind == "mosaic":
        return _mosaic(scene, opened.provenance)
    return {
        "id": opened.id,
        "sensor": opened.sensor,
        "datetime": opened.datetime,
        "bands": {role: _band(band) for role, band in opened.bands.items()},
        "unusable": dict(opened.unusable),
        "warnings": list(opened.warnings),
        "provenance": dict(opened.provenance) or None,
    }
