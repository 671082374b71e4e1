"""The process that does a pipeline's device work, one task at a time.

It is started as `python -m tilestream.server.pipeline.worker FD`, where FD is the descriptor of a
socket to the daemon. Each message on that is a line of JSON:

    daemon: [NAME, ARGUMENTS]              a method of `Tasks`, and its keyword arguments
    worker: {"progress": [DONE, TOTAL]}    any number of times, and then
            {"result": VALUE}              or {"fault": FAULT, "error": MESSAGE}

A worker keeps nothing that the daemon needs, so it may be killed at any time.
"""

import ctypes
import json
import os
import queue
import signal
import socket
import sys
import threading
import time
import warnings
from contextlib import suppress
from typing import TYPE_CHECKING, Any

from tilestream.model.errors import BusyError, DeviceError, InputError, TilestreamError
from tilestream.server.log import describe_error
from tilestream.server.pipeline.ledger import Fault

if TYPE_CHECKING:
    from tilestream.engine.events import Progress

PR_SET_PDEATHSIG = 1  # Linux's option of prctl for the signal to get when the parent dies
PROGRESS_SECONDS = 0.1  # the least time between two reports of progress


class _DaemonConnection:
    """The worker's end of its socket. The process exits as soon as the daemon closes the other."""

    def __init__(self, descriptor: int) -> None:
        self._socket = socket.socket(fileno=descriptor)
        self._inbox: queue.SimpleQueue[bytes] = queue.SimpleQueue()
        self._last_progress_at = 0.0
        threading.Thread(target=self._listen, daemon=True).start()

    def _listen(self) -> None:
        """Queue the daemon's messages. This has a thread, to notice its end during a task."""
        with suppress(OSError):  # a broken socket means the same as a closed one
            for message in self._socket.makefile("rb"):
                self._inbox.put(message)
        os._exit(0)

    def next_task(self) -> tuple[str, dict[str, Any]]:
        """Wait for a task, and return its name and its keyword arguments."""
        name, arguments = json.loads(self._inbox.get())
        return name, arguments

    def send(self, **message: Any) -> None:
        self._socket.sendall(json.dumps(message).encode() + b"\n")

    def report_progress(self, progress: "Progress") -> None:
        """Tell the daemon how far the task has come, unless it has just been told."""
        if time.monotonic() > self._last_progress_at + PROGRESS_SECONDS:
            self._last_progress_at = time.monotonic()
            self.send(progress=[progress.done, progress.total])


def fault_of(error: BaseException) -> Fault:
    """Return what is to blame for the error that ended a task."""
    # A store that another run has locked is no fault of the scene, so that is an outage.
    if isinstance(error, InputError) and not isinstance(error, BusyError):
        return "scene"
    if isinstance(error, TilestreamError | OSError) and not isinstance(error, DeviceError):
        return "outage"
    return "worker"  # a failed device or a bug, after which the process is replaced


def main(descriptor: int) -> None:
    """Carry out the tasks that come over the socket with this descriptor, until it closes."""
    for number in (signal.SIGINT, signal.SIGTERM):  # the daemon decides when to stop
        signal.signal(number, signal.SIG_IGN)
    # On Linux, even a worker whose code never yields then ends with the daemon.
    with suppress(AttributeError):  # other systems have no prctl
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    warnings.simplefilter("ignore")  # results carry those that matter
    daemon = _DaemonConnection(descriptor)

    # This import is slow, so it comes after all that ties the process to the daemon.
    from tilestream.server.pipeline.tasks import Tasks

    tasks = Tasks(daemon.report_progress)
    while True:
        name, arguments = daemon.next_task()
        try:
            result = getattr(tasks, name)(**arguments)
            daemon.send(result=result)
        except Exception as error:
            daemon.send(fault=fault_of(error), error=describe_error(error))


if __name__ == "__main__":
    main(int(sys.argv[1]))
