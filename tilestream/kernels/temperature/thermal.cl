// Planck's law, and surface temperature under a known atmosphere.
// Radiances are in W m-2 sr-1 um-1, temperatures in K, water vapour in g/cm2.

// Planck's law, with a band's two calibration constants.
float planck_radiance(float bt, float k1, float k2) {
    return k1 / (exp(k2 / bt) - 1.0f);
}

// The inverse of Planck's law.
float brightness_temperature(float radiance, float k1, float k2) {
    return radiance >= 0.0f ? k2 / log(k1 / radiance + 1.0f) : NAN;
}

// dB/dT at a temperature t whose radiance is known.
INLINE float planck_slope(float radiance, float t, float k1, float k2) {
    return k2 * radiance * (1.0f + radiance / k1) / (t * t);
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

// One sigma of radiative_transfer, to first order. Each term is an error in the radiance that the
// surface emits.
float radiative_transfer_uncertainty(float lst, float radiance, float bt, float emissivity,
                                     float transmittance, float upwelling, float downwelling,
                                     float bt_uncertainty, float emissivity_uncertainty,
                                     float transmittance_uncertainty, float upwelling_uncertainty,
                                     float downwelling_uncertainty, float k1, float k2) {
    const float leaving = (radiance - upwelling) / transmittance;
    const float emitted = (leaving - (1.0f - emissivity) * downwelling) / emissivity;
    const float noise = bt_uncertainty * planck_slope(radiance, bt, k1, k2) / transmittance;
    const float surface = emissivity_uncertainty * (emitted - downwelling);
    const float path = transmittance_uncertainty * leaving / transmittance;
    const float up = upwelling_uncertainty / transmittance;
    const float down = downwelling_uncertainty * (1.0f - emissivity);
    return sqrt(noise * noise + surface * surface + path * path + up * up + down * down) /
           (emissivity * planck_slope(emitted, lst, k1, k2));
}

// The sensor's noise, for each pixel that has a brightness temperature.
float sensor_noise(float bt, float noise) {
    return isnan(bt) ? NAN : noise;
}
