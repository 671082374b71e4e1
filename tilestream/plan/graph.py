"""The values that a run computes, as a graph whose leaves are rasters and constants."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

from tilestream.kernels.declarations import GatherKernel, Kernel, Output, ReduceKernel, Span, Total
from tilestream.kernels.signature import Signature
from tilestream.model.grid import NO_MARGIN, Margin
from tilestream.model.quality import BIT, Bits, Rule
from tilestream.model.scene import Band, Sunlit
from tilestream.model.swath import Geometry
from tilestream.plan.resampling import Resamplers


@dataclass(frozen=True, eq=False)
class Constant:
    value: float | tuple[float, ...]
    units: str | None = None

    @classmethod
    def of(cls, value: Any) -> Constant:
        return cls(tuple(map(float, value)) if hasattr(value, "__len__") else float(value))


@dataclass(frozen=True, eq=False)
class Read:
    """A raster's value at the pixel. Only the scene's own bands are masked by its QA band."""

    name: str
    band: Band
    resampling: Resamplers | None  # None for what is on the product's grid by its nature
    _: KW_ONLY
    of_scene: bool = False
    shared: bool = False  # whether every scene of a mosaic has this same raster
    saved: bool = False  # by an earlier phase
    valid: Span | None = None
    units: str | None = None
    bits: Bits | None = None  # the field of a QA word that is the value
    qa_mask: QaMask | None = None  # the QA band of the other scene that it belongs to
    relief: ReliefDisplacement | None = None
    sun: Read | None = None  # the sun's elevation, if the band is `Sunlit`

    def kernel(self, onto: Geometry) -> GatherKernel | None:
        """What resamples it, if anything must."""
        if not self.resampling or (onto.coincides(self.band.grid) and not self.relief):
            return None
        return self.resampling.between(self.band.grid, onto)

    @cached_property
    def counts(self) -> Read:
        """What goes to the device for a read that has a `sun`."""
        assert isinstance(self.band.raster, Sunlit)
        counts = replace(self.band.raster.counts, grid=self.band.grid)
        return replace(self, band=counts, sun=None)

    @property
    def auxiliary_reads(self) -> list[Read]:
        """The other inputs that reading it takes. Its `sun` is part of its own band."""
        return [
            *([self.qa_mask.read] if self.qa_mask else ()),
            *([self.relief.dem] if self.relief else ()),
        ]


@dataclass(frozen=True, eq=False)
class QaMask:
    """A band of flags. Without `rules`, its words are bits of `quality` already."""

    read: Read
    rules: tuple[Rule, ...] | None

    def flags(self, word: float) -> int:
        if word != word or word in self.read.band.stored_nodata:
            return BIT["fill"]
        if self.rules is None:
            return int(word)
        return sum({BIT[rule.flag] for rule in self.rules if rule.holds(int(word))})


@dataclass(frozen=True, eq=False)
class ReliefDisplacement:
    """Ground at height h is (h - base)(a + b column + c row) cells further along the scene's rows,
    and (h - base) d cells further down, with `terms` a to d: at most `reach` cells."""

    dem: Read
    base: float
    terms: tuple[float, float, float, float]
    reach: int


@dataclass(frozen=True)
class FlagTest:
    """1 where the QA band or an earlier phase has raised `flag`, else 0."""

    flag: str


@dataclass(frozen=True)
class Position:
    """The pixel's number along an axis of the product."""

    axis: Literal["row", "column"]


@dataclass(frozen=True, eq=False)
class Call:
    kernel: Kernel
    signature: Signature
    arguments: Mapping[str, tuple[Node, ...]]  # one node each, unless the argument is `many`
    bands: int = 0  # the length of its `many` arrays
    halo: Margin = NO_MARGIN
    halo_varies: bool = False  # whether the halo changes from scene to scene
    bins: int = 1

    def taken_as(self, *ctypes: str) -> list[Node]:
        """The arguments that the C function takes in one of these types."""
        types = self.signature.arguments
        return [
            n for name, each in self.arguments.items() if types.get(name) in ctypes for n in each
        ]

    @property
    def taken_by_value(self) -> list[Node]:
        return self.taken_as("float", "float*", "int", "int*")

    def parameters(self, statistics: Statistics) -> dict[str, Any]:
        """The parameters whose values are known, as an author's Python functions get them."""
        known = {}
        for parameter in self.kernel.parameters:
            values: list[Any] = [
                node.value if isinstance(node, Constant) else statistics[node]
                for node in self.arguments[parameter.name]
                if isinstance(node, Constant) or (isinstance(node, Result) and node in statistics)
            ]
            if values:
                values = list(map(getattr(parameter, "type", list), values))
                known[parameter.name] = values if getattr(parameter, "many", False) else values[0]
        return known

    @property
    def totals(self) -> list[Total]:
        """Of a reduce kernel, with `many` ones once for each band."""
        declared = self.kernel.totals if isinstance(self.kernel, ReduceKernel) else ()
        return [total for total in declared for _ in range(self.bands if total.many else 1)]

    @property
    def reduces(self) -> bool:
        return isinstance(self.kernel, ReduceKernel)


@dataclass(frozen=True)
class Result:
    call: Call
    output: Output = field(hash=False)  # whose classes may be a list
    index: int = 0

    @property
    def is_statistic(self) -> bool:
        return self.call.reduces


Node = Constant | Read | FlagTest | Position | Result
Statistics = dict[Result, Any]  # a number each, or an array for a table


@dataclass(frozen=True)
class Graph:
    grid: Geometry
    outputs: Mapping[str, tuple[Node, Output]]
    stored: tuple[str, ...]  # the outputs that were asked for, `quality` among them or not
    qa: QaMask | None
    computed_flags: Mapping[
        str, Node
    ]  # flags that values raise where they are positive, in place of QA
    flags: tuple[str, ...]  # by bit
    mask: int
    statistics: Mapping[str, Result]
    record: Mapping[str, Any]  # the resolved recipe, for the product's attributes
    warnings: tuple[str, ...]

    @property
    def reads(self) -> list[Read]:
        roots = [*(node for node, _ in self.outputs.values()), *self.computed_flags.values()]
        nodes = [self.qa and self.qa.read, *walk(roots, every_argument)]
        found = (
            each
            for node in nodes
            if isinstance(node, Read)
            for each in (node, *node.auxiliary_reads)
        )
        return list(dict.fromkeys(found))


def number_of(node: Node) -> float | None:
    return node.value if isinstance(node, Constant) and isinstance(node.value, float) else None


def every_argument(call: Call) -> Iterable[Node]:
    return [node for nodes in call.arguments.values() for node in nodes]


def within_launch(call: Call) -> Iterable[Node]:
    return () if call.reduces else call.taken_by_value


def walk(roots: Iterable[Node], follow: Callable[[Call], Iterable[Node]]) -> list[Node]:
    """The nodes that `roots` depend on, themselves included, each after its dependencies."""
    seen: dict[Node, None] = {}
    _visit(roots, follow, seen)
    return list(seen)


def _visit(
    nodes: Iterable[Node], follow: Callable[[Call], Iterable[Node]], seen: dict[Node, None]
) -> None:
    """Not a closure: one that calls itself is a cycle, which would keep the scene in memory."""
    for node in nodes:
        if node not in seen:
            _visit(follow(node.call) if isinstance(node, Result) else (), follow, seen)
            seen[node] = None


def calls(nodes: Iterable[Node]) -> Iterator[Call]:
    return iter(dict.fromkeys(node.call for node in nodes if isinstance(node, Result)))
