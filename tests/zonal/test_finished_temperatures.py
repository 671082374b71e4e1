"""Finished temperatures are tabulated and exported in kelvin, straight from their files."""

import numpy as np
import pytest
import rasterio
from rasterio.transform import Affine

import tilestream

pytestmark = pytest.mark.filterwarnings("ignore:bands that state no scale")

ST_B10 = "LC08_L2SP_008059_20191201_20200825_02_T1_ST_B10.TIF"
APPEEARS = "MOD11A1.061_LST_Day_1km_doy2020001_aid0001.tif"
ST_KELVIN = 44000 * 0.00341802 + 149  # the USGS's gains


def write(path, count, **tags):
    path.parent.mkdir(exist_ok=True)
    transform = Affine(30, 0, 499980, 0, -30, 4500000)
    with rasterio.open(path, "w", "GTiff", 8, 8, 1, "EPSG:32618", transform, "uint16") as file:
        file.write(np.full((1, 8, 8), count, "u2"))
        file.update_tags(**tags)
    return path


@pytest.mark.parametrize(
    ("name", "count", "tags", "is_folder", "kelvin", "day"),
    [
        (ST_B10, 44000, {}, False, ST_KELVIN, "2019-12-01"),
        (ST_B10, 44000, {}, True, ST_KELVIN, "2019-12-01"),
        (APPEEARS, 15000, {}, False, 300, "2020-01-01"),
        (APPEEARS, 15000, {"scale_factor": "0.02", "units": "K"}, False, 300, "2020-01-01"),
    ],
)
def test_counts_come_out_in_kelvin(tmp_path, name, count, tags, is_folder, kelvin, day):
    path = write(tmp_path / "scene" / name, count, **tags)
    source = path.parent if is_folder else path
    table = tilestream.zone_statistics(source, write(tmp_path / "zones.tif", 1))
    assert list(table["mean"]) == pytest.approx([kelvin], abs=0.01)
    assert list(table["period"]) == [day]

    with rasterio.open(tilestream.export(source, tmp_path / "out.tif")) as file:
        assert file.read(1) * file.scales[0] + file.offsets[0] == pytest.approx(kelvin, abs=0.01)
        assert file.units == ("K",)


def test_a_scale_that_the_user_gives_stands(tmp_path):
    path = write(tmp_path / ST_B10, 3000)
    table = tilestream.zone_statistics(f"{path},scale=0.1", write(tmp_path / "zones.tif", 1))
    assert list(table["mean"]) == pytest.approx([300])
