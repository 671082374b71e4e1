// The exact areas that a pixel shares with the cells of a raster.
//
// The cells under a pixel are walked row by row, a stretch at a time. On a CPU a stretch fills the
// lanes of a vector. On a GPU, where each pixel is a lane already, it is a single cell. Either way
// the order is fixed by the pixel alone, so sums do not depend on how the raster was cut up.

#ifdef TS_ROWS
// Areas are differences between eight columns' edges, which gives seven of them.
enum { TS_LANES = 8, TS_CUT_LANES = 7 };
typedef float8 ts_lanes;
typedef int8 ts_lane_mask;
#define TS_LANE ((int8)(0, 1, 2, 3, 4, 5, 6, 7))

// The sum over the lanes.
INLINE float ts_sum_of(ts_lanes all) {
    const float4 four = all.lo + all.hi;
    const float2 two = four.lo + four.hi;
    return two.x + two.y;
}

// The least value in the lanes.
INLINE float ts_least_of(ts_lanes all) {
    const float4 four = all.lo < all.hi ? all.lo : all.hi;
    const float2 two = four.lo < four.hi ? four.lo : four.hi;
    return two.x < two.y ? two.x : two.y;
}

// Returns eight stored values of this type as floats. A buffer's slack allows reading beyond its
// last row.
#define TS_LOAD(type) { \
    typedef type##8 __attribute__((aligned(1))) unaligned; \
    __global const type *first = (__global const type *)on.ts_data + at; \
    return __builtin_convertvector(*(__global const unaligned *)first, float8); \
}

// The stored values of a row from a cell onwards, one in each lane.
INLINE ts_lanes ts_stored_from(raster on, int col, int row) {
    const long at = ts_row_at(on, row + on.ts_row) + col + on.ts_col;
    if (on.ts_is_sunlit)
        return (float8)(ts_stored(on, at), ts_stored(on, at + 1), ts_stored(on, at + 2),
                        ts_stored(on, at + 3), ts_stored(on, at + 4), ts_stored(on, at + 5),
                        ts_stored(on, at + 6), ts_stored(on, at + 7));
    switch (on.ts_type) {  // a constant once inlined
    case TS_char: TS_LOAD(char)
    case TS_uchar: TS_LOAD(uchar)
    case TS_short: TS_LOAD(short)
    case TS_ushort: TS_LOAD(ushort)
    case TS_int: TS_LOAD(int)
    case TS_uint: TS_LOAD(uint)
    default: TS_LOAD(float)
    }
}
#undef TS_LOAD
#else
enum { TS_LANES = 1, TS_CUT_LANES = 1 };
typedef float ts_lanes;
typedef int ts_lane_mask;
#define TS_LANE 0

INLINE float ts_sum_of(ts_lanes all) { return all; }
INLINE float ts_least_of(ts_lanes all) { return all; }

INLINE ts_lanes ts_stored_from(raster on, int col, int row) {
    return ts_stored(on, ts_row_at(on, row + on.ts_row) + col + on.ts_col);
}
#endif

INLINE ts_lanes ts_lesser(ts_lanes a, ts_lanes b) { return a < b ? a : b; }

// Whether a raster's stored values can be NaN or infinite.
INLINE bool ts_has_floats(raster on) { return (on.ts_type == TS_float) | on.ts_is_sunlit; }

// Which of these stored values are data. The tests are those of ts_unpack.
INLINE ts_lane_mask ts_are_data(ts_lanes stored, ts_calibration by) {
    ts_lane_mask data = TS_LANE >= 0;
    if (by.tests & TS_NODATA) data &= stored != by.nodata;
    if (by.tests & TS_OTHER_NODATA) data &= stored != by.other_nodata;
    if (by.tests & TS_FINITE) data &= (stored > -INFINITY) & (stored < INFINITY);
    if (by.tests & TS_LIMITS) {
        const ts_lanes value = (stored - by.zero) * by.scale + by.offset;
        data &= (value >= by.low) & (value <= by.high);
    }
    return data;
}

// The cells around a pixel, as far as the raster has them.
typedef struct {
    int first_row, last_row, first_col, last_col;
    bool is_clipped;
} ts_box;

// The box of cells around the pixel. `is_clipped` says that the pixel reaches beyond the raster.
INLINE ts_box ts_box_of(raster on) {
    const float across = 0.5f * (fabs(on.x_col) + fabs(on.x_row));
    const float down = 0.5f * (fabs(on.y_col) + fabs(on.y_row));
    ts_box box;
    box.first_row = max((int)floor(on.y - down), -on.ts_row);
    box.last_row = min((int)ceil(on.y + down), on.ts_height - on.ts_row) - 1;
    box.first_col = max((int)floor(on.x - across), -on.ts_col);
    box.last_col = min((int)ceil(on.x + across), on.ts_width - on.ts_col) - 1;
    box.is_clipped = (box.first_row > on.y - down) | (box.last_row + 1 < on.y + down) |
                     (box.first_col > on.x - across) | (box.last_col + 1 < on.x + across);
    if (box.first_col > box.last_col) box.last_row = box.first_row - 1;
    return box;
}

