"""This module joins the headers, the science kernels and the generated code into one program.

The text of a program has these parts:

    #define TS_FILL 1u                          // the bits of `quality`
    #line 1 "math.cl"                           // the headers
    ...
    #line 3 "tilestream/kernels/surface/vegetation.cl"
    INLINE float ndvi(float red, float nir);    // a prototype for each kernel that is used
    #line 1 "tilestream/kernels/surface/vegetation.cl"
    ...                                         // the files of those kernels
    #line 1 "generated"
    ...                                         // a `__kernel` for each launch

The `#line` directives make the compiler report an error under its author's own file and line.
"""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from pathlib import Path

import tilestream.kernels
from tilestream.kernels.declarations import BUILT_IN_ONLY_MARKER, Kernel
from tilestream.kernels.signature import read_signature
from tilestream.model.layer import Layer
from tilestream.model.quality import BIT
from tilestream.plan.codegen import class_areas
from tilestream.plan.codegen.builder import EntryPoint
from tilestream.plan.codegen.constants import ConstantBuffer
from tilestream.plan.codegen.fuse import write_launch
from tilestream.plan.graph import Call, Graph, calls_in
from tilestream.plan.schedule.launches import Pass

_HEADER_FOLDER = Path(__file__).parent
_KERNEL_FOLDER = Path(tilestream.kernels.__file__).parent
_COMMON_HEADERS = [
    _HEADER_FOLDER / "math.cl",
    _HEADER_FOLDER / "access.cl",
    _KERNEL_FOLDER / "generic/overlaps.cl",
    _HEADER_FOLDER / "frame.cl",
]
# The start of a line that begins a kernel's function, such as "float ndvi(".
_FUNCTION_START = re.compile(r"^(?=(float|void) \w+\()", re.MULTILINE)


@dataclass(frozen=True)
class PassCode:
    """The generated code of one pass."""

    entries: Sequence[EntryPoint]  # one for each launch, in the order to run them
    constants: ConstantBuffer


@dataclass(frozen=True)
class Program:
    """The OpenCL program of one plan."""

    source: str
    passes: dict[Pass, PassCode]  # the passes, in the order to run them


def write_program(graph: Graph, passes: Sequence[Pass], layers: Sequence[Layer]) -> Program:
    """Write the program that runs these passes, the last of which stores `layers`."""
    codes = {}
    kernels: list[Kernel] = []
    generated = []
    for pass_number, scene_pass in enumerate(passes):
        constants = ConstantBuffer()
        entries = []
        for launch_number, launch in enumerate(scene_pass.launches):
            name = f"ts_phase{pass_number}_launch{launch_number}"
            entry = write_launch(name, graph, scene_pass, launch, layers, constants)
            entries.append(entry)
            generated.append(entry.source)
        codes[scene_pass] = PassCode(entries, constants)
        kernels += _kernels_of(graph, scene_pass)
    return Program(assemble_source(kernels, generated, _extra_headers(passes)), codes)


def _calls_of(scene_pass: Pass) -> list[Call]:
    """Return the calls whose results the launches of a pass evaluate."""
    return [call for launch in scene_pass.launches for call in calls_in(launch.nodes)]


def _kernels_of(graph: Graph, scene_pass: Pass) -> list[Kernel]:
    """Return the kernels that a pass uses to resample, to compute and to reduce."""
    kernels: list[Kernel] = []
    for tile_input in scene_pass.tile_inputs.values():
        resampler = tile_input.read.resampler(graph.grid)
        if resampler:
            kernels.append(resampler)
    kernels += [call.kernel for call in _calls_of(scene_pass)]
    kernels += [reduction.kernel for reduction in scene_pass.reductions]
    return kernels


def _extra_headers(passes: Sequence[Pass]) -> list[str]:
    """Return the names of the headers that these passes need beyond the common ones."""
    headers = []
    if any(scene_pass.reductions for scene_pass in passes):
        headers.append("reductions.cl")
    calls = [call for scene_pass in passes for call in _calls_of(scene_pass)]
    if any(class_areas.land_cover_of(call) for call in calls):
        headers += class_areas.HEADERS
    return headers


def assemble_source(
    kernels: Iterable[Kernel], generated: Iterable[str], extra_headers: Iterable[str] = ()
) -> str:
    """Return the whole text of a program.

    `kernels` are those that the `generated` functions call, and may repeat. `extra_headers` names
    the `.cl` files of this folder that they need beyond the common ones.
    """
    kernels = list(dict.fromkeys(kernels))
    parts = []
    if all(_is_built_in(kernel.source) for kernel in kernels):
        parts.append(BUILT_IN_ONLY_MARKER)  # which allows a quicker build; see device/programs.py
    for flag, bit in BIT.items():
        parts.append(f"#define TS_{flag.upper()} {bit}u")
    parts += [_header(path) for path in _COMMON_HEADERS]
    parts += [_header(_HEADER_FOLDER / name) for name in extra_headers]
    parts += _kernel_sources(kernels)
    parts.append(_line_directive("generated"))
    parts.append("\n\n".join(generated))
    return "\n".join(parts) + "\n"


def _kernel_sources(kernels: Sequence[Kernel]) -> list[str]:
    """Return a prototype for each kernel, and then the text of each of their files once.

    The prototypes declare the functions inline, since a loop with a real call is not vectorised.
    """
    parts = []
    files = {}
    for kernel in kernels:
        signature = read_signature(kernel)
        parts.append(_line_directive(kernel.source, signature.line))
        parts.append(f"INLINE {signature.prototype};")
        if _is_built_in(kernel.source):
            files[Path(kernel.source)] = _all_inline(signature.text)
        else:
            files[Path(kernel.source).resolve()] = signature.text
    for path, text in files.items():
        parts += [_line_directive(path), text]
    return parts


@cache
def _header(path: Path) -> str:
    """Return the text of a header, after the directive that names it."""
    return f"{_line_directive(path.name)}\n{path.read_text('utf-8')}"


@lru_cache(maxsize=1024)
def _line_directive(path: Path | str, line: int = 1) -> str:
    """Return the directive that makes the compiler report what follows under this file and line.

    A built-in file is named from the package down. The text of a program, and so its place in the
    cache, then does not depend on where tilestream is installed.
    """
    if _is_built_in(path):
        path = Path(path).relative_to(_KERNEL_FOLDER.parents[1])
    # The name becomes a C string, which a quote, a backslash or a trigraph such as ??/ would break.
    name = Path(path).as_posix().replace("\\", "/")
    name = "".join(char if char.isprintable() and char not in '"?' else "_" for char in name)
    return f'#line {line} "{name}"'


@lru_cache(maxsize=1024)
def _is_built_in(source: Path | str) -> bool:
    """Return whether a kernel's file is one of tilestream's own."""
    return Path(source).parent.parent == _KERNEL_FOLDER


@lru_cache(maxsize=256)
def _all_inline(text: str) -> str:
    """Declare every kernel of a file inline, so that unused ones cost no time to compile."""
    return _FUNCTION_START.sub("INLINE ", text)
