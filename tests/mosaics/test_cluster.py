"""A real Dask cluster of two processes on loopback."""

import os
import re
import signal
import threading
from contextlib import contextmanager
from unittest import mock

import distributed
import pytest

import tilestream
from tests.mosaics.made import CITY, arrays, assert_same, dated, observations, without_sources
from tests.scenes import command, files
from tests.servers import s3
from tilestream import InputError, TilestreamError, TilestreamWarning
from tilestream.mosaics.compute import cluster

pytestmark = pytest.mark.slow


def local_cluster(folder, workers):
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=2,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(folder),
        silence_logs=50,
    )


@pytest.fixture(scope="module")
def client(whole, tmp_path_factory):
    """After `whole`, so that the workers find its programs compiled."""
    with (
        local_cluster(tmp_path_factory.mktemp("dask"), workers=2) as pair,
        distributed.Client(pair, set_as_default=False) as client,
    ):
        yield client


def test_a_cluster_gives_the_same_bits(client, season, whole, out):
    tilestream.mosaic(season[:2], out, cluster=client.scheduler.address, **CITY)
    product = tilestream.mosaic(season, out, cluster=client.scheduler.address, tile=40)
    assert product.stats.kernel_launches and product.stats.device
    assert_same(files(out), files(whole))


def test_a_worker_names_a_faulty_scene(client, begun, season, early, whole, tmp_path):
    (dated(bad := tmp_path / "bad.zarr", "06-05", 7) / "red/c/0/0").write_bytes(b"junk")
    with pytest.raises(InputError, match="bad.zarr.*is corrupt"):
        tilestream.mosaic([bad, *season], begun, cluster=client.scheduler.address)
    assert files(begun) == files(early)
    with pytest.warns(TilestreamWarning, match="skipped .*bad.zarr"):
        tilestream.mosaic(
            [bad, *season], begun, cluster=client.scheduler.address, skip_unreadable=True
        )
    assert_same(begun, whole)


def test_dropped_observations_give_the_same_bits_on_a_cluster(client, season, whole, out):
    tilestream.mosaic(season, out, cluster=client.scheduler.address, observations="drop", **CITY)
    assert not observations(out)
    assert_same(arrays(out), arrays(whole))


def test_the_caller_needs_no_device_and_sends_no_chunk(client, season, whole):
    def sign_as_worker(environment):
        os.environ.update(environment, AWS_ACCESS_KEY_ID="dummy-worker")

    options = [f"--{name}={CITY[name]}" for name in ("crs", "resolution", "start", "period")]
    options += [f"--reduce={CITY['reduce']}", f"--outputs={CITY['outputs']}"]
    options += [f"--bounds={','.join(map(str, CITY['bounds']))}", "--set=water_vapour=2.0"]
    with s3() as bucket:
        client.run(sign_as_worker, bucket.env)
        out = f"{bucket.url}/out.zarr"
        line = "mosaic", *season, "-o", out, "--cluster", client.scheduler.address, *options
        done = command(*line, env=os.environ | {"POCL_DEVICES": "none"})
        assert (done.returncode, done.stderr) == (0, "")
        stored = bucket.fs.cat(bucket.fs.find(out))
    assert_same(without_sources({k.split("/", 2)[2]: v for k, v in stored.items()}), whole)
    bulk = re.compile(r"/c/\d+/\d+/\d+|/observations/\w+/")
    sent = [write for write in bucket.writes if bulk.search(write.path) and not write.is_copy]
    assert sent and [write for write in sent if write.access_key != "dummy-worker"] == []


@contextmanager
def on_workers(client, target, **replacement):
    """Patches each worker's process."""

    def start(dask_worker):
        dask_worker.patch = mock.patch(target, **replacement)
        dask_worker.patch.start()

    client.run(start)
    try:
        yield
    finally:
        client.run(lambda dask_worker: dask_worker.patch.stop())


def test_a_passing_error_on_a_worker_is_tried_again(client, season, whole, out, tmp_path):
    marker = tmp_path / "has-failed"

    def fail_once(staging):
        if not marker.exists():
            marker.touch()
            raise TilestreamError("the store was busy")

    with on_workers(
        client, "tilestream.mosaics.compute.cluster_tasks._WorkerStaging.flush", new=fail_once
    ):
        tilestream.mosaic(season, out, cluster=client.scheduler.address, **CITY)
    assert marker.exists()
    assert_same(out, whole)


def test_a_lasting_error_on_the_workers_changes_nothing(client, begun, season, early):
    down = TilestreamError("the store is down")
    with (
        on_workers(
            client,
            "tilestream.mosaics.compute.cluster_tasks._WorkerStaging.flush",
            side_effect=down,
        ),
        pytest.raises(TilestreamError, match="the store is down"),
    ):
        tilestream.mosaic(season, begun, cluster=client.scheduler.address)
    assert files(begun) == files(early)


def test_workers_that_cannot_reach_the_store_send_their_observations(client, season, whole, out):
    with (
        on_workers(
            client, "tilestream.io.storage.destination.FolderDestination.read", return_value=None
        ),
        pytest.warns(TilestreamWarning, match="not every worker can reach"),
    ):
        tilestream.mosaic(season, out, cluster=client.scheduler.address, **CITY)
    assert_same(out, whole)


def test_a_cluster_without_workers_is_warned_of_and_given_up(season, out, monkeypatch):
    monkeypatch.setattr(cluster, "WARN_SECONDS", 0.1)
    monkeypatch.setattr(cluster, "PATIENCE_SECONDS", 1)
    with (
        local_cluster(out.parent / "dask", workers=0) as empty,
        pytest.warns(TilestreamWarning, match="has no worker; waiting"),
        pytest.raises(TilestreamError, match="has had no worker for 1 seconds"),
    ):
        tilestream.mosaic(season, out, cluster=empty.scheduler_address, **CITY)
    assert not out.exists()


def test_a_worker_that_is_killed_midway_changes_no_bit(client, season, whole, out):
    pids, killed = client.run(os.getpid), threading.Event()

    def kill(progress):
        if not killed.is_set():
            assert progress.done < progress.total
            holding = client.has_what()
            busy = {w: len(tasks) + len(holding[w]) for w, tasks in client.processing().items()}
            os.kill(pids[max(busy, key=busy.get)], signal.SIGKILL)
            killed.set()

    tilestream.mosaic(season, out, cluster=client.scheduler.address, progress=kill, **CITY)
    assert killed.is_set()
    assert_same(out, whole)
    client.wait_for_workers(1)
