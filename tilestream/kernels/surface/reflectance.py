"""Kernels that lead from a sensor's counts to the reflectance of the ground.

- `counts` recovers the values that a file stores.
- `recalibration` puts old Landsat 5 products on today's calibration (Chander et al. 2007).
- `dark_object` and `dark_object_subtraction` correct for the atmosphere (Chavez 1996).
- `fusion` gives a coarse scene the detail of two fine ones (Palomo Arroyo 2012).
"""

import math
from collections.abc import Mapping
from datetime import date
from pathlib import Path
from typing import Any

import numpy as np

from tilestream.kernels.coefficient_sets import COEFFICIENTS
from tilestream.kernels.declarations import Input, Output, Parameter, PixelKernel, ReduceKernel
from tilestream.kernels.surface.quantities import REFLECTANCE_OUTPUT, SCENE_DAY
from tilestream.model.dates import DATE_UNITS, day_of
from tilestream.model.errors import InputError

SOURCE = Path(__file__).with_suffix(".cl")

LANDSAT_5_LAUNCH = 1984.2082  # as a decimal year
# The reflectance per count above which a sensor has 8 bits. reflectance.cl has the same number.
EIGHT_BIT_SCALE = 5e-4
# A scene with at least this many pixels a side is a whole one, and not a subset.
WHOLE_SCENE_SIDE = 5000
# In a whole 8-bit scene, the dark object is the lowest count that has more pixels than this.
WHOLE_SCENE_DARK_PIXELS = 200

TOA = Input("toa", units="1", typical=(0.05, 0.5))  # top-of-atmosphere reflectance
# A band's value is its count times `stored_scale`, plus `stored_offset`.
STORED_SCALING = [Parameter("stored_scale"), Parameter("stored_offset")]

counts = PixelKernel(
    name="counts",
    version=1,
    source=SOURCE,
    description="A band's values as they were stored",
    inputs=[Input("value")],
    parameters=STORED_SCALING,
    outputs=[Output("counts", units=None, description="the sensor's counts")],
)


def _decimal_year(day: date) -> float:
    """Return the start of a day as a year with its fraction, such as 1984.2082."""
    day_of_year = day.timetuple().tm_yday
    days_in_year = day.replace(month=12, day=31).timetuple().tm_yday
    return day.year + (day_of_year - 1) / days_in_year


def _prepare_recalibration(parameters: Mapping[str, Any]) -> dict[str, float]:
    """Return the `factor` and the `added` radiance that apply on the scene's date.

    A band with a gain curve, a0 exp(-a1 (year - launch)) + a2, is also scaled by the product's own
    gain over that. An `a2` of 0 means that the band has no curve.
    """
    day = day_of(parameters["scene_day"])
    factor = parameters["factor"]
    if parameters["a2"]:
        product_gain = parameters["counts_per_radiance"]
        if not product_gain:
            raise InputError(
                "recalibration needs the product's own gains; give the scene with its MTL"
            )
        age = _decimal_year(day) - LANDSAT_5_LAUNCH
        gain = parameters["a0"] * math.exp(-parameters["a1"] * age) + parameters["a2"]
        factor *= product_gain / gain
    is_later = int(f"{day:%Y%m%d}") > parameters["added_after"]
    return {"factor": factor, "added": parameters["added"] if is_later else 0.0}


recalibration = PixelKernel(
    name="recalibration",
    version=1,
    source=SOURCE,
    description="A band of an old product, on today's calibration",
    citation="Chuvieco and Hantson 2010, equations 3 and 4",
    coefficients=COEFFICIENTS / "recalibration.toml",
    prepare=_prepare_recalibration,
    inputs=[Input("value")],
    parameters=[
        Parameter("factor"),
        Parameter("a0", 0.0),
        Parameter("a1", 0.0),
        Parameter("a2", 0.0),
        Parameter("added", 0.0),
        Parameter("counts_per_radiance", 0.0),
        Parameter("added_after", 0.0, description="a date, as YYYYMMDD"),
        SCENE_DAY,
    ],
    outputs=[Output("recalibrated", units=None)],
)


def _prepare_histogram(parameters: Mapping[str, Any]) -> dict[str, float]:
    """Return the scale and offset of the histogram's bins, and how to search it.

    There is a bin for each count. The search is by `dark_pixels` in the central half of each side,
    or, if that is 0, by `dark_share` in the whole scene.
    """
    scale = parameters["stored_scale"]
    offset = parameters["stored_offset"]
    if not 1e-6 < scale < 0.1:
        # The values were not stored as counts, so they get bins of their own.
        scale = 2e-5
        offset = -0.2

    shorter_side = min(parameters["grid_width"], parameters["grid_height"])
    if parameters["dark_pixels"] >= 0:
        dark_pixels = parameters["dark_pixels"]
    elif scale > EIGHT_BIT_SCALE and shorter_side >= WHOLE_SCENE_SIDE:
        dark_pixels = WHOLE_SCENE_DARK_PIXELS
    else:
        dark_pixels = 0

    return {
        "stored_scale": scale,
        "stored_offset": offset,
        "dark_pixels": dark_pixels,
        "edge": 0.25 if dark_pixels else 0.0,
    }


