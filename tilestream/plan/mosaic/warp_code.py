"""This module writes the OpenCL C that warps a scene's variables onto a mosaic's grid.

One kernel places each run of pixels on the scene, resamples every variable there, and packs them:

    ts_places places;
    if (ts_place_run(&places, ties, ties_at, shift, region.s1 + x, region.s0 + y, 0)) {
        TS_EACH_PIXEL { lst[i] = nearest(ts_placed(&places, i, panel, TS_short, panel_at, by)); }
        TS_EACH_PIXEL { stored[i] = ts_pack(lst[i], 300.0f, 100.0f, ...); }
        TS_EACH_STORED ((__global short *)(warped + ...))[...] = stored[i];
    }
    else {
        ...                                     // the run is off the scene: store no-data
    }

Scenes that are stored alike get the same text, and so share a program.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tilestream.kernels.declarations import GatherKernel, Span
from tilestream.kernels.generic.resampling import average, bilinear, cubic, nearest
from tilestream.model.scene import Band
from tilestream.plan.bundle import Bundle
from tilestream.plan.codegen.builder import EntryPoint, KernelBuilder, c_float, c_type
from tilestream.plan.codegen.constants import ConstantBuffer
from tilestream.plan.codegen.pack import checked_form
from tilestream.plan.codegen.program import assemble_source
from tilestream.plan.schedule.launches import INT, DeviceArray

# The arguments of the warp kernel, apart from the panels.
TIES = DeviceArray("ties", INT)  # the tie points of the patch
WARPED = DeviceArray("warped", np.dtype("u1"))  # the buffer that takes the results, as a bundle
# Only its window is used, whose row is the byte of that buffer at which the bundle starts.
START = DeviceArray("start", INT)


@dataclass(frozen=True)
class ResampledVariable:
    """A variable of a scene, and how it is resampled onto the mosaic's grid."""

    band: Band  # how the scene stores it
    kernel: GatherKernel
    range: Span | None  # of its valid values, to which a kernel that can overshoot is clamped


@dataclass(frozen=True)
class WarpCode:
    """The program that warps one scene."""

    source: str
    entry: EntryPoint  # warps a patch
    blank: EntryPoint  # fills a block of the panel with no-data
    constants: ConstantBuffer
    arrays: Mapping[str, DeviceArray]  # the panel's array for each variable, by name


def write_warp(
    variables: Mapping[str, ResampledVariable], warped: Bundle, spacing: int
) -> WarpCode:
    """Write the program that resamples these variables, and stores them as the bundle `warped`.

    `spacing` is that of the tie points. It travels in the constant buffer, and not in the text.
    """
    writer = _WarpWriter(variables, warped)
    entry = writer.write(spacing)
    blank = _write_blank(variables, writer.panel)

    kernels = [variable.kernel for variable in variables.values()]
    headers = ["warp.cl"]
    if average in kernels:
        headers += ["packs.cl", "average.cl"]
    source = assemble_source(kernels, [entry.source, blank.source], headers)
    return WarpCode(source, entry, blank, writer.code.constants, writer.panel)


def _write_blank(
    variables: Mapping[str, ResampledVariable], panel: Mapping[str, DeviceArray]
) -> EntryPoint:
    """Write the kernel that fills a region of a panel with no-data, in place of an empty tile."""
    code = KernelBuilder(ConstantBuffer())
    with code.pixel_loop():
        for name, array in panel.items():
            nodata = variables[name].band.stored_nodata
            if array.dtype.kind == "f":
                code.store(array, "TS_NO_DATA")
            elif nodata:
                code.store(array, str(nodata[0]))
            else:  # flags, which have a bit for it
                code.store(array, "TS_FILL")
    return code.entry_point("ts_blank")


def store_in_bundle(
    code: KernelBuilder,
    array: DeviceArray,
    bundle: Bundle,
    name: str,
    value: str,
    first_byte: str = "0",
) -> None:
    """Store the pixel's value of the layer `name` in a bundle.

    The bundle covers the window of `array`, and starts at `first_byte` of its buffer.
    """
    buffer = code.buffer(array, written=True)
    ctype = c_type(bundle.layers[name].dtype)
    pixels = f"{buffer}_at.s2 * {buffer}_at.s3"
    layer = f"(__global {ctype} *)({buffer} + {first_byte} + {bundle.offsets[name]} * {pixels})"
    element = f"({layer})[ts_row_start({buffer}_at, region, y) + x + i]"
    code.store(array, value, element, ctype)


