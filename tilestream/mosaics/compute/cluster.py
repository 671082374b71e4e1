"""This module gives a mosaic's work to the workers of a Dask cluster, each with its own device.

Workers survey the scenes, make observations and composites, and stage them and their overviews.
The caller holds the lock and commits. A task's files depend on nothing but the task, so one that is
done twice, as when a worker is only thought dead, does no harm.
"""

import math
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import cached_property
from itertools import chain
from typing import Any, TypeVar

from tilestream._version import __version__
from tilestream.engine.events import Stats, add_stats
from tilestream.io.storage.locations import redact
from tilestream.io.storage.store_keys import is_chunk
from tilestream.model.errors import InputError, SceneError, TilestreamError, TilestreamWarning
from tilestream.mosaics.compute import cluster_tasks
from tilestream.mosaics.compute.cluster_tasks import (
    StagingAddress,
    TaskContext,
    TaskReport,
    WorkerInfo,
)
from tilestream.mosaics.compute.work import (
    Journal,
    MemoryJournal,
    SceneWarnings,
    Work,
    observing_tasks,
)
from tilestream.mosaics.compute.workers import (
    OwnDevices,
    ProgressListener,
    describe_devices,
    run_in_rounds,
    without_repeats,
)
from tilestream.mosaics.request import READER_OPTIONS
from tilestream.mosaics.scenes.sources import Sources
from tilestream.mosaics.scenes.survey import GridOrCrs, NewScene, SceneToSurvey
from tilestream.mosaics.storage.store import Store

CONNECT_SECONDS = 15  # for the scheduler to answer
WARN_SECONDS = 5  # without any worker, before a warning
PATIENCE_SECONDS = 600  # without any worker, before giving up; batch systems may take minutes
POLL_SECONDS = 0.1  # between looks for a first worker
RESULT_SECONDS = 1  # for a task to end, before looking whether there still are workers
MAX_ATTEMPTS = 3  # at a task that fails for no fault of its inputs
MAX_SCENES_PER_SURVEY = 16  # in one task

# The options that are not sent to workers. They get the recipe itself, and each scene's own sensor
# and bands, and only the caller writes the trace.
_CALLER_OPTIONS = (*READER_OPTIONS, "recipe", "trace")

Result = TypeVar("Result")
_DaskFuture = Any  # Dask is optional, and is imported only when it is used


