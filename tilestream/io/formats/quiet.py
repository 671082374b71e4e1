"""A way to hide a library's warnings while files are opened, which is safe across threads."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_lock = threading.Lock()
_saved_filters = ExitStack()  # closing it restores the filters
_active_blocks = 0  # in all threads


@contextmanager
def ignoring(category: type[Warning]) -> Iterator[None]:
    """Ignore warnings of one category, until the last thread has left such a block.

    The filters are the process's. If each thread used `catch_warnings`, the first to leave
    would remove the others' filters, and the last would put one back for good.
    """
    global _active_blocks
    with _lock:
        if _active_blocks == 0:
            _saved_filters.enter_context(warnings.catch_warnings())
        _active_blocks += 1
        warnings.simplefilter("ignore", category)
    try:
        yield
    finally:
        with _lock:
            _active_blocks -= 1
            if _active_blocks == 0:
                _saved_filters.close()
