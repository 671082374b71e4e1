"""The daemon's log: one line for each event, whatever a scene's name holds, and no credentials."""

import logging
import os
import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from tilestream.io.storage.locations import redact
from tilestream.model.errors import TilestreamError

LONGEST = 2000  # characters
log = logging.getLogger("tilestream")


def printable(text: str) -> str:
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def plain(text: str) -> str:
    text = re.sub(r"\b[a-z][a-z0-9+]{1,15}://[^\s'\"]+", lambda url: redact(url[0]), text)
    return printable(text[:LONGEST])


def reason(error: BaseException) -> str:
    if os.environ.get("TILESTREAM_DEBUG"):
        sys.excepthook(type(error), error, error.__traceback__)
    expected = isinstance(error, TilestreamError | OSError)
    return plain(str(error) if expected else f"unexpected {error!r}")


class _Line(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        moment = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(record.created))
        error = record.exc_info and record.exc_info[1]
        text = record.getMessage() + (f": {type(error).__name__}" if error else "")
        return f"{moment} {record.levelname.lower()} {plain(text)}"


class _Stream(logging.StreamHandler):  # type: ignore[type-arg]
    def handleError(self, record: logging.LogRecord) -> None:
        pass  # a full disk must not fill the log with its own failure later


@contextmanager
def logging_to_stderr() -> Iterator[None]:
    """Libraries' warnings take the same way."""
    handler = _Stream()
    handler.setFormatter(_Line())
    log.setLevel(logging.INFO)
    logging.root.addHandler(handler)
    try:
        yield
    finally:
        logging.root.removeHandler(handler)
