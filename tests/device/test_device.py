import asyncio
import errno
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pyopencl as cl
import pytest
from hypothesis import given
from hypothesis import strategies as st

import tilestream
from tests.scenes import command, files, landsat, store
from tilestream.device import programs
from tilestream.device.discovery import choose, rank
from tilestream.device.pool import MAX_IDLE_BYTES, Pool

REQUESTS = st.lists(st.lists(st.sampled_from([64, 128, 320]), min_size=1, max_size=3), max_size=25)


@given(REQUESTS, st.integers(960, 3000), st.booleans())
def test_the_pool_keeps_its_budget_and_serves_everyone(context, requests, budget, host_visible):
    async def use(pool, sizes, held):
        buffers = await pool.acquire(sizes)
        assert [b.size for b in buffers] == sizes and not held & set(buffers)
        held.update(buffers)
        for _ in range(sizes[0] % 5):
            await asyncio.sleep(0)
        held.difference_update(buffers)
        pool.release(buffers)

    async def main():
        pool, held = Pool(context, budget, host_visible), set()
        await asyncio.wait_for(asyncio.gather(*(use(pool, r, held) for r in requests)), 20)
        pool.close()
        assert pool.peak <= budget and pool.in_use == pool.allocated == 0

    asyncio.run(main())


@given(st.lists(st.integers(1, 12), min_size=10, max_size=60))
def test_the_pool_holds_little_more_than_its_jobs_do_however_large_its_budget(context, mebibytes):
    async def main():
        pool = Pool(context, 8 << 30, False)
        for size in mebibytes:
            pool.release(await pool.acquire([size << 20]))
        assert pool.peak <= (max(mebibytes) << 20) + MAX_IDLE_BYTES
        held = await pool.acquire([64])
        pool.trim()
        assert pool.allocated == 64
        pool.release(held)
        pool.close()

    asyncio.run(main())


def test_the_pool_reuses_before_it_allocates(context):
    async def main():
        pool = Pool(context, 8 << 30, False)
        for _ in range(50):
            pool.release(await pool.acquire([1 << 20, 1 << 20, 4096]))
        assert (pool.allocations, pool.peak) == (3, (2 << 20) + 4096)
        pool.close()

    asyncio.run(main())


def test_a_request_beyond_the_budget_fails_instead_of_waiting(context):
    with pytest.raises(tilestream.TilestreamError, match="pool of 100"):
        asyncio.run(Pool(context, 100, False).acquire([64, 64]))


def test_a_buffer_is_not_reissued_while_another_queue_uses_it(context):
    async def main():
        pool, gate = Pool(context, 64, False), cl.UserEvent(context.handle)
        (buffer,) = await pool.acquire([64])
        queue = cl.CommandQueue(context.handle)
        buffer.events = [
            cl.enqueue_fill_buffer(queue, buffer.memory, np.uint8(1), 0, 64, wait_for=[gate])
        ]
        queue.flush()
        pool.release([buffer])
        again = asyncio.ensure_future(pool.acquire([64]))
        early, _ = await asyncio.wait([again], timeout=0.2)
        gate.set_status(cl.command_execution_status.COMPLETE)
        assert not early and await again == [buffer] and pool.allocations == 1

    asyncio.run(main())


def test_gpus_come_first_and_the_cpu_counts_once(context):
    def like(kind, driver, shares):
        handle = SimpleNamespace(platform=driver)
        return replace(
            context.device, kind=kind, driver=driver, shares_host_memory=shares, _handle=handle
        )

    pocl, mesa = like("cpu", "Portable Computing Language 3", True), like("cpu", "rusticl", True)
    inbuilt, card = like("gpu", "Intel", True), like("gpu", "NVIDIA", False)
    assert rank((mesa, pocl, inbuilt, card)) == [card, inbuilt, pocl]


def test_an_unknown_device_lists_those_there_are():
    with pytest.raises(tilestream.InputError, match=r"no device matches 'tpu'; there are: 0 \("):
        choose("tpu")


@pytest.fixture
def run(tmp_path):
    source = store(landsat(), tmp_path / "scene.zarr")

    def run(name, **environment):
        line = "run", source, "-o", tmp_path / name, "--outputs", "ndvi", "--device", "portable"
        return command(*line, env=os.environ | {k: str(v) for k, v in environment.items()})

    return run


def test_a_platform_without_devices_says_what_to_install(run, tmp_path):
    (tmp_path / "none").mkdir()
    done = run("out.zarr", POCL_DEVICES="none", OCL_ICD_VENDORS=tmp_path / "none")
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "pyopencl[pocl]" in done.stderr


def test_a_missing_linker_says_what_to_install(run):
    done = run("out.zarr", PATH=Path(sys.executable).parent / "nothing")
    assert done.returncode == 1 and done.stderr.count("\n") == 1 and "binutils" in done.stderr


@pytest.mark.slow
def test_two_processes_share_an_empty_cache_and_survive_a_damaged_one(run, tmp_path):
    caches = {"TILESTREAM_CACHE": tmp_path / "cache", "POCL_CACHE_DIR": tmp_path / "pocl"}
    with ThreadPoolExecutor() as threads:
        assert [d.returncode for d in threads.map(lambda n: run(n, **caches), "ab")] == [0, 0]
    (entry,) = (tmp_path / "cache/programs").iterdir()
    written = entry.stat().st_ino  # compiling again would put a new file in its place
    assert run("c", **caches).returncode == 0 and entry.stat().st_ino == written
    entry.write_bytes(entry.read_bytes()[:1000])
    assert run("d", **caches).returncode == 0 and entry.stat().st_size > 1000
    assert files(tmp_path / "a") == files(tmp_path / "b") == files(tmp_path / "d")


@pytest.fixture
def build(context, tmp_path, monkeypatch):
    """Build a kernel past the cache in memory, and return the files in the one on disk."""
    monkeypatch.setenv("TILESTREAM_CACHE", str(tmp_path))

    def build(name):
        source = f"__kernel void {name}(__global int *out) {{ *out = 1; }}"
        assert programs.build.__wrapped__(context, source).kernel_names == name
        return set((tmp_path / "programs").iterdir())

    return build


def test_the_cache_evicts_the_program_that_was_used_longest_ago(build, monkeypatch):
    monkeypatch.setattr(programs, "KEPT_ON_DISK", 2)
    (first,) = build("first")
    (second,) = build("second") - {first}
    os.utime(first, (1000, 1000))
    os.utime(second, (2000, 2000))
    build("first")
    kept = build("third")
    assert len(kept) == 2 and first in kept and second not in kept


def test_a_read_only_cache_still_serves_its_programs(build, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EROFS, "Read-only file system")  # permissions would not stop root

    build("first")
    compiled_seconds = programs.compiled_seconds
    monkeypatch.setattr(os, "utime", refuse)
    build("first")
    assert programs.compiled_seconds == compiled_seconds