// The pixel's outline on the raster: a parallelogram, with one edge in each component.
typedef struct {
    float4 x, y, y_end, slope, spread;
    float turn;
} ts_outline;

// The outline of the pixel, from its centre and its steps.
INLINE ts_outline ts_outline_of(raster on) {
    const float4 u = (float4)(-0.5f, 0.5f, 0.5f, -0.5f), v = (float4)(-0.5f, -0.5f, 0.5f, 0.5f);
    ts_outline found;
    found.x = on.x + u * on.x_col + v * on.x_row;
    found.y = on.y + u * on.y_col + v * on.y_row;
    found.y_end = found.y.yzwx;
    const float4 run = found.x.yzwx - found.x, rise = found.y_end - found.y;
    found.turn = on.x_col * on.y_row < on.x_row * on.y_col ? -1.0f : 1.0f;
    found.slope = rise != 0.0f ? run / rise : (float4)0.0f;
    const float4 width = run < 0.0f ? -run : run;
    found.spread = width > 1e-20f ? 0.5f * found.turn * rise / width : (float4)0.0f;
    return found;
}

// The part of an outline within one row of cells. Each edge runs there between x = left and
// x = right, and has a height that is positive on the pixel's right side and negative on its left.
typedef struct {
    float4 height, left, right, spread;
} ts_strip;

// x, clamped between `low` and `high`.
INLINE float4 ts_held(float4 x, float4 low, float4 high) {
    const float4 raised = x > low ? x : low;
    return raised < high ? raised : high;
}

// The part of an outline that lies within this row of cells.
INLINE ts_strip ts_strip_of(ts_outline of, int row) {
    const float4 top = (float)row;
    const float4 from = ts_held(of.y, top, top + 1.0f), to = ts_held(of.y_end, top, top + 1.0f);
    const float4 a = of.x + (from - of.y) * of.slope, b = of.x + (to - of.y) * of.slope;
    const ts_strip found = {of.turn * (to - from), a < b ? a : b, a > b ? a : b, of.spread};
    return found;
}

// One edge's share, by Green's theorem, of the strip's area to the right of each x.
INLINE ts_lanes ts_edge_share(ts_lanes x, float height, float left, float right, float spread) {
    const ts_lanes within = right - ts_lesser(x, (ts_lanes)right);
    return x > left ? within * spread * within : height * (0.5f * (left + right) - x);
}

// The strip's area to the right of each x: the sum of its four edges' shares.
INLINE ts_lanes ts_area_right_of(ts_lanes x, ts_strip in) {
    return (ts_edge_share(x, in.height.x, in.left.x, in.right.x, in.spread.x) +
            ts_edge_share(x, in.height.z, in.left.z, in.right.z, in.spread.z)) +
           (ts_edge_share(x, in.height.y, in.left.y, in.right.y, in.spread.y) +
            ts_edge_share(x, in.height.w, in.left.w, in.right.w, in.spread.w));
}

// The areas that the strip shares with TS_CUT_LANES cells from column `col` on.
INLINE ts_lanes ts_cut_areas(ts_strip in, int col) {
#ifdef TS_ROWS
    const float8 x = (float)col + (float8)(0.0f, 1.0f, 2.0f, 3.0f, 4.0f, 5.0f, 6.0f, 7.0f);
    const float8 area = ts_area_right_of(x, in);
    return area - area.s12345677;
#else
    return ts_area_right_of((float)col, in) - ts_area_right_of((float)(col + 1), in);
#endif
}

// The columns of a strip, from `first` to before `end`. No edge cuts those from `first_whole` to
// before `end_whole`, so each of them has the area `height` and needs no geometry.
typedef struct {
    int first, first_whole, end_whole, end;
    float height;
} ts_columns;

// The least x among the chosen edges, or a very large number if none is chosen.
INLINE float ts_least_edge(float4 x, int4 chosen) {
    const float4 four = chosen ? x : (float4)0x1p24f;
    const float2 two = four.lo < four.hi ? four.lo : four.hi;
    return two.x < two.y ? two.x : two.y;
}

