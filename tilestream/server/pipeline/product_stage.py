"""The first stage of a job, in which its scene becomes a product."""

import asyncio
import json
from contextlib import suppress
from typing import Any

from tilestream.server.config import Pipeline
from tilestream.server.log import sanitise
from tilestream.server.pipeline import products
from tilestream.server.pipeline.ledger import NO_FAILURES, Job, Ledger
from tilestream.server.pipeline.recorder import JobRecorder
from tilestream.server.pipeline.supervisor import Supervisor, TaskFailure
from tilestream.server.pipeline.task_results import ProductResult


class ProductStage:
    """The maker of a pipeline's products, one at a time.

    A product is saved, which is to flush it to the disk and record it in the ledger, while the
    worker goes on to the next scene.
    """

    def __init__(
        self, pipeline: Pipeline, ledger: Ledger, supervisor: Supervisor, recorder: JobRecorder
    ) -> None:
        self._pipeline = pipeline
        self._ledger = ledger
        self._supervisor = supervisor
        self._recorder = recorder
        self._saving: asyncio.Task[None] | None = None

    @property
    def is_saving(self) -> bool:
        """Whether the saving of the last product has yet to be waited for."""
        return self._saving is not None

    def next_job(self) -> Job | None:
        """Return the job whose product is to be made next, or None if none is due."""
        jobs = self._ledger.due(self._pipeline.name, "queued", "product", limit=1)
        return jobs[0] if jobs else None

    async def make(self, queued_job: Job) -> None:
        """Have the worker make a job's product and begin to save it, or record the failure."""
        job = await asyncio.to_thread(self._begin, queued_job)
        if job is None:
            return
        output = products.location(self._pipeline, job)
        try:
            result: ProductResult = await self._supervisor.run_task(
                "product", [job], source=job.source, output=output
            )
        except TaskFailure as failure:
            await self._fail(job, failure)
            return
        await self.wait_until_saved()
        self._recorder.note_success("product")
        self._saving = asyncio.create_task(self._save(job, result))

    async def wait_until_saved(self) -> None:
        """Wait until the last product is saved, and raise any error from saving it."""
        saving = self._saving
        self._saving = None
        if saving:
            await saving

    def _begin(self, job: Job) -> Job | None:
        """Name a job's product and mark the job as running. Return None if it has moved on."""
        name = job.product or products.free_name(self._pipeline.products, job, self._ledger)
        changed = self._ledger.change((job, {"state": "running", "product": name}))
        return changed[0] if changed else None

    async def _save(self, job: Job, result: ProductResult) -> None:
        """Flush a product, and then pass its job on to the mosaic stage, or else finish it."""
        await asyncio.to_thread(products.make_durable, products.location(self._pipeline, job))
        values: dict[str, Any] = {
            "scene_id": sanitise(result["scene_id"]),
            "acquired": result["acquired"],
            "ground": result["grid"],
            "warnings": json.dumps([sanitise(text) for text in result["warnings"]]),
        }
        if self._pipeline.mosaic:
            values["stage"] = "mosaic"
        else:
            values["state"] = "done"
        changed = await self._recorder.change([(job, NO_FAILURES | values)])
        self._recorder.note_done(changed)

    async def _fail(self, job: Job, failure: TaskFailure) -> None:
        """Record a failed try. If it was the job's last, delete what that left half written."""
        await self._recorder.record_failure([job], failure)
        current = self._ledger.job(job.id)
        if current and current.stage == "product" and current.state in ("failed", "cancelled"):
            product = products.location(self._pipeline, current)
            with suppress(TaskFailure):  # leftover files only take up space
                await self._supervisor.ensure_worker()
                await self._supervisor.run_task("discard", jobs=[], product=product)
        else:
            await self._recorder.pause_if_outage(failure)
