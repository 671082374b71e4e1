"""Writes the OpenCL C that composites a stack of observations.

One launch takes each run of pixels through all its dates. The running results therefore stay in
private memory, and only the observations and the finished arrays pass through the device's.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tilestream.kernels.declarations import Parameter
from tilestream.kernels.signature import COUNT
from tilestream.plan.codegen.builder import EntryPoint, Function, c_float, c_type
from tilestream.plan.codegen.constants import Constants
from tilestream.plan.codegen.pack import band_of, checked_form
from tilestream.plan.codegen.program import joined
from tilestream.plan.mosaic.layers import Composite, Fold, Reduced
from tilestream.plan.mosaic.warp_code import store_in_bundle
from tilestream.plan.schedule.launches import FLOAT, INT, DeviceArray

STACK = DeviceArray("stack", np.dtype("u1"))
PIECES = DeviceArray("pieces", INT)  # the height of its window is their number
SERIES = DeviceArray("series", FLOAT)
RESULTS = DeviceArray("results", np.dtype("u1"))
LARGEST_COUNT = 65535


@dataclass(frozen=True)
class CompositeCode:
    source: str
    entry: EntryPoint
    constants: Constants


def write_composite(composite: Composite) -> CompositeCode:
    writer = _CompositeWriter(composite)
    writer.write()
    entry = writer.code.entry("ts_composite")
    source = joined([fold.kernel for fold in composite.folds], [entry.source], ["stack.cl"])
    return CompositeCode(source, entry, writer.code.words)


class _CompositeWriter:
    def __init__(self, composite: Composite) -> None:
        self.code = Function(Constants())
        self._composite = composite
        self._stack = self.code.plane(STACK)
        self._pieces = self.code.plane(PIECES)
        self._calibrations = {
            name: self.code.calibration(band_of(layer), None)
            for name, layer in composite.inputs.layers.items()
        }
        self._counts: dict[str, str] = {}  # by the name of their array
        self._running: dict[Fold, dict[str, list[str]]] = {}

    def write(self) -> None:
        code = self.code
        code.line("const int row = region.s0 + y, col = region.s1 + x;")
        code.line("int dates = 0;")
        self._begin()
        with code.block(f"for (int number = 0; number < {self._pieces}_at.s2; number++)"):
            code.line(f"const ts_piece piece = ts_piece_at({self._pieces}, number);")
            code.line("if (!ts_meets(piece, row, col)) continue;")
            with code.block():
                values = {name: code.kept(name, self._value("piece", name)) for name in self._names}
            with code.block("if (piece.rival != number)"):
                self._yield_to_rivals(values)
            self._skip_if_masked(values)
            self._add(values)
            code.line("dates++;")
        self._finish()

    @property
    def _names(self) -> list[str]:
        return list(self._composite.inputs.layers)

    def _begin(self) -> None:
        """Counts start at zero, and running results as NaN."""
        code, composite = self.code, self._composite
        with code.block():
            self._counts["count"] = code.kept("count", "0.0f")
            if len(composite.counted) > 1:
                for name in composite.counted:
                    self._counts[f"{name}_count"] = code.kept("count", "0.0f")
            for fold in composite.folds:
                self._running[fold] = {
                    name: [code.kept(name, "NAN") for _ in range(size)]
                    for name, size in fold.running.items()
                }

    def _count_of(self, name: str) -> str:
        return self._counts[f"{name}_count" if len(self._composite.counted) > 1 else "count"]

    def _value(self, piece: str, name: str) -> str:
        """A piece's value of a variable at the pixel: NaN where it has none, and beside it."""
        code, inputs = self.code, self._composite.inputs
        ctype = c_type(DeviceArray(name, inputs.layers[name].dtype))
        plane = f"ts_plane_of({self._stack}, {piece}, {inputs.offsets[name]})"
        element = (
            f"((__global const {ctype} *){plane})[ts_row_start({piece}.at, region, y) + x + i]"
        )
        flags = code.local("flags", "0", "uint")
        value = code.local(name, f"ts_unpack({element}, {self._calibrations[name]}, &{flags})")
        return f"(ts_has_column({piece}, col + (int)i) ? {value} : NAN)"

    def _yield_to_rivals(self, values: Mapping[str, str]) -> None:
        """Of one overpass, only the first piece with the most outputs keeps a pixel's values."""
        code, outputs = self.code, self._composite.counted
        with code.block():
            present = " + ".join(f"(isnan({values[name]}) ? 0 : 1)" for name in outputs)
            own = code.kept("present", present, "int")
        with code.block("for (int other = piece.rival; other != number;)"):
            code.line(f"const ts_piece rival = ts_piece_at({self._pieces}, other);")
            code.line("const int lead = other < number ? 1 : 0;  // which wins a tie")
            code.line("other = rival.rival;")
            code.line("if (!ts_meets(rival, row, col)) continue;")
            with code.block():
                gaps = [f"isnan({self._value('rival', name)})" for name in outputs]
                theirs = code.local("present", " + ".join(f"({g} ? 0 : 1)" for g in gaps), "int")
                loses = code.local("loses", f"({theirs} > 0) & ({theirs} + lead > {own})", "bool")
                for value in values.values():
                    code.line(f"{value} = {loses} ? NAN : {value};")

    def _skip_if_masked(self, values: Mapping[str, str]) -> None:
        """Flags are there under a cloud too, but no reducer takes them without a value."""
        code, layers = self.code, self._composite.inputs.layers
        known = " | ".join(f"!isnan({values[name]})" for name in values if layers[name].masks)
        code.line("int any = 0;")
        with code.block():
            code.line(f"any |= {known};")
        code.line("if (!any) continue;")

    def _add(self, values: Mapping[str, str]) -> None:
        """Adds one date to the counts, the running results and the series."""
        code, composite = self.code, self._composite
        known = {name: f"!isnan({values[name]})" for name in composite.counted}
        with code.block():
            code.line(f"{self._counts['count']} += ({' | '.join(known.values())}) ? 1.0f : 0.0f;")
            if len(known) > 1:
                for name in known:
                    code.line(f"{self._count_of(name)} += {known[name]} ? 1.0f : 0.0f;")
            for name in composite.series:  # gaps sort last
                series, start = self._series(name)
                line = f"{start} + x + i + dates * TS_LINE(region.s3)"
                code.line(f"{series}[{line}] = {known[name]} ? {values[name]} : INFINITY;")
        for fold in composite.folds:
            if not fold.is_sorted:
                with code.block():
                    self._fold(fold, values)

    def _series(self, name: str) -> tuple[str, str]:
        """The scratch buffer, and where a variable's lines start in it for the row."""
        names = self._composite.series
        depth = f"{self._pieces}_at.s2"
        first = f"TS_FIRST_LINE({len(names)} * {depth}, region.s3, x, y)"
        start = f"{first} + {names.index(name)} * {depth} * TS_LINE(region.s3)"
        return self.code.plane(SERIES, written=True), start

    def _fold(self, fold: Fold, values: Mapping[str, str]) -> None:
        """Calls a kernel on one date. Where that is a gap, the running results do not change."""
        code, name = self.code, fold.variable.name
        given = {**values, "value": values[name], "time": "piece.time"}
        given["count"] = self._count_of(name) if name in self._composite.counted else "NAN"
        observed = [item for item in fold.kernel.inputs if item.name not in ("count", "time")]
        needed = [item for item in observed if not item.optional] or observed[:1]
        gap = code.local("gap", " | ".join(f"isnan({given[i.name]})" for i in needed), "bool")
        running = self._running[fold]
        after = {key: code.array(key, "float", before) for key, before in running.items()}
        code.line(f"{self._call(fold, given | after)};")
        for key, numbers in running.items():
            for n, number in enumerate(numbers):
                code.line(f"{number} = {gap} ? {number} : {after[key]}[{n}];")

    def _call(self, fold: Fold, given: Mapping[str, str]) -> str:
        code = self.code
        arguments = {**given, COUNT: "1"}
        for item in fold.kernel.parameters:
            assert isinstance(item, Parameter)
            value = fold.parameters[item.name]
            if item.many:
                arguments[item.name] = code.array(item.name, "float", list(map(c_float, value)))
                arguments[COUNT] = str(len(value))
            elif item.type is int:
                arguments[item.name] = str(int(value))
            else:
                arguments[item.name] = c_float(value) if item.static else code.real("given", value)
        return f"{fold.kernel.name}({', '.join(arguments[n] for n in fold.signature.arguments)})"

    def _finish(self) -> None:
        code, composite = self.code, self._composite
        for name in composite.series:
            series, start = self._series(name)
            code.line(f"ts_sort({series} + {start} + x, TS_LINE(region.s3), dates);")
        for reduced in composite.reduced:
            with code.block():
                value = code.local("value", self._result(reduced))
                stored = checked_form(reduced.layer, value, reduced.output.range)
                store_in_bundle(code, RESULTS, composite.results, reduced.layer.name, stored)
        with code.block():
            for name, count in self._counts.items():
                stored = f"min((int){count}, {LARGEST_COUNT})"
                store_in_bundle(code, RESULTS, composite.results, name, stored)

    def _result(self, reduced: Reduced) -> str:
        code, fold = self.code, reduced.fold
        if not fold.is_sorted:
            return self._running[fold][reduced.output.name][0]
        series, start = self._series(fold.variable.name)
        size = f"(int){self._count_of(fold.variable.name)}"
        fields = f"{size}, {series}, {start} + x + (int)i, TS_LINE(region.s3)"
        ranks = code.local("ranks", f"{{{fields}}}", "series")
        given = {item.name: code.array(item.name, "float", ["NAN"]) for item in fold.kernel.outputs}
        call = self._call(fold, given | {"value": ranks})
        if fold.signature.returned:
            call = f"{given[fold.signature.returned]}[0] = {call}"
        code.line(f"{call};")
        return f"{ranks}.size ? {given[reduced.output.name]}[0] : NAN"
