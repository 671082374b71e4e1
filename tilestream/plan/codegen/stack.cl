// The functions from which mosaic/composite_code.py builds a composite: they find each observation
// in a stack, and sort each pixel's series.

// One observation's part of a stack, as mosaic/stacks.py lists it. `at` is its window, and `start`
// its first byte. `rival` is the next piece of the same overpass, in a ring: its own number, if it
// is alone.
typedef struct {
    int4 at;
    int start, rival;
    float time;
} ts_piece;

// Reads a row of the table of pieces.
INLINE ts_piece ts_piece_at(__global const int *pieces, int number) {
    __global const int *words = pieces + 7 * number;
    const ts_piece found = {(int4)(words[0], words[1], words[2], words[3]), words[4], words[5],
                            as_float(words[6])};
    return found;
}

// Returns whether the piece has any pixel of the run that starts at this row and column.
INLINE bool ts_meets(ts_piece piece, int row, int col) {
    const bool in_row = (uint)(row - piece.at.s0) < (uint)piece.at.s2;
    return in_row & (col + TS_RUN > piece.at.s1) & (col < piece.at.s1 + piece.at.s3);
}

INLINE bool ts_has_column(ts_piece piece, int col) {
    return (uint)(col - piece.at.s1) < (uint)piece.at.s3;
}

// Returns where one variable of a piece starts, given the bytes per pixel of the variables `before`
// it. A run that the piece covers in part is read whole, which the slack at both ends of a stack
// allows.
INLINE __global const void *ts_plane_of(__global const uchar *stack, ts_piece piece, int before) {
    return stack + piece.start + before * piece.at.s2 * piece.at.s3;
}

// Series are sorted in scratch memory, with a line for each date. On a CPU each work-item has
// lines of one run, which stay in its cache. Elsewhere each row of pixels has its own.
// TS_LINE is the length of a line. TS_FIRST_LINE + x is where a run's first line starts.
#ifdef TS_ROWS
#define TS_LINE(width) TS_RUN
#define TS_FIRST_LINE(lines, width, x, y) ((int)get_global_id(1) * (lines) * TS_RUN - (x))
#else
#define TS_LINE(width) (width)
#define TS_FIRST_LINE(lines, width, x, y) ((y) * (lines) * (width))
#endif

// Puts each pixel's lesser value in the line `low`, and its greater value in the line `high`.
INLINE void ts_exchange(__global float *TS_APART low, __global float *TS_APART high) {
    TS_EACH_PIXEL {
        const float a = low[i], b = high[i];
        low[i] = a < b ? a : b;
        high[i] = a < b ? b : a;
    }
}

// Sorts each pixel's values, which are `pitch` apart, by Batcher's merge exchange (Knuth, 5.2.2,
// algorithm M). Its comparisons do not depend on the values, so a run shares them.
INLINE void ts_sort(__global float *values, int pitch, int dates) {
    int top = 1;
    while (2 * top < dates) top *= 2;
    for (int p = top; p > 0; p >>= 1) {
        for (int q = top, r = 0, d = p; d > 0; d = q - p, q >>= 1, r = p) {
            for (int date = 0; date < dates - d; date++)
                if ((date & p) == r) ts_exchange(values + date * pitch, values + (date + d) * pitch);
        }
    }
}
