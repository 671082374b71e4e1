"""What the values of a band are, where its file does not say: counts of a known product, or not.

This is the one place that assumes a scale. A scale that the file or the user states always stands.
Otherwise the band's name, or the names of the bands that it came with, may tell its product. A
sample of its values then shows whether they are still counts, and whether the result is plausible.
"""

import math
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tilestream.io.readers.bands.names import (
    LANDSAT_LAYERS,
    Level,
    ProductSeries,
    first_known,
)
from tilestream.io.readers.bands.product_hints import ProductHints, is_finished_temperature
from tilestream.io.readers.landsat.calibration import (
    LEVEL_2_FILL,
    LEVEL_2_HIGHEST_COUNT,
    LEVEL_2_LAYERS,
    SURFACE_REFLECTANCE,
    SURFACE_TEMPERATURE_GAIN,
    SURFACE_TEMPERATURE_OFFSET,
)
from tilestream.io.readers.sentinel2 import products as sentinel_2
from tilestream.model.errors import InputError
from tilestream.model.scene import OPTICAL, Band, is_thermal
from tilestream.model.sensor import Sensor
from tilestream.model.units import RADIANCE, conversion


class Gains(NamedTuple):
    """How a product stores a quantity: value = count * scale + offset, but for `fill`."""

    scale: float
    offset: float
    units: str
    fill: float


# From the USGS's product guides, and NASA's for MOD09 and MOD11. A series stores reflectance alike
# at the top of the atmosphere and at the surface, and temperature too.
_REFLECTANCE = {
    ProductSeries.LANDSAT_1: Gains(1e-4, 0.0, "1", fill=-9999),
    ProductSeries.LANDSAT_2: Gains(*SURFACE_REFLECTANCE, "1", fill=0),
    ProductSeries.MODIS: Gains(1e-4, 0.0, "1", fill=-28672),
    ProductSeries.HLS: Gains(1e-4, 0.0, "1", fill=-9999),
}
_TEMPERATURE = {
    ProductSeries.LANDSAT_1: Gains(0.1, 0.0, "K", fill=-9999),
    ProductSeries.LANDSAT_2: Gains(
        SURFACE_TEMPERATURE_GAIN, SURFACE_TEMPERATURE_OFFSET, "K", fill=0
    ),
    ProductSeries.MODIS: Gains(0.02, 0.0, "K", fill=0),
}
_HLS_TEMPERATURE = Gains(0.01, 273.15, "K", fill=-9999)  # stored in degrees Celsius
# With Sentinel-2's offset, a lower count would be a reflectance under -0.03. A correction leaves a
# few such pixels in shadows and water, but not this share of a band.
_DARKEST_WITH_OFFSET = 700
_DARK_SHARE = 0.05
# By units: the median above which stored values are counts and not yet the quantity itself,
_LEAST_COUNT = {"1": 10, "K": 500, RADIANCE: 30}
# and the range of a plausible median. Dark water comes out slightly negative after a correction,
# and a radiance of 17.5 is about 345 K at 11 um.
_PLAUSIBLE_MEDIAN = {"1": (-0.06, 1.7), "K": (165, 360), RADIANCE: (0, 17.5)}
_SATURATED_IN_COLLECTION_1 = 20000  # a code, and no reflectance
_USUAL_KELVIN = (150, 400)  # no radiance or count of a thermal band lies here, once it is a float
_SCANNED_SIDE = 1024  # pixels at a time, if the usual sample has no value


class Interpreted(NamedTuple):
    """A band with its scale and units, and what was assumed to give it those."""

    band: Band
    warnings: tuple[str, ...] = ()


def with_sampled_offset(hints: ProductHints, optical: Iterable[Callable[[], Band]]) -> ProductHints:
    """Settle Sentinel-2's offset for a whole scene, if any of its optical bands rules it out."""
    if hints.series is not ProductSeries.SENTINEL_2 or hints.offset is not None:
        return hints
    for open_band in optical:
        with suppress(InputError):  # it is raised again when the band is opened for its role
            if _rules_out_offset(open_band()):
                return replace(hints, offset=0.0)
    return hints


def _rules_out_offset(band: Band) -> bool:
    """Return whether a band of Sentinel-2 has counts too low to hold the offset of 1000."""
    if band.scale != 1 or band.offset != 0:
        return False
    values = _sample(band)
    if not values.size or np.median(values) <= _LEAST_COUNT["1"]:
        return False
    return bool(np.mean(values < _DARKEST_WITH_OFFSET) > _DARK_SHARE)


def shows_no_correction(band: Band) -> bool:
    """Return whether a thermal band's own attributes or values rule out a finished temperature."""
    if "brightness" in str(band.cf_attributes.get("standard_name")):
        return True
    if band.units is not None:
        return conversion(band.units, RADIANCE) is not None
    return _is_radiance(band)


