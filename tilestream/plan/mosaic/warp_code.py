"""Writes the OpenCL C that warps a scene's variables onto a mosaic's grid, and packs them.

Scenes that are stored alike get the same text, and so share a program.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tilestream.kernels.declarations import GatherKernel, Span
from tilestream.kernels.generic.resampling import average, bilinear, cubic, nearest
from tilestream.model.scene import Band
from tilestream.plan.bundle import Bundle
from tilestream.plan.codegen.builder import EntryPoint, Function, c_float, c_type
from tilestream.plan.codegen.constants import Constants
from tilestream.plan.codegen.pack import checked_form
from tilestream.plan.codegen.program import joined
from tilestream.plan.schedule.launches import INT, DeviceArray

TIES = DeviceArray("ties", INT)
WARPED = DeviceArray("warped", np.dtype("u1"))  # a bundle
START = DeviceArray("start", INT)  # the row of its window is the byte at which that bundle starts


@dataclass(frozen=True)
class Resampled:
    """A variable as the scene stores it, and the kernel that reads it onto the mosaic's grid."""

    band: Band
    kernel: GatherKernel
    range: Span | None


@dataclass(frozen=True)
class WarpCode:
    """A scene's program. `planes` are its variables' panels, by name.

    `entry` warps a patch. `blank` fills a block of the panels with no-data.
    """

    source: str
    entry: EntryPoint
    blank: EntryPoint
    constants: Constants
    planes: Mapping[str, DeviceArray]


def write_warp(variables: Mapping[str, Resampled], warped: Bundle, spacing: int) -> WarpCode:
    """`spacing` is that of the tie points, which travels among the constants."""
    writer = _WarpWriter(variables, warped)
    writer.write(spacing)
    entry = writer.code.entry("ts_warp")
    blank = _blank(variables, writer.planes)
    kernels = [variable.kernel for variable in variables.values()]
    frames = ["warp.cl", "packs.cl", "average.cl"] if average in kernels else ["warp.cl"]
    source = joined(kernels, [entry.source, blank.source], frames)
    return WarpCode(source, entry, blank, writer.code.words, writer.planes)


def _blank(variables: Mapping[str, Resampled], planes: Mapping[str, DeviceArray]) -> EntryPoint:
    code = Function(Constants())
    with code.block():
        for name, plane in planes.items():
            markers = variables[name].band.stored_nodata
            if plane.dtype.kind == "f":
                code.store(plane, "TS_NO_DATA")
            else:
                code.store(plane, str(markers[0]) if markers else "TS_FILL")
    return code.entry("ts_blank")


def store_in_bundle(
    code: Function, plane: DeviceArray, bundle: Bundle, name: str, value: str, first: str = "0"
) -> None:
    """Stores the pixel's value of a layer, in a bundle of the plane's window from byte `first`."""
    buffer = code.plane(plane, written=True)
    ctype = c_type(DeviceArray(name, bundle.layers[name].dtype))
    start = f"{buffer} + {first} + {bundle.offsets[name]} * {buffer}_at.s2 * {buffer}_at.s3"
    place = f"((__global {ctype} *)({start}))[ts_row_start({buffer}_at, region, y) + x + i]"
    code.store(plane, value, place, ctype)


