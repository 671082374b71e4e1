// Du et al. 2015: a split window fitted within ranges of water vapour.

// One range's coefficients, and the RMSE of their fit in K.
typedef struct {
    float b0, b1, b2, b3, b4, b5, b6, b7, rmse;
} du_set;

// Whether w lies in a row's range. A row of `ranges` has 11 numbers: the least and the most water
// vapour, and then a du_set.
INLINE bool du_within(table ranges, int row, float w) {
    return (w >= lookup(ranges, 11 * row)) & (w <= lookup(ranges, 11 * row + 1));
}

// The mean of one member of du_set over the ranges that hold w.
INLINE float du_column(table ranges, int column, float w) {
    float sum = 0.0f, count = 0.0f;
#pragma unroll
    for (int row = 0; row < 5; row++) {
        const bool within = du_within(ranges, row, w);
        const float value = lookup(ranges, 11 * row + 2 + column);
        sum += within ? value : 0.0f;
        count += within ? 1.0f : 0.0f;
    }
    return sum / count;
}

// The coefficients at a water vapour. Where ranges overlap the paper averages their results, which
// are linear in the coefficients.
INLINE du_set du_set_at(table ranges, float water_vapour, float highest) {
    const float w = clamp(water_vapour, 0.0f, highest);
    const du_set k = {du_column(ranges, 0, w), du_column(ranges, 1, w), du_column(ranges, 2, w),
                      du_column(ranges, 3, w), du_column(ranges, 4, w), du_column(ranges, 5, w),
                      du_column(ranges, 6, w), du_column(ranges, 7, w), du_column(ranges, 8, w)};
    return k;
}

// The split-window equation, from the temperatures and emissivities of the bands i and j.
INLINE float du_lst(du_set k, float ti, float tj, float ei, float ej) {
    const float e = 0.5f * (ei + ej), x = (1.0f - e) / e, y = (ei - ej) / (e * e), d = ti - tj;
    return k.b0 + (k.b1 + k.b2 * x + k.b3 * y) * 0.5f * (ti + tj) +
           (k.b4 + k.b5 * x + k.b6 * y) * 0.5f * d + k.b7 * d * d;
}

// Surface temperature, with the coefficients for the pixel's water vapour.
float du_split_window(float bt_i, float bt_j, float emissivity_i, float emissivity_j,
                      float water_vapour, table ranges, float highest, bool *outside_validity) {
    *outside_validity = water_vapour > highest;
    return du_lst(du_set_at(ranges, water_vapour, highest), bt_i, bt_j, emissivity_i, emissivity_j);
}

// One sigma of du_split_window. Water vapour acts only by changing the range, so the other terms
// and the result's own spread are averaged over its normal distribution, to three sigma.
float du_split_window_uncertainty(float lst, float bt_i, float bt_j, float emissivity_i,
                                  float emissivity_j, float water_vapour, float bt_uncertainty,
                                  float emissivity_i_uncertainty, float emissivity_j_uncertainty,
                                  float water_vapour_uncertainty, table ranges, float highest) {
    const float ti = bt_i, tj = bt_j, ei = emissivity_i, ej = emissivity_j;
    float changes[5][5];  // for each range: of the result from `lst`, and with each input's error
#pragma unroll
    for (int row = 0; row < 5; row++) {
#define B(n) lookup(ranges, 11 * row + 2 + n)
        const du_set k = {B(0), B(1), B(2), B(3), B(4), B(5), B(6), B(7), B(8)};
#undef B
        const float t = du_lst(k, ti, tj, ei, ej);
        changes[row][0] = t - lst;
        changes[row][1] = du_lst(k, ti + bt_uncertainty, tj, ei, ej) - t;
        changes[row][2] = du_lst(k, ti, tj + bt_uncertainty, ei, ej) - t;
        changes[row][3] = du_lst(k, ti, tj, ei + emissivity_i_uncertainty, ej) - t;
        changes[row][4] = du_lst(k, ti, tj, ei, ej + emissivity_j_uncertainty) - t;
    }
    float weights = 0.0f, mean = 0.0f, squares = 0.0f;
#pragma unroll
    for (int n = -12; n < 12; n++) {
        const float z = 0.25f * (n + 0.5f), weight = exp(-0.5f * z * z);
        const float w = clamp(water_vapour + z * water_vapour_uncertainty, 0.0f, highest);
        float sums[5] = {0.0f, 0.0f, 0.0f, 0.0f, 0.0f}, count = 0.0f;
#pragma unroll
        for (int row = 0; row < 5; row++) {
            const bool within = du_within(ranges, row, w);
            count += within ? 1.0f : 0.0f;
#pragma unroll
            for (int term = 0; term < 5; term++) sums[term] += within ? changes[row][term] : 0.0f;
        }
        const float share = 1.0f / count;
        weights += weight;
        mean += weight * share * sums[0];
#pragma unroll
        for (int term = 0; term < 5; term++) squares += weight * share * share * sums[term] * sums[term];
    }
    const float fit = du_set_at(ranges, water_vapour, highest).rmse;
    return sqrt(fit * fit + max(squares - mean * mean / weights, 0.0f) / weights);
}
