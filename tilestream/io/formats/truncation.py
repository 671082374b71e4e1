"""Detection of files that are cut short, by comparing their size with their own structure.

The daemon uses this to wait for a file that is still arriving. Only truncation is detected, not
corruption: a damaged or unknown file counts as complete, since waiting will not mend it.

Each format's check returns whether the file is complete, or raises `EOFError` if it is not.
"""

import bz2
import gzip
import os
import re
import struct
import tarfile
import time
import zlib
from collections.abc import Callable, Mapping
from functools import partial
from typing import IO, Any

import numpy as np

from tilestream.io.formats.tiff import directory
from tilestream.io.formats.tiff.directory import TagEntry, TiffError, TiffParser
from tilestream.io.storage.files import MAX_MEMBERS, MAX_UNPACKED, UNPACK_BYTES, has_tar_signature

MAX_SECONDS = 60  # of unpacking

_TAR_BLOCK = tarfile.BLOCKSIZE
_TAR_SIGNATURE_END = 262  # bytes
# A tar header up to its signature: a name of up to 100 bytes, and then zeros and numbers as text.
_TAR_HEADER_START = re.compile(rb"[^\0]{1,100}\0[\0 -~]*|[!-~]{1,100}")

_XZ_SMALLEST_FILE = 32  # bytes
_XZ_FOOTER_BYTES = 12

_ZIP_END_RECORD_BYTES = 22  # without its comment
_ZIP_LONGEST_COMMENT = 0xFFFF
_ZIP64_LOCATOR_BYTES = 20

_HDF4_MAX_TABLES = 4096
_HDF4_MAX_DESCRIPTORS = 4096  # in one table
_HDF4_UNUSED_TAG = 1

_ENVISAT_HEADER_BYTES = 1247


