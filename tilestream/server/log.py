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

MAX_TEXT_LENGTH = 2000  # characters
# A scheme such as s3://, and all that follows it up to a space or a quote
_URL = re.compile(r"\b[a-z][a-z0-9+]{1,15}://[^\s'\"]+")
log = logging.getLogger("tilestream")


def printable(text: str) -> str:
    """Return text with its line breaks and other unprintable characters written as escapes."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def sanitise(text: str) -> str:
    """Make text safe to log or show: one line, of limited length, without credentials in URLs."""
    redacted = _URL.sub(lambda url: redact(url[0]), text)
    return printable(redacted[:MAX_TEXT_LENGTH])


def describe_error(error: BaseException) -> str:
    """Describe an error in one line that is safe to log or show.

    With `TILESTREAM_DEBUG` set, its traceback is printed too.
    """
    if os.environ.get("TILESTREAM_DEBUG"):
        sys.excepthook(type(error), error, error.__traceback__)
    if isinstance(error, TilestreamError | OSError):
        return sanitise(str(error))
    return sanitise(f"unexpected {error!r}")


class _OneLineFormatter(logging.Formatter):
    """A formatter of the time in UTC, the level and the message. Of an error it gives the type."""

    def format(self, record: logging.LogRecord) -> str:
        """Return the line of the log for a record."""
        timestamp = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(record.created))
        text = record.getMessage()
        error = record.exc_info[1] if record.exc_info else None
        if error:
            text += f": {type(error).__name__}"
        return f"{timestamp} {record.levelname.lower()} {sanitise(text)}"


class _QuietStreamHandler(logging.StreamHandler):  # type: ignore[type-arg]
    """A handler that drops the lines that it cannot write.

    Otherwise a full disk would fill the log with reports of that, once it had room again.
    """

    def handleError(self, record: logging.LogRecord) -> None:
        pass


@contextmanager
def logging_to_stderr() -> Iterator[None]:
    """Write the daemon's log, and what libraries log as warnings, to standard error."""
    handler = _QuietStreamHandler()
    handler.setFormatter(_OneLineFormatter())
    log.setLevel(logging.INFO)
    logging.root.addHandler(handler)
    try:
        yield
    finally:
        logging.root.removeHandler(handler)
