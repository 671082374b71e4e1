"""AT_1_RBT products, built in the layout that ESA's toolbox reads. No real one was available."""

import shutil

import numpy as np
import pytest

import tilestream
from tests.io.readers.granules import netcdf, values
from tests.scenes import flagged
from tilestream import InputError
from tilestream.io.readers.slstr.reader import reader

NAME = (
    "{}_AT_1_RBT____20021129T235200_20021130T013735_20210315T024827_6334_011_359______DSI_R_NT_004"
)
ROWS, COLS = np.mgrid[:20, :40]
ZENITH = 50 + 0.1 * COLS + 0.2 * ROWS


def product(folder, platform="ENV", name=None, direction=1, red_irradiance=1580.0):
    """20 x 40 km of land, with a cloud and a fault. `direction` is the sign of x along a row."""
    path = folder / f"{name or NAME.format(platform)}.SEN3"
    path.mkdir()

    def write(stem, **variables):
        netcdf(path / f"{stem}.nc", variables, start_time="2002-11-29T23:52:00.000000Z")

    write("geodetic_in", latitude_in=(40 - 0.009 * ROWS, {}), longitude_in=(0.0117 * COLS, {}))
    write("cartesian_in", x_in=(direction * 1e3 * (COLS - 20), {}), y_in=(1003.0 * ROWS, {}))
    for view, colder in (("in", 0), ("io", 200)):
        words = np.full(ROWS.shape, 1032, "u2")
        words[3, 20] |= 1 << 14
        write(f"flags_{view}", **{f"confidence_{view}": (words, {})})
        for channel, counts in (("S8", 30000), ("S9", 29800)):
            about = {"scale_factor": 0.01, "units": "K", "_FillValue": -32768}
            stem = f"{channel}_BT_{view}"
            write(stem, **{stem: (np.full(ROWS.shape, counts - colder, "i2"), about)})

    faults = np.zeros(ROWS.shape, "u1")
    faults[10, 30] = 16
    sunlight = {"S1": 1900.0, "S2": red_irradiance, "S3": 980.0, "S5": 255.0}
    for channel, irradiance in sunlight.items():
        about = {"scale_factor": 0.01, "units": "mW.m-2.sr-1.nm-1", "_FillValue": -32768}
        stem = f"{channel}_radiance_in"
        radiance = np.full(ROWS.shape, 4000, "i2"), about
        write(stem, **{stem: radiance, f"{channel}_exception_in": (faults, {})})
        stated = {f"{channel}_solar_irradiance_in": (np.array([irradiance]), {})}
        write(f"{channel}_quality_in", **stated)

    # The last row of tie points and the outer columns of angles are fill, and do not say so.
    rows, cols = np.mgrid[:49:16, -32:65:16]
    x = np.where(rows < 48, direction * 1e3 * (cols - 20), -1e9)
    write("cartesian_tx", x_tx=(x, {}), y_tx=(np.where(rows < 48, 1003.0 * rows, -1e9), {}))
    zenith = np.where((cols > -32) & (cols < 64), 50 + 0.1 * cols + 0.2 * rows, 9.96921e36)
    write("geometry_tn", solar_zenith_tn=(zenith, {}))
    vapour = np.full((1, *rows.shape), 20.0), {"units": "kg m-2"}
    write("met_tx", total_column_water_vapour_tx=vapour)
    return path


@pytest.mark.parametrize(("platform", "sensor"), [("ENV", "aatsr"), ("ER2", "atsr-2")])
@pytest.mark.parametrize("direction", [1, -1])
def test_bands_are_those_of_the_platforms_own_sensor(tmp_path, platform, sensor, direction):
    bands, scene = values(product(tmp_path, platform, direction=direction))
    assert (scene.sensor, scene.id, scene.warnings) == (sensor, NAME.format(platform), ())
    red = np.pi * 40 / 1580 / np.cos(np.radians(ZENITH))
    red[10, 30] = np.nan
    np.testing.assert_allclose(bands["red"], red, rtol=1e-5)
    np.testing.assert_allclose(bands["tir1"], 300)
    np.testing.assert_allclose(bands["tir2_oblique"][0], 296)


def test_a_zipped_product_is_its_folder(tmp_path):
    folder = product(tmp_path)
    archive = shutil.make_archive(tmp_path / "a", "zip", tmp_path, folder.name)
    np.testing.assert_equal(values(archive)[0], values(folder)[0])


@pytest.mark.slow
def test_a_bare_run_takes_aatsrs_split_window(tmp_path):
    result = tilestream.compute(product(tmp_path))
    pv = (((1580 - 980) / (1580 + 980) - 0.2) / 0.3) ** 2
    e11 = 0.970 + 0.017 * pv
    e12 = 0.977 + 0.012 * pv
    surface = (39.7 + 0.97 * 2) * (1 - (e11 + e12) / 2) + (-124 + 14.8 * 2) * (e11 - e12)
    assert result.lst[0, 0] == pytest.approx(
        300 - 0.172 + 1.016 * 2 + 0.299 * 4 + surface, abs=0.01
    )
    assert np.argwhere(flagged(result, "cloud")).tolist() == [[3, 20]]


def test_atsr_1_and_a_nameless_product_are_not_taken_for_slstr(tmp_path):
    with pytest.raises(InputError, match="is from ATSR-1"):
        tilestream.info(product(tmp_path, "ER1"))
    with pytest.raises(InputError, match="before SLSTR flew"):
        tilestream.info(product(tmp_path, name="mine"))


def test_an_export_is_not_taken_for_slstr(tmp_path):
    variables = {
        "lat": (40 - 0.009 * ROWS, {}),
        "lon": (0.0117 * COLS, {}),
        "S8_BT_in": (np.full(ROWS.shape, 300, "f4"), {"units": "K"}),
    }
    about = {"product_type": "ENV_AT_1_RBT", "start_date": "29-NOV-2002 23:52:00.000000"}
    _, scene = values(netcdf(tmp_path / "subset.nc", variables, **about))
    assert (scene.sensor, scene.wavelengths) == ("aatsr", {"tir1": 10.857})


def test_what_is_missing_or_implausible_is_named(tmp_path):
    path = product(tmp_path, red_irradiance=1.58)
    (path / "S3_quality_in.nc").unlink()
    (path / "met_tx.nc").unlink()
    about = tilestream.info(path)
    assert "is not near 1526" in about["unusable"]["red"]
    assert "S3_quality_in.nc" in about["unusable"]["nir"]
    assert "met_tx.nc is missing" in about["warnings"][0]


def test_versions_sort_by_creation():
    assert reader.version_of(NAME.format("ENV")) == (
        "ENV_AT_1_RBT____20021129T235200",
        "20210315T024827",
    )
