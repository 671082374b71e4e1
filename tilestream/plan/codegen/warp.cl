// The functions that place a whole run of pixels on a raster, for generated warps and for packs.

#define TS_NOWHERE (-(1 << 30))  // as in geometry/tie_points.py

// Pixels are placed in bursts of one vector's width. The last burst may write beyond the run.
#ifdef TS_ROWS
#define TS_BURST 16
#define TS_EACH_IN_BURST TS_VECTORISED for (long k = 0; k < TS_BURST; k++)
#else
#define TS_BURST 1
#define TS_EACH_IN_BURST for (int k = 0; k < 1; k++)
#endif
#define TS_PLACES (TS_RUN + TS_BURST - (TS_BURST == 1))

// Where each pixel of a run lies on a raster. The fields are those of `raster` in access.cl.
typedef struct {
    float x[TS_PLACES], y[TS_PLACES];
    float x_col[TS_PLACES], y_col[TS_PLACES], x_row[TS_PLACES], y_row[TS_PLACES];
    int col[TS_PLACES], row[TS_PLACES];
} ts_places;

// Places the run that starts at (col, row) as ts_place would, but reads the tie points of each cell
// of the lattice only once. Returns whether any of those cells is on the raster. `steps` is a
// constant that says whether to find x_col and the like, for kernels that look at more than a
// pixel's centre.
INLINE bool ts_place_run(ts_places *to, __global const int *ties, int4 lattice, int shift, int col,
                         int row, bool steps) {
    const int side = 1 << shift, line = ((row >> shift) - lattice.s0) * lattice.s3;
    const float v = row & (side - 1);
    bool any = false;
    for (int at = 0; at < TS_RUN;) {
        const int first = (col + at) & (side - 1), count = min(side - first, TS_RUN - at);
        const int place = min(((col + at) >> shift) - lattice.s1, lattice.s3 - 1);
        __global const int *cell = ties + 10 * (line + place);
        const int cell_col = cell[0], cell_row = cell[1];
        const float x_down = as_float(cell[4]), x_twist = as_float(cell[5]);
        const float y_down = as_float(cell[8]), y_twist = as_float(cell[9]);
        const float x = as_float(cell[2]) + v * x_down, x_col = as_float(cell[3]) + v * x_twist;
        const float y = as_float(cell[6]) + v * y_down, y_col = as_float(cell[7]) + v * y_twist;
        any |= cell_row != TS_NOWHERE;
#pragma clang loop vectorize(disable) unroll(disable)
        for (long done = 0; done < count; done += TS_BURST) {
            const float start = first + (int)done;
            TS_EACH_IN_BURST {
                const long i = at + done + k;
                const float u = start + (int)k;
                to->x[i] = x + u * x_col, to->y[i] = y + u * y_col;
                to->col[i] = cell_col, to->row[i] = cell_row;
                if (!steps) continue;
                to->x_col[i] = x_col, to->x_row[i] = x_down + u * x_twist;
                to->y_col[i] = y_col, to->y_row[i] = y_down + u * y_twist;
            }
        }
        at += count;
    }
    return any;
}

// Returns the raster as pixel i of a placed run sees it. `covered` is a panel's window, with
// `ts_wrap` in place of its row.
INLINE raster ts_placed(const ts_places *at, long i, __global const void *data, int type,
                        int4 covered, ts_calibration by) {
    const raster placed = {at->x[i], at->y[i], at->x_col[i], at->y_col[i], at->x_row[i],
                           at->y_row[i], data, type, at->col[i], at->row[i], covered.s3,
                           covered.s2, by, covered.s0};
    return placed;
}

// TS_BILINEAR is the kernel `bilinear` for a whole run, on 16-bit cells. A CPU loads cells one at a
// time, and stalls in a long loop. So on a CPU two cells are loaded together, and the work is
// spread over short loops.
#ifdef TS_ROWS
typedef uint __attribute__((aligned(2))) ts_pair;

// Replaces each of a run's positions in the data with the two cells from there on. Between grids
// of one scale, 16 pixels mostly step along one row of cells, or along two in turn. Those are read
// as vectors.
INLINE void ts_load_pairs(uint *at, __global const ushort *data) {
    typedef uint16 __attribute__((aligned(4))) positions;
    typedef ushort16 __attribute__((aligned(2))) cells;
#define CELLS(first) __builtin_convertvector(*(__global const cells *)(data + (first)), uint16)
    const uint16 lane = (uint16)(0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15);
    for (uint *own = at; own < at + TS_RUN; own += 16) {
        const uint16 starts = *(positions *)own - lane;
        const int early = own[0], late = own[15] - 15;
        const int16 is_early = starts == early;
        const long2 strays = as_long2(__builtin_convertvector(~is_early & (starts != late), char16));
        if (strays.x | strays.y | late < 0) {
#pragma clang loop vectorize(disable) unroll_count(4)
            for (long k = 0; k < 16; k++) own[k] = *(__global const ts_pair *)(data + own[k]);
        } else {
            *(positions *)own = is_early ? CELLS(early) | CELLS(early + 1) << 16
                                         : CELLS(late) | CELLS(late + 1) << 16;
        }
    }
#undef CELLS
}

#define TS_BILINEAR(out, at, data, type, covered, by) { \
    uint upper[TS_RUN], lower[TS_RUN], inside[TS_RUN]; \
    float values[4][TS_RUN]; \
    TS_EACH_PIXEL { \
        const int col = (at).col[i] + (int)floor((at).x[i] - 0.5f); \
        const int row = (at).row[i] + (int)floor((at).y[i] - 0.5f); \
        const bool left = (uint)col < (uint)covered.s3, right = (uint)(col + 1) < (uint)covered.s3; \
        const bool top = (uint)row < (uint)covered.s2, bottom = (uint)(row + 1) < (uint)covered.s2; \
        upper[i] = (top ? row & ~covered.s0 : 0) * covered.s3 + (left ? col : 0); \
        lower[i] = (bottom ? (row + 1) & ~covered.s0 : 0) * covered.s3 + (left ? col : 0); \
        inside[i] = (left ? 1 : 0) | (right ? 2 : 0) | (top ? 4 : 0) | (bottom ? 8 : 0); \
    } \
    for (int i = 0; i < TS_RUN; i += 32) __builtin_prefetch(data + lower[i] + 2 * covered.s3); \
    ts_load_pairs(upper, (__global const ushort *)data); \
    ts_load_pairs(lower, (__global const ushort *)data); \
    TS_EACH_PIXEL { \
        _Pragma("unroll") for (int n = 0; n < 4; n++) { \
            const uint both = n / 2 ? lower[i] : upper[i], wanted = (1 << n % 2) | (4 << n / 2); \
            const uint high = n % 2 & inside[i] ? both : both << 16; \
            uint flags; \
            const int stored = type == TS_short ? (int)high >> 16 : high >> 16; \
            const float value = ts_unpack(stored, by, &flags); \
            values[n][i] = (inside[i] & wanted) == wanted ? value : NAN; \
        } \
    } \
    TS_EACH_PIXEL \
        out[i] = blend(values[0][i], values[1][i], values[2][i], values[3][i], (at).x[i], (at).y[i]); \
}
#else
#define TS_BILINEAR(out, at, data, type, covered, by) \
    out[0] = bilinear(ts_placed(&(at), 0, data, type, covered, by));
#endif
