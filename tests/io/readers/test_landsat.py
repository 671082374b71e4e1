import re
import tarfile
from datetime import date

import numpy as np
import pytest
import xarray as xr

import tilestream
from tests import oracle
from tests.scenes import CLEAR, VAPOUR, flagged, geotiff, image, kelvin, scene
from tilestream import InputError, TilestreamWarning
from tilestream.geometry.sun import elevation_at_overpass

L8 = "LC08_L1TP_193024_20180824_20200831_02_T1"
COUNTS = {"B4": 10000, "B5": 20000, "B10": 25000, "B11": 23000, "QA_PIXEL": CLEAR}


def download(folder, data, stem=L8, counts=COUNTS, dtype="u2", edit=str, encoding="utf-8"):
    """Made-up rasters beside a real MTL, or beside none if `data` is None."""
    folder.mkdir(exist_ok=True)
    if data:
        text = (data / f"landsat-metadata/mtl/{stem}_MTL.txt").read_text()
        (folder / f"{stem}_MTL.txt").write_bytes(edit(text).encode(encoding))
    for band, count in counts.items():
        geotiff(folder / f"{stem}_{band}.TIF", np.full((40, 40), count, dtype))
    return folder


def first(source, name, **options):
    return float(tilestream.compute(source, outputs=[name], settings=VAPOUR, **options)[name][0, 0])


@pytest.mark.parametrize(("satellite", "expected"), [("8", 291.7), ("9", 299.8)])
def test_the_same_count_is_another_temperature_on_landsat_9(tmp_path, satellite, expected):
    folder = download(tmp_path, None, L8.replace("LC08", f"LC0{satellite}"))
    assert first(folder, "bt_tir1") == pytest.approx(expected, abs=0.05)


def test_level_2_counts_take_their_offset(tmp_path, data):
    counts = {"SR_B4": 10000, "SR_B5": 20000, "QA_PIXEL": CLEAR}
    folder = download(tmp_path, data, "LC09_L2SP_010065_20220129_20220131_02_T1", counts)
    assert first(folder, "ndvi") == pytest.approx(0.647, abs=5e-4)


def test_metadata_from_before_2012_is_enough(tmp_path, data):
    counts = {"B30": 40, "B40": 90, "B60": 141}
    folder = download(tmp_path, data, "L5090081_08120090407", counts, "u1")
    radiance = (15.303 - 1.238) / 254 * 140 + 1.238
    assert first(folder, "bt_tir1") == pytest.approx(
        1260.56 / np.log(607.76 / radiance + 1), abs=1e-3
    )
    assert 0.4 < first(folder, "ndvi") < 0.5


def test_landsat_4_runs(tmp_path, data):
    counts, rename = {"B30": 40, "B40": 90, "B60": 141}, lambda t: t.replace("Landsat5", "Landsat4")
    folder = download(tmp_path, data, "L5090081_08120090407", counts, "u1", rename)
    radiance = (15.303 - 1.238) / 254 * 140 + 1.238
    bt, e = 1284.3 / np.log(671.62 / radiance + 1), first(folder, "emissivity")
    assert first(folder, "lst") == pytest.approx(
        oracle.single_channel(4, radiance, bt, e, 2), abs=0.01
    )


@pytest.mark.parametrize("form", ["xml", "json"])
def test_each_form_of_mtl_gives_the_same_result(data, form):
    (folder,) = data.glob("landsat-c2-l2/LT05*")
    other = tilestream.compute(next(folder.glob(f"*MTL.{form}")))
    xr.testing.assert_equal(other, tilestream.compute(folder))


@pytest.mark.parametrize(
    "saved",
    [
        {"edit": lambda text: text.replace("\n", "\r\n\r\n"), "encoding": "utf-16"},
        {"edit": lambda text: "My scene\n" + text.lower() + "\0" * 99},
        {"dtype": "f4"},
        {"dtype": "i4"},
    ],
)
def test_files_saved_again_give_the_same_result(tmp_path, data, saved):
    clean = first(download(tmp_path / "clean", data), "lst")
    assert first(download(tmp_path / "año 2018", data, **saved), "lst") == pytest.approx(
        clean, abs=1e-4
    )


@pytest.mark.parametrize("name", ["clip_{stem}_{band}_v2.tif", "{band}.tiff", "berlin-{band}.TIF"])
def test_renamed_bands_are_found(tmp_path, data, name):
    clean = first(download(tmp_path, data), "lst")
    for band in COUNTS:
        (tmp_path / f"{L8}_{band}.TIF").rename(tmp_path / name.format(stem=L8, band=band))
    assert first(tmp_path, "lst") == clean


def test_a_cropped_band_is_placed_by_its_own_grid(tmp_path, data):
    download(tmp_path, data)
    crop = (30, 0, 400300, 0, -30, 5600000)
    geotiff(tmp_path / f"{L8}_B11.TIF", np.full((40, 30), 23000, "u2"), transform=crop)
    product = tilestream.compute(tmp_path, settings=VAPOUR)
    assert flagged(product, "missing_input")[:, :10].all() and np.isnan(product.lst[:, :10]).all()
    assert len(np.unique(product.lst[:, 10:])) == 1


