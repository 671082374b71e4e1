// The split-window and dual-angle methods. Both find surface temperature from two brightness
// temperatures that the atmosphere dims unequally: those of two bands, or of two views.

typedef struct {
    float c0, c1, c2, c3, c4, c5, c6;
} split_set;

// The equation of both methods (Jimenez-Munoz 2004, equations 4.85 and 4.97). For two bands, e is
// the mean emissivity and de the difference; w is the water vapour.
INLINE float split_lst(split_set k, float t1, float t2, float e, float de, float w) {
    const float d = t1 - t2;
    return t1 + (k.c0 + k.c1 * d + k.c2 * d * d + (k.c3 + k.c4 * w) * (1.0f - e) + (k.c5 + k.c6 * w) * de);
}

// The noise and water-vapour terms of equations 4.87-4.93, squared.
INLINE float split_variance(split_set k, float d, float e, float de, float u_bt, float u_w) {
    const float g = k.c1 + 2.0f * k.c2 * d;
    const float vapour = (k.c4 * (1.0f - e) + k.c6 * de) * u_w;
    return ((1.0f + g) * (1.0f + g) + g * g) * u_bt * u_bt + vapour * vapour;
}

// The squared term of one emissivity, which enters e and de with these weights. The thesis takes
// e and de to be independent, which holds only for two bands that are equally uncertain.
INLINE float split_surface_variance(split_set k, float w, float in_e, float in_de, float u) {
    const float term = ((k.c5 + k.c6 * w) * in_de - (k.c3 + k.c4 * w) * in_e) * u;
    return term * term;
}

// The variance of a split window, from the sigmas u of its inputs.
INLINE float two_band_variance(split_set k, float d, float e_i, float e_j, float w, float u_bt,
                               float u_i, float u_j, float u_w) {
    return split_variance(k, d, 0.5f * (e_i + e_j), e_i - e_j, u_bt, u_w) +
           split_surface_variance(k, w, 0.5f, 1.0f, u_i) + split_surface_variance(k, w, 0.5f, -1.0f, u_j);
}

// Split window; band i is near 11 um and j near 12 um.
float split_window(float bt_i, float bt_j, float emissivity_i, float emissivity_j,
                   float water_vapour, float c0, float c1, float c2, float c3, float c4, float c5,
                   float c6, bool *outside_validity) {
    const split_set k = {c0, c1, c2, c3, c4, c5, c6};
    const float e = 0.5f * (emissivity_i + emissivity_j), de = emissivity_i - emissivity_j;
    *outside_validity = water_vapour > 6.0f;
    return split_lst(k, bt_i, bt_j, e, de, water_vapour);
}

// One sigma of split_window.
float split_window_uncertainty(float lst, float bt_i, float bt_j, float emissivity_i,
                               float emissivity_j, float water_vapour, float bt_uncertainty,
                               float emissivity_i_uncertainty, float emissivity_j_uncertainty,
                               float water_vapour_uncertainty, float c0, float c1, float c2,
                               float c3, float c4, float c5, float c6, float fit_error) {
    const split_set k = {c0, c1, c2, c3, c4, c5, c6};
    const float variance =
        two_band_variance(k, bt_i - bt_j, emissivity_i, emissivity_j, water_vapour, bt_uncertainty,
                          emissivity_i_uncertainty, emissivity_j_uncertainty, water_vapour_uncertainty);
    return isnan(lst) ? NAN : sqrt(fit_error * fit_error + variance);
}

// The coefficient c_n at a view zenith whose cosine is mu (equations 4.101-4.106).
INLINE float angular_law(table laws, int n, float mu) {
    return lookup(laws, 4 * n) / mu + lookup(laws, 4 * n + 1) +
           (lookup(laws, 4 * n + 2) + lookup(laws, 4 * n + 3) * mu) * mu;
}

