"""Readers that other packages install, with the example of plugins/camera."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import tilestream
from tests.scenes import geotiff
from tests.server.daemons import Daemon, configure
from tests.server.sources.test_watch import Watched
from tests.test_project import blocks
from tilestream import InputError
from tilestream.io.readers.registry import installed_readers

EXAMPLE = Path(__file__).parents[3] / "plugins/camera"
HEADER = {"time": "2024-07-01T10:30:00Z", "crs": "EPSG:32633", "west": 400020, "north": 5599980}
HEADER |= {"pixel": 30, "rows": 6, "columns": 8, "gains": [1e-4, 1e-4, 1e-3]}
GRID = {"crs": "EPSG:32633", "resolution": 30}


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A folder into which the example is installed."""
    folder = tmp_path_factory.mktemp("site")
    line = [sys.executable, "-m", "pip", "install", "-q", "--no-deps", "--no-build-isolation"]
    subprocess.run([*line, "--target", folder, EXAMPLE], check=True, capture_output=True)
    return folder


@pytest.fixture
def on_path(monkeypatch):
    """Puts a folder of packages on the path, for this test's own registry."""

    def add(folder):
        monkeypatch.syspath_prepend(folder)
        installed_readers.cache_clear()

    yield add
    installed_readers.cache_clear()


@pytest.fixture
def camera(site, on_path):
    on_path(site)


@pytest.fixture
def install(tmp_path, on_path, request):
    """Installs a module whose `reader` is an entry point."""

    def installed(body):
        name = f"reader_{abs(hash(request.node.name))}"
        about = tmp_path / f"site/{name}-1.dist-info"
        about.mkdir(parents=True)
        (about / "METADATA").write_text(f"Name: {name}\nVersion: 1\n")
        (about / "entry_points.txt").write_text(f"[tilestream.readers]\nmine = {name}:reader\n")
        (tmp_path / f"site/{name}.py").write_text(f"import tilestream\n{body}")
        on_path(tmp_path / "site")

    return installed


def counts(nir=3000):
    return np.broadcast_to(np.array([1000, nir, 9500], "<u2")[:, None, None], (3, 6, 8)).tobytes()


def frame(folder, name="flight7-0042_v1", nir=3000):
    folder.mkdir(exist_ok=True)
    (folder / f"{name}.raw").write_bytes(counts(nir))
    (folder / f"{name}.frame").write_text(json.dumps(HEADER))
    return folder / f"{name}.frame"


@pytest.mark.slow
def test_a_frame_runs_with_its_plugins_sensor(camera, tmp_path):
    result = tilestream.compute(frame(tmp_path), outputs="ndvi,bt_tir1")
    wavelength = 10.904
    planck = 14387.7 / wavelength / np.log(1.19104e8 / wavelength**5 / 9.5 + 1)
    np.testing.assert_allclose(result["ndvi"], 0.5, atol=1e-6)
    np.testing.assert_allclose(result["bt_tir1"], planck, atol=1e-3)
    assert result.x[0] == 400035 and result.attrs["sensor"] == "example-camera"


def test_the_latest_processing_wins_even_where_the_plugin_is_gone(camera, tmp_path, monkeypatch):
    mosaic = tmp_path / "m.zarr"
    tenth = frame(tmp_path, "flight7-0042_v10", nir=9000)
    tilestream.mosaic([frame(tmp_path)], mosaic, outputs="ndvi", **GRID)
    tilestream.mosaic([tenth], mosaic)
    tilestream.mosaic([frame(tmp_path, "flight7-0042_v9", nir=2000)], mosaic)
    assert [scene["id"] for scene in tilestream.info(mosaic)["scenes"]] == ["flight7-0042_v10"]
    assert float(xr.open_zarr(mosaic)["ndvi_mean"].mean()) == pytest.approx(0.8, abs=1e-3)

    tilestream.mosaic([frame(tmp_path, "flight7-0043_v1")], mosaic)
    monkeypatch.undo()
    installed_readers.cache_clear()
    tilestream.mosaic([], mosaic, remove=["flight7-0042_v10"])
    assert float(xr.open_zarr(mosaic)["ndvi_mean"].mean()) == pytest.approx(0.5, abs=1e-3)


def test_a_watch_waits_for_the_whole_of_a_frame(camera, tmp_path):
    watch = Watched(tmp_path)
    header, raw = tmp_path / "a.frame", tmp_path / "a.raw"
    for path, data in ((header, b'{"ro'), (header, json.dumps(HEADER).encode()), (raw, b"12")):
        path.write_bytes(data)
        assert watch.after(10) == []
    raw.write_bytes(counts())
    assert watch.after(2) == ["a.frame"] and watch.agrees("a.frame", "a.frame")
    raw.write_bytes(counts(4000))
    os.utime(raw, (1, 1))
    assert watch.after(2) == ["a.frame"]


