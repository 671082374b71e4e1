"""A mosaic keeps each scene's warp, and so needs nothing outside itself."""

import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import tilestream
from tests.mosaics import made
from tests.mosaics.made import (
    CITY,
    UTM,
    arrays,
    assert_same,
    dated,
    entries,
    field,
    observations,
    plain,
    read,
)
from tests.scenes import files, image, landsat, store
from tilestream import InputError, TilestreamWarning
from tilestream.kernels import registry
from tilestream.mosaics.compute import on_device as computing
from tilestream.products.run import Setup

ON_GRID = {"west": 399990, "north": 5600010}
ONES = np.ones((6, 8))


@pytest.fixture
def scenes(tmp_path):
    """The season, to be harmed."""
    (tmp_path / "scenes").mkdir()
    return made.season(tmp_path / "scenes")


@pytest.fixture
def newer(monkeypatch):
    """Gives a built-in kernel its next version."""

    def bump(name):
        find = registry.Registry.__getitem__

        def found(self, asked):
            kernel = find(self, asked)
            return replace(kernel, version=kernel.version + 1) if asked == name else kernel

        monkeypatch.setattr(registry.Registry, "__getitem__", found)

    return bump


def observation_of(path, scene):
    (checksum,) = (e["observation"]["checksum"] for e in entries(path) if e["id"] == scene)
    return path / "observations" / checksum[:2] / checksum


@pytest.mark.slow
def test_without_its_inputs_and_copied_by_tar_it_is_added_to_and_taken_from(
    scenes, season, whole, early, tmp_path, out
):
    extra = dated(tmp_path / "scenes/z.zarr", "06-07", 9)
    tilestream.mosaic([*scenes[:3], extra], out, **CITY)
    (tmp_path / "restored").mkdir()
    subprocess.run(["tar", "cf", "copy.tar", out.name], cwd=tmp_path, check=True)
    subprocess.run(["tar", "xf", "copy.tar", "-C", "restored"], cwd=tmp_path, check=True)
    shutil.rmtree(tmp_path / "scenes")
    shutil.rmtree(out)
    restored = tmp_path / "restored" / out.name
    tilestream.mosaic([], restored, remove="z")
    assert_same(restored, early)
    tilestream.mosaic(season[3:], restored)
    assert_same(restored, whole)


@pytest.mark.parametrize("way", [{}, {"memory": "1MiB", "tile": 33}], ids=str)
def test_dropped_observations_give_the_same_bits(season, whole, out, way):
    tilestream.mosaic(season[1::2], out, observations="drop", **CITY, **way)
    tilestream.mosaic(season[::2], out, **way)
    assert not observations(out)
    assert_same(arrays(out), arrays(whole))


@pytest.mark.parametrize("policy", ["keep", "drop"])
def test_stacks_that_the_device_cannot_hold_give_the_same_bits(
    season, whole, out, policy, monkeypatch
):
    monkeypatch.setattr(computing, "MAX_HELD_HOST_BYTES", 0)
    monkeypatch.setattr(computing, "SPOOL_MEMORY_BYTES", 1000)
    tilestream.mosaic(season, out, observations=policy, **CITY)
    assert_same(arrays(out), arrays(whole))
    assert len(observations(out)) == (5 if policy == "keep" else 0)


def test_an_update_reads_only_the_new_scene(begun, season, whole, monkeypatch):
    planned, graph = [], Setup.graph

    def counted(setup, scene, *rest):
        planned.append(scene.id)
        return graph(setup, scene, *rest)

    monkeypatch.setattr(Setup, "graph", counted)
    tilestream.mosaic(season[3:], begun)
    assert sorted(planned) == ["d", "e"]
    assert_same(begun, whole)


