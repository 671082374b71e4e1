"""Where a remote TIFF keeps its blocks, and a TIFF in memory that holds only some of them.

So GDAL needs no network code and no callbacks, and a failed request is a plain exception.
Tags are those of TIFF 6.0 and BigTIFF. A block is a tile or a strip.
"""

import struct
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from tilestream.io.storage.files import File
from tilestream.io.storage.ranges import Span
from tilestream.model.errors import InputError
from tilestream.model.grid import Window
from tilestream.model.scene import Array

FIRST_PAGE = 16 << 10  # bytes; the header of a Landsat band fits
PAGE = 32 << 10  # bytes at a time, of the rest of a header
MAX_HEADER = 64 << 20
MAX_IMAGES = 256

KIND, WIDTH, HEIGHT, SAMPLES, STRIP_ROWS, PLANAR = 254, 256, 257, 277, 278, 284
TILE_WIDTH, TILE_HEIGHT = 322, 323
STRIPS, TILES = (273, 279), (324, 325)  # offsets and lengths
GEOKEYS = (34735, 34736, 34737)  # the CRS
POINTERS = (330, 34665, 34853)  # to the directories of sub-images, EXIF and GPS
MASK = 4  # the KIND of a full-size mask
SHORT, LONG, LONG8 = 3, 4, 16  # the types of whole numbers
_SIZES = {3: 2, 8: 2, 4: 4, 9: 4, 11: 4, 13: 4, 5: 8, 10: 8, 12: 8, 16: 8, 17: 8, 18: 8}


class Tag(NamedTuple):
    """A tag's value as it is stored."""

    kind: int
    length: int  # values
    data: bytes


