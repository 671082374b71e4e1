"""Writes the OpenCL C of a launch: unpacking, masking, every kernel and packing, in one function.

No number of the scene or the user appears in the text, so another scene compiles nothing.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tilestream.kernels.declarations import Output, Parameter, Table, Total
from tilestream.kernels.signature import COUNT
from tilestream.model.layer import PACKED_FILL, Layer
from tilestream.plan.codegen.builder import EntryPoint, Function, c_float
from tilestream.plan.codegen.class_areas import ClassAreas, map_of, write_class_areas
from tilestream.plan.codegen.constants import Constants
from tilestream.plan.codegen.pack import stored_form
from tilestream.plan.codegen.reductions import gather
from tilestream.plan.codegen.unpack import COLUMN, ROW, Reader
from tilestream.plan.graph import (
    Call,
    Constant,
    FlagTest,
    Graph,
    Node,
    Position,
    Read,
    Result,
    calls,
    number_of,
    within_launch,
)
from tilestream.plan.schedule.launches import FLOAT, Launch, Phase, Reduction, reads


def fuse(
    name: str, graph: Graph, phase: Phase, launch: Launch, layers: Sequence[Layer], words: Constants
) -> EntryPoint:
    code = Function(words)
    fusion = _Fusion(code, graph, phase, launch)
    if launch.kept or (launch.saves and phase.spans_gaps):
        fusion.evaluate()
        fusion.keep()
        return code.entry(name, launch.margin)
    if launch.saves:
        with code.block("if (clear)"):
            fusion.evaluate()
            fusion.keep()
        with code.block("else"), code.block():
            for plane in phase.saved:
                code.store(plane, fusion.qa if plane is phase.flags else _nothing(plane.dtype))
        return code.entry(name)

    stored = layers if phase.outputs else ()
    with code.block("if (clear)"):
        fusion.evaluate()
        hidden = fusion.hidden() if phase.reductions else ""
        for reduction in phase.reductions:
            fusion.reduce(reduction, hidden)
        fusion.pack(stored)
    with code.block("else"), code.block():  # QA masks the whole run, and says all there is to say
        for layer in stored:
            code.store(
                phase.outputs[layer.name], _nothing(layer.dtype) if layer.masks else fusion.qa
            )
    return code.entry(name, launch.margin)


def _nothing(dtype: np.dtype[Any]) -> str:
    return "TS_NO_DATA" if dtype.kind == "f" else str(PACKED_FILL)


class _Fusion:
    def __init__(self, code: Function, graph: Graph, phase: Phase, launch: Launch) -> None:
        self.code, self.graph, self.phase, self.launch = code, graph, phase, launch
        self.values: dict[Node, str] = {}
        self.class_areas: dict[Call, ClassAreas] = {}
        self.reader, self.mask = Reader(code, graph, phase), code.whole("mask", phase.mask, "uint")
        own_feeds = phase.own_bands
        own_reads = {read for (read, _), feed in phase.feeds.items() if feed in own_feeds}
        self.own_bands = own_reads.intersection(launch.nodes)
        relief = next((r.relief for r, _, _ in reads(graph, phase, launch) if r.relief), None)
        code.line("int clear = 0;")
        with code.block():
            lifted = self.reader.lift(relief) if relief else "0"
            self.qa = code.kept(
                "qa", self.reader.decode(phase.qa if launch.sees_qa else None), "uint"
            )
            self.flags = code.kept("flags", f"{self.qa} | {lifted}", "uint")
            self.absent = code.kept("absent", "TS_MISSING_INPUT" if self.own_bands else "0", "uint")
            code.line(f"clear |= !({self.qa} & {self.mask});")

    def _bit(self, flag: str) -> int:
        return 1 << self.graph.flags.index(flag)

    def evaluate(self) -> None:
        """Steps that do not depend on each other share a loop."""
        levels: dict[Node, int] = {}
        for node in self.launch.nodes:
            if isinstance(node, Constant) and isinstance(node.value, float):
                self.values[node] = self.code.real("constant", node.value)
            elif isinstance(node, FlagTest):
                self.values[node] = f"({self.qa} & {self._bit(node.flag)} ? 1.0f : 0.0f)"
            elif isinstance(node, Position):
                self.values[node] = f"(float)({ROW if node.axis == 'row' else COLUMN})"
            elif not isinstance(node, Constant):
                needs = within_launch(node.call) if isinstance(node, Result) else ()
                levels[node] = max((levels[n] + 1 for n in needs if n in levels), default=0)
        for level in sorted(set(levels.values())):
            nodes = [node for node, at in levels.items() if at == level]
            gathers = [call for call in calls(nodes) if call.taken_as("raster")]
            with self.code.block():
                for node in nodes:
                    if isinstance(node, Read):
                        self._read(node)
                    elif (
                        isinstance(node, Result)
                        and node not in self.values
                        and node.call not in gathers
                    ):
                        self._compute(node.call)
            for call in gathers:  # apart, since a walk over cells would keep the rest scalar too
                self._find_class_areas(call)
                with self.code.block():
                    self._compute(call)

    def _find_class_areas(self, call: Call) -> None:
        read = map_of(call)
        if read:
            legend = self._argument(call, "legend", "table")
            is_wanted = f"!({self.qa} & {self.mask})" if self.launch.is_final else "1"
            feed = self.phase.feeds[read, True]
            self.class_areas[call] = write_class_areas(self.code, feed, legend, is_wanted)

    def _read(self, read: Read) -> None:
        value, flags = self.reader.unpack(read)
        if not read.saved:  # whose flags were saved with it
            self.code.line(f"{self.flags} |= {flags};")
        if read in self.own_bands:
            self.code.line(f"{self.absent} &= {flags};")
        if read.of_scene and not self.launch.is_final:  # that one masks its results instead
            value = f"({self.qa} | {flags}) & {self.mask} ? NAN : {value}"
        self.values[read] = self.code.kept(read.name, value)

    def _compute(self, call: Call) -> None:
        """Gives every result of the call that is wanted, within its declared range."""
        given = {} if call.reduces else self._invoke(call)
        for node in self.launch.nodes:
            if isinstance(node, Result) and node.call is call:
                name, span = node.output.name, node.output.range
                value = self.code.real(name, node) if call.reduces else given[name]
                value += f"[{node.index}]" if node.output.many and not call.reduces else ""
                low, high = map(c_float, span) if span else ("-FLT_MAX", "FLT_MAX")
                held = f"ts_within({value}, {low}, {high}, &{self.flags})"
                self.values[node] = self.code.kept(name, held)

    def _invoke(self, call: Call) -> dict[str, str]:
        """Calls the author's function, and returns the names of what it gives."""
        code, kernel, signature = self.code, call.kernel, call.signature
        results: Sequence[Output | Total] = call.totals if call.reduces else kernel.outputs
        arrays = {result.name for result in results if result.many}
        given, arguments, rasters = {}, [], []
        for name, ctype in signature.arguments.items():
            if name in call.arguments:
                arguments.append(self._argument(call, name, ctype))
                rasters += arguments[-1:] if ctype == "raster" else []
            elif name == COUNT:
                arguments.append(str(call.bands))
            elif name in arrays:
                given[name] = code.array(name, "float", ["NAN"] * max(call.bands, 1))
                arguments.append(given[name])
            else:
                given[name] = code.local(name, "NAN" if ctype == "float*" else "0", ctype[:-1])
                arguments.append(f"&{given[name]}")
        function, guard = kernel.name, ""
        if call in self.class_areas:
            function = self.class_areas[call].function
            arguments = [*self.class_areas[call].arguments, *arguments]
        elif rasters and self.launch.is_final:  # a gather is dear, and its result would be masked
            guard = f"if (!({self.qa} & {self.mask})) "
        invocation = f"{function}({', '.join(arguments)})"
        if signature.returned:
            given[signature.returned] = code.local(signature.returned, "NAN")
            invocation = f"{given[signature.returned]} = {invocation}"
        code.line(f"{guard}{invocation};")
        for flag in kernel.flags:
            code.line(f"{self.flags} |= {given[flag.name]} ? {self._bit(flag.name)} : 0;")
        for raster in rasters:
            result = given[kernel.outputs[0].name] + "[0]" * kernel.outputs[0].many
            code.line(f"{self.flags} |= isnan({result}) ? ts_flags_at({raster}) : 0;")
        return given

    def _argument(self, call: Call, name: str, ctype: str) -> str:
        code, nodes = self.code, call.arguments[name]
        node, number = nodes[0], number_of(nodes[0])
        parameter = next((p for p in call.kernel.parameters if p.name == name), None)
        if isinstance(parameter, Table):
            listed: Any = node.value if isinstance(node, Constant) else node
            return code.uniform(name, f"ts_table_at(words, {code.words.table(listed)})", "table")
        if isinstance(parameter, Parameter) and parameter.static and number is not None:
            return str(int(number)) if ctype == "int" else c_float(number)
        if ctype == "raster" and call in self.class_areas:
            return code.local(name, self.class_areas[call].raster, "raster")
        if ctype == "raster":
            assert isinstance(node, Read)
            return self.reader.place(node)
        if ctype == "window":
            plane = self.phase.kept[node]
            sides = (code.whole("halo", n) if call.halo_varies else str(n) for n in call.halo)
            fields = f"&{code.element(plane)}, {code.plane(plane)}_at.s3, {', '.join(sides)}"
            return code.local(name, f"{{{fields}}}", "window")
        if ctype.startswith("int"):
            values = [code.whole(name, int(number_of(n) or 0)) for n in nodes]
        else:
            values = [self.values[n] for n in nodes]
        return code.array(name, ctype[:-1], values) if ctype.endswith("*") else values[0]

    def _settled_flags(self) -> str:
        """A pixel that QA masks, or that is fill, has no other flags."""
        computed = f"{self.absent} ? TS_FILL : {self.flags}"
        return self.code.local("flags", f"{self.qa} & {self.mask} ? {self.qa} : {computed}", "uint")

    def keep(self) -> None:
        with self.code.block():
            for node in self.launch.kept:
                self.code.store(self.phase.kept[node], self.values[node])
            if self.launch.saves:
                self._save()

    def _save(self) -> None:
        code, phase = self.code, self.phase
        for flag, node in phase.computed_flags.items():
            value, bit = self.values[node], self._bit(flag)  # where it is NaN, QA's flag stands
            code.line(f"{self.flags} &= isnan({value}) ? ~0u : ~{bit}u;")
            code.line(f"{self.flags} |= {value} > 0.0f ? {bit} : 0;")
        assert phase.flags
        code.store(phase.flags, f"{self.qa} & {self.mask} ? {self.qa} : {self.flags}")
        for plane, node in phase.saves.items():
            value = self.values[node]
            if not phase.spans_gaps:  # as in the runs that are skipped
                value = code.local("saved", f"{self.qa} & {self.mask} ? NAN : {value}")
            code.store(plane, value if plane.dtype == FLOAT else f"ts_pack({value}, 0, 1, false)")

    def hidden(self) -> str:
        """Not zero for a pixel that no reduce may count."""
        with self.code.block():
            masked = f"({self._settled_flags()} & {self.mask}) | ((int)i >= TS_STORED)"
            return self.code.kept("hidden", masked, "uint")

    def reduce(self, reduction: Reduction, hidden: str) -> None:
        code, call = self.code, reduction.made
        with code.block():
            given = self._invoke(call)
            terms = [
                code.kept(total.name, given[total.name] + f"[{n}]" * total.many)
                for total in reduction.kernel.totals
                for n in range(call.bands if total.many else 1)
            ]
            inputs = (n for i in reduction.kernel.inputs for n in call.arguments[i.name])
            gaps = [f"isnan({value})" for value in terms or [self.values[n] for n in inputs]]
            gaps += [f"({hidden} != 0)"]
            if place := given.get("bin"):
                gaps.append(f"((uint){place} >= {code.whole('bins', call.bins, 'uint')})")
            place = code.kept("bin", f"{' | '.join(gaps)} ? -1 : {place or 0}", "int")
        gather(code, reduction, place, terms)

    def pack(self, layers: Sequence[Layer]) -> None:
        if not layers:
            return
        code = self.code
        values = {name: self.values[node] for name, node in self.phase.values.items()}
        with code.block():
            flags = self._settled_flags()
            gaps = " | ".join(f"isnan({value})" for value in values.values()) or "0"
            explained = f"{flags} & ({self.mask} | TS_MISSING_INPUT | TS_OUT_OF_RANGE)"
            code.line(f"{flags} |= ({gaps}) & !({explained}) ? TS_UNDEFINED : 0;")
            blank = code.local("blank", f"{flags} & {self.mask}", "bool")
            for layer in layers:
                stored = stored_form(layer, values[layer.name], blank) if layer.masks else flags
                code.store(self.phase.outputs[layer.name], stored)
