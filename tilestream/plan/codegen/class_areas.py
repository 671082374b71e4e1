"""Writes the OpenCL C that finds the cover method's area weights for many pixels at a time.

The kernel `weighted_classes` takes one pixel, whose walk over the map no CPU can vectorise. So its
first half is done here, with the packs that `average` uses, and only its second half is called.
"""

from typing import NamedTuple

from tilestream.kernels.surface.vcm import weighted_classes
from tilestream.plan.codegen.builder import Function, c_type
from tilestream.plan.graph import Call, Read
from tilestream.plan.schedule.launches import TileInput

FRAMES = ["warp.cl", "packs.cl", "codes.cl"]


class ClassAreas(NamedTuple):
    """The function to call in the kernel's place, its first arguments, and the pixel on the map."""

    function: str
    arguments: list[str]
    raster: str


def map_of(call: Call) -> Read | None:
    """The land-cover map, if this is a call of `weighted_classes` that can go by packs."""
    if call.kernel is not weighted_classes:
        return None
    (read,) = call.taken_as("raster")
    return read if isinstance(read, Read) and not (read.relief or read.sun) else None


def write_class_areas(code: Function, feed: TileInput, legend: str, is_wanted: str) -> ClassAreas:
    """`is_wanted` is the expression that says whether a pixel needs its areas at all."""
    assert feed.ties and feed.table
    data = code.plane(feed.plane)
    ties = code.plane(feed.table)
    shift = code.whole("shift", feed.ties.spacing.bit_length() - 1)
    calibration = code.calibration(feed.read.band, feed.read.valid)
    window = code.uniform("window", f"(int4)(0, 0, {data}_at.s2, {data}_at.s3)", "int4")
    places = code.fresh("places")
    areas = code.fresh("areas")

    def raster(pixel: str) -> str:
        cells = f"{data}, TS_{c_type(feed.plane)}, {window}, {calibration}"
        return f"ts_placed(&{places}, {pixel}, {cells})"

    code.line(f"ts_places {places};")
    run = f"{ties}, {ties}_at, {shift}, region.s1 + x, region.s0 + y, true"
    code.line(f"ts_place_run(&{places}, {run});")
    code.line(f"float {areas}[(CLASS_COUNT + 1) * TS_RUN] = {{0.0f}};")
    wanted = code.per_pixel("wanted", "int")
    with code.block():
        code.line(f"{wanted}[i] = {is_wanted};")

    with code.block("for (int first = 0; first < TS_STORED; first += TS_PACK)"):
        code.line("ts_codes codes;")
        pack = f"&{places}, first, TS_STORED - first, {wanted}, {window}"
        code.line(f"ts_find_codes(&codes, {pack}, {raster('first')});")
        with code.block("TS_EACH_IN_PACK_ALONE"):
            code.line("const long i = first + k;")
            code.line(f"if (!{wanted}[i]) continue;")
            with code.block("if (codes.overflows[k])"):
                code.line(f"find_class_areas({areas} + i, TS_RUN, {raster('i')}, {legend});")
            with code.block("else for (int n = 0; n < TS_SLOTS && codes.area[n][k] > 0.0f; n++)"):
                code.line("uint flags;")
                value = f"ts_unpack(codes.code[n][k], {calibration}, &flags)"
                code.line(
                    f"add_class_area({areas} + i, TS_RUN, {value}, codes.area[n][k], {legend});"
                )
    return ClassAreas("classes_by_area", [f"{areas} + i", "TS_RUN"], raster("i"))
