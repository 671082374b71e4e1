"""One tile's journey: decode, upload, launch, download, encode. It blocks, in a thread."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any, Protocol

import numpy as np

from tilestream.device.compute import Compute
from tilestream.device.pool import Buffer
from tilestream.engine.block_cache import Block
from tilestream.engine.intermediates import Intermediates
from tilestream.engine.launches import launch
from tilestream.engine.scheduler import Scheduler
from tilestream.model.grid import Index, Window
from tilestream.model.layer import is_filled
from tilestream.model.quality import BIT, Rule
from tilestream.model.scene import Array
from tilestream.plan.graph import QaMask, Read
from tilestream.plan.planner import Plan
from tilestream.plan.schedule.launches import DeviceArray, Phase, TileInput


class Sink(Protocol):
    """Where results go. `write` is called from several threads at once."""

    def pending(self, window: Window) -> bool:
        """Whether the window still has to be computed."""

    def write(self, name: str, window: Window, values: Array | None) -> None:
        """`values` is only valid during the call; None means all fill."""


def block_key(plan: Plan, owner: str | None, read: Read, index: Index) -> Hashable:
    """The scenes of one run have the same settings, and so share those rasters' blocks."""
    return None if read.shared else owner, read.name, plan.layout.block(read, index)


@lru_cache(maxsize=16)
def _masking_words(rules: tuple[Rule, ...] | None, markers: tuple[Any, ...], mask: int) -> Array:
    """For each 16-bit QA word, whether it raises a flag that masks."""
    words = np.arange(1 << 16)
    flags = words.copy() if rules is None else np.zeros_like(words)
    for rule in rules or ():
        field = (words >> rule.first) & ((1 << rule.width) - 1)
        flags[(rule.low <= field) & (field <= rule.high)] |= BIT[rule.flag]
    flags[list(markers)] = BIT["fill"]
    return np.asarray((flags & mask) != 0)


def _all_masked(words: Array, qa: QaMask, mask: int) -> bool:
    """Whether QA masks every pixel. Samples come first, since the usual answer is no."""
    if words.dtype != np.uint16:
        return False
    masks = _masking_words(qa.rules, qa.read.band.stored_nodata, mask)
    return all(masks.take(words[::step, ::step]).all() for step in (97, 7, 1))


@dataclass(frozen=True)
class Pass:
    """What the tiles of one phase share."""

    plan: Plan
    phase: Phase
    owner: str | None
    scheduler: Scheduler
    compute: Compute
    words: Buffer
    totals: Mapping[DeviceArray, Buffer]
    findings: Intermediates


