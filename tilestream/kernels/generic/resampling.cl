// Resampling a raster from another grid. `source.x` and `source.y` are the pixel's centre on that
// raster, in cells.

// Nearest neighbour: the cell under the pixel's centre.
INLINE float nearest(raster source) {
    return cell(source, (int)floor(source.x), (int)floor(source.y));
}

// Bilinear interpolation at (x, y) between the 2 x 2 cells around it, given in reading order. Cells
// without a value are left out of the weights, but the result is NaN if the cell that holds (x, y)
// has no value.
INLINE float blend(float a, float b, float c, float d, float x, float y) {
    const float left = floor(x - 0.5f), top = floor(y - 0.5f);
    const float u = x - 0.5f - left, v = y - 0.5f - top;
    const float upper = floor(x) > left ? b : a, lower = floor(x) > left ? d : c;
    const float own = floor(y) > top ? lower : upper;
    const float of_a = isnan(a) ? 0.0f : (1.0f - u) * (1.0f - v), of_b = isnan(b) ? 0.0f : u * (1.0f - v);
    const float of_c = isnan(c) ? 0.0f : (1.0f - u) * v, of_d = isnan(d) ? 0.0f : u * v;
#define TERM(value) (isnan(value) ? 0.0f : value - own)  // so a flat field is exact
    return own + (of_a * TERM(a) + of_b * TERM(b) + of_c * TERM(c) + of_d * TERM(d)) /
                 (of_a + of_b + of_c + of_d);
#undef TERM
}

// Bilinear interpolation between the four cells around the pixel's centre.
INLINE float bilinear(raster source) {
    const int col = (int)floor(source.x - 0.5f), row = (int)floor(source.y - 0.5f);
    return blend(cell(source, col, row), cell(source, col + 1, row), cell(source, col, row + 1),
                 cell(source, col + 1, row + 1), source.x, source.y);
}

// The cubic of Keys (1981), with a = -0.5, through four values. t runs from 0 at the second value
// to 1 at the third.
INLINE float cubic_through(float p, float q, float r, float s, float t) {
    const float a = p - q, b = r - q, c = s - q;
    return q + 0.5f * t * (b - a + t * (2.0f * a + 4.0f * b - c + t * (c - a - 3.0f * b)));
}

// Cubic convolution of 4 x 4 cells. Its weights can be negative, so no cell can be left out: beside
// a gap the result is bilinear instead.
float cubic(raster source) {
    const float left = floor(source.x - 0.5f), top = floor(source.y - 0.5f);
    const int col = (int)left;
    float rows[4];
#pragma unroll
    for (int n = 0; n < 4; n++) {
        const int row = (int)top + n - 1;
        rows[n] = cubic_through(cell(source, col - 1, row), cell(source, col, row),
                                cell(source, col + 1, row), cell(source, col + 2, row),
                                source.x - 0.5f - left);
    }
    const float value = cubic_through(rows[0], rows[1], rows[2], rows[3], source.y - 0.5f - top);
    const float beside_gap = bilinear(source);
    return isnan(value) ? beside_gap : value;
}

// The mean of the cells under the pixel. Each cell with a value counts by the area that it shares
// with the pixel.
float average(raster source) {
    const ts_box box = ts_box_of(source);
    ts_mean mean = ts_mean_begun(source, box);
    if (isnan(mean.base)) return NAN;
    FOR_EACH_STRETCH(source, box, cells, ts_mean_add(&mean, source, cells);)
    return ts_mean_of(mean, source);
}

// The cell in which a pixel's first edge (side -1) or last edge (side 1) falls. A pixel's block is
// the cells from the one up to the other, so blocks are 8, 8 and 9 cells wide from 30 m to 250 m.
INLINE int block_edge(float centre, float step, float side) {
    return (int)floor(centre + side * 0.5f * fabs(step) + 0.01f);
}

// Runs the statement that follows for each cell of the block that has a value.
#define FOR_EACH_IN_BLOCK(value) \
    for (int row = block_edge(source.y, source.y_row, -1); row < block_edge(source.y, source.y_row, 1); row++) \
        for (int col = block_edge(source.x, source.x_col, -1); col < block_edge(source.x, source.x_col, 1); col++) \
            if (value = cell(source, col, row), !isnan(value))

// The block's value of this rank, counted from 0 at the least. It lies from `low` to `high`. Each
// round halves that span, and then shrinks it to the values in it.
INLINE float block_ranked(raster source, int rank, float low, float high) {
    while (low < high) {
        const float half_way = 0.5f * low + 0.5f * high, middle = half_way < high ? half_way : low;
        float value, below = low, above = high;
        int count = 0;
        FOR_EACH_IN_BLOCK(value) {
            count += value <= middle;
            below = (value <= middle) & (value > below) ? value : below;
            above = (value > middle) & (value < above) ? value : above;
        }
        if (count > rank) high = below; else low = above;
    }
    return low;
}

// The mean, standard deviation, extremes and median of the block.
void block_statistics(raster source, float *block_mean, float *block_std, float *block_min,
                      float *block_max, float *block_median) {
    float value, low = INFINITY, high = -INFINITY, mean = 0.0f, squares = 0.0f;
    int count = 0;
    FOR_EACH_IN_BLOCK(value) {  // Welford's update
        const float step = value - mean;
        mean += step / ++count;
        squares += step * (value - mean);
        low = min(low, value), high = max(high, value);
    }
    if (!count) return;
    *block_mean = mean, *block_std = sqrt(squares / count), *block_min = low, *block_max = high;
    const float lower = block_ranked(source, (count - 1) / 2, low, high);
    *block_median = count & 1 ? lower : 0.5f * (lower + block_ranked(source, count / 2, lower, high));
}

// The entropy of the block's histogram, in bits, on 256 bins between the whole band's extremes.
float block_entropy(raster source, float lowest, float highest) {
    int counts[256], count = 0;
    for (int bin = 0; bin < 256; bin++) counts[bin] = 0;
    float value, entropy = 0.0f;
    FOR_EACH_IN_BLOCK(value) {
        counts[(int)fmin(fmax(256.0f * (value - lowest) / (highest - lowest), 0.0f), 255.0f)]++;
        count++;
    }
    for (int bin = 0; bin < 256; bin++)
        if (counts[bin]) entropy += (float)counts[bin] / count * log2((float)count / counts[bin]);
    return count && !isnan(lowest + highest) ? entropy : NAN;
}
#undef FOR_EACH_IN_BLOCK
