"""The record of how a pipeline's work goes: in the ledger, the log and the metrics."""

import asyncio
import time
from collections.abc import Sequence
from typing import Any

from tilestream.server.config import Pipeline
from tilestream.server.log import log, sanitise
from tilestream.server.pipeline import retries
from tilestream.server.pipeline.ledger import Job, JobChange, Ledger, Stage
from tilestream.server.pipeline.metrics import Metrics
from tilestream.server.pipeline.supervisor import TaskFailure

RECONSIDER_SECONDS = 1  # the least time between two looks at the failed jobs
MAX_OUTAGE_PAUSE = 1  # seconds
_DIGEST_KEY = "method"  # under which the ledger remembers the digest of the configuration


class JobRecorder:
    """The bookkeeper of one pipeline: it records successes and failures, and requeues failed jobs.

    Attributes
    ----------
    problems
        A message for each part that is out of order: a source, a stage or the pipeline itself.
    last_success
        When each stage last succeeded, in seconds since 1970, or 0 if it has not yet.
    """

    def __init__(self, pipeline: Pipeline, ledger: Ledger, metrics: Metrics) -> None:
        self._pipeline = pipeline
        self._name = pipeline.name
        self._ledger = ledger
        self._metrics = metrics
        self.problems: dict[str, str] = {}
        self.last_success: dict[Stage, float] = {"product": 0, "mosaic": 0}
        self._may_have_jobs_to_revive = True  # False spares the ledger a query
        self._reconsidered_at = 0.0

    def report(self, part: str, problem: str | None) -> None:
        """Note a part's problem, or with None that it has none. Only a change is logged."""
        if problem:
            if problem != self.problems.get(part):
                log.error("%s: %s", self._name, problem)
                self.problems[part] = problem
        elif part in self.problems:
            del self.problems[part]
            log.info("%s: %s works again", self._name, part)

    async def change(self, changes: Sequence[JobChange]) -> list[Job]:
        """Do what `Ledger.change` does, in a thread, since it waits for the disk."""
        if not changes:
            return []
        return await asyncio.to_thread(self._ledger.change, *changes)

    def note_success(self, stage: Stage) -> None:
        """Note that a stage has just worked, which ends any problem that it had."""
        self.last_success[stage] = time.time()
        self.report(f"the {stage} stage", None)

    def note_done(self, jobs: Sequence[Job]) -> None:
        """Log and count those of the jobs that are done."""
        for job in jobs:
            if job.state == "done":
                log.info("%s: job %d is done: %s", self._name, job.id, job.source)
                self._metrics.scenes_done.labels(self._name).inc()
                self._metrics.last_done.labels(self._name).set_to_current_time()

    async def record_failure(self, jobs: Sequence[Job], failure: TaskFailure) -> None:
        """Record a failed try of jobs that are at one stage. Each is queued again or set aside."""
        stage = jobs[0].stage
        fault = failure.fault
        text = sanitise(str(failure))
        last_success = self.last_success[stage]
        changes = [
            (job, retries.after_failure(self._pipeline, job, fault, text, last_success))
            for job in jobs
        ]
        changed = await self.change(changes)

        for job in changed:
            self._metrics.failures.labels(self._name, fault).inc()
            is_set_aside = job.state == "failed"
            if is_set_aside or len(changed) == 1:  # an outage must not log a whole batch each time
                outcome = "is set aside" if is_set_aside else "will be tried again"
                log.warning("%s: job %d %s: %s: %s", self._name, job.id, outcome, job.source, text)
        if fault != "scene":
            self._may_have_jobs_to_revive = True
            if changed:
                self.report(f"the {stage} stage", text)

    async def pause_if_outage(self, failure: TaskFailure) -> None:
        """Wait a moment after an outage, so that a long queue does not hammer what is down."""
        if failure.fault == "outage":
            await asyncio.sleep(min(self._pipeline.backoff, MAX_OUTAGE_PAUSE))

    async def requeue_blameless(self) -> None:
        """Give another round to each job that was set aside through no fault of its scene."""
        await self._requeue(self._blameless_failed_jobs())

    async def reconsider_failed(self) -> None:
        """Give another round to the jobs that were set aside, if their cause seems to be gone."""
        if time.monotonic() < self._reconsidered_at + RECONSIDER_SECONDS:
            return
        self._reconsidered_at = time.monotonic()
        await self._requeue_if_reconfigured()
        if self._may_have_jobs_to_revive:
            await self._revive_after_success()

    async def _requeue_if_reconfigured(self) -> None:
        """Requeue all failed jobs if the release, the configuration or its files have changed."""
        digest = await asyncio.to_thread(retries.configuration_digest, self._pipeline)
        if digest != self._ledger.recall(self._name, _DIGEST_KEY):
            await self._requeue(self._ledger.in_state(self._name, "failed"))
            await asyncio.to_thread(self._ledger.remember, self._name, _DIGEST_KEY, digest)

    async def _revive_after_success(self) -> None:
        """Requeue each blameless job once, when its stage has worked for another job since."""
        waiting = [job for job in self._blameless_failed_jobs() if not job.revived]
        ready = [job for job in waiting if self.last_success[job.stage] > job.updated]
        await self._requeue(ready, revived=1)
        self._may_have_jobs_to_revive = len(ready) < len(waiting)

    def _blameless_failed_jobs(self) -> list[Job]:
        """Return the jobs that were set aside for a worker's fault or an outage."""
        return [job for job in self._ledger.in_state(self._name, "failed") if job.fault != "scene"]

    async def _requeue(self, jobs: Sequence[Job], **columns: Any) -> None:
        """Queue jobs to run now, with their failures forgotten, and set any further columns."""
        await self.change([(job, retries.requeue(job, self._ledger) | columns) for job in jobs])
