import io
import random
import tarfile
import zipfile

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tests.io.readers.granules import aster, n1, netcdf
from tests.scenes import geotiff
from tilestream.io.formats import truncation as formats

PIXELS = np.random.default_rng(0).integers(0, 60000, (2, 40, 50)).astype("u2")
NOISE = random.Random(0).randbytes(1500)
TIFFS = {
    "strips": {},
    "tiles": {"tiled": True, "blockxsize": 16, "blockysize": 16, "compress": "deflate"},
    "bigtiff": {"bigtiff": "yes", "endianness": "big"},
}
KINDS = [*TIFFS, "tar", "gz", "bz2", "xz", "zip", "hdf5", "n1"]


def whole(data):
    return formats.is_complete_file(io.BytesIO(data))


def tar(compression=""):
    with tarfile.open(fileobj=(packed := io.BytesIO()), mode=f"w:{compression}") as archive:
        for name in ("a_MTL.txt", "a_B4.TIF"):
            member = tarfile.TarInfo(name)
            member.size = len(NOISE)
            archive.addfile(member, io.BytesIO(NOISE))
    # What follows a plain tar's end marker is padding.
    return packed.getvalue()[: None if compression else 2 * (512 + 1536) + 1024]


def zipped(content):
    with zipfile.ZipFile(packed := io.BytesIO(), "w") as archive:
        archive.writestr("inner.zip", content)
        archive.comment = b"a comment"
    return packed.getvalue()


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder = tmp_path_factory.mktemp("formats")
    paths = {name: geotiff(folder / f"{name}.tif", PIXELS, **more) for name, more in TIFFS.items()}
    netcdf(folder / "a.nc", {"red": (PIXELS[0], {})})
    paths |= {"hdf5": folder / "a.nc", "n1": n1(folder / "a.N1", {"A_MDS": (PIXELS[0], [0] * 40)})}
    made = {name: path.read_bytes() for name, path in paths.items()}
    made |= {kind: tar(kind) for kind in ("gz", "bz2", "xz")}
    return made | {"tar": tar(), "zip": zipped(zipped(NOISE))}


@pytest.mark.parametrize("kind", KINDS)
def test_a_file_is_whole_only_with_its_last_byte(samples, kind):
    data = samples[kind]
    assert whole(data)
    cuts = {*range(600), *range(0, len(data), 7), *range(len(data) - 100, len(data))}
    assert [cut for cut in sorted(cuts) if whole(data[:cut])] == []


@given(kind=st.sampled_from(KINDS), share=st.floats(0, 1, exclude_max=True))
def test_no_truncation_is_whole(samples, kind, share):
    assert not whole(samples[kind][: int(share * len(samples[kind]))])


@given(magic=st.sampled_from([b"", *(magic for magic, _ in formats._FORMATS)]), rest=st.binary())
def test_random_bytes_never_raise(magic, rest):
    assert whole(magic + rest) in (True, False)


@pytest.mark.parametrize("kind", KINDS)
def test_damaged_headers_never_raise(samples, kind):
    chance = random.Random(1)
    for _ in range(200):
        data = bytearray(samples[kind])
        for _ in range(4):
            data[chance.randrange(-60, 300)] = chance.choice([0, 1, 16, 255, chance.randrange(256)])
        assert whole(data) in (True, False)


def test_garbage_is_whole_but_reserved_room_is_not():
    assert whole(NOISE) and whole(b"<html>404 Not Found</html>\n") and whole(b"not a tiff")
    assert not whole(bytes(5000))


def test_half_an_hdf4_file_is_not_whole(tmp_path):
    aster(tmp_path / "a.hdf")
    data = (tmp_path / "a.hdf").read_bytes()
    assert whole(data) and not whole(data[: len(data) // 2])
