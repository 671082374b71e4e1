"""Opens whatever names a scene."""

import os
import re
from collections.abc import Mapping
from contextlib import ExitStack, suppress
from dataclasses import replace
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any

from tilestream.io.formats.hdf4 import Hdf
from tilestream.io.formats.netcdf import NetCdf
from tilestream.io.readers import slstr
from tilestream.io.readers.aatsr import bands as aatsr
from tilestream.io.readers.aatsr.n1 import open_envisat
from tilestream.io.readers.aster import open_aster
from tilestream.io.readers.band_roles import OpenedScene, complete, is_role, map_role
from tilestream.io.readers.modis import granules as modis
from tilestream.io.readers.modis.filenames import PAIR
from tilestream.io.readers.open_raster import as_group, is_zarr, names_file
from tilestream.io.storage.allowed_roots import OutsideError
from tilestream.io.storage.files import (
    File,
    PathOrUrl,
    in_archive,
    in_folder,
    is_archive,
    path_or_url,
)
from tilestream.io.storage.locations import is_url, normalise, redact
from tilestream.io.storage.remote import DeniedError, Remote
from tilestream.model.errors import InputError
from tilestream.model.scene import Scene
from tilestream.model.sensor import find_sensor, load_sensor


def import_reader(source: object) -> None:
    """Imports GDAL and the web client ahead of a timed run, if the scene will need them."""
    if isinstance(source, str | os.PathLike):
        location = normalise(source)
        if not (".zarr" in location if is_url(location) else is_zarr(location)):
            import_module("tilestream.io.readers.landsat.bands")
        if location.startswith(("http://", "https://")):
            import_module("fsspec.implementations.http")
            import_module("tilestream.io.readers.stac.assets")


def open_scene(
    source: Any,
    stack: ExitStack,
    sensor: str | os.PathLike[str] | None = None,
    bands: Mapping[str, Any] | None = None,
) -> Scene:
    """The scene stays readable until `stack` closes."""
    bands = {role.lower(): choice for role, choice in (bands or {}).items()}
    pair = str(bands.pop(PAIR)) if PAIR in bands else None
    opened = _open(source, stack, bool(bands), pair)
    scene = opened.scene
    known = load_sensor(Path(sensor)) if sensor else find_sensor(scene.sensor or "")
    stated = find_sensor(scene.sensor or "")
    if known and stated and known.name != stated.name and find_sensor(known.name):
        raise InputError(f"{scene.id} says that it is from {stated.name}, not from {known.name}")
    plain = {} if scene.bands or scene.unusable else {n: n for n in opened.named if is_role(n)}
    for role, choice in {**plain, **bands}.items():
        scene = map_role(scene, role, choice, opened, known, stack)
    if not scene.bands and not scene.unusable:
        raise InputError(
            f"no band of {scene.id} has a known role; give one scene's own folder, MTL file or "
            "archive, or name the roles with --sensor and --band ROLE=..."
        )
    return complete(scene, known)


def _open_granule(path: PathOrUrl, stack: ExitStack) -> Scene | None:
    """An AATSR or SLSTR file; None if `path` looks like none."""
    if path.name == "xfdumanifest.xml":
        return slstr.open_folder(path.parent, stack)
    suffix = path.suffix.lower()
    if suffix == ".n1":
        return open_envisat(File.at(path).fetched(stack), stack)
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


