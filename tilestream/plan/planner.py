"""This module makes the whole plan of a run from its graph, and describes a plan for people."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

from tilestream.model.grid import Window
from tilestream.model.layer import Layer
from tilestream.model.units import format_size
from tilestream.plan.codegen.pack import product_layers
from tilestream.plan.codegen.program import Program, write_program
from tilestream.plan.graph import Graph, Read, pixel_calls_in
from tilestream.plan.memory import Layout, Limits, fit_layout
from tilestream.plan.schedule.launches import Launch, Pass, label_of
from tilestream.plan.schedule.passes import split_into_passes
from tilestream.plan.schedule.tile_inputs import MemosByRaster


@dataclass(frozen=True)
class Plan:
    """All that the engine needs to run one recipe on one scene."""

    graph: Graph  # what is computed
    layers: Sequence[Layer]  # how the results are stored
    program: Program  # the passes and their OpenCL C
    layout: Layout  # the tiles, blocks and buffers

    def restricted_to(self, area: Window) -> "Plan":
        """Return the plan for a run that needs only an area of the grid, and should read no more.

        A plan of several passes stays as it is, since the earlier passes cover the whole scene
        whatever is needed. So does a plan that would no longer fit in memory.
        """
        if len(self.program.passes) > 1:
            return self
        layout = Layout(self.layout.grid, self.program, self.layout.side, self.layout.limits, area)
        if not layout.fits(tiles=1):
            return self
        return replace(self, layout=layout)


def make_plan(
    graph: Graph, packed: bool, tile: int | None, limits: Limits, memo: MemosByRaster | None = None
) -> Plan:
    """Plan a run: schedule its graph, write its program, and fit that into memory.

    Parameters
    ----------
    graph
        What the run computes.
    packed
        Whether outputs that have a range are stored as int16, and not as float32.
    tile
        The largest side of a tile in pixels, or None for the default.
    limits
        The memory that the run may use.
    memo
        A cache of what is slow to find about tie points. Passing the one from an
        earlier plan of the same scene makes planning quicker.
    """
    if memo is None:
        memo = {}
    stored_layers = product_layers(graph, packed)
    passes = split_into_passes(graph, stored_layers, memo)
    program = write_program(graph, passes, stored_layers)
    layout = fit_layout(graph.grid, program, tile, limits)
    return Plan(graph, stored_layers, program, layout)


def describe(plan: Plan) -> Iterator[tuple[str, str]]:
    """Yield the lines that `tilestream plan` prints, each as a label and a text.

    They give the choices, tiles, launches, transfers and memory. The label "stage 2.1" stands for
    the first launch of the second pass.
    """
    graph = plan.graph
    layout = plan.layout

    choices = [f"{name}={option}" for name, option in graph.record["choices"].items()]
    yield "choices", ", ".join(choices) or "none"

    height, width = graph.grid.shape
    largest = layout.tiles.largest
    yield "grid", f"{height} x {width} pixels"
    yield "tiles", f"{len(layout.tiles)} of up to {largest.height} x {largest.width}"

    for pass_number, scene_pass in enumerate(plan.program.passes, 1):
        for launch_number, launch in enumerate(scene_pass.launches, 1):
            steps = _describe_launch(graph, scene_pass, launch)
            yield f"stage {pass_number}.{launch_number}", steps

    uploads = _uploaded_bytes(plan)
    yield "to device", f"{format_size(sum(uploads.values()))}: {', '.join(uploads) or 'nothing'}"

    downloaded = height * width * sum(layer.dtype.itemsize for layer in plan.layers)
    names = ", ".join(f"{layer.name} ({layer.dtype})" for layer in plan.layers)
    yield "from device", f"{format_size(downloaded)}: {names}"

    budget = format_size(layout.limits.budget)
    yield "memory", f"{format_size(layout.tile_bytes)} per tile, within a budget of {budget}"


def _describe_launch(graph: Graph, scene_pass: Pass, launch: Launch) -> str:
    """Return the steps of a launch as one line, such as "unpack > mask > ndvi > pack"."""
    steps = ["unpack", "mask"]
    for node in launch.nodes:
        if isinstance(node, Read):
            resampler = node.resampler(graph.grid)
            if resampler:
                steps.append(f"{resampler.name}({node.name})")
    steps += [call.kernel.name for call in pixel_calls_in(launch.nodes)]

    if launch.kept:
        steps.append(f"keep with a halo of {max(launch.margin)}")
    elif launch.saves:
        saved = list(scene_pass.computed_flags)
        saved += [label_of(node) for node in scene_pass.saves.values()]
        steps.append(f"save {', '.join(saved)}")
    elif scene_pass.reductions:
        steps += [f"reduce by {reduction.kernel.name}" for reduction in scene_pass.reductions]
    else:
        steps.append("pack")
    return " > ".join(dict.fromkeys(steps))


def _uploaded_bytes(plan: Plan) -> dict[str, int]:
    """Return the bytes of the blocks that tiles need of each raster, counting each block once."""
    layout = plan.layout
    sizes = {}
    for scene_pass in plan.program.passes:
        for tile_input in scene_pass.tile_inputs.values():
            blocks = set()
            for tile in layout.tiles:
                for part in layout.parts(tile_input, tile):
                    blocks.add(part.block)
            pixels = sum(layout.block(tile_input.read, block).size for block in blocks)
            sizes[tile_input.read.name] = pixels * tile_input.array.dtype.itemsize
    return sizes
