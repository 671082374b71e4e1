"""The daemon with a zipped scene, and with a glob of tiles as a setting."""

import shutil

import numpy as np
import pytest
import rasterio
import xarray as xr
from rasterio.transform import Affine

import tilestream
from tests.server.daemons import Daemon, configure


@pytest.mark.slow
def test_a_zipped_scene_is_taken_with_a_glob_of_tiles(tmp_path, flathead):
    for folder in ("incoming", "vapour"):
        (tmp_path / folder).mkdir()
    shutil.make_archive(tmp_path / "incoming/scene", "zip", flathead)
    for west in (-118, -114):
        place = {"crs": "EPSG:4326", "transform": Affine(1, 0, west, 0, -1, 50)}
        path = tmp_path / f"vapour/w{-west}.tif"
        with rasterio.open(path, "w", "GTiff", 4, 4, 1, dtype="float32", **place) as file:
            file.write(np.full((1, 4, 4), 2, "f4"))
    settings = {"water_vapour": f"{tmp_path}/vapour/*.tif,units=g/cm2"}
    with Daemon(configure(tmp_path, {"mosaic": None, "set": settings})) as daemon:
        assert daemon.reach(done=1)[0]["failures"] == 0
    right = tilestream.compute(flathead, outputs="lst", settings={"water_vapour": 2})
    made = xr.open_zarr(tmp_path / "products/scene.zarr")
    np.testing.assert_allclose(made["lst"], right["lst"], atol=0.02)