def test_bounds_change_no_pixel_and_only_what_they_need_goes_up(tmp_path):
    scene = store(landsat((300, 400), **ON_GRID), tmp_path / "scene.zarr")
    options = UTM | {"outputs": "lst"}  # water vapour is estimated, from each pixel's neighbours
    whole = tilestream.mosaic(scene, tmp_path / "whole.zarr", **options)
    bounds = 399990 + 30 * 200, 5600010 - 30 * 190, 399990 + 30 * 260, 5600010 - 30 * 150
    part = tilestream.mosaic(scene, tmp_path / "part.zarr", bounds=bounds, **options)
    expected = read(whole.location).lst_mean.values[0, 150:190, 200:260]
    np.testing.assert_array_equal(read(part.location).lst_mean[0], expected)
    assert np.isfinite(expected).mean() > 0.8
    assert part.stats.bytes_to_device < 0.15 * whole.stats.bytes_to_device


@pytest.mark.slow
def test_a_tall_scene_goes_through_a_ring_of_rows_in_less_memory_than_itself(tmp_path):
    values = np.random.default_rng(0).random((4000, 150), "f4")
    values[700:1500] = np.nan
    scene = field(tmp_path / "tall.zarr", values, chunks=(500, 150))
    for resampling, resolution in (("average", 100), ("bilinear", 40)):
        grid = {"crs": 3035, "resolution": resolution, "resampling": resampling}
        roomy = plain(scene, tmp_path / f"roomy-{resampling}", **grid)
        tight = plain(scene, tmp_path / f"tight-{resampling}", memory="2MiB", **grid)
        assert_same(tmp_path / f"tight-{resampling}", tmp_path / f"roomy-{resampling}")
        assert tight.stats.peak_device_bytes < values.nbytes < roomy.stats.peak_device_bytes


def damage(file, at):
    data = bytearray(file.read_bytes())
    data[at] ^= 1
    file.write_bytes(data)


HARMS = {
    "head": lambda file: damage(file, 20),
    "values": lambda file: damage(file, -9),
    "cut": lambda file: file.write_bytes(file.read_bytes()[:-1]),
    "gone": lambda file: file.unlink(),
}


@pytest.mark.slow
@pytest.mark.parametrize("harm", HARMS)
def test_a_damaged_observation_is_made_again(begun, season, whole, harm):
    for scene in "ac":
        HARMS[harm](observation_of(begun, scene))
    with pytest.warns(TilestreamWarning, match="observation of a was damaged"):
        tilestream.mosaic(season[3:], begun)
    assert_same(files(begun), files(whole))


def test_a_damaged_observation_without_a_source_is_named(scenes, out):
    tilestream.mosaic(scenes[:3], out, **CITY)
    shutil.rmtree(scenes[1])
    damage(observation_of(out, "b"), -9)
    before = files(out)
    with pytest.raises(InputError, match="b.zarr does not exist.*is damaged.*--remove b"):
        tilestream.mosaic(scenes[3], out, skip_unreadable=True)
    assert files(out) == before
    tilestream.mosaic(scenes[4], out)  # August does not need it


@pytest.mark.slow
def test_pruning_takes_only_ended_periods_and_changes_no_bit(season, whole, out):
    tilestream.mosaic([*season[:3], season[4]], out, **CITY)
    before = arrays(out)
    assert not tilestream.prune(out, before="2020-06-30").removed
    sizes = sum(observation_of(out, scene).stat().st_size for scene in "abc")
    pruned = tilestream.prune(out, before="2020-07")
    assert (pruned.removed, pruned.kept, pruned.freed_bytes) == (("a", "b", "c"), (), sizes)
    assert observations(out) == [observation_of(out, "e")] and arrays(out) == before
    tilestream.mosaic(season[3], out)
    assert_same(arrays(out), arrays(whole))
    assert len(observations(out)) == 2  # what was pruned stays so
    tilestream.mosaic([], out, rebuild=True, observations="keep")
    assert_same(files(out), files(whole))


