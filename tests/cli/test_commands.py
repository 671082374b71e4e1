import json
import os
import re
import resource
import signal
import time
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

import tilestream
from tests.forks import Forked
from tests.scenes import VAPOUR, command, files, geotiff, landsat, store
from tilestream.checks.benchmark.results import DeviceResults, Measurement
from tilestream.cli import main
from tilestream.device import discovery

LST = "--outputs", "lst"  # among the default outputs, it would be left out with a warning


@pytest.fixture
def source(tmp_path):
    return store(landsat(), tmp_path / "scene.zarr")


@pytest.fixture
def cli(capsys):
    def call(*arguments):
        assert main(list(map(str, arguments))) == 0
        return capsys.readouterr().out

    return call


@pytest.mark.slow
def test_the_demo_says_that_it_simulates_and_recovers_the_truth(cli, tmp_path):
    printed = cli("demo", "-o", tmp_path)
    assert "simulated" in printed and "Mpx/s" in printed
    assert 0.04 < float(re.search(r"RMSE (\S+) K", printed)[1]) < 0.06
    for name in ("lst.png", "mosaic.png"):
        with Image.open(tmp_path / name) as picture:
            assert min(picture.size) > 500 and name in printed


def test_the_commands_work_together(cli, source, tmp_path):
    scene, out, stats = (
        tmp_path / "mi escena.zarr",
        tmp_path / "año/out.zarr",
        tmp_path / "stats.json",
    )
    cli("ingest", source, "-o", scene)
    (tmp_path / "r.toml").write_text(
        cli("recipes", "lst").replace("default = 2.0", "default = 1.5")
    )
    options = "--recipe", tmp_path / "r.toml", "--set", "Water_Vapour_Method=default"
    assert "split_window > pack" in cli("plan", scene, *options)
    assert "__kernel void" in cli("plan", scene, "--source")
    assert "wrote" in cli("run", scene, "-o", out, *options, "--stats", stats, "--memory", "64MiB")
    promised = (
        "seconds bytes_to_device bytes_from_device kernel_launches "
        "device_allocations peak_device_bytes"
    )
    assert all(json.loads(stats.read_text())[key] > 0 for key in promised.split())
    assert "up to date" in cli("run", scene, "-o", out, *options)
    assert json.loads(cli("info", out, "--json"))["provenance"]["constants"]["water_vapour"] == 1.5
    assert "EPSG:32633" in cli("info", out) and "wrote" in cli(
        "export", out, "-o", tmp_path / "a.tif"
    )
    assert "window" in cli("kernels") and "Skoković" in cli("kernels", "ndvi_emissivity")
    assert tilestream.devices()[0].name in cli("devices")


def truncated(tmp_path):
    (tmp_path / "tiffs").mkdir()
    for role in ("red", "nir"):
        path = geotiff(tmp_path / f"tiffs/{role}.tif", np.ones((300, 300), "f4"))
    path.write_bytes(path.read_bytes()[:200000])
    return [tmp_path / "tiffs", "--outputs", "ndvi", "--set", "mask=none"]


def corrupt(tmp_path):
    (store(landsat(), tmp_path / "bad.zarr") / "red/c/1/1").write_bytes(b"junk")
    return [tmp_path / "bad.zarr"]


def full_disk():
    resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda p: [store(landsat().drop_vars("nir"), p / "bad.zarr")], "has no nir band"),
        (
            lambda p: [store(landsat().drop_vars(["tir1", "tir2"]), p / "bad.zarr"), *LST],
            "has no thermal band",
        ),
        (lambda p: [p / "scene.zarr", "--set", "watervapour=2"], "did you mean 'water_vapour'"),
        (lambda p: [p / "scene.zarr", "--outputs", "lts"], "did you mean 'lst'"),
        (
            lambda p: [p / "scene.zarr", "--stats", p / "scene.zarr/zarr.json"],
            "is not tilestream's",
        ),
        (lambda p: [p / "nowhere"], "does not exist"),
        (truncated, "nir.tif is damaged or incomplete"),
        (corrupt, "is corrupt"),
    ],
)
def test_bad_input_gives_one_message_and_harms_nothing(source, tmp_path, arguments, message):
    out = tmp_path / "out.zarr"
    tilestream.run(source, out, settings=VAPOUR)
    before = files(out)
    done = command("run", *arguments(tmp_path), "-o", out, "--overwrite")
    (error,) = (line for line in done.stderr.splitlines() if "warning:" not in line)
    assert done.returncode == 2 and message in error
    assert files(out) == before and not (tmp_path / "out.zarr.partial").exists()


