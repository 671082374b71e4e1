// Vegetation indices, vegetation cover, and emissivity by NDVI thresholds.

// The normalised difference vegetation index (Rouse et al. 1974). Two reflectances that sum to zero
// or less, as over dark water, have no NDVI.
float ndvi(float red, float nir) {
    return nir + red > 0.0f ? (nir - red) / (nir + red) : NAN;
}

// Vegetation cover as scaled NDVI, squared. Clamping comes first, or water would look green.
float vegetation_cover(float ndvi, float ndvi_soil, float ndvi_vegetation) {
    const float scaled = clamp((ndvi - ndvi_soil) / (ndvi_vegetation - ndvi_soil), 0.0f, 1.0f);
    return scaled * scaled + (ndvi_vegetation > ndvi_soil ? 0.0f : NAN);
}

// NDVI thresholds: bare ground follows red reflectance, mixed ground follows cover.
// The method was not made for water or snow, unless they are given emissivities of their own.
float ndvi_emissivity(float ndvi, float pv, float red, float water, float snow, float ndvi_soil,
                      float bare, float bare_slope, float soil, float vegetation, float full,
                      float water_emissivity, float snow_emissivity, bool *outside_validity) {
    const float own = water > 0.0f ? water_emissivity : snow > 0.0f ? snow_emissivity : 0.0f;
    *outside_validity = ((water > 0.0f) | (snow > 0.0f)) & (own == 0.0f);
    const float mixed = vegetation * pv + soil * (1.0f - pv);
    const float emissivity = ndvi < ndvi_soil ? bare + bare_slope * red : pv >= 1.0f ? full : mixed;
    return own > 0.0f ? own : isnan(ndvi + pv + red + water + snow) ? NAN : emissivity;
}

// The mean of the bands' emissivities.
float mean_emissivity(const float *of_bands, int bands) {
    float sum = 0.0f;
#pragma unroll
    for (int i = 0; i < bands; i++) sum += of_bands[i];
    return sum / bands;
}

// The visible atmospherically resistant index. It and the functions below give cover without NDVI
// (Jimenez-Munoz 2004, equations 5.34-5.41).
float vari_green(float blue, float green, float red) {
    return green + red - blue > 0.0f ? (green - red) / (green + red - blue) : NAN;
}

// Vegetation cover, from a line in VARIgreen that gives it in percent.
float vari_cover(float vari_green, float vari_slope, float vari_intercept) {
    return clamp((vari_slope * vari_green + vari_intercept) / 100.0f, 0.0f, 1.0f);
}

// The second modified triangular vegetation index. The bands stand for reflectance at 0.55, 0.67
// and 0.80 um.
float mtvi2(float green, float red, float nir) {
    const float soil = (2.0f * nir + 1.0f) * (2.0f * nir + 1.0f) - (6.0f * nir - 5.0f * sqrt(red)) - 0.5f;
    return 1.5f * (1.2f * (nir - green) - 2.5f * (red - green)) / sqrt(soil);
}

// The leaf area index, as an exponential of MTVI2.
float mtvi2_lai(float mtvi2, float lai_factor, float lai_rate) {
    return lai_factor * exp(lai_rate * mtvi2);
}

// Vegetation cover from the leaf area index, for leaves at random angles seen from above.
float lai_cover(float lai) {
    return 1.0f - exp(-0.5f * lai);
}
