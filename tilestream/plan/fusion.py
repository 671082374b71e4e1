"""Writes the OpenCL C of a launch: unpacking, masking, every kernel and packing, in one function.

No number of the scene or the user appears in the text, so another scene compiles nothing.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass

from tilestream.kernels.api import Parameter, Table
from tilestream.kernels.signature import COUNT
from tilestream.model.layer import Layer
from tilestream.model.quality import SCHEMES
from tilestream.plan.constants import Constants
from tilestream.plan.graph import Call, Constant, Graph, Marked, Node, Read, Result, number_of
from tilestream.plan.stages import Launch, Phase, Plane, Reduction

C_TYPES = {"b": "char", "B": "uchar", "h": "short", "H": "ushort", "i": "int", "I": "uint"}


@dataclass(frozen=True)
class Entry:
    """A `__kernel`. It takes the constants and a region, then a buffer and a window per plane."""

    name: str
    source: str
    planes: Sequence[Plane]
    margin: int


def c_type(plane: Plane) -> str:
    return C_TYPES.get(plane.dtype.char, "float")


def c_float(value: float) -> str:
    return f"{float(value)!r}f"


def fuse(
    name: str, graph: Graph, phase: Phase, launch: Launch, layers: Sequence[Layer], words: Constants
) -> Entry:
    writer = _Writer(graph, phase, words, masks_inputs=bool(launch.kept))
    writer.decode_qa()
    for node in launch.nodes:
        writer.value(node)
    for node in launch.kept:
        writer.store(phase.kept[node], writer.value(node))
    if launch is phase.launches[-1]:
        writer.settle_flags()
        for reduction in phase.reductions:
            writer.reduce(reduction)
        if phase.outputs:
            writer.pack(layers)
    return writer.entry(name, launch.margin)


class _Writer:
    def __init__(self, graph: Graph, phase: Phase, words: Constants, masks_inputs: bool) -> None:
        self.masks_inputs = masks_inputs  # a last launch masks its results instead
        self.graph, self.phase, self.words = graph, phase, words
        self.setup: list[str] = []  # once per row
        self.body: list[str] = []  # once per pixel
        self.planes: dict[Plane, str] = {}
        self.written: set[Plane] = set()
        self.values: dict[Node, str] = {}
        self.results: dict[Call, dict[str, str]] = {}
        self.names = 0
        self.mask = self.constant("mask", graph.mask, "uint")

    def fresh(self, label: str) -> str:
        self.names += 1
        return f"{re.sub(r'[^a-z0-9_]|^[0-9_]+', '', label)}_{self.names}"

    def let(self, label: str, expression: str, ctype: str = "float", per_row: bool = False) -> str:
        name = self.fresh(label)
        (self.setup if per_row else self.body).append(f"const {ctype} {name} = {expression};")
        return name

    def constant(self, label: str, value: float | Result, ctype: str = "float") -> str:
        if ctype == "float":
            return self.let(label, f"as_float(words[{self.words.floats(value)}])", per_row=True)
        assert not isinstance(value, Result)
        return self.let(label, f"words[{self.words.integer(int(value))}]", ctype, per_row=True)

    def plane(self, plane: Plane) -> str:
        if plane not in self.planes:
            self.planes[plane] = self.fresh(plane.name)
        return self.planes[plane]

    def element(self, plane: Plane) -> str:
        name = self.plane(plane)
        start = self.let("start", f"ts_row_start({name}_at, region, y)", "int", per_row=True)
        return f"{name}[{start} + x]"

    def store(self, plane: Plane, expression: str) -> None:
        self.written.add(plane)
        self.body.append(f"{self.element(plane)} = {expression};")

    def calibration(self, read: Read) -> str:
        at, tests = self.words.calibration(read.band, read.valid)
        found = f"ts_calibration_at(words + {at}, {tests})"
        return self.let("by", found, "ts_calibration", per_row=True)

    def placed(self, read: Read) -> str:
        feed = self.phase.feeds[read, True]
        assert feed.ties and feed.table
        data, table = self.plane(feed.plane), self.plane(feed.table)
        shift = self.constant("shift", feed.ties.spacing.bit_length() - 1, "int")
        arguments = f"{data}, TS_{c_type(feed.plane)}, {data}_at, {self.calibration(read)}, "
        arguments += f"{table}, {table}_at, {shift}, region.s1 + x, region.s0 + y"
        return self.let(read.name, f"ts_place({arguments})", "raster")

    def unpack(self, read: Read) -> tuple[str, str]:
        """The names of a raster's value at the pixel and of its flags."""
        if feed := self.phase.feeds.get((read, False)):
            flags = self.fresh("flags")
            self.body.append(f"uint {flags};")
            stored = f"(float){self.element(feed.plane)}"
            value = f"ts_unpack({stored}, {self.calibration(read)}, &{flags})"
        else:
            raster = self.placed(read)
            flags = self.let("flags", f"ts_flags_at({raster})", "uint")
            value = f"{read.resampling.name}({raster})"
        return self.let(read.name, value), flags

    def decode_qa(self) -> None:
        raised = ["0"]
        if read := self.graph.qa:
            value, flags = self.unpack(read)
            feed = self.phase.feeds.get((read, False))
            whole = feed and feed.plane.dtype.kind != "f"  # float32 cannot hold 32 bits
            word = self.element(feed.plane) if feed and whole else f"isnan({value}) ? 0 : {value}"
            bits = self.let("bits", f"(int)({word})", "int")
            raised = [f"({flags} ? TS_FILL : 0)"] + [
                f"((({bits} >> {rule.first}) & {(1 << rule.width) - 1}) >= {rule.least} "
                f"? TS_{rule.flag.upper()} : 0)"
                for rule in SCHEMES[read.band.flag_scheme or ""]
            ]
        self.body.append("const uint qa = " + "\n            | ".join(raised) + ";")
        self.body.append("uint flags = qa, absent = TS_MISSING_INPUT;")

    def value(self, node: Node) -> str:
        if node not in self.values:
            self.values[node] = self._evaluate(node)
        return self.values[node]

    def _evaluate(self, node: Node) -> str:
        if isinstance(node, Constant):
            assert isinstance(node.value, float)
            return self.constant("constant", node.value)
        if isinstance(node, Marked):
            return self.let(node.flag, f"qa & TS_{node.flag.upper()} ? 1.0f : 0.0f")
        if isinstance(node, Read):
            value, flags = self.unpack(node)
            self.body.append(f"flags |= {flags};")
            if node.of_scene and (node, False) in self.phase.feeds:
                self.body.append(f"absent &= {flags};")
            if not (node.of_scene and self.masks_inputs):
                return value
            return self.let(node.name, f"(qa | {flags}) & {self.mask} ? NAN : {value}")
        if node.is_statistic:
            value = self.constant(node.output.name, node)
        else:
            value = self.call(node.call)[node.output.name]
            value += f"[{node.index}]" if node.output.many else ""
        low, high = map(c_float, node.output.range) if node.output.range else ("-FLT_MAX", "FLT_MAX")
        return self.let(node.output.name, f"ts_within({value}, {low}, {high}, &flags)")

    def call(self, call: Call) -> dict[str, str]:
        """Emits the call once, and returns the names of what it gives."""
        if call in self.results:
            return self.results[call]
        kernel, signature = call.kernel, call.signature
        arrays = {output.name for output in kernel.outputs if output.many}
        results, arguments, rasters = {}, [], []
        for name, ctype in signature.arguments.items():
            if name in call.arguments:
                arguments.append(self.argument(call, name, ctype))
                rasters += arguments[-1:] if ctype == "raster" else []
            elif name == COUNT:
                arguments.append(str(call.bands))
            elif name in arrays:
                results[name] = self.fresh(name)
                self.body.append(f"float {results[name]}[{max(call.bands, 1)}];")
                arguments.append(results[name])
            else:
                results[name] = self.fresh(name)
                start = "NAN" if ctype == "float*" else "0"
                self.body.append(f"{ctype[:-1]} {results[name]} = {start};")
                arguments.append(f"&{results[name]}")
        invocation = f"{kernel.name}({', '.join(arguments)})"
        if signature.returned:
            results[signature.returned] = self.let(signature.returned, invocation)
        else:
            self.body.append(f"{invocation};")
        for flag in kernel.flags:
            bit = 1 << self.graph.flags.index(flag.name)
            self.body.append(f"flags |= {results[flag.name]} ? {bit} : 0;")
        first = kernel.outputs[0]
        for raster in rasters:
            result = results[first.name] + "[0]" * first.many
            self.body.append(f"flags |= isnan({result}) ? ts_flags_at({raster}) : 0;")
        self.results[call] = results
        return results

    def argument(self, call: Call, name: str, ctype: str) -> str:
        nodes = call.arguments[name]
        node, number = nodes[0], number_of(nodes[0])
        parameter = next((p for p in call.kernel.parameters if p.name == name), None)
        if isinstance(parameter, Table):
            assert isinstance(node, Constant) and isinstance(node.value, tuple)
            at = self.words.table(node.value)
            return self.let(name, f"ts_table_at(words, {at})", "table", per_row=True)
        if isinstance(parameter, Parameter) and parameter.static and number is not None:
            return str(int(number)) if ctype == "int" else c_float(number)
        if ctype == "raster":
            assert isinstance(node, Read)
            return self.placed(node)
        if ctype == "window":
            plane = self.phase.kept[node]
            fields = f"&{self.element(plane)}, {self.plane(plane)}_at.s3, {call.halo}"
            return self.let(name, f"{{{fields}}}", "window")
        if ctype.startswith("int"):
            values = [self.constant(name, number_of(n) or 0, "int") for n in nodes]
        else:
            values = [self.value(n) for n in nodes]
        if not ctype.endswith("*"):
            return values[0]
        array = self.fresh(name)
        self.body.append(f"{ctype[:-1]} {array}[] = {{{', '.join(values)}}};")
        return array

    def settle_flags(self) -> None:
        """Fill says nothing else, so an empty tile need not be computed to be known."""
        fill = "(qa & TS_FILL) | absent" if self.phase.own_bands else "qa & TS_FILL"
        self.body.append(f"flags = {fill} ? TS_FILL : qa & {self.mask} ? qa : flags;")
        self.body.append(f"const bool blank = flags & {self.mask};")

    def reduce(self, reduction: Reduction) -> None:
        results = self.call(reduction.call)
        terms = [results[plane.name] for plane in reduction.terms]
        inputs = (n for i in reduction.kernel.inputs for n in reduction.call.arguments[i.name])
        gaps = ["blank", *(f"isnan({value})" for value in terms or map(self.value, inputs))]
        self.store(reduction.bins, f"{' | '.join(gaps)} ? -1 : {results.get('bin', '0')}")
        for plane, term in zip(reduction.terms, terms, strict=True):
            self.store(plane, term)

    def pack(self, layers: Sequence[Layer]) -> None:
        values = {name: self.value(node) for name, (node, _) in self.graph.outputs.items()}
        gaps = " | ".join(f"isnan({value})" for value in values.values()) or "0"
        explained = f"flags & ({self.mask} | TS_MISSING_INPUT | TS_OUT_OF_RANGE)"
        self.body.append(f"flags |= ({gaps}) & !({explained}) ? TS_UNDEFINED : 0;")
        for layer in layers:
            if layer.name == "quality":
                stored = "(ushort)flags"
            elif step := layer.attributes.get("scale_factor"):
                offset, per_step = c_float(layer.attributes["add_offset"]), c_float(1 / step)
                stored = f"ts_pack({values[layer.name]}, {offset}, {per_step}, blank)"
            else:  # one NaN, so that stored bits do not depend on how it arose
                stored = f"blank | isnan({values[layer.name]}) ? NAN : {values[layer.name]}"
            self.store(self.phase.outputs[layer.name], stored)

    def entry(self, name: str, margin: int) -> Entry:
        arguments = ["__global const int *restrict words, const int4 region"] + [
            f"__global {'' if plane in self.written else 'const '}{c_type(plane)} "
            f"*restrict {label}, const int4 {label}_at"
            for plane, label in self.planes.items()
        ]
        lines = [
            f"__kernel void {name}(" + ",\n        ".join(arguments) + ") {",
            "    const int y = get_global_id(1);",
            "    if (y >= region.s2) return;",
            *(f"    {line}" for line in self.setup),
            "    TS_EACH_COLUMN(x, region.s3) {",
            *(f"        {line}" for line in self.body),
            "    }",
            "}",
        ]
        return Entry(name, "\n".join(lines), tuple(self.planes), margin)
