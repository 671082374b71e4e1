// The distance to the nearest marked pixel, in the four steps that distance.py lists, and the value
// of the nearest station. A pixel's gap is the number of rows to the nearest mark in its column.

// A gap is NaN where no mark is in reach.
enum { NEARBY = 31 };

// The lesser of two numbers that are not negative, of which either may be NaN. Compared as
// integers, NaNs come after all such numbers.
INLINE float lesser(float a, float b) {
    return as_float(min(as_uint(a), as_uint(b)));
}

// The gap, if it is at most NEARBY rows. `marks` is 0 at a mark, and NaN elsewhere.
float short_column_gap(window marks) {
    float gap = NAN;
#pragma unroll
    for (int dy = -NEARBY; dy <= NEARBY; dy++) gap = lesser(gap, neighbour(marks, 0, dy) + (dy < 0 ? -dy : dy));
    return gap;
}

// The gap, however long, from the short gaps in `nearby`. The column is read in strides, one of
// which ends within NEARBY of the nearest mark. `grid_height` arrives as the most rows that count.
float column_gap(window nearby, float grid_height) {
    float gap = neighbour(nearby, 0, 0);
    for (int dy = NEARBY + 1; dy <= grid_height && !(gap <= dy); dy += NEARBY + 1)
        gap = lesser(gap, lesser(neighbour(nearby, 0, -dy), neighbour(nearby, 0, dy)) + dy);
    return gap <= grid_height ? gap : NAN;
}

// The least gap within NEARBY columns on either side.
float least_in_row(window gap) {
    float least = NAN;
#pragma unroll
    for (int dx = -NEARBY; dx <= NEARBY; dx++) least = lesser(least, neighbour(gap, dx, 0));
    return least;
}

// The square of a distance that is given in columns and rows, in m2.
INLINE float squared_distance(float columns, float rows, float pixel_width, float pixel_height) {
    return columns * pixel_width * (columns * pixel_width) + rows * pixel_height * (rows * pixel_height);
}

// The distance to the nearest mark, in metres. Columns are taken in blocks. A first look at each
// block's least gap bounds the distance, and only blocks that could come under that bound are then
// searched. `grid_width` arrives as the most columns that count.
float nearest_distance(window gap, window least, float max_distance, float pixel_width,
                       float pixel_height, float grid_width) {
#define SQUARED(columns, rows) squared_distance(columns, rows, pixel_width, pixel_height)
    float best = SQUARED(0.0f, neighbour(gap, 0, 0)), bound = lesser(best, max_distance * max_distance);
    for (int dx = 0; dx <= grid_width && SQUARED(dx, 0.0f) < bound; dx += NEARBY + 1) {
        const float rows = lesser(neighbour(least, -dx, 0), neighbour(least, dx, 0));
        bound = lesser(bound, SQUARED(dx + NEARBY, rows));
    }
    for (int dx = 0; dx <= grid_width && SQUARED(dx, 0.0f) <= bound; dx += NEARBY + 1)
        for (int side = -1; side <= 1; side += 2) {
            if (!(SQUARED(dx, neighbour(least, side * dx, 0)) <= bound)) continue;
            for (int at = dx; at <= dx + NEARBY && SQUARED(at, 0.0f) <= bound; at++) {
                best = lesser(best, SQUARED(at, neighbour(gap, side * at, 0)));
                bound = lesser(bound, best);
            }
        }
#undef SQUARED
    return best <= max_distance * max_distance ? sqrt(best) : NAN;
}

// The value of the station nearest to the pixel. A cell holds the position in `candidates` where
// its stations are listed: their number, then each one's x, y and value. Of two that are equally
// near, the first in the file is taken.
float nearest_station(raster cells, table candidates) {
    const float left = floor(cells.x), top = floor(cells.y), start = cell(cells, (int)left, (int)top);
    const int first = isnan(start) ? -1 : (int)start;
    float best = INFINITY, value = NAN;
    for (int n = 0, at = first + 1; n < lookup(candidates, first); n++, at += 3) {
        const float across = cells.x - left - lookup(candidates, at);
        const float down = cells.y - top - lookup(candidates, at + 1);
        if (across * across + down * down < best)
            best = across * across + down * down, value = lookup(candidates, at + 2);
    }
    return value;
}
