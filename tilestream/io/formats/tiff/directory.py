"""The parser of a TIFF's directories, for TIFF 6.0 and BigTIFF.

A TIFF is a chain of directories, one for each image, mask or overview. A directory is a table of
tags. Among them are the offsets and lengths of the image's blocks, which are its tiles or strips.

The bytes may be anything, so the work and the memory are bounded. Parsing ends in a result, in
`EOFError` if the file seems to be cut short, or in `TiffError`. This module does not import GDAL.
"""

import struct
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

# The limits, each for a whole file.
MAX_DIRECTORIES = 256
MAX_TAGS = 1 << 16
MAX_BLOCKS = 1 << 22  # in the tables that are read
MAX_VALUE_BYTES = 64 << 20  # of the tags that are read, which may all point at the same bytes

# A file starts with its byte order and its version.
SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_BYTE_ORDERS = {b"II": "<", b"MM": ">"}
BIG_TIFF = 43  # the version; that of a classic TIFF is 42

# The codes of tags.
NEW_SUBFILE_TYPE = 254
IMAGE_WIDTH = 256
IMAGE_LENGTH = 257
BITS_PER_SAMPLE = 258
COMPRESSION = 259
PHOTOMETRIC_INTERPRETATION = 262
FILL_ORDER = 266
STRIP_OFFSETS = 273
SAMPLES_PER_PIXEL = 277
ROWS_PER_STRIP = 278
STRIP_BYTE_COUNTS = 279
PLANAR_CONFIGURATION = 284
PREDICTOR = 317
TILE_WIDTH = 322
TILE_LENGTH = 323
TILE_OFFSETS = 324
TILE_BYTE_COUNTS = 325

# The two tags that say where an image's blocks are: their offsets, and their lengths.
STRIP_TABLE = (STRIP_OFFSETS, STRIP_BYTE_COUNTS)
TILE_TABLE = (TILE_OFFSETS, TILE_BYTE_COUNTS)

# The size in bytes of one value, by the code of its type.
LONG8 = 16
_INTEGER_SIZES = {
    1: 1,  # BYTE
    3: 2,  # SHORT
    4: 4,  # LONG
    6: 1,  # SBYTE
    8: 2,  # SSHORT
    9: 4,  # SLONG
    13: 4,  # IFD
    LONG8: 8,
    17: 8,  # SLONG8
    18: 8,  # IFD8
}
_TYPE_SIZES = {
    **_INTEGER_SIZES,
    2: 1,  # ASCII
    5: 8,  # RATIONAL
    7: 1,  # UNDEFINED
    10: 8,  # SRATIONAL
    11: 4,  # FLOAT
    12: 8,  # DOUBLE
}
# How other files begin that are often given in a GeoTIFF's place, or under its suffix.
_OTHER_FORMATS = {
    b"\0\0\0\x0cjP  ": "a JPEG 2000 image",
    b"\xff\x4f\xff\x51": "a JPEG 2000 image",  # a bare code stream
    b"\xff\xd8\xff": "a JPEG image",
    b"\x89PNG": "a PNG image",
    b"\x89HDF": "an HDF5 file",
    b"\x0e\x03\x13\x01": "an HDF4 file",
    b"EHFA_HEADER": "an Erdas Imagine file",
}


def other_format_message(label: str, head: bytes) -> str | None:
    """Say what a file is by its first bytes, if it is evidently something else than a TIFF."""
    for signature, kind in _OTHER_FORMATS.items():
        if head.startswith(signature):
            return f"{label} is {kind}, not a GeoTIFF; convert it, as with gdal_translate -of COG"
    if head.lstrip().lower().startswith((b"<!doctype html", b"<html")):
        return f"{label} is a web page, not a GeoTIFF; its download may need a login"
    return None


class TiffError(ValueError):
    """The error for bytes that are not a well-formed TIFF, or that exceed the parser's limits."""


class TagEntry(NamedTuple):
    """One row of a directory, which says where a tag's values are."""

    code: int
    value_type: int
    length: int  # the number of values
    start: int  # their offset in the file; values that fit are within the row itself

    @property
    def size(self) -> int:
        """The size of the values in bytes. It is zero for an unknown type, which readers skip."""
        return self.length * _TYPE_SIZES.get(self.value_type, 0)


