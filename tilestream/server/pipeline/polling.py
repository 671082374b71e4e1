"""The threads that look at a pipeline's sources, and their way into the ledger."""

import threading
from collections.abc import Callable
from dataclasses import dataclass

from tilestream.server.log import describe_error
from tilestream.server.pipeline.ledger import Ledger
from tilestream.server.sources.base import FileSignature, Source

MAX_PAUSE = 60  # seconds between looks that fail

# Takes a source's name, and its problem or None if it has none.
ProblemListener = Callable[[str, str | None], None]


@dataclass(frozen=True)
class LedgerIntake:
    """The `Intake` through which one pipeline's sources use the ledger."""

    ledger: Ledger
    pipeline: str
    max_queue: int

    def known(self, address: str) -> FileSignature | None:
        job = self.ledger.latest(self.pipeline, address)
        return job.version if job else None

    def offer(self, address: str, signature: FileSignature) -> bool:
        result = self.ledger.offer(self.pipeline, address, signature, self.max_queue)
        return result.job is not None

    def recall(self, key: str) -> str | None:
        return self.ledger.recall(self.pipeline, f"source {key}")

    def remember(self, key: str, value: str) -> None:
        self.ledger.remember(self.pipeline, f"source {key}", value)


def start_polling(source: Source, stop: threading.Event, report: ProblemListener) -> None:
    """Start a thread that looks at a source until `stop` is set, and reports on each look.

    The process does not wait for the thread, so a dead network cannot keep it from exiting.
    """
    arguments = (source, stop, report)
    threading.Thread(target=_poll, args=arguments, name="tilestream", daemon=True).start()


def _poll(source: Source, stop: threading.Event, report: ProblemListener) -> None:
    """Look at a source as often as it asks. While looks fail, double the pause between them."""
    pause = 0.0
    pause_after_failure = 1
    while not stop.wait(pause):
        try:
            pause = source.look()
            pause_after_failure = 1
            problem = None
        except Exception as error:
            pause = pause_after_failure
            pause_after_failure = min(2 * pause_after_failure, MAX_PAUSE)
            problem = describe_error(error)
        if not stop.is_set():
            report(source.name, problem)
