// Temperature and emissivity separation (Gillespie et al. 1998, as in Jimenez-Munoz 2004,
// equations 5.43-5.56). Radiances are in W m-2 sr-1 um-1; `leaving` is that just above the surface,
// e B(T) + (1 - e) downwelling.

#define TES_EACH_BAND _Pragma("unroll") for (int b = 0; b < bands; b++)

// The radiance just above the surface, from that at the sensor.
float leaving_radiance(float radiance, float transmittance, float upwelling) {
    return (radiance - upwelling) / transmittance;
}

// A band's coldness, which is 1/T, at a given emissivity. Working with 1/T rather than T spares two
// divisions for each band.
INLINE float tes_coldness(float leaving, float downwelling, float emissivity, float k1, float k2) {
    const float emitted = leaving - (1.0f - emissivity) * downwelling;
    return log(k1 * emissivity / emitted + 1.0f) * (1.0f / k2);
}

// A band's emissivity at a given temperature: (leaving - downwelling) / (B - downwelling), with B =
// k1 / x and x = exp(k2 / T) - 1.
INLINE float tes_solve(float leaving, float downwelling, float k1, float x) {
    return (leaving - downwelling) * x / (k1 - downwelling * x);
}

// Whether an emissivity lies outside 0.5-1.
INLINE bool tes_implausible(float emissivity) {
    return (emissivity < 0.5f) | (emissivity > 1.0f);
}

// NEM's temperature is that of the band which looks hottest at the maximum emissivity.
INLINE float nem_coldness(const float *leaving, const float *downwelling, float maximum,
                          const float *k1, const float *k2, int bands) {
    float least = INFINITY;
    TES_EACH_BAND
        least = min(least, tes_coldness(leaving[b], downwelling[b], maximum, k1[b], k2[b]));
    return least;
}

// Step 1, the normalised emissivity method. Its rounds leave T as it is, and shrink each band's
// change by downwelling / B, so their limit and their convergence are known without running them.
float nem(const float *leaving, const float *downwelling, float emissivity_max, const float *k1,
          const float *k2, int bands, float *emissivity, bool *nem_diverged, bool *nem_unconverged,
          bool *outside_validity) {
    const float coldness = nem_coldness(leaving, downwelling, emissivity_max, k1, k2, bands);
    int grows = 0, slow = 0, implausible = 0;
    TES_EACH_BAND {
        const float x = exp(k2[b] * coldness) - 1.0f;
        // Rounding must not lift the hottest band above the maximum.
        emissivity[b] = min(tes_solve(leaving[b], downwelling[b], k1[b], x), emissivity_max);
        const float q = downwelling[b] * x * (1.0f / k1[b]), q4 = (q * q) * (q * q);
        const float first_change = (emissivity_max - emissivity[b]) * (1.0f - q) * downwelling[b];
        grows |= q >= 1.0f;
        slow |= first_change * (q4 * q4 * q * q * q) >= 0.05f;  // in the twelfth round
        implausible |= tes_implausible(emissivity[b]);
    }
    TES_EACH_BAND emissivity[b] = grows ? NAN : emissivity[b];
    *nem_diverged = grows;
    *nem_unconverged = slow & !grows;
    *outside_validity = implausible & !grows;
    return grows ? NAN : 1.0f / coldness;
}

// NEM's 1/T at a maximum a little below the one that gave `coldness`, as a change from it. The
// change is under 2 %, so two terms of the logarithm's series are exact in float32.
INLINE float nem_shift(const float *leaving, const float *downwelling, float maximum,
                       const float *k1, const float *k2, int bands, float coldness) {
    float least = INFINITY;
    TES_EACH_BAND {
        const float emitted = leaving[b] - (1.0f - maximum) * downwelling[b];
        const float now = k1[b] * maximum + emitted, before = exp(k2[b] * coldness) * emitted;
        const float s = (now - before) / (now + before);
        const float shift = s * (2.0f + s * s * (2.0f / 3)) * (1.0f / k2[b]);
        least = shift < least ? shift : least;
    }
    return least;
}

// The variance of NEM's spectrum at `coldness + shift`. The four trials share one exponential for
// each band. Sums are taken about the maximum, so that they do not cancel.
INLINE float nem_variance(const float *leaving, const float *downwelling, float maximum,
                          const float *k1, const float *k2, int bands, float coldness, float shift,
                          float *mean) {
    float sum = 0.0f, squares = 0.0f;
    TES_EACH_BAND {
        const float z = k2[b] * shift;
        const float growth = 1.0f + z * (1.0f + z * (0.5f + z * (1.0f / 6 + z * (1.0f / 24))));
        const float x = exp(k2[b] * coldness) * growth - 1.0f;
        const float d = tes_solve(leaving[b], downwelling[b], k1[b], x) - maximum;
        sum += d;
        squares += d * d;
    }
    const float offset = sum * (1.0f / bands);
    *mean = maximum + offset;
    return squares * (1.0f / bands) - offset * offset;
}

