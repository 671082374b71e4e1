"""One pipeline at work: scenes become products in turn, and those join the mosaic in bursts."""

import asyncio
import json
import math
import time
from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from tilestream.io.storage.locations import redact
from tilestream.model.errors import InputError
from tilestream.server.config import Pipeline
from tilestream.server.events import Events
from tilestream.server.log import log, plain, reason
from tilestream.server.pipeline import products, retries, versions
from tilestream.server.pipeline.ledger import CLEAN, Job, Ledger, Stage
from tilestream.server.pipeline.metrics import Metrics
from tilestream.server.pipeline.supervisor import START_SECONDS, Failure, Worker
from tilestream.server.sources.base import Source

LARGEST_BURST = 1000  # scenes
TICK, SETTLE_AGAIN = 0.25, 30  # seconds


class Runner:
    """Every step may be cut short or fail, even for want of a ledger, and be taken again."""

    def __init__(self, config: Pipeline, ledger: Ledger, events: Events, metrics: Metrics) -> None:
        self.config, self.name = config, config.name
        self._ledger, self._events, self._metrics = ledger, events, metrics
        self.sources: Sequence[Source] = ()
        self.problems: dict[str, str] = {}
        self.about: dict[str, Any] = {}  # what its worker said on starting
        self.worker = Worker(self.name)
        self.at_work: Sequence[Job] = ()
        self.wake, self.draining = asyncio.Event(), False
        self._saving: asyncio.Task[None] | None = None
        self._succeeded: dict[Stage, float] = {"product": 0, "mosaic": 0}
        self._burst_began: float | None = None
        self._settle_at = 0 if config.mosaic else math.inf
        self._revivable, self._checked = True, 0.0

    def report(self, part: str, problem: str | None) -> None:
        if problem and problem != self.problems.get(part):
            log.error("%s: %s", self.name, problem)
            self.problems[part] = problem
        elif not problem and part in self.problems:
            del self.problems[part]
            log.info("%s: %s works again", self.name, part)

    def location(self, job: Job) -> str:
        return f"{self.config.products}/{job.product}"

    async def open(self) -> None:
        """Refuses a configuration that the worker refuses. Other trouble may yet pass."""
        try:
            await self._prepare()
            await self._settle()
        except Failure as failure:
            if failure.fault == "scene":
                raise InputError(f"pipeline {self.name}: {failure}") from failure
        except OSError:
            pass
        await self._revive(self._failed(blameless=True))

    async def run(self) -> None:
        failures = 0
        while not self.draining:
            try:
                await self._recover()
                while not self.draining:
                    await self._step()
                    failures = 0
                    self.report("the pipeline", None)
            except Exception as error:
                self.report("the pipeline", reason(error))
                failures += 1
                until = time.monotonic() + retries.pause(self.config, failures)
                while time.monotonic() < until and not self.draining:
                    await asyncio.sleep(TICK)
        try:
            await self._saved()
            if self.worker.pid and (made := self._made()):
                await self._composite(made)
        except Exception as error:
            self.report("the pipeline", reason(error))

    async def close(self) -> None:
        await self.worker.stop()
        with suppress(Exception):  # the next start does the same
            await self._recover()

    async def _change(self, changes: Sequence[tuple[Job, dict[str, Any]]]) -> list[Job]:
        return await asyncio.to_thread(self._ledger.change, *changes) if changes else []

    async def _recover(self) -> None:
        with suppress(Exception):
            await self._saved()
        running = self._ledger.in_state(self.name, "running")
        await self._change([(job, {"state": "queued"}) for job in running])
        if not self.config.mosaic:  # any longer
            left = (
                job for job in self._ledger.in_state(self.name, "queued") if job.stage == "mosaic"
            )
            await self._change([(job, CLEAN | {"state": "done"}) for job in left])

    async def _revive(self, jobs: Sequence[Job], **more: Any) -> None:
        await self._change([(job, retries.afresh(job, self._ledger) | more) for job in jobs])

    async def _prepare(self) -> None:
        if not self.worker.pid:
            await self.worker.stop()
            self.worker = Worker(self.name)
            self._metrics.starts.labels(self.name).inc()
            await self.worker.start()
            given = self.config.model_dump(mode="json")
            try:
                self.about = await self.worker.ask("start", START_SECONDS, max, pipeline=given)
            except BaseException:
                await self.worker.stop()
                raise
            log.info("%s: worker %s runs on %s", self.name, self.worker.pid, self.about["device"])
            for text in self.about["warnings"]:
                log.warning("%s: %s", self.name, text)

    async def _settle(self) -> None:
        if time.monotonic() < self._settle_at:
            return
        self._settle_at = time.monotonic() + SETTLE_AGAIN
        try:
            await self._ask("settle", [], expected=self._has_mosaic())
        except Failure as failure:
            self.report("the mosaic stage", str(failure))
            raise
        self._settle_at = math.inf
        self.report("the mosaic stage", None)

    def _has_mosaic(self) -> bool:
        mosaic = self.config.mosaic
        return bool(mosaic and self._ledger.recall(self.name, "mosaic") == redact(mosaic.output))

    async def _step(self) -> None:
        self.wake.clear()
        await self._reconsider()
        await self._prepare()
        with suppress(Failure):  # products can be made meanwhile
            await self._settle()
        queued = self._ledger.due(self.name, "queued", "product", 1)
        if self._burst_is_over(bool(queued)):
            await self._saved()
            self._burst_began = None
            await self._composite(self._made())
        elif queued:
            await self._make(queued[0])
        elif self._saving:
            await self._saved()
        else:
            with suppress(TimeoutError):
                await asyncio.wait_for(self.wake.wait(), TICK)

    def _made(self, limit: int = LARGEST_BURST) -> list[Job]:
        waiting = self._ledger.due(self.name, "running", "mosaic", limit)
        return waiting + self._ledger.due(self.name, "queued", "mosaic", limit - len(waiting))

    def _burst_is_over(self, more: bool) -> bool:
        if not (mosaic := self.config.mosaic) or not self._made(1):
            return False
        now = time.time()
        self._burst_began = self._burst_began or now
        more |= any(source.arriving for source in self.sources)
        quiet = not more and now >= self._succeeded["product"] + mosaic.gather
        full = self._ledger.counts(self.name)["running"] >= LARGEST_BURST
        return quiet or full or now >= self._burst_began + mosaic.max_delay

    async def _ask(self, task: str, jobs: Sequence[Job], **arguments: Any) -> Any:
        def progress(done: int, total: int) -> None:
            about = {"pipeline": self.name, "stage": task, "jobs": [job.id for job in jobs]}
            self._events.publish("progress", about | {"done": done, "total": total})

        self.at_work, began = jobs, time.monotonic()
        try:
            result = await self.worker.ask(task, self.config.timeout, progress, **arguments)
        finally:
            self.at_work = ()
        if stats := result and result["stats"]:
            self._metrics.seconds.labels(self.name, task).observe(time.monotonic() - began)
            self._metrics.pixels.labels(self.name, task).inc(stats["pixels"])
            for way in ("to", "from"):
                self._metrics.moved.labels(self.name, way).inc(stats[f"bytes_{way}_device"])
        return result

    async def _make(self, job: Job) -> None:
        def begin() -> list[Job]:
            name = job.product or products.free_name(self.config.products, job, self._ledger)
            return self._ledger.change((job, {"state": "running", "product": name}))

        for job in await asyncio.to_thread(begin):
            try:
                made = await self._ask(
                    "product", [job], source=job.source, output=self.location(job)
                )
            except Failure as failure:
                await self._fail([job], failure)
                return
            await self._saved()
            self._succeed("product")
            self._saving = asyncio.create_task(self._save(job, made))

    async def _save(self, job: Job, made: dict[str, Any]) -> None:
        """Waits for the disk while the worker goes on to the next scene."""
        await asyncio.to_thread(products.make_durable, self.location(job))
        found = {"scene_id": plain(made["scene_id"]), "acquired": made["acquired"]}
        found["ground"] = made["ground"]
        found["warnings"] = json.dumps(list(map(plain, made["warnings"])))
        onward = {"stage": "mosaic"} if self.config.mosaic else {"state": "done"}
        self._count(await self._change([(job, CLEAN | found | onward)]))

    async def _saved(self) -> None:
        saving, self._saving = self._saving, None
        if saving:
            await saving

    async def _composite(self, jobs: Sequence[Job]) -> None:
        jobs = await self._change([(job, {"state": "running"}) for job in versions.one_each(jobs)])
        sorted_out = versions.sort_out(jobs, self._ledger)
        for job, why in sorted_out.refused:
            await self._fail([job], Failure("scene", why))
        if not (jobs := sorted_out.adding + sorted_out.outdated):
            return
        rivals, years = sorted_out.rivals, (int(job.acquired[:4]) for job in jobs if job.acquired)
        places = {"made": sorted_out.adding, "rivals": rivals}
        given: dict[str, Any] = {
            name: list(map(self.location, each)) for name, each in places.items()
        }
        given |= {"year": min(years, default=2000), "expected": self._has_mosaic()}
        try:
            await self._prepare()
            result = await self._ask("mosaic", jobs, **given)
        except Failure as failure:
            if failure.fault == "outage" or len(jobs) == 1:
                await self._fail(jobs, failure)
            else:  # so that the rest go on without the scene that is the cause
                await self._composite(jobs[: len(jobs) // 2])
                await self._composite(jobs[len(jobs) // 2 :])
            return
        await self._conclude(jobs, rivals, result)

    async def _conclude(self, jobs: Sequence[Job], rivals: Sequence[Job], result: Any) -> None:
        assert self.config.mosaic
        if not self._has_mosaic():
            output = redact(self.config.mosaic.output)
            await asyncio.to_thread(self._ledger.remember, self.name, "mosaic", output)
        notes: defaultdict[str, list[str]] = defaultdict(list)
        for product, text in result["notes"]:
            notes[product].append(plain(text))
        changes: dict[int, tuple[Job, dict[str, Any]]] = {}
        for job in jobs:
            if why := result["skipped"].get(where := redact(self.location(job))):
                await self._fail([job], Failure("scene", why))
                continue
            said = json.loads(job.warnings) + notes[where]
            changes[job.id] = job, CLEAN | {"state": "done", "warnings": json.dumps(said)}
        gone = {"state": "done", "product": None, "warnings": '["replaced by a later version"]'}
        for job in (job for job in rivals if self.location(job) in result["displaced"]):
            changes[job.id] = job, CLEAN | gone
        for text in result["warnings"]:
            log.warning("%s: %s", self.name, text)
        self._count([job for job in await self._change([*changes.values()]) if job.product])
        self._succeed("mosaic")
        self._events.publish("mosaic", {"pipeline": self.name})

    def _count(self, jobs: Sequence[Job]) -> None:
        for job in (job for job in jobs if job.state == "done"):
            log.info("%s: job %d is done: %s", self.name, job.id, job.source)
            self._metrics.done.labels(self.name).inc()
            self._metrics.last_done.labels(self.name).set_to_current_time()

    def _succeed(self, stage: Stage) -> None:
        self._succeeded[stage] = time.time()
        self.report(f"the {stage} stage", None)

    async def _fail(self, jobs: Sequence[Job], failure: Failure) -> None:
        stage, fault, text = jobs[0].stage, failure.fault, plain(str(failure))
        last = self._succeeded[stage]
        changed = await self._change(
            [(job, retries.after_failure(self.config, job, fault, text, last)) for job in jobs]
        )
        for job in changed:
            self._metrics.failures.labels(self.name, fault).inc()
            outcome = "is set aside" if job.state == "failed" else "will be tried again"
            if len(changed) == 1 or job.state == "failed":
                log.warning("%s: job %d %s: %s: %s", self.name, job.id, outcome, job.source, text)
        self._revivable |= fault != "scene"
        if changed and fault != "scene":
            self.report(f"the {stage} stage", text)
        now = self._ledger.job(jobs[0].id)
        if now and now.stage == "product" and now.state in ("failed", "cancelled"):
            with suppress(Failure):
                await self._prepare()
                await self._ask("discard", [], product=self.location(now))
        elif fault == "outage":  # a long queue must not hammer what is down
            await asyncio.sleep(min(self.config.backoff, 1))

    def _failed(self, blameless: bool) -> list[Job]:
        failed = self._ledger.in_state(self.name, "failed")
        return [job for job in failed if job.fault != "scene" or not blameless]

    async def _reconsider(self) -> None:
        """Gives jobs that were set aside another round, when their cause seems to be gone."""
        if time.monotonic() < self._checked + 1:
            return
        self._checked = time.monotonic()
        method = await asyncio.to_thread(retries.method, self.config)
        if method != self._ledger.recall(self.name, "method"):
            await self._revive(self._failed(blameless=False))
            await asyncio.to_thread(self._ledger.remember, self.name, "method", method)
        if self._revivable:
            waiting = [job for job in self._failed(blameless=True) if not job.revived]
            ready = [job for job in waiting if self._succeeded[job.stage] > job.updated]
            await self._revive(ready, revived=1)
            self._revivable = len(ready) < len(waiting)
