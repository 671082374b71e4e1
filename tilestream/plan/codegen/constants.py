"""The constant buffer carries a pass's parameters, calibrations, tables and statistics.

Generated code calls it `words`, and reads it as in `as_float(words[3])`. These numbers thus stay
out of the program's text, and another scene or another setting needs no new program.
"""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tilestream.kernels.declarations import Span
from tilestream.model.scene import Band
from tilestream.plan.graph import Result, Statistics

# The numbers of a table, or the statistic that will give them.
TableValues = Sequence[float] | Result

_WORD_BYTES = 4
_LARGEST_FLOAT = float(np.finfo("f4").max)
_LARGEST_ZERO = 2**23  # so that float32 holds the count exactly


class ConstantBuffer:
    """The contents of a constant buffer, as 32-bit words.

    Each `add_` method appends some words, and returns the position of the first. A statistic may
    stand in for a number that an earlier pass has yet to find.
    """

    def __init__(self) -> None:
        self._words: list[np.int32 | np.float32 | Result] = []
        # For each table, the position of the word that points to its values, and those values.
        self._tables: list[tuple[int, TableValues]] = []

    def add_floats(self, *values: float | Result) -> int:
        """Append numbers or statistics, as float32."""
        position = len(self._words)
        for value in values:
            self._words.append(value if isinstance(value, Result) else np.float32(value))
        return position

    def add_integer(self, value: int) -> int:
        """Append an int32."""
        position = len(self._words)
        self._words.append(np.int32(value))
        return position

    def add_table(self, values: TableValues) -> int:
        """Append two words that describe a table: where its values start, and how many there are.

        The values themselves go at the end of the buffer, so their number moves no other position.
        """
        size = _table_size(values)
        position = self.add_integer(0)  # set once the buffer is filled
        self.add_integer(size)
        # `lookup` reads the first value even for an index outside the table, so there must be one.
        self._tables.append((position, values if size else [np.nan]))
        return position

    def add_calibration(self, band: Band, valid: Span | None) -> tuple[int, str]:
        """Append the fields of the `ts_calibration` that unpacks a band; see access.cl.

        Returns their position, and the C expression of its `tests`, such as "TS_NODATA". The tests
        belong in the program's text, where the compiler drops those that the band does not need.
        """
        zero = _zero_count(band)
        offset = band.offset + zero * band.scale
        nodata_values = [float(value) for value in band.stored_nodata]
        # The device has room for two no-data values. NaN, which equals nothing, fills the rest.
        nodata, other_nodata = [*nodata_values, np.nan, np.nan][:2]
        low, high = _value_limits(band, valid)
        saturation = np.nan if band.saturation is None else band.saturation
        position = self.add_floats(
            zero, band.scale, offset, nodata, other_nodata, low, high, saturation
        )

        tests = []
        if band.raster.dtype.kind == "f":
            tests.append("TS_FINITE")
        if len(nodata_values) > 0:
            tests.append("TS_NODATA")
        if len(nodata_values) > 1:
            tests.append("TS_OTHER_NODATA")
        if _can_exceed(band, low, high):
            tests.append("TS_LIMITS")
        if band.saturation is not None:
            tests.append("TS_SATURATION")
        return position, " | ".join(tests) or "0"

    @property
    def nbytes(self) -> int:
        """The size of the buffer, with the values of its tables."""
        table_words = sum(_table_size(values) for _, values in self._tables)
        return _WORD_BYTES * (len(self._words) + table_words)

    def filled(self, statistics: Statistics) -> NDArray[np.int32]:
        """Return the words to upload, with the values of the statistics put in."""
        bits = []
        for word in self._words:
            number = np.float32(statistics[word]) if isinstance(word, Result) else word
            bits.append(number.view("i4"))
        words = np.array(bits, "i4")

        for position, values in self._tables:
            words[position] = len(words)
            numbers = statistics[values] if isinstance(values, Result) else values
            words = np.append(words, np.array(numbers, "f4").view("i4"))
        return words


def _table_size(values: TableValues) -> int:
    return values.call.bins if isinstance(values, Result) else len(values)


def _zero_count(band: Band) -> int:
    """Return the count whose value is nearest to zero, which the device subtracts before scaling.

    That keeps the relative precision of values near zero. It is 0 for a band of floats, and where
    the count would be too large.
    """
    if band.raster.dtype.kind == "f" or not band.scale:
        return 0
    zero = -band.offset / band.scale
    return round(zero) if abs(zero) < _LARGEST_ZERO else 0


def _value_limits(band: Band, valid: Span | None) -> Span:
    """Return the lowest and highest value that both `valid` and the band's own range allow."""
    low, high = valid or (-_LARGEST_FLOAT, _LARGEST_FLOAT)
    # Half a count more on each side, so that rounding cannot reject the first or the last count.
    slack = 0.0 if band.raster.dtype.kind == "f" else 0.5
    first, last = band.stored_range
    ends = [count * band.scale + band.offset for count in (first - slack, last + slack)]
    band_low, band_high = sorted(ends)  # the scale may be negative
    return max(low, band_low), min(high, band_high)


def _can_exceed(band: Band, low: float, high: float) -> bool:
    """Return whether the band's stored type can hold a value outside these limits."""
    if band.raster.dtype.kind == "f":
        return True
    counts = np.iinfo(band.raster.dtype)
    extremes = [count * band.scale + band.offset for count in (counts.min, counts.max)]
    return not all(low <= value <= high for value in extremes)
