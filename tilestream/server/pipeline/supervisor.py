"""The daemon's side of a worker: it starts the process, hands it tasks, and ends it if it hangs.

The module `worker` is the other side, and describes the messages between them.
"""

import asyncio
import json
import os
import signal
import socket
import sys
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from tilestream.model.errors import TilestreamError
from tilestream.server.config import Pipeline
from tilestream.server.events import Events
from tilestream.server.log import log, sanitise
from tilestream.server.pipeline.ledger import Fault, Job
from tilestream.server.pipeline.metrics import Metrics
from tilestream.server.pipeline.task_results import StartResult

WORKER_MODULE = "tilestream.server.pipeline.worker"
MAX_ANSWER_BYTES = 64 << 20
START_SECONDS = 120  # for a new worker to open its device and check its configuration
EXIT_SECONDS = 1  # for a worker whose socket has closed to exit by itself
KILL_SECONDS = 5  # for a killed worker to go


class TaskFailure(TilestreamError):
    """A worker's task has failed. `fault` says what is to blame."""

    def __init__(self, fault: Fault, text: str) -> None:
        super().__init__(text)
        self.fault = fault


class WorkerProcess:
    """A handle on one worker process. It is started once; when it has ended, another is made."""

    def __init__(self, pipeline_name: str) -> None:
        self._pipeline_name = pipeline_name
        self._last_output = ""  # the last line that it has printed during the present task
        self._process: asyncio.subprocess.Process | None = None

    @property
    def pid(self) -> int | None:
        """The process id, or None if the process is not running."""
        if self._process and self._process.returncode is None:
            return self._process.pid
        return None

    async def start(self) -> None:
        """Start the process, with a socket for its tasks and a pipe for what it prints."""
        environment = dict(os.environ)
        environment.pop("TILESTREAM_TOKEN", None)  # a worker and its plugins have no use for it
        environment["PYTHONPATH"] = os.pathsep.join(sys.path)
        daemon_end, worker_end = socket.socketpair()
        self._reader, self._writer = await asyncio.open_connection(
            sock=daemon_end, limit=MAX_ANSWER_BYTES
        )
        with worker_end:
            # -P keeps the current folder off the path from which modules are imported.
            command = [sys.executable, "-P", "-m", WORKER_MODULE, str(worker_end.fileno())]
            try:
                self._process = await asyncio.create_subprocess_exec(
                    *command,
                    stdin=asyncio.subprocess.DEVNULL,
                    stdout=asyncio.subprocess.PIPE,
                    stderr=asyncio.subprocess.STDOUT,
                    pass_fds=[worker_end.fileno()],
                    env=environment,
                    start_new_session=True,
                )
            except BaseException:
                self._writer.close()
                raise
        assert self._process.stdout
        self._logging = asyncio.create_task(self._log_output(self._process.stdout))

    async def _log_output(self, output: asyncio.StreamReader) -> None:
        """Copy what drivers and plugins print to the daemon's log."""
        while not output.at_eof():
            with suppress(ValueError):  # a line that is too long
                line = (await output.readline()).decode(errors="replace").strip()
                if line:
                    self._last_output = sanitise(line)
                    log.info("%s: the worker says: %s", self._pipeline_name, line)

    async def run_task(
        self,
        task: str,
        arguments: dict[str, Any],
        timeout: float,
        on_progress: Callable[[int, int], object] | None = None,
    ) -> Any:
        """Have the worker call a method of `Tasks`, and return its result or raise `TaskFailure`.

        The worker is stopped if `timeout` seconds pass without a sign of progress. `on_progress`
        is called at each such sign, with the work that is done and the total.
        """
        self._last_output = ""
        try:
            self._writer.write(json.dumps([task, arguments]).encode() + b"\n")
            while True:
                async with asyncio.timeout(timeout):
                    answer = json.loads(await self._reader.readline())
                if "progress" not in answer:
                    break
                if on_progress:
                    on_progress(*answer["progress"])
        except TimeoutError:
            await self.stop()
            text = f"the worker made no progress in {timeout:g} s, and was stopped"
            raise TaskFailure("worker", text) from None
        except (ValueError, OSError):  # the socket has closed, perhaps within a line
            raise await self._explain_death() from None

        if "fault" in answer:
            if answer["fault"] == "worker":  # its device, or its own state, cannot be trusted
                await self.stop()
            raise TaskFailure(answer["fault"], answer["error"])
        return answer["result"]

    async def _explain_death(self) -> TaskFailure:
        """Clear up after a worker that has died, and return the failure of its task."""
        assert self._process
        with suppress(TimeoutError):  # one that does not exit by itself is killed next
            await asyncio.wait_for(self._process.wait(), EXIT_SECONDS)
        await self.stop()

        status = self._process.returncode or 0  # negative for a signal
        cause = signal.strsignal(-status) if status < 0 else f"exit status {status}"
        text = f"the worker died ({cause})"
        if self._last_output:
            text += f": {self._last_output}"
        # SIGKILL comes from outside: from an operator, or for want of memory.
        return TaskFailure("outage" if status == -signal.SIGKILL else "worker", text)

    def kill(self) -> None:
        """Kill the process, and any linker that it has started, without waiting."""
        pid = self.pid
        if pid:
            with suppress(ProcessLookupError):  # it has just ended
                os.killpg(pid, signal.SIGKILL)

    async def stop(self) -> None:
        """Kill the process if it was started, and wait for its end and its last output."""
        if not self._process:
            return
        self.kill()
        self._writer.close()
        with suppress(TimeoutError):  # a driver can hold a process beyond even SIGKILL
            ended = asyncio.gather(self._process.wait(), self._logging)
            await asyncio.wait_for(ended, KILL_SECONDS)
        self._logging.cancel()


