"""Finds the scenes under a folder or a prefix."""

from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tilestream.io.readers.base import Reader
from tilestream.io.readers.registry import installed_readers
from tilestream.io.storage.file_names import is_ignored
from tilestream.io.storage.listing import GONE, UNREADABLE, FolderEntry, Tree
from tilestream.model.errors import TilestreamError
from tilestream.server.sources.finding import (
    FoundScene,
    reader_of_folder,
    readers_with,
    scenes_among,
)

MAX_DEPTH = 8  # folders between the top and a scene
OUTAGE = 3  # failed requests in one look


class DeferredErrors:
    """Holds back the failure of one entry until the others have had their turn."""

    def __init__(self) -> None:
        self._errors: list[TilestreamError] = []

    @contextmanager
    def deferred(self) -> Iterator[None]:
        """Keep an error for later, unless there have been so many that the store must be down."""
        try:
            yield
        except TilestreamError as error:
            self._errors.append(error)
            if len(self._errors) >= OUTAGE:
                raise

    def raise_first(self) -> None:
        if self._errors:
            raise self._errors[0]


def walk(
    tree: Tree,
    top: str,
    is_known: Callable[[FoundScene], bool],
    errors: DeferredErrors,
    only: Reader | None = None,
) -> list[FoundScene]:
    """Return the scenes under the folder `top`; with `only`, just those that this reader finds.

    A folder that `is_known` as a scene, and looks the same from outside, is not listed again.
    """
    scenes: list[FoundScene] = []
    files: list[FolderEntry] = []
    seen = {top}
    to_visit = deque([(tree.entries(top), 0)])
    while to_visit:
        entries, depth = to_visit.popleft()
        for entry in entries:
            if entry.kind != "folder":
                files.append(entry)
                continue
            if entry.address in seen or is_ignored(entry.name):
                continue
            seen.add(entry.address)
            folder = FoundScene((entry,))
            if installed_readers().of_folder(entry.name, []) or is_known(folder):
                scenes.append(folder)
                continue
            with errors.deferred():
                try:
                    inner = tree.entries(entry.address)
                except GONE:
                    continue
                except UNREADABLE:
                    scenes.append(folder)  # its job will say what is wrong
                    continue
                if reader_of_folder(tree, entry, inner):
                    scenes.append(folder)
                elif depth < MAX_DEPTH:
                    to_visit.append((inner, depth + 1))

    scenes += scenes_among(files, readers_with(only))
    return [scene for scene in scenes if only is None or scene.reader is only]
