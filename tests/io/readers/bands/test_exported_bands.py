"""Bands that have been through Earth Engine, ESPA, AppEEARS or a GIS."""

import re
import shutil
import warnings

import numpy as np
import pytest
import rasterio
import xarray as xr
from rasterio.enums import ColorInterp
from rasterio.transform import Affine

import tilestream
from tests.scenes import landsat, scene
from tilestream import InputError

PLACE = {"crs": "EPSG:32618", "transform": Affine(30, 0, 500010, 0, -30, 4500000)}
COLOMBIA = "LC08_L2SP_008059_20191201_20200825_02_T1"
ESPA = "LC08_L1TP_195025_20130707_20170503_01_T1"
NDVI = 0.275 / 0.425  # of the Level-2 counts 10000 and 20000
ST = 44000 * 0.00341802 + 149


def stack(path, bands, dtype=None, tags=None, place=PLACE, **profile):
    """A GeoTIFF whose bands are described by the keys of `bands`. A number fills 8 x 8 pixels."""
    values = np.stack([v if np.ndim(v) else np.full((8, 8), v) for v in bands.values()])
    values = values.astype(dtype or values.dtype)
    count, height, width = values.shape
    shape = {"count": count, "height": height, "width": width, "dtype": values.dtype}
    with rasterio.open(path, "w", "GTiff", **shape, **place, **profile) as file:
        file.write(values)
        file.descriptions = [name.strip("#") for name in bands]
        file.update_tags(**(tags or {}))
    return path


def computed(scene, **options):
    """The result, and its warnings as one text."""
    with warnings.catch_warnings(action="ignore"):
        result = tilestream.compute(scene, **options)
    return result, "\n".join(result.attrs["tilestream"]["warnings"])


@pytest.fixture(scope="module")
def colombia(data):
    return data / "landsat-c2-l2" / COLOMBIA


def layer(scene, name):
    with rasterio.open(scene / f"{COLOMBIA}_{name}.TIF") as file:
        return file.read(1), {"crs": file.crs, "transform": file.transform}


@pytest.mark.parametrize("dtype", ["u2", "i4", "f4", "f8"])
@pytest.mark.parametrize("spelling", ["SR_B{}", "srb{}", "SR_B{}_median"])
def test_level_2_counts_take_level_2_gains(tmp_path, dtype, spelling):
    bands = {spelling.format(4): 10000, spelling.format(5): 20000}
    path = stack(tmp_path / "ee.tif", bands, dtype)
    for mapping in ({}, {"red": 1, "nir": spelling.format(5)}):
        result, said = computed(path, sensor="landsat-8", outputs="ndvi", bands=mapping)
        np.testing.assert_allclose(result["ndvi"], NDVI, atol=1e-5)
        assert "Landsat Collection 2" in said and result.attrs["surface_reflectance"] == 1


def test_bare_numbers_take_the_level_of_their_company(tmp_path):
    first = stack(tmp_path / "a.tif", {"B4": 1000, "B5": 3000, "pixel_qa": 322}, "i2")
    np.testing.assert_allclose(computed(first, sensor="landsat-8", outputs="red")[0]["red"], 0.1)
    mixed = stack(tmp_path / "c.tif", {"B4": 10000, "B5": 20000, "ST_B10": 44000}, "u2")
    with pytest.raises(InputError, match="named as a band of Level 1, but comes with"):
        computed(mixed, outputs="ndvi")
    alone = stack(tmp_path / "b.tif", {"B4": 10000, "B5": 20000}, "u2")
    result, said = computed(alone, sensor="landsat-8", outputs="ndvi")
    np.testing.assert_allclose(result["ndvi"], 0.5, atol=1e-5)
    assert "standard gains" in said


def test_earth_engines_top_of_atmosphere_floats_are_kelvin(tmp_path):
    path = stack(tmp_path / "toa.tif", {"B4": 0.1, "B5": 0.3, "B10": 295.5}, "f4")
    result, said = computed(path, sensor="landsat-8", outputs="ndvi,bt_tir1")
    np.testing.assert_allclose(result["bt_tir1"], 295.5)
    assert "brightness temperature in K" in said


