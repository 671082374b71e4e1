// The reducers of a mosaic, which combine a pixel's observations along time. Running results and
// states are NaN until the first clear observation.

// The mean, by Welford's (1962) update. Unlike a sum, a running mean keeps its digits in float32.
void running_mean(float value, float count, float *mean) {
    *mean = count > 1.0f ? *mean + (value - *mean) / count : value;
}

// The standard deviation, by Welford's update. It is that of the population, so one observation
// gives zero.
void deviation(float value, float count, float *centre, float *squares, float *std) {
    const float before = count > 1.0f ? *centre : value;
    *centre = before + (value - before) / count;
    *squares = (count > 1.0f ? *squares : 0.0f) + (value - before) * (value - *centre);
    *std = sqrt(*squares / count);
}

// The least and the greatest value so far, and their difference.
void extremes(float value, float *min, float *max, float *range) {
    *min = *min < value ? *min : value;
    *max = *max > value ? *max : value;
    *range = *max - *min;
}

// The latest clear observation.
void last_seen(float value, float *latest) {
    *latest = value;
}

// The value on the date of the highest NDVI. If it is missing on that date, no other date's value
// stands in for it.
void greenest(float value, float ndvi, float *highest, float *best) {
    const bool greener = !(ndvi < *highest);
    *highest = greener ? ndvi : *highest;
    *best = greener ? value : *best;
}

// The class that is seen most often. Of classes that are seen equally often, it is the one seen
// last.
void commonest(float value, const float *code, int bands, float *seen, float *mode) {
    float own = 0.0f, most = 0.0f;
#pragma unroll
    for (int c = 0; c < bands; c++) {
        const float before = seen[c] > 0.0f ? seen[c] : 0.0f;
        seen[c] = before + (value == code[c] ? 1.0f : 0.0f);
        own = value == code[c] ? seen[c] : own;
        most = before > most ? before : most;
    }
    *mode = (own > 0.0f) & (own >= most) ? value : *mode;
}

// A percentile. It is linear between the two nearest ranks, as NumPy's default is.
float quantile(series value, float percent) {
    const float rank = percent * (float)(value.size - 1) / 100.0f, below = floor(rank);
    const int above = min((int)ceil(rank), value.size - 1);  // a division may be 2.5 ulp over
    const float low = ranked(value, (int)below), high = ranked(value, above);
    return low + (rank - below) * (high - low);
}

// The median.
float middle(series value) {
    return 0.5f * ranked(value, (value.size - 1) >> 1) + 0.5f * ranked(value, value.size >> 1);
}
