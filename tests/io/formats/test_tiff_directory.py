"""The TIFF parser and both its users give a result or a clear refusal, whatever the bytes."""

import io
import random
import struct
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
import rasterio

from tests.scenes import geotiff
from tilestream import InputError
from tilestream.io.formats.tiff import directory
from tilestream.io.formats.tiff.directory import TiffError, TiffParser
from tilestream.io.formats.tiff.ranges import TiffRanges
from tilestream.io.formats.truncation import is_complete_file
from tilestream.model.grid import Window

PIXELS = np.random.default_rng(0).integers(0, 255, (2, 20, 24)).astype("u1")
TILED = {"tiled": True, "blockxsize": 16, "blockysize": 16}
LAYOUTS = {
    "strips": {"blockysize": 8},
    "planar tiles": TILED | {"interleave": "band"},
    "big-endian": {"blockysize": 8, "endianness": "big"},
    "bigtiff": TILED | {"bigtiff": "yes"},
    "big-endian bigtiff": {"bigtiff": "yes", "endianness": "big"},
}
LONG = 4  # TIFF's code for the type


class BytesFile:
    """As much of `File` as `TiffRanges` uses."""

    label = "a.tif"

    def __init__(self, data):
        self.data = data
        self.size = len(data)

    def read(self, start, size):
        return self.data[start : start + size]


def parse(data):
    """Return the tags of every directory, and the byte order."""

    def read(start, size):
        if start + size > len(data):
            raise EOFError
        return data[start : start + size]

    parser = TiffParser(read)
    directories = []
    for entries in parser.directories():
        directories.append({code: parser.read_tag(entry) for code, entry in entries.items()})
    return directories, parser.byte_order


def outcome(data):
    """Give bytes to the parser and to both its users, and return what the parser made of them."""
    is_complete = is_complete_file(io.BytesIO(data))
    assert is_complete in (True, False)

    try:
        tiff = TiffRanges(BytesFile(data))
    except InputError as error:
        assert str(error) == "a.tif is damaged or incomplete, or not a GeoTIFF"
    else:
        height, width = tiff.images[0].shape
        tiff.blocks(Window(0, 0, min(height, 32), min(width, 32)), band=0, masked=False)
        (rebuilt, *_), _ = parse(tiff.header_only())
        assert rebuilt[directory.IMAGE_WIDTH] == tiff.images[0].tags[directory.IMAGE_WIDTH]

    try:
        parse(data)
    except EOFError:
        return "cut short"
    except TiffError as error:
        assert str(error)
        return "refused"
    return "parsed"


def one_directory(rows, next_start=0):
    """Return a classic TIFF whose one directory has these rows of code, type, length and offset."""
    table = b"".join(struct.pack("<HHII", *row) for row in rows)
    return b"II*\0" + struct.pack("<IH", 8, len(rows)) + table + struct.pack("<I", next_start)


@pytest.fixture(params=LAYOUTS)
def sample(request, tmp_path):
    return geotiff(tmp_path / "a.tif", PIXELS, **LAYOUTS[request.param])


def test_the_tags_are_those_that_gdal_reads(sample):
    (tags,), order = parse(sample.read_bytes())
    assert tags[directory.IMAGE_LENGTH].integers(order).tolist() == [20]
    assert tags[directory.IMAGE_WIDTH].integers(order).tolist() == [24]
    offsets = tags.get(directory.TILE_OFFSETS) or tags[directory.STRIP_OFFSETS]
    with rasterio.open(sample) as file:
        first_offset = int(file.get_tag_item("BLOCK_OFFSET_0_0", "TIFF", 1))
    assert offsets.integers(order)[0] == first_offset


def test_a_damaged_file_gives_a_result_or_a_refusal(sample):
    chance = random.Random(0)
    original = sample.read_bytes()
    outcomes = Counter()
    for _ in range(300):
        data = bytearray(original)
        for _ in range(chance.randint(1, 4)):
            data[chance.randrange(400)] = chance.choice([0, 1, 16, 255, chance.randrange(256)])
        if chance.random() < 0.2:
            del data[chance.randrange(len(data)) :]
        outcomes[outcome(bytes(data))] += 1
    assert outcomes.keys() == {"parsed", "cut short", "refused"}


def test_random_bytes_give_a_result_or_a_refusal():
    chance = random.Random(0)
    starts = [b"", *directory.SIGNATURES, b"II*\0\x08\0\0\0", b"II+\0\x08\0\0\0\x10" + bytes(7)]
    outcomes = Counter()
    for _ in range(1000):
        # Mostly small numbers, or nearly every offset would lie beyond the end.
        rest = chance.choices([0, 0, 0, 0, 0, 0, 1, 1, 3, 4, 8, 17, 255], k=chance.randrange(200))
        outcomes[outcome(chance.choice(starts) + bytes(rest))] += 1
    assert outcomes.keys() == {"parsed", "cut short", "refused"}


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (one_directory([(256, LONG, 1, 1)], next_start=8), "form a loop"),
        (b"II+\0" + struct.pack("<HHQQ", 8, 0, 16, 1 << 40), "over 65536 tags"),
        (one_directory([(273, LONG, 1 << 23, 0)]), "strips or tiles"),
        (one_directory([(270, LONG, 1 << 25, 0)]), "tags hold over"),
    ],
    ids=["directories", "tags", "blocks", "bytes"],
)
def test_a_limit_is_refused_before_its_bytes_are_read(data, reason):
    with pytest.raises(TiffError, match=reason):
        parse(data)
    assert outcome(data) == "refused"


def test_checking_for_truncation_does_not_import_gdal():
    code = "import sys, tilestream.io.formats.truncation; sys.exit('rasterio' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
