// The math header, which precedes every kernel. Authors write plain OpenCL C on scalars.
//
// PoCL calls most built-in functions instead of inlining them, and one call stops a loop from
// being vectorised. There (TS_ROWS) the common ones are replaced by inline code with the same
// special values. Other devices keep their built-ins.

#define INLINE static inline __attribute__((always_inline))
#define OVERLOAD INLINE __attribute__((overloadable))

// Half of PoCL's time on a program goes to reading the declarations of OpenCL's built-in
// functions. A program of our own kernels is compiled without them, and declares the few it calls.
#ifdef TS_LEAN
#define TS_BUILT_IN __attribute__((overloadable, const))
TS_BUILT_IN size_t get_global_id(uint);
TS_BUILT_IN size_t get_global_size(uint);
#endif

// On every device min, max and clamp keep NaN, which OpenCL's own may turn into a number.
OVERLOAD float ts_min(float a, float b) { return (a < b) | (a != a) ? a : b; }
OVERLOAD float ts_max(float a, float b) { return (a > b) | (a != a) ? a : b; }
OVERLOAD int ts_min(int a, int b) { return a < b ? a : b; }
OVERLOAD int ts_max(int a, int b) { return a > b ? a : b; }
OVERLOAD uint ts_min(uint a, uint b) { return a < b ? a : b; }
OVERLOAD uint ts_max(uint a, uint b) { return a > b ? a : b; }
OVERLOAD long ts_min(long a, long b) { return a < b ? a : b; }
OVERLOAD long ts_max(long a, long b) { return a > b ? a : b; }
#undef min
#undef max
#undef clamp
#define min ts_min
#define max ts_max
#define clamp(x, low, high) ts_min(ts_max(x, low), high)

#ifdef TS_ROWS

INLINE int ts_isnan(float x) { return x != x; }
INLINE int ts_isinf(float x) { return __builtin_fabsf(x) == INFINITY; }
INLINE int ts_isfinite(float x) { return __builtin_fabsf(x) < INFINITY; }
INLINE float ts_mix(float a, float b, float share) { return a + (b - a) * share; }

// The natural logarithm. x = m 2^e with m in [sqrt(1/2), sqrt(2)), and
// log m = 2 atanh((m - 1)/(m + 1)). Subnormal numbers count as zero, as OpenCL allows.
INLINE float ts_log(float x) {
    const int bits = as_int(x) - 0x3f3504f3;
    const float e = (float)(bits >> 23);
    const float m = as_float((bits & 0x7fffff) + 0x3f3504f3);
    const float s = (m - 1.0f) / (m + 1.0f), z = s * s;
    const float y = e * M_LN2_F + s * (2.0f + z * (2.0f / 3 + z * (2.0f / 5 + z * (2.0f / 7))));
    // -inf for zero, inf for inf, and NaN for what is negative or NaN.
    const float special = x < 0.0f ? NAN : (x - 1.0f) * INFINITY;
    return (uint)(as_int(x) - 0x800000) < 0x7f000000 ? y : special;
}

// The exponential, from x = n log 2 + r. The power of two is applied in halves, so that it
// overflows and underflows rightly.
INLINE float ts_exp(float x) {
    const float held = x > -110.0f ? (x < 90.0f ? x : 90.0f) : -110.0f;
    const float n = __builtin_rintf(held * M_LOG2E_F);
    const float r = (held - n * 0.693145751953125f) - n * 1.42860677e-6f;
    const float high = 1.0f / 24 + r * (1.0f / 120 + r * (1.0f / 720 + r * (1.0f / 5040)));
    const float y = 1.0f + (r + r * r * (0.5f + r * (1.0f / 6 + r * high)));
    const int first = (int)n >> 1, second = (int)n - first;
    return x != x ? x : y * as_float((first + 127) << 23) * as_float((second + 127) << 23);
}

