"""The routes of jobs, pipelines and health."""

import asyncio
from contextlib import suppress
from typing import Any

from aiohttp import web
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from tilestream.io.storage.locations import redact
from tilestream.server.http import models as messages
from tilestream.server.http.models import JobNumber, JobQuery, Submission, describe
from tilestream.server.http.routing import Route
from tilestream.server.http.service import Refusal, Service

MOST_LISTENERS = 64
KEEP_ALIVE = 10  # seconds
Answer = dict[str, Any]


async def health(service: Service, _: None, request: web.Request) -> web.Response:
    if service.draining:
        return web.json_response({"status": "draining"}, status=503)
    troubled = any(runner.problems for runner in service.runners.values())
    return web.json_response({"status": "degraded" if troubled else "ok"})


async def metrics(service: Service, _: None, request: web.Request) -> web.Response:
    for name, runner in service.runners.items():
        service.metrics.problems.labels(name).set(len(runner.problems))
        for state, count in service.ledger.counts(name).items():
            service.metrics.jobs.labels(name, state).set(count)
    text = generate_latest(service.metrics.registry)
    return web.Response(body=text, headers={"Content-Type": CONTENT_TYPE_LATEST})


async def jobs(service: Service, asked: JobQuery, request: web.Request) -> Answer:
    if asked.pipeline is not None:
        service.runner(asked.pipeline)
    found = service.ledger.page(asked.pipeline, asked.state, asked.before, asked.limit + 1)
    more = found[asked.limit :] and request.rel_url.update_query(before=found[-2].id)
    return {"jobs": list(map(describe, found[: asked.limit])), "next": str(more) if more else None}


async def submit(service: Service, asked: Submission, request: web.Request) -> web.Response:
    job, new = await service.submit(asked.scene, asked.pipeline)
    headers = {"Location": f"/v1/jobs/{job.id}"}
    return web.json_response(describe(job), status=201 if new else 200, headers=headers)


async def job(service: Service, asked: JobNumber, request: web.Request) -> Answer:
    return describe(service.job(asked.id))


async def cancel(service: Service, asked: JobNumber, request: web.Request) -> Answer:
    return describe(await service.cancel(asked.id))


async def retry(service: Service, asked: JobNumber, request: web.Request) -> Answer:
    return describe(await service.retry(asked.id))


async def pipelines(service: Service, _: None, request: web.Request) -> Answer:
    listed = [
        {
            "name": name,
            "recipe": runner.config.recipe,
            "sources": [source.name for source in runner.sources],
            "products": redact(runner.config.products),
            "mosaic": runner.config.mosaic and redact(runner.config.mosaic.output),
            "device": runner.about.get("device"),
            "worker": runner.worker.pid,
            "jobs": service.ledger.counts(name),
            "problems": list(runner.problems.copy().values()),
        }
        for name, runner in service.runners.items()
    ]
    return {"pipelines": listed}


async def kernels(service: Service, _: None, request: web.Request) -> Answer:
    found = (k for runner in service.runners.values() for k in runner.about.get("kernels", ()))
    return {"kernels": list({kernel["name"]: kernel for kernel in found}.values())}


async def devices(service: Service, _: None, request: web.Request) -> Answer:
    lists = (runner.about.get("devices", []) for runner in service.runners.values())
    return {"devices": max(lists, key=len)}


async def events(service: Service, _: None, request: web.Request) -> web.StreamResponse:
    if len(service.events.listeners) >= MOST_LISTENERS:
        raise Refusal(429, f"{MOST_LISTENERS} clients are listening already")
    headers = {"Content-Type": "text/event-stream", "X-Accel-Buffering": "no"}
    stream = web.StreamResponse(headers=headers)
    with service.events.listening() as queue, suppress(ConnectionError, TimeoutError):
        await stream.prepare(request)
        message = b"retry: 2000\n\n"
        while message:
            await asyncio.wait_for(stream.write(message), KEEP_ALIVE)
            message = b": still here\n\n"
            with suppress(TimeoutError):
                message = await asyncio.wait_for(queue.get(), KEEP_ALIVE)
    return stream


_JOB: dict[str, Any] = {"gives": messages.Job, "takes": JobNumber}
ROUTES = [
    Route("GET", "/healthz", "Whether all is well", health, messages.Health, statuses=(200, 503)),
    Route("GET", "/metrics", "Metrics for Prometheus", metrics, "text/plain"),
    Route("GET", "/v1/jobs", "A page of jobs", jobs, messages.Jobs, JobQuery),
    Route("POST", "/v1/jobs", "Submit a scene", submit, messages.Job, Submission, True, (200, 201)),
    Route("GET", "/v1/jobs/{id}", "One job", job, **_JOB),
    Route("POST", "/v1/jobs/{id}/cancel", "Cancel a job", cancel, **_JOB),
    Route("POST", "/v1/jobs/{id}/retry", "Try a job again, now", retry, **_JOB),
    Route("GET", "/v1/pipelines", "Pipelines and their problems", pipelines, messages.Pipelines),
    Route("GET", "/v1/kernels", "Kernels, with plugins", kernels, messages.Kernels),
    Route("GET", "/v1/devices", "OpenCL devices", devices, messages.Devices),
    Route("GET", "/v1/events", "Events: job, progress, mosaic", events, "text/event-stream"),
]
