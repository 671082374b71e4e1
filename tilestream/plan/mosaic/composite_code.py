"""This module writes the OpenCL C that composites a stack of observations.

One launch takes each run of pixels through all its dates. The running results therefore stay in
private memory, and only the observations and the finished arrays pass through device memory:

    TS_EACH_PIXEL { count[i] = 0.0f; mean[i] = NAN; }
    for (int number = 0; number < pieces_at.s2; number++) {
        const ts_piece piece = ts_piece_at(pieces, number);
        if (!ts_meets(piece, row, col)) continue;
        TS_EACH_PIXEL { lst[i] = ...; }         // unpack the date's values
        TS_EACH_PIXEL { count[i] += (!isnan(lst[i])) ? 1.0f : 0.0f; }
        TS_EACH_PIXEL {
            float next[] = {mean[i]};
            running_mean(lst[i], count[i], next);
            mean[i] = gap ? mean[i] : next[0];
        }
    }
    ...                                         // pack and store each result

A median or a percentile needs all the values at once. For those, the loop writes each pixel's
*series* to scratch memory, where it is then sorted.

A *piece* is one observation's part of the stack, and its *rivals* are the other pieces of the same
overpass. A *fold* is one stack kernel, applied along time to one variable.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tilestream.kernels.declarations import Parameter
from tilestream.kernels.signature import BAND_COUNT_ARGUMENT
from tilestream.plan.codegen.builder import EntryPoint, KernelBuilder, c_float, c_type
from tilestream.plan.codegen.constants import ConstantBuffer
from tilestream.plan.codegen.pack import band_of, checked_form
from tilestream.plan.codegen.program import assemble_source
from tilestream.plan.mosaic.layers import Composite, Fold, ReducedLayer
from tilestream.plan.mosaic.warp_code import store_in_bundle
from tilestream.plan.schedule.launches import FLOAT, INT, DeviceArray

# The arguments of the composite kernel.
STACK = DeviceArray("stack", np.dtype("u1"))  # the observations, each as a bundle
PIECES = DeviceArray("pieces", INT)  # their table; the height of its window is their number
SERIES = DeviceArray("series", FLOAT)  # scratch memory for sorting
RESULTS = DeviceArray("results", np.dtype("u1"))  # the mosaic's arrays, as a bundle

LARGEST_COUNT = 65535  # counts are stored as uint16
# From one date of a pixel's series to the next, in floats; see codegen/stack.cl.
_SERIES_PITCH = "TS_LINE(region.s3)"


@dataclass(frozen=True)
class CompositeCode:
    """The program that composites the stacks of one mosaic."""

    source: str
    entry: EntryPoint
    constants: ConstantBuffer


def write_composite(composite: Composite) -> CompositeCode:
    """Write the program that makes all the arrays of a composite from a stack."""
    writer = _CompositeWriter(composite)
    entry = writer.write()
    kernels = [fold.kernel for fold in composite.folds]
    source = assemble_source(kernels, [entry.source], ["stack.cl"])
    return CompositeCode(source, entry, writer.code.constants)


class _CompositeWriter:
    """The writer of the composite kernel.

    Where a method takes `values`, they are the C variables that hold the current date's value of
    each of the mosaic's variables, by name.
    """

    def __init__(self, composite: Composite) -> None:
        self.code = KernelBuilder(ConstantBuffer())
        self._composite = composite
        self._stack = self.code.buffer(STACK)
        self._pieces = self.code.buffer(PIECES)
        self._piece_count = f"{self._pieces}_at.s2"
        self._calibrations = {
            name: self.code.calibration(band_of(layer), valid=None)
            for name, layer in composite.inputs.layers.items()
        }
        # The C variables of the counts, by the name of the array that stores each.
        self._counts: dict[str, str] = {}
        # For each fold, the C variables that carry each output and state from date to date.
        self._running: dict[Fold, dict[str, list[str]]] = {}

    def write(self) -> EntryPoint:
        """Write the whole kernel."""
        code = self.code
        code.line("const int row = region.s0 + y, col = region.s1 + x;")
        code.line("int dates = 0;")
        self._initialise()

        with code.block(f"for (int number = 0; number < {self._piece_count}; number++)"):
            code.line(f"const ts_piece piece = ts_piece_at({self._pieces}, number);")
            code.line("if (!ts_meets(piece, row, col)) continue;")
            values = {}
            with code.pixel_loop():
                for name in self._composite.inputs.layers:
                    values[name] = code.per_pixel(name, self._unpack("piece", name))
            with code.block("if (piece.rival != number)"):
                self._drop_overlap(values)
            self._skip_if_masked(values)
            self._add_date(values)
            code.line("dates++;")

        self._store_results()
        return code.entry_point("ts_composite")

    def _initialise(self) -> None:
        """Declare the counts, which start at zero, and the running results, which start as NaN."""
        code = self.code
        with code.pixel_loop():
            self._counts["count"] = code.per_pixel("count", "0.0f")
            if self._composite.counts_each_variable:
                for name in self._composite.counted:
                    self._counts[f"{name}_count"] = code.per_pixel("count", "0.0f")
            for fold in self._composite.folds:
                self._running[fold] = {}
                for name, size in fold.running_sizes.items():
                    self._running[fold][name] = [code.per_pixel(name, "NAN") for _ in range(size)]

    def _count_of(self, name: str) -> str:
        """Return the C variable that counts the values of a variable."""
        if self._composite.counts_each_variable:
            return self._counts[f"{name}_count"]
        return self._counts["count"]

    def _unpack(self, piece: str, name: str) -> str:
        """Read a piece's value of a variable at the pixel: NaN in a gap, and outside the piece."""
        code = self.code
        inputs = self._composite.inputs
        ctype = c_type(inputs.layers[name].dtype)
        start = f"ts_plane_of({self._stack}, {piece}, {inputs.offsets[name]})"
        stored = f"((__global const {ctype} *){start})[ts_row_start({piece}.at, region, y) + x + i]"
        flags = code.local("flags", "0", "uint")
        value = code.local(name, f"ts_unpack({stored}, {self._calibrations[name]}, &{flags})")
        return f"(ts_has_column({piece}, col + (int)i) ? {value} : NAN)"

    def _drop_overlap(self, values: Mapping[str, str]) -> None:
        """Discard a pixel's values if another piece of the same overpass has better ones.

        Where the scenes of one overpass overlap, they are the same observation, which must count
        once. The piece with values for the most outputs keeps the pixel, and of equals the first.
        """
        code = self.code
        outputs = self._composite.counted
        with code.pixel_loop():
            has_each = [f"(isnan({values[name]}) ? 0 : 1)" for name in outputs]
            present = code.per_pixel("present", " + ".join(has_each), "int")

        with code.block("for (int other = piece.rival; other != number;)"):
            code.line(f"const ts_piece rival = ts_piece_at({self._pieces}, other);")
            code.line("const int lead = other < number ? 1 : 0;  // which wins a tie")
            code.line("other = rival.rival;")
            code.line("if (!ts_meets(rival, row, col)) continue;")
            with code.pixel_loop():
                has_each = [f"(isnan({self._unpack('rival', name)}) ? 0 : 1)" for name in outputs]
                in_rival = code.local("present", " + ".join(has_each), "int")
                rival_is_better = f"({in_rival} > 0) & ({in_rival} + lead > {present})"
                loses = code.local("loses", rival_is_better, "bool")
                for value in values.values():
                    code.line(f"{value} = {loses} ? NAN : {value};")

    def _skip_if_masked(self, values: Mapping[str, str]) -> None:
        """Go on to the next date if no pixel of the run has a value.

        Flags do not count. They are there under a cloud too, but no reducer takes them alone.
        """
        code = self.code
        layers = self._composite.inputs.layers
        has_each = [f"!isnan({value})" for name, value in values.items() if layers[name].masks]
        code.line("int any = 0;")
        with code.pixel_loop():
            code.line(f"any |= {' | '.join(has_each)};")
        code.line("if (!any) continue;")

    def _add_date(self, values: Mapping[str, str]) -> None:
        """Add one date to the counts, the series and the running results."""
        code = self.code
        composite = self._composite
        has_value = {name: f"!isnan({values[name]})" for name in composite.counted}
        with code.pixel_loop():
            has_any = " | ".join(has_value.values())
            code.line(f"{self._counts['count']} += ({has_any}) ? 1.0f : 0.0f;")
            if composite.counts_each_variable:
                for name in composite.counted:
                    code.line(f"{self._count_of(name)} += {has_value[name]} ? 1.0f : 0.0f;")
            for name in composite.series:
                series = code.buffer(SERIES, written=True)
                index = f"{self._series_start(name)} + x + i + dates * {_SERIES_PITCH}"
                # A gap is written as infinity, so that it sorts after all the values.
                code.line(f"{series}[{index}] = {has_value[name]} ? {values[name]} : INFINITY;")

        for fold in composite.folds:
            if not fold.is_sorted:
                with code.pixel_loop():
                    self._update(fold, values)

    def _series_start(self, name: str) -> str:
        """Return the C index at which this row's series of a variable start in their buffer."""
        names = self._composite.series
        first_line = f"TS_FIRST_LINE({len(names)} * {self._piece_count}, region.s3, x, y)"
        return f"{first_line} + {names.index(name)} * {self._piece_count} * {_SERIES_PITCH}"

    def _update(self, fold: Fold, values: Mapping[str, str]) -> None:
        """Call a fold's kernel on one date. In a gap, the running results stay as they were."""
        code = self.code
        variable = fold.variable.name
        inputs = dict(values)
        inputs["value"] = values[variable]
        inputs["time"] = "piece.time"
        inputs["count"] = self._count_of(variable) if variable in self._composite.counted else "NAN"

        # The date is a gap if a required input is missing. If all are optional, the value decides.
        observed = [item for item in fold.kernel.inputs if item.name not in ("count", "time")]
        required = [item for item in observed if not item.optional] or observed[:1]
        is_missing = [f"isnan({inputs[item.name]})" for item in required]
        is_gap = code.local("gap", " | ".join(is_missing), "bool")

        # The kernel updates copies, which are taken over unless this is a gap.
        running = self._running[fold]
        copies = {name: code.local_array(name, "float", running[name]) for name in running}
        code.line(f"{self._call(fold, inputs | copies)};")
        for name, numbers in running.items():
            for index, number in enumerate(numbers):
                code.line(f"{number} = {is_gap} ? {number} : {copies[name]}[{index}];")

    def _call(self, fold: Fold, variables: Mapping[str, str]) -> str:
        """Return the C call of a fold's kernel.

        `variables` has the C expression of every argument that is not a parameter, by name.
        """
        code = self.code
        arguments = {**variables, BAND_COUNT_ARGUMENT: "1"}
        for parameter in fold.kernel.parameters:
            assert isinstance(parameter, Parameter)
            value = fold.parameters[parameter.name]
            if parameter.many:
                literals = [c_float(number) for number in value]
                argument = code.local_array(parameter.name, "float", literals)
                arguments[BAND_COUNT_ARGUMENT] = str(len(value))
            elif parameter.type is int:
                argument = str(int(value))
            elif parameter.static:
                argument = c_float(value)
            else:
                argument = code.float_constant("given", value)
            arguments[parameter.name] = argument
        in_order = [arguments[name] for name in fold.signature.arguments]
        return f"{fold.kernel.name}({', '.join(in_order)})"

    def _store_results(self) -> None:
        """Sort the series, and then pack and store every result and every count."""
        code = self.code
        results = self._composite.results
        for name in self._composite.series:
            series = code.buffer(SERIES, written=True)
            first = f"{series} + {self._series_start(name)} + x"
            code.line(f"ts_sort({first}, {_SERIES_PITCH}, dates);")

        for reduced in self._composite.reduced:
            with code.pixel_loop():
                value = code.local("value", self._result(reduced))
                stored = checked_form(reduced.layer, value, reduced.output.range)
                store_in_bundle(code, RESULTS, results, reduced.layer.name, stored)

        with code.pixel_loop():
            for name, count in self._counts.items():
                store_in_bundle(code, RESULTS, results, name, f"min((int){count}, {LARGEST_COUNT})")

    def _result(self, reduced: ReducedLayer) -> str:
        """Return the C expression for the pixel's value of an array, after the last date.

        That is a running result, or else the result of calling a kernel on the sorted series.
        """
        code = self.code
        fold = reduced.fold
        if not fold.is_sorted:
            return self._running[fold][reduced.output.name][0]

        variable = fold.variable.name
        fields = [
            f"(int){self._count_of(variable)}",
            code.buffer(SERIES, written=True),
            f"{self._series_start(variable)} + x + (int)i",
            _SERIES_PITCH,
        ]
        series = code.local("ranks", f"{{{', '.join(fields)}}}", "series")
        outputs = {
            output.name: code.local_array(output.name, "float", ["NAN"])
            for output in fold.kernel.outputs
        }
        statement = self._call(fold, outputs | {"value": series})
        if fold.signature.returned:
            statement = f"{outputs[fold.signature.returned]}[0] = {statement}"
        code.line(f"{statement};")
        return f"{series}.size ? {outputs[reduced.output.name]}[0] : NAN"
