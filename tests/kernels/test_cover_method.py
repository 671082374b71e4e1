"""The vegetation cover method: its sheet's values, exact areas, and scenes that defeat it."""

import os

import numpy as np
import pytest
import shapely
import xarray as xr
from pyproj import Transformer

import tilestream
from tests.scenes import CLOUD, WATER, flagged, image, kelvin, landsat, scene, swath
from tilestream import InputError, TilestreamWarning

FIXED = {"legend": "globcover", "end_members": "fixed"}
HALF_GREEN = {"red": 0.1, "nir": 0.3}  # NDVI 0.5
# GlobCover code: ev, es and de at 11 um
TERMS = {
    14: (0.983, 0.97, 0),
    50: (0.973, 0.97, 0.019),
    190: (0.969, 0.969, 0),
    200: (0.93, 0.93, 0),
    210: (0.991, 0.991, 0),
}
PV = 0.515152


def ground(shape=(1, 1), place=image, **bands):
    bands = {"green": 0.05, "swir1": 0.2, **HALF_GREEN, **bands}
    optical = {r: place(np.broadcast_to(np.float32(v), shape)) for r, v in bands.items()}
    thermal = place(np.full(shape, 300, "f4"), units="K")
    return scene(**optical, tir1=thermal, tir2=thermal)


def run(source, outputs=None, tile=None, **settings):
    options = {"recipe": "emissivity", "outputs": outputs, "tile": tile}
    return tilestream.compute(source, settings=FIXED | settings, **options)


def both(product):
    return [float(product[f"emissivity_tir{n}"][0, 0]) for n in (1, 2)]


def test_the_sheets_shrub():
    product = run(ground(), landcover=130)
    assert product.pv == pytest.approx(PV, abs=1e-6)
    assert both(product) == pytest.approx([0.989654, 0.989567], abs=1e-6)
    assert product.emissivity == pytest.approx(0.9896105, abs=1e-6)
    assert (
        product.landcover.attrs["flag_meanings"].split()[int(product.landcover[0, 0]) - 1]
        == "shrub"
    )


@pytest.mark.parametrize(("pv", "expected"), [(0, [0.970, 0.977]), (0.92, [0.982, 0.988])])
def test_the_rice_fields_of_valencia(pv, expected):
    assert both(run(ground(), landcover=11, pv=pv)) == pytest.approx(expected, abs=5e-5)


def test_the_sheets_overlaps():
    """A 1 km pixel on 300 m cells, each rock in turn among crops."""
    corner = {"west": 400000 - 0.583 * 300, "north": 5600000 + 0.153 * 300, "pixel": (300, -300)}
    source = ground((2, 2), lambda v, **k: image(v, pixel=(1000, -1000), **k))
    for col, area in enumerate([0.353, 0.847, 0.847, 0.776]):
        for row, col_, expected in ((0, col, area), (col, 0, [0.353, 0.417, 0.417, 0.203][col])):
            cells = np.full((8, 8), 14, "u1")
            cells[row, col_] = 200
            e = run(source, landcover=image(cells, **corner), pv=0).emissivity_tir1[0, 0]
            assert (0.97 - float(e)) / 0.04 * (10 / 3) ** 2 == pytest.approx(expected, abs=1e-3)


def test_cover_is_clamped_at_the_end_members_and_soil_ndvi_may_be_zero():
    source = ground((1, 3), red=[0.3, 0.01, 0.1], nir=[0.29, 0.9, 0.3])
    np.testing.assert_allclose(run(source, landcover=14).pv[0], [0, 1, PV], atol=1e-6)
    assert run(ground(), landcover=14, nir_soil=0.2).pv == pytest.approx(0.2 / 0.36, abs=1e-6)


def polygon_oracle(corners, cells, transform):
    """Emissivity at 11 um from exact overlaps. `corners` are x and y of the pixels' corners."""
    (west, north, size), value = (
        transform,
        {c: v * PV + s * (1 - PV) + 4 * d * PV * (1 - PV) for c, (v, s, d) in TERMS.items()},
    )
    rows, cols = np.indices(cells.shape).reshape(2, -1)
    boxes = shapely.box(
        west + cols * size, north - (rows + 1) * size, west + (cols + 1) * size, north - rows * size
    )
    xy = np.stack(corners, -1)
    pixels = shapely.polygons(
        np.stack([xy[:-1, :-1], xy[:-1, 1:], xy[1:, 1:], xy[1:, :-1]], 2).reshape(-1, 4, 2)
    )
    pixel, box = shapely.STRtree(boxes).query(pixels)
    e = np.array([value.get(code, np.nan) for code in cells.ravel()])[box]
    area = shapely.area(shapely.intersection(pixels[pixel], boxes[box])) * np.isfinite(e)
    with np.errstate(invalid="ignore"):
        return np.bincount(pixel, area * np.nan_to_num(e)) / np.bincount(pixel, area)


