"""What the real AATSR, SLSTR and MODIS samples confirm, against their own libraries."""

import numpy as np
import pytest
from pyhdf.SD import SD

import tilestream
from tests.io.readers.granules import values
from tests.io.readers.modis_files import BANDS
from tilestream.model.quality import load_layout
from tilestream.model.sensor import load_sensor


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:water_vapour is not given")
@pytest.mark.parametrize("pattern", ["ATS*.nc", "S3A*.nc"])
def test_a_bare_run_takes_sen4lsts_emissivities(data, pattern):
    product = tilestream.compute(next(data.glob(f"aatsr-slstr/{pattern}")))
    pv = np.clip((product.ndvi.values - 0.2) / 0.3, 0, 1) ** 2
    expected = (0.970 + 0.977) / 2 * (1 - pv) + (0.987 + 0.989) / 2 * pv
    np.testing.assert_allclose(product.emissivity, expected, atol=1e-5)
    assert np.isfinite(product.lst).mean() > 0.3
    assert 285 < product.lst.median() < 325


@pytest.mark.slow
def test_daily_reflectance_equals_its_layers(data):
    path = next(data.glob("modis-daily/MOD09GA*.hdf"))
    bands, scene = values(path)
    file = SD(str(path))
    assert (scene.id, scene.unusable) == ("MOD09G.A2008296.h14v17", {})
    for number, role in enumerate(BANDS, 1):
        counts = file.select(f"sur_refl_b0{number}_1")[:]
        expected = np.where((counts >= -100) & (counts <= 16000), counts / 1e4, np.nan)
        np.testing.assert_allclose(bands[role], expected, err_msg=role)
    assert np.isfinite(bands["red"]).sum() == 14643

    assert "14     Salt Pan" in file.select("state_1km_1").attributes()["QA index"]
    fields = load_layout(scene.bands["qa"].flag_scheme).fields
    assert fields["salt_pan"].first == fields["brdf_corrected"].first == 14


def test_a_swath_has_its_own_layout_of_quality(data):
    path = next(data.glob("modis/MOD11_L2*.hdf"))
    bands, scene = values(path)
    fields = load_layout(scene.bands["qc"].flag_scheme).fields
    assert "lst_error" not in fields
    words = bands["qc"].astype("u2")
    mandatory = (words >> fields["mandatory"].first) & 3
    np.testing.assert_array_equal(mandatory < 2, np.isfinite(bands["lst"]))


def test_asters_band_14_is_at_the_mean_of_its_response(data):
    nm, response = np.loadtxt(data / "band-responses/Terra/ASTER/band_14", unpack=True)
    mean = np.trapezoid(nm * response, nm) / np.trapezoid(response, nm) / 1000
    assert load_sensor("aster").bands["tir5"].wavelength == pytest.approx(mean, abs=5e-4)