@pytest.mark.slow
def test_a_disk_that_takes_no_more_gives_one_message_and_harms_nothing(source, tmp_path):
    out = tmp_path / "out.zarr"
    tilestream.run(source, out, settings=VAPOUR)
    before, line = files(out), ("run", source, "-o", out, "--overwrite", "--set", "water_vapour=1")
    done = command(*line, preexec_fn=full_disk)
    assert (done.returncode, done.stderr) == (
        1,
        f"tilestream: error: cannot write {out}: File too large\n",
    )
    assert files(out) == before
    assert command(*line).returncode == 0 and files(out) != before


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_after_a_kill_at_any_moment_the_same_command_finishes_alike(tmp_path, stop):
    source = store(landsat((2100, 2100)), tmp_path / "scene.zarr", (512, 512))
    vapour = ["--set", "water_vapour=2"] * (stop == signal.SIGKILL)
    assert main(["run", str(source), "-o", str(tmp_path / "whole.zarr"), *vapour]) == 0
    moments = ["", "unfinished.json", "lst/c/0/0", "lst/c/1/1", "quality/c/2/2", "zarr.json"]
    for n, moment in enumerate(moments if stop == signal.SIGKILL else moments[2:3]):
        out = tmp_path / f"{n}.zarr"
        line = ["run", str(source), "-o", str(out), "--tile", "256", *vapour]
        child = Forked(line, os.devnull, tmp_path / "errors")
        while child.poll() is None and not (tmp_path / f"{n}.zarr.partial" / moment).exists():
            time.sleep(0.0005)
        child.send_signal(stop)
        child.wait(300)
        assert "Traceback" not in (tmp_path / "errors").read_text()
        assert main(line) == 0 and files(out) == files(tmp_path / "whole.zarr"), moment
        assert not out.with_suffix(".zarr.partial").exists()


def test_info_names_a_crs_that_has_no_code(cli, tmp_path):
    source = store(landsat(crs="+proj=sinu +R=6371007.181"), tmp_path / "scene.zarr")
    assert " Sinusoidal " in cli("info", source)


def test_devices_shows_the_cpus_other_drivers(cli, monkeypatch):
    listed = tilestream.devices()
    other = replace(listed[0], kind="cpu", driver="rusticl 22")
    monkeypatch.setattr(tilestream, "devices", lambda: listed)
    monkeypatch.setattr(discovery, "present", lambda: (*listed, other))
    assert re.search(r"(?m)^- +cpu .* rusticl 22$", cli("devices"))


def test_bench_gives_no_speeds_by_a_clock_that_is_made_up(monkeypatch, capsys):
    speeds = dict.fromkeys(("mpx_per_s", "bytes_per_pixel", "gb_per_s", "bandwidth_share"), 1e9)
    ndvi = Measurement(name="ndvi", kind="pixel", version=1, check="passed", detail="", **speeds)
    rates = {"bandwidth_gb_per_s": 2**29, "upload_gb_per_s": 7, "download_gb_per_s": 7}
    found = DeviceResults.model_construct(
        name="llvmpipe", driver="rusticl 22", compute_units=8, measurements=[ndvi], **rates
    )
    monkeypatch.setattr("tilestream.checks.benchmark.measure.measure", lambda *_: found)
    assert main(["bench", "ndvi", "--device", "0", "-q"]) == 0
    out, err = capsys.readouterr()
    assert "does not time" in err and "PASSED" in out and not re.search(r"\d{4}", out)
