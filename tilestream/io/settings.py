"""Decides what each of the user's settings is: a number, a word, a file or an object in memory."""

import os
import re
from pathlib import Path

from tilestream.io.readers.rasters.open_raster import check_options, exists, find_options
from tilestream.io.storage.locations import is_url
from tilestream.io.storage.patterns import matches_any
from tilestream.model.dates import DATE_FIELD
from tilestream.model.setting import (
    FileRef,
    Number,
    Setting,
    Word,
    has_path_marks,
    leading_number,
    literal,
)

_SUFFIX = re.compile(r"\.[A-Za-z]\w*(/.*)?$")  # tcwv.tif, or era5.zarr/tcwv


def parse_setting(
    name: str, value: object, folder: Path | None = None, *, strict: bool = True
) -> Setting:
    """Give a setting its type. This is the one place that decides whether it names a file.

    A file is:

    - an `os.PathLike`, a URL or an absolute path;
    - text with a file's suffix, with options or with a date field, whether or not it exists;
    - other text that has a `.` or a `/`, if it exists or is a glob that matches something.

    A bare number is never a file, and one with known units only if a file has just that name.

    Relative paths are looked for in `folder`, by default the current one, and stay relative. With
    `strict`, a file's faulty options are refused now, under the setting's `name`. Otherwise that
    is left to whatever opens it.
    """
    if isinstance(value, os.PathLike):
        setting: Setting = _as_file(os.fspath(value), folder, is_path_object=True)
    elif isinstance(value, str):
        setting = _parse_text(value, folder)
    else:
        setting = literal(value)
    if strict and isinstance(setting, FileRef):
        check_options(name, setting.location, setting.options)
    return setting


def _parse_text(text: str, folder: Path | None) -> Number | Word | FileRef:
    """Tell a number, a file and a word apart."""
    setting = literal(text)
    if isinstance(setting, Number) and not (setting.units and exists(text, folder)):
        return setting
    file = _as_file(text, folder, is_path_object=False)
    if _is_file(file, folder):
        return file
    begins_like_number = leading_number(text) is not None
    return Word(text, is_also_path=begins_like_number and exists(text, folder))


def _as_file(text: str, folder: Path | None, is_path_object: bool) -> FileRef:
    """Read a text as a location with options."""
    location, options = find_options(text, folder)
    if is_path_object and "/" not in location and not location.startswith("~"):
        location = f"./{location}"  # so that Path("2020") cannot be taken for a number
    is_dated = DATE_FIELD.search(text) is not None
    return FileRef(text, location, options, is_dated, is_url(location))


def _is_file(file: FileRef, folder: Path | None) -> bool:
    """Return whether text that was read as a file really names one."""
    if "\0" in file.location:
        return False
    if file.is_absolute or file.options or file.is_dated:
        return True
    if _SUFFIX.search(file.location):
        return True
    if not has_path_marks(file.location):
        return False
    return exists(file.location, folder) or matches_any(file.location, folder)
