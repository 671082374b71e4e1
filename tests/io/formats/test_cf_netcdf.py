"""netCDF files as scenes and as rasters, and the coordinates that they come with."""

import re
from contextlib import ExitStack

import h5py
import numpy as np
import pytest
import rasterio
import rioxarray
import xarray as xr

import tilestream
from tilestream import InputError
from tilestream.io.readers.rasters.open_raster import open_raster
from tilestream.io.storage.allowed_roots import OutsideError, confined
from tilestream.io.writers.xarray_dataset import group_of

pytestmark = pytest.mark.filterwarnings("ignore:numpy.ndarray size changed")
PLACE = {"lat": [4.0, 3.0], "lon": [10.0, 11.0, 12.0]}


def read(source):
    """A raster's unpacked values, and the latitudes of its rows."""
    with ExitStack() as stack:
        band = open_raster("input", source, stack)
        counts = np.empty(band.grid.shape, band.raster.dtype)
        band.raster.read(band.grid.window, counts)
    values = np.where(np.isin(counts, band.nodata), np.nan, counts * band.scale + band.offset)
    *_, step, top = band.grid.transform
    return values, top + step * (np.arange(len(values)) + 0.5)


@pytest.mark.parametrize(
    ("name", "variable"),
    [
        ("ERA5_2020-01-01_tcw.nc", "tcw"),
        ("ERA-5_2018_03_27_T13_00_00.nc", "t"),
        ("old-cds-expver/era5.nc", "t2m"),
        ("new-cds-t2m/data_stream-oper_stepType-instant.nc", "t2m"),
        ("pr_wtr.eatm.2018.test.nc", "pr_wtr"),
        ("merra-like.nc4", "T2M"),
    ],
)
@pytest.mark.filterwarnings("ignore:Unlimited dimension")  # xarray's, when it drops one
def test_a_real_reanalysis_is_read_once_the_advice_is_followed(data, tmp_path, name, variable):
    path = data / "reanalysis" / name
    with pytest.raises(InputError, match="steps along") as refusal:
        read(f"{path}/{variable}")
    selection = dict.fromkeys(re.findall(r"(\w+)=0", str(refusal.value)), 0)
    with xr.open_dataset(path) as whole:
        step = whole.isel(selection).load()
    if ".drop_encoding()" in str(refusal.value):
        step = step.drop_encoding()
    step.to_netcdf(tmp_path / "step.nc")

    values, latitudes = read(f"{tmp_path}/step.nc/{variable}")
    expected = step[variable].squeeze()
    np.testing.assert_allclose(values, expected, rtol=1e-6)
    np.testing.assert_allclose(latitudes, expected[expected.dims[0]], atol=1e-4)


def test_a_variable_is_named_in_a_setting(tmp_path):
    arrays = {"red": 0.1, "nir": 0.3, "tcwv": 25.0}
    scene = xr.Dataset({k: (("lat", "lon"), np.full((2, 3), v)) for k, v in arrays.items()}, PLACE)
    scene.tcwv.attrs["units"] = "kg m**-2"
    scene.to_netcdf(tmp_path / "a.nc")
    settings = {"water_vapour": f"{tmp_path}/a.nc/tcwv"}
    result = tilestream.compute(tmp_path / "a.nc", outputs="water_vapour", settings=settings)
    np.testing.assert_allclose(result.water_vapour, 2.5, atol=1e-3)
    with pytest.raises(InputError, match="name one array of .*red, nir, tcwv"):
        read(f"{tmp_path}/a.nc/tcw")


def test_a_file_laid_out_as_appeears_does_is_a_scene(tmp_path):
    counts = np.array([[[0, 15000, 40000 - 65536]] * 2], "i2")
    attrs = {"scale_factor": 0.02, "_FillValue": np.int16(0), "_Unsigned": "true", "units": "K"}
    time = ("time", [7305], {"units": "days since 2000-01-01 00:00:00.0 UTC", "calendar": "julian"})
    scene = xr.Dataset({"LST_Day_1km": (("time", "lat", "lon"), counts, attrs)}, PLACE)
    path = tmp_path / "MOD11A1.061_1km_aid0001.nc"
    scene.assign_coords(time=time).to_netcdf(path, format="NETCDF3_CLASSIC")
    np.testing.assert_allclose(read(path)[0][0], [np.nan, 300, 800])
    about = tilestream.info(path)
    assert about["datetime"] == "2020-01-01T00:00:00Z"
    assert "lst" in about["bands"]


@pytest.mark.parametrize(
    ("value", "units", "expected"),
    [
        (1910958.0, "hours since 1800-01-01 00:00:0.0", "2018-01-01T06:00:00Z"),
        (90, "minutes since 2015-01-01T00:30:00+02:00", "2015-01-01T00:00:00Z"),
        (1, "months since 2015-01-01", None),
        (np.nan, "days since 2015-01-01", None),
    ],
)
def test_the_time_is_that_of_the_coordinate(value, units, expected):
    scene = xr.Dataset(coords={"time": ("time", [value], {"units": units})})
    assert group_of(scene).scene("a").datetime == expected


def test_the_attribute_nodata_is_no_data():
    array = xr.DataArray([[7, 1, 2]] * 2, PLACE, attrs={"nodata": 7})
    np.testing.assert_array_equal(read(array)[0][0], [np.nan, 1, 2])


def test_gaussian_latitudes_are_placed_rightly():
    lat = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(94)[0]))[::-1]  # NCEP's T62
    field = xr.DataArray(np.outer(lat, [1, 1, 1]), {**PLACE, "lat": lat})
    values, latitudes = read(field)
    np.testing.assert_allclose(values[:, 0], latitudes, atol=1e-4)


@pytest.mark.parametrize("kind", ["link", "storage", "virtual"])
def test_a_file_that_takes_from_another_is_refused_within_roots(tmp_path, kind):
    path = tmp_path / "a.nc"
    xr.DataArray(np.ones((2, 3)), PLACE, name="a").to_netcdf(path)
    with confined([tmp_path]):
        assert (read(path)[0] == 1).all()
    other = str(tmp_path / "other.h5")
    with h5py.File(path, "r+") as file:
        if kind == "link":
            file["b"] = h5py.ExternalLink(other, "b")
        elif kind == "storage":
            file.create_dataset("b", (2, 3), "f4", external=[(other, 0, 24)])
        else:
            layout = h5py.VirtualLayout((2, 3), "f4")
            layout[...] = h5py.VirtualSource(other, "b", (2, 3))
            file.create_virtual_dataset("b", layout)
    with confined([tmp_path]), pytest.raises(OutsideError, match="takes b from another file"):
        read(path)


@pytest.mark.filterwarnings("ignore:Scales differ")
def test_a_stack_from_rioxarray_has_the_names_and_scales_of_its_bands(tmp_path):
    place = {"crs": "EPSG:32618", "transform": rasterio.Affine(30, 0, 500000, 0, -30, 4500000)}
    with rasterio.open(tmp_path / "a.tif", "w", "GTiff", 3, 2, 2, dtype="uint16", **place) as file:
        file.write(np.ones((2, 2, 3), "u2"))
        file.descriptions = "red", "nir"
        file.scales = 1e-4, 2e-4
    with rioxarray.open_rasterio(tmp_path / "a.tif") as stack:
        bands = tilestream.info(stack)["bands"]
    assert (bands["red"]["scale"], bands["nir"]["scale"]) == (1e-4, 2e-4)
    assert bands["nir"]["transform"] == [30, 0, 500000, 0, -30, 4500000]
