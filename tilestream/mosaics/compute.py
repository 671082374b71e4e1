"""Computes regions of a mosaic on this process's device."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import groupby

from tilestream.engine.composites import Compositor, StackSink
from tilestream.engine.events import Progress, Stats
from tilestream.engine.findings import Findings
from tilestream.engine.threads import block_on
from tilestream.io.locations import is_url
from tilestream.model.grid import Index
from tilestream.mosaics.catalog import Design, Entry, in_order
from tilestream.mosaics.revision import Regions
from tilestream.mosaics.sources import Sources
from tilestream.plan.itinerary import Itinerary


@dataclass(frozen=True)
class Work:
    design: Design
    regions: Regions
    scenes: Mapping[tuple[int, Index], Sequence[Entry]]  # under each region

    def part(self, keys: Sequence[tuple[int, Index]]) -> "Work":
        return Work(
            self.design, {k: self.regions[k] for k in keys}, {k: self.scenes[k] for k in keys}
        )


def compute(
    work: Work,
    sources: Sources,
    sink: StackSink,
    progress: Callable[[Progress], object],
    findings: Findings,
    remote: bool = False,
) -> tuple[Stats, list[tuple[str, str]]]:
    """Also returns the warnings, each with its scene."""
    setup, composite = sources.setup, sources.composite(work.design.grid)
    itinerary = Itinerary[Entry](composite, setup.options.tile, setup.limits)
    for step, keys in groupby(sorted(work.regions), lambda key: key[0]):
        period = work.part(list(keys))
        scenes = {entry.source: entry for under in period.scenes.values() for entry in under}
        itinerary.add(step, list(period.regions.values()), in_order(scenes.values()))
        remote |= any(map(is_url, scenes))
    # Jobs wait for one another here, so more are admitted than can work.
    scheduler = setup.scheduler(setup.context, remote, waiting=setup.threads(False) + 2)
    enter = partial(sources.warping, work.design, composite)
    with ThreadPoolExecutor(1, "tilestream") as opener:
        compositor = Compositor(scheduler, composite, enter, opener, sink, findings)
        block_on(lambda: compositor.run(itinerary, progress))
    return scheduler.stats, compositor.warnings
