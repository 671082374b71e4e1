"""Cuts a phase into launches.

Every tile takes one launch, and one more for each level of windows, whose inputs must be in memory
before their neighbours can be read. Everything else is recomputed in registers.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np

from tilestream.geometry.tie_points import Memo, TiePoints
from tilestream.kernels.declarations import GatherKernel, ReduceKernel
from tilestream.model.grid import NO_MARGIN, Margin
from tilestream.model.quality import BIT
from tilestream.plan.graph import (
    Call,
    FlagTest,
    Graph,
    Node,
    QaMask,
    Read,
    Result,
    calls,
    walk,
    within_launch,
)

FLOAT, INT = np.dtype("f4"), np.dtype("i4")


@dataclass(eq=False)
class DeviceArray:
    """An array on the device that lives as long as its tile, and reaches `margin` beyond it."""

    name: str
    dtype: np.dtype[Any]
    margin: Margin = NO_MARGIN


@dataclass(eq=False)
class TileInput:
    """A raster's stored values under a tile. One on another grid has ties and their table.

    `read` is what goes to the device: for a band that is divided by the sun there, its counts.
    """

    read: Read
    plane: DeviceArray
    ties: TiePoints | None = None
    table: DeviceArray | None = None
    reach: int = 0


@dataclass(frozen=True, eq=False)
class Reduction:
    """`made` is `call` as its phase makes it. `plane` has its totals, for all tiles."""

    call: Call
    made: Call
    kernel: ReduceKernel
    plane: DeviceArray
    slots: int  # in one copy


@dataclass(frozen=True, eq=False)
class Launch:
    """Evaluates `nodes` over the tile grown by `margin`. Then it keeps the values of `kept` for
    later launches, or `saves` for later phases, or else reduces or packs."""

    nodes: Sequence[Node]
    kept: Sequence[Node] = ()
    margin: Margin = NO_MARGIN
    saves: bool = False

    @property
    def is_final(self) -> bool:
        return not (self.kept or self.saves)

    @property
    def sees_qa(self) -> bool:
        masked = (
            isinstance(n, FlagTest) or (isinstance(n, Read) and n.of_scene) for n in self.nodes
        )
        return not self.kept or any(masked)


@dataclass(eq=False)
class Phase:
    qa: QaMask | None
    mask: int
    # What it makes: totals; values and flags for later phases; or the product's layers.
    reductions: list[Reduction] = field(default_factory=list)
    computed_flags: dict[str, Node] = field(default_factory=dict)
    saves: dict[DeviceArray, Node] = field(default_factory=dict)
    flags: DeviceArray | None = None
    values: dict[str, Node] = field(default_factory=dict)
    outputs: dict[str, DeviceArray] = field(default_factory=dict)
    # How.
    launches: list[Launch] = field(default_factory=list)
    feeds: dict[tuple[Read, bool], TileInput] = field(
        default_factory=dict
    )  # by whether it is gathered
    kept: dict[Node, DeviceArray] = field(default_factory=dict)

    @property
    def saved(self) -> list[DeviceArray]:
        return [self.flags, *self.saves] if self.flags else []

    @property
    def spans_gaps(self) -> bool:
        """Whether what it saves can have a value where QA leaves the pixel none."""
        below = _pixelwise(walk(self.saves.values(), within_launch))
        return self.mask != BIT["fill"] or any(call.taken_as("window") for call in below)

    @property
    def scratch(self) -> list[DeviceArray]:
        """The planes of its own that a tile's kernels write."""
        return [*self.kept.values(), *self.saved, *self.outputs.values()]

    @property
    def own_bands(self) -> list[TileInput]:
        """The scene's bands on the product's grid, or else all. Where none has a value is fill."""
        bands = [feed for feed in self.feeds.values() if feed.read.of_scene]
        return [feed for feed in bands if not feed.ties] or bands


def label(node: Node) -> str:
    return node.output.name if isinstance(node, Result) else getattr(node, "name", "flag")