def test_numbers_without_a_sensor_ask_for_it_and_positions_are_not_numbers(tmp_path):
    path = stack(tmp_path / "a.tif", {"SR_B4": 10000, "SR_B5": 20000}, "u2")
    with pytest.raises(InputError, match="--sensor landsat-8"):
        computed(path, outputs="ndvi")
    for spelling in ("b{}", "Band {}"):
        path = stack(tmp_path / "b.tif", {spelling.format(n): 9000 for n in range(1, 6)}, "u2")
        with pytest.raises(InputError, match="--band ROLE"):
            computed(path, sensor="landsat-8", outputs="ndvi")


@pytest.mark.parametrize("names", [("SR_B4", "SR_B5"), ("B4", "B5")])
def test_an_implausible_guess_is_refused_and_its_advice_works(tmp_path, names):
    path = stack(tmp_path / "a.tif", dict(zip(names, (500, 1500), strict=True)), "u2")
    with pytest.raises(InputError, match=r"would be about -0\..*--band (red|nir)=\.\.\.,scale="):
        computed(path, sensor="landsat-8", outputs="ndvi")
    bands = {"red": f"{names[0]},scale=1e-4", "nir": f"{names[1]},scale=1e-4"}
    result, _ = computed(path, sensor="landsat-8", outputs="ndvi", bands=bands)
    np.testing.assert_allclose(result["ndvi"], 0.5, atol=1e-5)


def test_a_clipped_export_is_sampled_where_it_has_values(tmp_path):
    counts = np.full((600, 600), np.nan, "f4")
    counts[:9, :9] = 44000
    result, _ = computed(stack(tmp_path / "a.tif", {"ST_B10": counts}))
    assert float(result["lst"].mean()) == pytest.approx(ST, abs=1e-3)


@pytest.mark.parametrize(("value", "options"), [(44000, ""), (ST, ",units=K"), (ST, "")])
def test_a_finished_temperature_is_never_corrected_again(tmp_path, value, options):
    path = stack(tmp_path / "a.tif", {"SR_B4": 0.075, "SR_B5": 0.35, "ST_B10": value}, "f4")
    for name in ("ST_B10", "3"):
        with pytest.raises(InputError, match="surface temperature.*--band lst="):
            computed(path, sensor="landsat-8", bands={"tir1": name + options})
        result, _ = computed(path, sensor="landsat-8", bands={"lst": name + options})
        np.testing.assert_allclose(result["lst"], ST, atol=1e-3)


@pytest.mark.parametrize("form", ["counts", "scaled"])
@pytest.mark.parametrize("layers", ["ST_B10", "ST_B10 ST_TRAD ST_URAD ST_DRAD ST_ATRAN ST_EMIS"])
def test_an_earth_engine_stack_of_a_real_scene(colombia, tmp_path, form, layers):
    gains = {"SR": (2.75e-5, -0.2), "ST_B10": (0.00341802, 149), "QA": (1, 0)}
    gains |= {"ST_ATRAN": (1e-4, 0), "ST_EMIS": (1e-4, 0), "ST": (1e-3, 0)}
    bands = {}
    for name in ["SR_B4", "SR_B5", "QA_PIXEL", *layers.split()]:
        counts, place = layer(colombia, name)
        scale, offset = gains.get(name) or gains[name[:2]]
        masked = np.where((counts == -9999) | (counts == 0), np.nan, counts * scale + offset)
        bands[name] = counts.astype("i4") if form == "counts" else masked.astype("f4")
    path = stack(tmp_path / "ee.tif", bands, place=place)
    result, _ = computed(path, sensor="landsat-8")
    mapping = {} if "TRAD" in layers else {"lst": "ST_B10"}
    downloaded, _ = computed(colombia, bands=mapping, outputs="ndvi,lst")
    assert int(downloaded["lst"].count()) > 20000
    np.testing.assert_allclose(result["ndvi"], downloaded["ndvi"], atol=1e-4)
    np.testing.assert_allclose(result["lst"], downloaded["lst"], atol=0.005)


