"""On simulated zones: there is no real file."""

import csv
import gzip
import json

import numpy as np
import pandas as pd
import pytest
import rasterstats
import shapely
from pyproj import Transformer
from rasterio.transform import Affine

import tilestream
from tests.scenes import command, geotiff, image, landsat, scene, store
from tilestream import InputError

PLACE = Affine(30, 0, 400000, 0, -30, 5600000)
FIGURES = ["count", "mean", "min", "max", "std"]
RANDOM = np.random.default_rng(0)
SEEDS = shapely.multipoints(RANDOM.uniform((400000, 5597300), (404200, 5600000), (12, 2)))
CELLS = shapely.intersection(
    shapely.voronoi_polygons(SEEDS).geoms, shapely.box(400100, 5597000, 404500, 5599900)
)
CELLS[0] -= CELLS[0].centroid.buffer(120)
NAMES = [
    "Ávila",
    "=1+1",
    "+cmd|x",
    "-2",
    "@SUM(A1)",
    'a "b", c',
    "x;=2+2",
    "\t=3",
    "Cádiz",
    "9",
    "j",
    "k",
]


def geojson(shapes=CELLS, names=NAMES, key="NAME", crs=None):
    degrees = Transformer.from_crs(32633, 4326, always_xy=True).transform
    shapes = shapes if crs else shapely.transform(shapes, degrees, interleaved=False)
    features = [
        {
            "type": "Feature",
            "properties": {key: name, "area": 1},
            "geometry": shapely.geometry.mapping(shape),
        }
        for name, shape in zip(names, shapes, strict=True)
    ]
    stated = {"crs": {"type": "name", "properties": {"name": crs}}} if crs else {}
    return json.dumps(
        {"type": "FeatureCollection", "features": features, **stated}, ensure_ascii=False
    )


