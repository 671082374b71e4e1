// Tests for water, snow, clouds and their shadows (Chuvieco and Hantson 2010, section 6).
// A mask is 1 or 0, and NaN where its test cannot be made.

// Water is dark in the near and short-wave infrared, and lies where `water_map` is above 0. A pixel
// that the map says nothing of is not water. Snow has a high NDSI, is bright in the near infrared,
// and is not water.
void water_and_snow(float green, float nir, float swir1, float water_map, float water_reflectance,
                    float snow_ndsi, float snow_nir, float *water, float *snow) {
    const bool wet = (nir < water_reflectance) & (swir1 < water_reflectance) & (water_map > 0.0f);
    const bool white = (green - swir1 > snow_ndsi * (green + swir1)) & (nir > snow_nir);
    *water = isnan(nir + swir1) ? NAN : (float)wet;
    *snow = isnan(green + nir + swir1) ? NAN : (float)(white & !wet);
}

// A pixel is like a cloud if it is brighter in blue than the clear reference, is cold, and is not
// snow. `summer_cloud` arrives as the limit for the scene's own season.
float cloud_test(float blue, float reference_blue, float bt, float snow, float cloud_brightening,
                 float summer_cloud) {
    const bool like = (blue - reference_blue > cloud_brightening) & (bt < summer_cloud) & (snow <= 0.0f);
    return isnan(blue + reference_blue + bt + snow) ? NAN : (float)like;
}

// How many of the three pixels in a row around the neighbour (x, y) are marked.
INLINE int marked_in_row(window marks, int x, int y) {
    return (neighbour(marks, x - 1, y) > 0.0f) + (neighbour(marks, x, y) > 0.0f) +
           (neighbour(marks, x + 1, y) > 0.0f);
}

// How many of the 3 x 3 pixels around the neighbour (x, y) are marked.
INLINE int marked_around(window marks, int x, int y) {
    return marked_in_row(marks, x, y - 1) + marked_in_row(marks, x, y) + marked_in_row(marks, x, y + 1);
}

// Keeps a mark only if it belongs to a group of at least `least_group` pixels. Pixels touch by
// sides or corners. In a group of three or more, a pixel or one of its neighbours has three marks
// in its own 3 x 3.
float large_groups(window marks, int least_group) {
    int most = 0;
#pragma unroll
    for (int n = 0; n < 9; n++) {
        const int x = n % 3 - 1, y = n / 3 - 1;
        most = max(most, marked_around(marks, x, y) & -(neighbour(marks, x, y) > 0.0f));
    }
    const float own = neighbour(marks, 0, 0);
    return isnan(own) ? NAN : (float)((own > 0.0f) & (most >= least_group));
}

// The height of a cloud in metres, from the temperature of its top. The source's table 4 gives
// degrees Celsius at every 1250 m, and heights between are interpolated.
INLINE float cloud_height(float bt) {
    const float celsius[] = {15.0f, 8.0f, -1.0f, -6.0f, -13.0f, -24.0f, -34.0f, -41.0f, -50.0f, -57.0f};
    float layers = 0.0f;
#pragma unroll
    for (int n = 0; n < 9; n++) {
        const float through = (celsius[n] - (bt - 273.15f)) * (1.0f / (celsius[n] - celsius[n + 1]));
        const float begun = through > 0.0f ? through : 0.0f;
        layers += begun < 1.0f ? begun : 1.0f;
    }
    return 1250.0f * layers;
}

// The length of a cloud's shadow in steps, or -1 where there is no cloud.
float shadow_length(float cloud, float bt, float steps_per_height) {
    const float length = min(floor(cloud_height(bt) * steps_per_height), 2047.0f);
    return isnan(cloud + bt) ? NAN : cloud > 0.0f ? length : -1.0f;
}

// The most steps that are left at this pixel of any shadow from the sun's side, or -1. A cloud
// stands as a column, so it shades every pixel up to its shadow's length. Sweeps with strides of
// 64, 8 and 1 together look at each step towards the sun, in 48 reads.
float shadow_sweep(window cast, int stride, int strides, float step_columns, float step_rows) {
    float left = -1.0f;
#pragma unroll
    for (int n = 0; n < 32; n++) {  // a bound that is known before inlining, so that it unrolls
        const float steps = n * stride;
        const float there = neighbour(cast, (int)rint(steps * step_columns), (int)rint(steps * step_rows)) - steps;
        left = n < strides && there > left ? there : left;
    }
    return left;
}

// Dark ground in the zone is shadow, with a confidence that rises with its darkness. The levels are
// 1 high, 2 medium, 3 low, 4 dark but outside the zone, and 5 none of these.
void shadow_levels(float zone, float swir1, float water, float snow, float cloud, float high_shadow,
                   float medium_shadow, float low_shadow, float *shadow, float *shadow_level,
                   bool *shadow_high, bool *shadow_medium, bool *dark) {
    const bool dim = (swir1 < low_shadow) & !((water > 0.0f) | (snow > 0.0f) | (cloud > 0.0f));
    const bool shaded = dim & (zone >= 0.0f), unknown = isnan(zone + swir1 + water + snow + cloud);
    *shadow_high = shaded & (swir1 < high_shadow);
    *shadow_medium = shaded & (swir1 >= high_shadow) & (swir1 < medium_shadow);
    *dark = dim & !shaded;
    *shadow = unknown ? NAN : (float)shaded;
    *shadow_level = unknown ? NAN : *shadow_high ? 1.0f : *shadow_medium ? 2.0f : shaded ? 3.0f : dim ? 4.0f : 5.0f;
}
