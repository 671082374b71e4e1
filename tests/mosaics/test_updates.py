"""Adding, replacing, moving and removing scenes; and what is refused."""

import shutil

import numpy as np
import pytest
import zarr

import tilestream
from tests.mosaics.made import (
    CITY,
    UTM,
    assert_same,
    content,
    dated,
    entries,
    field,
    is_observation,
    plain,
    read,
)
from tests.scenes import files, image, landsat, store
from tilestream import InputError, TilestreamWarning
from tilestream.model.errors import BusyError
from tilestream.mosaics.request import Request
from tilestream.mosaics.storage.store import Store
from tilestream.mosaics.update import Update

ONES = np.ones((6, 8))
SMALL = UTM | {"bounds": (400000, 5599820, 400240, 5600000)}


def marks(path):
    found = (p for p in path.rglob("*") if p.is_file())
    return {str(p.relative_to(path)): (p.stat().st_ino, p.stat().st_mtime_ns) for p in found}


def value(path):
    (only,) = np.unique(read(path).field_mean)
    return only


def test_only_touched_chunks_and_their_overviews_are_written(tmp_path, out):
    def at(name, row, col, month):
        place = {"west": 400000 + 30 * col, "north": 5600000 - 30 * row}
        return field(tmp_path / name, ONES * month, f"2020-0{month}-01", **place)

    bounds = 400000, 5600000 - 30 * 1100, 400000 + 30 * 4000, 5600000
    far = at("far", 10, 10, 1)
    plain(
        [far, at("b", 1050, 3500, 1), at("c", 1050, 3500, 2)],
        out,
        bounds=bounds,
        period="month",
        **UTM,
    )
    shutil.rmtree(far)
    before = marks(out)
    tilestream.mosaic(at("d", 1060, 3520, 1), out)
    chunks = {"": "0/1/3", "1/": "0/0/1", "2/": "0/0/0", "3/": "0/0/0", "4/": "0/0/0"}
    expected = {
        f"{level}{n}/c/{key}" for level, key in chunks.items() for n in ("count", "field_mean")
    }
    written = {key for key, mark in marks(out).items() if before.get(key) != mark}
    own = {key for key in written if is_observation(key) or key.startswith("catalog/parts/")}
    assert written - own == expected | {"catalog/scenes.json", "catalog/stac.json"}
    assert len(own) == 3  # its observation, its period's scenes and the index


def test_scenes_that_it_has_are_ignored(begun, season):
    before = marks(begun)
    product = tilestream.mosaic([*season[:3], season[0]], begun, **CITY)
    assert product.up_to_date and not product.stats.kernel_launches and marks(begun) == before
    assert [path.name for path in begun.parent.iterdir()] == [begun.name]


@pytest.mark.slow
def test_removing_scenes_leaves_no_trace_of_them(whole, early, season, out):
    tilestream.mosaic([], shutil.copytree(whole, out), remove=["d", season[4]])
    assert_same(files(out), files(early))
    tilestream.mosaic([], out, remove=["a", "b", "c"])
    assert not any(p.is_file() for p in out.rglob("c/*/*/*")) and not read(out)["count"].any()
    tilestream.mosaic(season, out)
    assert_same(out, whole)


def test_a_changed_scene_is_computed_again_where_it_was_and_where_it_is(
    begun, season, whole, tmp_path
):
    tilestream.mosaic([dated(tmp_path / "d.zarr", "07-09", 9, west=390000), season[4]], begun)
    tilestream.mosaic(shutil.copytree(season[3], tmp_path / "d.zarr", dirs_exist_ok=True), begun)
    assert_same(begun, whole)


def test_a_scene_whose_place_was_corrected_is_computed_again(tmp_path, out):
    plain(scene := field(tmp_path / "a", np.arange(8) * ONES), out, **SMALL)
    zarr.open_group(scene)["x"][:] += 3
    tilestream.mosaic(scene, out)
    np.testing.assert_allclose(read(out).field_mean[0, 0, 1:], np.arange(1, 8) - 0.1, atol=1e-5)


def test_a_changed_input_of_the_recipe_counts_as_a_changed_scene(tmp_path, out):
    def raster(number):
        return str(field(tmp_path / "map.zarr", ONES * number))

    scene = store(landsat((6, 8)).assign(other=image(ONES)), tmp_path / "a.zarr")
    (recipe := tmp_path / "r.toml").write_text(
        'format = 1\nname = "r"\noutputs = ["field"]\n[inputs.field]'
    )
    plain(scene, out, recipe=recipe, settings={"field": raster(1)}, **SMALL)
    raster(2)
    tilestream.mosaic(scene, out)
    assert np.nanmax(read(out).field_mean) == 2