def test_a_missing_band_is_named_and_never_taken_from_another_scene(tmp_path, data):
    download(tmp_path, data)
    (tmp_path / f"{L8}_B11.TIF").rename(
        tmp_path / "LC08_L1TP_193024_20190101_20200831_02_T1_B11.TIF"
    )
    with pytest.raises(InputError, match=f"{L8}_B11.TIF, is missing.*--band tir2=none"):
        first(tmp_path, "lst")
    assert first(tmp_path, "ndvi") == pytest.approx(0.5)
    assert 290 < first(tmp_path, "lst", bands={"tir2": None}) < 300


@pytest.mark.parametrize(
    ("stem", "counts", "message"),
    [
        ("LO80900842013284ASA00", {"B4": 9000, "B5": 9000, "BQA": 20480}, "has no thermal band"),
        ("LM50490251987214PAC00", {f"B{n}": 50 for n in "1234"}, "has no thermal band"),
    ],
)
def test_a_scene_without_a_thermal_band_says_so(tmp_path, data, stem, counts, message):
    path = download(tmp_path, data, stem, counts)
    with pytest.raises(InputError, match=message):
        tilestream.compute(path, outputs="ndvi,lst")
    with pytest.warns(tilestream.TilestreamWarning) as said:
        assert "ndvi" in tilestream.compute(path)
    (note,) = [str(each.message) for each in said if "leave out" in str(each.message)]
    assert "lst" in note and message in note


def test_a_night_scene_needs_an_emissivity(tmp_path, data):
    download(tmp_path, data, edit=lambda text: text.replace("ELEVATION = 47", "ELEVATION = -47"))
    with pytest.raises(InputError, match="taken at night"):
        tilestream.compute(tmp_path)
    settings = {"emissivity": 0.98, **VAPOUR}
    assert np.isfinite(tilestream.compute(tmp_path, outputs="lst", settings=settings).lst).all()


def test_bands_that_no_longer_hold_counts_are_refused(tmp_path, data):
    download(tmp_path, data, counts=COUNTS | {"B10": 291.7}, dtype="f4")
    with pytest.raises(InputError, match="B10.TIF does not hold the original counts"):
        first(tmp_path, "lst")


def test_old_sensors_need_their_mtl(tmp_path):
    download(tmp_path, None, "LT50410271997153PAC02", {"B3": 40, "B4": 90, "B6": 141}, "u1")
    with pytest.raises(InputError, match="no MTL file.*changes from scene to scene"):
        first(tmp_path, "ndvi")


def test_a_folder_of_two_scenes_asks_which(data):
    with pytest.raises(InputError, match="several scenes; name the MTL"):
        tilestream.info(data / "landsat-marburg-dem")


@pytest.mark.parametrize("mode", ["w", "w:gz"])
def test_an_archive_cut_short_is_refused(tmp_path, data, mode):
    path = tmp_path / ("scene.tar" + mode[1:].replace(":", "."))
    with tarfile.open(path, mode) as archive:
        archive.add(download(tmp_path / "scene", data), "deep/down")
    assert first(path, "ndvi") == pytest.approx(0.5)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(InputError, match="damaged or incomplete|missing"):
        first(path, "lst")


def test_surface_temperature_is_refused_as_a_thermal_band(data):
    (path,) = data.scene("landsat-c2-l2/*008059*").glob("*ST_B10.TIF")
    with pytest.raises(InputError, match="corrected already"):
        tilestream.compute(path.parent, bands={"tir1": path})
    packed = image(np.full((1, 1), 44000, "u2"), scale_factor=0.00341802, add_offset=149, units="K")
    with pytest.raises(InputError, match="corrected already"):
        tilestream.compute(scene(red=[0.1], nir=[0.3], tir1=packed))


@pytest.mark.parametrize(
    ("scheme", "words"),
    [
        (
            "landsat-c2",
            {"": 21824, "fill": 1, "cloud": 21762, "shadow": 23824, "snow": 30048, "water": 21952},
        ),
        ("landsat-c1", {"": 2720, "fill": 1, "cloud": 2800, "shadow": 2976, "snow": 3744}),
        ("landsat-c1", {"": 672, "fill": 2, "cloud": 6816}),
        ("landsat-pre", {"": 20480, "fill": 1, "cloud": 53248, "snow": 23552, "water": 20512}),
    ],
)
def test_qa_words_mask_and_mark(scheme, words):
    qa, n = image(np.array([*words.values()], "u2"), flag_scheme=scheme), len(words)
    source = scene(red=[0.1] * n, nir=[0.3] * n, qa=qa)
    product = tilestream.compute(source, outputs="ndvi,quality")
    for flag in filter(None, words):
        assert list(flagged(product, flag)[0]) == [name == flag for name in words]
    assert list(np.isnan(product.ndvi[0])) == [
        name in ("fill", "cloud", "shadow") for name in words
    ]
    unmasked = tilestream.compute(source, outputs="ndvi", settings={"mask": "none"})
    assert list(np.isnan(unmasked.ndvi[0])) == [name == "fill" for name in words]