def _histogram_bins(parameters: Mapping[str, Any]) -> int:
    """Return the number of bins: 9 bits' worth for an 8-bit sensor, and 16 for any other."""
    return 512 if parameters["stored_scale"] > EIGHT_BIT_SCALE else 65536


def _find_dark_object(totals: Mapping[str, Any], parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Return the reflectance of the dark object, or NaN if the histogram is empty.

    It is the lowest count that has more than `dark_pixels` pixels. If that is 0, or no count has so
    many, it is the count up to which `dark_share` percent of the pixels lie.
    """
    histogram = totals["count"]
    dark_pixels = parameters["dark_pixels"]
    outputs: dict[str, Any] = {"dark": np.nan}

    is_frequent = histogram > dark_pixels
    if dark_pixels and is_frequent.any():
        darkest_count = np.argmax(is_frequent)
    else:
        # The 1e-9 keeps a rounding error from raising a whole number of pixels by one.
        needed = max(1, math.ceil(parameters["dark_share"] / 100 * histogram.sum() - 1e-9))
        darkest_count = np.argmax(histogram.cumsum() >= needed)
        if dark_pixels:
            outputs["warning"] = (
                f"no count has over {dark_pixels:g} pixels, "
                "so the dark object is found by dark_share"
            )

    if histogram.any():
        outputs["dark"] = darkest_count * parameters["stored_scale"] + parameters["stored_offset"]
    return outputs


dark_object = ReduceKernel(
    name="dark_object",
    version=1,
    source=SOURCE,
    description="The reflectance of the darkest ground, from the histogram",
    citation="Chavez 1996, as in Chuvieco and Hantson 2010",
    prepare=_prepare_histogram,
    unmasked=True,
    inputs=[TOA, Input("grid_column", typical=(0, 99)), Input("grid_row", typical=(0, 99))],
    parameters=[
        Parameter("dark_share", 0.01, units="%", range=(0, 50), description="of the pixels"),
        Parameter(
            "dark_pixels",
            -1,
            range=(-1, 1e9),
            description="instead, the first count with more pixels in the scene's centre; "
            "-1 is 200 for whole 8-bit scenes, and else 0, which is off",
        ),
        *STORED_SCALING,
        Parameter("grid_width"),
        Parameter("grid_height"),
        Parameter("edge", 0.0, description="the share of each side that is left out"),
    ],
    bins=_histogram_bins,
    finish=_find_dark_object,
    outputs=[Output("dark")],
)

dark_object_subtraction = PixelKernel(
    name="dark_object_subtraction",
    version=1,
    source=SOURCE,
    description="Reflectance without the path radiance, over the atmosphere's transmittance",
    citation="Chuvieco and Hantson 2010, equation 7",
    coefficients=COEFFICIENTS / "dark_object_subtraction.toml",
    inputs=[TOA, Input("dark", units="1", typical=(0, 0.05))],
    parameters=[Parameter("tau", range=(0.01, 1))],  # the band's transmittance
    outputs=[REFLECTANCE_OUTPUT],
)


def _prepare_fusion(parameters: Mapping[str, Any]) -> dict[str, float]:
    """Check the five dates, and return how far the scene's lies from one anchor to the other.

    The anchors are the fine scenes before and after it. Each is paired with a coarse scene of about
    its own date.
    """
    day = day_of(parameters["scene_day"])
    before = day_of(parameters["before_day"])
    after = day_of(parameters["after_day"])
    if not (before < after and before <= day <= after):
        raise InputError(
            f"fusion needs the scene's date, {day}, between the anchors', {before} and {after}"
        )
    for side, fine_day in (("before", before), ("after", after)):
        coarse_day = day_of(parameters[f"coarse_{side}_day"])
        if abs((coarse_day - fine_day).days) > parameters["pair_days"]:
            raise InputError(
                f"coarse_{side} is of {coarse_day}, fine_{side} of {fine_day}; see pair_days"
            )
    return {"share": (day - before) / (after - before)}


fusion = PixelKernel(
    name="fusion",
    version=1,
    source=SOURCE,
    description="A coarse day's reflectance, with the detail of fine scenes before and after it",
    citation="Palomo Arroyo 2012, equation 4.7",
    prepare=_prepare_fusion,
    inputs=[
        Input(name, units="1", typical=(0.1, 0.4))
        for name in ("coarse", "fine_before", "coarse_before", "fine_after", "coarse_after")
    ],
    parameters=[
        SCENE_DAY,
        Parameter("before_day", units=DATE_UNITS),
        Parameter("after_day", units=DATE_UNITS),
        Parameter("coarse_before_day", units=DATE_UNITS),
        Parameter("coarse_after_day", units=DATE_UNITS),
        Parameter("pair_days", 1, range=(0, 366), description="by which a pair's dates may differ"),
        Parameter("share", 0.0, description="of the way from one anchor to the other"),
    ],
    outputs=[REFLECTANCE_OUTPUT],
)
