// Two reflectances that sum to zero or less, as over dark water, have no NDVI.
float ndvi(float red, float nir) {
    return nir + red > 0.0f ? (nir - red) / (nir + red) : NAN;
}

// Vegetation cover as scaled NDVI, squared. Clamping comes first, or water would look green.
float vegetation_cover(float ndvi, float ndvi_soil, float ndvi_vegetation) {
    const float scaled = clamp((ndvi - ndvi_soil) / (ndvi_vegetation - ndvi_soil), 0.0f, 1.0f);
    return scaled * scaled + (ndvi_vegetation > ndvi_soil ? 0.0f : NAN);
}

// NDVI thresholds: bare ground follows red reflectance, mixed ground follows cover.
// The method was not made for water or snow.
float ndvi_emissivity(float ndvi, float pv, float red, float water, float snow, float ndvi_soil,
                      float bare, float bare_slope, float soil, float vegetation, float full,
                      bool *outside_validity) {
    *outside_validity = (water > 0.0f) | (snow > 0.0f);
    const float mixed = vegetation * pv + soil * (1.0f - pv);
    const float emissivity = ndvi < ndvi_soil ? bare + bare_slope * red : pv >= 1.0f ? full : mixed;
    return isnan(ndvi + pv + red + water + snow) ? NAN : emissivity;
}

float mean_emissivity(const float *of_bands, int bands) {
    float sum = 0.0f;
#pragma unroll
    for (int i = 0; i < bands; i++) sum += of_bands[i];
    return sum / bands;
}
