"""The stored form of each output."""

import math

import numpy as np

from tilestream.kernels.declarations import PACKED_STEPS, Output, Span
from tilestream.model.layer import PACKED_FILL, Layer
from tilestream.model.quality import BIT
from tilestream.model.scene import Band, Computed
from tilestream.model.swath import Geometry
from tilestream.model.variable import PACKING, Variable
from tilestream.plan.codegen.builder import c_float
from tilestream.plan.graph import Graph


def layers(graph: Graph, packed: bool) -> list[Layer]:
    return [
        _quality(graph)
        if name == "quality"
        else value_layer(graph.grid, graph.outputs[name][1], packed, "quality" in graph.stored)
        for name in graph.stored
    ]


def _quality(graph: Graph) -> Layer:
    attributes = {
        "long_name": "why a pixel has no value, and what to know of one that has",
        "standard_name": "status_flag",
        "flag_masks": [1 << bit for bit in range(len(graph.flags))],
        "flag_meanings": " ".join(graph.flags),
    }
    return Layer("quality", graph.grid, np.dtype("u2"), BIT["fill"], attributes, masks=False)


def value_layer(grid: Geometry, output: Output, packed: bool, flagged: bool = False) -> Layer:
    about = {
        "long_name": output.description or output.name,
        "standard_name": output.standard_name,
        "units": output.units,
        "ancillary_variables": "quality" if flagged else None,
    }
    attributes = {key: value for key, value in about.items() if value}
    if output.classes:
        attributes = {key: value for key, value in attributes.items() if key != "units"}
        codes = list(range(1, len(output.classes) + 1))
        named = {"flag_values": codes, "flag_meanings": " ".join(output.classes)}
        return Layer(output.name, grid, np.dtype("i2"), PACKED_FILL, attributes | named)
    if not (packed and output.range):
        return Layer(output.name, grid, np.dtype("f4"), math.nan, attributes)
    low, high = output.range
    step = output.step or _round_step((high - low) / PACKED_STEPS)
    fits_about_zero = max(-low, high) <= step * PACKED_STEPS / 2
    offset = 0.0 if fits_about_zero else round((low + high) / 2 / step) * step
    packing = {"scale_factor": float(step), "add_offset": float(offset)}
    return Layer(output.name, grid, np.dtype("i2"), PACKED_FILL, attributes | packing)


def variable_layer(grid: Geometry, variable: Variable, packed: bool) -> Layer:
    """How a mosaic stores a variable: in its observations, and in means, medians and extremes."""
    name = variable.name
    attributes = dict(variable.attributes)
    if variable.kind == "flags":
        return Layer(name, grid, np.dtype("u2"), BIT["fill"], attributes, masks=False)
    codes = attributes.get("flag_values")
    has_small_codes = codes is not None and all(abs(code) < 2**15 for code in codes)
    if has_small_codes or (packed and "scale_factor" in attributes):
        return Layer(name, grid, np.dtype("i2"), PACKED_FILL, attributes)
    plain = {key: value for key, value in attributes.items() if key not in PACKING}
    return Layer(name, grid, np.dtype("f4"), math.nan, plain)


def band_of(layer: Layer) -> Band:
    """How a kernel reads a layer that is on the device."""
    scale = layer.attributes.get("scale_factor", 1)
    offset = layer.attributes.get("add_offset", 0)
    nodata = (layer.fill,) if layer.masks else ()
    return Band(Computed(layer.name, layer.dtype), layer.grid, scale, offset, nodata)


def checked_form(layer: Layer, value: str, valid: Span | None = None) -> str:
    """The C expression for what the layer stores of a value that may be outside its range.

    Such a value is no-data, and so is one that the packing cannot hold: it never wraps.
    """
    if not layer.masks:
        return f"isnan({value}) ? {int(layer.fill)} : (int){value}"
    low, high = valid or (-3e38, 3e38)
    if layer.dtype.kind == "i":
        middle = layer.attributes.get("add_offset", 0)
        half = 32767.25 * layer.attributes.get("scale_factor", 1)
        low = max(low, middle - half)
        high = min(high, middle + half)
    return stored_form(layer, value, f"(({value} < {c_float(low)}) | ({value} > {c_float(high)}))")


def stored_form(layer: Layer, value: str, blank: str) -> str:
    """The C expression for what the layer stores of `value`, or no-data where `blank`."""
    if layer.dtype.kind == "f":
        return f"{blank} | isnan({value}) ? TS_NO_DATA : {value}"
    offset = c_float(layer.attributes.get("add_offset", 0))
    per_step = c_float(1 / layer.attributes.get("scale_factor", 1))
    return f"ts_pack({value}, {offset}, {per_step}, {blank})"


def _round_step(least: float) -> float:
    """The smallest of 1, 2 or 5 times a power of ten that is at least `least`."""
    power = math.floor(math.log10(least))
    return next(s for digit in (1, 2, 5, 10) if (s := float(f"{digit}e{power}")) >= least)
