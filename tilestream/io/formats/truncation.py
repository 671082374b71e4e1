"""Whether a file reaches the end that its own structure promises.

Only a file that may be cut short is not whole. Garbage is whole, since waiting will not mend it.
"""

import bz2
import gzip
import os
import re
import struct
import tarfile
import time
import zlib
from collections.abc import Callable
from typing import IO, Any

import numpy as np

from tilestream.io.storage.files import MAX_MEMBERS, MAX_UNPACKED

MAX_SECONDS = 60  # of unpacking
MAX_DIRECTORIES = 256
MAX_BLOCKS = 1 << 22  # strips and tiles
_TIFF_SIZES = dict(enumerate((1, 1, 2, 4, 8, 1, 1, 2, 4, 8, 4, 8, 4, 0, 0, 8, 8, 8), 1))
_TIFF_BLOCKS = ((273, 279), (324, 325))  # the tags of offsets and of lengths
_ENVISAT_HEADER = 1247
_ZEROS = bytes(tarfile.BLOCKSIZE)


class _Bytes:
    """Raises EOFError for what lies beyond the end."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self.size = file, file.seek(0, os.SEEK_END)
        self._deadline = time.monotonic() + MAX_SECONDS
        self.rewind()

    def rewind(self) -> None:
        self._file.seek(0)

    def reach(self, end: int) -> None:
        if end > self.size:
            raise EOFError

    def at(self, start: int, size: int) -> bytes:
        self.reach(start + size)
        self._file.seek(start)
        if len(data := self._file.read(size)) < size:
            raise EOFError
        return data

    def numbers(self, layout: str, start: int) -> tuple[int, ...]:
        return struct.unpack(layout, self.at(start, struct.calcsize(layout)))

    def read(self, size: int) -> bytes:
        if time.monotonic() > self._deadline:
            raise TimeoutError
        return self._file.read(size)


def reaches_its_end(file: IO[bytes]) -> bool:
    data = _Bytes(file)
    head = data.read(tarfile.BLOCKSIZE)
    try:
        if head[257:262] == b"ustar":
            return _tar(data)
        for magic, check in _FORMATS:
            if head.startswith(magic):
                return check(data)
    except EOFError:
        return False
    # Zeros are room set aside for a download; a name and then zeros begin a tar's header.
    begun = len(head) < 262 and re.fullmatch(rb"[^\0]{1,100}\0[\0 -~]*|[!-~]{1,100}", head)
    return any(head) and not begun and not any(magic.startswith(head) for magic, _ in _FORMATS)


def _tiff(data: _Bytes) -> bool:
    order = "<" if data.at(0, 2) == b"II" else ">"
    big = data.numbers(f"{order}H", 2) == (43,)
    word, counter, width = ("Q", "Q", 8) if big else ("I", "H", 4)
    (start,) = data.numbers(order + word, width)
    if not start:
        return False  # libtiff writes this last
    blocks = tags = 0
    for _ in range(MAX_DIRECTORIES):
        (count,) = data.numbers(order + counter, start)
        if not count:
            return False
        if (tags := tags + count) > 1 << 16:
            return True
        start += struct.calcsize(counter)
        fields = {}
        for _ in range(count):
            tag, kind, length, where = data.numbers(f"{order}HH{word}{word}", start)
            size = _TIFF_SIZES.get(kind, 0)
            where = where if size * length > width else start + 4 + width
            data.reach(where + size * length)
            fields[tag] = where, length, size
            start += 4 + 2 * width
        for pair in (pair for pair in _TIFF_BLOCKS if fields.keys() >= {*pair}):
            both = [fields[tag] for tag in pair]
            blocks += both[0][1]
            if blocks > MAX_BLOCKS or both[0][1] != both[1][1] or not (both[0][2] and both[1][2]):
                return True
            offsets, lengths = (
                np.frombuffer(data.at(where, length * size), f"{order}u{size}").astype("f8")
                for where, length, size in both
            )
            # A block of no length is yet to be written, unless the file is sparse.
            if not lengths.all() or (offsets + lengths > data.size).any():
                return False
        (start,) = data.numbers(order + word, start)
        if not start:
            break
    return True


def _tar(data: _Bytes) -> bool:
    start, block = 0, tarfile.BLOCKSIZE
    for _ in range(3 * MAX_MEMBERS):  # a member may have two headers of extensions
        if (header := data.at(start, block)) == _ZEROS:
            data.reach(start + 2 * block)
            break
        try:
            size = tarfile.TarInfo.frombuf(header, "latin-1", "replace").size
        except tarfile.TarError:
            break
        start += block + -(-max(size, 0) // block) * block
    return True


def _unpacks(opener: Callable[[Any], Any]) -> Callable[[_Bytes], bool]:
    def check(data: _Bytes) -> bool:
        data.rewind()
        try:
            with opener(data) as stream:
                for _ in range(MAX_UNPACKED >> 20):
                    if not stream.read(1 << 20):
                        break
        except (OSError, zlib.error):
            pass  # damaged, or too slow to tell
        return True

    return check


def _xz(data: _Bytes) -> bool:
    """Its footer has a checksum, so nothing need be unpacked."""
    data.reach(32)
    footer = data.at(data.size - 12, 12)
    return footer == struct.pack("<I6s2s", zlib.crc32(footer[4:10]), footer[4:10], b"YZ")


def _zip(data: _Bytes) -> bool:
    start = max(0, data.size - 22 - 0xFFFF)
    tail = data.at(start, data.size - start)
    if (end := tail.rfind(b"PK\5\6")) < 0:
        return False
    size, offset, comment = data.numbers("<12xIIH", start + end)
    data.reach(start + end + 22 + comment)
    return offset + size == start + end or tail[:end][-20:].startswith(b"PK\6\7")  # Zip64


def _hdf5(data: _Bytes) -> bool:
    head = data.at(0, 16)
    version = head[8]
    width, start = (head[13], 24 + 4 * version) if version < 2 else (head[9], 12)
    if version > 3 or width not in (2, 4, 8):
        return True
    data.reach(int.from_bytes(data.at(start + 2 * width, width), "little"))
    return version < 2 or not head[11] & 1  # the flag of a writer that has it open


def _hdf4(data: _Bytes) -> bool:
    start = 4
    for _ in range(MAX_DIRECTORIES * 16):
        count, following = data.numbers(">HI", start)
        if count > 4096:
            break
        fields = np.frombuffer(data.at(start + 6, 12 * count), ">i4").reshape(-1, 3).astype("i8")
        used = fields[fields[:, 0] >> 16 != 1]  # tag 1 marks a free place
        data.reach(int((used[:, 1] + used[:, 2]).max(initial=0)))
        if not (start := following):
            break
    return True


def _envisat(data: _Bytes) -> bool:
    found = re.search(rb"TOT_SIZE=\+?(\d{1,20})", data.at(0, _ENVISAT_HEADER))
    return not found or int(found[1]) <= data.size


_FORMATS: list[tuple[bytes, Callable[[_Bytes], bool]]] = [
    *((magic, _tiff) for magic in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
    (b"\x1f\x8b\x08", _unpacks(gzip.open)),
    (b"BZh", _unpacks(bz2.open)),
    (b"\xfd7zXZ\0", _xz),
    (b"PK\3\4", _zip),
    (b"\x89HDF\r\n\x1a\n", _hdf5),
    (b"\x0e\x03\x13\x01", _hdf4),
    (b"PRODUCT=", _envisat),
    (b"CDF", lambda data: False),  # classic netCDF does not state its length
]
