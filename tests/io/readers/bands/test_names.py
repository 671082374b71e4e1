"""What names say about bands and times, in the spellings that people's files have."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tilestream.io.readers.bands.names import Level, ProductSeries, parse_band_name
from tilestream.io.readers.scene_time import date_in_any_name, time_in_product_name, time_in_tags

C1 = "LC08_L1TP_195025_20130707_20170503_01_T1"
C2 = "LC08_L2SP_008059_20191201_20200825_02_T1"
ARD = "LC08_CU_003009_20200101_20210504"
SURFACE, TOA = Level.SURFACE, Level.TOP_OF_ATMOSPHERE


@pytest.mark.parametrize(
    ("name", "what", "level", "series"),
    [
        ("B4", "4", None, None),
        ("b04", "4", None, None),
        ("B8A_20m", "8a", None, None),
        ("B6_VCID_1", "6", None, None),
        (f"{C1}_B10", "10", Level.COUNTS, None),
        (f"{C1}_band4", "4", Level.COUNTS, None),
        (f"{C1}_sr_band4", "4", SURFACE, ProductSeries.LANDSAT_1),
        (f"{C1}_toa_band4", "4", TOA, ProductSeries.LANDSAT_1),
        (f"{C1}_bt_band10", "10", TOA, ProductSeries.LANDSAT_1),
        (f"{C1}_pixel_qa", "qa", SURFACE, ProductSeries.LANDSAT_1),
        (f"{C2}_SR_B4", "4", SURFACE, ProductSeries.LANDSAT_2),
        ("sr-b4", "4", SURFACE, ProductSeries.LANDSAT_2),
        ("SR_B4_median", "4", SURFACE, ProductSeries.LANDSAT_2),
        ("download.SR_B5", "5", SURFACE, ProductSeries.LANDSAT_2),
        (f"{ARD}_C01_V01_SRB4", "4", SURFACE, None),
        (f"{ARD}_C01_V01_TAB4", "4", TOA, None),
        (f"{ARD}_C01_V01_BTB10", "10", TOA, None),
        (f"{ARD}_C01_V01_ST", "lst", SURFACE, ProductSeries.LANDSAT_1),
        (f"{ARD}_C01_V01_PIXELQA", "qa", SURFACE, ProductSeries.LANDSAT_1),
        (f"{ARD}_02_BT_B10", "10", TOA, ProductSeries.LANDSAT_2),
        ("ST_B10", "lst", SURFACE, ProductSeries.LANDSAT_2),
        ("stb6", "lst", SURFACE, ProductSeries.LANDSAT_2),
        ("ST_TRAD", "tir1", SURFACE, ProductSeries.LANDSAT_2),
        ("atran", "transmittance_tir1", SURFACE, ProductSeries.LANDSAT_2),
        ("QAPIXEL", "qa", None, ProductSeries.LANDSAT_2),
        ("nir08", "nir", None, None),
        ("swir_16", "swir1", None, None),
        ("MOD11A1.061_LST_Day_1km_doy2020001_aid0001", "lst", SURFACE, ProductSeries.MODIS),
        ("MOD09GA.061_sur_refl_b02_1_doy2020001_aid0001", "nir", SURFACE, ProductSeries.MODIS),
        ("ECOv002_L2T_LSTE_33730_012_11SPS_20240617T205018_0712_01_LST", "lst", SURFACE, None),
    ],
)
def test_a_name_tells_the_band_and_its_level(name, what, level, series):
    parsed = parse_band_name(name)
    assert (parsed.role or parsed.number, parsed.level, parsed.series) == (what, level, series)


@pytest.mark.parametrize(
    "name",
    [
        *("Band 4", "band_4", "4", "infrared", "emissivity_tir1", "lst_uncertainty", "ST_QA"),
        *(f"{C1}_GM_B4", f"{C1}_solar_zenith_band4", "B6_VCID_2", "ST_EMSD", "forest", "test"),
    ],
)
def test_other_names_tell_nothing(name):
    assert parse_band_name(name) is None


@pytest.mark.parametrize(
    ("name", "time"),
    [
        (f"{C2}_ST_B10.TIF", "2019-12-01T00:00:00Z"),
        (f"{ARD}_02_ST_B10.TIF", "2020-01-01T00:00:00Z"),
        ("LC08_044034_20140318.tif", "2014-03-18T00:00:00Z"),
        ("MOD11A1.061_LST_Day_1km_doy2020061_aid0001.tif", "2020-03-01T00:00:00Z"),
        ("ECO_L2T_LSTE.002_LST_doy2023091173045_aid0001.tif", "2023-04-01T17:30:45Z"),
        ("ECOv002_L2T_LSTE_33730_012_11SPS_20240617T205018_0712_01_LST", "2024-06-17T20:50:18Z"),
        ("HLS.L30.T15UWP.2024283T165135.v2.0.B04.tif", "2024-10-09T16:51:35Z"),
        ("a_doy2020001 b_doy2020002", None),
    ],
)
def test_a_products_name_tells_its_time(name, time):
    assert time_in_product_name(name) == time


def test_any_other_name_must_hold_just_one_date():
    assert date_in_any_name("berlin_2021-06-17.tif") == "2021-06-17T00:00:00Z"
    for name in ("export-0000020480-0020200601.tif", "20200601_20200831.tif", "a_20201340.tif"):
        assert date_in_any_name(name) is None


def test_tags_tell_the_time_of_acquisition_and_not_of_writing():
    assert time_in_tags({"TIFFTAG_DATETIME": "2024:01:01 10:00:00"}) is None
    assert time_in_tags({"system:time_start": "1591025400000"}) == "2020-06-01T15:30:00Z"
    two = "2024-10-09T16:51:35.5Z; 2024-10-09T16:51:59.4Z"
    assert time_in_tags({"SENSING_TIME": two}) == "2024-10-09T16:51:35Z"


@given(st.text("srtbandoy_-. 0124689LCT", max_size=60))
def test_any_text_is_a_name_or_none(text):
    parsed = parse_band_name(text)
    assert parsed is None or parsed.role or parsed.number
    assert parse_band_name(text.upper()) == parsed
    for time in (time_in_product_name(text), date_in_any_name(text)):
        assert time is None or time.endswith("Z")