// The columns of the box that a strip touches, and those that no edge cuts.
INLINE ts_columns ts_columns_of(ts_strip in, ts_box box) {
    ts_columns found = {box.first_col, 0, 0, box.last_col + 1, 0.0f};
    if (box.last_col - box.first_col < 7) return found;  // too few to gain by it
    const int4 on_left = in.height < 0.0f, on_right = in.height > 0.0f;
    const float4 heights = on_right ? in.height : (float4)0.0f;
    found.first = max(found.first, (int)floor(ts_least_edge(in.left, on_left)));
    found.end = min(found.end, (int)ceil(-ts_least_edge(-in.right, on_right)));
    found.first_whole = (int)ceil(-ts_least_edge(-in.right, on_left));
    found.end_whole = min(found.end, (int)floor(ts_least_edge(in.left, on_right)));
    found.height = (heights.x + heights.z) + (heights.y + heights.w);
    return found;
}

// `count` cells along a row, with the area that each shares with the pixel, in cells. The lanes
// after them have no area.
typedef struct {
    int col, row, count;
    ts_lanes area;
} ts_stretch;

// The stretch of a strip that starts at this column.
INLINE ts_stretch ts_stretch_at(ts_strip in, ts_columns columns, int col, int row) {
    ts_stretch found = {col, row, TS_LANES, (ts_lanes)columns.height};
    if ((col >= columns.first_whole) & (col + TS_LANES <= columns.end_whole)) return found;
    found.count = min(columns.end - col, (int)TS_CUT_LANES);
    found.area = TS_LANE < found.count ? ts_cut_areas(in, col) : (ts_lanes)0.0f;
    return found;
}

// Runs a statement for each stretch of cells under the pixel.
#define FOR_EACH_STRETCH(on, box, stretch, statement) { \
    const ts_outline ts_pixel = ts_outline_of(on); \
    for (int ts_row = box.first_row; ts_row <= box.last_row; ts_row++) { \
        const ts_strip ts_in = ts_strip_of(ts_pixel, ts_row); \
        const ts_columns ts_span = ts_columns_of(ts_in, box); \
        for (int ts_col = ts_span.first; ts_col < ts_span.end;) { \
            const ts_stretch stretch = ts_stretch_at(ts_in, ts_span, ts_col, ts_row); \
            statement \
            ts_col += stretch.count; \
        } \
    } \
}

// Runs a statement for each cell under the pixel, with the area that they share, in cells.
#define FOR_EACH_OVERLAP(on, cell_col, cell_row, shared, statement) { \
    const ts_box ts_around = ts_box_of(on); \
    FOR_EACH_STRETCH(on, ts_around, ts_cells, { \
        const ts_lanes ts_areas = ts_cells.area; \
        for (int ts_n = 0; ts_n < ts_cells.count; ts_n++) { \
            const int cell_col = ts_cells.col + ts_n; \
            const int cell_row = ts_cells.row; \
            const float shared = ((const float *)&ts_areas)[ts_n]; \
            statement \
        } \
    }) \
}

// The mean of a raster under a pixel, while its stretches are added. Several rasters on one grid
// can each keep one, and share the walk. `base` is a stored value under the pixel, or NaN if there
// is none. Sums are taken from it, so a flat field is exact and a large pixel loses no digits.
typedef struct {
    float base;
    ts_lanes sum, area;
} ts_mean;

// One of the stored values in the box that are data, or NaN. It takes no geometry, so a pixel
// under a cloud costs little.
INLINE float ts_any_data(raster on, ts_box box) {
    for (int row = box.first_row; row <= box.last_row; row++) {
        ts_lanes least = INFINITY;
        for (int col = box.first_col; col <= box.last_col; col += TS_LANES) {
            const ts_lanes stored = ts_stored_from(on, col, row);
            const ts_lane_mask data = ts_are_data(stored, on.ts_by) & (TS_LANE <= box.last_col - col);
            least = data ? ts_lesser(stored, least) : least;
        }
        const float found = ts_least_of(least);
        if (found < INFINITY) return found;
    }
    return NAN;
}

// The stored value of the cell under the pixel's centre, or NaN if that is not data.
INLINE float ts_own_data(raster on) {
    const int col = (int)floor(on.x), row = (int)floor(on.y);
    if (isnan(cell(on, col, row))) return NAN;
    return ts_stored(on, ts_row_at(on, row + on.ts_row) + col + on.ts_col);
}

// A mean to which nothing has been added, with its `base` chosen.
INLINE ts_mean ts_mean_begun(raster on, ts_box box) {
    const float own = ts_own_data(on);
    const ts_mean begun = {isnan(own) ? ts_any_data(on, box) : own, (ts_lanes)0.0f, (ts_lanes)0.0f};
    return begun;
}

