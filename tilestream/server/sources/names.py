"""What a file's name says about it."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase

from tilestream.io.readers.landsat.mtl import MTL_NAME, PRODUCT_ID
from tilestream.io.storage.locations import ROOT_DOCUMENTS

ZARR_DOCUMENTS = (*ROOT_DOCUMENTS, ".zarray")
MANIFEST = "xfdumanifest.xml"
TIFF = (".tif", ".tiff")
TAR = (".tar", ".tgz", ".tar.gz", ".tar.bz", ".tar.bz2", ".tar.xz")
GRANULE = (".nc", ".nc4", ".n1", ".hdf")
JSON = (".json", ".geojson")
_DOWNLOADS = (".part", ".partial", ".filepart", ".crdownload", ".download", ".aria2")
_TEMPORARY = (*_DOWNLOADS, ".tmp", ".temp", ".lock", "~")
_NOT_SCENES = ("lost+found", "__MACOSX", "gap_mask", "@eaDir")
_BAND = r"(?:^|[_. -])(?:S[RT]_[A-Z]|QA_[A-Z]|GM_B|BQA|B\d{1,2}(?![A-Za-z\d])|[SV][AZ]A\.)"
_OLD_PRODUCT = re.compile(r"L([457])\d?(\d{6}_\d{11})")  # ETM+ files of one scene begin L71 and L72


def is_temporary(name: str) -> bool:
    hidden = name.startswith(".") and name not in ZARR_DOCUMENTS
    return hidden or name.lower().endswith(_TEMPORARY)


def is_ignored(name: str) -> bool:
    return name in ZARR_DOCUMENTS or name in _NOT_SCENES or is_temporary(name)


def is_included(name: str, patterns: Sequence[str]) -> bool:
    return not patterns or any(fnmatchcase(name, pattern) for pattern in patterns)


def is_text(name: str) -> bool:
    """False if it has bytes that are not UTF-8, and so cannot go into a ledger or JSON."""
    return name.isascii() or not re.search("[\ud800-\udfff]", name)


def product(name: str) -> str | None:
    """The Landsat product that a file or a folder is named for."""
    if found := PRODUCT_ID.search(name):
        return found[0].upper()
    return f"L{old[1]}{old[2]}" if (old := _OLD_PRODUCT.search(name)) else None


def mtl_of(name: str) -> str | None:
    """The scene whose MTL this is."""
    found = MTL_NAME.fullmatch(name) if "mtl" in name.lower() else None
    return (product(name) or found[1].upper()) if found else None


def band_of(name: str) -> str | None:
    """The scene whose band this is."""
    if not name.lower().endswith(TIFF):
        return None
    named = product(name)
    found = re.search(_BAND, name, re.I if named else 0)
    return (named or name[: found.start()].upper()) if found else None
