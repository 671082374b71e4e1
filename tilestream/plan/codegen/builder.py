"""This module builds the text of one generated `__kernel`, statement by statement.

Every generated kernel has the same frame, whose macros are defined in frame.cl:

    TS_ROW name_row(const int y, words, region, red, red_at, ndvi, ndvi_at) {
        const float constant = as_float(words[1]);  // uniforms: the same for the whole row
        float value[TS_RUN];                        // values that one loop leaves for the next
        TS_EACH_RUN(region.s3) {
            TS_EACH_PIXEL { value[i] = ...; }
            TS_EACH_PIXEL { stored[i] = ...; }
            TS_EACH_STORED ndvi[start + x + i] = stored[i];
        }
    }
    __kernel void name(words, region, red, red_at, ndvi, ndvi_at) {
        TS_EACH_ROW(region.s2) name_row(y, words, region, red, red_at, ndvi, ndvi_at);
    }

`words` is the constant buffer, and `region` is the window to compute. Each device array comes with
the window that it covers, as `red_at`.

The kernel works on a *run* of neighbouring pixels: `i` counts through the run that starts at column
`x` of row `y` of the region. On a CPU, a series of short loops over a run keeps the vector units
busy, where one long loop would wait on its own results. On a GPU a run is one pixel, so the loops
vanish and every value is a register.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from tilestream.kernels.declarations import Span
from tilestream.model.grid import NO_MARGIN, Margin
from tilestream.model.scene import Band
from tilestream.plan.codegen.constants import ConstantBuffer
from tilestream.plan.graph import Result
from tilestream.plan.schedule.launches import DeviceArray

# The integer types of OpenCL C, by NumPy's character codes.
_C_TYPES = {
    "b": "char",
    "B": "uchar",
    "h": "short",
    "H": "ushort",
    "i": "int",
    "I": "uint",
    np.dtype("i8").char: "long",
}
# What a label loses to become a C name: all but a-z, 0-9 and _, and leading digits and underscores.
_NOT_IN_NAMES = re.compile(r"[^a-z0-9_]|^[0-9_]+")
_INDENT = "    "


@dataclass(frozen=True)
class EntryPoint:
    """A generated `__kernel`.

    Its arguments are the constant buffer and the region to compute, and then a buffer and a window
    for each of its device arrays.
    """

    name: str
    source: str
    arrays: Sequence[DeviceArray]  # in the order of the arguments
    margin: Margin  # how far its region reaches beyond the tile


def c_type(dtype: np.dtype[Any]) -> str:
    """Return the OpenCL C type that holds values of a NumPy type."""
    return _C_TYPES.get(dtype.char, "float")


def c_float(value: float) -> str:
    """Return a number as a C literal of single precision, such as `0.5f`."""
    return f"{float(value)!r}f"


class KernelBuilder:
    """The text of one kernel, while it is being written.

    A method that declares something takes a `label` to name it after, and returns the C expression
    by which to refer to it.
    """

    def __init__(self, constants: ConstantBuffer) -> None:
        self.constants = constants
        self._uniforms: list[str] = []
        self._pixel_arrays: list[str] = []
        self._body: list[str] = []
        self._pending_stores: list[str] = []  # to follow the block that is open
        self._buffer_names: dict[DeviceArray, str] = {}
        self._row_starts: dict[DeviceArray, str] = {}
        self._written: set[DeviceArray] = set()
        self._name_count = 0
        self._depth = 0  # of the blocks that are open

    def new_name(self, label: str) -> str:
        """Return a C name that nothing else in the kernel has, such as `red_12`."""
        self._name_count += 1
        return f"{_NOT_IN_NAMES.sub('', label)}_{self._name_count}"

    def line(self, text: str) -> None:
        """Add a line to the block that is open."""
        self._body.append(_INDENT * self._depth + text)

    @contextmanager
    def block(self, head: str) -> Iterator[None]:
        """Put the lines that are added meanwhile into a block: `head { ... }`."""
        self.line(f"{head} {{")
        self._depth += 1
        yield
        self._depth -= 1
        self.line("}")
        while self._pending_stores:
            self.line(self._pending_stores.pop(0))

    @contextmanager
    def pixel_loop(self) -> Iterator[None]:
        """Put the lines that are added meanwhile into a loop over the pixels `i` of the run."""
        with self.block("TS_EACH_PIXEL"):
            yield

    def local(self, label: str, expression: str, ctype: str = "float") -> str:
        """Declare a variable for the rest of the block that is open."""
        name = self.new_name(label)
        self.line(f"{ctype} {name} = {expression};")
        return name

    def local_array(self, label: str, ctype: str, values: Sequence[str]) -> str:
        """Declare an array of these values for the rest of the block that is open."""
        name = self.new_name(label)
        self.line(f"{ctype} {name}[] = {{{', '.join(values)}}};")
        return name

    def pixel_array(self, label: str, ctype: str = "float") -> str:
        """Declare an array with an element for each pixel of the run, and leave it unset."""
        name = self.new_name(label)
        self._pixel_arrays.append(f"{ctype} {name}[TS_RUN];")
        return name

    def per_pixel(self, label: str, expression: str, ctype: str = "float") -> str:
        """Keep a value of the pixel for later loops, and return it as `name[i]`."""
        name = self.pixel_array(label, ctype)
        self.line(f"{name}[i] = {expression};")
        return f"{name}[i]"

    def uniform(self, label: str, expression: str, ctype: str) -> str:
        """Declare a value that is the same for the whole row, ahead of all loops."""
        name = self.new_name(label)
        self._uniforms.append(f"const {ctype} {name} = {expression};")
        return name

    def float_constant(self, label: str, value: float | Result) -> str:
        """Pass a number or a statistic to the kernel through the constant buffer."""
        position = self.constants.add_floats(value)
        return self.uniform(label, f"as_float(words[{position}])", "float")

    def int_constant(self, label: str, value: int, ctype: str = "int") -> str:
        """Pass an integer to the kernel through the constant buffer."""
        position = self.constants.add_integer(value)
        return self.uniform(label, f"words[{position}]", ctype)

    def calibration(self, band: Band, valid: Span | None) -> str:
        """Pass the `ts_calibration` that unpacks a band, and rejects values outside `valid`."""
        position, tests = self.constants.add_calibration(band, valid)
        expression = f"ts_calibration_at(words + {position}, {tests})"
        return self.uniform("by", expression, "ts_calibration")

    def tie_point_shift(self, spacing: int) -> str:
        """Pass the spacing of tie points, which is a power of two, as its exponent."""
        return self.int_constant("shift", spacing.bit_length() - 1)

    def buffer(self, array: DeviceArray, written: bool = False) -> str:
        """Make a device array an argument of the kernel, and return the name of its buffer.

        That name with `_at` added is the window that the array covers. The buffer is `const` unless
        some use of it is `written`.
        """
        if written:
            self._written.add(array)
        if array not in self._buffer_names:
            self._buffer_names[array] = self.new_name(array.name)
        return self._buffer_names[array]

    def element(self, array: DeviceArray) -> str:
        """Return the pixel's element of a device array, such as `red[start + x + i]`."""
        name = self.buffer(array)
        if array not in self._row_starts:
            row_start = f"ts_row_start({name}_at, region, y)"
            self._row_starts[array] = self.uniform("start", row_start, "int")
        return f"{name}[{self._row_starts[array]} + x + i]"

    def store(self, array: DeviceArray, expression: str, target: str = "", ctype: str = "") -> None:
        """Store a value in the pixel's element of a device array.

        The value is computed in the loop that is open, for the whole run. A loop after that one
        stores it, only for the pixels that are within the region. `target` and `ctype` give another
        element of the array and another type, as a bundle needs.
        """
        self._written.add(array)
        value = self.per_pixel("stored", expression, ctype or c_type(array.dtype))
        target = target or self.element(array)
        self._pending_stores.append(f"TS_EACH_STORED {target} = {value};")

    def entry_point(self, name: str, margin: Margin = NO_MARGIN) -> EntryPoint:
        """Put the frame around all that has been written, and return the finished kernel."""
        parameters = ["__global const int *restrict words, const int4 region"]
        arguments = ["y", "words", "region"]
        for array, buffer in self._buffer_names.items():
            ctype = c_type(array.dtype)
            if array not in self._written:
                ctype = f"const {ctype}"
            parameters.append(f"__global {ctype} *restrict {buffer}, const int4 {buffer}_at")
            arguments += [buffer, f"{buffer}_at"]
        kernel_parameters = ",\n        ".join(parameters)
        row_parameters = kernel_parameters.replace("*restrict", "*TS_APART")

        lines = [f"TS_ROW {name}_row(const int y, {row_parameters}) {{"]
        lines += [f"    {line}" for line in self._uniforms + self._pixel_arrays]
        lines.append("    TS_EACH_RUN(region.s3) {")
        lines += [f"        {line}" for line in self._body]
        lines += [
            "    }",
            "}",
            f"__kernel void {name}({kernel_parameters}) {{",
            f"    TS_EACH_ROW(region.s2) {name}_row({', '.join(arguments)});",
            "}",
        ]
        return EntryPoint(name, "\n".join(lines), tuple(self._buffer_names), margin)