def _is_radiance(band: Band) -> bool:
    """Return whether a band's values are those of a thermal radiance."""
    values = _sample(band)
    low, high = _PLAUSIBLE_MEDIAN[RADIANCE]
    return bool(values.size and low < np.median(values) < high and band.raster.dtype.kind == "f")


def _holds_counts(band: Band, units: str) -> bool:
    """Return whether a band's values are too large to be the quantity itself."""
    values = _sample(band)
    return bool(values.size and np.median(values) > _LEAST_COUNT[units])


def interpret(
    role: str, band: Band, sensor: Sensor | None, hints: ProductHints, has_user_scale: bool = False
) -> Interpreted:
    """Give a band the scale, units and flags that its name and its values show it to have.

    A guess comes with a warning, and one whose result is implausible raises an InputError.
    """
    name = first_known(band.names)
    if role == "qa" or band.flag_scheme:
        if name.series is ProductSeries.HLS and hints.series is not ProductSeries.HLS:
            return Interpreted(band)  # the Fmask of other products holds classes, not bits
        return Interpreted(replace(band, flag_scheme=band.flag_scheme or name.flag_scheme))

    if is_thermal(role) and hints.is_guess and (has_user_scale or shows_no_correction(band)):
        hints = ProductHints()
    level = name.level or hints.level
    if is_finished_temperature(name, hints):
        is_screened = name.series is ProductSeries.MODIS  # NASA gives no temperature under a cloud
        band = replace(band, is_corrected=True, is_cloud_screened=is_screened)
    elif role in OPTICAL and level is Level.SURFACE:
        band = replace(band, is_surface_reflectance=True)

    is_scaled = has_user_scale or band.scale != 1 or band.offset != 0
    if hints.series is ProductSeries.HLS and is_thermal(role) and not has_user_scale:
        return _hls_thermal(role, band)
    if is_scaled or (is_thermal(role) and band.is_corrected):  # the latter will be refused
        return Interpreted(band)

    series = name.series or hints.series or _series_by_type(band)
    if role in LANDSAT_LAYERS.values() and name.role == role and name.level is Level.SURFACE:
        layer = LEVEL_2_LAYERS[role]
        gains = Gains(layer.scale, 0.0, layer.units, LEVEL_2_FILL)
        return _as_product(role, band, gains, ProductSeries.LANDSAT_2)
    if role in OPTICAL and series is ProductSeries.SENTINEL_2:
        return _sentinel_2_reflectance(role, band, hints.offset)
    if role in OPTICAL and hints.may_be_hls and band.raster.dtype == np.int16:
        raise InputError(
            f"{band.raster.name} states no scale and comes with an Fmask, so it may be of HLS. "
            "If it is, give --sensor hls-l30 or hls-s30; if not, say what it holds with "
            f"--band {role}=...,scale=...,offset=..."
        )
    if role.startswith("lst"):
        if not band.is_corrected or (name.series or hints.series) not in _TEMPERATURE:
            return Interpreted(band)
        return _as_product(role, band, _TEMPERATURE[series], series)
    if role in OPTICAL and level in (Level.SURFACE, Level.TOP_OF_ATMOSPHERE):
        # Collection 2 gives its Level-2 bands a prefix, so a bare B4 among them may be either.
        is_bare_number = name.number and not name.level and series is ProductSeries.LANDSAT_2
        if is_bare_number and hints.is_by_company and _holds_counts(band, "1"):
            scale, offset = SURFACE_REFLECTANCE
            raise InputError(
                f"{band.raster.name} is named as a band of Level 1, but comes with bands of Level "
                f"2; give --band {role}=...,scale={scale},offset={offset} if it is surface "
                "reflectance, or else its own scale and offset"
            )
        return _as_product(role, band, _REFLECTANCE[series], series)
    if is_thermal(role):
        return _thermal(role, band, sensor, level, series)
    return _with_standard_gains(role, band, sensor)


