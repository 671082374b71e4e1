"""From one CRS to another, in any thread.

pyproj builds a transformer again in each thread that uses it, and a search of PROJ's database takes
up to a fifth of a second.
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
def _threads(process: int) -> ThreadPoolExecutor:
    """Those of a parent do not survive a fork."""
    return ThreadPoolExecutor(max(1, (os.cpu_count() or 1) // 4), "proj")


@cache
def _searching(process: int) -> threading.Lock:
    """That of a parent may have been held at the fork."""
    return threading.Lock()


def _aside(work: Callable[[], Any]) -> Any:
    return _threads(os.getpid()).submit(work).result()


class Projection:
    def __init__(self, first: str, second: str) -> None:
        ends = parse_crs(first), parse_crs(second)
        found = _aside(lambda: Transformer.from_crs(*ends, always_xy=True))
        definition = _aside(lambda: found.definition)
        # One pipeline needs no search. A choice of several, by place, stays in threads that last.
        self._fixed = "pipeline" in definition
        self._transformer = Transformer.from_pipeline(definition) if self._fixed else found

    def transform(self, x: Any, y: Any, direction: str = "FORWARD") -> Any:
        def work() -> Any:
            return self._transformer.transform(x, y, direction=direction)

        return work() if self._fixed else _aside(work)


_known = lru_cache(maxsize=64)(Projection)


def transformer(first: str, second: str) -> Projection:
    """Threads that ask for the same at once share one search."""
    with _searching(os.getpid()):
        return _known(first, second)
