"""The text of one generated `__kernel`, as it is being written.

It works on a run of pixels, with a short loop for each level of steps. On a GPU a run is one
pixel, the loops vanish, and every value is a register. On a CPU short loops keep the vector
units busy, where one long one would wait on its own results.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from tilestream.kernels.declarations import Span
from tilestream.model.grid import NO_MARGIN, Margin
from tilestream.model.scene import Band
from tilestream.plan.codegen.constants import Constants
from tilestream.plan.graph import Result
from tilestream.plan.schedule.launches import DeviceArray

_C_TYPES = {"b": "char", "B": "uchar", "h": "short", "H": "ushort", "i": "int", "I": "uint"}
_C_TYPES[np.dtype("i8").char] = "long"


@dataclass(frozen=True)
class EntryPoint:
    """A `__kernel`. It takes the constants and a region, then a buffer and a window per plane."""

    name: str
    source: str
    planes: Sequence[DeviceArray]
    margin: Margin


def c_type(plane: DeviceArray) -> str:
    return _C_TYPES.get(plane.dtype.char, "float")


def c_float(value: float) -> str:
    return f"{float(value)!r}f"


class Function:
    """Methods that declare something return the expression that names it."""

    def __init__(self, words: Constants) -> None:
        self.words = words
        self._setup: list[str] = []
        self._arrays: list[str] = []
        self._body: list[str] = []
        self._stores: list[str] = []  # to follow the loop that is open
        self._planes: dict[DeviceArray, str] = {}
        self._starts: dict[DeviceArray, str] = {}
        self._written: set[DeviceArray] = set()
        self._names = self._depth = 0

    def fresh(self, label: str) -> str:
        self._names += 1
        return f"{re.sub(r'[^a-z0-9_]|^[0-9_]+', '', label)}_{self._names}"

    def line(self, text: str) -> None:
        self._body.append("    " * self._depth + text)

    @contextmanager
    def block(self, head: str = "TS_EACH_PIXEL") -> Iterator[None]:
        self.line(f"{head} {{")
        self._depth += 1
        yield
        self._depth -= 1
        self.line("}")
        while self._stores:
            self.line(self._stores.pop(0))

    def local(self, label: str, expression: str, ctype: str = "float") -> str:
        """A value for the rest of this loop."""
        name = self.fresh(label)
        self.line(f"{ctype} {name} = {expression};")
        return name

    def kept(self, label: str, expression: str, ctype: str = "float") -> str:
        """A value per pixel, for later loops."""
        name = self.per_pixel(label, ctype)
        self.line(f"{name}[i] = {expression};")
        return f"{name}[i]"

    def per_pixel(self, label: str, ctype: str = "float") -> str:
        """The name of an array with an element for each pixel of the run, not yet set."""
        name = self.fresh(label)
        self._arrays.append(f"{ctype} {name}[TS_RUN];")
        return name

    def array(self, label: str, ctype: str, values: Sequence[str]) -> str:
        name = self.fresh(label)
        self.line(f"{ctype} {name}[] = {{{', '.join(values)}}};")
        return name

    def uniform(self, label: str, expression: str, ctype: str) -> str:
        """A value for the whole row."""
        name = self.fresh(label)
        self._setup.append(f"const {ctype} {name} = {expression};")
        return name

    def real(self, label: str, value: float | Result) -> str:
        return self.uniform(label, f"as_float(words[{self.words.floats(value)}])", "float")

    def whole(self, label: str, value: int, ctype: str = "int") -> str:
        return self.uniform(label, f"words[{self.words.integer(value)}]", ctype)

    def calibration(self, band: Band, valid: Span | None) -> str:
        at, tests = self.words.calibration(band, valid)
        return self.uniform("by", f"ts_calibration_at(words + {at}, {tests})", "ts_calibration")

    def plane(self, plane: DeviceArray, written: bool = False) -> str:
        """The plane's buffer; with `_at`, the window that it covers."""
        self._written |= {plane} if written else set()
        if plane not in self._planes:
            self._planes[plane] = self.fresh(plane.name)
        return self._planes[plane]

    def element(self, plane: DeviceArray) -> str:
        name = self.plane(plane)
        if plane not in self._starts:
            self._starts[plane] = self.uniform(
                "start", f"ts_row_start({name}_at, region, y)", "int"
            )
        return f"{name}[{self._starts[plane]} + x + i]"

    def store(self, plane: DeviceArray, expression: str, place: str = "", ctype: str = "") -> None:
        """In the pixel's element of the plane, unless another `place` in it is given."""
        self._written.add(plane)
        value = self.kept("stored", expression, ctype or c_type(plane))
        self._stores.append(f"TS_EACH_STORED {place or self.element(plane)} = {value};")

    def entry(self, name: str, margin: Margin = NO_MARGIN) -> EntryPoint:
        arguments = ["__global const int *restrict words, const int4 region"] + [
            f"__global {'' if plane in self._written else 'const '}{c_type(plane)} "
            f"*restrict {label}, const int4 {label}_at"
            for plane, label in self._planes.items()
        ]
        declared = ",\n        ".join(arguments)
        passed = "".join(f", {label}, {label}_at" for label in self._planes.values())
        lines = [
            f"TS_ROW {name}_row(const int y, {declared.replace('*restrict', '*TS_APART')}) {{",
            *(f"    {line}" for line in (*self._setup, *self._arrays)),
            "    TS_EACH_RUN(region.s3) {",
            *(f"        {line}" for line in self._body),
            "    }",
            "}",
            f"__kernel void {name}({declared}) {{",
            f"    TS_EACH_ROW(region.s2) {name}_row(y, words, region{passed});",
            "}",
        ]
        return EntryPoint(name, "\n".join(lines), tuple(self._planes), margin)
