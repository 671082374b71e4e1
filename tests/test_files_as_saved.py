"""Files as people save them give the clean file's result, or name the cause."""

import json
import time
import tracemalloc
from contextlib import ExitStack
from datetime import date

import numpy as np
import pytest

import tilestream
from tests.scenes import geotiff, scene
from tilestream import InputError
from tilestream.geometry.nearest_station import Stations, candidates
from tilestream.io.formats.geojson import read_polygons
from tilestream.io.formats.point_tables import read_control_points, read_stations
from tilestream.io.readers.rasters.open_raster import open_raster
from tilestream.io.storage.files import File
from tilestream.model.expression import parse
from tilestream.model.grid import Grid, parse_crs
from tilestream.model.quality import load_layout
from tilestream.model.text import decode
from tilestream.zonal.codes import open_zones

INPUTS = {"air_temperature": ("K", (180, 340)), "rain": ("mm", (0, 2000)), "dem": ("m", (0, 9000))}
UTM = parse_crs("EPSG:32633").to_wkt()
SOURCE = scene(red=np.full((4, 4), 0.1), nir=np.full((4, 4), 0.3))
LOWEST = np.finfo("f4").min


@pytest.fixture
def saved(tmp_path):
    def save(text, name="t.csv"):
        (tmp_path / name).write_text(text)
        return File.at(tmp_path / name)

    return save


def stations(file, name="rain", **options):
    return read_stations(name, file, options, *INPUTS[name], date(2020, 6, 1))


@pytest.mark.parametrize(
    ("title", "wanted", "other"),
    [
        ("date", "1 Jun 2020", "02-June-2020"),
        ("date", "01/06/2020 0:00", "13/06/2020 0:00"),
        ("date", "2020-06-01T00:00+02:00", "2020-06-02T00:00+02:00"),
        ("Datum", "01.06.2020", "13.06.2020"),
        ("Date (UTC)", "2020-06-01", "2020-06-02"),
        ("timestamp", "2020-06-01 10:00", "2020-06-02 10:00"),
        ("Year,Month,Day", "2020,6,1", "2020,6,2"),
        ("date,time", "2020-06-01,10:00", "2020-06-02,10:00"),
    ],
)
def test_only_the_scenes_day_counts(saved, title, wanted, other):
    file = saved(f"{title},lon,lat,rain\n{wanted},1,2,5\n{other},3,4,6")
    assert stations(file).values.tolist() == [5]


@pytest.mark.parametrize(
    ("text", "name", "column", "values"),
    [
        ("lon,lat,T (°F)\n1,2,50", "air_temperature", "T (°F)", [283.15]),
        ("lon,lat,Temp (ºC)\n1°,2°,\u20135\n3,4,#N/A", "air_temperature", None, [268.15]),
        ("lon,lat,rain,rain_in\n1,2,9,0.5", "rain", "rain_in", [12.7]),
        ("```\nid,station,lon,lat,rain\n1,a,1,2,T\nTotal,,3,4,5\n```", "rain", None, [0]),
        ("lon;lat;dem\n1;2;1.200\n3;4;1.200,5", "dem", None, [1200, 1200.5]),
        ("lon;lat;rain\n1,5;2;1,200", "rain", None, [1.2]),
        ("lon,lat,rain\n1,2,1.200", "rain", None, [1.2]),
    ],
)
def test_stations_values(saved, text, name, column, values):
    got = stations(saved(text), name, **{"column": column} if column else {})
    np.testing.assert_allclose(got.values, values)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("lon;lat;dem\n1,5;2;1.200", "line 2: dem 1.200 may have thousands or decimals"),
        ('lon,lat,dem\n1.5,2,"1,200"', "write it as 1200 or 1,2000"),
        ("Longitud (O),lat,dem\n3.7,40,5", "has no lon and lat"),  # degrees west
        ("date,lon,lat,dem\n2020-06,1,2,5", "'2020-06' is not a day"),
    ],
)
def test_what_is_ambiguous_is_refused(saved, text, message):
    with pytest.raises(InputError, match=message):
        stations(saved(text), "dem")


def test_places_match_without_leading_zeros_and_must_agree(saved):
    saved("id,lon,lat\n1,7,8\n2,3,4\n2,5,6", "p.csv")
    assert stations(saved("id,rain\n001,5"), places="p.csv").x.tolist() == [7]
    with pytest.raises(InputError, match="line 4: an earlier line gives this id another place"):
        stations(saved("id,rain\n2,5"), places="p.csv")


@pytest.mark.parametrize("marks", [".,", ",.", " ,"])
def test_control_points_with_thousands_and_totals(saved, marks):
    text = "id;col;row;x;y;z\na;1_502;8:5;720_345:2;5_295_210;-9999\nTotal;1;2;3;4;5"
    got = read_control_points(saved(text.translate(str.maketrans("_:", marks))))
    np.testing.assert_array_equal(
        np.r_[got.column, got.row, got.x, got.y, got.z], [1502, 8.5, 720345.2, 5295210, np.nan]
    )