class _WarpWriter:
    def __init__(self, variables: Mapping[str, Resampled], warped: Bundle) -> None:
        self.code = Function(Constants())
        self.planes = {
            name: DeviceArray(name, v.band.raster.dtype) for name, v in variables.items()
        }
        self._variables = variables
        self._warped = warped
        self._cells = {name: self._describe_cells(name) for name in variables}

    def _describe_cells(self, name: str) -> str:
        """The arguments that tell `ts_placed` where a variable's cells are and what they mean."""
        plane = self.planes[name]
        data = self.code.plane(plane)
        calibration = self.code.calibration(self._variables[name].band, None)
        return f"{data}, TS_{c_type(plane)}, {data}_at, {calibration}"

    def _raster(self, name: str) -> str:
        return f"ts_placed(&places, i, {self._cells[name]})"

    def write(self, spacing: int) -> None:
        code = self.code
        ties = code.plane(TIES)
        shift = code.whole("shift", spacing.bit_length() - 1)
        kernels = {name: variable.kernel for name, variable in self._variables.items()}
        needs_outline = any(kernel not in (nearest, bilinear, cubic) for kernel in kernels.values())
        run = f"{ties}, {ties}_at, {shift}, region.s1 + x, region.s0 + y, {int(needs_outline)}"

        code.line("ts_places places;")
        with code.block(f"if (ts_place_run(&places, {run}))"):
            values = self._average([name for name in kernels if kernels[name] is average])
            for name in kernels:
                if name not in values:
                    values[name] = self._resample(name)
            self._store(values)
        with code.block("else"):
            self._store(dict.fromkeys(kernels, "NAN"))

    def _average(self, names: Sequence[str]) -> dict[str, str]:
        """Takes the kernel `average` of several variables, with one walk over the pixel's cells."""
        code = self.code
        if not names:
            return {}
        with code.block():
            values = {name: code.kept(name, "NAN") for name in names}
        window = f"{code.plane(self.planes[names[0]])}_at"
        # For what all pixels share. Only the place of the pack's first pixel is in it.
        rasters = {name: f"ts_placed(&places, first, {self._cells[name]})" for name in names}
        with code.block("for (int first = 0; first < TS_STORED; first += TS_PACK)"):
            code.line("ts_outlines outlines;")
            code.line(f"ts_outline_pack(&outlines, &places, first, TS_STORED - first, {window});")
            code.line("if (!outlines.most_rows) continue;")
            box = code.local("box", "ts_box_of_pack(&outlines)", "ts_box")
            has_data = [f"ts_may_have_data(&outlines, {box}, {r})" for r in rasters.values()]
            code.line(f"if (!({' || '.join(has_data)})) continue;")
            means = {name: code.fresh("means") for name in names}
            for mean in means.values():
                code.line(f"ts_means {mean};")
                code.line(f"ts_begin_pack(&{mean});")
            adding = [f"ts_add_pack(&{means[name]}, &cells, {rasters[name]});" for name in names]
            ahead = [f"ts_foresee(&strips, &outlines, {raster});" for raster in rasters.values()]
            each_row, each_span = " ".join(ahead), " ".join(adding)
            code.line(f"FOR_EACH_SPAN(outlines, strips, {each_row}, cells, {each_span})")
            code.line("int is_slight = 0;")
            with code.block("TS_EACH_IN_PACK"):
                code.line("const long i = first + k;")
                for name in names:
                    mean = f"ts_pack_mean(&{means[name]}, k, {self._raster(name)}, &is_slight)"
                    code.line(f"{values[name]} = {mean};")
            with code.block("if (is_slight) TS_EACH_IN_PACK_ALONE"):
                code.line("const long i = first + k;")
                for name in names:
                    own = f"ts_or_own({values[name]}, &{means[name]}, k, {self._raster(name)})"
                    code.line(f"{values[name]} = {own};")
        return values

    def _resample(self, name: str) -> str:
        code = self.code
        variable = self._variables[name]
        if variable.kernel is bilinear and self.planes[name].dtype.itemsize == 2:
            blended = code.per_pixel("blended")
            code.line(f"TS_BILINEAR({blended}, places, {self._cells[name]})")
            return f"{blended}[i]"
        value = f"{variable.kernel.name}({self._raster(name)})"
        if variable.range and variable.kernel not in (nearest, bilinear):  # a cubic overshoots
            low, high = map(c_float, variable.range)
            value = f"clamp({value}, {low}, {high})"
        with code.block():
            return code.kept(name, value)

    def _store(self, values: Mapping[str, str]) -> None:
        code = self.code
        with code.block():
            for name, layer in self._warped.layers.items():
                stored = checked_form(layer, code.local(name, values[name]))
                store_in_bundle(
                    code, WARPED, self._warped, name, stored, f"{code.plane(START)}_at.s0"
                )
