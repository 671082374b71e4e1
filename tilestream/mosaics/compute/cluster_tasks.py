"""What runs on a cluster's workers. Errors are returned, since raising could lose their types."""

import copy
import json
import threading
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import ExitStack, closing
from dataclasses import dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from tilestream._version import __version__
from tilestream.engine.events import Stats
from tilestream.engine.timeline import Timeline
from tilestream.io.storage.destination import Destination, FolderDestination, write_errors
from tilestream.io.storage.locations import UNFINISHED, is_url, redact
from tilestream.model.errors import SceneError, TilestreamError
from tilestream.mosaics import survey as surveying
from tilestream.mosaics.compute.work import Work
from tilestream.mosaics.compute.workers import OwnDevices, Record, Said
from tilestream.mosaics.open_scenes import Recipes, Sources
from tilestream.mosaics.storage.staging import Base, Staging
from tilestream.mosaics.survey import Asked, Map, NewScene

TRUSTED_SECONDS = 20  # for which a look at the journal shows that the caller still holds the store
_engine = threading.Lock()  # one per process, however many threads its worker has

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


@dataclass(frozen=True)
class Errand:
    """What every task is told: how to open the scenes, and the caller's version."""

    recipes: Recipes
    addresses: dict[str, Any]
    version: str
    is_traced: bool

    def sources(self, stack: ExitStack, with_devices: bool = True) -> Sources:
        if self.version != __version__:
            raise TilestreamError(
                f"a worker has tilestream {__version__}; install {self.version} on all"
            )
        sources = Sources(self.recipes, stack, with_devices)
        sources.addresses = self.addresses
        sources.setup.timeline.keep = self.is_traced
        return sources


@dataclass(frozen=True)
class StagingAddress:
    """Where the caller stages its update. `token` is in the journal while that is under way."""

    location: str
    folder: str
    token: str
    base: Base
    sizes: Mapping[str, int]


@dataclass(frozen=True)
class Outcome:
    """What a task did. `sizes` are of the files that it staged; `carried` ones it could not."""

    record: Record
    sizes: dict[str, int]
    carried: dict[str, bytes]
    stats: Stats
    said: Said
    timeline: Timeline


class _Guest(Staging):
    """A worker's view of the staged files. It stops writing once the caller's run has ended."""

    def __init__(self, address: StagingAddress) -> None:
        place = (
            Destination(address.location)
            if is_url(address.location)
            else FolderDestination(address.location)
        )
        place.staging = address.folder
        super().__init__(place, address.base)
        self.sizes = dict(address.sizes)
        self._token = address.token

    def is_invited(self) -> bool:
        if time.monotonic() < _trusted_until.get(self._token, 0):
            return True
        with write_errors(self.place.location):
            journal = self.place.read(f"{self.place.staging}/{UNFINISHED}")
        if not journal or json.loads(journal).get("token") != self._token:
            return False
        _trusted_until.clear()
        # A disk is asked each time. A remote store's lease outlasts this by far, unless given up.
        _trusted_until[self._token] = time.monotonic() + (TRUSTED_SECONDS if self.is_remote else 0)
        return True

    def _write(self, key: str, parts: Iterable[bytes]) -> None:
        if not self.is_invited():
            raise TilestreamError(f"a worker cannot reach {redact(self.place.location)}")
        super()._write(key, parts)


_trusted_until: dict[str, float] = {}


class _Carrier(Staging):
    """Stands in for a store that the worker cannot reach, and keeps the files to send back."""

    def __init__(self) -> None:
        super().__init__(Destination("carried"), Base.NOTHING)
        self.files: dict[str, bytes] = {}

    def _write(self, key: str, parts: Iterable[bytes]) -> None:
        self.files[key] = b"".join(parts)


def _returning_errors(
    task: Callable[Arguments, Result],
) -> Callable[Arguments, Result | TilestreamError]:
    @wraps(task)
    def guarded(*arguments: Arguments.args, **named: Arguments.kwargs) -> Result | TilestreamError:
        try:
            return task(*arguments, **named)
        except TilestreamError as error:
            return copy.copy(error)  # without its causes, which may not survive pickling

    return guarded


@_returning_errors
def greet(errand: Errand, address: StagingAddress) -> tuple[list[str], bool]:
    """The worker's devices, and whether it can reach the staged files."""
    with ExitStack() as stack:
        makers = errand.sources(stack).setup.makers
        try:
            return makers, stack.enter_context(closing(_Guest(address))).is_invited()
        except TilestreamError:  # such as for want of the caller's credentials
            return makers, False


@_returning_errors
def survey(errand: Errand, scenes: Sequence[Asked], onto: Map) -> list[NewScene | SceneError]:
    with ExitStack() as stack:
        sources = errand.sources(stack, with_devices=False)
        return [copy.copy(found) for found in surveying.survey(sources, scenes, onto)]


@_returning_errors
def perform(errand: Errand, work: Work, address: StagingAddress | None) -> Outcome:
    """Without an address, the files are sent back."""
    record = Record()
    with ExitStack() as stack:
        staging = stack.enter_context(closing(_Guest(address) if address else _Carrier()))
        known = set(staging.sizes)
        with _engine:
            sources = errand.sources(stack)
            stats, said = OwnDevices(sources, staging).perform(work, record, lambda _: None)
        staging.flush()
    sizes = {key: size for key, size in staging.sizes.items() if key not in known}
    carried = staging.files if isinstance(staging, _Carrier) else {}
    return Outcome(record, sizes, carried, stats, said, sources.setup.timeline)
