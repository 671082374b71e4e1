"""This module describes a pass, and splits it into the launches that each of its tiles takes.

A tile takes one launch, and one more for each level of window kernels. That is because the input of
a window must be in device memory before a pixel's neighbours can be read. Every other value stays
in registers, and is computed again by each launch that needs it.

A smoothed NDVI, for example, takes two launches. The first computes NDVI over the tile and its
halo, and keeps it. The second smooths that, and packs the result.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from tilestream.geometry.tie_points import TiePoints
from tilestream.kernels.declarations import ReduceKernel
from tilestream.model.grid import NO_MARGIN, Margin
from tilestream.model.quality import BIT
from tilestream.plan.graph import (
    Call,
    FlagTest,
    Node,
    QaMask,
    Read,
    Result,
    dependencies_of,
    pixel_calls_in,
    same_launch_arguments,
)

FLOAT = np.dtype("f4")
INT = np.dtype("i4")


@dataclass(eq=False)
class DeviceArray:
    """An array on the device that generated kernels read or write.

    This only describes the array. The engine gives it a buffer, usually for the life of one tile.
    """

    name: str
    dtype: np.dtype[Any]
    margin: Margin = NO_MARGIN  # how far it reaches beyond the tile


class InputKey(NamedTuple):
    """The key of a tile's input. One raster may be read both at the pixel and by gathering."""

    read: Read
    is_gathered: bool


@dataclass(eq=False)
class TileInput:
    """The stored values of one raster under a tile."""

    # What goes to the device. For a band that is sun-corrected there, that is its counts.
    read: Read
    array: DeviceArray  # the stored values on the device
    # Only a raster that is gathered from another grid has the rest.
    ties: TiePoints | None = None
    table: DeviceArray | None = None  # the tile's tie points on the device
    reach: int = 0  # how many cells are read beyond those that a pixel covers


@dataclass(frozen=True, eq=False)
class Reduction:
    """A call of a reduce kernel, within the pass that adds up its totals."""

    call: Call  # as the graph has it, and as its statistics refer to it
    # The same call as the pass evaluates it, with reads of the values that earlier passes saved.
    evaluated: Call
    kernel: ReduceKernel
    array: DeviceArray  # the totals on the device, to which all tiles add
    slots: int  # in one copy of the totals; see totals.py


@dataclass(frozen=True, eq=False)
class Launch:
    """One run of a fused kernel on a tile.

    A launch evaluates its nodes, and then does one of three things. It keeps some values for later
    launches; or it saves values and flags for later passes; or it is the final launch, which adds
    to the totals of reductions and packs the outputs.
    """

    nodes: Sequence[Node]  # each after those that it depends on
    kept: Sequence[Node] = ()  # the nodes whose values later launches read through windows
    margin: Margin = NO_MARGIN  # how far beyond the tile it computes
    saves: bool = False  # whether it saves for later passes

    @property
    def is_final(self) -> bool:
        """Whether it reduces or packs, and so neither keeps nor saves."""
        return not (self.kept or self.saves)

    @property
    def needs_qa(self) -> bool:
        """Whether it reads the QA band.

        A launch that only keeps values does so only if it tests a flag or reads a scene's band.
        """
        if not self.kept:
            return True
        return any(
            isinstance(node, FlagTest) or (isinstance(node, Read) and node.is_scene_band)
            for node in self.nodes
        )


@dataclass(eq=False)
class Pass:
    """One pass over all the tiles of a scene: what it makes, and how each tile makes that."""

    qa: QaMask | None  # the scene's QA band, or the flags that an earlier pass has saved
    mask: int  # the flags that leave a pixel without values in this pass

    # What a pass before the last makes: totals, and flags and values for later passes.
    reductions: list[Reduction] = field(default_factory=list)
    computed_flags: dict[str, Node] = field(default_factory=dict)
    saves: dict[DeviceArray, Node] = field(default_factory=dict)
    flags: DeviceArray | None = None  # every pixel's flags, if the pass saves anything at all

    # What the last pass makes: the node of each output, and the array of each stored layer.
    values: dict[str, Node] = field(default_factory=dict)
    outputs: dict[str, DeviceArray] = field(default_factory=dict)

    # How a tile makes them.
    launches: list[Launch] = field(default_factory=list)
    tile_inputs: dict[InputKey, TileInput] = field(default_factory=dict)
    # The arrays in which launches keep the inputs of windows.
    kept: dict[Node, DeviceArray] = field(default_factory=dict)

    @property
    def saved(self) -> list[DeviceArray]:
        """The arrays that are downloaded and saved for later passes."""
        return [self.flags, *self.saves] if self.flags else []

    @property
    def saves_masked_pixels(self) -> bool:
        """Whether a value that it saves may exist at a pixel that the QA band masks.

        That is so if more than fill is masked, or if a window can bring in a neighbour's value.
        """
        if self.mask != BIT["fill"]:
            return True
        nodes = dependencies_of(self.saves.values(), same_launch_arguments)
        return any(call.taken_as("window") for call in pixel_calls_in(nodes))

    @property
    def written_arrays(self) -> list[DeviceArray]:
        """The arrays that a tile's launches write, apart from the totals that all tiles share."""
        return [*self.kept.values(), *self.saved, *self.outputs.values()]

    @property
    def fill_bands(self) -> list[TileInput]:
        """The bands that decide where the scene has data: a pixel is fill if all of them lack it.

        They are the scene's bands on the product's grid, or all its bands if none is on that grid.
        """
        bands = [
            tile_input for tile_input in self.tile_inputs.values() if tile_input.read.is_scene_band
        ]
        on_grid = [band for band in bands if not band.ties]
        return on_grid or bands