@pytest.fixture(scope="module")
def product(tmp_path_factory):
    return tilestream.run(
        landsat(), tmp_path_factory.mktemp("zones") / "p.zarr", outputs="ndvi,quality"
    )


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("z.geojson", geojson().encode()),
        ("z.json", geojson(crs="urn:ogc:def:crs:EPSG::32633").encode("latin-1")),
        ("z.GeoJSON.gz", gzip.compress(geojson().encode("utf-8-sig"))),
    ],
    ids=["degrees", "utm in latin-1", "gzip"],
)
def test_polygons_agree_with_rasterstats(product, tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    table = tilestream.zone_statistics(product.location, tmp_path / name)
    values = np.nan_to_num(product.open().ndvi.values, nan=-9)
    expected = pd.DataFrame(
        rasterstats.zonal_stats(list(CELLS), values, affine=PLACE, nodata=-9, stats=FIGURES)
    )
    assert table.zone.tolist() == NAMES and set(table.period) == {"2020-06-01"}
    np.testing.assert_allclose(table[FIGURES], expected[FIGURES].astype("f8"), rtol=0, atol=1e-12)


def test_the_command_writes_a_table_in_which_names_stay_text(product, tmp_path):
    (tmp_path / "z.geojson").write_text(geojson())
    line = "zones", product.location, "--zones", tmp_path / "z.geojson", "-o", tmp_path / "t.csv"
    assert command(*line, "--classes", "0.2,0.5").returncode == 0
    text = (tmp_path / "t.csv").read_text()
    head, *rows = csv.reader(text.splitlines())
    assert head[-3:] == ["share_below_0.2", "share_0.2_to_0.5", "share_from_0.5"]
    quoted = {1, 2, 4, 7}
    assert [row[0] for row in rows] == ["'" * (n in quoted) + name for n, name in enumerate(NAMES)]
    assert '"x;=2+2"' in text
    with pytest.raises(InputError, match="exists already"):
        tilestream.zone_statistics(*line[1::2])
    (tmp_path / "t.csv").write_text("mine")
    with pytest.raises(InputError, match="is not tilestream's"):
        tilestream.zone_statistics(*line[1::2], overwrite=True)


@pytest.mark.parametrize("form", ["cpu", "gpu"])
def test_floats_of_any_size_are_exact_whatever_the_tiles(request, form):
    if form == "gpu":
        request.getfixturevalue("as_gpu")
    ids = (
        RANDOM.choice([-5, 0, 28079, 2_000_000_001], (30, 20))
        .repeat(3, 0)
        .repeat(7, 1)
        .astype("i4")
    )
    values = (RANDOM.normal(300, 0.01, ids.shape) * 10.0 ** (ids % 13 - 9)).astype("f4")
    values[::5] = np.nan
    whole, tiled = (
        tilestream.zone_statistics(image(values), image(ids), tile=tile) for tile in (None, 16)
    )
    assert whole.equals(tiled)
    groups = pd.Series(values.ravel().astype("f8")).groupby(ids.ravel())
    assert whole.zone.tolist() == list(map(str, groups.groups))
    np.testing.assert_allclose(whole[FIGURES[:4]], groups.agg(FIGURES[:4]), rtol=1e-12)
    np.testing.assert_allclose(whole["std"], groups.std(ddof=0), rtol=1e-6)


def test_shares_and_painting_from_a_coarser_zone_raster_with_names(product, tmp_path):
    ids = RANDOM.integers(0, 6, (9, 14)).astype("u1")
    zones = geotiff(tmp_path / "z.tif", ids, transform=(300, 0, 400000, 0, -300, 5600000), nodata=0)
    (tmp_path / "n.csv").write_bytes(
        "Municipios\n\nCódigo;Nombre\n01;Ávila\n2,0;León\n3;\n".encode("latin-1")
    )
    options = {
        "names": tmp_path / "n.csv",
        "classes": [0.2, 0.5],
        "paint": tmp_path / "painted.zarr",
    }
    table = tilestream.zone_statistics(product.location, zones, **options)
    assert table.name.tolist() == ["Ávila", "León", "", "", ""]
    fine, counts = ids.repeat(10, 0).repeat(10, 1), np.rint(product.open().ndvi.values * 1e4)
    painted = tilestream.Product(tmp_path / "painted.zarr", None, (), False).open()
    for row in table.itertuples(index=False):
        own = counts[(inside := fine == int(row.zone)) & np.isfinite(counts)]
        shares = 100 * np.bincount(np.digitize(own, [2000, 5000])) / own.size
        np.testing.assert_allclose(row[-3:], shares)
        np.testing.assert_allclose(painted["mean"].values[inside], own.mean() / 1e4, rtol=1e-6)
        np.testing.assert_allclose(painted.share_1.values[inside], shares[1], rtol=1e-6)
    assert np.isnan(painted["mean"].values[fine == 0]).all()


def test_declared_classes_and_plain_codes():
    kinds, zones = np.int16([[10, 10, 50, 210, -1, 50]]), image(np.uint8([1, 1, 1, 1, 1, 2]))
    about = {"flag_values": [210, 10, 50], "flag_meanings": "water crops trees", "_FillValue": -1}
    declared = tilestream.zone_statistics(scene(landcover=image(kinds, **about)), zones)
    assert declared[["count", "share_crops", "share_trees", "share_water"]].values.tolist() == [
        [4, 50, 25, 25],
        [1, 0, 100, 0],
    ]
    plain = tilestream.zone_statistics(image(kinds, _FillValue=-1), zones, classes="codes")
    assert plain[["share_10", "share_50", "share_210"]].values.tolist() == [
        [50, 25, 25],
        [0, 100, 0],
    ]


def test_each_period_of_a_mosaic_that_has_values(tmp_path):
    days = [
        store(landsat(seed=n).assign_attrs(datetime=f"2020-0{n}-09"), tmp_path / f"{n}.zarr")
        for n in (3, 5)
    ]
    mosaic = tilestream.mosaic(
        days, tmp_path / "m.zarr", crs=32633, resolution=30, period="month", outputs="ndvi"
    )
    zones = image(np.ones((90, 140), "u1"))
    table = tilestream.zone_statistics(mosaic.location, zones)
    assert table.period.tolist() == ["2020-03-01", "2020-05-01"]
    np.testing.assert_allclose(
        table["mean"], mosaic.open().ndvi_mean[::2].mean(["x", "y"]), rtol=1e-9
    )
    assert tilestream.zone_statistics(mosaic.location, zones, period="2020-05").equals(
        table[1:].reset_index(drop=True)
    )


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (geojson(key="municipio"), {}, "with --field: area, municipio"),
        (geojson(names=["same"] * 12), {}, "with --field"),
        (geojson(), {"field": "nmae"}, "did you mean 'name'"),
        (geojson(crs="x").replace(', "crs"', ', "was"'), {}, "coordinates that are not in WGS 84"),
        (geojson(shapely.centroid(CELLS)), {}, "it has a Point"),
        (geojson()[:500], {}, "is not GeoJSON"),
        ("[" * 100000, {}, "is not GeoJSON"),
        (geojson(), {"classes": "0.5,0.2"}, "rising breaks"),
        (geojson(), {"variables": "quality"}, "holds flags"),
    ],
    ids=range(9),
)
def test_bad_zones_are_refused(product, tmp_path, content, options, message):
    (tmp_path / "z.geojson").write_text(content)
    with pytest.raises(InputError, match=message):
        tilestream.zone_statistics(product.location, tmp_path / "z.geojson", **options)


def maps(text):
    """Two maps with that confusion matrix."""
    matrix = np.array([row.split() for row in text.split(";")], int)
    cells = np.repeat(np.arange(matrix.size), matrix.ravel())
    pairs = np.pad(
        np.divmod(cells, len(matrix)), ((0, 0), (0, -len(cells) % 1000)), constant_values=255
    )
    return matrix, [image(each.reshape(-1, 1000).astype("u1"), _FillValue=255) for each in pairs]


