"""The whole plan of a run, and its description."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from tilestream.geometry.tie_points import Memo
from tilestream.model.grid import Window
from tilestream.model.layer import Layer
from tilestream.model.units import format_size
from tilestream.plan.codegen.pack import layers
from tilestream.plan.codegen.program import Program, write_program
from tilestream.plan.graph import Graph, Read, calls
from tilestream.plan.memory import Layout, Limits, fit
from tilestream.plan.schedule.launches import Phase, label
from tilestream.plan.schedule.passes import phases


@dataclass(frozen=True)
class Plan:
    graph: Graph
    layers: Sequence[Layer]
    program: Program
    layout: Layout

    def restricted_to(self, area: Window) -> "Plan":
        """The plan for a run that needs only an area, and so should read no more.

        Earlier passes cover the whole scene whatever is needed, so such a plan stays as it is.
        """
        if len(self.program.phases) > 1:
            return self
        whole = self.layout
        layout = Layout(whole.grid, self.program, whole.side, whole.limits, area)
        return replace(self, layout=layout) if layout.fits(1) else self


def make_plan(
    graph: Graph, packed: bool, tile: int | None, limits: Limits, memo: Memo | None = None
) -> Plan:
    """With the `memo` of an earlier plan of the same scene, it is quicker."""
    stored = layers(graph, packed)
    program = write_program(graph, phases(graph, stored, {} if memo is None else memo), stored)
    return Plan(graph, stored, program, fit(graph.grid, program, tile, limits))


def describe(plan: Plan) -> Iterator[tuple[str, str]]:
    """Labelled lines: choices, stages, transfers and memory."""
    graph, layout = plan.graph, plan.layout
    height, width = graph.grid.shape
    largest = layout.tiles.largest
    yield "choices", ", ".join(f"{k}={v}" for k, v in graph.record["choices"].items()) or "none"
    yield "grid", f"{height} x {width} pixels"
    yield "tiles", f"{len(layout.tiles)} of up to {largest.height} x {largest.width}"
    for number, phase in enumerate(plan.program.phases, 1):
        for launch, text in _launches(graph, phase):
            yield f"stage {number}.{launch}", text

    sizes = {}
    for feed in (feed for phase in plan.program.phases for feed in phase.feeds.values()):
        blocks = {piece.block for tile in layout.tiles for piece in layout.pieces(feed, tile)}
        pixels = sum(layout.block(feed.read, block).size for block in blocks)
        sizes[feed.read.name] = pixels * feed.plane.dtype.itemsize
    yield "to device", f"{format_size(sum(sizes.values()))}: {', '.join(sizes) or 'nothing'}"
    down = height * width * sum(layer.dtype.itemsize for layer in plan.layers)
    names = ", ".join(f"{layer.name} ({layer.dtype})" for layer in plan.layers)
    yield "from device", f"{format_size(down)}: {names}"
    budget = format_size(layout.limits.budget)
    yield "memory", f"{format_size(layout.tile_bytes)} per tile, within a budget of {budget}"


def _launches(graph: Graph, phase: Phase) -> Iterator[tuple[int, str]]:
    for number, launch in enumerate(phase.launches, 1):
        steps = ["unpack", "mask"]
        reads = (node for node in launch.nodes if isinstance(node, Read))
        steps += [f"{k.name}({read.name})" for read in reads if (k := read.kernel(graph.grid))]
        steps += [call.kernel.name for call in calls(launch.nodes) if not call.reduces]
        if launch.kept:
            steps.append(f"keep with a halo of {max(launch.margin)}")
        elif launch.saves:
            steps.append(
                f"save {', '.join([*phase.computed_flags, *map(label, phase.saves.values())])}"
            )
        else:
            steps += [f"reduce by {r.kernel.name}" for r in phase.reductions] or ["pack"]
        yield number, " > ".join(dict.fromkeys(steps))
