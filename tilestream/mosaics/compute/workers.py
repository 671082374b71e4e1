"""Who does an update's work: this process's device, several of them, or a cluster's workers."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Protocol

from tilestream.engine.events import Progress, Stats, add, of_devices
from tilestream.model.errors import SceneError
from tilestream.mosaics.compute.on_device import perform
from tilestream.mosaics.compute.work import Journal, Work, compositing_tasks, observing_tasks
from tilestream.mosaics.open_scenes import Sources
from tilestream.mosaics.storage.records import ChunkKey, Observation
from tilestream.mosaics.storage.staging import Staging
from tilestream.mosaics.survey import Asked, Map, NewScene, survey

Listener = Callable[[Progress], object]
Said = list[tuple[str, str]]  # the recipe's warnings, each with its scene's source


class Workers(Protocol):
    @property
    def device(self) -> str:
        """The devices and drivers that they compute on."""

    def survey(self, scenes: Sequence[Asked], onto: Map) -> Iterator[NewScene | SceneError]:
        """What is found of each scene, in their order."""

    def perform(self, work: Work, journal: Journal, progress: Listener) -> tuple[Stats, Said]:
        """Stages all that the work makes."""


@dataclass
class Record:
    """A journal that remembers its steps, and passes them on if it has another to tell."""

    other: Journal | None = None
    observations: dict[str, Observation] = field(default_factory=dict)
    chunks: dict[ChunkKey, Sequence[str]] = field(default_factory=dict)

    def observed(self, source: str, observation: Observation) -> None:
        self.observations[source] = observation
        if self.other:
            self.other.observed(source, observation)

    def composited(self, chunk: ChunkKey, files: Sequence[str]) -> None:
        self.chunks[chunk] = files
        if self.other:
            self.other.composited(chunk, files)


RunTasks = Callable[[Sequence[Work], Journal, Callable[[], None]], None]


def share(work: Work, workers: int, run: RunTasks, journal: Journal, progress: Listener) -> None:
    """Cuts work into tasks, and has `run` do them in three rounds, each after the one before.

    `run` takes the tasks, the journal, and what to call as each task ends.
    """
    observing = observing_tasks(work, workers)
    total = len(observing) + sum(map(len, compositing_tasks(work, workers)))
    done = 0

    def advance() -> None:
        nonlocal done
        done += 1
        progress(Progress(done, total))

    record = Record(journal)
    run(observing, record, advance)
    for tasks in compositing_tasks(work.having(record.observations), workers):
        run(tasks, journal, advance)


def device_of(makers: Sequence[str]) -> str:
    """Like devices give the same bits, however many there are."""
    return " + ".join(sorted(set(makers)))


class _Stopped(Exception):
    """Another device has failed, or the caller was interrupted."""


class OwnDevices:
    """The devices of this process. Of several, each takes the next task when it is free."""

    def __init__(self, sources: Sources, staging: Staging) -> None:
        self._sources = sources
        self._staging = staging

    @property
    def device(self) -> str:
        return device_of(self._sources.setup.makers)

    def survey(self, scenes: Sequence[Asked], onto: Map) -> Iterator[NewScene | SceneError]:
        return survey(self._sources, scenes, onto)

    def perform(self, work: Work, journal: Journal, progress: Listener) -> tuple[Stats, Said]:
        sources = self._sources
        if len(sources.setup.contexts) == 1:
            return perform(work, sources, self._staging, journal, progress)
        with ExitStack() as stack:
            lanes = []
            for context in sources.setup.contexts:
                recipes = sources.recipes
                options = {**recipes.options, "device": context.device, "trace": None}
                own = Sources(replace(recipes, options=options), stack)
                own.addresses = sources.addresses
                own.setup.timeline = sources.setup.timeline
                lanes.append((own, Stats(device=context.device.name)))
            said: Said = []
            share(work, len(lanes), partial(self._run, lanes, said), journal, progress)
        return of_devices([stats for _, stats in lanes]), list(dict.fromkeys(said))

    def _run(
        self,
        lanes: Sequence[tuple[Sources, Stats]],
        said: Said,
        tasks: Sequence[Work],
        journal: Journal,
        advance: Callable[[], None],
    ) -> None:
        waiting = list(reversed(tasks))
        lock = threading.Lock()
        stop = threading.Event()

        def go_on(_: Progress) -> None:
            if stop.is_set():
                raise _Stopped

        def take() -> Work | None:
            with lock:
                return waiting.pop() if waiting and not stop.is_set() else None

        def serve(sources: Sources, total: Stats) -> None:
            for task in iter(take, None):
                stats, warnings = perform(task, sources, self._staging, journal, go_on)
                with lock:
                    add(total, stats)
                    said.extend(warnings)
                    advance()

        with ThreadPoolExecutor(len(lanes), "tilestream") as threads:
            served = [threads.submit(serve, *lane) for lane in lanes]
            try:
                for ended in wait(served, return_when=FIRST_EXCEPTION).done:
                    ended.result()
            finally:
                stop.set()
