"""How a kernel is declared. Built-in kernels and plugins use the same classes."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from typing import Any, ClassVar, Literal

from tilestream.model.errors import InputError
from tilestream.model.recipe import NAME

Span = tuple[float, float]
PACKED_STEPS = 65532  # int16, less the fill value and room for rounding
MAX_BINS = 1 << 20
SELF_CONTAINED = "// Only built-in kernels, which need no function that math.cl lacks."


@dataclass(frozen=True)
class Input:
    """A value per pixel, NaN where there is none. `typical` bounds the values that checks use.

    A `whole` one holds codes. An `optional` one may be NaN without the results being so.
    """

    name: str
    _: KW_ONLY
    units: str | None = None
    typical: Span = (0.0, 1.0)
    whole: bool = False
    optional: bool = False
    many: bool = False


@dataclass(frozen=True)
class Parameter:
    """One number for the whole scene. A `static` one is compiled in, so loops over it unroll."""

    name: str
    default: float | None = None
    _: KW_ONLY
    type: type[float] | type[int] = float
    units: str | None = None
    range: Span | None = None
    description: str = ""
    static: bool = False
    many: bool = False


@dataclass(frozen=True)
class Table:
    """A list of numbers for the whole scene. `load` makes it from a user's word or file name."""

    name: str
    default: Sequence[float] | str | None = None
    _: KW_ONLY
    load: Callable[[str], Sequence[float]] | None = None


@dataclass(frozen=True)
class Output:
    """A result. Outside `range` it is no-data; within it, it packs in 16 bits of `step` each.

    With `classes`, its values are 1, 2, ... for those names. A reduce kernel's may be a `table`,
    with a value for each bin.
    """

    name: str
    _: KW_ONLY
    units: str | None = "1"
    range: Span | None = None
    step: float | None = None
    description: str = ""
    standard_name: str | None = None
    classes: Sequence[str] = ()
    many: bool = False
    table: bool = False

    def __post_init__(self) -> None:
        low, high = self.range or (0.0, 1.0)
        if not (low < high and math.isfinite(high - low)):
            raise InputError(f"output {self.name}: range must be finite, as (lowest, highest)")
        if self.step is not None and not (self.range and high - low <= self.step * PACKED_STEPS):
            raise InputError(f"output {self.name}: needs a range of at most {PACKED_STEPS} steps")
        if any(name.split() != [name] for name in self.classes):  # CF lists them between blanks
            raise InputError(f"output {self.name}: name each class in one word, like bare_soil")


@dataclass(frozen=True)
class Flag:
    """A bit of `quality` that the kernel may raise."""

    name: str


@dataclass(frozen=True)
class Total:
    """A term that is combined over the scene.

    For a sum, each term is rounded to `bound` / 2**30; for the sum of their `squares`, to
    `bound` / 2**16. Without a bound, both are exact and slower.
    """

    name: str
    combine: Literal["sum", "squares", "min", "max"] = "sum"
    _: KW_ONLY
    bound: float | None = 1.0
    many: bool = False

    def __post_init__(self) -> None:
        if self.combine not in ("sum", "squares", "min", "max"):
            raise InputError(f"total {self.name}: combine must be sum, squares, min or max")
        if self.bound is not None and not 1e-20 < self.bound < 1e30:
            raise InputError(f"total {self.name}: needs a positive bound, or None")

    @property
    def unit(self) -> float:
        """What a term is rounded to: a power of two, so scaling is exact."""
        bits = 16 if self.combine == "squares" else 30
        return 2.0 ** (math.ceil(math.log2(self.bound or 1)) - bits)


@dataclass(frozen=True)
class State:
    """A number per pixel that a stack kernel carries from one observation to the next."""

    name: str
    _: KW_ONLY
    many: bool = False