class Tile:
    def __init__(self, of: Pass, index: Index, buffers: dict[DeviceArray, Buffer]) -> None:
        self.of, self.phase, self.layout = of, of.phase, of.plan.layout
        self.transfer, self.span = of.scheduler.transfer, of.scheduler.timeline.span
        self.index, self.window, self.buffers = index, self.layout.tiles[index], buffers
        self.covers = {plane: self.window.grown(plane.margin) for plane in self.phase.scratch}
        self.borrowed: dict[DeviceArray, Buffer] = {}  # blocks that serve as they are

    def compute(self) -> bool:
        """Leaves the results on the device, unless the tile is empty. Returns whether it is."""
        qa, saving = self.phase.qa, bool(self.phase.saved)  # windows may carry values over gaps
        if not saving and self._is_empty():
            return True
        masked = not saving and self._is_masked()
        for feed in self.phase.feeds.values():
            if masked and qa and feed.read is not qa.read:  # the kernel will not look
                self.covers[feed.plane] = self.window
                self.borrowed[feed.plane] = self._block(feed.read, self.index).buffers[0]
            else:
                self._bring(feed)
        with self.span("device", "a tile"):
            self._launch()
        return False

    def save(self) -> None:
        """Computes the tile of a phase before the last."""
        self.compute()
        for plane in self.phase.saved:
            with (
                self.span("transfer", plane.name),
                self.transfer.reading(
                    self.buffers[plane], self.window.shape, plane.dtype
                ) as values,
            ):
                self.of.findings.put(self.of.owner, plane.name, self.window, values)

    def write(self, sink: Sink) -> bool:
        """Computes the tile and hands it over. Returns whether it was empty."""
        empty, shape = self.compute(), self.window.shape
        for name, plane in self.phase.outputs.items():
            if empty:
                sink.write(name, self.window, None)
                continue
            with (
                self.span("transfer", name),
                self.transfer.reading(self.buffers[plane], shape, plane.dtype) as values,
                self.span("write", name),
            ):
                sink.write(name, self.window, values)
        return empty

    def _block(self, read: Read, index: Index) -> Block:
        key = block_key(self.of.plan, self.of.owner, read, index)
        return self.of.scheduler.blocks[key]

    def _is_empty(self) -> bool:
        """Whether every pixel is fill. A QA band tells without the others being read."""
        qa, own = self.phase.qa, self.phase.own_bands
        word = self._load(qa.read, self.index) if qa and not self._is_gathered(qa.read) else None
        if qa and word is not None and qa.flags(word) & BIT["fill"]:
            return True
        if self.of.plan.graph.qa or not own or own[0].ties:
            return False
        return all(self._load(feed.read, self.index) is not None for feed in own)

    def _is_gathered(self, read: Read) -> bool:
        return (read, False) not in self.phase.feeds

    def _is_masked(self) -> bool:
        """Whether QA masks every pixel, as under a cloud, and no result needs a neighbour's."""
        qa, feeds = self.phase.qa, self.phase.feeds.values()
        plain = not any(feed.ties or feed.plane.margin for feed in feeds)
        masks = self.phase.mask == self.of.plan.graph.mask
        return bool(qa and plain and masks and self._block(qa.read, self.index).masked)

    def _load(self, read: Read, index: Index) -> float | None:
        """Makes sure that a block is on the device, and returns its `uniform`."""
        block, band, of = self._block(read, index), read.band, self.of
        qa = self.phase.qa if self.phase.qa and read is self.phase.qa.read else None
        with block.loading:
            if not block.loaded:
                window = self.layout.block(read, index)
                fill = partial(of.findings.get, of.owner, read.name) if read.saved else None
                with of.scheduler.reading_into(
                    block.buffers[0], read.name, band, window, fill
                ) as values:
                    first = values[0, 0]
                    telling = qa or first != first or first in band.stored_nodata
                    block.uniform = float(first) if telling and is_filled(values, first) else None
                    sample = values if block.uniform is None else values[:1, :1]
                    block.masked = bool(qa and _all_masked(sample, qa, of.plan.graph.mask))
                block.loaded, block.spare = True, bool(of.owner and read.shared)
        return block.uniform

    def _bring(self, feed: TileInput) -> None:
        """Loads a feed's blocks and, unless the tile is just one, joins them on the device."""
        read, plane = feed.read, feed.plane
        window = self.covers[plane] = self.layout.window(feed, self.index)
        for piece in self.layout.pieces(feed, self.index):
            self._load(read, piece.block)
            source = self._block(read, piece.block).buffers[0]
            if plane not in self.buffers:
                self.borrowed[plane] = source
                continue
            covers = self.layout.block(read, piece.block)
            spans = window._replace(col=window.col - piece.shift)
            self.of.compute.copy(
                source, covers, self.buffers[plane], spans, piece.window, plane.dtype.itemsize
            )
        if feed.ties and feed.table:
            region = self.layout.region(self.index, plane.margin)
            self.covers[feed.table] = feed.ties.lattice(region)
            with self.span("read", "tie points"):
                table = feed.ties.locate(region, feed.reach)[1]
            self.transfer.upload(self.buffers[feed.table], table)

    def _launch(self) -> None:
        compute, code = self.of.compute, self.of.plan.program.phases[self.phase]
        buffers = {**self.buffers, **self.borrowed, **self.of.totals}
        copies = self.layout.copies(self.phase)
        self.covers |= {r.plane: Window(0, 0, copies, r.slots) for r in self.phase.reductions}
        for plane in self.phase.kept.values():
            if self.covers[plane] != self.layout.region(self.index, plane.margin):
                compute.fill(buffers[plane], np.float32("nan"))  # nothing lies beyond the scene
        launches = []
        for entry in code.entries:
            region = self.layout.region(self.index, entry.margin)
            planes = {plane: (buffers[plane], self.covers[plane]) for plane in entry.planes}
            adds = any(plane in self.of.totals for plane in entry.planes)
            launches.append(
                launch(compute, entry, self.of.words, region, planes, copies if adds else 0)
            )
        compute.wait(launches)  # here, so that no download holds up its queue while it waits
