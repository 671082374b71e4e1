float counts(float value, float stored_scale, float stored_offset) {
    return rint((value - stored_offset) / stored_scale);
}

float recalibration(float value, float factor, float added) {
    return value * factor + added;
}

// Each bin also keeps its lowest value, so the dark object is a pixel's own reflectance.
void dark_object(float toa, float grid_column, float grid_row, float stored_scale,
                 float stored_offset, float grid_width, float grid_height, float edge, int *bin,
                 float *lowest) {
    const bool central = (fabs(grid_column + 0.5f - 0.5f * grid_width) <= (0.5f - edge) * grid_width) &
                         (fabs(grid_row + 0.5f - 0.5f * grid_height) <= (0.5f - edge) * grid_height);
    const float highest = stored_scale > 5e-4f ? 511.0f : 65535.0f;
    const float count = fmin(fmax(counts(toa, stored_scale, stored_offset), 0.0f), highest);
    *bin = central ? (int)count : -1;
    *lowest = toa;
}

// pi (L - La) d^2 / (E0 cos(sz) tau), with both radiances as reflectances.
float dark_object_subtraction(float toa, float dark, float tau) {
    return (toa - dark) / tau;
}

// What the fine scene has over the coarse one changes evenly from one anchor to the other.
float fusion(float coarse, float fine_before, float coarse_before, float fine_after,
             float coarse_after, float share) {
    const float before = fine_before - coarse_before, after = fine_after - coarse_after;
    return max(0.0f, coarse + before + (after - before) * share);
}
