// The exact areas that pixels share with the cells of a raster, for many pixels at a time.
//
// A pack of neighbouring pixels walks its cells together: row by row, and TS_SPAN cells along the
// row at a time. The areas are found once, for all the rasters on that grid. On a CPU each
// loop over the pack is a few vector instructions. On a GPU a pack is one pixel, and all of this
// is registers. Cells beyond a pixel's own add exactly nothing, so its pack does not change it.
// The geometry is that of kernels/generic/overlaps.cl.
//
// TS_EACH_IN_PACK loops over the pixels k of a pack. TS_EACH_IN_PACK_ALONE does so without
// vectorising.

#ifdef TS_ROWS
enum { TS_PACK = 16 };
#define TS_EACH_IN_PACK TS_VECTORISED for (long k = 0; k < TS_PACK; k++)
#define TS_EACH_IN_PACK_ALONE \
    _Pragma("clang loop vectorize(disable) unroll(disable)") for (long k = 0; k < TS_PACK; k++)
#else
enum { TS_PACK = 1 };
#define TS_EACH_IN_PACK for (int k = 0; k < 1; k++)
#define TS_EACH_IN_PACK_ALONE TS_EACH_IN_PACK
#endif
// TS_AHEAD is how many rows ahead cells are prefetched.
enum { TS_SPAN = 6, TS_AHEAD = 4 };

// The pixels' outlines. Each has a box of `rows` by `cols` cells, which begins at `first_row` and
// `first_col` of the raster, and its four edges are measured from that corner. `most_rows` and
// `most_cols` are the largest in the pack.
typedef struct {
    int first_row[TS_PACK], first_col[TS_PACK], rows[TS_PACK], cols[TS_PACK];
    float x[4][TS_PACK], y[4][TS_PACK], slope[2][TS_PACK], spread[2][TS_PACK], turn[TS_PACK];
    int most_rows, most_cols, width, wrap;
} ts_outlines;

// Finds the outlines of the pack that starts with pixel `first` of a run, which has `count` pixels
// from there on. `covered` is the raster's window, with `ts_wrap` in place of its row.
INLINE void ts_outline_pack(ts_outlines *to, const ts_places *places, int first, int count,
                            int4 covered) {
    int most_rows = 0, most_cols = 0;
    TS_EACH_IN_PACK {
        const long i = first + k;
        const float x = places->x[i], x_col = places->x_col[i], x_row = places->x_row[i];
        const float y = places->y[i], y_col = places->y_col[i], y_row = places->y_row[i];
        const float across = 0.5f * (fabs(x_col) + fabs(x_row));
        const float down = 0.5f * (fabs(y_col) + fabs(y_row));
        const int left = max((int)floor(x - across), -places->col[i]);
        const int top = max((int)floor(y - down), -places->row[i]);
        const int cols = min((int)ceil(x + across), covered.s3 - places->col[i]) - left;
        const int rows = min((int)ceil(y + down), covered.s2 - places->row[i]) - top;
        const bool is_on_raster = (cols > 0) & (rows > 0) & ((int)k < count);
        to->first_col[k] = is_on_raster ? left + places->col[i] : 0;
        to->first_row[k] = is_on_raster ? top + places->row[i] : 0;
        to->cols[k] = is_on_raster ? cols : 0;
        to->rows[k] = is_on_raster ? rows : 0;
        most_cols = max(most_cols, to->cols[k]);
        most_rows = max(most_rows, to->rows[k]);

        const float turn = x_col * y_row < x_row * y_col ? -1.0f : 1.0f;
        to->turn[k] = turn;
#pragma unroll
        for (int corner = 0; corner < 4; corner++) {
            const float u = (corner == 1) | (corner == 2) ? 0.5f : -0.5f;
            const float v = corner < 2 ? -0.5f : 0.5f;
            to->x[corner][k] = (x - left) + u * x_col + v * x_row;
            to->y[corner][k] = (y - top) + u * y_col + v * y_row;
        }
#pragma unroll
        for (int edge = 0; edge < 2; edge++) {  // the other two run back alongside these
            const float run = edge ? x_row : x_col, rise = edge ? y_row : y_col;
            to->slope[edge][k] = fabs(rise) > 1e-20f ? run / rise : 0.0f;
            to->spread[edge][k] = fabs(run) > 1e-20f ? 0.5f * turn * rise / fabs(run) : 0.0f;
        }
    }
    to->most_rows = most_rows;
    to->most_cols = most_cols;
    to->width = covered.s3;
    to->wrap = covered.s0;
}

