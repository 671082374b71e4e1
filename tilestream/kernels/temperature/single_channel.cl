// Single-channel methods: Planck's law linearised about the brightness temperature, and three
// atmospheric functions psi. The methods differ in where psi comes from.

typedef struct {
    float psi1, psi2, psi3;
} psi_functions;

// The b in gamma = bt^2 / (b L). It is c2 (wavelength^4 L / c1 + 1 / wavelength), which the later
// papers replace by the constant `b_gamma`.
INLINE float planck_b(float b_gamma, float wavelength, float radiance) {
    const float squared = wavelength * wavelength;
    const float exact = 14387.7f * (squared * squared * radiance / 1.19104e8f + 1.0f / wavelength);
    return b_gamma > 0.0f ? b_gamma : exact;
}

// The single-channel equation, which all three methods share.
INLINE float linearised_lst(float radiance, float bt, float emissivity, float b, psi_functions p) {
    const float gamma = bt * bt / (b * radiance);
    const float delta = bt - bt * bt / b;
    return gamma * ((p.psi1 * radiance + p.psi2) / emissivity + p.psi3) + delta;
}

// The variance due to the sensor's noise and to emissivity.
INLINE float linearised_variance(float lst, float radiance, float bt, float emissivity, float b,
                                 psi_functions p, float u_bt, float u_emissivity) {
    const float gamma = bt * bt / (b * radiance);
    const float noise = u_bt * (p.psi1 / emissivity + (lst - bt) * (2.0f - b / bt) / bt);
    const float surface =
        u_emissivity * gamma * (p.psi1 * radiance + p.psi2) / (emissivity * emissivity);
    return noise * noise + surface * surface;
}

// The variance due to an input of psi, from psi one sigma below and above. It is exact for a
// parabola; the slope alone would give zero where temperature turns with water vapour.
INLINE float psi_variance(float lst, float radiance, float bt, float emissivity, float b,
                          psi_functions below, psi_functions above) {
    const float low = linearised_lst(radiance, bt, emissivity, b, below) - lst;
    const float high = linearised_lst(radiance, bt, emissivity, b, above) - lst;
    return 0.25f * (high - low) * (high - low) + 0.5f * (high + low) * (high + low);
}

// Per sensor (Jimenez-Munoz 2004; et al. 2009, 2014): each psi is a quadratic in water vapour.
INLINE float psi_quadratic(table psi, float w) {
    return (lookup(psi, 0) * w + lookup(psi, 1)) * w + lookup(psi, 2);
}

// A sensor's three atmospheric functions at the water vapour w.
INLINE psi_functions sensor_psi(table psi1, table psi2, table psi3, float w) {
    const psi_functions p = {psi_quadratic(psi1, w), psi_quadratic(psi2, w), psi_quadratic(psi3, w)};
    return p;
}

// Surface temperature, with atmospheric functions that are fitted for the sensor.
float single_channel(float radiance, float bt, float emissivity, float water_vapour, float b_gamma,
                     float wavelength, table psi1, table psi2, table psi3, float least_vapour,
                     bool *outside_validity) {
    *outside_validity = (water_vapour < least_vapour) | (water_vapour > 3.0f);
    return linearised_lst(radiance, bt, emissivity, planck_b(b_gamma, wavelength, radiance),
                          sensor_psi(psi1, psi2, psi3, water_vapour));
}

// One sigma of single_channel.
float single_channel_uncertainty(float lst, float radiance, float bt, float emissivity,
                                 float water_vapour, float bt_uncertainty,
                                 float emissivity_uncertainty, float water_vapour_uncertainty,
                                 float b_gamma, float wavelength, table psi1, table psi2,
                                 table psi3, float fit_error) {
    const float b = planck_b(b_gamma, wavelength, radiance);
    const float w = water_vapour, u = water_vapour_uncertainty;
    return sqrt(fit_error * fit_error +
                linearised_variance(lst, radiance, bt, emissivity, b, sensor_psi(psi1, psi2, psi3, w),
                                    bt_uncertainty, emissivity_uncertainty) +
                psi_variance(lst, radiance, bt, emissivity, b, sensor_psi(psi1, psi2, psi3, w - u),
                             sensor_psi(psi1, psi2, psi3, w + u)));
}

// Generalised (Jimenez-Munoz 2004, equations 4.28-4.42): each psi is a cubic in water vapour, whose
// factors the host has evaluated at the band's wavelength.
INLINE float psi_cubic(table psi, float w) {
    return psi_quadratic(psi, w) * w + lookup(psi, 3);
}

