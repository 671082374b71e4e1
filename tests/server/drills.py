"""Ordeals for the daemon. The tests run short ones, and bench/daemon.py the full ones."""

import json
import os
import random
import shutil
import signal
import subprocess
import threading
import time
from pathlib import Path

import numpy as np
import xarray as xr

import tilestream
from tests import servers
from tests.scenes import files
from tests.server.daemons import MOSAIC, Daemon, arrive, configure

LAYOUT = {key: MOSAIC[key] for key in ("crs", "resolution", "bounds", "period")} | {"start": "2020"}


def assert_as_one_run(folder, count, mosaic=None, **options):
    """The daemon's mosaic has the bytes of one that is made from its products in one go."""
    products, mosaic = sorted(Path(folder, "products").iterdir()), mosaic or folder / "mosaic.zarr"
    assert len(products) == count
    tilestream.mosaic(products, folder / "at-once.zarr", overwrite=True, **LAYOUT, **options)
    ours, theirs = files(mosaic), files(folder / "at-once.zarr")
    assert sum(part["count"] for part in json.loads(ours["catalog/scenes.json"])["parts"]) == count
    assert ours.keys() == theirs.keys()
    assert [key for key in ours if ours[key] != theirs[key]] == []
    assert np.isfinite(xr.open_zarr(mosaic)["lst_mean"]).any()


def observations(mosaic):
    return int(xr.open_zarr(mosaic)["count"].sum())


