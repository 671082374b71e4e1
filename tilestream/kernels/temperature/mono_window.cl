// Mono-window methods: surface temperature as a line in one band's brightness temperature.

// Qin's mono-window (Jimenez-Munoz 2004, equations 4.11-4.23).
INLINE float qin_lst(float bt, float e, float tau, float ta, float a, float b) {
    const float c = e * tau, d = (1.0f - tau) * (1.0f + (1.0f - e) * tau);
    return (a * (1.0f - c - d) + (b * (1.0f - c - d) + c + d) * bt - d * ta) / c;
}

// Surface temperature by Qin's mono-window, whose a and b are fitted over 273-343 K.
float mono_window(float bt, float emissivity, float transmittance, float atmosphere_temperature,
                  float a, float b, bool *outside_validity) {
    *outside_validity = (bt < 273.0f) | (bt > 343.0f);
    return qin_lst(bt, emissivity, transmittance, atmosphere_temperature, a, b);
}

// One sigma of mono_window. The terms of emissivity and transmittance are half the change from one
// sigma below the input to one sigma above. The method is linear in the two temperatures.
float mono_window_uncertainty(float lst, float bt, float emissivity, float transmittance,
                              float atmosphere_temperature, float bt_uncertainty,
                              float emissivity_uncertainty, float transmittance_uncertainty,
                              float atmosphere_temperature_uncertainty, float a, float b,
                              float fit_error) {
    const float e = emissivity, tau = transmittance, ta = atmosphere_temperature;
    const float ue = emissivity_uncertainty, ut = transmittance_uncertainty;
    const float noise = qin_lst(bt + bt_uncertainty, e, tau, ta, a, b) - lst;
    const float air = qin_lst(bt, e, tau, ta + atmosphere_temperature_uncertainty, a, b) - lst;
    const float surface = 0.5f * (qin_lst(bt, e + ue, tau, ta, a, b) - qin_lst(bt, e - ue, tau, ta, a, b));
    const float path = 0.5f * (qin_lst(bt, e, tau + ut, ta, a, b) - qin_lst(bt, e, tau - ut, ta, a, b));
    return sqrt(fit_error * fit_error + noise * noise + air * air + surface * surface + path * path);
}

// Transmittance as a line in water vapour w: one line up to 1.6 g/cm2, and another above.
INLINE float qin_lines(table dry, table moist, float w) {
    const float when_dry = lookup(dry, 0) + lookup(dry, 1) * w;
    const float when_moist = lookup(moist, 0) + lookup(moist, 1) * w;
    return w <= 1.6f ? when_dry : when_moist;
}

// Qin's transmittance from water vapour, and its sigma.
float qin_transmittance(float water_vapour, float water_vapour_uncertainty, table dry, table moist,
                        float *transmittance_uncertainty, bool *outside_validity) {
    const float w = water_vapour, u = water_vapour_uncertainty;
    *outside_validity = (w < 0.4f) | (w > 3.0f);
    *transmittance_uncertainty = 0.5f * fabs(qin_lines(dry, moist, w - u) - qin_lines(dry, moist, w + u));
    return qin_lines(dry, moist, w);
}

// Qin's effective temperature of the atmosphere, as a line in that of the air, and its sigma.
float qin_atmosphere(float air_temperature, float air_temperature_uncertainty, float ta0, float ta1,
                     float *atmosphere_temperature_uncertainty) {
    *atmosphere_temperature_uncertainty = ta1 * air_temperature_uncertainty;
    return ta0 + ta1 * air_temperature;
}

// Statistical mono-window (Ermida et al. 2020). Class k holds 0.6 k < w <= 0.6 (k + 1).
// The limit is a quotient so that it rounds as a user's 1.8 does.
INLINE float ermida_limit(int k) {
    return (6 * k) / 10.0f;
}

// The class of a water vapour, from 0 to 9.
INLINE int ermida_class(float w) {
    int found = 0;
#pragma unroll
    for (int k = 1; k < 10; k++) found += w > ermida_limit(k);
    return found;
}

// (A bt + B) / e + C, with the coefficients of class k.
INLINE float ermida_lst(table classes, int k, float bt, float e) {
    return (lookup(classes, 3 * k) * bt + lookup(classes, 3 * k + 1)) / e + lookup(classes, 3 * k + 2);
}

// Surface temperature, with the coefficients for the pixel's class of water vapour.
float statistical_mono_window(float bt, float emissivity, float water_vapour, table classes) {
    const float lst = ermida_lst(classes, ermida_class(water_vapour), bt, emissivity);
    return isnan(water_vapour) ? NAN : lst;
}

// The normal distribution function, within 2e-4; erf would not be vectorised.
INLINE float normal_share_below(float z) {
    const float held = clamp(z, -6.0f, 6.0f);
    return 1.0f / (1.0f + exp(-held * (1.5976f + 0.070566f * held * held)));
}

// One sigma of statistical_mono_window. Water vapour acts only by changing the class, so its term
// is the spread over the classes, each weighted by its probability.
float statistical_mono_window_uncertainty(float lst, float bt, float emissivity, float water_vapour,
                                          float bt_uncertainty, float emissivity_uncertainty,
                                          float water_vapour_uncertainty, table classes,
                                          float fit_error) {
    const float u = max(water_vapour_uncertainty, 1e-6f);
    float below = 0.0f, mean = 0.0f, squares = 0.0f;
#pragma unroll
    for (int k = 0; k < 10; k++) {
        const float up_to = k < 9 ? normal_share_below((ermida_limit(k + 1) - water_vapour) / u) : 1.0f;
        const float t = ermida_lst(classes, k, bt, emissivity);
        const float noise = bt_uncertainty * lookup(classes, 3 * k) / emissivity;
        const float surface = emissivity_uncertainty * (t - lookup(classes, 3 * k + 2)) / emissivity;
        mean += (up_to - below) * (t - lst);
        squares += (up_to - below) * ((t - lst) * (t - lst) + noise * noise + surface * surface);
        below = up_to;
    }
    return sqrt(fit_error * fit_error + max(squares - mean * mean, 0.0f));
}
