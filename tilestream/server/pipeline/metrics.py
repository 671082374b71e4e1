"""What Prometheus is told."""

from typing import Any

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

_SECONDS = (0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 180, 600)


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)

        def named(name: str, text: str, *labels: str) -> dict[str, Any]:
            about = {"documentation": text, "labelnames": ["pipeline", *labels]}
            return {"name": f"tilestream_{name}", "registry": self.registry, **about}

        self.jobs = Gauge(**named("jobs", "Jobs in the ledger", "state"))
        self.problems = Gauge(**named("problems", "Things that are out of order"))
        self.last_done = Gauge(**named("last_done_timestamp_seconds", "When a job was last done"))
        self.done = Counter(**named("scenes_done", "Scenes done since the daemon started"))
        self.failures = Counter(**named("failures", "Tries that failed", "fault"))
        self.starts = Counter(**named("worker_starts", "Workers started"))
        self.pixels = Counter(**named("pixels", "Pixels computed", "stage"))
        self.moved = Counter(**named("device_bytes", "Bytes to and from the device", "direction"))
        self.seconds = Histogram(
            **named("task_seconds", "Time of a task", "stage"), buckets=_SECONDS
        )