@pytest.mark.parametrize(
    "ends", ["ST_B10.TIF", "ST_B10.TIF MTL.txt", "ST_B10.TIF QA_PIXEL.TIF MTL.txt"]
)
def test_st_b10_runs_with_no_flags(colombia, tmp_path, ends):
    for end in ends.split():
        shutil.copy(colombia / f"{COLOMBIA}_{end}", tmp_path)
    counts = layer(colombia, "ST_B10")[0]
    clear = layer(colombia, "QA_PIXEL")[0] & 31 == 0 if "QA" in ends else True
    expected = np.where((counts > 0) & clear, counts * 0.00341802 + 149, np.nan)
    lone_file = [tmp_path / f"{COLOMBIA}_ST_B10.TIF"] if ends == "ST_B10.TIF" else []
    for source in (tmp_path, *lone_file):
        result, said = computed(source)
        assert list(result.data_vars) == ["lst", "quality"] and "leave out ndvi" in said
        assert result.attrs["datetime"].startswith("2019-12-01")
        assert "water_vapour" not in said and "choice of method" not in said
        valid = np.isfinite(result["lst"].values)
        np.testing.assert_allclose(result["lst"].values[valid], expected[valid], atol=1e-3)
        assert valid.sum() == np.isfinite(expected).sum()


def test_half_a_download_is_still_refused_but_reflectance_alone_is_not(colombia, tmp_path):
    for end in ("SR_B4.TIF", "QA_PIXEL.TIF", "MTL.txt"):
        shutil.copy(colombia / f"{COLOMBIA}_{end}", tmp_path)
    with pytest.raises(InputError, match=r"the nir band, .* download it$"):
        computed(tmp_path)
    shutil.copy(colombia / f"{COLOMBIA}_SR_B5.TIF", tmp_path)
    result, said = computed(tmp_path)
    assert "ndvi" in result and re.search("leave out .*lst.*ST_TRAD", said)
    with pytest.raises(InputError, match="ST_TRAD"):
        computed(tmp_path, outputs="ndvi,lst")


def test_without_any_band_the_one_that_is_needed_is_named(colombia, tmp_path):
    mtl = shutil.copy(colombia / f"{COLOMBIA}_MTL.txt", tmp_path)
    with pytest.raises(InputError, match="the tir1 band"):
        computed(mtl, outputs="bt_tir1")


def test_modis_temperatures_run_with_no_false_warning(data):
    result, said = computed(next((data / "modis").glob("MOD11B2*")))
    assert 250 < float(result["lst"].mean()) < 290 and "clouds" not in said


def test_espas_names_of_level_1_are_the_download(data, tmp_path):
    folder = data / "landsat-marburg-dem"
    for path in folder.glob("LC08*"):
        shutil.copy(path, tmp_path / re.sub(r"_B(\d+)\.TIF", r"_band\1.tif", path.name))
    options = {"outputs": "ndvi,bt_tir1"}
    expected, _ = computed(next(folder.glob("LC08*MTL.txt")), **options)
    xr.testing.assert_equal(computed(tmp_path, **options)[0], expected)


@pytest.mark.parametrize("has_mtl", [False, True])
def test_an_espa_order_takes_its_own_gains_and_prefers_the_surface(data, tmp_path, has_mtl):
    if has_mtl:
        shutil.copy(data / "landsat-marburg-dem" / f"{ESPA}_MTL.txt", tmp_path)
    qa = np.full((8, 8), 322)
    qa[0] = 480  # cloud
    counts = {"sr_band4": 1000, "sr_band5": 3000, "toa_band4": 1500, "bt_band10": 2955}
    for name, count in (counts | {"pixel_qa": qa, "solar_zenith_band4": 3000}).items():
        stack(tmp_path / f"{ESPA}_{name}.tif", {"#": count}, "i2")
    result, _ = computed(tmp_path, outputs="ndvi,bt_tir1")
    assert result["ndvi"][0].isnull().all() and result.attrs["sensor"] == "landsat-8"
    np.testing.assert_allclose(result["ndvi"][1:], 0.5, atol=1e-5)
    np.testing.assert_allclose(result["bt_tir1"][1:], 295.5, atol=1e-3)


def test_several_files_for_one_band_are_named(tmp_path):
    for day in (1, 2):
        stack(tmp_path / f"MOD11A1.061_LST_Day_1km_doy202000{day}_aid0001.tif", {"#": 15000}, "u2")
    with pytest.raises(InputError, match=r"several bands.*doy2020001.*doy2020002") as refusal:
        computed(tmp_path, outputs="lst")
    role, name = str(refusal.value).rpartition("--band ")[2].split("=")
    np.testing.assert_allclose(computed(tmp_path, bands={role: name})[0]["lst"], 300, atol=1e-3)


