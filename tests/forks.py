"""Runs the command in a fork of a process that has imported everything, which saves seconds.

It is a process like any other, but it shows nothing of how an interpreter starts and ends.
"""

import gc
import multiprocessing
import os
import socket
import stat
import subprocess
import sys
from contextlib import suppress

_FORKS = multiprocessing.get_context("forkserver")
_OURS = """
    cli.commands.products cli.commands.daemon
    server.daemon server.pipeline.tasks server.pipeline.worker
"""
_FORKS.set_forkserver_preload(
    ["rasterio", "xarray", *(f"tilestream.{name}" for name in _OURS.split())]
)


class Forked:
    """As much of Popen as the tests need. Output is appended to the files `out` and `err`."""

    def __init__(self, arguments, out, err, cwd=None, workers=0):
        given = list(map(str, arguments)), out, err, cwd or os.curdir, dict(os.environ), workers
        self._process = _FORKS.Process(target=_command, args=given)
        self._process.start()
        self.pid = self._process.pid

    def poll(self):
        return self._process.exitcode

    def send_signal(self, number):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def wait(self, timeout):
        self._process.join(timeout)
        if self.poll() is None:
            self._process.kill()
            raise subprocess.TimeoutExpired("tilestream", timeout)
        return self.poll()


def _command(arguments, out, err, cwd, env, workers):
    from tilestream.cli import main

    gc.freeze()
    os.chdir(cwd)
    os.environ.clear()
    os.environ.update(env)
    for number, path in enumerate((out, err), 1):
        os.dup2(os.open(path, os.O_WRONLY | os.O_APPEND | os.O_CREAT), number)
    # A daemon's first workers are forked now, before it has threads. Later ones start afresh.
    spares, popen = [_spare_worker() for _ in range(workers)], subprocess.Popen

    def start(line, **options):
        if not (spares and "tilestream.server.pipeline.worker" in line):
            return popen(line, **options)
        process, call = spares.pop()
        socket.send_fds(call, [b"."], options["pass_fds"])
        return process

    if spares:
        subprocess.Popen = start
    sys.exit(main(arguments))


def _spare_worker():
    from tilestream.server.pipeline import worker

    call, called = socket.socketpair()

    def work():  # in place of an exec, which Popen takes to be done once its pipe closes
        nothing = os.open(os.devnull, os.O_RDWR)
        for number in {*range(3, 256)} - {called.fileno(), nothing}:
            with suppress(OSError):
                if not stat.S_ISREG(os.fstat(number).st_mode):  # PROJ keeps its database open
                    os.dup2(nothing, number)  # its number stays taken, for its owner to close
        gc.enable()
        for descriptor in socket.recv_fds(called, 1, 1)[1]:
            worker.main(descriptor)
        os._exit(0)

    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    options = {"start_new_session": True, "restore_signals": False, "bufsize": 0}
    return subprocess.Popen(["false"], preexec_fn=work, **streams, **options), call
