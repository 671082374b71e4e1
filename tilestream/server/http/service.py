"""What can be asked of a running daemon."""

import asyncio
from pathlib import Path

from tilestream.io.storage.allowed_roots import Roots
from tilestream.io.storage.locations import is_url, normalise
from tilestream.model.errors import InputError, TilestreamError, unknown
from tilestream.server.config import Config
from tilestream.server.events import Events
from tilestream.server.log import log
from tilestream.server.pipeline import retries
from tilestream.server.pipeline.ledger import Job, Ledger
from tilestream.server.pipeline.metrics import Metrics
from tilestream.server.pipeline.runner import Runner
from tilestream.server.sources import identify


class Refusal(TilestreamError):
    """With the HTTP status that says why."""

    def __init__(self, status: int, text: str) -> None:
        super().__init__(text)
        self.status = status


class Service:
    def __init__(self, config: Config, ledger: Ledger) -> None:
        self.config, self.ledger = config, ledger
        self.events, self.metrics, self.draining = Events(), Metrics(), False
        self.runners = {
            each.name: Runner(each, ledger, self.events, self.metrics) for each in config.pipeline
        }
        self._looking = asyncio.Semaphore(2)  # so that slow stores cannot take every thread

    def drain(self) -> None:
        self.draining = True
        for runner in self.runners.values():
            runner.draining = True
            runner.wake.set()

    def runner(self, name: str | None) -> Runner:
        if name is None and len(self.runners) > 1:
            raise InputError(f"name the pipeline: {', '.join(self.runners)}")
        if name is not None and name not in self.runners:
            raise Refusal(404, str(unknown("pipeline", name, self.runners)))
        return self.runners[name or next(iter(self.runners))]

    def job(self, number: int) -> Job:
        if not (job := self.ledger.job(number)):
            raise Refusal(404, f"there is no job {number}")
        return job

    async def submit(self, scene: str, pipeline: str | None) -> tuple[Job, bool]:
        """Also returns whether the scene was new."""
        config, room = self.runner(pipeline).config, self.config.max_queue
        if self.draining:
            raise Refusal(503, "the daemon is stopping")
        scene, roots = normalise(scene), Roots(config.scene_roots)
        scene = scene if is_url(scene) else str(Path(self.config.folder, scene))
        async with self._looking:
            address, version = await asyncio.to_thread(identify, scene, roots, config.only_reader())
        job, new = await asyncio.to_thread(self.ledger.offer, config.name, address, version, room)
        if not job:
            raise Refusal(429, f"{config.name} has {room} unfinished jobs, its limit (max_queue)")
        return job, new

    async def cancel(self, number: int) -> Job:
        job = self.job(number)
        runner = self.runners.get(job.pipeline)

        if job.state not in ("queued", "running"):
            raise Refusal(409, f"job {number} is {job.state} already")
        if job.stage == "mosaic":
            raise Refusal(409, f"job {number} has its product, which the mosaic may hold already")
        job = await self._change(job, {"state": "cancelled"})
        if runner and any(other.id == number for other in runner.at_work):
            runner.worker.kill()
        return job

    async def retry(self, number: int) -> Job:
        job = self.job(number)
        if job.state in ("running", "done"):
            raise Refusal(409, f"job {number} is {job.state}")
        self.runner(job.pipeline)
        return await self._change(job, retries.afresh(job, self.ledger) | {"revived": 0})

    async def _change(self, job: Job, values: dict[str, object]) -> Job:
        for changed in await asyncio.to_thread(self.ledger.change, (job, values)):
            log.info("%s: job %d is %s on request", job.pipeline, job.id, changed.state)
            return changed
        raise Refusal(409, f"job {job.id} has just moved on; ask again")
