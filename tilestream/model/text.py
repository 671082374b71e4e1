"""Users' text files, however they were saved, and their validation."""

import codecs
import gzip
import io
import os
import re
import tomllib
import zlib
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel, ConfigDict, ValidationError

from tilestream.model.errors import InputError

MAX_TEXT = 1 << 20
_PACKAGE = f"{Path(__file__).parents[1]}{os.sep}"
_LEGACY = {0xDC00 + n: bytes([n]).decode("cp1252", "replace") for n in range(128, 256)}
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


class Strict(BaseModel):
    """A file's content: frozen, and with no misspelt key passed over."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


Model = TypeVar("Model", bound=BaseModel)


def decode(data: bytes, name: object, limit: int = MAX_TEXT) -> str:
    """Text with plain line ends. Legacy code pages can only differ in comments and labels."""
    if data.startswith(b"\x1f\x8b") and len(data) <= limit:
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limit + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{name} is damaged or incomplete ({error})") from error
    if len(data) > limit:
        raise InputError(f"{name} is larger than {limit >> 20} MiB, the limit for such a text file")
    encoding = next((codec for mark, codec in _MARKS if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and len(data) > 3 and data[:4].count(0) == 2:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        # Byte by byte, since a line from a legacy file may have been pasted into UTF-8.
        text = data.decode("utf-8-sig", "surrogateescape").translate(_LEGACY)
    return re.sub(r"\r\n?", "\n", text).replace("\xa0", " ").strip("\0\x1a\ufeff")


def read_text(path: Path) -> str:
    """A user's file is read each time. The package's own are wanted for every scene, and kept."""
    return _read_once(path) if str(path).startswith(_PACKAGE) else _read(path)


@cache
def _read_once(path: Path) -> str:
    return _read(path)


def _read(path: Path) -> str:
    try:
        with path.open("rb") as file:
            return decode(file.read(MAX_TEXT + 1), path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def validate(model: type[Model], content: Any, name: object, context: Any = None) -> Model:
    try:
        return model.model_validate(content, context=context)
    except ValidationError as error:
        faults = {
            ".".join(map(str, fault["loc"])): fault["msg"].removeprefix("Value error, ")
            for fault in reversed(error.errors()[:8])
        }
        listed = "; ".join(f"{at}: {why}" if at else why for at, why in reversed(faults.items()))
        raise InputError(f"{name}: {listed}") from error


def read_toml(path: Path, model: type[Model], context: Any = None) -> Model:
    return parse_toml(read_text(path), path, model, context)


def parse_toml(text: str, path: Path, model: type[Model], context: Any = None) -> Model:
    """`path` is where the text is from, for messages."""
    if re.search(r"""(?:\.[\w"'-]++){64}""", text):  # tomllib would take minutes
        raise InputError(f"{path} has a key of over 64 parts")
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error
    return validate(model, content, path, context)
