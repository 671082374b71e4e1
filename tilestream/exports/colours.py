"""Colour composites: three bands, each stretched linearly to 8 bits."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from tilestream.exports.image import (
    Channel,
    ExportImage,
    ProgressCallback,
    common_grid,
    subsample,
)
from tilestream.model.grid import Floats, Window
from tilestream.model.scene import Array, Band

DEFAULT_STRETCH = 2.0  # per cent
SAMPLING_PASSES = 3  # one for each band of a composite

ColourLimits = tuple[float, float]  # the values at the lower and upper ends of a colour scale


@dataclass(frozen=True)
class CompositeColours:
    """The variables of a colour composite, and how their values become colours.

    Attributes
    ----------
    names
        The variables for red, green and blue. It is empty if the user has named none.
    stretch
        The percentage of a band's values to cut from each tail.
    limits
        The values that become 0 and 255 in all three bands. They override `stretch`.
    """

    names: Sequence[str]
    stretch: float = DEFAULT_STRETCH
    limits: ColourLimits | None = None

    def limits_for(self, sample: Floats) -> ColourLimits:
        """Return the values that become 0 and 255 in a band, given a sample of the band."""
        if self.limits:
            return self.limits
        values = sample[~np.isnan(sample)]
        if values.size == 0:
            return 0.0, 1.0
        low, high = np.percentile(values, (self.stretch, 100 - self.stretch))
        return float(low), float(high)


def to_rgba(band_values: Sequence[Floats], limits: Sequence[ColourLimits]) -> Array:
    """Stretch three bands' values, each between its limits, to bytes of (4, row, column).

    A pixel that lacks any of its three values is transparent black.
    """
    is_valid = ~np.any([np.isnan(values) for values in band_values], axis=0)
    picture = np.zeros((4, *is_valid.shape), "u1")
    for channel, values, (low, high) in zip(picture[:3], band_values, limits, strict=True):
        brightness = _brightness(values, low, high)
        np.copyto(channel, np.rint(255 * brightness), casting="unsafe", where=is_valid)
    np.copyto(picture[3], 255, where=is_valid)
    return picture


def _brightness(values: Floats, low: float, high: float) -> Floats:
    """Scale values to between 0 at `low` and 1 at `high`."""
    if high > low:
        return ((values - low) / (high - low)).clip(0, 1)
    # Nearly all of the band has one value, which gets half the brightness.
    return np.asarray((0.5 + np.sign(values - low)).clip(0, 1))


def composite_image(
    colours: CompositeColours,
    bands: Sequence[Band],
    passes: Iterator[ProgressCallback],
    ignored: Array | None = None,
) -> ExportImage:
    """Return the colour composite of three bands, at full resolution.

    Unless `colours` has limits, each band is first sampled to find its own. In either case,
    `SAMPLING_PASSES` callbacks are taken from `passes`. `ignored` is a mask with the shape of the
    sample; its pixels do not count for the stretch, unless that would leave none.
    """
    grid = common_grid(dict(zip(colours.names, bands, strict=True)))
    limits = [_find_limits(colours, band, ignored, next(passes)) for band in bands]

    def read(window: Window) -> Array:
        return to_rgba([band.values(window) for band in bands], limits)

    channels = [
        Channel(name, tags={"limits": f"{low!r},{high!r}"})
        for name, (low, high) in zip(colours.names, limits, strict=True)
    ]
    channels.append(Channel("alpha"))
    return ExportImage(
        grid, np.dtype("u1"), nodata=None, channels=channels, read=read, is_rgba=True
    )


def _find_limits(
    colours: CompositeColours, band: Band, ignored: Array | None, progress: ProgressCallback
) -> ColourLimits:
    """Return the values of a band that become 0 and 255, and read it only if they are not given."""
    if colours.limits:
        return colours.limits
    sample = subsample(band, progress)
    if ignored is not None:
        kept = sample[~ignored]
        if not np.isnan(kept).all():
            sample = kept
    return colours.limits_for(sample)
