"""Colour composites: three bands, each stretched linearly to 8 bits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tilestream.exports.image import Channel, Image, Report, common_grid, thinned
from tilestream.model.grid import Floats, Window
from tilestream.model.scene import Array, Band

STRETCH = 2.0  # per cent

Ends = tuple[float, float]


@dataclass(frozen=True)
class Colours:
    """The variables for red, green and blue, and either the ends of their scales or the cut."""

    names: Sequence[str]
    stretch: float = STRETCH  # per cent of the values, from each tail
    limits: Ends | None = None

    def ends(self, sample: Floats) -> Ends:
        """The values that become 0 and 255."""
        if self.limits or not (values := sample[~np.isnan(sample)]).size:
            return self.limits or (0.0, 1.0)
        low, high = np.percentile(values, (self.stretch, 100 - self.stretch))
        return float(low), float(high)


def rgba(planes: Sequence[Floats], ends: Sequence[Ends]) -> Array:
    """(4, row, column) bytes. A pixel that lacks any of its three values is transparent black."""
    seen = ~np.any([np.isnan(plane) for plane in planes], axis=0)
    picture = np.zeros((4, *seen.shape), "u1")
    for out, plane, (low, high) in zip(picture[:3], planes, ends, strict=True):
        share = (plane - low) / (high - low) if high > low else 0.5 + np.sign(plane - low)
        np.copyto(out, np.rint(255 * share.clip(0, 1)), "unsafe", where=seen)
    picture[3] = seen * np.uint8(255)
    return picture


def composite(
    colours: Colours, bands: Sequence[Band], reports: Iterator[Report], ignored: Array | None = None
) -> Image:
    """At full resolution. Without limits, it first makes three passes to sample the bands.

    Pixels of the sample that are `ignored` do not count for the stretch, unless all are.
    """

    def ends_of(band: Band, report: Report) -> Ends:
        if colours.limits:
            return colours.limits
        sample = thinned(band, report)
        kept = sample if ignored is None else sample[~ignored]
        return colours.ends(sample if np.isnan(kept).all() else kept)

    def read(window: Window) -> Array:
        return rgba([band.values(window) for band in bands], ends)

    grid = common_grid(dict(zip(colours.names, bands, strict=True)))
    ends = [ends_of(band, next(reports)) for band in bands]
    channels = [
        Channel(name, tags={"limits": f"{low!r},{high!r}"})
        for name, (low, high) in zip(colours.names, ends, strict=True)
    ]
    return Image(grid, np.dtype("u1"), None, [*channels, Channel("alpha")], read, is_rgba=True)
