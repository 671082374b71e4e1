"""A real Dask cluster of two processes on loopback."""

import os
import signal
import threading

import distributed
import pytest

import tilestream
from tests.mosaics.made import CITY, assert_same, dated
from tests.scenes import files
from tilestream import InputError, TilestreamWarning

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def client(whole, tmp_path_factory):
    """After `whole`, so that the workers find its programs compiled."""
    folder = str(tmp_path_factory.mktemp("dask"))
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=2,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=folder,
            silence_logs=50,
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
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
