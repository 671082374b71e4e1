"""A cache of the most recently used arrays, up to a number of bytes."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable

from tilestream.model.scene import Array

ENTRY_OVERHEAD = 1024  # bytes for an entry's key and objects, so that tiny arrays count too


class ArrayCache:
    """Arrays by key, for several threads at once. Its `size` stays within `limit`, in bytes."""

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self.size = 0
        self._arrays: OrderedDict[Hashable, Array] = OrderedDict()  # the least recently used first
        self._lock = threading.Lock()

    def get(self, key: Hashable, load: Callable[[], Array | None]) -> Array | None:
        """Return the cached array, or else call `load` and keep its result unless that is None.

        `load` runs outside the lock, so two threads may both load the same array.
        """
        with self._lock:
            if key in self._arrays:
                self._arrays.move_to_end(key)
                return self._arrays[key]

        array = load()
        with self._lock:
            if array is not None and key not in self._arrays:
                self._arrays[key] = array
                self.size += array.nbytes + ENTRY_OVERHEAD
            while self.size > self.limit:
                _, evicted = self._arrays.popitem(last=False)
                self.size -= evicted.nbytes + ENTRY_OVERHEAD
        return array
