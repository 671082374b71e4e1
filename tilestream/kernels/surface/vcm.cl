// The vegetation cover method (Valor and Caselles 1996, as in Caselles 2012).
// The class table has each term at 11 and at 12 um; a band takes the nearer.

enum { LAST_FLOODED_CLASS = 2, WATER_CLASS = 9, SNOW_CLASS = 10, CLASS_COUNT = 10 };
enum { EV = 0, ES = 2, DE = 4, U_EV = 6, U_ES = 8, U_DE = 10, U_FIXED = 12, CLASS_TERMS = 14 };
enum { LAND = 0, WATER = 1, SNOW = 2 };

// 1 where the NDSI is high and the pixel is bright, and else 0.
float snow_test(float green, float nir, float swir1) {
    const bool snow = ((green - swir1) / (green + swir1) > 0.4f) & (nir > 0.11f) & (green >= 0.1f);
    return isnan(green + nir + swir1) ? NAN : snow;
}

// LAND, WATER or SNOW, from the sensor's flags, the snow test and NDVI.
float surface_type(float ndvi, float looks_snowy, float marked_water, float marked_snow,
                   float water_ndvi, bool *water, bool *snow) {
    // Glint and haze over the sea can pass the snow test, so the sensor's flags come first.
    *snow = (marked_snow > 0.5f) | ((looks_snowy > 0.5f) & (marked_water <= 0.5f));
    *water = !*snow & ((marked_water > 0.5f) | (ndvi < water_ndvi));
    const float type = *snow ? SNOW : *water ? WATER : LAND;
    return isnan(ndvi + looks_snowy + marked_water + marked_snow) ? NAN : type;
}

// A histogram of the land pixels by NDVI. The end members are the mean reflectances of its tails.
void end_members(float red, float nir, float ndvi, float surface, float tail, float least_pixels,
                 float least_spread, table fixed_soil, table fixed_vegetation, int *bin,
                 float *sum_red, float *sum_nir) {
    const bool land = (surface < 0.5f) & !isnan(ndvi) & (fabs(red) <= 16.0f) & (fabs(nir) <= 16.0f);
    *bin = land ? min((int)((ndvi + 1.0f) * 4096.0f), 8191) : -1;
    *sum_red = red;
    *sum_nir = nir;
}

// The share of vegetation in a linear mixture of the end members that has this NDVI. The printed
// form divides by the soil's NDVI; this one does not. It has a pole beyond the end members.
float mixture_cover(float ndvi, float red_soil, float nir_soil, float red_vegetation,
                    float nir_vegetation) {
    const float bare = (nir_soil - red_soil) / (nir_soil + red_soil);
    const float full = (nir_vegetation - red_vegetation) / (nir_vegetation + red_vegetation);
    const float i = clamp(ndvi, bare, full);
    const float a = (nir_soil - red_soil) - i * (nir_soil + red_soil);
    const float b = (nir_vegetation - red_vegetation) - i * (nir_vegetation + red_vegetation);
    return clamp(a / (a - b), 0.0f, 1.0f) + (full > bare ? 0.0f : NAN);
}

// The class number of a map's code, or 0 if the code is unknown. Some readers give the codes above
// 127 as signed bytes.
INLINE int class_of(float code, table legend) {
    const int whole = (int)fmin(fmax(code, -999.0f), 1e6f), index = whole + (whole < 0 ? 256 : 0);
    const float number = lookup(legend, index);
    return (int)((number > 0.0f) & (whole == code) ? number : 0.0f);
}

// One term of a class, on soil or on water, from the emissivity table.
INLINE float class_term(table classes, int number, bool on_water, int term) {
    return lookup(classes, (2 * (number - 1) + on_water) * CLASS_TERMS + term);
}

// The pixel's class, given the map's. Snow and water keep their own class whatever the map says,
// except water in a flooded class.
INLINE int final_class(int mapped, float surface) {
    const bool flooded = (mapped > 0) & (mapped <= LAST_FLOODED_CLASS);
    return surface > 1.5f ? SNOW_CLASS : (surface > 0.5f) & !flooded ? WATER_CLASS : mapped;
}

// Whether a flooded class has water for its background: as the setting says, or as the pixel looks.
INLINE bool stands_on_water(float surface, float flooded_background) {
    return flooded_background < 0.0f ? surface > 0.5f : flooded_background > 0.5f;
}

// Sets every term of each band to `term(...)`, for which `at` is 0 at 11 um and 1 at 12 um.
#define GIVE_TERMS(term) \
    _Pragma("unroll") for (int b = 0; b < bands; b++) { \
        const int at = wavelength[b] > 11.7f; \
        ev[b] = term(EV), es[b] = term(ES), de[b] = term(DE); \
        u_ev[b] = term(U_EV), u_es[b] = term(U_ES), u_de[b] = term(U_DE); \
        u_fixed[b] = term(U_FIXED); \
    }

// The class of one land-cover code, and its terms.
float nearest_class(float map, float surface, table legend, table emissivity_table,
                    float flooded_background, const float *wavelength, int bands, float *ev,
                    float *es, float *de, float *u_ev, float *u_es, float *u_de, float *u_fixed,
                    bool *unknown_class) {
    const int number = isnan(surface) ? 0 : final_class(class_of(map, legend), surface);
    const bool on_water = stands_on_water(surface, flooded_background);
#define OWN(term) class_term(emissivity_table, number, on_water, term + at)
    GIVE_TERMS(OWN);
    *unknown_class = !number & !isnan(map + surface);
    return number ? number : NAN;
}

