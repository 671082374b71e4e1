"""The daemon's ordinary life."""

import json
import re
import shutil
import signal
import socket
import tarfile
from urllib.request import urlopen

import pytest
import xarray as xr
from prometheus_client.parser import text_string_to_metric_families

import tilestream
from tests.mosaics.made import arrays, assert_same, observations
from tests.scenes import VAPOUR, command
from tests.server import drills
from tests.server.daemons import MOSAIC, Daemon, arrive, configure
from tilestream.mosaics.storage.store import Store


def samples(daemon):
    families = text_string_to_metric_families(daemon.request("GET", "/metrics").body.decode())
    return {(s.name, *s.labels.values()): s.value for f in families for s in f.samples}


@pytest.mark.slow
def test_a_batch_is_one_update_and_scenes_are_taken_once_across_restarts(tmp_path):
    incoming = tmp_path / "incoming"
    scenes = [arrive(incoming, number) for number in range(6)]
    with Daemon(configure(tmp_path)) as daemon:
        jobs = daemon.reach(done=6)
        assert [job["scene"] for job in jobs] == list(map(str, scenes))
        assert [job["product"] for job in jobs] == [scene.name for scene in scenes]
        found = samples(daemon)
        assert found["tilestream_task_seconds_count", "test", "mosaic"] == 1
        assert found["tilestream_jobs", "test", "done"] == 6
        assert found["tilestream_worker_starts_total", "test"] == 1
        second = command("serve", daemon.config)
        assert second.returncode == 2 and "another daemon is using" in second.stderr
        assert daemon.stop() == 0

    shutil.rmtree(scenes[0])  # done, so no longer needed
    shutil.rmtree(scenes[1] / "red")  # being deleted
    arrive(incoming, 6)
    with daemon:
        assert daemon.reach(done=7)[:6] == jobs
    drills.assert_as_one_run(tmp_path, 7)
    assert str(xr.open_zarr(tmp_path / "mosaic.zarr")["time"].values[0]).startswith("2020-01-01")


@pytest.mark.slow
def test_a_new_version_replaces_the_old_but_another_scene_of_that_name_joins_it(tmp_path):
    incoming = tmp_path / "incoming"
    with Daemon(configure(tmp_path)) as daemon:
        for done, number, about in (
            (1, 0, {}),
            (2, 1, {}),
            (3, 2, {"id": "scene-1", "datetime": "2020-03-02T10:00:00Z"}),
        ):
            if done > 1:
                (incoming / "latest.zarr").rename(tmp_path / f"old-{done}")
            arrive(incoming, number, "latest.zarr", **about)
            jobs = daemon.reach(done=done)
    assert [job["product"] for job in jobs] == ["latest.zarr", None, "latest-3.zarr"]
    drills.assert_as_one_run(tmp_path, 2)


def test_scenes_and_products_may_be_deleted_once_they_are_done(tmp_path):
    incoming, products = tmp_path / "incoming", tmp_path / "products"
    kept = tmp_path / "kept"
    with Daemon(configure(tmp_path)) as daemon:
        # The last is a new version of the second.
        again = {"id": "scene-1", "datetime": "2020-03-02T10:00:00Z"}
        for done, name, about in ((1, "a.zarr", {}), (2, "b.zarr", {}), (3, "b.zarr", again)):
            scene = arrive(incoming, done - 1, name, **about)
            jobs = daemon.reach(done=done)
            shutil.rmtree(scene)
            shutil.move(products / jobs[-1]["product"], kept / str(done))
    assert [job["product"] for job in jobs] == ["a.zarr", None, "b-2.zarr"]
    layout = {key: MOSAIC[key] for key in ("crs", "resolution", "period", "bounds")}
    tilestream.mosaic([kept / "1", kept / "3"], tmp_path / "one.zarr", start="2020", **layout)
    assert_same(arrays(tmp_path / "mosaic.zarr"), arrays(tmp_path / "one.zarr"))