@pytest.mark.parametrize(("dtype", "stored"), [("u2", 15010), ("f4", 15010), ("f4", 300.2)])
def test_plain_tags_give_the_scale_unless_it_has_been_applied(tmp_path, dtype, stored):
    values = np.full((8, 8), stored)
    values[0] = 7
    tags = {"scale_factor": "0.02", "add_offset": "0.0", "units": "K", "_FillValue": "7"}
    path = stack(tmp_path / "a.tif", {"#": values}, dtype, tags)
    result, _ = computed(path, bands={"lst": 1})
    assert result["lst"][0].isnull().all()
    np.testing.assert_allclose(result["lst"][1:], 300.2, atol=1e-3)


@pytest.mark.parametrize("count", [3, 4, 6])
@pytest.mark.parametrize("is_remote", [False, True])
def test_an_alpha_band_masks_in_a_stack_of_any_size(tmp_path, web, count, is_remote):
    alpha = np.full((8, 8), 65535)
    alpha[:4] = 0
    others = {f"other {n}": 1 for n in range(count - 3)}
    path = stack(tmp_path / "a.tif", {"red": 1000, "nir": 3000, **others, "#": alpha}, "u2")
    with rasterio.open(path, "r+") as file:
        file.colorinterp = [
            ColorInterp.gray,
            *[ColorInterp.undefined] * (count - 2),
            ColorInterp.alpha,
        ]
    bands = {"red": "1,scale=1e-4", "nir": "2,scale=1e-4"}
    result, _ = computed(web.upload(path) if is_remote else path, outputs="ndvi", bands=bands)
    assert result["ndvi"][:4].isnull().all() and result["ndvi"][4:].notnull().all()


def test_water_vapour_without_units_says_what_was_assumed(tmp_path):
    world = {"crs": "EPSG:4326", "transform": Affine(45, 0, -180, 0, -22.5, 90)}
    path = stack(tmp_path / "tcwv.tif", {"#": 6.0}, "f4", place=world)
    _, said = computed(landsat(), outputs="water_vapour", settings={"water_vapour": path})
    advice = re.search(r"taken to be in g/cm2.* add (\S+)", said)[1]
    result, said = computed(
        landsat(), outputs="water_vapour", settings={"water_vapour": f"{path}{advice}"}
    )
    assert float(result["water_vapour"].mean()) == pytest.approx(0.6) and "units" not in said


def test_a_mapped_band_is_used_or_its_idleness_is_said(tmp_path):
    path = stack(tmp_path / "a.tif", {"red": 0.1, "nir": 0.3, "mine": 0.9}, "f4")
    result, _ = computed(path, recipe="indices", outputs="ndvi", bands={"ndvi": "mine"})
    np.testing.assert_allclose(result["ndvi"], 0.9)
    _, said = computed(path, outputs="ndvi", bands={"swir1": "mine"})
    assert "the band swir1 has no effect" in said


def test_finished_temperatures_mosaic_by_the_dates_in_their_names(tmp_path):
    scenes = [
        stack(tmp_path / f"MOD11A1.061_LST_Day_1km_doy{day}_aid0001.tif", {"#": count}, "u2")
        for day, count in (("2020001", 15000), ("2020002", 15100), ("2020040", 14000))
    ]
    grid = {"crs": PLACE["crs"], "resolution": 30, "period": "month"}
    made = tilestream.mosaic(scenes, tmp_path / "m.zarr", **grid)
    assert any("leave out ndvi" in text for text in made.warnings)
    assert not any("clouds" in text for text in made.warnings)
    np.testing.assert_allclose(made.open()["lst_mean"].mean(["x", "y"]), [301, 280], atol=0.01)


@pytest.mark.parametrize("is_remote", [False, True])
def test_an_intact_file_of_another_format_is_not_called_damaged(data, tmp_path, web, is_remote):
    jpeg_2000 = tmp_path / "a.tif"
    shutil.copy(data / "sentinel2-l2a/S2A_33TWM_20230815_0_L2A/B04.tif", jpeg_2000)
    page = tmp_path / "b.tif"
    page.write_text("<!DOCTYPE html><title>Log in</title>")
    for path, message in ((jpeg_2000, "is a JPEG 2000 image"), (page, "is a web page")):
        with pytest.raises(InputError, match=message):
            tilestream.info(web.upload(path) if is_remote else path)