def random_map(x, y, size, crs):
    west, north = x.min() - 1.3 * size, y.max() + 1.3 * size
    shape = int(np.ptp(y) / size) + 4, int(np.ptp(x) / size) + 4
    cells = (
        np.random.default_rng(0).choice([*TERMS, 230], shape, p=[0.19] * 5 + [0.05]).astype("u1")
    )
    return cells, (west, north, size), image(cells, crs, west, north, (size, -size))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("crs", "size"),
    [("EPSG:3035", 300), ("EPSG:4326", 0.0011), ("EPSG:3035", 2500), ("EPSG:32633", 250)],
)
def test_area_weights_on_a_grid_agree_with_exact_polygons(crs, size):
    source = ground((14, 17), lambda v, **k: image(v, pixel=(1000, -1000), **k))
    rows, cols = np.mgrid[:15, :18] * 1000.0
    x, y = Transformer.from_crs("EPSG:32633", crs, always_xy=True).transform(
        400000 + cols, 5600000 - rows
    )
    cells, transform, raster = random_map(x, y, size, crs)
    got = run(source, landcover=raster)
    np.testing.assert_allclose(
        got.emissivity_tir1.values.ravel(),
        polygon_oracle((x, y), cells, transform),
        atol=2e-4,
        rtol=0,
    )
    xr.testing.assert_equal(run(source, landcover=raster, tile=8), got)


def test_area_weights_on_a_swath_agree_with_exact_polygons(request):
    def located(rows, cols):
        return -16 - 0.009 * cols - 0.002 * rows + 2e-6 * cols**2, 13 - 0.0088 * rows + 0.002 * cols

    lon, lat = located(*(np.mgrid[:20, :25] + 0.5))
    x, y = located(*np.mgrid[:21, :26])
    cells, transform, raster = random_map(x, y, 1 / 360, "EPSG:4326")
    source = ground((20, 25), lambda v, **k: swath(v, lat, lon, **k))
    expected = polygon_oracle((x, y), cells, transform)
    np.testing.assert_allclose(
        run(source, landcover=raster).emissivity_tir1.values.ravel(), expected, atol=2e-4, rtol=0
    )
    request.getfixturevalue("as_gpu")
    np.testing.assert_allclose(
        run(source, landcover=raster).emissivity_tir1.values.ravel(), expected, atol=2e-4, rtol=0
    )


def test_nearest_takes_one_cell_and_the_dominant_class_the_largest_area():
    cells = np.full((3, 3), 14, "u1")
    cells[1, 1] = 200
    raster, source = image(cells, pixel=(10, -10)), ground((2, 2))
    assert run(source, landcover=raster).landcover[0, 0] == 3
    assert both(run(source, landcover=raster, weighting="nearest")) == pytest.approx([0.93, 0.95])


@pytest.mark.parametrize("weighting", ["area", "nearest"])
def test_snow_and_water_override_the_map_except_in_flooded_classes(weighting):
    source = ground(
        (1, 5),
        green=[0.8, 0.05, 0.05, 0.05, 0.05],
        red=[0.7, 0.05, 0.05, 0.1, 0.05],
        nir=[0.6, 0.02, 0.02, 0.3, 0.02],
    )
    raster = image(np.uint8([200, 200, 170, 170]))
    product = run(source, landcover=raster, weighting=weighting)
    flooded_on_soil = 0.981 * PV + 0.97 * (1 - PV) + 4 * 0.014 * PV * (1 - PV)
    np.testing.assert_allclose(
        product.emissivity_tir1[0], [0.990, 0.991, 0.991, flooded_on_soil, 0.991], atol=1e-6
    )
    assert list(product.landcover[0]) == [10, 9, 2, 2, 9]
    np.testing.assert_allclose(product.pv[0, :3], 0, atol=1e-7)
    assert list(flagged(product, "snow")[0]) == [1, 0, 0, 0, 0]
    assert list(flagged(product, "water")[0]) == [0, 1, 1, 0, 1]
    forced = run(source, landcover=raster, weighting=weighting, flooded_background=0)
    assert forced.emissivity_tir1[0, 2] == pytest.approx(0.97)


