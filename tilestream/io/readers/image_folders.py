"""Whether a folder of images looks like one scene, and not like a place where scenes arrive."""

import re
from collections.abc import Sequence

from tilestream.io.readers.registry import installed_readers
from tilestream.io.storage.file_names import JSON_SUFFIXES, TIFF_SUFFIXES, is_ignored

_IMAGES_AND_METADATA = (*TIFF_SUFFIXES, *JSON_SUFFIXES, ".txt", ".xml")


def visible(names: Sequence[str]) -> list[str]:
    """Return a folder's names without those of temporary files and system folders."""
    return [name for name in names if not is_ignored(name.removesuffix("/"))]


def may_hold_other_scenes(name: str, names: Sequence[str]) -> bool:
    """Return whether a folder holds, or is likely to get, more than one scene's images."""
    if re.fullmatch(r"[\d_.-]+", name):
        return True  # it is named for a date, and would stop being a scene when the next came
    for entry in map(str.lower, names):
        is_scene_file = entry.endswith(installed_readers().suffixes)
        if entry.endswith("/") or (is_scene_file and not entry.endswith(_IMAGES_AND_METADATA)):
            return True
    return False


def has_stac_items(names: Sequence[str]) -> bool:
    """Return whether there are JSON files, other than those that the USGS adds to a download."""
    return any(
        name.endswith(JSON_SUFFIXES) and "_stac." not in name for name in map(str.lower, names)
    )
