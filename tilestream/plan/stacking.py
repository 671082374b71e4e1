"""Writes the OpenCL C of a mosaic: `warp` adds one scene to a tile's state, `finish` packs it.

Scenes that are stored alike get the same text, and so share a program.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tilestream.kernels.api import GatherKernel, Kernel, Parameter
from tilestream.kernels.resampling import average, bilinear, cubic, nearest
from tilestream.kernels.signature import COUNT
from tilestream.model.scene import Band
from tilestream.model.variable import Variable
from tilestream.plan.composite import Composite, Result, Use
from tilestream.plan.constants import Constants
from tilestream.plan.function import Entry, Function, c_float, c_type
from tilestream.plan.packing import stored_form
from tilestream.plan.program import joined
from tilestream.plan.stages import FLOAT, INT, Plane

STATE, SERIES = Plane("state", FLOAT), Plane("series", FLOAT)
TIES, RESULTS = Plane("ties", INT), Plane("results", np.dtype("u1"))


@dataclass(frozen=True)
class Warp:
    """One scene's part in a composite. `planes` are its variables' windows, by name."""

    source: str
    entry: Entry
    constants: Constants
    planes: Mapping[str, Plane]
    finish: Entry
    finish_constants: Constants


def write_warp(
    composite: Composite,
    bands: Mapping[str, Band],
    resampling: Mapping[str, GatherKernel],
    spacing: int,
    time: float,
) -> Warp:
    planes = {name: Plane(name, band.raster.dtype) for name, band in bands.items()}
    warp, finish = _Stack(composite), _Stack(composite)
    warp.warp(bands, planes, resampling, spacing, time)
    finish.finish()
    entries = warp.code.entry("ts_warp"), finish.code.entry("ts_finish")
    kernels: list[Kernel] = [*resampling.values(), *(use.kernel for use in composite.uses)]
    source = joined(kernels, [e.source for e in entries], ["stack.cl"])
    return Warp(source, entries[0], warp.code.words, planes, entries[1], finish.code.words)


class _Stack:
    """The window of STATE is the tile, and the height of SERIES is its depth."""

    def __init__(self, composite: Composite) -> None:
        self.composite, self.code = composite, Function(Constants())
        code, tile = self.code, f"{self.code.plane(STATE)}_at"
        self.pitch = code.uniform("pitch", f"ts_pitch({tile})", "int")
        self.row = code.uniform("row", f"region.s0 + y - {tile}.s0", "int")
        self.col = code.uniform("col", f"region.s1 - {tile}.s1", "int")

    def _slot(self, slot: int, pixel: str = "i") -> str:
        start = f"({self.row} * {self.composite.slots} + {slot}) * {self.pitch} + {self.col}"
        return f"{self.code.plane(STATE)}[{self.code.uniform('at', start, 'int')} + x + {pixel}]"

    def _series(self, name: str) -> tuple[str, str]:
        """The buffer, and where the run's first line starts in it."""
        code, names = self.code, self.composite.series
        values = code.plane(SERIES, written=True)
        line = f"({self.row} * {len(names)} + {names.index(name)}) * {values}_at.s2"
        return values, code.uniform("at", f"{line} * {self.pitch} + {self.col}", "int") + " + x"

    def _count(self, slot: int) -> str:
        held = self.code.local("held", self._slot(slot))
        return f"({held} > 0.0f ? {held} : 0.0f)"

    def warp(
        self,
        bands: Mapping[str, Band],
        planes: Mapping[str, Plane],
        resampling: Mapping[str, GatherKernel],
        spacing: int,
        time: float,
    ) -> None:
        code, composite, ties = self.code, self.composite, self.code.plane(TIES)
        shift = code.whole("shift", spacing.bit_length() - 1)
        steps = int(any(kernel not in (nearest, bilinear, cubic) for kernel in resampling.values()))
        code.line("ts_places places;")
        place = f"&places, {ties}, {ties}_at, {shift}, region.s1 + x, region.s0 + y, {steps}"
        values = {"time": code.real("time", time)}
        with code.block(f"if (ts_place_run({place}))"):
            for name in composite.series:
                (series, start), counts = (
                    self._series(name),
                    self._slot(composite.counts[name], "0"),
                )
                code.line(f"ts_foresee({series} + {start}, {self.pitch}, &{counts});")
            for variable in composite.variables:
                name = variable.name
                values[name] = self._sample(variable, bands[name], planes[name], resampling[name])
            known = {v.name: f"!isnan({values[v.name]})" for v in composite.variables}
            clear = " | ".join(known[name] for name in composite.counts)
            code.line("int any = 0;")
            with code.block():
                code.line(f"any |= {' | '.join(known.values())};")
            with code.block("if (any)"):
                for name in composite.counts:
                    self._add(name, values)
                for use in (u for u in composite.uses if u.variable.name not in composite.counts):
                    with code.block():
                        self._fold(use, values)
                if len(composite.counts) > 1:
                    with code.block():
                        count = f"{self._count(composite.count)} + (({clear}) ? 1.0f : 0.0f)"
                        code.store(STATE, count, self._slot(composite.count))

    def _sample(self, variable: Variable, band: Band, plane: Plane, kernel: GatherKernel) -> str:
        code, data = self.code, self.code.plane(plane)
        cells = f"{data}, TS_{c_type(plane)}, {data}_at, {code.calibration(band, None)}"
        value = f"{kernel.name}(ts_placed(&places, i, {cells}))"
        if kernel is bilinear and plane.dtype.itemsize == 2:
            name = code.fresh("blended")
            code.line(f"float {name}[TS_RUN];")
            code.line(f"TS_BILINEAR({name}, places, {cells})")
            return f"{name}[i]"
        if variable.range and kernel not in (nearest, bilinear, average):  # a cubic overshoots
            value = f"clamp({value}, {', '.join(map(c_float, variable.range))})"
        with code.block():
            return code.kept(variable.name, value)

    def _add(self, name: str, values: Mapping[str, str]) -> None:
        code, slot = self.code, self.composite.counts[name]
        with code.block():
            before = code.local("before", self._count(slot))
            count = code.local("count", f"{before} + (isnan({values[name]}) ? 0.0f : 1.0f)")
            code.store(STATE, count, self._slot(slot))
            for use in self.composite.uses:
                if use.variable.name == name and not use.is_sorted:
                    self._fold(use, {**values, "count": count})
            if name in self.composite.series:  # a gap is written too, and then written over
                (series, start), line = self._series(name), code.kept("line", before, "int")
                code.store(SERIES, values[name], f"{series}[{start} + i + {line} * {self.pitch}]")

    def _fold(self, use: Use, values: Mapping[str, str]) -> None:
        code, given = self.code, {**values, "value": values[use.variable.name]}
        observed = [i for i in use.kernel.inputs if i.name not in ("count", "time")]
        needed = [item for item in observed if not item.optional] or observed[:1]
        gap = code.local("gap", " | ".join(f"isnan({given[i.name]})" for i in needed), "bool")
        before = {
            n: [code.local(n, self._slot(s)) for s in slots] for n, slots in use.slots.items()
        }
        after = {name: code.array(name, "float", held) for name, held in before.items()}
        code.line(f"{self._call(use, given | after)};")
        for name, slots in use.slots.items():
            for n, slot in enumerate(slots):
                code.store(
                    STATE, f"{gap} ? {before[name][n]} : {after[name]}[{n}]", self._slot(slot)
                )

    def _call(self, use: Use, given: Mapping[str, str]) -> str:
        code, arguments = self.code, {**given, COUNT: "1"}
        for item in use.kernel.parameters:
            assert isinstance(item, Parameter)
            value = use.parameters[item.name]
            if item.many:
                arguments[item.name] = code.array(item.name, "float", list(map(c_float, value)))
                arguments[COUNT] = str(len(value))
            elif item.type is int:
                arguments[item.name] = str(int(value))
            else:
                arguments[item.name] = c_float(value) if item.static else code.real("given", value)
        return f"{use.kernel.name}({', '.join(arguments[n] for n in use.signature.arguments)})"

    def finish(self) -> None:
        code, composite, series = self.code, self.composite, {}
        for name in composite.series:
            with code.block():
                size = code.kept("size", self._count(composite.counts[name]), "int")
            values, start = self._series(name)
            code.line(f"ts_sort({values} + {start}, {self.pitch}, {size.removesuffix('[i]')});")
            series[name] = f"{{{size}, {values}, {start} + (int)i, {self.pitch}}}"
        out = code.plane(RESULTS, written=True)
        for result in composite.results:
            layer = result.layer
            ctype = c_type(Plane(layer.name, layer.dtype))
            start = f"{out} + {composite.offsets[layer.name]} * region.s2 * region.s3"
            with code.block():
                place = f"((__global {ctype} *)({start}))[y * region.s3 + x + i]"
                code.store(RESULTS, self._result(result, series), place, ctype)

    def _result(self, result: Result, series: Mapping[str, str]) -> str:
        code, layer = self.code, result.layer
        if isinstance(result.of, int):
            return f"min((int){self._count(result.of)}, 65535)"
        use, output = result.of
        if use.is_sorted:
            given = {
                item.name: code.array(item.name, "float", ["NAN"]) for item in use.kernel.outputs
            }
            dates = code.local("dates", series[use.variable.name], "series")
            returned = f"{given[use.signature.returned]}[0] = " if use.signature.returned else ""
            code.line(f"{returned}{self._call(use, given | {'value': dates})};")
            value = f"{dates}.size ? {given[output.name]}[0] : NAN"
        else:
            value = self._slot(use.slots[output.name][0])
        value = code.local("value", value)
        if not layer.masks:
            return f"isnan({value}) ? {int(layer.fill)} : (int){value}"
        low, high = output.range or (-3e38, 3e38)
        if layer.dtype.kind == "i":  # what packing cannot hold is no-data, and never wraps
            middle = layer.attributes.get("add_offset", 0)
            half = 32767.25 * layer.attributes.get("scale_factor", 1)
            low, high = max(low, middle - half), min(high, middle + half)
        return stored_form(
            layer, value, f"(({value} < {c_float(low)}) | ({value} > {c_float(high)}))"
        )