def test_pruning_keeps_the_only_copy_unless_it_is_forced(scenes, out):
    tilestream.mosaic(scenes[:3], out, **CITY)
    shutil.rmtree(scenes[0])
    dated(scenes[1], "06-10", 8)
    with pytest.warns(TilestreamWarning, match="kept the observations of a, b.*--force"):
        pruned = tilestream.prune(out, before="2021")
    assert (pruned.removed, pruned.kept) == (("c",), ("a", "b"))
    assert tilestream.prune(out, before="2021", force=True).removed == ("a", "b")
    before = files(out)
    with pytest.raises(InputError, match="a.zarr does not exist.*--remove a"):
        tilestream.mosaic(scenes[3], out)
    assert files(out) == before and not observations(out)


def test_the_period_all_ends_with_its_last_scene(tmp_path, out):
    days = "2020-01-01", "2020-03-01"
    plain([field(tmp_path / day, ONES, day) for day in days], out, **UTM)
    assert not tilestream.prune(out, before="2020-03-01").removed
    assert tilestream.prune(out, before="2020-03-02").removed == days


def test_a_dataset_is_a_scene_whose_observation_is_always_kept(tmp_path, out):
    def dataset(value, day):
        about = {"sensor": "landsat-8", "datetime": day, "id": f"day {day}"}
        return xr.Dataset({"field": image((value * ONES).astype("f4"), **ON_GRID)}, attrs=about)

    plain([dataset(1, "2020-01-01"), dataset(9, "2020-01-02")], out, observations="drop", **UTM)
    with pytest.warns(TilestreamWarning, match="replaces the scene of 2020-01-02"):
        tilestream.mosaic(dataset(5, "2020-01-02"), out)
    with pytest.warns(TilestreamWarning, match="given in memory"):
        assert len(tilestream.prune(out, before="2021", force=True).kept) == 2
    tilestream.mosaic(field(tmp_path / "a", 6 * ONES, **ON_GRID), out, rebuild=True)
    assert (read(out).field_mean == 4).all() and len(observations(out)) == 2
    with pytest.raises(InputError, match="two Datasets are both day 2020-01-03"):
        tilestream.mosaic([dataset(1, "2020-01-03"), dataset(2, "2020-01-03")], out)


@pytest.mark.slow
def test_other_reducers_and_periods_read_no_scene(scenes, season, tmp_path, out):
    tilestream.mosaic(scenes, out, **CITY)
    shutil.rmtree(tmp_path / "scenes")
    options = CITY.copy()
    for number, change in enumerate([{"period": "8d"}, {"reduce": "mean"}, {"period": "all"}]):
        with pytest.raises(InputError, match="add --rebuild"):
            tilestream.mosaic([], out, **change)
        assert not tilestream.mosaic([], out, rebuild=True, **change).warnings
        options |= change
        tilestream.mosaic(season, tmp_path / f"{number}.zarr", **options)
        assert_same(arrays(out), arrays(tmp_path / f"{number}.zarr"))
        assert not [p for p in out.iterdir() if p.is_dir() and not any(p.iterdir())]


def test_a_reducer_that_needs_another_variable_reads_the_scenes_again(scenes, whole, tmp_path, out):
    tilestream.mosaic(scenes, out, **CITY | {"reduce": "mean"})
    without = shutil.copytree(out, tmp_path / "without.zarr")
    tilestream.mosaic([], out, rebuild=True, reduce=CITY["reduce"])
    assert_same(out, whole)
    shutil.rmtree(tmp_path / "scenes")
    with pytest.raises(InputError, match="a variable that the mosaic does not have"):
        tilestream.mosaic([], without, rebuild=True, reduce="best")


@pytest.mark.slow
def test_other_settings_make_the_observations_again(scenes, whole, out):
    tilestream.mosaic(scenes, out, **CITY | {"settings": {"water_vapour": 1}})
    with pytest.raises(InputError, match="water_vapour=25 is outside"):
        tilestream.mosaic([], out, rebuild=True, settings={"water_vapour": 25})
    tilestream.mosaic([], out, rebuild=True, settings=CITY["settings"])
    assert_same(out, whole)


