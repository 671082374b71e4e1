"""The byte ranges of a remote TIFF's blocks, and TIFFs in memory that hold only some of them.

A block is a tile or a strip. tilestream fetches the blocks itself, and gives GDAL a small TIFF with
just those. So GDAL needs no network code and no callbacks, and a failed request is a plain
exception.
"""

import struct
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from tilestream.io.formats.tiff import directory
from tilestream.io.formats.tiff.directory import Tag, TagEntry, TiffError, TiffParser
from tilestream.io.storage.files import File
from tilestream.io.storage.ranges import ByteRange
from tilestream.model.errors import InputError
from tilestream.model.grid import Window

FIRST_PAGE = 16 << 10  # bytes; the header of a Landsat band fits
PAGE = 32 << 10  # bytes at a time, of the rest of a header
MAX_HEADER = 64 << 20  # bytes of all the pages

GEOKEY_TAGS = (34735, 34736, 34737)  # they hold the CRS
POINTER_TAGS = (330, 34665, 34853)  # they point to the directories of sub-images, EXIF and GPS
FULL_SIZE_MASK = 4  # a value of NEW_SUBFILE_TYPE
SEPARATE_PLANES = 2  # a value of PLANAR_CONFIGURATION


def _divide_up(size: int, step: int) -> int:
    """Return how many steps it takes to cover `size`."""
    return (size + step - 1) // step


