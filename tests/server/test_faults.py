"""Whatever goes wrong, the daemon stays up, the mosaic stays readable, and work resumes."""

import os

import network_guard
import pytest

from tests.server import drills
from tests.server.daemons import Daemon, arrive, configure

pytestmark = pytest.mark.slow


def test_random_kills_lose_no_scene_and_count_none_twice(tmp_path):
    struck = drills.kills(tmp_path, scenes=12, blows=4, seed=3)
    assert {victim for victim, _ in struck} == {"daemon", "worker"}


def test_memory_and_open_files_stay_flat(tmp_path):
    _, warm, *_, last = drills.soak(tmp_path, rounds=4, each=4)
    growth = [after - before for before, after in zip(warm[1:], last[1:], strict=True)]
    assert max(growth[::2]) < 15 and max(growth[1::2]) <= 3, growth


def test_a_corrupt_scene_is_set_aside_until_it_is_mended(tmp_path):
    drills.corrupt_scene(tmp_path)


def test_a_crashing_kernel_ends_only_its_worker(tmp_path):
    assert "Segmentation fault" in drills.bad_kernel(tmp_path, drills.CRASH)


def test_an_endless_kernel_is_stopped(tmp_path):
    assert "no progress in 8 s" in drills.bad_kernel(tmp_path, drills.HANG, timeout=8)


@pytest.mark.parametrize("on_it", ["state products mosaic", "mosaic"])
def test_a_full_disk_only_delays_the_work(tmp_path, on_it):
    if not (before := drills.small_disk(tmp_path / "disk")):
        pytest.skip("this user may not mount a small disk, even in a namespace")
    drills.full_disk(tmp_path, before, **{name: f"disk/{name}" for name in on_it.split()})


def test_an_s3_outage_only_delays_the_work(tmp_path):
    drills.s3_outage(tmp_path)


def test_work_waits_for_a_device_that_is_lost(tmp_path):
    """Each new worker finds its drivers as this file says."""
    (tmp_path / "site").mkdir()
    lost = tmp_path / "site/sitecustomize.py"
    search_path = os.pathsep.join([str(lost.parent), os.environ["PYTHONPATH"]])
    env = {"PYTHONPATH": search_path, "PYTHONDONTWRITEBYTECODE": "1"}
    guard = (network_guard.FOLDER / "sitecustomize.py").read_text()  # which `lost` hides
    with Daemon(configure(tmp_path), env) as daemon:
        lost.write_text(guard + "import os; os.environ['POCL_DEVICES'] = 'none'")
        daemon.kill_worker()
        daemon.until(lambda: "no OpenCL device" in str(daemon.pipeline()["problems"]))
        arrive(tmp_path / "incoming", 0)
        assert daemon.reach(queued=1)[0]["failures"] == 0
        lost.unlink()
        daemon.reach(done=1)


def test_a_missing_product_holds_up_only_the_scenes_that_need_it(tmp_path):
    """They need it only if its observation was dropped."""
    arrive(tmp_path / "incoming", 0)
    with Daemon(configure(tmp_path, {"mosaic": {"gather": 1, "observations": "drop"}})) as daemon:
        daemon.reach(done=1)
        os.replace(tmp_path / "products/scene-0.zarr", tmp_path / "away")  # noqa: PTH105
        for number in (1, 4):  # of its month, and of the next
            arrive(tmp_path / "incoming", number)
        failed = daemon.reach(done=2, failed=1)[1]
        assert "scene-0.zarr does not exist" in failed["error"] and "restore it" in failed["error"]
        (tmp_path / "away").rename(tmp_path / "products/scene-0.zarr")
        assert daemon.request("POST", "/v1/jobs/2/retry").json["state"] == "queued"
        daemon.reach(done=3)
    drills.assert_as_one_run(tmp_path, 3, observations="drop")
