"""Opens whatever names a scene."""

import os
import re
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from tilestream.io import aatsr, slstr
from tilestream.io.aster import open_aster
from tilestream.io.envisat import open_envisat
from tilestream.io.files import File, in_archive, in_folder, is_archive
from tilestream.io.locations import normalise, shown
from tilestream.io.netcdf import NetCdf
from tilestream.io.rasters import as_group, is_zarr
from tilestream.io.roles import Opened, complete, is_role, map_role
from tilestream.model.errors import InputError
from tilestream.model.scene import Scene
from tilestream.model.sensor import find_sensor, load_sensor


def import_reader(source: object) -> None:
    """Imports GDAL ahead of a timed run, if the scene will need it."""
    if isinstance(source, str | os.PathLike) and not is_zarr(normalise(source)):
        import_module("tilestream.io.landsat")


def open_scene(
    source: Any,
    stack: ExitStack,
    sensor: str | os.PathLike[str] | None = None,
    bands: Mapping[str, Any] | None = None,
) -> Scene:
    """The scene stays readable until `stack` closes."""
    opened = _open(source, stack, mapped=bool(bands))
    scene = opened.scene
    known = load_sensor(Path(sensor)) if sensor else find_sensor(scene.sensor or "")
    stated = find_sensor(scene.sensor or "")
    if known and stated and known.name != stated.name and find_sensor(known.name):
        raise InputError(f"{scene.id} says that it is from {stated.name}, not from {known.name}")
    plain = {} if scene.bands or scene.unusable else {n: n for n in opened.named if is_role(n)}
    for role, choice in {**plain, **{r.lower(): c for r, c in (bands or {}).items()}}.items():
        scene = map_role(scene, role, choice, opened, known, stack)
    if not scene.bands and not scene.unusable:
        raise InputError(
            f"no band of {scene.id} has a known role; give one scene's own folder, MTL file or "
            "archive, or name the roles with --sensor and --band ROLE=..."
        )
    return complete(scene, known)


def _open_granule(path: Path, stack: ExitStack) -> Scene | None:
    """An AATSR, SLSTR or ASTER product; None if `path` looks like none."""
    if path.name == "xfdumanifest.xml":
        return slstr.open_folder(path.parent, stack)
    if slstr.is_folder(path):
        return slstr.open_folder(path, stack)
    suffix = "" if path.is_dir() else path.suffix.lower()
    if suffix == ".n1":
        return open_envisat(File.at(path), stack)
    if suffix == ".hdf":
        return open_aster(File.at(path), stack)
    if suffix not in (".nc", ".nc4"):
        return None
    file = NetCdf(File.at(path), stack)
    if aatsr.is_export(file):
        return aatsr.open_export(file)
    if slstr.is_export(file):
        return slstr.open_export(file)
    raise InputError(
        f"{path} is not a scene that tilestream reads: a netCDF file must be an export of AATSR "
        "or SLSTR Level-1b; open others with xarray and pass the Dataset, or save them as Zarr"
    )


def _open(source: Any, stack: ExitStack, mapped: bool) -> Opened:
    if found := as_group(source, stack):
        group, array = found
        if array:
            raise InputError(
                f"{shown(normalise(source))} is one array; give its group as the scene"
            )
        name = re.sub(r"(\.zarr)?(\.zip)?$", "", group.name.rpartition("/")[2])
        return Opened(group.scene(name), {n.lower(): partial(group.band, n) for n in group.images})

    path = Path(normalise(source))
    if granule := _open_granule(path, stack):
        return Opened(granule, folder=path if path.is_dir() else path.parent)

    from tilestream.io import landsat
    from tilestream.io.geotiff import open_geotiff

    unnamed = Opened(Scene(path.resolve().name, None, None, {}))
    if path.is_dir() or is_archive(path):
        files = in_folder(path) if path.is_dir() else in_archive(path, landsat.is_relevant, stack)
        try:
            scene = landsat.open_landsat(files, str(path))
        except InputError:
            if not mapped or any(landsat.is_mtl(file.name) for file in files):
                raise
            scene = None
        tiffs = [file for file in files if file.name.lower().endswith((".tif", ".tiff"))]
        named = {
            Path(file.name).stem.lower(): partial(lambda f: open_geotiff(f).bands[0], file)
            for file in tiffs
        }
        return replace(scene or unnamed, named=named, folder=path)
    if path.suffix.lower() in (".txt", ".xml", ".json"):
        scene = landsat.open_landsat(in_folder(path.parent), str(path.parent), File.at(path))
        return replace(scene or unnamed, folder=path.parent)
    if path.suffix.lower() not in (".tif", ".tiff"):
        raise InputError(
            f"{path} is not a scene that tilestream reads: a Landsat folder, MTL file or tar "
            "archive, AATSR (.N1, .nc), SLSTR (.SEN3, .nc), ASTER (.hdf), a GeoTIFF, or a Zarr "
            "store"
        )
    tiff = open_geotiff(File.at(path))
    named = {
        name: partial(tiff.bands.__getitem__, n)
        for n, description in enumerate(tiff.descriptions)
        for name in (description.lower(), str(n + 1))
    }
    return replace(landsat.open_stack(tiff, path.name) or unnamed, named=named, folder=path.parent)
