"""Gives a mosaic's work to the workers of a Dask cluster, each with its own engine and device.

Workers survey the scenes, make observations and composites, and stage them and their overviews.
The caller holds the lock and commits. A task's files depend on nothing but the task, so one that is
done twice, as when a worker is only thought dead, does no harm.
"""

import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, TypeVar

from tilestream._version import __version__
from tilestream.engine.events import Stats, add
from tilestream.io.storage.destination import is_chunk
from tilestream.io.storage.locations import redact
from tilestream.model.errors import InputError, SceneError, TilestreamError, TilestreamWarning
from tilestream.mosaics.compute import cluster_tasks
from tilestream.mosaics.compute.cluster_tasks import Errand, Outcome, StagingAddress
from tilestream.mosaics.compute.work import Journal, Work, observing_tasks
from tilestream.mosaics.compute.workers import Listener, OwnDevices, Record, Said, device_of, share
from tilestream.mosaics.open_scenes import Sources
from tilestream.mosaics.request import READING
from tilestream.mosaics.storage.store import Store
from tilestream.mosaics.survey import Asked, Map, NewScene

CONNECT_SECONDS = 15
PATIENCE_SECONDS = 600  # without any worker; batch systems may take minutes to start one
WARN_SECONDS = 5
ATTEMPTS = 3  # at a task that fails for no fault of its inputs
SURVEYED_TOGETHER = 16  # scenes

Result = TypeVar("Result")


