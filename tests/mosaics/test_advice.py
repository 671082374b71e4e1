"""The advice in the commonest messages of `mosaic` and `export` works when it is followed."""

import re

import pytest

import tilestream
from tests.mosaics.test_undated import NEW, tile
from tilestream import InputError


def advised(pattern, function, *arguments, **options):
    """Return what the message of a refused call gives for the group in `pattern`."""
    with pytest.raises(InputError, match=pattern) as refusal:
        function(*arguments, **options)
    return re.search(pattern, str(refusal.value))[1]


def test_the_sensor_that_is_suggested_gives_numbered_bands_their_roles(tmp_path):
    scene = tile(tmp_path / "a.tif", SR_B4=0.05, SR_B5=0.4)
    options = NEW | {"sensor": None}
    sensor = advised(r"--sensor (\S+)$", tilestream.mosaic, [scene], tmp_path / "m.zarr", **options)
    tilestream.mosaic([scene], tmp_path / "m.zarr", **options | {"sensor": sensor})


def test_the_period_that_is_suggested_can_be_exported(tmp_path):
    scenes = [tile(tmp_path / f"{n}.tif", tags={"datetime": f"2020-0{n}-01"}) for n in (6, 7)]
    mosaic = tmp_path / "m.zarr"
    tilestream.mosaic(scenes, mosaic, period="month", **NEW)
    period = advised(r"--period (\S+)", tilestream.export, mosaic, tmp_path / "m.tif")
    tilestream.export(mosaic, tmp_path / "m.tif", period=period)


def test_a_rebuild_by_month_works_once_the_undated_scene_is_removed(tmp_path):
    scenes = [tile(tmp_path / "a.tif", tags={"datetime": "2020-06-05"}), tile(tmp_path / "b.tif")]
    mosaic = tmp_path / "m.zarr"
    tilestream.mosaic(scenes, mosaic, **NEW)
    name = advised(r"--remove: (\S+)", tilestream.mosaic, [], mosaic, rebuild=True, period="month")
    tilestream.mosaic([], mosaic, remove=[name])
    tilestream.mosaic([], mosaic, rebuild=True, period="month")
    assert tilestream.info(mosaic)["periods"] == ["2020-06-01"]