def _sentinel_2_reflectance(role: str, band: Band, offset: float | None) -> Interpreted:
    """Interpret a band of Sentinel-2 that states no scale. `offset` is the scene's, if known."""
    values = _sample(band)
    if not values.size:
        return Interpreted(replace(band, nodata=band.nodata or (0,)))
    if band.raster.dtype.kind == "f" and np.median(values) <= _LEAST_COUNT["1"]:
        lowest = (_DARKEST_WITH_OFFSET * sentinel_2.SCALE) + sentinel_2.OFFSET
        if np.median(values) < lowest:
            raise InputError(
                f"{band.raster.name} has a median reflectance of {np.median(values):.2g}, as if "
                "Sentinel-2's offset was taken off twice; load the counts unscaled, or add "
                f"--band {role}=...,scale=1,offset=0.1 for each band"
            )
        return Interpreted(band)

    advice = (
        f"give each band as --band {role}=...,scale=0.0001,offset=-0.1 if its counts hold it, or "
        "with offset=0 if they are older, from Earth Engine's HARMONIZED or from Earth Search's "
        "sentinel-2-l2a"
    )
    if offset is None:
        raise InputError(
            f"nothing says whether {band.raster.name} holds the offset of 1000 that Sentinel-2 has "
            f"from baseline 04.00; {advice}"
        )
    if offset and _rules_out_offset(band):
        raise InputError(
            f"{band.raster.name} is named for a baseline with an offset of 1000, but its counts "
            f"are too low for that; {advice}"
        )
    band = replace(
        band,
        scale=sentinel_2.SCALE,
        offset=offset,
        nodata=(*band.nodata[:1], 0),
        saturation=sentinel_2.SATURATED,
    )
    _check_plausible(role, band, values, "1", "Sentinel-2 counts")
    held = "with" if offset else "without"
    warning = f"bands that state no scale are taken as Sentinel-2 counts {held} the offset of 1000"
    return Interpreted(band, (warning,))


def _hls_thermal(role: str, band: Band) -> Interpreted:
    """Interpret a brightness temperature of HLS, which is in degrees Celsius."""
    gains = _HLS_TEMPERATURE
    if band.units == "K" or band.offset != 0:
        return Interpreted(band)
    scale = band.scale
    if scale == 1:
        values = _sample(band, without=gains.fill)
        has_fractions = (values % 1).any()
        if has_fractions and np.median(values) > _USUAL_KELVIN[0]:
            return Interpreted(replace(band, units="K"))
        scale = 1.0 if has_fractions else gains.scale
    nodata = band.nodata or (gains.fill,)
    return Interpreted(replace(band, scale=scale, offset=gains.offset, units="K", nodata=nodata))


def _series_by_type(band: Band) -> ProductSeries:
    """Tell Landsat's collections apart where names do not: only the first has signed counts."""
    return ProductSeries.LANDSAT_1 if band.raster.dtype == np.int16 else ProductSeries.LANDSAT_2


def _thermal(
    role: str, band: Band, sensor: Sensor | None, level: Level | None, series: ProductSeries
) -> Interpreted:
    """Interpret a thermal band that is not a finished temperature."""
    # Collection 1 has brightness temperatures beside its surface reflectance.
    if series not in _TEMPERATURE:  # a band that the user added to a scene of Sentinel-2
        return Interpreted(band)
    if level is Level.TOP_OF_ATMOSPHERE or (
        level is Level.SURFACE and series is ProductSeries.LANDSAT_1
    ):
        return _as_product(role, band, _TEMPERATURE[series], series)
    if band.units is not None:
        return Interpreted(band)
    if level is Level.SURFACE and not _is_radiance(band):
        raise InputError(
            f"{band.raster.name} comes with Level-2 bands, so it may be a finished temperature. "
            f"If it is, give it as --band lst=...,scale={SURFACE_TEMPERATURE_GAIN},"
            f"offset={SURFACE_TEMPERATURE_OFFSET:g}; if not, add its own ,scale=...,units=..."
        )
    if band.raster.dtype.kind == "f" and first_known(band.names).number:
        low, high = _USUAL_KELVIN
        values = _sample(band)
        if (values % 1).any() and low < np.median(values) < high:  # as Earth Engine's TOA has it
            warning = f"{role} states no units, so it is taken as a brightness temperature in K"
            return Interpreted(replace(band, units="K"), (warning,))
    return _with_standard_gains(role, band, sensor)


