// From a sensor's counts to the reflectance of the ground.

// The count that a value was stored as.
float counts(float value, float stored_scale, float stored_offset) {
    return rint((value - stored_offset) / stored_scale);
}

// A value on today's calibration. `factor` and `added` arrive as those for the scene's date.
float recalibration(float value, float factor, float added) {
    return value * factor + added;
}

// The histogram in which the dark object is found, with a bin for each count. A share `edge` of the
// scene is left out on each side.
void dark_object(float toa, float grid_column, float grid_row, float stored_scale,
                 float stored_offset, float grid_width, float grid_height, float edge, int *bin) {
    const bool central = (fabs(grid_column - 0.5f * (grid_width - 1.0f)) <= (0.5f - edge) * grid_width) &
                         (fabs(grid_row - 0.5f * (grid_height - 1.0f)) <= (0.5f - edge) * grid_height);
    const float count = rint((toa - stored_offset) * (1.0f / stored_scale));
    const float highest = stored_scale > 5e-4f ? 511.0f : 65535.0f;
    *bin = central ? (int)(count > 0.0f ? (count < highest ? count : highest) : 0.0f) : -1;
}

// Dark object subtraction (Chavez 1996): pi (L - La) d^2 / (E0 cos(sz) tau), with both radiances as
// reflectances.
float dark_object_subtraction(float toa, float dark, float tau) {
    return (toa - dark) / tau;
}

// A coarse reflectance plus the detail that the fine scenes have over their coarse ones. That
// detail changes linearly in time, from the pair before to the pair after (Palomo Arroyo 2012,
// equation 4.7).
float fusion(float coarse, float fine_before, float coarse_before, float fine_after,
             float coarse_after, float share) {
    const float before = fine_before - coarse_before, after = fine_after - coarse_after;
    return max(0.0f, coarse + before + (after - before) * share);
}
