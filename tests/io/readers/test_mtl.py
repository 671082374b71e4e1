from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tilestream import InputError
from tilestream.io.readers.landsat.mtl import Mtl
from tilestream.io.storage.files import File


def read(path):
    return Mtl(File.at(path).text(), path.name)


def test_every_layout_parses(data):
    paths = sorted((data / "landsat-metadata/mtl").iterdir())
    assert len(paths) == 10
    for path in paths:
        assert read(path).number("SUN_ELEVATION") > 0 and read(path).text("DATE_ACQUIRED")


def test_keys_from_before_2012_are_translated(data):
    mtl = read(data / "landsat-metadata/mtl/L71090081_08120090415_MTL.txt")
    assert mtl.number("RADIANCE_MAXIMUM_BAND_6_VCID_1") == 17.04
    assert mtl.text("FILE_NAME_BAND_6_VCID_2") == "L72090081_08120090415_B62.TIF"


@pytest.mark.parametrize("form", ["txt", "xml", "json"])
def test_a_level_2_file_gives_the_level_2_gain(data, form):
    mtl = read(next(data.glob(f"landsat-c2-l2/LT05*/*MTL.{form}")))
    assert mtl.number("REFLECTANCE_MULT_BAND_3") == 2.75e-5
    assert mtl.number("K1_CONSTANT_BAND_6") == 607.76
    assert mtl.text("FILE_NAME_BAND_6") is None


@pytest.mark.parametrize("form", ["txt", "xml", "json"])
@given(share=st.floats(0, 0.98))
def test_a_file_cut_short_is_refused(data, form, share):
    text = next(data.glob(f"landsat-c2-l2/LT05*/*MTL.{form}")).read_text()
    with pytest.raises(InputError):
        Mtl(text[: int(share * len(text))], "MTL")


PARTS = ["GROUP = A\n", "END_GROUP = A\n", "SPACECRAFT_ID = 5\n", "{", "<", "[", '"a":', "=", "}"]


@given(st.lists(st.sampled_from(PARTS) | st.text(max_size=5), max_size=12))
def test_any_text_is_metadata_or_an_input_error(parts):
    with suppress(InputError):
        assert Mtl("".join(parts), "MTL").text("SPACECRAFT_ID") is not None


def test_a_decimal_comma_or_a_contradiction_is_named():
    mtl = Mtl("GROUP=A\nSPACECRAFT_ID=8\nX = 1,5\nY = 1\nY = 2\nEND_GROUP=A", "MTL")
    with pytest.raises(InputError, match="X = 1,5 is not a number"):
        mtl.number("X")
    with pytest.raises(InputError, match="gives Y twice"):
        mtl.number("Y")
