"""This module fuses all that a launch does into one OpenCL kernel.

Unpacking, masking, every science kernel and packing become a single function, so the values between
them never pass through device memory. The body of a final launch is:

    int clear = 0;
    TS_EACH_PIXEL { qa[i] = ...; clear |= !(qa[i] & mask); }
    if (clear) {
        ...                                     // the loops of evaluate.py
        TS_EACH_PIXEL { stored[i] = ts_pack(index[i], 0.0f, 10000.0f, blank); }
        TS_EACH_STORED ndvi[start + x + i] = stored[i];
    }
    else {                                      // the whole run is masked
        TS_EACH_PIXEL { stored[i] = -32768; }
        TS_EACH_STORED ndvi[start + x + i] = stored[i];
    }

The numbers of the scene and of the settings travel in the constant buffer and not in the text, so
another scene needs nothing to be compiled.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from tilestream.model.layer import PACKED_FILL, Layer
from tilestream.plan.codegen.builder import EntryPoint, KernelBuilder
from tilestream.plan.codegen.constants import ConstantBuffer
from tilestream.plan.codegen.evaluate import Evaluator
from tilestream.plan.codegen.pack import stored_form
from tilestream.plan.codegen.reductions import write_accumulation
from tilestream.plan.graph import Graph
from tilestream.plan.schedule.launches import FLOAT, Launch, Pass, Reduction


def write_launch(
    name: str,
    graph: Graph,
    scene_pass: Pass,
    launch: Launch,
    layers: Sequence[Layer],
    constants: ConstantBuffer,
) -> EntryPoint:
    """Write the kernel of one launch, under this name.

    `layers` are those of the product, which only the last pass stores. The numbers that the kernel
    needs are added to `constants`, which the launches of a pass share.
    """
    code = KernelBuilder(constants)
    evaluator = Evaluator(code, graph, scene_pass, launch)
    if launch.kept:
        _write_keeping_launch(evaluator, scene_pass, launch)
    elif launch.saves:
        _write_saving_launch(evaluator, scene_pass)
    else:
        _write_final_launch(evaluator, scene_pass, layers if scene_pass.outputs else ())
    return code.entry_point(name, launch.margin)


def _write_keeping_launch(evaluator: Evaluator, scene_pass: Pass, launch: Launch) -> None:
    """Write a launch that keeps the inputs of windows for later launches."""
    code = evaluator.code
    evaluator.evaluate()
    with code.pixel_loop():
        for node in launch.kept:
            code.store(scene_pass.kept[node], evaluator.values[node])


def _write_saving_launch(evaluator: Evaluator, scene_pass: Pass) -> None:
    """Write a launch that saves flags and values for later passes.

    It skips a run that the QA band masks entirely, unless masked pixels may have values.
    """
    code = evaluator.code
    if scene_pass.saves_masked_pixels:
        evaluator.evaluate()
        _save(evaluator, scene_pass)
        return

    with code.block("if (clear)"):
        evaluator.evaluate()
        _save(evaluator, scene_pass)
    with code.block("else"), code.pixel_loop():
        for array in scene_pass.saved:
            code.store(array, evaluator.qa if array is scene_pass.flags else _no_data(array.dtype))


def _write_final_launch(evaluator: Evaluator, scene_pass: Pass, layers: Sequence[Layer]) -> None:
    """Write a launch that adds to the totals of the pass's reductions, and packs these layers."""
    code = evaluator.code
    with code.block("if (clear)"):
        evaluator.evaluate()
        if scene_pass.reductions:
            is_excluded = _exclude_from_totals(evaluator)
            for reduction in scene_pass.reductions:
                _reduce(evaluator, reduction, is_excluded)
        if layers:
            _pack(evaluator, scene_pass, layers)

    # The QA band masks the whole run, so there are no values, and its flags are the only ones.
    with code.block("else"), code.pixel_loop():
        for layer in layers:
            # The only layer that declares no fill value is `quality`.
            stored = _no_data(layer.dtype) if layer.masks else evaluator.qa
            code.store(scene_pass.outputs[layer.name], stored)


def _no_data(dtype: np.dtype[Any]) -> str:
    """Return the C expression for no-data in an array of float32 or of int16."""
    return "TS_NO_DATA" if dtype.kind == "f" else str(PACKED_FILL)


