"""Workers do an update's work: this process's device, several of them, or those of a cluster."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Protocol

from tilestream.engine.events import Progress, Stats, add_stats, combine_device_stats
from tilestream.model.errors import SceneError
from tilestream.mosaics.compute.on_device import run_on_device
from tilestream.mosaics.compute.work import (
    Journal,
    MemoryJournal,
    SceneWarnings,
    Work,
    compositing_tasks,
    observing_tasks,
)
from tilestream.mosaics.scenes.sources import Sources
from tilestream.mosaics.scenes.survey import GridOrCrs, NewScene, SceneToSurvey, survey
from tilestream.mosaics.storage.staging import Staging

ProgressListener = Callable[[Progress], object]

# Does some tasks, in any order. It takes them, the journal, and what to call as each task ends.
RunTasks = Callable[[Sequence[Work], Journal, Callable[[], None]], None]


class Workers(Protocol):
    """Whatever surveys scenes and computes for an update: `OwnDevices`, or a `Cluster`."""

    @property
    def device(self) -> str:
        """The devices and drivers that they compute on, as an observation's provenance has them."""

    def survey(
        self, scenes: Sequence[SceneToSurvey], onto: GridOrCrs
    ) -> Iterator[NewScene | SceneError]:
        """Open scenes and find where each lies. Give the result or the error of each, in order."""

    def perform(
        self, work: Work, journal: Journal, progress: ProgressListener
    ) -> tuple[Stats, SceneWarnings]:
        """Do some work, and stage all that it makes. Tell the journal of each step."""


def run_in_rounds(
    work: Work, workers: int, run_tasks: RunTasks, journal: Journal, progress: ProgressListener
) -> None:
    """Split work into tasks for so many workers, and have `run_tasks` do them in three rounds.

    Each round needs the results of the one before: first observations, then blocks of chunks, and
    then the coarser overviews. Progress is counted in tasks.
    """
    observing = observing_tasks(work, workers)
    total = len(observing) + sum(len(tasks) for tasks in compositing_tasks(work, workers))
    done = 0

    def task_ended() -> None:
        nonlocal done
        done += 1
        progress(Progress(done, total))

    first_round = MemoryJournal(forward_to=journal)
    run_tasks(observing, first_round, task_ended)
    # These are made only now, since their scenes must refer to the new observations.
    compositing = compositing_tasks(work.with_observations(first_round.observations), workers)
    run_tasks(compositing.blocks, journal, task_ended)
    run_tasks(compositing.overviews, journal, task_ended)


def describe_devices(devices: Sequence[str]) -> str:
    """Join the names of some devices, with their drivers, into one text.

    Each is named once, since like devices give the same bits, however many there are.
    """
    return " + ".join(sorted(set(devices)))


def without_repeats(warnings: SceneWarnings) -> SceneWarnings:
    """Return each warning once, in order. A scene that several tasks read warns in each of them."""
    return list(dict.fromkeys(warnings))


class _Stopped(Exception):
    """A task was stopped, because another device has failed or the caller was interrupted."""


@dataclass(frozen=True)
class _DeviceWorker:
    """One of several devices: the scenes as it has opened them, and the sum of its tasks' stats."""

    sources: Sources
    stats: Stats


class OwnDevices:
    """The devices of this process, as `Workers`.

    A single device does the work in one piece. If there are several, it is split into tasks, and
    each device takes the next one when it is free.
    """

    def __init__(self, sources: Sources, staging: Staging) -> None:
        self._sources = sources
        self._staging = staging

    @property
    def device(self) -> str:
        return describe_devices(self._sources.setup.device_labels)

    def survey(
        self, scenes: Sequence[SceneToSurvey], onto: GridOrCrs
    ) -> Iterator[NewScene | SceneError]:
        return survey(self._sources, scenes, onto)

    def perform(
        self, work: Work, journal: Journal, progress: ProgressListener
    ) -> tuple[Stats, SceneWarnings]:
        """Do some work, and stage all that it makes. Tell the journal of each step."""
        if len(self._sources.setup.contexts) == 1:
            return run_on_device(work, self._sources, self._staging, journal, progress)
        warnings: SceneWarnings = []
        with ExitStack() as stack:
            workers = self._worker_for_each_device(stack)
            run_tasks = partial(self._run_tasks, workers, warnings)
            run_in_rounds(work, len(workers), run_tasks, journal, progress)
        return combine_device_stats([worker.stats for worker in workers]), without_repeats(warnings)

    def _worker_for_each_device(self, stack: ExitStack) -> list[_DeviceWorker]:
        """Give each device sources of its own. They all write to the caller's timeline."""
        config = self._sources.config
        workers = []
        for context in self._sources.setup.contexts:
            options = {**config.options, "device": context.device, "trace": None}
            sources = Sources(replace(config, options=options), stack)
            sources.addresses = self._sources.addresses
            sources.setup.timeline = self._sources.setup.timeline
            workers.append(_DeviceWorker(sources, Stats(device=context.device.name)))
        return workers

    def _run_tasks(
        self,
        workers: Sequence[_DeviceWorker],
        warnings: SceneWarnings,
        tasks: Sequence[Work],
        journal: Journal,
        task_ended: Callable[[], None],
    ) -> None:
        """Do one round of tasks, with a thread for each device, and add to `warnings`.

        The first error stops the other devices, and is raised.
        """
        waiting = list(reversed(tasks))  # the next task is the last
        lock = threading.Lock()
        stop = threading.Event()

        def raise_if_stopped(_: Progress) -> None:
            """Serve as a task's listener, so that it can be stopped whenever it makes progress."""
            if stop.is_set():
                raise _Stopped

        def next_task() -> Work | None:
            with lock:
                return waiting.pop() if waiting and not stop.is_set() else None

        def take_tasks(worker: _DeviceWorker) -> None:
            """Do tasks on one device until none is left."""
            for task in iter(next_task, None):
                stats, task_warnings = run_on_device(
                    task, worker.sources, self._staging, journal, raise_if_stopped
                )
                with lock:
                    add_stats(worker.stats, stats)
                    warnings.extend(task_warnings)
                    task_ended()

        with ThreadPoolExecutor(len(workers), "tilestream") as threads:
            futures = [threads.submit(take_tasks, worker) for worker in workers]
            try:
                for future in wait(futures, return_when=FIRST_EXCEPTION).done:
                    future.result()
            finally:
                stop.set()
