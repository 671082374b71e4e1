"""Cuts a graph into phases, which are passes over the scene.

The first ones *screen* it: they see every pixel, and find the flags that the later ones mask by.
A reduce ends a phase. So does a window's input, if the window reaches far or the input takes many
rasters: it is saved rather than computed again under every tile that looks at it.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tilestream.geometry.tie_points import Memo, TiePoints
from tilestream.kernels.declarations import ReduceKernel
from tilestream.model.layer import PACKED_FILL, Layer
from tilestream.model.quality import BIT
from tilestream.model.scene import Band, Computed
from tilestream.plan.codegen.reductions import slots_of
from tilestream.plan.graph import (
    Call,
    FlagTest,
    Graph,
    Node,
    QaMask,
    Read,
    Result,
    calls,
    every_argument,
    walk,
)
from tilestream.plan.schedule.launches import FLOAT, DeviceArray, Phase, Reduction, label, stage

# Within a halo of so many pixels, and from so many rasters, an input is computed again.
NEAR, FEW = 64, 3


class _Schedule:
    """The first phase in which each node can be had, and those of reduces and of saves."""

    def __init__(self) -> None:
        self.ready: dict[Node, int] = {}
        self.reduced: dict[Call, int] = {}
        self.saved: dict[Result, int] = {}

    def add(self, roots: Iterable[Node], first: int) -> int:
        """Schedules nothing new before `first`. Returns the phase in which all roots are ready."""
        for node in walk(roots := list(roots), every_argument):
            if node in self.ready or not isinstance(node, Result):
                self.ready.setdefault(node, 0)
                continue
            call = node.call
            when = max(map(self.ready.__getitem__, every_argument(call)), default=0)
            if call.reduces:
                when = self.reduced.setdefault(call, max(when, first)) + 1
            for seen in call.taken_as("window"):
                if isinstance(seen, Result) and not seen.is_statistic and self._saves(call, seen):
                    when = max(when, self.saved.setdefault(seen, max(self.ready[seen], first)) + 1)
            self.ready[node] = when
        return max([first, *map(self.ready.__getitem__, roots)])

    def _saves(self, window: Call, seen: Result) -> bool:
        if window.halo_varies or max(window.halo) > NEAR:
            return True
        saved = {result.call for result in self.saved if result != seen}
        below = walk(
            [seen], lambda call: () if call.reduces or call in saved else every_argument(call)
        )
        return sum(isinstance(node, Read) for node in below) > FEW


class _Restored:
    """The graph as one phase sees it, with stand-ins for what earlier ones have left."""

    def __init__(self, stand_ins: Mapping[Node, Node]) -> None:
        self._stand_ins, self._calls = stand_ins, dict[Call, Call]()

    def node(self, node: Node) -> Node:
        if node in self._stand_ins:
            return self._stand_ins[node]
        if isinstance(node, Result) and not node.is_statistic:
            return replace(node, call=self.call(node.call))
        return node

    def call(self, call: Call) -> Call:
        if call not in self._calls:
            given = {name: tuple(map(self.node, nodes)) for name, nodes in call.arguments.items()}
            self._calls[call] = replace(call, arguments=given)
        return self._calls[call]


def _saved(graph: Graph, name: str, dtype: np.dtype[Any]) -> Read:
    nodata = (PACKED_FILL,) if dtype == np.int16 else ()
    return Read(name, Band(Computed(name, dtype), graph.grid, nodata=nodata), None, saved=True)


def _holder(result: Result) -> np.dtype[Any]:
    about = result.output
    small = about.step == 1 and about.range and max(map(abs, about.range)) < -PACKED_FILL
    return np.dtype("i2") if small or about.classes else FLOAT


def phases(graph: Graph, layers: Sequence[Layer], memo: Memo) -> list[Phase]:
    outputs, schedule = {name: node for name, (node, _) in graph.outputs.items()}, _Schedule()
    wanted = calls(walk([*outputs.values(), *graph.computed_flags.values()], every_argument))
    unmasked = [Result(c, c.kernel.outputs[0]) for c in wanted if getattr(c.kernel, "unmasked", 0)]
    screening = schedule.add(unmasked, 0)
    if graph.computed_flags:
        screening = max(screening, schedule.add(graph.computed_flags.values(), 0) + 1)
    last = schedule.add(outputs.values(), screening)

    found: list[Phase] = []
    stand_ins: dict[Node, Node] = {}
    ties: dict[object, TiePoints] = {}
    qa = graph.qa
    for number in range(last + 1):
        seen = _Restored(dict(stand_ins))
        phase = Phase(qa, graph.mask if number >= screening else BIT["fill"])
        for call in (call for call, when in schedule.reduced.items() if when == number):
            assert isinstance(call.kernel, ReduceKernel)
            totals = DeviceArray("totals", np.dtype("i8"))
            reduction = Reduction(call, seen.call(call), call.kernel, totals, slots_of(call))
            phase.reductions.append(reduction)
        for flag, node in graph.computed_flags.items():
            if schedule.ready[node] == number:
                phase.computed_flags[flag] = seen.node(node)
                stand_ins |= {node: FlagTest(flag)} if isinstance(node, Result) else {}
        for result in (result for result, when in schedule.saved.items() if when == number):
            name = f"saved {label(result)} {number}.{len(phase.saves)}"
            read = _saved(graph, name, _holder(result))
            phase.saves[DeviceArray(read.name, read.band.raster.dtype)] = seen.node(result)
            stand_ins.setdefault(result, read)
        if phase.computed_flags or phase.saves:
            qa = QaMask(_saved(graph, f"saved flags {number}", np.dtype("u2")), None)
            phase.flags = DeviceArray(qa.read.name, np.dtype("u2"))
        if number == last:
            phase.values = {name: seen.node(node) for name, node in outputs.items()}
            phase.outputs = {layer.name: DeviceArray(layer.name, layer.dtype) for layer in layers}
        if number == last or phase.flags or phase.reductions:
            stage(graph, phase, ties, memo)
            found.append(phase)
    return found
