// The trophic class of each body of water, from its chlorophyll-a (Palomo 2012, table 4.50).

// A body's id as an index, or -1 if it is NaN, negative or too large for any table.
INLINE int body_number(float body) {
    return (int)((body >= 0.0f) & (body < 0x1p24f) ? body : -1.0f);
}

// One pixel's terms for the mean and the maximum, with a bin for each body.
void body_chlorophyll(float chlorophyll, float body, int *bin, float *sum, float *highest) {
    *bin = body_number(body);
    *sum = *highest = chlorophyll;
}

// The class, from 1 to 5, that four rising limits put a value in. Limits are in mg/m3. A value on a
// limit takes the higher class.
INLINE float class_by(float value, float a, float b, float c, float d) {
    return isnan(value) ? NAN : 1.0f + (value >= a) + (value >= b) + (value >= c) + (value >= d);
}

// The class of the pixel's body by its mean, and by its maximum.
float trophic_class(float chlorophyll, float body, table body_means, table body_maxima,
                    float *peak_trophic_class) {
    const int number = isnan(chlorophyll) ? -1 : body_number(body);
    *peak_trophic_class = class_by(lookup(body_maxima, number), 2.5f, 8.0f, 25.0f, 75.0f);
    return class_by(lookup(body_means, number), 1.0f, 2.5f, 8.0f, 25.0f);
}