// Adds the cells of a stretch that are data to a mean.
INLINE void ts_mean_add(ts_mean *mean, raster on, ts_stretch cells) {
    const ts_lanes stored = ts_stored_from(on, cells.col, cells.row);
    ts_lane_mask data = ts_are_data(stored, on.ts_by);
    // The difference between two floats may be infinite, which no area of zero would cancel.
    if (ts_has_floats(on)) data &= TS_LANE < cells.count;
    mean->sum = data ? mean->sum + cells.area * (stored - mean->base) : mean->sum;
    mean->area = data ? mean->area + cells.area : mean->area;
}

// The mean, in the raster's units. A sliver is rounding at a cell's edge, and says nothing of the
// pixel, unless that cell is the pixel's own.
INLINE float ts_mean_of(ts_mean mean, raster on) {
    const float area = ts_sum_of(mean.area);
    const float sliver = 1e-3f * fabs(on.x_col * on.y_row - on.x_row * on.y_col);
    float stored = mean.base + ts_sum_of(mean.sum) / area;
    if (!(area > sliver)) stored = ts_own_data(on);
    return (stored - on.ts_by.zero) * on.ts_by.scale + on.ts_by.offset;
}

// The least and the greatest of some stored values. Without any, `low` is above `high`.
typedef struct {
    ts_lanes low, minus_high;
} ts_range;

// Widens a range to take in the stored values of the chosen lanes.
INLINE void ts_range_add(ts_range *range, ts_lanes stored, ts_lane_mask chosen) {
    range->low = chosen ? ts_lesser(stored, range->low) : range->low;
    range->minus_high = chosen ? ts_lesser(-stored, range->minus_high) : range->minus_high;
}

// The range of the finite stored values in the box. `has_gaps` is set if it has others.
INLINE ts_range ts_range_in(raster on, ts_box box, bool *has_gaps) {
    ts_range range = {(ts_lanes)INFINITY, (ts_lanes)INFINITY};
    ts_lanes gaps = 0.0f;
    for (int col = box.first_col; col <= box.last_col; col += TS_LANES) {
        const ts_lane_mask inside = TS_LANE <= box.last_col - col;
        for (int row = box.first_row; row <= box.last_row; row++) {
            const ts_lanes stored = ts_stored_from(on, col, row);
            ts_lane_mask finite = TS_LANE >= 0;
            if (ts_has_floats(on)) finite = (stored > -INFINITY) & (stored < INFINITY);
            ts_range_add(&range, stored, inside & finite);
            gaps = inside & !finite ? (ts_lanes)-1.0f : gaps;
        }
    }
    *has_gaps = ts_has_floats(on) && ts_least_of(gaps) < 0.0f;
    return range;
}

// For a raster of codes: runs a statement once for each value under the pixel, with the area of
// its cells. Each walk measures the least and the greatest code that are left, and finds the next
// two, so nothing is kept for each cell. A pixel that lies within one code needs no walk.
#define FOR_EACH_VALUE(on, value, shared, statement) { \
    const ts_box ts_around = ts_box_of(on); \
    bool ts_has_gaps; \
    ts_range ts_left = ts_range_in(on, ts_around, &ts_has_gaps); \
    float ts_low = ts_least_of(ts_left.low), ts_high = -ts_least_of(ts_left.minus_high); \
    bool ts_is_plain = (ts_low == ts_high) & !ts_has_gaps & !ts_around.is_clipped; \
    while (ts_low <= ts_high) { \
        float ts_low_area = fabs(on.x_col * on.y_row - on.x_row * on.y_col), ts_high_area = 0.0f; \
        ts_left.low = ts_left.minus_high = (ts_lanes)INFINITY; \
        if (!ts_is_plain) { \
            ts_lanes ts_of_low = 0.0f, ts_of_high = 0.0f; \
            FOR_EACH_STRETCH(on, ts_around, ts_cells, { \
                const ts_lanes ts_codes = ts_stored_from(on, ts_cells.col, ts_cells.row); \
                ts_of_low = ts_codes == ts_low ? ts_of_low + ts_cells.area : ts_of_low; \
                ts_of_high = ts_codes == ts_high ? ts_of_high + ts_cells.area : ts_of_high; \
                ts_range_add(&ts_left, ts_codes, \
                             (ts_codes > ts_low) & (ts_codes < ts_high) & (TS_LANE < ts_cells.count)); \
            }) \
            ts_low_area = ts_sum_of(ts_of_low); \
            ts_high_area = ts_sum_of(ts_of_high); \
        } \
        for (int ts_end = 0; ts_end < (ts_low < ts_high ? 2 : 1); ts_end++) { \
            uint ts_flags; \
            const float value = ts_unpack(ts_end ? ts_high : ts_low, on.ts_by, &ts_flags); \
            const float shared = ts_end ? ts_high_area : ts_low_area; \
            statement \
        } \
        ts_low = ts_least_of(ts_left.low); \
        ts_high = -ts_least_of(ts_left.minus_high); \
    } \
}
