"""This module decides how each output is stored, and writes the OpenCL C that packs it so.

An output is stored as float32, or *packed* into int16 with CF's scale and offset:

    blank | isnan(value) ? TS_NO_DATA : value   // float32
    ts_pack(value, 300.0f, 100.0f, blank)       // int16, in steps of 0.01 around 300
"""

import math
from typing import Any

import numpy as np

from tilestream.kernels.declarations import PACKED_STEPS, Output, Span
from tilestream.model.layer import PACKED_FILL, Layer
from tilestream.model.quality import BIT
from tilestream.model.scene import Band, ComputedRaster
from tilestream.model.swath import Geometry
from tilestream.model.variable import PACKING, Variable
from tilestream.plan.codegen.builder import c_float
from tilestream.plan.graph import Graph

_FLOAT_RANGE = (-3e38, 3e38)  # a little within what float32 holds
_INT16_LIMIT = 2**15
_MOST_STEPS = 32767.25  # from the offset; a value that is further away might not round into int16


def product_layers(graph: Graph, packed: bool) -> list[Layer]:
    """Return the layers of the product that a graph gives.

    If `packed`, the outputs that declare a range are stored as int16.
    """
    has_quality = "quality" in graph.stored
    stored = []
    for name in graph.stored:
        if name == "quality":
            stored.append(_quality_layer(graph))
        else:
            _, output = graph.outputs[name]
            stored.append(value_layer(graph.grid, output, packed, has_quality))
    return stored


def _quality_layer(graph: Graph) -> Layer:
    """Return the layer of flags, with their meanings in CF's attributes."""
    attributes = {
        "long_name": "why a pixel has no value, and what to know of one that has",
        "standard_name": "status_flag",
        "flag_masks": [1 << bit for bit in range(len(graph.flags))],
        "flag_meanings": " ".join(graph.flags),
    }
    return Layer("quality", graph.grid, np.dtype("u2"), BIT["fill"], attributes, masks=False)


def value_layer(grid: Geometry, output: Output, packed: bool, has_quality: bool = False) -> Layer:
    """Return the layer that stores an output.

    Classes are always int16. Other values are int16 if they are to be `packed` and have a range,
    and otherwise float32. `has_quality` says whether a `quality` layer is stored beside this one.
    """
    attributes: dict[str, Any] = {"long_name": output.description or output.name}
    if output.standard_name:
        attributes["standard_name"] = output.standard_name
    if output.units and not output.classes:
        attributes["units"] = output.units
    if has_quality:
        attributes["ancillary_variables"] = "quality"

    if output.classes:
        attributes["flag_values"] = list(range(1, len(output.classes) + 1))
        attributes["flag_meanings"] = " ".join(output.classes)
        return Layer(output.name, grid, np.dtype("i2"), PACKED_FILL, attributes)
    if not (packed and output.range):
        return Layer(output.name, grid, np.dtype("f4"), math.nan, attributes)

    low, high = output.range
    step = output.step or _round_step((high - low) / PACKED_STEPS)
    fits_around_zero = max(-low, high) <= step * PACKED_STEPS / 2
    # If an offset is needed, it is the middle of the range, in whole steps.
    offset = 0.0 if fits_around_zero else round((low + high) / 2 / step) * step
    attributes["scale_factor"] = float(step)
    attributes["add_offset"] = float(offset)
    return Layer(output.name, grid, np.dtype("i2"), PACKED_FILL, attributes)


def _round_step(least: float) -> float:
    """Return the smallest of 1, 2 or 5 times a power of ten that is at least `least`."""
    power = math.floor(math.log10(least))
    # Parsing gives the float nearest to each decimal number, which multiplying might not.
    steps = [float(f"{digit}e{power}") for digit in (1, 2, 5, 10)]
    return next(step for step in steps if step >= least)


def variable_layer(grid: Geometry, variable: Variable, packed: bool) -> Layer:
    """Return the layer in which a mosaic stores a variable.

    That is the form of its observations, and of their means, medians and extremes.
    """
    name = variable.name
    attributes = dict(variable.attributes)
    if variable.kind == "flags":
        return Layer(name, grid, np.dtype("u2"), BIT["fill"], attributes, masks=False)

    codes = attributes.get("flag_values")
    has_int16_codes = codes is not None and all(abs(code) < _INT16_LIMIT for code in codes)
    if has_int16_codes or (packed and "scale_factor" in attributes):
        return Layer(name, grid, np.dtype("i2"), PACKED_FILL, attributes)

    without_packing = {key: value for key, value in attributes.items() if key not in PACKING}
    return Layer(name, grid, np.dtype("f4"), math.nan, without_packing)


def band_of(layer: Layer) -> Band:
    """Return the band through which a kernel unpacks a layer that is already on the device."""
    scale = layer.attributes.get("scale_factor", 1)
    offset = layer.attributes.get("add_offset", 0)
    nodata = (layer.fill,) if layer.masks else ()
    return Band(ComputedRaster(layer.name, layer.dtype), layer.grid, scale, offset, nodata)


def stored_form(layer: Layer, value: str, is_blank: str) -> str:
    """Return the C expression for what a layer stores of a value that is within its range.

    That is no-data if the value is NaN, or if the C expression `is_blank` is true.
    """
    if layer.dtype.kind == "f":
        return f"{is_blank} | isnan({value}) ? TS_NO_DATA : {value}"
    offset = c_float(layer.attributes.get("add_offset", 0))
    steps_per_unit = c_float(1 / layer.attributes.get("scale_factor", 1))
    return f"ts_pack({value}, {offset}, {steps_per_unit}, {is_blank})"


def checked_form(layer: Layer, value: str, valid: Span | None = None) -> str:
    """Return the C expression for what a layer stores of a value that may be out of range.

    A value outside `valid` becomes no-data. So does one that the packing cannot hold, so that it
    never wraps round. A layer of flags stores the value as an integer, and its fill for NaN.
    """
    if not layer.masks:  # a layer of flags
        return f"isnan({value}) ? {int(layer.fill)} : (int){value}"

    low, high = valid or _FLOAT_RANGE
    if layer.dtype.kind == "i":
        offset = layer.attributes.get("add_offset", 0)
        half_range = _MOST_STEPS * layer.attributes.get("scale_factor", 1)
        low = max(low, offset - half_range)
        high = min(high, offset + half_range)
    is_outside = f"(({value} < {c_float(low)}) | ({value} > {c_float(high)}))"
    return stored_form(layer, value, is_outside)
