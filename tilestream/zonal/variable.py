"""A variable whose statistics are wanted, and the classes into which it falls."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np

from tilestream.model.errors import InputError
from tilestream.model.scene import Array, Band
from tilestream.zonal.codes import Codes, declared_codes, find_codes, renumber

MAX_CLASSES = 256

# The option `classes`: the breaks between classes, or "codes" to take each whole value as a class.
# Until it is parsed, the breaks may also be text with commas.
Classes = Sequence[float] | str | None


def parse_classes(classes: Classes) -> Classes:
    """Check the option `classes`, and return it with any breaks as a list of numbers."""
    if classes is None:
        return None
    if isinstance(classes, str) and classes.strip().lower() == "codes":
        return classes

    items = classes.split(",") if isinstance(classes, str) else classes
    if not isinstance(items, Iterable):  # a lone number
        raise InputError(f"classes={classes} must be `codes`, or a list of rising breaks")
    try:
        breaks = [float(item) for item in items]
    except (ValueError, TypeError):
        breaks = []
    are_finite = all(map(math.isfinite, breaks))
    are_rising = all(low < high for low, high in pairwise(breaks))
    if not (are_finite and are_rising and 0 < len(breaks) < MAX_CLASSES):
        given = ",".join(map(str, items))
        raise InputError(
            f"classes={given} must be `codes`, or up to {MAX_CLASSES - 1} rising breaks"
        )
    return breaks


@dataclass(frozen=True)
class ZonalVariable:
    """One raster to summarise: of values, of classes, or of values that breaks put into classes.

    Attributes
    ----------
    qa
        The QA band of its scene, if it has one. Clouds and their shadows are then left out.
    classes
        Its codes, if it is a raster of classes. It then has shares, but no mean or the like.
    breaks
        The rising limits between classes, if it is a raster of values whose shares are wanted.
    """

    name: str
    band: Band
    qa: Band | None = None
    classes: Codes | None = None
    breaks: Sequence[float] = ()

    @classmethod
    def of(cls, name: str, band: Band, qa: Band | None, classes: Classes) -> Self:
        """Make the variable of a band. Classes that it declares overrule the parsed option."""
        if "flag_masks" in band.cf_attributes or band.flag_scheme:
            raise InputError(f"{name} holds flags, which have no statistics")
        codes = declared_codes(band)
        if codes is None:
            if not isinstance(classes, str):  # the only text that parsing leaves is "codes"
                return cls(name, band, qa, breaks=classes or ())
            codes = renumber(band, find_codes(band, band.grid))
        if len(codes.bins) > MAX_CLASSES:
            raise InputError(f"{name} has {len(codes.bins)} classes; the limit is {MAX_CLASSES}")
        return cls(name, band, qa, classes=codes)

    @property
    def uses_counts(self) -> bool:
        """Whether the stored counts are summed in place of the values, which is faster.

        That takes integers of up to 16 bits, and a positive scale to keep the extremes in order.
        """
        dtype = self.band.raster.dtype
        return dtype.kind in "iu" and dtype.itemsize <= 2 and self.band.scale > 0

    @property
    def scale_and_offset(self) -> tuple[float, float]:
        """The scale and offset that turn what is summed into values."""
        if self.uses_counts:
            return float(self.band.scale), float(self.band.offset)
        return 1, 0

    @property
    def class_names(self) -> list[str]:
        """The name of each class, such as "0.2_to_0.5". It is empty if there are no classes."""
        if self.classes:
            return list(self.classes.names)
        if not self.breaks:
            return []
        limits = [f"{limit:g}" for limit in self.breaks]
        between = [f"{low}_to_{high}" for low, high in pairwise(limits)]
        return [f"below_{limits[0]}", *between, f"from_{limits[-1]}"]

    @property
    def class_bins(self) -> Array:
        """The bin of each class."""
        return self.classes.bins if self.classes else np.arange(len(self.class_names))

    @property
    def bin_count(self) -> int:
        """The number of bins for classes in each zone. Some may belong to no class."""
        return self.classes.size if self.classes else len(self.class_names)