// x to the power y, as exp(y log |x|), with the special cases of C's pow.
INLINE float ts_pow(float x, float y) {
    const float size = __builtin_fabsf(x);
    const float power = size == 1.0f && y == y ? 1.0f : ts_exp(y * ts_log(size));
    const bool whole = __builtin_rintf(y) == y;
    const bool odd = whole & (__builtin_rintf(0.5f * y) != 0.5f * y);
    const float result = odd ? __builtin_copysignf(power, x) : power;
    const bool unreal = (x < 0.0f) & (size < INFINITY) & !whole;
    return (y == 0.0f) | (x == 1.0f) ? 1.0f : unreal ? NAN : result;
}

// sin(x - turns pi) by Taylor's series, negated if `negative` is odd. Pi is split into three parts,
// of which the first two multiply exactly. Beyond |x| = 12,000 they would not, so the result there
// is NaN rather than a poor number.
INLINE float ts_wave(float x, float turns, int negative) {
    const float r = ((x - turns * 3.140625f) - turns * 9.67502593994140625e-4f) - turns * 1.509957991e-7f;
    const float z = r * r, high = 1.0f / 362880 - z * (1.0f / 39916800 - z * (1.0f / 6227020800.0f));
    const float y = r - r * z * (1.0f / 6 - z * (1.0f / 120 - z * (1.0f / 5040 - z * high)));
    return __builtin_fabsf(x) < 12000.0f ? (negative & 1 ? -y : y) : NAN;
}

INLINE float ts_sin(float x) {
    const float n = __builtin_rintf(x * M_1_PI_F);
    return ts_wave(x, n, as_int(n + 0x1.8p23f));
}

INLINE float ts_cos(float x) {
    const float n = __builtin_floorf(x * M_1_PI_F);
    return ts_wave(x, n + 0.5f, ~as_int(n + 0x1.8p23f));
}

// The angle of the point (x, y). Its tangent is brought under tan(pi/8), where atan's series is
// short.
INLINE float ts_atan2(float y, float x) {
    const float a = __builtin_fabsf(x), b = __builtin_fabsf(y);
    const float ratio = a == b ? (a > 0.0f ? 1.0f : 0.0f) : a > b ? b / a : a / b;
    const bool far = ratio > 0.41421356f;
    const float t = far ? (ratio - 1.0f) / (ratio + 1.0f) : ratio, z = t * t;
    const float high = 1.0f / 9 - z * (1.0f / 11 - z * (1.0f / 13 - z * (1.0f / 15)));
    const float octant = (far ? M_PI_4_F : 0.0f) + (t - t * z * (1.0f / 3 - z * (1.0f / 5 - z * (1.0f / 7 - z * high))));
    const float quadrant = b > a ? M_PI_2_F - octant : octant;
    return __builtin_copysignf(as_int(x) < 0 ? M_PI_F - quadrant : quadrant, y);
}

#undef atan
#undef atan2
#define atan(x) ts_atan2(x, 1.0f)
#define atan2 ts_atan2
#undef sin
#undef cos
#undef radians
#undef degrees
#define sin ts_sin
#define cos ts_cos
#define radians(x) ((x) * (M_PI_F / 180))
#define degrees(x) ((x) * (180 / M_PI_F))
#undef isnan
#undef isinf
#undef isfinite
#undef mix
#undef fabs
#undef copysign
#undef fmin
#undef fmax
#undef floor
#undef ceil
#undef trunc
#undef rint
#undef sqrt
#undef log
#undef log2
#undef log10
#undef exp
#undef exp2
#undef exp10
#undef pow
#define isnan ts_isnan
#define isinf ts_isinf
#define isfinite ts_isfinite
#define mix ts_mix
#define fabs __builtin_fabsf
#define copysign __builtin_copysignf
#define fmin __builtin_fminf
#define fmax __builtin_fmaxf
#define floor __builtin_floorf
#define ceil __builtin_ceilf
#define trunc __builtin_truncf
#define rint __builtin_rintf
#define sqrt __builtin_sqrtf
#define log ts_log
#define log2(x) (ts_log(x) * M_LOG2E_F)
#define log10(x) (ts_log(x) * M_LOG10E_F)
#define exp ts_exp
#define exp2(x) ts_exp((x) * M_LN2_F)
#define exp10(x) ts_exp((x) * M_LN10_F)
#define pow ts_pow

#endif