@pytest.mark.parametrize(
    ("name", "mapping"),
    [
        ("L08.002_SR_B{}_CU_doy2020153_aid0001", {}),
        ("SR_B{}_clip", {}),
        ("SR_B{}_max_of_summer", {"red": 1, "nir": 2}),
        (COLOMBIA + "_sr_band{}", {}),
    ],
)
def test_words_around_a_level_2_name_do_not_change_its_gains(tmp_path, name, mapping):
    path = stack(tmp_path / "a.tif", {name.format(4): 10000, name.format(5): 20000}, "u2")
    result, _ = computed(path, sensor="landsat-8", outputs="ndvi", bands=mapping)
    np.testing.assert_allclose(result["ndvi"], NDVI, atol=1e-5)


def test_lwir11_is_a_finished_temperature_only_while_nothing_says_otherwise(tmp_path):
    planck = 1321.0789 / np.log(774.8853 / 9.5 + 1)
    path = stack(tmp_path / "a.tif", {"red": 10000, "nir08": 20000, "lwir11": 44000}, "u2")
    result, said = computed(path, sensor="landsat-8", outputs="lst")
    np.testing.assert_allclose(result["lst"], ST, atol=1e-3)
    assert "lwir11 is taken to be the finished temperature" in said

    bands = {"tir1": "lwir11,scale=2e-4,offset=0.7"}
    mapped, _ = computed(path, sensor="landsat-8", outputs="bt_tir1", bands=bands)
    path = stack(tmp_path / "b.tif", {"red": 0.1, "nir08": 0.3, "lwir11": 9.5}, "f4")
    radiance, _ = computed(path, sensor="landsat-8", outputs="bt_tir1")
    np.testing.assert_allclose([mapped["bt_tir1"], radiance["bt_tir1"]], planck, atol=1e-3)


def test_faint_path_radiances_in_floats_are_still_counts(tmp_path):
    path = stack(tmp_path / "a.tif", {"ST_TRAD": 5000, "ST_URAD": 28}, "f4")
    result, _ = computed(path, sensor="landsat-8", outputs="upwelling_tir1")
    np.testing.assert_allclose(result["upwelling_tir1"], 0.028, rtol=1e-5)


def test_collection_1s_code_for_saturation_is_no_reflectance(tmp_path):
    path = stack(tmp_path / "a.tif", {"sr_band4": np.eye(8) * 19000 + 1000}, "i2")
    red = computed(path, sensor="landsat-8", outputs="red")[0]["red"]
    assert int(red.count()) == 56 and float(red.max()) == pytest.approx(0.1)


def test_a_sensor_that_the_names_contradict_is_refused(tmp_path):
    path = stack(tmp_path / "a.tif", {"SR_B3": 10000, "SR_B4": 20000, "ST_B6": 44000}, "u2")
    with pytest.raises(InputError, match="ST_B6, which landsat-8 does not"):
        computed(path, sensor="landsat-8", outputs="ndvi")
    np.testing.assert_allclose(computed(path, outputs="ndvi")[0]["ndvi"], NDVI, atol=1e-5)


@pytest.mark.parametrize(
    ("name", "count", "dtype"),
    [("ST_B10", 3003, "u2"), ("ST_B10", 30030, "i2"), ("a", 30030, "u2")],
)
def test_a_repacked_temperature_asks_for_its_scale(tmp_path, name, count, dtype):
    path = stack(tmp_path / "x.tif", {name: count}, dtype)
    with pytest.raises(InputError, match=r"scale=\.\.\."):
        computed(path, outputs="lst", bands={"lst": 1})
    result, _ = computed(path, outputs="lst", bands={"lst": f"1,scale={300.3 / count}"})
    np.testing.assert_allclose(result["lst"], 300.3, atol=1e-3)


def test_a_stores_own_radiance_stays_one_beside_level_2_names():
    source = scene(tir1=[9.5], ST_B10=[300.0]).assign_attrs(id=COLOMBIA, sensor="landsat-8")
    result, _ = computed(source, outputs="bt_tir1")
    assert result["bt_tir1"].item() == pytest.approx(
        1321.0789 / np.log(774.8853 / 9.5 + 1), abs=1e-3
    )