class Tag(NamedTuple):
    """A tag's values, as they are stored."""

    value_type: int
    length: int  # the number of values
    data: bytes

    def integers(self, byte_order: str) -> NDArray[Any]:
        """Return the values as unsigned integers, or raise `TiffError` if they are not integers."""
        if self.value_type not in _INTEGER_SIZES:
            raise TiffError(f"a tag has the type {self.value_type}, where integers are expected")
        return np.frombuffer(self.data, f"{byte_order}u{_INTEGER_SIZES[self.value_type]}")


class TiffParser:
    """The parser of one file, which reads only the directories and tags that it is asked for.

    `read(start, size)` must return exactly `size` bytes of the file, or raise `EOFError`.
    `byte_order` is `<` or `>`, as `struct` and NumPy write it.
    """

    def __init__(self, read: Callable[[int, int], bytes]) -> None:
        self._read = read
        signature = read(0, 4)
        if signature not in SIGNATURES:
            raise TiffError("it does not start as a TIFF does")
        order = _BYTE_ORDERS[signature[:2]]
        self.byte_order = order

        # A row has a tag's code, its type, its number of values, and their offset.
        (version,) = struct.unpack(f"{order}H", signature[2:])
        if version == BIG_TIFF:
            self._offset = struct.Struct(f"{order}Q")
            self._row_count = struct.Struct(f"{order}Q")
            self._row = struct.Struct(f"{order}HHQQ")
        else:
            self._offset = struct.Struct(f"{order}I")
            self._row_count = struct.Struct(f"{order}H")
            self._row = struct.Struct(f"{order}HHII")

        self._blocks_read = 0
        self._value_bytes_read = 0

    def directories(self) -> Iterator[dict[int, TagEntry]]:
        """Yield the entries of each directory in the chain, by the codes of their tags."""
        # The header ends with the first directory's offset: at byte 4, or at byte 8 in a BigTIFF.
        start = self._read_number(self._offset, self._offset.size)
        if start == 0:  # libtiff writes this offset last
            raise EOFError

        tag_count = 0
        for _ in range(MAX_DIRECTORIES):
            row_count = self._read_number(self._row_count, start)
            tag_count += row_count
            if tag_count > MAX_TAGS:
                raise TiffError(f"it has over {MAX_TAGS} tags")

            # The rows are followed by the next directory's offset, or by zero after the last.
            rows_start = start + self._row_count.size
            rows_size = row_count * self._row.size
            table = self._read(rows_start, rows_size + self._offset.size)
            yield self._parse_rows(table[:rows_size], rows_start)

            (start,) = self._offset.unpack(table[rows_size:])
            if start == 0:
                return
        raise TiffError(f"it has over {MAX_DIRECTORIES} directories, or they form a loop")

    def read_tag(self, entry: TagEntry) -> Tag:
        """Read the values of a tag."""
        if entry.code in (STRIP_OFFSETS, TILE_OFFSETS):
            self._blocks_read += entry.length
            if self._blocks_read > MAX_BLOCKS:
                raise TiffError(f"it has over {MAX_BLOCKS} strips or tiles")
        self._value_bytes_read += entry.size
        if self._value_bytes_read > MAX_VALUE_BYTES:
            raise TiffError(f"its tags hold over {MAX_VALUE_BYTES} bytes")
        return Tag(entry.value_type, entry.length, self._read(entry.start, entry.size))

    def _read_number(self, layout: struct.Struct, start: int) -> int:
        (number,) = layout.unpack(self._read(start, layout.size))
        return int(number)

    def _parse_rows(self, rows: bytes, rows_start: int) -> dict[int, TagEntry]:
        """Convert the rows of a directory, which lie at `rows_start` in the file, to entries."""
        entries = {}
        row_end = rows_start
        for fields in self._row.iter_unpack(rows):
            row_end += self._row.size
            entry = TagEntry(*fields)
            if entry.size <= self._offset.size:  # the values are stored in place of their offset
                entry = entry._replace(start=row_end - self._offset.size)
            entries[entry.code] = entry
        return entries
