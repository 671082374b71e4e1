"""The second stage of a job, in which its product is added to the pipeline's mosaic."""

import asyncio
import json
import math
import time
from collections import defaultdict
from collections.abc import Sequence

from tilestream.io.storage.locations import redact
from tilestream.server.config import Pipeline
from tilestream.server.events import Events
from tilestream.server.log import log, sanitise
from tilestream.server.pipeline import products, versions
from tilestream.server.pipeline.ledger import NO_FAILURES, Job, JobChange, Ledger
from tilestream.server.pipeline.recorder import JobRecorder
from tilestream.server.pipeline.supervisor import Supervisor, TaskFailure
from tilestream.server.pipeline.task_results import MosaicResult
from tilestream.server.sources.base import Source

MAX_BATCH = 1000  # scenes
CHECK_AGAIN_SECONDS = 30  # after a check of the mosaic has failed
_DEFAULT_YEAR = 2000  # in which a new calendar starts, if no scene has a time
_MOSAIC_KEY = "mosaic"  # under which the ledger remembers where it has made the mosaic

# The values of the columns of a job whose product has been deleted in favour of a later version.
_REPLACED = {"state": "done", "product": None, "warnings": '["replaced by a later version"]'}


class MosaicStage:
    """The updater of a pipeline's mosaic. It is idle in a pipeline that has none.

    Products are gathered into a batch while scenes keep coming, and each batch is one update.
    """

    def __init__(
        self,
        pipeline: Pipeline,
        ledger: Ledger,
        supervisor: Supervisor,
        recorder: JobRecorder,
        events: Events,
    ) -> None:
        self._pipeline = pipeline
        self._name = pipeline.name
        self._ledger = ledger
        self._supervisor = supervisor
        self._recorder = recorder
        self._events = events
        self._batch_began_at: float | None = None
        # Infinity means never: there is no mosaic, or its check has succeeded.
        self._next_check_at = 0 if pipeline.mosaic else math.inf

    async def check_mosaic(self) -> None:
        """Have the worker check and repair the existing mosaic, if that is due.

        It is due at the start, and then from time to time until it has succeeded.
        """
        if time.monotonic() < self._next_check_at:
            return
        self._next_check_at = time.monotonic() + CHECK_AGAIN_SECONDS
        try:
            await self._supervisor.run_task("settle", jobs=[], must_exist=self._has_made_mosaic())
        except TaskFailure as failure:
            self._recorder.report("the mosaic stage", str(failure))
            raise
        self._next_check_at = math.inf
        self._recorder.report("the mosaic stage", None)

    def is_batch_ready(self, has_queued_scenes: bool, sources: Sequence[Source]) -> bool:
        """Return whether the products that are waiting should now be added.

        That is when scenes have stopped coming, or the batch has grown too large or too old. Its
        age counts from the first call that finds a product waiting.
        """
        mosaic = self._pipeline.mosaic
        if not mosaic or not self._waiting_jobs(limit=1):
            return False
        now = time.time()
        if self._batch_began_at is None:
            self._batch_began_at = now

        more_are_coming = has_queued_scenes or any(source.arriving for source in sources)
        last_product_at = self._recorder.last_success["product"]
        is_quiet = not more_are_coming and now >= last_product_at + mosaic.gather
        is_full = self._ledger.counts(self._name)["running"] >= MAX_BATCH
        is_overdue = now >= self._batch_began_at + mosaic.max_delay
        return is_quiet or is_full or is_overdue

    async def add_batch(self) -> None:
        """Add the products that are waiting to the mosaic, if there are any."""
        self._batch_began_at = None
        await self._add(self._waiting_jobs(MAX_BATCH))

    def _waiting_jobs(self, limit: int) -> list[Job]:
        """Return jobs whose products are due to be added: new ones, then those to try again."""
        new = self._ledger.due(self._name, "running", "mosaic", limit)
        return new + self._ledger.due(self._name, "queued", "mosaic", limit - len(new))

    def _has_made_mosaic(self) -> bool:
        """Return whether the ledger has jobs done into the mosaic that is now configured."""
        mosaic = self._pipeline.mosaic
        if not mosaic:
            return False
        return self._ledger.recall(self._name, _MOSAIC_KEY) == redact(mosaic.output)

    def _location(self, job: Job) -> str:
        return products.location(self._pipeline, job)

    async def _add(self, waiting: Sequence[Job]) -> None:
        """Add the products of some jobs in one update, and record how each job has fared."""
        earliest = versions.earliest_of_each_scene(waiting)
        running = await self._recorder.change([(job, {"state": "running"}) for job in earliest])
        batch = versions.compare_with_done(running, self._ledger)
        for job, message in batch.refused:
            await self._recorder.record_failure([job], TaskFailure("scene", message))
        jobs = batch.to_add + batch.outdated
        if not jobs:
            return

        years = [int(job.acquired[:4]) for job in jobs if job.acquired]
        try:
            await self._supervisor.ensure_worker()
            result: MosaicResult = await self._supervisor.run_task(
                "mosaic",
                jobs,
                to_add=[self._location(job) for job in batch.to_add],
                superseded=[self._location(job) for job in batch.superseded],
                first_year=min(years, default=_DEFAULT_YEAR),
                must_exist=self._has_made_mosaic(),
            )
        except TaskFailure as failure:
            # Splitting the batch cannot help if no scene is to blame, or there is only one.
            if failure.fault == "outage" or len(jobs) == 1:
                await self._recorder.record_failure(jobs, failure)
                await self._recorder.pause_if_outage(failure)
            else:  # try each half, so that the rest go on without the scene that is the cause
                middle = len(jobs) // 2
                await self._add(jobs[:middle])
                await self._add(jobs[middle:])
            return
        await self._record_update(jobs, batch.superseded, result)

    async def _record_update(
        self, jobs: Sequence[Job], superseded: Sequence[Job], result: MosaicResult
    ) -> None:
        """Mark the jobs of an update as done, but for those whose products it skipped."""
        assert self._pipeline.mosaic
        if not self._has_made_mosaic():
            output = redact(self._pipeline.mosaic.output)
            await asyncio.to_thread(self._ledger.remember, self._name, _MOSAIC_KEY, output)

        notes_by_product: defaultdict[str, list[str]] = defaultdict(list)
        for product, text in result["notes"]:
            notes_by_product[product].append(sanitise(text))

        changes: dict[int, JobChange] = {}  # by id, since a job may be in both lists
        for job in jobs:
            product = redact(self._location(job))
            why_skipped = result["skipped"].get(product)
            if why_skipped:
                await self._recorder.record_failure([job], TaskFailure("scene", why_skipped))
                continue
            warnings = json.loads(job.warnings) + notes_by_product[product]
            values = {"state": "done", "warnings": json.dumps(warnings)}
            changes[job.id] = (job, NO_FAILURES | values)
        for job in superseded:
            if self._location(job) in result["displaced"]:
                changes[job.id] = (job, NO_FAILURES | _REPLACED)

        for text in result["warnings"]:
            log.warning("%s: %s", self._name, text)
        changed = await self._recorder.change(list(changes.values()))
        self._recorder.note_done([job for job in changed if job.product])  # not the replaced ones
        self._recorder.note_success("mosaic")
        self._events.publish("mosaic", {"pipeline": self._name})