@dataclass(frozen=True, kw_only=True, eq=False)
class Kernel:
    """An OpenCL C function called `name` in the file `source`. Use one of the five subclasses.

    `prepare(parameters)` runs on the host, in float64, and returns values that the function gets
    in place of some of them. The function need not take the parameters that only the host uses.
    """

    kind: ClassVar[str]

    name: str
    version: int
    source: Path
    inputs: Sequence[Input]
    outputs: Sequence[Output]
    parameters: Sequence[Parameter | Table] = ()
    flags: Sequence[Flag] = ()
    description: str = ""
    citation: str = ""
    coefficients: Path | None = None
    prepare: Callable[[Mapping[str, Any]], Mapping[str, Any]] | None = None
    reference: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if type(self) is Kernel:
            raise InputError(f"kernel {self.name}: use PixelKernel or another kind, not Kernel")
        groups: dict[str, tuple[type, ...]] = {
            "inputs": (Input,),
            "outputs": (Output,),
            "parameters": (Parameter, Table),
            "flags": (Flag,),
            **({"state": (State,)} if isinstance(self, StackKernel) else {}),
        }
        names = []
        for group, types in groups.items():
            if not all(isinstance(item, types) for item in getattr(self, group)):
                raise InputError(f"kernel {self.name}: {group} must be {types[0].__name__} objects")
            names += [item.name for item in getattr(self, group)]
        for name in (self.name, *names):
            if not re.fullmatch(NAME, name):
                raise InputError(f"kernel {self.name}: {name!r} is not a lower-case identifier")
            if names.count(name) > 1:
                raise InputError(f"kernel {self.name}: {name!r} is declared twice")
        if not (self.inputs and self.outputs):
            raise InputError(f"kernel {self.name}: needs an input and an output")
        if self.kind != "reduce" and any(output.table for output in self.outputs):
            raise InputError(f"kernel {self.name}: only a reduce kernel can give a table")


@dataclass(frozen=True, kw_only=True, eq=False)
class PixelKernel(Kernel):
    """Values of one pixel in, values of that pixel out."""

    kind = "pixel"


@dataclass(frozen=True, kw_only=True, eq=False)
class Generated(PixelKernel):
    """One that tilestream writes. Its `source` is only a name for `code`."""

    code: str


@dataclass(frozen=True, kw_only=True, eq=False)
class WindowKernel(Kernel):
    """Reads neighbours up to `halo` pixels away: a number, or a function of the parameters.

    The function may give a number for each side: up, down, left and right.
    """

    kind = "window"

    halo: int | Callable[[Mapping[str, Any]], int | Sequence[int]]


@dataclass(frozen=True, kw_only=True, eq=False)
class GatherKernel(Kernel):
    """Reads rasters on other grids, up to `reach` cells beyond those that the pixel covers."""

    kind = "gather"

    reach: int = 0


@dataclass(frozen=True, kw_only=True, eq=False)
class ReduceKernel(Kernel):
    """Gives terms per pixel; `finish(totals, parameters)` turns their totals into the outputs.

    `totals` has an array of `bins` values for each term, and `count`; for `many` terms, a row for
    each band. An `unmasked` kernel sees every pixel of the scene, clouds too.
    """

    kind = "reduce"

    totals: Sequence[Total] = ()
    bins: int | Callable[[Mapping[str, Any]], int] = 1
    unmasked: bool = False
    finish: Callable[[Mapping[str, Any], Mapping[str, Any]], Mapping[str, Any]]

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (callable(self.bins) or 1 <= self.bins <= MAX_BINS):
            raise InputError(f"kernel {self.name}: bins must be from 1 to {MAX_BINS}")
        if self.flags or any(output.many and output.table for output in self.outputs):
            raise InputError(f"kernel {self.name}: a reduce kernel has no flags, nor many tables")
        if {"count", "bin"} & {total.name for total in self.totals}:
            raise InputError(f"kernel {self.name}: a total cannot be called count or bin")


@dataclass(frozen=True, kw_only=True, eq=False)
class StackKernel(Kernel):
    """Runs along time, on the input `value`: once on its sorted `series`, or as a `float` for each
    clear observation in turn, updating its outputs and `state`.

    An output without units has those of the value. The `bounded` ones lie between the least and
    the greatest value, and are stored as the values are.
    """

    kind = "stack"

    state: Sequence[State] = ()
    bounded: Sequence[str] = ()

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.inputs[0].name != "value":
            raise InputError(f"kernel {self.name}: the first input of a stack kernel is `value`")
        many = any(i.many for i in self.inputs) or any(o.many for o in self.outputs)
        if self.flags or self.prepare or many:
            raise InputError(f"kernel {self.name}: a stack kernel has no flags, prepare or bands")
        if stray := set(self.bounded) - {output.name for output in self.outputs}:
            raise InputError(f"kernel {self.name}: {stray.pop()} is bounded, but not an output")
