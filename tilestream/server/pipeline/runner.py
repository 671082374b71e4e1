"""The main loop of a pipeline: scenes become products in turn, which join the mosaic in batches."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import suppress

from tilestream.model.errors import InputError
from tilestream.server.config import Pipeline
from tilestream.server.events import Events
from tilestream.server.log import describe_error
from tilestream.server.pipeline import retries
from tilestream.server.pipeline.ledger import NO_FAILURES, Job, Ledger
from tilestream.server.pipeline.metrics import Metrics
from tilestream.server.pipeline.mosaic_stage import MosaicStage
from tilestream.server.pipeline.product_stage import ProductStage
from tilestream.server.pipeline.recorder import JobRecorder
from tilestream.server.pipeline.supervisor import Supervisor, TaskFailure, WorkerProcess
from tilestream.server.pipeline.task_results import StartResult
from tilestream.server.sources.base import Source

TICK_SECONDS = 0.25  # the longest that an idle runner sleeps


class Runner:
    """The driver of one pipeline, which decides what its worker does next.

    Every step may be cut short or fail, even for want of a ledger, and be taken again.

    Attributes
    ----------
    sources
        The pipeline's sources of scenes. The daemon sets them, and polls them in threads.
    wake
        An event that ends an idle wait. It is set when a job is queued.
    draining
        Whether to stop after the present step.
    """

    def __init__(self, config: Pipeline, ledger: Ledger, events: Events, metrics: Metrics) -> None:
        self.config = config
        self.name = config.name
        self.sources: Sequence[Source] = ()
        self.wake = asyncio.Event()
        self.draining = False
        self._ledger = ledger
        self._supervisor = Supervisor(config, events, metrics)
        self._recorder = JobRecorder(config, ledger, metrics)
        self._product_stage = ProductStage(config, ledger, self._supervisor, self._recorder)
        self._mosaic_stage = MosaicStage(config, ledger, self._supervisor, self._recorder, events)

    @property
    def worker(self) -> WorkerProcess:
        """The latest worker, which need not be running."""
        return self._supervisor.worker

    @property
    def start_result(self) -> StartResult:
        """What the worker said of its devices and kernels on starting; empty until one has."""
        return self._supervisor.start_result

    @property
    def current_jobs(self) -> Sequence[Job]:
        """The jobs of the task that the worker is on, if any."""
        return self._supervisor.current_jobs

    @property
    def problems(self) -> dict[str, str]:
        """A message for each part of the pipeline that is out of order."""
        return self._recorder.problems

    def report(self, part: str, problem: str | None) -> None:
        """Note the problem of a part, such as a source, or with None that it has none."""
        self._recorder.report(part, problem)

    async def open(self) -> None:
        """Start the worker, check the mosaic, and requeue the jobs that failed blamelessly.

        Raise InputError if the worker refuses the configuration. Other trouble with the worker or
        the mosaic may yet pass, and is left to `run`.
        """
        try:
            await self._supervisor.ensure_worker()
            await self._mosaic_stage.check_mosaic()
        except TaskFailure as failure:
            if failure.fault == "scene":  # bad input, which here can only be the configuration
                raise InputError(f"pipeline {self.name}: {failure}") from failure
        except OSError:  # the worker could not be started; `run` tries again, and reports it
            pass
        await self._recorder.requeue_blameless()

    async def run(self) -> None:
        """Work until `draining` is set, and then add the products that are made to the mosaic.

        An error is reported as a problem, and the work goes on after a pause.
        """
        failures_in_a_row = 0
        while not self.draining:
            try:
                await self._recover()
                while not self.draining:
                    await self._step()
                    failures_in_a_row = 0
                    self.report("the pipeline", None)
            except Exception as error:
                self.report("the pipeline", describe_error(error))
                failures_in_a_row += 1
                await self._pause(retries.backoff_seconds(self.config, failures_in_a_row))

        try:
            await self._product_stage.wait_until_saved()
            if self.worker.pid:
                await self._mosaic_stage.add_batch()
        except Exception as error:
            self.report("the pipeline", describe_error(error))

    async def close(self) -> None:
        """Stop the worker, and put the jobs that were running back in the queue."""
        await self.worker.stop()
        with suppress(Exception):  # the next start does the same
            await self._recover()

    async def _step(self) -> None:
        """Do the most pressing thing: update the mosaic, make a product, or wait for work."""
        self.wake.clear()
        await self._recorder.reconsider_failed()
        await self._supervisor.ensure_worker()
        with suppress(TaskFailure):  # products can be made while the mosaic is out of order
            await self._mosaic_stage.check_mosaic()

        job = self._product_stage.next_job()
        if self._mosaic_stage.is_batch_ready(job is not None, self.sources):
            await self._product_stage.wait_until_saved()
            await self._mosaic_stage.add_batch()
        elif job is not None:
            await self._product_stage.make(job)
        elif self._product_stage.is_saving:
            await self._product_stage.wait_until_saved()
        else:
            with suppress(TimeoutError):  # a retry or a batch may fall due without an event
                await asyncio.wait_for(self.wake.wait(), TICK_SECONDS)

    async def _recover(self) -> None:
        """Queue again the jobs that a crash, an error or a stop has left marked as running."""
        with suppress(Exception):  # a job whose saving fails stays running, and is queued below
            await self._product_stage.wait_until_saved()
        running = self._ledger.in_state(self.name, "running")
        await self._recorder.change([(job, {"state": "queued"}) for job in running])

        # If the mosaic was removed from the configuration, the jobs that waited for it are done.
        if not self.config.mosaic:
            queued = self._ledger.in_state(self.name, "queued")
            done = NO_FAILURES | {"state": "done"}
            await self._recorder.change([(job, done) for job in queued if job.stage == "mosaic"])

    async def _pause(self, seconds: float) -> None:
        """Wait so long, or until the daemon drains."""
        until = time.monotonic() + seconds
        while time.monotonic() < until and not self.draining:
            await asyncio.sleep(TICK_SECONDS)
