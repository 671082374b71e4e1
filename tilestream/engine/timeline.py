"""Records where a run's time goes: always in sum, and on request as a Chrome trace."""

import json
import os
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

from tilestream.engine.events import Stats

# "device" is a thread's wait for its launches, and "kernel" is a launch by the device's own clock.
Activity = Literal["read", "transfer", "device", "write", "compile", "kernel"]
MAX_SPANS = 1 << 20
# This is in every trace, to tell it from a file that must not be overwritten.
TRACE_SIGNATURE = b'"by": "tilestream"'

# Turns `perf_counter` into Unix time, so that the spans of a cluster's workers line up.
_CLOCK_OFFSET = time.time() - time.perf_counter()
# Its `nested_seconds` is the time so far in the spans within the thread's innermost open span.
_thread_state = threading.local()
# A timeline cannot hold this itself, since a cluster's workers send theirs back pickled.
_seconds_lock = threading.Lock()


class TimedSpan(NamedTuple):
    """A stretch of time that one thread or device spent on one activity."""

    activity: Activity
    name: str  # what it worked on, such as a band or a kernel
    start: float  # Unix time
    seconds: float
    process: int
    track: str  # the name of the thread or the device


class Timeline:
    """The time that a run's threads and devices spend on each activity.

    Attributes
    ----------
    seconds
        The total for each activity. A span's time leaves out the spans that lie within it.
    keep
        Whether single spans are kept as well, in `spans`, for a trace.
    """

    def __init__(self, keep: bool = False) -> None:
        self.keep = keep
        self.spans: list[TimedSpan] = []
        self.seconds: dict[Activity, float] = {}

    def add(
        self,
        activity: Activity,
        name: str,
        start: float,
        end: float,
        track: str,
        exclusive_seconds: float,
    ) -> None:
        """Record a span from `start` to `end`, by `time.perf_counter`.

        `exclusive_seconds` is the part of it that lies in no nested span.
        """
        with _seconds_lock:
            self.seconds[activity] = self.seconds.get(activity, 0) + exclusive_seconds
        if self.keep and len(self.spans) < MAX_SPANS:
            span = TimedSpan(activity, name, _CLOCK_OFFSET + start, end - start, os.getpid(), track)
            self.spans.append(span)

    @contextmanager
    def span(self, activity: Activity, name: str) -> Iterator[None]:
        """Record the time of a `with` block as a span of the calling thread. Spans may nest."""
        sibling_seconds = getattr(_thread_state, "nested_seconds", 0)
        _thread_state.nested_seconds = 0
        start = time.perf_counter()
        try:
            yield
        finally:
            end = time.perf_counter()
            track = f"thread {threading.get_native_id()}"
            exclusive_seconds = end - start - _thread_state.nested_seconds
            self.add(activity, name, start, end, track, exclusive_seconds)
            _thread_state.nested_seconds = sibling_seconds + end - start

    def merge(self, other: "Timeline") -> None:
        """Add the spans and totals of another timeline, such as that of a cluster's worker."""
        room = MAX_SPANS - len(self.spans)
        self.spans += other.spans[:room]
        for activity, seconds in other.seconds.items():
            self.seconds[activity] = self.seconds.get(activity, 0) + seconds

    def fill_stats(self, stats: Stats) -> None:
        """Set the times of reading, waiting and writing in `stats`."""
        stats.read_seconds = self.seconds.get("read", 0)
        stats.wait_seconds = self.seconds.get("device", 0) + self.seconds.get("transfer", 0)
        stats.write_seconds = self.seconds.get("write", 0)

    def save(self, path: Path) -> None:
        """Write the spans in Chrome's trace format, with a track for each thread and device."""
        tracks = sorted({(span.track, span.process) for span in self.spans})
        track_ids = {}
        events: list[dict[str, Any]] = []
        for number, (track, process) in enumerate(tracks, 1):
            ids = {"pid": process, "tid": number}
            track_ids[track, process] = ids
            # An event of type "M" is metadata: here, the name of a track.
            events.append({"name": "thread_name", "ph": "M", "args": {"name": track}, **ids})

        first_start = min((span.start for span in self.spans), default=0)
        for span in self.spans:
            label = span.name if span.activity == "kernel" else f"{span.activity} {span.name}"
            events.append(
                {
                    "name": label,
                    "cat": span.activity,
                    "ph": "X",  # a complete event, with a start and a duration in microseconds
                    "ts": round((span.start - first_start) * 1e6, 1),
                    "dur": round(span.seconds * 1e6, 1),
                    **track_ids[span.track, span.process],
                }
            )
        path.write_text(json.dumps({"otherData": {"by": "tilestream"}, "traceEvents": events}))
