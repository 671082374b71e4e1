import sys

import netCDF4
import numpy as np
import pytest

import tilestream
from tests.io.readers.granules import assert_ingest_changes_nothing, emissivity, n1, netcdf, values
from tests.scenes import flagged
from tilestream import InputError

SUBSET = np.s_[186:280, 183:283]  # where the export was cut from its product
DATASETS = {
    "11500_12500_NM_NADIR_TOA_MDS": "btemp_nadir_1200",
    "10400_11300_NM_NADIR_TOA_MDS": "btemp_nadir_1100",
    "01580_01640_NM_NADIR_TOA_MDS": "reflec_nadir_1600",
    "00855_00875_NM_NADIR_TOA_MDS": "reflec_nadir_0870",
    "00649_00669_NM_NADIR_TOA_MDS": "reflec_nadir_0670",
    "00545_00565_NM_NADIR_TOA_MDS": "reflec_nadir_0550",
    "11500_12500_NM_FWARD_TOA_MDS": "btemp_fward_1200",
    "10400_11300_NM_FWARD_TOA_MDS": "btemp_fward_1100",
    "NADIR_VIEW_CLOUD_MDS": "cloud_flags_nadir",
    "FWARD_VIEW_CLOUD_MDS": "cloud_flags_fward",
}


@pytest.fixture
def export(data):
    return next(data.glob("aatsr-slstr/ATS*.nc"))


@pytest.fixture
def landcover(data):
    return str(next(data.glob("landcover/MCD12C1*.tif")))


@pytest.fixture
def stored(export):
    with netCDF4.Dataset(export) as file:
        file.set_auto_maskandscale(False)
        return {name: variable[...] for name, variable in file.variables.items()}


