import asyncio
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray as xr

import tilestream
from tests.scenes import CLOUD, FILL, SHADOW, VAPOUR, files, image, landsat, store
from tilestream.device.pool import Pool

SHAPE = (1100, 1300)
COARSE = image(
    np.random.default_rng(0).uniform(1, 3, (40, 50)), "EPSG:4326", 13.4, 50.7, (0.02, -0.02)
)
WAYS = [
    {"tile": 100},
    {"tile": 256, "transfer": "copy", "threads": 1},
    {"tile": 2048, "threads": 8},
    {"memory": "2MiB"},
    {"memory": "9MiB", "transfer": "copy"},
]


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    return store(landsat(SHAPE), tmp_path_factory.mktemp("big") / "scene.zarr", (512, 512))


@pytest.fixture
def pools(monkeypatch):
    made, create = [], Pool.__init__
    monkeypatch.setattr(Pool, "__init__", lambda *a, **k: (made.append(a[0]), create(*a, **k))[1])
    return made


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings", [VAPOUR, {}, {"water_vapour": COARSE}], ids=["pixel", "window", "gather"]
)
def test_results_do_not_depend_on_tiles_budget_threads_or_transfers(source, tmp_path, settings):
    options = {"settings": settings, "dtype": "float32"}
    tilestream.run(source, tmp_path / "usual", **options)
    for n, way in enumerate(WAYS):
        stats = tilestream.run(source, tmp_path / str(n), **options, **way).stats
        assert files(tmp_path / str(n)) == files(tmp_path / "usual"), way
        assert stats.peak_device_bytes <= int(way.get("memory", "256MiB")[:-3]) << 20


@pytest.mark.parametrize("transfer", ["copy", "shared"])
@pytest.mark.parametrize("settings", [{}, {"water_vapour": COARSE}], ids=["window", "gather"])
def test_the_form_that_gpus_run_gives_the_same_values(request, settings, transfer):
    usual = tilestream.compute(landsat(), settings=settings)
    request.getfixturevalue("as_gpu")
    other = tilestream.compute(landsat(), settings=settings, tile=50, transfer=transfer)
    xr.testing.assert_allclose(other, usual, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(("settings", "launches"), [(VAPOUR, 1), ({}, 2)])
def test_each_byte_travels_once(source, tmp_path, settings, launches):
    stats = tilestream.run(
        source, tmp_path / "o", settings=settings, tile=512, transfer="copy"
    ).stats
    whole = SHAPE[0] * SHAPE[1] * 5 * 2
    assert whole < stats.bytes_to_device < whole + 1000  # and the constants
    assert (stats.bytes_from_device, stats.kernel_launches) == (whole, 9 * launches)


def test_an_empty_tile_costs_only_its_qa(source, tmp_path):
    stats = tilestream.run(source, tmp_path / "o", settings=VAPOUR, tile=128).stats
    whole, empty = SHAPE[0] * SHAPE[1] * 5 * 2, 6 * 128 * 128 * 2
    assert (stats.tiles, stats.empty_tiles, stats.kernel_launches) == (99, 6, 93)
    assert stats.bytes_from_device == whole - 5 * empty
    assert stats.bytes_to_device < whole - 4 * empty + 1000


@pytest.mark.slow
def test_steady_state_allocates_nothing(source, tmp_path):
    stats = tilestream.run(source, tmp_path / "o", settings=VAPOUR, tile=32, threads=3).stats
    assert stats.tiles > 1000 and stats.device_allocations <= 3 * 10 + 1


def test_failure_returns_every_buffer_and_thread(tmp_path, pools):
    path = store(landsat(), tmp_path / "scene.zarr", (16, 16))
    (path / "tir1/c/3/3").write_bytes(b"junk")
    with pytest.raises(tilestream.InputError, match="corrupt"):
        tilestream.run(path, tmp_path / "out.zarr", tile=16)
    assert [(pool.in_use, pool.allocated) for pool in pools] == [(0, 0)]
    assert [path.name for path in tmp_path.iterdir()] == ["scene.zarr"]
    assert not [thread for thread in threading.enumerate() if "tilestream" in thread.name]


@pytest.mark.slow
@pytest.mark.parametrize("damage", [False, True])
def test_a_cancelled_run_stops_cleanly_and_resumes(source, tmp_path, pools, damage):
    async def cancelled():
        def watch(progress):
            if progress.done == 20:
                task.cancel()

        task = asyncio.ensure_future(
            tilestream.run_async(source, tmp_path / "out", tile=256, progress=watch)
        )
        await task

    with pytest.raises(asyncio.CancelledError):
        asyncio.run(cancelled())
    assert (pools[0].in_use, pools[0].allocated) == (0, 0) and not (tmp_path / "out").exists()
    for unfinished in ("out", "out.partial"):
        with pytest.raises(tilestream.InputError, match="unfinished"):
            tilestream.info(tmp_path / unfinished)
    with pytest.raises(FileNotFoundError):
        xr.open_zarr(tmp_path / "out.partial")
    if damage:
        (tmp_path / "out.partial/lst/c/0/0").write_bytes(b"")
    resumed = tilestream.run(source, tmp_path / "out").stats.resumed_tiles
    assert resumed == 0 if damage else resumed >= 1
    tilestream.run(source, tmp_path / "whole")
    assert files(tmp_path / "out") == files(tmp_path / "whole")


def test_another_recipe_does_not_resume_what_was_begun(source, tmp_path):
    def fail(progress):
        if progress.done == 20:
            raise RuntimeError

    with pytest.raises(RuntimeError):
        tilestream.run(
            source, tmp_path / "out", tile=256, settings={"water_vapour": 1}, progress=fail
        )
    for name in ("out", "whole"):
        assert tilestream.run(source, tmp_path / name, settings=VAPOUR).stats.resumed_tiles == 0
    assert files(tmp_path / "out") == files(tmp_path / "whole")


@pytest.mark.slow
def test_it_works_inside_an_event_loop_and_from_several_threads(tmp_path):
    def mean(vapour):
        return float(
            tilestream.compute(landsat(), settings={"water_vapour": vapour}, tile=16).lst.mean()
        )

    async def notebook():
        return tilestream.run(landsat(), tmp_path / "out.zarr").stats.tiles, mean(1)

    assert asyncio.run(notebook()) == (1, mean(1))
    with ThreadPoolExecutor(4) as threads:
        assert list(threads.map(mean, range(4))) == list(map(mean, range(4)))


def test_bands_are_not_read_under_a_tile_that_is_all_cloud(tmp_path):
    source = landsat((64, 128))
    source["qa"][:, :64] = np.resize([CLOUD, SHADOW, FILL], (64, 64))
    path, options = store(source, tmp_path / "scene.zarr"), {"settings": VAPOUR, "dtype": "packed"}
    expected = tilestream.compute(path, **options)
    (path / "red/c/0/0").write_bytes(b"never read")
    assert tilestream.compute(path, tile=64, **options).equals(expected)
    with pytest.raises(tilestream.InputError, match="corrupt"):
        tilestream.compute(path, tile=64, settings=VAPOUR | {"mask": "cloud"})