def stage(graph: Graph, phase: Phase, ties: dict[object, TiePoints], memo: Memo) -> None:
    """Fills in how a phase makes what it does."""
    saved = [*phase.computed_flags.values(), *phase.saves.values()]
    final = [*phase.values.values()]
    final += [node for each in phase.reductions for node in each.made.taken_by_value]
    depth: dict[Node, int] = {}
    for node in (everything := _through_windows([*saved, *final])):
        depth[node] = 0
        if isinstance(node, Result) and not node.is_statistic:
            below = [depth[argument] for argument in within_launch(node.call)]
            below += [depth[argument] + 1 for argument in node.call.taken_as("window")]
            depth[node] = max(below, default=0)

    def with_flags(roots: list[Node]) -> list[Node]:
        """The inputs of windows are evaluated again, so that their flags reach `quality`."""
        flagging = (
            node
            for node in _through_windows(roots)
            if not depth[node] or (isinstance(node, Result) and node.call.kernel.flags)
        )
        return walk([*flagging, *roots], within_launch)

    phase.launches += [Launch(with_flags(saved), saves=True)] if phase.flags else []
    phase.launches += [Launch(with_flags(final))] if phase.reductions or phase.outputs else []
    # Working back from those, each earlier launch must cover what the windows after it can see.
    windowed = dict.fromkeys(n for call in _pixelwise(everything) for n in call.taken_as("window"))
    for level in sorted({depth[node] for node in windowed}, reverse=True):
        kept = [node for node in windowed if depth[node] == level]
        margins = (
            launch.margin.plus(call.halo)
            for launch in phase.launches
            for call in _pixelwise(launch.nodes)
            if set(kept) & set(call.taken_as("window"))
        )
        margin = reduce(Margin.union, margins)
        phase.launches.insert(0, Launch(walk(kept, within_launch), kept, margin))
        phase.kept |= {node: DeviceArray(label(node), FLOAT, margin) for node in kept}

    for launch in phase.launches:
        for read, gathered, reach in reads(graph, phase, launch):
            sent = read.counts if read.sun else read
            plane = DeviceArray(read.name, sent.band.raster.dtype)
            feed = phase.feeds.setdefault((read, gathered), TileInput(sent, plane))
            feed.plane.margin = feed.plane.margin.union(launch.margin)
            if gathered:
                grid = read.band.grid
                if grid not in ties:
                    own = memo.setdefault(read.name, {})
                    ties[grid] = TiePoints(graph.grid, grid, read.band.raster.name, memo=own)
                feed.ties, feed.table = ties[grid], DeviceArray(f"{read.name}_ties", INT)
                feed.reach = max(feed.reach, reach + (read.relief.reach if read.relief else 0))
    _feed_suns(phase)


def _feed_suns(phase: Phase) -> None:
    """Adds a feed of the sun's elevation, which covers all the bands that are divided by it.

    A gather finds a count and its elevation by one index, so those feeds get the same window.
    """
    lit: dict[tuple[Read, bool], list[TileInput]] = {}
    for (read, gathered), feed in phase.feeds.items():
        if read.sun:
            lit.setdefault((read.sun, gathered), []).append(feed)
    for (sun, gathered), bands in lit.items():
        margin = reduce(Margin.union, (band.plane.margin for band in bands))
        feed = phase.feeds[sun, gathered] = TileInput(sun, DeviceArray("sun", FLOAT, margin))
        if gathered:
            feed.ties = bands[0].ties
            feed.table = DeviceArray("sun_ties", INT)
            feed.reach = max(band.reach for band in bands)
            for band in bands:
                band.plane.margin = margin
                band.reach = feed.reach


def _through_windows(roots: Sequence[Node]) -> list[Node]:
    return walk(roots, lambda call: [*within_launch(call), *call.taken_as("window")])


def _pixelwise(nodes: Sequence[Node]) -> list[Call]:
    return [call for call in calls(nodes) if not call.reduces]


def reads(graph: Graph, phase: Phase, launch: Launch) -> Iterator[tuple[Read, bool, int]]:
    """The rasters that a launch reads, whether each is gathered, and how far it then reaches."""
    nodes = [phase.qa.read if phase.qa and launch.sees_qa else None, *launch.nodes]
    for call in _pixelwise(launch.nodes):
        for node in call.taken_as("raster"):
            assert isinstance(node, Read) and isinstance(call.kernel, GatherKernel)
            nodes += node.auxiliary_reads
            yield node, True, call.kernel.reach
    for read in (
        each for node in nodes if isinstance(node, Read) for each in (node, *node.auxiliary_reads)
    ):
        kernel = read.kernel(graph.grid)
        yield read, bool(kernel), kernel.reach if kernel else 0
