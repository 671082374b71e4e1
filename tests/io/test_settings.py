"""Which settings are numbers, words, files and objects, and what the planner makes of each."""

from datetime import date, datetime
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

from tilestream import InputError
from tilestream.io.settings import parse_setting
from tilestream.model.dates import DATE_UNITS
from tilestream.model.setting import FileRef, InMemory, Number, Word
from tilestream.mosaics.request import portable
from tilestream.plan.resolve.settings import as_number

ON_DISK = ["maps/cover", "cloud", "2020", "2020_clear", "30m", "a,b=c.tif"]


@pytest.fixture
def folder(tmp_path, monkeypatch):
    (tmp_path / "maps").mkdir()
    for name in ON_DISK:
        (tmp_path / name).touch()
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    "expected",
    [
        Number("2", 2),
        Number("2020", 2020),
        Number("1.e3", 1000),
        Number("\u22125 degC", -5, "degC"),
        Number("20 kg/m2", 20, "kg/m2"),
        Word(""),
        Word("split_window"),
        Word("cloud"),
        Word("cloud,shadow"),
        Word("0.1,0.5"),
        Word("2020-06-01"),
        Word("EPSG:3035"),
        Word("5 m/s"),
        Word("maps/absent"),
        Word("a\0.tif"),
        Word("2020_clear", is_also_path=True),
        Word("30m", is_also_path=True),
        FileRef("absent.tif", "absent.tif"),
        FileRef("/absent", "/absent"),
        FileRef("maps/cover", "maps/cover"),
        FileRef("era5.zarr/tcwv", "era5.zarr/tcwv"),
        FileRef("a,b=c.tif", "a,b=c.tif"),
        FileRef("a,b=c.tif,band=2", "a,b=c.tif", {"band": "2"}),
        FileRef("tcwv, Units = kg/m2", "tcwv", {"units": "kg/m2"}),
        FileRef("days/{DDD}", "days/{DDD}", is_dated=True),
        FileRef("s3://bucket/tcwv", "s3://bucket/tcwv", is_url=True),
    ],
    ids=lambda expected: ascii(expected.text),
)
def test_text_is_given_its_type(folder, expected):
    assert parse_setting("x", expected.text) == expected


def test_objects_are_given_their_types():
    assert parse_setting("x", 2) == Number("2", 2)
    assert parse_setting("x", np.float32(0.5)) == Number("0.5", 0.5)
    assert parse_setting("x", xr.DataArray(20, attrs={"units": "mm"})) == Number("20 mm", 20, "mm")
    assert parse_setting("x", Path("2020")) == FileRef("2020", "./2020")
    for value in (xr.DataArray([[1.0]]), [1, 2], date(2020, 6, 1), np.datetime64(1, "ns"), None):
        setting = parse_setting("x", value)
        assert isinstance(setting, InMemory) and setting.value is value


def test_faulty_options_are_refused_at_once_or_left_to_the_reader():
    with pytest.raises(InputError, match="unknown option of dem 'unit'; did you mean 'units'"):
        parse_setting("dem", "dem.tif,unit=m")
    assert str(parse_setting("weights", "a=1,b=2", strict=False)) == "a=1,b=2"


def test_a_file_takes_a_date_and_a_folder(folder):
    file = parse_setting("x", "days/{YYYY}.tif,band={DD}").with_date(datetime(2020, 6, 1))
    assert file == FileRef("days/2020.tif,band=01", "days/2020.tif", {"band": "01"}, is_dated=True)
    assert str(file.absolute(Path("/data"))) == "/data/days/2020.tif,band=01"
    assert parse_setting("x", "./cover") == Word("./cover")
    assert parse_setting("x", "./cover", folder / "maps") == FileRef("./cover", "./cover")


@pytest.mark.parametrize(
    ("value", "units", "expected"),
    [
        ("20 kg/m2", "g/cm2", 2),
        ("5 m/s", "m/s", 5),
        ("2 N.m", "N.m", 2),
        ("30m", "m", 30),
        ("30m", "g/cm2", None),
        ("2020_clear", "1", None),
        ("2020.tif", "1", None),
        ("2,units=K", "K", None),
        (Path("2020"), "1", None),
        ("{DDD}", None, 153),
        ("{YYYY}-01-02", DATE_UNITS, 18263),
        (date(1970, 1, 3), DATE_UNITS, 2),
    ],
)
def test_a_number_is_read_in_the_units_that_are_needed(folder, value, units, expected):
    setting = parse_setting("x", value)
    if isinstance(setting, FileRef):
        setting = setting.with_date(datetime(2020, 6, 1))
    assert as_number("x", setting, units) == expected


@pytest.mark.parametrize(
    ("value", "expected"),
    [
        ("2", 2.0),
        ("20 kg/m2", "20 kg/m2"),
        ("cloud", "cloud"),
        ("2020_clear", "2020_clear"),
        ("absent.tif", "absent.tif"),
        ("{DDD}", "{DDD}"),
        ("maps/cover", "HERE/maps/cover"),
        ("maps/cover, Units=mm", "HERE/maps/cover,units=mm"),
        ("cloud,units=mm", "HERE/cloud,units=mm"),
        ("absent.tif,units=mm", "absent.tif,units=mm"),
        ("{DD}.tif,units=mm", "HERE/{DD}.tif,units=mm"),
        ("{DD}.csv", "HERE/{DD}.csv"),
        (Path("cloud"), "HERE/cloud"),
        ("s3://bucket/a.tif", "s3://bucket/a.tif"),
    ],
)
def test_what_a_mosaic_records_of_a_setting(folder, value, expected):
    if isinstance(expected, str):
        expected = expected.replace("HERE", str(folder))
    assert portable("x", value) == expected


PIECES = ["2", "0.5", "-", " ", ",", ".", "/", "=", "a", "K", "kg/m2", ".tif", ",units=", "{DD}"]
TEXTS = st.lists(st.sampled_from([*PIECES, "s3://", "nan", "\0", "é"]), max_size=6).map("".join)


@given(TEXTS)
def test_any_text_is_parsed_and_kept_as_it_was_written(text):
    setting = parse_setting("x", text, strict=False)
    assert str(setting) == text
    if isinstance(setting, FileRef):
        assert text.startswith(setting.location)
        anchored = setting.absolute(Path("/data"))
        assert anchored.absolute(Path("/elsewhere")) == anchored
        assert anchored.options == setting.options


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(["", " K", " g/cm2"]))
def test_any_number_keeps_its_bits(value, units):
    text = f"{value!r}{units}"
    assert parse_setting("x", text) == Number(text, value, units.strip() or None)
    assert as_number("x", parse_setting("x", value), None) == value
