"""Starts a worker, hands it tasks, and ends it when it hangs."""

import asyncio
import json
import os
import signal
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from tilestream.model.errors import TilestreamError
from tilestream.server.log import log, plain
from tilestream.server.pipeline.ledger import Fault

LONGEST_ANSWER = 1 << 26
START_SECONDS = 120


class Failure(TilestreamError):
    def __init__(self, fault: Fault, text: str) -> None:
        super().__init__(text)
        self.fault = fault


class Worker:
    """Once it has ended, it stays so."""

    def __init__(self, name: str) -> None:
        self._name, self._said = name, ""
        self._process: asyncio.subprocess.Process | None = None

    @property
    def pid(self) -> int | None:
        return self._process.pid if self._process and self._process.returncode is None else None

    async def start(self) -> None:
        env = {k: v for k, v in os.environ.items() if k != "TILESTREAM_TOKEN"}
        env["PYTHONPATH"] = os.pathsep.join(sys.path)
        ours, theirs = socket.socketpair()
        self._answers, self._tasks = await asyncio.open_connection(sock=ours, limit=LONGEST_ANSWER)
        with theirs:
            try:
                self._process = await asyncio.create_subprocess_exec(
                    *(
                        sys.executable,
                        "-P",
                        "-m",
                        "tilestream.server.pipeline.worker",
                        str(theirs.fileno()),
                    ),
                    stdin=asyncio.subprocess.DEVNULL,
                    stdout=asyncio.subprocess.PIPE,
                    stderr=asyncio.subprocess.STDOUT,
                    pass_fds=[theirs.fileno()],
                    env=env,
                    start_new_session=True,
                )
            except BaseException:
                self._tasks.close()
                raise
        assert self._process.stdout
        self._relay = asyncio.create_task(self._log(self._process.stdout))

    async def _log(self, output: asyncio.StreamReader) -> None:
        """What drivers and plugins print."""
        while not output.at_eof():
            with suppress(ValueError):  # a line without end
                if line := (await output.readline()).decode(errors="replace").strip():
                    self._said = plain(line)
                    log.info("%s: the worker says: %s", self._name, line)

    async def ask(
        self, task: str, timeout: float, progress: Callable[[int, int], object], **arguments: Any
    ) -> Any:
        """`timeout` runs from one sign of progress to the next."""
        self._said = ""
        try:
            self._tasks.write(json.dumps([task, arguments]).encode() + b"\n")
            while True:
                async with asyncio.timeout(timeout):
                    answer = json.loads(await self._answers.readline())
                if "progress" not in answer:
                    break
                progress(*answer["progress"])
        except TimeoutError:
            await self.stop()
            text = f"the worker made no progress in {timeout:g} s, and was stopped"
            raise Failure("worker", text) from None
        except (ValueError, OSError):
            raise await self._obituary() from None
        if answer.get("fault") == "worker":  # its device, or its own state, cannot be trusted
            await self.stop()
        if "fault" in answer:
            raise Failure(answer["fault"], answer["error"])
        return answer["result"]

    async def _obituary(self) -> Failure:
        assert self._process
        with suppress(TimeoutError):
            await asyncio.wait_for(self._process.wait(), 1)
        await self.stop()
        status = self._process.returncode or 0
        how = signal.strsignal(-status) if status < 0 else f"exit status {status}"
        text = f"the worker died ({how})" + f": {self._said}" * bool(self._said)
        # SIGKILL comes from outside: from an operator, or for want of memory.
        return Failure("outage" if status == -signal.SIGKILL else "worker", text)

    def kill(self) -> None:
        if pid := self.pid:
            with suppress(ProcessLookupError):
                os.killpg(pid, signal.SIGKILL)  # with any linker that it has started

    async def stop(self) -> None:
        if self._process:
            self.kill()
            self._tasks.close()
            with suppress(TimeoutError):  # a driver can hold a process beyond even SIGKILL
                await asyncio.wait_for(asyncio.gather(self._process.wait(), self._relay), 5)
            self._relay.cancel()
