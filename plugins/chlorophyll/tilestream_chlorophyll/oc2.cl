// OC2: chlorophyll-a in mg/m3 from the ratio of blue to green reflectance, over water only.
float oc2(float blue, float green, float water) {
    const float x = log10(blue / green);
    const float chlorophyll = exp10(0.319f + x * (-2.336f + x * (0.879f - 0.135f * x))) - 0.071f;
    return (water > 0.5f) & (blue > 0.0f) & (green > 0.0f) ? chlorophyll : NAN;
}
