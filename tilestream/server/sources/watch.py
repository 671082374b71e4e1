"""A folder or a prefix that is listed again and again. A scene is offered once it is at rest."""

import logging
import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from tilestream.io.storage.allowed_roots import Roots
from tilestream.io.storage.file_names import is_included, is_utf8
from tilestream.io.storage.listing import GONE, UNREADABLE, Tree, tree_of
from tilestream.io.storage.locations import is_url, redact
from tilestream.model.errors import TilestreamError
from tilestream.server.config import Pipeline
from tilestream.server.sources.base import FileSignature, Intake
from tilestream.server.sources.contents import Contents, contents_of
from tilestream.server.sources.finding import FoundScene
from tilestream.server.sources.walk import DeferredErrors, walk

DUTY = 0.05  # the share of the time that routine scanning may take
DECAY = 0.25  # a scene is examined again after this share of the time since it last changed
LONGEST_WAIT = 3600.0  # seconds between two examinations of a scene
log = logging.getLogger(__name__)


@dataclass(slots=True)
class _WatchedScene:
    """What a watch remembers of one scene between its looks. Times are those of its clock."""

    found: FoundScene
    stale: bool = True  # whether its entries in the listing have changed since it was examined
    state: int | None = None  # a hash of all that shows activity
    changed: float = 0.0  # when that last changed
    due: float = math.inf  # when to examine it again, even if the listing shows no change
    waiting: bool = False  # whether this version is yet to be offered
    complete: bool | None = None  # None until it has been checked
    linked: tuple[str, ...] = ()  # the addresses that it links to


