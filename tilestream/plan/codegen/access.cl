// The types and functions with which kernels read tables, neighbours, series, and rasters on other
// grids. Names that start with ts_ are tilestream's own. The others are for kernels to use.

// A list of numbers that is the same for the whole scene.
typedef struct {
    __global const float *values;
    int size;
} table;

// Returns the value at an index of a table, or NaN outside it.
INLINE float lookup(table from, int index) {
    const bool inside = (uint)index < (uint)from.size;
    // NaN is added and not chosen, since a choice would become a branch around the load.
    return from.values[index & -inside] + (inside ? -0.0f : NAN);
}

// The values around a pixel. `pitch` is the step from row to row, and the rest is the halo.
typedef struct {
    __global const float *centre;
    int pitch, ts_up, ts_down, ts_left, ts_right;
} window;

// Returns the value dx columns and dy rows away: NaN outside the scene, and beyond the halo.
INLINE float neighbour(window of, int dx, int dy) {
    const bool inside = (dx >= -of.ts_left) & (dx <= of.ts_right) & (dy >= -of.ts_up) & (dy <= of.ts_down);
    const float value = of.centre[inside ? dy * of.pitch + dx : 0];
    return inside ? value : NAN;
}

// A pixel's `size` clear observations, from the least to the greatest.
typedef struct {
    int size;
    __global const float *ts_values;
    int ts_at, ts_pitch;
} series;

// Returns the value of a rank, where 0 is the least, or NaN outside the series.
INLINE float ranked(series of, int rank) {
    const bool inside = (uint)rank < (uint)of.size;
    const float value = of.ts_values[of.ts_at + (inside ? rank : 0) * of.ts_pitch];
    return inside ? value : NAN;
}

// The tests that a stored value may need. Which of them apply is a constant once the code is
// inlined, so a band pays only for its own.
enum { TS_FINITE = 1, TS_NODATA = 2, TS_OTHER_NODATA = 4, TS_LIMITS = 8, TS_SATURATION = 16 };

// How to unpack a band: value = (stored - zero) scale + offset. Subtracting the whole counts of the
// offset first keeps the relative precision of values near zero, which normalised indices need.
typedef struct {
    float zero, scale, offset, nodata, other_nodata, low, high, saturation;
    int tests;
} ts_calibration;

// Returns what a stored value stands for, or NaN. Sets `flags` to why it is NaN, or to saturated.
INLINE float ts_unpack(float stored, ts_calibration by, uint *flags) {
    const float value = (stored - by.zero) * by.scale + by.offset;
    uint found = 0;
    if (by.tests & TS_LIMITS) found = (value < by.low) | (value > by.high) ? TS_OUT_OF_RANGE : 0;
    if (by.tests & TS_FINITE) found = isfinite(stored) ? found : TS_MISSING_INPUT;
    if (by.tests & TS_NODATA) found = stored == by.nodata ? TS_MISSING_INPUT : found;
    if (by.tests & TS_OTHER_NODATA) found = stored == by.other_nodata ? TS_MISSING_INPUT : found;
    *flags = found;
    if (by.tests & TS_SATURATION)
        *flags = !found & (stored >= by.saturation) ? TS_SATURATED : found;
    return found ? NAN : value;
}

// Unpacks a count, and divides it by the sine of the sun's elevation (degrees). Returns NaN if the
// sun is below `lowest`.
INLINE float ts_under_sun(float stored, float elevation, ts_calibration counts, float lowest) {
    uint flags;
    const float quotient = ts_unpack(stored, counts, &flags) / sin(elevation * (M_PI_F / 180));
    return elevation >= lowest ? quotient : NAN;
}

// The types in which a raster can be stored.
enum { TS_char, TS_uchar, TS_short, TS_ushort, TS_int, TS_uint, TS_float };

// A raster as one pixel sees it. Cell (col, row) spans col to col + 1 and row to row + 1, counted
// from a cell near the pixel, so that float32 places it finely on a raster of any size.
typedef struct {
    float x, y;                      // the pixel's centre
    float x_col, y_col, x_row, y_row;  // how far that moves per column and per row of pixels
    __global const void *ts_data;
    int ts_type, ts_col, ts_row, ts_width, ts_height;
    ts_calibration ts_by;
    int ts_wrap;                     // the bits of a row's number that a ring of rows leaves out
    int ts_is_sunlit;                // if so, the rest are the arguments of ts_under_sun
    __global const float *ts_elevation;
    ts_calibration ts_counts;
    float ts_lowest_sun;
} raster;

// Makes a raster divide its cells by the sun as they are read. `elevation` covers the same cells.
INLINE void ts_light(raster *lit, __global const float *elevation, ts_calibration counts,
                     float lowest) {
    lit->ts_is_sunlit = 1;
    lit->ts_elevation = elevation;
    lit->ts_counts = counts;
    lit->ts_lowest_sun = lowest;
}

// Returns the index at which a row of the raster starts in its data.
INLINE int ts_row_at(raster from, int row) { return (row & ~from.ts_wrap) * from.ts_width; }

// Returns element i of a raster's data as a float, whatever its stored type.
INLINE float ts_element(raster from, long i) {
    switch (from.ts_type) {  // a constant once inlined
    case TS_char: return ((__global const char *)from.ts_data)[i];
    case TS_uchar: return ((__global const uchar *)from.ts_data)[i];
    case TS_short: return ((__global const short *)from.ts_data)[i];
    case TS_ushort: return ((__global const ushort *)from.ts_data)[i];
    case TS_int: return ((__global const int *)from.ts_data)[i];
    case TS_uint: return ((__global const uint *)from.ts_data)[i];
    default: return ((__global const float *)from.ts_data)[i];
    }
}

// Returns element i as `ts_by` expects it, which for a sunlit raster is after the division. Read
// cells through this, since `ts_data` itself is not right for every raster.
INLINE float ts_stored(raster from, long i) {
    const float element = ts_element(from, i);
    if (!from.ts_is_sunlit) return element;  // a constant once inlined
    return ts_under_sun(element, from.ts_elevation[i], from.ts_counts, from.ts_lowest_sun);
}

// Returns a cell's value as `cell` does, and sets `flags` as ts_unpack does.
INLINE float ts_cell(raster from, int col, int row, uint *flags) {
    col += from.ts_col;
    row += from.ts_row;
    const bool inside = ((uint)col < (uint)from.ts_width) & ((uint)row < (uint)from.ts_height);
    const float stored = ts_stored(from, inside ? ts_row_at(from, row) + col : 0);
    const float value = ts_unpack(stored, from.ts_by, flags);
    *flags = inside ? *flags : TS_MISSING_INPUT;
    return inside ? value : NAN;
}

// Returns a cell's value: NaN where it has none, and outside the raster.
INLINE float cell(raster from, int col, int row) {
    uint flags;
    return ts_cell(from, col, row, &flags);
}
