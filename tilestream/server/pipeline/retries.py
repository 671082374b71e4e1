"""The rules for a job that has failed: when it is tried again, and when it is set aside."""

import time
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

from tilestream._version import __version__
from tilestream.io.settings import parse_setting
from tilestream.model.setting import FileRef
from tilestream.server.config import Pipeline
from tilestream.server.pipeline.ledger import NO_FAILURES, Fault, Job, Ledger

MAX_DOUBLINGS = 6  # of a pipeline's `backoff`


def backoff_seconds(pipeline: Pipeline, failures: int) -> float:
    """Return how long to wait after so many failures in a row."""
    doublings = min(failures - 1, MAX_DOUBLINGS)
    return float(pipeline.backoff * 2**doublings)


def after_failure(
    pipeline: Pipeline, job: Job, fault: Fault, error: str, last_success: float
) -> dict[str, Any]:
    """Return the new values of a job that has failed, which queue it again or set it aside.

    `last_success` is when any job last got through this stage. An outage counts against a scene
    only if others have got through since its last try.
    """
    now = time.time()
    others_have_succeeded = job.failed is not None and last_success > job.failed
    counted_failures = job.strikes
    if fault != "outage" or others_have_succeeded:
        counted_failures += 1
    failures = job.failures + 1
    return {
        "state": "failed" if counted_failures >= pipeline.attempts else "queued",
        "failures": failures,
        "strikes": counted_failures,
        "fault": fault,
        "error": error,
        "failed": now,
        "due": now + backoff_seconds(pipeline, failures),
    }


def requeue(job: Job, ledger: Ledger) -> dict[str, Any]:
    """Return the new values that requeue a job to run now, with its failures forgotten.

    Its product is made again only if that may be the cause, and the scene has not changed since.
    """
    latest = ledger.latest(job.pipeline, job.source)
    is_latest_version = latest is not None and latest.id == job.id
    remake_product = job.fault == "scene" and is_latest_version
    return NO_FAILURES | {
        "state": "queued",
        "stage": "product" if remake_product else job.stage,
        "due": time.time(),
    }


def configuration_digest(pipeline: Pipeline) -> str:
    """Return a digest of the release, the configuration and the local files that it names.

    When this changes, the cause of a failure may have been mended.
    """
    modification_times = []
    for path in _local_files(pipeline):
        with suppress(OSError):  # a missing file is left out, so its arrival changes the digest
            modification_times.append((path, path.stat().st_mtime_ns))
    return sha256(repr((__version__, pipeline, modification_times)).encode()).hexdigest()


def _local_files(pipeline: Pipeline) -> list[Path]:
    """Return a pipeline's plugins with their folders, and the files of its recipe and settings."""
    paths = [Path(folder) for folder in pipeline.plugins]
    named_values = [("recipe", pipeline.recipe), ("sensor", pipeline.sensor), *pipeline.set.items()]
    for name, value in named_values:
        setting = parse_setting(name, value, strict=False)
        if isinstance(setting, FileRef) and setting.is_absolute and not setting.is_url:
            paths.append(Path(setting.location))
    for folder in pipeline.plugins:
        paths += sorted(Path(folder).glob("*.*"))
    return paths
