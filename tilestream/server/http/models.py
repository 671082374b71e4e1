"""The models of requests and responses about jobs, pipelines and health.

Their docstrings and descriptions appear in the OpenAPI document. A `title` is the name under which
a model is published there, and must not change.
"""

import json
import time
from typing import Any, Literal

from pydantic import ConfigDict, Field

from tilestream.io.storage.locations import redact
from tilestream.model.text import Strict
from tilestream.server.log import printable
from tilestream.server.pipeline.ledger import Fault, Job, Stage, State

MAX_PAGE_LENGTH = 1000  # jobs
MAX_JOB_ID = 2**63 - 1  # SQLite's largest integer


class Submission(Strict):
    """A scene for a pipeline to process."""

    scene: str = Field(
        min_length=1, max_length=8192, description="A path or URL under the pipeline's roots"
    )
    pipeline: str | None = Field(None, description="Needed if there are several")


class JobQuery(Strict):
    """A request about one job."""

    id: int = Field(ge=0, le=MAX_JOB_ID)


class JobListQuery(Strict):
    """A request for a page of jobs, perhaps only those of one pipeline or state."""

    pipeline: str | None = None
    state: State | None = None
    before: int | None = Field(None, ge=0, le=MAX_JOB_ID, description="Only jobs of a lower id")
    limit: int = Field(MAX_PAGE_LENGTH, ge=1, le=MAX_PAGE_LENGTH)


class ErrorResponse(Strict):
    """Why a request was refused, or failed."""

    model_config = ConfigDict(title="Error")

    error: str


class JobResponse(Strict):
    """One scene's way through a pipeline."""

    model_config = ConfigDict(title="Job")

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


class JobListResponse(Strict):
    """One page of jobs."""

    model_config = ConfigDict(title="Jobs")

    jobs: list[JobResponse] = Field(description="The newest first")
    next: str | None = Field(description="The path of the next page")


class PipelineResponse(Strict):
    """A pipeline, with its number of jobs in each state and its present problems."""

    model_config = ConfigDict(title="Pipeline")

    name: str
    recipe: str
    sources: list[str]
    products: str
    mosaic: str | None
    device: str | None
    worker: int | None = Field(description="Its process id")
    jobs: dict[State, int]
    problems: list[str]


class PipelineListResponse(Strict):
    """All of the daemon's pipelines."""

    model_config = ConfigDict(title="Pipelines")

    pipelines: list[PipelineResponse]


class KernelResponse(Strict):
    """A built-in kernel or a plugin."""

    model_config = ConfigDict(title="Kernel")

    name: str
    kind: str
    version: int
    description: str


class KernelListResponse(Strict):
    """The kernels that any of the pipelines can use."""

    model_config = ConfigDict(title="Kernels")

    kernels: list[KernelResponse]


class DeviceResponse(Strict):
    """An OpenCL device. Its memory is in bytes."""

    model_config = ConfigDict(title="Device")

    name: str
    kind: str
    driver: str
    compute_units: int
    memory: int
    shares_host_memory: bool


class DeviceListResponse(Strict):
    """The OpenCL devices that the workers have found."""

    model_config = ConfigDict(title="Devices")

    devices: list[DeviceResponse]


class HealthResponse(Strict):
    """The daemon's health: degraded if a pipeline has a problem, and draining while it stops."""

    model_config = ConfigDict(title="Health")

    status: Literal["ok", "degraded", "draining"]


def job_as_json(job: Job) -> dict[str, Any]:
    """Return a job of the ledger as the JSON of a `JobResponse`, without credentials in its URL.

    The model itself is not used, since a page of a thousand jobs must be quick.
    """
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
        "created": _iso_time(job.created),
        "updated": _iso_time(job.updated),
    }


def _iso_time(seconds_since_epoch: float) -> str:
    return time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(seconds_since_epoch))
