void extrema(float value, float *lowest, float *highest) {
    *lowest = *highest = value;
}

void moments(float value, float *lowest, float *highest, float *sum, float *squares) {
    *lowest = *highest = *sum = *squares = value;
}

void linear_fit(float x, const float *y, int bands, float *sum_x, float *sum_xx, float *sum_y,
                float *sum_xy) {
    *sum_x = x;
    *sum_xx = x * x;
#pragma unroll
    for (int n = 0; n < bands; n++) sum_y[n] = y[n], sum_xy[n] = x * y[n];
}

// -1 for NaN, and for what no table could hold.
INLINE int as_index(float code) {
    return (int)((code >= 0.0f) & (code < 0x1p24f) ? code : -1.0f);
}

void zone_statistics(float value, float zone, int *bin, float *lowest, float *highest, float *sum,
                     float *squares) {
    *bin = as_index(zone);
    *lowest = *highest = *sum = *squares = value;
}

void zone_count_statistics(float value, float zone, int *bin, float *lowest, float *highest,
                           float *sum, float *squares) {
    *bin = as_index(zone);
    *lowest = *highest = *sum = *squares = value;
}

void class_counts(float kind, float zone, int zones, int classes, int *bin) {
    const bool known = ((uint)as_index(kind) < classes) & ((uint)as_index(zone) < zones);
    *bin = known ? as_index(zone) * classes + as_index(kind) : -1;
}

// By bisection. Beyond the table a break is NaN, which nothing reaches.
float classify(float value, table breaks) {
    int reached = 0;
#pragma unroll
    for (int step = 128; step; step /= 2) reached += value >= lookup(breaks, reached + step - 1) ? step : 0;
    return isnan(value) ? NAN : (float)reached;
}

float paint(float zone, table values) {
    return lookup(values, as_index(zone));
}
