"""How a delivery stores values and masks as integers (Chuvieco and Hantson 2010, section 7.1)."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tilestream.exports.image import Channel, ExportImage, common_grid
from tilestream.model.grid import Floats, Window
from tilestream.model.quality import QA_FLAGS
from tilestream.model.scene import Array, Band


@dataclass(frozen=True)
class Encoding:
    """A way to store values as integers: stored = (value - zero) * factor.

    Attributes
    ----------
    input_units
        The units that values are converted to first, or None to take them as they are.
    units
        The units of stored / factor, which is what a reader of the file gets.
    """

    dtype: str
    nodata: int
    factor: int = 1
    zero: float = 0.0
    input_units: str | None = None
    units: str = "1"

    def encode(self, values: Floats) -> tuple[Array, int]:
        """Return the stored integers, and how many became no-data for being out of their range."""
        type_range = np.iinfo(self.dtype)
        exact = (values - self.zero) * self.factor
        rounded = np.rint(exact)
        out_of_range = (rounded < type_range.min) | (rounded > type_range.max)

        # A true value that falls on no-data moves to the nearer neighbour that the type has.
        on_nodata = rounded == self.nodata
        if self.nodata == type_range.max:
            rounded[on_nodata] -= 1
        elif self.nodata == type_range.min:
            rounded[on_nodata] += 1
        else:
            rounded[on_nodata] += np.where(exact[on_nodata] < self.nodata, -1, 1)

        rounded[out_of_range | np.isnan(rounded)] = self.nodata
        return rounded.astype(self.dtype), int(out_of_range.sum())

    def image(self, bands: Mapping[str, Band], out_of_range: Counter[str]) -> ExportImage:
        """Return an image with an encoded channel for each band.

        Reading the image adds to `out_of_range`, by band, the pixels that the type cannot hold.
        """
        if self.input_units:
            bands = {name: band.in_units(self.input_units, name) for name, band in bands.items()}

        def read(window: Window) -> Array:
            stored = np.empty((len(bands), *window.shape), self.dtype)
            for index, (name, band) in enumerate(bands.items()):
                stored[index], lost_pixels = self.encode(band.values(window))
                out_of_range[name] += lost_pixels
            return stored

        channels = [Channel(name, scale=1 / self.factor, units=self.units) for name in bands]
        return ExportImage(common_grid(bands), np.dtype(self.dtype), self.nodata, channels, read)


REFLECTANCE = Encoding("int16", nodata=-9999, factor=10000, input_units="1")
CELSIUS = Encoding("int16", nodata=-9999, factor=100, zero=273.15, input_units="K", units="degC")
COUNTS_BY_BITS = {
    8: Encoding("uint8", nodata=255),
    16: Encoding("uint16", nodata=0),  # USGS's fill
}

OUTSIDE_SCENE = 255  # the no-data of a mask

# For each mask, the flags of `quality` that it shows, with the class that each becomes.
# A pixel with several of the flags takes the first.
_MASK_CLASSES = {name: {name: 1} for name in QA_FLAGS}
_MASK_CLASSES["shadow"] = {"shadow_high": 1, "shadow_medium": 2, "shadow": 3, "dark": 4}


def flag_bits(quality: Band) -> dict[str, int]:
    """Return the bit mask of each flag by its name; empty unless the band has CF bit flags."""
    names = str(quality.cf_attributes.get("flag_meanings", "")).split()
    bits = np.ravel(quality.cf_attributes.get("flag_masks", ()))
    if len(names) != len(bits) or bits.dtype.kind not in "iu":
        return {}
    return {name: int(bit) for name, bit in zip(names, bits, strict=True)}


def has_bits(quality_values: Floats, bits: int) -> Array:
    """Return where any of `bits` is set. A pixel that is NaN has none."""
    return np.asarray((np.nan_to_num(quality_values).astype("i8") & bits) != 0)


def masks_image(quality: Band) -> ExportImage | None:
    """Return an image with a channel for each of the cloud, shadow, water and snow masks.

    A mask is left out if `quality` has no flag for it, and None means that all are.
    """
    bits = flag_bits(quality)
    classes_by_mask = {}
    for mask, classes in _MASK_CLASSES.items():
        if mask in bits:
            classes_by_mask[mask] = {flag: code for flag, code in classes.items() if flag in bits}
    if not classes_by_mask:
        return None

    def read(window: Window) -> Array:
        values = quality.values(window)
        stored = np.zeros((len(classes_by_mask), *window.shape), "u1")
        for mask_values, classes in zip(stored, classes_by_mask.values(), strict=True):
            for flag, code in reversed(classes.items()):  # so that the first one wins
                mask_values[has_bits(values, bits[flag])] = code
        is_outside = np.isnan(values) | has_bits(values, bits.get("fill", 0))
        stored[:, is_outside] = OUTSIDE_SCENE
        return stored

    channels = [_mask_channel(mask, classes) for mask, classes in classes_by_mask.items()]
    return ExportImage(
        quality.grid, np.dtype("u1"), OUTSIDE_SCENE, channels, read, is_continuous=False
    )


def _mask_channel(mask: str, classes: Mapping[str, int]) -> Channel:
    """Return the channel of a mask, with CF tags that list its classes."""
    # Where shadow has degrees of confidence, the plain flag is left with the lowest.
    is_graded = "shadow_high" in classes or "shadow_medium" in classes
    names = ["shadow_low" if is_graded and flag == "shadow" else flag for flag in classes]
    codes = [str(code) for code in classes.values()]
    tags = {
        "flag_values": " ".join(["0", *codes]),
        "flag_meanings": " ".join(["none", *names]),
    }
    return Channel(mask, tags=tags)
