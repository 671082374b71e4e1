"""This module writes the OpenCL C that finds the area of each land-cover class under each pixel.

The cover method's kernel `weighted_classes` takes one pixel, and no CPU can vectorise its walk over
the cells of the map. So the code written here does the first half of that kernel for a *pack* of
pixels at a time, as `average` does (see packs.cl):

    ts_place_run(&places, ...);
    float areas[(CLASS_COUNT + 1) * TS_RUN] = {0.0f};
    for (int first = 0; first < TS_STORED; first += TS_PACK) {
        ts_find_codes(&codes, &places, first, ...);
        TS_EACH_IN_PACK_ALONE {
            ... add_class_area(areas + i, TS_RUN, code, codes.area[n][k], legend);
        }
    }

Only the second half, `classes_by_area`, is then called for each pixel.
"""

from typing import NamedTuple

from tilestream.kernels.surface.vcm import weighted_classes
from tilestream.plan.codegen.builder import KernelBuilder, c_type
from tilestream.plan.graph import Call, Read
from tilestream.plan.schedule.launches import TileInput

HEADERS = ["warp.cl", "packs.cl", "codes.cl"]  # that this code needs


class ClassAreas(NamedTuple):
    """How to call the second half of `weighted_classes`, once the areas have been found."""

    function: str  # to call in the kernel's place
    arguments: list[str]  # that go before the kernel's own
    raster: str  # the C expression that places the pixel on the map


def land_cover_of(call: Call) -> Read | None:
    """Return the land-cover map of a call of `weighted_classes` that can be done in packs.

    For any other call, return None.
    """
    if call.kernel is not weighted_classes:
        return None
    (read,) = call.taken_as("raster")
    if not isinstance(read, Read) or read.relief or read.sun:
        return None
    return read


def write_class_areas(
    code: KernelBuilder, land_cover: TileInput, legend: str, is_wanted: str
) -> ClassAreas:
    """Write the code that finds the class areas of a whole run of pixels.

    `legend` is the C table from the map's codes to classes. `is_wanted` is the C expression that
    says whether a pixel needs its areas at all.
    """
    assert land_cover.ties and land_cover.table
    data = code.buffer(land_cover.array)
    ties = code.buffer(land_cover.table)
    shift = code.tie_point_shift(land_cover.ties.spacing)
    calibration = code.calibration(land_cover.read.band, land_cover.read.valid)
    # Packs take a window's row as `ts_wrap`, which is 0 since these rows are not a ring.
    window = code.uniform("window", f"(int4)(0, 0, {data}_at.s2, {data}_at.s3)", "int4")
    places = code.new_name("places")
    areas = code.new_name("areas")
    cells = f"{data}, TS_{c_type(land_cover.array.dtype)}, {window}, {calibration}"
    first_on_map = f"ts_placed(&{places}, first, {cells})"
    pixel_on_map = f"ts_placed(&{places}, i, {cells})"

    code.line(f"ts_places {places};")
    run = f"{ties}, {ties}_at, {shift}, region.s1 + x, region.s0 + y, true"
    code.line(f"ts_place_run(&{places}, {run});")
    code.line(f"float {areas}[(CLASS_COUNT + 1) * TS_RUN] = {{0.0f}};")
    wanted = code.pixel_array("wanted", "int")
    with code.pixel_loop():
        code.line(f"{wanted}[i] = {is_wanted};")

    with code.block("for (int first = 0; first < TS_STORED; first += TS_PACK)"):
        code.line("ts_codes codes;")
        pack = f"&{places}, first, TS_STORED - first, {wanted}, {window}"
        code.line(f"ts_find_codes(&codes, {pack}, {first_on_map});")
        with code.block("TS_EACH_IN_PACK_ALONE"):
            code.line("const long i = first + k;")
            code.line(f"if (!{wanted}[i]) continue;")
            # A pixel with more codes than a pack can hold walks its cells alone.
            with code.block("if (codes.overflows[k])"):
                code.line(f"find_class_areas({areas} + i, TS_RUN, {pixel_on_map}, {legend});")
            with code.block("else for (int n = 0; n < TS_SLOTS && codes.area[n][k] > 0.0f; n++)"):
                code.line("uint flags;")
                value = f"ts_unpack(codes.code[n][k], {calibration}, &flags)"
                area = "codes.area[n][k]"
                code.line(f"add_class_area({areas} + i, TS_RUN, {value}, {area}, {legend});")
    return ClassAreas("classes_by_area", [f"{areas} + i", "TS_RUN"], pixel_on_map)
