"""The routes of jobs, pipelines, events and health."""

import asyncio
from contextlib import suppress

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from tilestream.io.storage.locations import redact
from tilestream.server.http.models import (
    DeviceListResponse,
    HealthResponse,
    JobListQuery,
    JobListResponse,
    JobQuery,
    JobResponse,
    KernelListResponse,
    PipelineListResponse,
    Submission,
    job_as_json,
)
from tilestream.server.http.routing import JsonObject, Route
from tilestream.server.http.service import RefusedError, Service

MAX_LISTENERS = 64
KEEP_ALIVE_SECONDS = 10


async def get_health(service: Service, _: None, request: web.Request) -> web.Response:
    """Say whether all is well. Only a daemon that is stopping answers 503."""
    if service.draining:
        return web.json_response({"status": "draining"}, status=503)
    has_problems = any(runner.problems for runner in service.runners.values())
    return web.json_response({"status": "degraded" if has_problems else "ok"})


async def get_metrics(service: Service, _: None, request: web.Request) -> web.Response:
    """Bring the gauges up to date, and give all metrics in Prometheus's format."""
    for name, runner in service.runners.items():
        service.metrics.problems.labels(name).set(len(runner.problems))
        for state, count in service.ledger.counts(name).items():
            service.metrics.jobs.labels(name, state).set(count)
    text = generate_latest(service.metrics.registry)
    return web.Response(body=text, headers={"Content-Type": CONTENT_TYPE_LATEST})


async def list_jobs(service: Service, query: JobListQuery, request: web.Request) -> JsonObject:
    """Give a page of jobs, and the path of the next page if there is one."""
    if query.pipeline is not None:
        service.runner(query.pipeline)  # which refuses an unknown name
    # One more than a page tells whether another follows.
    jobs = service.ledger.page(query.pipeline, query.state, query.before, query.limit + 1)
    page = jobs[: query.limit]
    next_path = None
    if len(jobs) > query.limit:
        next_path = str(request.rel_url.update_query(before=page[-1].id))
    return {"jobs": [job_as_json(job) for job in page], "next": next_path}


async def submit_job(
    service: Service, submission: Submission, request: web.Request
) -> web.Response:
    """Queue a scene, and give its job: with 201 if it is new work, and otherwise with 200."""
    job, is_new = await service.submit(submission.scene, submission.pipeline)
    headers = {"Location": f"/v1/jobs/{job.id}"}
    return web.json_response(job_as_json(job), status=201 if is_new else 200, headers=headers)


async def get_job(service: Service, query: JobQuery, request: web.Request) -> JsonObject:
    return job_as_json(service.job(query.id))


async def cancel_job(service: Service, query: JobQuery, request: web.Request) -> JsonObject:
    return job_as_json(await service.cancel(query.id))


async def retry_job(service: Service, query: JobQuery, request: web.Request) -> JsonObject:
    return job_as_json(await service.retry(query.id))


async def list_pipelines(service: Service, _: None, request: web.Request) -> JsonObject:
    """Give each pipeline's configuration and state, without the credentials of its URLs."""
    pipelines = []
    for name, runner in service.runners.items():
        mosaic = runner.config.mosaic
        problems = runner.problems.copy()  # the sources' threads may change it meanwhile
        pipelines.append(
            {
                "name": name,
                "recipe": runner.config.recipe,
                "sources": [source.name for source in runner.sources],
                "products": redact(runner.config.products),
                "mosaic": redact(mosaic.output) if mosaic else None,
                "device": runner.start_result.get("device"),
                "worker": runner.worker.pid,
                "jobs": service.ledger.counts(name),
                "problems": list(problems.values()),
            }
        )
    return {"pipelines": pipelines}


async def list_kernels(service: Service, _: None, request: web.Request) -> JsonObject:
    """Give the kernels that the workers reported on starting, each name once."""
    kernels_by_name = {}
    for runner in service.runners.values():
        for kernel in runner.start_result.get("kernels", ()):
            kernels_by_name[kernel["name"]] = kernel
    return {"kernels": list(kernels_by_name.values())}


async def list_devices(service: Service, _: None, request: web.Request) -> JsonObject:
    """Give the longest list of devices that a worker reported, as some may not have started."""
    reported = [runner.start_result.get("devices", []) for runner in service.runners.values()]
    return {"devices": max(reported, key=len)}


async def stream_events(service: Service, _: None, request: web.Request) -> web.StreamResponse:
    """Send server-sent events, until the client leaves or falls behind, or the daemon stops."""
    if len(service.events.listeners) >= MAX_LISTENERS:
        raise RefusedError(429, f"{MAX_LISTENERS} clients are listening already")
    headers = {"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}
    stream = web.StreamResponse(headers=headers)
    with service.events.listening() as queue, suppress(ConnectionError, TimeoutError):
        await stream.prepare(request)
        message = b"retry: 2000\n\n"  # the milliseconds that a client waits to reconnect
        while message:  # an empty one is the last
            await asyncio.wait_for(stream.write(message), KEEP_ALIVE_SECONDS)
            try:
                message = await asyncio.wait_for(queue.get(), KEEP_ALIVE_SECONDS)
            except TimeoutError:
                message = b": still here\n\n"  # a comment, which keeps the connection open
    return stream


ROUTES = [
    Route(
        "GET",
        "/healthz",
        "Whether all is well",
        get_health,
        response=HealthResponse,
        statuses=(200, 503),
    ),
    Route("GET", "/metrics", "Metrics for Prometheus", get_metrics, response="text/plain"),
    Route(
        "GET",
        "/v1/jobs",
        "A page of jobs",
        list_jobs,
        response=JobListResponse,
        request_model=JobListQuery,
    ),
    Route(
        "POST",
        "/v1/jobs",
        "Submit a scene",
        submit_job,
        response=JobResponse,
        request_model=Submission,
        has_body=True,
        statuses=(200, 201),
    ),
    Route("GET", "/v1/jobs/{id}", "One job", get_job, response=JobResponse, request_model=JobQuery),
    Route(
        "POST",
        "/v1/jobs/{id}/cancel",
        "Cancel a job",
        cancel_job,
        response=JobResponse,
        request_model=JobQuery,
    ),
    Route(
        "POST",
        "/v1/jobs/{id}/retry",
        "Try a job again, now",
        retry_job,
        response=JobResponse,
        request_model=JobQuery,
    ),
    Route(
        "GET",
        "/v1/pipelines",
        "Pipelines and their problems",
        list_pipelines,
        response=PipelineListResponse,
    ),
    Route("GET", "/v1/kernels", "Kernels, with plugins", list_kernels, response=KernelListResponse),
    Route("GET", "/v1/devices", "OpenCL devices", list_devices, response=DeviceListResponse),
    Route(
        "GET",
        "/v1/events",
        "Events: job, progress, mosaic",
        stream_events,
        response="text/event-stream",
    ),
]