def label_of(node: Node) -> str:
    """Return a name for a node, to use in generated code and in the description of a plan."""
    if isinstance(node, Result):
        return node.output.name
    if isinstance(node, Read):
        return node.name
    return "flag"


def add_launches(scene_pass: Pass) -> None:
    """Split a pass into launches, and add those and the arrays that they keep to the pass."""
    saved = [*scene_pass.computed_flags.values(), *scene_pass.saves.values()]
    final = list(scene_pass.values.values())
    for reduction in scene_pass.reductions:
        final += reduction.evaluated.taken_by_value
    nodes = _dependencies_in_pass([*saved, *final])
    depths = _window_depths(nodes)

    if scene_pass.flags:  # the pass saves something for later ones
        scene_pass.launches.append(Launch(_with_flag_sources(saved, depths), saves=True))
    if scene_pass.reductions or scene_pass.outputs:
        scene_pass.launches.append(Launch(_with_flag_sources(final, depths)))

    window_inputs = dict.fromkeys(
        node for call in pixel_calls_in(nodes) for node in call.taken_as("window")
    )
    # Work backwards, since each launch must cover all that the windows after it can see.
    for depth in sorted({depths[node] for node in window_inputs}, reverse=True):
        kept = [node for node in window_inputs if depths[node] == depth]
        margin = _margin_seen(kept, scene_pass.launches)
        launch = Launch(dependencies_of(kept, same_launch_arguments), kept, margin)
        scene_pass.launches.insert(0, launch)
        for node in kept:
            scene_pass.kept[node] = DeviceArray(label_of(node), FLOAT, margin)


def _dependencies_in_pass(roots: Sequence[Node]) -> list[Node]:
    """Return the nodes that a pass evaluates to have `roots`, in any of its launches."""

    def arguments(call: Call) -> list[Node]:
        return [*same_launch_arguments(call), *call.taken_as("window")]

    return dependencies_of(roots, arguments)


def _window_depths(nodes: Sequence[Node]) -> dict[Node, int]:
    """Return, for each node, how many windows lie one after another between it and the rasters.

    `nodes` must list every node after those that it depends on.
    """
    depths: dict[Node, int] = {}
    for node in nodes:
        depths[node] = 0
        if isinstance(node, Result) and not node.is_statistic:
            by_value = [depths[argument] for argument in same_launch_arguments(node.call)]
            by_window = [depths[argument] + 1 for argument in node.call.taken_as("window")]
            depths[node] = max(by_value + by_window, default=0)
    return depths


def _with_flag_sources(roots: Sequence[Node], depths: Mapping[Node, int]) -> list[Node]:
    """Return the nodes that a launch evaluates to have `roots` and their flags.

    Earlier launches keep values but not flags. So what lies behind a window is evaluated again at
    the pixel itself, for its flags to reach `quality`: every node that needs no window, and every
    kernel that declares flags.
    """
    sources = []
    for node in _dependencies_in_pass(roots):
        if depths[node] == 0 or (isinstance(node, Result) and node.call.kernel.flags):
            sources.append(node)
    return dependencies_of([*sources, *roots], same_launch_arguments)


def _margin_seen(kept: Sequence[Node], later_launches: Sequence[Launch]) -> Margin:
    """Return how far beyond the tile the windows of later launches read any of these nodes."""
    margin = NO_MARGIN
    for launch in later_launches:
        for call in pixel_calls_in(launch.nodes):
            if set(kept).intersection(call.taken_as("window")):
                margin = margin.union(launch.margin.plus(call.halo))
    return margin
