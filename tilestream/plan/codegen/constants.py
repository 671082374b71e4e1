"""The one small buffer that carries a phase's parameters, calibrations, tables and statistics."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from tilestream.kernels.declarations import Span
from tilestream.model.scene import Band
from tilestream.plan.graph import Result, Statistics

_LARGEST = float(np.finfo("f4").max)


def _size(table: Sequence[float] | Result) -> int:
    return table.call.bins if isinstance(table, Result) else len(table)


class Constants:
    """32-bit words. Each method appends some and returns the position of the first."""

    def __init__(self) -> None:
        self._words: list[np.int32 | np.float32 | Result] = []
        self._tables: list[tuple[int, Sequence[float] | Result]] = []

    def floats(self, *values: float | Result) -> int:
        self._words += [v if isinstance(v, Result) else np.float32(v) for v in values]
        return len(self._words) - len(values)

    def integer(self, value: int) -> int:
        self._words.append(np.int32(value))
        return len(self._words) - 1

    def table(self, values: Sequence[float] | Result) -> int:
        """Its start and size. The values come last, so their number moves no other position."""
        at = self.integer(0)
        self.integer(_size(values))
        self._tables.append((at, values if _size(values) else [np.nan]))
        return at

    def calibration(self, band: Band, valid: Span | None) -> tuple[int, str]:
        """Appends the fields of `ts_calibration`, and also returns its `tests`."""
        zero = -band.offset / band.scale if band.scale else 0.0
        zero = round(zero) if band.raster.dtype.kind != "f" and abs(zero) < 2**23 else 0
        nodata = [*map(float, band.stored_nodata), np.nan, np.nan][:2]
        low, high = valid or (-_LARGEST, _LARGEST)
        slack = 0.0 if band.raster.dtype.kind == "f" else 0.5  # keeps rounding off the limits
        first, last = band.stored_range
        ends = sorted(end * band.scale + band.offset for end in (first - slack, last + slack))
        low, high = max(low, ends[0]), min(high, ends[1])
        saturation = np.nan if band.saturation is None else band.saturation
        offset = band.offset + zero * band.scale
        held = np.iinfo(band.raster.dtype) if band.raster.dtype.kind != "f" else None
        extremes = [v * band.scale + band.offset for v in (held.min, held.max)] if held else []
        tests = {
            "TS_FINITE": band.raster.dtype.kind == "f",
            "TS_NODATA": len(band.stored_nodata) > 0,
            "TS_OTHER_NODATA": len(band.stored_nodata) > 1,
            "TS_LIMITS": not (held and all(low <= v <= high for v in extremes)),
            "TS_SATURATION": band.saturation is not None,
        }
        at = self.floats(zero, band.scale, offset, *nodata, low, high, saturation)
        return at, " | ".join(name for name, needed in tests.items() if needed) or "0"

    @property
    def nbytes(self) -> int:
        return 4 * (len(self._words) + sum(_size(values) for _, values in self._tables))

    def filled(self, statistics: Statistics) -> NDArray[np.int32]:
        numbers = (np.float32(statistics[w]) if isinstance(w, Result) else w for w in self._words)
        words = np.array([number.view("i4") for number in numbers], "i4")
        for at, values in self._tables:
            words[at] = len(words)
            listed = statistics[values] if isinstance(values, Result) else values
            words = np.append(words, np.array(listed, "f4").view("i4"))
        return words
