"""This module splits a graph into passes over the scene.

Most recipes take a single pass. There are three reasons for a further one:

- A flag is computed, as by a cloud test. The passes that compute masks come first. They see every
  pixel that is not fill, and save the flags by which the later passes mask.
- A kernel needs a statistic, which is known only once its reduction has seen every tile.
- A window reaches far, or its input takes many rasters. That input is then saved by an earlier
  pass, which is cheaper than computing it again in the halo of every tile.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tilestream.kernels.declarations import ReduceKernel
from tilestream.model.layer import PACKED_FILL, Layer
from tilestream.model.quality import BIT
from tilestream.model.scene import Band, ComputedRaster
from tilestream.plan.graph import (
    Call,
    FlagTest,
    Graph,
    Node,
    QaMask,
    Read,
    Result,
    calls_in,
    dependencies_of,
    every_argument,
)
from tilestream.plan.schedule.launches import (
    FLOAT,
    DeviceArray,
    Pass,
    Reduction,
    add_launches,
    label_of,
)
from tilestream.plan.schedule.tile_inputs import MemosByRaster, TiePointCache, add_tile_inputs
from tilestream.plan.schedule.totals import slots_of

# The input of a window is computed again in every halo only within both of these limits.
MAX_RECOMPUTED_HALO = 64  # pixels
MAX_RECOMPUTED_RASTERS = 3


def split_into_passes(graph: Graph, layers: Sequence[Layer], memos: MemosByRaster) -> list[Pass]:
    """Return the passes that compute a graph, each with its launches and tile inputs.

    The last pass makes `layers`. `memos` caches tie points for later plans of the same scene.
    """
    schedule = _PassSchedule(graph)
    tie_points = TiePointCache(graph.grid, memos)
    stand_ins: dict[Node, Node] = {}  # how later passes read what earlier ones have computed
    qa = graph.qa
    passes = []
    for number in range(schedule.last + 1):
        # The substitution gets a copy: a pass does not read what it is only now saving.
        substitution = _Substitution(dict(stand_ins))
        mask = graph.mask if number >= schedule.first_masked else BIT["fill"]
        scene_pass = Pass(qa, mask)

        for call in schedule.reductions_in(number):
            scene_pass.reductions.append(_reduction(call, substitution))

        for flag, node in graph.computed_flags.items():
            if schedule.available_in[node] == number:
                scene_pass.computed_flags[flag] = substitution.node(node)
                if isinstance(node, Result):
                    stand_ins[node] = FlagTest(flag)

        for position, result in enumerate(schedule.saves_in(number)):
            name = f"saved {label_of(result)} {number}.{position}"
            dtype = _saved_dtype(result)
            scene_pass.saves[DeviceArray(name, dtype)] = substitution.node(result)
            stand_ins.setdefault(result, _saved_read(graph, name, dtype))

        if scene_pass.computed_flags or scene_pass.saves:
            # Later passes read these flags in place of the QA band.
            flags = DeviceArray(f"saved flags {number}", np.dtype("u2"))
            scene_pass.flags = flags
            qa = QaMask(_saved_read(graph, flags.name, flags.dtype), rules=None)

        if number == schedule.last:
            for name, (node, _) in graph.outputs.items():
                scene_pass.values[name] = substitution.node(node)
            for layer in layers:
                scene_pass.outputs[layer.name] = DeviceArray(layer.name, layer.dtype)

        # An earlier pass with nothing to save or reduce is left out.
        if number == schedule.last or scene_pass.flags or scene_pass.reductions:
            add_launches(scene_pass)
            add_tile_inputs(graph.grid, scene_pass, tie_points)
            passes.append(scene_pass)
    return passes


class _PassSchedule:
    """The number of the pass, counted from 0, in which each part of a graph is done.

    Attributes
    ----------
    available_in
        For each node, the first pass that can have its value.
    first_masked
        The first pass that applies the whole mask. Those before it mask only fill.
    last
        The pass that makes the outputs.
    """

    def __init__(self, graph: Graph) -> None:
        self.available_in: dict[Node, int] = {}
        self._reduced_in: dict[Call, int] = {}
        self._saved_in: dict[Result, int] = {}

        outputs = [node for node, _ in graph.outputs.values()]
        flags = list(graph.computed_flags.values())
        # An `unmasked` reduction must see clouds too, so it goes before anything is masked.
        unmasked: list[Node] = []
        for call in calls_in(dependencies_of([*outputs, *flags], every_argument)):
            if isinstance(call.kernel, ReduceKernel) and call.kernel.unmasked:
                unmasked.append(Result(call, call.kernel.outputs[0]))

        self.first_masked = self._add(unmasked, earliest=0)
        if flags:
            # Computed flags are part of the mask, which so applies only after their pass.
            self.first_masked = max(self.first_masked, self._add(flags, earliest=0) + 1)
        self.last = self._add(outputs, earliest=self.first_masked)

    def reductions_in(self, number: int) -> list[Call]:
        """Return the reductions whose totals a pass adds up."""
        return [call for call, reduced_in in self._reduced_in.items() if reduced_in == number]

    def saves_in(self, number: int) -> list[Result]:
        """Return the inputs of windows that a pass saves."""
        return [result for result, saved_in in self._saved_in.items() if saved_in == number]

    def _add(self, roots: Sequence[Node], earliest: int) -> int:
        """Schedule what `roots` depend on, and return the first pass that can have them all.

        Reductions and saves that have a pass already keep it. No new one goes before the pass
        `earliest`, and no earlier pass is returned.
        """
        for node in dependencies_of(roots, every_argument):
            if node in self.available_in:
                continue
            if isinstance(node, Result):
                self.available_in[node] = self._add_call(node.call, earliest)
            else:
                self.available_in[node] = 0
        return max([earliest, *(self.available_in[root] for root in roots)])

    def _add_call(self, call: Call, earliest: int) -> int:
        """Schedule a call whose arguments are scheduled. Return the first pass with its results."""
        number = max((self.available_in[node] for node in every_argument(call)), default=0)
        if call.reduces:
            self._reduced_in.setdefault(call, max(number, earliest))
            number = self._reduced_in[call] + 1
        for operand in call.taken_as("window"):
            # Only a value that is computed for each pixel can be worth saving.
            if not isinstance(operand, Result) or operand.is_statistic:
                continue
            if self._should_save(call, operand):
                self._saved_in.setdefault(operand, max(self.available_in[operand], earliest))
                number = max(number, self._saved_in[operand] + 1)
        return number

    def _should_save(self, window_call: Call, operand: Result) -> bool:
        """Return whether to save a window's input in an earlier pass, and not recompute it.

        Recomputing is cheaper only if the halo is narrow and few rasters go into the input.
        """
        if window_call.halo_varies or max(window_call.halo) > MAX_RECOMPUTED_HALO:
            return True
        saved_calls = {result.call for result in self._saved_in if result != operand}

        def recomputed_arguments(call: Call) -> Iterable[Node]:
            if call.reduces or call in saved_calls:
                return ()
            return every_argument(call)

        recomputed = dependencies_of([operand], recomputed_arguments)
        rasters = [node for node in recomputed if isinstance(node, Read)]
        return len(rasters) > MAX_RECOMPUTED_RASTERS


class _Substitution:
    """The graph as one pass sees it: what earlier passes have left is read, and not computed again.

    `stand_ins` maps each such node to the read or the flag test that takes its place.
    """

    def __init__(self, stand_ins: Mapping[Node, Node]) -> None:
        self._stand_ins = stand_ins
        self._calls: dict[Call, Call] = {}  # so that a call with several users stays one call

    def node(self, node: Node) -> Node:
        """Return the node that the pass evaluates in place of this one."""
        if node in self._stand_ins:
            return self._stand_ins[node]
        if isinstance(node, Result) and not node.is_statistic:
            return replace(node, call=self.call(node.call))
        return node

    def call(self, call: Call) -> Call:
        """Return a copy of a call in which every argument is substituted."""
        if call not in self._calls:
            arguments = {
                name: tuple(self.node(node) for node in nodes)
                for name, nodes in call.arguments.items()
            }
            self._calls[call] = replace(call, arguments=arguments)
        return self._calls[call]


def _reduction(call: Call, substitution: _Substitution) -> Reduction:
    """Describe the call of a reduce kernel for the pass that evaluates it."""
    assert isinstance(call.kernel, ReduceKernel)
    totals = DeviceArray("totals", np.dtype("i8"))
    return Reduction(call, substitution.call(call), call.kernel, totals, slots_of(call))


def _saved_dtype(result: Result) -> np.dtype[Any]:
    """Return the type to save a value in: int16 for classes and small integers, else float32."""
    output = result.output
    if output.classes:
        return np.dtype("i2")
    if output.step == 1 and output.range and max(map(abs, output.range)) < abs(PACKED_FILL):
        return np.dtype("i2")
    return FLOAT


def _saved_read(graph: Graph, name: str, dtype: np.dtype[Any]) -> Read:
    """Return the read by which later passes get the saved array of this name."""
    nodata = (PACKED_FILL,) if dtype == np.int16 else ()
    band = Band(ComputedRaster(name, dtype), graph.grid, nodata=nodata)
    return Read(name, band, resampling=None, saved=True)
