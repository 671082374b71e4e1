"""Hides a library's warnings while files are opened, in any number of threads."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

_lock = threading.Lock()
_filters = ExitStack()
_users = 0


@contextmanager
def ignoring(category: type[Warning]) -> Iterator[None]:
    """Ignores warnings of one category until the last thread has left.

    The filters are the process's. If each thread used `catch_warnings`, the first to leave
    would remove the others' filters, and the last would put one back for good.
    """
    global _users
    with _lock:
        if not _users:
            _filters.enter_context(warnings.catch_warnings())
        _users += 1
        warnings.simplefilter("ignore", category)
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _filters.close()
