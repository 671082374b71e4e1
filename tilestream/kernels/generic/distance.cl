// A gap is NaN where no mark is in reach.
enum { NEARBY = 31 };

// The lesser of two, of which either may be NaN. As integers, NaNs come after all sizes.
INLINE float lesser(float a, float b) {
    return as_float(min(as_uint(a), as_uint(b)));
}

float short_column_gap(window marks) {
    float gap = NAN;
#pragma unroll
    for (int dy = -NEARBY; dy <= NEARBY; dy++) gap = lesser(gap, neighbour(marks, 0, dy) + (dy < 0 ? -dy : dy));
    return gap;
}

// On the way to the nearest mark, some stride ends within NEARBY of it.
// `grid_height` arrives as the most rows that count.
float column_gap(window nearby, float grid_height) {
    float gap = neighbour(nearby, 0, 0);
    for (int dy = NEARBY + 1; dy <= grid_height && !(gap <= dy); dy += NEARBY + 1)
        gap = lesser(gap, lesser(neighbour(nearby, 0, -dy), neighbour(nearby, 0, dy)) + dy);
    return gap <= grid_height ? gap : NAN;
}

float least_in_row(window gap) {
    float least = NAN;
#pragma unroll
    for (int dx = -NEARBY; dx <= NEARBY; dx++) least = lesser(least, neighbour(gap, dx, 0));
    return least;
}

INLINE float squared_distance(float columns, float rows, float pixel_width, float pixel_height) {
    return columns * pixel_width * (columns * pixel_width) + rows * pixel_height * (rows * pixel_height);
}

// Columns are taken in blocks. A first look at each block's least gap bounds the distance, and
// only blocks that could come under that bound are then searched.
// `grid_width` arrives as the most columns that count.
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

// A cell holds where its candidates are listed: their number, then each one's x, y and value.
// Of two that are as near, the first in the file is taken.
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
