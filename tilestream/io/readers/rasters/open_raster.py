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
from tilestream.io.formats.zarr.arrays import OpenedGroup, is_zarr_node, open_group
from tilestream.io.readers.registry import installed_readers
from tilestream.io.storage.allowed_roots import check
from tilestream.io.storage.files import File, path_or_url
from tilestream.io.storage.locations import UNFINISHED, is_url, normalise, redact
from tilestream.io.storage.patterns import is_glob
from tilestream.io.storage.remote import Remote
from tilestream.io.storage.zip_files import holds_zarr
from tilestream.model.errors import InputError, unknown
from tilestream.model.scene import Band

_NUMERIC_OPTIONS = ("scale", "offset", "nodata", "wavelength", "k1", "k2")
_TABLE_OPTIONS = ("units", "column", "crs", "places")
_RASTER_OPTIONS = (*_NUMERIC_OPTIONS, "units", "flag_scheme", "band")
# The name of a table of text, such as stations.csv.gz. Landsat's metadata file is not one.
TABLE_SUFFIX = re.compile(r"(?<!_MTL)\.(csv|tsv|txt)(\.gz)?$", re.I)
# An item of a STAC API, which has no suffix: https://host/collections/landsat/items/LC08_...
_API_ITEM = re.compile(r"https?://[^?]*/collections/[^/?]+/items/[^/?]+(?<!\.zarr)($|\?)")
_OPTION = re.compile(r",\s*(\w+)\s*=")  # the start of one, such as `,units=`


def is_xarray(source: object) -> bool:
    """Return whether something is a Dataset or a DataArray, without importing xarray."""
    xarray = sys.modules.get("xarray")
    return xarray is not None and isinstance(source, xarray.Dataset | xarray.DataArray)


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
            return holds_zarr(path)
        return path.is_dir() and (is_zarr_node(path) or (path / UNFINISHED).exists())
    # A URL is judged by its name where possible, since looking for metadata takes requests.
    remote = Remote.at(location)
    if remote.suffix == ".zarr":
        return True
    reader = installed_readers().of_folder(remote.name, [])  # by its name alone, unlisted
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


def open_if_group(source: Any, stack: ExitStack) -> OpenedGroup | None:
    """Open a Zarr store, a netCDF file or an xarray object as a group, until `stack` closes.

    Return None for any other file or folder. One that does not exist raises `InputError`.
    """
    from tilestream.io.formats.hdf.netcdf_group import open_netcdf_group, split_netcdf_location

    if is_xarray(source):
        from tilestream.io.writers.xarray_dataset import group_of

        return OpenedGroup(group_of(source))
    if isinstance(source, str | os.PathLike):
        netcdf = split_netcdf_location(normalise(source))
        if netcdf:
            path, variable = netcdf
            return OpenedGroup(open_netcdf_group(File.at(path_or_url(path)), stack), variable)
    location = existing_location(source)
    return open_group(location, stack) if is_zarr(location) else None


def open_raster(name: str, source: Any, stack: ExitStack) -> Band:
    """Open one raster, which is readable until `stack` closes.

    `source` is a file, a folder or glob of tiles, a Zarr array, a DataArray, or a group that has
    only one array or one called `name`. Options may follow a path: `tcwv.tif,units=kg/m2`.
    """
    source, options = split_options(name, source)
    return open_with_options(name, source, options, stack)


def open_with_options(name: str, source: Any, options: Mapping[str, str], stack: ExitStack) -> Band:
    """Open one raster as `open_raster` does, where its options are split off already."""
    is_many = isinstance(source, str | os.PathLike) and is_glob(normalise(source))
    opened = None if is_many else open_if_group(source, stack)
    if opened:
        band = _array_of_group(name, opened.group, opened.array_name)
    else:
        band = _band_of_files(name, source, options.get("band"), stack)
    return with_options(band, options)


