"""Describes what a scene, a product or a mosaic holds."""

import os
from collections.abc import Mapping
from contextlib import ExitStack
from typing import Any

from tilestream.io.readers.open_scene import open_scene
from tilestream.io.readers.rasters.open_raster import open_if_group
from tilestream.io.storage.locations import Location, filesystem, normalise
from tilestream.io.storage.store_keys import is_chunk
from tilestream.model.grid import Grid, parse_crs
from tilestream.model.scene import Band


def info(
    scene: Any, *, sensor: Location | None = None, bands: Mapping[str, Any] | None = None
) -> dict[str, Any]:
    """Describe a scene, a product or a mosaic as plain data, without running a recipe.

    Parameters
    ----------
    scene : path, URL or xarray.Dataset
        A scene in any format that tilestream reads, or a product or a mosaic that it wrote.
    sensor : str or path, optional
        The name or the TOML file of the sensor, for a scene that does not state it.
    bands : mapping, optional
        Maps roles to bands of the scene or to other rasters, as ``{"red": 3, "nir": 4}``.

    Returns
    -------
    dict
        What ``tilestream info --json`` prints, with these keys:

        ``id``, ``sensor``, ``datetime``
            The scene's, or None where they are unknown. A mosaic has none of them.
        ``bands``
            For each role or variable, its ``source``, ``dtype``, ``shape``, ``crs``,
            ``transform`` (None for a swath), ``pixel_size`` in metres, ``units``, ``scale``,
            ``offset``, ``nodata`` and ``flag_scheme``, and its constants, such as ``wavelength``.
        ``unusable``
            The roles that the scene should offer but cannot, each with the reason.
        ``warnings``
            What was assumed in reading the scene.
        ``provenance``
            How it was made, if tilestream wrote it; otherwise None.

        A mosaic that is given by its path or URL also has:

        ``periods``
            The first day of each period. It is ``[None]`` if a scene has no date.
        ``span``
            The times of its first and its last scene, or None if they are unknown.
        ``scenes``
            The ``id``, ``datetime``, ``source`` and ``observation_bytes`` of each scene.
        ``observations``
            Whether those of ``new`` scenes are kept, how many are ``stored``, and their ``bytes``.
        ``composite_bytes``
            The size of its chunks and overviews, or None if they cannot be listed.

    Raises
    ------
    InputError
        If the scene cannot be read, or the sensor or a mapped band is invalid.

    Examples
    --------
    >>> import tilestream
    >>> scene = tilestream.info("LC08_L1TP_041027_20150604_20170226_01_T1")  # doctest: +SKIP
    >>> scene["sensor"]  # doctest: +SKIP
    'landsat-8'
    >>> scene["bands"]["tir1"]["units"]  # doctest: +SKIP
    'W m-2 sr-1 um-1'
    """
    with ExitStack() as stack:
        opened = open_scene(scene, stack, sensor, bands)
    if opened.kind == "mosaic":
        return _describe_mosaic(scene, opened.provenance)
    return {
        "id": opened.id,
        "sensor": opened.sensor,
        "datetime": opened.datetime,
        "bands": {role: _describe_band(band) for role, band in opened.bands.items()},
        "unusable": dict(opened.unusable),
        "warnings": list(opened.warnings),
        "provenance": dict(opened.provenance) or None,
    }


def _describe_band(band: Band) -> dict[str, Any]:
    """Return where a band is from, where its pixels are, and what its values mean."""
    grid = band.grid
    return {
        "source": band.raster.name,
        "dtype": band.raster.dtype.name,
        "shape": list(grid.shape),
        "crs": _crs_name(grid.crs),
        "transform": list(grid.transform) if isinstance(grid, Grid) else None,
        "pixel_size": grid.pixel_size,
        "units": band.units,
        "scale": band.scale,
        "offset": band.offset,
        "nodata": [value.item() for value in band.stored_nodata],
        "flag_scheme": band.flag_scheme,
        **band.constants,
    }


def _crs_name(crs: str | None) -> str | None:
    """Return the code of a CRS, such as `EPSG:32633`, or its whole text if it has none."""
    if not crs:
        return crs
    authority_and_code = parse_crs(crs).to_authority()
    return ":".join(authority_and_code) if authority_and_code else crs


def _describe_mosaic(store: Any, provenance: Mapping[str, Any]) -> dict[str, Any]:
    """Describe a mosaic's variables and, unless it is given as a Dataset, its catalog."""
    with ExitStack() as stack:
        opened = open_if_group(store, stack)
        assert opened is not None
        group = opened.group
        bands = {name: _describe_band(group.band(name, step=0)) for name in group.images}
    description: dict[str, Any] = {
        "id": None,
        "sensor": None,
        "datetime": None,
        "bands": bands,
        "unusable": {},
        "warnings": [],
        "provenance": dict(provenance),
    }
    if isinstance(store, str | os.PathLike):
        description |= _describe_catalog(normalise(store))
    return description


def _describe_catalog(location: str) -> dict[str, Any]:
    """Return what a mosaic's catalog says of its periods, its scenes and their observations."""
    from tilestream.mosaics.storage.catalog import Catalog, period_starts, read_whole, time_span

    catalog, scene_records = read_whole(lambda: Catalog.at(location))
    scenes = []
    for record in scene_records:
        scene = record.model_dump(mode="json", include={"id", "datetime", "source"})
        scene["observation_bytes"] = record.observation.size if record.observation else 0
        scenes.append(scene)

    root = catalog.root
    first_and_last = time_span(root)
    return {
        "periods": [str(start) for start in period_starts(root)] or [None],
        "span": [moment.isoformat() for moment in first_and_last] if first_and_last else None,
        "scenes": scenes,
        "observations": {
            "new": root.observations,
            "stored": sum(part.observations for part in root.parts),
            "bytes": sum(part.observation_bytes for part in root.parts),
        },
        "composite_bytes": _composite_bytes(location),
    }


def _composite_bytes(location: str) -> int | None:
    """Return the size of a mosaic's chunks with their overviews; None if they cannot be listed."""
    if location.startswith(("http://", "https://")):  # a web server cannot list a store
        return None
    fs, folder = filesystem(location)
    try:
        files = fs.find(folder, detail=True)
    except OSError:  # as in a bucket that may be read but not listed
        return None

    total = 0
    for path, details in files.items():
        path_in_store = path[len(folder) + 1 :]
        if is_chunk(path_in_store):
            total += details["size"]
    return total
