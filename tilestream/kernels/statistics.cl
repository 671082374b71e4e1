void extrema(float value, float *lowest, float *highest) {
    *lowest = value;
    *highest = value;
}
