// Column water vapour in g/cm2, estimated from the scene itself, and the filling of its gaps.

// Sums over the clear land in a window, for the covariance of the bands i and j. Across
// neighbouring clear land the atmosphere is the same, so R = cov(Ti, Tj) / var(Ti) is the ratio of
// the two transmittances. Temperatures are taken relative to the centre pixel, which keeps the sums
// precise in float32.
typedef struct {
    float n, i, j, ii, ij;
} land_sums;

// The sums with the neighbour (dx, dy) added, if it is clear land.
INLINE land_sums with_sample(land_sums sum, window bt_i, window bt_j, window water, int dx, int dy) {
    const float ti = neighbour(bt_i, dx, dy) - neighbour(bt_i, 0, 0);
    const float tj = neighbour(bt_j, dx, dy) - neighbour(bt_j, 0, 0);
    const bool land = !isnan(ti) & !isnan(tj) & (neighbour(water, dx, dy) < 0.5f);
    const float i = land ? ti : 0.0f, j = land ? tj : 0.0f;
    sum.n += land ? 1.0f : 0.0f;
    sum.i += i;
    sum.j += j;
    sum.ii += i * i;
    sum.ij += i * j;
    return sum;
}

// R, or NaN unless most of the window is clear land with enough contrast.
INLINE float transmittance_ratio(land_sums sum, int side, float least_contrast) {
    const float variance = (sum.ii - sum.i * sum.i / sum.n) / sum.n;
    const float ratio = (sum.ij - sum.i * sum.j / sum.n) / sum.n / variance;
    const bool sound = (2.0f * sum.n > side * side) & (variance >= least_contrast * least_contrast) &
                       (ratio > 0.0f);
    return sound ? ratio : NAN;
}

// Split-window covariance-variance ratio (Ren et al. 2015).
float covariance_water_vapour(window bt_i, window bt_j, window water, int window_samples,
                              int window_spacing, float least_contrast, float default_water_vapour,
                              float w0, float w1, float w2, float highest,
                              bool *water_vapour_assumed) {
    land_sums sum = {0.0f, 0.0f, 0.0f, 0.0f, 0.0f};
#pragma unroll
    for (int row = -window_samples; row <= window_samples; row++) {
#pragma unroll
        for (int col = -window_samples; col <= window_samples; col++)
            sum = with_sample(sum, bt_i, bt_j, water, col * window_spacing, row * window_spacing);
    }
    const float ratio = transmittance_ratio(sum, 2 * window_samples + 1, least_contrast);
    const float w = w0 + ratio * (w1 + ratio * w2);

    const bool sound = (w >= 0.0f) & (w <= highest);
    const bool seen = !isnan(neighbour(bt_i, 0, 0) + neighbour(bt_j, 0, 0) + neighbour(water, 0, 0));
    *water_vapour_assumed = seen & !sound;
    return seen ? (sound ? w : default_water_vapour) : NAN;
}

// The form for AVHRR (Chuvieco and Hantson 2010, equations 12 and 13). Its 21 x 21 window is too
// large to unroll. Beyond the parabola's peak, more absorption would read as less vapour.
float log_covariance_water_vapour(window bt_i, window bt_j, window water, float view_zenith,
                                  float least_contrast, float w0, float w1, float w2) {
    land_sums sum = {0.0f, 0.0f, 0.0f, 0.0f, 0.0f};
    for (int dy = -10; dy <= 10; dy++)
        for (int dx = -10; dx <= 10; dx++) sum = with_sample(sum, bt_i, bt_j, water, dx, dy);
    const float x = cos(radians(view_zenith)) * log(transmittance_ratio(sum, 21, least_contrast));
    const float w = w0 + x * (w1 + x * w2);

    const bool sound = (w >= 0.0f) & (w1 + 2.0f * w2 * x < 0.0f);
    return sound & !isnan(neighbour(water, 0, 0)) ? w : NAN;
}

// The brightness temperature, or NaN on a cloud and next to one. This grows clouds by one pixel.
float beside_no_cloud(float bt, window cloud) {
    bool cloudy = isnan(neighbour(cloud, 0, 0));
#pragma unroll
    for (int n = 0; n < 9; n++) cloudy |= neighbour(cloud, n % 3 - 1, n / 3 - 1) > 0.0f;
    return cloudy ? NAN : bt;
}

// Gaps are filled from the means over a lattice on the scene, with this many cells a side.
enum { VAPOUR_CELLS = 64 };

// The term for the mean water vapour, with a bin for each cell of the lattice.
void vapour_means(float vapour, float grid_column, float grid_row, float cell_side, int *bin,
                  float *sum) {
    const float col = floor((grid_column + 0.5f) / cell_side), row = floor((grid_row + 0.5f) / cell_side);
    *bin = isnan(col + row) ? -1 : (int)fmin(row * VAPOUR_CELLS + col, 1e6f);
    *sum = vapour;
}

// The water vapour, or where there is none, a bilinear interpolation in the lattice.
float fill_vapour(float vapour, float grid_column, float grid_row, table lattice, float cell_side,
                  bool *water_vapour_assumed) {
    const float x = clamp((grid_column + 0.5f) / cell_side - 0.5f, 0.0f, VAPOUR_CELLS - 1.0f);
    const float y = clamp((grid_row + 0.5f) / cell_side - 0.5f, 0.0f, VAPOUR_CELLS - 1.0f);
    const float col = fmin(floor(x), VAPOUR_CELLS - 2.0f), row = fmin(floor(y), VAPOUR_CELLS - 2.0f);
    const int at = (int)(row * VAPOUR_CELLS + col);
    const float upper = mix(lookup(lattice, at), lookup(lattice, at + 1), x - col);
    const float lower = mix(lookup(lattice, at + VAPOUR_CELLS), lookup(lattice, at + VAPOUR_CELLS + 1), x - col);
    *water_vapour_assumed = isnan(vapour);
    return isnan(x + y) ? NAN : isnan(vapour) ? mix(upper, lower, y - row) : vapour;
}

// Water vapour as a line in the difference of two thermal bands (Jimenez-Munoz 2004, equations
// 6.3-6.6).
float difference_water_vapour(float bt_i, float bt_j, float w0, float w1) {
    return w0 + w1 * (bt_i - bt_j);
}

// Water vapour as a line in a ratio of radiances, from the same source: the continuum on either
// side of the absorption band at 0.94 um, over the radiance within it.
float band_ratio_water_vapour(float radiance_868, float radiance_939, float radiance_1037, float w0,
                              float w1, float weight_868, float weight_1037) {
    return w0 + w1 * (weight_868 * radiance_868 + weight_1037 * radiance_1037) / radiance_939;
}
