import numpy as np

import tilestream
from tests.mosaics.made import UTM, field
from tests.scenes import geotiff, recipe

ALIASED = """
inputs.cover_map.alias = "cover"
expressions.total = "field + cover_map"
"""


def test_each_scene_reads_its_own_days_raster_under_an_alias(tmp_path):
    ones = np.ones((8, 8), "f4")
    scenes = []
    for day in (1, 2):
        geotiff(tmp_path / f"0{day}.tif", 10 * day * ones)
        scenes.append(field(tmp_path / f"{day}.zarr", ones, f"2020-06-0{day}T10:00:00Z"))
    mosaic = tilestream.mosaic(
        scenes,
        tmp_path / "mosaic.zarr",
        recipe=recipe(tmp_path, ["total"], ALIASED),
        settings={"cover": f"{tmp_path}/{{DD}}.tif"},
        period="day",
        bounds=(400000, 5599760, 400240, 5600000),
        **UTM,
    )
    np.testing.assert_array_equal(mosaic.open()["total_mean"], [11 * ones, 21 * ones])