// The part of each outline within one row of its cells. An edge has a signed `height` there, and
// ends at x = `right` after running for `width`. No edge cuts the cells between `whole_from` and
// `whole_to`, so those have the area `whole`. Between `all_from` and `all_to` that holds for all.
typedef struct {
    float height[4][TS_PACK], right[4][TS_PACK], width[4][TS_PACK];
    float whole[TS_PACK];
    int whole_from[TS_PACK], whole_to[TS_PACK], cols[TS_PACK], start[TS_PACK];
    int all_from, all_to;
} ts_strips;

INLINE float ts_lower(float a, float b) { return a < b ? a : b; }
INLINE float ts_higher(float a, float b) { return a > b ? a : b; }

// Cuts each outline to one row of its box.
INLINE void ts_strip_pack(ts_strips *to, const ts_outlines *of, int row) {
    const float top = row, bottom = row + 1;
    TS_EACH_IN_PACK {
#pragma unroll
        for (int edge = 0; edge < 4; edge++) {
            const float x = of->x[edge][k], y = of->y[edge][k], slope = of->slope[edge % 2][k];
            const float from = ts_lower(ts_higher(y, top), bottom);
            const float until = ts_lower(ts_higher(of->y[(edge + 1) % 4][k], top), bottom);
            const float a = x + (from - y) * slope, b = x + (until - y) * slope;
            to->height[edge][k] = of->turn[k] * (until - from);
            to->right[edge][k] = ts_higher(a, b);
            to->width[edge][k] = fabs(a - b);
        }
        to->whole[k] = 0.0f;
        to->whole_from[k] = to->whole_to[k] = 0;
        const bool has_row = row < of->rows[k];
        const int line = (of->first_row[k] + row) & ~of->wrap;
        to->cols[k] = has_row ? of->cols[k] : 0;
        to->start[k] = has_row ? line * of->width + of->first_col[k] : 0;
    }
    to->all_from = to->all_to = 0;
    if (of->most_cols <= 2 * TS_SPAN) return;

    int all_from = 0, all_to = INT_MAX;
    TS_EACH_IN_PACK {
        float from = 0.0f, until = to->cols[k], whole = 0.0f;
#pragma unroll
        for (int edge = 0; edge < 4; edge++) {
            const float height = to->height[edge][k], right = to->right[edge][k];
            from = height < 0.0f ? ts_higher(from, right) : from;
            until = height > 0.0f ? ts_lower(until, right - to->width[edge][k]) : until;
            whole += ts_higher(height, 0.0f);
        }
        const bool has_row = to->cols[k] > 0, is_wide = to->cols[k] > 2 * TS_SPAN;
        to->whole[k] = has_row ? whole : 0.0f;
        to->whole_from[k] = (int)ceil(from);
        to->whole_to[k] = is_wide ? (int)floor(until) : 0;
        all_from = max(all_from, to->whole_from[k]);
        all_to = min(all_to, has_row ? to->whole_to[k] : INT_MAX);
    }
    to->all_from = all_from;
    to->all_to = all_to;
}

// TS_SPAN cells under each pixel: where the first is in the raster, how many of them are in the
// pixel's box, and the areas that they share with it.
typedef struct {
    int start[TS_PACK], count[TS_PACK];
    float area[TS_SPAN][TS_PACK];
} ts_spans;

