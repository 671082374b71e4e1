// Statistics of a scene and of its zones. A reduce kernel only gives one pixel's terms and bin.
// statistics.py declares how the terms are combined, and turns their totals into results.

// The terms for the scene's least and greatest value.
void extrema(float value, float *lowest, float *highest) {
    *lowest = *highest = value;
}

// The terms for the scene's mean and standard deviation. `squares` is squared as it is added up.
void moments(float value, float *lowest, float *highest, float *sum, float *squares) {
    *lowest = *highest = *sum = *squares = value;
}

// The terms for the least-squares line of each band's y on x.
void linear_fit(float x, const float *y, int bands, float *sum_x, float *sum_xx, float *sum_y,
                float *sum_xy) {
    *sum_x = x;
    *sum_xx = x * x;
#pragma unroll
    for (int n = 0; n < bands; n++) sum_y[n] = y[n], sum_xy[n] = x * y[n];
}

// A code as an index into a table, or -1 if it is NaN, negative or too large for any table.
INLINE int as_index(float code) {
    return (int)((code >= 0.0f) & (code < 0x1p24f) ? code : -1.0f);
}

// The terms of `moments`, with a bin for each zone.
void zone_statistics(float value, float zone, int *bin, float *lowest, float *highest, float *sum,
                     float *squares) {
    *bin = as_index(zone);
    *lowest = *highest = *sum = *squares = value;
}

// The same terms. Only the bounds that are declared for their totals differ.
void zone_count_statistics(float value, float zone, int *bin, float *lowest, float *highest,
                           float *sum, float *squares) {
    *bin = as_index(zone);
    *lowest = *highest = *sum = *squares = value;
}

// A bin for each class in each zone, in which pixels are only counted.
void class_counts(float kind, float zone, int zones, int classes, int *bin) {
    const bool known = ((uint)as_index(kind) < classes) & ((uint)as_index(zone) < zones);
    *bin = known ? as_index(zone) * classes + as_index(kind) : -1;
}

// The number of breaks that a value has reached, by bisection. Beyond the table a break is NaN,
// which no value reaches.
float classify(float value, table breaks) {
    int reached = 0;
#pragma unroll
    for (int step = 128; step; step /= 2) reached += value >= lookup(breaks, reached + step - 1) ? step : 0;
    return isnan(value) ? NAN : (float)reached;
}

// The table's value for the pixel's zone.
float paint(float zone, table values) {
    return lookup(values, as_index(zone));
}