class Supervisor:
    """The keeper of a pipeline's worker, which replaces it when it ends and measures its tasks.

    Attributes
    ----------
    worker
        The latest worker, which need not be running.
    start_result
        What the last worker that started said of its devices and kernels.
    current_jobs
        The jobs of the task that the worker is on, if any.
    """

    def __init__(self, pipeline: Pipeline, events: Events, metrics: Metrics) -> None:
        self._pipeline = pipeline
        self._name = pipeline.name
        self._events = events
        self._metrics = metrics
        self.worker = WorkerProcess(self._name)
        self.start_result: StartResult = {}
        self.current_jobs: Sequence[Job] = ()

    async def ensure_worker(self) -> None:
        """Start a worker and give it the pipeline's configuration, unless one is running."""
        if self.worker.pid:
            return
        await self.worker.stop()  # which closes the socket of one that has died
        self.worker = WorkerProcess(self._name)
        self._metrics.worker_starts.labels(self._name).inc()
        await self.worker.start()

        arguments = {"pipeline": self._pipeline.model_dump(mode="json")}
        try:
            self.start_result = await self.worker.run_task("start", arguments, START_SECONDS)
        except BaseException:
            await self.worker.stop()
            raise
        device = self.start_result["device"]
        log.info("%s: worker %s runs on %s", self._name, self.worker.pid, device)
        for text in self.start_result["warnings"]:
            log.warning("%s: %s", self._name, text)

    async def run_task(self, task: str, jobs: Sequence[Job], **arguments: Any) -> Any:
        """Have the worker do a task for some jobs, and return its result or raise `TaskFailure`.

        Its progress is published as events, and its statistics go into the metrics.
        """

        def publish_progress(done: int, total: int) -> None:
            """Send the event that says how far the task has come."""
            event = {
                "pipeline": self._name,
                "stage": task,
                "jobs": [job.id for job in jobs],
                "done": done,
                "total": total,
            }
            self._events.publish("progress", event)

        self.current_jobs = jobs
        started_at = time.monotonic()
        try:
            result = await self.worker.run_task(
                task, arguments, self._pipeline.timeout, publish_progress
            )
        finally:
            self.current_jobs = ()
        if result is not None:  # only the tasks `product` and `mosaic` have stats
            self._measure(task, time.monotonic() - started_at, result["stats"])
        return result

    def _measure(self, task: str, seconds: float, stats: dict[str, Any]) -> None:
        """Add the time, pixels and transfers of a finished task to the metrics."""
        self._metrics.task_seconds.labels(self._name, task).observe(seconds)
        self._metrics.pixels.labels(self._name, task).inc(stats["pixels"])
        self._metrics.device_bytes.labels(self._name, "to").inc(stats["bytes_to_device"])
        self._metrics.device_bytes.labels(self._name, "from").inc(stats["bytes_from_device"])
