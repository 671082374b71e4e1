"""Opens a raster that is no array of a group: one file, or a folder, zip file or glob of tiles."""

from collections.abc import Iterable
from contextlib import ExitStack
from itertools import islice
from pathlib import Path

from tilestream.io.formats.gdal_raster import band_index, open_with_driver
from tilestream.io.formats.tiff.geotiff import open_geotiff, request_header
from tilestream.io.formats.tiles import MAX_TILES, join_by_position
from tilestream.io.formats.vrt import VrtOpener, is_vrt
from tilestream.io.storage.file_names import GRIB_SUFFIXES, TIFF_SUFFIXES, is_tiff, is_tiff_sidecar
from tilestream.io.storage.files import File, files_in_folder, path_or_url
from tilestream.io.storage.locations import is_url, redact
from tilestream.io.storage.patterns import files_matching, is_glob
from tilestream.io.storage.zip_files import files_in_zip
from tilestream.model.errors import InputError
from tilestream.model.scene import Band

_TILES = "GeoTIFF or .hgt file"  # for messages


def open_raster_files(location: str, number: str | None, stack: ExitStack) -> Band:
    """Open the raster at a path or URL. `number` chooses, from 1, among the bands of each file."""
    if is_glob(location):
        return _join(files_matching(location), redact(location), number, stack)
    place = path_or_url(location)
    is_folder = place.is_dir() if isinstance(place, Path) else redact(location).endswith("/")
    if is_folder:
        return _join(files_in_folder(place), redact(location), number, stack)
    return _open_file(File.at(place), number, stack)


def _open_file(file: File, number: str | None, stack: ExitStack) -> Band:
    """Open one file with the only driver that its name allows. An unknown name is a GeoTIFF's."""
    name = file.name.lower()
    if is_vrt(name):
        opener = VrtOpener(lambda source, band: _open_file(source, band, stack), stack)
        return opener.open(file, number)
    if name.endswith(".zip"):
        members = files_in_zip(file, _is_tile_or_sidecar, stack, expected=_TILES)
        return _join(members, file.label, number, stack)
    if name.endswith(".hgt"):
        return open_with_driver(file, "SRTMHGT", number, stack)
    if name.endswith(GRIB_SUFFIXES) or _starts_as_grib(file):
        return open_with_driver(file, "GRIB", number, stack)
    bands = open_geotiff(file).bands
    return bands[band_index(file.label, number, len(bands))]


def _starts_as_grib(file: File) -> bool:
    """Return whether a local file with a name such as gfs.t00z.f000 is GRIB."""
    return isinstance(file.place, Path) and not is_tiff(file.name) and file.read(0, 4) == b"GRIB"


def _is_tile(name: str) -> bool:
    return name.lower().endswith((*TIFF_SUFFIXES, ".hgt", ".hgt.zip"))


def _is_tile_or_sidecar(name: str) -> bool:
    """Return whether a member of a zip file is wanted. No archive within it is."""
    return name.lower().endswith((*TIFF_SUFFIXES, ".hgt")) or is_tiff_sidecar(name)


def _join(files: Iterable[File], label: str, number: str | None, stack: ExitStack) -> Band:
    """Open the tiles among some files as one band. Only their headers are read."""
    if not is_url(label):
        label = str(Path(label).absolute())
    tiles = list(islice((file for file in files if _is_tile(file.name)), MAX_TILES + 1))
    if not tiles:
        raise InputError(f"there is no {_TILES} at {label}")
    if len(tiles) > MAX_TILES:
        raise InputError(f"{label} has over {MAX_TILES} tiles; give a glob of those that you need")
    tiles.sort(key=lambda file: file.label)
    for file in tiles:
        request_header(file)
    return join_by_position(label, [_open_file(file, number, stack) for file in tiles])