def test_a_later_processing_replaces_the_earlier_for_good(tmp_path, out):
    old, new = (
        field(tmp_path / f"LC08_L1TP_192025_20200601_{made}", ONES * n)
        for n, made in enumerate(["20200601_02_RT", "20200824_02_T1"])
    )
    plain(old, out, **SMALL)
    with pytest.warns(TilestreamWarning, match="_T1 replaces .*_RT"):
        tilestream.mosaic(new, out)
    with pytest.warns(TilestreamWarning, match="_RT is left out"):
        assert tilestream.mosaic([old, new], out).up_to_date
    plain([new, old], tmp_path / "both.zarr", **SMALL)
    assert value(out) == 1
    assert_same(out, tmp_path / "both.zarr")


def test_two_stores_of_one_scene_replace_each_other_but_not_in_one_call(tmp_path, out):
    first, second = (field(tmp_path / f"{n}/a.zarr", ONES * n) for n in (1, 2))
    with pytest.raises(InputError, match="both the scene a"):
        plain([first, second], out, **SMALL)
    plain(first, out, **SMALL)
    tilestream.mosaic(second, out)
    assert value(out) == 2
    tilestream.mosaic(field(tmp_path / "3/a.zarr", ONES * 4, "2020-06-02"), out)
    assert value(out) == 3


def test_a_moved_scene_is_recorded_without_computing(tmp_path, out):
    plain(field(tmp_path / "in/a", ONES), out, **SMALL)
    moved, before = (tmp_path / "in").rename(tmp_path / "kept") / "a", content(out)
    assert not tilestream.mosaic(moved, out).stats.kernel_launches
    assert entries(out)[0]["source"] == str(moved) and content(out) == before
    tilestream.mosaic(field(tmp_path / "b", ONES * 3), out)
    assert value(out) == 2


@pytest.mark.parametrize("harm", [shutil.rmtree, lambda path: field(path, ONES * 9)])
def test_a_needed_scene_that_is_gone_or_changed_stops_the_update(tmp_path, out, harm):
    plain(old := field(tmp_path / "old", ONES), out, observations="drop", **SMALL)
    before, new = files(out), field(tmp_path / "new", ONES * 3)
    harm(old)
    with pytest.raises(InputError, match="needs that scene.*--remove old"):
        tilestream.mosaic(new, out, skip_unreadable=True)
    assert files(out) == before
    tilestream.mosaic(new, out, remove="old")
    assert value(out) == 3


def test_scenes_beyond_the_grid_are_clipped_with_a_warning(tmp_path, out):
    plain(field(tmp_path / "a", ONES), out, **SMALL)
    for west, said in ((400120, "is clipped to"), (500000, "lies outside")):
        with pytest.warns(TilestreamWarning, match=said):
            tilestream.mosaic(field(tmp_path / str(west), ONES * 3, west=west), out)
    np.testing.assert_array_equal(read(out).field_mean[0], ONES * np.repeat([1, 2], 4))


def corrupt(path):
    (dated(path, "06-05", 7) / "red/c/0/0").write_bytes(b"junk")
    return path


FAULTY = {
    "does not exist": lambda path: path,
    "is corrupt": corrupt,
    "has no nir band": lambda path: store(landsat().drop_vars("nir"), path),
    "has no datetime": lambda path: store(landsat().assign_attrs(datetime=""), path),
    "before the mosaic's start.*--start": lambda path: dated(path, "04-30", 7),
}


@pytest.mark.slow
@pytest.mark.parametrize("fault", FAULTY)
def test_a_faulty_scene_stops_the_run_or_is_skipped(begun, season, early, whole, tmp_path, fault):
    scenes = [FAULTY[fault](tmp_path / "bad.zarr"), *season]
    with pytest.raises(InputError, match=f"bad.zarr.*{fault}"):
        tilestream.mosaic(scenes, begun)
    assert files(begun) == files(early) and not begun.with_suffix(".zarr.partial").exists()
    with pytest.warns(TilestreamWarning, match=f"skipped .*bad.zarr.*{fault}"):
        tilestream.mosaic(scenes, begun, skip_unreadable=True)
    assert_same(files(begun), files(whole))


def test_a_skipped_scene_does_not_shape_a_new_mosaic(season, tmp_path, out):
    (dated(bad := tmp_path / "0.zarr", "01-05", 7, west=390000) / "red/c/0/0").write_bytes(b"junk")
    options = CITY | {"bounds": None, "start": None}
    with pytest.raises(InputError, match="no scene can be used.*corrupt"):
        tilestream.mosaic(bad, out, skip_unreadable=True, **options)
    assert list(tmp_path.iterdir()) == [bad]
    tilestream.mosaic([bad, season[0]], out, skip_unreadable=True, **options)
    tilestream.mosaic(season[0], tmp_path / "alone.zarr", **options)
    assert_same(out, tmp_path / "alone.zarr")


