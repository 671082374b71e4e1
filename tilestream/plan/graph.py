"""The graph describes the values that a run computes, and how they depend on one another.

A `Node` is one value. The leaves are rasters (`Read`), numbers (`Constant`), flags (`FlagTest`) and
pixel positions (`Position`). Every other node is a `Result` of a `Call` of a kernel, whose
arguments are nodes again. NDVI, for example, is a result of a call that takes two reads.

Reads, constants and calls are compared by identity, so whatever is used twice must be one object.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

from tilestream.kernels.declarations import (
    GatherKernel,
    Kernel,
    Output,
    ReduceKernel,
    Span,
    Table,
    Total,
)
from tilestream.kernels.signature import Signature
from tilestream.model.grid import NO_MARGIN, Margin
from tilestream.model.quality import BIT, Bits, Rule
from tilestream.model.scene import Band, SunCorrectedRaster
from tilestream.model.swath import Geometry
from tilestream.plan.resampling import Resamplers


@dataclass(frozen=True, eq=False)
class Constant:
    """A number, or a table of numbers, that is the same for the whole scene."""

    value: float | tuple[float, ...]
    units: str | None = None

    @classmethod
    def of(cls, value: Any) -> Constant:
        """Make a constant from any kind of number, or from a sequence of numbers."""
        if hasattr(value, "__len__"):
            return cls(tuple(map(float, value)))
        return cls(float(value))


@dataclass(frozen=True, eq=False)
class Read:
    """The value of a raster at the pixel."""

    name: str
    band: Band
    # How to resample the band if it lies on another grid. None if it never needs that.
    resampling: Resamplers | None
    _: KW_ONLY
    # Whether it is one of the scene's own bands. Only those are masked by the scene's QA band.
    is_scene_band: bool = False
    # Whether every scene of a mosaic reads this same raster.
    shared: bool = False
    # Whether it is an intermediate that an earlier pass has saved.
    saved: bool = False
    # The lowest and highest valid value. Beyond them, a pixel is out of range.
    valid: Span | None = None
    units: str | None = None
    # If the band holds bit flags: the field whose bits are the value.
    bits: Bits | None = None
    # If the band belongs to another scene: the QA mask of that scene.
    qa_mask: QaMask | None = None
    # If the scene is corrected for terrain: how far a pixel's height moves it on the band.
    relief: ReliefDisplacement | None = None
    # If the band is sun-corrected: the elevation by whose sine the device divides the counts.
    sun: Read | None = None

    def resampler(self, target: Geometry) -> GatherKernel | None:
        """Return the kernel that resamples the band onto `target`, or None if none is needed."""
        if not self.resampling:
            return None
        if target.coincides(self.band.grid) and not self.relief:
            return None
        return self.resampling.between(self.band.grid, target)

    @cached_property
    def counts(self) -> Read:
        """The read of a sun-corrected band's undivided counts, which go to the device."""
        assert isinstance(self.band.raster, SunCorrectedRaster)
        counts = replace(self.band.raster.counts, grid=self.band.grid)
        return replace(self, band=counts, sun=None)

    @property
    def auxiliary_reads(self) -> list[Read]:
        """The other rasters that reading this one takes: a QA band and an elevation model.

        The sun's elevation is not among them, since it counts as part of the band itself.
        """
        reads = []
        if self.qa_mask:
            reads.append(self.qa_mask.read)
        if self.relief:
            reads.append(self.relief.dem)
        return reads


@dataclass(frozen=True, eq=False)
class QaMask:
    """A band of bit flags, with the rules that turn it into the flags of `quality`.

    If `rules` is None, the band holds the flags of `quality` already.
    """

    read: Read
    rules: tuple[Rule, ...] | None

    def flags(self, word: float) -> int:
        """Return the bits of `quality` that one stored value of the band raises."""
        if math.isnan(word) or word in self.read.band.stored_nodata:
            return BIT["fill"]
        if self.rules is None:
            return int(word)
        flags = 0
        for rule in self.rules:
            if rule.holds(int(word)):
                flags |= BIT[rule.flag]
        return flags


@dataclass(frozen=True, eq=False)
class ReliefDisplacement:
    """How far the height of the ground moves it in a scene that is not corrected for terrain.

    With `terms` (a, b, c, d), ground at height h lies (h - base)(a + b column + c row) cells
    further along the scene's rows, and (h - base) d cells further down its columns.
    """

    dem: Read  # the elevation model, which gives h
    base: float  # the height at which nothing is moved
    terms: tuple[float, float, float, float]
    reach: int  # the largest displacement, in cells


@dataclass(frozen=True)
class FlagTest:
    """A value that is 1 where the QA band or an earlier pass has raised `flag`, and otherwise 0."""

    flag: str


@dataclass(frozen=True)
class Position:
    """The number of the pixel's row or column in the product."""

    axis: Literal["row", "column"]


