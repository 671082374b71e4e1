// What kernels use to read tables, neighbours and rasters on other grids.

typedef struct {
    __global const float *values;
    int size;
} table;

// NaN outside the table.
INLINE float lookup(table from, int index) {
    const bool inside = (uint)index < (uint)from.size;
    const float value = from.values[inside ? index : 0];
    return inside ? value : NAN;
}

typedef struct {
    __global const float *centre;
    int pitch, halo;
} window;

// The value dx columns and dy rows away: NaN outside the scene, and beyond the declared halo.
INLINE float neighbour(window of, int dx, int dy) {
    const bool inside = (dx >= -of.halo) & (dx <= of.halo) & (dy >= -of.halo) & (dy <= of.halo);
    const float value = of.centre[inside ? dy * of.pitch + dx : 0];
    return inside ? value : NAN;
}

// value = (stored - zero) scale + offset. Taking the whole counts of the offset first keeps the
// relative precision of values near zero, which normalised indices need. `tests` is a constant
// once inlined, so a band pays only for the tests that it needs.
enum { TS_FINITE = 1, TS_NODATA = 2, TS_OTHER_NODATA = 4, TS_LIMITS = 8, TS_SATURATION = 16 };

typedef struct {
    float zero, scale, offset, nodata, other_nodata, low, high, saturation;
    int tests;
} ts_calibration;

INLINE float ts_unpack(float stored, ts_calibration by, uint *flags) {
    const float value = (stored - by.zero) * by.scale + by.offset;
    uint found = 0;
    if (by.tests & TS_LIMITS) found = (value < by.low) | (value > by.high) ? TS_OUT_OF_RANGE : 0;
    if (by.tests & TS_FINITE) found = isfinite(stored) ? found : TS_MISSING_INPUT;
    if (by.tests & TS_NODATA) found = stored == by.nodata ? TS_MISSING_INPUT : found;
    if (by.tests & TS_OTHER_NODATA) found = stored == by.other_nodata ? TS_MISSING_INPUT : found;
    *flags = found;
    if (by.tests & TS_SATURATION) *flags = !found & (stored >= by.saturation) ? TS_SATURATED : found;
    return found ? NAN : value;
}

enum { TS_char, TS_uchar, TS_short, TS_ushort, TS_int, TS_uint, TS_float };

// A raster as one pixel sees it. Cell (col, row) spans col to col + 1 and row to row + 1, counted
// from a cell near the pixel, so that float32 places it finely on a raster of any size.
typedef struct {
    float x, y;                      // the pixel's centre
    float x_col, y_col, x_row, y_row;  // how far that moves per column and per row of pixels
    __global const void *ts_data;
    int ts_type, ts_col, ts_row, ts_width, ts_height;
    ts_calibration ts_by;
} raster;

INLINE float ts_cell(raster from, int col, int row, uint *flags) {
    col += from.ts_col;
    row += from.ts_row;
    const bool inside = ((uint)col < (uint)from.ts_width) & ((uint)row < (uint)from.ts_height);
    const int i = inside ? row * from.ts_width + col : 0;
    float stored;
    switch (from.ts_type) {  // a constant once inlined
    case TS_char: stored = ((__global const char *)from.ts_data)[i]; break;
    case TS_uchar: stored = ((__global const uchar *)from.ts_data)[i]; break;
    case TS_short: stored = ((__global const short *)from.ts_data)[i]; break;
    case TS_ushort: stored = ((__global const ushort *)from.ts_data)[i]; break;
    case TS_int: stored = ((__global const int *)from.ts_data)[i]; break;
    case TS_uint: stored = ((__global const uint *)from.ts_data)[i]; break;
    default: stored = ((__global const float *)from.ts_data)[i];
    }
    const float value = ts_unpack(stored, from.ts_by, flags);
    *flags = inside ? *flags : TS_MISSING_INPUT;
    return inside ? value : NAN;
}

// A cell's value: NaN where it has none, and outside the raster.
INLINE float cell(raster from, int col, int row) {
    uint flags;
    return ts_cell(from, col, row, &flags);
}

// The pixel's outline on a raster: a parallelogram, held as its four edges.
typedef struct {
    float4 x, y, x_end, y_end;
    int first_row, last_row;
} outline;

INLINE outline outline_of(raster on) {
    const float4 u = (float4)(-0.5f, 0.5f, 0.5f, -0.5f), v = (float4)(-0.5f, -0.5f, 0.5f, 0.5f);
    const float half_height = 0.5f * (fabs(on.y_col) + fabs(on.y_row));
    outline found;
    found.x = on.x + u * on.x_col + v * on.x_row;
    found.y = on.y + u * on.y_col + v * on.y_row;
    found.x_end = found.x.yzwx;
    found.y_end = found.y.yzwx;
    found.first_row = max((int)floor(on.y - half_height), -1 - on.ts_row);
    found.last_row = min((int)ceil(on.y + half_height) - 1, on.ts_height - on.ts_row);
    return found;
}

// The part of an outline within one row of cells. Each edge has a signed height there, and runs
// between x = left and x = right.
typedef struct {
    float4 height, left, right, spread;
    int first_col, last_col;
} strip;

INLINE float4 ts_held(float4 x, float4 low, float4 high) {
    const float4 raised = x > low ? x : low;
    return raised < high ? raised : high;
}

INLINE strip strip_of(outline of, raster on, int row) {
    const float4 top = (float)row, rise = of.y_end - of.y;
    const float4 from = ts_held(of.y, top, top + 1.0f), to = ts_held(of.y_end, top, top + 1.0f);
    const int4 crosses = from != to;
    const float4 per_rise = 1.0f / (crosses ? rise : (float4)1.0f), run = of.x_end - of.x;
    const float4 a = of.x + (from - of.y) * per_rise * run, b = of.x + (to - of.y) * per_rise * run;
    strip found;
    found.height = (to - from) * (on.x_col * on.y_row < on.x_row * on.y_col ? -1.0f : 1.0f);
    found.left = a < b ? a : b;
    found.right = a < b ? b : a;
    found.spread = 0.5f / (found.right - found.left + 1e-20f);
    const float4 l = crosses ? found.left : (float4)1e9f, r = crosses ? found.right : (float4)-1e9f;
    found.first_col = max((int)floor(fmin(fmin(l.x, l.y), fmin(l.z, l.w))), -1 - on.ts_col);
    found.last_col = min((int)ceil(fmax(fmax(r.x, r.y), fmax(r.z, r.w))) - 1, on.ts_width - on.ts_col);
    return found;
}

// The strip's area to the right of a column's left edge, in cells, by Green's theorem. A cell's
// exact overlap with the pixel is the difference between its own column and the next.
INLINE float area_from(strip of, int col) {
    const float4 x = (float)col, within = of.right - ts_held(x, of.left, of.right);
    const float4 before = of.left > x ? of.left - x : (float4)0.0f;
    const float4 area = of.height * (within * within * of.spread + before);
    return (area.x + area.y) + (area.z + area.w);
}
