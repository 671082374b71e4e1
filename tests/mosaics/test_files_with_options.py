"""A setting such as `w.tif,scale=2` names the same file from whichever folder an update runs."""

import numpy as np
import pytest

import tilestream
from tests.mosaics.made import UTM, catalog, field
from tests.scenes import files, geotiff, recipe
from tilestream.mosaics import request

ONES = np.ones((8, 8), "f4")
ALIASED = """
mask = []
inputs.cover_map.alias = "cover"
expressions.total = "field + cover_map"
"""
RELATIVE = "../maps/cover.tif,scale=2"


@pytest.fixture
def scenes(tmp_path):
    return [field(tmp_path / f"{day}.zarr", ONES, f"2020-06-0{day}T10:00:00Z") for day in (1, 2)]


@pytest.fixture
def options(tmp_path, monkeypatch):
    """Those of a call in here/work. From there/work, its setting would name another raster."""
    for name, value in (("here", 10), ("there", 100)):
        (tmp_path / name / "maps").mkdir(parents=True)
        (tmp_path / name / "work").mkdir()
        geotiff(tmp_path / name / "maps/cover.tif", value * ONES)
    monkeypatch.chdir(tmp_path / "here/work")
    return UTM | {
        "recipe": recipe(tmp_path, ["total"], ALIASED),
        "settings": {"cover": RELATIVE},
        "period": "day",
        "bounds": (400000, 5599760, 400240, 5600000),
    }


@pytest.fixture
def legacy(scenes, options, out, monkeypatch):
    """A mosaic of the first scene that has the setting recorded as it was written."""
    with monkeypatch.context() as patch:
        patch.setattr(request, "_portable_file", str)
        tilestream.mosaic(scenes[0], out, **options)
    assert recorded_setting(out) == RELATIVE
    return out


def recorded_setting(mosaic):
    return catalog(mosaic)["design"]["settings"]["cover"]


def assert_both_days_read_here(mosaic):
    np.testing.assert_array_equal(mosaic.open()["total_mean"], [21 * ONES, 21 * ONES])
    assert mosaic.warnings == ()


def test_an_update_from_another_folder_reads_the_same_file(
    scenes, options, out, tmp_path, monkeypatch
):
    tilestream.mosaic(scenes[0], out, **options)
    assert tilestream.mosaic(scenes[0], out, **options).up_to_date
    monkeypatch.chdir(tmp_path / "there/work")
    assert_both_days_read_here(tilestream.mosaic(scenes[1], out))
    with pytest.raises(tilestream.InputError, match="was made with the settings cover=.*here/maps"):
        tilestream.mosaic(scenes, out, **options)


def test_a_mosaic_with_the_relative_path_accepts_the_same_call(scenes, options, legacy):
    before = files(legacy)
    again = tilestream.mosaic(scenes[0], legacy, **options)
    assert again.up_to_date and again.warnings == ()
    assert files(legacy) == before
    assert_both_days_read_here(tilestream.mosaic(scenes, legacy, **options))


def test_its_observations_are_not_stale_in_a_rebuild(options, legacy, scenes):
    scenes[0].rename(scenes[0].with_name("gone.zarr"))
    assert tilestream.mosaic([], legacy, rebuild=True, **options).warnings == ()


def test_a_rebuild_can_give_it_the_absolute_path(scenes, legacy, tmp_path, monkeypatch):
    absolute = f"{tmp_path}/here/maps/cover.tif,scale=2"
    tilestream.mosaic([], legacy, rebuild=True, settings={"cover": absolute})
    assert recorded_setting(legacy) == absolute
    monkeypatch.chdir(tmp_path / "there/work")
    assert_both_days_read_here(tilestream.mosaic(scenes, legacy))