def native(path, stored, skipped=(), **header):
    """The export's pixels and tie points, put back where they were in a product of 288 rows."""

    def ties(name, col, width, unit):
        cut = stored[name].astype("f8") * unit
        padding = (5, 0), (col, width - col - cut.shape[1])
        return np.pad(cut, padding, "reflect", reflect_type="odd").round()[:, ::-1].astype(">i4")

    def records(size, *fields):
        known = np.hstack([np.ascontiguousarray(field).view("u1") for field in fields])
        return np.pad(known, ((0, 0), (0, size - 20 - known.shape[1])))

    flags = [granule in skipped for granule in range(10)]
    place = records(626, ties("latitude", 8, 23, 1e6), ties("longitude", 8, 23, 1e6))
    datasets = {
        "GEOLOCATION_ADS": (place, flags),
        "NADIR_VIEW_SOLAR_ANGLES_ADS": (records(216, ties("sun_elev_nadir", 3, 11, 1e3)), flags),
    }
    for dataset, name in DATASETS.items():
        image = np.full((288, 512), 0 if "flags" in name else -2, ">i2")
        image[SUBSET] = stored[name]
        datasets[dataset] = image[~np.isin(np.arange(288) // 32, skipped), ::-1], [0] * 288
    return n1(path, datasets, **header)


def test_export_gives_kelvin_and_reflectance_under_the_sun(export, stored):
    bands, scene = values(export)
    assert (scene.sensor, scene.datetime) == ("aatsr", "2003-05-04T11:13:27Z")
    assert scene.wavelengths == {"tir1": 10.857, "tir2": 12.051}
    np.testing.assert_allclose(bands["tir2"], stored["btemp_nadir_1200"] / 100)
    # Pixel (0, 0) lies 0.55 of the way across its cell of tie points, and 0.828 down it.
    elevation = [0.172, 0.828] @ stored["sun_elev_nadir"][:2, :2] @ [0.45, 0.55]
    expected = stored["reflec_nadir_0670"][0, 0] / 1e4 / np.sin(np.radians(elevation))
    assert bands["red"][0, 0] == pytest.approx(expected, rel=1e-5)


def test_forward_view_is_no_data_under_its_own_cloud(export, stored):
    cloudy = (stored["cloud_flags_fward"] & 2) != 0
    expected = np.where(cloudy, np.nan, stored["btemp_fward_1100"] / 100)
    np.testing.assert_allclose(values(export)[0]["tir1_oblique"], expected)


def test_real_scene_gives_emissivity_on_its_swath(export, stored, landcover):
    product, words = emissivity(export, landcover), stored["cloud_flags_nadir"]
    cloudy = (words & 2) != 0
    np.testing.assert_array_equal(flagged(product, "cloud"), cloudy)
    assert flagged(product, "water")[(words & 1) == 0].all()
    assert flagged(product, "water")[words == 1].mean() < 0.1  # NDVI and the map find more
    np.testing.assert_array_equal(np.isnan(product.emissivity), cloudy)
    assert 0.93 < product.emissivity.min() < product.emissivity.max() < 1
    np.testing.assert_array_equal(product.lat, stored["lat"])
    np.testing.assert_array_equal(product.lon, stored["lon"])


def test_ingest_then_run_equals_a_direct_run(export, landcover, tmp_path):
    assert_ingest_changes_nothing(export, tmp_path, landcover=landcover)


@pytest.mark.parametrize("skipped", [(), (1, 2)])
def test_native_product_equals_its_export(export, stored, tmp_path, skipped):
    expected, _ = values(export)
    bands, scene = values(native(tmp_path / "a.N1", stored, skipped))
    assert {*bands} == {*expected} and np.isnan(bands["tir1"][:186]).all()
    for role in expected:
        np.testing.assert_allclose(bands[role][SUBSET], expected[role], rtol=1e-5, err_msg=role)
    swath = scene.bands["tir1"].grid
    np.testing.assert_allclose(swath.lat[SUBSET], stored["lat"], atol=1e-5)
    np.testing.assert_allclose(swath.lon[SUBSET], stored["lon"], atol=1e-5)


def test_native_product_runs(export, stored, landcover, tmp_path):
    product = emissivity(native(tmp_path / "a.N1", stored), landcover)
    expected = emissivity(export, landcover)
    np.testing.assert_allclose(product.emissivity[SUBSET], expected.emissivity, atol=2e-4)


def test_exception_codes_and_darkness_are_no_data(stored, tmp_path):
    stored["reflec_nadir_0670"][90, 0] = stored["btemp_nadir_1100"][90, 1] = -5
    stored["sun_elev_nadir"][:2] = -10
    bands, _ = values(native(tmp_path / "a.N1", stored))
    red, tir1 = bands["red"][SUBSET], bands["tir1"][SUBSET]
    assert np.isnan([red[90, 0], tir1[90, 1], *red[0]]).all()
    assert np.isfinite([red[90, 1], tir1[90, 0], *tir1[0]]).all()


def test_night_is_refused_where_reflectance_is_needed(stored, tmp_path):
    stored["sun_elev_nadir"][:] = -30
    with pytest.raises(InputError, match="at night"):
        emissivity(native(tmp_path / "a.N1", stored))
    assert "tir1" in tilestream.info(tmp_path / "a.N1")["bands"]


def test_damaged_and_foreign_files_are_named(export, stored, tmp_path):
    (tmp_path / "cut.nc").write_bytes(export.read_bytes()[:400_000])
    (tmp_path / "cut.N1").write_bytes(native(tmp_path / "a.N1", stored).read_bytes()[:-100])
    (tmp_path / "text.N1").write_text("<html>Sign in</html>")
    native(tmp_path / "meris.N1", stored, product="MER_RR__1P")
    netcdf(tmp_path / "other.nc", {"rain": (np.zeros((2, 3)), {})})
    for name, why in {
        "cut.nc": "damaged or incomplete",
        "cut.N1": r"has \d+ of \d+ bytes",
        "text.N1": "no main product header",
        "meris.N1": "is MER_RR__1P",
        "other.nc": "export of AATSR or SLSTR",
    }.items():
        with pytest.raises(InputError, match=f"{name}.*{why}"):
            tilestream.info(tmp_path / name)


def test_a_missing_library_names_its_extra(export, stored, tmp_path, monkeypatch):
    for module, extra, path in (
        ("epr", "envisat", native(tmp_path / "a.N1", stored)),
        ("netCDF4", "netcdf", export),
    ):
        monkeypatch.setitem(sys.modules, module, None)
        with pytest.raises(InputError, match=rf"pip install 'tilestream\[{extra}\]'"):
            tilestream.info(path)
