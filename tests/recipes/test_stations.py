"""On simulated stations: there is no real file."""

import gzip

import numpy as np
import pytest
from pyproj import Geod, Transformer

import tilestream
from tests.io.readers.modis_files import daily
from tests.scenes import flagged, image, kelvin, scene, store
from tilestream import InputError

RANDOM = np.random.default_rng(0)
X, Y = 400000 + RANDOM.uniform(-9e3, 70e3, 60), 5600000 - RANDOM.uniform(-9e3, 50e3, 60)
LON, LAT = np.round(Transformer.from_crs(32633, 4326, always_xy=True).transform(X, Y), 7)
CELSIUS, RAIN = RANDOM.integers(-50, 350, 60) / 10, RANDOM.choice([0, 0, 1.5], 60)
CLEAN = "id,lon,lat,temperature,rain\n" + "".join(
    f"S{n},{LON[n]},{LAT[n]},{'' if n == 7 else CELSIUS[n]},{RAIN[n]}\n" for n in range(60)
)
ROWS = CLEAN.splitlines()[1:]
SOURCE = scene(
    **{
        role: image(np.full((80, 120), v, "f4"), pixel=(500, -500))
        for role, v in (("red", 0.1), ("nir", 0.3))
    }
)


def weather(path, source=SOURCE, **options):
    settings = {"air_temperature": path, "rain": path, "mask": "none", "rain_mask": "none"}
    return tilestream.compute(
        source, recipe="indices", outputs="air_temperature,rain", settings=settings, **options
    )


@pytest.fixture(scope="module")
def clean(tmp_path_factory):
    path = tmp_path_factory.mktemp("stations") / "clean.csv"
    path.write_text(CLEAN)
    return path, weather(path)


def test_each_pixel_has_its_nearest_station_with_a_value(clean):
    path, got = clean
    away = np.hypot(got.x.values[:, None] - X, got.y.values[:, None, None] - Y)
    np.testing.assert_array_equal(got.rain, RAIN[away.argmin(axis=2)])
    away[..., 7] = np.inf
    np.testing.assert_allclose(
        got.air_temperature, CELSIUS[away.argmin(axis=2)] + 273.15, atol=1e-4
    )
    assert weather(path, tile=17).equals(got)


def spanish():
    rows = (row.replace(",", ";").replace(".", ",").replace(";;", ";NA;") for row in ROWS)
    head = "Resumen diario;;;;\r\n\r\n"
    head += "Indicativo;Longitud;Latitud;Temperatura media (ºC);Precipitación 24h (mm)"
    return "\r\n".join([head, *rows, ";;;;"]).encode("latin-1")


def dated(form):
    lines = [
        f"{day:{form}},{row if day.day == 1 else row[:-1] + '9'}"
        for day in map(np.datetime64.item, np.array(["2020-06-01", "2020-06-13"], "M8[D]"))
        for row in ROWS
    ]
    return "\n".join(["Date,ID,LON,LAT,Tmean,PRCP", *lines]).encode()


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("resumen.csv", spanish()),
        ("resumen.csv.gz", gzip.compress(spanish())),
        ("tabs.txt", CLEAN.replace(",", "\t").encode("utf-16")),
        ("missing.csv", CLEAN.replace(",,", ",-9999,").encode()),
        *(
            (f"{n}.csv", dated(form))
            for n, form in enumerate(("%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%Y%m%d"))
        ),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_files_as_people_save_them(clean, tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert weather(tmp_path / name).equals(clean[1])


def test_places_in_a_second_file_and_a_file_for_each_day(clean, tmp_path):
    (tmp_path / "places.csv").write_text(
        "id,x,y\n" + "".join(f"s{n},{X[n]},{Y[n]}\n" for n in range(60))
    )
    values = (",".join(np.take(row.split(","), [0, 3, 4])) for row in CLEAN.splitlines())
    (tmp_path / "20200601.csv").write_text("\n".join(values))
    assert weather(f"{tmp_path}/{{YYYY}}{{MM}}{{DD}}.csv,places=places.csv,crs=32633").equals(
        clean[1]
    )


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (
            CLEAN.replace("lon,lat", "lat,lon"),
            "within 1000 km of the scene; are its coordinates swapped",
        ),
        (CLEAN.replace("lon,lat", "x,y"), "add their CRS"),
        (CLEAN + "T,14,50,95,0\n", "line 62: air_temperature 95 degC is outside"),
        (CLEAN + "T,14,50,warm,0\n", "line 62: air_temperature is 'warm'"),
        (CLEAN + f"T,{LON[0]},{LAT[0]},1.23,0\n", "line 62: an earlier line has another"),
        (
            CLEAN.replace("temperature", "temperature (F)"),
            "no header with the columns air_temperature",
        ),
        (
            "date,lon,lat,temp,rain\n01/06/2020,14,50,9,0\n06/01/2020,14,50,9,0",
            "could be read either way",
        ),
        (
            "date,lon,lat,temp,rain\n2020-06-02,14,50,9,0",
            "no line for the scene's date, 2020-06-01",
        ),
    ],
    ids=range(8),
)
def test_what_is_wrong_or_ambiguous_is_named(tmp_path, content, message):
    (tmp_path / "s.csv").write_text(content)
    with pytest.raises(InputError, match=message):
        weather(tmp_path / "s.csv")