def test_the_sheets_kappas():
    matrix, pair = maps(
        "136165 8275 15581 8200 9816 14664; 5230 87960 4961 7756 227 31; "
        "20436 7109 233962 17427 48250 20902; 14062 9454 18375 189761 358 1; "
        "17699 1077 48582 420 211935 14772; 28419 452 20146 0 23298 141905"
    )
    found = tilestream.agreement(*pair, ignore=[0])
    assert found["matrix"] == matrix[1:, 1:].tolist()
    expected = [0.716810, 0.857861, 0.595016, 0.839502, 0.685030, 0.718701]
    np.testing.assert_allclose([found["kappa"], *found["class_kappa"]], expected, atol=1e-6)
    merged = (each.copy(data=np.where(each == 5, 4, each).astype("u1")) for each in pair)
    found = tilestream.agreement(*merged, ignore=[0])
    assert (found["kappa"], found["class_kappa"][-1]) == pytest.approx(
        (0.732484, 0.738264), abs=1e-6
    )


@pytest.mark.parametrize(
    ("text", "percent"),
    [
        (
            "789602 12704 25105 4605 7844 4239; 9015 73536 6358 1537 82 2; "
            "25643 12076 217420 8963 19595 1259; 7168 2380 7469 38528 66 0; "
            "8541 365 24472 102 54173 1049; 3960 77 4858 0 6439 8436",
            "93 81 76 69 61 35  93 72 76 71 61 56  85",
        ),
        ("182 0 0 36; 45 27 0 0; 86 0 1 2; 188 4 1 33", "83 37 1 14  36 87 50 46  40"),
        ("200 1 1 16; 12 56 0 4; 16 0 63 10; 77 11 9 129", "91 77 70 57  65 82 86 81  74"),
        ("230 54 67 150; 2 28 0 1; 0 1 1 0; 30 0 1 40", "45 90 50 56  87 33 1 20  49"),
        ("1573 1 0 21; 39 182 0 4; 1133 10 0 1174; 86 12 0 27", "98 80 0 21  55 88 0 2  41"),
        ("1748 68 704 311; 4 190 5 6; 0 0 0 0; 117 5 965 139", "61 92 0 11  93 72 0 30  48"),
    ],
    ids=range(6),
)
def test_the_sheets_accuracies(text, percent):
    found = tilestream.agreement(*maps(text)[1])
    figures = [*found["user"], *found["producer"], found["overall"]]
    assert [int(100 * (figure or 0) + 1e-9) for figure in figures] == list(
        map(int, percent.split())
    )


def test_the_agreement_command(tmp_path):
    files = (
        geotiff(tmp_path / f"{n}.tif", np.uint8([codes]))
        for n, codes in enumerate(([1, 1, 2, 2], [1, 2, 2, 2]))
    )
    assert "overall 0.7500, kappa 0.5000, of 4 pixels" in command("agreement", *files).stdout


def test_trophic_classes_of_bodies_of_water():
    ratios = np.float32([0.5, 1, 2, 0.5, 0.3])
    source = scene(blue=0.02 * ratios, green=[0.02] * 5)
    plugin = tilestream.__path__[0] + "/../plugins/chlorophyll/tilestream_chlorophyll/__init__.py"
    settings = {"water": 1, "body": image(np.uint8([1, 2, 3, 4, 4]))}
    got = tilestream.compute(
        source,
        plugins=plugin,
        outputs="chlorophyll,trophic_class,peak_trophic_class",
        settings=settings,
    )
    np.testing.assert_allclose(got.chlorophyll[0, :3], [12.679960, 2.013491, 0.420774], rtol=1e-5)
    assert 25 < got.chlorophyll[0, 4] < 75 and got.chlorophyll[0, 3:].mean() > 25
    assert got.trophic_class.values.tolist() == [[4, 2, 1, 5, 5]]
    assert got.peak_trophic_class.values.tolist() == [[3, 1, 1, 4, 4]]


@pytest.mark.parametrize(
    ("crs", "west", "north", "around"),
    [
        ("EPSG:32622", 600000, -400000, (-60, -10, -40, 0)),
        ("EPSG:32622", 600000, -400000, (-180, -90, 180, 90)),
        ("EPSG:32622", 600000, -400000, (-140, -23, 40, 23)),
        ("EPSG:32660", 850000, 1000000, (-180, 0, -170, 20)),
        ("EPSG:3031", -60, 60, (-180, -90, 180, -60)),
    ],
)
def test_polygons_of_the_whole_world(tmp_path, crs, west, north, around):
    boxes = [shapely.box(*around), shapely.box(127.3, -1, 128.9, 2)]  # the second is far away
    values = image(np.ones((4, 4), "f4"), crs, west, north)
    (path := tmp_path / "z.geojson").write_text(geojson(boxes, "ab", crs="EPSG:4326"))
    assert tilestream.zone_statistics(values, path)["count"].tolist() == [16, 0]
    path.write_text(geojson(boxes[1:], "b", crs="EPSG:4326"))
    with pytest.raises(InputError, match=r"no polygon of .* lies on the product"):
        tilestream.zone_statistics(values, path)
