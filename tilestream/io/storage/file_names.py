"""What a file's name says about it, whatever its format."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

from tilestream.io.storage.locations import ROOT_DOCUMENTS

ZARR_DOCUMENTS = (*ROOT_DOCUMENTS, ".zarray")
TIFF_SUFFIXES = (".tif", ".tiff")
GRIB_SUFFIXES = (".grib", ".grb", ".grib1", ".grb1", ".grib2", ".grb2")
TAR_SUFFIXES = (".tar", ".tgz", ".tar.gz", ".tar.bz", ".tar.bz2", ".tar.xz")
JSON_SUFFIXES = (".json", ".geojson")

_DOWNLOAD_SUFFIXES = (".part", ".partial", ".filepart", ".crdownload", ".download", ".aria2")
_TEMPORARY_SUFFIXES = (*_DOWNLOAD_SUFFIXES, ".tmp", ".temp", ".lock", "~")
_SYSTEM_FOLDERS = ("lost+found", "__MACOSX", "gap_mask", "@eaDir")


def is_temporary(name: str) -> bool:
    """Whether a program that copies or downloads would give this name to an unfinished file."""
    is_hidden = name.startswith(".") and name not in ZARR_DOCUMENTS
    return is_hidden or name.lower().endswith(_TEMPORARY_SUFFIXES)


def is_ignored(name: str) -> bool:
    """Whether a file or folder of this name can be neither a scene nor a place for scenes."""
    return name in ZARR_DOCUMENTS or name in _SYSTEM_FOLDERS or is_temporary(name)


def is_included(name: str, patterns: Sequence[str]) -> bool:
    """Whether a name matches one of some shell patterns. Without patterns, every name does."""
    return not patterns or any(fnmatchcase(name, pattern) for pattern in patterns)


def is_tar(name: str) -> bool:
    """Return whether a file's name is that of a tar archive, compressed or not."""
    return name.lower().endswith(TAR_SUFFIXES)


def is_tiff(name: str) -> bool:
    return name.lower().endswith(TIFF_SUFFIXES)


def is_tiff_sidecar(name: str) -> bool:
    """Whether a file may place or describe the GeoTIFF beside it."""
    return name.lower().endswith((".tfw", ".tifw", ".wld", ".aux.xml"))


def is_utf8(name: str) -> bool:
    """Whether a name is valid UTF-8. Any other cannot go into a ledger or into JSON."""
    return name.isascii() or not re.search("[\ud800-\udfff]", name)