class Cluster:
    """The workers of the Dask scheduler at `address`, as `Workers`.

    The connection lasts until `stack` closes.
    """

    def __init__(self, address: str, sources: Sources, store: Store, stack: ExitStack) -> None:
        try:
            import distributed
        except ImportError as error:
            raise InputError("--cluster needs Dask; pip install 'tilestream[cluster]'") from error
        self._dask: Any = distributed
        self._where = redact(address)
        self._sources = sources
        self._store = store
        try:
            client = self._dask.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise TilestreamError(f"no Dask scheduler answers at {self._where}: {error}") from error
        self._client = stack.enter_context(client)
        # These add up the tasks of one call of `perform`.
        self._stats = Stats()
        self._warnings: SceneWarnings = []

    @property
    def device(self) -> str:
        """The devices and drivers of all the workers."""
        devices = [device for worker in self._worker_infos for device in worker.devices]
        return describe_devices(devices)

    def survey(
        self, scenes: Sequence[SceneToSurvey], onto: GridOrCrs
    ) -> Iterator[NewScene | SceneError]:
        """Have the workers open scenes and find where each lies. Give the results in order."""
        if not scenes:
            return iter(())
        even_share = math.ceil(len(scenes) / self._wait_for_workers())
        batch_size = min(even_share, MAX_SCENES_PER_SURVEY)
        calls = []
        for start in range(0, len(scenes), batch_size):
            batch = scenes[start : start + batch_size]
            context = self._context(source for source, _ in batch)
            calls.append((context, batch, onto))
        results = dict(self._run_calls(cluster_tasks.survey_scenes, calls))
        return chain.from_iterable(results[number] for number in sorted(results))

    def perform(
        self, work: Work, journal: Journal, progress: ProgressListener
    ) -> tuple[Stats, SceneWarnings]:
        """Have the workers do some work, and stage all that it makes."""
        self._stats = Stats()
        self._warnings = []
        if all(worker.reaches_store for worker in self._worker_infos):
            run_in_rounds(work, self._wait_for_workers(), self._run_tasks, journal, progress)
        else:
            self._perform_without_store(work, journal, progress)
        return self._stats, without_repeats(self._warnings)

    def _run_tasks(
        self, tasks: Sequence[Work], journal: Journal, task_ended: Callable[[], None]
    ) -> None:
        """Do one round of tasks on workers that stage their own files."""
        calls = [(self._context(task.scenes), task, self._staging_address(task)) for task in tasks]
        with closing(self._run_calls(cluster_tasks.perform, calls)) as reports:
            for _, report in reports:
                self._take_report(report, journal)
                task_ended()

    def _perform_without_store(
        self, work: Work, journal: Journal, progress: ProgressListener
    ) -> None:
        """Have the workers send their observations here, and composite them in this process.

        This serves where some worker cannot reach the store, as when it is on the caller's disk.
        """
        message = (
            f"not every worker can reach {redact(self._store.location)}, so this process "
            "composites their observations; for speed, put the mosaic where all of them can write"
        )
        warnings.warn(message, TilestreamWarning, stacklevel=1)
        observed = MemoryJournal(forward_to=journal)
        # Asking for more workers than there are scenes gives one scene to a task.
        tasks = observing_tasks(work, workers=len(work.to_observe) + 1)
        # Without a staging address, a worker sends its files back.
        calls = [(self._context(task.scenes), task, None) for task in tasks]
        for _, report in self._run_calls(cluster_tasks.perform, calls):
            self._take_report(report, observed)

        with ExitStack() as stack:
            config = self._context(sources=[]).config
            # The option `device` was meant for the workers.
            options = {name: value for name, value in config.options.items() if name != "device"}
            sources = Sources(replace(config, options=options), stack)
            sources.addresses = self._sources.addresses
            devices = OwnDevices(sources, self._store.staging)
            remaining = work.with_observations(observed.observations)
            stats, scene_warnings = devices.perform(remaining, journal, progress)
        add_stats(self._stats, stats)
        self._warnings += scene_warnings

    def _take_report(self, report: TaskReport, journal: Journal) -> None:
        """Add a task's files, steps, stats, warnings and timeline to the caller's own."""
        staging = self._store.staging
        staging.sizes.update(report.sizes)
        for key, data in report.files.items():
            staging.put(key, data)
        for source, observation in report.journal.observations.items():
            journal.observed(source, observation)
        for chunk, files in report.journal.chunks.items():
            journal.composited(chunk, files)
        add_stats(self._stats, report.stats)
        self._warnings += report.warnings
        self._sources.setup.timeline.merge(report.timeline)

    # What is sent with a task

    def _context(self, sources: Iterable[str]) -> TaskContext:
        """Return what a worker needs to open the scenes with these sources."""
        config = self._sources.config
        options = {
            name: value for name, value in config.options.items() if name not in _CALLER_OPTIONS
        }
        addresses = self._sources.addresses
        return TaskContext(
            config=replace(config, options=options),
            addresses={source: addresses[source] for source in sources if source in addresses},
            version=__version__,
            is_traced=self._sources.setup.timeline.keep,
        )

    def _staging_address(self, task: Work | None = None) -> StagingAddress:
        """Return where the staged files are, with the sizes of those that a task may read."""
        staging = self._store.staging
        destination = staging.destination
        return StagingAddress(
            location=destination.location if staging.is_remote else destination.final,
            folder=destination.staging,
            token=self._store.token,
            base=staging.base,
            sizes=self._staged_inputs(task) if task else {},
        )

    def _staged_inputs(self, task: Work) -> dict[str, int]:
        """Return the sizes of the staged chunks and observations that a task may read, by key."""
        staged_sizes = self._store.staging.sizes
        sizes = {}
        if task.staged:
            sizes = {key: size for key, size in staged_sizes.items() if is_chunk(key)}
        for scene in task.scenes.values():
            if scene.observation and scene.observation.key in staged_sizes:
                sizes[scene.observation.key] = scene.observation.size
        return sizes

    # Talking to Dask

    def _wait_for_workers(self) -> int:
        """Wait until the cluster has a worker, and return how many it has."""
        began = time.monotonic()
        has_warned = False
        while True:
            count = len(self._client.nthreads())
            if count:
                return count
            waited = time.monotonic() - began
            if waited > PATIENCE_SECONDS:
                raise TilestreamError(
                    f"the cluster at {self._where} has had no worker for {PATIENCE_SECONDS} seconds"
                )
            if waited > WARN_SECONDS and not has_warned:
                message = f"the cluster at {self._where} has no worker; waiting for one"
                warnings.warn(message, TilestreamWarning, stacklevel=1)
                has_warned = True
            time.sleep(POLL_SECONDS)

    @cached_property
    def _worker_infos(self) -> list[WorkerInfo]:
        """The devices of each worker, and whether it can reach the store. They are asked once."""
        self._wait_for_workers()
        try:
            answers = self._client.run(
                cluster_tasks.describe_worker, self._context(sources=[]), self._staging_address()
            )
        except (OSError, ImportError, AttributeError) as error:
            raise TilestreamError(
                f"a worker at {self._where} cannot run tilestream {__version__}: {error}"
            ) from error
        for answer in answers.values():
            if isinstance(answer, TilestreamError):
                raise answer
        return list(answers.values())

    def _run_calls(
        self, function: Callable[..., Result | TilestreamError], calls: Sequence[tuple[Any, ...]]
    ) -> Generator[tuple[int, Result], None, None]:
        """Call a function on the workers, once for each tuple of arguments in `calls`.

        Yield each call's position in `calls` and its result, as the calls end. Only about two for
        each worker are out at once, so that results do not pile up. A call that returns an error
        is tried again after the others, unless its input is at fault.
        """
        waiting = list(reversed(range(len(calls))))  # the next call is the last
        attempts = [0] * len(calls)
        running: dict[_DaskFuture, int] = {}
        try:
            while waiting or running:
                max_running = 2 * self._wait_for_workers() + 2
                while waiting and len(running) < max_running:
                    number = waiting.pop()
                    attempts[number] += 1
                    future = self._client.submit(function, *calls[number], pure=False)
                    running[future] = number
                for future in self._wait_for_some(running):
                    number = running.pop(future)
                    result = self._result_of(future)
                    if not isinstance(result, TilestreamError):
                        yield number, result
                    elif isinstance(result, InputError) or attempts[number] == MAX_ATTEMPTS:
                        raise result
                    else:  # perhaps only that worker is at fault
                        waiting.insert(0, number)
        finally:
            self._wait_for_all(running)

    def _wait_for_some(self, futures: Iterable[_DaskFuture]) -> set[_DaskFuture]:
        """Return the futures that have ended, as soon as one has.

        After a second it returns none, so that the caller notices a loss of all workers.
        """
        try:
            with self._client.as_current():
                return set(self._dask.wait(list(futures), RESULT_SECONDS, "FIRST_COMPLETED").done)
        except TimeoutError:
            return set()
        except self._dask.CancelledError as error:
            raise TilestreamError(f"the cluster at {self._where} failed: {error}") from error

    def _result_of(self, future: _DaskFuture) -> Any:
        """Return what a task that has ended returned, or raise if the cluster lost it."""
        try:
            return future.result()
        except (self._dask.KilledWorker, self._dask.CancelledError, OSError) as error:
            raise TilestreamError(f"the cluster at {self._where} failed: {error}") from error

    def _wait_for_all(self, futures: Iterable[_DaskFuture]) -> None:
        """Wait for the tasks that are still out after a failure, so that none writes later on."""
        remaining = set(futures)
        # A further failure of the cluster must not hide the first.
        with suppress(TilestreamError, OSError):
            while remaining and self._client.nthreads():
                remaining -= self._wait_for_some(remaining)