def test_a_skipped_replacement_leaves_the_scene_that_it_was_to_replace(begun, early, tmp_path):
    (dated(bad := tmp_path / "a.zarr", "06-03", 7) / "red/c/0/0").write_bytes(b"junk")
    update = Update(Request(), skip=True)
    update.run([bad], Store(str(begun), overwrite=False, durable=True))
    assert list(update.skipped) == [str(bad)] and not update.changed
    assert files(begun) == files(early)


@pytest.mark.parametrize(
    ("option", "given", "message"),
    [
        ("recipe", "tes", "the recipe lst"),
        ("settings", {"water_vapour": 1}, "water_vapour=2"),
        ("outputs", "ndvi", "the outputs lst"),
        ("dtype", "float32", "dtype packed"),
        ("resampling", "cubic", "resampling by default"),
        ("reduce", "mean", "best,mean,median"),
        ("period", "8d", "the period month"),
        ("start", "2020-01", "the start 2020-05-01"),
        ("crs", 32632, "UTM zone 33N"),
        ("resolution", 60, "the resolution 30"),
        ("bounds", SMALL["bounds"], "the bounds 370300,"),
        ("zarr_format", 2, "Zarr v3"),
        ("remove", "z", "unknown scene to remove"),
    ],
)
def test_another_design_is_refused(begun, early, season, option, given, message):
    with pytest.raises(InputError, match=message):
        tilestream.mosaic(season, begun, **{option: given})
    assert files(begun) == files(early)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"resolution": 0.01}, "times as fine.*metres"),
        ({"crs": 4326, "resolution": 1000}, "looks like metres"),
        ({"bounds": (13, 50, 14, 51)}, "look like degrees"),
        ({"crs": 4326, "resolution": 0.1, "bounds": SMALL["bounds"]}, "are not degrees"),
        ({"bounds": (0, 0, 1e9, 1e9)}, "a side may have"),
        ({"bounds": (5e5, 5e6, 4e5, 6e6)}, "not in the order"),
        ({"bounds": (1e5, 1e6, 2e5, 2e6)}, "no scene lies within"),
        ({"bounds": (1, 2, 3)}, "four numbers"),
        ({"resolution": float("nan")}, "positive"),
        ({"resolution": None}, "needs --crs and --resolution"),
        ({"crs": "EPSG:0"}, "not one that PROJ knows"),
        ({"crs": 4978}, "not a map"),
        ({"period": "0d"}, "period=0d"),
        ({"start": "03/04/2020"}, "is not a date"),
        ({"start": "1700", "period": "day"}, "over 65536 periods"),
        ({"reduce": "mediam"}, "did you mean 'median'"),
        ({"reduce": "p101"}, "101"),
        ({"reduce": "mode"}, "mode.*classes"),
        ({"resampling": "ndvi"}, "cannot resample"),
    ],
    ids=str,
)
def test_an_absurd_mosaic_is_refused_and_leaves_nothing(tmp_path, out, options, message):
    with pytest.raises(InputError, match=message):
        plain(scene := field(tmp_path / "a", ONES), out, **UTM | options)
    assert list(tmp_path.iterdir()) == [scene]


def test_only_a_mosaic_is_updated_and_only_our_own_stores_are_replaced(begun, season, tmp_path):
    (tmp_path / "mine").mkdir()
    (tmp_path / "mine/notes.txt").write_text("keep")
    for output, message in ((tmp_path / "mine", "not tilestream's"), (season[0], "holds an input")):
        with pytest.raises(InputError, match=message):
            tilestream.mosaic(season, output, overwrite=True, **CITY)
    with pytest.raises(InputError, match="is a mosaic"):
        plain(begun, tmp_path / "again.zarr", **UTM)
    with pytest.raises(InputError, match="save it first"):
        tilestream.mosaic(season, begun, settings={"water_vapour": image(ONES)})
    plain(field(tmp_path / "a", ONES), begun, overwrite=True, **SMALL)
    plain(tmp_path / "a", tmp_path / "fresh.zarr", **SMALL)
    assert_same(begun, tmp_path / "fresh.zarr")


@pytest.mark.slow
@pytest.mark.parametrize("exists", [False, True])
def test_a_second_writer_is_refused_and_does_no_harm(season, early, whole, out, exists):
    refused = []

    def intrude(_):
        with pytest.raises(BusyError, match="another run is writing") as error:
            tilestream.mosaic(season[0], out, **CITY)
        refused.append(error)

    tilestream.mosaic(
        season, shutil.copytree(early, out) if exists else out, progress=intrude, **CITY
    )
    assert refused
    assert_same(out, whole)