def test_the_legend_decides_what_a_code_means_and_signed_bytes_are_understood():
    classes = {
        name: int(run(ground(), landcover=50, legend=name).landcover[0, 0])
        for name in ("globcover", "cci", "WorldCover")
    }
    assert classes == {"globcover": 5, "cci": 6, "WorldCover": 7}
    assert (
        run(ground((1, 2)), landcover=image(np.int8([-126, -126])), legend="cci").landcover[0, 0]
        == 3
    )
    with pytest.raises(InputError, match="--set legend=.*never guessed"):
        tilestream.compute(ground(), recipe="emissivity", settings={"landcover": 50})


@pytest.mark.parametrize("weighting", ["area", "nearest"])
def test_unknown_codes_and_ground_beyond_the_map_are_flagged_no_data(weighting):
    product = run(ground((1, 3)), landcover=image(np.uint8([14, 77])), weighting=weighting)
    assert list(np.isnan(product.emissivity[0])) == [0, 1, 1]
    assert list(flagged(product, "unknown_class")[0]) == [0, 1, 0]
    assert list(flagged(product, "missing_input")[0]) == [0, 0, 1]
    with pytest.raises(InputError, match="does not overlap"):
        run(ground((1, 3)), landcover=image(np.uint8([14, 14]), west=0))


def varied(shape=(60, 70)):
    red, nir = (
        np.random.default_rng(0)
        .uniform([[[0.02]], [[0.2]]], [[[0.19]], [[0.5]]], (2, *shape))
        .astype("f4")
    )
    return ground(shape, red=red, nir=nir), red.astype("f8"), nir.astype("f8")


@pytest.mark.parametrize("rule", ["percentiles", "minmax"])
def test_end_members_are_the_tails_of_ndvi(rule):
    source, red, nir = varied()
    index = (nir - red) / (nir + red)
    low, high = (
        np.percentile(index, [5, 95])
        if rule == "percentiles"
        else (index.min() + 1e-9, index.max() - 1e-9)
    )
    expected = [band[tail].mean() for tail in (index < low, index > high) for band in (red, nir)]
    found = run(source, landcover=14, end_members=rule).attrs["tilestream"]["statistics"]
    names = ("red_soil", "nir_soil", "red_vegetation", "nir_vegetation")
    assert [found[name] for name in names] == pytest.approx(expected, abs=3e-4)


@pytest.mark.parametrize(
    ("qa", "message"),
    [(CLOUD, "only 0 clear land"), (WATER, "only 0 clear land"), (21824, "spread of only 0.000")],
    ids=["all cloud", "all sea", "no spread"],
)
def test_a_scene_without_end_members_falls_back_and_says_so(qa, message):
    source = ground((20, 20)).assign(
        qa=image(np.full((20, 20), qa, "u2"), flag_scheme="landsat-c2")
    )
    with pytest.warns(TilestreamWarning, match=f"{message}.*fixed end members"):
        product = run(source, landcover=130, end_members="percentiles")
    expected = {CLOUD: np.nan, WATER: 0.991}.get(qa, 0.989654)
    np.testing.assert_allclose(product.emissivity_tir1, expected, atol=1e-6)


def test_two_phases_upload_each_input_once_and_return_only_statistics(tmp_path):
    source, cells = varied((600, 700))[0], image(np.full((60, 70), 14, "u1"), pixel=(300, -300))
    settings = {"landcover": cells, "legend": "globcover"}
    stats = tilestream.run(
        source, tmp_path / "o", recipe="emissivity", settings=settings, tile=256, transfer="copy"
    ).stats
    inputs, outputs = 600 * 700 * 4 * 4 + cells.size, 600 * 700 * 7 * 2
    assert inputs < stats.bytes_to_device < inputs + 40_000  # and tie points and tables
    totals = (8192 * 3 + 1) * 8  # a count and two sums in each bin; a core has up to two copies
    assert (stats.bytes_from_device - outputs) / totals in range(1, 2 * os.cpu_count() + 1)


def test_it_feeds_lst_in_the_same_plan():
    source = ground().assign(tir2=kelvin([298]))
    settings = FIXED | {"landcover": 130, "water_vapour": 2}
    assert "stage 2" not in tilestream.explain(source, settings=settings)
    e, de = 0.9896105, 0.989654 - 0.989567
    expected = (
        300
        - 0.268
        + 1.378 * 2
        + 0.183 * 4
        + (54.3 - 2.238 * 2) * (1 - e)
        + (-129.2 + 16.4 * 2) * de
    )
    assert tilestream.compute(source, settings=settings).lst == pytest.approx(expected, abs=1e-3)


