"""Plain GeoTIFFs in mosaics: without dates, and with files for bands."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from rasterio.transform import Affine

import tilestream
from tilestream import InputError

NEW = {"sensor": "landsat-8", "outputs": "ndvi", "crs": "EPSG:32618", "resolution": 30}


def tile(path, column=0, tags=None, **bands):
    bands = bands or {"red": 0.05, "nir": 0.4}
    path = Path(path)
    path.parent.mkdir(exist_ok=True)
    transform = Affine(30, 0, 499980 + 240 * column, 0, -30, 4500000)
    with rasterio.open(
        path, "w", "GTiff", 8, 8, len(bands), "EPSG:32618", transform, "float32"
    ) as file:
        file.write(np.stack([np.full((8, 8), value, "f4") for value in bands.values()]))
        file.descriptions = list(bands)
        file.update_tags(**(tags or {}))
    return str(path)


def opened(path="m.zarr"):
    return xr.open_zarr(path, consolidated=False)


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.slow
def test_tiles_without_dates_are_mosaicked_and_no_date_is_shown():
    tilestream.mosaic([tile("a/tile.tif"), tile("b/tile.tif", 1)], "m.zarr", **NEW)
    assert opened().ndvi_mean.values == pytest.approx(np.full((1, 8, 16), 7 / 9), abs=1e-3)
    assert opened().time.dtype.kind == "i"

    description = tilestream.info("m.zarr")
    assert description["periods"] == [None]
    assert [scene["datetime"] for scene in description["scenes"]] == [None, None]
    item = json.loads(Path("m.zarr/catalog/stac.json").read_text())
    assert not re.search(r"\d{4}-\d\d-\d\dT", json.dumps(item))

    tilestream.export("m.zarr", "m.tif")
    with rasterio.open("m.tif") as file:
        assert "period" not in file.tags()
    table = tilestream.zone_statistics("m.zarr", tile("zones.tif", zone=1))
    assert list(table["period"]) == [""]
    for change in ({"period": "month"}, {"reduce": "latest"}, {"start": "2020"}):
        with pytest.raises(InputError, match=r"without a date.*--remove: tile\.tif"):
            tilestream.mosaic([], "m.zarr", rebuild=True, **change)


def test_a_mosaic_has_a_date_only_while_all_its_scenes_have():
    tilestream.mosaic([tile("a.tif", tags={"datetime": "2020-06-01"})], "m.zarr", **NEW)
    tilestream.mosaic([tile("b.tif")], "m.zarr")
    assert opened().time.dtype.kind == "i"
    tilestream.mosaic([], "m.zarr", remove=["b.tif"])
    assert opened().time.values[0] == np.datetime64("2020-06-01")


@pytest.mark.filterwarnings("ignore:.*by its name")
@pytest.mark.parametrize("need", [{"period": "day"}, {"reduce": "latest"}, {"start": "2020-06-01"}])
def test_what_needs_a_date_refuses_with_advice_that_works(need):
    with pytest.raises(InputError, match=r"no datetime.*scene_2020-06-01\.tif.*`datetime`"):
        tilestream.mosaic([tile("scene.tif")], "m.zarr", **NEW, **need)
    dated = [tile("scene_2020-06-01.tif"), tile("b.tif", 1, {"datetime": "2020-06-01"})]
    tilestream.mosaic(dated, "m.zarr", **NEW, **need)
    assert list(opened().time.values) == [np.datetime64("2020-06-01")]


def test_a_file_for_a_band_is_found_again_from_another_folder(tmp_path, monkeypatch):
    scene = tmp_path / tile("scenes/a.tif", red=0.05)
    tilestream.mosaic([scene], "m.zarr", bands={"nir": tile("n.tif", nir=0.4)}, **NEW)
    tile("elsewhere/n.tif", nir=0.1)
    monkeypatch.chdir("elsewhere")
    tilestream.mosaic([scene], "../m.zarr")
    assert float(opened("../m.zarr").ndvi_mean.mean()) == pytest.approx(7 / 9, abs=1e-3)


def test_a_file_beside_the_scene_comes_before_one_in_the_current_folder():
    tile("scenes/n.tif", nir=0.4)
    bands = {"nir": tile("n.tif", nir=0.1)}
    tilestream.mosaic([tile("scenes/a.tif", red=0.05)], "m.zarr", bands=bands, **NEW)
    assert float(opened().ndvi_mean.mean()) == pytest.approx(7 / 9, abs=1e-3)
