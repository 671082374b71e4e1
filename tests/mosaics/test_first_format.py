"""Mosaics and daemons' folders that commit 8e00e5a made; tests/fixtures/README.md has how."""

import os
import shutil
import sqlite3
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest

import tilestream
from tests.mosaics.made import UTM, arrays, assert_same, observations, read
from tests.scenes import VAPOUR, files, landsat, store
from tests.server.daemons import Daemon
from tilestream import InputError, TilestreamWarning

FIXTURES = Path(__file__).parents[1] / "fixtures"
MADE_IN = "/srv/tilestream"
OPTIONS = {
    "mosaic.zarr": UTM
    | {"bounds": (360280, 5598500, 401680, 5600300), "start": "2020-05", "period": "month"}
    | {"reduce": "best,mean,median", "outputs": "lst,quality", "settings": VAPOUR},
    "coarse.zarr": {"crs": 32633, "resolution": 100, "settings": VAPOUR}
    | {"bounds": (379500, 5598500, 401500, 5600300)},
}


@pytest.fixture
def scenes(tmp_path):
    shutil.unpack_archive(FIXTURES / "mosaic-with-scenes-format-1.zip", tmp_path)
    return sorted(tmp_path.glob("scenes/*"))


def as_recorded(folder):
    """Makes it as if the mosaics had been made here, from these very files."""
    for path in (folder / "scenes").rglob("*"):
        os.utime(path, (1600000000, 1600000000))
    for record in folder.glob("*.zarr/catalog/scenes.json"):
        record.write_text(record.read_text().replace(MADE_IN, str(folder)))


@pytest.fixture
def new(tmp_path):
    scene = landsat((24, 30), 9, west=400060, north=5599940)
    return store(scene.assign_attrs(id="new", datetime="2020-06-27T10:00:00Z"), tmp_path / "new")


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIONS)
def test_it_opens_and_is_added_to_once_its_scenes_are_given_again(scenes, new, tmp_path, name):
    old, before = tmp_path / name, files(tmp_path / name)
    about = tilestream.info(old)
    assert about["provenance"]["format"] == 1 and len(about["scenes"]) == 6
    with pytest.raises(InputError, match=f"{MADE_IN}.* does not exist.*give it again"):
        tilestream.mosaic(new, old)
    assert files(old) == before

    with pytest.warns(TilestreamWarning, match="from format 1.*--rebuild"):
        tilestream.mosaic([*scenes, new], old)
    tilestream.mosaic([*scenes, new], tmp_path / "fresh.zarr", **OPTIONS[name])
    np.testing.assert_array_equal(read(old).lst_mean, read(tmp_path / "fresh.zarr").lst_mean)
    assert not tilestream.mosaic([], old, rebuild=True).warnings
    assert_same(arrays(old), arrays(tmp_path / "fresh.zarr"))


@pytest.mark.slow
@pytest.mark.parametrize("name", OPTIONS)
def test_a_rebuild_gives_a_new_mosaics_bits(scenes, tmp_path, name):
    as_recorded(tmp_path)
    counted_twice = read(tmp_path / name)["count"].values.sum()
    tilestream.mosaic([], tmp_path / name, rebuild=True)
    tilestream.mosaic(scenes, tmp_path / "fresh.zarr", **OPTIONS[name])
    assert_same(tmp_path / name, tmp_path / "fresh.zarr")
    assert read(tmp_path / name)["count"].values.sum() < counted_twice


@pytest.mark.slow
def test_an_update_gains_the_observations_it_reads_and_leaves_other_chunks(scenes, new, tmp_path):
    as_recorded(tmp_path)
    old, before = tmp_path / "mosaic.zarr", files(tmp_path / "mosaic.zarr")
    assert tilestream.mosaic(scenes, old).up_to_date and files(old) == before
    tilestream.mosaic(new, old)
    assert len(observations(old)) == 4  # June's three in the eastern chunk, and the new one
    assert tilestream.info(old)["provenance"]["format"] == 2
    untouched = ["lst_mean/c/1/0/0", "lst_mean/c/2/0/1", "count/c/1/0/0"]
    assert [files(old)[key] for key in untouched] == [before[key] for key in untouched]
    tilestream.mosaic([*scenes, new], tmp_path / "fresh.zarr", **OPTIONS["mosaic.zarr"])
    for key in ("lst_mean/c/1/0/1", "lst_median/c/1/0/1", "count/c/1/0/1"):
        assert files(old)[key] == files(tmp_path / "fresh.zarr")[key]


@pytest.mark.slow
def test_a_daemon_finishes_the_jobs_that_were_queued(tmp_path):
    shutil.unpack_archive(FIXTURES / "daemon-format-1.zip", tmp_path)
    for path in (tmp_path / "incoming").rglob("*"):
        os.utime(path, (1600000000, 1600000000))
    with closing(sqlite3.connect(next(tmp_path.glob("state/*.sqlite*")))) as ledger, ledger:
        moved = MADE_IN, str(tmp_path)
        ledger.execute("UPDATE jobs SET address = CAST(replace(address, ?, ?) AS BLOB)", moved)
        ledger.execute("UPDATE notes SET value = replace(value, ?, ?)", moved)
    mosaic = tmp_path / "mosaic.zarr"
    tilestream.mosaic(sorted(tmp_path.glob("products/*_20200603_*")), mosaic)

    with Daemon(tmp_path / "daemon.toml") as daemon:
        daemon.reach(done=6)
        listed = daemon.get("/v1/pipelines/city/mosaic/zarr/catalog/scenes.json")
    products = sorted(tmp_path.glob("products/*.zarr"))
    assert sorted(scene["source"] for scene in listed["scenes"]) == list(map(str, products))
    grid = UTM | {"bounds": (399700, 5598500, 401500, 5600300), "period": "month", "start": "2020"}
    tilestream.mosaic(products, tmp_path / "fresh.zarr", **grid)
    assert read(mosaic)["count"].sum() > 1000
    for name in ("lst_mean", "count"):
        np.testing.assert_array_equal(read(mosaic)[name], read(tmp_path / "fresh.zarr")[name])