@pytest.mark.filterwarnings("ignore::tilestream.TilestreamWarning")
def test_a_control_point_on_an_untagged_void_has_no_height(saved, tmp_path):
    heights = np.full((4, 4), 100, "i2")
    heights[0, 0] = -32768
    rows = (f"{c},{r},{400000 + 30 * c},{5600000 - 30 * r}" for c in (1, 2, 3) for r in (1, 2, 3))
    settings = {
        "control_points": saved("\n".join(["column,row,x,y", *rows])).path,
        "dem": geotiff(tmp_path / "d.tif", heights),
    }
    with pytest.raises(InputError, match="the dem has no height at line 2"):
        tilestream.explain(SOURCE, recipe="landsat-standard", outputs="toa_red", settings=settings)


@pytest.mark.parametrize("tag", [None, -3.4e38, LOWEST])
def test_the_end_of_float32_is_no_data_whatever_the_tag(tmp_path, tag):
    path = geotiff(tmp_path / "z.tif", np.array([[1, 2, LOWEST]], "f4"), nodata=tag)
    with ExitStack() as stack:
        band = open_raster("z", path, stack)
        np.testing.assert_array_equal(band.values(band.grid.window), [[1, 2, np.nan]])
        assert open_zones(path, None, None, band.grid, stack).labels == ["1", "2"]


def test_a_dem_in_survey_feet(tmp_path):
    path = geotiff(tmp_path / "d.tif", np.array([[3937]], "f4"), crs="EPSG:32633+6360")
    band = open_raster("dem", path, ExitStack()).in_units("m", "dem")
    assert band.values(band.grid.window) == pytest.approx(1200)


def test_a_dem_of_mostly_untagged_sea_names_the_option(tmp_path):
    path = geotiff(tmp_path / "d.tif", np.array([[-32768, -32768, -32768, 9]] * 4, "i2"))
    source = SOURCE.assign_attrs(sun_elevation=40, sun_azimuth=150)
    with pytest.raises(InputError, match="add ,nodata=-32768"):
        tilestream.explain(
            source, recipe="landsat-standard", outputs="slope", settings={"dem": path}
        )


@pytest.mark.filterwarnings("ignore::tilestream.TilestreamWarning")
@pytest.mark.parametrize("name", ["30m.tif", "a, b=c.tif", "é {x},scale=2.tif"])
def test_names_that_look_like_numbers_or_options(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    geotiff(name, np.ones((4, 4), "f4"))
    assert [open_raster("v", name + end, ExitStack()).scale for end in ("", ",scale=3")] == [1, 3]
    options = {"expressions": {"o": "v"}, "settings": {"v": f"{name},scale=3"}}
    tilestream.explain(SOURCE, recipe="indices", **options)


def test_a_name_in_a_legacy_code_page_is_explained(tmp_path):
    path = geotiff(tmp_path / "a.tif", np.ones((1, 1), "u1")).rename(tmp_path / "\udce9.tif")
    with pytest.raises(InputError, match="not UTF-8; rename it"):
        open_raster("v", path, ExitStack())


def test_one_legacy_letter_leaves_the_others_alone():
    assert decode("Cádiz,".encode() + "León".encode("cp1252"), "t") == "Cádiz,León"


def test_formulas_pasted_from_a_paper():
    assert str(parse("2·nir\xa0\u2013 red÷3 ≥ 1")) == str(parse("2*nir - red/3 >= 1"))
    with pytest.raises(InputError, match="'índice' needs a name of only a-z"):
        tilestream.explain(SOURCE, expressions={"índice": "nir"})


@pytest.mark.parametrize(
    ("text", "message"), [("", "has no fields"), ("a." * 9000 + "a=1", "64 parts")], ids=[0, 1]
)
def test_a_layout_that_would_mask_nothing_or_take_minutes_is_refused(saved, text, message):
    with pytest.raises(InputError, match=message):
        load_layout(saved(text, "l.toml").label)


def test_geojson_joins_a_names_spellings_in_little_memory(saved):
    shape = {"type": "Polygon", "coordinates": [[[13.123456, 50.123456]] * 200]}
    features = [{"properties": {"name": n}, "geometry": shape} for n in ("Ávila", "A\u0301vila ")]
    file = saved(json.dumps({"type": "FeatureCollection", "features": features * 50}), "z.json")
    tracemalloc.start()
    labels, peak = read_polygons(file, "name").labels, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert labels == ["Ávila"] and peak < 5 * file.size


def test_a_large_network_is_searched_a_strip_at_a_time():
    x, y = np.random.default_rng(0).uniform((4e5, 55e5), (5e5, 56e5), (20000, 2)).T
    start = time.thread_time()
    candidates(Stations("s", UTM, x, y, x), Grid(UTM, (1e3, 0, 4e5, 0, -1e3, 56e5), (100, 100)))
    assert time.thread_time() - start < 5