def _open(source: Any, stack: ExitStack, mapped: bool, pair: str | None) -> OpenedScene:
    if found := as_group(source, stack):
        group, array = found
        if array:
            raise InputError(
                f"{redact(normalise(source))} is one array; give its group as the scene"
            )
        name = re.sub(r"(\.zarr)?(\.zip)?$", "", group.name.rpartition("/")[2])
        return OpenedScene(
            group.scene(name), {n.lower(): partial(group.band, n) for n in group.images}
        )

    path = path_or_url(source)
    if (files := _listing(path)) is not None:
        if slstr.is_folder(path, (file.name for file in files)):
            return OpenedScene(slstr.open_folder(path, stack), folder=path)
        return replace(_open_files(files, path, mapped), folder=path)
    if path.suffix.lower() == ".hdf":
        if modis.is_modis(hdf := Hdf(File.at(path), stack)):
            return modis.open_modis(hdf, path, pair, stack)
        return OpenedScene(open_aster(hdf), folder=path.parent)
    if granule := _open_granule(path, stack):
        return OpenedScene(granule, folder=path.parent)

    from tilestream.io.formats.tiff.geotiff import open_geotiff
    from tilestream.io.readers.landsat import bands as landsat

    if is_archive(path):
        return _open_files(in_archive(path, landsat.is_relevant, stack), path, mapped)
    file, suffix = File.at(path), path.suffix.lower()
    if suffix in (".tif", ".tiff"):
        tiff = open_geotiff(file)
        named = {
            name: partial(tiff.bands.__getitem__, n)
            for n, description in enumerate(tiff.descriptions)
            for name in (description.lower(), str(n + 1))
        }
        opened = landsat.open_stack(tiff, path.name) or _unnamed(path)
        return replace(opened, named=named, folder=path.parent)
    file.request_text()
    # An item of a STAC API has no suffix.
    if suffix in (".txt", ".xml", ".json", ".geojson") or (
        isinstance(path, Remote) and file.read(0, 64).lstrip().startswith(b"{")
    ):
        return replace(_open_document(file, stack), folder=path.parent)
    raise InputError(
        f"{path} is not a scene that tilestream reads: a Landsat folder, MTL file or tar archive, "
        "AATSR (.N1, .nc), SLSTR (.SEN3, .nc), ASTER or MODIS (.hdf), a GeoTIFF, a STAC item, "
        "or a Zarr store"
    )


def _listing(path: PathOrUrl) -> list[File] | None:
    """The files of a folder; None if `path` is not one."""
    if isinstance(path, Path):
        return in_folder(path) if path.is_dir() else None
    if path.suffix.upper() == ".SEN3":
        return []  # its files have fixed names, so a server need not list them
    if names_file(path):
        return None
    return in_folder(path) or ([] if path.about()["type"] == "directory" else None)


def _unnamed(path: PathOrUrl) -> OpenedScene:
    return OpenedScene(
        Scene((path.resolve() if isinstance(path, Path) else path).name, None, None, {})
    )


def _open_files(files: list[File], path: PathOrUrl, mapped: bool) -> OpenedScene:
    from tilestream.io.formats.tiff.geotiff import open_geotiff
    from tilestream.io.readers.landsat import bands as landsat

    try:
        scene = landsat.open_landsat(files, str(path))
    except InputError as error:
        has_mtl = any(landsat.is_mtl(file.name) for file in files)
        if not mapped or has_mtl or isinstance(error, OutsideError):
            raise
        scene = None
    tiffs = [file for file in files if file.name.lower().endswith((".tif", ".tiff"))]
    named = {
        Path(file.name).stem.lower(): partial(lambda f: open_geotiff(f).bands[0], file)
        for file in tiffs
    }
    return replace(scene or _unnamed(path), named=named)


def _open_document(file: File, stack: ExitStack) -> OpenedScene:
    """A STAC item or an MTL."""
    from tilestream.io.readers.landsat import bands as landsat
    from tilestream.io.readers.stac import assets as stac

    if stac.is_stac(text := file.text()):
        return stac.open_item(file, text, stack)
    folder = file.place.parent
    if isinstance(folder, Path):
        return landsat.open_landsat(in_folder(folder), str(folder), file) or _unnamed(file.place)

    def as_named(role: str, name: str | None) -> File | None:
        return File.at(folder / name) if name and re.fullmatch(r"\w[\w.-]*", name) else None

    # The MTL names its bands, so the folder is listed only if they have all been renamed.
    opened = landsat.open_landsat([], str(folder), file, as_named) or _unnamed(file.place)
    if not opened.scene.bands:
        with suppress(DeniedError):
            if files := in_folder(folder):
                return landsat.open_landsat(files, str(folder), file) or opened
    return opened
