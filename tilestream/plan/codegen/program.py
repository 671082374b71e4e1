"""Joins the headers, the authors' files and the generated kernels into one OpenCL program."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

import tilestream.kernels
from tilestream.kernels.declarations import SELF_CONTAINED, Kernel
from tilestream.kernels.signature import read_signature
from tilestream.model.layer import Layer
from tilestream.model.quality import BIT
from tilestream.plan.codegen import class_areas
from tilestream.plan.codegen.builder import EntryPoint
from tilestream.plan.codegen.constants import Constants
from tilestream.plan.codegen.fuse import fuse
from tilestream.plan.graph import Graph, calls
from tilestream.plan.schedule.launches import Phase

_KERNELS = Path(tilestream.kernels.__file__).parent
_HEADERS = [
    Path(__file__).with_name("math.cl"),
    Path(__file__).with_name("access.cl"),
    _KERNELS / "generic/overlaps.cl",
]


@dataclass(frozen=True)
class Code:
    """The generated part of one phase."""

    entries: Sequence[EntryPoint]
    constants: Constants


@dataclass(frozen=True)
class Program:
    source: str
    phases: dict[Phase, Code]


@lru_cache(maxsize=1024)
def _origin(path: Path | str, line: int = 1) -> str:
    """A directive that makes the compiler report what follows under the author's file and line.

    A built-in file is named from the package down. The text of a program, and so its place in the
    cache, then does not depend on where tilestream is installed.
    """
    if _is_built_in(path):
        path = Path(path).relative_to(_KERNELS.parents[1])
    plain = "".join(c if c.isprintable() and c not in '"?' else "_" for c in Path(path).as_posix())
    return f'#line {line} "{plain.replace(chr(92), "/")}"'


@cache
def _header(path: Path) -> str:
    return f"{_origin(path.name)}\n{path.read_text('utf-8')}"


def _authors(kernels: Iterable[Kernel]) -> list[str]:
    """Each function is declared inline first: a call that stays a call is not vectorised."""
    parts = []
    files = {}
    for kernel in dict.fromkeys(kernels):
        signature = read_signature(kernel)
        parts += [_origin(kernel.source, signature.line), f"INLINE {signature.prototype};"]
        if _is_built_in(kernel.source):
            files[Path(kernel.source)] = _all_inline(signature.text)
        else:
            files[Path(kernel.source).resolve()] = signature.text
    for path, text in files.items():
        parts += [_origin(path), text]
    return parts


@lru_cache(maxsize=1024)
def _is_built_in(source: Path | str) -> bool:
    return Path(source).parent.parent == _KERNELS


@lru_cache(maxsize=256)
def _all_inline(text: str) -> str:
    """A file's kernels that a program does not call then cost no time to compile."""
    return re.sub(r"(?m)^(?=(float|void) \w+\()", "INLINE ", text)


def write_program(graph: Graph, phases: Sequence[Phase], layers: Sequence[Layer]) -> Program:
    kernels: list[Kernel] = []
    generated: list[str] = []
    codes = {}
    for number, phase in enumerate(phases):
        kernels += filter(None, (feed.read.kernel(graph.grid) for feed in phase.feeds.values()))
        kernels += [c.kernel for launch in phase.launches for c in calls(launch.nodes)]
        kernels += [reduction.kernel for reduction in phase.reductions]
        words = Constants()
        entries = [
            fuse(f"ts_phase{number}_launch{n}", graph, phase, launch, layers, words)
            for n, launch in enumerate(phase.launches)
        ]
        generated += [entry.source for entry in entries]
        codes[phase] = Code(entries, words)

    frames = ["reductions.cl"] if any(phase.reductions for phase in phases) else []
    launches = (launch for phase in phases for launch in phase.launches)
    if any(class_areas.map_of(call) for launch in launches for call in calls(launch.nodes)):
        frames += class_areas.FRAMES
    return Program(joined(kernels, generated, frames), codes)


def joined(kernels: Iterable[Kernel], generated: Iterable[str], frames: Iterable[str] = ()) -> str:
    kernels = list(kernels)
    parts = [SELF_CONTAINED] if all(_is_built_in(kernel.source) for kernel in kernels) else []
    parts += [f"#define TS_{flag.upper()} {bit}u" for flag, bit in BIT.items()]
    parts += map(_header, (*_HEADERS, *map(Path(__file__).with_name, ("frame.cl", *frames))))
    parts += [*_authors(kernels), _origin("generated"), "\n\n".join(generated), ""]
    return "\n".join(parts)