class _SizedFile:
    """An open file that raises `EOFError` when it is asked for anything beyond its end."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file = file
        self.size = file.seek(0, os.SEEK_END)
        self._deadline = time.monotonic() + MAX_SECONDS
        self.rewind()

    def rewind(self) -> None:
        """Go back to the start, for `read`."""
        self._file.seek(0)

    def require_size(self, size: int) -> None:
        """Raise `EOFError` if the file has fewer than `size` bytes."""
        if size > self.size:
            raise EOFError

    def read_at(self, start: int, size: int) -> bytes:
        """Return exactly `size` bytes from the offset `start`."""
        self.require_size(start + size)
        self._file.seek(start)
        data = self._file.read(size)
        if len(data) < size:
            raise EOFError
        return data

    def unpack_at(self, layout: str, start: int) -> tuple[int, ...]:
        """Return the numbers at the offset `start`, in a layout of the `struct` module."""
        return struct.unpack(layout, self.read_at(start, struct.calcsize(layout)))

    def read(self, size: int) -> bytes:
        """Read on as a stream does, but raise `TimeoutError` once `MAX_SECONDS` have passed."""
        if time.monotonic() > self._deadline:
            raise TimeoutError
        return self._file.read(size)


def is_complete_file(file: IO[bytes]) -> bool:
    """Return False if a file may be cut short, and otherwise True.

    The format is told from the first bytes.
    """
    sized_file = _SizedFile(file)
    head = sized_file.read(_TAR_BLOCK)
    try:
        if has_tar_signature(head):
            return _tar_is_complete(sized_file)
        for signature, is_complete in _FORMATS:
            if head.startswith(signature):
                return is_complete(sized_file)
    except EOFError:
        return False
    return not _may_become_a_known_format(head)


def _may_become_a_known_format(head: bytes) -> bool:
    """Return whether a file without a known signature may simply not have received it yet."""
    if not any(head):  # empty, or zeros: room that was set aside for a download
        return True
    if len(head) < _TAR_SIGNATURE_END and _TAR_HEADER_START.fullmatch(head):
        return True
    return any(signature.startswith(head) for signature, _ in _FORMATS)


def _tiff_is_complete(file: _SizedFile) -> bool:
    """Check that every directory, tag, strip and tile of a TIFF lies within the file."""
    try:
        parser = TiffParser(file.read_at)
        for entries in parser.directories():
            if not entries:  # the directory is still zeros
                return False
            for entry in entries.values():
                file.require_size(entry.start + entry.size)
            if not _tiff_blocks_are_written(parser, entries, file.size):
                return False
    except TiffError:
        pass  # damaged, or too large to check
    return True


def _tiff_blocks_are_written(
    parser: TiffParser, entries: Mapping[int, TagEntry], file_size: int
) -> bool:
    """Return whether each strip or tile of one directory has bytes, all within the file."""

    def read_numbers(code: int) -> Any:
        integers = parser.read_tag(entries[code]).integers(parser.byte_order)
        return integers.astype("f8")  # so that a sum cannot wrap around

    for offsets_tag, lengths_tag in (directory.STRIP_TABLE, directory.TILE_TABLE):
        if offsets_tag not in entries or lengths_tag not in entries:
            continue
        if entries[offsets_tag].length != entries[lengths_tag].length:
            raise TiffError("its blocks have more offsets than lengths, or fewer")
        offsets = read_numbers(offsets_tag)
        lengths = read_numbers(lengths_tag)
        # A block of no length is yet to be written, unless the file is sparse.
        if not lengths.all() or (offsets + lengths > file_size).any():
            return False
    return True


def _tar_is_complete(file: _SizedFile) -> bool:
    """Follow the headers of a plain tar archive to its end marker, which is two blocks of zeros."""
    start = 0
    for _ in range(3 * MAX_MEMBERS):  # a member may have two headers of extensions
        header = file.read_at(start, _TAR_BLOCK)
        if not any(header):
            file.require_size(start + 2 * _TAR_BLOCK)
            break
        try:
            member = tarfile.TarInfo.frombuf(header, "latin-1", "replace")
        except tarfile.TarError:  # damaged, which waiting will not mend
            break
        data_blocks = (max(member.size, 0) + _TAR_BLOCK - 1) // _TAR_BLOCK
        start += (1 + data_blocks) * _TAR_BLOCK
    return True


def _stream_is_complete(open_stream: Callable[[Any], Any], file: _SizedFile) -> bool:
    """Unpack a gzip or bzip2 stream, which itself raises `EOFError` if it ends too soon."""
    file.rewind()
    try:
        with open_stream(file) as stream:
            for _ in range(MAX_UNPACKED // UNPACK_BYTES):
                if not stream.read(UNPACK_BYTES):
                    break
    except (OSError, zlib.error):
        pass  # damaged, or too slow to tell
    return True


def _xz_is_complete(file: _SizedFile) -> bool:
    """Check that an xz file ends with a footer. That has a checksum, so nothing is unpacked."""
    file.require_size(_XZ_SMALLEST_FILE)
    footer = file.read_at(file.size - _XZ_FOOTER_BYTES, _XZ_FOOTER_BYTES)
    checksum, fields, signature = struct.unpack("<I6s2s", footer)
    return bool(signature == b"YZ" and checksum == zlib.crc32(fields))


def _zip_is_complete(file: _SizedFile) -> bool:
    """Check that a zip file ends with the record that follows its central directory."""
    tail_start = max(0, file.size - _ZIP_END_RECORD_BYTES - _ZIP_LONGEST_COMMENT)
    tail = file.read_at(tail_start, file.size - tail_start)
    position = tail.rfind(b"PK\5\6")
    if position < 0:
        return False
    record_start = tail_start + position
    directory_size, directory_start, comment_size = file.unpack_at("<12xIIH", record_start)
    file.require_size(record_start + _ZIP_END_RECORD_BYTES + comment_size)

    # The record of a zip file that is stored within this one would not fit its place.
    follows_directory = directory_start + directory_size == record_start
    before_record = tail[:position]
    follows_zip64_locator = before_record[-_ZIP64_LOCATOR_BYTES:].startswith(b"PK\6\7")
    return follows_directory or follows_zip64_locator


def _hdf5_is_complete(file: _SizedFile) -> bool:
    """Check that an HDF5 file is as long as its superblock says, and that no writer has it open."""
    superblock = file.read_at(0, 16)
    version = superblock[8]
    # The offsets are those of the HDF5 specification's superblock, which changed in version 2.
    if version < 2:
        address_size = superblock[13]
        addresses_start = 24 + 4 * version
        is_being_written = False  # these versions are not checked for it
    else:
        address_size = superblock[9]
        addresses_start = 12
        is_being_written = bool(superblock[11] & 1)
    if version > 3 or address_size not in (2, 4, 8):  # an unknown layout, or a damaged file
        return True

    # The third address is that of the end of the file.
    end_address = file.read_at(addresses_start + 2 * address_size, address_size)
    file.require_size(int.from_bytes(end_address, "little"))
    return not is_being_written


def _hdf4_is_complete(file: _SizedFile) -> bool:
    """Check that every element in an HDF4 file's chain of descriptor tables lies within the file.

    A table starts with its number of descriptors and the next table's offset. Each descriptor is
    three words: a tag with a reference number, an offset, and a length.
    """
    start = 4  # after the signature
    for _ in range(_HDF4_MAX_TABLES):
        count, next_start = file.unpack_at(">HI", start)
        if count > _HDF4_MAX_DESCRIPTORS:  # damaged, or too large to check
            break
        words = np.frombuffer(file.read_at(start + 6, 12 * count), ">i4").astype("i8")
        tags_and_references, offsets, lengths = words.reshape(-1, 3).T
        is_used = (tags_and_references >> 16) != _HDF4_UNUSED_TAG
        ends = (offsets + lengths)[is_used]
        file.require_size(int(ends.max(initial=0)))
        if next_start == 0:
            break
        start = next_start
    return True


def _envisat_is_complete(file: _SizedFile) -> bool:
    """Check that an Envisat product is as long as its main header says."""
    header = file.read_at(0, _ENVISAT_HEADER_BYTES)
    total_size = re.search(rb"TOT_SIZE=\+?(\d{1,20})", header)
    return total_size is None or int(total_size[1]) <= file.size


def _classic_netcdf_is_complete(file: _SizedFile) -> bool:
    """Return False, since a classic netCDF file does not state its length."""
    return False


# The first bytes of each format, and its check.
_FORMATS: list[tuple[bytes, Callable[[_SizedFile], bool]]] = [
    *((signature, _tiff_is_complete) for signature in directory.SIGNATURES),
    (b"\x1f\x8b\x08", partial(_stream_is_complete, gzip.open)),
    (b"BZh", partial(_stream_is_complete, bz2.open)),
    (b"\xfd7zXZ\0", _xz_is_complete),
    (b"PK\3\4", _zip_is_complete),
    (b"\x89HDF\r\n\x1a\n", _hdf5_is_complete),
    (b"\x0e\x03\x13\x01", _hdf4_is_complete),
    (b"PRODUCT=", _envisat_is_complete),
    (b"CDF", _classic_netcdf_is_complete),
]
