"""These functions run on the workers of a Dask cluster, with arguments that the caller sends.

Each returns a TilestreamError rather than raising it, since Dask could lose the error's type.
"""

import copy
import json
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import wraps
from typing import Any, NamedTuple, ParamSpec, TypeVar

from tilestream._version import __version__
from tilestream.engine.events import Stats
from tilestream.engine.timeline import Timeline
from tilestream.io.storage.destination import Destination, FolderDestination, write_errors
from tilestream.io.storage.locations import UNFINISHED, is_url, redact
from tilestream.model.errors import SceneError, TilestreamError
from tilestream.mosaics.compute.work import MemoryJournal, SceneWarnings, Work
from tilestream.mosaics.compute.workers import OwnDevices
from tilestream.mosaics.scenes.sources import Sources, SourcesConfig
from tilestream.mosaics.scenes.survey import GridOrCrs, NewScene, SceneToSurvey, survey
from tilestream.mosaics.storage.staging import Staging, StagingBase

# After seeing the caller's token in a remote journal, a worker writes for so long without looking
# again. The caller's lease on the store outlasts this by far, unless it is given up.
TRUSTED_SECONDS = 20

_trusted_until: dict[str, float] = {}  # the time of the next look, for the last token seen
_engine_lock = threading.Lock()  # a process runs one engine, however many threads its worker has

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@dataclass(frozen=True)
class TaskContext:
    """What the caller sends with every task, so that a worker can open the scenes.

    Attributes
    ----------
    config
        The mosaic's recipe and variables, and the options of the run.
    addresses
        What the caller was given for each of the task's sources, such as a URL with credentials.
    version
        The caller's version of tilestream, which the worker must have too.
    is_traced
        Whether the worker is to keep a timeline of its events.
    """

    config: SourcesConfig
    addresses: dict[str, Any]
    version: str
    is_traced: bool

    def open_sources(self, stack: ExitStack, with_devices: bool = True) -> Sources:
        """Return the mosaic's scenes for this process. They can be used until `stack` closes."""
        if self.version != __version__:
            raise TilestreamError(
                f"a worker has tilestream {__version__}; install {self.version} on all"
            )
        sources = Sources(self.config, stack, with_devices=with_devices)
        sources.addresses = self.addresses
        sources.setup.timeline.keep = self.is_traced
        return sources


@dataclass(frozen=True)
class StagingAddress:
    """All that a worker needs to stage files in the caller's update.

    Attributes
    ----------
    location
        The mosaic's URL or absolute path.
    folder
        Where the staged files are.
    token
        What the journal in that folder holds while the caller's run is under way.
    base
        What lies under the staged files.
    sizes
        The sizes of those staged files that the task may read, by key.
    """

    location: str
    folder: str
    token: str
    base: StagingBase
    sizes: Mapping[str, int]


class WorkerInfo(NamedTuple):
    """A worker's devices with their drivers, and whether it can reach the staged files."""

    devices: list[str]
    reaches_store: bool


@dataclass(frozen=True)
class TaskReport:
    """What a worker sends back when it has done some work.

    Attributes
    ----------
    journal
        The steps that it has finished.
    sizes
        The size of each file that it has made, by key.
    files
        The content of those files, if the worker could not stage them itself.
    """

    journal: MemoryJournal
    sizes: dict[str, int]
    files: dict[str, bytes]
    stats: Stats
    warnings: SceneWarnings
    timeline: Timeline


class _WorkerStaging(Staging):
    """A worker's view of the staged files. It refuses to write once the caller's run has ended."""

    def __init__(self, address: StagingAddress) -> None:
        if is_url(address.location):
            destination = Destination(address.location)
        else:
            destination = FolderDestination(address.location)
        destination.staging = address.folder
        super().__init__(destination, address.base)
        self.sizes = dict(address.sizes)
        self._token = address.token

    def may_write(self) -> bool:
        """Return whether the journal can be read from here, and holds the caller's token."""
        if time.monotonic() < _trusted_until.get(self._token, 0):
            return True
        with write_errors(self.destination.location):
            journal = self.destination.read(f"{self.destination.staging}/{UNFINISHED}")
        if not journal or json.loads(journal).get("token") != self._token:
            return False
        seconds = TRUSTED_SECONDS if self.is_remote else 0  # a disk is asked each time
        _trusted_until.clear()
        _trusted_until[self._token] = time.monotonic() + seconds
        return True

    def _write(self, key: str, parts: Iterable[bytes]) -> None:
        if not self.may_write():
            raise TilestreamError(f"a worker cannot reach {redact(self.destination.location)}")
        super()._write(key, parts)


class _MemoryStaging(Staging):
    """A stand-in for a store that the worker cannot reach. It keeps the `files` to send back."""

    def __init__(self) -> None:
        super().__init__(Destination("unused"), StagingBase.NOTHING)
        self.files: dict[str, bytes] = {}

    def _write(self, key: str, parts: Iterable[bytes]) -> None:
        self.files[key] = b"".join(parts)


def _returning_errors(
    task: Callable[Arguments, Result],
) -> Callable[Arguments, Result | TilestreamError]:
    """Make a task return any TilestreamError that it would raise."""

    @wraps(task)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result | TilestreamError:
        try:
            return task(*args, **kwargs)
        except TilestreamError as error:
            return copy.copy(error)  # without its causes, which may not survive pickling

    return wrapper


@_returning_errors
def describe_worker(context: TaskContext, address: StagingAddress) -> WorkerInfo:
    """Find this worker's devices, and whether it can reach the staged files."""
    with ExitStack() as stack:
        devices = context.open_sources(stack).setup.device_labels
        try:
            staging = stack.enter_context(closing(_WorkerStaging(address)))
            reaches_store = staging.may_write()
        except TilestreamError:  # such as for want of the caller's credentials
            reaches_store = False
        return WorkerInfo(devices, reaches_store)


@_returning_errors
def survey_scenes(
    context: TaskContext, scenes: Sequence[SceneToSurvey], onto: GridOrCrs
) -> list[NewScene | SceneError]:
    """Open scenes and find where each lies. Return the result or the error of each, in order."""
    with ExitStack() as stack:
        sources = context.open_sources(stack, with_devices=False)
        # The copy of an error has no causes, which may not survive pickling.
        return [copy.copy(result) for result in survey(sources, scenes, onto)]


@_returning_errors
def perform(context: TaskContext, work: Work, address: StagingAddress | None) -> TaskReport:
    """Do some work, and stage its files at `address`. Without an address, send them back."""
    journal = MemoryJournal()
    with ExitStack() as stack:
        staging = _WorkerStaging(address) if address else _MemoryStaging()
        stack.callback(staging.close)
        staged_before = set(staging.sizes)
        with _engine_lock:
            sources = context.open_sources(stack)
            devices = OwnDevices(sources, staging)
            stats, warnings = devices.perform(work, journal, progress=lambda _: None)
        staging.flush()
    sizes = {key: size for key, size in staging.sizes.items() if key not in staged_before}
    files = staging.files if isinstance(staging, _MemoryStaging) else {}
    return TaskReport(journal, sizes, files, stats, warnings, sources.setup.timeline)
