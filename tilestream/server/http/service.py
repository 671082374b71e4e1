"""The state of a running daemon, and the operations that its routes perform on it."""

import asyncio
from pathlib import Path

from tilestream.io.storage.allowed_roots import Roots
from tilestream.io.storage.locations import is_url, normalise
from tilestream.model.errors import InputError, TilestreamError, listed, unknown
from tilestream.server.config import Config
from tilestream.server.events import Events
from tilestream.server.log import log
from tilestream.server.pipeline import retries
from tilestream.server.pipeline.ledger import Job, Ledger
from tilestream.server.pipeline.metrics import Metrics
from tilestream.server.pipeline.runner import Runner
from tilestream.server.sources import identify

# Submitted scenes that are looked up at once, so that slow stores cannot take every thread.
_MAX_LOOKUPS = 2


class RefusedError(TilestreamError):
    """A request is refused, with the HTTP status that says why."""

    def __init__(self, status: int, text: str) -> None:
        super().__init__(text)
        self.status = status


class Service:
    """A running daemon, as its routes see it.

    Attributes
    ----------
    runners
        The runner of each pipeline, by the pipeline's name.
    draining
        Whether the daemon is stopping: it finishes what is running, and takes no more.
    """

    def __init__(self, config: Config, ledger: Ledger) -> None:
        self.config = config
        self.ledger = ledger
        self.events = Events()
        self.metrics = Metrics()
        self.draining = False
        self.runners = {
            pipeline.name: Runner(pipeline, ledger, self.events, self.metrics)
            for pipeline in config.pipeline
        }
        self._lookups = asyncio.Semaphore(_MAX_LOOKUPS)

    def drain(self) -> None:
        """Refuse new scenes, and tell each runner to stop after its present task."""
        self.draining = True
        for runner in self.runners.values():
            runner.draining = True
            runner.wake.set()

    def runner(self, name: str | None) -> Runner:
        """Return the runner of a pipeline. The name may be None if there is only one."""
        if name is None:
            if len(self.runners) > 1:
                raise InputError(f"name the pipeline: {listed(self.runners)}")
            return next(iter(self.runners.values()))
        if name not in self.runners:
            raise RefusedError(404, str(unknown("pipeline", name, self.runners)))
        return self.runners[name]

    def job(self, job_id: int) -> Job:
        """Return the job of this id, or refuse the request."""
        job = self.ledger.job(job_id)
        if job is None:
            raise RefusedError(404, f"there is no job {job_id}")
        return job

    async def submit(self, scene: str, pipeline: str | None) -> tuple[Job, bool]:
        """Queue a scene, and return its job and whether that is new work.

        `scene` is a URL, or a path that may be relative to the configuration's folder. A scene
        that has not changed since it was last offered gets the job that it has already.
        """
        config = self.runner(pipeline).config
        if self.draining:
            raise RefusedError(503, "the daemon is stopping")

        location = normalise(scene)
        if not is_url(location):
            location = str(Path(self.config.folder, location))
        roots = Roots(config.scene_roots)
        async with self._lookups:
            source, signature = await asyncio.to_thread(
                identify, location, roots, config.only_reader()
            )

        max_queue = self.config.max_queue
        job, is_new = await asyncio.to_thread(
            self.ledger.offer, config.name, source, signature, max_queue
        )
        if job is None:
            raise RefusedError(
                429, f"{config.name} has {max_queue} unfinished jobs, its limit (max_queue)"
            )
        return job, is_new

    async def cancel(self, job_id: int) -> Job:
        """Cancel a job that has no product yet, and stop its worker if that is on it."""
        job = self.job(job_id)
        if job.state not in ("queued", "running"):
            raise RefusedError(409, f"job {job_id} is {job.state} already")
        if job.stage == "mosaic":
            raise RefusedError(
                409, f"job {job_id} has its product, which the mosaic may hold already"
            )

        runner = self.runners.get(job.pipeline)  # None if the pipeline is no longer configured
        job = await self._update(job, {"state": "cancelled"})
        if runner and any(running.id == job_id for running in runner.current_jobs):
            runner.worker.kill()
        return job

    async def retry(self, job_id: int) -> Job:
        """Queue a failed, cancelled or waiting job to run now, with its failures forgotten."""
        job = self.job(job_id)
        if job.state in ("running", "done"):
            raise RefusedError(409, f"job {job_id} is {job.state}")
        self.runner(job.pipeline)  # which refuses a pipeline that is no longer configured
        return await self._update(job, retries.requeue(job, self.ledger) | {"revived": 0})

    async def _update(self, job: Job, values: dict[str, object]) -> Job:
        """Change a job in the ledger, unless it has moved on since it was read."""
        changed = await asyncio.to_thread(self.ledger.change, (job, values))
        if not changed:
            raise RefusedError(409, f"job {job.id} has just moved on; ask again")
        log.info("%s: job %d is %s on request", job.pipeline, job.id, changed[0].state)
        return changed[0]