class TiffImage:
    """One image of a TIFF, which holds either the bands or their mask.

    A planar image has separate blocks for each band. Any other has a single plane, whose blocks
    hold all the bands. The constructor raises `TiffError` if the tags describe no usable image.
    """

    def __init__(self, tags: dict[int, Tag], byte_order: str) -> None:
        self.tags = tags
        self.byte_order = byte_order
        height = self.number(directory.IMAGE_LENGTH)
        width = self.number(directory.IMAGE_WIDTH)
        self.shape = height, width

        if directory.TILE_OFFSETS in tags:
            self.table_tags = directory.TILE_TABLE
            block_height = self.number(directory.TILE_LENGTH)
            block_width = self.number(directory.TILE_WIDTH)
        else:
            self.table_tags = directory.STRIP_TABLE
            block_height = min(self.number(directory.ROWS_PER_STRIP, height), height)
            block_width = width
        if block_height == 0 or block_width == 0:
            raise TiffError("its blocks have no pixels")
        self.block_shape = block_height, block_width
        self._blocks_down = _divide_up(height, block_height)
        self._blocks_across = _divide_up(width, block_width)

        offsets_tag, lengths_tag = self.table_tags
        self._offsets = self._tag(offsets_tag).integers(byte_order)
        self._lengths = self._tag(lengths_tag).integers(byte_order)
        self.block_count = min(len(self._offsets), len(self._lengths))

        self.is_planar = (
            self.number(directory.PLANAR_CONFIGURATION, 1) == SEPARATE_PLANES
            and self.band_count() > 1
        )
        self.plane_count = self.band_count() if self.is_planar else 1
        if self.block_count < self._blocks_down * self._blocks_across * self.plane_count:
            raise TiffError("it lists too few blocks")

    def _tag(self, code: int) -> Tag:
        if code not in self.tags:
            raise TiffError(f"it lacks the tag {code}")
        return self.tags[code]

    def number(self, code: int, default: int | None = None) -> int:
        """Return a tag's first value, or `default` if there is no such tag.

        Raise `TiffError` if the tag holds no integer, or is missing and has no default.
        """
        if code not in self.tags and default is not None:
            return default
        values = self._tag(code).integers(self.byte_order)
        if len(values) == 0:
            raise TiffError(f"the tag {code} has no value")
        return int(values[0])

    def band_count(self) -> int:
        """Return the number of bands, which TIFF calls samples."""
        return self.number(directory.SAMPLES_PER_PIXEL, 1)

    def blocks(self, window: Window, band: int) -> Iterator[tuple[int, ByteRange]]:
        """Yield the number and the byte range of each written block of a band under a window."""
        height, width = self.block_shape
        rows, cols = window.slices
        first_row = band * self._blocks_down if self.is_planar else 0
        for row in range(rows.start // height, _divide_up(rows.stop, height)):
            for col in range(cols.start // width, _divide_up(cols.stop, width)):
                number = (first_row + row) * self._blocks_across + col
                start = self._offsets.item(number)
                length = self._lengths.item(number)
                if length > 0:
                    yield number, (start, start + length)


class TiffBlock(NamedTuple):
    """A tile or a strip of a TIFF."""

    image: int  # its image's position in `TiffRanges.images`
    number: int  # its position in that image's table of blocks
    byte_range: ByteRange

    @property
    def size(self) -> int:
        """The size in bytes, as it is stored."""
        start, end = self.byte_range
        return end - start


class _HeaderPages:
    """The parts of a remote TIFF that are fetched for its header, a page at a time."""

    def __init__(self, file: File) -> None:
        self._file = file
        self._pages = {0: file.read(0, FIRST_PAGE)}  # by their offsets

    def read(self, start: int, size: int) -> bytes:
        """Return exactly `size` bytes, from a page that holds them or else from a new one."""
        for page_start, page in self._pages.items():
            offset = start - page_start
            if offset >= 0 and offset + size <= len(page):
                return page[offset : offset + size]
        if start + size > self._file.size:
            raise EOFError
        fetched_bytes = sum(len(page) for page in self._pages.values())
        if fetched_bytes + size > MAX_HEADER:
            raise TiffError(f"its header is over {MAX_HEADER} bytes")
        self._pages[start] = self._file.read(start, max(size, PAGE))
        return self._pages[start][:size]


def _is_full_size_mask(parser: TiffParser, entries: Mapping[int, TagEntry]) -> bool:
    """Return whether a directory is that of a mask, and not of an overview or its mask."""
    if directory.NEW_SUBFILE_TYPE not in entries:
        return False
    tag = parser.read_tag(entries[directory.NEW_SUBFILE_TYPE])
    as_long = struct.pack(f"{parser.byte_order}I", FULL_SIZE_MASK)
    as_short = struct.pack(f"{parser.byte_order}H", FULL_SIZE_MASK)
    return tag.data in (as_long, as_short)


def _read_images(parser: TiffParser) -> list[TiffImage]:
    """Read a TIFF's first image, and each mask of the same shape."""
    images = []
    for number, entries in enumerate(parser.directories()):
        if number > 0 and not _is_full_size_mask(parser, entries):
            continue
        tags = {
            code: parser.read_tag(entry)
            for code, entry in entries.items()
            if code not in POINTER_TAGS
        }
        images.append(TiffImage(tags, parser.byte_order))
    return [image for image in images if image.shape == images[0].shape]


class TiffRanges:
    """The header of a remote TIFF, which says where its blocks are.

    `images` has the image with the bands first, and then any masks. Overviews are left out.
    """

    def __init__(self, file: File) -> None:
        try:
            self.images = _read_images(TiffParser(_HeaderPages(file).read))
        except (TiffError, EOFError):
            message = directory.other_format_message(file.label, file.read(0, 64))
            damaged = f"{file.label} is damaged or incomplete, or not a GeoTIFF"
            raise InputError(message or damaged) from None

    def blocks(self, window: Window, band: int, masked: bool) -> list[TiffBlock]:
        """Return the blocks of a band under a window, and with `masked` those of its mask too.

        Bands are counted from 0.
        """
        first = self.images[0]
        if not masked:
            return [
                TiffBlock(0, number, byte_range)
                for number, byte_range in first.blocks(window, band)
            ]

        # Without an image of its own, the mask comes from other bands, such as alpha.
        has_mask_image = len(self.images) > 1
        bands = [band] if has_mask_image else range(first.band_count())
        blocks = []
        for image_number, image in enumerate(self.images):
            planes = bands if image.is_planar else [0]
            for plane in planes:
                if plane < image.plane_count:
                    for number, byte_range in image.blocks(window, plane):
                        blocks.append(TiffBlock(image_number, number, byte_range))
        return blocks

    def header_only(self) -> bytes:
        """Return a TIFF with every tag and no pixels. It is equal for like bands of one scene."""
        return self._assemble({}, omitted_tags=())

    def excerpt(self, blocks: Mapping[TiffBlock, bytes]) -> bytes:
        """Return a TIFF in which only these blocks are written.

        It has no CRS, since GDAL is slow to open one.
        """
        return self._assemble(blocks, omitted_tags=GEOKEY_TAGS)

    def _assemble(self, blocks: Mapping[TiffBlock, bytes], omitted_tags: tuple[int, ...]) -> bytes:
        """Return a BigTIFF with the blocks first, followed by each image's directory."""
        order = self.images[0].byte_order
        builder = _BigTiffBuilder(order)

        # Each image's table has a row of offsets and a row of lengths. Zeros mean unwritten.
        tables = [np.zeros((2, image.block_count), f"{order}u8") for image in self.images]
        for block, data in blocks.items():
            tables[block.image][:, block.number] = builder.append(data), len(data)

        for image, table in zip(reversed(self.images), reversed(tables), strict=True):
            tags = {code: tag for code, tag in image.tags.items() if code not in omitted_tags}
            for code, values in zip(image.table_tags, table, strict=True):
                tags[code] = Tag(directory.LONG8, image.block_count, values.tobytes())
            builder.prepend_directory(tags)
        return builder.to_bytes()


class _BigTiffBuilder:
    """A BigTIFF that is being put together in memory."""

    HEADER_BYTES = 16
    OFFSET_BYTES = 8

    def __init__(self, byte_order: str) -> None:
        self._order = byte_order
        self._parts: list[bytes] = []  # all that follows the header
        self._size = self.HEADER_BYTES
        self._first_directory = 0  # its offset; zero ends the chain

    def append(self, data: bytes) -> int:
        """Add bytes at the end of the file, and return their offset."""
        start = self._size
        padding = bytes(len(data) % 2)  # offsets must be even
        self._parts += (data, padding)
        self._size += len(data) + len(padding)
        return start

    def prepend_directory(self, tags: Mapping[int, Tag]) -> None:
        """Add a directory at the head of the chain.

        Each directory holds the offset of the next, so the last one must be added first.
        """
        order = self._order
        fields = [struct.pack(f"{order}Q", len(tags))]
        for code, (value_type, length, data) in sorted(tags.items()):
            value_or_offset = data
            if len(data) > self.OFFSET_BYTES:
                value_or_offset = struct.pack(f"{order}Q", self.append(data))
            fields.append(struct.pack(f"{order}HHQ8s", code, value_type, length, value_or_offset))
        fields.append(struct.pack(f"{order}Q", self._first_directory))
        self._first_directory = self.append(b"".join(fields))

    def to_bytes(self) -> bytes:
        """Return the whole file."""
        order_mark = b"II" if self._order == "<" else b"MM"
        header = order_mark + struct.pack(
            f"{self._order}HHHQ", directory.BIG_TIFF, self.OFFSET_BYTES, 0, self._first_directory
        )
        return b"".join([header, *self._parts])
