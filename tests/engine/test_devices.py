"""Several devices in one run, the timeline, and tunings."""

import json
import os
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest

import tilestream
from tests.scenes import VAPOUR, command, files, landsat, store
from tilestream.device import tuning
from tilestream.device.tuning import Tuning
from tilestream.engine.tiles import Tile
from tilestream.io.formats.zarr import arrays as zarr_store
from tilestream.io.writers import zarr_writer as writer

ON_TWO = """
import json, sys, time, tilestream
from tests.scenes import files, landsat, store
from tests.server.daemons import arrive
from tilestream.engine.tiles import Tile
from tilestream.checks.catalog import CheckCatalog
from pathlib import Path
import numpy as np
folder, two = Path(sys.argv[1]), tilestream.devices()
scenes = [arrive(folder, number) for number in (0, 4, 8, 9)]
launch = Tile._launch
def slow_on_the_second(tile):
    time.sleep(0.05 * (tile.pass_state.scheduler.context.device == two[1]))
    launch(tile)
Tile._launch, found = slow_on_the_second, {}
for device in ("0", "all"):
    options = dict(device=device, settings={"water_vapour": 2}, outputs="lst")
    run = tilestream.run(scenes[0], folder / device / "a.zarr", tile=16, **options)
    mosaic = tilestream.mosaic(scenes, folder / device / "b.zarr", crs=32633, resolution=30,
                               period="month", **options)
    found[device] = run.stats.tiles_by_device, mosaic.stats.tiles_by_device
    for name in ("lst+vapour", "extrema", "end_members"):
        results = CheckCatalog().case(name, device).results((40, 50), tile=16)
        np.savez(folder / f"{device}-{name}", **results)
(scenes[0] / "red/c/1/1").write_bytes(b"rubbish")
for make, more in ((tilestream.run, {}), (tilestream.mosaic, dict(crs=32633, resolution=30))):
    try:
        make(scenes[0], folder / "bad.zarr", tile=16, **options, **more)
    except tilestream.InputError as error:
        found.setdefault("errors", []).append(str(error))
print(json.dumps(found))
"""


@pytest.mark.slow
def test_two_devices_share_the_tiles_by_their_speed_and_change_no_bit(tmp_path):
    line = [sys.executable, "-W", "ignore::UserWarning", "-c", ON_TWO, tmp_path]
    env = os.environ | {"POCL_DEVICES": "pthread pthread"}
    done = subprocess.run(
        line, env=env, cwd=Path(__file__).parents[2], capture_output=True, text=True
    )
    assert (done.returncode, done.stderr) == (0, "")
    found = json.loads(done.stdout)
    (fast, slow), in_mosaic = found["all"]
    assert fast + slow == 54 and fast > slow > 0 and min(in_mosaic) > 0
    assert files(tmp_path / "all") == files(tmp_path / "0")
    for path in tmp_path.glob("all-*.npz"):
        with np.load(path) as both, np.load(tmp_path / path.name.replace("all", "0")) as one:
            np.testing.assert_equal(dict(both), dict(one))
    assert ["is corrupt" in error for error in found["errors"]] == [True, True]


@pytest.mark.parametrize(
    ("limit", "owner", "step"),
    [
        ("reading", zarr_store._LocalZarrRaster, "decode"),
        ("device", Tile, "_launch"),
        ("writing", writer.ZarrWriter, "write"),
    ],
)
def test_the_limit_is_the_step_that_is_held_up(tmp_path, monkeypatch, limit, owner, step):
    usual = getattr(owner, step)
    monkeypatch.setattr(owner, step, lambda *given: (time.sleep(0.1), usual(*given))[1])
    scene = store(landsat(), tmp_path / "scene.zarr", chunks=(90, 140))
    stats = tilestream.run(scene, tmp_path / "out.zarr", settings=VAPOUR, tile=80).stats
    assert stats.limit == limit


@pytest.mark.slow
@pytest.mark.parametrize("more", [["run"], ["mosaic", "--crs", "32633", "--resolution", "30"]])
def test_the_trace_has_every_launch_within_its_tile(tmp_path, more):
    scene, trace, report = store(landsat(), tmp_path / "a.zarr"), tmp_path / "t", tmp_path / "s"
    line = *more, scene, "-o", tmp_path / "out.zarr", "--set", "water_vapour=2", "--outputs", "lst"
    done = command(*line, "--tile", 64, "--trace", trace, "--stats", report)
    assert "\nthe limit was " in done.stdout, done.stderr
    spans = [event for event in json.loads(trace.read_text())["traceEvents"] if event["ph"] == "X"]
    stats, kernels = json.loads(report.read_text()), [s for s in spans if s["cat"] == "kernel"]
    assert {s["cat"] for s in spans} == {"read", "transfer", "device", "kernel", "write", "compile"}
    assert len(kernels) == stats["kernel_launches"] and stats["limit"]
    assert sum(s["dur"] for s in kernels) == pytest.approx(1e6 * stats["device_seconds"], abs=20)
    waits = [(s["ts"], s["ts"] + s["dur"]) for s in spans if s["cat"] == "device"]
    assert all(any(a <= s["ts"] <= b + 1 - s["dur"] for a, b in waits) for s in kernels)
    refused = command(*line, "--trace", scene / "zarr.json")
    assert refused.returncode == 2 and "is not tilestream's" in refused.stderr


def test_a_tuning_is_kept_and_used_and_changes_no_bit(tmp_path, context, monkeypatch):
    scene = store(landsat((301, 270)), tmp_path / "scene.zarr")
    assert tilestream.run(scene, tmp_path / "a.zarr", settings=VAPOUR).stats.tiles == 1
    monkeypatch.setenv("TILESTREAM_CACHE", str(tmp_path))
    path = tuning.save_tuning(context.device, Tuning(256, 16, 2))
    monkeypatch.setattr(context, "tuning", tuning.read_tuning(context.device))
    assert tilestream.run(scene, tmp_path / "b.zarr", settings=VAPOUR).stats.tiles == 4
    assert files(tmp_path / "a.zarr") == files(tmp_path / "b.zarr")
    for damaged in ("", "[]", '{"tile": -1, "group": "x", "threads": 1e9}'):
        path.write_text(damaged)
        assert tuning.read_tuning(context.device) == Tuning()