// Step 2, the maximum emissivity for NEM: 0.96 for soil and rock; else the maximum that leaves the
// flattest spectrum.
float nem_maximum(const float *leaving, const float *downwelling, const float *k1, const float *k2,
                  int bands, float rock_variance) {
    const float trials[] = {0.92f, 0.95f, 0.97f, 0.99f};
    // With t = trial - 0.9575, the least-squares parabola's terms in t and t^2 weigh them so.
    const float linear[] = {-11.439902f, -6.2004271f, 2.4405125f, 15.199817f};
    const float square[] = {408.78585f, -538.43807f, -353.87431f, 483.52654f};
    const float coldness = nem_coldness(leaving, downwelling, 0.99f, k1, k2, bands);
    float variance, mean, slope = 0.0f, curvature = 0.0f;
#pragma unroll
    for (int n = 0; n < 4; n++) {
        const float trial = trials[n];
        const float shift =
            n < 3 ? nem_shift(leaving, downwelling, trial, k1, k2, bands, coldness) : 0.0f;
        variance = nem_variance(leaving, downwelling, trial, k1, k2, bands, coldness, shift, &mean);
        const float relative = variance / (mean * mean);
        slope += linear[n] * relative;
        curvature += square[n] * relative;
    }
    const float flattest = 0.9575f - 0.5f * slope / curvature;
    const bool found = (curvature > 0.0f) & (flattest >= 0.9f) & (flattest <= 1.0f);
    return isnan(variance) ? NAN : variance >= rock_variance ? 0.96f : found ? flattest : 0.99f;
}

// The max-min difference (MMD) of the ratios of a spectrum to its mean. It also gives the
// spectrum's lowest value.
INLINE float tes_contrast(const float *spectrum, int bands, float *lowest) {
    float low = spectrum[0], high = spectrum[0], sum = 0.0f;
    TES_EACH_BAND {
        low = spectrum[b] < low ? spectrum[b] : low;
        high = spectrum[b] > high ? spectrum[b] : high;
        sum += spectrum[b];  // which keeps NaN
    }
    *lowest = low;
    return (high - low) * bands / sum;
}

// The MMD, as an output of its own.
float mmd(const float *spectrum, int bands) {
    float lowest;
    return tes_contrast(spectrum, bands, &lowest);
}

// Steps 3 and 4, ratio and MMD: the spectrum keeps its shape, and the curve sets its level.
void tes_curve(const float *spectrum, int bands, float curve_a, float curve_b, float curve_c,
               int grey_body, float *emissivity, bool *outside_validity) {
    float lowest;
    const float contrast = tes_contrast(spectrum, bands, &lowest);
    const float on_curve = curve_a - curve_b * exp(curve_c * log(contrast));
    const float scale = ((grey_body != 0) & (contrast < 0.032f) ? 0.983f : on_curve) / lowest;
    int implausible = 0;
    TES_EACH_BAND {
        emissivity[b] = spectrum[b] * scale;
        implausible |= tes_implausible(emissivity[b]);
    }
    *outside_validity = implausible;
}

// Step 5: the temperature in the band of highest emissivity, where the sky matters least.
float tes_temperature(const float *leaving, const float *downwelling, const float *spectrum,
                      const float *k1, const float *k2, int bands) {
    float e = 0.0f, emitted = 0.0f, band_k1 = 0.0f, band_k2 = 0.0f;
    TES_EACH_BAND e = max(e, spectrum[b]);
    // A weight of 0 or 1 picks the band: it keeps NaN, and selects here do not vectorise.
    float unpicked = 1.0f;
    TES_EACH_BAND {
        const float weight = spectrum[b] == e ? unpicked : 0.0f;
        unpicked -= weight;
        emitted += weight * (leaving[b] - (1.0f - e) * downwelling[b]);
        band_k1 += weight * k1[b];
        band_k2 += weight * k2[b];
    }
    return band_k2 / log(band_k1 * e / emitted + 1.0f);
}

// Step 6: one round of NEM from TES's own results.
void nem_round(const float *leaving, const float *downwelling, const float *spectrum, float lst,
               const float *k1, const float *k2, int bands, float *emissivity) {
    const float coldness = 1.0f / lst;
    TES_EACH_BAND {
        const float emitted = leaving[b] - (1.0f - spectrum[b]) * downwelling[b];
        emissivity[b] = emitted * (exp(k2[b] * coldness) - 1.0f) * (1.0f / k1[b]);
    }
}

// The reference channel method: the surface temperature in one band of known emissivity.
float reference_channel(float leaving, float downwelling, float reference_emissivity, float k1,
                        float k2) {
    return 1.0f / tes_coldness(leaving, downwelling, reference_emissivity, k1, k2);
}

// The second step of that method: any band's emissivity at that temperature.
float emissivity_at_temperature(float leaving, float downwelling, float lst, float k1, float k2,
                                bool *outside_validity) {
    const float emissivity = tes_solve(leaving, downwelling, k1, exp(k2 / lst) - 1.0f);
    *outside_validity = tes_implausible(emissivity);
    return emissivity;
}