@pytest.mark.parametrize(
    ("code", "row"),
    [
        (130, [0.981, 0.982, 0.014, 0.010, 0.008, 0.009, 0.004, 0.003]),
        (14, [0.983, 0.989, 0, 0, 0.005, 0.005, 0, 0]),
    ],
)
def test_uncertainty_is_within_a_tenth_of_monte_carlo(code, row):
    normal, (ev, de, u_ev, u_de) = np.random.default_rng(0).normal, np.reshape(row, (4, 2, 1))
    pv, size = normal(PV, 0.1, 100_000), (2, 100_000)
    es = normal([[0.970], [0.977]], [[0.005], [0.004]], size)
    e = normal(ev, u_ev, size) * pv + es * (1 - pv) + 4 * normal(de, u_de, size) * pv * (1 - pv)
    names = [f"emissivity_uncertainty{end}" for end in ("_tir1", "_tir2", "")]
    got = run(ground(), names, landcover=code)
    assert [float(got[n][0, 0]) for n in names] == pytest.approx(
        [*e.std(axis=1), e.mean(axis=0).std()], rel=0.1
    )


def test_a_fixed_class_has_its_own_uncertainty_and_the_linear_bound_is_an_option():
    name = "emissivity_uncertainty_tir1"
    assert run(ground(), name, landcover=200)[name] == pytest.approx(0.05)
    assert run(ground(), name, landcover=14, linear_errors=1)[name] == pytest.approx(0.005 + 0.0013)


SPANISH = (
    "Emisividades de mi zona;;;;;;;\r\n\r\n"
    "Class;EV_11;ev 12;es_11;es_12;de_11;de_12;Descripción\r\n"
    "Rock;0,9;0,92;0,9;0,92;0;0;Peñascos\r\n;;;;;;;\r\n"
)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-8-sig", "utf-16"])
def test_tables_saved_by_a_spanish_excel(tmp_path, encoding):
    (tmp_path / "tabla.csv").write_bytes(SPANISH.encode(encoding))
    (tmp_path / "leyenda.csv").write_bytes(
        "sep=;\r\nNombre;Code;Class\r\nPeñas;7,0;rock\r\nMatorral;8;4".encode(encoding)
    )
    files = {"legend": tmp_path / "leyenda.csv", "emissivity_table": tmp_path / "tabla.csv"}
    assert both(run(ground(), landcover=7, **files)) == pytest.approx([0.9, 0.92])
    assert both(run(ground(), landcover=8, **files)) == pytest.approx([0.989654, 0.989567])


@pytest.mark.parametrize(
    ("setting", "text", "message"),
    [
        ("legend", "code,class\n1,roc", "line 2: unknown class 'roc'; did you mean 'rock'"),
        ("legend", "code,class\n1,rock\n1,snow", "line 3: code 1 is rock already"),
        ("legend", "code;class\n1.000;rock", "digits alone"),
        ("legend", "a,b\n1,rock", "no header with the columns code, class"),
        ("emissivity_table", SPANISH.replace(";", ","), "more cells than the header"),
        ("emissivity_table", SPANISH.replace("0,92", "92"), "ev_12 must be a number from 0.5 to 1"),
    ],
    ids=range(6),
)
def test_a_faulty_table_names_the_line(tmp_path, setting, text, message):
    (tmp_path / "t.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        run(ground(), landcover=1, **{setting: tmp_path / "t.csv"})


def test_real_maps(data, flathead):
    igbp = next(data.glob("landcover/MCD12C1*"))
    real = run(flathead, landcover=igbp, legend="igbp", end_members="percentiles")
    lake, forest = real.isel(y=60, x=80), real.isel(y=slice(250, 400), x=slice(280, 340))
    assert lake.emissivity == pytest.approx(0.988) and forest.pv.mean() > 0.5
    for name, legend, place, common in (
        ("ESA*", "worldcover", {"crs": "EPSG:32632", "west": 230000, "north": 30000}, 6),
        ("clc*", "corine", {"crs": "EPSG:3035", "west": 4043500, "north": 3081500}, 7),
    ):
        source = landsat((60, 60), **place)
        product = run(source, landcover=next(data.glob(f"landcover/{name}")), legend=legend)
        assert product.landcover.median() == common and not flagged(product, "unknown_class").any()


def test_the_sensors_water_flag_outranks_the_snow_test():
    qa = image(np.uint16([WATER, 21824]), flag_scheme="landsat-c2")
    bright = ground((1, 2), green=0.8, red=0.7, nir=0.6).assign(qa=qa)
    assert list(run(bright, landcover=14).landcover[0]) == [9, 10]
