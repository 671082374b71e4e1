"""Reads users' text files, however they were saved, and validates their content."""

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

MAX_TEXT = 1 << 20  # bytes
MAX_FAULTS = 8  # that one message lists

_PACKAGE_FOLDER = f"{Path(__file__).parents[1]}{os.sep}"
_GZIP_MAGIC = b"\x1f\x8b"
# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The handler "surrogateescape" turns a byte that is not UTF-8 into the code point 0xDC00 + byte.
_ESCAPES_TO_CP1252 = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)
}
_PADDING = "\0\x1a\ufeff"  # nulls, the end-of-file mark of DOS, and a stray byte order mark


class Strict(BaseModel):
    """The base of the models of files. They are frozen, and refuse unknown keys, NaN and inf."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, defer_build=True)


Model = TypeVar("Model", bound=BaseModel)


def decode(data: bytes, name: object, limit: int = MAX_TEXT) -> str:
    """Return the text of a file, which may be gzipped, with plain line ends and spaces.

    What is not Unicode is read as Windows-1252. A file in another legacy code page can differ
    from that only in its comments and labels. `name` is the file's, for messages, and `limit` is
    the most bytes that it may have, before and after unzipping.
    """
    if data.startswith(_GZIP_MAGIC) and len(data) <= limit:
        try:
            data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(limit + 1)
        except (OSError, EOFError, zlib.error) as error:
            raise InputError(f"{name} is damaged or incomplete ({error})") from error
    if len(data) > limit:
        raise InputError(f"{name} is larger than {limit >> 20} MiB, the limit for such a text file")

    try:
        text = data.decode(_encoding_of(data))
    except UnicodeDecodeError:
        # Byte by byte, since a line from a legacy file may have been pasted into UTF-8.
        text = data.decode("utf-8-sig", "surrogateescape").translate(_ESCAPES_TO_CP1252)
    text = re.sub(r"\r\n?", "\n", text)
    return text.replace("\xa0", " ").strip(_PADDING)


def _encoding_of(data: bytes) -> str:
    """Tell which form of Unicode a text has, from its first bytes."""
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    # In UTF-16 without a mark, every other byte of ASCII text is zero.
    if len(data) >= 4 and data[:4].count(0) == 2:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def read_text(path: Path) -> str:
    """Return the text of a local file.

    A user's file is read each time. The package's own are needed for every scene, and are cached.
    """
    if str(path).startswith(_PACKAGE_FOLDER):
        return _read_once(path)
    return _read(path)


@cache
def _read_once(path: Path) -> str:
    return _read(path)


def _read(path: Path) -> str:
    """Read and decode a file, taking no more of it than shows that it is too large."""
    try:
        with path.open("rb") as file:
            return decode(file.read(MAX_TEXT + 1), path)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from error


def validate(model: type[Model], content: Any, name: object, context: Any = None) -> Model:
    """Make a pydantic model from parsed content, or raise an InputError that lists its faults.

    `name` says where the content is from, for messages. `context` is passed to the validators.
    """
    try:
        return model.model_validate(content, context=context)
    except ValidationError as error:
        raise InputError(f"{name}: {_list_faults(error)}") from error


def _list_faults(error: ValidationError) -> str:
    """Describe the first few faults on one line, as `field: reason; field: reason`."""
    faults = {}
    for fault in reversed(error.errors()[:MAX_FAULTS]):  # so that a field keeps its first fault
        field = ".".join(map(str, fault["loc"]))
        reason = fault["msg"].removeprefix("Value error, ")
        faults[field] = f"{field}: {reason}" if field else reason
    return "; ".join(reversed(faults.values()))


def read_toml(path: Path, model: type[Model], context: Any = None) -> Model:
    """Read a TOML file as a pydantic model. `context` is passed to its validators."""
    return parse_toml(read_text(path), path, model, context)


def parse_toml(text: str, path: Path, model: type[Model], context: Any = None) -> Model:
    """Parse TOML text as a pydantic model. `path` is where the text is from, for messages."""
    # tomllib would take minutes over a very long dotted key: a.b.c.d and so on.
    if re.search(r"""(?:\.[\w"'-]++){64}""", text):
        raise InputError(f"{path} has a key of over 64 parts")
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}") from error
    return validate(model, content, path, context)
