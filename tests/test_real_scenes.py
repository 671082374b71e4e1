"""Every complete Landsat scene of the sample data, against the oracle and the USGS."""

import tarfile

import numpy as np
import pytest
import rasterio

import tilestream
from tests import oracle
from tests.scenes import VAPOUR, flagged

SCENES = """
    landsat-flathead/lc8_fmask landsat-flathead/le7_fmask landsat-flathead/lt5_fmask
    landsat-marburg-dem/LC08*MTL.txt landsat-marburg-dem/LE07*MTL.txt landsat5-para-dem
    landsat-c1-scenes/LC08* landsat-c1-scenes/LE07*.tar landsat-c1-scenes/LT05*.tar.gz
    landsat-c2-l1/LC08_L1GT* landsat-c2-l1/LC09*.tar landsat-c2-l1/LE07*.tar
    landsat-c2-l2/LC08*008059* landsat-c2-l2/LC08*001062* landsat-c2-l2/LE07* landsat-c2-l2/LT05*
"""
RESPONSES = {5: "Landsat-5/TM/band_6", 7: "Landsat-7/ETM+/band_6L", 8: "Landsat-8/OLI_TIRS/band_10"}
TOLERANCE = {"ndvi": 1e-5, "pv": 1e-5, "emissivity": 1e-5, "lst": 0.01}


def reference(path, scratch):
    if ".tar" in path.name:
        with tarfile.open(path) as archive:
            archive.extractall(scratch, filter="data")
        path = scratch
    return oracle.Landsat(next(path.rglob("*MTL.txt")) if path.is_dir() else path)


@pytest.mark.parametrize("pattern", SCENES.split())
def test_float32_agrees_with_the_oracle(data, tmp_path, pattern):
    path = data.scene(pattern)
    scene = reference(path, tmp_path)
    responses = {}
    if scene.level_2:
        responses[scene.satellite] = data / f"band-responses/{RESPONSES[scene.satellite]}"
    expected = scene.product(2.0, responses)
    product = tilestream.compute(path, settings=VAPOUR)
    steady = ~(np.abs(expected["ndvi"] - 0.2) < 1e-5)
    for name, tolerance in TOLERANCE.items():
        got = product[name].values
        np.testing.assert_allclose(got[steady], expected[name][steady], atol=tolerance, rtol=0)
        assert product["quality"].values[np.isnan(got)].all()
    assert np.isfinite(product["lst"]).any() == ("001062" not in pattern)


@pytest.mark.parametrize("pattern", ["LC08*008059*", "LE07*", "LT05*"])
def test_level_2_reproduces_the_usgs_temperature(data, pattern):
    (folder,) = data.glob(f"landsat-c2-l2/{pattern}")
    with rasterio.open(next(folder.glob("*ST_B*.TIF"))) as file:
        usgs = file.read(1, masked=True).astype("f8").filled(np.nan) * 0.00341802 + 149
    difference = tilestream.compute(folder)["lst"].values - usgs
    assert np.isfinite(difference).sum() > 1500
    assert abs(np.nanmedian(difference)) < 0.05


@pytest.mark.slow
def test_estimated_water_vapour_agrees_with_the_oracle(flathead, tmp_path):
    scene = reference(flathead, tmp_path)
    ti, tj = (np.where(scene.masked(), np.nan, scene.brightness(band)) for band in (10, 11))
    w, marginal = oracle.water_vapour(ti, tj, land=True)
    with pytest.warns(tilestream.TilestreamWarning, match="estimated from the thermal bands"):
        product = tilestream.compute(flathead, outputs="water_vapour,lst,quality")
    np.testing.assert_allclose(product["water_vapour"].values[~marginal], w[~marginal], atol=2e-3)
    lst = scene.product(w, {})["lst"]
    steady = ~marginal & ~(np.abs(scene.product(w, {})["ndvi"] - 0.2) < 1e-5)
    np.testing.assert_allclose(product["lst"].values[steady], lst[steady], atol=0.01, rtol=0)
    assert (flagged(product, "water_vapour_assumed") == (w == 2))[~marginal].all()


def test_one_thermal_band_assumes_water_vapour_and_says_so(data):
    with pytest.warns(tilestream.TilestreamWarning, match="2 g/cm2 is assumed"):
        product = tilestream.compute(data / "landsat-c2-l1/LC08_cube.tiff", outputs="lst,bt_tir1")
    assert product.attrs["tilestream"]["choices"]["method"] == "single_channel"
    assert (round(float(product.bt_tir1.min())), round(float(product.bt_tir1.max()))) == (290, 312)


@pytest.mark.slow
def test_scenes_without_an_mtl_use_standard_constants_and_warn(data):
    folders = sorted((data / "landsat8-newyork-2018").iterdir())
    assert len(folders) == 19
    for folder in folders:
        with pytest.warns(tilestream.TilestreamWarning, match="no MTL"):
            product = tilestream.compute(folder, outputs="ndvi,bt_tir1,lst", settings=VAPOUR)
        red, nir, tir = (
            rasterio.open(next(folder.glob(f"*_B{n}.TIF"))).read(1) for n in (4, 5, 10)
        )
        clear = np.isfinite(product["lst"].values)
        assert clear.sum() > 500
        index = oracle.ndvi(red * 2e-5 - 0.1, nir * 2e-5 - 0.1)
        bt = 1321.0789 / np.log(774.8853 / (tir * 3.342e-4 + 0.1) + 1)
        np.testing.assert_allclose(product["ndvi"].values[clear], index[clear], atol=1e-5)
        np.testing.assert_allclose(product["bt_tir1"].values[clear], bt[clear], atol=0.01)


def test_an_all_cloud_scene_says_that_it_is_empty(data, tmp_path):
    (folder,) = data.glob("landsat-c2-l2/*001062*")
    with pytest.warns(tilestream.TilestreamWarning, match="no pixel has a value in .*lst"):
        product = tilestream.run(folder, tmp_path / "out.zarr").open()
    assert flagged(product, "cloud").any()


def test_landsat_9_says_that_its_coefficients_are_borrowed(data):
    with pytest.warns(tilestream.TilestreamWarning, match="fitted for landsat-8, not landsat-9"):
        tilestream.compute(next(data.glob("landsat-c2-l1/LC09*")), settings=VAPOUR)
