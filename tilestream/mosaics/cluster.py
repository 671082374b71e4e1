"""Spreads blocks of a mosaic's chunks over Dask workers, each with its own engine and device.

Workers only read. Their results come back to the caller, which stays the store's one writer, so a
worker that dies, or that was only thought dead, can do no harm.
"""

import copy
import threading
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np

from tilestream._version import __version__
from tilestream.engine.composites import StackSink
from tilestream.engine.events import Progress, Stats, add
from tilestream.engine.findings import Findings
from tilestream.engine.timeline import Timeline
from tilestream.io.locations import shown
from tilestream.io.metadata import COMPRESSOR
from tilestream.model.errors import InputError, TilestreamError
from tilestream.model.grid import Window
from tilestream.model.scene import Array
from tilestream.mosaics import sharing
from tilestream.mosaics.chunks import decoded
from tilestream.mosaics.compute import Work
from tilestream.mosaics.sources import Sources

CONNECT_SECONDS = 15
_engine = threading.Lock()  # one per process, however many threads its worker has


@dataclass
class _Block:
    tiles: list[tuple[int, Window, dict[str, tuple[bytes, str]]]] = field(default_factory=list)

    def write(self, step: int, window: Window, values: Mapping[str, Array] | None) -> None:
        packed = {n: (COMPRESSOR.encode(v), v.dtype.str) for n, v in (values or {}).items()}
        self.tiles.append((step, window, packed))


@lru_cache(maxsize=1)
def _findings(run: str) -> Findings:
    """So that a worker passes over a whole scene once, not for each of its blocks."""
    return Findings()


def _on_worker(
    work: Work,
    options: Mapping[str, Any],
    addresses: dict[str, str],
    run: str,
    version: str,
    traced: bool,
) -> tuple[_Block, Timeline, Stats, list[tuple[str, str]]] | TilestreamError:
    if version != __version__:
        raise TilestreamError(f"a worker has tilestream {__version__}; install {version} on all")
    try:
        with _engine, ExitStack() as stack:
            sources, block = Sources(work.design, options, stack), _Block()
            sources.addresses, timeline = addresses, sources.setup.timeline
            timeline.keep = traced
            return block, timeline, *sharing.on_devices(work, sources, block, id, _findings(run))
    except TilestreamError as error:
        return copy.copy(error)  # raised, it loses its type if its causes cannot be pickled


def spread(
    address: str,
    work: Work,
    options: Mapping[str, Any],
    addresses: Mapping[str, str],
    sink: StackSink,
    progress: Callable[[Progress], object],
    timeline: Timeline,
) -> tuple[Stats, list[tuple[str, str]]]:
    try:
        import distributed
    except ImportError as error:
        raise InputError("--cluster needs Dask; pip install 'tilestream[cluster]'") from error
    dask: Any = distributed
    try:
        client = dask.Client(address, timeout=CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise TilestreamError(f"no Dask scheduler answers at {shown(address)}: {error}") from error
    total, warnings = Stats(), []

    def submit(block: Work) -> Any:
        own = {
            e.source: addresses.get(e.source, e.source) for s in block.scenes.values() for e in s
        }
        return client.submit(
            _on_worker, block, options, own, client.id, __version__, timeline.keep, pure=False
        )

    with client:
        workers = max(len(client.nthreads()), 1)
        waiting = iter(blocks := sharing.blocks(work, workers))
        # Few are out at once, or finished blocks would pile up on the workers.
        running = dask.as_completed(map(submit, islice(waiting, 2 * workers + 2)), loop=client.loop)
        for done, future in enumerate(running, 1):
            try:
                result = future.result()
            except (dask.KilledWorker, dask.CancelledError, OSError) as error:
                raise TilestreamError(f"the cluster at {shown(address)} failed: {error}") from error
            if isinstance(result, TilestreamError):
                raise result
            block, spans, stats, said = result
            future.release()
            room = 2 * len(client.nthreads()) + 2 - running.count()
            running.update(list(map(submit, islice(waiting, max(room, 1)))))
            for step, window, packed in block.tiles:
                values = {n: decoded(d, window.shape, np.dtype(t)) for n, (d, t) in packed.items()}
                sink.write(step, window, values or None)
            add(total, stats)
            timeline.absorb(spans)
            warnings += said
            progress(Progress(done, len(blocks)))
    return total, list(dict.fromkeys(warnings))