// All seven coefficients at a view zenith, in degrees.
INLINE split_set angular_set(table laws, float view_zenith) {
    const float mu = cos(radians(view_zenith));
    const split_set k = {angular_law(laws, 0, mu), angular_law(laws, 1, mu), angular_law(laws, 2, mu),
                         angular_law(laws, 3, mu), angular_law(laws, 4, mu), angular_law(laws, 5, mu),
                         angular_law(laws, 6, mu)};
    return k;
}

// Split window whose coefficients follow the view zenith.
float angular_split_window(float bt_i, float bt_j, float emissivity_i, float emissivity_j,
                           float water_vapour, float view_zenith, table laws,
                           bool *outside_validity) {
    const float e = 0.5f * (emissivity_i + emissivity_j), de = emissivity_i - emissivity_j;
    *outside_validity = (water_vapour > 6.0f) | (view_zenith > 60.0f);
    return split_lst(angular_set(laws, view_zenith), bt_i, bt_j, e, de, water_vapour);
}

// One sigma of angular_split_window.
float angular_split_window_uncertainty(float lst, float bt_i, float bt_j, float emissivity_i,
                                       float emissivity_j, float water_vapour, float view_zenith,
                                       float bt_uncertainty, float emissivity_i_uncertainty,
                                       float emissivity_j_uncertainty,
                                       float water_vapour_uncertainty, table laws, float fit_error) {
    const float variance = two_band_variance(
        angular_set(laws, view_zenith), bt_i - bt_j, emissivity_i, emissivity_j, water_vapour,
        bt_uncertainty, emissivity_i_uncertainty, emissivity_j_uncertainty, water_vapour_uncertainty);
    return isnan(lst) ? NAN : sqrt(fit_error * fit_error + variance);
}

// A weighted sum of three emissivities. Sources define the dual angle's e and de differently, so a
// coefficient set gives the weights for each.
INLINE float of_views(table weights, float nadir, float oblique, float oblique_j) {
    return lookup(weights, 0) * nadir + lookup(weights, 1) * oblique + lookup(weights, 2) * oblique_j;
}

// Dual angle: surface temperature from one band, seen at nadir and obliquely.
float dual_angle(float bt, float bt_oblique, float emissivity, float emissivity_oblique,
                 float emissivity_oblique_j, float water_vapour, float c0, float c1, float c2,
                 float c3, float c4, float c5, float c6, table e_weights, table de_weights,
                 bool *outside_validity) {
    const split_set k = {c0, c1, c2, c3, c4, c5, c6};
    const float e = of_views(e_weights, emissivity, emissivity_oblique, emissivity_oblique_j);
    const float de = of_views(de_weights, emissivity, emissivity_oblique, emissivity_oblique_j);
    *outside_validity = water_vapour > 6.0f;
    return split_lst(k, bt, bt_oblique, e, de, water_vapour);
}

// One sigma of dual_angle.
float dual_angle_uncertainty(float lst, float bt, float bt_oblique, float emissivity,
                             float emissivity_oblique, float emissivity_oblique_j,
                             float water_vapour, float bt_uncertainty,
                             float emissivity_i_uncertainty, float emissivity_j_uncertainty,
                             float water_vapour_uncertainty, float c0, float c1, float c2, float c3,
                             float c4, float c5, float c6, table e_weights, table de_weights,
                             float fit_error) {
    const split_set k = {c0, c1, c2, c3, c4, c5, c6};
    const float e = of_views(e_weights, emissivity, emissivity_oblique, emissivity_oblique_j);
    const float de = of_views(de_weights, emissivity, emissivity_oblique, emissivity_oblique_j);
    float variance = split_variance(k, bt - bt_oblique, e, de, bt_uncertainty, water_vapour_uncertainty);
#pragma unroll
    for (int n = 0; n < 3; n++)
        variance += split_surface_variance(k, water_vapour, lookup(e_weights, n), lookup(de_weights, n),
                                           n < 2 ? emissivity_i_uncertainty : emissivity_j_uncertainty);
    return isnan(lst) ? NAN : sqrt(fit_error * fit_error + variance);
}
