"""The integers of a delivery (Chuvieco and Hantson 2010, section 7.1): values and masks."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from tilestream.exports.image import Channel, Image, common_grid
from tilestream.model.grid import Floats, Window
from tilestream.model.quality import QA_FLAGS
from tilestream.model.scene import Array, Band


@dataclass(frozen=True)
class Encoding:
    """stored = (value - zero) * factor, for values in `given`; stored / factor is in `units`."""

    dtype: str
    nodata: int
    factor: int = 1
    zero: float = 0.0
    given: str | None = None
    units: str = "1"

    def encode(self, values: Floats) -> tuple[Array, int]:
        """The stored values, and how many became no-data because the type cannot hold them."""
        exact, held = (values - self.zero) * self.factor, np.iinfo(self.dtype)
        whole = np.rint(exact)
        beyond = (whole < held.min) | (whole > held.max)
        # A true value that falls on no-data moves to the nearer neighbour that the type has.
        hit = whole == self.nodata
        down = self.nodata == held.max or (self.nodata > held.min and exact[hit] < self.nodata)
        whole[hit] += np.where(down, -1, 1)
        whole[beyond | np.isnan(whole)] = self.nodata
        return whole.astype(self.dtype), int(beyond.sum())

    def image(self, bands: Mapping[str, Band], lost: Counter[str]) -> Image:
        """Reading it adds to `lost` the pixels of each band that were out of range."""
        bands = {n: b.in_units(self.given, n) if self.given else b for n, b in bands.items()}

        def read(window: Window) -> Array:
            stored = np.empty((len(bands), *window.shape), self.dtype)
            for n, (name, band) in enumerate(bands.items()):
                stored[n], beyond = self.encode(band.values(window))
                lost[name] += beyond
            return stored

        channels = [Channel(name, 1 / self.factor, units=self.units) for name in bands]
        return Image(common_grid(bands), np.dtype(self.dtype), self.nodata, channels, read)


REFLECTANCE = Encoding("int16", -9999, 10000, given="1")
CELSIUS = Encoding("int16", -9999, 100, 273.15, "K", "degC")
COUNTS = {8: Encoding("uint8", 255), 16: Encoding("uint16", 0)}  # by bits; 0 is USGS's fill

OUTSIDE = 255  # of the scene, in a mask
# The flags of `quality` that give each mask its classes. A pixel takes the first that it has.
_CLASSES = {name: {name: 1} for name in QA_FLAGS}
_CLASSES["shadow"] = {"shadow_high": 1, "shadow_medium": 2, "shadow": 3, "dark": 4}


def flag_bits(quality: Band) -> dict[str, int]:
    """Empty unless it is a CF array of bit flags."""
    names = str(quality.cf_attributes.get("flag_meanings", "")).split()
    bits = np.ravel(quality.cf_attributes.get("flag_masks", ()))
    usable = len(names) == len(bits) and bits.dtype.kind in "iu"
    return dict(zip(names, map(int, bits), strict=True)) if usable else {}


def has_bits(words: Floats, bits: int) -> Array:
    return np.asarray(np.nan_to_num(words).astype("i8") & bits != 0)


def masks(quality: Band) -> Image | None:
    """A channel for each of cloud, shadow, water and snow that `quality` has a flag for."""
    bits = flag_bits(quality)
    classes = {
        mask: {flag: code for flag, code in codes.items() if flag in bits}
        for mask, codes in _CLASSES.items()
        if mask in bits
    }

    def read(window: Window) -> Array:
        words = quality.values(window)
        stored = np.zeros((len(classes), *window.shape), "u1")
        for plane, codes in zip(stored, classes.values(), strict=True):
            for flag, code in reversed(codes.items()):
                plane[has_bits(words, bits[flag])] = code
        stored[:, np.isnan(words) | has_bits(words, bits.get("fill", 0))] = OUTSIDE
        return stored

    channels = []
    for mask, codes in classes.items():
        graded = "shadow_high" in codes or "shadow_medium" in codes
        names = ["shadow_low" if graded and flag == "shadow" else flag for flag in codes]
        tags = {"flag_values": " ".join(map(str, (0, *codes.values())))}
        channels.append(Channel(mask, tags=tags | {"flag_meanings": " ".join(("none", *names))}))
    image = Image(quality.grid, np.dtype("u1"), OUTSIDE, channels, read, blends=False)
    return image if classes else None