class Image:
    """One image of a TIFF: the bands, or their mask."""

    def __init__(self, tags: dict[int, Tag], order: str) -> None:
        self.tags = tags
        self.order = order
        self.shape = self.number(HEIGHT), self.number(WIDTH)
        self.table = TILES if TILES[0] in tags else STRIPS
        if self.table == TILES:
            self.block = self.number(TILE_HEIGHT), self.number(TILE_WIDTH)
        else:
            self.block = min(self.number(STRIP_ROWS, self.shape[0]), self.shape[0]), self.shape[1]
        self._down = -(-self.shape[0] // self.block[0])
        self._across = -(-self.shape[1] // self.block[1])
        self._offsets, self._lengths = (self._numbers(key) for key in self.table)
        self.count = min(len(self._offsets), len(self._lengths))
        self.is_planar = self.number(PLANAR, 1) == 2 and self.number(SAMPLES, 1) > 1
        self.planes = self.number(SAMPLES) if self.is_planar else 1
        if self.count < self._down * self._across * self.planes:
            raise ValueError("it lists too few blocks")

    def _numbers(self, key: int) -> Array:
        tag = self.tags[key]
        if tag.kind not in (SHORT, LONG, LONG8):
            raise ValueError(f"the tag {key} is not a whole number")
        return np.frombuffer(tag.data, f"{self.order}u{_SIZES[tag.kind]}", tag.length)

    def number(self, key: int, default: int | None = None) -> int:
        if key not in self.tags and default is not None:
            return default
        return int(self._numbers(key)[0])

    def blocks(self, window: Window, band: int) -> Iterator[tuple[int, Span]]:
        """The number and the place of each block under `window`, but for unwritten ones."""
        height, width = self.block
        rows, cols = window.slices
        first_row = band * self._down if self.is_planar else 0
        for row in range(rows.start // height, -(-rows.stop // height)):
            for col in range(cols.start // width, -(-cols.stop // width)):
                index = (first_row + row) * self._across + col
                start = self._offsets.item(index)
                length = self._lengths.item(index)
                if length:
                    yield index, (start, start + length)


class Block(NamedTuple):
    """A tile or strip of the file."""

    image: int
    number: int
    span: Span

    @property
    def size(self) -> int:
        return self.span[1] - self.span[0]


class TiffRanges:
    """The header of a remote TIFF. Overviews are left out."""

    def __init__(self, file: File) -> None:
        self._file = file
        self._pages = {0: file.read(0, FIRST_PAGE)}
        try:
            self.order = {b"II": "<", b"MM": ">"}[self._take(0, 2)]
            images = [Image(tags, self.order) for tags in self._directories()]
        except (LookupError, ValueError, ZeroDivisionError, struct.error):
            raise InputError(f"{file.label} is damaged or incomplete, or not a GeoTIFF") from None
        self.images = [image for image in images if image.shape == images[0].shape]
        self._pages.clear()

    def _take(self, start: int, size: int) -> bytes:
        for at, data in self._pages.items():
            if at <= start and start + size <= at + len(data):
                return data[start - at : start - at + size]
        held = sum(map(len, self._pages.values()))
        if start + size > self._file.size or held + size > MAX_HEADER:
            raise ValueError
        self._pages[start] = self._file.read(start, max(size, PAGE))
        return self._pages[start][:size]

    def _directories(self) -> Iterator[dict[int, Tag]]:
        """The tags of the first image, and of each full-size mask."""
        order = self.order
        (version,) = struct.unpack(f"{order}H", self._take(2, 2))
        counter, word = (struct.Struct(order + code) for code in {42: "HI", 43: "QQ"}[version])
        entry = struct.Struct(f"{order}HH{word.format[1]}{word.size}s")
        mask_kinds = struct.pack(f"{order}I", MASK), struct.pack(f"{order}H", MASK)
        total = 0

        def stored(kind: int, length: int, field: bytes) -> Tag:
            nonlocal total
            size = length * _SIZES.get(kind, 1)
            total += size
            if total > MAX_HEADER:  # tags may all point at the same bytes
                raise ValueError
            data = self._take(word.unpack(field)[0], size) if size > word.size else field[:size]
            return Tag(kind, length, data)

        (at,) = word.unpack(self._take(word.size, word.size))
        for number in range(MAX_IMAGES):
            (count,) = counter.unpack(self._take(at, counter.size))
            table = self._take(at + counter.size, count * entry.size + word.size)
            entries = {key: rest for key, *rest in entry.iter_unpack(table[: -word.size])}
            if number == 0 or (KIND in entries and stored(*entries[KIND]).data in mask_kinds):
                yield {key: stored(*rest) for key, rest in entries.items() if key not in POINTERS}
            (at,) = word.unpack(table[-word.size :])
            if not at:
                return
        raise ValueError

    def blocks(self, window: Window, band: int, masked: bool) -> list[Block]:
        """The blocks under `window` of a band, counted from 0, and of its mask if it has one."""
        first = self.images[0]
        if not masked:
            return [Block(0, number, span) for number, span in first.blocks(window, band)]
        # Without an image of its own, the mask comes from other bands, such as alpha.
        bands = [band] if len(self.images) > 1 else range(first.number(SAMPLES, 1))
        return [
            Block(which, number, span)
            for which, image in enumerate(self.images)
            for plane in (bands if image.is_planar else [0])
            if plane < image.planes
            for number, span in image.blocks(window, plane)
        ]

    def description(self) -> bytes:
        """A TIFF with every tag and no pixels. It is the same for like bands of one scene."""
        return self._assembled({}, without=())

    def excerpt(self, blocks: Mapping[Block, bytes]) -> bytes:
        """A TIFF in which only these blocks are written. It has no CRS, which is slow to open."""
        return self._assembled(blocks, without=GEOKEYS)

    def _assembled(self, blocks: Mapping[Block, bytes], without: tuple[int, ...]) -> bytes:
        """A BigTIFF of the blocks, followed by each image's long values and its directory."""
        order = self.order
        pieces = [b""]  # the signature, once the place of the first directory is known
        end = 16

        def append(data: bytes) -> int:
            nonlocal end
            start = end
            padding = bytes(len(data) % 2)
            pieces.extend((data, padding))
            end += len(data) + len(padding)
            return start

        tables = [np.zeros((2, image.count), f"{order}u8") for image in self.images]
        for block, data in blocks.items():
            tables[block.image][:, block.number] = append(data), len(data)

        following = 0  # each directory names the next, so the last is written first
        for image, table in reversed(list(zip(self.images, tables, strict=True))):
            tags = {key: tag for key, tag in image.tags.items() if key not in without}
            for key, values in zip(image.table, table, strict=True):
                tags[key] = Tag(LONG8, image.count, values.tobytes())
            directory = [struct.pack(f"{order}Q", len(tags))]
            for key, (kind, length, data) in sorted(tags.items()):
                field = data if len(data) <= 8 else struct.pack(f"{order}Q", append(data))
                directory.append(struct.pack(f"{order}HHQ8s", key, kind, length, field))
            directory.append(struct.pack(f"{order}Q", following))
            following = append(b"".join(directory))
        signature = b"II" if order == "<" else b"MM"
        pieces[0] = signature + struct.pack(f"{order}HHHQ", 43, 8, 0, following)
        return b"".join(pieces)