def _as_product(role: str, band: Band, gains: Gains, series: ProductSeries) -> Interpreted:
    """Give a band a product's gains, unless its values show that they were applied already."""
    values = _sample(band, without=gains.fill)
    is_reflectance_or_radiance = gains.units != "K"
    is_counts = band.raster.dtype.kind in "iu" and is_reflectance_or_radiance
    if values.size:
        is_counts = is_counts or np.median(values) > _LEAST_COUNT[gains.units]
        # In dry air the path radiances are so faint that only their lack of fractions tells.
        if role.startswith(("upwelling", "downwelling")) and not (values % 1).any():
            is_counts = True
    if values.size and not is_counts:
        # Masked pixels are often scaled with the rest, which turns their zero into the offset.
        scaled_fill = gains.fill * gains.scale + gains.offset
        lowest = scaled_fill + gains.scale / 2 if gains.offset else band.stored_range[0]
        if np.median(values) <= lowest:  # perhaps in degrees Celsius, which is refused when read
            return Interpreted(band)
        return Interpreted(replace(band, stored_range=(lowest, band.stored_range[1])))

    is_landsat_reflectance = series is ProductSeries.LANDSAT_2 and role in OPTICAL
    # Earth Engine writes zero where a pixel is masked, and no band of these holds a true zero.
    lowest_count = 1 if gains.fill == 0 or role not in OPTICAL else gains.fill + 1
    highest_count = band.stored_range[1]
    if series is ProductSeries.LANDSAT_1 and role in OPTICAL:
        highest_count = _SATURATED_IN_COLLECTION_1 - 1
    band = replace(
        band,
        scale=gains.scale,
        offset=gains.offset,
        units=gains.units,
        nodata=band.nodata or (gains.fill,),
        stored_range=(lowest_count, highest_count),
        saturation=LEVEL_2_HIGHEST_COUNT if is_landsat_reflectance else band.saturation,
    )
    _check_plausible(role, band, values, gains.units, f"{series.value} counts")
    if gains == _TEMPERATURE[ProductSeries.LANDSAT_2] and band.raster.dtype == np.int16:
        raise InputError(  # the counts of anything warmer than 261 K do not fit in that type
            f"{band.raster.name} is signed 16-bit, so it cannot hold the original counts; say what "
            f"it holds with --band {role}=...,scale=...,offset=...,units=K"
        )
    warning = f"bands that state no scale are taken as counts of {series.value}, by their names"
    return Interpreted(band, (warning,))


def _with_standard_gains(role: str, band: Band, sensor: Sensor | None) -> Interpreted:
    """Give the sensor's standard Level-1 gains to a band of counts that states no units."""
    standard = sensor.bands.get(role) if sensor else None
    if sensor is None or standard is None or not standard.scale or band.units is not None:
        return Interpreted(band)
    units = RADIANCE if is_thermal(role) else "1"
    is_integer = band.raster.dtype.kind in "iu"
    # Earth Engine stacks counts as floats, under the sensor's own numbers.
    if not is_integer and not first_known(band.names).number:
        return Interpreted(band)
    values = _sample(band)
    is_whole = values.size and not (values % 1).any() and np.median(values) > _LEAST_COUNT[units]
    if not (is_integer or is_whole):
        return Interpreted(band)
    if any(re.search("vcid_?2", name, re.I) for name in band.names):  # ETM+'s high gain
        raise InputError(f"{band.raster.name} has gains of its own; add ,scale=...,offset=...")

    band = replace(band, scale=standard.scale, offset=standard.offset, nodata=band.nodata or (0,))
    _check_plausible(role, band, values, units, f"{sensor.name}'s Level-1 counts")
    warning = (
        f"{role} states no scale, so it is taken as {sensor.name} counts, with the standard "
        "gains and no correction for the sun's elevation"
    )
    return Interpreted(band, (warning,))


def _check_plausible(role: str, band: Band, counts: np.ndarray, units: str, guess: str) -> None:
    """Refuse a guess that would give a sample of counts an impossible median."""
    if not counts.size:
        return
    median = float(np.median(counts)) * band.scale + band.offset
    low, high = _PLAUSIBLE_MEDIAN[units]
    if not low <= median <= high:
        value = f"{median:.3g}" if units == "1" else f"{median:.4g} {units}"
        raise InputError(
            f"{band.raster.name} states no scale, and as {guess} its {role} would be about "
            f"{value}; say what it holds with --band {role}=...,scale=...,offset=...,units=..."
        )


def _sample(band: Band, without: float = 0) -> np.ndarray:
    """Return some of a band's stored values that are not fill; none only if it has none at all."""

    def useful(values: np.ndarray) -> np.ndarray:
        return np.extract(~np.isnan(values) & (values != 0) & (values != without), values)

    values = useful(band.sample())
    if values.size == 0:  # an export is often clipped to an area that the patches miss
        for window in band.grid.window.tiles(_SCANNED_SIDE):
            values = useful(band.values(window).ravel())
            if values.size:
                break
    return values


def is_surface_temperature(band: Band) -> bool:
    """Return whether a band is marked as a surface temperature, or has its name or its gain."""
    if band.is_corrected or first_known(band.names).role in ("lst", "lst_night"):
        return True
    # A file may have been given more words behind the band's name.
    if any(re.search(r"(?<![a-z0-9])st_b(6|10)(?![0-9])", name, re.I) for name in band.names):
        return True
    is_brightness = first_known(band.names).level is Level.TOP_OF_ATMOSPHERE
    return not is_brightness and math.isclose(band.scale, SURFACE_TEMPERATURE_GAIN, rel_tol=1e-5)
