// The loops and functions from which generated kernels are built; builder.py shows how they are
// used. A window is an int4 of row, column, height and width. TS_ROWS is defined for a CPU.

// PoCL vectorises an explicit loop far more reliably than its own loop over work-items, so there
// a work-item takes a row, in runs of pixels. Elsewhere it takes a run of one pixel, and
// neighbouring work-items touch neighbouring memory.
//
// A row's last run is computed whole, reading into the next row or a buffer's slack, and stored
// in part. A scalar loop for the remainder could fuse other multiplications and additions than the
// vector loop does, and a pixel's last bit would depend on where its tile ends.
//
// TS_RUN is the length of a run, and TS_STORED is how many of its pixels lie within the region.
// TS_EACH_PIXEL loops over all the pixels of a run, and TS_EACH_STORED over only those.
#ifdef TS_ROWS
// Left alone, the compiler uses only half of AVX-512's width.
#ifdef __AVX512F__
#define TS_WIDE __attribute__((min_vector_width(512)))
#define TS_VECTORISED _Pragma("clang loop vectorize(enable) vectorize_width(16)")
#else
#define TS_WIDE
#define TS_VECTORISED _Pragma("clang loop vectorize(enable)")
#endif
#define TS_ROW TS_WIDE __attribute__((noinline)) void  // or PoCL compiles it three times over
#define TS_APART restrict
#define TS_RUN 128
#define TS_EACH_ROW(height) for (int y = get_global_id(1); y < (height); y += get_global_size(1))
#define TS_EACH_RUN(width) for (int x = 0, n; (n = min(TS_RUN, (width) - x)) > 0; x += TS_RUN)
#define TS_EACH_PIXEL TS_VECTORISED for (long i = 0; i < TS_RUN; i++)
#define TS_STORED n
#define TS_EACH_STORED for (long i = 0; i < n; i++)
#else
#define TS_ROW INLINE void
#define TS_APART  // once inlined, the kernel's own `restrict` says it
#define TS_RUN 1
#define TS_EACH_ROW(height) const int y = get_global_id(1); if (y < (height))
#define TS_EACH_RUN(width) const int x = get_global_id(0); if (x < (width))
#define TS_EACH_PIXEL for (int i = 0; i < 1; i++)
#define TS_STORED 1
#define TS_EACH_STORED TS_EACH_PIXEL
#endif

// The one NaN that is stored, the same that the host writes for an empty tile.
#define TS_NO_DATA as_float(0x7fc00000)

// Returns the index at which row y of `region` starts in an array that covers the window `covered`.
INLINE int ts_row_start(int4 covered, int4 region, int y) {
    return (region.s0 + y - covered.s0) * covered.s3 + region.s1 - covered.s1;
}

// Reads a calibration from the constant buffer.
INLINE ts_calibration ts_calibration_at(__global const int *words, int tests) {
    const ts_calibration by = {as_float(words[0]), as_float(words[1]), as_float(words[2]),
                               as_float(words[3]), as_float(words[4]), as_float(words[5]),
                               as_float(words[6]), as_float(words[7]), tests};
    return by;
}

// Finds a table in the constant buffer. The two words from `at` on are its start and its size.
INLINE table ts_table_at(__global const int *words, int at) {
    const table found = {(__global const float *)(words + words[at]), words[at + 1]};
    return found;
}

// Places pixel (col, row) on a raster, from the tie points 2^shift pixels apart around it. `ties`
// has ten words for each cell of `lattice`: the column and row of an origin on the raster, and then
// for each of x and y a start, a step per column, a step per row, and a twist.
INLINE raster ts_place(__global const void *data, int type, int4 covered, ts_calibration by,
                       __global const int *ties, int4 lattice, int shift, int col, int row) {
    const int at = 10 * (((row >> shift) - lattice.s0) * lattice.s3 + (col >> shift) - lattice.s1);
    const float u = col & ((1 << shift) - 1), v = row & ((1 << shift) - 1);
    raster placed = {0};
    placed.x_col = as_float(ties[at + 3]) + v * as_float(ties[at + 5]);
    placed.x_row = as_float(ties[at + 4]) + u * as_float(ties[at + 5]);
    placed.y_col = as_float(ties[at + 7]) + v * as_float(ties[at + 9]);
    placed.y_row = as_float(ties[at + 8]) + u * as_float(ties[at + 9]);
    placed.x = as_float(ties[at + 2]) + v * as_float(ties[at + 4]) + u * placed.x_col;
    placed.y = as_float(ties[at + 6]) + v * as_float(ties[at + 8]) + u * placed.y_col;
    placed.ts_data = data;
    placed.ts_type = type;
    placed.ts_col = ties[at];
    placed.ts_row = ties[at + 1];
    placed.ts_height = covered.s2;
    placed.ts_width = covered.s3;
    placed.ts_by = by;
    placed.ts_wrap = 0;
    return placed;
}

// Returns the flags of the cell under the pixel's centre.
INLINE uint ts_flags_at(raster from) {
    uint flags;
    ts_cell(from, (int)floor(from.x), (int)floor(from.y), &flags);
    return flags;
}

// Returns the cell under the pixel's centre as an int, since a float could not hold all its bits.
INLINE int ts_word_at(raster from) {
    const int col = (int)floor(from.x) + from.ts_col, row = (int)floor(from.y) + from.ts_row;
    const bool inside = ((uint)col < (uint)from.ts_width) & ((uint)row < (uint)from.ts_height);
    const int at = inside ? row * from.ts_width + col : 0;
    const bool wide = (from.ts_type == TS_int) | (from.ts_type == TS_uint);
    return wide ? ((__global const int *)from.ts_data)[at] : (int)ts_stored(from, at);
}

// Returns a value that is from `low` to `high`. For any other, raises out_of_range and returns NaN.
INLINE float ts_within(float value, float low, float high, uint *flags) {
    const bool beyond = low == -high ? fabs(value) > high : (value < low) | (value > high);
    *flags |= beyond ? TS_OUT_OF_RANGE : 0;
    return beyond ? NAN : value;
}

// Packs a value as a number of steps from `offset`, or as -32768 if it is NaN or `blank`.
// `per_step` is 1 / step. Adding 1.5 * 2^23 rounds to a whole number, and leaves that in the low
// bits.
INLINE short ts_pack(float value, float offset, float per_step, bool blank) {
    const float steps = (value - offset) * per_step + 0x1.8p23f;
    return (short)as_int(blank | isnan(value) ? 0x1.8p23f - 32768.0f : steps);
}