def _save(evaluator: Evaluator, scene_pass: Pass) -> None:
    """Write the loop that applies the computed flags, and stores what later passes will read."""
    assert scene_pass.flags
    code = evaluator.code
    flags = evaluator.flags
    with code.pixel_loop():
        # A computed flag replaces that of the QA band, except where its value is NaN.
        for flag, node in scene_pass.computed_flags.items():
            value = evaluator.values[node]
            bit = evaluator.flag_bit(flag)
            code.line(f"{flags} &= isnan({value}) ? ~0u : ~{bit}u;")
            code.line(f"{flags} |= {value} > 0.0f ? {bit} : 0;")
        code.store(scene_pass.flags, f"{evaluator.is_masked} ? {evaluator.qa} : {flags}")

        for array, node in scene_pass.saves.items():
            value = evaluator.values[node]
            if not scene_pass.saves_masked_pixels:
                # A masked pixel must come out the same here as in a run that is skipped.
                value = code.local("saved", f"{evaluator.is_masked} ? NAN : {value}")
            if array.dtype != FLOAT:  # classes and small integers, as int16 without scaling
                value = f"ts_pack({value}, 0, 1, false)"
            code.store(array, value)


def _exclude_from_totals(evaluator: Evaluator) -> str:
    """Write the loop that finds the pixels which no reduction may count.

    Returns the C expression that is not 0 for those: the masked ones, and any beyond the region.
    """
    code = evaluator.code
    with code.pixel_loop():
        flags = evaluator.final_flags()
        is_excluded = f"({flags} & {evaluator.mask}) | ((int)i >= TS_STORED)"
        return code.per_pixel("hidden", is_excluded, "uint")


def _reduce(evaluator: Evaluator, reduction: Reduction, is_excluded: str) -> None:
    """Call a reduce kernel for each pixel's terms and bin, and add the terms to the totals.

    A pixel that does not count gets the bin -1:

        bin[i] = isnan(term[i]) | (hidden[i] != 0) | ((uint)zone >= bins) ? -1 : zone;
    """
    code = evaluator.code
    call = reduction.evaluated
    with code.pixel_loop():
        variables = evaluator.write_call(call)
        terms = []
        for total in reduction.kernel.totals:
            variable = variables[total.name]
            if total.many:
                for band in range(call.bands):
                    terms.append(code.per_pixel(total.name, f"{variable}[{band}]"))
            else:
                terms.append(code.per_pixel(total.name, variable))

        # A pixel counts if it has all its terms. If the kernel has none, it needs all its inputs.
        required = list(terms)
        if not terms:
            for item in reduction.kernel.inputs:
                required += [evaluator.values[node] for node in call.arguments[item.name]]
        reasons_to_skip = [f"isnan({value})" for value in required]
        reasons_to_skip.append(f"({is_excluded} != 0)")

        chosen_bin = variables.get("bin", "0")
        if "bin" in variables:
            bins = code.int_constant("bins", call.bins, "uint")
            reasons_to_skip.append(f"((uint){chosen_bin} >= {bins})")
        is_skipped = " | ".join(reasons_to_skip)
        pixel_bin = code.per_pixel("bin", f"{is_skipped} ? -1 : {chosen_bin}", "int")
    write_accumulation(code, reduction, pixel_bin, terms)


def _pack(evaluator: Evaluator, scene_pass: Pass, layers: Sequence[Layer]) -> None:
    """Write the loop that masks and packs the outputs, and stores them and the flags."""
    code = evaluator.code
    values = {name: evaluator.values[node] for name, node in scene_pass.values.items()}
    with code.pixel_loop():
        flags = evaluator.final_flags()
        # If an output has no value and no flag says why, the pixel is flagged as undefined.
        lacks_value = " | ".join(f"isnan({value})" for value in values.values()) or "0"
        is_explained = f"{flags} & ({evaluator.mask} | TS_MISSING_INPUT | TS_OUT_OF_RANGE)"
        code.line(f"{flags} |= ({lacks_value}) & !({is_explained}) ? TS_UNDEFINED : 0;")

        is_blank = code.local("blank", f"{flags} & {evaluator.mask}", "bool")
        for layer in layers:
            # The only layer that declares no fill value is `quality`, which stores the flags.
            stored = stored_form(layer, values[layer.name], is_blank) if layer.masks else flags
            code.store(scene_pass.outputs[layer.name], stored)
