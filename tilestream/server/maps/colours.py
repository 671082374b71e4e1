"""How a variable's values become colours, as they do in `export`."""

import math
from dataclasses import dataclass

import numpy as np
from matplotlib.colors import Colormap, to_hex
from numpy.typing import NDArray

from tilestream.exports.png import PERCENTILES, Key, palette
from tilestream.io.formats.time_axis import TimeStep
from tilestream.model.errors import InputError
from tilestream.model.grid import Floats
from tilestream.server.maps.messages import Class, ColourBar, Styling
from tilestream.server.maps.mosaic import Mosaic, Variable, chunks_of

SAMPLED_PERIODS, SAMPLED_CHUNKS = 8, 4  # chunks of each period and level
ENOUGH = 4096  # pixels of a period


@dataclass(frozen=True)
class Style:
    colours: Colormap
    limits: tuple[float, float]
    key: Key | None

    def paint(self, values: Floats) -> NDArray[np.uint8]:
        """Red, green, blue and opacity."""
        values = self.key.positions(values) if self.key else values
        (low, high), known = self.limits, np.isfinite(values)
        painted = np.zeros((*values.shape, 4), "u1")
        shares = (values[known].clip(low, high) - low) / (high - low)
        painted[known] = self.colours(shares, bytes=True)
        return painted


def _sample(mosaic: Mosaic, variable: Variable, step: TimeStep) -> Floats:
    """From the coarsest level with enough values, which in a sparse mosaic is a fine one."""
    top = len(mosaic.grids) - 1
    rows, cols = np.indices(mosaic.grids[top].shape).reshape(2, -1)
    for level in range(top, -1, -1):
        values = mosaic.values(variable, step, level, rows, cols)
        known = np.isfinite(values)
        if not level or not 0 < known.sum() < ENOUGH:
            break
        rows = (2 * rows[known, None] + np.array([0, 0, 1, 1], int)).ravel()
        cols = (2 * cols[known, None] + np.array([0, 1, 0, 1], int)).ravel()
        height, width = mosaic.grids[level - 1].shape
        rows, cols = rows.clip(max=height - 1), cols.clip(max=width - 1)
        if len(np.unique(chunks_of(rows, cols))) > SAMPLED_CHUNKS:
            break
    return values[known]


def _rounded(low: float, high: float, whole: bool) -> tuple[float, float]:
    """Outwards, so that most updates leave the limits as they were."""
    span = high - low or abs(low) / 100 or 1
    step = max(10.0 ** math.floor(math.log10(span / 4)), whole)
    first, last = math.floor(low / step), math.ceil(high / step)
    return float(f"{first * step:.12g}"), float(f"{max(last, first + 1) * step:.12g}")


def _default_limits(mosaic: Mosaic, variable: Variable) -> tuple[float, float]:
    """One pair for all periods, so that their maps can be compared."""
    if variable.name not in mosaic.limits:
        steps = [step for step in mosaic.steps if mosaic.scenes[step.index]] or mosaic.steps
        chosen = np.unique(np.linspace(0, len(steps) - 1, SAMPLED_PERIODS).round().astype(int))
        values = np.concatenate([_sample(mosaic, variable, steps[n]) for n in chosen])
        low, high = np.percentile(values, PERCENTILES) if values.size else (0, 1)
        mosaic.limits.setdefault(variable.name, _rounded(low, high, variable.is_tally))
    return mosaic.limits[variable.name]


def style_of(mosaic: Mosaic, variable: Variable, asked: Styling) -> Style:
    colours = palette(variable.name, variable.units, variable.key, asked.colormap)
    if variable.key:
        return Style(colours, (-0.5, len(variable.key.names) - 0.5), variable.key)
    low = _default_limits(mosaic, variable)[0] if asked.min is None else asked.min
    high = _default_limits(mosaic, variable)[1] if asked.max is None else asked.max
    if not low < high:
        raise InputError(f"min={low:g} must be less than max={high:g}")
    return Style(colours, (low, high), None)


def colour_bar(mosaic: Mosaic, variable: Variable, asked: Styling) -> ColourBar:
    style, key = style_of(mosaic, variable, asked), variable.key
    table = style.colours(np.arange(style.colours.N), bytes=True)
    colours = [to_hex(colour / 255) for colour in table]
    rows = zip(key.names, key.codes, colours, strict=True) if key else ()
    return ColourBar(
        name=variable.name,
        description=variable.description,
        units=variable.units,
        colormap=style.colours.name,
        limits=None if key else style.limits,
        colours=[] if key else colours,
        classes=[Class(name=name, value=code, colour=colour) for name, code, colour in rows],
        flags=bool(key and key.bits),
    )
