import fcntl
import functools
import gc
import os
from dataclasses import replace
from unittest import mock
from zlib import crc32

import botocore.session
import network_guard
import pytest
from hypothesis import settings

from tests.samples.sample_data import SampleData
from tilestream.device import compute
from tilestream.device.context import open_context
from tilestream.device.discovery import choose
from tilestream.products import run as jobs

network_guard.install()

# As the command does.
os.environ.setdefault("POCL_WORK_GROUP_SPECIALIZATION", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # for the processes that tests start
# Each S3 client would parse the service's description again, which takes a third of a second.
botocore.session.create_loader = functools.cache(botocore.session.create_loader)
gc.set_threshold(200_000)
settings.register_profile("quick", max_examples=60, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="run the tests marked `slow` as well")


def pytest_xdist_auto_num_workers():
    """One worker more than there are cores, since many tests wait for a daemon or a server."""
    return len(os.sched_getaffinity(0)) + 1


def pytest_collection_modifyitems(config, items):
    """Leave out the slow tier, unless it is asked for."""
    if not config.getoption("slow"):
        slow = [item for item in items if item.get_closest_marker("slow")]
        config.hook.pytest_deselected(items=slow)
        items[:] = [item for item in items if not item.get_closest_marker("slow")]
    # The longest first, so that no worker is left alone with one at the end.
    items.sort(key=lambda item: item.path.parent.name != "fitness")


def pytest_terminal_summary(terminalreporter, config):
    """Name the tier, since a run on several workers does not count what was left out."""
    if not config.getoption("slow"):
        terminalreporter.write_line("This was the quick tier; --slow adds the tests marked `slow`.")


def pytest_collection_finish():
    gc.freeze()  # or the garbage collector walks every module, again and again


@pytest.fixture(scope="session", autouse=True)
def _one_compiler_for_a_program(tmp_path_factory, worker_id):
    """A worker waits for a program that another is compiling, and then finds it in the cache."""
    folder, build = tmp_path_factory.getbasetemp(), compute.build
    folder = folder if worker_id == "master" else folder.parent

    def in_turn(context, source):
        with (folder / f"{crc32(source.encode())}.lock").open("w") as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)
            return build(context, source)

    with mock.patch.object(compute, "build", in_turn):
        yield


@pytest.fixture(scope="session")
def data():
    """The sample data. Asking it for a missing file skips the test, or fails it when CI is set."""
    return SampleData(on_missing=pytest.fail if os.environ.get("CI") else pytest.skip)


@pytest.fixture(scope="session")
def flathead(data):
    return data / "landsat-flathead/lc8_fmask"


@pytest.fixture(scope="session")
def context():
    return open_context(choose(None))


@pytest.fixture(scope="session")
def gpu_like(context):
    """The same device, driven as a GPU is: a work-item per pixel, built-in math, mapped buffers."""
    return replace(context, by_rows=False, coherent=False, watched=True)


@pytest.fixture
def as_gpu(gpu_like, monkeypatch):
    monkeypatch.setattr(jobs, "open_context", lambda device: gpu_like)
