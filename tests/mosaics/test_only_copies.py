"""Once a scene is deleted, its observation is all there is of it, and is never lost in silence."""

import shutil

import numpy as np
import pytest
import xarray as xr

import tilestream
from tests.mosaics.made import CITY, UTM, dated, field, plain, product, read
from tests.scenes import files, image, store
from tilestream import InputError, TilestreamWarning

ON_GRID = {"west": 399990, "north": 5600010}
ONES = np.ones((6, 8), "f4")


def dataset(value, when="2020-06-01", west=399990, **attrs):
    band = image(value * ONES, west=west, north=5600010)
    return xr.Dataset({"field": band}, attrs={"sensor": "landsat-8", "datetime": when, **attrs})


def reuse(path, *arguments, **attrs):
    shutil.rmtree(path, ignore_errors=True)
    return store(dataset(*arguments, **attrs), path)


def test_a_path_with_a_scene_of_another_time_replaces_the_first_with_a_warning(tmp_path, out):
    plain(reuse(tmp_path / "s.zarr", 1), out, **UTM)
    with pytest.warns(TilestreamWarning, match="replaces the scene of 2020-06-01 00:00"):
        tilestream.mosaic(reuse(tmp_path / "s.zarr", 5, "2020-07-20"), out)
    assert (read(out).field_mean == 5).all()


def test_a_path_with_a_scene_of_another_id_joins_once_the_first_is_removed(tmp_path, out):
    plain(reuse(tmp_path / "s.zarr", 1, id="first"), out, **UTM)
    second = reuse(tmp_path / "s.zarr", 5, id="second")
    with pytest.raises(InputError, match="from another path, or .* --remove first"):
        tilestream.mosaic(second, out)
    tilestream.mosaic(second, out, remove="first")
    assert (read(out).field_mean == 5).all()


CHANGES = {
    "hollow": lambda path: shutil.rmtree(path / "field/c"),
    "other time": lambda path: reuse(path, 9, "2020-07-20"),
    "other id": lambda path: reuse(path, 9, id="other"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_rebuild_keeps_the_observation_of_a_source_that_has_changed(tmp_path, out, change):
    plain([reuse(tmp_path / "a.zarr", 3), reuse(tmp_path / "b.zarr", 1)], out, **UTM)
    CHANGES[change](tmp_path / "a.zarr")
    with pytest.warns(TilestreamWarning, match="observations of a are kept as they were made"):
        tilestream.mosaic([], out, rebuild=True, resampling="nearest")
    assert (read(out).field_mean == 2).all()


def test_a_kept_observation_is_renewed_by_giving_its_scene_with_rebuild(tmp_path, out):
    plain(field(tmp_path / "a", ONES, **ON_GRID), out, expressions={"scaled": "field"}, **UTM)
    tilestream.mosaic(field(tmp_path / "b", 3 * ONES, **ON_GRID), out)
    (tmp_path / "away").mkdir()
    moved = (tmp_path / "a").rename(tmp_path / "away/a")
    with pytest.warns(TilestreamWarning, match="give those scenes with --rebuild"):
        tilestream.mosaic([], out, rebuild=True, expressions={"scaled": "10 * field"})
    assert (read(out).scaled_mean == (1 + 30) / 2).all()
    assert "--rebuild" not in " ".join(tilestream.mosaic(moved, out, rebuild=True).warnings)
    assert (read(out).scaled_mean == 20).all()


def test_a_dataset_on_other_ground_does_not_replace_one_of_its_time(out):
    plain(dataset(1), out, bounds=(399990, 5599830, 401000, 5600010), **UTM)
    before = files(out)
    with pytest.raises(InputError, match="of that time on other ground"):
        tilestream.mosaic(dataset(2, west=400500), out)
    assert files(out) == before


def test_a_kept_observation_that_a_reducer_cannot_use_is_named(tmp_path, out):
    scenes = [dated(tmp_path / "a.zarr", "06-03", 1), dated(tmp_path / "b.zarr", "06-04", 2)]
    tilestream.mosaic(scenes, out, **CITY | {"reduce": "mean"})
    shutil.rmtree(scenes[0])
    with pytest.warns(TilestreamWarning, match="observations of a lack a variable"):
        tilestream.mosaic([], out, rebuild=True, reduce=CITY["reduce"])


def test_a_rebuild_names_the_settings_that_it_drops(season, out):
    tilestream.mosaic(season[0], out, **CITY | {"settings": {"water_vapour": 2, "mask": "cloud"}})
    with pytest.warns(TilestreamWarning, match="no longer has the settings mask"):
        tilestream.mosaic([], out, rebuild=True, settings={"water_vapour": 2.1})


def test_a_rebuild_says_that_settings_do_not_change_products(season, tmp_path, out):
    made = product(season[0], tmp_path / "product.zarr")
    tilestream.mosaic(made.location, out, **CITY | {"settings": {}})
    with pytest.warns(TilestreamWarning, match="a product already, so settings do not change it"):
        tilestream.mosaic([], out, rebuild=True, settings={"water_vapour": 5})


@pytest.mark.parametrize(
    ("given", "message"), [({"overwrite": True}, "give one"), ({"dtype": "x"}, "dtype")]
)
def test_a_rebuild_with_bad_options_changes_nothing(begun, early, given, message):
    with pytest.raises(InputError, match=message):
        tilestream.mosaic([], begun, rebuild=True, **given)
    assert files(begun) == files(early)
