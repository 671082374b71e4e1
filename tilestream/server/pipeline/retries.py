"""What becomes of a job that has failed."""

import time
from contextlib import suppress
from hashlib import sha256
from pathlib import Path
from typing import Any

from tilestream._version import __version__
from tilestream.io.settings import parse_setting
from tilestream.model.setting import FileRef
from tilestream.server.config import Pipeline
from tilestream.server.pipeline.ledger import CLEAN, Fault, Job, Ledger

DOUBLINGS = 6


def pause(pipeline: Pipeline, failures: int) -> float:
    return float(pipeline.backoff * 2 ** min(failures - 1, DOUBLINGS))


def after_failure(
    pipeline: Pipeline, job: Job, fault: Fault, error: str, last_success: float
) -> dict[str, Any]:
    """An outage counts against a scene only if others have got through since its last try."""
    now, counts = time.time(), fault != "outage" or last_success > (job.failed or time.time())
    failures, strikes = job.failures + 1, job.strikes + counts
    return {
        "state": "failed" if strikes >= pipeline.attempts else "queued",
        **{"failures": failures, "strikes": strikes, "fault": fault, "error": error},
        **{"failed": now, "due": now + pause(pipeline, failures)},
    }


def afresh(job: Job, ledger: Ledger) -> dict[str, Any]:
    """A product is made again only if it may be the cause, and its scene has not changed since."""
    last = ledger.latest(job.pipeline, job.source)
    again = job.fault == "scene" and last and last.id == job.id
    return CLEAN | {
        "state": "queued",
        "stage": "product" if again else job.stage,
        "due": time.time(),
    }


def method(config: Pipeline) -> str:
    """Return a digest of the release, the configuration and the local files that it names."""
    paths = [Path(folder) for folder in config.plugins]
    for name, value in [("recipe", config.recipe), ("sensor", config.sensor), *config.set.items()]:
        setting = parse_setting(name, value, strict=False)
        if isinstance(setting, FileRef) and setting.is_absolute and not setting.is_url:
            paths.append(Path(setting.location))
    paths += [file for folder in config.plugins for file in sorted(Path(folder).glob("*.*"))]
    stamps = []
    for path in paths:
        with suppress(OSError):
            stamps.append((path, path.stat().st_mtime_ns))
    return sha256(repr((__version__, config, stamps)).encode()).hexdigest()
