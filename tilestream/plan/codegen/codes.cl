// The functions that find how much area each code of a map has under each pixel of a pack.
// packs.cl explains packs, and class_areas.py writes the code that calls ts_find_codes.

enum { TS_SLOTS = 4, TS_WIDEST_CODED = 3 * TS_SPAN };

// For each pixel, the first TS_SLOTS stored values that it meets, and their areas. A slot with no
// area is unused. A pixel that has more, or is so wide that it is likely to, `overflows`.
typedef struct {
    float code[TS_SLOTS][TS_PACK], area[TS_SLOTS][TS_PACK];
    int overflows[TS_PACK];
} ts_codes;

// Returns the code that lies all around a pack, or NaN unless there is just one. With just one, no
// pixel needs any geometry.
INLINE float ts_only_code(const ts_outlines *of, raster on) {
    const ts_box box = ts_box_of_pack(of);
    const bool may_be_clipped = (box.first_row == 0) | (box.last_row == on.ts_height - 1) |
                                (box.first_col == 0) | (box.last_col == on.ts_width - 1);
    if (may_be_clipped | ts_is_torn(of, box)) return NAN;
    on.ts_col = on.ts_row = 0;
    const float code = ts_stored(on, ts_row_at(on, box.first_row) + box.first_col);
    for (int row = box.first_row; row <= box.last_row; row++) {
        ts_lanes same = 1.0f;
        for (int col = box.first_col; col <= box.last_col; col += TS_LANES)
            same = ts_stored_from(on, col, row) == code ? same : (ts_lanes)0.0f;
        if (ts_least_of(same) == 0.0f) return NAN;
    }
    return code;
}

// Adds the area of each cell in one span under each pixel to the slot of its code.
INLINE void ts_add_codes(ts_codes *to, const ts_spans *spans, raster on) {
    ts_cells cells;
    ts_load_pack(&cells, spans, on);
    TS_EACH_IN_PACK {
        float codes[TS_SLOTS], areas[TS_SLOTS];
        int overflows = to->overflows[k];
#pragma unroll
        for (int slot = 0; slot < TS_SLOTS; slot++) {
            codes[slot] = to->code[slot][k];
            areas[slot] = to->area[slot][k];
        }
#pragma unroll
        for (int n = 0; n < TS_SPAN; n++) {
            const float code = ts_cell_of(&cells, on, n, k), area = spans->area[n][k];
            bool is_left = (area > 0.0f) & (!ts_has_floats(on) | isfinite(code));
#pragma unroll
            for (int slot = 0; slot < TS_SLOTS; slot++) {
                const bool takes = is_left & ((codes[slot] == code) | (areas[slot] == 0.0f));
                codes[slot] = takes ? code : codes[slot];
                areas[slot] = takes ? areas[slot] + area : areas[slot];
                is_left &= !takes;
            }
            overflows |= is_left;
        }
        to->overflows[k] = overflows;
#pragma unroll
        for (int slot = 0; slot < TS_SLOTS; slot++) {
            to->code[slot][k] = codes[slot];
            to->area[slot][k] = areas[slot];
        }
    }
}

// Finds the codes under the pack that starts with pixel `first` of the run. `count` is how many
// pixels the run has from there on. `is_wanted` says, for each pixel of the run, whether it needs
// its codes.
INLINE void ts_find_codes(ts_codes *to, const ts_places *places, int first, int count,
                          const int *is_wanted, int4 covered, raster on) {
    ts_outlines outlines;
    ts_outline_pack(&outlines, places, first, count, covered);
    int most_rows = 0, most_cols = 0;
    TS_EACH_IN_PACK {
        to->overflows[k] = outlines.cols[k] > TS_WIDEST_CODED;
        const bool is_walked = (is_wanted[first + k] != 0) & !to->overflows[k];
        outlines.rows[k] = is_walked ? outlines.rows[k] : 0;
        outlines.cols[k] = is_walked ? outlines.cols[k] : 0;
        most_rows = max(most_rows, outlines.rows[k]);
        most_cols = max(most_cols, outlines.cols[k]);
    }
    outlines.most_rows = most_rows;
    outlines.most_cols = most_cols;
    const float only = most_rows ? ts_only_code(&outlines, on) : NAN;
    TS_EACH_IN_PACK {
        const long i = first + k;
        const float whole = fabs(places->x_col[i] * places->y_row[i] - places->x_row[i] * places->y_col[i]);
#pragma unroll
        for (int slot = 0; slot < TS_SLOTS; slot++) {
            to->code[slot][k] = only;
            to->area[slot][k] = !slot & isfinite(only) & (outlines.rows[k] > 0) ? whole : 0.0f;
        }
    }
    if (isfinite(only)) return;
    FOR_EACH_SPAN(outlines, strips, ts_foresee(&strips, &outlines, on);, spans, ts_add_codes(to, &spans, on);)
}