@pytest.mark.slow
def test_jobs_wait_while_the_mosaic_has_another_design_than_the_configuration(tmp_path):
    mosaic = tmp_path / "mosaic.zarr"
    with Daemon(configure(tmp_path, {"mosaic": {"reduce": ["mean"]}})) as daemon:
        arrive(tmp_path / "incoming", 0)
        daemon.reach(done=1)
        tilestream.mosaic([], mosaic, rebuild=True, reduce="max")
        arrive(tmp_path / "incoming", 1)
        daemon.until(lambda: daemon.log.count("the configuration must match its mosaic") > 2)
        assert "set aside" not in daemon.log
    with Daemon(configure(tmp_path, {"mosaic": {"reduce": ["max"]}})) as daemon:
        daemon.reach(done=2)
    assert xr.open_zarr(mosaic)["count"].max() == 2


@pytest.mark.slow
def test_with_observations_dropped_updates_read_the_products(tmp_path):
    with Daemon(configure(tmp_path, {"mosaic": {"observations": "drop"}})) as daemon:
        for number in range(2):
            arrive(tmp_path / "incoming", number)
            daemon.reach(done=number + 1)
    assert not observations(tmp_path / "mosaic.zarr")
    assert xr.open_zarr(tmp_path / "mosaic.zarr")["count"].max() == 2


@pytest.mark.slow
def test_an_older_version_that_was_held_up_does_not_displace_the_newer(tmp_path):
    same = {"id": "one", "datetime": "2020-03-01T10:00:00Z"}
    arrive(tmp_path / "incoming", 4)
    with Daemon(configure(tmp_path, {"backoff": 500})) as daemon:
        daemon.reach(done=1)
        with Store(str(tmp_path / "mosaic.zarr"), overwrite=False, durable=False):
            arrive(tmp_path / "incoming", 0, "v.zarr", **same)
            daemon.until(lambda: daemon.jobs()[-1]["fault"] == "outage")
        assert daemon.request("POST", "/v1/jobs/2/cancel").status == 409
        (tmp_path / "incoming/v.zarr").rename(tmp_path / "old")
        arrive(tmp_path / "incoming", 1, "v.zarr", **same)
        daemon.reach(done=2, queued=1)
        assert daemon.request("POST", "/v1/jobs/2/retry").json["stage"] == "mosaic"
        assert [job["product"] for job in daemon.reach(done=3)[1:]] == [None, "v-2.zarr"]
    drills.assert_as_one_run(tmp_path, 2)


@pytest.mark.slow
def test_nothing_is_done_in_silence_that_the_mosaic_does_not_show(tmp_path):
    alike = {"id": "day", "datetime": "2020-03-01T10:00:00Z"}
    for number, place in enumerate(("east", "west")):
        arrive(tmp_path / "incoming" / place, number, "day.zarr", **alike)
    for number in (10, 11):
        arrive(tmp_path / "incoming/x", number)
    north = {"mosaic": {"bounds": [400000, 5597000, 412000, 5600000]}}
    with Daemon(configure(tmp_path, north)) as daemon:
        _, west, *outside = daemon.reach(done=3, failed=1)
        assert "give each an id of its own" in west["error"]
        assert [job["warnings"][-1][9:] for job in outside] == [
            "lies outside the mosaic's grid"
        ] * 2
        (tmp_path / "mosaic.zarr").rename(tmp_path / "away")
        arrive(tmp_path / "incoming", 2)
        daemon.until(lambda: "has gone; restore it" in str(daemon.pipeline()["problems"]))
        assert not (tmp_path / "mosaic.zarr").exists()
    with Daemon(configure(tmp_path, {"mosaic": None})) as daemon:
        daemon.until(lambda: daemon.jobs()[-1]["state"] == "done")
    assert (tmp_path / "state/ledger.sqlite").stat().st_mode & 0o077 == 0


