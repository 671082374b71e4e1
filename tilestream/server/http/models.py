"""What the routes take and give."""

import json
import time
from typing import Any, Literal

from pydantic import Field

from tilestream.io.storage.locations import redact
from tilestream.model.text import Strict
from tilestream.server.log import printable
from tilestream.server.pipeline import ledger
from tilestream.server.pipeline.ledger import Fault, Stage, State

LONGEST_PAGE = 1000
LAST_ID = 2**63 - 1


class Error(Strict):
    error: str


class Submission(Strict):
    scene: str = Field(
        min_length=1, max_length=8192, description="A path or URL under the pipeline's roots"
    )
    pipeline: str | None = Field(None, description="Needed if there are several")


class JobNumber(Strict):
    id: int = Field(ge=0, le=LAST_ID)


class JobQuery(Strict):
    pipeline: str | None = None
    state: State | None = None
    before: int | None = Field(None, ge=0, le=LAST_ID, description="Only jobs of a lower id")
    limit: int = Field(LONGEST_PAGE, ge=1, le=LONGEST_PAGE)


class Job(Strict):
    id: int
    pipeline: str
    scene: str
    state: State
    stage: Stage = Field(description="The step that it is at, or ended at")
    product: str | None = Field(description="Its name in the pipeline's products folder")
    acquired: str | None
    failures: int = Field(description="Failed tries at this stage")
    fault: Fault | None
    error: str | None
    warnings: list[str]
    created: str
    updated: str


class Jobs(Strict):
    jobs: list[Job] = Field(description="The newest first")
    next: str | None = Field(description="The path of the next page")


class Pipeline(Strict):
    name: str
    recipe: str
    sources: list[str]
    products: str
    mosaic: str | None
    device: str | None
    worker: int | None = Field(description="Its process id")
    jobs: dict[State, int]
    problems: list[str]


class Pipelines(Strict):
    pipelines: list[Pipeline]


class Kernel(Strict):
    name: str
    kind: str
    version: int
    description: str


class Kernels(Strict):
    kernels: list[Kernel]


class Device(Strict):
    name: str
    kind: str
    driver: str
    compute_units: int
    memory: int
    shares_host_memory: bool


class Devices(Strict):
    devices: list[Device]


class Health(Strict):
    status: Literal["ok", "degraded", "draining"]


def _moment(seconds: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds))


def describe(job: ledger.Job) -> dict[str, Any]:
    """As a `Job`; without the model, since a page of them must be quick."""
    scene = redact(job.source)
    return {
        "id": job.id,
        "pipeline": job.pipeline,
        "scene": scene if scene.isprintable() else printable(scene),
        "state": job.state,
        "stage": job.stage,
        "product": job.product,
        "acquired": job.acquired,
        "failures": job.failures,
        "fault": job.fault,
        "error": job.error,
        "warnings": json.loads(job.warnings),
        "created": _moment(job.created),
        "updated": _moment(job.updated),
    }
