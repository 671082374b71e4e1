INLINE int body_number(float body) {
    return (int)((body >= 0.0f) & (body < 0x1p24f) ? body : -1.0f);
}

void body_chlorophyll(float chlorophyll, float body, int *bin, float *sum, float *highest) {
    *bin = body_number(body);
    *sum = *highest = chlorophyll;
}

// Limits are in mg/m3. A value on a limit takes the higher class.
INLINE float class_by(float value, float a, float b, float c, float d) {
    return isnan(value) ? NAN : 1.0f + (value >= a) + (value >= b) + (value >= c) + (value >= d);
}

float trophic_class(float chlorophyll, float body, table body_means, table body_maxima,
                    float *peak_trophic_class) {
    const int number = isnan(chlorophyll) ? -1 : body_number(body);
    *peak_trophic_class = class_by(lookup(body_maxima, number), 2.5f, 8.0f, 25.0f, 75.0f);
    return class_by(lookup(body_means, number), 1.0f, 2.5f, 8.0f, 25.0f);
}