// Returns the area of pixel k's strip that is to the right of x, by Green's theorem.
INLINE float ts_right_of(const ts_strips *in, const ts_outlines *of, long k, float x) {
    float area = 0.0f;
#pragma unroll
    for (int edge = 0; edge < 4; edge++) {
        const float beyond = ts_higher(in->right[edge][k] - x, 0.0f);
        const float within = ts_lower(beyond, in->width[edge][k]);
        const float spread = edge < 2 ? of->spread[edge][k] : -of->spread[edge - 2][k];
        area += spread * within * within;
        area += in->height[edge][k] * (beyond - within);
    }
    return area;
}

// Finds the areas that each strip shares with the TS_SPAN cells from column `col` of its box.
INLINE void ts_span_pack(ts_spans *to, const ts_strips *in, const ts_outlines *of, int col) {
    TS_EACH_IN_PACK {
        to->count[k] = in->cols[k] - col;
        to->start[k] = to->count[k] > 0 ? in->start[k] + col : 0;
    }
    if ((col >= in->all_from) & (col + TS_SPAN <= in->all_to)) {
        TS_EACH_IN_PACK {
#pragma unroll
            for (int n = 0; n < TS_SPAN; n++) to->area[n][k] = in->whole[k];
        }
        return;
    }
    TS_EACH_IN_PACK {
        // Whole cells have the same area, whichever way the pack goes.
        const bool is_whole = (col >= in->whole_from[k]) & (col + TS_SPAN <= in->whole_to[k]);
        const float whole = in->whole[k];
        float before = ts_right_of(in, of, k, (float)col);
#pragma unroll
        for (int n = 0; n < TS_SPAN; n++) {
            const float after = ts_right_of(in, of, k, (float)(col + n + 1));
            to->area[n][k] = is_whole ? whole : n < to->count[k] ? before - after : 0.0f;
            before = after;
        }
    }
}

// A raster's stored values in the spans. On a CPU, those of 8 or 16 bits stay together in 32-bit
// words until they are used. ts_load_pack loads them, and ts_cell_of gets one.
typedef union {
    float of[TS_SPAN][TS_PACK];
    uint words[TS_SPAN / 2][TS_PACK];
} ts_cells;

INLINE int ts_cell_bytes(raster on) { return on.ts_type < TS_short ? 1 : on.ts_type < TS_int ? 2 : 4; }

#ifdef TS_ROWS
INLINE bool ts_has_words(raster on) { return ts_cell_bytes(on) < 4; }

// A CPU's gather instructions are slow, so each pixel's span is loaded at once, reading on into the
// buffer's slack, and the pack's spans are then transposed.
INLINE void ts_load_pack(ts_cells *to, const ts_spans *spans, raster on) {
    if (!ts_has_words(on)) {
        TS_EACH_IN_PACK_ALONE
            for (int n = 0; n < TS_SPAN; n++) to->of[n][k] = ts_stored(on, (long)spans->start[k] + n);
        return;
    }
    typedef uint4 __attribute__((aligned(1))) stored_span;
    typedef uint16 __attribute__((aligned(4))) pack;
    __global const char *data = (__global const char *)on.ts_data;
#define SPAN(k) *(__global const stored_span *)(data + (long)ts_cell_bytes(on) * (uint)spans->start[k])
#define SPANS(k) (uint16)(SPAN(k), SPAN(k + 4), SPAN(k + 8), SPAN(k + 12))
    const uint16 a = SPANS(0), b = SPANS(1), c = SPANS(2), d = SPANS(3);
#define MIX(a, b, i, j, k, l) __builtin_shufflevector(a, b, i, j, k, l, i + 4, j + 4, k + 4, l + 4, \
                                                      i + 8, j + 8, k + 8, l + 8, i + 12, j + 12, k + 12, l + 12)
    const uint16 low_ab = MIX(a, b, 0, 16, 1, 17), low_cd = MIX(c, d, 0, 16, 1, 17);
    const uint16 high_ab = MIX(a, b, 2, 18, 3, 19), high_cd = MIX(c, d, 2, 18, 3, 19);
    *(pack *)to->words[0] = MIX(low_ab, low_cd, 0, 1, 16, 17);
    *(pack *)to->words[1] = MIX(low_ab, low_cd, 2, 3, 18, 19);
    *(pack *)to->words[2] = MIX(high_ab, high_cd, 0, 1, 16, 17);