class Watch:
    """A source of scenes that lists a folder, or a prefix in an object store."""

    def __init__(
        self,
        place: str,
        pipeline: Pipeline,
        intake: Intake,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.name = redact(place)
        self._place = place
        self._pipeline = pipeline
        self._reader = pipeline.only_reader()
        self._intake = intake
        self._clock = clock
        self._interval = pipeline.interval or (60.0 if is_url(place) else 1.0)
        self._scenes: dict[str, _WatchedScene] = {}
        self._is_first_look = True
        self._last_cost = 0.0  # seconds
        self._latest_change = -math.inf  # of a scene that is waiting

    @property
    def arriving(self) -> bool:
        """Whether more scenes are about to be offered."""
        return self._clock() <= self._latest_change + self._pipeline.settle + self._interval

    def look(self) -> float:
        """Offer the scenes that have come to rest, and return the seconds until the next look."""
        tree = tree_of(self._place, Roots(self._pipeline.scene_roots))
        errors = DeferredErrors()
        start = time.perf_counter()
        self._list(tree, errors)
        cost = time.perf_counter() - start
        cost += self._recheck(tree, errors, budget=max(cost, self._interval * DUTY / 2))
        for scene in [scene for scene in self._scenes.values() if scene.stale]:
            with errors.deferred():
                self._examine(tree, scene)
        has_room = self._offer(tree, errors)
        errors.raise_first()
        return self._pause(cost, has_room)

    def _pause(self, cost: float, has_room: bool) -> float:
        """Return the seconds to wait after a look whose routine part took `cost` seconds."""
        waiting = self._waiting()
        self._latest_change = max((scene.changed for scene in waiting), default=-math.inf)
        pause = self._interval
        if waiting and has_room:
            soonest = min(map(self._ready_at, waiting)) - self._clock()
            pause = min(pause, max(self._pipeline.settle, 1.0), soonest)
        # One slow look, such as the first, does not say what the next will cost.
        usual_cost = min(cost, self._last_cost)
        self._last_cost = cost
        return max(pause, usual_cost * (1 / DUTY - 1), 0.001)

    def _list(self, tree: Tree, errors: DeferredErrors) -> None:
        """List the place: add new scenes, mark changed ones as stale, and forget deleted ones."""

        def is_known(found: FoundScene) -> bool:
            scene = self._scenes.get(found.top.address)
            return scene is not None and scene.found == found

        try:
            listed = walk(tree, self._top_folder(), is_known, errors, self._reader)
        except OSError as error:
            raise TilestreamError(f"cannot list {self.name}: {error.strerror}") from error
        scenes = {}
        for found in listed:
            scene = self._scenes.get(found.top.address) or _WatchedScene(found)
            if scene.found != found:
                scene.found = found
                scene.stale = True
            scenes[found.top.address] = scene
        self._scenes = scenes

    def _top_folder(self) -> str:
        """Return the address to list. A local folder is made at the first look, and only then."""
        is_first_look = self._is_first_look
        self._is_first_look = False
        if is_url(self._place):
            return self._place
        if is_first_look:
            with suppress(FileExistsError, FileNotFoundError):
                Path(self._place).mkdir()
        return os.path.realpath(self._place)

    def _recheck(self, tree: Tree, errors: DeferredErrors, budget: float) -> float:
        """Look within scenes for changes that do not show outside. Return the seconds spent."""
        now = self._clock()
        start = time.perf_counter()
        due = [scene for scene in self._scenes.values() if scene.due <= now and not scene.stale]
        for scene in sorted(due, key=lambda scene: (not scene.waiting, scene.due)):
            scene.due = now + self._interval  # should it fail, others go first next time
            with errors.deferred():
                self._examine(tree, scene)
            if time.perf_counter() - start > budget:
                break
        return time.perf_counter() - start

    def _examine(self, tree: Tree, scene: _WatchedScene) -> Contents | None:
        """Bring a scene up to date. Return its contents, if it is waiting and has not changed."""
        found = scene.found
        if self._skip(scene):
            return None
        try:
            contents = contents_of(tree, found)
        except GONE:
            contents = None
        except UNREADABLE:
            contents = Contents(found.top, reader=None, lacks_files=True)
        if contents is None:
            del self._scenes[found.top.address]
            return None

        now = self._clock()
        signature = contents.signature
        state = hash((signature, tuple(contents.temporary), contents.reader))
        has_changed = state != scene.state
        if has_changed:
            _, taken = self._last_taken(contents)
            scene.waiting = contents.is_scene and signature.supersedes(taken)
            scene.changed = now
            if scene.waiting:
                self._latest_change = now
            elif scene.state is None and contents.is_scene:
                # It was taken before this watch began, so its files say how long it has rested.
                scene.changed -= max(time.time() - signature.newest, 0)
            scene.state = state
            scene.linked = tuple(contents.linked)
            scene.complete = None
        scene.stale = False

        scene.due = math.inf
        if found.is_folder or contents.linked or contents.lacks_files:  # the listing may not show
            is_awaited = scene.waiting and scene.complete is False
            longest = self._pipeline.settle if is_awaited else LONGEST_WAIT
            scene.due = now + min((now - scene.changed) * DECAY, longest)
        return contents if scene.waiting and not has_changed else None

    def _skip(self, scene: _WatchedScene) -> bool:
        """Set a scene aside if its name cannot be recorded or is not included. Return whether."""
        found = scene.found
        if not is_utf8(found.top.address):
            log.warning("%a is skipped, since its name is not UTF-8", redact(found.top.address))
            scene.stale = False
            return True
        # Of a group, any file that could name the scene may match.
        suffix = Path(found.top.name).suffix
        names = [entry.name for entry in found.entries if entry.name.endswith(suffix)]
        if any(is_included(name, self._pipeline.include) for name in names):
            return False
        # A folder may yet turn out to hold scenes, and on a bucket only listing it tells.
        if not scene.stale:
            del self._scenes[found.top.address]
        scene.due = self._clock() + LONGEST_WAIT if found.is_folder else math.inf
        scene.stale = False
        return True

    def _last_taken(self, contents: Contents) -> tuple[str, FileSignature | None]:
        """Return the address under which to offer a scene, and the version that was last taken.

        It may have been taken under the name of another of its files, before others came or went.
        """
        address = contents.top.address
        taken = self._intake.known(address)
        if taken:
            return address, taken
        for other in filter(is_utf8, contents.other_addresses()):
            taken = self._intake.known(other)
            if taken:
                is_present = any(file.address == other for file in contents.files.values())
                return other if is_present else address, taken
        return address, None

    def _waiting(self) -> list[_WatchedScene]:
        """Return the scenes that are yet to be offered, without those that are part of another."""
        waiting = {address: scene for address, scene in self._scenes.items() if scene.waiting}
        if waiting:
            for scene in self._scenes.values():
                for address in waiting.keys() & scene.linked:
                    waiting.pop(address).waiting = False
        return [waiting[address] for address in sorted(waiting)]

    def _ready_at(self, scene: _WatchedScene) -> float:
        """Return when a scene will have rested long enough: longer if it looks incomplete."""
        rest = self._pipeline.settle
        if scene.complete is False:
            rest = max(rest, self._pipeline.patience)
        return scene.changed + rest

    def _offer(self, tree: Tree, errors: DeferredErrors) -> bool:
        """Offer the scenes that have rested long enough. Return False if the queue is full."""
        now = self._clock()
        for scene in self._waiting():
            if self._ready_at(scene) > now:
                continue
            with errors.deferred():
                contents = self._examine(tree, scene)
                if contents and scene.complete is None:
                    try:
                        scene.complete = contents.is_complete()
                    except UNREADABLE:
                        scene.complete = False
                    contents = self._examine(tree, scene)  # it may have grown during the check
                if contents and self._ready_at(scene) <= now:
                    address, taken = self._last_taken(contents)
                    signature = contents.signature
                    if signature.supersedes(taken) and not self._intake.offer(address, signature):
                        return False
                    scene.waiting = False
        return True
