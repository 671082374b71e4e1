// The ground's gradient, slope, aspect and illumination, and the topographic correction of
// reflectance. sz is the sun's zenith angle.

// The difference in height across the neighbour (x, y), over two pixels in the direction (dx, dy).
INLINE float rise_across(window dem, int x, int y, int dx, int dy) {
    return neighbour(dem, x + dx, y + dy) - neighbour(dem, x - dx, y - dy);
}

// The rise per pixel in the direction (dx, dy), from three parallel lines of heights that are
// weighted 1, 2, 1. Beside a gap or the scene's edge it is that of the middle line alone, from the
// sides that have a height.
INLINE float rise_along(window dem, int dx, int dy) {
    const float own = neighbour(dem, 0, 0), middle = rise_across(dem, 0, 0, dx, dy);
    const float sides = rise_across(dem, -dy, -dx, dx, dy) + rise_across(dem, dy, dx, dx, dy);
    const float all = 0.25f * middle + 0.125f * sides;
    const float ahead = neighbour(dem, dx, dy) - own, behind = own - neighbour(dem, -dx, -dy);
    return isnan(ahead) ? behind : isnan(behind) ? ahead : isnan(all) ? 0.5f * middle : all;
}

// The gradient by Horn's (1981) method, from the eight neighbouring heights.
void horn_gradient(window dem, float *rise_per_column, float *rise_per_row) {
    *rise_per_column = rise_along(dem, 1, 0);
    *rise_per_row = rise_along(dem, 0, 1);
}

// The gradient of the least-squares plane through a finer DEM's cells under the pixel. Each cell
// counts by the area that it shares with the pixel. Heights and places are taken from the first
// cell's, which keeps the sums precise in float32.
void plane_gradient(raster dem, float *rise_per_column, float *rise_per_row) {
    float base = NAN, n = 0.0f, u = 0.0f, v = 0.0f, z = 0.0f;
    float uu = 0.0f, uv = 0.0f, vv = 0.0f, uz = 0.0f, vz = 0.0f;
    FOR_EACH_OVERLAP(dem, col, row, area, {
        const float height = cell(dem, col, row);
        if (isnan(height)) continue;
        base = isnan(base) ? height : base;
        const float across = col + 0.5f - dem.x;
        const float down = row + 0.5f - dem.y;
        n += area; u += area * across; v += area * down; z += area * (height - base);
        uu += area * across * across; uv += area * across * down; vv += area * down * down;
        uz += area * across * (height - base); vz += area * down * (height - base);
    })
    uu -= u * u / n, uv -= u * v / n, vv -= v * v / n, uz -= u * z / n, vz -= v * z / n;
    const float spread = uu * vv - uv * uv, sound = spread > 1e-3f * n * n ? spread : NAN;
    const float per_col = (uz * vv - vz * uv) / sound, per_row = (vz * uu - uz * uv) / sound;
    *rise_per_column = per_col * dem.x_col + per_row * dem.y_col;
    *rise_per_row = per_col * dem.x_row + per_row * dem.y_row;
}

// Slope and aspect in degrees, and the illumination, which is cos(sz) cos(slope) + sin(sz)
// sin(slope) cos(azimuth - aspect). That is computed as the product of the sun's direction with the
// ground's normal. Level ground has no aspect.
void terrain(float rise_per_column, float rise_per_row, float sun_elevation, float sun_azimuth,
             float grid_north, float x_per_column, float x_per_row, float y_per_column,
             float y_per_row, float *slope, float *aspect, float *illumination) {
    const float per_area = 1.0f / (x_per_column * y_per_row - x_per_row * y_per_column);
    const float east = (rise_per_column * y_per_row - rise_per_row * y_per_column) * per_area;
    const float north = (rise_per_row * x_per_column - rise_per_column * x_per_row) * per_area;
    const float steepness = east * east + north * north, downhill = degrees(atan2(-east, -north));
    *slope = degrees(atan(sqrt(steepness)));
    *aspect = steepness > 0.0f ? (downhill < 0.0f ? downhill + 360.0f : downhill) : NAN;
    const float up = radians(sun_elevation), around = radians(sun_azimuth - grid_north);
    const float towards_sun = east * sin(around) + north * cos(around);
    *illumination = clamp((sin(up) - cos(up) * towards_sun) / sqrt(1.0f + steepness), -1.0f, 1.0f);
}

// The statistical correction (Chuvieco and Hantson 2010, equation 8): rho - m cos_i - b +
// mean(rho), where the fitted line m cos_i + b passes through both means.
float statistical_correction(float ground, float illumination, float trend, float mean_illumination,
                             bool *terrain_uncorrected) {
    *terrain_uncorrected = isnan(illumination) & !isnan(ground);
    return ground - trend * ((isnan(illumination) ? mean_illumination : illumination) - mean_illumination);
}

// The cosine correction (Palomo Arroyo 2012, equations 4.5 and 4.6): rho cos(sz) / cos_i. Dim
// slopes are left as they are. The source divides them by 1 instead, which darkens them by cos(sz);
// `darken_dim_slopes` does the same.
float cosine_correction(float ground, float illumination, float sun_elevation,
                        float least_illumination, float darken_dim_slopes, bool *terrain_uncorrected) {
    const bool lit = illumination >= least_illumination;
    const bool darkened = (illumination < least_illumination) & (darken_dim_slopes > 0.0f);
    *terrain_uncorrected = !lit & !isnan(ground);
    return lit | darkened ? ground * sin(radians(sun_elevation)) / (lit ? illumination : 1.0f) : ground;
}