// The three generalised atmospheric functions at the water vapour w.
INLINE psi_functions general_psi(table psi1, table psi2, table psi3, float w) {
    const psi_functions p = {psi_cubic(psi1, w), psi_cubic(psi2, w), psi_cubic(psi3, w)};
    return p;
}

// Surface temperature, with atmospheric functions for the band's wavelength.
float generalised_single_channel(float radiance, float bt, float emissivity, float water_vapour,
                                 float wavelength, table psi1, table psi2, table psi3,
                                 bool *outside_validity) {
    *outside_validity = (water_vapour < 0.5f) | (water_vapour > 3.0f);
    return linearised_lst(radiance, bt, emissivity, planck_b(0.0f, wavelength, radiance),
                          general_psi(psi1, psi2, psi3, water_vapour));
}

// One sigma of generalised_single_channel.
float generalised_single_channel_uncertainty(float lst, float radiance, float bt, float emissivity,
                                             float water_vapour, float bt_uncertainty,
                                             float emissivity_uncertainty,
                                             float water_vapour_uncertainty, float wavelength,
                                             table psi1, table psi2, table psi3, float fit_error) {
    const float b = planck_b(0.0f, wavelength, radiance);
    const float w = water_vapour, u = water_vapour_uncertainty;
    return sqrt(fit_error * fit_error +
                linearised_variance(lst, radiance, bt, emissivity, b, general_psi(psi1, psi2, psi3, w),
                                    bt_uncertainty, emissivity_uncertainty) +
                psi_variance(lst, radiance, bt, emissivity, b, general_psi(psi1, psi2, psi3, w - u),
                             general_psi(psi1, psi2, psi3, w + u)));
}

// Cristobal et al. 2009, 2018: nine terms in water vapour and air temperature. The host has
// rewritten them for t, the air's departure from air_centre, so that they no longer cancel.
INLINE float psi_nine_terms(table c, float w, float t) {
    return lookup(c, 0) + lookup(c, 1) * t * t * w * w + lookup(c, 2) * t * w * w +
           lookup(c, 3) * t * w + lookup(c, 4) * t * t * w + lookup(c, 5) * t + lookup(c, 6) * w +
           lookup(c, 7) * t * t + lookup(c, 8) * w * w;
}

// Cristobal's three atmospheric functions at w and t.
INLINE psi_functions air_psi(table psi1, table psi2, table psi3, float w, float t) {
    const psi_functions p = {psi_nine_terms(psi1, w, t), psi_nine_terms(psi2, w, t),
                             psi_nine_terms(psi3, w, t)};
    return p;
}

// Surface temperature, with atmospheric functions of water vapour and air temperature.
float cristobal(float radiance, float bt, float emissivity, float water_vapour,
                float air_temperature, float b_gamma, float wavelength, table psi1, table psi2,
                table psi3, float air_centre) {
    return linearised_lst(radiance, bt, emissivity, planck_b(b_gamma, wavelength, radiance),
                          air_psi(psi1, psi2, psi3, water_vapour, air_temperature - air_centre));
}

// One sigma of cristobal.
float cristobal_uncertainty(float lst, float radiance, float bt, float emissivity,
                            float water_vapour, float air_temperature, float bt_uncertainty,
                            float emissivity_uncertainty, float water_vapour_uncertainty,
                            float air_temperature_uncertainty, float b_gamma, float wavelength,
                            table psi1, table psi2, table psi3, float air_centre, float fit_error) {
    const float b = planck_b(b_gamma, wavelength, radiance);
    const float w = water_vapour, u = water_vapour_uncertainty;
    const float t = air_temperature - air_centre, v = air_temperature_uncertainty;
    return sqrt(fit_error * fit_error +
                linearised_variance(lst, radiance, bt, emissivity, b, air_psi(psi1, psi2, psi3, w, t),
                                    bt_uncertainty, emissivity_uncertainty) +
                psi_variance(lst, radiance, bt, emissivity, b, air_psi(psi1, psi2, psi3, w - u, t),
                             air_psi(psi1, psi2, psi3, w + u, t)) +
                psi_variance(lst, radiance, bt, emissivity, b, air_psi(psi1, psi2, psi3, w, t - v),
                             air_psi(psi1, psi2, psi3, w, t + v)));
}
