"""Finds the scenes under a folder or a prefix."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tilestream.io.storage.listing import GONE, UNREADABLE, Tree
from tilestream.model.errors import TilestreamError
from tilestream.server.sources import names
from tilestream.server.sources.grouping import Found, layout, layout_by_name, scenes_among

MAX_DEPTH = 8  # folders between the top and a scene
OUTAGE = 3  # failed requests in one look


class Faults:
    """Holds back the failure of one entry until the others have had their turn."""

    def __init__(self) -> None:
        self._errors: list[TilestreamError] = []

    @contextmanager
    def deferred(self) -> Iterator[None]:
        try:
            yield
        except TilestreamError as error:
            self._errors.append(error)
            if len(self._errors) >= OUTAGE:
                raise

    def report(self) -> None:
        if self._errors:
            raise self._errors[0]


def walk(tree: Tree, top: str, is_known: Callable[[Found], bool], faults: Faults) -> list[Found]:
    """A folder that is known as a scene, and looks the same from outside, is not listed."""
    scenes: list[Found] = []
    seen, waiting = {top}, deque([(tree.entries(top), 0)])
    while waiting:
        entries, depth = waiting.popleft()
        scenes += scenes_among(entries)
        for entry in entries:
            if entry.kind != "folder" or entry.address in seen or names.is_ignored(entry.name):
                continue
            seen.add(entry.address)
            found = Found("folder", (entry,))
            if layout_by_name(entry.name) or is_known(found):
                scenes.append(found)
                continue
            with faults.deferred():
                try:
                    inner = tree.entries(entry.address)
                except GONE:
                    continue
                except UNREADABLE:
                    scenes.append(found)  # its job will say what is wrong
                    continue
                if layout(tree, entry, inner):
                    scenes.append(found)
                elif depth < MAX_DEPTH:
                    waiting.append((inner, depth + 1))
    return scenes
