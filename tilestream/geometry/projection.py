"""Transforms coordinates from one CRS to another, cheaply from any thread.

pyproj builds a transformer again in each thread that uses it, and a search of PROJ's database takes
up to a fifth of a second. So transformers are cached, and all that needs a search is done in a few
threads that last as long as the process.
"""

import os
import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache, lru_cache
from typing import Any

from pyproj import Transformer

from tilestream.model.grid import parse_crs


@cache
def _proj_threads(process_id: int) -> ThreadPoolExecutor:
    """Return a process's lasting threads. Those of its parent do not survive a fork."""
    return ThreadPoolExecutor(max(1, (os.cpu_count() or 1) // 4), "proj")


@cache
def _search_lock(process_id: int) -> threading.Lock:
    """Return a process's lock for searches. That of its parent may have been held at the fork."""
    return threading.Lock()


def _in_proj_thread(work: Callable[[], Any]) -> Any:
    """Call a function in one of the lasting threads, and return its result."""
    return _proj_threads(os.getpid()).submit(work).result()


class Projection:
    """The transformation from one CRS to another, for use in any thread.

    Coordinates are always in the order x, y or longitude, latitude.
    """

    def __init__(self, source_crs: str, target_crs: str) -> None:
        source = parse_crs(source_crs)
        target = parse_crs(target_crs)
        searched = _in_proj_thread(lambda: Transformer.from_crs(source, target, always_xy=True))
        definition = _in_proj_thread(lambda: searched.definition)
        # Any thread can build a single pipeline from its definition, without a search. Where PROJ
        # chooses among several by place, the transformer is used only in the lasting threads.
        self._is_one_pipeline = "pipeline" in definition
        if self._is_one_pipeline:
            self._transformer = Transformer.from_pipeline(definition)
        else:
            self._transformer = searched

    def transform(self, x: Any, y: Any, direction: str = "FORWARD") -> Any:
        """Return the transformed x and y, which are infinite where a point has no place.

        With the direction "INVERSE", they go from the target CRS to the source.
        """

        def work() -> Any:
            return self._transformer.transform(x, y, direction=direction)

        return work() if self._is_one_pipeline else _in_proj_thread(work)


_cached_projection = lru_cache(maxsize=64)(Projection)


def transformer(source_crs: str, target_crs: str) -> Projection:
    """Return the transformation between two CRSs. Threads that ask at once share one search."""
    with _search_lock(os.getpid()):
        return _cached_projection(source_crs, target_crs)
