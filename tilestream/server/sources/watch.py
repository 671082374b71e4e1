"""A folder or a prefix, listed again and again. A scene is offered once it has come to rest."""

import logging
import math
import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from tilestream.io.storage.allowed_roots import Roots
from tilestream.io.storage.listing import GONE, UNREADABLE, Tree, tree_of
from tilestream.io.storage.locations import is_url, redact
from tilestream.model.errors import TilestreamError
from tilestream.server.config import Pipeline
from tilestream.server.sources import modis, names
from tilestream.server.sources.base import FileSignature, Intake
from tilestream.server.sources.completeness import is_whole
from tilestream.server.sources.contents import Contents, contents
from tilestream.server.sources.grouping import Found, mtls
from tilestream.server.sources.walk import Faults, walk

DUTY = 0.05  # the share of the time that routine scanning may take
DECAY = 0.25  # a scene is examined again after this share of the time since it last changed
LONGEST_WAIT = 3600.0
log = logging.getLogger(__name__)


@dataclass(slots=True)
class _Scene:
    found: Found
    stale: bool = True  # its top entries have changed since it was examined
    state: int | None = None  # a hash of all that shows activity
    changed: float = 0.0
    due: float = math.inf
    waiting: bool = False
    whole: bool | None = None
    assets: tuple[str, ...] = ()