class Cluster:
    """The workers of the scheduler at `address`, for as long as `stack` is open."""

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
        self._stats = Stats()
        self._said: Said = []

    def _workers(self) -> int:
        """How many there are, once there is one."""
        began = time.monotonic()
        has_warned = False
        while not (count := len(self._client.nthreads())):
            waited = time.monotonic() - began
            if waited > PATIENCE_SECONDS:
                raise TilestreamError(
                    f"the cluster at {self._where} has had no worker for {PATIENCE_SECONDS} seconds"
                )
            if waited > WARN_SECONDS and not has_warned:
                message = f"the cluster at {self._where} has no worker; waiting for one"
                warnings.warn(message, TilestreamWarning, stacklevel=1)
                has_warned = True
            time.sleep(0.1)
        return count

    def _errand(self, sources: Iterable[str]) -> Errand:
        recipes = self._sources.recipes
        private = (*READING, "recipe", "trace")
        options = {name: value for name, value in recipes.options.items() if name not in private}
        given = self._sources.addresses
        return Errand(
            recipes=replace(recipes, options=options),
            addresses={source: given[source] for source in sources if source in given},
            version=__version__,
            is_traced=self._sources.setup.timeline.keep,
        )

    def _staging(self, work: Work | None = None) -> StagingAddress:
        """Where the staged files are, with the sizes of those that the work may read."""
        staging = self._store.staging
        sizes = {}
        if work and work.staged:
            sizes = {key: size for key, size in staging.sizes.items() if is_chunk(key)}
        for entry in work.scenes.values() if work else ():
            if entry.observation and entry.observation.key in staging.sizes:
                sizes[entry.observation.key] = entry.observation.size
        place = staging.place
        location = place.location if staging.is_remote else place.final
        return StagingAddress(location, place.staging, self._store.token, staging.base, sizes)

    @cached_property
    def _greetings(self) -> list[tuple[list[str], bool]]:
        """Each worker's devices, and whether it can reach the store."""
        self._workers()
        try:
            answers = self._client.run(cluster_tasks.greet, self._errand([]), self._staging())
        except (OSError, ImportError, AttributeError) as error:
            raise TilestreamError(
                f"a worker at {self._where} cannot run tilestream {__version__}: {error}"
            ) from error
        for answer in answers.values():
            if isinstance(answer, TilestreamError):
                raise answer
        return list(answers.values())

    @property
    def device(self) -> str:
        return device_of([maker for makers, _ in self._greetings for maker in makers])

    def _results(
        self, function: Callable[..., Result | TilestreamError], calls: Sequence[tuple[Any, ...]]
    ) -> Generator[tuple[int, Result], None, None]:
        """Each call's number and result, as they end. Few are out at once, so none pile up."""
        waiting = list(reversed(range(len(calls))))
        attempts = [0] * len(calls)
        running: dict[Any, int] = {}
        try:
            while waiting or running:
                room = 2 * self._workers() + 2
                while waiting and len(running) < room:
                    number = waiting.pop()
                    attempts[number] += 1
                    running[self._client.submit(function, *calls[number], pure=False)] = number
                for future in self._ended(running):
                    number = running.pop(future)
                    result = self._result(future)
                    if not isinstance(result, TilestreamError):
                        yield number, result
                    elif isinstance(result, InputError) or attempts[number] == ATTEMPTS:
                        raise result
                    else:
                        waiting.insert(0, number)
        finally:
            self._let_end(running)

    def _ended(self, running: Iterable[Any]) -> set[Any]:
        """Those that have ended within a second, so that a loss of all workers is noticed."""
        try:
            with self._client.as_current():
                return set(self._dask.wait(list(running), 1, "FIRST_COMPLETED").done)
        except TimeoutError:
            return set()
        except self._dask.CancelledError as error:
            raise TilestreamError(f"the cluster at {self._where} failed: {error}") from error

    def _result(self, future: Any) -> Any:
        try:
            return future.result()
        except (self._dask.KilledWorker, self._dask.CancelledError, OSError) as error:
            raise TilestreamError(f"the cluster at {self._where} failed: {error}") from error

    def _let_end(self, running: Iterable[Any]) -> None:
        """After a failure, waits for the tasks that are out, so that none writes later on."""
        left = set(running)
        with suppress(TilestreamError, OSError):
            while left and self._client.nthreads():
                left -= self._ended(left)

    def survey(self, scenes: Sequence[Asked], onto: Map) -> Iterator[NewScene | SceneError]:
        if not scenes:
            return iter(())
        size = min(-(-len(scenes) // self._workers()), SURVEYED_TOGETHER)
        batches = [scenes[start : start + size] for start in range(0, len(scenes), size)]
        calls = [(self._errand(source for source, _ in batch), batch, onto) for batch in batches]
        found = dict(self._results(cluster_tasks.survey, calls))
        return (each for number in sorted(found) for each in found[number])

    def perform(self, work: Work, journal: Journal, progress: Listener) -> tuple[Stats, Said]:
        self._stats = Stats()
        self._said = []
        if all(reaches for _, reaches in self._greetings):
            share(work, self._workers(), self._run, journal, progress)
        else:
            self._perform_without_the_store(work, journal, progress)
        return self._stats, list(dict.fromkeys(self._said))

    def _perform_without_the_store(self, work: Work, journal: Journal, progress: Listener) -> None:
        """The store is on the caller's disk alone. Workers send observations; it does the rest."""
        message = (
            f"not every worker can reach {redact(self._store.location)}, so this process "
            "composites "
            "their observations; for speed, put the mosaic where all of them can write"
        )
        warnings.warn(message, TilestreamWarning, stacklevel=1)
        record = Record(journal)
        one_scene_each = observing_tasks(work, len(work.observe) + 1)
        calls = [(self._errand(task.scenes), task, None) for task in one_scene_each]
        for _, outcome in self._results(cluster_tasks.perform, calls):
            self._absorb(outcome, record)
        with ExitStack() as stack:
            recipes = self._errand([]).recipes
            options = {name: value for name, value in recipes.options.items() if name != "device"}
            sources = Sources(replace(recipes, options=options), stack)
            sources.addresses = self._sources.addresses
            own = OwnDevices(sources, self._store.staging)
            stats, said = own.perform(work.having(record.observations), journal, progress)
        add(self._stats, stats)
        self._said += said

    def _run(self, tasks: Sequence[Work], journal: Journal, advance: Callable[[], None]) -> None:
        calls = [(self._errand(task.scenes), task, self._staging(task)) for task in tasks]
        with closing(self._results(cluster_tasks.perform, calls)) as results:
            for _, outcome in results:
                self._absorb(outcome, journal)
                advance()

    def _absorb(self, outcome: Outcome, journal: Journal) -> None:
        staging = self._store.staging
        staging.sizes.update(outcome.sizes)
        for key, data in outcome.carried.items():
            staging.put(key, data)
        for source, observation in outcome.record.observations.items():
            journal.observed(source, observation)
        for chunk, files in outcome.record.chunks.items():
            journal.composited(chunk, files)
        add(self._stats, outcome.stats)
        self._said += outcome.said
        self._sources.setup.timeline.absorb(outcome.timeline)