@pytest.mark.slow
def test_half_an_archive_a_pause_and_the_rest_is_one_job(tmp_path, flathead):
    folder, archive = flathead, tmp_path / "whole.tar"
    with tarfile.open(archive, "w") as packed:
        packed.add(folder, "")
    data = archive.read_bytes()
    with Daemon(configure(tmp_path, {"mosaic": None})) as daemon:
        daemon.until((tmp_path / "incoming").exists)
        with (tmp_path / "incoming/scene.tar").open("wb", buffering=0) as file:
            file.write(data[: len(data) // 2])
            arrive(tmp_path / "incoming", 0)
            daemon.reach(done=1)
            file.write(data[len(data) // 2 :])
        assert daemon.reach(done=2)[1]["failures"] == 0
    expected = tilestream.run(folder, tmp_path / "direct.zarr", outputs="lst", settings=VAPOUR)
    made = xr.open_zarr(tmp_path / "products/scene.zarr", decode_coords="all")
    xr.testing.assert_equal(made, expected.open())


@pytest.mark.slow
def test_sigterm_puts_what_is_made_into_the_mosaic_and_exits(tmp_path):
    arrive(tmp_path / "incoming", 0)
    with Daemon(configure(tmp_path, {"mosaic": {"gather": 500}})) as daemon:
        daemon.until(lambda: [job["stage"] for job in daemon.jobs()] == ["mosaic"])
        assert not (tmp_path / "mosaic.zarr").exists()
        assert daemon.stop(signal.SIGTERM) == 0
    assert "job 1 is done" in daemon.log and "Traceback" not in daemon.log
    drills.assert_as_one_run(tmp_path, 1)


def test_the_commands_submit_list_cancel_and_retry(tmp_path):
    pipeline = drills.plugin(tmp_path, drills.HANG) | {"watch": None, "roots": "in", "mosaic": None}
    scenes = [arrive(tmp_path / "in", number) for number in range(2)]
    with Daemon(configure(tmp_path, pipeline)) as daemon:

        def client(*words):
            done = command(*words, "--server", daemon.url, "--json", cwd=tmp_path)
            assert done.returncode == 0, done.stderr
            return [job["state"] for job in json.loads(done.stdout)["jobs"]]

        client("submit", "in/scene-0.zarr", scenes[1])
        daemon.reach(running=1, queued=1)
        assert client("jobs", "--state", "queued") == ["queued"]
        assert client("jobs", "--cancel", 2, 1) == ["cancelled"] * 2
        daemon.until(lambda: daemon.log.count("runs on") == 2)
        daemon.until(lambda: not list((tmp_path / "products").glob("*")))
        drills.plugin(tmp_path, "")
        assert client("jobs", "--retry", 1) == ["queued"]
        assert client("submit", "--wait", scenes[0]) == ["done"]
        assert client("jobs") == ["cancelled", "done"]
        refused = command("jobs", "--cancel", 1, "--server", daemon.url)
        assert (refused.returncode, "done already" in refused.stderr) == (2, True)
        assert daemon.get("/healthz") == {"status": "ok"}
    gone = command("jobs", "--server", daemon.url)
    assert (gone.returncode, "no daemon answers" in gone.stderr) == (1, True)


def test_events_follow_a_scene_into_the_mosaic(tmp_path):
    with Daemon(configure(tmp_path)) as daemon, urlopen(f"{daemon.url}/v1/events") as stream:
        arrive(tmp_path / "incoming", 0)
        text = ""
        while "event: mosaic" not in text:
            text += stream.readline().decode()
        assert daemon.stop() == 0
    heard = [
        (kind, json.loads(data)) for kind, data in re.findall(r"event: (.*)\ndata: (.*)", text)
    ]
    states = [about["state"] for kind, about in heard if kind == "job"]
    assert list(dict.fromkeys(states)) == ["queued", "running", "done"]
    assert {"pipeline": "test", "stage": "product", "jobs": [1], "done": 1, "total": 1} in [
        about for kind, about in heard if kind == "progress"
    ]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pipeline", "message"),
    [
        ({"recipe": "lsd"}, "did you mean 'lst'"),
        ({"mosaic": {"crs": "EPSG:4326"}}, "looks like metres"),
        ({"mosaic": {"resolution": 60}}, "was made with the resolution 30"),
    ],
)
def test_a_pipeline_that_cannot_work_is_refused_at_the_start(tmp_path, pipeline, message):
    options = {"settings": VAPOUR, "outputs": "lst", **drills.LAYOUT}
    tilestream.mosaic(arrive(tmp_path, 0), tmp_path / "mosaic.zarr", **options)
    done = command("serve", configure(tmp_path, pipeline))
    assert done.returncode == 2 and message in done.stderr and "Traceback" not in done.stderr


def test_a_port_in_use_is_named(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        listen = f"127.0.0.1:{taken.getsockname()[1]}"
        done = command("serve", configure(tmp_path, listen=listen))
    assert done.returncode == 2 and f"cannot listen on {listen}: it is in use" in done.stderr
