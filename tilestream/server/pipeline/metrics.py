"""The metrics that the daemon gives to Prometheus."""

from typing import Any, TypeVar

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram, ProcessCollector

_BUCKET_SECONDS = (0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 180, 600)
_Metric = TypeVar("_Metric", Counter, Gauge, Histogram)


class Metrics:
    """The metrics of all pipelines, in one registry with those of the daemon's process."""

    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        ProcessCollector(registry=self.registry)

        self.jobs = self._add(Gauge, "jobs", "Jobs in the ledger", "state")
        self.problems = self._add(Gauge, "problems", "Things that are out of order")
        self.last_done = self._add(Gauge, "last_done_timestamp_seconds", "When a job was last done")
        self.scenes_done = self._add(Counter, "scenes_done", "Scenes done since the daemon started")
        self.failures = self._add(Counter, "failures", "Tries that failed", "fault")
        self.worker_starts = self._add(Counter, "worker_starts", "Workers started")
        self.pixels = self._add(Counter, "pixels", "Pixels computed", "stage")
        self.device_bytes = self._add(
            Counter, "device_bytes", "Bytes to and from the device", "direction"
        )
        self.task_seconds = self._add(
            Histogram, "task_seconds", "Time of a task", "stage", buckets=_BUCKET_SECONDS
        )

    def _add(
        self, kind: type[_Metric], name: str, description: str, *labels: str, **options: Any
    ) -> _Metric:
        """Register and return a metric. Its labels are the pipeline's name, and then `labels`."""
        return kind(
            name=f"tilestream_{name}",
            documentation=description,
            labelnames=["pipeline", *labels],
            registry=self.registry,
            **options,
        )
