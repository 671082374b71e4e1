"""Looks at a pipeline's sources, each in a thread that a dead network cannot keep from exiting."""

import threading
from collections.abc import Callable
from dataclasses import dataclass

from tilestream.server.log import reason
from tilestream.server.pipeline.ledger import Ledger
from tilestream.server.sources.base import FileSignature, Source

LONGEST_PAUSE = 60  # seconds, after failures


@dataclass(frozen=True)
class LedgerIntake:
    ledger: Ledger
    pipeline: str
    room: int

    def known(self, address: str) -> FileSignature | None:
        job = self.ledger.latest(self.pipeline, address)
        return job.version if job else None

    def offer(self, address: str, signature: FileSignature) -> bool:
        return self.ledger.offer(self.pipeline, address, signature, self.room)[0] is not None

    def recall(self, key: str) -> str | None:
        return self.ledger.recall(self.pipeline, f"source {key}")

    def remember(self, key: str, value: str) -> None:
        self.ledger.remember(self.pipeline, f"source {key}", value)


def watch(source: Source, stop: threading.Event, report: Callable[[str, str | None], None]) -> None:
    """`report` is told of the source's problem, or that it has none."""

    def keep_looking() -> None:
        wait, failures = 0.0, 0
        while not stop.wait(wait):
            try:
                wait, failures, problem = source.look(), 0, None
            except Exception as error:
                wait, failures = min(2 ** min(failures, 8), LONGEST_PAUSE), failures + 1
                problem = reason(error)
            if not stop.is_set():
                report(source.name, problem)

    threading.Thread(target=keep_looking, name="tilestream", daemon=True).start()
