"""The process that does a pipeline's device work, one task at a time: python -m ...worker FD

Tasks and answers are lines of JSON on a socket. It keeps nothing that the daemon needs.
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
from typing import Any

from tilestream.model.errors import BusyError, DeviceError, InputError, TilestreamError
from tilestream.server.log import reason
from tilestream.server.pipeline.ledger import Fault

PR_SET_PDEATHSIG = 1
REPORT_SECONDS = 0.1


def fault_of(error: BaseException) -> Fault:
    if isinstance(error, InputError) and not isinstance(error, BusyError):
        return "scene"
    outside = isinstance(error, TilestreamError | OSError) and not isinstance(error, DeviceError)
    return "outage" if outside else "worker"


def main(descriptor: int) -> None:
    for number in (signal.SIGINT, signal.SIGTERM):  # the daemon decides when to stop
        signal.signal(number, signal.SIG_IGN)
    with suppress(AttributeError):  # on Linux, even code that never yields ends with the daemon
        ctypes.CDLL(None).prctl(PR_SET_PDEATHSIG, signal.SIGKILL)
    warnings.simplefilter("ignore")  # results carry those that matter
    line, inbox, reported = socket.socket(fileno=descriptor), queue.SimpleQueue[bytes](), 0.0

    def listen() -> None:
        with suppress(OSError):
            for message in line.makefile("rb"):
                inbox.put(message)
        os._exit(0)

    def send(**message: Any) -> None:
        line.sendall(json.dumps(message).encode() + b"\n")

    def report(progress: Any) -> None:
        nonlocal reported
        if time.monotonic() > reported + REPORT_SECONDS:
            reported = time.monotonic()
            send(progress=[progress.done, progress.total])

    threading.Thread(target=listen, daemon=True).start()
    from tilestream.server.pipeline.tasks import Tasks

    tasks = Tasks(report)
    while True:
        name, arguments = json.loads(inbox.get())
        try:
            send(result=getattr(tasks, name)(**arguments))
        except Exception as error:
            send(fault=fault_of(error), error=reason(error))


if __name__ == "__main__":
    main(int(sys.argv[1]))
