"""Shares a mosaic's regions among devices. Each takes the next block when it is free."""

import threading
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import ExitStack

from tilestream.device.discovery import Device
from tilestream.engine.composites import StackSink
from tilestream.engine.events import Progress, Stats, add, of_devices
from tilestream.engine.findings import Findings
from tilestream.mosaics.compute import Work, compute
from tilestream.mosaics.sources import Sources

WIDEST_BLOCK = 4  # chunks
BLOCKS_PER_WORKER = 4


class _Stopped(Exception):
    """Another device has failed, or the caller was interrupted."""


def blocks(work: Work, workers: int) -> list[Work]:
    side = 2 * WIDEST_BLOCK
    while True:
        side //= 2
        found = defaultdict(list)
        for step, (row, col) in work.regions:
            found[step, row // side, col // side].append((step, (row, col)))
        if side == 1 or len(found) >= BLOCKS_PER_WORKER * workers:
            return [work.part(keys) for keys in found.values()]


def on_devices(
    work: Work,
    sources: Sources,
    sink: StackSink,
    progress: Callable[[Progress], object],
    findings: Findings,
    remote: bool = False,
) -> tuple[Stats, list[tuple[str, str]]]:
    """As `compute`, on every device of the setup."""
    devices = [context.device for context in sources.setup.contexts]
    if len(devices) == 1:
        return compute(work, sources, sink, progress, findings, remote)
    waiting, warnings, done = blocks(work, len(devices))[::-1], [], 0
    total, lock, stop = len(waiting), threading.Lock(), threading.Event()

    def go_on(_: Progress) -> None:
        if stop.is_set():
            raise _Stopped
        with lock:
            progress(Progress(done, total))

    def take() -> Work | None:
        with lock:
            return waiting.pop() if waiting else None

    def serve(device: Device) -> Stats:
        nonlocal done
        stats = Stats(device=device.name)
        with ExitStack() as stack:
            own = sources.on(device, work.design, stack)
            for block in iter(take, None):
                part, said = compute(block, own, sink, go_on, findings, remote)
                with lock:
                    add(stats, part)
                    warnings.extend(said)
                    done += 1
                    progress(Progress(done, total))
        return stats

    with ThreadPoolExecutor(len(devices), "tilestream") as threads:
        served = [threads.submit(serve, device) for device in devices]
        try:
            for ended in wait(served, return_when=FIRST_EXCEPTION).done:
                ended.result()
        finally:
            stop.set()
    return of_devices([each.result() for each in served]), list(dict.fromkeys(warnings))