def test_rain_masks_indices_and_each_day_of_a_mosaic_has_its_own(clean, tmp_path):
    (tmp_path / "01.csv").write_text(CLEAN)
    (tmp_path / "02.csv").write_text(CLEAN.replace(",1.5\n", ",0\n"))
    options = {"recipe": "indices", "settings": {"rain": f"{tmp_path}/{{DD}}.csv"}}
    got = tilestream.compute(SOURCE, dtype="packed", **options)
    np.testing.assert_array_equal(flagged(got, "rained"), clean[1].rain > 0)
    np.testing.assert_array_equal(np.isnan(got.ndvi), clean[1].rain > 0)
    days = [
        store(SOURCE.assign_attrs(datetime=f"2020-06-0{n}"), tmp_path / f"{n}.zarr") for n in (1, 2)
    ]
    mosaic = tilestream.mosaic(
        days, tmp_path / "m.zarr", crs=32633, resolution=500, period="day", **options
    )
    np.testing.assert_array_equal(mosaic.open()["count"], [clean[1].rain == 0, np.ones((80, 120))])


def test_stations_serve_a_temperature_method(tmp_path):
    (tmp_path / "s.csv").write_text("lon,lat,temp\n13.6,50.5,21.85")
    source, settings = (
        scene(tir1=kelvin([300])),
        {"method": "cristobal", "emissivity": 0.98, "water_vapour": 2},
    )
    by_station, given = (
        tilestream.compute(source, outputs="lst", settings=settings | {"air_temperature": air}).lst
        for air in (tmp_path / "s.csv", 295)
    )
    np.testing.assert_allclose(by_station, given, atol=1e-4)


def test_nearness_is_on_the_ground_where_the_map_is_sheared(tmp_path):
    ga, _ = daily(tmp_path, "h26v04", size=40)
    crs = tilestream.info(ga)["bands"]["red"]["crs"]
    grid = tilestream.compute(ga, outputs="view_zenith")
    lon, lat = Transformer.from_crs(crs, 4326, always_xy=True).transform(
        *np.meshgrid(grid.x, grid.y)
    )
    places = RANDOM.choice(lon.size, 9)
    rows = (f"{lon.flat[at] + 1e-3},{lat.flat[at]},20,{n}" for n, at in enumerate(places))
    (tmp_path / "s.csv").write_text("\n".join(["lon,lat,temp,rain", *rows]))
    away = [
        Geod(ellps="WGS84").inv(lon, lat, 0 * lon + lon.flat[at] + 1e-3, 0 * lat + lat.flat[at])[2]
        for at in places
    ]
    assert (weather(tmp_path / "s.csv", ga).rain == np.argmin(away, axis=0)).mean() > 0.999