def kills(folder, scenes, blows, seed):
    """Returns what each blow struck, and what its pipeline was doing."""
    chance, struck = random.Random(seed), []
    daemon = Daemon(configure(folder, {"attempts": 4, "mosaic": {"gather": 0.05}}))
    allowed = threading.Semaphore(0)

    def feed():
        for number in range(1, scenes):
            allowed.acquire()
            arrive(folder / "incoming", number)

    threading.Thread(target=feed, daemon=True).start()
    arrive(folder / "incoming", 0)
    with daemon:
        daemon.reach(done=1)
        for blow in range(blows):
            known = len(daemon.jobs())
            allowed.release((blow + 1) * (scenes - 1) // blows - blow * (scenes - 1) // blows)
            stage = chance.choice(["product", "mosaic"])

            def under_way(stage=stage, known=known):
                jobs = daemon.jobs()
                busy = any((j["state"], j["stage"]) == ("running", stage) for j in jobs)
                return busy or (len(jobs) > known and all(j["state"] == "done" for j in jobs))

            daemon.until(under_way)
            time.sleep(chance.uniform(0, 0.3))
            stages = {j["stage"] for j in daemon.jobs() if j["state"] == "running"}
            struck.append((chance.choice(["daemon", "worker"]), max(stages, default="idle")))
            if struck[-1][0] == "worker":
                pid = daemon.until(daemon.kill_worker)
                daemon.until(lambda pid=pid: daemon.log.count("runs on") and _is_gone(pid))
            else:
                pid = daemon.pipeline()["worker"]
                daemon.stop(signal.SIGKILL)
                daemon.until(lambda pid=pid: _is_gone(pid))
                daemon.launch()
                daemon.ready()
        daemon.reach(done=scenes)
        assert daemon.stop() == 0
    assert_as_one_run(folder, scenes)
    assert not list(folder.glob("*.partial"))
    return struck


def _is_gone(pid):
    try:
        return "zombie" in Path(f"/proc/{pid}/status").read_text()
    except OSError:
        return True


def usage(pid):
    """Resident MiB, and open files."""
    pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
    return pages * os.sysconf("SC_PAGESIZE") / 2**20, len(os.listdir(f"/proc/{pid}/fd"))  # noqa: PTH208


def soak(folder, rounds, each):
    """Yields the seconds a scene, and the usage of daemon and worker, round by round.

    Every month has four scenes, so the depth stays the same.
    """
    with Daemon(configure(folder), afresh=True) as daemon:
        for start in range(0, rounds * each, each):
            waiting = [arrive(folder / "waiting", n) for n in range(start, start + each)]
            began = time.perf_counter()
            for scene in waiting:
                scene.rename(folder / "incoming" / scene.name)
            daemon.until(lambda n=start + each: daemon.pipeline()["jobs"]["done"] == n, 600)
            seconds = (time.perf_counter() - began) / each
            yield seconds, *usage(daemon.process.pid), *usage(daemon.pipeline()["worker"])
        assert daemon.log.count("runs on") == 1


def corrupt_scene(folder):
    scenes = [arrive(folder / "incoming", number) for number in range(3)]
    chunk = scenes[1] / "tir1/c/1/1"
    whole = chunk.read_bytes()
    chunk.write_bytes(b"rubbish" * 50)
    with Daemon(configure(folder)) as daemon:
        failed = daemon.reach(done=2, failed=1)[1]
        assert (failed["fault"], failed["failures"]) == ("scene", 2)
        assert "tir1 at row 64, column 64 is corrupt" in failed["error"]
        assert daemon.get("/healthz") == {"status": "ok"}
        daemon.until(lambda: len(list((folder / "products").iterdir())) == 2)
        assert_as_one_run(folder, 2)
        chunk.write_bytes(whole)
        assert [job["id"] for job in daemon.reach(done=3)] == [1, 2, 3]
    assert_as_one_run(folder, 3)


PLUGIN = """from pathlib import Path
from tilestream import Input, Output, PixelKernel
risky = PixelKernel(name="risky", version=1, source=Path(__file__).with_suffix(".cl"),
                    inputs=[Input("red")], outputs=[Output("risk")])
"""
CRASH = "*(volatile __global float *)8 = red;"
HANG = "volatile int forever = 1; while (forever) {}"


def plugin(folder, fault):
    (folder / "plugins").mkdir(exist_ok=True)
    (folder / "plugins/risky.py").write_text(PLUGIN)
    code = f"float risky(float red) {{ if (red > 0.1f) {{ {fault} }} return red; }}"
    (folder / "plugins/risky.cl").write_text(code)
    return {"plugins": ["plugins"], "outputs": ["risk"], "set": {}}


def bad_kernel(folder, fault, timeout=300):
    """A second pipeline goes on meanwhile."""
    risky = plugin(folder, fault) | {"timeout": timeout, "attempts": 1, "mosaic": None}
    risky |= {"name": "risky", "products": "risky"}
    arrive(folder / "incoming", 0)
    with Daemon(configure(folder, risky, {})) as daemon:
        (failed,) = (job for job in daemon.reach(done=1, failed=1) if job["state"] == "failed")
        assert (failed["pipeline"], failed["fault"]) == ("risky", "worker")
        assert daemon.get("/healthz") == {"status": "degraded"}
        assert_as_one_run(folder, 1)
        if timeout < 300:  # so that a slow machine has time to compile
            assert daemon.stop() == 0
            configure(folder, risky | plugin(folder, "") | {"timeout": 300}, {})
            daemon.launch()
            daemon.ready()
        plugin(folder, "")
        daemon.reach(done=2)
        assert daemon.get("/healthz") == {"status": "ok"}
    assert [path.name for path in (folder / "risky").iterdir()] == ["scene-0.zarr"]
    return failed["error"]


def small_disk(folder):
    """The start of a command that sees 8 MiB of memory at `folder`; None if that is not allowed."""
    folder.mkdir()
    line = [
        "unshare",
        "-rm",
        "sh",
        "-c",
        'mount -t tmpfs -o size=8m disk "$0" && exec "$@"',
        folder,
    ]
    works = shutil.which("unshare") and not subprocess.run([*line, "true"]).returncode
    return line if works else None


def full_disk(folder, before, **places):
    """`places` says which of the state, the products and the mosaic are on the small disk."""
    pipeline = {"products": places.get("products", "products")}
    pipeline["mosaic"] = {"output": places.get("mosaic", "mosaic.zarr")}
    config = configure(folder, pipeline, state=places.get("state", "state"))
    arrive(folder / "incoming", 0)
    with Daemon(config, before=before) as daemon:
        daemon.reach(done=1)
        inside = Path(f"/proc/{daemon.process.pid}/root{folder}")
        mosaic = inside / pipeline["mosaic"]["output"]
        seen, held = observations(mosaic), files(mosaic)
        subprocess.run(["dd", "if=/dev/zero", f"of={inside}/disk/filler"], capture_output=True)
        for number in (1, 2):
            arrive(folder / "incoming", number)
        problems = daemon.until(lambda: daemon.pipeline()["problems"])
        assert any("No space left" in text or "disk is full" in text for text in problems)
        time.sleep(1)
        assert daemon.get("/healthz") == {"status": "degraded"}
        assert daemon.pipeline()["jobs"]["failed"] == 0 and files(mosaic) == held
        (inside / "disk/filler").unlink()
        daemon.reach(done=3)
        assert observations(mosaic) > 2.5 * seen
        daemon.until(lambda: daemon.get("/healthz") == {"status": "ok"})


def s3_outage(folder):
    """Scenes, products and the mosaic are all in the bucket."""
    with servers.s3() as bucket:
        places = {"watch": None, "poll": f"{bucket.url}/in", "products": f"{bucket.url}/products"}
        places |= {"mosaic": {"output": f"{bucket.url}/mosaic.zarr"}, "interval": 0.3, "settle": 1}
        places["attempts"] = 1
        bucket.upload(arrive(folder, 0), "in/scene-0.zarr")
        with Daemon(configure(folder, places)) as daemon:
            daemon.reach(done=1)
            seen = observations(f"{bucket.url}/mosaic.zarr")
            bucket.fail(method="PUT", path="mosaic.zarr/count", status=503)
            bucket.upload(arrive(folder, 1), "in/scene-1.zarr")
            daemon.until(lambda: any(job["fault"] == "outage" for job in daemon.jobs()))
            assert observations(f"{bucket.url}/mosaic.zarr") >= seen
            bucket.down = True
            daemon.until(lambda: len(daemon.pipeline()["problems"]) == 2)
            assert daemon.pipeline()["jobs"]["failed"] == 0
            bucket.heal()
            daemon.reach(done=2)
            daemon.until(lambda: daemon.get("/healthz") == {"status": "ok"})
            assert "dummy-" not in daemon.log
        bucket.fs.get(f"{bucket.url}/mosaic.zarr", str(folder / "mosaic.zarr"), recursive=True)
    scenes = sorted(folder.glob("scene-*.zarr"))
    options = {"settings": {"water_vapour": 2}, "outputs": "lst", **LAYOUT}
    expected = tilestream.mosaic(scenes, folder / "at-once.zarr", **options)
    xr.testing.assert_equal(xr.open_zarr(folder / "mosaic.zarr"), xr.open_zarr(expected.location))
