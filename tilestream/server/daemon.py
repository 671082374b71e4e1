"""The daemon's life: claim the state, start everything, and drain on a signal."""

import asyncio
import fcntl
import os
import signal
import threading
from collections.abc import Iterator, Sequence
from contextlib import AsyncExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any

from tilestream.model.errors import BusyError, InputError, TilestreamError
from tilestream.server.config import Config
from tilestream.server.http.app import listening
from tilestream.server.http.models import job_as_json
from tilestream.server.http.service import Service
from tilestream.server.log import log, logging_to_stderr
from tilestream.server.pipeline.ledger import Job, Ledger
from tilestream.server.pipeline.polling import LedgerIntake, watch
from tilestream.server.pipeline.runner import Runner
from tilestream.server.sources import sources_of

LEDGER = "ledger.sqlite"
OPEN_SECONDS = 15  # after which HTTP answers, though a worker is still starting


@contextmanager
def _claimed(state: Path) -> Iterator[None]:
    try:
        state.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not (state / LEDGER).exists():
            (state / LEDGER).touch(0o600)  # jobs' URLs may be signed
        lock = os.open(state / "lock", os.O_RDWR | os.O_CREAT, 0o600)
    except OSError as error:
        raise InputError(f"cannot keep the state in {state}: {error.strerror}") from error
    try:
        try:
            fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise BusyError(f"another daemon is using {state}") from None
        yield
    finally:
        os.close(lock)


async def _serve(config: Config) -> None:
    loop, signals = asyncio.get_running_loop(), asyncio.Queue[int]()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, signals.put_nowait, number)
    loop.add_signal_handler(signal.SIGHUP, log.info, "SIGHUP is ignored; restart to reconfigure")

    def announce(jobs: Sequence[Job]) -> None:
        for job in jobs:
            if job.state == "queued" and job.pipeline in service.runners:
                service.runners[job.pipeline].wake.set()
            if service.events.listeners:
                service.events.publish("job", job_as_json(job))

    def heard(jobs: Sequence[Job]) -> None:
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(announce, jobs)

    async with AsyncExitStack() as stack:
        state, stop = Path(config.state), threading.Event()
        stack.enter_context(_claimed(state))
        ledger = stack.enter_context(closing(Ledger(state / LEDGER, heard)))
        service = Service(config, ledger)
        runners = list(service.runners.values())
        for runner in runners:
            (own := state / f"{runner.name}.pipeline").mkdir(mode=0o700, exist_ok=True)
            intake = LedgerIntake(ledger, runner.name, config.max_queue)
            runner.sources = sources_of(runner.config, intake, own)
            stack.push_async_callback(runner.close)
        stack.callback(stop.set)
        for runner in runners:
            for source in runner.sources:
                watch(source, stop, runner.report)

        opened = [asyncio.Event() for _ in runners]
        working = list(map(asyncio.create_task, map(_work, runners, opened)))
        signalled = asyncio.create_task(signals.get())
        ready = asyncio.gather(*(event.wait() for event in opened))
        stack.push_async_callback(_cancel, [*working, signalled, ready])
        watched: set[asyncio.Future[Any]] = {*working, signalled}
        first = asyncio.FIRST_COMPLETED
        await asyncio.wait(watched | {ready}, timeout=OPEN_SECONDS, return_when=first)
        if not any(task.done() for task in watched):
            await stack.enter_async_context(listening(service))
            await asyncio.wait(watched, return_when=first)
        for task in filter(asyncio.Task.done, working):
            task.result()

        log.info("draining; a second signal stops at once")
        stop.set()
        service.drain()
        again, drained = (
            asyncio.create_task(signals.get()),
            asyncio.create_task(asyncio.wait(working)),
        )
        await asyncio.wait([again, drained], timeout=config.drain, return_when=first)
        await _cancel([again, drained])
    log.info("stopped")


async def _work(runner: Runner, opened: asyncio.Event) -> None:
    try:
        await runner.open()
    except TilestreamError as error:
        if isinstance(error, InputError):
            raise
    opened.set()
    await runner.run()


async def _cancel(tasks: Sequence[asyncio.Future[Any]]) -> None:
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)


def serve(config: Config) -> None:
    """Until SIGTERM or SIGINT."""
    with logging_to_stderr():
        for pipeline in config.pipeline:
            if pipeline.mosaic and not pipeline.mosaic.bounds:
                log.warning("%s: without bounds, the first scenes fix the grid", pipeline.name)
        asyncio.run(_serve(config))
