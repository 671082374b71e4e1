"""The colours in which a variable is drawn, both in an exported map and in the daemon's tiles."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import matplotlib
import numpy as np
from matplotlib.colors import Colormap, ListedColormap

from tilestream.model.errors import unknown
from tilestream.model.grid import Floats

DEFAULT_PERCENTILES = (2, 98)  # the ends of the colours, unless the user gives limits
_COLORMAP_OF_QUANTITY = {"ndvi": "RdYlGn", "pv": "YlGn"}
_CLASS_COLORMAP = "tab20"


@dataclass(frozen=True)
class FlagLegend:
    """The classes or bit flags of a CF flag variable, each of which gets a colour.

    Attributes
    ----------
    names, codes
        The name of each entry, and its value or bit mask.
    is_bits
        Whether the codes are bit masks. The first entry is then "none", with the code 0.
    """

    names: Sequence[str]
    codes: Sequence[int]
    is_bits: bool

    @classmethod
    def from_attributes(cls, attributes: Mapping[str, Any]) -> "FlagLegend | None":
        """Return the legend that a variable's CF attributes define, or None if they define none."""
        names = str(attributes.get("flag_meanings", "")).split()
        codes = list(attributes.get("flag_masks", attributes.get("flag_values", ())))
        if not names or len(names) != len(codes):
            return None
        if "flag_masks" in attributes:
            return cls(["none", *names], [0, *codes], is_bits=True)
        return cls(names, codes, is_bits=False)

    @property
    def limits(self) -> tuple[float, float]:
        """The ends of a colour scale on which each entry's index is in the middle of its colour."""
        return -0.5, len(self.names) - 0.5

    def entry_indices(self, values: Floats) -> Floats:
        """Return the index of the first entry that applies to each pixel, or NaN if none does."""
        integers = np.nan_to_num(values).astype("i8")
        applies = []
        for code in self.codes:
            if self.is_bits and code != 0:
                applies.append((integers & code) != 0)
            else:
                applies.append(values == code)
        indices = [float(index) for index in range(len(self.codes))]
        return np.asarray(np.select(applies, indices, np.nan))


def choose_colormap(
    name: str, units: str | None, legend: FlagLegend | None, requested: str | None
) -> Colormap:
    """Return the `requested` colormap, or else the usual one for a variable's name and units.

    A variable with a `legend` gets a colour for each entry, whatever is requested.
    """
    colormap = requested or _default_colormap(name, units)
    if colormap not in matplotlib.colormaps:
        raise unknown("colormap", colormap, matplotlib.colormaps)
    if legend is None:
        return matplotlib.colormaps[colormap]
    distinct = matplotlib.colormaps[_CLASS_COLORMAP]
    colours = distinct(np.arange(len(legend.names)) % distinct.N)
    return ListedColormap(colours, _CLASS_COLORMAP)


def _default_colormap(name: str, units: str | None) -> str:
    """Return the name of the usual colormap for a variable."""
    # A statistic such as `ndvi_mean` has the colours of its quantity; a count or a spread has not.
    quantity = name.partition("_")[0]
    if quantity in _COLORMAP_OF_QUANTITY and not name.endswith(("_count", "_std")):
        return _COLORMAP_OF_QUANTITY[quantity]
    return "inferno" if units == "K" else "viridis"
