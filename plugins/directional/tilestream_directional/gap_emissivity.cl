// The gap function model (Jimenez-Munoz 2004, equations 2.56-2.60), for leaves that are placed and
// turned at random.

// The cosine, by its series. Up to 90 degrees it is within 1e-7.
INLINE float gap_cosine(float radians) {
    const float z = radians * radians;
    float sum = 1.0f;
#pragma unroll
    for (int n = 12; n > 0; n -= 2) sum = 1.0f - sum * z * (1.0f / (n * (n - 1)));
    return sum;
}

// The share of the soil that shows between the leaves, at a zenith angle in radians.
INLINE float gap_fraction(float lai, float zenith) {
    return exp(-0.5f * lai * (1.0f / gap_cosine(zenith)));
}

// The mean over zenith angles, by the midpoint rule in t, where d zenith/dt goes as (1 - t^2)^2.
// That crowds the points near the horizon, where the gaps of a thin canopy close abruptly.
INLINE float mean_gap_fraction(float lai) {
    float sum = 0.0f, weights = 0.0f;
#pragma unroll
    for (int n = 0; n < 32; n++) {
        const float t = (n + 0.5f) / 32, z = t * t, weight = (1.0f - z) * (1.0f - z);
        sum += weight * gap_fraction(lai, t * (15.0f - z * (10.0f - 3.0f * z)) * (M_PI_F / 16));
        weights += weight;
    }
    return sum / weights;
}

// The emissivity towards the sensor: 1 less what the soil and the leaves reflect.
float gap_emissivity(float lai, float view_zenith, float soil_emissivity, float leaf_emissivity,
                     float cavity_factor) {
    const float soil = gap_fraction(lai, view_zenith * (M_PI_F / 180)) * mean_gap_fraction(lai);
    const float emissivity = 1.0f - soil * (1.0f - soil_emissivity)
                             - cavity_factor * (1.0f - soil) * (1.0f - leaf_emissivity);
    return (lai >= 0.0f) & (fabs(view_zenith) < 90.0f) ? emissivity : NAN;
}