@pytest.mark.slow
def test_a_rebuild_keeps_and_names_an_observation_whose_source_is_gone(scenes, whole, out):
    tilestream.mosaic(scenes, out, **CITY)
    shutil.rmtree(scenes[4])
    with pytest.warns(TilestreamWarning, match="observations of e are kept as they were"):
        tilestream.mosaic([], out, rebuild=True, dtype="float32")
    got, expected = read(out).lst_mean, read(whole).lst_mean
    assert got.encoding["dtype"] == "f4" and got[-1].count() > 1000
    np.testing.assert_allclose(got[-1], expected[-1], 0, 1e-4)
    with pytest.warns(TilestreamWarning, match="made with another recipe or other settings"):
        tilestream.mosaic([], out)


@pytest.mark.parametrize("given", [{"crs": 32632}, {"resolution": 60}, {"zarr_format": 2}], ids=str)
def test_no_rebuild_changes_the_grid(begun, given):
    with pytest.raises(InputError, match="use --overwrite with all the scenes"):
        tilestream.mosaic([], begun, rebuild=True, **given)


@pytest.mark.slow
def test_a_newer_kernel_only_warns_until_a_rebuild(begun, season, whole, tmp_path, newer):
    newer("split_window")
    with pytest.warns(TilestreamWarning, match="split_window has changed.*--rebuild"):
        assert tilestream.mosaic([], begun).up_to_date
        one = tilestream.mosaic(season[3:], begun).stats.bytes_to_device
    assert_same(arrays(begun), arrays(whole) | {"zarr.json": files(begun)["zarr.json"]})
    rebuilt = tilestream.mosaic([], begun, rebuild=True)
    assert rebuilt.stats.bytes_to_device > one and not rebuilt.warnings
    tilestream.mosaic(season, tmp_path / "new.zarr", **CITY)
    assert_same(files(begun), files(tmp_path / "new.zarr"))


def test_a_dropped_scene_that_would_now_differ_is_composited_again_everywhere(tmp_path, out, newer):
    wide = field(tmp_path / "wide", np.ones((4, 1500)), **ON_GRID)
    plain(wide, out, observations="drop", **UTM)
    far = out / "field_mean/c/0/0/1"
    far.unlink()
    newer("bilinear")
    with pytest.warns(TilestreamWarning, match="wide had to be warped again"):
        tilestream.mosaic(field(tmp_path / "small", 3 * np.ones((4, 8)), **ON_GRID), out)
    np.testing.assert_array_equal(read(out).field_mean[0, 0], np.repeat([2, 1], [8, 1492]))


@pytest.mark.slow
def test_a_rebuild_takes_todays_built_in_recipe_but_leaves_an_edited_copy(scenes, tmp_path):
    text = (made.Path(tilestream.__file__).parent / "recipes/lst.toml").read_text()
    (tmp_path / "lst.toml").write_text(text.replace('description = "', 'description = "Mine: ', 1))
    for name, recipe in (("built-in", "lst"), ("copy", tmp_path / "lst.toml")):
        tilestream.mosaic(scenes[0], tmp_path / name, recipe=recipe, **CITY)
        root = tmp_path / name / "catalog/scenes.json"
        today = made.catalog(tmp_path / name)["design"]["recipe"]["description"]
        root.write_text(root.read_text().replace(today, "As it was", 1))
        tilestream.mosaic([], tmp_path / name, rebuild=True)
        after = made.catalog(tmp_path / name)["design"]["recipe"]["description"]
        assert after == (today if name == "built-in" else "As it was")


def test_products_with_other_settings_join_with_a_warning(season, tmp_path, out):
    def product(number, vapour):
        settings = {"outputs": "lst,ndvi,quality", "settings": {"water_vapour": vapour}}
        return tilestream.run(season[number], tmp_path / f"{number}.zarr", **settings).location

    assert not tilestream.mosaic(
        [product(0, 2), product(2, 2)], out, **CITY | {"settings": {}}
    ).warnings
    with pytest.warns(TilestreamWarning, match="d was made with water_vapour=1.0.*=2.0.*--rebuild"):
        tilestream.mosaic(product(3, 1), out)
    assert read(out)["count"].max() == 3
