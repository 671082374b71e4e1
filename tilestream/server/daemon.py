"""The daemon's life: it claims its state folder, starts its parts, and drains on a signal.

To drain is to take no more scenes, finish the work under way, and then stop.
"""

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
from tilestream.server.pipeline.polling import LedgerIntake, start_polling
from tilestream.server.pipeline.runner import Runner
from tilestream.server.sources import sources_of

LEDGER_FILE = "ledger.sqlite"
OPEN_SECONDS = 15  # after which HTTP answers, even if a worker is still starting


def serve(config: Config) -> None:
    """Run the daemon until it gets SIGTERM or SIGINT."""
    with logging_to_stderr():
        for pipeline in config.pipeline:
            if pipeline.mosaic and not pipeline.mosaic.bounds:
                log.warning("%s: without bounds, the first scenes fix the grid", pipeline.name)
        asyncio.run(_serve(config))


async def _serve(config: Config) -> None:
    """Start the daemon's parts, work until a signal comes, and drain.

    The stack stops the parts in reverse: HTTP, the runners, the sources, the workers, the ledger.
    """
    signals = _catch_signals()
    stop_sources = threading.Event()
    async with AsyncExitStack() as stack:
        stack.enter_context(_claim_state(Path(config.state)))
        service = _open_service(config, stack)
        for runner in service.runners.values():
            _add_sources(runner, service)
            stack.push_async_callback(runner.close)

        stack.callback(stop_sources.set)
        for runner in service.runners.values():
            for source in runner.sources:
                start_polling(source, stop_sources, runner.report)

        runner_tasks = await _work_until_signal(service, signals, stack)

        log.info("draining; a second signal stops at once")
        stop_sources.set()
        service.drain()
        await _wait_for_drain(runner_tasks, signals, config.drain)
    log.info("stopped")


def _catch_signals() -> asyncio.Queue[int]:
    """Return a queue that receives each signal that asks the daemon to stop."""
    loop = asyncio.get_running_loop()
    signals: asyncio.Queue[int] = asyncio.Queue()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, signals.put_nowait, number)
    loop.add_signal_handler(signal.SIGHUP, log.info, "SIGHUP is ignored; restart to reconfigure")
    return signals


@contextmanager
def _claim_state(state: Path) -> Iterator[None]:
    """Make the state folder if need be, and lock it against other daemons for the block."""
    try:
        state.mkdir(mode=0o700, parents=True, exist_ok=True)
        if not (state / LEDGER_FILE).exists():
            (state / LEDGER_FILE).touch(0o600)  # private, since jobs' URLs may be signed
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


def _open_service(config: Config, stack: AsyncExitStack) -> Service:
    """Open the ledger until `stack` closes, and return a service that hears of its changes."""
    loop = asyncio.get_running_loop()

    def on_change(jobs: Sequence[Job]) -> None:
        """Pass changed jobs from the thread that changed them to the event loop."""
        with suppress(RuntimeError):  # the loop has closed
            loop.call_soon_threadsafe(_announce, service, jobs)

    ledger = stack.enter_context(closing(Ledger(Path(config.state, LEDGER_FILE), on_change)))
    service = Service(config, ledger)
    return service


def _announce(service: Service, jobs: Sequence[Job]) -> None:
    """Wake the runners of the jobs that were queued, and send an event for each changed job."""
    for job in jobs:
        if job.state == "queued" and job.pipeline in service.runners:
            service.runners[job.pipeline].wake.set()
        if service.events.listeners:
            service.events.publish("job", job_as_json(job))


def _add_sources(runner: Runner, service: Service) -> None:
    """Give a runner its sources of scenes, with a folder in the state for what they save."""
    folder = Path(service.config.state, f"{runner.name}.pipeline")
    folder.mkdir(mode=0o700, exist_ok=True)
    intake = LedgerIntake(service.ledger, runner.name, service.config.max_queue)
    runner.sources = sources_of(runner.config, intake, folder)


async def _work_until_signal(
    service: Service, signals: asyncio.Queue[int], stack: AsyncExitStack
) -> list[asyncio.Task[None]]:
    """Start the runners and then HTTP, and return the runners' tasks once a signal has come.

    Both go on until `stack` closes. HTTP waits for the runners to open, so that a daemon whose
    configuration is refused takes no requests. If a runner ends with an error, that is raised.
    """
    runner_tasks = []
    opened_events = []
    for runner in service.runners.values():
        opened = asyncio.Event()
        opened_events.append(opened)
        runner_tasks.append(asyncio.create_task(_open_and_run(runner, opened)))
    first_signal = asyncio.create_task(signals.get())
    all_opened = asyncio.gather(*(opened.wait() for opened in opened_events))
    stack.push_async_callback(_cancel, [*runner_tasks, first_signal, all_opened])

    reasons_to_stop: list[asyncio.Future[Any]] = [*runner_tasks, first_signal]
    await _wait_for_any([*reasons_to_stop, all_opened], OPEN_SECONDS)
    if not any(task.done() for task in reasons_to_stop):
        await stack.enter_async_context(listening(service))
        await _wait_for_any(reasons_to_stop)

    for task in runner_tasks:
        if task.done():
            task.result()  # which raises its error
    return runner_tasks


async def _open_and_run(runner: Runner, opened: asyncio.Event) -> None:
    """Open a runner, set `opened`, and run it until the daemon drains."""
    try:
        await runner.open()
    except InputError:  # the configuration is at fault, so the daemon must not start
        raise
    except TilestreamError:  # such as a full disk, which the runner reports and waits out
        pass
    opened.set()
    await runner.run()


async def _wait_for_drain(
    runner_tasks: Sequence[asyncio.Task[None]], signals: asyncio.Queue[int], seconds: float
) -> None:
    """Wait until the runners have finished, a second signal comes, or the time is up."""
    second_signal = asyncio.create_task(signals.get())
    all_finished = asyncio.create_task(asyncio.wait(runner_tasks))
    await _wait_for_any([second_signal, all_finished], seconds)
    await _cancel([second_signal, all_finished])


async def _wait_for_any(tasks: Sequence[asyncio.Future[Any]], seconds: float | None = None) -> None:
    """Wait until one of the tasks is done, or the time is up. The others go on."""
    await asyncio.wait(tasks, timeout=seconds, return_when=asyncio.FIRST_COMPLETED)


async def _cancel(tasks: Sequence[asyncio.Future[Any]]) -> None:
    """Cancel tasks, and wait until they have ended."""
    for task in tasks:
        task.cancel()
    await asyncio.gather(*tasks, return_exceptions=True)
