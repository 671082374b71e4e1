"""This module writes the OpenCL C that reads a raster at a pixel.

A raster on the product's grid is unpacked straight from its array. That gives its value, and the
flags that say why there is none:

    uint found = 0;
    float red = ts_unpack(counts[start + x + i], by, &found);

For a raster on another grid, the pixel is first placed on it by tie points:

    raster placed = ts_place(counts, TS_short, counts_at, by, ties, ties_at, shift, column, row);
    float dem = bilinear(placed);
    uint found = ts_flags_at(placed) & (isnan(dem) ? ~0u : TS_SATURATED);
"""

from typing import NamedTuple

from tilestream.model.scene import LOWEST_SUN
from tilestream.model.swath import Geometry
from tilestream.plan.codegen.builder import KernelBuilder, c_float, c_type
from tilestream.plan.graph import QaMask, Read, ReliefDisplacement
from tilestream.plan.schedule.launches import InputKey, Pass

# The pixel's place on the product's grid. Beyond the region, a run repeats the last column.
COLUMN = "region.s1 + min(x + (int)i, region.s3 - 1)"
ROW = "region.s0 + y"


class Unpacked(NamedTuple):
    """The C expressions of a raster's value at the pixel, and of the flags that it raises."""

    value: str
    flags: str


class Unpacker:
    """The writer of the code that reads the rasters of a pass onto the product's `grid`.

    Its methods write into the pixel loop that is open. The expressions that they return are valid
    only within that loop.
    """

    def __init__(self, code: KernelBuilder, grid: Geometry, scene_pass: Pass) -> None:
        self._code = code
        self._grid = grid
        self._inputs = scene_pass.tile_inputs
        self._heights: dict[ReliefDisplacement, str] = {}

    def read_height(self, relief: ReliefDisplacement) -> str:
        """Read the pixel's height above the base of a relief, and return the flags of that read.

        The height is kept for later loops. This must come before any raster that it displaces.
        """
        height, flags = self.unpack(relief.dem)
        base = self._code.float_constant("base", relief.base)
        above_base = f"isnan({height}) ? 0.0f : {height} - {base}"
        self._heights[relief] = self._code.per_pixel("height", above_base)
        return flags

    def place(self, read: Read) -> str:
        """Place the pixel on a gathered raster, and return the `raster` for a gather kernel."""
        code = self._code
        tile_input = self._inputs[InputKey(read, is_gathered=True)]
        assert tile_input.ties and tile_input.table
        data = code.buffer(tile_input.array)
        ties = code.buffer(tile_input.table)
        shift = code.tie_point_shift(tile_input.ties.spacing)
        calibration = code.calibration(read.band, read.valid)

        cells = f"{data}, TS_{c_type(tile_input.array.dtype)}, {data}_at, {calibration}"
        position = f"{ties}, {ties}_at, {shift}, {COLUMN}, {ROW}"
        raster = code.local(read.name, f"ts_place({cells}, {position})", "raster")
        if read.sun:
            elevation = code.buffer(self._inputs[InputKey(read.sun, is_gathered=True)].array)
            code.line(f"ts_light(&{raster}, {elevation}, {self._sun_arguments(read)});")
        if read.relief:
            self._displace(raster, read.relief)
        return raster

    def _displace(self, raster: str, relief: ReliefDisplacement) -> None:
        """Move the pixel's place on a raster by its relief displacement."""
        code = self._code
        height = self._heights[relief]
        terms = [code.float_constant("lean", term) for term in relief.terms]
        across, per_column, per_row, down = terms
        along_row = f"{across} + {per_column} * ({COLUMN}) + {per_row} * ({ROW})"
        code.line(f"{raster}.x += {height} * ({along_row});")
        code.line(f"{raster}.y += {height} * {down};")

    def _sun_arguments(self, read: Read) -> str:
        """Return the last arguments of `ts_under_sun`: a calibration and the lowest sun."""
        calibration = self._code.calibration(read.counts.band, valid=None)
        return f"{calibration}, {c_float(LOWEST_SUN)}"

    def _stored(self, read: Read) -> str:
        """Return the pixel's stored value of a raster that is on the product's grid."""
        return self._code.element(self._inputs[InputKey(read, is_gathered=False)].array)

    def unpack(self, read: Read) -> Unpacked:
        """Read a raster's value at the pixel, which is NaN where it has none."""
        code = self._code
        if read.bits:
            word, flags = self._unpack_bits(read)
            field = _bit_field(word, read.bits.first, read.bits.width)
            return Unpacked(code.local(read.name, f"{flags} ? NAN : (float){field}"), flags)

        resampler = read.resampler(self._grid)
        if resampler:
            raster = self.place(read)
            value = code.local(read.name, f"{resampler.name}({raster})")
            # Where resampling gives a value, the pixel's own cell can only flag it as saturated.
            raised = f"ts_flags_at({raster}) & (isnan({value}) ? ~0u : TS_SATURATED)"
            flags = code.local("found", raised, "uint")
        else:  # the raster is on the product's grid
            flags = code.local("found", "0", "uint")
            stored = self._stored(read)
            if read.sun:
                elevation = self._stored(read.sun)
                stored = f"ts_under_sun({stored}, {elevation}, {self._sun_arguments(read)})"
            calibration = code.calibration(read.band, read.valid)
            value = code.local(read.name, f"ts_unpack({stored}, {calibration}, &{flags})")

        if read.qa_mask:  # the band is of another scene, which has clouds of its own
            is_masked = f"{self.decode_qa(read.qa_mask)} & (TS_FILL | TS_CLOUD | TS_SHADOW)"
            code.line(f"if ({is_masked}) {value} = NAN, {flags} = TS_MISSING_INPUT;")
        return Unpacked(value, flags)

    def _unpack_bits(self, read: Read) -> Unpacked:
        """Read a band of bit flags as an int, since a float could not hold all its bits."""
        code = self._code
        if read.resampler(self._grid):
            raster = self.place(read)
            flags = code.local("found", f"ts_flags_at({raster})", "uint")
            word = code.local("bits", f"ts_word_at({raster})", "int")
        else:
            flags = code.local("found", "0", "uint")
            stored = self._stored(read)
            code.line(f"ts_unpack({stored}, {code.calibration(read.band, valid=None)}, &{flags});")
            word = code.local("bits", f"{flags} ? 0 : (int){stored}", "int")
        return Unpacked(word, flags)

    def decode_qa(self, qa: QaMask) -> str:
        """Return the bits of `quality` that a QA band raises at the pixel.

        Each rule becomes one line. A pixel that is fill has no other flag.

            marks |= (((bits >> 3) & 1) >= 1) & (((bits >> 3) & 1) <= 1) ? TS_CLOUD : 0;
        """
        if qa.rules is None:  # the band holds the bits of `quality` already
            return self._stored(qa.read)
        word, is_missing = self._unpack_bits(qa.read)
        flags = self._code.local("marks", f"{is_missing} ? TS_FILL : 0", "uint")
        for rule in qa.rules:
            field = _bit_field(word, rule.first, rule.width)
            holds = f"({field} >= {rule.low}) & ({field} <= {rule.high})"
            self._code.line(f"{flags} |= {holds} ? TS_{rule.flag.upper()} : 0;")
        return f"({flags} & TS_FILL ? TS_FILL : {flags})"


def _bit_field(word: str, first: int, width: int) -> str:
    """Return the C expression for `width` bits of a word, from the bit `first` upwards."""
    return f"(({word} >> {first}) & {(1 << width) - 1})"