class _WarpWriter:
    """The writer of the kernel that warps a patch."""

    def __init__(self, variables: Mapping[str, ResampledVariable], warped: Bundle) -> None:
        self.code = KernelBuilder(ConstantBuffer())
        self.panel: dict[str, DeviceArray] = {}
        self._variables = variables
        self._warped = warped
        # The arguments that tell `ts_placed` where each variable's cells are and what they mean.
        self._cells: dict[str, str] = {}
        for name, variable in variables.items():
            array = DeviceArray(name, variable.band.raster.dtype)
            data = self.code.buffer(array)
            calibration = self.code.calibration(variable.band, valid=None)
            self.panel[name] = array
            self._cells[name] = f"{data}, TS_{c_type(array.dtype)}, {data}_at, {calibration}"

    def _raster(self, name: str, pixel: str = "i") -> str:
        """Return the C expression for a variable's `raster`, as a pixel of the run sees it."""
        return f"ts_placed(&places, {pixel}, {self._cells[name]})"

    def write(self, spacing: int) -> EntryPoint:
        """Write the whole kernel, for tie points that are `spacing` pixels apart."""
        code = self.code
        ties = code.buffer(TIES)
        shift = code.tie_point_shift(spacing)
        kernels = {name: variable.kernel for name, variable in self._variables.items()}
        # These three kernels look only at a pixel's centre. Any other may need its outline.
        needs_outline = any(kernel not in (nearest, bilinear, cubic) for kernel in kernels.values())
        run = f"{ties}, {ties}_at, {shift}, region.s1 + x, region.s0 + y, {int(needs_outline)}"

        code.line("ts_places places;")
        with code.block(f"if (ts_place_run(&places, {run}))"):
            averaged = [name for name, kernel in kernels.items() if kernel is average]
            values = self._average(averaged) if averaged else {}
            for name in kernels:
                if name not in averaged:
                    values[name] = self._resample(name)
            self._store(values)
        with code.block("else"):
            self._store(dict.fromkeys(kernels, "NAN"))
        return code.entry_point("ts_warp")

    def _average(self, names: Sequence[str]) -> dict[str, str]:
        """Average several variables under each pixel, and return the C expression of each mean.

        This does what the kernel `average` does, but for a pack of pixels at a time, and with one
        walk over the cells for all the variables; see packs.cl and average.cl.

            for (int first = 0; first < TS_STORED; first += TS_PACK) {
                ts_outline_pack(&outlines, &places, first, ...);
                ts_begin_pack(&means);
                FOR_EACH_SPAN(outlines, strips, ..., cells, ts_add_pack(&means, &cells, ...);)
                TS_EACH_IN_PACK { lst[i] = ts_pack_mean(&means, k, ..., &is_slight); }
            }
        """
        code = self.code
        with code.pixel_loop():
            values = {name: code.per_pixel(name, "NAN") for name in names}
        window = f"{code.buffer(self.panel[names[0]])}_at"
        # These serve the whole pack, for what its pixels share. Only the first is placed in them.
        rasters = {name: self._raster(name, "first") for name in names}

        with code.block("for (int first = 0; first < TS_STORED; first += TS_PACK)"):
            code.line("ts_outlines outlines;")
            code.line(f"ts_outline_pack(&outlines, &places, first, TS_STORED - first, {window});")

            # Skip a pack that is off the scene, or that has no data around it, as under a cloud.
            code.line("if (!outlines.most_rows) continue;")
            box = code.local("box", "ts_box_of_pack(&outlines)", "ts_box")
            has_data = [f"ts_may_have_data(&outlines, {box}, {rasters[name]})" for name in names]
            code.line(f"if (!({' || '.join(has_data)})) continue;")

            sums = {}
            for_each_row = []
            for_each_span = []
            for name in names:
                sums[name] = code.new_name("means")
                code.line(f"ts_means {sums[name]};")
                code.line(f"ts_begin_pack(&{sums[name]});")
                for_each_row.append(f"ts_foresee(&strips, &outlines, {rasters[name]});")
                for_each_span.append(f"ts_add_pack(&{sums[name]}, &cells, {rasters[name]});")
            prefetch = " ".join(for_each_row)
            add = " ".join(for_each_span)
            code.line(f"FOR_EACH_SPAN(outlines, strips, {prefetch}, cells, {add})")
            self._finish_means(values, sums)
        return values

    def _finish_means(self, values: Mapping[str, str], sums: Mapping[str, str]) -> None:
        """Set the values of a pack's pixels from their sums.

        A pixel with only a sliver of data under it takes the value of its own cell. That is rare,
        and has a loop of its own which is not vectorised.
        """
        code = self.code
        code.line("int is_slight = 0;")
        with code.block("TS_EACH_IN_PACK"):
            code.line("const long i = first + k;")
            for name, value in values.items():
                mean = f"ts_pack_mean(&{sums[name]}, k, {self._raster(name)}, &is_slight)"
                code.line(f"{value} = {mean};")
        with code.block("if (is_slight) TS_EACH_IN_PACK_ALONE"):
            code.line("const long i = first + k;")
            for name, value in values.items():
                code.line(f"{value} = ts_or_own({value}, &{sums[name]}, k, {self._raster(name)});")

    def _resample(self, name: str) -> str:
        """Resample one variable with its own kernel, and return the C expression of its value."""
        code = self.code
        variable = self._variables[name]
        if variable.kernel is bilinear and self.panel[name].dtype.itemsize == 2:
            # warp.cl has a faster form of this commonest case.
            blended = code.pixel_array("blended")
            code.line(f"TS_BILINEAR({blended}, places, {self._cells[name]})")
            return f"{blended}[i]"

        value = f"{variable.kernel.name}({self._raster(name)})"
        may_overshoot = variable.kernel not in (nearest, bilinear)  # as a cubic does
        if variable.range and may_overshoot:
            low, high = map(c_float, variable.range)
            value = f"clamp({value}, {low}, {high})"
        with code.pixel_loop():
            return code.per_pixel(name, value)

    def _store(self, values: Mapping[str, str]) -> None:
        """Pack the value of each variable, and store it in the bundle of results."""
        code = self.code
        with code.pixel_loop():
            for name, layer in self._warped.layers.items():
                stored = checked_form(layer, code.local(name, values[name]))
                first_byte = f"{code.buffer(START)}_at.s0"
                store_in_bundle(code, WARPED, self._warped, name, stored, first_byte)