def _array_of_group(name: str, group: CfGroup, array_name: str | None) -> Band:
    """Return the array that the path names, or else the one called `name`, or else the only one."""
    images = group.images
    if not array_name and name in images:
        array_name = name
    elif not array_name and len(images) == 1:
        array_name = images[0]
    if array_name not in images:
        raise InputError(f"{name}: name one array of {group.name}: {', '.join(images) or 'none'}")
    return group.band(array_name, role=name)


def _band_of_files(name: str, source: Any, number: str | None, stack: ExitStack) -> Band:
    """Return a band of a file or of tiles by its number from 1, which a lone one does not need."""
    from tilestream.io.formats.gdal_raster import WhichBandError
    from tilestream.io.readers.rasters.raster_files import open_raster_files

    location = normalise(source)
    try:
        return open_raster_files(location, number, stack)
    except WhichBandError as error:
        raise InputError(f"{name}: {error}; choose one with {redact(location)},band=N") from None


def split_options(name: str, source: Any) -> tuple[Any, dict[str, str]]:
    """Split `tcwv.tif,units=kg/m2` into its path and its options, refusing any that are faulty.

    Only text has options. `name` is what messages call the source.
    """
    if not isinstance(source, str):
        return source, {}
    path, options = find_options(source)
    check_options(name, path, options)
    return path, options


def find_options(text: str, folder: Path | None = None) -> tuple[str, dict[str, str]]:
    """Split a text into a path and the options after it, without checking them.

    A file's own name may hold what looks like an option, so the longest path that exists is taken.
    If none does, the options begin at the first `,KEY=`.
    """
    option_starts = [match.start() for match in _OPTION.finditer(text)]
    if not option_starts:
        return text, {}
    path_length = option_starts[0]
    for length in [len(text), *reversed(option_starts[1:])]:
        if exists(text[:length], folder):
            path_length = length
            break
    _, *keys_and_values = _OPTION.split(text[path_length:])
    pairs = zip(keys_and_values[::2], keys_and_values[1::2], strict=True)
    return text[:path_length], {key.lower(): value.strip() for key, value in pairs}


def exists(text: str, folder: Path | None = None) -> bool:
    """Return whether a text is the path of something, from `folder` or else the current one.

    Unlike `Path.exists`, this does not raise for text that cannot be a path, such as a long WKT.
    """
    if "\0" in text:
        return False
    path = os.path.expanduser(text)  # noqa: PTH111
    return os.path.exists(folder / path if folder else path)  # noqa: PTH110


def check_options(name: str, path: str, options: Mapping[str, str]) -> None:
    """Refuse an option that this kind of file does not take, or that should be a number."""
    known = _TABLE_OPTIONS if TABLE_SUFFIX.search(path) else _RASTER_OPTIONS
    for key, value in options.items():
        if key not in known:
            raise unknown(f"option of {name}", key, known)
        if key in _NUMERIC_OPTIONS and not _is_number(value, must_be_finite=key != "nodata"):
            raise InputError(f"{name}: {key}={value} is not a number")


def _is_number(text: str, must_be_finite: bool) -> bool:
    """Return whether a text reads as a number."""
    try:
        number = float(text)
    except ValueError:
        return False
    return math.isfinite(number) or not must_be_finite


def with_options(band: Band, options: Mapping[str, str]) -> Band:
    """Return a band with the user's options in place of what its file states."""
    numbers = {key: float(value) for key, value in options.items() if key in _NUMERIC_OPTIONS}
    scale = numbers.pop("scale", band.scale)
    offset = numbers.pop("offset", band.offset)
    nodata = (numbers.pop("nodata"),) if "nodata" in numbers else band.nodata
    return replace(
        band,
        scale=scale,
        offset=offset,
        nodata=nodata,
        units=options.get("units", band.units),
        flag_scheme=options.get("flag_scheme", band.flag_scheme),
        # The numbers that are left are wavelength, k1 and k2.
        constants={**band.constants, **numbers},
    )