@dataclass(frozen=True, eq=False)
class Call:
    """One use of a kernel, with the nodes that are its arguments."""

    kernel: Kernel
    signature: Signature
    # The nodes of each input and parameter: one, or one for each band if it is declared `many`.
    arguments: Mapping[str, tuple[Node, ...]]
    bands: int = 0  # the length of the kernel's `many` arrays
    halo: Margin = NO_MARGIN  # of a window kernel
    halo_varies: bool = False  # whether the halo changes from scene to scene
    bins: int = 1  # of a reduce kernel

    def taken_as(self, *ctypes: str) -> list[Node]:
        """Return the arguments that the C function takes as one of these types, such as window."""
        nodes: list[Node] = []
        for name, argument in self.arguments.items():
            if self.signature.arguments.get(name) in ctypes:
                nodes += argument
        return nodes

    @property
    def taken_by_value(self) -> list[Node]:
        """The arguments that the C function takes as numbers, not as windows, rasters or tables."""
        return self.taken_as("float", "float*", "int", "int*")

    def parameters(self, statistics: Statistics) -> dict[str, Any]:
        """Return the parameters whose values are known, as a kernel's Python functions get them.

        A value is known if it is a constant, or one of the `statistics` that have been found.
        """
        known: dict[str, Any] = {}
        for parameter in self.kernel.parameters:
            values: list[Any] = []
            for node in self.arguments[parameter.name]:
                if isinstance(node, Constant):
                    values.append(node.value)
                elif isinstance(node, Result) and node in statistics:
                    values.append(statistics[node])
            if not values:
                continue
            if isinstance(parameter, Table):
                known[parameter.name] = list(values[0])
            elif parameter.many:
                known[parameter.name] = [parameter.type(value) for value in values]
            else:
                known[parameter.name] = parameter.type(values[0])
        return known

    @property
    def totals(self) -> list[Total]:
        """The totals of a reduce kernel, in which each `many` one is repeated for every band."""
        if not isinstance(self.kernel, ReduceKernel):
            return []
        totals = []
        for total in self.kernel.totals:
            repeats = self.bands if total.many else 1
            totals += [total for _ in range(repeats)]
        return totals

    @property
    def reduces(self) -> bool:
        """Whether the kernel reduces the whole scene to statistics."""
        return isinstance(self.kernel, ReduceKernel)


@dataclass(frozen=True)
class Result:
    """One output of a call."""

    call: Call
    output: Output = field(hash=False)  # its classes may be a list, which has no hash
    index: int = 0  # which band, if the output is declared `many`

    @property
    def is_statistic(self) -> bool:
        """Whether it is one value for the whole scene, and not a value for each pixel."""
        return self.call.reduces


Node = Constant | Read | FlagTest | Position | Result
# The values of the statistics that have been found: a number each, or an array for a table.
Statistics = dict[Result, Any]


@dataclass(frozen=True)
class Graph:
    """Everything that one recipe computes for one scene."""

    grid: Geometry  # of the product
    # Each output's node and description, by name. `quality` has no node, and is not among them.
    outputs: Mapping[str, tuple[Node, Output]]
    # The names of the arrays that the product stores, which may include `quality`.
    stored: tuple[str, ...]
    qa: QaMask | None  # the scene's own
    # Flags that are raised where a node is positive, in place of what the QA band says.
    computed_flags: Mapping[str, Node]
    flags: tuple[str, ...]  # the names of the bits of `quality`, from the lowest
    mask: int  # the bits of `quality` that leave a pixel without values
    statistics: Mapping[str, Result]  # by their names in the recipe
    record: Mapping[str, Any]  # the resolved recipe, for the product's attributes
    warnings: tuple[str, ...]
    left_out_note: str | None = None  # the warning that names default outputs which are left out

    @property
    def reads(self) -> list[Read]:
        """Every raster that the run reads, once each."""
        roots = [node for node, _ in self.outputs.values()]
        roots += self.computed_flags.values()
        nodes = dependencies_of(roots, every_argument)
        if self.qa:
            nodes.insert(0, self.qa.read)
        return list(dict.fromkeys(reads_in(nodes)))


def number_of(node: Node) -> float | None:
    """Return the value of a node that is a single constant number, or None for any other node."""
    if isinstance(node, Constant) and isinstance(node.value, float):
        return node.value
    return None


def every_argument(call: Call) -> list[Node]:
    """Return the nodes of all the arguments of a call."""
    return [node for nodes in call.arguments.values() for node in nodes]


def same_launch_arguments(call: Call) -> list[Node]:
    """Return the arguments that a launch must evaluate itself to have the results of a call.

    A reduction has none, since its results come from an earlier pass. Windows are left out too,
    since they come from an earlier launch.
    """
    return [] if call.reduces else call.taken_by_value


def dependencies_of(roots: Iterable[Node], follow: Callable[[Call], Iterable[Node]]) -> list[Node]:
    """Return `roots` and the nodes that they depend on, each after its own dependencies.

    `follow` returns the arguments of a call that count as dependencies, as `every_argument` does.
    """
    visited: dict[Node, None] = {}  # an ordered set
    _visit(roots, follow, visited)
    return list(visited)


def _visit(
    nodes: Iterable[Node], follow: Callable[[Call], Iterable[Node]], visited: dict[Node, None]
) -> None:
    """Add nodes to `visited`, depth first.

    This is not a closure in `dependencies_of`, because a closure that calls itself is a reference
    cycle, which would keep the scene in memory.
    """
    for node in nodes:
        if node in visited:
            continue
        if isinstance(node, Result):
            _visit(follow(node.call), follow, visited)
        visited[node] = None


def calls_in(nodes: Iterable[Node]) -> list[Call]:
    """Return the calls whose results are among the nodes, once each and in order."""
    return list(dict.fromkeys(node.call for node in nodes if isinstance(node, Result)))


def pixel_calls_in(nodes: Iterable[Node]) -> list[Call]:
    """Return those of `calls_in` that give a value for each pixel, and so are not reductions."""
    return [call for call in calls_in(nodes) if not call.reduces]


def reads_in(nodes: Iterable[Node]) -> list[Read]:
    """Return the reads among the nodes, each followed by its auxiliary reads. Some may repeat."""
    reads = []
    for node in nodes:
        if isinstance(node, Read):
            reads.append(node)
            reads += node.auxiliary_reads
    return reads
