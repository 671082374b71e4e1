"""Opens whatever names a raster or a group of them, with the options that may follow a path."""

import math
import os
import re
import sys
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

from tilestream.io.formats.cf import CfGroup
from tilestream.io.formats.zarr_reader import is_zarr_node, open_group
from tilestream.io.readers.registry import installed_readers
from tilestream.io.storage.allowed_roots import check
from tilestream.io.storage.files import File, path_or_url
from tilestream.io.storage.locations import UNFINISHED, is_url, normalise, redact
from tilestream.io.storage.remote import Remote
from tilestream.model.errors import InputError, unknown
from tilestream.model.scene import Band

GIS_NODATA = 3e38  # beyond it are the ends of float32, which tags often round or leave out
_NUMERIC = ("scale", "offset", "nodata", "wavelength", "k1", "k2")
_OF_TABLES = ("units", "column", "crs", "places")
TABLE = re.compile(r"(?<!_MTL)\.(csv|tsv|txt)(\.gz)?$", re.I)
_API_ITEM = re.compile(r"https?://[^?]*/collections/[^/?]+/items/[^/?]+(?<!\.zarr)($|\?)")
_OPTION = re.compile(r",\s*(\w+)\s*=")


def is_xarray(source: object) -> bool:
    """Return whether something is a Dataset or a DataArray, without importing xarray."""
    xarray = sys.modules.get("xarray")
    return bool(xarray and isinstance(source, xarray.Dataset | xarray.DataArray))


def names_file(remote: Remote) -> bool:
    """Return whether a URL is a file's by its name, which spares requests.

    A web server could not tell a file from a folder in any case.
    """
    has_suffix = remote.name.lower().endswith(installed_readers().suffixes)
    return has_suffix or _API_ITEM.match(remote.url) is not None


def is_zarr(location: str) -> bool:
    """Return whether a path or a URL is a Zarr store, or an array in one."""
    if not is_url(location):
        path = Path(location)
        if path.suffix.lower() == ".zip" and path.is_file():
            return True
        return path.is_dir() and (is_zarr_node(path) or (path / UNFINISHED).exists())
    remote = Remote.at(location)
    if remote.suffix == ".zarr":
        return True
    reader = installed_readers().of_folder(remote.name, [])
    if names_file(remote) or (reader and reader.name != "zarr"):
        return False
    documents = ("zarr.json", ".zgroup", ".zarray", ".zmetadata", UNFINISHED)
    return any((remote / name).exists() for name in documents)


def existing_location(source: Any) -> str:
    """Return a user's path or URL, refusing one that may not be read or that is not there."""
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected a path or an xarray object, not {type(source).__name__}")
    location = normalise(source)
    check(location)
    if not is_url(location) and not Path(location).exists():
        if Path(f"{location}.partial", UNFINISHED).exists():
            raise InputError(f"{location} is unfinished; run the command that began it again")
        raise InputError(f"{location} does not exist")
    return location


def as_group(source: Any, stack: ExitStack) -> tuple[CfGroup, str | None] | None:
    """Open a Zarr store or an xarray object as a group; return None for anything else.

    With the group comes the name of the array that `source` names within it, if it does.
    """
    if is_xarray(source):
        from tilestream.io.writers.xarray_dataset import group_of

        return group_of(source), None
    location = existing_location(source)
    return open_group(location, stack) if is_zarr(location) else None


def open_raster(name: str, source: Any, stack: ExitStack) -> Band:
    """One raster: a GeoTIFF, a Zarr array, a group with one or one of this name, a DataArray.

    Options may follow a path: `tcwv.tif,units=kg/m2`.
    """
    source, options = split_options(name, source)
    if found := as_group(source, stack):
        group, chosen = found
        images = group.images
        chosen = chosen or (name if name in images else images[0] if len(images) == 1 else None)
        if chosen not in images:
            raise InputError(
                f"{name}: name one array of {group.name}: {', '.join(images) or 'none'}"
            )
        return with_options(group.band(chosen, name), options)
    from tilestream.io.formats.tiff.geotiff import open_geotiff

    bands = open_geotiff(File.at(path_or_url(source))).bands
    number = options.pop("band", "1" if len(bands) == 1 else "")
    if not (number.isdecimal() and 1 <= int(number) <= len(bands)):
        given = redact(normalise(source))
        raise InputError(f"{name}: {given} has {len(bands)} bands; choose one with {given},band=N")
    return with_options(bands[int(number) - 1], options)


def split_options(name: str, source: Any) -> tuple[Any, dict[str, str]]:
    if not isinstance(source, str):
        return source, {}
    # A file's own name may hold what looks like an option. Path.exists can raise.
    ends = [found.start() for found in _OPTION.finditer(source)]
    whole = (n for n in (len(source), *ends[:0:-1]) if ends and os.path.exists(source[:n]))  # noqa: PTH110
    end = next(whole, ends[0] if ends else len(source))
    path, pairs = source[:end], _OPTION.split(source[end:])[1:]
    options = {k.lower(): v.strip() for k, v in zip(pairs[::2], pairs[1::2], strict=True)}
    known = _OF_TABLES if TABLE.search(path) else (*_NUMERIC, "units", "flag_scheme", "band")
    for key, value in options.items():
        if key not in known:
            raise unknown(f"option of {name}", key, known)
        try:
            if key in _NUMERIC and not math.isfinite(float(value)) and key != "nodata":
                raise ValueError
        except ValueError:
            raise InputError(f"{name}: {key}={value} is not a number") from None
    return path, options


def with_options(band: Band, options: Mapping[str, str]) -> Band:
    numbers = {key: float(value) for key, value in options.items() if key in _NUMERIC}
    return replace(
        band,
        scale=numbers.pop("scale", band.scale),
        offset=numbers.pop("offset", band.offset),
        nodata=(numbers.pop("nodata"),) if "nodata" in numbers else band.nodata,
        units=options.get("units", band.units),
        flag_scheme=options.get("flag_scheme", band.flag_scheme),
        constants={**band.constants, **numbers},
    )