#undef MIX
#undef SPANS
#undef SPAN
}
#else
INLINE bool ts_has_words(raster on) { return false; }

INLINE void ts_load_pack(ts_cells *to, const ts_spans *spans, raster on) {
#pragma unroll
    for (int n = 0; n < TS_SPAN; n++)
        to->of[n][0] = ts_stored(on, spans->start[0] + (n < spans->count[0] ? n : 0));
}
#endif

// Returns the stored value of cell n in the span of pixel k.
INLINE float ts_cell_of(const ts_cells *cells, raster on, int n, long k) {
    if (!ts_has_words(on)) return cells->of[n][k];
    const int bits = 8 * ts_cell_bytes(on), first = n * bits;
    const uint high = cells->words[first / 32][k] << (32 - bits - first % 32);
    const bool is_signed = (on.ts_type == TS_char) | (on.ts_type == TS_short);
    return is_signed ? (int)high >> (32 - bits) : (int)(high >> (32 - bits));
}

// Returns the box of cells around a whole pack, counted from the raster's corner.
INLINE ts_box ts_box_of_pack(const ts_outlines *of) {
    int left = INT_MAX, top = INT_MAX, right = 0, bottom = 0;
    TS_EACH_IN_PACK {
        left = min(left, of->rows[k] ? of->first_col[k] : INT_MAX);
        top = min(top, of->rows[k] ? of->first_row[k] : INT_MAX);
        right = max(right, of->rows[k] ? of->first_col[k] + of->cols[k] : 0);
        bottom = max(bottom, of->rows[k] ? of->first_row[k] + of->rows[k] : 0);
    }
    const ts_box box = {top, bottom - 1, left, right - 1, false};
    return box;
}

// Returns whether a pack's pixels lie so far apart, as across a seam, that its box is too large to
// scan.
INLINE bool ts_is_torn(const ts_outlines *of, ts_box box) {
    const long around = (long)(box.last_col - box.first_col) * (box.last_row - box.first_row);
    return around > 16L * TS_PACK * of->most_rows * of->most_cols;
}

// Prefetches the cells some rows further down. A CPU's own prefetcher cannot follow so many
// slanting lines at once.
INLINE void ts_foresee(const ts_strips *in, const ts_outlines *of, raster on) {
#ifdef TS_ROWS
    const int size = ts_cell_bytes(on), step = of->most_cols > 2 * TS_SPAN ? 1 : 5;
    __global const char *ahead = (__global const char *)on.ts_data + (long)TS_AHEAD * size * of->width;
    for (int k = 0; k < TS_PACK; k += step) __builtin_prefetch(ahead + (long)size * in->start[k]);
#endif
}

// Runs a statement for each row of cells under a pack, and another for each span in that.
#define FOR_EACH_SPAN(outlines, strips, for_row, spans, statement) \
    for (int ts_row = 0; ts_row < outlines.most_rows; ts_row++) { \
        ts_strips strips; \
        ts_strip_pack(&strips, &outlines, ts_row); \
        for_row \
        for (int ts_col = 0; ts_col < outlines.most_cols; ts_col += TS_SPAN) { \
            ts_spans spans; \
            ts_span_pack(&spans, &strips, &outlines, ts_col); \
            statement \
        } \
    }
