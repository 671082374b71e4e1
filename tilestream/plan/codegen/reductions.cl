// The functions that add to the totals of a reduction; schedule/totals.py lays out their slots.
//
// Totals are integers, so the order of pixels cannot matter. There are several copies, which the
// host joins: `shape.s2` of them, a power of two, with `shape.s3` slots each. ts_totals_of chooses
// a work-item's copy, ts_add adds to one of its slots, and ts_raise raises a slot to at least a
// key.

// One copy of the totals: its first slot, and the step from one slot to the next.
typedef struct {
    __global long *own;
    int pitch;
} ts_totals;

#ifdef TS_ROWS

// On a CPU there are as many work-items as copies. They take the rows in turn, each with its own
// copy.
INLINE ts_totals ts_totals_of(__global long *all, int4 shape, int x, int y) {
    const ts_totals found = {all + (long)(y & (shape.s2 - 1)) * shape.s3, 1};
    return found;
}

INLINE void ts_add(ts_totals to, int slot, long term) { to.own[slot] += term; }

INLINE void ts_raise(ts_totals to, int slot, uint key) {
    if (key > to.own[slot]) to.own[slot] = key;
}

#else

// On a GPU the copies are interleaved. Neighbouring work-items have neighbouring copies, and share
// them with work-items further away.
INLINE ts_totals ts_totals_of(__global long *all, int4 shape, int x, int y) {
    const ts_totals found = {all + ((x + 64 * y) & (shape.s2 - 1)), shape.s2};
    return found;
}

#ifdef __ENDIAN_LITTLE__
#define TS_HALF(to, slot, high) ((volatile __global uint *)(to.own + slot * to.pitch) + (high))
#else
#define TS_HALF(to, slot, high) ((volatile __global uint *)(to.own + slot * to.pitch) + !(high))
#endif

// OpenCL 1.2 is sure to have only 32-bit atomics, so a slot is added to in halves. The work-item
// whose addition overflows the low half adds the carry to the high half.
INLINE void ts_add(ts_totals to, int slot, long term) {
    const uint low = (uint)term, before = atomic_add(TS_HALF(to, slot, 0), low);
    const uint high = (uint)(term >> 32) + (before + low < before);
    if (high) atomic_add(TS_HALF(to, slot, 1), high);
}

INLINE void ts_raise(ts_totals to, int slot, uint key) { atomic_max(TS_HALF(to, slot, 0), key); }

#endif

// Returns an unsigned key that sorts as the value does. An extreme is kept as the greatest key so
// far, where zero means none. For a minimum, the caller complements the key.
INLINE uint ts_key(float value) {
    const int bits = as_int(value + 0.0f);
    return bits ^ (bits >> 31 | INT_MIN);
}

// Returns the 64-bit sum of a run's terms, from their sum modulo 2^32 and the sum of their high
// halves.
INLINE long ts_run_sum(uint wrapped, uint high) {
    return (long)(int)high * 65536 + (wrapped - (high << 16));
}

// An exact total has a slot for each eight powers of two. A float is mantissa 2^(exponent - 87),
// with exponents from 0 to 127; what is smaller counts as zero.
INLINE int ts_exponent(float term) { return clamp(((as_int(term) >> 23) & 255) - 63, 0, 127); }

INLINE long ts_mantissa(float term) {
    return fabs(term) < 0x1p-64f ? 0 : (as_int(term) & 0x7fffff) | 0x800000;
}

// Adds a term, without rounding, to the exact total that starts at `slot`.
INLINE void ts_add_exact_sum(ts_totals to, int slot, float term) {
    const long size = ts_mantissa(term) << (ts_exponent(term) & 7);
    ts_add(to, slot + (ts_exponent(term) >> 3), term < 0.0f ? -size : size);
}

// Adds the square of a term likewise. It is split between two slots, 24 bits apart.
INLINE void ts_add_exact_squares(ts_totals to, int slot, float term) {
    const long square = (ts_mantissa(term) * ts_mantissa(term)) << (2 * ts_exponent(term) & 7);
    ts_add(to, slot + (ts_exponent(term) >> 2), square & 0xffffff);
    ts_add(to, slot + (ts_exponent(term) >> 2) + 3, square >> 24);
}