// Adds a cell's area to that of its class. `areas` holds the area of unknown codes and then that of
// each class, `stride` apart.
INLINE void add_class_area(float *areas, int stride, float code, float area, table legend) {
    if (!isnan(code)) areas[stride * class_of(code, legend)] += area;
}

// Adds up the area of each class under the pixel.
INLINE void find_class_areas(float *areas, int stride, raster map, table legend) {
    FOR_EACH_VALUE(map, code, area, add_class_area(areas, stride, code, area, legend);)
}

// The mean of a term over the classes, by their shares of the pixel.
INLINE float mean_term(const float *shares, table classes, bool on_water, int term) {
    float sum = 0.0f;
#pragma unroll
    for (int number = 1; number <= CLASS_COUNT; number++) {
        const float wet = class_term(classes, number, true, term);
        const float dry = class_term(classes, number, false, term);
        sum += shares[number] > 0.0f ? shares[number] * (on_water ? wet : dry) : 0.0f;
    }
    return sum;
}

// The dominant class, and the terms. Each term is the mean over the map's cells, by the area that
// each shares with the pixel.
INLINE float classes_by_area(const float *areas, int stride, raster map, float surface, table legend,
                             table emissivity_table, float flooded_background,
                             const float *wavelength, int bands, float *ev, float *es, float *de,
                             float *u_ev, float *u_es, float *u_de, float *u_fixed,
                             bool *unknown_class) {
    // A sliver of a class is rounding at a cell's edge, and says nothing of the pixel.
    const float sliver = 1e-5f * fabs(map.x_col * map.y_row - map.x_row * map.y_col);
    float shares[CLASS_COUNT + 1], known = 0.0f, most = 0.0f;
    int dominant = 0;
#pragma unroll
    for (int each = 1; each <= CLASS_COUNT; each++) {
        const float area = areas[stride * each] > sliver ? areas[stride * each] : 0.0f;
        shares[each] = area;
        known += area;
        dominant = area > most ? each : dominant;
        most = area > most ? area : most;
    }
    const int number = isnan(surface) ? 0 : final_class(dominant, surface);
    const bool mixed = (number > 0) & ((surface < 0.5f) | (number <= LAST_FLOODED_CLASS));
    const bool is_pure = !mixed | (most == known);
    const float per_area = 1.0f / known;
#pragma unroll
    for (int each = 1; each <= CLASS_COUNT; each++)
        shares[each] = is_pure ? (each == number ? 1.0f : 0.0f) : shares[each] * per_area;

    const bool on_water = stands_on_water(surface, flooded_background);
#define MEAN(term) mean_term(shares, emissivity_table, on_water, term + at) + (number ? 0.0f : NAN)
    GIVE_TERMS(MEAN);
    *unknown_class = (mixed | !number) & (areas[0] > sliver);
    return number ? number : NAN;
}

// The dominant class under the pixel, and the terms weighted by area. Generated code finds the
// areas for many pixels at a time, and calls classes_by_area itself.
float weighted_classes(raster map, float surface, table legend, table emissivity_table,
                       float flooded_background, const float *wavelength, int bands, float *ev,
                       float *es, float *de, float *u_ev, float *u_es, float *u_de, float *u_fixed,
                       bool *unknown_class) {
    float areas[CLASS_COUNT + 1] = {0.0f};
    find_class_areas(areas, 1, map, legend);
    return classes_by_area(areas, 1, map, surface, legend, emissivity_table, flooded_background,
                           wavelength, bands, ev, es, de, u_ev, u_es, u_de, u_fixed, unknown_class);
}

// The vegetation cover, which is 0 on snow and open water.
float class_cover(float cover, float surface, float landcover) {
    const bool open = (surface > 0.5f) & (landcover > LAST_FLOODED_CLASS);
    return isnan(cover + surface + landcover) ? NAN : open ? 0.0f : cover;
}

// The emissivity of a mixture of vegetation and background, plus a cavity term.
float vcm_emissivity(float pv, float ev, float es, float de) {
    return ev * pv + es * (1.0f - pv) + 4.0f * de * pv * (1.0f - pv);
}

// One sigma of the mean emissivity over `bands`. The error of cover is common to the bands; those
// of the table are not.
float vcm_uncertainty(float pv, const float *ev, const float *es, const float *de,
                      const float *u_ev, const float *u_es, const float *u_de, const float *u_fixed,
                      int bands, float pv_uncertainty, int linear_errors) {
    float slope = 0.0f, squares = 0.0f, sum = 0.0f;
#pragma unroll
    for (int b = 0; b < bands; b++) {
        const float of_ev = pv * u_ev[b], of_es = (1.0f - pv) * u_es[b];
        const float of_de = 4.0f * pv * (1.0f - pv) * u_de[b];
        slope += ev[b] - es[b] + 4.0f * de[b] * (1.0f - 2.0f * pv);
        squares += of_ev * of_ev + of_es * of_es + of_de * of_de + u_fixed[b] * u_fixed[b];
        sum += of_ev + of_es + of_de + u_fixed[b];
    }
    const float of_pv = fabs(slope) * pv_uncertainty;
    return (linear_errors ? sum + of_pv : sqrt(squares + of_pv * of_pv)) / bands;
}