@pytest.mark.slow
def test_the_daemon_takes_frames_into_a_mosaic(site, tmp_path):
    config = configure(tmp_path, {"outputs": ["ndvi"], "set": {}})
    path = os.pathsep.join([os.environ["PYTHONPATH"], str(site)])
    with Daemon(config, env={"PYTHONPATH": path}) as daemon:
        frame(tmp_path / "incoming")
        daemon.reach(done=1)
        frame(tmp_path / "incoming", "flight7-0042_v2", nir=9000)
        daemon.reach(done=2)
    assert (tmp_path / "products/flight7-0042_v2.zarr").is_dir()
    ndvi = xr.open_zarr(tmp_path / "mosaic.zarr")["ndvi_mean"]
    assert int(ndvi.count()) == 48 and float(ndvi.mean()) == pytest.approx(0.8, abs=1e-3)


@pytest.mark.parametrize(
    ("harm", "message"),
    [
        (lambda path: path.write_text("{"), "the reader camera failed on .*JSONDecodeError"),
        (lambda path: path.with_suffix(".raw").write_bytes(b"1"), "has 1 bytes, not 288"),
        (lambda path: path.with_suffix(".raw").unlink(), "cannot read .*v1.raw"),
    ],
)
def test_a_bad_frame_is_a_message(camera, tmp_path, harm, message):
    harm(path := frame(tmp_path))
    with pytest.raises(InputError, match=message):
        tilestream.info(path)


MINE = "class reader(tilestream.Reader):\n  suffixes = ('.mine',)\n"


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("import absent_library", "skipped: ModuleNotFoundError"),
        ("reader = 3", "not a tilestream.Reader"),
        (MINE, "needs a name"),
        (MINE + "  name = 'landsat'", "the name landsat is taken"),
        (MINE + "  name = 'mine'\n  suffixes = '.mine'", "must be a tuple"),
        (MINE + "  name = 'mine'\n  suffixes = ['.mine']", "must be a tuple"),
        (MINE + "  name = 'mine'\n  suffixes = ('.MINE',)", "lower-case endings"),
        (MINE + "  name = 'mine'", "has no method `open`"),
        (MINE + "  name = 'mine'\n  def open(self, files): return {}", "must give a Scene"),
    ],
)
def test_a_faulty_plugin_is_named(install, tmp_path, body, message):
    install(body)
    (tmp_path / "a.mine").write_text("x")
    with pytest.raises(InputError, match=message):
        tilestream.info(tmp_path / "a.mine")


def test_finding_scenes_imports_no_heavy_library():
    code = (
        "import sys; from tilestream.io.readers.registry import installed_readers\n"
        "assert len(list(installed_readers())) > 8\n"
        "print(*{'rasterio', 'xarray', 'netCDF4', 'pyhdf', 'epr', 'pyopencl'} & {*sys.modules})"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert done.stdout.strip() == ""


def test_the_manuals_reader_runs(install, tmp_path):
    install(blocks("readers.md", "python")[0] + "reader = NpzReader")
    red, nir = np.full((2, 4, 5), [[[1000]], [[3000]]], "u2")
    red[0] = 0
    transform = (30, 0, 400020, 0, -30, 5599980)
    np.savez(tmp_path / "a.npz", red=red, nir=nir, transform=transform, time="2024-07-01")
    tilestream.mosaic([tmp_path / "a.npz"], tmp_path / "m.zarr", outputs="ndvi", **GRID)
    ndvi = xr.open_zarr(tmp_path / "m.zarr")["ndvi_mean"]
    assert int(ndvi.count()) == 15 and float(ndvi.mean()) == pytest.approx(0.5, abs=1e-3)


FLIGHTS = """
class reader(tilestream.Reader):
    name = "flights"
    def is_scene_folder(self, name, names):
        return "bands/" in names
    def open(self, files):
        raise tilestream.InputError(f"opened, with {files.text('bands/a.txt')}")
"""


@pytest.mark.parametrize("members", ["", "    def members(self, files): return ['bands']"])
def test_a_folder_scene_may_keep_its_files_in_a_subfolder(install, tmp_path, members):
    install(FLIGHTS + members)
    band = tmp_path / "incoming/flight/bands/a.txt"
    band.parent.mkdir(parents=True)
    band.write_text("one band")
    watch = Watched(tmp_path / "incoming")
    assert watch.after(2) == ["flight"]
    band.write_text("a later band")
    watch.now += 3600
    assert watch.after(2) == ["flight"]
    with pytest.raises(InputError, match="opened, with a later band"):
        tilestream.info(tmp_path / "incoming/flight")


def test_one_readers_option_does_not_trouble_the_others(tmp_path):
    path = geotiff(tmp_path / "a.tif", np.ones((4, 4), "f4"))
    assert list(tilestream.info(path, bands={"red": 1, "pair": "none"})["bands"]) == ["red"]
