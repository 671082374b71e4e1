// The kernel `average` in the form that warps use: for a pack of pixels at a time (see packs.cl),
// and for all of a scene's variables in one walk over the cells.

// One variable's sums under each pixel of a pack. As in `ts_mean`, the sum is of differences from
// `base`, which is the first stored value that is data.
typedef struct {
    float base[TS_PACK], sum[TS_PACK], area[TS_PACK];
} ts_means;

// Sets the sums to zero.
INLINE void ts_begin_pack(ts_means *means) {
    TS_EACH_IN_PACK {
        means->base[k] = 0.0f;
        means->sum[k] = 0.0f;
        means->area[k] = 0.0f;
    }
}

// Adds the cells of one span under each pixel, weighted by area. Cells without data are left out.
INLINE void ts_add_pack(ts_means *means, const ts_spans *spans, raster on) {
    ts_cells cells;
    ts_load_pack(&cells, spans, on);
    TS_EACH_IN_PACK {
        float base = means->base[k], sum = 0.0f, area = 0.0f;
        bool has_base = means->area[k] != 0.0f;
#pragma unroll
        for (int n = 0; n < TS_SPAN; n++) {
            uint flags;
            const float stored = ts_cell_of(&cells, on, n, k);
            ts_unpack(stored, on.ts_by, &flags);
            const bool counts = !flags & (spans->area[n][k] > 0.0f);
            base = has_base ? base : stored;
            has_base |= counts;
            sum = counts ? sum + spans->area[n][k] * (stored - base) : sum;
            area = counts ? area + spans->area[n][k] : area;
        }
        means->base[k] = base;
        means->sum[k] += sum;
        means->area[k] += area;
    }
}

// Returns false if a variable has no data around the pack. This takes no geometry, so a cloud costs
// next to nothing. For a clear pack it ends at once.
INLINE bool ts_may_have_data(const ts_outlines *of, ts_box box, raster on) {
    if (ts_is_torn(of, box)) return true;
#ifdef TS_ROWS
    if ((on.ts_type == TS_short) & (on.ts_by.tests & TS_NODATA) != 0) {
        typedef short16 __attribute__((aligned(2))) stretch;
        for (int row = box.first_row; row <= box.last_row; row++) {
            __global const short *line = (__global const short *)on.ts_data + ts_row_at(on, row);
            short16 differs = 0;
            for (int col = box.first_col; col <= box.last_col; col += 16) {
                differs |= *(__global const stretch *)(line + col) ^ (short)on.ts_by.nodata;
                __builtin_prefetch(line + col + TS_AHEAD * on.ts_width);
            }
            const long2 folded = as_long2(differs.lo | differs.hi);
            if (folded.x | folded.y) return true;
        }
        return false;
    }
#endif
    on.ts_col = on.ts_row = 0;
    return !isnan(ts_any_data(on, box));
}

// Returns the area, in cells, up to which an overlap is only a sliver: a thousandth of the pixel.
// Such an overlap comes from rounding at a cell's edge, and says nothing of the pixel.
INLINE float ts_sliver(raster on) {
    return 1e-3f * fabs(on.x_col * on.y_row - on.x_row * on.y_col);
}

// Returns the mean of pixel k, in the raster's units. If its data are only a sliver, it returns NaN
// and sets `is_slight`.
INLINE float ts_pack_mean(const ts_means *means, long k, raster on, int *is_slight) {
    const float area = means->area[k], stored = means->base[k] + means->sum[k] / area;
    const bool is_sound = area > ts_sliver(on);
    *is_slight |= !is_sound & ((area > 0.0f) | (ts_sliver(on) == 0.0f));
    return is_sound ? (stored - on.ts_by.zero) * on.ts_by.scale + on.ts_by.offset : NAN;
}

// Returns `mean`, or for a pixel whose data are only a sliver, the value of the cell under its
// centre.
INLINE float ts_or_own(float mean, const ts_means *means, long k, raster on) {
    const bool is_slight = isnan(mean) & ((means->area[k] > 0.0f) | (ts_sliver(on) == 0.0f));
    return is_slight ? cell(on, (int)floor(on.x), (int)floor(on.y)) : mean;
}
