import gc
import os
from dataclasses import replace
from pathlib import Path

import pytest
from hypothesis import settings

from tilestream import jobs
from tilestream.device.context import open_context
from tilestream.device.discovery import choose

# As the command does.
os.environ.setdefault("POCL_WORK_GROUP_SPECIALIZATION", "0")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
gc.set_threshold(200_000)
settings.register_profile("quick", max_examples=60, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")

SHARED = Path(os.environ.get("TILESTREAM_SHARED") or Path(__file__).parents[2] / "shared")


def pytest_collection_finish():
    gc.freeze()  # or each collection walks every module


@pytest.fixture(scope="session")
def data():
    if not (SHARED / "data").is_dir():
        reason = f"the sample data is not in {SHARED / 'data'}; set TILESTREAM_SHARED"
        pytest.fail(reason) if os.environ.get("CI") else pytest.skip(reason)
    return SHARED / "data"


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