class Watch:
    def __init__(
        self,
        place: str,
        pipeline: Pipeline,
        intake: Intake,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        self.name = redact(place)
        self._place, self._pipeline, self._intake, self._clock = place, pipeline, intake, clock
        self._interval = pipeline.interval or (60.0 if is_url(place) else 1.0)
        self._scenes: dict[str, _Scene] = {}
        self._first = True
        self._cost = 0.0
        self._latest = -math.inf  # the last change to a scene that is waiting

    @property
    def arriving(self) -> bool:
        return self._clock() <= self._latest + self._pipeline.settle + self._interval

    def look(self) -> float:
        tree, faults = tree_of(self._place, Roots(self._pipeline.scene_roots)), Faults()
        start = time.perf_counter()
        self._list(tree, faults)
        cost = time.perf_counter() - start
        cost += self._recheck(tree, faults, max(cost, self._interval * DUTY / 2))
        for scene in [scene for scene in self._scenes.values() if scene.stale]:
            with faults.deferred():
                self._examine(tree, scene)
        has_room = self._offer(tree, faults)
        faults.report()

        waiting = self._waiting()
        self._latest = max((scene.changed for scene in waiting), default=-math.inf)
        pause = self._interval
        if waiting and has_room:
            soonest = min(map(self._ripe_at, waiting)) - self._clock()
            pause = min(pause, max(self._pipeline.settle, 1.0), soonest)
        # One slow look, such as the first, does not say what the next will cost.
        usual, self._cost = min(cost, self._cost), cost
        return max(pause, usual * (1 / DUTY - 1), 0.001)

    def _list(self, tree: Tree, faults: Faults) -> None:
        def is_known(found: Found) -> bool:
            scene = self._scenes.get(found.top.address)
            return scene is not None and scene.found == found

        top, first, self._first = self._place, self._first, False
        try:
            if not is_url(top):
                if first:
                    with suppress(FileExistsError, FileNotFoundError):
                        Path(top).mkdir()
                top = os.path.realpath(top)
            listed = walk(tree, top, is_known, faults)
        except OSError as error:
            raise TilestreamError(f"cannot list {self.name}: {error.strerror}") from error
        scenes = {}
        for found in modis.chosen(listed, self._pipeline.modis):
            scene = scenes[found.top.address] = self._scenes.get(found.top.address) or _Scene(found)
            if scene.found != found:
                scene.found, scene.stale = found, True
        self._scenes = scenes

    def _recheck(self, tree: Tree, faults: Faults, budget: float) -> float:
        """Looks within scenes for changes that do not show outside. Returns the seconds spent."""
        now, start = self._clock(), time.perf_counter()
        due = (scene for scene in self._scenes.values() if scene.due <= now and not scene.stale)
        for scene in sorted(due, key=lambda scene: (not scene.waiting, scene.due)):
            scene.due = now + self._interval  # should it fail, others go first next time
            with faults.deferred():
                self._examine(tree, scene)
            if time.perf_counter() - start > budget:
                break
        return time.perf_counter() - start

    def _examine(self, tree: Tree, scene: _Scene) -> Contents | None:
        """Brings `scene` up to date. Returns its contents, if it is waiting and has not changed."""
        found = scene.found
        if not names.is_text(found.top.address):
            log.warning("%a is skipped, since its name is not UTF-8", redact(found.top.address))
            scene.stale = False
            return None
        named = found.entries if found.kind == "pair" else [found.top]
        if not any(names.is_included(entry.name, self._pipeline.include) for entry in named):
            # A folder may yet turn out to hold scenes, and on a bucket only listing it tells.
            if not scene.stale:
                del self._scenes[found.top.address]
            scene.due = self._clock() + LONGEST_WAIT if found.kind == "folder" else math.inf
            scene.stale = False
            return None
        try:
            held = contents(tree, found)
        except GONE:
            held = None
        except UNREADABLE:
            held = Contents("file", {}, lacking=True)
        if held is None:
            del self._scenes[found.top.address]
            return None

        signature, now = held.signature, self._clock()
        state = hash((signature, held.temporary, held.kind))
        if not (same := state == scene.state):
            is_scene = held.kind != "other" and bool(held.files or held.lacking)
            scene.waiting = is_scene and signature.supersedes(self._taken(found, held)[1])
            is_old = scene.state is None and is_scene and not scene.waiting
            scene.changed = now - max(time.time() - signature.newest, 0) * is_old
            scene.state, scene.assets, scene.whole = state, held.assets, None
            if scene.waiting:
                self._latest = now
        scene.stale = False
        has_depth = found.kind == "folder" or held.assets or held.lacking
        longest = self._pipeline.settle if scene.waiting and scene.whole is False else LONGEST_WAIT
        wait = min((now - scene.changed) * DECAY, longest)
        scene.due = now + wait if has_depth else math.inf
        return held if same and scene.waiting else None

    def _taken(self, found: Found, held: Contents) -> tuple[str, FileSignature | None]:
        """The address to offer, and the version last taken.

        A Landsat scene may have been taken under any of its MTL files, before others came or went.
        """
        address = found.top.address
        if (known := self._intake.known(address)) or held.kind != "landsat":
            return address, known
        present = [mtl.address for mtl in mtls([*held.files.values()])]
        stems = {mtl.rpartition(".")[0] for mtl in present}
        if found.kind == "folder":
            stems |= {f"{address}/{key}_MTL" for key in map(names.product, held.files) if key}
        for other in sorted(f"{stem}.{end}" for stem in stems for end in ("txt", "xml", "json")):
            if names.is_text(other) and (known := self._intake.known(other)):
                return other if other in present else address, known
        return address, None

    def _waiting(self) -> list[_Scene]:
        waiting = {address: scene for address, scene in self._scenes.items() if scene.waiting}
        if waiting:
            for asset in (asset for scene in self._scenes.values() for asset in scene.assets):
                if part := waiting.pop(asset, None):
                    part.waiting = False
        return [waiting[address] for address in sorted(waiting)]

    def _ripe_at(self, scene: _Scene) -> float:
        settle, patience = self._pipeline.settle, self._pipeline.patience
        return scene.changed + (max(settle, patience) if scene.whole is False else settle)

    def _offer(self, tree: Tree, faults: Faults) -> bool:
        """False if the queue is full."""
        now = self._clock()
        for scene in self._waiting():
            if self._ripe_at(scene) > now:
                continue
            with faults.deferred():
                held = self._examine(tree, scene)
                if held and scene.whole is None:
                    try:
                        scene.whole = is_whole(tree, held)
                    except UNREADABLE:
                        scene.whole = False
                    held = self._examine(tree, scene)  # it may have grown during the check
                if held and self._ripe_at(scene) <= now:
                    address, known = self._taken(scene.found, held)
                    signature = held.signature
                    if signature.supersedes(known) and not self._intake.offer(address, signature):
                        return False
                    scene.waiting = False
        return True
