"""Simulated daily MODIS files in watched folders and polled buckets."""

import shutil
from datetime import date

import pytest
import xarray as xr

from tests.io.readers.modis_files import daily
from tests.scenes import recipe
from tests.server.daemons import Daemon, configure
from tests.server.sources.test_watch import Watched
from tests.servers import s3
from tilestream.model.errors import InputError
from tilestream.server.config import read_config
from tilestream.server.pipeline.tasks import Tasks

NDVI = '[[steps]]\nkernel = "ndvi"'


def test_a_pair_is_one_job_once_both_are_whole(tmp_path):
    watch, (ga, gq) = Watched(tmp_path), daily(tmp_path)
    whole = gq.read_bytes()
    gq.unlink()
    assert watch.after(20) == []
    gq.write_bytes(whole[:-200])
    assert watch.after(20) == []
    gq.write_bytes(whole)
    assert watch.after(2) == [ga.name] and watch.after(100) == []
    assert watch.agrees(ga.name, ga.name) and watch.agrees(gq.name, ga.name)


def test_a_late_sibling_and_a_reprocessed_file_make_new_jobs(tmp_path):
    watch, gq = Watched(tmp_path), daily(tmp_path, only="GQ")
    assert watch.after(30) == [gq.name]
    ga = daily(tmp_path, only="GA")
    assert watch.after(2) == [ga.name]
    daily(tmp_path, only="GQ", produced="2021001000000")
    assert watch.after(2) == [ga.name]
    again = daily(tmp_path, only="GA", produced="2021001000000")
    assert watch.after(2) == [again.name] and watch.after(100) == []


def test_files_are_chosen_by_product_day_and_tile(tmp_path):
    wanted = [daily(tmp_path, day=day)[0].name for day in ("2020-06-01", "2020-06-02")]
    for other in (
        ("day", "2020-05-31"),
        ("day", "2020-06-03"),
        ("tile", "h17v05"),
        ("platform", "MYD"),
    ):
        daily(tmp_path, **dict([other]))
    (tmp_path / "other.tif").write_bytes(b"garbage garbage")
    modis = {"products": "mod09ga", "tiles": ["h17v04"], "start": date(2020, 6, 1)}
    watch = Watched(tmp_path, modis=modis | {"end": "2020-06-02"})
    assert watch.after(2) == wanted and watch.after(100) == []
    assert {version.files for version in watch.intake.versions.values()} == {1}


def test_a_polled_archive_has_a_folder_for_each_product(tmp_path):
    ga, gq = (str(p.relative_to(tmp_path / "a")) for p in daily(tmp_path / "a", archive=True))
    with s3() as bucket:
        watch = Watched(bucket.upload(tmp_path / "a"), modis={"tiles": "h17v04"})
        assert watch.after(2) == [ga] and watch.after(100) == [] and watch.agrees(gq, ga)
        assert not [r for r in bucket.requests if r.method == "GET" and ".hdf" in r.path]


@pytest.mark.parametrize(
    ("modis", "why"),
    [
        ({"products": ["MOD13Q1"]}, "'MOD13Q1' is not MOD or MYD followed by one of 09GA"),
        ({"tiles": ["h36v04"]}, "'h36v04' is not a tile"),
        ({"start": "June"}, "June is not a day"),
        ({"start": "2020-06-02", "end": "2020-06-01"}, "is after end"),
        ({"products": ["MOD11_L2"], "tiles": ["h17v04"]}, "is a swath"),
    ],
)
def test_a_choice_that_cannot_match_is_refused(tmp_path, modis, why):
    with pytest.raises(InputError, match=why):
        read_config(configure(tmp_path, {"modis": modis}))


def test_a_job_leaves_out_the_product_that_is_not_wanted(tmp_path):
    pipeline = {"name": "a", "watch": str(tmp_path), "products": "/products"}
    pipeline |= {"recipe": str(recipe(tmp_path, ["ndvi"], NDVI)), "modis": {"products": "MOD09GA"}}
    tasks = Tasks(id)
    tasks.start(pipeline)
    tasks.product(str(daily(tmp_path)[0]), str(tmp_path / "out.zarr"))
    assert xr.open_zarr(tmp_path / "out.zarr").ndvi.shape == (16, 16)


@pytest.mark.slow
def test_a_reprocessed_pair_replaces_a_lone_file_in_the_mosaic(tmp_path):
    def deliver(**about):
        shutil.rmtree(tmp_path / "next", ignore_errors=True)
        daily(tmp_path / "next", archive=True, **about)
        bucket.upload(tmp_path / "next", "archive")

    def ndvi(jobs):
        daemon.reach(done=jobs)
        made = xr.open_zarr(tmp_path / "mosaic.zarr")
        (product,) = tmp_path.glob("products/*.zarr")
        assert made["count"].max() == 1
        return round(float(made.ndvi_mean.mean()), 3), len(xr.open_zarr(product).ndvi)

    with s3() as bucket:
        pipeline = {
            "watch": None,
            "poll": f"{bucket.url}/archive",
            "patience": 0.5,
            "interval": 0.2,
        }
        pipeline |= {"recipe": recipe(tmp_path, ["ndvi"], NDVI), "set": None, "outputs": None}
        pipeline["mosaic"] = {"crs": 32629, "resolution": 250, "bounds": None}
        deliver(only="GA", nrt=True)
        with Daemon(configure(tmp_path, pipeline), bucket.env) as daemon:
            assert ndvi(1) == (0.75, 16)
            deliver(reflectance={"red": 0.15})
            assert ndvi(2) == (0.4, 32)
