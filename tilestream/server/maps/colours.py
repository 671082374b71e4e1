"""Turns the values of a mosaic's variable into colours, the same as those of `export`."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.colors import Colormap, to_hex
from numpy.typing import NDArray

from tilestream.exports.palettes import DEFAULT_PERCENTILES, FlagLegend, choose_colormap
from tilestream.io.formats.time_axis import TimeStep
from tilestream.model.errors import InputError
from tilestream.model.grid import Floats
from tilestream.server.maps.models import ColourBar, LegendEntry, StyleQuery
from tilestream.server.maps.mosaic import MapVariable, MosaicReader, count_chunks

# The sample from which a variable's default limits are taken.
SAMPLED_PERIODS = 8
MAX_SAMPLED_CHUNKS = 4  # of each period and level
ENOUGH_PIXELS = 4096  # of each period


@dataclass(frozen=True)
class Style:
    """How a variable is drawn: a colormap between two limits, over its values or its classes."""

    colormap: Colormap
    limits: tuple[float, float]
    legend: FlagLegend | None

    def paint(self, values: Floats) -> NDArray[np.uint8]:
        """Return red, green, blue and opacity along a new last axis. No-data is transparent."""
        if self.legend:
            values = self.legend.entry_indices(values)
        low, high = self.limits
        is_valid = np.isfinite(values)
        fractions = (values[is_valid].clip(low, high) - low) / (high - low)
        pixels = np.zeros((*values.shape, 4), "u1")
        pixels[is_valid] = self.colormap(fractions, bytes=True)
        return pixels


def style_of(mosaic: MosaicReader, variable: MapVariable, query: StyleQuery) -> Style:
    """Return the style that a request asks for, with the defaults for what it leaves open."""
    legend = variable.legend
    colormap = choose_colormap(variable.name, variable.units, legend, query.colormap)
    if legend:
        return Style(colormap, legend.limits, legend)
    low = _default_limits(mosaic, variable)[0] if query.min is None else query.min
    high = _default_limits(mosaic, variable)[1] if query.max is None else query.max
    if not low < high:
        raise InputError(f"min={low:g} must be less than max={high:g}")
    return Style(colormap, (low, high), legend=None)


def colour_bar(mosaic: MosaicReader, variable: MapVariable, query: StyleQuery) -> ColourBar:
    """Return the colour bar that goes with a variable's tiles: a range of colours, or classes."""
    style = style_of(mosaic, variable, query)
    table = style.colormap(np.arange(style.colormap.N), bytes=True)
    colours = [to_hex(colour / 255) for colour in table]

    legend = variable.legend
    classes = []
    if legend:
        for name, code, colour in zip(legend.names, legend.codes, colours, strict=True):
            classes.append(LegendEntry(name=name, value=code, colour=colour))
    return ColourBar(
        name=variable.name,
        description=variable.description,
        units=variable.units,
        colormap=style.colormap.name,
        limits=None if legend else style.limits,
        colours=[] if legend else colours,
        classes=classes,
        flags=legend is not None and legend.is_bits,
    )


def _default_limits(mosaic: MosaicReader, variable: MapVariable) -> tuple[float, float]:
    """Return one pair of limits for all periods, so that their maps can be compared.

    They are percentiles of a sample, and are kept until the mosaic changes.
    """
    if variable.name not in mosaic.default_limits:
        steps = [step for step in mosaic.steps if mosaic.scene_counts[step.index]] or mosaic.steps
        evenly_spaced = np.linspace(0, len(steps) - 1, SAMPLED_PERIODS).round().astype(int)
        samples = [_sample(mosaic, variable, steps[index]) for index in np.unique(evenly_spaced)]
        values = np.concatenate(samples)
        low, high = np.percentile(values, DEFAULT_PERCENTILES) if values.size else (0, 1)
        limits = _round_outwards(low, high, to_integers=variable.is_count_or_flags)
        mosaic.default_limits.setdefault(variable.name, limits)
    return mosaic.default_limits[variable.name]


def _sample(mosaic: MosaicReader, variable: MapVariable, step: TimeStep) -> Floats:
    """Return a period's values at the coarsest level that has enough of them.

    In a sparse mosaic that is a fine level. So the search starts with all of the coarsest, and
    goes down only under the pixels that have values.
    """
    coarsest = len(mosaic.grids) - 1
    rows, cols = np.indices(mosaic.grids[coarsest].shape).reshape(2, -1)
    for level in range(coarsest, -1, -1):
        values = mosaic.read_values(variable, step, level, rows, cols)
        is_valid = np.isfinite(values)
        count = is_valid.sum()
        if level == 0 or count == 0 or count >= ENOUGH_PIXELS:
            break

        # Each pixel covers two by two of the next level, or fewer at an odd edge.
        height, width = mosaic.grids[level - 1].shape
        rows = (2 * rows[is_valid, None] + np.array([0, 0, 1, 1], int)).ravel()
        cols = (2 * cols[is_valid, None] + np.array([0, 1, 0, 1], int)).ravel()
        rows = rows.clip(max=height - 1)
        cols = cols.clip(max=width - 1)
        if count_chunks(rows, cols) > MAX_SAMPLED_CHUNKS:
            break
    return values[is_valid]


def _round_outwards(low: float, high: float, to_integers: bool) -> tuple[float, float]:
    """Widen limits to multiples of a power of ten, so that most updates leave them as they were."""
    span = high - low
    if span == 0:  # all values are equal, so take 1 % of the value, or 1 if that is zero
        span = abs(low) / 100 or 1
    # The largest power of ten that fits into the span at least four times.
    step = 10.0 ** math.floor(math.log10(span / 4))
    if to_integers:
        step = max(step, 1)
    first = math.floor(low / step)
    last = max(math.ceil(high / step), first + 1)
    # Twelve digits turn 3 * 0.1 into 0.3.
    return float(f"{first * step:.12g}"), float(f"{last * step:.12g}")
