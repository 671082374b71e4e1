// Split-window covariance-variance ratio (Ren et al. 2015). Across neighbouring clear land the
// atmosphere is the same, so R = cov(Ti, Tj) / var(Ti) is the ratio of the two transmittances.
// Temperatures are taken relative to the centre pixel, which keeps the sums precise in float32.
float covariance_water_vapour(window bt_i, window bt_j, window water, int window_samples,
                              int window_spacing, float least_contrast, float default_water_vapour,
                              float w0, float w1, float w2, float highest,
                              bool *water_vapour_assumed) {
    const float centre_i = neighbour(bt_i, 0, 0), centre_j = neighbour(bt_j, 0, 0);
    float n = 0.0f, sum_i = 0.0f, sum_j = 0.0f, sum_ii = 0.0f, sum_ij = 0.0f;
#pragma unroll
    for (int row = -window_samples; row <= window_samples; row++) {
#pragma unroll
        for (int col = -window_samples; col <= window_samples; col++) {
            const int dx = col * window_spacing, dy = row * window_spacing;
            const float ti = neighbour(bt_i, dx, dy) - centre_i;
            const float tj = neighbour(bt_j, dx, dy) - centre_j;
            const bool land = !isnan(ti) & !isnan(tj) & (neighbour(water, dx, dy) < 0.5f);
            const float i = land ? ti : 0.0f, j = land ? tj : 0.0f;
            n += land ? 1.0f : 0.0f;
            sum_i += i;
            sum_j += j;
            sum_ii += i * i;
            sum_ij += i * j;
        }
    }
    const float variance = (sum_ii - sum_i * sum_i / n) / n;
    const float ratio = (sum_ij - sum_i * sum_j / n) / n / variance;
    const float w = w0 + ratio * (w1 + ratio * w2);

    const int side = 2 * window_samples + 1;
    const bool sound = (2.0f * n > side * side) & (variance >= least_contrast * least_contrast) &
                       (ratio > 0.0f) & (w >= 0.0f) & (w <= highest);
    const bool seen = !isnan(centre_i + centre_j + neighbour(water, 0, 0));
    *water_vapour_assumed = seen & !sound;
    return seen ? (sound ? w : default_water_vapour) : NAN;
}
