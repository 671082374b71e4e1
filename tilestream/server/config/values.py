"""The types of the configuration's values, with the validators that check and convert them.

The context of a validation is the folder of the configuration file, if there is one.
"""

import os
import re
from datetime import date
from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field, ValidationInfo

from tilestream.io.readers.modis.filenames import KINDS, PRODUCTS, TILE
from tilestream.io.settings import parse_setting
from tilestream.io.storage.locations import is_url, normalise
from tilestream.model.setting import FileRef


def _absolute_location(location: str, info: ValidationInfo) -> str:
    """Return a URL without its final slash, or a path joined to the configuration's folder."""
    if not location.strip() or "\0" in location:
        raise ValueError("is not a path")
    location = normalise(location)
    if is_url(location):
        return location.rstrip("/")
    return os.path.normpath(Path(info.context or "", location))


def _refuse_url(location: str) -> str:
    if is_url(location):
        raise ValueError("must be a path on this machine, not a URL")
    return location


def _absolute_if_file(value: Any, info: ValidationInfo) -> Any:
    """Make a recipe, a sensor or a setting absolute, if it names a local file."""
    folder = Path(info.context or "")
    setting = parse_setting("a setting", value, folder)
    return str(setting.absolute(folder)) if isinstance(setting, FileRef) else value


def _check_pipeline_name(name: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,63}", name):
        raise ValueError("goes into URLs, so must be 1 to 64 ASCII letters, digits, - _ and .")
    return name


def _split_at_commas(value: Any) -> Any:
    """Accept "a, b" for the list ["a", "b"]."""
    if isinstance(value, str):
        return [word.strip() for word in value.split(",")]
    return value


def _wrap_in_list(value: Any) -> Any:
    """Accept one string for a list of one. It is not split, since a path may hold commas."""
    return [value] if isinstance(value, str) else value


def _as_text(value: Any) -> Any:
    """Turn a bare date or number, such as an EPSG code, back into the text that was written.

    A Boolean, a list or a table is left as it is, for pydantic to refuse.
    """
    return value if isinstance(value, bool | list | dict) else str(value)


def _modis_product(name: str) -> str:
    if name.upper() not in PRODUCTS:
        raise ValueError(f"{name!r} is not MOD or MYD followed by one of {', '.join(KINDS)}")
    return name.upper()


def _modis_tile(name: str) -> str:
    if not re.fullmatch(TILE, name.lower()):
        raise ValueError(f"{name!r} is not a tile from h00v00 to h35v17")
    return name.lower()


def _parse_day(value: Any) -> date:
    """Accept a TOML date, or the same in quotes."""
    try:
        return date.fromisoformat(str(value))
    except ValueError:
        raise ValueError(f"{value} is not a day such as 2020-06-01") from None


# Single values
PathOrUrl = Annotated[str, AfterValidator(_absolute_location)]
LocalPath = Annotated[PathOrUrl, AfterValidator(_refuse_url)]
NameOrFile = Annotated[str, AfterValidator(_absolute_if_file)]
SettingValue = Annotated[Any, AfterValidator(_absolute_if_file)]
PipelineName = Annotated[str, AfterValidator(_check_pipeline_name)]
Text = Annotated[str, BeforeValidator(_as_text)]
Day = Annotated[date, BeforeValidator(_parse_day)]
Seconds = Annotated[float, Field(ge=0, le=1e8)]
Interval = Annotated[float, Field(gt=0, le=1e6)]  # a length of time that may not be zero
_ModisProduct = Annotated[str, AfterValidator(_modis_product)]
_ModisTile = Annotated[str, AfterValidator(_modis_tile)]

# Lists that may also be written as one string with commas
Words = Annotated[list[str], BeforeValidator(_split_at_commas)]
Numbers = Annotated[list[float], BeforeValidator(_split_at_commas)]
ModisProducts = Annotated[list[_ModisProduct], BeforeValidator(_split_at_commas)]
ModisTiles = Annotated[list[_ModisTile], BeforeValidator(_split_at_commas)]

# Lists whose only item may be written without brackets
Patterns = Annotated[list[str], BeforeValidator(_wrap_in_list)]
PathsOrUrls = Annotated[list[PathOrUrl], BeforeValidator(_wrap_in_list)]
LocalPaths = Annotated[list[LocalPath], BeforeValidator(_wrap_in_list)]
