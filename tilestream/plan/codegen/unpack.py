"""Writes the OpenCL C that reads a raster at a pixel: placing, unpacking, and decoding its bits."""

from tilestream.model.scene import LOWEST_SUN
from tilestream.plan.codegen.builder import Function, c_float, c_type
from tilestream.plan.graph import Graph, QaMask, Read, ReliefDisplacement
from tilestream.plan.schedule.launches import Phase

COLUMN, ROW = "region.s1 + min(x + (int)i, region.s3 - 1)", "region.s0 + y"


class Reader:
    """Methods return expressions that hold within the loop that is open."""

    def __init__(self, code: Function, graph: Graph, phase: Phase) -> None:
        self._code, self._grid, self._feeds = code, graph.grid, phase.feeds
        self._heights: dict[ReliefDisplacement, str] = {}

    def lift(self, relief: ReliefDisplacement) -> str:
        """Keeps the pixel's height over the base for later loops, and returns its flags."""
        height, flags = self.unpack(relief.dem)
        over = f"isnan({height}) ? 0.0f : {height} - {self._code.real('base', relief.base)}"
        self._heights[relief] = self._code.kept("height", over)
        return flags

    def place(self, read: Read) -> str:
        code, feed = self._code, self._feeds[read, True]
        assert feed.ties and feed.table
        data, table = code.plane(feed.plane), code.plane(feed.table)
        shift = code.whole("shift", feed.ties.spacing.bit_length() - 1)
        by = code.calibration(read.band, read.valid)
        arguments = f"{data}, TS_{c_type(feed.plane)}, {data}_at, {by}, "
        arguments += f"{table}, {table}_at, {shift}, {COLUMN}, {ROW}"
        raster = code.local(read.name, f"ts_place({arguments})", "raster")
        if read.sun:
            elevation = code.plane(self._feeds[read.sun, True].plane)
            code.line(f"ts_light(&{raster}, {elevation}, {self._sunlight(read)});")
        if relief := read.relief:
            across, per_column, per_row, down = (code.real("lean", term) for term in relief.terms)
            lean = f"{across} + {per_column} * ({COLUMN}) + {per_row} * ({ROW})"
            code.line(f"{raster}.x += {self._heights[relief]} * ({lean});")
            code.line(f"{raster}.y += {self._heights[relief]} * {down};")
        return raster

    def _sunlight(self, read: Read) -> str:
        """The last arguments of `ts_under_sun`: how to read the counts, and the lowest sun."""
        counts = self._code.calibration(read.counts.band, None)
        return f"{counts}, {c_float(LOWEST_SUN)}"

    def unpack(self, read: Read) -> tuple[str, str]:
        """A raster's value at the pixel, and its flags."""
        code = self._code
        if read.bits:
            word, flags = self._word(read)
            field = f"(float)(({word} >> {read.bits.first}) & {(1 << read.bits.width) - 1})"
            return code.local(read.name, f"{flags} ? NAN : {field}"), flags
        if kernel := read.kernel(self._grid):
            raster = self.place(read)
            value = code.local(read.name, f"{kernel.name}({raster})")
            found = f"ts_flags_at({raster}) & (isnan({value}) ? ~0u : TS_SATURATED)"
            flags = code.local("found", found, "uint")
        else:
            flags = code.local("found", "0", "uint")
            stored = code.element(self._feeds[read, False].plane)
            if read.sun:
                elevation = code.element(self._feeds[read.sun, False].plane)
                stored = f"ts_under_sun({stored}, {elevation}, {self._sunlight(read)})"
            by = code.calibration(read.band, read.valid)
            value = code.local(read.name, f"ts_unpack({stored}, {by}, &{flags})")
        if read.qa_mask:
            hidden = f"{self.decode(read.qa_mask)} & (TS_FILL | TS_CLOUD | TS_SHADOW)"
            code.line(f"if ({hidden}) {value} = NAN, {flags} = TS_MISSING_INPUT;")
        return value, flags

    def _word(self, read: Read) -> tuple[str, str]:
        code = self._code
        if read.kernel(self._grid):
            raster = self.place(read)
            flags = code.local("found", f"ts_flags_at({raster})", "uint")
            return code.local("bits", f"ts_word_at({raster})", "int"), flags
        flags = code.local("found", "0", "uint")
        stored = code.element(self._feeds[read, False].plane)
        code.line(f"ts_unpack({stored}, {code.calibration(read.band, None)}, &{flags});")
        return code.local("bits", f"{flags} ? 0 : (int){stored}", "int"), flags

    def decode(self, screen: QaMask | None) -> str:
        """The bits of `quality` that a QA band raises."""
        if screen is None:
            return "0"
        if screen.rules is None:
            return self._code.element(self._feeds[screen.read, False].plane)
        word, flags = self._word(screen.read)
        marks = self._code.local("marks", f"{flags} ? TS_FILL : 0", "uint")
        for rule in screen.rules:
            field = f"(({word} >> {rule.first}) & {(1 << rule.width) - 1})"
            test = f"({field} >= {rule.low}) & ({field} <= {rule.high})"
            self._code.line(f"{marks} |= {test} ? TS_{rule.flag.upper()} : 0;")
        return f"({marks} & TS_FILL ? TS_FILL : {marks})"