def test_saturated_counts_are_flagged(data):
    folder = data / "landsat-flathead/lt5_fmask"
    counts = oracle.Landsat(next(folder.glob("*MTL.txt"))).counts("B3")
    product = tilestream.compute(folder, outputs="red,quality")
    assert (counts == 255).any() and (flagged(product, "saturated") == (counts == 255)).all()


def test_the_nominal_sun_is_within_two_degrees_of_real_metadata(data):
    paths = list(data.rglob("L[CO]0[89]*MTL.txt"))
    assert len(paths) >= 8
    for text in (path.read_text() for path in paths):
        day = date.fromisoformat(re.search(r"DATE_ACQUIRED = (\S+)", text)[1])
        latitude = np.mean([float(v) for v in re.findall(r"_LAT_PRODUCT = (\S+)", text)])
        stated = float(re.search(r"SUN_ELEVATION = (\S+)", text)[1])
        assert elevation_at_overpass(day, latitude) == pytest.approx(stated, abs=2)


def test_plain_geotiffs_map_to_roles(tmp_path):
    stack = np.array([1000, 3000, 30000], "u2")[:, None, None] * np.ones((3, 2, 2), "u2")
    path = geotiff(tmp_path / "stack.tif", stack)
    bands = {"red": "1,scale=1e-4", "nir": "2,scale=1e-4", "tir1": "3,scale=0.01,units=K"}
    expected = first(scene(red=[0.1], nir=[0.3], tir1=kelvin([300])), "lst")
    assert first(path, "lst", sensor="landsat-8", bands=bands) == pytest.approx(expected, abs=1e-3)
    with pytest.raises(InputError, match="wavelength of tir1.*--sensor"):
        first(path, "lst", bands=bands)
    with pytest.raises(InputError, match="--band"):
        first(path, "lst")


def test_mapped_counts_take_the_standard_gains_with_a_warning(tmp_path):
    geotiff(tmp_path / "hot.tif", np.full((2, 2), 25000, "u2"))
    with pytest.warns(TilestreamWarning, match="standard gains"):
        got = first(tmp_path, "bt_tir1", sensor="LANDSAT_8", bands={"tir1": "hot.tif"})
    assert got == pytest.approx(291.7, abs=0.05)


def test_a_sensor_is_a_file(tmp_path):
    (tmp_path / "s.toml").write_text('name = "mine"\nbands.tir1.wavelength = 11.0')
    radiance = scene("unknown", tir1=[9.57336])  # Planck's law at 11 um and 300 K
    assert first(radiance, "bt_tir1", sensor=tmp_path / "s.toml") == pytest.approx(300, abs=1e-3)


@pytest.mark.parametrize(
    ("pattern", "bands"),
    [
        ("landsat-flathead/lc8_fmask", {"red": "B4", "qa": "BQA", "tir1": "B10"}),
        ("landsat-c2-l2/LE07*", {"red": "SR_B3", "tir1": "ST_TRAD", "emissivity_tir1": "ST_EMIS"}),
    ],
)
def test_a_mapped_band_keeps_the_scenes_own_calibration(data, pattern, bands):
    (folder,) = data.glob(pattern)
    xr.testing.assert_equal(tilestream.compute(folder, bands=bands), tilestream.compute(folder))


def test_both_gains_of_etm_measure_the_same_temperature(data):
    folder = data / "landsat-flathead/le7_fmask"
    low, high = (tilestream.compute(folder, bands={"tir1": f"B6_VCID_{n}"}).lst for n in (1, 2))
    assert abs((high - low).median()) < 0.3 and (high != low).any()


def test_a_renamed_surface_temperature_is_still_refused(data, tmp_path):
    (path,) = data.scene("landsat-c2-l2/*008059*").glob("*ST_B10.TIF")
    (tmp_path / "thermal.tif").symlink_to(path)
    with pytest.raises(InputError, match="corrected already"):
        tilestream.compute(path.parent, bands={"tir1": tmp_path / "thermal.tif"})


def test_a_sensor_that_contradicts_the_metadata_is_refused(flathead):
    with pytest.raises(InputError, match="from landsat-8, not from landsat-5"):
        tilestream.info(flathead, sensor="landsat-5")


def test_without_an_mtl_an_absent_thermal_band_is_mentioned(tmp_path):
    counts = {band: count for band, count in COUNTS.items() if band != "B11"}
    with pytest.warns(TilestreamWarning, match="has no tir2"):
        first(download(tmp_path, None, counts=counts), "lst")


def test_saturation_survives_decoding_by_xarray(data, tmp_path):
    stored = tilestream.ingest(data / "landsat-flathead/lt5_fmask", tmp_path / "s.zarr")
    direct, decoded = (tilestream.compute(s) for s in (stored.location, stored.open()))
    np.testing.assert_array_equal(flagged(decoded, "saturated"), flagged(direct, "saturated"))
