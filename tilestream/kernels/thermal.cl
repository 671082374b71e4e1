// Radiances are in W m-2 sr-1 um-1, temperatures in K, water vapour in g/cm2.

// Planck's law and its inverse, with a band's two calibration constants.
float planck_radiance(float bt, float k1, float k2) {
    return k1 / (exp(k2 / bt) - 1.0f);
}

float brightness_temperature(float radiance, float k1, float k2) {
    return radiance >= 0.0f ? k2 / log(k1 / radiance + 1.0f) : NAN;
}

// Inverts L = (e B + (1 - e) Ldown) tau + Lup. K1 and K2 only approximate Planck's law
// integrated over the band; the polynomial is the fitted difference.
float radiative_transfer(float radiance, float emissivity, float transmittance, float upwelling,
                         float downwelling, float k1, float k2, float d0, float d1, float d2) {
    const float leaving = (radiance - upwelling) / transmittance;
    const float emitted = (leaving - (1.0f - emissivity) * downwelling) / emissivity;
    const float t = brightness_temperature(emitted, k1, k2);
    const float x = (t - 300.0f) / 100.0f;
    return t + d0 + x * (d1 + x * d2);
}

// Single channel (Jimenez-Munoz et al. 2009, 2014): Planck's law linearised about the brightness
// temperature, and three atmospheric functions of water vapour.
INLINE float atmospheric_function(table psi, float w) {
    return (lookup(psi, 0) * w + lookup(psi, 1)) * w + lookup(psi, 2);
}

float single_channel(float radiance, float bt, float emissivity, float water_vapour, float b_gamma,
                     table psi1, table psi2, table psi3, bool *outside_validity) {
    const float p1 = atmospheric_function(psi1, water_vapour);
    const float p2 = atmospheric_function(psi2, water_vapour);
    const float p3 = atmospheric_function(psi3, water_vapour);
    const float gamma = bt * bt / (b_gamma * radiance);
    const float delta = bt - bt * bt / b_gamma;
    *outside_validity = water_vapour > 3.0f;
    return gamma * ((p1 * radiance + p2) / emissivity + p3) + delta;
}

// Split window (Jimenez-Munoz et al. 2014); band i is near 11 um and j near 12 um.
float split_window(float bt_i, float bt_j, float emissivity_i, float emissivity_j,
                   float water_vapour, float c0, float c1, float c2, float c3, float c4, float c5,
                   float c6, bool *outside_validity) {
    const float d = bt_i - bt_j, w = water_vapour;
    const float e = 0.5f * (emissivity_i + emissivity_j), de = emissivity_i - emissivity_j;
    *outside_validity = w > 6.0f;
    return bt_i + (c0 + c1 * d + c2 * d * d + (c3 + c4 * w) * (1.0f - e) + (c5 + c6 * w) * de);
}
